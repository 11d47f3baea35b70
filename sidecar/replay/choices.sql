-- name: earlier
SELECT id, context::jsonb - 'new_rows' FROM sidecar.event WHERE event_type = 'Replay' AND context IS NOT NULL ORDER BY id;

-- name: other_tables_until
-- A replay that was allowed other tables has settled that for the events before it.
SELECT c.table_id, max(e.id) FROM sidecar.event e JOIN sidecar.change c ON c.token = e.token
WHERE e.event_type = 'Replay' AND e.context ->> 'other_tables' IS NOT NULL GROUP BY 1;
