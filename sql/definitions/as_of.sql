-- Which cell of an old image belongs to which column, and as_of, which puts them into today's columns.
-- after: drift

-- The table's columns today, or in its last layout if it is gone. New ones have ids below zero.
CREATE OR REPLACE FUNCTION sidecar.columns_today(table_id integer) RETURNS SETOF sidecar.past_column LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT coalesce(l.column_ids[array_position(successors, c.name)], -c.place::integer),
           c.name, facts -> 'types' ->> (c.place - 1)::integer, c.place::integer, NULL::text
    FROM sidecar.model m JOIN sidecar.layout l ON l.id = m.layout_id,
         LATERAL (SELECT CASE WHEN m.relation IS NULL THEN l.catalog || jsonb_build_object('columns', l.columns, 'types', l.types)
                              ELSE sidecar.catalog_facts(m.relation) END OFFSET 0) live (facts),
         sidecar.column_successors(l, facts) successors,
         jsonb_array_elements_text(facts -> 'columns') WITH ORDINALITY c (name, place)
    WHERE m.id = columns_today.table_id;
END;

CREATE OR REPLACE FUNCTION sidecar.columns_after(layout sidecar.layout) RETURNS SETOF sidecar.past_column LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH next AS (SELECT * FROM sidecar.layout l WHERE l.table_id = (columns_after.layout).table_id
                                                   AND l.id > (columns_after.layout).id ORDER BY l.id LIMIT 1)
    SELECT c.id, c.name, c.type, c.place::integer, NULL::text
    FROM next, unnest(next.column_ids, next.columns, next.types) WITH ORDINALITY c (id, name, type, place)
    UNION ALL
    SELECT * FROM sidecar.columns_today((columns_after.layout).table_id) WHERE NOT EXISTS (SELECT FROM next);
END;

-- The columns of an image. A drifted one has only names, which belong to its layout or to what came after.
CREATE OR REPLACE FUNCTION sidecar.image_columns(layout sidecar.layout, drifted jsonb) RETURNS SETOF sidecar.past_column
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    names text[] := layout.columns;
    masked text[] := layout.masked;
    later_names text[];
    later_ids integer[];
BEGIN
    IF drifted IS NOT NULL THEN
        names := ARRAY(SELECT jsonb_array_elements_text(drifted -> 'columns'));
        masked := ARRAY(SELECT jsonb_array_elements_text(drifted -> 'masked'));
        SELECT array_agg(a.name ORDER BY a.place), array_agg(a.id ORDER BY a.place) INTO later_names, later_ids
        FROM sidecar.columns_after(layout) a;
    END IF;
    RETURN QUERY
    SELECT found.id, c.name,
           -- A drifted image's types have no lengths.
           CASE WHEN drifted IS NULL OR drifted -> 'types' -> (c.place - 1)::integer = layout.catalog -> 'bare_types' -> (was - 1)
                THEN layout.types[was] ELSE drifted -> 'types' ->> (c.place - 1)::integer END,
           c.place::integer,
           CASE WHEN c.name = ANY (masked) THEN 'masked' WHEN layout.columns[was] = ANY (layout.ignored) THEN 'ignored' END
    FROM unnest(names) WITH ORDINALITY c (name, place),
    LATERAL (SELECT coalesce(
        CASE WHEN names = later_names THEN later_ids[c.place] END,
        layout.column_ids[array_position(layout.columns, c.name)],
        later_ids[array_position(later_names, c.name)],
        -10000 - (hashtext(c.name) & 1073741823))) found (id),
    array_position(layout.column_ids, found.id) was
    ORDER BY c.place;
END $$;

