-- Each tracked table gets a trigger function of its own, written here. Its statements name the
-- table's columns, so they are planned once. When the columns are no longer the ones that it was
-- written for, it writes the same statements afresh for each call, and no write fails or is missed.

CREATE TYPE sidecar.shape AS (columns text[], types text[], key text[], masked text[], ignored text[]);

-- The settings under which an image is written and read, and the types that need each.
CREATE VIEW sidecar.image_setting (name, value, needed_by) AS VALUES
    ('DateStyle', 'ISO, MDY', '^(date|time)'),
    ('TimeZone', 'UTC', '^timestamp.*with time zone'),
    ('IntervalStyle', 'postgres', '^interval'),
    ('extra_float_digits', '3', '^(real|double)'),
    ('bytea_output', 'hex', '^bytea'),
    ('lc_monetary', 'C', '^money'),
    ('quote_all_identifiers', 'off', '^reg');

-- Pins them for the transaction. Returns the earlier values, for restore_settings.
CREATE FUNCTION sidecar.pin_settings() RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    earlier jsonb := (SELECT jsonb_object_agg(name, current_setting(name)) FROM sidecar.image_setting);
BEGIN
    PERFORM set_config(name, value, true) FROM sidecar.image_setting;
    RETURN earlier;
END $$;

CREATE FUNCTION sidecar.restore_settings(earlier jsonb) RETURNS bigint LANGUAGE sql
RETURN (SELECT count(set_config(key, value, true)) FROM jsonb_each_text(earlier));

-- Asks the parser, because a query of pg_attribute would answer from the transaction's snapshot.
CREATE FUNCTION sidecar.live_columns(relation regclass, OUT columns text[], OUT types text[])
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
DECLARE
    row_type text := (pg_identify_object('pg_class'::regclass, relation, 0)).identity;
    blank record;
BEGIN
    EXECUTE format('SELECT (NULL::%s).*', row_type) INTO blank;
    columns := ARRAY(
        SELECT name FROM json_object_keys(row_to_json(blank)) name
        WHERE name NOT IN (
            SELECT attname FROM pg_attribute WHERE attrelid = relation AND attgenerated = 'v'));
    EXECUTE format('SELECT ARRAY[%s]::text[]', (
        SELECT string_agg(format('pg_typeof((NULL::%s).%I)', row_type, name), ', ')
        FROM unnest(columns) name)) INTO types;
END $$;

-- Marked immutable so that the planner folds the call into the table's OID. A plan that holds an
-- OID is dropped whenever that table is altered, so the check is always current and costs nothing.
CREATE FUNCTION sidecar.unchanged_table(name text, columns text[], types text[]) RETURNS oid
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    relation regclass := to_regclass(name);
BEGIN
    IF relation IS NOT NULL THEN
        RETURN (SELECT relation::oid FROM sidecar.live_columns(relation) live
                WHERE live.columns = unchanged_table.columns AND live.types = unchanged_table.types);
    END IF;
    RETURN NULL;
EXCEPTION WHEN insufficient_privilege THEN
    RETURN NULL;
END $$;

-- Carries a shape over to other columns. If a masked column is gone or out of place it may have been
-- renamed, so every column that is new or out of place is masked too, until a baseline settles it.
CREATE FUNCTION sidecar.adapt_shape(known sidecar.shape, columns text[], types text[])
RETURNS sidecar.shape LANGUAGE sql IMMUTABLE
RETURN ROW(
    columns, types,
    (SELECT CASE WHEN count(name) = count(*) THEN array_agg(name ORDER BY place) ELSE '{}' END
     FROM unnest(known.key) WITH ORDINALITY part (was, place),
          LATERAL (SELECT columns[array_position(known.columns, was)]) same_place (neighbour),
          LATERAL (SELECT CASE WHEN was = ANY (columns) THEN was
                               WHEN neighbour <> ALL (known.columns) AND known.masked <@ columns
                               THEN neighbour END) found (name)),
    ARRAY(WITH live AS (
              SELECT name, place, (name IN (known.columns[place], kept[place])) IS TRUE AS in_place
              FROM unnest(columns) WITH ORDINALITY c (name, place),
                   (SELECT ARRAY(SELECT was FROM unnest(known.columns) was WHERE was = ANY (columns))) k (kept))
          SELECT name FROM live
          WHERE name = ANY (known.masked)
             OR NOT in_place AND NOT known.masked <@ ARRAY(SELECT name FROM live WHERE in_place)
          ORDER BY place),
    ARRAY(SELECT name FROM unnest(columns) name WHERE name = ANY (known.ignored))
)::sidecar.shape;

