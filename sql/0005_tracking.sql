-- track, baseline and untrack.

CREATE FUNCTION sidecar.refuse(message text, hint text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    RAISE object_not_in_prerequisite_state USING MESSAGE = message, HINT = hint;
END $$;

CREATE FUNCTION sidecar.primary_key(relation regclass) RETURNS text[] LANGUAGE sql STABLE
RETURN (
    SELECT array_agg(a.attname::text ORDER BY k.place)
    FROM pg_constraint c, unnest(c.conkey) WITH ORDINALITY k (number, place), pg_attribute a
    WHERE c.conrelid = relation AND c.contype = 'p' AND a.attrelid = relation AND a.attnum = k.number);

-- What drift is later measured against.
CREATE FUNCTION sidecar.catalog_facts(relation regclass) RETURNS jsonb LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off
RETURN (
    SELECT jsonb_build_object(
        'oid', relation::oid::bigint,
        'file', pg_relation_filenode(relation)::bigint,
        'columns', jsonb_agg(a.attname ORDER BY a.attnum),
        'types', jsonb_agg(format_type(a.atttypid, a.atttypmod) ORDER BY a.attnum),
        'bare_types', jsonb_agg(a.atttypid::regtype::text ORDER BY a.attnum),
        'numbers', jsonb_agg(a.attnum ORDER BY a.attnum),
        'versions', jsonb_agg(a.xmin::text ORDER BY a.attnum),
        'labels', jsonb_agg(ARRAY(
            SELECT enumlabel FROM pg_enum WHERE enumtypid IN (t.oid, t.typelem, t.typbasetype)) ORDER BY a.attnum),
        'primary_key', sidecar.primary_key(relation),
        'partitions', ARRAY(
            SELECT jsonb_build_object('name', relid::text, 'oid', relid::oid::bigint)
            FROM pg_partition_tree(relation) WHERE isleaf AND level > 0))
    FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid
    WHERE a.attrelid = relation AND a.attnum > 0 AND NOT a.attisdropped AND a.attgenerated <> 'v');

-- Today's name for each column of a layout; null if it was dropped. Column numbers tell a rename
-- from a drop, but a restore renumbers them: then only a new name in the same place can.
CREATE FUNCTION sidecar.column_successors(layout sidecar.layout, facts jsonb) RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN ARRAY(
    SELECT CASE
        WHEN layout.catalog -> 'oid' = facts -> 'oid' THEN (
            SELECT facts -> 'columns' ->> (n - 1)::integer
            FROM jsonb_array_elements(facts -> 'numbers') WITH ORDINALITY live (number, n)
            WHERE number = layout.catalog -> 'numbers' -> i)
        WHEN facts -> 'columns' ? name THEN name
        WHEN facts -> 'columns' ->> i <> ALL (layout.columns) AND facts -> 'types' ->> i = layout.types[place]
        THEN facts -> 'columns' ->> i END
    FROM unnest(layout.columns) WITH ORDINALITY c (name, place), LATERAL (SELECT (place - 1)::integer) zero (i)
    ORDER BY place);

CREATE FUNCTION sidecar.carry_over(names text[], layout sidecar.layout, successors text[]) RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN array_remove(ARRAY(
    SELECT successors[array_position(layout.columns, name)] FROM unnest(names) name), NULL);

-- Why a table cannot be tracked, or null.
CREATE FUNCTION sidecar.obstacle(relation regclass) RETURNS text LANGUAGE sql STABLE
RETURN (
    SELECT CASE
        WHEN c.relkind NOT IN ('r', 'p') THEN 'it is not a table'
        WHEN c.relnamespace = 'sidecar'::regnamespace THEN 'it is part of the log'
        WHEN c.relpersistence = 't' THEN 'it is temporary'
        WHEN c.relpersistence = 'u' THEN 'it is unlogged, so a crash would empty it without a trace'
        WHEN c.relispartition THEN format('it is a partition of %s; track that table', pg_partition_root(c.oid))
        WHEN c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE c.oid IN (inhrelid, inhparent))
            THEN 'it takes part in table inheritance, where triggers miss writes made through a relative'
        WHEN EXISTS (SELECT FROM pg_partition_tree(c.oid) p JOIN pg_class f ON f.oid = p.relid WHERE f.relkind = 'f')
            THEN 'it has a foreign partition, whose rows can change without a trigger'
        WHEN NOT pg_has_role(c.relowner, 'USAGE') THEN format('role %s does not own it', current_user)
        WHEN NOT has_table_privilege(s.nspowner, c.oid, 'SELECT')
            THEN format('the log''s owner, %s, cannot read it', s.nspowner::regrole)
        WHEN row_security_active(c.oid)
            THEN format('row-level security hides its rows from role %s', current_user) END
    FROM pg_class c, pg_namespace s WHERE c.oid = relation AND s.nspname = 'sidecar');