-- The table's columns at an event, as `change.drifted` has them; null if they were still the layout's.
CREATE OR REPLACE FUNCTION sidecar.drift_at(layout sidecar.layout, last_event bigint) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    shape jsonb;
BEGIN
    IF EXISTS (SELECT c.id, c.name, c.type, c.place FROM sidecar.columns_after(layout) c
               EXCEPT SELECT c.id, c.name, c.type, c.place FROM sidecar.image_columns(layout, NULL) c)
       OR cardinality(layout.columns) <> (SELECT count(*) FROM sidecar.columns_after(layout)) THEN
        WITH drifted AS MATERIALIZED (
            SELECT c.token, c.drifted, max(c.position) AS place FROM sidecar.change c
            WHERE c.table_id = layout.table_id AND c.layout_id = layout.id AND c.drifted IS NOT NULL GROUP BY 1, 2)
        SELECT d.drifted INTO shape FROM drifted d JOIN sidecar.event e ON e.token = d.token
        WHERE e.id <= last_event ORDER BY e.id DESC, d.place DESC LIMIT 1;
    END IF;
    IF shape IS NOT NULL AND sidecar.key_kinds(layout, shape) <> sidecar.key_kinds(layout, NULL) THEN
        PERFORM sidecar.not_known(
            format('the key of %s had been altered by event %s, with no baseline since',
                   (SELECT m.name FROM sidecar.model m WHERE m.id = layout.table_id), last_event),
            'Its history is whole again from the next baseline.');
    END IF;
    RETURN shape;
END $$;

-- While these stay the same, a row's key is spelled the same.
CREATE OR REPLACE FUNCTION sidecar.key_kinds(layout sidecar.layout, drifted jsonb) RETURNS text[] LANGUAGE sql STABLE
RETURN ARRAY(
    SELECT c.id || regexp_replace(regexp_replace(c.type, '^(small|big)int$', 'integer'), '^character varying[(0-9)]*$', 'text')
    FROM sidecar.image_columns(layout, drifted) c
    WHERE coalesce(drifted -> 'key', to_jsonb(layout.key)) ? c.name ORDER BY c.id);

-- Where an image has each of the columns in force. An ALTER gave older rows values that the log never saw.
CREATE OR REPLACE FUNCTION sidecar.columns_in_image(layout sidecar.layout, in_force jsonb, drifted jsonb)
RETURNS TABLE (id integer, name text, type text, place integer, hidden text, name_in_image text) LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT f.id, f.name, f.type, i.place,
           CASE WHEN i.type = f.type OR i.name = ANY (layout.key) THEN i.hidden ELSE 'unknown' END, i.name
    FROM sidecar.image_columns(layout, in_force) f LEFT JOIN sidecar.image_columns(layout, drifted) i ON i.id = f.id
    ORDER BY f.place;
END;

-- A cell in the form of its column's new type, if that can hold the same value.
CREATE OR REPLACE FUNCTION sidecar.retyped_cell(cell text, name text, old_type text, new_type text) RETURNS text
LANGUAGE plpgsql STABLE STRICT AS $$
DECLARE
    number_types text := '^(smallint|integer|bigint|real|double precision|numeric[(0-9,)-]*)$';
    converted text;
    same boolean;
BEGIN
    BEGIN
        IF old_type ~ number_types AND new_type ~ number_types THEN
            EXECUTE format('SELECT $1::numeric::%s::text', new_type) INTO converted USING cell;
            same := converted::numeric = cell::numeric;
        ELSE
            EXECUTE format('SELECT concat($1::%s)', new_type) INTO converted USING cell;
            same := converted = cell;
            IF NOT same AND old_type IN ('json', 'text') AND new_type = 'jsonb' THEN
                same := true;
            ELSIF NOT same AND to_regtype(old_type) IS NOT NULL THEN
                EXECUTE format('SELECT concat($1::%s) = $2', to_regtype(old_type)) INTO same USING converted, cell;
            END IF;
        END IF;
    EXCEPTION WHEN data_exception OR integrity_constraint_violation THEN
        same := false;
    END;
    IF NOT same THEN
        RAISE datatype_mismatch USING
            MESSAGE = format('column %s was %s then, and held a value that does not fit %s', name, old_type, new_type),
            HINT = '`sidecar as-of` gives the rows with the columns that they had.';
    END IF;
    RETURN converted;
