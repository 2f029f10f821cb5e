-- A schema for dumps.py. Some of its objects are renamed after views have come to use them.
CREATE EXTENSION citext; CREATE EXTENSION "uuid-ossp"; CREATE EXTENSION pgcrypto;
CREATE SCHEMA "Odd Schema";
COMMENT ON SCHEMA "Odd Schema" IS 'It''s odd';
CREATE TYPE mood AS ENUM ('sad', 'ok');
ALTER TYPE mood ADD VALUE 'so so' BEFORE 'ok';
CREATE FUNCTION is_even(n int) RETURNS boolean LANGUAGE sql IMMUTABLE AS 'SELECT n % 2 = 0';
CREATE DOMAIN even AS int NOT NULL DEFAULT 2 CONSTRAINT is_even CHECK (is_even(VALUE));
CREATE SEQUENCE tickets AS int START 100 INCREMENT 5 CYCLE MAXVALUE 1000;
CREATE SEQUENCE unused;
CREATE TABLE customer (
  id bigserial PRIMARY KEY, gone int, email citext NOT NULL UNIQUE, name varchar(20) COLLATE "C", mood mood DEFAULT 'ok', moods mood[],
  token uuid DEFAULT uuid_generate_v4(), doc jsonb, joined timestamptz NOT NULL DEFAULT now(), size even, picture bytea, span interval,
  ticket int DEFAULT nextval('tickets'), CONSTRAINT has_at CHECK (email LIKE '%@%')
);
ALTER TABLE customer DROP gone;
ALTER TABLE customer RENAME name TO "Full Name";
CREATE TABLE "Odd Schema"."order" (
  id int GENERATED ALWAYS AS IDENTITY (START 10) PRIMARY KEY, customer bigint REFERENCES customer ON DELETE CASCADE DEFERRABLE,
  price numeric(8, 2), twice numeric GENERATED ALWAYS AS (price * 2) STORED, ratio float8, changed int
);
CREATE TABLE empty ();
CREATE INDEX ON customer (lower("Full Name") DESC, joined) INCLUDE (mood) WHERE mood <> 'sad';
CREATE INDEX ON customer USING gin (doc);
CREATE UNIQUE INDEX ON "Odd Schema"."order" (customer, price) NULLS NOT DISTINCT;
CREATE FUNCTION orders_of(who customer, most int DEFAULT 10) RETURNS SETOF "Odd Schema"."order" LANGUAGE sql STABLE
  SET search_path = public, "Odd Schema" AS $$ SELECT * FROM "order" WHERE customer = who.id LIMIT most $$;
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.changed := coalesce(NEW.changed, 0) + 1; RETURN NEW; END $$;
CREATE PROCEDURE rename_to(wanted text, INOUT n int) LANGUAGE plpgsql AS $$ BEGIN UPDATE customer SET "Full Name" = wanted; END $$;
CREATE TRIGGER touch BEFORE INSERT OR UPDATE OF price ON "Odd Schema"."order" FOR EACH ROW WHEN (NEW.price > 0) EXECUTE FUNCTION touch('a');
CREATE TRIGGER resting BEFORE INSERT ON "Odd Schema"."order" FOR EACH ROW EXECUTE FUNCTION touch();
ALTER TABLE "Odd Schema"."order" DISABLE TRIGGER resting;
CREATE VIEW a_summary AS SELECT 1::bigint AS total;
CREATE VIEW spending (who, total) AS
  SELECT c.email, sum(o.price) FROM customer c JOIN "Odd Schema"."order" o ON o.customer = c.id WHERE mood = 'ok'::mood AND is_even(size) GROUP BY 1;
CREATE OR REPLACE VIEW a_summary AS SELECT count(*) AS total FROM spending;
CREATE VIEW everything AS SELECT * FROM customer;
ALTER TABLE customer ADD later int DEFAULT 7;
ALTER TABLE customer RENAME ticket TO number;
INSERT INTO customer (email, "Full Name", moods, doc, picture, span) VALUES
  ('A@x', E'tab\there\nline \\', '{ok,"so so"}', '{"a": [1.50, "é"]}', '\x00ff', '1 year -2 days 3 seconds'), ('b@x', NULL, NULL, NULL, NULL, NULL);
INSERT INTO "Odd Schema"."order" (customer, price, ratio) VALUES (1, 1.10, 0.1), (1, 2.20, 'NaN'), (2, NULL, 1e-300);
ALTER TABLE "Odd Schema"."order" ADD CONSTRAINT dear CHECK (price > 2) NOT VALID;
CREATE MATERIALIZED VIEW best AS SELECT * FROM spending;
CREATE UNIQUE INDEX ON best (who);
COMMENT ON TABLE customer IS 'People'; COMMENT ON COLUMN customer.email IS 'Login'; COMMENT ON FUNCTION is_even IS 'Even';
COMMENT ON TRIGGER touch ON "Odd Schema"."order" IS 'Counts'; COMMENT ON CONSTRAINT has_at ON customer IS 'Sane'; COMMENT ON TYPE mood IS 'Mood';
CREATE VIEW named AS
  SELECT c.id, c."Full Name", count(o.id) AS orders, max(c.email) AS last, uuid_generate_v4() IS NOT NULL AS has_token
  FROM customer c LEFT JOIN LATERAL orders_of(c) o ON true
  WHERE c.email = 'a@X' OR c.email IN ('B@X', 'C@X') AND c.email NOT LIKE 'z%' AND c.mood <> 'sad' GROUP BY c.id;
CREATE TABLE tag (label text);
CREATE VIEW tagged AS SELECT label, size, 'tag'::regclass::text LIKE '%s' AS is_renamed FROM tag, customer WHERE mood = 'ok';
ALTER TABLE tag RENAME TO tags;
ALTER TABLE tags ADD size int;
INSERT INTO tags VALUES ('new', 1);
CREATE TYPE stage AS ENUM ('first');
CREATE VIEW staged AS SELECT 'first'::stage;
ALTER TYPE stage RENAME VALUE 'first' TO 'only';
ALTER TYPE stage RENAME TO phase;
CREATE MATERIALIZED VIEW better AS SELECT * FROM best;
CREATE MATERIALIZED VIEW unread AS SELECT 1 AS one WITH NO DATA;
CREATE FUNCTION is_odd(n int) RETURNS boolean IMMUTABLE RETURN NOT is_even(n);
CREATE INDEX ON tags (is_odd(size));
CREATE TABLE login (id int, address citext);
INSERT INTO login VALUES (1, 'a@X');
CREATE VIEW known AS SELECT id FROM customer WHERE email IN (SELECT address FROM login) AND email IS DISTINCT FROM 'z';
CREATE VIEW joined AS SELECT * FROM login JOIN "Odd Schema"."order" USING (id);
ALTER TABLE login ADD price int;
CREATE TABLE article (body text, wanted tsquery DEFAULT 'bird:* & !gull',
  words tsvector GENERATED ALWAYS AS (setweight(to_tsvector('english', body), 'B')) STORED);
CREATE INDEX ON article USING gin (words);
INSERT INTO article VALUES ('The birds are feeding');
CREATE VIEW found AS SELECT body, ts_rank(words, wanted) FROM article WHERE words @@ wanted;