-- record_out and concat call the types' output functions, and never a cast that a user defined.
CREATE FUNCTION sidecar.image_sql(alias text, columns text[], masked text[]) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN (
    SELECT format('textin(record_out(ROW(%s)))', string_agg(format(
        CASE WHEN name = ANY (masked) THEN 'CASE num_nulls(%s.%I) WHEN 0 THEN ''[masked]'' END'
             ELSE '%s.%I' END, alias, name), ', ' ORDER BY place))
    FROM unnest(columns) WITH ORDINALITY c (name, place));

-- A key too long for an index entry is replaced by its digest. SQL_ASCII text need not be valid UTF-8.
CREATE FUNCTION sidecar.bounded_key(key text) RETURNS text LANGUAGE sql STABLE
RETURN CASE WHEN octet_length(key) <= 2000 THEN key
            ELSE 'sha256:' || encode(sha256(convert_to(
                key, CASE getdatabaseencoding() WHEN 'SQL_ASCII' THEN 'SQL_ASCII' ELSE 'UTF8' END)), 'hex') END;

-- Keys compare by their bytes, whatever collations their columns have.
CREATE FUNCTION sidecar.key_sql(alias text, columns text[], types text[], key text[]) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN (
    SELECT format(
        CASE WHEN bool_and(whole OR type = 'uuid') THEN '(%s COLLATE "C")'
             ELSE '(sidecar.bounded_key(%s) COLLATE "C")' END,
        CASE count(*)
            WHEN 0 THEN $$''::text$$
            WHEN 1 THEN format($$CASE num_nulls(%1$s) WHEN 0 THEN concat(%1$s) ELSE E'\\N' END$$, min(cell))
            ELSE format('jsonb_build_array(%s)::text', string_agg(format(
                CASE WHEN whole THEN '%s' ELSE 'CASE num_nulls(%1$s) WHEN 0 THEN concat(%1$s) END' END,
                cell), ', ' ORDER BY place)) END)
    FROM unnest(key) WITH ORDINALITY part (name, place),
         LATERAL (SELECT format('%s.%I', alias, name), types[array_position(columns, name)]) c (cell, type),
         LATERAL (SELECT type IN ('smallint', 'integer', 'bigint')) kind (whole));

-- The INSERT that records the rows `o` (before) and `n` (after) of `source`.
-- `given` holds its leading values: token, position, table, layout, and last the drifted shape.
CREATE FUNCTION sidecar.capture_sql(
    shape sidecar.shape, operation text, o text, n text, source text, given text[]
) RETURNS text LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    watched text[] := ARRAY(SELECT c FROM unnest(shape.columns) c WHERE c <> ALL (shape.ignored));
    old_key text := sidecar.key_sql(o, shape.columns, shape.types, shape.key);
    new_key text := sidecar.key_sql(n, shape.columns, shape.types, shape.key);
    old_image text := sidecar.image_sql(o, shape.columns, shape.masked);
    new_image text := sidecar.image_sql(n, shape.columns, shape.masked);
    masked_changed text := (
        SELECT 'nullif(array_remove(ARRAY[' || string_agg(format(
            'CASE WHEN NOT record_image_eq(ROW(%s.%3$I), ROW(%2$s.%3$I)) THEN %3$L END', o, n, c), ', ')
            || '], NULL), ''{}'')'
        FROM unnest(shape.masked) c);
BEGIN
    RETURN format(
        'INSERT INTO sidecar.change SELECT %s, %s, %s, %s, pg_trigger_depth() > 1, %s, %s %s',
        given[1], given[2], given[3], given[4],
        CASE operation
            WHEN 'INSERT' THEN format('%s, NULL, NULL, %s, NULL', new_key, new_image)
            WHEN 'DELETE' THEN format('%s, NULL, %s, NULL, NULL', old_key, old_image)
            ELSE format('%s, nullif(%s, %1$s), %3$s, %4$s, %5$s',
                        new_key, old_key, old_image, new_image, coalesce(masked_changed, 'NULL'))
        END,
        given[5], source)
        || CASE WHEN operation = 'UPDATE' THEN (
            SELECT format(' WHERE (SELECT sidecar.in_request()) OR record_image_eq(ROW(%s), ROW(%s)) IS NOT TRUE',
                          string_agg(format('%s.%I', o, c), ', '), string_agg(format('%s.%I', n, c), ', '))
            FROM unnest(watched) c) ELSE '' END;
END $$;

