-- The statements that record changed rows. A table's capture function (capture_function.sql) has them
-- written into it. When the table's columns are no longer the ones that it was written for, it has
-- them written afresh for each call, so no write fails or is missed.

-- Asks the parser, because a query of pg_attribute would answer from the transaction's snapshot.
CREATE OR REPLACE FUNCTION sidecar.live_columns(relation regclass, OUT columns text[], OUT types text[])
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
CREATE OR REPLACE FUNCTION sidecar.unchanged_table(name text, columns text[], types text[]) RETURNS oid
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
CREATE OR REPLACE FUNCTION sidecar.adapt_shape(known sidecar.shape, columns text[], types text[])
RETURNS sidecar.shape LANGUAGE sql IMMUTABLE
RETURN ROW(
    columns, types,
    (SELECT CASE WHEN count(name) = count(*) THEN array_agg(name ORDER BY ordinal) ELSE '{}' END
     FROM unnest(known.key) WITH ORDINALITY part (was, ordinal),
          LATERAL (SELECT columns[array_position(known.columns, was)]) same_place (neighbour),
          LATERAL (SELECT CASE WHEN was = ANY (columns) THEN was
                               WHEN neighbour <> ALL (known.columns) AND known.masked <@ columns
                               THEN neighbour END) found (name)),
    ARRAY(WITH live AS (
              SELECT name, ordinal, (name IN (known.columns[ordinal], kept[ordinal])) IS TRUE AS in_place
              FROM unnest(columns) WITH ORDINALITY c (name, ordinal),
                   (SELECT ARRAY(SELECT was FROM unnest(known.columns) was WHERE was = ANY (columns))) k (kept))
          SELECT name FROM live
          WHERE name = ANY (known.masked)
             OR NOT in_place AND NOT known.masked <@ ARRAY(SELECT name FROM live WHERE in_place)
          ORDER BY ordinal),
    ARRAY(SELECT name FROM unnest(columns) name WHERE name = ANY (known.ignored))
)::sidecar.shape;

-- The INSERT that records the rows `o` (before) and `n` (after) of `source`.
-- `given` holds its leading values: token, position, table, layout, and last the drifted shape.
CREATE OR REPLACE FUNCTION sidecar.capture_sql(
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
CREATE OR REPLACE FUNCTION sidecar.bulk_update_sql(shape sidecar.shape, given text[]) RETURNS text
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
        'FROM (%s FROM old_rows r) o FULL JOIN (%7$s FROM new_rows r) n USING (ordinal) '
        'WHERE (SELECT sidecar.in_request()) OR %8$s IS NOT TRUE',
        given[1], given[2], given[3], given[4], coalesce(secrets.changed, 'NULL'), given[5],
        format('SELECT row_number() OVER () AS ordinal, %s AS key, %s AS image%s%s',
               sidecar.key_sql('r', shape.columns, shape.types, shape.key),
               sidecar.image_sql('r', shape.columns, shape.masked), watched, secrets.cells),
        CASE WHEN watched IS NULL THEN '(o.image = n.image)' ELSE 'record_image_eq(o.watched, n.watched)' END);
END $$;

CREATE OR REPLACE FUNCTION sidecar.transition_sql(shape sidecar.shape, operation text, many boolean, given text[])
RETURNS text LANGUAGE sql IMMUTABLE
RETURN CASE WHEN operation = 'UPDATE' AND many THEN sidecar.bulk_update_sql(shape, given)
            ELSE sidecar.capture_sql(shape, operation, 'o', 'n', CASE operation
                WHEN 'INSERT' THEN 'FROM new_rows n' WHEN 'DELETE' THEN 'FROM old_rows o'
                ELSE 'FROM old_rows o, new_rows n' END, given) END;

-- Makes such an INSERT give its number of rows, and the key if that is one.
CREATE OR REPLACE FUNCTION sidecar.counted_sql(statement text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN format('WITH noted AS (%s RETURNING key) '
              'SELECT count(*), CASE count(*) WHEN 1 THEN min(key) END FROM noted', statement);

-- The statement for a table that has drifted, or is being truncated. $1 is the token, $2 the
-- last position, and $3 and $4 are a row trigger's OLD and NEW.
CREATE OR REPLACE FUNCTION sidecar.dynamic_capture_sql(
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
        PERFORM sidecar.note_drift(layout_id, 'other columns', root);
    END IF;
    IF operation IN ('TRUNCATE', 'REFILL') THEN
        readable := has_table_privilege(relation, 'SELECT') AND NOT row_security_active(relation);
        IF relation <> root AND (NOT readable OR current_setting('transaction_isolation') NOT LIKE 'read %') THEN
            PERFORM sidecar.note_drift(layout_id, 'blind truncate', relation);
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
CREATE OR REPLACE FUNCTION sidecar.note_emptied(
    known sidecar.shape, table_id integer, layout integer, relation regclass, token bigint, last integer
) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    earlier jsonb := sidecar.pin_settings();
    refilled integer;
BEGIN
    INSERT INTO sidecar.change VALUES (token, last + 1, table_id, layout, pg_trigger_depth() > 1);
    DELETE FROM sidecar.sighting WHERE layout_id = layout AND kind = 'blind truncate';
    EXECUTE sidecar.dynamic_capture_sql(known, table_id, layout, relation, 'REFILL', 'STATEMENT')
    INTO refilled USING token, last + 1;
    PERFORM sidecar.restore_settings(earlier), set_config('sidecar.sighted', '', true);
    RETURN last + 1 + refilled;
END $$;
