-- Each query gives steps of an export: the stage, the OID of what the step makes or 0, the OID of an object that it needs
-- or 0, and the text. They run with an empty search path, so the cell writes every name with its schema.

SELECT 'schema', oid, 0::oid, format('CREATE SCHEMA %I', nspname)
FROM pg_namespace WHERE nspname NOT IN ('public', 'pg_catalog', 'information_schema') ORDER BY 2;

SELECT 'extension', oid, 0::oid, format('CREATE EXTENSION IF NOT EXISTS %I WITH SCHEMA %s', extname, extnamespace::regnamespace)
FROM pg_extension WHERE extname <> 'plpgsql' ORDER BY 2;

SELECT 'type', t.oid, t.typbasetype, CASE t.typtype
    WHEN 'e' THEN format('CREATE TYPE %s AS ENUM (%s)', format_type(t.oid, NULL),
        (SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid))
    ELSE format('CREATE DOMAIN %s AS %s%s', format_type(t.oid, NULL), format_type(t.typbasetype, t.typtypmod),
        CASE WHEN t.typnotnull THEN ' NOT NULL' END)
    END
FROM pg_type t WHERE t.typtype IN ('e', 'd') AND t.typnamespace NOT IN (SELECT oid FROM pg_namespace
    WHERE nspname IN ('pg_catalog', 'information_schema')) ORDER BY t.oid;

SELECT 'sequence', s.seqrelid, coalesce(a.attrelid, 0::oid), CASE
    WHEN a.attrelid IS NULL THEN format('CREATE SEQUENCE %s AS %s %s', s.seqrelid::regclass, format_type(s.seqtypid, NULL), s.options)
    ELSE format('ALTER TABLE %s ALTER COLUMN %I ADD GENERATED %s AS IDENTITY (SEQUENCE NAME %s %s)', a.attrelid::regclass,
        a.attname, CASE a.attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END, s.seqrelid::regclass, s.options)
    END
FROM (SELECT seqrelid, seqtypid, format('START %s INCREMENT %s MINVALUE %s MAXVALUE %s CACHE %s%s', seqstart, seqincrement,
    seqmin, seqmax, seqcache, CASE WHEN seqcycle THEN ' CYCLE' END) AS options FROM pg_sequence) s
LEFT JOIN pg_depend d ON d.objid = s.seqrelid AND d.deptype = 'i'
LEFT JOIN pg_attribute a ON a.attrelid = d.refobjid AND a.attnum = d.refobjsubid
ORDER BY s.seqrelid;

SELECT 'routine', p.oid, 0::oid, rtrim(pg_get_functiondef(p.oid), E'\n')
FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang WHERE l.lanname IN ('sql', 'plpgsql') ORDER BY p.oid;

SELECT 'table', c.oid, 0::oid, format(E'CREATE TABLE %s (%s\n)', c.oid::regclass, (
    SELECT string_agg(format(E'\n    %I %s', a.attname, format_type(a.atttypid, a.atttypmod))
        || CASE WHEN a.attcollation <> t.typcollation
            THEN (SELECT format(' COLLATE pg_catalog.%I', collname) FROM pg_collation WHERE oid = a.attcollation) ELSE '' END
        || CASE WHEN a.attgenerated = 's' THEN (SELECT format(' GENERATED ALWAYS AS (%s) STORED', pg_get_expr(adbin, adrelid))
            FROM pg_attrdef WHERE adrelid = c.oid AND adnum = a.attnum) ELSE '' END
        || CASE WHEN a.attnotnull THEN ' NOT NULL' ELSE '' END, ',' ORDER BY a.attnum)
    FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped))
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind = 'r' AND n.nspname NOT IN ('pg_catalog', 'information_schema') ORDER BY c.oid;

-- The text of these steps is only a relation's name with its columns.
SELECT CASE c.relkind WHEN 'r' THEN 'rows' WHEN 'v' THEN 'view' ELSE 'materialized view' END,
    CASE c.relkind WHEN 'r' THEN 0::oid ELSE c.oid END, c.oid, c.oid::regclass::text || coalesce((
    SELECT ' (' || string_agg(quote_ident(attname), ', ' ORDER BY attnum) || ')'
    FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated <> 's'), '')
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'v', 'm') AND n.nspname NOT IN ('pg_catalog', 'information_schema') ORDER BY c.oid;

SELECT 'outline', c.oid, 0::oid, format('CREATE VIEW %s AS SELECT %s', c.oid::regclass, (
    SELECT string_agg(format('NULL::%s AS %I', format_type(atttypid, atttypmod), attname), ', ' ORDER BY attnum)
    FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0))
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind = 'v' AND n.nspname NOT IN ('pg_catalog', 'information_schema') ORDER BY c.oid;

SELECT CASE contype WHEN 'c' THEN 'check' WHEN 'f' THEN 'foreign key' ELSE 'key' END, oid, conrelid,
    format('ALTER %s ADD CONSTRAINT %I %s',
        CASE WHEN contypid = 0 THEN 'TABLE ' || conrelid::regclass::text ELSE 'DOMAIN ' || format_type(contypid, NULL) END,
        conname, pg_get_constraintdef(oid))
