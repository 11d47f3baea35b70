-- name: events
SELECT id,
       jsonb_build_array(
           id, event_type, table_id, key, round(extract(epoch FROM event_date) * 1000000), rows_updated,
           request_type, request_version, body IS NOT NULL, user_id, db_user, ref_id,
           xid::text, round(extract(epoch FROM transaction_began) * 1000000))::text,
       body::text, context::text, user_name, remote_ip, ref_id_str, meta::text, idempotency_key
FROM sidecar.event WHERE id = ANY ($1::bigint[]) ORDER BY id;

-- name: changes
SELECT e.id, c.fixed, c.mark, c.old, c.new
FROM (SELECT id, token FROM sidecar.event WHERE id = ANY ($1::bigint[]) ORDER BY id) e,
LATERAL (
    SELECT position, table_id, key, old, new, to_jsonb(erased)::text AS mark, jsonb_build_array(
        position, table_id, layout_id, nested, key, old_key, masked_changed, drifted::text)::text AS fixed
    FROM sidecar.change WHERE token = e.token OFFSET 0) c
ORDER BY e.id, c.position, c.table_id, c.key;

-- name: prefer_indexes
SELECT current_setting('enable_seqscan'), set_config('enable_seqscan', 'off', true);

-- name: restore_planner
SELECT set_config('enable_seqscan', $1, true);
