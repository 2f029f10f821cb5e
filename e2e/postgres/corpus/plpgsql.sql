CREATE DOMAIN positive AS int CHECK (VALUE > 0);
CREATE TABLE item (id int PRIMARY KEY, name varchar(5) NOT NULL, price numeric(6, 2), stock positive);
INSERT INTO item VALUES (1, 'a', 1.5, 1), (2, 'b', 2.5, 2), (3, 'c', NULL, 3);

-- Variables
DO $$
<<outer>>
DECLARE
  n int := 1.6; t text DEFAULT n + 1; "Odd Name" CONSTANT date NOT NULL = '2024-02-29'; p item.price%TYPE := 1.005; q p%TYPE := 2.005;
  again ALIAS FOR n; list int[] := '{1,2}'; doc jsonb := '{"a": 1}'; flag boolean := 1;
BEGIN
  DECLARE n text := 'inner'; BEGIN outer.n := outer.n * 10; RAISE NOTICE '% %', n, again; END;
  list[4] := 7; list[1] = n; doc['b'] := '2';
  RAISE NOTICE '% % % % % % % % 100%%', n, t, "Odd Name", p, q, list, doc, flag; /* a comment; with a semicolon */
END outer $$;
DO $$ DECLARE n int := 'x'; BEGIN END $$;
DO $$ DECLARE t varchar(2); BEGIN t := 'abc'; END $$;
DO $$ DECLARE n positive; BEGIN n := 0; END $$;
DO $$ DECLARE n int NOT NULL := 1; BEGIN n := NULL; END $$;
DO $$ DECLARE n int NOT NULL; BEGIN END $$;
DO $$ DECLARE n CONSTANT int := 1; BEGIN n := 2; END $$;
DO $$ DECLARE n int; n int; BEGIN END $$;
DO $$ DECLARE n absent; BEGIN END $$;
DO $$ BEGIN n := 1; END $$;
DO $$ BEGIN IF true THEN NULL; END $$;
DO $$ BEGIN IF false THEN SELEC 1; END IF; END $$;
DO $$ BEGIN END; END $$;
DO $$ DECLARE n int; BEGIN n := id FROM item; END $$;
DO $$ DECLARE n int; BEGIN n := 1, 2; END $$;
DO $$ DECLARE n int := 5; BEGIN n := id FROM item WHERE false; RAISE NOTICE '%', n; n := count(*) FROM item; RAISE NOTICE '%', n; END $$;
DO $$ DECLARE id int := 1; BEGIN PERFORM 1 FROM item WHERE id = 2; END $$;
DO $$ #variable_conflict use_column
DECLARE id int := 9; n int; BEGIN SELECT max(id) INTO n FROM item; RAISE NOTICE '%', n; END $$;
DO $$ #variable_conflict use_variable
DECLARE id int := 9; n int; BEGIN SELECT max(id) INTO n FROM item; UPDATE item SET id = id WHERE false; RAISE NOTICE '%', n; END $$;

-- Rows and records
DO $$
DECLARE r record; one item%ROWTYPE; other item; a int; b text;
BEGIN
  RAISE NOTICE '% % %', one, one IS NULL, one.id;
  one.price := 1.239; RAISE NOTICE '%', one;
  SELECT * INTO one FROM item WHERE id = 2; other := one; other.id := 9;
  INSERT INTO item SELECT other.*;
  INSERT INTO item VALUES (10, one.name) RETURNING id, name INTO a, b;
  SELECT 1 AS x, 'y'::text AS y INTO r; RAISE NOTICE '% % % % %', r.x, to_jsonb(r), a, b, row_to_json(one);
  SELECT id INTO r FROM item WHERE false; RAISE NOTICE '% %', r, FOUND;
  r := one; r.name := 'new'; RAISE NOTICE '% %', r.name, r IS DISTINCT FROM one;
  one := ROW(7, 'seven', 1, 1); SELECT 1 INTO a, b; RAISE NOTICE '% %', one, b;
  DELETE FROM item WHERE id > 3; GET DIAGNOSTICS a := ROW_COUNT; RAISE NOTICE '% %', a, FOUND;