FROM pg_constraint ORDER BY 2;

-- A domain that has no default takes that of the nearest domain beneath it.
WITH RECURSIVE domains (oid, base, value) AS (
    SELECT oid, typbasetype, pg_get_expr(typdefaultbin, 0) FROM pg_type WHERE typtype = 'd'
    UNION ALL
    SELECT d.oid, t.typbasetype, pg_get_expr(t.typdefaultbin, 0)
    FROM domains d JOIN pg_type t ON t.oid = d.base WHERE d.value IS NULL AND t.typtype = 'd'
)
SELECT 'default', 0::oid, 0::oid, format('ALTER DOMAIN %s SET DEFAULT %s', format_type(oid, NULL), value)
FROM domains WHERE value IS NOT NULL ORDER BY domains.oid;

SELECT 'default', 0::oid, 0::oid,
    format('ALTER TABLE %s ALTER COLUMN %I SET DEFAULT %s', adrelid::regclass, attname, pg_get_expr(adbin, adrelid))
FROM pg_attrdef JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum WHERE attgenerated <> 's' ORDER BY adrelid, adnum;

SELECT 'position', 0::oid, 0::oid, format('ALTER SEQUENCE %s OWNED BY %s.%I', seqrelid::regclass, attrelid::regclass, attname)
FROM pg_sequence JOIN pg_depend ON objid = seqrelid AND deptype = 'a'
JOIN pg_attribute ON attrelid = refobjid AND attnum = refobjsubid ORDER BY seqrelid;

SELECT 'position', 0::oid, 0::oid,
    format('SELECT pg_catalog.setval(%L, %s, %s)', seqrelid::regclass, state.last_value, state.is_called::text)
FROM pg_sequence, pg_sequence_state(seqrelid::regclass) state ORDER BY seqrelid;

SELECT 'index', 0::oid, 0::oid, pg_get_indexdef(indexrelid)
FROM pg_index WHERE indexrelid NOT IN (SELECT conindid FROM pg_constraint WHERE contype IN ('p', 'u')) ORDER BY indexrelid;

SELECT 'trigger', 0::oid, 0::oid, pg_get_triggerdef(oid)
    || CASE tgenabled WHEN 'D' THEN format(E';\nALTER TABLE %s DISABLE TRIGGER %I', tgrelid::regclass, tgname) ELSE '' END
FROM pg_trigger ORDER BY pg_trigger.oid;

SELECT CASE WHEN relispopulated THEN 'refresh' ELSE 'unpopulated' END, 0::oid, oid, format('REFRESH MATERIALIZED VIEW %s', oid::regclass)
FROM pg_class WHERE relkind = 'm' ORDER BY pg_class.oid;

SELECT 'comment', 0::oid, 0::oid, format('COMMENT ON %s IS %L', o.name, d.description)
FROM pg_description d JOIN (
    SELECT oid, 0, format('SCHEMA %I', nspname) FROM pg_namespace WHERE nspname NOT IN ('pg_catalog', 'information_schema')
    UNION ALL SELECT oid, 0, format('EXTENSION %I', extname) FROM pg_extension WHERE extname <> 'plpgsql'
    UNION ALL SELECT oid, 0, CASE typtype WHEN 'd' THEN 'DOMAIN ' ELSE 'TYPE ' END || format_type(oid, NULL)
        FROM pg_type WHERE typtype IN ('e', 'd')
    UNION ALL SELECT oid, 0, CASE relkind WHEN 'r' THEN 'TABLE ' WHEN 'v' THEN 'VIEW ' WHEN 'm' THEN 'MATERIALIZED VIEW '
        WHEN 'S' THEN 'SEQUENCE ' ELSE 'INDEX ' END || oid::regclass::text FROM pg_class
    UNION ALL SELECT attrelid, attnum, format('COLUMN %s.%I', attrelid::regclass, attname)
        FROM pg_attribute JOIN pg_description ON objoid = attrelid AND objsubid = attnum
    UNION ALL SELECT oid, 0, format('CONSTRAINT %I ON %s', conname,
        CASE WHEN contypid = 0 THEN conrelid::regclass::text ELSE 'DOMAIN ' || format_type(contypid, NULL) END) FROM pg_constraint
    UNION ALL SELECT oid, 0, format('TRIGGER %I ON %s', tgname, tgrelid::regclass) FROM pg_trigger
    UNION ALL SELECT oid, 0, format('%s %s.%I(%s)', CASE prokind WHEN 'p' THEN 'PROCEDURE' ELSE 'FUNCTION' END,
        pronamespace::regnamespace, proname, pg_get_function_identity_arguments(oid))
        FROM pg_proc WHERE oid IN (SELECT objoid FROM pg_description)
) o (oid, number, name) ON o.oid = d.objoid AND o.number = d.objsubid
WHERE (o.name, d.description) <> ('SCHEMA public', 'standard public schema') ORDER BY d.objoid, d.objsubid;
