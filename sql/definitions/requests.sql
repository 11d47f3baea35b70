-- The calls with which the Python package frames a request. events.sql describes the settings that they use.
-- after: events

-- Attributes the statement that calls it, and no other.
CREATE OR REPLACE FUNCTION sidecar.announce(claims text) RETURNS text LANGUAGE sql
RETURN set_config('sidecar.request', sidecar.statement_stamp() || claims, true);

CREATE OR REPLACE FUNCTION sidecar.begin_request(claims text) RETURNS text LANGUAGE sql
RETURN set_config('sidecar.open', '', true)
    || left(set_config('sidecar.request', '****************' || claims, true), 0);

CREATE OR REPLACE FUNCTION sidecar.close_request() RETURNS text LANGUAGE sql
RETURN set_config('sidecar.open', '', true) || set_config('sidecar.request', '', true);

CREATE OR REPLACE FUNCTION sidecar.own_event() RETURNS tid LANGUAGE plpgsql AS $$
DECLARE
    event_tid tid := split_part(sidecar.open_event(), ' ', 2);
BEGIN
    PERFORM FROM sidecar.event e
    WHERE e.ctid = event_tid AND e.xid = pg_current_xact_id() AND e.transaction_began = now()
      AND e.request_type IS NOT NULL;
    IF NOT FOUND THEN
        RAISE insufficient_privilege USING MESSAGE = 'no request is open in this transaction';
    END IF;
    RETURN event_tid;
END $$;

CREATE OR REPLACE FUNCTION sidecar.move_open_event(place tid) RETURNS text LANGUAGE sql
RETURN set_config('sidecar.open', regexp_replace(sidecar.open_event(), '\(.*\)', place::text), true);

-- An app that read the catalog before a column was masked may have put its value in the body.
CREATE OR REPLACE FUNCTION sidecar.mask_stale_body(masked_table integer, masked text[]) RETURNS void
LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    claims sidecar.claims;
    unaware boolean := false;
    event_tid tid;
BEGIN
    IF sidecar.in_request() THEN
        claims := substr(current_setting('sidecar.request'), 17)::sidecar.claims;
    END IF;
    -- The app goes by today's names, so it cannot know a masked column that was renamed or dropped.
    IF claims.table_id = masked_table AND NOT masked <@ coalesce(claims.known_masks, '{}') THEN
        unaware := EXISTS (
            SELECT FROM sidecar.model m, sidecar.live_columns(m.relation) live, unnest(masked) secret
            WHERE m.id = masked_table AND secret = ANY (live.columns)
              AND (secret = ANY (claims.known_masks)) IS NOT TRUE);
    END IF;
    IF claims.table_id = masked_table AND (unaware OR EXISTS (
        SELECT FROM unnest(masked) name WHERE claims.body ->> name <> '[masked]'
    )) THEN
        event_tid := sidecar.own_event();
        UPDATE sidecar.event e SET (body, context) = (
            SELECT coalesce(json_object_agg(field, '[masked]'), '{}'),
                   json_build_object('masked', coalesce(json_agg(field), '[]'), 'opaque', true)
            FROM json_object_keys(e.body) field)
        WHERE e.ctid = event_tid RETURNING e.ctid INTO event_tid;
        PERFORM sidecar.move_open_event(event_tid);
    END IF;
END $$;

-- Makes sure that the open request has an event, even if it wrote nothing, and stores its last claims.
CREATE OR REPLACE FUNCTION sidecar.settle_request(final_claims text, request_key text, request_rows bigint)
RETURNS TABLE (id bigint, event_date timestamptz, model_id text, rows_updated bigint,
               db_user text, transaction_id text)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off AS $$
DECLARE
    claims sidecar.claims := final_claims::sidecar.claims;
    masked text[] := (SELECT l.masked FROM sidecar.tracked t JOIN sidecar.layout l ON l.id = t.layout_id
                      WHERE t.id = claims.table_id);
    event_tid tid;
BEGIN
    IF NOT sidecar.in_request() THEN
        RAISE insufficient_privilege USING MESSAGE = 'no request is open in this transaction';
    ELSIF sidecar.well_formed(claims.body, claims.context) IS NOT TRUE THEN
        RAISE insufficient_privilege USING MESSAGE = 'these claims hold no valid request';
    END IF;
    IF sidecar.open_event() IS NULL THEN
        PERFORM sidecar.note_write(NULL, nextval('sidecar.event_token'), 0, '', NULL, 0, NULL);
    END IF;
    event_tid := sidecar.own_event();
    PERFORM sidecar.check_may_write(claims.table_id) FROM sidecar.event e
    WHERE e.ctid = event_tid AND e.table_id IS DISTINCT FROM claims.table_id;
    UPDATE sidecar.event e SET
        table_id = claims.table_id, key = coalesce(e.key, request_key),
        rows_updated = coalesce(request_rows, e.rows_updated),
        body = claims.body, context = claims.context, user_id = claims.user_id,
        user_name = claims.user_name, remote_ip = claims.remote_ip, meta = claims.meta,
        ref_id = claims.ref_id, ref_id_str = claims.ref_id_str,
        idempotency_key = coalesce(claims.idempotency_key, e.idempotency_key)
    WHERE e.ctid = event_tid
    RETURNING e.ctid, e.id, e.event_date, e.key, e.rows_updated, e.db_user,
              sidecar.transaction_id(e.xid, e.transaction_began)
    INTO event_tid, id, event_date, model_id, rows_updated, db_user, transaction_id;
    PERFORM sidecar.move_open_event(event_tid);
    IF masked <> '{}' THEN
        PERFORM sidecar.mask_stale_body(claims.table_id, masked);
    END IF;
    RETURN NEXT;
