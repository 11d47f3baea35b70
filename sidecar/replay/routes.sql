-- name: wrote_table
SELECT FROM sidecar.event e JOIN sidecar.change c ON c.token = e.token
WHERE e.id = $1::bigint AND c.table_id = $2::integer LIMIT 1;
