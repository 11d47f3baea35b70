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
