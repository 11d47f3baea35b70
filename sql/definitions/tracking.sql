-- track, baseline and untrack.
-- after: models

-- The table keeps its options, and these amend them. Returns the id of the Baseline, if one was needed.
CREATE OR REPLACE FUNCTION sidecar.track(
    relation regclass, key text[] DEFAULT NULL, mask text[] DEFAULT NULL, ignore text[] DEFAULT NULL,
    strict boolean DEFAULT NULL, unmask text[] DEFAULT NULL, unignore text[] DEFAULT NULL
) RETURNS bigint LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET row_security = off SET jit = off AS $$
#variable_conflict use_variable
DECLARE
    known record;
    settled boolean;
    table_id integer;
    event_id bigint;
BEGIN
    key := nullif(key, '{}');
    FOR attempt IN 1..2 LOOP
        -- The log's cells of an ignored column are stale, so to stop ignoring it takes a baseline.
        SELECT m.id, m.layout_id, m.ignored, m."strict", l.key,
               m.active AND coalesce(key, l.key) = l.key AND coalesce(mask, '{}') <@ l.masked
               AND coalesce(unmask || unignore, '{}') = '{}' AS same_images
        INTO known FROM sidecar.model m JOIN sidecar.layout l ON l.id = m.layout_id
        WHERE m.relation = relation ORDER BY m.active DESC, m.id DESC LIMIT 1;
        settled := known.same_images AND coalesce(ignore, '{}') <@ known.ignored
            AND coalesce(track."strict", known."strict") = known."strict"
            AND NOT EXISTS (SELECT FROM sidecar.broken_triggers(known.id, relation));
        -- An app installs each time it starts, which must not block the writers already running.
        IF settled THEN
            PERFORM sidecar.warn_of_secrets(relation, known.id);
            RETURN NULL;
        END IF;
        PERFORM sidecar.lock_for_tracking(relation);
    END LOOP;
    table_id := coalesce(known.id, sidecar.new_table_id(relation));
    IF known.same_images IS NOT TRUE THEN
        event_id := sidecar.start_layout(table_id, relation, key, mask, ignore, unmask, unignore);
    ELSIF NOT ignore <@ known.ignored THEN
        PERFORM sidecar.check_columns(relation, known.key, '{}', ignore);
        ignore := sidecar.amend_columns(relation, 'ignore', known.ignored, ignore, NULL);
        UPDATE sidecar.tracked t SET ignored = ignore WHERE t.id = table_id;
        UPDATE sidecar.layout l SET ignored = ignore WHERE l.id = known.layout_id;
    END IF;
    UPDATE sidecar.tracked t SET "strict" = coalesce(track."strict", t."strict") WHERE t.id = table_id;
    PERFORM sidecar.attach_triggers(table_id, relation), sidecar.warn_of_secrets(relation, table_id);
    RETURN event_id;
END $$;
COMMENT ON FUNCTION sidecar.track IS 'Public. Starts recording a table, or amends its options.';

CREATE OR REPLACE FUNCTION sidecar.baseline(relation regclass) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET row_security = off SET jit = off AS $$
DECLARE
    table_id integer;
    event_id bigint;
BEGIN
    PERFORM sidecar.tracked_id(relation), sidecar.lock_for_tracking(relation);
    table_id := sidecar.tracked_id(relation);
    event_id := sidecar.start_layout(table_id, relation);
    PERFORM sidecar.attach_triggers(table_id, relation);
    RETURN event_id;
END $$;
COMMENT ON FUNCTION sidecar.baseline IS 'Public. Accepts the live rows of a table as the truth, and records them.';

