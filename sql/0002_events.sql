-- Opening, extending and closing events. Transaction-local settings carry the state:
--   sidecar.context  the claims of set_context
--   sidecar.request  a scope, then the claims of a request
--   sidecar.bodies   a line for each row of a many-row Create, until the trigger has taken them
--   sidecar.open     "scope ctid token position operation" of the event being written
--   sidecar.writing  a dot for each statement on a tracked table that has begun and not ended
--   sidecar.sighted  the sightings that this transaction has already noted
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

-- Several statements can share a stamp (a DO block, a script sent whole). Each is its own event,
-- unless it runs inside another, whose earlier writes are not yet recorded.
-- These two run under the writer's search_path, as a SET clause would cost every write.
CREATE FUNCTION sidecar.start_statement() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF pg_catalog.set_config(
           'sidecar.writing', pg_catalog.concat(pg_catalog.current_setting('sidecar.writing', true), '.'), true)
       OPERATOR(pg_catalog.=) '.' AND pg_catalog.current_setting('sidecar.open', true) OPERATOR(pg_catalog.<>) ''
    THEN
        IF pg_catalog.pg_trigger_depth() OPERATOR(pg_catalog.=) 1 AND NOT sidecar.in_request() THEN
            PERFORM pg_catalog.set_config('sidecar.open', '', true);
        END IF;
    END IF;
    RETURN NULL;
END $$;

CREATE FUNCTION sidecar.end_statement() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_catalog.set_config(
        'sidecar.writing', pg_catalog.substr(pg_catalog.current_setting('sidecar.writing', true), 2), true);
    RETURN NULL;
END $$;

-- TRUNCATE has a trigger before it for each table, so it cannot tell its start from its middle.
CREATE FUNCTION sidecar.event_to_extend(operation text) RETURNS text LANGUAGE sql STABLE
RETURN CASE WHEN operation <> 'TRUNCATE' OR pg_trigger_depth() > 1 OR sidecar.in_request()
                 OR current_setting('sidecar.writing', true) <> '' OR sidecar.open_event() ~ '(TRUNCATE|NESTED)$'
            THEN sidecar.open_event() END;

-- Refuses JSON that would make a view fail, and the keys by which readers know our own events.
CREATE FUNCTION sidecar.well_formed(body json, context json) RETURNS boolean LANGUAGE sql STABLE
RETURN jsonb_typeof(body::jsonb) = 'object' AND (context IS NULL OR json_typeof(context) = 'object'
    AND NOT context::jsonb ?| '{checkpoint,erased,set_aside,reran}');

CREATE FUNCTION sidecar.check_may_write(table_id integer) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM sidecar.model m WHERE m.id = table_id AND m.active AND (
        has_any_column_privilege(sidecar.acting_role(), m.relation, 'INSERT, UPDATE')
        OR has_table_privilege(sidecar.acting_role(), m.relation, 'DELETE'));
    IF NOT FOUND THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'the table of this request is not tracked, or role %s may not write to it', sidecar.acting_role());
    END IF;
END $$;

-- Going by ctid takes no predicate lock, which could cause serialization failures.
CREATE FUNCTION sidecar.extend_event(
    open_event text, written_table integer, own_rows bigint, only_key text
) RETURNS tid LANGUAGE plpgsql SET enable_seqscan = off SET enable_tidscan = on AS $$
DECLARE
    place tid := split_part(open_event, ' ', 2);
    newest bigint := currval('sidecar.event_id');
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
      AND (e.event_type = 'Sql' OR e.request_type IS NOT NULL)
      -- Reopening an earlier event would move its writes past later ones. A rollback leaves a gap.
      AND (e.id = newest OR NOT EXISTS (
          SELECT FROM sidecar.event later WHERE later.id > e.id AND later.id <= newest AND later.xid = e.xid))
    RETURNING e.ctid INTO place;
    IF NOT FOUND THEN
        RAISE insufficient_privilege USING MESSAGE = 'sidecar.open does not name the latest event of this transaction';
    END IF;
    RETURN place;
END $$;

-- Called after each batch of changes, when their rows are locked: an id taken now is later
-- than that of every earlier writer of those rows.
CREATE FUNCTION sidecar.note_write(
    open_event text, event_token bigint, last_position integer, operation text,
    written_table integer, written_rows bigint, only_key text
) RETURNS text LANGUAGE plpgsql AS $$
-- Every expression that runs here is set up anew in each transaction, so there are few.
DECLARE
    scope text := left(coalesce(open_event, current_setting('sidecar.request', true)), 16);
    claims sidecar.claims;
    place tid;
