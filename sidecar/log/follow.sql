-- name: is_copy
SELECT restoring OR EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = 'sidecar.event'::regclass),
       pg_is_in_recovery()
FROM sidecar.origin;

-- name: register
WITH added AS (INSERT INTO sidecar.consumer (name) VALUES ($1) ON CONFLICT DO NOTHING RETURNING position, turn)
SELECT * FROM added UNION ALL SELECT position, turn FROM sidecar.consumer WHERE name = $1;

-- name: drop
WITH gaps AS (DELETE FROM sidecar.consumer_gap WHERE consumer = $1)
DELETE FROM sidecar.consumer WHERE name = $1;

-- name: positions
SELECT name, least(position, (SELECT min(lower(ids)) - 1 FROM sidecar.consumer_gap WHERE consumer = name))
FROM sidecar.consumer ORDER BY name;

-- name: newest
SELECT coalesce(max(id), 0), EXISTS (SELECT FROM sidecar.consumer_gap WHERE consumer = $1) FROM sidecar.event;

-- name: writers
-- Whoever takes an event id holds a lock on the sequence until after its commit is visible. The second
-- column is true if it has certainly not committed yet. A prepared transaction changes its name.
WITH held AS MATERIALIZED (SELECT * FROM pg_locks)
SELECT DISTINCT coalesce(s.pid || ' ' || s.virtualtransaction, 'prepared'), EXISTS (
    SELECT FROM held x JOIN pg_stat_get_activity(s.pid) a ON a.pid = s.pid AND a.backend_xid = x.transactionid
    WHERE x.pid = s.pid AND x.virtualtransaction = s.virtualtransaction)
FROM held s
WHERE s.relation = 'sidecar.event_id'::regclass AND s.mode = 'RowExclusiveLock'
  AND s.database = (SELECT oid FROM pg_database WHERE datname = current_database());

-- name: due
-- $1 name, $2 position, $3 newest id, $4 the writers that have not committed, $5 how many.
(SELECT e.id FROM sidecar.consumer_gap g, unnest(g.ids) gap,
 LATERAL (SELECT id FROM sidecar.event WHERE id >= lower(gap) AND id < upper(gap) ORDER BY id LIMIT $5) e
 WHERE g.consumer = $1 AND NOT g.writers <@ $4::text[])
UNION ALL
(SELECT id FROM sidecar.event WHERE id > $2 AND id <= $3 ORDER BY id LIMIT $5)
ORDER BY id LIMIT $5;

-- name: advance
UPDATE sidecar.consumer SET position = greatest(position, $3), turn = turn + 1
WHERE name = $1 AND turn = $2 AND position = $4;

-- name: narrow_gaps
-- $1 name, $2 ids delivered, $3 the id up to which nothing else was due, $4 the writers, $5 as $4 of `due`.
UPDATE sidecar.consumer_gap SET
    ids = ids - (SELECT coalesce(range_agg(int8range(id, id + 1)), '{}') FROM unnest($2::bigint[]) id),
    writers = CASE WHEN upper(ids) - 1 > $3 THEN writers ELSE ARRAY(
        SELECT name FROM unnest($4::text[]) name WHERE name = ANY (writers) OR name = 'prepared') END
WHERE consumer = $1 AND NOT writers <@ $5::text[] AND lower(ids) <= $3;

-- name: close_gaps
DELETE FROM sidecar.consumer_gap WHERE consumer = $1 AND (writers = '{}' OR isempty(ids));

-- name: add_gap
-- $1 name, $2 ids delivered, $3 and $4 the old and new positions, $5 the writers.
INSERT INTO sidecar.consumer_gap
SELECT $1, lower(ids), ids, $5::text[] FROM (
    SELECT int8multirange(int8range($3, $4, '(]')) - coalesce(range_agg(int8range(id, id + 1)), '{}')
    FROM unnest($2::bigint[]) id) passed (ids)
WHERE NOT isempty(ids);