CREATE OR REPLACE FUNCTION sidecar.untrack(relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM sidecar.stop_tracking(sidecar.tracked_id(relation));
END $$;
COMMENT ON FUNCTION sidecar.untrack IS 'Public. Stops recording a table, and keeps its history.';

CREATE OR REPLACE FUNCTION sidecar.stop_tracking(table_id integer) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET client_min_messages = warning AS $$
DECLARE
    stopped integer;
BEGIN
    UPDATE sidecar.tracked t SET active = false, schema_name = m.schema_name, table_name = m.table_name
    FROM sidecar.model m WHERE t.id = table_id AND m.id = table_id RETURNING t.layout_id INTO stopped;
    PERFORM sidecar.drop_triggers(table_id, NULL);
    EXECUTE format('DROP FUNCTION IF EXISTS sidecar.capture_%s() CASCADE', table_id);
    -- Dropping the triggers waited for the table's writers.
    UPDATE sidecar.layout SET until_event = coalesce(pg_sequence_last_value('sidecar.event_id'), 0),
                              until = clock_timestamp()
    WHERE id = stopped AND until IS NULL;
END $$;

-- Starts a new layout from the table as it is, and records its rows. Returns the Baseline's id.
CREATE OR REPLACE FUNCTION sidecar.start_layout(
    table_id integer, relation regclass, key text[] DEFAULT NULL, mask text[] DEFAULT NULL,
    ignore text[] DEFAULT NULL, unmask text[] DEFAULT NULL, unignore text[] DEFAULT NULL
) RETURNS bigint LANGUAGE plpgsql AS $$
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
    mask := sidecar.amend_columns(relation, 'mask', ARRAY(
        SELECT c FROM unnest(live.columns) c
        WHERE c = ANY (sidecar.carry_over(former.masked, former, successors) || former.masked)
           OR former.catalog -> 'incarnation' IS DISTINCT FROM facts -> 'incarnation' AND c = ANY ((sidecar.adapt_shape(
               ROW(former.columns, former.types, former.key, former.masked, '{}'), live.columns, live.types)).masked)
    ), mask, unmask);
    -- A column can be ignored before a baseline has recorded it.
    ignore := sidecar.amend_columns(relation, 'ignore', sidecar.carry_over(former.ignored, former, successors) || ARRAY(
        SELECT c FROM unnest(former.ignored) c WHERE c = ANY (live.columns) AND c <> ALL (former.columns)
    ), ignore, unignore);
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
        ARRAY(SELECT coalesce(former.column_ids[array_position(successors, name)], last_column + ordinal::integer)
              FROM unnest(live.columns) WITH ORDINALITY c (name, ordinal)),
        key, mask, coalesce(event_id, pg_sequence_last_value('sidecar.event_id'), 0),
        coalesce((SELECT e.event_date FROM sidecar.event e WHERE e.id = event_id), clock_timestamp()),
        facts, 0, ignore);
    DELETE FROM sidecar.sighting s WHERE s.layout_id = former.id;
    INSERT INTO sidecar.tracked AS t
    SELECT table_id, n.nspname, c.relname, true, false, ignore, layout_id
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = relation
    ON CONFLICT ON CONSTRAINT tracked_pkey DO UPDATE SET
        schema_name = excluded.schema_name, table_name = excluded.table_name, active = true,
        ignored = excluded.ignored, layout_id = excluded.layout_id;
    -- Autovacuum passes over so small a table, and the planner would cost the views for hundreds of rows.
    ANALYZE sidecar.tracked;
    PERFORM sidecar.restore_settings(earlier);
    RETURN event_id;
END $$;

CREATE OR REPLACE FUNCTION sidecar.tracked_id(relation regclass) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    table_id integer := (
        SELECT max(m.id) FROM sidecar.model m WHERE m.relation = tracked_id.relation AND m.active);
BEGIN
    IF table_id IS NULL THEN
        PERFORM sidecar.refuse(format('table %s is not tracked', relation), 'Track it first.');
    END IF;
    RETURN table_id;
END $$;

-- Made from the name, so that an id cached by a running app is still right after a new install.
CREATE OR REPLACE FUNCTION sidecar.new_table_id(relation regclass) RETURNS integer LANGUAGE plpgsql AS $$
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

