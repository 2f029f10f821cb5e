-- What each program in this folder finds in the cell `acme`. It gets the cell's URI, LIBSQL_URL and AUTH_TOKEN in
-- its environment, and DUNLIN, the binary with which to move the cell. It prints `ok`.
CREATE TABLE kinds (
  id SERIAL PRIMARY KEY,
  i BIGINT,
  r DOUBLE PRECISION,
  n NUMERIC(10, 2),
  f BOOLEAN,
  t TEXT UNIQUE,
  b BYTEA,
  d DATE,
  ts TIMESTAMP,
  tz TIMESTAMPTZ,
  u UUID,
  j JSONB
);
-- Each program adds 1 to it in 100 transactions, through its pool.
CREATE TABLE counter (n INTEGER NOT NULL);
INSERT INTO counter VALUES (0);
