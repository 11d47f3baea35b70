-- Each tracked table has a trigger function of its own, sidecar.capture_<id>(), made from the template below.
-- Its statements name the table's columns, so they are planned once.

-- {{name}} is a slot, and the lines from {{#name}} to {{/name}} are kept only if `name` is true.
-- write_capture_function says what each holds. A slot called record_* is an INSERT from capture.sql, such as
--
--     INSERT INTO sidecar.change
--     SELECT capture.token, capture.last + 1, <table>, <layout>, <nested>, <key of n>, NULL, NULL, <image of n>, ...
--     FROM new_rows n
--
-- Every expression is set up anew in each transaction, so a table gets only those that it needs.
CREATE OR REPLACE FUNCTION sidecar.capture_template() RETURNS text LANGUAGE sql IMMUTABLE RETURN $template$
-- Written by schema version {{version}}.
#variable_conflict use_column
<<capture>>
DECLARE
    open_event text;
    token bigint;
    -- The position of the event's last change so far.
    last integer := 0;
    written bigint;
    only_key text;
    earlier_settings jsonb;
    -- An assignment is cheaper than PERFORM.
    unused text;
BEGIN
    {{#partitioned}}
    IF TG_LEVEL = 'ROW' AND TG_RELID <> ALL ({{partitions}}::oid[]) THEN
        PERFORM sidecar.note_drift({{layout_id}}, 'new partition', TG_RELID);
    END IF;
    {{/partitioned}}
    {{#unpartitioned}}
    -- What end_statement does, without a trigger of its own.
    unused := CASE WHEN TG_OP <> 'TRUNCATE'
        THEN set_config('sidecar.writing', left(current_setting('sidecar.writing', true), -1), true) END;
    {{/unpartitioned}}

    -- Add to the event that is open, or start one.
    IF current_setting('sidecar.open', true) <> '' THEN
        open_event := sidecar.event_to_extend(TG_OP);
        token := split_part(open_event, ' ', 3);
        last := coalesce(split_part(open_event, ' ', 4)::integer, 0);
    END IF;
    token := coalesce(token, nextval('sidecar.event_token'));

    -- Store the images.
    IF TG_OP <> 'TRUNCATE' AND sidecar.unchanged_table({{table_name}}, {{columns}}, {{types}}) = {{table_oid}} THEN
        {{#partitioned}}
        IF TG_OP = 'INSERT' THEN
            {{record_one_insert}} RETURNING key INTO only_key;
        ELSIF TG_OP = 'UPDATE' THEN
            {{record_one_update}} RETURNING key INTO only_key;
        ELSE
            {{record_one_delete}} RETURNING key INTO only_key;
        END IF;
        GET DIAGNOSTICS written = ROW_COUNT;
        {{/partitioned}}
        {{#unpartitioned}}
        -- Most statements write one row, which needs no numbering and no pairing.
        IF TG_OP = 'INSERT' THEN
            PERFORM FROM new_rows OFFSET 1 LIMIT 1;
            IF FOUND THEN
                {{#unmasked}}
                -- A batch of Creates sends a body for each row, and gets an event for each.
                IF current_setting('sidecar.bodies', true) <> '' AND sidecar.in_request() AND open_event IS NULL
                   AND pg_trigger_depth() = 1 AND current_setting('sidecar.writing', true) = '' THEN
                    IF (SELECT sidecar.note_group({{table_id}}, {{layout_id}}, array_agg({{new_key}}), array_agg({{new_image}}))
                        FROM new_rows n) THEN
                        RETURN NULL;
                    END IF;
                END IF;
                {{/unmasked}}
                {{record_many_inserts}};
            ELSE
                {{record_one_insert}} RETURNING key INTO only_key;
            END IF;
            GET DIAGNOSTICS written = ROW_COUNT;
        ELSIF TG_OP = 'UPDATE' THEN
            PERFORM FROM new_rows OFFSET 1 LIMIT 1;
            IF FOUND THEN
                -- Of many updated rows, just one may have changed.
                WITH noted AS ({{record_many_updates}} RETURNING key)
                SELECT count(*), CASE count(*) WHEN 1 THEN min(key) END FROM noted INTO written, only_key;
            ELSE
                {{record_one_update}} RETURNING key INTO only_key;
                GET DIAGNOSTICS written = ROW_COUNT;
            END IF;
        ELSE
            PERFORM FROM old_rows OFFSET 1 LIMIT 1;
            IF FOUND THEN
                {{record_many_deletes}};
            ELSE
                {{record_one_delete}} RETURNING key INTO only_key;
            END IF;
            GET DIAGNOSTICS written = ROW_COUNT;
        END IF;
        {{/unpartitioned}}
    ELSIF TG_OP = 'TRUNCATE' AND TG_WHEN = 'AFTER' THEN
        last := sidecar.note_emptied({{shape}}, {{table_id}}, {{layout_id}}, TG_RELID, token, last);
        written := 0;
    ELSE
        -- The table is about to be truncated, or its columns have changed since this function was written.
        earlier_settings := sidecar.pin_settings();
        EXECUTE sidecar.dynamic_capture_sql({{shape}}, {{table_id}}, {{layout_id}}, TG_RELID, TG_OP, TG_LEVEL)
        INTO written, only_key USING token, last, OLD, NEW;
        PERFORM sidecar.restore_settings(earlier_settings);
    END IF;

    -- Store the event, or move it up to this write.
    IF written > 0 OR TG_OP = 'TRUNCATE' THEN
        {{#strict}}
        IF NOT sidecar.in_request() AND coalesce(current_setting('sidecar.context', true), '') = '' THEN
            RAISE insufficient_privilege USING
                MESSAGE = format('table %s refuses a write with no context', TG_RELID::regclass),
                HINT = 'Call sidecar.set_context(user_id => ...) first, in the same transaction.';
        END IF;
        {{/strict}}
        unused := sidecar.note_write(open_event, token, (last + written)::integer, TG_OP, {{table_id}}, written, only_key);
        {{#masked}}
        IF sidecar.in_request() THEN
            PERFORM sidecar.mask_stale_body({{table_id}}, {{masked_columns}});
        END IF;
        {{/masked}}
    END IF;
    RETURN NULL;
END
$template$;

-- Writes a table's capture function for its current layout and options. It takes no lock on the table.
CREATE OR REPLACE FUNCTION sidecar.write_capture_function(table_id integer, relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tracked sidecar.tracked := (SELECT t FROM sidecar.tracked t WHERE t.id = table_id);
    layout sidecar.layout := (SELECT l FROM sidecar.layout l WHERE l.id = tracked.layout_id);
    shape sidecar.shape := ROW(layout.columns, ARRAY(
        SELECT jsonb_array_elements_text(layout.catalog -> 'bare_types')), layout.key, layout.masked, tracked.ignored);
    -- A parent's statement triggers miss writes made straight to a partition; row triggers are cloned.
    partitioned boolean := (SELECT relkind = 'p' FROM pg_class WHERE oid = relation);
    -- A change's token, position, table, layout and drifted shape.
    one text[] := ARRAY['capture.token', 'capture.last + 1', table_id::text, layout.id::text, 'NULL'];
    many text[] := ARRAY['capture.token', 'capture.last + row_number() OVER ()', table_id::text, layout.id::text, 'NULL'];
    slots jsonb := jsonb_build_object(
        'partitioned', partitioned,
        'unpartitioned', NOT partitioned,
        'masked', layout.masked <> '{}',
        'unmasked', layout.masked = '{}',
        'strict', tracked."strict",
        'version', (SELECT coalesce(max(version), 0) FROM sidecar.migration),
        'table_id', table_id,
        'layout_id', layout.id,
        'table_name', quote_literal(relation),
        'table_oid', CASE WHEN partitioned THEN 'pg_partition_root(TG_RELID)::oid' ELSE 'TG_RELID' END,
        'partitions', quote_literal(ARRAY(SELECT jsonb_array_elements(layout.catalog -> 'partitions') ->> 'oid')),
        'columns', quote_literal(shape.columns),
        'types', quote_literal(shape.types),
        'masked_columns', quote_literal(shape.masked),
        'shape', quote_literal(shape));
    function_name text := format('sidecar.capture_%s()', table_id);
    is_new boolean := to_regprocedure(function_name) IS NULL;
BEGIN
    IF partitioned THEN
        slots := slots || jsonb_build_object(
            'record_one_insert', sidecar.capture_sql(shape, 'INSERT', 'OLD', 'NEW', '', one),
            'record_one_update', sidecar.capture_sql(shape, 'UPDATE', 'OLD', 'NEW', '', one),
            'record_one_delete', sidecar.capture_sql(shape, 'DELETE', 'OLD', 'NEW', '', one));
    ELSE
        slots := slots || jsonb_build_object(
            'new_key', sidecar.key_sql('n', shape.columns, shape.types, shape.key),
            'new_image', sidecar.image_sql('n', shape.columns, shape.masked),
            'record_one_insert', sidecar.transition_sql(shape, 'INSERT', false, one),
            'record_one_update', sidecar.transition_sql(shape, 'UPDATE', false, one),
            'record_one_delete', sidecar.transition_sql(shape, 'DELETE', false, one),
            'record_many_inserts', sidecar.transition_sql(shape, 'INSERT', true, many),
            'record_many_updates', sidecar.transition_sql(shape, 'UPDATE', true, many),
            'record_many_deletes', sidecar.transition_sql(shape, 'DELETE', true, many));
    END IF;
    -- jit is off because a plan made for a bulk write is kept for every later one.
    EXECUTE format(
        'CREATE OR REPLACE FUNCTION %s RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER '
        'SET search_path = pg_catalog, pg_temp SET jit = off %s AS %L',
        function_name, sidecar.image_settings_sql(shape.types), sidecar.fill_template(sidecar.capture_template(), slots));
    EXECUTE format('ALTER FUNCTION %s OWNER TO %s', function_name,
                   (SELECT nspowner::regrole FROM pg_namespace WHERE nspname = 'sidecar'));
    PERFORM sidecar.revoke_from_others('FUNCTION', function_name, proacl, proowner)
    FROM pg_proc WHERE is_new AND oid = function_name::regprocedure;
END $$;

-- The SET clauses for a function that writes images of these types. Each costs time on every write,
-- so a table gets only those that it needs. An unfamiliar type gets them all.
CREATE OR REPLACE FUNCTION sidecar.image_settings_sql(types text[]) RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT string_agg(format('SET %s = %L', name, value), ' ') FROM sidecar.image_setting
        WHERE EXISTS (
            SELECT FROM unnest(types) type
            WHERE type ~ needed_by OR type !~ ('^(smallint|integer|bigint|numeric|boolean|text|character'
                '( varying)?|uuid|jsonb?|tsvector|inet|date|time(stamp)? with(out)? time zone|interval|real'
                '|double precision|bytea)([[]])?$')));
END $$;

-- Keeps or drops a template's sections, and then fills its slots in one pass, so that a column
-- whose name looks like a slot stays as it is.
CREATE OR REPLACE FUNCTION sidecar.fill_template(template text, slots jsonb) RETURNS text
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    line text;
    -- The line that ends the section which is being dropped.
    dropping_until text;
    kept text := '';
    pieces text[];
    slot text;
BEGIN
    FOREACH line IN ARRAY string_to_array(template, chr(10)) LOOP
        IF dropping_until IS NOT NULL THEN
            dropping_until := nullif(dropping_until, btrim(line));
        ELSIF btrim(line) NOT LIKE '{{#%}}' AND btrim(line) NOT LIKE '{{/%}}' THEN
            kept := kept || line || chr(10);
        ELSIF btrim(line) LIKE '{{#%}}' AND NOT (slots -> btrim(line, ' {#}'))::boolean THEN
            dropping_until := replace(btrim(line), '#', '/');
        END IF;
    END LOOP;
    pieces := string_to_array(kept, '{{');
    FOR i IN 2..cardinality(pieces) LOOP
        slot := split_part(pieces[i], '}}', 1);
        IF slots ->> slot IS NULL THEN
            RAISE 'the slot % has no value', slot;
        END IF;
        pieces[i] := (slots ->> slot) || substr(pieces[i], length(slot || '}}') + 1);
    END LOOP;
    RETURN array_to_string(pieces, '');
END $$;
