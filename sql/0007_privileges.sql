-- Who may do what. Everything starts closed, whatever default privileges the database has.

CREATE FUNCTION sidecar.revoke_from_others(kind text, name text, acl aclitem[], owner oid) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('REVOKE ALL ON %s %s FROM %s', kind, name, concat_ws(', ', 'PUBLIC', (
        SELECT string_agg(DISTINCT grantee::regrole::text, ', ') FROM aclexplode(acl)
        WHERE grantee NOT IN (0, owner))));
END $$;

-- Later migrations end by calling this with the names of what they made.
CREATE FUNCTION sidecar.close_to_others(VARIADIC names text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM sidecar.revoke_from_others('TABLE', oid::regclass::text, relacl, relowner) FROM pg_class
    WHERE relnamespace = 'sidecar'::regnamespace AND relkind IN ('r', 'v', 'S') AND relname = ANY (names);
    PERFORM sidecar.revoke_from_others('FUNCTION', oid::regprocedure::text, proacl, proowner) FROM pg_proc
    WHERE pronamespace = 'sidecar'::regnamespace AND proname = ANY (names);
END $$;

CREATE FUNCTION sidecar.grant_read(auditor regrole) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    EXECUTE format('GRANT SELECT ON ALL TABLES IN SCHEMA sidecar TO %s', auditor);
    EXECUTE format('GRANT SELECT ON ALL SEQUENCES IN SCHEMA sidecar TO %s', auditor);
END $$;

CREATE FUNCTION sidecar.grant_suppress(writer regrole) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    EXECUTE format('GRANT EXECUTE ON FUNCTION sidecar.suppress_request() TO %s', writer);
END $$;

DO $$
BEGIN
    PERFORM sidecar.revoke_from_others('SCHEMA', 'sidecar', nspacl, nspowner)
    FROM pg_namespace WHERE nspname = 'sidecar';
    PERFORM sidecar.revoke_from_others('TABLE', oid::regclass::text, relacl, relowner)
    FROM pg_class WHERE relnamespace = 'sidecar'::regnamespace AND relkind IN ('r', 'v', 'S');
    PERFORM sidecar.revoke_from_others('FUNCTION', oid::regprocedure::text, proacl, proowner)
    FROM pg_proc WHERE pronamespace = 'sidecar'::regnamespace;
END $$;

-- Open to all: which tables are tracked and how, and functions that reveal nothing of the log.
GRANT USAGE ON SCHEMA sidecar TO PUBLIC;
GRANT SELECT ON
    sidecar.migration, sidecar.tracked, sidecar.layout, sidecar.sighting, sidecar.model, sidecar.image_setting
TO PUBLIC;
GRANT EXECUTE ON FUNCTION
    sidecar.set_context, sidecar.announce, sidecar.begin_request, sidecar.settle_request,
    sidecar.close_request, sidecar.earlier_outcome,
    sidecar.statement_stamp, sidecar.in_scope, sidecar.in_request,
    sidecar.pin_settings, sidecar.restore_settings, sidecar.adapt_shape,
    sidecar.image_sql, sidecar.key_sql, sidecar.bounded_key,
    sidecar.model_name, sidecar.find_table,
    sidecar.transaction_id, sidecar.image_cells, sidecar.cell_json, sidecar.image_json,
    sidecar.primary_key, sidecar.catalog_facts, sidecar.column_successors, sidecar.carry_over,
    sidecar.incarnation, sidecar.type_parts, sidecar.unfitness, sidecar.rewriters, sidecar.own_triggers,
    sidecar.wanted_triggers, sidecar.broken_triggers, sidecar.column_drift, sidecar.partition_drift,
    sidecar.created_in_place, sidecar.drift
TO PUBLIC;
