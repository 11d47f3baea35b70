-- name: lock
-- Holds back seal, erase and replay, and then track and baseline. Writers go on.
LOCK sidecar.seal IN EXCLUSIVE MODE; LOCK sidecar.tracked IN SHARE MODE;

-- name: checkpoint
-- It is always the oldest event.
SELECT id, context::text FROM (SELECT * FROM sidecar.event ORDER BY id LIMIT 1) oldest
WHERE event_type = 'Baseline' AND context::text LIKE '{"checkpoint"%';

-- name: first_since
SELECT coalesce(min(id), 9223372036854775807) FROM sidecar.event WHERE event_date >= $1;

-- name: extent
-- The events before id $1, besides the checkpoint $2.
SELECT count(*), max(id), max(event_date) FROM sidecar.event WHERE id < $1::bigint AND id IS DISTINCT FROM $2::bigint;

-- name: split
SELECT DISTINCT sidecar.transaction_id(xid, transaction_began) FROM sidecar.event
WHERE id > $1 AND ((xid, transaction_began) IN (SELECT xid, transaction_began FROM sidecar.event WHERE id <= $1)
                   OR sidecar.transaction_id(xid, transaction_began) = ANY ($2::text[]))
ORDER BY 1;

-- name: token
SELECT nextval('sidecar.event_token');

-- name: add_rows
-- The rows as event $1 left them, as the changes of token $2.
INSERT INTO sidecar.change (token, position, table_id, layout_id, nested, key, new, drifted, erased)
SELECT $2, row_number() OVER (ORDER BY l.id, r.key, r.event_id, r.position), l.table_id, l.id, false,
       r.key, r.image, r.drifted,
       -- The mark may have been about the old image alone.
       CASE WHEN r.erased IS NOT NULL THEN nullif(ARRAY(
           SELECT name FROM jsonb_array_elements_text(coalesce(r.drifted -> 'columns', to_jsonb(l.columns)))
                WITH ORDINALITY c (name, number)
           WHERE name = ANY (r.erased) AND (sidecar.image_cells(r.image))[number] IS NULL), '{}') END
FROM sidecar.layout l, sidecar.images_at(l, $1::bigint, NULL) r
WHERE l.id IN (SELECT max(id) FROM sidecar.layout WHERE since_event <= $1::bigint GROUP BY table_id);

-- name: delete_changes
DELETE FROM sidecar.change WHERE token IN (SELECT token FROM sidecar.event WHERE id <= $1);

-- name: delete_events
DELETE FROM sidecar.event WHERE id <= $1;

-- name: add_checkpoint
INSERT INTO sidecar.event (
    id, token, event_date, transaction_began, xid, rows_updated, event_type, context, user_id, user_name, db_user)
VALUES ($1, $2, $3, now(), pg_current_xact_id(), $4, 'Baseline', $5::text::json, $6, $7, session_user);

-- name: move_layouts
UPDATE sidecar.layout SET
    since_event = $1, since = greatest(since, $2), pinned_until = (SELECT max(id) FROM sidecar.event)
WHERE since_event <= $1;

-- name: trim_seals
-- A seal that keeps some of its events needs the digests of the others. The salts go.
WITH gone AS (DELETE FROM sidecar.sealed_event WHERE event_id <= $1 RETURNING seal, event_id, digest),
kept AS (
    SELECT seal, jsonb_object_agg(event_id, encode(digest, 'hex')) AS digests
    FROM gone JOIN sidecar.seal ON number = seal WHERE last_id > $1 GROUP BY seal)
UPDATE sidecar.seal SET archived = coalesce(archived, '{}') || digests FROM kept WHERE number = seal;

-- name: empty_seals
UPDATE sidecar.seal SET event_ids = '{}', archived = NULL WHERE last_id <= $1 AND event_ids <> '{}';
