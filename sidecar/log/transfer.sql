-- name: totals
SELECT count(*), coalesce(max(token), 0) FROM sidecar.event;

-- name: side_tables
-- Seals and consumers. Sightings are about this database's own tables, and stay behind.
SELECT c.relname, string_agg(quote_ident(a.attname), ', ' ORDER BY a.attnum)
FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
WHERE c.relnamespace = 'sidecar'::regnamespace AND c.relkind = 'r'
  AND c.relname <> ALL ('{migration,origin,tracked,layout,unlogged,sighting,event,change}')
GROUP BY c.relname ORDER BY c.relname;

-- name: batch_end
SELECT max(id), count(*) FROM (SELECT id FROM sidecar.event WHERE id > $1 ORDER BY id LIMIT $2) batch;

-- name: events
SELECT {columns} FROM sidecar.event WHERE {chosen} ORDER BY id;

-- name: changes
-- See reading.sql for why the token is compared as a range.
SELECT c.* FROM (SELECT token FROM sidecar.event WHERE {chosen} ORDER BY id) e,
LATERAL (SELECT {columns} FROM sidecar.change WHERE token >= e.token AND token <= e.token
         ORDER BY token OFFSET 0) c;

-- name: analyze
ANALYZE sidecar.event, sidecar.change;

-- name: has_schema
SELECT to_regclass('sidecar.origin') IS NOT NULL;

-- name: revive_ledger
INSERT INTO sidecar.migration (version) SELECT 1
WHERE NOT EXISTS (SELECT FROM sidecar.migration) AND NOT EXISTS (SELECT FROM sidecar.origin);

-- name: identities
SELECT id, token, event_date, event_type FROM sidecar.event ORDER BY id;

-- name: attached
SELECT t.id FROM sidecar.tracked t WHERE t.active AND to_regprocedure('sidecar.capture_' || t.id || '()') IS NOT NULL;

-- name: find_table
SELECT c.oid::bigint, sidecar.obstacle(c.oid), facts -> 'columns', facts -> 'types'
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace, sidecar.catalog_facts(c.oid) facts
WHERE n.nspname::text = $1 AND c.relname::text = $2;

-- name: refresh_layout
UPDATE sidecar.layout SET catalog = sidecar.catalog_facts($2::bigint::oid) WHERE id = $1;

-- name: activate
UPDATE sidecar.tracked SET active = true WHERE id = $1;

-- name: attach
SELECT sidecar.attach_triggers($1, $2::bigint::oid);

-- name: forget_events
DELETE FROM sidecar.change;
DELETE FROM sidecar.event;
