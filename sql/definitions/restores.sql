-- What pg_restore does to a log when it is run over a live database, and how to undo that.
--
-- With --data-only, a table with a key refuses the dump's rows, but `change` takes them a second time, and
-- every sequence is set back. With --clean, whatever is newer than the dump stays behind: the triggers of
-- a table tracked since, or a view that keeps our tables from being dropped, though their keys are.
--
-- These are PL/pgSQL, which records no dependency that could itself get in the way of such a restore.

-- The capture functions that write, or wrote, for a table that the log does not know.
CREATE OR REPLACE FUNCTION sidecar.stray_captures() RETURNS TABLE (table_id integer, relation regclass, source text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY
    WITH stray AS MATERIALIZED (
        SELECT p.oid, p.prosrc, substr(p.proname, length('capture_') + 1)::integer AS id FROM pg_proc p
        WHERE p.pronamespace = 'sidecar'::regnamespace AND p.proname ~ '^capture_[0-9]{1,9}$'
          AND p.proname NOT IN (SELECT 'capture_' || t.id FROM sidecar.tracked t))
    SELECT stray.id, g.tgrelid::regclass, stray.prosrc
    FROM stray LEFT JOIN pg_trigger g ON g.tgfoid = stray.oid AND g.tgname = 'sidecar_emptied'
    WHERE g.oid IS NOT NULL OR EXISTS (SELECT FROM sidecar.change c WHERE c.table_id = stray.id);
END $$;

-- Each kind of damage, with its cure. `readable` is false if even the list of tables cannot be trusted.
-- A restore damages the ends of the log, so only those are read unless it is `thorough`.
CREATE OR REPLACE FUNCTION sidecar.damage(thorough boolean) RETURNS TABLE (problem text, readable boolean)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    cause text := ', as after pg_restore over a live database';
    repair text := '. As the log''s owner, run SELECT sidecar.repair(), and then `sidecar verify`';
    start_again text := '. Restore the dump into an empty database, and use that one';
    culprits text;
    tokens bigint[];
    event_token bigint;
    one sidecar.change;
    mixed boolean := false;
BEGIN
    SELECT string_agg(c.relname, ', ' ORDER BY c.relname) INTO culprits FROM pg_class c
    WHERE c.relnamespace = 'sidecar'::regnamespace
      AND c.relname = ANY ('{migration,origin,tracked,layout,event,consumer,consumer_gap,seal,sealed_event,sealed_fact}')
      AND NOT EXISTS (SELECT FROM pg_index i WHERE i.indrelid = c.oid AND i.indisprimary);
    IF culprits IS NOT NULL THEN
        RETURN QUERY SELECT concat('the log''s tables have lost their keys (', culprits, ')', cause, start_again), false;
        RETURN;
    ELSIF NOT EXISTS (SELECT FROM sidecar.origin WHERE NOT restoring) THEN
        -- A log that is still being filled is not whole yet.
        RETURN;
    END IF;

    -- Replication carries no sequence, and a subscriber's log needs none until it is written to.
    IF NOT EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = 'sidecar.event'::regclass) AND (SELECT CASE
        WHEN has_sequence_privilege('sidecar.event_id', 'SELECT') AND has_sequence_privilege('sidecar.event_token', 'SELECT') THEN
            (SELECT max(id) FROM sidecar.event) > coalesce(pg_sequence_last_value('sidecar.event_id'), 0)
            OR greatest((SELECT max(token) FROM sidecar.change), (SELECT max(token) FROM sidecar.event))
               > coalesce(pg_sequence_last_value('sidecar.event_token'), 0) END)
    THEN
        RETURN QUERY SELECT concat('the log''s counters are behind its events', cause,
                                   ', so writes can fail on a duplicate event id', repair), true;
    END IF;

    RETURN QUERY
    SELECT concat(coalesce('table ' || s.relation::text, 'a table that is gone'),
                  ' writes to a log that does not know it', cause, ', so `history` can fail', repair), true
    FROM sidecar.stray_captures() s;

    -- No reader sees a change that has no event, and `erase` does not reach it.
    IF EXISTS (SELECT FROM (SELECT * FROM sidecar.event ORDER BY id LIMIT 50) oldest
               WHERE oldest.event_type = 'Baseline' AND oldest.context -> 'checkpoint' IS NOT NULL) THEN
        IF EXISTS (SELECT FROM (SELECT token FROM sidecar.change ORDER BY token LIMIT CASE WHEN NOT thorough THEN 1000 END) c
                   WHERE NOT EXISTS (SELECT FROM sidecar.event e WHERE e.token = c.token)) THEN
            RETURN QUERY SELECT concat('the changes of pruned events are back', cause, repair), true
            -- If a sealed event was removed, they may be what is left of it, and `verify` says so.
            WHERE NOT EXISTS (SELECT event_id FROM sidecar.sealed_event EXCEPT SELECT id FROM sidecar.event);
        END IF;
    END IF;

    tokens := ARRAY((SELECT token FROM sidecar.event ORDER BY id LIMIT 50)
                    UNION (SELECT token FROM sidecar.event ORDER BY id DESC LIMIT 50));
    IF thorough THEN
        tokens := tokens || ARRAY(SELECT token FROM sidecar.event GROUP BY token HAVING count(*) > 1 LIMIT 1)
            || ARRAY(SELECT e.token FROM sidecar.event e WHERE e.token IN (
                         SELECT token FROM sidecar.change GROUP BY token, position HAVING count(*) > 1) LIMIT 1);
    END IF;
    -- Two changes at one position of an event are copies, or come from two events, or from two logs.
    FOREACH event_token IN ARRAY tokens LOOP
        SELECT * INTO one FROM sidecar.change WHERE token >= event_token ORDER BY token LIMIT 1;
        IF (SELECT count(*) FROM sidecar.event WHERE token = event_token) > 1 OR (
            SELECT count(*) FROM sidecar.change c
            WHERE (c.table_id, c.key, c.token, c.position, c.layout_id)
                = (one.table_id, one.key, event_token, one.position, one.layout_id)
              AND ((c.old, c.new) IS NOT DISTINCT FROM (one.old, one.new) OR c.erased IS DISTINCT FROM one.erased)) > 1
           OR one.key IS NULL AND (SELECT count(*) FROM sidecar.change c WHERE c.token = event_token AND c *= one) > 1
        THEN
            RETURN QUERY SELECT concat('the log holds changes twice, or under two events', cause, repair), true;
            RETURN;
        END IF;
        mixed := mixed OR (
            SELECT count(*) > count(DISTINCT position) FROM (
                SELECT token, position FROM sidecar.change WHERE token >= event_token AND token <= event_token
                ORDER BY token LIMIT CASE WHEN NOT thorough THEN 1000 END) sample);
    END LOOP;
    IF mixed THEN
        RETURN QUERY SELECT concat('the changes of two logs are mixed', cause, start_again), true;
    END IF;
