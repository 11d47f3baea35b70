-- Opening, extending and closing events. Three transaction-local settings carry the state:
--   sidecar.context  the claims of set_context
--   sidecar.request  a scope, then the claims of a request
--   sidecar.open     "scope ctid token position operation" of the event being written
-- A scope is the statement's stamp, or 16 asterisks between begin_request and close_request.
-- Any role can forge these settings, so they can only ever lead to an event of its own transaction.

CREATE FUNCTION sidecar.statement_stamp() RETURNS text LANGUAGE sql STABLE
RETURN encode(timestamptz_send(statement_timestamp()), 'hex');

CREATE FUNCTION sidecar.in_scope(setting text) RETURNS boolean LANGUAGE sql STABLE
RETURN (left(setting, 16) = ANY (ARRAY[sidecar.statement_stamp(), '****************'])) IS TRUE;

CREATE FUNCTION sidecar.in_request() RETURNS boolean LANGUAGE sql STABLE
RETURN sidecar.in_scope(current_setting('sidecar.request', true));

CREATE FUNCTION sidecar.open_event() RETURNS text LANGUAGE sql STABLE
RETURN CASE WHEN sidecar.in_scope(current_setting('sidecar.open', true))
            THEN current_setting('sidecar.open', true) END;

CREATE FUNCTION sidecar.acting_role() RETURNS name LANGUAGE sql STABLE
RETURN coalesce(nullif(current_setting('role'), 'none')::name, session_user);

