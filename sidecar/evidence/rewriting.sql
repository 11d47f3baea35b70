-- name: record
SELECT salt, kept_salts FROM sidecar.sealed_event WHERE event_id = $1;

-- name: part_numbers
-- Where the chain has each of these changes among its event's parts, and how many parts there are.
SELECT place, number, parts FROM (
    SELECT c.ctid::text AS place, row_number() OVER (ORDER BY c.position, c.table_id, c.key) AS number,
           1 + count(*) OVER () AS parts
    FROM sidecar.change c WHERE c.token = (SELECT token FROM sidecar.event WHERE id = $1)) numbered
WHERE place = ANY ($2::text[]) OR number = 1;

-- name: change
UPDATE sidecar.change SET old = $2, new = $3, erased = $4::text[] WHERE ctid = $1::text::tid;

-- name: event
UPDATE sidecar.event SET
    body = $2::text::json, context = $3::text::json, user_name = $4, remote_ip = $5, ref_id_str = $6,
    meta = $7::text::jsonb, idempotency_key = $8
WHERE id = $1;

-- name: salts
UPDATE sidecar.sealed_event SET salt = CASE WHEN $2::text = '{}' THEN salt END, kept_salts = $2::text::jsonb
WHERE event_id = $1;

-- name: accounted
UPDATE sidecar.sealed_event SET erased_by = erased_by || $1::bigint WHERE event_id = ANY ($2::bigint[]);
