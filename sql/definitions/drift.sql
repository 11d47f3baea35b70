-- What has happened to a tracked table that its triggers could not see.
-- after: models

-- Changes when a table is made anew, by a restore too, even if it gets the same OID.
CREATE OR REPLACE FUNCTION sidecar.incarnation(relation regclass) RETURNS text LANGUAGE sql STABLE
RETURN (SELECT c.oid::text || '/' || d.xmin::text FROM pg_class c
        JOIN pg_depend d ON d.classid = 'pg_type'::regclass AND d.objid = c.reltype AND d.deptype = 'i'
        WHERE c.oid = relation);

-- Notes a sign of drift that the catalog may later no longer show, once for each layout.
CREATE OR REPLACE FUNCTION sidecar.note_drift(layout integer, what text, relation regclass) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    noted text := coalesce(current_setting('sidecar.sighted', true), '');
    mark text := concat('(', layout, what, relation::oid, ')');
BEGIN
    IF strpos(noted, mark) > 0 THEN
        RETURN;
    END IF;
    noted := set_config('sidecar.sighted', noted || mark, true);
    -- Reading first would make serializable writers conflict with each other.
    IF current_setting('transaction_isolation') <> 'serializable' THEN
        PERFORM FROM sidecar.sighting WHERE layout_id = layout AND member = relation AND kind = what LIMIT 1;
    END IF;
    IF NOT FOUND THEN
        INSERT INTO sidecar.sighting
        VALUES (layout, what, relation, relation::text, sidecar.incarnation(pg_partition_root(relation)));
    END IF;
END $$;

CREATE OR REPLACE FUNCTION sidecar.primary_key(relation regclass) RETURNS text[] LANGUAGE sql STABLE
RETURN (
    SELECT array_agg(a.attname::text ORDER BY k.ordinal)
    FROM pg_constraint c, unnest(c.conkey) WITH ORDINALITY k (number, ordinal), pg_attribute a
    WHERE c.conrelid = relation AND c.contype = 'p' AND a.attrelid = relation AND a.attnum = k.number);

-- What the text of a type's values depends on, at any depth: enum labels and composites' fields.
CREATE OR REPLACE FUNCTION sidecar.type_parts(type oid) RETURNS TABLE (part text, id text) LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH RECURSIVE inner_type (oid) AS (
        SELECT type
        UNION
        SELECT child FROM inner_type JOIN pg_type t USING (oid), LATERAL (
            VALUES (t.typelem), (t.typbasetype)
            UNION ALL SELECT rngsubtype FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid)
            UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0) c (child)
        WHERE child <> 0)
    SELECT e.enumlabel::text, e.oid::text FROM inner_type JOIN pg_enum e ON e.enumtypid = inner_type.oid
    UNION ALL
    SELECT string_agg(format_type(a.atttypid, a.atttypmod), ', ' ORDER BY a.attnum), array_agg(a.attnum ORDER BY a.attnum)::text
    FROM inner_type JOIN pg_type t USING (oid)
    JOIN pg_attribute a ON a.attrelid = t.typrelid AND a.attnum > 0 AND NOT a.attisdropped GROUP BY t.oid;
END;

