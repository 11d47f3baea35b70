-- name: tables
-- $1: a table's name, or null for all that are tracked.
SELECT json_build_object(
    'id', m.id, 'name', m.name, 'schema', m.schema_name, 'relname', m.table_name,
    'oid', m.relation::bigint, 'layout_id', m.layout_id,
    'key', (shape).key, 'masked', (shape).masked, 'ignored', (shape).ignored,
    'key_sql', sidecar.key_sql('t', live.names, live.types, (shape).key),
    'image_sql', sidecar.image_sql('t', live.names, (shape).masked),
    'columns', live.columns,
    'unique_key', EXISTS (
        SELECT FROM pg_index i
        WHERE i.indrelid = m.relation AND i.indisunique AND i.indpred IS NULL AND i.indexprs IS NULL
          AND ARRAY(SELECT attname::text FROM pg_attribute
                    WHERE attrelid = i.indrelid AND attnum = ANY (i.indkey)) <@ (shape).key),
    'has_row_triggers', EXISTS (
        SELECT FROM pg_trigger g
        WHERE g.tgtype & 3 = 3 AND g.tgenabled IN ('O', 'A')
          AND g.tgrelid IN (SELECT m.relation UNION SELECT relid FROM pg_partition_tree(m.relation))),
    'takes_groups', (
        SELECT c.relkind = 'r' AND NOT c.relhasrules AND NOT c.relrowsecurity
           AND NOT EXISTS (SELECT FROM pg_trigger g WHERE g.tgrelid = c.oid AND g.tgtype & 4 > 0
                             AND NOT g.tgisinternal AND g.tgname NOT LIKE 'sidecar\_%')
           AND NOT EXISTS (SELECT FROM pg_constraint f WHERE f.conrelid = c.oid AND f.confrelid = c.oid)
        FROM pg_class c WHERE c.oid = m.relation),
    'needs_transaction', EXISTS (
        SELECT FROM pg_trigger g
        WHERE g.tgrelid = m.relation AND g.tgtype & 1 = 0 AND g.tgtype & 28 <> 0 AND g.tgname NOT LIKE 'sidecar\_%'
        UNION ALL
        SELECT FROM pg_trigger g JOIN pg_proc p ON p.oid = g.tgfoid
        WHERE g.tgtype & 3 = 3 AND g.tgrelid IN (SELECT m.relation UNION SELECT relid FROM pg_partition_tree(m.relation))
          AND (p.prosrc ~* '\mreturn\M[^;]*\mnull\M' OR p.prosrc !~* '\mreturn\M|^tsvector_update|^moddatetime')
        UNION ALL
        SELECT FROM pg_constraint f
        WHERE f.conrelid = m.relation AND f.confrelid = m.relation
          AND (f.confdeltype IN ('c', 'n', 'd') OR f.confupdtype IN ('c', 'n', 'd'))))
FROM sidecar.model m
JOIN sidecar.layout l ON l.id = m.layout_id,
LATERAL (
    SELECT array_agg(a.attname::text ORDER BY a.attnum) FILTER (WHERE a.attgenerated <> 'v'),
           array_agg(a.atttypid::regtype::text ORDER BY a.attnum) FILTER (WHERE a.attgenerated <> 'v'),
           json_agg(json_build_object(
               'name', a.attname, 'type', format_type(a.atttypid, a.atttypmod),
               'bare_type', format_type(base.oid, -1), 'base_type', base.typname, 'category', base.typcategory,
               'not_null', a.attnotnull, 'identity', a.attidentity, 'generated', a.attgenerated,
               'default', coalesce(pg_get_expr(d.adbin, d.adrelid),
                                   (SELECT pg_get_expr(typdefaultbin, 0) FROM pg_type WHERE oid = a.atttypid))
           ) ORDER BY a.attnum)
    FROM pg_attribute a
    LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum,
    LATERAL (
        WITH RECURSIVE chain AS (
            SELECT t.oid, t.typname, t.typcategory, t.typbasetype FROM pg_type t WHERE t.oid = a.atttypid
            UNION ALL
            SELECT t.oid, t.typname, t.typcategory, t.typbasetype
            FROM chain JOIN pg_type t ON t.oid = chain.typbasetype)
        SELECT * FROM chain WHERE typbasetype = 0 LIMIT 1) base
    WHERE a.attrelid = m.relation AND a.attnum > 0 AND NOT a.attisdropped) live (names, types, columns),
LATERAL (SELECT sidecar.adapt_shape(
    ROW(l.columns, l.types, l.key, l.masked, m.ignored), live.names, live.types) OFFSET 0) adapted (shape)
WHERE m.active AND m.relation IS NOT NULL
  AND ($1::text IS NULL OR m.relation = (SELECT sidecar.find_table($1)))
ORDER BY m.name;

-- name: exists
SELECT sidecar.find_table($1) IS NOT NULL;

-- name: column_names
SELECT attname::text FROM pg_attribute
WHERE attrelid = (SELECT sidecar.find_table($1)) AND attnum > 0 AND NOT attisdropped ORDER BY attnum;