END $$;
DO $$ DECLARE r record; BEGIN RAISE NOTICE '%', r.x; END $$;
DO $$ DECLARE r record; BEGIN r.x := 1; END $$;
DO $$ DECLARE r item; BEGIN RAISE NOTICE '%', r.absent; END $$;
DO $$ DECLARE r item; BEGIN r.name := 'too long'; END $$;
DO $$ DECLARE r record; BEGIN
  FOR i IN 1..2 LOOP EXECUTE CASE i WHEN 1 THEN 'SELECT 1 AS a, 2 AS b' ELSE 'SELECT 3 AS b' END INTO r; RAISE NOTICE '%', r.b; END LOOP;
END $$;
DO $$ DECLARE n int; BEGIN SELECT id INTO STRICT n FROM item; END $$;
DO $$ DECLARE n int; BEGIN SELECT id INTO STRICT n FROM item WHERE false; END $$;
DO $$ DECLARE n int; BEGIN UPDATE item SET price = price RETURNING id INTO n; END $$;
DO $$ DECLARE n int; BEGIN DELETE FROM item WHERE false INTO n; END $$;
DO $$ BEGIN SELECT 1; END $$;

-- Choices and loops
DO $$
DECLARE n int := 0; r record; a int; b text; part int[];
BEGIN
  FOR i IN 1..3 LOOP
    IF i = 1 THEN RAISE NOTICE 'one'; ELSIF NULL THEN RAISE NOTICE 'never'; ELSE RAISE NOTICE 'more'; END IF;
    CASE i WHEN 1, 2 THEN n := n + 1; ELSE n := n + 10; END CASE;
    CASE WHEN i > 2 THEN RAISE NOTICE '%', n; ELSE NULL; END CASE;
  END LOOP;
  FOR n IN REVERSE n..n - 5 BY 2 LOOP RAISE NOTICE '%', n; END LOOP;
  FOR i IN 1..0 LOOP END LOOP; RAISE NOTICE '%', FOUND;
  FOR i IN 2147483646..2147483647 LOOP RAISE NOTICE '%', i; END LOOP;
  <<rounds>> WHILE n > 0 LOOP
    n := n - 3;
    LOOP CONTINUE rounds WHEN n % 2 = 0; EXIT rounds WHEN n < 4; EXIT; END LOOP;
    RAISE NOTICE 'n = %', n;
  END LOOP rounds;
  <<block>> BEGIN EXIT block; RAISE NOTICE 'never'; END;
  FOR r IN SELECT * FROM item ORDER BY id LOOP INSERT INTO item VALUES (r.id + 10, r.name); END LOOP; RAISE NOTICE '%', r;
  FOR a, b IN DELETE FROM item WHERE id > 10 RETURNING id, name LOOP RAISE NOTICE '% %', a, b; END LOOP;
  FOR a IN EXECUTE 'SELECT $1 + id FROM item WHERE false' USING n LOOP END LOOP; RAISE NOTICE '% %', a, FOUND;
  FOREACH b IN ARRAY ARRAY[[1, 2], [3, NULL]] LOOP RAISE NOTICE '%', b; END LOOP;
  FOREACH part SLICE 1 IN ARRAY ARRAY[[1, 2], [3, 4]] LOOP RAISE NOTICE '%', part; END LOOP;
  FOREACH a, b IN ARRAY ARRAY[ROW(1, 'x'::text)] LOOP RAISE NOTICE '% %', a, b; END LOOP;
END $$;
DO $$ BEGIN CASE 3 WHEN 1 THEN NULL; END CASE; END $$;
DO $$ BEGIN FOR i IN 1..NULL LOOP END LOOP; END $$;
DO $$ BEGIN FOR i IN 1..2 BY 0 LOOP END LOOP; END $$;
DO $$ DECLARE n int; BEGIN FOREACH n IN ARRAY NULL::int[] LOOP END LOOP; END $$;
DO $$ BEGIN EXIT; END $$;
DO $$ BEGIN LOOP EXIT absent; END LOOP; END $$;
DO $$
DECLARE above CURSOR (least int) FOR SELECT id FROM item WHERE id > least ORDER BY id; free refcursor; n int;
BEGIN
  FOR r IN above(1) LOOP RAISE NOTICE '%', r.id; END LOOP;
  OPEN above(least := 2); FETCH above INTO n; RAISE NOTICE '% %', n, FOUND; FETCH NEXT FROM above INTO n; RAISE NOTICE '% %', n, FOUND;
  CLOSE above;
  OPEN free FOR EXECUTE 'SELECT $1' USING 4; FETCH free INTO n; RAISE NOTICE '%', n; CLOSE free; FETCH free INTO n;
