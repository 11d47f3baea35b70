-- name: targets
-- Event $1, and if $2 the rest of its transaction: the tables that each wrote, whether that was all in their
-- current layouts, and whether a prune has cut the transaction in two.
SELECT e.id, e.event_type, written.names, coalesce(written.current, true), $2::boolean AND EXISTS (
    SELECT FROM sidecar.layout l JOIN sidecar.event checkpoint ON checkpoint.id = l.since_event
    WHERE checkpoint.event_type = 'Baseline'
      AND (checkpoint.context -> 'split')::jsonb ? sidecar.transaction_id(e.xid, e.transaction_began))
FROM (SELECT * FROM sidecar.event WHERE id = $1::numeric::bigint
      UNION ALL
      SELECT other.* FROM sidecar.event named JOIN sidecar.event other USING (xid, transaction_began)
      WHERE $2::boolean AND named.id = $1::numeric::bigint AND other.id <> named.id) e,
LATERAL (
    SELECT array_agg(format('%I.%I', m.schema_name, m.table_name)), bool_and(m.active AND m.layout_id = c.layout_id)
    FROM (SELECT DISTINCT table_id, layout_id FROM sidecar.change WHERE token = e.token) c
    JOIN sidecar.model m ON m.id = c.table_id) written (names, current)
ORDER BY e.id;

-- name: later_reverts
SELECT id, context -> 'reverted' FROM sidecar.event WHERE id > $1::bigint AND event_type = 'Revert' ORDER BY id DESC;

-- name: halves
-- For each key of table $1 (layout $2) that the events $3 wrote, its changes from the first of them on.
WITH touched AS (
    SELECT name, min(e.id) AS since
    FROM sidecar.event e JOIN sidecar.change c ON c.token = e.token, LATERAL (VALUES (c.key), (c.old_key)) keys (name)
    WHERE e.id = ANY ($3::bigint[]) AND c.table_id = $1::integer AND name IS NOT NULL GROUP BY 1
)
SELECT t.name, e.id, half.old, half.new, half.nested, half.masked_changed, half.erased,
       EXISTS (SELECT FROM sidecar.unlogged u WHERE u.layout_id = $2::integer AND u.key = t.name)
FROM touched t, LATERAL (
    SELECT token, position, CASE WHEN old_key IS NULL THEN old END AS old, new, nested, masked_changed, erased
    FROM sidecar.change WHERE table_id = $1::integer AND key = t.name AND layout_id = $2::integer
    UNION ALL
    SELECT token, position, old, NULL, nested, masked_changed, erased
    FROM sidecar.change WHERE table_id = $1::integer AND old_key = t.name AND layout_id = $2::integer) half
JOIN sidecar.event e ON e.token = half.token
WHERE e.id >= t.since
ORDER BY t.name, e.id, half.position;
