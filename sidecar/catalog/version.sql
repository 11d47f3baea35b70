-- name: has_schema
SELECT EXISTS (
    SELECT FROM pg_catalog.pg_attribute a
    JOIN pg_catalog.pg_class c ON c.oid = a.attrelid JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
    WHERE n.nspname = 'sidecar' AND c.relname = 'migration' AND a.attname = 'version');

-- name: version
-- Version 11 has no column `breaking`.
SELECT coalesce(max(version), 0), coalesce(max(version) FILTER (WHERE to_jsonb(m) ->> 'breaking' = 'true'), 0)
FROM sidecar.migration m;