-- The same for an update of many rows. Transition tables list old and new rows in the same order, which
-- pairs them even when keys change. A full join cannot be planned as a nested loop, whatever size the
-- first call had. Images are made before it, as a join cannot carry two rows of a wide table.
CREATE FUNCTION sidecar.bulk_update_sql(shape sidecar.shape, given text[]) RETURNS text
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    watched text := (
        SELECT ', ROW(' || string_agg(format('r.%I', c), ', ') || ') AS watched' FROM unnest(shape.columns) c
        WHERE c <> ALL (shape.ignored) AND (shape.ignored || shape.masked) <> '{}');
    secrets record;
BEGIN
    SELECT string_agg(format(', ROW(r.%I) AS secret%s', c, i), '') AS cells,
           'nullif(array_remove(ARRAY[' || string_agg(format(
               'CASE WHEN NOT record_image_eq(o.secret%s, n.secret%1$s) THEN %L END', i, c), ', ')
           || '], NULL), ''{}'')' AS changed
    INTO secrets FROM unnest(shape.masked) WITH ORDINALITY m (c, i);
    RETURN format(
        'INSERT INTO sidecar.change SELECT %s, %s, %s, %s, pg_trigger_depth() > 1, '
        'n.key, nullif(o.key, n.key), o.image, n.image, %s, %s '
        'FROM (%s FROM old_rows r) o FULL JOIN (%7$s FROM new_rows r) n USING (place) '
        'WHERE (SELECT sidecar.in_request()) OR %8$s IS NOT TRUE',
        given[1], given[2], given[3], given[4], coalesce(secrets.changed, 'NULL'), given[5],
        format('SELECT row_number() OVER () AS place, %s AS key, %s AS image%s%s',
               sidecar.key_sql('r', shape.columns, shape.types, shape.key),
               sidecar.image_sql('r', shape.columns, shape.masked), watched, secrets.cells),
        CASE WHEN watched IS NULL THEN '(o.image = n.image)' ELSE 'record_image_eq(o.watched, n.watched)' END);
END $$;

CREATE FUNCTION sidecar.transition_sql(shape sidecar.shape, operation text, many boolean, given text[])
RETURNS text LANGUAGE sql IMMUTABLE
RETURN CASE WHEN operation = 'UPDATE' AND many THEN sidecar.bulk_update_sql(shape, given)
            ELSE sidecar.capture_sql(shape, operation, 'o', 'n', CASE operation
                WHEN 'INSERT' THEN 'FROM new_rows n' WHEN 'DELETE' THEN 'FROM old_rows o'
                ELSE 'FROM old_rows o, new_rows n' END, given) END;

