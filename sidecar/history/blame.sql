-- name: events
SELECT id, event_date, event_type, request_type, user_id, user_name, db_user
FROM sidecar.event WHERE id = ANY ($1::bigint[]);

-- name: unbroken_predecessor
-- The layout before $1. There is none if the table was untracked in between.
SELECT earlier.id FROM sidecar.layout l, LATERAL (
    SELECT * FROM sidecar.layout p WHERE p.table_id = l.table_id AND p.id < l.id ORDER BY p.id DESC LIMIT 1) earlier
WHERE l.id = $1::integer AND earlier.until IS NULL;
