-- name: added_rows
-- The rows that replays with --new-keys added to events, as those replays wrote them.
CREATE TEMP TABLE sidecar_added AS
SELECT (added ->> 0)::bigint AS event, (added ->> 1)::integer AS table_id, added ->> 2 AS key, c.new, e.id, n
FROM sidecar.event e CROSS JOIN json_array_elements(e.context -> 'new_rows') WITH ORDINALITY listed (added, n)
LEFT JOIN sidecar.change c ON (c.token, c.table_id, c.key) = (e.token, (added ->> 1)::integer, (added ->> 2) COLLATE "C")
WHERE e.event_type = 'Replay';
CREATE INDEX ON pg_temp.sidecar_added (event);

-- name: added_to
SELECT table_id, key, new FROM pg_temp.sidecar_added WHERE event = $1::bigint ORDER BY id, n;

-- name: raced
-- An earlier event that wrote one of these rows while the transaction of event $1 was open.
SELECT other.id FROM unnest($2::integer[], $3::text[]) wanted (table_id, key)
JOIN sidecar.change c USING (table_id, key) JOIN sidecar.event other ON other.token = c.token
JOIN sidecar.event e ON e.id = $1::bigint
WHERE other.id < e.id AND other.event_date >= e.transaction_began AND other.xid <> e.xid LIMIT 1;
