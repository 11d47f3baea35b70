-- Rows as they were. Every function here runs with its caller's rights, so only a role that
-- may read the log learns anything from it.
-- after: models images

-- The id of the last event dated at or before the moment, or 0. Dates only roughly follow ids, but
-- no event is dated before the start of a transaction that took a lower id. So this bisects for a
-- transaction that began after the moment, and reads back from there.
CREATE OR REPLACE FUNCTION sidecar.last_event_at(moment timestamptz) RETURNS bigint LANGUAGE plpgsql STABLE STRICT AS $$
DECLARE
    newest bigint := (SELECT max(id) FROM sidecar.event);
    low bigint := 0;
    high bigint := newest;
    high_date timestamptz := (SELECT event_date FROM sidecar.event WHERE id = newest);
    probe record;
BEGIN
    WHILE high - low > 64 AND high_date > moment LOOP
        -- A checkpoint is younger than its id.
        SELECT id, event_date, least(transaction_began, event_date) AS began INTO probe FROM sidecar.event
        WHERE id > (low + high) / 2 AND id < high AND event_type <> 'Baseline' ORDER BY id LIMIT 1;
        IF probe.began > high_date THEN
            -- The clock was set back, so only reading them all will do.
            high := newest;
            EXIT;
        ELSIF probe.began > moment THEN
            high := probe.id;
            high_date := probe.event_date;
        ELSE
            low := coalesce(probe.id, (low + high) / 2);
        END IF;
    END LOOP;
    RETURN coalesce((
        SELECT id FROM sidecar.event WHERE id <= high AND event_date <= moment ORDER BY id DESC LIMIT 1), 0);
END $$;

