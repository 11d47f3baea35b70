-- name: tune
SET LOCAL cursor_tuple_fraction = 1; SET LOCAL work_mem = '64MB'; SET LOCAL client_min_messages = warning;

-- name: problems
SELECT true, finding FROM sidecar.drift($1::integer) finding
UNION ALL
SELECT false, finding FROM sidecar.model m, sidecar.broken_triggers(m.id, m.relation) finding
WHERE m.id = $1::integer AND m.relation IS NOT NULL;

-- name: hold_off_upkeep
-- erase and prune take a stronger lock on this table.
LOCK sidecar.seal IN ROW EXCLUSIVE MODE;

-- name: lock
SET LOCAL lock_timeout = 400; LOCK {names} IN {mode} MODE; SET LOCAL lock_timeout = DEFAULT;

-- name: deferrable
SELECT conrelid FROM pg_constraint WHERE contype IN ('p', 'u') AND condeferrable;
