-- name: changes
-- Those that brought a row to key $3, changed it there or took it away.
SELECT e.id, e.event_type = 'Baseline', c.position, c.key, c.old_key, c.old, c.new,
       c.masked_changed, c.drifted::text, c.erased,
       CASE WHEN c.erased IS NOT NULL THEN sidecar.erased_from_new(c, e.id) END
FROM sidecar.change c JOIN sidecar.event e ON e.token = c.token
WHERE c.table_id = $1::integer AND c.layout_id = $2::integer AND (c.key = $3::text OR c.old_key = $3::text)
  AND e.id + 0 <= $4::bigint
ORDER BY e.id + 0 DESC, c.position DESC;

-- name: unbroken_predecessor
-- There is none if the table was untracked in between.
SELECT earlier.id FROM sidecar.layout l, LATERAL (
    SELECT * FROM sidecar.layout p WHERE p.table_id = l.table_id AND p.id < l.id ORDER BY p.id DESC LIMIT 1) earlier
WHERE l.id = $1::integer AND earlier.until IS NULL;