-- Waits for the table's writers and holds back new ones, so a baseline leaves no gap.
CREATE OR REPLACE FUNCTION sidecar.lock_for_tracking(relation regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_class WHERE oid = relation) THEN
        PERFORM sidecar.refuse('there is no such table', 'Name a table that exists.');
    END IF;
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

-- Why no role could track a table, or null.
CREATE OR REPLACE FUNCTION sidecar.unfitness(relation regclass) RETURNS text LANGUAGE sql STABLE
RETURN (
    SELECT CASE
        WHEN c.relkind = 'f' THEN 'it is a foreign table, whose rows can change without a trigger'
        WHEN c.relkind NOT IN ('r', 'p') THEN 'it is not a table'
        WHEN c.relnamespace = 'sidecar'::regnamespace THEN 'it is part of the log'
        WHEN c.relpersistence = 't' THEN 'it is temporary'
        WHEN c.relpersistence = 'u' THEN 'it is unlogged, so a crash would empty it without a trace'
        WHEN c.relispartition THEN format('it is a partition of %s; track that table', pg_partition_root(c.oid))
        WHEN c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE c.oid IN (inhrelid, inhparent))
            THEN 'it takes part in table inheritance, where triggers miss writes made through a relative'
        WHEN EXISTS (SELECT FROM pg_partition_tree(c.oid) p JOIN pg_class f ON f.oid = p.relid
                     WHERE f.relkind = 'f' OR f.relpersistence = 'u')
            THEN 'it has a foreign or unlogged partition, whose rows can change without a trigger' END
    FROM pg_class c WHERE c.oid = relation);

-- Why the current role cannot track a table, or null.
CREATE OR REPLACE FUNCTION sidecar.obstacle(relation regclass) RETURNS text LANGUAGE sql STABLE
RETURN (
    SELECT coalesce(sidecar.unfitness(relation), CASE
        WHEN NOT pg_has_role(c.relowner, 'USAGE') THEN format('role %s does not own it', current_user)
        WHEN NOT (has_table_privilege(s.nspowner, c.oid, 'SELECT')
                  AND has_schema_privilege(s.nspowner, c.relnamespace, 'USAGE'))
            THEN format('the log''s owner, %s, cannot read it', s.nspowner::regrole)
        WHEN row_security_active(c.oid)
            THEN format('row-level security hides its rows from role %s', current_user) END)
    FROM pg_class c, pg_namespace s WHERE c.oid = relation AND s.nspname = 'sidecar');

CREATE OR REPLACE FUNCTION sidecar.check_columns(relation regclass, key text[], mask text[], ignore text[])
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

-- A column leaves a list only when it is named, so masking one column never unmasks another.
CREATE OR REPLACE FUNCTION sidecar.amend_columns(relation regclass, verb text, present text[], added text[], removed text[])
RETURNS text[] LANGUAGE plpgsql AS $$
DECLARE
    culprit text;
BEGIN
    FOREACH culprit IN ARRAY coalesce(removed, '{}') LOOP
        IF culprit = ANY (added) THEN
            PERFORM sidecar.refuse(format('cannot both %s and un%1$s column "%s"', verb, culprit), 'Choose one.');
        ELSIF (culprit = ANY (present)) IS NOT TRUE THEN
            PERFORM sidecar.refuse(format('table %s does not %s a column "%s"', relation, verb, culprit),
                                   '`sidecar status` lists its options.');
        END IF;
    END LOOP;
    RETURN ARRAY(SELECT name FROM unnest(present || added) WITH ORDINALITY c (name, ordinal)
                 WHERE (name = ANY (removed)) IS NOT TRUE GROUP BY name ORDER BY min(ordinal));
END $$;

CREATE OR REPLACE FUNCTION sidecar.refuse(message text, hint text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    RAISE object_not_in_prerequisite_state USING MESSAGE = message, HINT = hint;
END $$;
