-- name: find
SELECT sidecar.find_table($1)::oid;

-- name: track
SELECT sidecar.track($1::oid, $2::text[], $3::text[], $4::text[], $5::boolean, $6::text[], $7::text[]);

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
-- A partition counts as part of its parent.
WITH known AS MATERIALIZED (
    SELECT DISTINCT ON (relation) relation, id, active FROM sidecar.model ORDER BY relation, active DESC, id DESC)
SELECT c.oid, known.id, sidecar.model_name(n.nspname, c.relname),
       ARRAY(SELECT attname::text FROM pg_catalog.pg_attribute
             WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated <> 'v'),
       known.active IS TRUE,
       (SELECT x.extname FROM pg_catalog.pg_depend d JOIN pg_catalog.pg_extension x ON x.oid = d.refobjid
        WHERE d.classid = c.tableoid AND d.objid = c.oid AND d.deptype = 'e')
FROM pg_catalog.pg_class c
JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN known ON known.relation = c.oid
WHERE c.relkind IN ('r', 'p', 'f') AND NOT c.relispartition AND c.relpersistence <> 't'
  AND n.nspname NOT IN ('sidecar', 'information_schema') AND n.nspname NOT LIKE 'pg\_%'
ORDER BY 3;
