-- name: key_changes
-- The key before and after each insert, delete or change of key in table $1 (layout $2) by the chosen events.
SELECT e.id, CASE WHEN c.old IS NOT NULL THEN coalesce(c.old_key, c.key) END, CASE WHEN c.new IS NOT NULL THEN c.key END
FROM sidecar.change c JOIN sidecar.event e ON e.token = c.token
WHERE c.table_id = $1::integer AND c.layout_id = $2::integer AND c.key IS NOT NULL
  AND (c.old IS NULL OR c.new IS NULL OR c.old_key IS NOT NULL)
  AND (e.id = ANY ($3::bigint[]) OR e.id > $4::bigint OR $5::boolean AND e.event_type = 'Sql')
ORDER BY e.id, c.position;

-- name: masked_updates
-- Each masked cell of table $1 (layout $2) changed after event $3, or if $4 by plain SQL. $5: only these keys.
SELECT c.key, changed.name, min(e.id)
FROM sidecar.change c JOIN sidecar.event e ON e.token = c.token, unnest(c.masked_changed) changed (name)
WHERE c.table_id = $1::integer AND c.layout_id = $2::integer AND c.masked_changed IS NOT NULL
  AND (e.id > $3::bigint OR $4::boolean AND e.event_type = 'Sql') AND ($5::text[] IS NULL OR c.key = ANY ($5))
GROUP BY 1, 2 ORDER BY 3, 1, 2;