END $$;

-- Moves the counters on, parts events that share a token, and removes second copies and changes that have no event.
CREATE OR REPLACE FUNCTION sidecar.repair() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    lost text := (SELECT problem FROM sidecar.damage(false) WHERE NOT readable);
    last_id bigint;
    shared record;
    new_token bigint;
BEGIN
    IF lost IS NOT NULL THEN
        PERFORM sidecar.refuse(lost, '');
    ELSIF current_setting('transaction_isolation') NOT LIKE 'read %' THEN
        PERFORM sidecar.refuse('a repair could miss events at this isolation level', 'Run it in a READ COMMITTED transaction.');
    END IF;
    -- RESTART waits for the writers, holds back new ones, and makes them drop the tokens that they have cached.
    LOCK sidecar.tracked IN SHARE ROW EXCLUSIVE MODE;
    ALTER SEQUENCE sidecar.event_token RESTART;
    last_id := greatest(
        pg_sequence_last_value('sidecar.event_id'), (SELECT max(id) FROM sidecar.event),
        (SELECT max(settled) FROM sidecar.seal), (SELECT max(position) FROM sidecar.consumer),
        (SELECT max(greatest(since_event, until_event)) FROM sidecar.layout), 1);
    ALTER SEQUENCE sidecar.event_id RESTART;
    PERFORM setval('sidecar.event_id', last_id), setval('sidecar.event_token', greatest(
        (SELECT max(token) FROM sidecar.event), (SELECT max(token) FROM sidecar.change), 1));

    -- An event since the restore may have got an older one's token. Its changes are those that its
    -- transaction wrote: the others were written, and restored, before that began.
    FOR shared IN
        SELECT e.id, e.token, e.xid FROM sidecar.event e
        WHERE EXISTS (SELECT FROM sidecar.event other WHERE other.token = e.token AND other.id <> e.id
                                                        AND other.event_date < e.event_date)
        ORDER BY e.event_date DESC
    LOOP
        new_token := nextval('sidecar.event_token');
        UPDATE sidecar.change c SET token = new_token WHERE c.token = shared.token AND age(c.xmin) <= age(shared.xid::xid);
        UPDATE sidecar.event e SET token = new_token WHERE e.id = shared.id;
    END LOOP;

    -- Of two copies, the one that stays is the one that `erase` has reached.
    DELETE FROM sidecar.change copy USING sidecar.change kept
    WHERE (copy.token, copy.position, copy.layout_id) = (kept.token, kept.position, kept.layout_id)
      AND copy.key IS NOT DISTINCT FROM kept.key
      AND (coalesce(cardinality(copy.erased), 0) < cardinality(kept.erased) OR copy *= kept AND copy.ctid > kept.ctid);
    DELETE FROM sidecar.change c WHERE NOT EXISTS (SELECT FROM sidecar.event e WHERE e.token = c.token)
        AND NOT EXISTS (SELECT event_id FROM sidecar.sealed_event EXCEPT SELECT id FROM sidecar.event);
    DELETE FROM sidecar.unlogged copy USING sidecar.unlogged kept WHERE copy *= kept AND copy.ctid > kept.ctid;

    PERFORM sidecar.adopt_capture(table_id, relation, source) FROM sidecar.stray_captures();
    PERFORM sidecar.advance_sequences(relation) FROM sidecar.model WHERE active AND relation IS NOT NULL;
