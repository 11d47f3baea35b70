-- name: versions
-- $1 the table, $2 its layouts that share one key, $3 a key. A row trigger sees a move to
-- another partition as a delete and then an insert, so with $4 these are taken for one change of key.
SELECT e.id, c.position, c.ctid::text, c.layout_id, c.key, c.old_key, c.old, c.new, c.drifted -> 'columns',
       coalesce(c.erased, '{}'),
       CASE WHEN $4 AND e.event_type <> 'Baseline' AND (c.old IS NULL OR c.new IS NULL) THEN (
           SELECT n.key FROM sidecar.change n
           WHERE n.token = c.token AND n.table_id = c.table_id AND n.key <> c.key AND CASE
               WHEN c.old IS NULL THEN n.position = c.position - 1 AND n.new IS NULL
               ELSE n.position = c.position + 1 AND n.old IS NULL END LIMIT 1) END
FROM sidecar.change c JOIN sidecar.event e USING (token)
WHERE c.table_id = $1 AND c.layout_id = ANY ($2::integer[]) AND (c.key = $3 OR c.old_key = $3)
ORDER BY e.id, c.position;

-- name: partitioned
SELECT coalesce(bool_or(catalog -> 'partitions' <> '[]'), false) OR EXISTS (
    SELECT FROM sidecar.model m JOIN pg_class c ON c.oid = m.relation WHERE m.id = $1 AND c.relkind = 'p')
FROM sidecar.layout WHERE table_id = $1;