CREATE FUNCTION sidecar.set_context(
    user_id text DEFAULT NULL, user_name text DEFAULT NULL,
    remote_ip text DEFAULT NULL, meta jsonb DEFAULT NULL
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    claims sidecar.claims;
BEGIN
    claims.user_id := user_id;
    claims.user_name := user_name;
    claims.remote_ip := remote_ip;
    claims.meta := meta;
    PERFORM set_config('sidecar.context', CASE WHEN claims IS NULL THEN '' ELSE claims::text END, true);
    IF pg_trigger_depth() = 0 AND NOT sidecar.in_request() THEN
        PERFORM set_config('sidecar.open', '', true);
    END IF;
END $$;

-- Attributes the statement that calls it, and no other.
CREATE FUNCTION sidecar.announce(claims text) RETURNS text LANGUAGE sql
RETURN set_config('sidecar.request', sidecar.statement_stamp() || claims, true);

CREATE FUNCTION sidecar.begin_request(claims text) RETURNS text LANGUAGE sql
RETURN set_config('sidecar.open', '', true)
    || left(set_config('sidecar.request', '****************' || claims, true), 0);

CREATE FUNCTION sidecar.close_request() RETURNS text LANGUAGE sql
RETURN set_config('sidecar.open', '', true) || set_config('sidecar.request', '', true);

-- Several statements can share a stamp (a DO block, a script sent whole). Each is its own event.
CREATE FUNCTION sidecar.start_statement() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF pg_catalog.current_setting('sidecar.open', true) OPERATOR(pg_catalog.<>) '' THEN
        IF pg_catalog.pg_trigger_depth() OPERATOR(pg_catalog.=) 1 AND NOT sidecar.in_request() THEN
            PERFORM pg_catalog.set_config('sidecar.open', '', true);
        END IF;
    END IF;
    RETURN NULL;
END $$;

-- Going by ctid takes no predicate lock, so the log never causes a serialization failure.
CREATE FUNCTION sidecar.extend_event(
    open_event text, written_table integer, own_rows bigint, only_key text
) RETURNS tid LANGUAGE plpgsql SET enable_seqscan = off SET enable_tidscan = on AS $$
DECLARE
    place tid := split_part(open_event, ' ', 2);
BEGIN
    UPDATE sidecar.event e SET
        id = nextval('sidecar.event_id'),
        event_date = clock_timestamp(),
        (table_id, key, rows_updated) = (
            SELECT CASE WHEN counts THEN written_table ELSE e.table_id END,
                   CASE WHEN NOT counts THEN e.key
                        WHEN e.rows_updated = 0 OR e.key = only_key THEN only_key END,
                   CASE WHEN NOT counts OR e.key = only_key THEN e.rows_updated
                        ELSE e.rows_updated + own_rows END
            FROM (SELECT own_rows > 0 AND (
                e.table_id = written_table OR e.event_type = 'Sql' AND e.rows_updated = 0)) own (counts))
    WHERE e.ctid = place AND e.xid = pg_current_xact_id() AND e.transaction_began = now()
      AND e.token::text = split_part(open_event, ' ', 3)
    RETURNING e.ctid INTO place;
    IF NOT FOUND THEN
        RAISE insufficient_privilege USING MESSAGE = 'sidecar.open names no event of this transaction';
    END IF;
    RETURN place;
END $$;

-- Called after each batch of changes, when their rows are locked: an id taken now is later
-- than that of every earlier writer of those rows.
CREATE FUNCTION sidecar.note_write(
    open_event text, event_token bigint, last_position integer, operation text,
    written_table integer, written_rows bigint, only_key text
) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    request text := current_setting('sidecar.request', true);
    scope text := sidecar.statement_stamp();
    claims sidecar.claims;
    place tid;
BEGIN
    IF pg_trigger_depth() > 1 THEN
        written_rows := 0;
    END IF;
    IF open_event IS NOT NULL THEN
        scope := left(open_event, 16);
        place := sidecar.extend_event(open_event, written_table, written_rows, only_key);
    ELSE
        IF sidecar.in_scope(request) THEN
            scope := left(request, 16);
            claims := substr(request, 17)::sidecar.claims;
            -- The cast refuses JSON that would make the crud_event view fail.
            IF (claims.event_type = ANY ('{Create,Update,Patch,Delete,Save}')
                AND claims.body::jsonb IS NOT NULL) IS NOT TRUE THEN
                RAISE insufficient_privilege USING MESSAGE = 'sidecar.request holds no valid request';
            END IF;
            IF claims.table_id <> written_table THEN
                written_rows := 0;
            END IF;
        ELSE
            claims := nullif(current_setting('sidecar.context', true), '')::sidecar.claims;
            claims := ROW('Sql', written_table, NULL, NULL, NULL, NULL, NULL, claims.user_id,
                          claims.user_name, claims.remote_ip, claims.meta, NULL, NULL, NULL);
        END IF;
        INSERT INTO sidecar.event VALUES (
            nextval('sidecar.event_id'), event_token, clock_timestamp(), now(), pg_current_xact_id(),
            written_rows, claims.table_id, claims.request_version, claims.event_type,
            CASE WHEN written_rows = 1 THEN only_key END, claims.request_type, claims.body,
            claims.context, claims.user_id, claims.user_name, claims.remote_ip, session_user,
            claims.ref_id, claims.ref_id_str, claims.meta, claims.idempotency_key)
        RETURNING ctid INTO place;
    END IF;
    RETURN set_config(
        'sidecar.open', concat_ws(' ', scope, place, event_token, last_position, operation), true);
END $$;

CREATE FUNCTION sidecar.own_event() RETURNS tid LANGUAGE plpgsql AS $$
DECLARE
    place tid := split_part(sidecar.open_event(), ' ', 2);
BEGIN
    PERFORM FROM sidecar.event e
    WHERE e.ctid = place AND e.xid = pg_current_xact_id() AND e.transaction_began = now()
      AND e.request_type IS NOT NULL;
    IF NOT FOUND THEN
        RAISE insufficient_privilege USING MESSAGE = 'no request is open in this transaction';
    END IF;
    RETURN place;
END $$;

CREATE FUNCTION sidecar.move_open_event(place tid) RETURNS text LANGUAGE sql
RETURN set_config('sidecar.open', regexp_replace(sidecar.open_event(), '\(.*\)', place::text), true);

-- An app that read the catalog before a column was masked may have put its value in the body.
CREATE FUNCTION sidecar.mask_stale_body(masked_table integer, masks integer) RETURNS void
LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    claims sidecar.claims;
    place tid;
BEGIN
    IF sidecar.in_request() THEN
        claims := substr(current_setting('sidecar.request'), 17)::sidecar.claims;
    END IF;
    IF claims.table_id = masked_table AND claims.known_masks < masks THEN
        place := sidecar.own_event();
        UPDATE sidecar.event e SET (body, context) = (
            SELECT coalesce(json_object_agg(field, '[masked]'), '{}'),
                   json_build_object('masked', json_agg(field), 'opaque', true)
            FROM json_object_keys(e.body) field)
        WHERE e.ctid = place RETURNING e.ctid INTO place;
        PERFORM sidecar.move_open_event(place);
    END IF;
END $$;

-- Makes sure that the open request has an event, even if it wrote nothing, and stores its last claims.
CREATE FUNCTION sidecar.settle_request(final_claims text, request_key text, request_rows bigint)
RETURNS TABLE (id bigint, event_date timestamptz, model_id text, rows_updated bigint,
               db_user text, transaction_id text)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off AS $$
DECLARE
    claims sidecar.claims := final_claims::sidecar.claims;
    target record;
    place tid;
BEGIN
    SELECT m.relation, cardinality(l.masked) AS masks INTO target
    FROM sidecar.model m JOIN sidecar.layout l ON l.id = m.layout_id WHERE m.id = claims.table_id;
    IF NOT sidecar.in_request() OR claims.body::jsonb IS NULL THEN
        RAISE insufficient_privilege USING MESSAGE = 'no request is open in this transaction';
    END IF;
    IF sidecar.open_event() IS NULL THEN
        IF (has_any_column_privilege(sidecar.acting_role(), target.relation, 'INSERT, UPDATE')
            OR has_table_privilege(sidecar.acting_role(), target.relation, 'DELETE')) IS NOT TRUE THEN
            RAISE insufficient_privilege USING MESSAGE = format(
                'role %s may not write to the table of this request', sidecar.acting_role());
        END IF;
        PERFORM sidecar.note_write(NULL, nextval('sidecar.event_token'), 0, '', claims.table_id, 0, NULL);
    END IF;
    place := sidecar.own_event();
    UPDATE sidecar.event e SET
        table_id = claims.table_id, key = coalesce(e.key, request_key),
        rows_updated = coalesce(request_rows, e.rows_updated),
        body = claims.body, context = claims.context, user_id = claims.user_id,
        user_name = claims.user_name, remote_ip = claims.remote_ip, meta = claims.meta,
        ref_id = claims.ref_id, ref_id_str = claims.ref_id_str
    WHERE e.ctid = place
    RETURNING e.ctid, e.id, e.event_date, e.key, e.rows_updated, e.db_user,
              sidecar.transaction_id(e.xid, e.transaction_began)
    INTO place, id, event_date, model_id, rows_updated, db_user, transaction_id;
    PERFORM sidecar.move_open_event(place), sidecar.mask_stale_body(claims.table_id, target.masks);
    RETURN NEXT;
END $$;

-- Swaps the open request's event for markers that hold only its rows' keys. The right to
-- execute this function is the right to suppress.
CREATE FUNCTION sidecar.suppress_request() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off AS $$
DECLARE
    place tid;
    event_token bigint;
BEGIN
    IF sidecar.open_event() IS NULL THEN
        RETURN;
    END IF;
    place := sidecar.own_event();
    DELETE FROM sidecar.event WHERE ctid = place RETURNING token INTO event_token;
    WITH dropped AS (DELETE FROM sidecar.change WHERE token = event_token RETURNING layout_id, key, old_key)
    INSERT INTO sidecar.unlogged
    SELECT DISTINCT d.layout_id, k FROM dropped d, unnest(ARRAY[d.key, d.old_key]) k
    WHERE k IS NOT NULL
      AND NOT EXISTS (SELECT FROM sidecar.unlogged u WHERE u.layout_id = d.layout_id AND u.key = k);
    PERFORM set_config('sidecar.open', '', true);
END $$;

-- What came of the caller's own earlier request with this idempotency key, once any
-- transaction that is still running it has ended.
CREATE FUNCTION sidecar.earlier_outcome(request_claims text)
RETURNS TABLE (same boolean, model_id text, rows_updated bigint)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    claims sidecar.claims := request_claims::sidecar.claims;
    made text[] := ARRAY(SELECT json_array_elements_text(claims.context -> 'made'));
BEGIN
    PERFORM pg_advisory_xact_lock(hashtextextended(claims.idempotency_key, 7301));
    RETURN QUERY
    SELECT alike, CASE WHEN alike THEN e.key::text END, CASE WHEN alike THEN e.rows_updated END
    FROM sidecar.event e, LATERAL (
        SELECT e.request_type = claims.request_type AND e.user_id IS NOT DISTINCT FROM claims.user_id
           -- Fields are left out only if the earlier request also says that a factory made them.
           AND made <@ ARRAY(SELECT json_array_elements_text(e.context -> 'made'))
           AND e.body::jsonb - made = claims.body::jsonb - made) compared (alike)
    WHERE e.idempotency_key = claims.idempotency_key AND e.db_user = session_user;
END $$;

-- An event of Sidecar's own: Baseline, Replay, Revert or Erase.
CREATE FUNCTION sidecar.add_event(
    event_token bigint, event_type text, table_id integer, key text, rows_updated bigint, context json
) RETURNS bigint LANGUAGE sql
BEGIN ATOMIC
    INSERT INTO sidecar.event (
        id, token, event_date, transaction_began, xid, rows_updated, table_id, event_type, key,
        context, user_id, user_name, remote_ip, db_user, meta)
    SELECT nextval('sidecar.event_id'), event_token, clock_timestamp(), now(), pg_current_xact_id(),
           add_event.rows_updated, add_event.table_id, add_event.event_type, add_event.key,
           add_event.context, (c).user_id, (c).user_name, (c).remote_ip, session_user, (c).meta
    FROM (SELECT nullif(current_setting('sidecar.context', true), '')::sidecar.claims) given (c)
    RETURNING id;
END;
