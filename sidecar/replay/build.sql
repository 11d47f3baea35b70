-- name: count
SELECT count(*) FROM sidecar.event WHERE table_id = ANY ($1::integer[]) OR table_id IS NULL;

-- name: meets_handlers
-- A handler that wrote nothing then may write its own table today.
SELECT FROM sidecar.event e JOIN sidecar.change c ON c.token = e.token
WHERE e.request_type = ANY ($1::text[]) AND c.layout_id = ANY ($2::integer[])
UNION ALL
SELECT FROM sidecar.event e JOIN sidecar.layout l ON l.table_id = e.table_id AND l.since_event < e.id
WHERE e.request_type = ANY ($1::text[]) AND l.id = ANY ($2::integer[])
LIMIT 1;

-- name: empty_deletes
SELECT FROM sidecar.event WHERE event_type = 'Delete' AND rows_updated = 0 AND table_id = ANY ($1::integer[]) LIMIT 1;

-- name: requests_before_baselines
SELECT l.table_id, l.since_event FROM sidecar.layout l
WHERE l.id = ANY ($1::integer[])
  AND CASE WHEN EXISTS (SELECT FROM sidecar.layout earlier WHERE earlier.table_id = l.table_id AND earlier.id < l.id)
           THEN EXISTS (SELECT FROM sidecar.event e WHERE e.id < l.since_event AND e.request_type IS NOT NULL AND (
               e.table_id = l.table_id OR e.token IN (SELECT token FROM sidecar.change WHERE table_id = l.table_id))) END
ORDER BY 1;
