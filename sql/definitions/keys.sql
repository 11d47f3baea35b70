-- From a key that someone gives to the texts under which the log has its rows. The log stores a key as
-- text, but equal keys can be spelled differently: Sam and sam in citext, 1.5 and 1.50 in numeric.
-- after: drift images models

-- A column's type without its domains: bare, and with its length or scale. One that is gone counts as text.
-- `one_spelling` says that equal values of it have the same text, under a deterministic collation.
CREATE OR REPLACE FUNCTION sidecar.key_type(type text, OUT bare text, OUT sized text, OUT one_spelling boolean)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    known pg_type;
BEGIN
    BEGIN
        sized := CASE WHEN to_regtype(type) IS NULL THEN 'text' ELSE type END;
    EXCEPTION WHEN insufficient_privilege THEN
        sized := 'text';
    END;
    LOOP
        SELECT * INTO known FROM pg_type WHERE oid = to_regtype(sized);
        EXIT WHEN known.typtype <> 'd';
        sized := format_type(known.typbasetype, known.typtypmod);
    END LOOP;
    bare := format_type(known.oid, -1);
    one_spelling := known.typtype = 'e' OR bare IN ('numeric', 'bpchar') AND sized <> bare OR known.oid = ANY (
        '{int2, int4, int8, uuid, text, varchar, name, bool, bytea, date, time, timetz, timestamp, timestamptz,
          inet, cidr, macaddr, macaddr8, oid, money, bit, varbit}'::regtype[]);
END $$;

-- The text that a key of these types has in the log. A cast to char(3) or numeric(5, 2) would cut or round
-- a longer value into another row's key, so such a value keeps its own text.
CREATE OR REPLACE FUNCTION sidecar.spelled_key(types text[], parts text[]) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    names text[];
    cells text;
    spelled text;
BEGIN
    SELECT array_agg('part' || n ORDER BY n), string_agg(format(
        CASE WHEN t.sized = t.bare THEN '$1[%1$s]::%2$s AS part%1$s'
             ELSE 'CASE WHEN record_eq(ROW($1[%1$s]::%2$s), ROW($1[%1$s]::%3$s::%2$s)) THEN $1[%1$s]::%3$s '
                  'ELSE $1[%1$s]::%2$s END AS part%1$s' END, n, t.bare, t.sized), ', ')
    INTO names, cells FROM unnest(types) WITH ORDINALITY part (type, n), sidecar.key_type(type) t;
    EXECUTE format('SELECT %s FROM (SELECT %s) t', sidecar.key_sql('t', names, types, names), cells)
    INTO spelled USING parts;
    RETURN spelled;
END $$;

-- The key texts of some layouts that equal `parts` as values of these types, its own spelling first.
-- `collations` has those that are not deterministic. `live_keys` is a query for more texts to try, or null.
-- Ordinary types have one spelling, and nothing is read. For any other, every key is cast and compared.
CREATE OR REPLACE FUNCTION sidecar.equal_keys(
    layout_ids integer[], types text[], collations text[], parts text[], live_keys text
) RETURNS text[] LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    spelled text := sidecar.spelled_key(types, parts);
    test text;
    recorded text;
    equal text[];
    one record;
    same boolean;