END $$;

-- Swaps the open request's event for markers that hold only its rows' keys. The right to
-- execute this function is the right to suppress.
CREATE OR REPLACE FUNCTION sidecar.suppress_request() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off AS $$
DECLARE
    event_tid tid;
    event_token bigint;
BEGIN
    IF sidecar.open_event() IS NULL THEN
        RETURN;
    END IF;
    event_tid := sidecar.own_event();
    DELETE FROM sidecar.event WHERE ctid = event_tid RETURNING token INTO event_token;
    WITH dropped AS (DELETE FROM sidecar.change WHERE token = event_token RETURNING layout_id, key, old_key)
    INSERT INTO sidecar.unlogged
    SELECT DISTINCT d.layout_id, k FROM dropped d, unnest(ARRAY[d.key, d.old_key]) k
    WHERE k IS NOT NULL
      AND NOT EXISTS (SELECT FROM sidecar.unlogged u WHERE u.layout_id = d.layout_id AND u.key = k);
    PERFORM set_config('sidecar.open', '', true);
END $$;

-- Asks the unique index, by an insert that is taken back. A query would lock the index's page, and so make
-- serializable requests with other keys fail. It would also miss a use of the key that committed after the
-- transaction's snapshot, where ON CONFLICT raises the serialization failure that tells the caller to retry.
CREATE OR REPLACE FUNCTION sidecar.key_is_used(request_key text) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO sidecar.event (
        id, token, event_date, transaction_began, xid, rows_updated, event_type, db_user, idempotency_key)
    VALUES (-pg_backend_pid(), 0, now(), now(), pg_current_xact_id(), 0, '', session_user, request_key)
    ON CONFLICT (idempotency_key, db_user) WHERE idempotency_key IS NOT NULL DO NOTHING;
    IF FOUND THEN
        RAISE no_data_found;
    END IF;
    RETURN true;
EXCEPTION WHEN no_data_found THEN
    RETURN false;
END $$;

-- What came of the caller's own earlier request with this idempotency key, once any
-- transaction that is still running it has ended.
CREATE OR REPLACE FUNCTION sidecar.earlier_outcome(request_claims text)
RETURNS TABLE (same boolean, model_id text, rows_updated bigint)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    claims sidecar.claims := request_claims::sidecar.claims;
    made text[] := ARRAY(SELECT json_array_elements_text(claims.context -> 'made'));
BEGIN
    PERFORM pg_advisory_xact_lock(hashtextextended(claims.idempotency_key, 7301));
    IF current_setting('transaction_isolation') NOT LIKE 'read %' THEN
        IF NOT sidecar.key_is_used(claims.idempotency_key) THEN
            RETURN;
        END IF;
    END IF;
    RETURN QUERY
    SELECT alike, CASE WHEN alike THEN e.key::text END, CASE WHEN alike THEN e.rows_updated END
    FROM sidecar.event e, LATERAL (
        SELECT e.request_type = claims.request_type AND e.user_id IS NOT DISTINCT FROM claims.user_id
           AND (e.context -> 'items')::jsonb IS NOT DISTINCT FROM (claims.context -> 'items')::jsonb
           -- Fields are left out only if the earlier request also says that a factory made them.
           AND made <@ ARRAY(SELECT json_array_elements_text(e.context -> 'made'))
           AND e.body::jsonb - made = claims.body::jsonb - made) compared (alike)
    WHERE e.idempotency_key = claims.idempotency_key AND e.db_user = session_user;
END $$;

-- Gives each inserted row an event of its own, if the open request came with a body for each.
CREATE OR REPLACE FUNCTION sidecar.note_group(written_table integer, layout integer, keys text[], images text[])
RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    claims sidecar.claims := substr(current_setting('sidecar.request'), 17)::sidecar.claims;
    bodies json[] := string_to_array(current_setting('sidecar.bodies'), chr(10));
BEGIN
    IF (claims.table_id = written_table AND claims.event_type = 'Create' AND claims.request_type <> ''
        AND cardinality(bodies) = cardinality(keys) AND sidecar.well_formed(claims.body, claims.context)
        AND NOT EXISTS (SELECT FROM unnest(bodies) body WHERE NOT sidecar.well_formed(body, NULL))) IS NOT TRUE
    THEN
        RETURN false;
    END IF;
    WITH given AS (
        SELECT nextval('sidecar.event_token') AS token, * FROM unnest(keys, images, bodies) g (key, image, body)
    ), changes AS (
        INSERT INTO sidecar.change SELECT token, 1, written_table, layout, false, key, NULL, NULL, image FROM given
    )
    INSERT INTO sidecar.event
    SELECT nextval('sidecar.event_id'), token, clock_timestamp(), now(), pg_current_xact_id(), 1, written_table,
           claims.request_version, 'Create', key, claims.request_type, body, claims.context, claims.user_id,
           claims.user_name, claims.remote_ip, session_user, claims.ref_id, claims.ref_id_str, claims.meta
    FROM given;
    RETURN set_config('sidecar.bodies', '', true) = '';
END $$;