END $$;
COMMENT ON FUNCTION sidecar.repair IS 'Public. Undoes what pg_restore did to the log of a live database.';

-- Enters a stray capture function's table in the log again, so that what it wrote can be read. Only the
-- function's own text still knows the table's options, and its masks must not be lost.
CREATE OR REPLACE FUNCTION sidecar.adopt_capture(table_id integer, relation regclass, source text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    shape sidecar.shape;
    layout_id integer := (SELECT coalesce(max(l.id), 0) + 1 FROM sidecar.layout l);
BEGIN
    EXECUTE format('SELECT (%s::sidecar.shape).*', substring(source FROM $re$note_emptied[(](E?'(?:[^']|'')*')$re$)) INTO shape;
    INSERT INTO sidecar.layout (id, table_id, columns, types, column_ids, key, masked, ignored, since_event, since)
    VALUES (layout_id, table_id, shape.columns, shape.types, ARRAY(SELECT generate_subscripts(shape.columns, 1)),
            shape.key, shape.masked, shape.ignored, pg_sequence_last_value('sidecar.event_id'), clock_timestamp());
    UPDATE sidecar.change c SET layout_id = layout_id WHERE c.table_id = table_id;
    INSERT INTO sidecar.tracked (id, schema_name, table_name, active, "strict", ignored, layout_id)
    VALUES (table_id, 'public', 'lost_table_' || table_id, true, source LIKE '%refuses a write with no context%',
            shape.ignored, layout_id);
    IF relation IS NULL THEN
        PERFORM sidecar.stop_tracking(table_id);
    ELSE
        UPDATE sidecar.layout l SET catalog = jsonb_build_object(
            'columns', shape.columns, 'bare_types', shape.types, 'primary_key', sidecar.primary_key(relation))
        WHERE l.id = layout_id;
        PERFORM sidecar.baseline(relation);
    END IF;
END $$;

-- The restore has set back the table's own serial and identity columns too.
CREATE OR REPLACE FUNCTION sidecar.advance_sequences(relation regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    serial record;
BEGIN
    FOR serial IN
        SELECT a.attname, s.* FROM pg_attribute a
        JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = a.attrelid AND d.refobjsubid = a.attnum
        JOIN pg_sequence s ON d.classid = 'pg_class'::regclass AND s.seqrelid = d.objid
        WHERE a.attrelid = relation AND a.atttypid IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype)
          AND s.seqincrement > 0 AND has_sequence_privilege(s.seqrelid, 'UPDATE')
    LOOP
        EXECUTE format('SELECT setval($1, max(%I)) FROM %s WHERE %1$I BETWEEN $2 AND $3 HAVING count(*) > 0', serial.attname, relation)
        USING serial.seqrelid, coalesce(pg_sequence_last_value(serial.seqrelid), serial.seqstart), serial.seqmax;
    END LOOP;
END $$;
