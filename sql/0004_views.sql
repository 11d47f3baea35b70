-- Reading the log from SQL.

CREATE FUNCTION sidecar.model_name(schema_name text, table_name text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN CASE WHEN schema_name = 'public' THEN table_name ELSE schema_name || '.' || table_name END;

-- A table by its model name, taken literally, or else by its name as SQL would read it.
CREATE FUNCTION sidecar.find_table(name text) RETURNS regclass LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN coalesce((
        SELECT c.oid::regclass FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relname IN (name::pg_catalog.name, substr(name, length(n.nspname) + 2)::pg_catalog.name)
          AND c.relpersistence <> 't'
          AND name IN (sidecar.model_name(n.nspname, c.relname), n.nspname || '.' || c.relname)
        ORDER BY n.nspname = 'public' DESC LIMIT 1), pg_catalog.to_regclass(name));
EXCEPTION WHEN syntax_error_or_access_rule_violation OR feature_not_supported THEN
    RETURN NULL;
END $$;

-- Each table in the log under today's name. Its triggers lead to it, through renames and restores.
-- Each step is a subquery of its own, so that it is one index probe whatever the catalog's statistics say.
CREATE VIEW sidecar.model AS
SELECT t.id, sidecar.model_name(coalesce(n.nspname, t.schema_name), coalesce(c.relname, t.table_name)) AS name,
       c.oid AS relation, t.active, t.strict, t.ignored, t.layout_id,
       coalesce(n.nspname, t.schema_name) AS schema_name, coalesce(c.relname, t.table_name) AS table_name,
       sidecar.model_name(t.schema_name, t.table_name) AS tracked_as
FROM sidecar.tracked t
CROSS JOIN LATERAL (SELECT coalesce(
    (SELECT (SELECT g.tgrelid FROM pg_trigger g WHERE g.oid = d.objid AND g.tgname = 'sidecar_emptied') AS marked
     FROM pg_depend d
     WHERE d.refclassid = 'pg_proc'::regclass AND d.classid = 'pg_trigger'::regclass AND d.refobjid = (
         SELECT p.oid FROM pg_proc p
         WHERE p.proname = ('capture_' || t.id)::name AND p.pronamespace = 'sidecar'::regnamespace)
     ORDER BY marked LIMIT 1),
    (SELECT r.oid FROM pg_class r JOIN pg_namespace s ON s.oid = r.relnamespace
     WHERE r.relname = t.table_name::name AND s.nspname = t.schema_name::name AND r.relkind IN ('r', 'p')
       AND NOT EXISTS (
           SELECT FROM pg_trigger g JOIN pg_proc p ON p.oid = g.tgfoid
           WHERE g.tgrelid = r.oid AND g.tgname = 'sidecar_emptied' AND p.pronamespace = 'sidecar'::regnamespace))
) OFFSET 0) found (oid)
LEFT JOIN pg_class c ON c.oid = found.oid
LEFT JOIN pg_namespace n ON n.oid = c.relnamespace;

-- Transaction numbers start again in a restored cluster; with the start time they are unique.
CREATE FUNCTION sidecar.transaction_id(xid xid8, began timestamptz) RETURNS text LANGUAGE sql STABLE
RETURN xid::text || '-' || (extract(epoch FROM began) * 1000000)::bigint::text;

CREATE FUNCTION sidecar.image_cells(image text) RETURNS text[] LANGUAGE sql IMMUTABLE STRICT
RETURN ARRAY(
    SELECT CASE WHEN left(cell[1], 1) = '"'
                THEN replace(replace(substr(cell[1], 2, length(cell[1]) - 2), '""', '"'), E'\\\\', E'\\')
                ELSE nullif(cell[1], '') END
    FROM regexp_matches(substr(image, 2, length(image) - 2) || ',', '("(?:[^"]|"")*"|[^,"]*),', 'g') cell);

CREATE FUNCTION sidecar.cell_json(cell text, type text) RETURNS jsonb
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    value jsonb;
BEGIN
    IF type ~ '^(text|character varying|uuid)[(0-9)]*$' OR cell = '[masked]' THEN
        RETURN to_jsonb(cell);
    ELSIF type IN ('smallint', 'integer', 'bigint') THEN
        RETURN cell::jsonb;
    END IF;
    BEGIN
        EXECUTE format('SELECT to_jsonb($1::%s)', format_type(type::regtype, -1)) INTO value USING cell;
    EXCEPTION WHEN data_exception OR integrity_constraint_violation OR syntax_error_or_access_rule_violation
                OR invalid_schema_name OR program_limit_exceeded OR plpgsql_error OR feature_not_supported THEN
        -- jsonb cannot hold the value, or its type has changed since: show it as text.
        value := to_jsonb(cell);
    END;
    RETURN value;
END $$;

CREATE FUNCTION sidecar.image_json(image text, columns jsonb, types jsonb) RETURNS jsonb
LANGUAGE sql STABLE STRICT
SET search_path = pg_catalog, pg_temp SET DateStyle = 'ISO, MDY' SET TimeZone = 'UTC'
SET IntervalStyle = 'postgres' SET extra_float_digits = 3 SET bytea_output = 'hex' SET lc_monetary = 'C'
SET array_nulls = on SET xmloption = content SET quote_all_identifiers = off
RETURN (
    SELECT jsonb_object_agg(columns ->> (place - 1)::integer, sidecar.cell_json(cell, types ->> (place - 1)::integer))
    FROM unnest(sidecar.image_cells(image)) WITH ORDINALITY c (cell, place));

CREATE VIEW sidecar.crud_event AS
WITH named AS MATERIALIZED (SELECT jsonb_object_agg(id, name) AS names FROM sidecar.model)
SELECT e.id, e.event_type, (SELECT names FROM named) ->> e.table_id::text AS model,
       e.key AS model_id, e.event_date, e.rows_updated,
       e.request_type, e.body::jsonb AS request_body, e.user_id AS user_auth_id,
       e.user_name AS user_auth_name, e.remote_ip,
       'urn:' || e.request_type || ':' || e.key COLLATE "default" AS urn,
       e.ref_id, e.ref_id_str, e.meta, e.request_version, e.db_user,
       sidecar.transaction_id(e.xid, e.transaction_began) AS transaction_id
FROM sidecar.event e;

CREATE VIEW sidecar.row_change AS
WITH named AS MATERIALIZED (SELECT id, name FROM sidecar.model)
SELECT e.id AS event_id, m.name COLLATE "default" AS model, c.key AS model_id,
       CASE WHEN c.old IS NULL THEN 'INSERT' WHEN c.new IS NULL THEN 'DELETE' ELSE 'UPDATE' END AS operation,
       sidecar.image_json(c.old, shape.columns, shape.types) AS old,
       sidecar.image_json(c.new, shape.columns, shape.types) AS new
FROM sidecar.change c
JOIN sidecar.event e ON e.token = c.token
JOIN named m ON m.id = c.table_id
LEFT JOIN sidecar.layout l ON l.id = c.layout_id,
LATERAL (SELECT coalesce(c.drifted -> 'columns', to_jsonb(l.columns)),
                coalesce(c.drifted -> 'types', to_jsonb(l.types))) shape (columns, types)
WHERE c.key IS NOT NULL;