END $$;

-- An expression that spells the image of `r` as today's row type reads it.
CREATE OR REPLACE FUNCTION sidecar.modern_image_sql(relation regclass, layout sidecar.layout, in_force jsonb, drifted jsonb)
RETURNS text LANGUAGE sql STABLE
RETURN (
    SELECT CASE
        WHEN bool_and((c.place = a.place AND c.type = t.type AND c.hidden IS NULL) IS TRUE)
             AND count(*) = coalesce(jsonb_array_length(drifted -> 'columns'), cardinality(layout.columns))
        THEN 'r.image'
        ELSE format('(SELECT textin(record_out(ROW(%s))) FROM sidecar.image_cells(r.image) cells)', string_agg(
            CASE WHEN c.place IS NULL OR c.hidden IS NOT NULL THEN 'NULL::text'
                 WHEN c.type = t.type THEN format('cells[%s]', c.place)
                 ELSE format('sidecar.retyped_cell(cells[%s], %L, %L, %L)', c.place, t.name, c.type, t.type) END,
            ', ' ORDER BY a.place)) END
    FROM (SELECT attname, row_number() OVER (ORDER BY attnum) FROM pg_attribute
          WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped) a (name, place)
    LEFT JOIN sidecar.columns_today(layout.table_id) t ON t.name = a.name
    LEFT JOIN sidecar.columns_in_image(layout, in_force, drifted) c ON c.id = t.id);

-- A row type cannot say that a value is not known, so a warning has to.
CREATE OR REPLACE FUNCTION sidecar.warn_of_gaps(layout sidecar.layout, in_force jsonb, shapes jsonb[], erased boolean) RETURNS void
LANGUAGE plpgsql STABLE AS $$
DECLARE
    model sidecar.model := (SELECT m FROM sidecar.model m WHERE m.id = layout.table_id);
    gaps text := concat_ws(', ', (
        SELECT string_agg(DISTINCT format('%s (%s)', t.name, coalesce(c.hidden, 'added since')), ', ')
        FROM unnest(shapes) shape, sidecar.columns_today(layout.table_id) t
        LEFT JOIN LATERAL sidecar.columns_in_image(layout, in_force, shape) c ON c.id = t.id
        WHERE c.id IS NULL OR c.hidden IS NOT NULL), CASE WHEN erased THEN 'erased cells' END);
    problems text;
BEGIN
    IF gaps <> '' THEN
        RAISE WARNING 'as_of gives null for what the log of % does not hold: %', model.name, gaps;
    END IF;
    IF model.active AND model.layout_id = layout.id THEN
        SELECT string_agg(finding, '; ') INTO problems FROM (
            SELECT sidecar.drift(model.id) UNION ALL SELECT sidecar.broken_triggers(model.id, model.relation)) f (finding);
    END IF;
    IF problems IS NOT NULL THEN
        RAISE WARNING 'the log of % may have missed changes: %', model.name, problems;
    END IF;
END $$;

CREATE OR REPLACE FUNCTION sidecar.typed_rows(row_type anyelement, at_event bigint, at_time timestamptz, only_key text, partial boolean)
RETURNS SETOF anyelement LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET DateStyle = 'ISO, MDY' SET TimeZone = 'UTC' SET IntervalStyle = 'postgres'
SET extra_float_digits = 3 SET bytea_output = 'hex' SET lc_monetary = 'C' SET quote_all_identifiers = off
SET array_nulls = on SET xmloption = content SET jit = off SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    target regclass := (SELECT nullif(t.typrelid, 0) FROM pg_type t WHERE t.oid = pg_typeof(row_type));
    logged integer := (SELECT m.id FROM sidecar.model m WHERE m.relation = target ORDER BY m.active DESC LIMIT 1);
    point record;
    layout sidecar.layout;
    in_force jsonb;
    shapes jsonb[];
    erased boolean;
    keys text[] := ARRAY[only_key];