-- Makes such an INSERT give its number of rows, and the key if that is one.
CREATE FUNCTION sidecar.counted_sql(statement text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN format('WITH noted AS (%s RETURNING key) '
              'SELECT count(*), CASE count(*) WHEN 1 THEN min(key) END FROM noted', statement);

-- The statement for a table that has drifted, or is being truncated. $1 is the token, $2 the
-- last position, and $3 and $4 are a row trigger's OLD and NEW.
CREATE FUNCTION sidecar.improvise(
    known sidecar.shape, table_id integer, layout_id integer, relation regclass, operation text, level text
) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    root regclass := coalesce(pg_partition_root(relation), relation);
    live record := sidecar.live_columns(root);
    shape sidecar.shape := sidecar.adapt_shape(known, live.columns, live.types);
    given text[] := ARRAY['$1', '$2 + row_number() OVER ()', table_id::text, layout_id::text,
        CASE WHEN (live.columns, live.types) = (known.columns, known.types) THEN 'NULL'
             ELSE quote_literal(to_jsonb(shape) - 'ignored') END];
    statement text;
    readable boolean;
BEGIN
    IF given[5] <> 'NULL' THEN
        PERFORM sidecar.note_sighting(layout_id, 'other columns', root);
    END IF;
    IF operation IN ('TRUNCATE', 'REFILL') THEN
        readable := has_table_privilege(relation, 'SELECT') AND NOT row_security_active(relation);
        IF relation <> root AND (NOT readable OR current_setting('transaction_isolation') NOT LIKE 'read %') THEN
            PERFORM sidecar.note_sighting(layout_id, 'blind truncate', relation);
        END IF;
        IF NOT readable THEN
            RETURN 'SELECT 0, NULL';
        END IF;
    END IF;
    IF operation = 'REFILL' THEN
        statement := sidecar.capture_sql(shape, 'INSERT', 'o', 'n', format('FROM %s n', relation), given);
    ELSIF operation = 'TRUNCATE' THEN
        -- Each partition reports its own rows, except those too new to have the trigger.
        statement := sidecar.capture_sql(shape, 'DELETE', 'o', 'n', format(
            CASE WHEN pg_partition_root(relation) = relation
                 THEN 'FROM %s o WHERE o.tableoid NOT IN '
                      '(SELECT tgrelid FROM pg_trigger WHERE tgname = ''sidecar_truncate'')'
                 ELSE 'FROM ONLY %s o' END, relation), given);
    ELSIF level = 'ROW' THEN
        statement := sidecar.capture_sql(shape, operation, '($3)', '($4)', '', given);
    ELSE
        statement := sidecar.transition_sql(shape, operation, true, given);
    END IF;
    RETURN sidecar.counted_sql(statement);
END $$;

-- Says that the table was emptied, since the snapshot may not have shown every row that went. Rows that
-- a user's trigger has put back by now are recorded again, after it. Returns the last position.
CREATE FUNCTION sidecar.note_emptied(
    known sidecar.shape, table_id integer, layout integer, relation regclass, token bigint, last integer
) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    earlier jsonb := sidecar.pin_settings();
    refilled integer;
BEGIN
    INSERT INTO sidecar.change VALUES (token, last + 1, table_id, layout, pg_trigger_depth() > 1);
    DELETE FROM sidecar.sighting WHERE layout_id = layout AND kind = 'blind truncate';
    EXECUTE sidecar.improvise(known, table_id, layout, relation, 'REFILL', 'STATEMENT')
    INTO refilled USING token, last + 1;
    PERFORM sidecar.restore_settings(earlier), set_config('sidecar.sighted', '', true);
    RETURN last + 1 + refilled;
END $$;

-- The branch of a capture function for one operation.
CREATE FUNCTION sidecar.capture_branch(
    shape sidecar.shape, table_id integer, layout_id integer, operation text, by_row boolean
) RETURNS text LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    one text[] := ARRAY['capture.token', 'capture.last + 1', table_id::text, layout_id::text, 'NULL'];
    many text[] := one;
    count_rows text := '; GET DIAGNOSTICS written = ROW_COUNT;';
    grouped text := CASE WHEN operation = 'INSERT' AND shape.masked = '{}' THEN format($sql$
        IF current_setting('sidecar.bodies', true) <> '' AND sidecar.in_request() AND open_event IS NULL
           AND pg_trigger_depth() = 1 AND current_setting('sidecar.writing', true) = '' THEN
            IF (SELECT sidecar.note_group(%s, %s, array_agg(%s), array_agg(%s)) FROM new_rows n) THEN
                RETURN NULL;
            END IF;
        END IF; $sql$, table_id, layout_id, sidecar.key_sql('n', shape.columns, shape.types, shape.key),
        sidecar.image_sql('n', shape.columns, shape.masked)) END;
BEGIN
    IF by_row THEN
        RETURN sidecar.capture_sql(shape, operation, 'OLD', 'NEW', '', one)
            || ' RETURNING key INTO only_key' || count_rows;
    END IF;
    many[2] := 'capture.last + row_number() OVER ()';
    RETURN format(
        'PERFORM FROM %s OFFSET 1 LIMIT 1; IF FOUND THEN %s ELSE %s RETURNING key INTO only_key%s END IF;',
        CASE operation WHEN 'DELETE' THEN 'old_rows' ELSE 'new_rows' END,
        CASE operation
            -- Of many updated rows, just one may have changed.
            WHEN 'UPDATE' THEN sidecar.counted_sql(sidecar.bulk_update_sql(shape, many)) || ' INTO written, only_key;'
            ELSE concat(grouped, sidecar.transition_sql(shape, operation, true, many), count_rows) END,
        sidecar.transition_sql(shape, operation, false, one), count_rows);
END $$;

CREATE FUNCTION sidecar.write_capture_function(table_id integer, relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $write$
DECLARE
    tracked sidecar.tracked := (SELECT t FROM sidecar.tracked t WHERE t.id = table_id);
    layout sidecar.layout := (SELECT l FROM sidecar.layout l WHERE l.id = tracked.layout_id);
    shape sidecar.shape := ROW(layout.columns, ARRAY(
        SELECT jsonb_array_elements_text(layout.catalog -> 'bare_types')), layout.key, layout.masked, tracked.ignored);
    -- A parent's statement triggers miss writes made straight to a partition; row triggers are cloned.
    by_row boolean := (SELECT relkind = 'p' FROM pg_class WHERE oid = relation);
    function_name text := format('sidecar.capture_%s()', table_id);
    -- Each SET clause costs time on every write, so a table gets only those that its types need.
    settings text := (
        SELECT string_agg(format('SET %s = %L', name, value), ' ') FROM sidecar.image_setting
        WHERE EXISTS (
            SELECT FROM unnest(shape.types) type
            WHERE type ~ needed_by OR type !~ ('^(smallint|integer|bigint|numeric|boolean|text|character'
                '( varying)?|uuid|jsonb?|tsvector|inet|date|time(stamp)? with(out)? time zone|interval|real'
                '|double precision|bytea)([[]])?$')));
    -- Likewise for each expression that the body evaluates.
    opening text := CASE WHEN by_row THEN format($$
    IF TG_LEVEL = 'ROW' AND TG_RELID <> ALL (%L::oid[]) THEN
        PERFORM sidecar.note_sighting(%s, 'new partition', TG_RELID);
    END IF;$$, ARRAY(SELECT jsonb_array_elements(layout.catalog -> 'partitions') ->> 'oid'), layout.id) ELSE $$
    state := CASE WHEN TG_OP <> 'TRUNCATE'
        THEN set_config('sidecar.writing', substr(current_setting('sidecar.writing', true), 2), true) END;$$ END;
    strictness text := CASE WHEN tracked."strict" THEN $$
        IF NOT sidecar.in_request() AND coalesce(current_setting('sidecar.context', true), '') = '' THEN
            RAISE insufficient_privilege USING
                MESSAGE = format('table %s refuses a write with no context', TG_RELID::regclass),
                HINT = 'Call sidecar.set_context(user_id => ...) first, in the same transaction.';
        END IF;$$ END;
    masking text := CASE WHEN layout.masked <> '{}' THEN format($$
        IF sidecar.in_request() THEN
            PERFORM sidecar.mask_stale_body(%s, %L);
        END IF;$$, table_id, layout.masked) END;
    body text := format($body$
#variable_conflict use_column
<<capture>>
DECLARE
    open_event text;
    token bigint;
    last integer := 0;
    written bigint;
    only_key text;
    earlier jsonb;
    state text;
BEGIN%11$s
    IF current_setting('sidecar.open', true) <> '' THEN
        open_event := sidecar.event_to_extend(TG_OP);
        token := split_part(open_event, ' ', 3);
        last := coalesce(split_part(open_event, ' ', 4)::integer, 0);
    END IF;
    token := coalesce(token, nextval('sidecar.event_token'));
    IF TG_OP <> 'TRUNCATE' AND sidecar.unchanged_table(%3$L, %4$L, %5$L) = %6$s THEN
        IF TG_OP = 'INSERT' THEN %7$s
        ELSIF TG_OP = 'UPDATE' THEN %8$s
        ELSE %9$s
        END IF;
    ELSIF TG_OP = 'TRUNCATE' AND TG_WHEN = 'AFTER' THEN
        last := sidecar.note_emptied(%10$L, %1$s, %2$s, TG_RELID, token, last);
        written := 0;
    ELSE
        earlier := sidecar.pin_settings();
        EXECUTE sidecar.improvise(%10$L, %1$s, %2$s, TG_RELID, TG_OP, TG_LEVEL)
        INTO written, only_key USING token, last, OLD, NEW;
        PERFORM sidecar.restore_settings(earlier);
    END IF;
    IF written > 0 OR TG_OP = 'TRUNCATE' THEN%12$s
        state := sidecar.note_write(
            open_event, token, (last + written)::integer, TG_OP, %1$s, written, only_key);%13$s
    END IF;
    RETURN NULL;
END $body$,
        table_id, layout.id, relation, shape.columns, shape.types,
        CASE WHEN by_row THEN 'pg_partition_root(TG_RELID)::oid' ELSE 'TG_RELID' END,
        sidecar.capture_branch(shape, table_id, layout.id, 'INSERT', by_row),
        sidecar.capture_branch(shape, table_id, layout.id, 'UPDATE', by_row),
        sidecar.capture_branch(shape, table_id, layout.id, 'DELETE', by_row),
        shape, opening, strictness, masking);
BEGIN
    -- jit is off because a plan made for a bulk write is kept for every later one.
    EXECUTE format(
        'CREATE OR REPLACE FUNCTION %s RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER '
        'SET search_path = pg_catalog, pg_temp SET jit = off %s AS %L', function_name, settings, body);
    EXECUTE format('ALTER FUNCTION %s OWNER TO %s', function_name,
                   (SELECT nspowner::regrole FROM pg_namespace WHERE nspname = 'sidecar'));
    PERFORM sidecar.revoke_from_others('FUNCTION', function_name, proacl, proowner)
    FROM pg_proc WHERE oid = function_name::regprocedure;
    IF by_row THEN
        -- Adding a partition copies the row trigger, which takes this right.
        EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s', function_name,
                       (SELECT relowner::regrole FROM pg_class WHERE oid = relation));
    END IF;
END $write$;
