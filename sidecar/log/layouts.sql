-- name: version
SELECT coalesce(max(version), 0) FROM sidecar.migration;

-- name: layouts
SELECT id, table_id, columns, types, column_ids, key, masked, since_event, since, pinned_until
FROM sidecar.layout;

-- name: tables
-- $1: a table's name, or null for all.
SELECT m.id, m.name, m.active, m.ignored,
       l.id, l.table_id, l.columns, l.types, l.column_ids, l.key, l.masked, l.since_event, l.since, l.pinned_until
FROM sidecar.model m JOIN sidecar.layout l ON l.id = m.layout_id
WHERE $1::text IS NULL OR $1 IN (m.name, m.schema_name || '.' || m.table_name)
   OR m.relation = (SELECT sidecar.find_table($1))
ORDER BY m.name;

-- name: key_sql
-- A cast to varchar(n) would cut a longer key down to another row's. A dropped type is read as text.
SELECT sidecar.key_sql('t', $1::text[], $2::text[], $1::text[]), ARRAY(
    SELECT CASE WHEN to_regtype(name) IS NULL THEN 'text'
                WHEN name ~ '^character varying' THEN format_type(to_regtype(name), -1)
                WHEN name ~ '^(character|numeric|timestamp|time|bit)[a-z ]*\([0-9,-]+\)[a-z ]*$' THEN name
                ELSE format_type(to_regtype(name), -1) END
    FROM unnest($2::text[]) name);

-- name: parts
SELECT jsonb_array_elements_text($1::text::jsonb);
