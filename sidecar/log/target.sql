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
