-- Tracked tables, by the names that they have today.

CREATE OR REPLACE FUNCTION sidecar.model_name(schema_name text, table_name text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN CASE WHEN schema_name = 'public' THEN table_name ELSE schema_name || '.' || table_name END;

-- A table by its model name, taken literally, or else by its name as SQL would read it.
CREATE OR REPLACE FUNCTION sidecar.find_table(name text) RETURNS regclass LANGUAGE plpgsql STABLE AS $$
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
CREATE OR REPLACE VIEW sidecar.model AS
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
