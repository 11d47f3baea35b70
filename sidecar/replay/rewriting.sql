-- name: helpers
-- Without --new-keys a value from a sequence is never kept, so it only has to be unused and new each time.
CREATE FUNCTION pg_temp.sidecar_nextval(regclass) RETURNS bigint LANGUAGE sql
AS $$ SELECT pg_catalog.nextval(('pg_temp.sidecar_sequence_' || $1::oid)::regclass) $$;
CREATE FUNCTION pg_temp.sidecar_currval(regclass DEFAULT NULL) RETURNS bigint LANGUAGE plpgsql
AS $$ BEGIN RAISE feature_not_supported USING MESSAGE = 'currval and lastval are not recorded'; END $$;

-- name: probe
-- Writes each row by itself. `sidecar.run` lets the triggers fire, and `sidecar.began` is their clock.
<<probe>>
DECLARE
    item json;
    given {probe};
    at tid;
    written {probe}[] := ARRAY[]::{probe}[];
BEGIN
    PERFORM set_config(key, value, true) FROM json_each_text({settings});
    FOR item IN SELECT json_array_elements({items}) LOOP
        PERFORM set_config('sidecar.run', '', true),
                set_config('sidecar.began', to_json(coalesce(e.transaction_began, now())) #>> ARRAY[]::text[], true),
                set_config('sidecar.clock', to_json(coalesce(e.{clock}, now())) #>> ARRAY[]::text[], true)
        FROM (SELECT) one LEFT JOIN sidecar.event e ON e.id = (item ->> 0)::bigint;
        IF item ->> 1 IS NOT NULL THEN
            given := (item ->> 1)::{probe};
            {insert_old} RETURNING t.ctid INTO at;
        END IF;
        given := (item ->> 2)::{probe};
        PERFORM set_config('sidecar.run', 'all', true);
        {write} RETURNING t.* INTO given;
        written := written || CASE WHEN FOUND THEN given END;
    END LOOP;
    PERFORM sidecar.pin_settings(), set_config('search_path', 'pg_catalog, pg_temp', true);
    PERFORM set_config('sidecar.probed', json_agg(CASE num_nulls(written[n]) WHEN 0 THEN textin(record_out(written[n])) END)::text, true)
    FROM generate_subscripts(written, 1) n;
END

-- name: probed
SELECT current_setting('sidecar.probed')::json;
