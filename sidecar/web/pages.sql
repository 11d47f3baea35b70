-- name: span
-- $1: how many of the newest ids to cover, or null for all.
SELECT (SELECT event_date FROM sidecar.event ORDER BY id LIMIT 1),
       (SELECT event_date FROM sidecar.event WHERE id >= coalesce(newest.id - $1::bigint, 0) ORDER BY id LIMIT 1),
       newest.id, newest.event_date
FROM (SELECT) one LEFT JOIN (SELECT id, event_date FROM sidecar.event ORDER BY id DESC LIMIT 1) newest ON true;

-- name: before
SELECT sidecar.last_event_at($1::timestamptz - interval '1 microsecond');

-- name: activity
-- OFFSET 0 hides the dates' statistics, from which the planner would expect as many groups as events, and sort.
SELECT moment, count(*) FILTER (WHERE event_type = ANY ($4::text[])), count(*) FILTER (WHERE event_type = 'Sql'),
       count(*) FILTER (WHERE event_type <> ALL ($4::text[]) AND event_type <> 'Sql')
FROM (SELECT date_bin($3::interval, event_date, $2::timestamptz) AS moment, event_type
      FROM sidecar.event WHERE id > $1::bigint OFFSET 0) binned
GROUP BY moment;

-- name: users
SELECT user_id, max(user_name), count(*) FROM sidecar.event
WHERE id > $1::bigint AND user_id IS NOT NULL GROUP BY user_id ORDER BY 3 DESC, 1 LIMIT 8;

-- name: seal
SELECT encode(head, 'hex'), sealed_at, (
    SELECT count(*) FROM sidecar.event WHERE id > (SELECT coalesce(max(last_id), 0) FROM sidecar.seal))
FROM sidecar.seal ORDER BY number DESC LIMIT 1;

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
