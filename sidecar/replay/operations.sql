-- name: later_baselines
SELECT m.name, e.id FROM sidecar.model m JOIN sidecar.layout l ON l.id = m.layout_id
JOIN sidecar.event e ON e.id = l.since_event AND e.event_type = 'Baseline' AND coalesce(e.table_id, m.id) = m.id
WHERE m.id = ANY ($1::integer[]) AND e.id > $2::bigint;

-- name: event
-- Its type, the tables that it wrote, and whether all of that belongs to their current layouts.
SELECT e.event_type, written.names, coalesce(written.current, true)
FROM sidecar.event e, LATERAL (
    SELECT array_agg(format('%I.%I', m.schema_name, m.table_name)), bool_and(m.active AND m.layout_id = c.layout_id)
    FROM (SELECT DISTINCT table_id, layout_id FROM sidecar.change WHERE token = e.token) c
    JOIN sidecar.model m ON m.id = c.table_id) written (names, current)
WHERE e.id = $1::numeric;

-- name: removals
-- The latest Sql events that deleted rows which nothing has brought back.
SELECT e.id, c.table_id, count(*) FROM sidecar.change c JOIN sidecar.event e ON e.token = c.token
WHERE c.layout_id = ANY ($1::integer[]) AND c.new IS NULL AND c.key IS NOT NULL AND e.event_type = 'Sql' {only}
  AND c.table_id = ANY (ARRAY(SELECT table_id FROM sidecar.layout WHERE id = ANY ($1::integer[])))
  AND NOT EXISTS (
      SELECT FROM sidecar.change later JOIN sidecar.event by ON by.token = later.token
      WHERE later.table_id = c.table_id AND later.key = c.key AND later.new IS NOT NULL AND by.id > e.id)
GROUP BY 1, 2 ORDER BY 1 DESC LIMIT 3;

-- name: erasures
SELECT id, table_id, key FROM sidecar.event
WHERE event_type = 'Erase' AND table_id = ANY ($1::integer[]) AND ($2::text[] IS NULL OR key = ANY ($2)) ORDER BY id DESC LIMIT 20;

-- name: same_event
SELECT FROM sidecar.event WHERE id = $1::bigint AND sidecar.transaction_id(xid, transaction_began) = $2::text;

-- name: out_of_reach
-- A table that event $1 wrote under a layout that is no longer in force.
SELECT m.name, m.active, l.since_event
FROM sidecar.event e JOIN sidecar.change c ON c.token = e.token
JOIN sidecar.model m ON m.id = c.table_id JOIN sidecar.layout l ON l.id = m.layout_id
WHERE e.id = $1::bigint AND NOT (m.active AND m.layout_id = c.layout_id) LIMIT 1;

-- name: sequences
SELECT format('%I.%I', schemaname, sequencename), last_value FROM pg_sequences WHERE schemaname <> 'sidecar';

-- name: plain_sql
SELECT id FROM sidecar.event WHERE id = ANY ($1::bigint[]) AND event_type = 'Sql';