-- What drift is later measured against. Numbers and versions hold only within one incarnation.
CREATE OR REPLACE FUNCTION sidecar.catalog_facts(relation regclass) RETURNS jsonb LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off
RETURN (
    SELECT jsonb_build_object(
        'incarnation', sidecar.incarnation(relation),
        'files', (SELECT jsonb_object_agg(oid, relfilenode) FROM pg_class WHERE relkind = 'r'
                  AND oid IN (SELECT relation UNION SELECT relid FROM pg_partition_tree(relation))),
        'columns', coalesce(jsonb_agg(a.attname ORDER BY a.attnum), '[]'),
        'types', jsonb_agg(format_type(a.atttypid, a.atttypmod) ORDER BY a.attnum),
        'bare_types', jsonb_agg(a.atttypid::regtype::text ORDER BY a.attnum),
        'numbers', coalesce(jsonb_agg(a.attnum ORDER BY a.attnum), '[]'),
        'versions', jsonb_agg(a.xmin::text ORDER BY a.attnum),
        'parts', jsonb_agg(parts.names ORDER BY a.attnum),
        'part_ids', jsonb_agg(parts.ids ORDER BY a.attnum),
        'primary_key', sidecar.primary_key(relation),
        'partitions', ARRAY(
            SELECT jsonb_build_object('name', relid::text, 'oid', relid::oid, 'attached', i.xmin::text)
            FROM pg_partition_tree(relation) JOIN pg_inherits i ON i.inhrelid = relid WHERE level > 0))
        -- Under these, keys with different texts can be equal, and that outlasts the table.
        || coalesce((SELECT jsonb_build_object('collations', jsonb_object_agg(attname, c.oid::regcollation::text))
                     FROM pg_attribute JOIN pg_collation c ON c.oid = attcollation
                     WHERE attrelid = relation AND NOT attisdropped AND NOT c.collisdeterministic
                     HAVING count(*) > 0), '{}')
    FROM pg_attribute a, LATERAL (
        SELECT coalesce(array_agg(part), '{}'), coalesce(array_agg(id || ' ' || part), '{}')
        FROM sidecar.type_parts(a.atttypid) WHERE a.atttypid >= 16384) parts (names, ids)
    WHERE a.attrelid = relation AND a.attnum > 0 AND NOT a.attisdropped AND a.attgenerated <> 'v');

-- Today's name for each column of a layout; null if it was dropped. Column numbers tell a rename
-- from a drop, but a restore renumbers them: then only a new name in the same place can.
CREATE OR REPLACE FUNCTION sidecar.column_successors(layout sidecar.layout, facts jsonb) RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN ARRAY(
    -- Each reading of a stored catalog unpacks the whole of it, so it is not read for each column.
    WITH known AS MATERIALIZED (
        SELECT layout.catalog -> 'incarnation' = facts -> 'incarnation' AS same_table,
               layout.catalog -> 'numbers' AS numbers,
               ARRAY(SELECT jsonb_array_elements(facts -> 'numbers')) AS live_numbers)
    SELECT CASE
        WHEN same_table THEN facts -> 'columns' ->> (array_position(live_numbers, numbers -> i) - 1)
        WHEN facts -> 'columns' ? name THEN name
        WHEN facts -> 'columns' ->> i <> ALL (layout.columns) AND facts -> 'types' ->> i = layout.types[ordinal]
        THEN facts -> 'columns' ->> i END
    FROM known, unnest(layout.columns) WITH ORDINALITY c (name, ordinal),
         LATERAL (SELECT (ordinal - 1)::integer) zero (i)
    ORDER BY ordinal);

CREATE OR REPLACE FUNCTION sidecar.carry_over(names text[], layout sidecar.layout, successors text[]) RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN array_remove(ARRAY(
    SELECT successors[array_position(layout.columns, name)] FROM unnest(names) name), NULL);

-- The transactions that may have rewritten the table since the layout began. A rewrite renews the
-- catalog rows of the table, its TOAST table and its indexes, and any that is still as it left it will do.
CREATE OR REPLACE FUNCTION sidecar.rewriters(layout sidecar.layout, facts jsonb) RETURNS text[] LANGUAGE sql STABLE
RETURN ARRAY(
    SELECT witness.xmin::text
    FROM jsonb_each_text(facts -> 'files') live (member, file) JOIN pg_class c ON c.oid = member::oid
    JOIN pg_class witness ON witness.oid = ANY (
        ARRAY[c.oid, c.reltoastrelid] || ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = c.oid))
    WHERE file <> coalesce(layout.catalog -> 'files' ->> member, member));

