-- name: changes
-- Those of table $1 and layouts $2 that brought a row to key $3, changed it there or took it away, up to event $4.
-- Adding 0 keeps the planner on the indexes by key.
SELECT e.id, c.position, c.ctid::text, e.event_type, c.layout_id, c.nested, c.key, c.old_key,
       c.old, c.new, c.drifted::text
FROM sidecar.change c JOIN sidecar.event e ON e.token = c.token
WHERE c.table_id = $1::integer AND c.layout_id = ANY ($2::integer[]) AND (c.key = $3::text OR c.old_key = $3::text)
  AND e.id + 0 <= $4::bigint
ORDER BY e.id + 0, c.position;

-- name: images
SELECT c.old, c.new, c.drifted::text, coalesce(c.masked_changed, '{}'), coalesce(c.erased, '{}'),
       CASE WHEN c.erased IS NOT NULL THEN sidecar.erased_from_new(ROW(c.*)::sidecar.change, step.event_id) END
FROM unnest($1::text[]::tid[], $2::bigint[]) WITH ORDINALITY step (tid, event_id, number),
     LATERAL (SELECT * FROM sidecar.change WHERE ctid = step.tid OFFSET 0) c
ORDER BY step.number;

-- name: partitioned
SELECT coalesce(bool_or(catalog -> 'partitions' <> '[]'), false) OR EXISTS (
    SELECT FROM sidecar.model m JOIN pg_class c ON c.oid = m.relation WHERE m.id = $1 AND c.relkind = 'p')
FROM sidecar.layout WHERE table_id = $1;

-- name: moves
-- PostgreSQL reports a move between partitions as a delete and then an insert. These are such pairs in
-- event $2 with key $3 at either end. A pair is certain if one statement's deletes and inserts all pair off so.
WITH own AS (
    SELECT c.position, c.key, c.nested, e.event_type, c.old IS NULL AS inserts,
           lag(c.position) OVER w AS delete_position, lag(c.key) OVER w AS delete_key,
           lag(c.new IS NULL AND c.key IS NOT NULL, 1, false) OVER w AS follows_delete,
           c.new IS NULL AND lead(false, 1, true) OVER w AS ends_in_delete
    FROM sidecar.event e JOIN sidecar.change c ON c.token = e.token
    WHERE e.id = $2::bigint AND c.table_id = $1::integer
    WINDOW w AS (PARTITION BY c.nested ORDER BY c.position))
SELECT delete_key, delete_position, key, position, certain
FROM own, LATERAL (SELECT event_type = 'Sql' AND NOT nested AND NOT EXISTS (
    SELECT FROM own WHERE NOT nested AND (inserts <> follows_delete OR ends_in_delete OR key IS NULL))) pair (certain)
WHERE inserts AND follows_delete AND $3::text IN (key, delete_key)
  AND (certain OR position = delete_position + 1 AND key <> delete_key);
