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

-- name: fold
-- The rows as event $1 left them, as the changes of token $2. A key's last event decides, by its new
-- images less its old ones, since their order within an event is not always that of the writes.
WITH standing AS (
    SELECT max(id) AS layout_id FROM sidecar.layout WHERE since_event <= $1::bigint GROUP BY table_id
), emptied AS (
    SELECT DISTINCT ON (c.layout_id) c.layout_id, e.id, c.position
    FROM sidecar.change c JOIN sidecar.event e USING (token)
    WHERE c.key IS NULL AND e.id <= $1 ORDER BY c.layout_id, e.id DESC, c.position DESC
), effect AS (
    SELECT c.table_id, c.layout_id, side.key, e.id, side.image, sum(side.weight) AS net,
           bool_and(c.old_key IS NULL AND c.old IS NOT DISTINCT FROM c.new) AS idle,
           min(c.drifted::text) AS drifted, max(c.erased) AS erased
    FROM sidecar.change c JOIN standing USING (layout_id) JOIN sidecar.event e USING (token)
    LEFT JOIN emptied ON emptied.layout_id = c.layout_id,
    LATERAL (VALUES (c.key, c.new COLLATE "C", 1), (coalesce(c.old_key, c.key), c.old, -1)) side (key, image, weight)
    WHERE e.id <= $1 AND side.image IS NOT NULL
      AND (emptied.id IS NULL OR (e.id, c.position) > (emptied.id, emptied.position))
    GROUP BY c.table_id, c.layout_id, side.key, e.id, side.image
), latest AS (
    SELECT DISTINCT ON (layout_id, key) * FROM effect WHERE net <> 0 OR idle
    ORDER BY layout_id, key, id DESC, net DESC
)
INSERT INTO sidecar.change (token, position, table_id, layout_id, nested, key, new, drifted, erased)
SELECT $2, row_number() OVER (ORDER BY r.layout_id, r.key), r.table_id, r.layout_id, false, r.key, r.image,
       r.drifted::jsonb,
       -- The mark may have been about the old image alone.
       CASE WHEN r.erased IS NOT NULL THEN nullif(ARRAY(
           SELECT name FROM jsonb_array_elements_text(coalesce(r.drifted::jsonb -> 'columns', to_jsonb(l.columns)))
                WITH ORDINALITY c (name, place)
           WHERE name = ANY (r.erased) AND (sidecar.image_cells(r.image))[place] IS NULL), '{}') END
FROM latest r JOIN sidecar.layout l ON l.id = r.layout_id WHERE r.net >= 0;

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
