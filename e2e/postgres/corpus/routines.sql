CREATE TABLE item (id serial PRIMARY KEY, name varchar(5) NOT NULL, price numeric(6, 2) DEFAULT 1);
INSERT INTO item (name, price) VALUES ('a', 1.5), ('b', 2.5), ('c', NULL);

-- Functions in SQL
CREATE FUNCTION add(a int, b int DEFAULT 10) RETURNS int LANGUAGE sql IMMUTABLE STRICT AS $$ SELECT a + $2 $$;
SELECT add(1, 2), add(1), add(b => 5, a => 1), add(NULL), add('7'), public.add(2::smallint);
SELECT add();
SELECT add(1.5);
SELECT add(1, a => 2);
SELECT add(a => 1, 2);
SELECT add(1) OVER ();
CREATE FUNCTION add(a text, b text) RETURNS text LANGUAGE sql AS $$ SELECT a || b $$;
SELECT add('1', '2'), add(1, '2');
CREATE FUNCTION add(a int) RETURNS int LANGUAGE sql AS $$ SELECT 0 $$;
SELECT add(1);
CREATE FUNCTION add(x int) RETURNS int LANGUAGE sql AS $$ SELECT 0 $$;
DROP FUNCTION add;
DROP FUNCTION add(int);
DROP FUNCTION add(bigint);
DROP FUNCTION IF EXISTS add(bigint);
DROP PROCEDURE add(int, int);
CREATE OR REPLACE FUNCTION add(a int, b int DEFAULT 10) RETURNS bigint LANGUAGE sql AS $$ SELECT 1 $$;
CREATE OR REPLACE FUNCTION add(x int, b int DEFAULT 10) RETURNS int LANGUAGE sql AS $$ SELECT 1 $$;
CREATE OR REPLACE FUNCTION add(a int, b int) RETURNS int LANGUAGE sql AS $$ SELECT 1 $$;
CREATE FUNCTION lower(n int) RETURNS int RETURN n - 1;
CREATE FUNCTION upper(t text) RETURNS text LANGUAGE sql AS $$ SELECT 'mine' $$;
SELECT lower(5), lower('A'), upper('a'), public.upper('a');
CREATE FUNCTION atomic(n int) RETURNS int BEGIN ATOMIC SELECT 1; SELECT CASE WHEN n > 0 THEN n END; END;
SELECT atomic(3), atomic(-3);
CREATE FUNCTION wrong() RETURNS int LANGUAGE sql AS $$ SELECT now() $$;
CREATE FUNCTION wrong() RETURNS int LANGUAGE sql AS $$ SELECT 1, 2 $$;
CREATE FUNCTION wrong() RETURNS int LANGUAGE sql AS $$ DELETE FROM item $$;
CREATE FUNCTION wrong() RETURNS int LANGUAGE sql AS $$ $$;
CREATE FUNCTION wrong() RETURNS int LANGUAGE sql AS $$ SELECT n FROM absent $$;
CREATE FUNCTION wrong(a int DEFAULT 1, b int) RETURNS int LANGUAGE sql AS $$ SELECT 1 $$;
CREATE FUNCTION wrong(a int, a int) RETURNS int LANGUAGE sql AS $$ SELECT 1 $$;
CREATE FUNCTION wrong(OUT a int) RETURNS text LANGUAGE sql AS $$ SELECT 1 $$;
CREATE FUNCTION wrong() RETURNS anyelement LANGUAGE sql AS $$ SELECT 1 $$;
CREATE FUNCTION wrong() RETURNS int AS $$ SELECT 1 $$;
CREATE FUNCTION named(name text) RETURNS bigint LANGUAGE sql STABLE AS $$ SELECT count(*) FROM item WHERE name = named.name $$;
SELECT named('a'), named('z');
CREATE FUNCTION cheap(most numeric) RETURNS SETOF item LANGUAGE sql STABLE AS $$ SELECT * FROM item WHERE price <= most $$;
SELECT id, name, price::numeric FROM cheap(2);
SELECT cheap(3)::text, (cheap(3)).id;
SELECT i.id, c.id FROM item i LEFT JOIN LATERAL cheap(i.price) c ON true;
CREATE FUNCTION label(it item) RETURNS text LANGUAGE sql AS $$ SELECT it.name || ':' || $1.id $$;
SELECT label(item), label(item.*) FROM item;
CREATE FUNCTION pair(n int, OUT half int, OUT rest numeric) LANGUAGE sql AS $$ SELECT n / 2, n % 2 $$;
SELECT pair(5), (pair(5)).*;
SELECT * FROM pair(7);
CREATE FUNCTION upto(n int) RETURNS TABLE (k int) LANGUAGE sql AS $$ SELECT generate_series(1, n) $$;
SELECT * FROM upto(2) WITH ORDINALITY;
SELECT upto(2), upto(3);
CREATE FUNCTION anything() RETURNS SETOF record LANGUAGE sql AS $$ SELECT 1, 'a'::text $$;
SELECT * FROM anything() AS t (n int, s text);
SELECT * FROM anything();
SELECT anything();
CREATE FUNCTION total(VARIADIC n numeric[]) RETURNS numeric LANGUAGE sql AS $$ SELECT sum(x) FROM unnest(n) x $$;
SELECT total(1), total(1, 2.5, '3'), total(VARIADIC ARRAY[4, 5]);
CREATE FUNCTION twice(x anyelement) RETURNS anyarray LANGUAGE sql AS $$ SELECT ARRAY[x, x] $$;
SELECT twice(1), twice('a'::text);
SELECT twice('a');
CREATE FUNCTION nothing() RETURNS void LANGUAGE sql AS $$ SELECT 1 $$;
SELECT nothing();
CREATE FUNCTION insert_item(text) RETURNS int LANGUAGE sql AS $$ INSERT INTO item (name) VALUES ($1) RETURNING id $$;
SELECT 'INSERT', insert_item('d');