BEGIN
    -- record_eq uses each type's own equality, in whatever schema its operator is.
    SELECT format('record_eq(ROW(%s), ROW(%s))',
                  string_agg(format('(%s)::%s%s', cell, t.bare, clause), ', ' ORDER BY n),
                  string_agg(format('$1[%s]::%s%s', n, t.bare, clause), ', ' ORDER BY n))
    INTO test
    FROM unnest(types, collations) WITH ORDINALITY part (type, collation_name, n), sidecar.key_type(type) t,
    LATERAL (SELECT ' COLLATE ' || to_regcollation(collation_name)::text FROM pg_type
             WHERE oid = to_regtype(t.bare) AND typcollation <> 0 UNION ALL SELECT NULL LIMIT 1) c (clause),
    LATERAL (SELECT format('CASE WHEN cells IS NOT NULL THEN cells[%s] ELSE %s END', n, CASE cardinality(types)
        WHEN 1 THEN $sql$nullif(key, E'\\N')$sql$ ELSE format('key::jsonb ->> %s', n - 1) END)) k (cell)
    HAVING NOT bool_and(t.one_spelling AND clause IS NULL);
    IF test IS NULL THEN
        RETURN ARRAY[spelled];
    END IF;
    -- A key that was too long is stored as a digest, so its cells come from the image.
    recorded := $sql$
        SELECT side.key, CASE WHEN starts_with(side.key, 'sha256:') AND c.drifted IS NULL THEN (
            SELECT array_agg((sidecar.image_cells(side.image))[array_position(l.columns, name)] ORDER BY n)
            FROM sidecar.layout l, unnest(l.key) WITH ORDINALITY part (name, n) WHERE l.id = c.layout_id) END
        FROM sidecar.change c, LATERAL (VALUES (c.key, coalesce(c.new, c.old)), (c.old_key, c.old)) side (key, image)
        WHERE c.table_id = (SELECT table_id FROM sidecar.layout WHERE id = $2[1])
          AND c.layout_id = ANY ($2) AND side.key IS NOT NULL
        UNION ALL
        SELECT key, NULL FROM sidecar.unlogged WHERE layout_id = ANY ($2)
        UNION ALL
        -- A request can name a row and not change it.
        SELECT key, NULL FROM sidecar.event
        WHERE table_id = (SELECT table_id FROM sidecar.layout WHERE id = $2[1])
          AND id >= (SELECT min(since_event) FROM sidecar.layout WHERE id = ANY ($2))
          AND request_type IS NOT NULL AND key IS NOT NULL$sql$
        || coalesce(' UNION ALL SELECT *, NULL FROM (' || live_keys || ') live', '');
    recorded := format('SELECT key COLLATE "default", cells FROM (%s OFFSET 0) recorded (key, cells)', recorded);
    BEGIN
        EXECUTE format('SELECT ARRAY(SELECT DISTINCT key COLLATE "C" FROM (%s) r WHERE %s ORDER BY 1)', recorded, test)
        INTO equal USING parts, layout_ids;
    EXCEPTION
        WHEN undefined_function THEN
            NULL;  -- The type has no equality.
        WHEN data_exception THEN
            -- Some text is no longer a value of the type, as after a change of the column. Try each by itself.
            FOR one IN EXECUTE format('SELECT DISTINCT * FROM (%s) r', recorded) USING parts, layout_ids LOOP
                BEGIN
                    EXECUTE format('SELECT %s FROM (SELECT $2, $3) r (key, cells)', test)
                    INTO same USING parts, one.key, one.cells;
                    equal := equal || CASE WHEN same THEN ARRAY[one.key] END;
                EXCEPTION WHEN data_exception THEN
                    NULL;
                END;
            END LOOP;
    END;
    RETURN spelled || array_remove(equal, spelled);
END $$;

