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

-- name: moved_from
-- PostgreSQL reports a move between partitions as a delete and then an insert. This finds the delete that
-- goes with the insert at position $4 of event $3, if that one statement's deletes and inserts all pair off so.
WITH own AS (
    SELECT c.position, c.key, c.old IS NULL AS inserts, lag(c.position) OVER w AS before, lag(c.key) OVER w AS was,
           lag(c.new IS NULL, 1, false) OVER w AS follows_delete,
           c.new IS NULL AND lead(false, 1, true) OVER w AS ends_in_delete
    FROM sidecar.event e JOIN sidecar.change c ON c.token = e.token
    WHERE e.id = $3::bigint AND e.event_type = 'Sql' AND c.table_id = $1::integer AND NOT c.nested
      AND (EXISTS (SELECT FROM sidecar.layout WHERE id = $2::integer AND catalog -> 'partitions' <> '[]')
           OR EXISTS (SELECT FROM sidecar.model m JOIN pg_class r ON r.oid = m.relation
                      WHERE m.id = $1::integer AND r.relkind = 'p'))
    WINDOW w AS (ORDER BY c.position))
SELECT was, before FROM own
WHERE position = $4::integer
  AND NOT EXISTS (SELECT FROM own WHERE inserts <> follows_delete OR ends_in_delete OR key IS NULL);
