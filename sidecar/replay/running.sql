-- name: blind_until
-- Before its baseline or an erasure, or after a suppressed write, a table held more than the log can show.
SELECT t.id, CASE WHEN EXISTS (SELECT FROM sidecar.unlogged u WHERE u.layout_id = l.id) THEN 9223372036854775807
                  ELSE greatest(l.since_event, erased.id) END
FROM sidecar.tracked t JOIN sidecar.layout l ON l.id = t.layout_id
LEFT JOIN (SELECT table_id, max(id) FROM sidecar.event WHERE event_type = 'Erase' GROUP BY 1) erased (table_id, id)
       ON erased.table_id = t.id;

-- name: references
SELECT child.id, ARRAY(SELECT attname::text FROM unnest(f.conkey) WITH ORDINALITY k (n, place)
                       JOIN pg_attribute ON attrelid = f.conrelid AND attnum = n ORDER BY place),
       parent.id, ARRAY(SELECT attname::text FROM unnest(f.confkey) WITH ORDINALITY k (n, place)
                        JOIN pg_attribute ON attrelid = f.confrelid AND attnum = n ORDER BY place)
FROM pg_constraint f
JOIN sidecar.model child ON child.relation = f.conrelid JOIN sidecar.model parent ON parent.relation = f.confrelid
WHERE f.contype = 'f' AND (f.confdeltype IN ('c', 'n', 'd') OR f.confupdtype IN ('c', 'n', 'd'))
  AND child.id = ANY ($1::integer[]) AND parent.id = ANY ($1::integer[]);

-- name: wrote_table
SELECT FROM sidecar.event e JOIN sidecar.change c ON c.token = e.token
WHERE e.id = $1::bigint AND c.table_id = $2::integer LIMIT 1;

-- name: raced
-- An earlier event that wrote one of these rows while the transaction of event $1 was open.
SELECT other.id FROM unnest($2::integer[], $3::text[]) wanted (table_id, key)
JOIN sidecar.change c USING (table_id, key) JOIN sidecar.event other ON other.token = c.token
JOIN sidecar.event e ON e.id = $1::bigint
WHERE other.id < e.id AND other.event_date >= e.transaction_began AND other.xid <> e.xid LIMIT 1;

-- name: allowed_until
-- A replay that was allowed other tables has settled that for the events before it.
SELECT c.table_id, max(e.id) FROM sidecar.event e JOIN sidecar.change c ON c.token = e.token
WHERE e.event_type = 'Replay' AND e.context ->> 'other_tables' IS NOT NULL GROUP BY 1;