END $$;

-- Results
CREATE FUNCTION factorial_of(n int) RETURNS numeric LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN IF n < 2 THEN RETURN 1; END IF; RETURN n * factorial_of(n - 1); END $$;
SELECT factorial_of(25);
CREATE FUNCTION endless(n int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN RETURN endless(n + 1); END $$;
SELECT endless(1);
DO $$ BEGIN PERFORM endless(1); EXCEPTION WHEN statement_too_complex THEN RAISE NOTICE '%', SQLERRM; END $$;
CREATE FUNCTION silent() RETURNS int LANGUAGE plpgsql AS $$ BEGIN END $$;
SELECT silent();
CREATE FUNCTION listing(most int) RETURNS TABLE (n int, label text) LANGUAGE plpgsql AS $$
BEGIN
  n := 0; RETURN NEXT;
  RETURN QUERY SELECT id, name::text FROM item WHERE id <= most;
  IF NOT FOUND THEN RETURN; END IF;
  RETURN QUERY EXECUTE 'SELECT $1, $2' USING 9, 'nine';
END $$;
SELECT * FROM listing(2);
SELECT listing(0);
CREATE FUNCTION mismatched() RETURNS TABLE (label text) LANGUAGE plpgsql AS $$ BEGIN RETURN QUERY SELECT name FROM item; END $$;
SELECT mismatched();
CREATE FUNCTION items() RETURNS SETOF item LANGUAGE plpgsql AS $$
DECLARE r record; BEGIN FOR r IN SELECT * FROM item LOOP RETURN NEXT r; END LOOP; RETURN QUERY TABLE item; END $$;
SELECT id, count(*) FROM items() GROUP BY 1;
CREATE FUNCTION item_of(wanted int) RETURNS item LANGUAGE plpgsql AS $$
DECLARE it item; BEGIN SELECT * INTO it FROM item WHERE id = wanted; IF FOUND THEN RETURN it; END IF; RETURN NULL; END $$;
SELECT (item_of(1)).id, item_of(9) IS NULL, (SELECT count(*) FROM item_of(9));
CREATE FUNCTION swap(INOUT a anyelement, INOUT b anyelement) LANGUAGE plpgsql AS $$ DECLARE t a%TYPE := a; BEGIN a := b; b := t; END $$;
SELECT * FROM swap(1, 2), swap('x'::text, 'y') AS s (c, d);
CREATE FUNCTION wrong(OUT n int) LANGUAGE plpgsql AS $$ BEGIN RETURN 1; END $$;
CREATE FUNCTION wrong() RETURNS int LANGUAGE plpgsql AS $$ BEGIN RETURN NEXT 1; END $$;
CREATE FUNCTION wrong() RETURNS int LANGUAGE plpgsql AS $$ BEGIN RETURN; END $$;

-- Errors
DO $$ BEGIN RAISE 'Item % is %', 1, NULL USING DETAIL = 'More', HINT = 'Less', TABLE = 'item'; END $$;
DO $$ BEGIN RAISE unique_violation USING MESSAGE = 'Taken', CONSTRAINT = 'c'; END $$;
DO $$ BEGIN RAISE SQLSTATE 'AB123'; END $$;
DO $$ BEGIN RAISE EXCEPTION USING ERRCODE = 'check_violation'; END $$;
DO $$ BEGIN RAISE WARNING 'w'; RAISE INFO 'i'; RAISE DEBUG 'd'; RAISE LOG 'l'; RAISE NOTICE E'a\tb' USING ERRCODE = '01234'; END $$;
DO $$ BEGIN RAISE 'a %'; END $$;
DO $$ BEGIN RAISE 'a' USING MESSAGE = 'b'; END $$;
DO $$ BEGIN RAISE absent; END $$;
DO $$ BEGIN RAISE; END $$;
DO $$ BEGIN ASSERT true; ASSERT 1 = 2, 'No'; EXCEPTION WHEN OTHERS THEN NULL; END $$;
DO $$
DECLARE n int := 1; code text; name text; detail text;
BEGIN
  INSERT INTO item VALUES (4, 'kept');
  BEGIN
    INSERT INTO item VALUES (5, 'lost'); n := 2; CREATE TABLE lost (); SET application_name = 'lost';
    BEGIN INSERT INTO item VALUES (6, 'lost'); PERFORM 1 / 0; EXCEPTION WHEN no_data_found THEN NULL; END;
  EXCEPTION
    WHEN unique_violation THEN RAISE NOTICE 'never';
    WHEN SQLSTATE '42P01' OR data_exception THEN RAISE NOTICE '% % % % %', SQLSTATE, SQLERRM, n, to_regclass('lost'), current_setting('application_name');
  END;
  BEGIN
    BEGIN INSERT INTO item VALUES (1, 'again'); EXCEPTION WHEN integrity_constraint_violation THEN RAISE; END;
  EXCEPTION WHEN OTHERS THEN
    GET STACKED DIAGNOSTICS code = RETURNED_SQLSTATE, name = CONSTRAINT_NAME, detail = PG_EXCEPTION_DETAIL;
    RAISE NOTICE '% % %', code, name, detail;
  END;
  BEGIN RAISE deadlock_detected; EXCEPTION WHEN OTHERS THEN RAISE NOTICE '%', SQLERRM; END;
END $$;
SELECT id, name FROM item;
DO $$ BEGIN INSERT INTO item VALUES (7, 'lost'); RAISE 'Stop'; END $$;
SELECT count(*) FROM item;
SET statement_timeout = 200;
DO $$ BEGIN LOOP BEGIN PERFORM 1; EXCEPTION WHEN OTHERS THEN NULL; END; END LOOP; END $$;
SET statement_timeout = '30s';

-- Changing definitions
DO $$ BEGIN CREATE TYPE mood AS ENUM ('ok'); EXCEPTION WHEN duplicate_object THEN RAISE NOTICE 'there'; END $$;
DO $$ BEGIN CREATE TYPE mood AS ENUM ('ok'); EXCEPTION WHEN duplicate_object THEN RAISE NOTICE 'there'; END $$;
DO $$
DECLARE r record; n int := 2;
BEGIN
  CREATE TEMP TABLE few ON COMMIT DROP AS SELECT id FROM item WHERE id <= n;
  FOR r IN SELECT id FROM few ORDER BY id LOOP
    EXECUTE format('CREATE TABLE %I (m mood); INSERT INTO %1$I VALUES ($1::mood)', 'part' || r.id) USING 'ok';
    EXECUTE format('ALTER TABLE item ADD c%s int DEFAULT %1$s', r.id);
    RAISE NOTICE '%', (SELECT to_jsonb(item) FROM item WHERE id = 1);
  END LOOP;
END $$;
SELECT *, to_regclass('few') FROM part1, part2;
DO $$ BEGIN EXECUTE NULL; END $$;
DO $$ BEGIN EXECUTE 'COMMIT'; END $$;
DO $$ BEGIN CREATE INDEX CONCURRENTLY ON item (name); END $$;
-- refused
DO $$ DECLARE c SCROLL CURSOR FOR SELECT 1; n int; BEGIN OPEN c; FETCH LAST FROM c INTO n; END $$;
-- Rows that a handler's rollback brings back keep their places, whatever has been inserted meanwhile.
CREATE TABLE queue (n int PRIMARY KEY);
INSERT INTO queue SELECT generate_series(1, 5);
DO $$ BEGIN
  BEGIN DELETE FROM queue WHERE n > 2; INSERT INTO queue VALUES (10); RAISE 'undo'; EXCEPTION WHEN OTHERS THEN NULL; END;
  INSERT INTO queue VALUES (11), (12);
  UPDATE queue SET n = 13 WHERE n = 12;
  BEGIN UPDATE queue SET n = 14 WHERE n = 13; PERFORM FROM queue WHERE n = 14; RAISE 'undo'; EXCEPTION WHEN OTHERS THEN NULL; END;
  UPDATE queue SET n = n + 100 WHERE n + 0 = 13;
END $$;
SELECT n FROM queue;