CREATE OR REPLACE FUNCTION sidecar.column_drift(layout sidecar.layout, relation regclass, facts jsonb) RETURNS SETOF text
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT finding
    FROM unnest(layout.columns, sidecar.column_successors(layout, facts)) WITH ORDINALITY c (was, name, ordinal),
    LATERAL (SELECT (ordinal - 1)::integer, (
        SELECT (n - 1)::integer FROM jsonb_array_elements_text(facts -> 'columns') WITH ORDINALITY live (c, n)
        WHERE live.c = name)) places (before, after),
    LATERAL (SELECT layout.catalog -> 'incarnation' = facts -> 'incarnation') incarnation (same_table),
    LATERAL (SELECT CASE WHEN same_table THEN 'part_ids' ELSE 'parts' END) compared (parts),
    LATERAL (VALUES
        (name IS NULL, format('column %s was dropped', was)),
        (name <> was, format('column %s was renamed to %s', was, name)),
        (facts -> 'types' ->> after <> layout.types[ordinal], format(
            'column %s changed type from %s to %s', name, layout.types[ordinal], facts -> 'types' ->> after)),
        (facts -> 'types' ->> after = layout.types[ordinal]
         AND NOT facts -> parts -> after @> (layout.catalog -> parts -> before),
         format('an enum label or a composite type in column %s was changed', name)),
        -- One transaction altered the column and gave the table a new file.
        (same_table AND facts -> 'types' ->> after = layout.types[ordinal]
         AND facts -> 'versions' -> after <> layout.catalog -> 'versions' -> before
         AND facts -> 'versions' ->> after = ANY (sidecar.rewriters(layout, facts))
         -- Debian's 15.20 gives that column a new pg_attver, and the same one to every column after it.
         AND NOT EXISTS (
             SELECT FROM pg_attribute a JOIN pg_attribute earlier USING (attrelid), unnest(a.attoptions) stamp
             WHERE attrelid = relation AND a.attname = name AND stamp ^@ 'pg_attver='
               AND earlier.attnum < a.attnum AND NOT earlier.attisdropped
               AND earlier.xmin = a.xmin AND stamp = ANY (earlier.attoptions)),
         format('column %s was rewritten', name))
    ) checks (found, finding)
    WHERE found
    UNION ALL
    -- The subquery makes it one call, and not one for each column.
    SELECT format('column %s was added', name) FROM jsonb_array_elements_text(facts -> 'columns') name
    WHERE array_position((SELECT sidecar.column_successors(layout, facts)), name) IS NULL
    UNION ALL
    SELECT 'its columns are in another order'
    WHERE facts -> 'columns' <> to_jsonb(layout.columns)
      AND facts -> 'columns' @> to_jsonb(layout.columns) AND facts -> 'columns' <@ to_jsonb(layout.columns)
    UNION ALL
    SELECT 'its primary key was changed'
    WHERE layout.catalog -> 'primary_key' = to_jsonb(layout.key) AND sidecar.primary_key(relation) IS DISTINCT FROM
          sidecar.carry_over(layout.key, layout, sidecar.column_successors(layout, facts));
END;

-- ATTACH PARTITION marks the columns as inherited in the very command that links the partition.
CREATE OR REPLACE FUNCTION sidecar.created_in_place(member regclass) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM pg_class c JOIN pg_inherits i ON i.inhrelid = c.oid
    JOIN pg_depend d ON d.classid = 'pg_type'::regclass AND d.objid = c.reltype AND d.xmin = i.xmin
    WHERE c.oid = member AND NOT EXISTS (
        SELECT FROM pg_attribute a
        WHERE a.attrelid = member AND a.attnum > 0 AND a.xmin = i.xmin AND a.cmin = i.cmin));

