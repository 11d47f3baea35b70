-- Opening, extending and closing events. Transaction-local settings carry the state:
--   sidecar.context  the claims of set_context
--   sidecar.request  a scope, then the claims of a request
--   sidecar.bodies   a line for each row of a many-row Create, until the trigger has taken them
--   sidecar.open     "scope ctid token position operation" of the event being written
--   sidecar.writing  a dot for each statement on a tracked table that has begun and not ended;
--                    the first becomes ! once set_context has been called in the middle of that statement
--   sidecar.named    the stamp of the statement in which that happened
--   sidecar.sighted  the signs of drift that this transaction has already noted
-- A scope is the statement's stamp, or 16 asterisks between begin_request and close_request.
-- Any role can forge these settings, so they can only ever lead to an event of its own transaction.

CREATE OR REPLACE FUNCTION sidecar.statement_stamp() RETURNS text LANGUAGE sql STABLE
RETURN encode(timestamptz_send(statement_timestamp()), 'hex');

CREATE OR REPLACE FUNCTION sidecar.in_scope(setting text) RETURNS boolean LANGUAGE sql STABLE
RETURN (left(setting, 16) = ANY (ARRAY[sidecar.statement_stamp(), '****************'])) IS TRUE;

CREATE OR REPLACE FUNCTION sidecar.in_request() RETURNS boolean LANGUAGE sql STABLE
RETURN sidecar.in_scope(current_setting('sidecar.request', true));

CREATE OR REPLACE FUNCTION sidecar.open_event() RETURNS text LANGUAGE sql STABLE
RETURN CASE WHEN sidecar.in_scope(current_setting('sidecar.open', true))
            THEN current_setting('sidecar.open', true) END;

CREATE OR REPLACE FUNCTION sidecar.acting_role() RETURNS name LANGUAGE sql STABLE
RETURN coalesce(nullif(current_setting('role'), 'none')::name, session_user);

-- A statement's event is stored when it ends, under the user of that moment. So one that names two
-- users, as by calling this for each row, is refused: the last would be credited with all its rows.
CREATE OR REPLACE FUNCTION sidecar.set_context(
    user_id text DEFAULT NULL, user_name text DEFAULT NULL,
    remote_ip text DEFAULT NULL, meta jsonb DEFAULT NULL
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    claims sidecar.claims;
    earlier sidecar.claims;
BEGIN
    IF current_setting('sidecar.writing', true) <> '' THEN
        earlier := nullif(current_setting('sidecar.context', true), '')::sidecar.claims;
        IF current_setting('sidecar.writing') LIKE '!%' AND current_setting('sidecar.named', true) = sidecar.statement_stamp()
           AND (user_id, user_name) IS DISTINCT FROM (earlier.user_id, earlier.user_name) AND NOT sidecar.in_request() THEN
            RAISE invalid_parameter_value USING
                MESSAGE = 'one statement has one user, and this one has called sidecar.set_context with two',
                HINT = 'Write each user''s rows in a statement of their own.';
        END IF;
        PERFORM set_config('sidecar.writing', overlay(current_setting('sidecar.writing') PLACING '!' FROM 1), true),
                set_config('sidecar.named', sidecar.statement_stamp(), true);
    END IF;
    claims.user_id := user_id;
    claims.user_name := user_name;
    claims.remote_ip := remote_ip;
    claims.meta := meta;
    PERFORM set_config('sidecar.context', CASE WHEN claims IS NULL THEN '' ELSE claims::text END, true);
    IF pg_trigger_depth() = 0 AND NOT sidecar.in_request() THEN
        PERFORM set_config('sidecar.open', '', true);
    END IF;
END $$;
COMMENT ON FUNCTION sidecar.set_context IS 'Public. Names the user of the writes that follow in this transaction.';

-- Several statements can share a stamp (a DO block, a script sent whole). Each is its own event,
-- unless it runs inside another, whose earlier writes are not yet recorded.
-- These two run under the writer's search_path, as a SET clause would cost every write.
CREATE OR REPLACE FUNCTION sidecar.start_statement() RETURNS trigger LANGUAGE plpgsql AS $$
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

CREATE OR REPLACE FUNCTION sidecar.end_statement() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_catalog.set_config(
        'sidecar.writing', pg_catalog.left(pg_catalog.current_setting('sidecar.writing', true), -1), true);
    RETURN NULL;
END $$;

-- TRUNCATE has a trigger before it for each table, so it cannot tell its start from its middle.
CREATE OR REPLACE FUNCTION sidecar.event_to_extend(operation text) RETURNS text LANGUAGE sql STABLE
RETURN CASE WHEN operation <> 'TRUNCATE' OR pg_trigger_depth() > 1 OR sidecar.in_request()
                 OR current_setting('sidecar.writing', true) <> '' OR sidecar.open_event() ~ '(TRUNCATE|NESTED)$'
            THEN sidecar.open_event() END;

-- Refuses JSON that would make a view fail, and the keys by which readers know our own events.
CREATE OR REPLACE FUNCTION sidecar.well_formed(body json, context json) RETURNS boolean LANGUAGE sql STABLE
RETURN jsonb_typeof(body::jsonb) = 'object' AND (context IS NULL OR json_typeof(context) = 'object'
    AND NOT context::jsonb ?| '{checkpoint,erased,set_aside,reran}');

CREATE OR REPLACE FUNCTION sidecar.check_may_write(table_id integer) RETURNS void LANGUAGE plpgsql AS $$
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
CREATE OR REPLACE FUNCTION sidecar.extend_event(
    open_event text, written_table integer, own_rows bigint, only_key text
) RETURNS tid LANGUAGE plpgsql SET enable_seqscan = off SET enable_tidscan = on AS $$
DECLARE
    event_tid tid := split_part(open_event, ' ', 2);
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
    WHERE e.ctid = event_tid AND e.xid = pg_current_xact_id() AND e.transaction_began = now()
      AND e.token::text = split_part(open_event, ' ', 3)
      AND (e.event_type = 'Sql' OR e.request_type IS NOT NULL)
      -- Reopening an earlier event would move its writes past later ones. A rollback leaves a gap.
      AND (e.id = newest OR NOT EXISTS (
          SELECT FROM sidecar.event later WHERE later.id > e.id AND later.id <= newest AND later.xid = e.xid))
    RETURNING e.ctid INTO event_tid;
    IF NOT FOUND THEN
        RAISE insufficient_privilege USING MESSAGE = 'sidecar.open does not name the latest event of this transaction';
    END IF;
    RETURN event_tid;
END $$;

-- Called after each batch of changes, when their rows are locked: an id taken now is later
-- than that of every earlier writer of those rows.
CREATE OR REPLACE FUNCTION sidecar.note_write(
    open_event text, event_token bigint, last_position integer, operation text,
    written_table integer, written_rows bigint, only_key text
) RETURNS text LANGUAGE plpgsql AS $$
-- Every expression that runs here is set up anew in each transaction, so there are few.
DECLARE
    scope text := left(coalesce(open_event, current_setting('sidecar.request', true)), 16);
    claims sidecar.claims;
    event_tid tid;
BEGIN
    IF open_event IS NOT NULL THEN
        event_tid := sidecar.extend_event(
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
        RETURNING ctid INTO event_tid;
    END IF;
    RETURN set_config('sidecar.open', concat_ws(' ', scope, event_tid, event_token, last_position,
                      CASE WHEN pg_trigger_depth() > 1 THEN 'NESTED' ELSE operation END), true);
END $$;

-- An event of Sidecar's own: Baseline, Replay, Revert or Erase.
CREATE OR REPLACE FUNCTION sidecar.add_event(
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
