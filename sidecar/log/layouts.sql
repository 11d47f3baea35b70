-- name: layouts
SELECT id, table_id, columns, types, column_ids, key, masked, since_event, since, pinned_until, ignored
FROM sidecar.layout;

-- name: tables
-- $1: a table's name, or null for all.
SELECT m.id, m.name, m.active, m.ignored,
       l.id, l.table_id, l.columns, l.types, l.column_ids, l.key, l.masked, l.since_event, l.since, l.pinned_until,
       l.ignored
FROM sidecar.model m JOIN sidecar.layout l ON l.id = m.layout_id
WHERE $1::text IS NULL OR $1 IN (m.name, m.schema_name || '.' || m.table_name)
   OR m.relation = (SELECT sidecar.find_table($1))
ORDER BY m.name;
