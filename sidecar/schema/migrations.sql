-- name: script
-- Installs or upgrades Sidecar's schema. It is one statement, so it applies whole or not at all.
-- It changes nothing in a schema that is up to date, or newer.
DO $sidecar_install$
DECLARE
    earlier jsonb := (
        SELECT pg_catalog.jsonb_object_agg(name, pg_catalog.current_setting(name))
        FROM pg_catalog.unnest(ARRAY[
            'search_path', 'standard_conforming_strings', 'client_min_messages', 'lock_timeout', 'role']) name);
    -- How long to keep trying for locks in all.
    deadline timestamptz := pg_catalog.clock_timestamp()
        + coalesce(nullif(pg_catalog.current_setting('lock_timeout'), '0'), '30s')::interval;
    -- How long one attempt may wait while writers queue behind it. It gives way before any of them
    -- would look for a deadlock, so none is ever chosen as the victim of one.
    longest_wait interval := least(pg_catalog.current_setting('deadlock_timeout')::interval / 2, '500ms');
    wait interval := longest_wait / 8;
    give_way_at timestamptz;
    log_schema record;
    installed integer;
    last_breaking integer;
    old_relations oid[];
    old_functions oid[];
    old_grants jsonb;
    step record;
    statement text;
BEGIN
    -- Views and SQL functions bind their names now, so no schema of a user may be in the way.
    SET LOCAL search_path = pg_catalog, pg_temp;
    SET LOCAL standard_conforming_strings = on;
    SET LOCAL client_min_messages = warning;
    PERFORM pg_advisory_xact_lock(7301, 1);

    -- What is due?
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
    {read_version} INTO installed, last_breaking;
    IF installed = 0 AND to_regclass('sidecar.event') IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'the schema sidecar has lost its version and each table''s options, as after pg_dump --schema-only',
            HINT = 'Run `sidecar uninstall`. Then install, and track each table again with its options.';
    ELSIF last_breaking > {newest} THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'the log has a newer schema than this Sidecar knows',
            HINT = 'Upgrade the crud-sidecar package.';
    END IF;

    <<upgrade>>
    BEGIN
        EXIT upgrade WHEN installed > {newest};
        IF installed = {newest} THEN
            EXIT upgrade WHEN NOT EXISTS ({outdated_captures});
        END IF;

        -- One role owns the whole log, whoever upgrades it.
        IF log_schema.owner <> current_user THEN
            IF NOT pg_has_role(log_schema.owner, 'MEMBER') THEN
                RAISE insufficient_privilege USING
                    MESSAGE = 'the log needs an upgrade, which only its owner can apply',
                    HINT = format('Run `sidecar install` as role %I.', log_schema.owner);
            END IF;
            PERFORM set_config('role', log_schema.owner, true);
        END IF;

        -- An attempt that cannot get a lock in time is rolled back, which lets go of the others.
        LOOP
            BEGIN
                IF installed > 0 THEN
                    -- No writer waits behind these two, so they can wait out a `track`, or cancel an autovacuum.
                    PERFORM set_config('lock_timeout', greatest(1,
                        ceil(extract(epoch FROM deadline - clock_timestamp()) * 1000))::text, true);
                    LOCK sidecar.tracked IN SHARE ROW EXCLUSIVE MODE;
                    EXIT WHEN installed = {newest};
                    LOCK sidecar.change, sidecar.event IN SHARE UPDATE EXCLUSIVE MODE;
                END IF;
                old_relations := ARRAY(
                    SELECT oid FROM pg_class WHERE relnamespace = 'sidecar'::regnamespace AND installed > 0);
                old_functions := ARRAY(SELECT oid FROM pg_proc WHERE pronamespace = 'sidecar'::regnamespace);
                old_grants := (
                    SELECT jsonb_agg(jsonb_build_object('function', p.oid, 'name', p.proname, 'grantee', a.grantee))
                    FROM pg_proc p, aclexplode(p.proacl) a
                    WHERE p.oid = ANY (old_functions) AND a.grantee NOT IN (0, p.proowner));

                give_way_at := clock_timestamp() + wait;
                FOR step IN
                    -- The views first, so that a long report is met before any table is locked.
                    -- LOCK would take what a view reads too; this changes nothing, and locks the view alone.
                    SELECT NULL::integer AS version, false AS breaking,
                           format('ALTER VIEW %s OWNER TO %s', oid::regclass, relowner::regrole) AS statements
                    FROM pg_class WHERE oid = ANY (old_relations) AND relname = ANY ('{{{views}}}')
                    UNION ALL
                    SELECT * FROM (VALUES
{steps}
                    ) steps (version, breaking, statements) WHERE version IS NULL OR version > installed
                LOOP
                    PERFORM set_config('lock_timeout', greatest(1,
                        ceil(extract(epoch FROM give_way_at - clock_timestamp()) * 1000))::text, true);
                    EXECUTE step.statements;
                    IF step.version IS NOT NULL THEN
                        INSERT INTO sidecar.migration (version) VALUES (step.version);
                    END IF;
                    IF step.breaking THEN
                        UPDATE sidecar.migration SET breaking = true WHERE version = step.version;
                    END IF;
                END LOOP;

                -- What is new starts closed. What was there keeps its privileges.
                IF installed = 0 THEN
                    PERFORM sidecar.reset_privileges();
                    EXIT upgrade;
                END IF;
                PERFORM sidecar.set_first_privileges(old_relations, old_functions);
                FOR statement IN
                    -- Whoever could read the whole log still can.
                    SELECT format('GRANT SELECT ON %s TO %s', added.oid::regclass, a.grantee::regrole)
                    FROM pg_class added, pg_class change, aclexplode(change.relacl) a
                    WHERE added.relnamespace = log_schema.oid AND added.relkind IN ('r', 'p', 'v', 'S')
                      AND added.oid <> ALL (old_relations) AND change.oid = 'sidecar.change'::regclass
                      AND a.privilege_type = 'SELECT' AND a.grantee <> 0
                    UNION
                    -- A function has to be dropped and made again when its arguments change.
                    SELECT format('GRANT EXECUTE ON FUNCTION %s TO %s', added.oid::regprocedure, g.grantee::regrole)
                    FROM jsonb_to_recordset(old_grants) g (function oid, name name, grantee oid)
                    JOIN pg_proc added ON added.proname = g.name AND added.pronamespace = log_schema.oid
                    WHERE added.oid <> ALL (old_functions) AND NOT EXISTS (SELECT FROM pg_proc WHERE oid = g.function)
                LOOP
                    EXECUTE statement;
                END LOOP;
                EXIT;
            EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
                IF clock_timestamp() >= deadline THEN
                    RAISE lock_not_available USING
                        MESSAGE = 'the log is in use by a long transaction, so it was not upgraded',
                        DETAIL = 'These server processes hold locks on it, oldest first: ' || array_to_string(ARRAY(
                            SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND pid IN (
                                SELECT l.pid FROM pg_locks l JOIN pg_class c ON c.oid = l.relation
                                WHERE c.relnamespace = log_schema.oid AND l.granted AND l.pid <> pg_backend_pid())
                            ORDER BY xact_start LIMIT 10), ', '),
                        HINT = 'Run `sidecar install` again when it has ended. Writes are recorded meanwhile.';
                END IF;
                PERFORM pg_sleep_for(least(wait * (1 + 2 * random()), deadline - clock_timestamp()));
                wait := least(wait * 2, longest_wait);
            END;
        END LOOP;

        IF {capture_functions} THEN
            PERFORM set_config('lock_timeout', earlier ->> 'lock_timeout', true);
            PERFORM sidecar.write_capture_function(id, relation) FROM ({outdated_captures}) outdated;
        END IF;
    END upgrade;

    PERFORM set_config(key, value, true) FROM jsonb_each_text(earlier) WHERE current_setting(key) <> value;
END $sidecar_install$;

-- name: migration
({version}, {breaking}, $sidecar_step$
{text}$sidecar_step$);

-- name: definition
(NULL, false, $sidecar_step$
{text}$sidecar_step$);

-- name: outdated_captures
SELECT m.id, m.relation FROM sidecar.model m
WHERE m.active AND m.id::text = ANY (ARRAY(
    SELECT substr(proname, length('capture_') + 1) FROM pg_catalog.pg_proc
    WHERE pronamespace = 'sidecar'::regnamespace AND proname ~ '^capture_[0-9]+$'
      AND strpos(prosrc, 'Written by schema version {version}.') = 0)) AND m.relation IS NOT NULL;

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