-- Waits for the table's writers and holds back new ones, so a baseline leaves no gap.
CREATE FUNCTION sidecar.lock_for_tracking(relation regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('transaction_isolation') NOT IN ('read committed', 'read uncommitted') THEN
        PERFORM sidecar.refuse('a baseline could miss rows at this isolation level',
                               'Run it in a READ COMMITTED transaction.');
    END IF;
    IF sidecar.obstacle(relation) IS NOT NULL THEN
        PERFORM sidecar.refuse(format('cannot track %s: %s', relation, sidecar.obstacle(relation)), '');
    END IF;
    LOCK sidecar.tracked IN SHARE ROW EXCLUSIVE MODE;
    EXECUTE format('LOCK %s IN SHARE ROW EXCLUSIVE MODE', relation);
END $$;

CREATE FUNCTION sidecar.check_columns(relation regclass, key text[], mask text[], ignore text[])
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    live record := sidecar.live_columns(relation);
    culprit text;
BEGIN
    IF coalesce(cardinality(key), 0) = 0 THEN
        PERFORM sidecar.refuse(format('cannot track %s: it has no primary key', relation),
                               'Add one, or name the columns that identify a row with --key.');
    END IF;
    FOR culprit IN SELECT c FROM unnest(key || mask || ignore) c WHERE (c = ANY (live.columns)) IS NOT TRUE LOOP
        PERFORM sidecar.refuse(format('table %s has no column "%s"', relation, culprit),
                               format('Its columns are: %s.', array_to_string(live.columns, ', ')));
    END LOOP;
    FOR culprit IN SELECT c FROM unnest(mask || ignore) c WHERE c = ANY (key) LOOP
        PERFORM sidecar.refuse(format('column "%s" is part of the key of %s', culprit, relation),
                               'A key cannot be masked or ignored.');
    END LOOP;
    IF key IS DISTINCT FROM sidecar.primary_key(relation) THEN
        EXECUTE format('SELECT %s FROM %s t GROUP BY 1 HAVING count(*) > 1 LIMIT 1',
                       sidecar.key_sql('t', live.columns, live.types, key), relation) INTO culprit;
        IF culprit IS NOT NULL THEN
            PERFORM sidecar.refuse(format('cannot track %s: several rows have the key %s', relation, culprit),
                                   'Name columns that identify one row with --key.');
        END IF;
    END IF;
END $$;

-- Every trigger that a tracked table and its partitions should have.
CREATE FUNCTION sidecar.wanted_triggers(table_id integer, relation regclass)
RETURNS TABLE (target regclass, name text, definition text) LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT member, 'sidecar_' || w.name, format(
        'CREATE OR REPLACE TRIGGER sidecar_%s %s ON %s %s EXECUTE FUNCTION sidecar.%s()',
        w.name, w.fires, member, w.level,
        CASE w.name WHEN 'statement' THEN 'start_statement' ELSE 'capture_' || table_id END)
    FROM (SELECT relation UNION SELECT relid FROM pg_partition_tree(relation)) tree (member)
    JOIN pg_class c ON c.oid = member,
    LATERAL (VALUES
        ('statement', 'BEFORE INSERT OR UPDATE OR DELETE', '', true),
        ('truncate', 'BEFORE TRUNCATE', '', c.relkind = 'r' OR member = relation),
        ('emptied', 'AFTER TRUNCATE', '', member = relation),
        ('row', 'AFTER INSERT OR UPDATE OR DELETE', 'FOR EACH ROW', member = relation AND c.relkind = 'p'),
        ('insert', 'AFTER INSERT', 'REFERENCING NEW TABLE new_rows', member = relation AND c.relkind = 'r'),
        ('update', 'AFTER UPDATE', 'REFERENCING OLD TABLE old_rows NEW TABLE new_rows',
         member = relation AND c.relkind = 'r'),
        ('delete', 'AFTER DELETE', 'REFERENCING OLD TABLE old_rows', member = relation AND c.relkind = 'r')
    ) w (name, fires, level, wanted)
    WHERE w.wanted;
END;

CREATE FUNCTION sidecar.attach_triggers(table_id integer, relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    statement text;
BEGIN
    PERFORM sidecar.write_capture_function(table_id, relation);
    FOR statement IN
        SELECT definition FROM sidecar.wanted_triggers(table_id, relation)
        UNION ALL
        -- A detached partition keeps its statement triggers.
        SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass) FROM pg_trigger
        WHERE tgfoid = format('sidecar.capture_%s()', table_id)::regprocedure AND tgrelid <> relation
          AND pg_partition_root(tgrelid) IS DISTINCT FROM relation
    LOOP
        EXECUTE statement;
    END LOOP;
END $$;

-- Starts a new layout from the table as it is, and records its rows. Returns the Baseline's id.
CREATE FUNCTION sidecar.start_layout(table_id integer, relation regclass, key text[], mask text[], ignore text[])
RETURNS bigint LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    facts jsonb := sidecar.catalog_facts(relation);
    live record := sidecar.live_columns(relation);
    former sidecar.layout := (
        SELECT l FROM sidecar.layout l JOIN sidecar.tracked t ON t.layout_id = l.id WHERE t.id = table_id);
    successors text[] := sidecar.column_successors(former, facts);
    layout_id integer := (SELECT coalesce(max(l.id), 0) + 1 FROM sidecar.layout l);
    last_column integer := (
        SELECT coalesce(max(c), 0) FROM sidecar.layout l, unnest(l.column_ids) c WHERE l.table_id = table_id);
    token bigint := nextval('sidecar.event_token');
    earlier jsonb := sidecar.pin_settings();
    row_count bigint;
    event_id bigint;
BEGIN
    IF key IS NULL AND to_jsonb(former.key) IS DISTINCT FROM former.catalog -> 'primary_key' THEN
        key := sidecar.carry_over(former.key, former, successors);
    END IF;
    key := coalesce(nullif(key, '{}'), sidecar.primary_key(relation), sidecar.carry_over(former.key, former, successors));
    mask := coalesce(mask, ARRAY(
        SELECT c FROM unnest(live.columns) c
        WHERE c = ANY (sidecar.carry_over(former.masked, former, successors) || former.masked)
           OR former.catalog -> 'oid' IS DISTINCT FROM facts -> 'oid'
              AND NOT former.masked <@ live.columns AND c <> ALL (former.columns)));
    ignore := coalesce(ignore, sidecar.carry_over(
        (SELECT t.ignored FROM sidecar.tracked t WHERE t.id = table_id), former, successors));
    PERFORM sidecar.check_columns(relation, key, mask, ignore);

    EXECUTE sidecar.capture_sql(
        ROW(live.columns, live.types, key, mask, ignore), 'INSERT', 'o', 'n', format('FROM %s n', relation),
        ARRAY[token::text, 'row_number() OVER ()', table_id::text, layout_id::text, 'NULL']);
    GET DIAGNOSTICS row_count = ROW_COUNT;
    IF row_count > 0 OR former.id IS NOT NULL THEN
        event_id := sidecar.add_event(token, 'Baseline', table_id, NULL, row_count, NULL);
    END IF;
    INSERT INTO sidecar.layout VALUES (
        layout_id, table_id, live.columns, ARRAY(SELECT jsonb_array_elements_text(facts -> 'types')),
        ARRAY(SELECT coalesce(former.column_ids[array_position(successors, name)], last_column + place::integer)
              FROM unnest(live.columns) WITH ORDINALITY c (name, place)),
        key, mask, coalesce(event_id, pg_sequence_last_value('sidecar.event_id'), 0),
        coalesce((SELECT e.event_date FROM sidecar.event e WHERE e.id = event_id), clock_timestamp()), facts);
    INSERT INTO sidecar.tracked AS t
    SELECT table_id, n.nspname, c.relname, true, false, ignore, layout_id
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = relation
    ON CONFLICT ON CONSTRAINT tracked_pkey DO UPDATE SET
        schema_name = excluded.schema_name, table_name = excluded.table_name, active = true,
        ignored = excluded.ignored, layout_id = excluded.layout_id;
    PERFORM sidecar.restore_settings(earlier);
    RETURN event_id;
END $$;

-- Made from the name, so that an id cached by a running app is still right after a new install.
CREATE FUNCTION sidecar.new_table_id(relation regclass) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    model text := (SELECT sidecar.model_name(n.nspname, c.relname) FROM pg_class c
                   JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = relation);
    table_id integer := ('x' || left(encode(sha256(convert_to(model, 'UTF8')), 'hex'), 7))::bit(28)::integer;
BEGIN
    IF EXISTS (SELECT FROM sidecar.model m WHERE m.name = model AND m.active) THEN
        PERFORM sidecar.refuse(format('cannot track %s: another tracked table is called %s', relation, model),
                               'Rename one of them.');
    END IF;
    WHILE EXISTS (SELECT FROM sidecar.tracked t WHERE t.id = table_id) LOOP
        table_id := table_id + 1;
    END LOOP;
    RETURN table_id;
END $$;

-- An argument left null keeps what the table has. Returns the id of the Baseline, if one was needed.
CREATE FUNCTION sidecar.track(
    relation regclass, key text[] DEFAULT NULL, mask text[] DEFAULT NULL,
    ignore text[] DEFAULT NULL, strict boolean DEFAULT NULL
) RETURNS bigint LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET row_security = off AS $$
#variable_conflict use_variable
DECLARE
    known record;
    settled boolean;
    table_id integer;
    event_id bigint;
BEGIN
    FOR attempt IN 1..2 LOOP
        SELECT m.id, m.ignored, m."strict", l.key, l.masked,
               m.active AND coalesce(key, l.key) = l.key
               AND coalesce(mask, l.masked) <@ l.masked AND coalesce(mask, l.masked) @> l.masked AS same_images
        INTO known FROM sidecar.model m JOIN sidecar.layout l ON l.id = m.layout_id
        WHERE m.relation = relation ORDER BY m.active DESC, m.id DESC LIMIT 1;
        settled := known.same_images AND coalesce(ignore, known.ignored) = known.ignored
            AND coalesce(track."strict", known."strict") = known."strict"
            AND NOT EXISTS (SELECT FROM sidecar.broken_triggers(known.id, relation));
        -- An app installs each time it starts, which must not block the writers already running.
        IF settled THEN
            RETURN NULL;
        END IF;
        PERFORM sidecar.lock_for_tracking(relation);
    END LOOP;
    table_id := coalesce(known.id, sidecar.new_table_id(relation));
    IF known.same_images IS NOT TRUE THEN
        event_id := sidecar.start_layout(table_id, relation, key, mask, ignore);
    ELSIF ignore IS NOT NULL THEN
        PERFORM sidecar.check_columns(relation, known.key, '{}', ignore);
        UPDATE sidecar.tracked t SET ignored = ignore WHERE t.id = table_id;
    END IF;
    UPDATE sidecar.tracked t SET "strict" = coalesce(track."strict", t."strict") WHERE t.id = table_id;
    PERFORM sidecar.attach_triggers(table_id, relation);
    RETURN event_id;
END $$;

CREATE FUNCTION sidecar.tracked_id(relation regclass) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    table_id integer := (
        SELECT max(m.id) FROM sidecar.model m WHERE m.relation = tracked_id.relation AND m.active);
BEGIN
    IF table_id IS NULL THEN
        PERFORM sidecar.refuse(format('table %s is not tracked', relation), 'Track it first.');
    END IF;
    RETURN table_id;
END $$;

CREATE FUNCTION sidecar.baseline(relation regclass) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET row_security = off AS $$
DECLARE
    table_id integer := sidecar.tracked_id(relation);
    event_id bigint;
BEGIN
    PERFORM sidecar.lock_for_tracking(relation);
    event_id := sidecar.start_layout(table_id, relation, NULL, NULL, NULL);
    PERFORM sidecar.attach_triggers(table_id, relation);
    RETURN event_id;
END $$;

CREATE FUNCTION sidecar.stop_tracking(table_id integer) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET client_min_messages = warning AS $$
DECLARE
    model sidecar.model := (SELECT m FROM sidecar.model m WHERE m.id = table_id);
    member regclass;
BEGIN
    UPDATE sidecar.tracked SET active = false, schema_name = model.schema_name, table_name = model.table_name
    WHERE id = table_id;
    EXECUTE format('DROP FUNCTION IF EXISTS sidecar.capture_%s() CASCADE', table_id);
    FOR member IN SELECT tgrelid FROM pg_trigger WHERE tgname = 'sidecar_statement'
                    AND model.relation IN (tgrelid, pg_partition_root(tgrelid)) LOOP
        EXECUTE format('DROP TRIGGER sidecar_statement ON %s', member);
    END LOOP;
END $$;

CREATE FUNCTION sidecar.untrack(relation regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM sidecar.stop_tracking(sidecar.tracked_id(relation));
END $$;