CREATE OR REPLACE FUNCTION sidecar.not_known(message text, hint text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    RAISE no_data_found USING MESSAGE = message, HINT = hint;
END $$;

-- The layout in force, and the last event that counts, at an event or else at a time.
CREATE OR REPLACE FUNCTION sidecar.point_in_history(
    table_id integer, at_event bigint, at_time timestamptz, OUT layout_id integer, OUT last_event bigint
) LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET TimeZone = 'UTC' SET DateStyle = 'ISO' AS $$
#variable_conflict use_variable
DECLARE
    model sidecar.model := (SELECT m FROM sidecar.model m WHERE m.id = table_id);
    point text := coalesce('event ' || at_event, at_time::text);
    oldest sidecar.layout;
    layout sidecar.layout;
BEGIN
    IF point IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'the point in history is null', HINT = 'Give an event or a time.';
    ELSIF at_event IS NULL THEN
        last_event := sidecar.last_event_at(at_time);
    ELSE
        SELECT e.id, e.event_date INTO last_event, at_time FROM sidecar.event e WHERE e.id = at_event;
    END IF;
    SELECT * INTO oldest FROM sidecar.layout l WHERE l.table_id = table_id ORDER BY l.id LIMIT 1;
    -- An empty table has no Baseline, and its since_event happened before it was tracked.
    SELECT * INTO layout FROM sidecar.layout l
    WHERE l.table_id = table_id
      AND CASE WHEN at_event IS NULL OR at_event = l.since_event THEN l.since <= at_time
               ELSE l.since_event < at_event END
    ORDER BY l.id DESC LIMIT 1;
    IF last_event IS NULL AND (layout.id IS NOT NULL OR oldest.pinned_until = 0) THEN
        PERFORM sidecar.not_known(format('there is no %s', point), '`sidecar history` lists the events.');
    ELSIF layout.id IS NULL THEN
        PERFORM sidecar.not_known(
            format('the history of %s begins at %s, which is after %s', model.name, oldest.since, point),
            CASE WHEN oldest.pinned_until > 0 THEN 'Earlier events were pruned to an archive.'
                 ELSE 'That is when it was first tracked.' END);
    ELSIF coalesce(at_event > layout.until_event, at_time > layout.until) THEN
        PERFORM sidecar.not_known(format('table %s was not tracked at %s', model.name, point),
                                  format('Tracking stopped at %s.', layout.until));
    ELSIF NOT model.active AND layout.id = model.layout_id AND layout.until IS NULL AND NOT EXISTS (
        SELECT FROM sidecar.change c JOIN sidecar.event e USING (token)
        WHERE c.table_id = table_id AND e.id >= last_event AND e.event_date >= at_time
    ) THEN
        PERFORM sidecar.not_known(format('table %s may not have been tracked at %s', model.name, point),
                                  'Name its last event, or an earlier one.');
    END IF;
    layout_id := layout.id;
END $$;

CREATE OR REPLACE FUNCTION sidecar.alike(one text, other text, skipped integer[]) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN one = other OR cardinality(skipped) > 0 AND NOT EXISTS (
    SELECT FROM unnest(sidecar.image_cells(one), sidecar.image_cells(other)) WITH ORDINALITY c (a, b, ordinal)
    WHERE a IS DISTINCT FROM b AND ordinal <> ALL (skipped));

-- A key's rows after one event. Its changes may be listed in any order, so all the new images are
-- added, and then each old image takes away its like. One that has none follows a write or a change
-- of columns that the log did not see, and stands for the row that was there before.
CREATE OR REPLACE FUNCTION sidecar.net_effect(
    held sidecar.past_row[], came sidecar.past_row[], gone sidecar.past_row[], ignored_places integer[]
) RETURNS sidecar.past_row[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    old_row sidecar.past_row;
    candidate sidecar.past_row;
    unmatched integer := 0;
    ordinal integer;
BEGIN
    held := held || came;
    <<old_rows>>
    FOREACH old_row IN ARRAY coalesce(gone, '{}') LOOP
        ordinal := 0;
        FOREACH candidate IN ARRAY held LOOP
            ordinal := ordinal + 1;
            IF (candidate.event_id, candidate.position) <> (old_row.event_id, old_row.position)
               AND sidecar.alike(candidate.image, old_row.image, ignored_places) THEN
                held := held[1 : ordinal - 1] || held[ordinal + 1:];
                CONTINUE old_rows;
            END IF;
        END LOOP;
        unmatched := unmatched + 1;
    END LOOP;
    WHILE unmatched > 0 AND held[1].event_id < old_row.event_id LOOP
        held := held[2:];
        unmatched := unmatched - 1;
    END LOOP;
    RETURN held;
END $$;

-- `change.erased` does not say which image lost a cell. The new one did only if the row's next change
-- lost it too: a row that is still as this change left it holds nothing that was erased.
CREATE OR REPLACE FUNCTION sidecar.erased_from_new(change sidecar.change, event_id bigint) RETURNS text[]
LANGUAGE plpgsql STABLE AS $$
DECLARE
    later record;
BEGIN
    SELECT c.erased, c.drifted INTO later FROM sidecar.change c JOIN sidecar.event e ON e.token = c.token
    WHERE c.table_id = change.table_id AND c.layout_id = change.layout_id AND c.old IS NOT NULL
      AND (c.key = change.key AND c.old_key IS NULL OR c.old_key = change.key)
      AND e.id + 0 >= event_id AND (e.id, c.position) <> (event_id, change.position)
    ORDER BY e.id + 0, c.old = change.new DESC LIMIT 1;
    IF NOT FOUND THEN
        RETURN ARRAY(SELECT unnest(change.erased) EXCEPT
                     SELECT a.attname::text FROM sidecar.model m JOIN pg_attribute a ON a.attrelid = m.relation
                     WHERE m.layout_id = change.layout_id AND m.active);
    ELSIF later.drifted IS DISTINCT FROM change.drifted THEN
        RETURN change.erased;
    END IF;
    RETURN ARRAY(SELECT unnest(change.erased) INTERSECT SELECT unnest(later.erased));
END $$;

-- The images that a layout's changes leave after an event: of one key, or of all if that is null.
CREATE OR REPLACE FUNCTION sidecar.images_at(layout sidecar.layout, last_event bigint, only_key text)
RETURNS SETOF sidecar.past_row LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_custom_plan SET jit = off AS $$
DECLARE
    emptied bigint := coalesce((
        SELECT max((SELECT e.id FROM sidecar.event e WHERE e.token = c.token AND e.id <= last_event))
        FROM sidecar.change c WHERE c.table_id = layout.table_id AND c.key IS NULL AND c.layout_id = layout.id), 0);
    -- Rows can share a key that has no constraint, or has lost it, or has a deferred one.
    one_row_a_key boolean := coalesce(layout.catalog -> 'primary_key' = to_jsonb(layout.key), false) AND NOT EXISTS (
        SELECT FROM sidecar.model m LEFT JOIN pg_constraint k ON k.conrelid = m.relation AND k.contype = 'p'
        WHERE m.id = layout.table_id AND m.relation IS NOT NULL AND k.condeferrable IS NOT FALSE);
    ignored_places integer[] := ARRAY(SELECT array_position(layout.columns, c) FROM unnest(layout.ignored) c);
    held sidecar.past_row[] := '{}';
    one sidecar.past_row;
    step record;
BEGIN
    FOR step IN
        SELECT e.id, e.event_type = 'Replay' OR one_row_a_key AND count(*) = 1 AS decisive,
               lead(side.key) OVER (ORDER BY side.key, e.id) IS DISTINCT FROM side.key AS is_last,
               array_agg(ROW(side.key, e.id, c.position, side.new, c.drifted,
                             CASE WHEN c.erased IS NOT NULL THEN sidecar.erased_from_new(c, e.id) END)::sidecar.past_row
                         ORDER BY c.position) FILTER (WHERE side.new IS NOT NULL) AS came,
               array_agg(ROW(side.key, e.id, c.position, side.old, NULL, NULL)::sidecar.past_row
                         ORDER BY c.position) FILTER (WHERE side.old IS NOT NULL) AS gone
        FROM sidecar.change c JOIN sidecar.event e ON e.token = c.token,
        LATERAL (VALUES (c.key, CASE WHEN c.old_key IS NULL THEN c.old END, c.new),
                        (c.old_key, c.old, NULL)) side (key, old, new)
        WHERE c.table_id = layout.table_id AND c.layout_id = layout.id AND e.id <= last_event
          AND side.key IS NOT NULL
          AND (only_key IS NULL OR (c.key = only_key OR c.old_key = only_key) AND side.key = only_key)
        GROUP BY side.key, e.id ORDER BY side.key, e.id
    LOOP
        IF step.decisive THEN
            held := coalesce(step.came, '{}');
        ELSE
            -- A TRUNCATE also removes the rows that its snapshot did not show.
            IF held[1].event_id < emptied AND (step.id > emptied OR step.id = emptied AND step.gone IS NULL) THEN
                held := ARRAY(SELECT r FROM unnest(held) r WHERE r.event_id >= emptied);
            END IF;
            held := sidecar.net_effect(held, step.came, step.gone, ignored_places);
            IF one_row_a_key THEN
                held := held[cardinality(held):];
            END IF;
        END IF;
        IF step.is_last THEN
            FOREACH one IN ARRAY held LOOP
                IF one.event_id >= emptied THEN
                    RETURN NEXT one;
                END IF;
            END LOOP;
            held := '{}';
        END IF;
    END LOOP;
END $$;

-- A row with a suppressed write has no known state at any point of that layout.
CREATE OR REPLACE FUNCTION sidecar.vouched_images(layout sidecar.layout, last_event bigint, only_key text, partial boolean)
RETURNS SETOF sidecar.past_row LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    culprit text := (
        SELECT min(u.key) FROM sidecar.unlogged u
        WHERE u.layout_id = layout.id AND (only_key IS NULL OR u.key = only_key));
BEGIN
    IF culprit IS NOT NULL AND partial IS NOT TRUE THEN
        PERFORM sidecar.not_known(
            format('the log cannot vouch for %s %s, as a write to it was suppressed',
                   (SELECT m.name FROM sidecar.model m WHERE m.id = layout.table_id), culprit),
            CASE WHEN only_key IS NULL THEN 'To leave such rows out, ask for a partial answer (--partial).'
                 ELSE 'Its history is whole again from the next baseline.' END);
    END IF;
    RETURN QUERY SELECT r.* FROM sidecar.images_at(layout, last_event, only_key) r
    WHERE NOT EXISTS (SELECT FROM sidecar.unlogged u WHERE u.layout_id = layout.id AND u.key = r.key);
END $$;
