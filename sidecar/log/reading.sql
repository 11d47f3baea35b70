-- A condition on a token is written as a range, in token order. Otherwise one large Baseline
-- skews the statistics until the planner scans all changes for each event.

-- name: event_columns
e.id, e.event_type, e.key, e.event_date, e.rows_updated, e.request_type, e.user_id, e.user_name,
e.remote_ip, e.ref_id, e.ref_id_str, e.request_version, e.db_user,
sidecar.transaction_id(e.xid, e.transaction_began), e.token, e.xid::text, e.transaction_began, e.table_id,
e.body::text, e.context::text, e.meta::text, e.idempotency_key;

-- name: change_array
json_build_array(c.position, c.table_id, c.layout_id, c.nested, c.key, c.old_key, c.old, c.new,
                 c.masked_changed, c.drifted::text, c.erased);

-- name: page
SELECT {event_columns}, {sealed}, (
    SELECT json_agg({change_array} ORDER BY c.position)::text FROM (
        SELECT * FROM sidecar.change c WHERE c.token >= e.token AND c.token <= e.token AND {scope}
        ORDER BY c.token LIMIT {changes}) c)
FROM (SELECT * FROM sidecar.event e WHERE {conditions} ORDER BY e.id {direction} LIMIT {limit}) e
ORDER BY e.id {direction};

-- name: sealed
(SELECT jsonb_agg(s ORDER BY s.seal)::text FROM sidecar.sealed_event s WHERE s.event_id = e.id);

-- name: touches_table
(e.table_id = ANY ({tables}) OR (
    SELECT true FROM sidecar.change c WHERE c.token >= e.token AND c.token <= e.token AND {scope}
    ORDER BY c.token LIMIT 1));

-- name: tokens_of_table
SELECT token FROM sidecar.change WHERE table_id = ANY ($1::integer[]) ORDER BY table_id, key LIMIT $2;

-- name: row_history
-- $1: the texts of the row's key. $2 and $3: which layout has which of them.
WITH under_key AS (
    SELECT * FROM sidecar.change WHERE table_id = ANY ({tables}) AND key = ANY ($1::text[])
    UNION ALL
    SELECT * FROM sidecar.change WHERE table_id = ANY ({tables}) AND old_key = ANY ($1) AND key <> ALL ($1)
), touched AS (
    SELECT c.token, json_agg({change_array} ORDER BY c.position)::text AS changes FROM under_key c
    WHERE EXISTS (SELECT FROM unnest($2::integer[], $3::text[]) k (layout_id, key)
                  WHERE k.layout_id = c.layout_id AND k.key IN (c.key, c.old_key))
    GROUP BY c.token
), named AS (
    SELECT token FROM sidecar.event WHERE table_id = ANY ({tables}) AND key = ANY ($1)
    EXCEPT SELECT token FROM under_key)
SELECT {event_columns}, NULL, found.changes
FROM (touched FULL JOIN named USING (token)) found,
LATERAL (SELECT * FROM sidecar.event e WHERE e.token = found.token OFFSET 0) e
WHERE {conditions} ORDER BY e.id {direction} LIMIT {limit};

-- name: first_changes
-- Positions usually count from 1. Then this stops as soon as it has found them, and sorts nothing else.
SELECT json_agg({change_array} ORDER BY c.position)::text FROM (
    SELECT * FROM sidecar.change c
    WHERE c.token >= {token} AND c.token <= {token} AND c.position <= {changes} AND {scope}
    ORDER BY c.token LIMIT {changes}) c;

-- name: changes_of_event
SELECT {change_array}::text FROM (
    SELECT * FROM sidecar.change c WHERE c.token = {token} AND {scope}
    ORDER BY c.position LIMIT {changes}) c
ORDER BY c.position;

-- name: pruned_until
SELECT coalesce(max(id), 0) FROM (SELECT * FROM sidecar.event ORDER BY id LIMIT 1) oldest
WHERE event_type = 'Baseline' AND context::text LIKE '{"checkpoint"%';

-- name: earlier
SELECT max(id) FROM sidecar.event WHERE id < $1::bigint;
