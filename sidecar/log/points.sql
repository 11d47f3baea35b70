-- name: pruned_until
SELECT coalesce(max(id), 0) FROM (SELECT * FROM sidecar.event ORDER BY id LIMIT 1) oldest
WHERE event_type = 'Baseline' AND context::text LIKE '{"checkpoint"%';

-- name: earlier
SELECT max(id) FROM sidecar.event WHERE id < $1::bigint;
