-- name: events
SELECT id, event_date, event_type, request_type, user_id, user_name, db_user
FROM sidecar.event WHERE id = ANY ($1::bigint[]);