BEGIN
    IF logged IS NULL THEN
        PERFORM sidecar.not_known(format('the log has no table of type %s', pg_typeof(row_type)),
                                  'Pass a null of a tracked table''s type, such as NULL::booking.');
    END IF;
    point := sidecar.point_in_history(logged, at_event, at_time);
    SELECT * INTO layout FROM sidecar.layout l WHERE l.id = point.layout_id;
    in_force := sidecar.drift_at(layout, point.last_event);
    IF only_key IS NOT NULL THEN
        BEGIN
            keys := ARRAY(SELECT DISTINCT unnest(k.keys) FROM sidecar.recorded_keys(layout, keys, false) k
                          WHERE k.layout_id = layout.id);
        EXCEPTION WHEN data_exception THEN
            NULL;  -- What cannot be a key is no row's.
        END;
    END IF;
    SELECT coalesce(array_agg(DISTINCT c.drifted), '{NULL}'), bool_or(c.erased IS NOT NULL) INTO shapes, erased
    FROM sidecar.change c
    WHERE c.table_id = logged AND c.layout_id = layout.id AND c.new IS NOT NULL AND (only_key IS NULL OR c.key = ANY (keys));
    PERFORM sidecar.warn_of_gaps(layout, in_force, shapes, erased);
    RETURN QUERY EXECUTE format(
        'SELECT %s FROM (SELECT (CASE %s END)::%s FROM unnest($3) wanted, sidecar.vouched_images($1, $2, wanted, $4) r '
        'OFFSET 0) whole (r), LATERAL (SELECT (whole.r).*) stored',
        -- Images leave out virtual columns.
        (SELECT string_agg(CASE a.attgenerated
                    WHEN 'v' THEN format('(%s)::%s', pg_get_expr(d.adbin, d.adrelid), format_type(a.atttypid, a.atttypmod))
                    ELSE format('stored.%I', a.attname) END, ', ' ORDER BY a.attnum)
         FROM pg_attribute a LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
         WHERE a.attrelid = target AND a.attnum > 0 AND NOT a.attisdropped),
        (SELECT string_agg(format('WHEN r.drifted IS NOT DISTINCT FROM %L THEN %s', shape,
                                  sidecar.modern_image_sql(target, layout, in_force, shape)), ' ')
         FROM unnest(shapes) shape),
        pg_typeof(row_type))
    USING layout, point.last_event, keys, partial;
END $$;

CREATE OR REPLACE FUNCTION sidecar.as_of(row_type anyelement, at bigint, model_id text DEFAULT NULL, partial boolean DEFAULT false)
RETURNS SETOF anyelement LANGUAGE sql STABLE AS 'SELECT * FROM sidecar.typed_rows($1, $2, NULL, $3, $4)';

CREATE OR REPLACE FUNCTION sidecar.as_of(row_type anyelement, at timestamptz, model_id text DEFAULT NULL, partial boolean DEFAULT false)
RETURNS SETOF anyelement LANGUAGE sql STABLE AS 'SELECT * FROM sidecar.typed_rows($1, NULL, $2, $3, $4)';

-- For a quoted point, which PostgreSQL could take for either. A time is read in the caller's zone.
CREATE OR REPLACE FUNCTION sidecar.as_of(row_type anyelement, at text, model_id text DEFAULT NULL, partial boolean DEFAULT false)
RETURNS SETOF anyelement LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT * FROM sidecar.typed_rows(
        $1, (CASE WHEN $2 ~ '^[0-9]+$' THEN $2 END)::bigint, (CASE WHEN $2 !~ '^[0-9]+$' THEN $2 END)::timestamptz, $3, $4)
$$;
COMMENT ON FUNCTION sidecar.as_of(anyelement, bigint, text, boolean) IS 'Public. A table after an event.';
COMMENT ON FUNCTION sidecar.as_of(anyelement, timestamptz, text, boolean) IS 'Public. A table at a time.';
COMMENT ON FUNCTION sidecar.as_of(anyelement, text, text, boolean) IS 'Public. A table at a quoted event or time.';
