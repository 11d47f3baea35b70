-- All that needs the attention of the log's owner.
-- after: drift restores triggers

-- A restore with --no-privileges leaves PostgreSQL's defaults, under which anyone may call any function.
CREATE OR REPLACE FUNCTION sidecar.privileges_lost() RETURNS boolean LANGUAGE sql STABLE
RETURN has_function_privilege('public', 'sidecar.suppress_request()', 'EXECUTE')
    OR NOT has_schema_privilege('public', 'sidecar', 'USAGE');

-- Logical replication fires no statement trigger, not even one that is enabled always.
CREATE OR REPLACE FUNCTION sidecar.replication_gaps(relation regclass) RETURNS SETOF text LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    SELECT DISTINCT pg_catalog.format('the writes that subscription %s replicates are not captured', s.subname)
    FROM pg_catalog.pg_subscription_rel r JOIN pg_catalog.pg_subscription s ON s.oid = r.srsubid
    WHERE relation IN (r.srrelid, pg_catalog.pg_partition_root(r.srrelid));
END $$;

-- What is wrong with each tracked table, and with the whole log. A problem of the whole log has no model.
CREATE OR REPLACE FUNCTION sidecar.problems() RETURNS TABLE (model text, problem text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off
BEGIN ATOMIC
    WITH damage AS (SELECT * FROM sidecar.damage(thorough => false))
    SELECT m.name::text, finding FROM sidecar.model m, LATERAL (
        SELECT sidecar.broken_triggers(m.id, m.relation) WHERE m.relation IS NOT NULL
        UNION ALL SELECT sidecar.drift(m.id)
        UNION ALL SELECT sidecar.replication_gaps(m.relation)) found (finding)
    WHERE m.active AND NOT EXISTS (SELECT FROM damage WHERE NOT readable)
    UNION ALL
    SELECT NULL, damage.problem FROM damage
    UNION ALL
    SELECT NULL, 'the log has lost its privileges; its owner must call sidecar.reset_privileges()'
    WHERE sidecar.privileges_lost()
    UNION ALL
    SELECT NULL, 'the log was restored without its rows; uninstall it, then install and track again'
    WHERE NOT EXISTS (SELECT FROM sidecar.migration)
    ORDER BY 1, 2;
END;
COMMENT ON FUNCTION sidecar.problems IS 'Public. Drift, broken triggers, lost privileges and damage from a restore.';
