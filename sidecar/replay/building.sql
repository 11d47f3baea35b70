-- name: count
SELECT count(*) FROM sidecar.event WHERE table_id = ANY ($1::integer[]) OR table_id IS NULL;

-- name: meets_handlers
SELECT FROM sidecar.event e JOIN sidecar.change c ON c.token = e.token
WHERE e.request_type = ANY ($1::text[]) AND c.layout_id = ANY ($2::integer[]) LIMIT 1;
