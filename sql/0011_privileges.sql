-- Who may do what. Everything starts closed, whatever default privileges the database has.

CREATE FUNCTION sidecar.revoke_from_others(kind text, name text, acl aclitem[], owner oid) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('REVOKE ALL ON %s %s FROM %s CASCADE', kind, name, concat_ws(', ', 'PUBLIC', (
        SELECT string_agg(DISTINCT grantee::regrole::text, ', ') FROM aclexplode(acl)
        WHERE grantee NOT IN (0, owner))));
END $$;

CREATE FUNCTION sidecar.grant_read(grantee regrole) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    EXECUTE format('GRANT SELECT ON ALL TABLES IN SCHEMA sidecar TO %s', grantee);
    EXECUTE format('GRANT SELECT ON ALL SEQUENCES IN SCHEMA sidecar TO %s', grantee);
END $$;

CREATE FUNCTION sidecar.grant_follow(grantee regrole) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM sidecar.grant_read(grantee);
    EXECUTE format('GRANT INSERT, UPDATE, DELETE ON sidecar.consumer, sidecar.consumer_gap TO %s', grantee);
END $$;

CREATE FUNCTION sidecar.grant_suppress(grantee regrole) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    EXECUTE format('GRANT EXECUTE ON FUNCTION sidecar.suppress_request() TO %s', grantee);
END $$;

-- Takes back every grant, and leaves what a new install has.
CREATE FUNCTION sidecar.reset_privileges() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    statement text;
BEGIN
    -- REVOKE would only warn such a role.
    IF NOT pg_has_role((SELECT nspowner FROM pg_namespace WHERE nspname = 'sidecar'), 'USAGE') THEN
        RAISE insufficient_privilege USING MESSAGE = 'only the log''s owner can reset its privileges';
    END IF;
    PERFORM sidecar.revoke_from_others('SCHEMA', 'sidecar', nspacl, nspowner)
    FROM pg_namespace WHERE nspname = 'sidecar';
    PERFORM sidecar.revoke_from_others('TABLE', oid::regclass::text, relacl, relowner)
    FROM pg_class WHERE relnamespace = 'sidecar'::regnamespace AND relkind IN ('r', 'v', 'S');
    PERFORM sidecar.revoke_from_others('FUNCTION', oid::regprocedure::text, proacl, proowner)
    FROM pg_proc WHERE pronamespace = 'sidecar'::regnamespace;

    -- What a writer needs: which tables are tracked and how, and the calls that frame a request.
    GRANT USAGE ON SCHEMA sidecar TO PUBLIC;
    GRANT SELECT ON sidecar.migration, sidecar.model, sidecar.layout TO PUBLIC;
    GRANT EXECUTE ON FUNCTION
        sidecar.set_context, sidecar.announce, sidecar.begin_request, sidecar.settle_request,
        sidecar.close_request, sidecar.earlier_outcome, sidecar.statement_stamp, sidecar.in_scope,
        sidecar.in_request, sidecar.adapt_shape, sidecar.image_sql, sidecar.key_sql, sidecar.bounded_key,
        sidecar.model_name, sidecar.find_table
    TO PUBLIC;
    -- What a reader needs. These run with their caller's rights, so SELECT alone decides who reads the log.
    GRANT EXECUTE ON FUNCTION
        sidecar.transaction_id, sidecar.image_cells, sidecar.cell_json, sidecar.image_json, sidecar.pin_settings,
        sidecar.problems, sidecar.drift, sidecar.column_drift, sidecar.partition_drift, sidecar.created_in_place,
        sidecar.broken_triggers, sidecar.own_triggers, sidecar.wanted_triggers, sidecar.privileges_lost,
        sidecar.primary_key, sidecar.catalog_facts, sidecar.column_successors, sidecar.carry_over,
        sidecar.incarnation, sidecar.type_parts, sidecar.unfitness, sidecar.rewriters,
        sidecar.last_event_at, sidecar.not_known, sidecar.point_in_history, sidecar.alike, sidecar.net_effect,
        sidecar.erased_from_new, sidecar.images_at, sidecar.vouched_images,
        sidecar.columns_today, sidecar.columns_after, sidecar.image_columns, sidecar.drift_at, sidecar.key_kinds,
        sidecar.columns_in_image, sidecar.retyped_cell, sidecar.modern_image_sql, sidecar.warn_of_gaps,
        sidecar.typed_rows, sidecar.as_of(anyelement, bigint, text, boolean),
        sidecar.as_of(anyelement, timestamptz, text, boolean), sidecar.as_of(anyelement, text, text, boolean)
    TO PUBLIC;
    -- Adding a partition copies the row trigger, which takes this right.
    FOR statement IN
        SELECT format('GRANT EXECUTE ON FUNCTION sidecar.capture_%s() TO %s', m.id, c.relowner::regrole)
        FROM sidecar.model m JOIN pg_class c ON c.oid = m.relation WHERE m.active AND c.relkind = 'p'
    LOOP
        EXECUTE statement;
    END LOOP;
END $$;

SELECT sidecar.reset_privileges();

-- The objects that are kept for good, as docs/sql.md lists them.
COMMENT ON SCHEMA sidecar IS 'An audit log. An object is private unless its comment says that it is public.';
COMMENT ON VIEW sidecar.crud_event IS 'Public. One row for each request, plain statement or command.';
COMMENT ON VIEW sidecar.row_change IS 'Public. One row for each row that an event changed.';
COMMENT ON FUNCTION sidecar.as_of(anyelement, bigint, text, boolean) IS 'Public. A table after an event.';
COMMENT ON FUNCTION sidecar.as_of(anyelement, timestamptz, text, boolean) IS 'Public. A table at a time.';
COMMENT ON FUNCTION sidecar.as_of(anyelement, text, text, boolean) IS 'Public. A table at a quoted event or time.';
COMMENT ON FUNCTION sidecar.problems IS 'Public. Drift, broken triggers and lost privileges.';
COMMENT ON FUNCTION sidecar.set_context IS 'Public. Names the user of the writes that follow in this transaction.';
COMMENT ON FUNCTION sidecar.track IS 'Public. Starts recording a table, or amends its options.';
COMMENT ON FUNCTION sidecar.untrack IS 'Public. Stops recording a table, and keeps its history.';
COMMENT ON FUNCTION sidecar.baseline IS 'Public. Accepts the live rows of a table as the truth, and records them.';
COMMENT ON FUNCTION sidecar.grant_read IS 'Public. Lets a role read the whole log.';
COMMENT ON FUNCTION sidecar.grant_follow IS 'Public. Lets a role read the whole log, and keep a position in it.';
COMMENT ON FUNCTION sidecar.grant_suppress IS 'Public. Lets a role leave its requests unrecorded.';
COMMENT ON FUNCTION sidecar.reset_privileges IS 'Public. Takes back every grant, and leaves what a new install has.';
