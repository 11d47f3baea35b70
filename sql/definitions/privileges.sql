-- Who may do what. Everything starts closed, whatever default privileges the database has.

CREATE OR REPLACE FUNCTION sidecar.revoke_from_others(kind text, name text, acl aclitem[], owner oid) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('REVOKE ALL ON %s %s FROM %s CASCADE', kind, name, concat_ws(', ', 'PUBLIC', (
        SELECT string_agg(DISTINCT grantee::regrole::text, ', ') FROM aclexplode(acl)
        WHERE grantee NOT IN (0, owner))));
END $$;

CREATE OR REPLACE FUNCTION sidecar.grant_read(grantee regrole) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    EXECUTE format('GRANT SELECT ON ALL TABLES IN SCHEMA sidecar TO %s', grantee);
    EXECUTE format('GRANT SELECT ON ALL SEQUENCES IN SCHEMA sidecar TO %s', grantee);
END $$;
COMMENT ON FUNCTION sidecar.grant_read IS 'Public. Lets a role read the whole log.';

CREATE OR REPLACE FUNCTION sidecar.grant_follow(grantee regrole) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM sidecar.grant_read(grantee);
    EXECUTE format('GRANT INSERT, UPDATE, DELETE ON sidecar.consumer, sidecar.consumer_gap TO %s', grantee);
END $$;
COMMENT ON FUNCTION sidecar.grant_follow IS 'Public. Lets a role read the whole log, and keep a position in it.';

CREATE OR REPLACE FUNCTION sidecar.grant_suppress(grantee regrole) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    EXECUTE format('GRANT EXECUTE ON FUNCTION sidecar.suppress_request() TO %s', grantee);
END $$;
COMMENT ON FUNCTION sidecar.grant_suppress IS 'Public. Lets a role leave its requests unrecorded.';

-- Takes back every grant, and leaves what a new install has.
CREATE OR REPLACE FUNCTION sidecar.reset_privileges() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- REVOKE would only warn such a role.
    IF NOT pg_has_role((SELECT nspowner FROM pg_namespace WHERE nspname = 'sidecar'), 'USAGE') THEN
        RAISE insufficient_privilege USING MESSAGE = 'only the log''s owner can reset its privileges';
    END IF;
    PERFORM sidecar.revoke_from_others('SCHEMA', 'sidecar', nspacl, nspowner)
    FROM pg_namespace WHERE nspname = 'sidecar';
    GRANT USAGE ON SCHEMA sidecar TO PUBLIC;
    PERFORM sidecar.set_first_privileges(spared_relations => '{}', spared_functions => '{}');
    PERFORM sidecar.reset_capture_privileges(m.id, m.relation) FROM sidecar.model m WHERE m.active;
END $$;
COMMENT ON FUNCTION sidecar.reset_privileges IS 'Public. Takes back every grant, and leaves what a new install has.';

-- Closes each object, and then opens those that are listed here. An upgrade spares the objects that it found.
CREATE OR REPLACE FUNCTION sidecar.set_first_privileges(spared_relations oid[], spared_functions oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    -- What a writer needs: which tables are tracked and how, and the calls that frame a request.
    open_relations name[] := '{migration, model, layout}';
    for_writers name[] := '{
        set_context, announce, begin_request, settle_request, close_request, earlier_outcome,
        statement_stamp, in_scope, in_request, adapt_shape, image_sql, key_sql, bounded_key, model_name, find_table}';
    -- What a reader needs. These run with their caller's rights, so SELECT alone decides who reads the log.
    for_readers name[] := '{
        transaction_id, image_cells, cell_json, image_json, pin_settings,
        problems, privileges_lost, damage, stray_captures, replication_gaps,
        broken_triggers, own_triggers, wanted_triggers, unfitness,
        drift, column_drift, partition_drift, created_in_place, primary_key, catalog_facts,
        column_successors, carry_over, incarnation, type_parts, rewriters,
        last_event_at, not_known, point_in_history, alike, net_effect, erased_from_new, images_at, vouched_images,
        key_type, spelled_key, equal_keys, key_definitions, recorded_keys,
        as_of, typed_rows, columns_today, columns_after, image_columns, drift_at, key_kinds,
        columns_in_image, retyped_cell, modern_image_sql, warn_of_gaps}';
    object record;
BEGIN
    FOR object IN
        SELECT 'TABLE' AS kind, oid::regclass::text AS name, relacl AS acl, relowner AS owner,
               CASE WHEN relname = ANY (open_relations) THEN 'SELECT' END AS for_everyone
        FROM pg_class
        WHERE relnamespace = 'sidecar'::regnamespace AND relkind IN ('r', 'p', 'v', 'S') AND oid <> ALL (spared_relations)
        UNION ALL
        SELECT 'FUNCTION', oid::regprocedure::text, proacl, proowner,
               CASE WHEN proname = ANY (for_writers || for_readers) THEN 'EXECUTE' END
        FROM pg_proc WHERE pronamespace = 'sidecar'::regnamespace AND oid <> ALL (spared_functions)
    LOOP
        PERFORM sidecar.revoke_from_others(object.kind, object.name, object.acl, object.owner);
        IF object.for_everyone IS NOT NULL THEN
            EXECUTE format('GRANT %s ON %s %s TO PUBLIC', object.for_everyone, object.kind, object.name);
        END IF;
    END LOOP;
END $$;

-- A capture function runs as the log's owner, so whoever may execute it could attach it to any table.
CREATE OR REPLACE FUNCTION sidecar.reset_capture_privileges(table_id integer, relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    capture regprocedure := to_regprocedure(format('sidecar.capture_%s()', table_id));
    parent_owner regrole := (SELECT relowner FROM pg_class WHERE oid = relation AND relkind = 'p');
BEGIN
    PERFORM sidecar.revoke_from_others('FUNCTION', capture::text, proacl, proowner) FROM pg_proc WHERE oid = capture;
    -- Adding a partition copies the row trigger, which takes this right.
    IF FOUND AND parent_owner IS NOT NULL THEN
        EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', capture, parent_owner);
    END IF;
END $$;
