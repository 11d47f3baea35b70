-- What has happened to a tracked table that its triggers could not see.

CREATE FUNCTION sidecar.broken_triggers(table_id integer, relation regclass) RETURNS SETOF text
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT format('trigger %s is missing', w.name) FROM sidecar.wanted_triggers(table_id, relation) w
    WHERE w.target = relation
      AND NOT EXISTS (SELECT FROM pg_trigger g WHERE g.tgrelid = relation AND g.tgname = w.name)
    UNION ALL
    SELECT format('trigger %s is disabled on %s', g.tgname, g.tgrelid::regclass)
    FROM (SELECT relation UNION SELECT relid FROM pg_partition_tree(relation)) tree (member)
    JOIN pg_trigger g ON g.tgrelid = member JOIN pg_proc p ON p.oid = g.tgfoid
    WHERE p.pronamespace = 'sidecar'::regnamespace AND g.tgenabled NOT IN ('O', 'A');
END;

CREATE FUNCTION sidecar.column_drift(layout sidecar.layout, relation regclass, facts jsonb) RETURNS SETOF text
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT finding
    FROM unnest(layout.columns, sidecar.column_successors(layout, facts)) WITH ORDINALITY c (was, name, place),
    LATERAL (SELECT (place - 1)::integer, (
        SELECT (n - 1)::integer FROM jsonb_array_elements_text(facts -> 'columns') WITH ORDINALITY live (c, n)
        WHERE live.c = name)) places (before, after),
    LATERAL (VALUES
        (name IS NULL, format('column %s was dropped', was)),
        (name <> was, format('column %s was renamed to %s', was, name)),
        (facts -> 'types' ->> after <> layout.types[place], format(
            'column %s changed type from %s to %s', name, layout.types[place], facts -> 'types' ->> after)),
        (NOT facts -> 'labels' -> after @> (layout.catalog -> 'labels' -> before),
         format('a label of the enum in column %s was renamed', name)),
        -- One transaction altered the column and gave the table a new file.
        (layout.catalog -> 'oid' = facts -> 'oid' AND layout.catalog -> 'file' <> facts -> 'file'
         AND facts -> 'types' ->> after = layout.types[place]
         AND facts -> 'versions' -> after <> layout.catalog -> 'versions' -> before
         AND facts -> 'versions' ->> after = (SELECT xmin::text FROM pg_class WHERE oid = relation),
         format('column %s was rewritten', name))
    ) checks (found, finding)
    WHERE found
    UNION ALL
    SELECT format('column %s was added', name) FROM jsonb_array_elements_text(facts -> 'columns') name
    WHERE array_position(sidecar.column_successors(layout, facts), name) IS NULL
    UNION ALL
    SELECT 'its columns are in another order'
    WHERE facts -> 'columns' <> to_jsonb(layout.columns)
      AND facts -> 'columns' @> to_jsonb(layout.columns) AND facts -> 'columns' <@ to_jsonb(layout.columns)
    UNION ALL
    SELECT 'its primary key was changed'
    WHERE layout.catalog -> 'primary_key' = to_jsonb(layout.key) AND sidecar.primary_key(relation) IS DISTINCT FROM
          sidecar.carry_over(layout.key, layout, sidecar.column_successors(layout, facts));
END;

CREATE FUNCTION sidecar.partition_drift(layout sidecar.layout, relation regclass, facts jsonb) RETURNS SETOF text
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH pair AS (
        SELECT was ->> 'name' AS was, live ->> 'name' AS name, (live ->> 'oid')::oid AS member
        FROM jsonb_array_elements(layout.catalog -> 'partitions') was
        FULL JOIN jsonb_array_elements(facts -> 'partitions') live
          ON was -> CASE WHEN layout.catalog -> 'oid' = facts -> 'oid' THEN 'oid' ELSE 'name' END
           = live -> CASE WHEN layout.catalog -> 'oid' = facts -> 'oid' THEN 'oid' ELSE 'name' END)
    SELECT format('partition %s was detached or dropped', was) FROM pair WHERE name IS NULL
    UNION ALL
    -- A partition created in place starts empty and is covered at once, so that is no drift.
    SELECT format(CASE WHEN attached THEN 'partition %s was attached' ELSE 'partition %s was truncated or rewritten' END, name)
    FROM pair JOIN pg_class c ON c.oid = member JOIN pg_inherits i ON i.inhrelid = member,
    LATERAL (SELECT NOT EXISTS (
        SELECT FROM pg_depend d WHERE d.classid = 'pg_type'::regclass AND d.objid = c.reltype
                                  AND d.xmin = i.xmin)) origin (attached)
    WHERE was IS NULL AND layout.catalog -> 'oid' = facts -> 'oid' AND (
        attached OR c.relfilenode <> c.oid AND NOT EXISTS (
            -- Truncating the whole table is recorded, and renews the older partitions too.
            SELECT FROM pair older JOIN pg_class o ON o.oid = older.member
            WHERE older.was IS NOT NULL AND o.xmin = c.xmin));
END;

CREATE FUNCTION sidecar.drift(table_id integer) RETURNS SETOF text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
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
    RETURN QUERY
    SELECT format('the table was renamed from %s', model.tracked_as) WHERE model.name <> model.tracked_as
    UNION ALL
    SELECT 'the table now takes part in inheritance or is a partition' FROM pg_class c
    WHERE c.oid = model.relation AND (c.relispartition OR c.relkind = 'r' AND EXISTS (
        SELECT FROM pg_inherits WHERE c.oid IN (inhrelid, inhparent)))
    UNION ALL SELECT sidecar.column_drift(layout, model.relation, facts)
    UNION ALL SELECT sidecar.partition_drift(layout, model.relation, facts);
END $$;
