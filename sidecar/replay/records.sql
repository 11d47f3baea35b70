-- name: records
-- $1: the layouts. A large body is left out, since it would come again with each change.
SELECT e.id, e.event_type, e.table_id, e.key, e.request_type, e.request_version,
       CASE WHEN small THEN e.body::text END, CASE WHEN small OR e.body IS NULL THEN e.context::text END,
       e.user_id, e.user_name, e.remote_ip, {transaction},
       c.table_id, c.key, c.old_key, c.old, c.new, c.nested, c.erased, (c.drifted -> 'columns')::text
FROM {events} e
{join} sidecar.change c ON c.token = e.token AND c.layout_id = ANY ($1::integer[]) {only},
LATERAL (SELECT pg_column_size(e.body) + coalesce(pg_column_size(e.context), 0) < 2000) size (small)
{where}
ORDER BY e.id, c.position;

-- name: idle_too
WHERE c.token IS NOT NULL OR e.request_type IS NOT NULL AND e.table_id = ANY ($2::integer[]);

-- name: with_transactions
(SELECT *, CASE WHEN count(*) OVER same > 1 THEN ARRAY[min(id) OVER same, max(id) OVER same] END AS transaction
 FROM sidecar.event WINDOW same AS (PARTITION BY xid, transaction_began));

-- name: of_rows
AND c.ctid = ANY (ARRAY(
    SELECT found.ctid FROM unnest($2::integer[], $3::text[]) wanted (table_id, key), LATERAL (
        SELECT ctid FROM sidecar.change WHERE table_id = wanted.table_id AND key = wanted.key
        UNION ALL
        SELECT ctid FROM sidecar.change WHERE table_id = wanted.table_id AND old_key = wanted.key) found
    UNION ALL
    SELECT ctid FROM sidecar.change WHERE table_id = ANY (ARRAY(SELECT DISTINCT unnest($2::integer[]))) AND key IS NULL));

-- name: large
SELECT body::text, context::text FROM sidecar.event WHERE id = $1::bigint;

-- name: timing
-- A log row that is older than the transaction that it names was restored from another cluster.
SELECT event_date, transaction_began, CASE WHEN age(xmin) BETWEEN 0 AND age(xid::xid) THEN age(xid::xid) END, db_user
FROM sidecar.event WHERE id = $1::bigint;

-- name: indivisible
-- A request must be whole to run again, and so must an event whose changes depend on each other.
SELECT e.context ->> 'custom' IS NOT NULL
    OR e.request_type IS NOT NULL AND NOT EXISTS (SELECT FROM sidecar.change WHERE token = e.token OFFSET $2::integer)
    OR EXISTS (
    SELECT FROM sidecar.change c WHERE c.token = e.token AND c.key IS NOT NULL
    GROUP BY c.table_id, c.key HAVING count(*) > 1 OR count(c.old_key) > 0)
FROM sidecar.event e WHERE e.id = $1::bigint;
