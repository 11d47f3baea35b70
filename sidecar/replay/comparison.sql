-- name: suspects
-- Lines up each key's changes, with its live row as one more. Every image must meet the one before it.
-- $1: the table, $2: its layout.
WITH half AS (
    SELECT c.key, e.id, c.position, CASE WHEN c.old_key IS NULL THEN c.old END AS old, c.new,
           c.drifted IS NOT NULL AS odd
    FROM sidecar.change c JOIN sidecar.event e ON e.token = c.token
    WHERE c.table_id = $1::integer AND c.layout_id = $2::integer AND c.key IS NOT NULL
    UNION ALL
    SELECT c.old_key, e.id, c.position, c.old, NULL, false
    FROM sidecar.change c JOIN sidecar.event e ON e.token = c.token
    WHERE c.table_id = $1::integer AND c.layout_id = $2::integer AND c.old_key IS NOT NULL
    UNION ALL
    SELECT {key} COLLATE "C", NULL, NULL, {image}, NULL, false FROM {table} t
), emptied AS (
    SELECT coalesce(array_agg(e.id), ARRAY[]::bigint[]) AS ids, coalesce(max(e.id), 0) AS latest
    FROM sidecar.change c JOIN sidecar.event e ON e.token = c.token
    WHERE c.table_id = $1::integer AND c.layout_id = $2::integer AND c.key IS NULL
), chained AS (
    SELECT half.*, lag(new) OVER by_key AS before, lag(id, 1, 0::bigint) OVER by_key AS before_id,
           lead(false, 1, true) OVER by_key AS last
    FROM half WINDOW by_key AS (PARTITION BY key ORDER BY id, position)
), judged AS (
    SELECT key, id, old, new, before, before_id, last, bool_or(
        odd OR id IS NOT NULL AND old IS DISTINCT FROM before
        -- The row was there when the table was emptied, and was not seen to go.
        OR last AND new IS NOT NULL AND id <= (SELECT latest FROM emptied)
        OR before IS NOT NULL AND before_id <= (SELECT latest FROM emptied) AND EXISTS (
            SELECT FROM emptied, unnest(ids) at WHERE at >= before_id AND (at < id OR id IS NULL))
    ) OVER (PARTITION BY key ORDER BY id, position ROWS UNBOUNDED PRECEDING) AS broken
    FROM chained
)
SELECT key, CASE WHEN id IS NULL THEN before ELSE new END, CASE WHEN id IS NULL THEN old END,
       nullif(coalesce(id, before_id), 0), broken, id IS NULL AND before_id IS NULL
FROM judged
WHERE last AND (broken OR new IS NOT NULL OR id IS NULL AND old IS DISTINCT FROM before);

-- name: unlogged
SELECT DISTINCT key FROM sidecar.unlogged WHERE layout_id = $1::integer;

-- name: last_event
SELECT max(e.id) FROM sidecar.change c JOIN sidecar.event e ON e.token = c.token
WHERE c.table_id = $1::integer AND c.layout_id = $2::integer AND (c.key = $3::text OR c.old_key = $3::text);