BEGIN
    IF open_event IS NOT NULL THEN
        place := sidecar.extend_event(
            open_event, written_table, CASE WHEN pg_trigger_depth() > 1 THEN 0 ELSE written_rows END, only_key);
    ELSE
        IF scope = sidecar.statement_stamp() OR scope = '****************' THEN
            claims := substr(current_setting('sidecar.request'), 17)::sidecar.claims;
            IF (claims.event_type = ANY ('{Create,Update,Patch,Delete,Save}') AND claims.request_type <> ''
                AND sidecar.well_formed(claims.body, claims.context)) IS NOT TRUE THEN
                RAISE insufficient_privilege USING MESSAGE = 'sidecar.request holds no valid request';
            END IF;
        ELSE
            scope := sidecar.statement_stamp();
            claims := nullif(current_setting('sidecar.context', true), '')::sidecar.claims;
            claims := ROW('Sql', written_table, NULL, NULL, NULL, NULL, NULL, claims.user_id,
                          claims.user_name, claims.remote_ip, claims.meta, NULL, NULL, NULL);
        END IF;
        IF (claims.table_id = written_table AND written_rows = 1 AND pg_trigger_depth() <= 1) IS NOT TRUE THEN
            only_key := NULL;
            IF (claims.table_id = written_table) IS NOT TRUE THEN
                PERFORM sidecar.check_may_write(claims.table_id);
                written_rows := 0;
            ELSIF pg_trigger_depth() > 1 THEN
                written_rows := 0;
            END IF;
        END IF;
        INSERT INTO sidecar.event VALUES (
            nextval('sidecar.event_id'), event_token, clock_timestamp(), now(), pg_current_xact_id(),
            written_rows, claims.table_id, claims.request_version, claims.event_type,
            only_key, claims.request_type, claims.body,
            claims.context, claims.user_id, claims.user_name, claims.remote_ip, session_user,
            claims.ref_id, claims.ref_id_str, claims.meta, claims.idempotency_key)
        RETURNING ctid INTO place;
    END IF;
    RETURN set_config('sidecar.open', concat_ws(' ', scope, place, event_token, last_position,
                      CASE WHEN pg_trigger_depth() > 1 THEN 'NESTED' ELSE operation END), true);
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
CREATE FUNCTION sidecar.mask_stale_body(masked_table integer, masked text[]) RETURNS void
LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    claims sidecar.claims;
    unaware boolean := false;
    place tid;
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
        place := sidecar.own_event();
        UPDATE sidecar.event e SET (body, context) = (
            SELECT coalesce(json_object_agg(field, '[masked]'), '{}'),
                   json_build_object('masked', coalesce(json_agg(field), '[]'), 'opaque', true)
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
    masked text[] := (SELECT l.masked FROM sidecar.tracked t JOIN sidecar.layout l ON l.id = t.layout_id
                      WHERE t.id = claims.table_id);
    place tid;
BEGIN
    IF NOT sidecar.in_request() THEN
        RAISE insufficient_privilege USING MESSAGE = 'no request is open in this transaction';
    ELSIF sidecar.well_formed(claims.body, claims.context) IS NOT TRUE THEN
        RAISE insufficient_privilege USING MESSAGE = 'these claims hold no valid request';
    END IF;
    IF sidecar.open_event() IS NULL THEN
        PERFORM sidecar.note_write(NULL, nextval('sidecar.event_token'), 0, '', NULL, 0, NULL);
    END IF;
    place := sidecar.own_event();
    PERFORM sidecar.check_may_write(claims.table_id) FROM sidecar.event e
    WHERE e.ctid = place AND e.table_id IS DISTINCT FROM claims.table_id;
    UPDATE sidecar.event e SET
        table_id = claims.table_id, key = coalesce(e.key, request_key),
        rows_updated = coalesce(request_rows, e.rows_updated),
        body = claims.body, context = claims.context, user_id = claims.user_id,
        user_name = claims.user_name, remote_ip = claims.remote_ip, meta = claims.meta,
        ref_id = claims.ref_id, ref_id_str = claims.ref_id_str,
        idempotency_key = coalesce(claims.idempotency_key, e.idempotency_key)
    WHERE e.ctid = place
    RETURNING e.ctid, e.id, e.event_date, e.key, e.rows_updated, e.db_user,
              sidecar.transaction_id(e.xid, e.transaction_began)
    INTO place, id, event_date, model_id, rows_updated, db_user, transaction_id;
    PERFORM sidecar.move_open_event(place);
    IF masked <> '{}' THEN
        PERFORM sidecar.mask_stale_body(claims.table_id, masked);
    END IF;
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
           AND (e.context -> 'items')::jsonb IS NOT DISTINCT FROM (claims.context -> 'items')::jsonb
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
    SELECT set_config('sidecar.open', '', true);
    INSERT INTO sidecar.event (
        id, token, event_date, transaction_began, xid, rows_updated, table_id, event_type, key,
        context, user_id, user_name, remote_ip, db_user, meta)
    SELECT nextval('sidecar.event_id'), event_token, clock_timestamp(), now(), pg_current_xact_id(),
           add_event.rows_updated, add_event.table_id, add_event.event_type, add_event.key,
           add_event.context, (c).user_id, (c).user_name, (c).remote_ip, session_user, (c).meta
    FROM (SELECT nullif(current_setting('sidecar.context', true), '')::sidecar.claims) given (c)
    RETURNING id;
END;

-- Changes when a table is made anew, by a restore too, even if it gets the same OID.
CREATE FUNCTION sidecar.incarnation(relation regclass) RETURNS text LANGUAGE sql STABLE
RETURN (SELECT c.oid::text || '/' || d.xmin::text FROM pg_class c
        JOIN pg_depend d ON d.classid = 'pg_type'::regclass AND d.objid = c.reltype AND d.deptype = 'i'
        WHERE c.oid = relation);

CREATE FUNCTION sidecar.note_sighting(layout integer, what text, relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    noted text := coalesce(current_setting('sidecar.sighted', true), '');
    mark text := concat('(', layout, what, relation::oid, ')');
BEGIN
    IF strpos(noted, mark) > 0 THEN
        RETURN;
    END IF;
    noted := set_config('sidecar.sighted', noted || mark, true);
    -- Reading first would make serializable writers conflict with each other.
    IF current_setting('transaction_isolation') <> 'serializable' THEN
        PERFORM FROM sidecar.sighting WHERE layout_id = layout AND member = relation AND kind = what LIMIT 1;
    END IF;
    IF NOT FOUND THEN
        INSERT INTO sidecar.sighting
        VALUES (layout, what, relation, relation::text, sidecar.incarnation(pg_partition_root(relation)));
    END IF;
END $$;

-- Gives each inserted row an event of its own, if the open request came with a body for each.
CREATE FUNCTION sidecar.note_group(written_table integer, layout integer, keys text[], images text[])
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