-- A statement does not see what its routines write, but a volatile routine sees what the statement has written.
SELECT 'INSERT', name, insert_item(name || 'x') > 0 FROM item WHERE id > 2;
SELECT 'INSERT', count(*) FROM item, insert_item('once');
SELECT id, name FROM item;
CREATE TABLE ticket (n int PRIMARY KEY, seen int);
CREATE FUNCTION next_ticket() RETURNS int LANGUAGE plpgsql AS $$ BEGIN RETURN (SELECT coalesce(max(n), 0) + 1 FROM ticket); END $$;
CREATE FUNCTION tickets() RETURNS int LANGUAGE plpgsql STABLE AS $$ BEGIN RETURN (SELECT count(*) FROM ticket); END $$;
INSERT INTO ticket VALUES (next_ticket()), (next_ticket()) RETURNING n;
INSERT INTO ticket SELECT next_ticket(), (SELECT count(*) FROM ticket) FROM item WHERE id < 3 RETURNING *;
INSERT INTO ticket SELECT 10 + g, tickets() FROM generate_series(1, 2) g RETURNING *;
INSERT INTO ticket SELECT next_ticket(), tickets() FROM generate_series(1, 2) RETURNING *, tickets();
CREATE FUNCTION seen_in_all() RETURNS int STABLE RETURN (SELECT sum(seen) FROM ticket);
UPDATE ticket SET seen = seen_in_all() + next_ticket() RETURNING *;
CREATE FUNCTION new_ticket() RETURNS int LANGUAGE sql AS $$ INSERT INTO ticket VALUES (next_ticket()) RETURNING n $$;
SELECT 'INSERT', new_ticket(), tickets() FROM generate_series(1, 2);
ALTER TABLE ticket ADD CONSTRAINT few CHECK (tickets() < 11) NOT VALID;
INSERT INTO ticket VALUES (21), (22), (23);
ALTER TABLE ticket DROP CONSTRAINT few;
CREATE FUNCTION bump(k int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN UPDATE ticket SET seen = 0 WHERE n = k; RETURN 1; END $$;
UPDATE ticket SET seen = bump(n);
UPDATE ticket SET seen = bump(n + 1);
BEGIN READ ONLY;
SELECT next_ticket();
SELECT bump(1);
ROLLBACK;
CREATE FUNCTION sneaky() RETURNS int LANGUAGE plpgsql STABLE AS $$ BEGIN DELETE FROM ticket; RETURN 1; END $$;
SELECT sneaky();
CREATE FUNCTION reshape() RETURNS int LANGUAGE plpgsql AS $$ BEGIN ALTER TABLE ticket ADD extra int; RETURN 1; END $$;
SELECT reshape() FROM ticket;
INSERT INTO ticket VALUES (reshape() + 50);

-- Routines in definitions
CREATE TABLE used (a int DEFAULT add(1) CHECK (add(a, 1) > 0), b int GENERATED ALWAYS AS (add(a, a)) STORED);
CREATE INDEX used_sum ON used (add(a, 2));
CREATE INDEX ON used (next_ticket());
CREATE VIEW sums AS SELECT add(a, b) AS s FROM used;
ALTER FUNCTION add(int, int) RENAME TO plus;
INSERT INTO used DEFAULT VALUES;
INSERT INTO used VALUES (-5);
SELECT * FROM sums, used WHERE plus(a, 2) = 13;
SELECT pg_get_indexdef('used_sum'::regclass), pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = 'used'::regclass;
DROP FUNCTION plus(int, int);
DROP TABLE item;
COMMENT ON FUNCTION plus IS 'Adds';
ALTER FUNCTION total STABLE STRICT PARALLEL SAFE COST 5 SET search_path = public, pg_temp SECURITY DEFINER;
SELECT proname, prokind, provolatile, proisstrict, proretset, pronargs, pronargdefaults, proargnames, proargmodes, procost,
  prorows, prosecdef, proparallel, pg_get_function_arguments(oid), pg_get_function_identity_arguments(oid), pg_get_function_result(oid),
  obj_description(oid, 'pg_proc'), oid::regprocedure::text, pg_function_is_visible(oid)
  FROM pg_proc WHERE pronamespace = 'public'::regnamespace;
SELECT pg_get_functiondef('total'::regproc), pg_get_functiondef('plus(int, int)'::regprocedure), pg_get_functiondef('upto'::regproc);
SELECT routine_name::text, routine_type::text, data_type::text, type_udt_name::text, external_language::text, is_deterministic::text
  FROM information_schema.routines WHERE routine_schema = 'public';
SELECT ordinal_position::int, parameter_mode::text, parameter_name::text, data_type::text, parameter_default::text
  FROM information_schema.parameters WHERE specific_schema = 'public';
DROP FUNCTION plus(int, int) CASCADE;
SELECT * FROM used;

CREATE TABLE whole (n int);
CREATE FUNCTION size_of(whole) RETURNS int IMMUTABLE RETURN $1.n;
CREATE UNIQUE INDEX ON whole (size_of(whole.*));
ALTER TABLE whole ADD CONSTRAINT sized CHECK (size_of(whole) > 0);
ALTER TABLE whole RENAME TO renamed;
INSERT INTO renamed VALUES (1);
INSERT INTO renamed VALUES (0);
SELECT n FROM renamed r WHERE size_of(r) = 1;

-- Settings, schemas and procedures
CREATE SCHEMA other;
CREATE FUNCTION other.zone() RETURNS text LANGUAGE sql SET timezone = 'Asia/Tokyo' AS $$ SELECT current_setting('timezone') $$;
SELECT other.zone(), current_setting('timezone');
SELECT zone();
ALTER FUNCTION other.zone SET SCHEMA public;
SELECT zone();
DROP SCHEMA other;
CREATE FUNCTION pg_temp.passing() RETURNS int RETURN 1;
SELECT pg_temp.passing();
SELECT passing();
CREATE PROCEDURE reprice(factor numeric, INOUT changed int, OUT most numeric) LANGUAGE plpgsql AS $$
BEGIN
  UPDATE item SET price = price * factor WHERE price IS NOT NULL;
  GET DIAGNOSTICS changed = ROW_COUNT;
  SELECT max(price) INTO most FROM item;
END $$;
CALL reprice(2, NULL, NULL);
CALL reprice(2);
CALL nothing();
CALL reprice((SELECT 1), NULL, NULL);
DO $$ DECLARE n bigint; m text; BEGIN CALL reprice(0.5, n::int, m::numeric); END $$;
DO $$ DECLARE n int; m numeric; BEGIN CALL reprice(most => m, changed => n, factor => 0.5); RAISE NOTICE '% %', n, m; END $$;
CREATE PROCEDURE clear() LANGUAGE sql AS $$ DELETE FROM ticket; INSERT INTO ticket VALUES (1) $$;
CALL clear();
SELECT clear();
SELECT * FROM ticket;
SELECT pg_get_functiondef('reprice'::regproc);
DROP PROCEDURE reprice(numeric, int, numeric);
DROP ROUTINE clear;
-- refused
CREATE FUNCTION py() RETURNS int LANGUAGE plpython3u AS 'return 1';
-- refused
CREATE PROCEDURE batches() LANGUAGE plpgsql AS $$ BEGIN COMMIT; END $$;
-- refused
CREATE FUNCTION opened() RETURNS refcursor LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$;
CREATE TABLE defaulted (a int);
CREATE FUNCTION of_row(x defaulted DEFAULT NULL) RETURNS int LANGUAGE sql AS 'SELECT 1';
SELECT pg_get_function_arguments('of_row'::regproc);
