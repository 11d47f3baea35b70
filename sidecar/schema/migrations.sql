-- name: script
-- Installs or upgrades Sidecar's schema. It is one statement, so it applies whole or not at all,
-- and applying it again changes nothing.
DO $sidecar_install$
DECLARE
    earlier jsonb := pg_catalog.jsonb_build_object(
        'search_path', pg_catalog.current_setting('search_path'),
        'standard_conforming_strings', pg_catalog.current_setting('standard_conforming_strings'),
        'role', pg_catalog.current_setting('role'));
    log_schema record;
    applied integer[];
BEGIN
    -- Views and SQL functions bind their names now, so no schema of a user may be in the way.
    SET LOCAL search_path = pg_catalog, pg_temp;
    SET LOCAL standard_conforming_strings = on;
    PERFORM pg_advisory_xact_lock(7301, 1);
    SELECT oid, pg_get_userbyid(nspowner) AS owner INTO log_schema FROM pg_namespace WHERE nspname = 'sidecar';
    IF NOT FOUND THEN
        CREATE SCHEMA sidecar;
        log_schema.owner := current_user;
    END IF;
    IF NOT EXISTS (SELECT FROM pg_class WHERE relnamespace = log_schema.oid AND relname = 'migration') THEN
        IF log_schema.owner <> current_user OR EXISTS (
            SELECT FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = log_schema.oid
                                    AND classid <> 'pg_default_acl'::regclass
        ) THEN
            RAISE object_not_in_prerequisite_state USING
                MESSAGE = 'a schema named sidecar exists, and is not empty or belongs to another role',
                HINT = 'Rename it, or if it is empty, install as its owner.';
        END IF;
        CREATE TABLE sidecar.migration (
            version integer PRIMARY KEY,
            applied_at timestamptz NOT NULL DEFAULT now()
        );
    END IF;
    applied := ARRAY(SELECT version FROM sidecar.migration);
    IF applied = '{{}}' AND to_regclass('sidecar.event') IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'the schema sidecar has lost its version and each table''s options, as after pg_dump --schema-only',
            HINT = 'Run `sidecar uninstall`. Then install, and track each table again with its options.';
    END IF;
    IF NOT applied <@ ARRAY[{versions}] THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'the log has a newer schema than this Sidecar knows',
            HINT = 'Upgrade the crud-sidecar package.';
    END IF;
    -- One role owns the whole log, whoever upgrades it.
    IF NOT applied @> ARRAY[{versions}] AND log_schema.owner <> current_user THEN
        IF NOT pg_has_role(log_schema.owner, 'MEMBER') THEN
            RAISE insufficient_privilege USING
                MESSAGE = 'the log needs an upgrade, which only its owner can apply',
                HINT = format('Run `sidecar install` as role %I.', log_schema.owner);
        END IF;
        PERFORM set_config('role', log_schema.owner, true);
    END IF;

{steps}

    PERFORM set_config(key, value, true) FROM jsonb_each_text(earlier) WHERE current_setting(key) <> value;
END $sidecar_install$;

-- name: step
IF {version} <> ALL (applied) THEN EXECUTE $sidecar_migration$
{text}$sidecar_migration$;
INSERT INTO sidecar.migration (version) VALUES ({version});
END IF;

-- name: has_ledger
SELECT EXISTS (
    SELECT FROM pg_catalog.pg_attribute a
    JOIN pg_catalog.pg_class c ON c.oid = a.attrelid JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
    WHERE n.nspname = 'sidecar' AND c.relname = 'migration' AND a.attname = 'version');

-- name: versions
SELECT version FROM sidecar.migration;

-- name: lock
SELECT pg_catalog.pg_advisory_xact_lock(7301, 1);

-- name: has_events
SELECT EXISTS (SELECT FROM sidecar.event);

-- name: stop_tracking
SELECT sidecar.stop_tracking(id) FROM sidecar.tracked WHERE active ORDER BY id;

-- name: dependents
-- What dropping the schema would take along that is not ours. $1: the names that the migrations mention.
WITH RECURSIVE member AS (
    SELECT d.classid, d.objid, coalesce(c.relname, p.proname, t.typname, '')::text AS name
    FROM pg_depend d
    LEFT JOIN pg_class c ON d.classid = 'pg_class'::regclass AND c.oid = d.objid
    LEFT JOIN pg_proc p ON d.classid = 'pg_proc'::regclass AND p.oid = d.objid
    LEFT JOIN pg_type t ON d.classid = 'pg_type'::regclass AND t.oid = d.objid
    WHERE d.refclassid = 'pg_namespace'::regclass AND d.refobjid = 'sidecar'::regnamespace AND d.deptype = 'n'
), ours AS (
    SELECT classid, objid FROM member WHERE name = ANY ($1::text[]) OR name ~ '^capture_[0-9]+$'
    UNION
    SELECT d.classid, d.objid FROM ours o
    JOIN pg_depend d ON d.refclassid = o.classid AND d.refobjid = o.objid
    WHERE d.deptype <> 'n' OR d.classid = 'pg_trigger'::regclass AND d.objid IN (
        SELECT oid FROM pg_trigger WHERE tgname LIKE 'sidecar\_%')
), theirs AS (
    SELECT classid, objid, 0 AS objsubid FROM member
    UNION
    SELECT d.classid, d.objid, d.objsubid FROM ours o
    JOIN pg_depend d ON d.refclassid = o.classid AND d.refobjid = o.objid
)
SELECT DISTINCT regexp_replace(pg_describe_object(classid, objid, objsubid), '^rule _RETURN on ', '')
FROM theirs WHERE (classid, objid) NOT IN (SELECT classid, objid FROM ours) ORDER BY 1;

-- name: drop
SET LOCAL client_min_messages = warning;
DROP SCHEMA sidecar CASCADE;