CREATE OR REPLACE FUNCTION sidecar.partition_drift(layout sidecar.layout, relation regclass, facts jsonb) RETURNS SETOF text
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH live AS (
        SELECT p.*, c.relfilenode, c.xmin AS version
        FROM jsonb_to_recordset(facts -> 'partitions') p (name text, oid oid, attached text)
        JOIN pg_class c ON c.oid = p.oid
    ), known AS (
        -- A restore keeps only names.
        SELECT k.name AS was, k.attached, k.in_layout, live.oid, same_table
        FROM (SELECT name, oid, attached, true, layout.catalog ->> 'incarnation'
              FROM jsonb_to_recordset(layout.catalog -> 'partitions') p (name text, oid oid, attached text)
              UNION
              SELECT name, member, NULL, false, incarnation FROM sidecar.sighting
              WHERE layout_id = layout.id AND kind = 'new partition') k (name, oid, attached, in_layout, incarnation)
        CROSS JOIN LATERAL (SELECT k.incarnation = facts ->> 'incarnation') s (same_table)
        LEFT JOIN live ON CASE WHEN same_table THEN live.oid = k.oid ELSE live.name = k.name END
    ), added AS (
        SELECT * FROM live WHERE NOT EXISTS (
            SELECT FROM known WHERE known.oid = live.oid AND (in_layout OR NOT same_table))
    )
    SELECT format('partition %s was detached or dropped', was) FROM known WHERE oid IS NULL
    UNION
    SELECT format('partition %s was detached and attached again', live.name)
    FROM known JOIN live USING (oid) WHERE same_table AND known.attached <> live.attached
    UNION
    -- A partition created in place starts empty and is covered at once, so that is no drift.
    -- A restore attaches them all, so after one only a partition that holds something counts.
    SELECT format('partition %s was attached', name) FROM added
    WHERE NOT sidecar.created_in_place(oid)
      AND (layout.catalog -> 'incarnation' = facts -> 'incarnation' OR pg_relation_size(oid) > 0)
    UNION
    -- Truncating the whole table is recorded, and renews the older partitions too.
    SELECT format('partition %s was truncated or rewritten', name) FROM added
    WHERE layout.catalog -> 'incarnation' = facts -> 'incarnation' AND relfilenode NOT IN (0, oid)
      AND NOT EXISTS (SELECT FROM pg_trigger g WHERE g.tgrelid = added.oid AND g.tgname = 'sidecar_truncate')
      AND NOT EXISTS (SELECT FROM known JOIN live older USING (oid) WHERE in_layout AND older.version = added.version)
    UNION
    SELECT format('partition %s was truncated by a transaction that may not have seen all its rows', name)
    FROM sidecar.sighting WHERE layout_id = layout.id AND kind = 'blind truncate';
END;

CREATE OR REPLACE FUNCTION sidecar.drift(table_id integer) RETURNS SETOF text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off SET quote_all_identifiers = off AS $$
DECLARE
    model sidecar.model := (SELECT m FROM sidecar.model m WHERE m.id = table_id);
    layout sidecar.layout := (SELECT l FROM sidecar.layout l WHERE l.id = model.layout_id);
    facts jsonb;
BEGIN
    IF model.relation IS NULL THEN
        RETURN NEXT 'the table was dropped';
        RETURN;
    END IF;
    facts := sidecar.catalog_facts(model.relation);
    RETURN QUERY SELECT sidecar.column_drift(layout, model.relation, facts);
    IF NOT FOUND THEN
        RETURN QUERY SELECT 'it was written to while it had other columns' FROM sidecar.sighting s
        WHERE s.layout_id = layout.id AND s.kind = 'other columns' LIMIT 1;
    END IF;
    RETURN QUERY
    SELECT format('the table was renamed from %s', model.tracked_as) WHERE model.name <> model.tracked_as
    UNION ALL SELECT 'now ' || reason FROM sidecar.unfitness(model.relation) reason WHERE reason IS NOT NULL
    UNION ALL (SELECT sidecar.partition_drift(layout, model.relation, facts) ORDER BY 1);
END $$;
