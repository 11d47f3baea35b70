-- All that needs the attention of the log's owner.
-- after: drift triggers

-- A restore with --no-privileges leaves PostgreSQL's defaults, under which anyone may call any function.
CREATE OR REPLACE FUNCTION sidecar.privileges_lost() RETURNS boolean LANGUAGE sql STABLE
RETURN has_function_privilege('public', 'sidecar.suppress_request()', 'EXECUTE')
    OR NOT has_schema_privilege('public', 'sidecar', 'USAGE');

-- The broken triggers and the drift of every tracked table. A problem of the whole log has no model.
CREATE OR REPLACE FUNCTION sidecar.problems() RETURNS TABLE (model text, problem text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off
BEGIN ATOMIC
    SELECT m.name::text, finding FROM sidecar.model m, LATERAL (
        SELECT sidecar.broken_triggers(m.id, m.relation) WHERE m.relation IS NOT NULL
        UNION ALL SELECT sidecar.drift(m.id)) found (finding)
    WHERE m.active
    UNION ALL
    SELECT NULL, 'the log has lost its privileges; its owner must call sidecar.reset_privileges()'
    WHERE sidecar.privileges_lost()
    UNION ALL
    SELECT NULL, 'the log was restored without its rows; uninstall it, then install and track again'
    WHERE NOT EXISTS (SELECT FROM sidecar.migration)
    ORDER BY 1, 2;
END;
COMMENT ON FUNCTION sidecar.problems IS 'Public. Drift, broken triggers and lost privileges.';