-- Each way in which a table's key has been defined, newest first, with the layouts whose changes may
-- have such keys. The live table can be ahead of its layout. It also knows collations that older layouts lack.
CREATE OR REPLACE FUNCTION sidecar.key_definitions(table_id integer)
RETURNS TABLE (layout_ids integer[], column_ids integer[], types text[], collations text[], live_keys text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_column
DECLARE
    model record := (SELECT m FROM sidecar.model m WHERE m.id = key_definitions.table_id);
    newest sidecar.layout := (SELECT l FROM sidecar.layout l WHERE l.id = model.layout_id);
    live_names text[] := newest.key;
    newest_ids integer[] := ARRAY(SELECT newest.column_ids[array_position(newest.columns, k)] FROM unnest(newest.key) k);
    live record;
BEGIN
    IF model.relation IS NOT NULL AND NOT live_names <@ ARRAY(
        SELECT attname::text COLLATE "default" FROM pg_attribute WHERE attrelid = model.relation
    ) THEN
        live_names := sidecar.carry_over(
            newest.key, newest, sidecar.column_successors(newest, sidecar.catalog_facts(model.relation)));
    END IF;
    SELECT array_agg(format_type(a.atttypid, a.atttypmod) ORDER BY n) AS types,
           array_agg(CASE WHEN NOT c.collisdeterministic THEN c.oid::regcollation::text END ORDER BY n) AS collations
    INTO live
    FROM unnest(live_names) WITH ORDINALITY part (name, n)
    JOIN pg_attribute a ON a.attrelid = model.relation AND a.attname = part.name::name
    LEFT JOIN pg_collation c ON c.oid = a.attcollation
    HAVING count(*) = cardinality(newest.key);
    RETURN QUERY
    SELECT array_agg(DISTINCT d.id), d.ids, d.types, d.collations, max(d.live_keys)
    FROM (
        SELECT newest.id, newest_ids, live.types, live.collations, format(
            'SELECT %s FROM %s t', sidecar.key_sql('t', live_names, live.types, live_names), model.relation::regclass)
        WHERE live.types IS NOT NULL
        UNION ALL
        SELECT l.id, k.ids, k.types,
               CASE WHEN k.ids = newest_ids AND NOT l.catalog ? 'collations' THEN coalesce(live.collations, k.collations)
                    ELSE k.collations END, NULL
        FROM sidecar.layout l, LATERAL (
            SELECT array_agg(l.column_ids[i] ORDER BY n), array_agg(l.types[i] ORDER BY n),
                   array_agg(l.catalog -> 'collations' ->> name ORDER BY n)
            FROM unnest(l.key) WITH ORDINALITY part (name, n), array_position(l.columns, name) i) k (ids, types, collations)
        WHERE l.table_id = key_definitions.table_id) d (id, ids, types, collations, live_keys)
    GROUP BY d.ids, d.types, d.collations ORDER BY max(d.id) DESC, count(d.live_keys) DESC;
END $$;

-- The texts under which each layout of a table may have the rows with a key, given as its parts or as a
-- model_id. Each layout compares by its own types, and also looks for what later ones found in the same
-- columns. It is an error if the key cannot be one of `layout`. `live` also tries the table's own rows.
CREATE OR REPLACE FUNCTION sidecar.recorded_keys(layout sidecar.layout, parts text[], live boolean)
RETURNS TABLE (layout_id integer, keys text[]) LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET DateStyle = 'ISO, MDY' SET TimeZone = 'UTC' SET IntervalStyle = 'postgres'
SET extra_float_digits = 3 SET bytea_output = 'hex' SET lc_monetary = 'C' SET quote_all_identifiers = off
SET array_nulls = on AS $$
DECLARE
    -- The model_id of a null or a very long key is not a value of its type.
    verbatim text[] := CASE WHEN cardinality(parts) = 1 AND parts[1] ~ '^(\\N|sha256:[0-9a-f]{64})$' THEN parts END;
    found_later jsonb := '{}';
    definition record;
    given text[];
BEGIN
    FOR definition IN SELECT * FROM sidecar.key_definitions(layout.table_id) LOOP
        keys := coalesce(verbatim, '{}') || ARRAY(SELECT jsonb_array_elements_text(found_later -> definition.column_ids::text));
        BEGIN
            given := parts;
            IF cardinality(definition.types) > 1 AND cardinality(parts) = 1 AND starts_with(parts[1], '[') THEN
                given := ARRAY(SELECT jsonb_array_elements_text(parts[1]::jsonb));
            END IF;
            IF cardinality(given) <> cardinality(definition.types) THEN
                RAISE array_subscript_error USING MESSAGE = 'the key has another number of columns';
            END IF;
            keys := sidecar.equal_keys(definition.layout_ids, definition.types, definition.collations, given,
                                       CASE WHEN live THEN definition.live_keys END) || keys;
        EXCEPTION WHEN data_exception OR integrity_constraint_violation THEN
            IF keys = '{}' AND layout.id = ANY (definition.layout_ids) AND definition.types = ARRAY(
                SELECT layout.types[array_position(layout.columns, name)] FROM unnest(layout.key) name
            ) THEN
                RAISE;
            END IF;
        END;
        found_later := found_later || jsonb_build_object(definition.column_ids::text, keys);
        RETURN QUERY SELECT id, keys FROM unnest(definition.layout_ids) id;
    END LOOP;
END $$;
