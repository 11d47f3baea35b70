-- name: in_table
SELECT name, in_key FROM sidecar.unmasked_secrets($1::oid, $2::integer);

-- name: recorded
-- Of table $1 and its namesakes in other schemas, where a new mask shows what they lack. Null means all tables.
SELECT m.name, s.name, s.reason, s.in_key
FROM sidecar.model m, sidecar.unmasked_secrets(m.relation, m.id) WITH ORDINALITY s
WHERE m.active AND ($1::text IS NULL OR m.table_name = (
    SELECT relname FROM pg_catalog.pg_class WHERE oid = (SELECT sidecar.find_table($1))))
ORDER BY m.name, s.ordinality;
