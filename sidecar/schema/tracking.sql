-- name: find
SELECT sidecar.find_table($1)::oid;

-- name: track
SELECT sidecar.track($1::oid, $2::text[], $3::text[], $4::text[], $5::boolean);

-- name: baseline
SELECT sidecar.baseline($1::oid);

-- name: active_id
-- A table that was dropped is known only by the name that it had.
SELECT max(id) FROM sidecar.model
WHERE active AND (relation = (SELECT sidecar.find_table($1))
                  OR relation IS NULL AND $1 IN (name, schema_name || '.' || table_name));

-- name: stop_tracking
SELECT sidecar.stop_tracking($1::integer);

-- name: user_tables
-- A partition counts as part of its parent. Masks and ignored columns are under today's names.
SELECT c.oid, sidecar.model_name(n.nspname, c.relname),
       ARRAY(SELECT attname::text FROM pg_catalog.pg_attribute
             WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated <> 'v'),
       coalesce(known.active, false), coalesce(known.masked, '{}'), coalesce(known.ignored, '{}'),
       (SELECT x.extname FROM pg_catalog.pg_depend d JOIN pg_catalog.pg_extension x ON x.oid = d.refobjid
        WHERE d.classid = c.tableoid AND d.objid = c.oid AND d.deptype = 'e')
FROM pg_catalog.pg_class c
JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN (
    SELECT DISTINCT ON (m.relation) m.relation, m.active,
           sidecar.carry_over(l.masked, l, successors) AS masked,
           sidecar.carry_over(m.ignored, l, successors) AS ignored
    FROM sidecar.model m JOIN sidecar.layout l ON l.id = m.layout_id,
         sidecar.column_successors(l, sidecar.catalog_facts(m.relation)) successors
    WHERE m.relation IS NOT NULL ORDER BY m.relation, m.active DESC, m.id DESC
) known ON known.relation = c.oid
WHERE c.relkind IN ('r', 'p', 'f') AND NOT c.relispartition AND c.relpersistence <> 't'
  AND n.nspname NOT IN ('sidecar', 'information_schema') AND n.nspname NOT LIKE 'pg\_%'
ORDER BY 2;
