-- name: suggestions
SELECT array_agg(DISTINCT who) FILTER (WHERE who IS NOT NULL),
       array_agg(DISTINCT request_type) FILTER (WHERE request_type IS NOT NULL)
FROM (SELECT coalesce(user_name, user_id) AS who, request_type FROM sidecar.event ORDER BY id DESC LIMIT 500) recent;

-- name: neighbours
SELECT (SELECT max(id) FROM sidecar.event WHERE id < $1::bigint), (SELECT min(id) FROM sidecar.event WHERE id > $1::bigint);

-- name: purpose
SELECT (context::jsonb - 'removed')::text FROM sidecar.event
WHERE id = $1::bigint AND event_type IN ('Baseline', 'Replay', 'Revert', 'Erase') AND context IS NOT NULL;

-- name: next_changes
-- The range, in token order, keeps the planner on the index whatever a large event did to the statistics.
SELECT {change_array}::text FROM sidecar.event e, LATERAL (
    SELECT * FROM sidecar.change c
    WHERE c.token >= e.token AND c.token <= e.token AND c.position - $2::bigint BETWEEN 1 AND $3::bigint
    ORDER BY c.token LIMIT $3::bigint) c
WHERE e.id = $1::bigint ORDER BY c.position;

-- name: later_changes
SELECT {change_array}::text FROM sidecar.event e, LATERAL (
    SELECT * FROM sidecar.change c
    WHERE c.token >= e.token AND c.token <= e.token AND c.position > $2::bigint
    ORDER BY c.token, c.position LIMIT $3::bigint) c
WHERE e.id = $1::bigint ORDER BY c.position;
