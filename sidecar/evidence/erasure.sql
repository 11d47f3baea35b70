-- name: lock
-- Holds back seal, prune and replay, and then track and baseline. Writers go on.
LOCK sidecar.seal IN EXCLUSIVE MODE; LOCK sidecar.tracked IN SHARE MODE;

-- name: naming
-- The requests that named the row and did not change it. $2, $3, $4: its keys, each from and until.
-- A handler that wrote nothing leaves its event without a key, so its body has to tell. $5: the key's columns.
SELECT DISTINCT e.id
FROM unnest($2::text[], $3::bigint[], $4::bigint[]) span (key, first, last)
JOIN sidecar.event e ON e.table_id = $1 AND e.key = span.key AND e.request_type IS NOT NULL
WHERE (e.id < span.first OR e.id > span.last) IS NOT TRUE AND NOT EXISTS (
    SELECT FROM sidecar.change c WHERE c.token = e.token AND c.table_id = $1 AND e.key IN (c.key, c.old_key))
UNION
SELECT e.id
FROM unnest($2::text[], $3::bigint[], $4::bigint[]) span (key, first, last)
JOIN sidecar.event e ON e.table_id = $1 AND e.key IS NULL AND e.rows_updated = 0 AND e.request_type IS NOT NULL
WHERE (e.id < span.first OR e.id > span.last) IS NOT TRUE
  AND ARRAY(SELECT e.body ->> name FROM unnest($5::text[]) name) = CASE
      WHEN cardinality($5) > 1 AND span.key LIKE '[%' THEN ARRAY(SELECT jsonb_array_elements_text(span.key::jsonb))
      ELSE ARRAY[span.key] END;

-- name: filtering
-- The table's requests that may have looked for the row by a value, and did not find it.
SELECT e.id FROM sidecar.event e
WHERE e.table_id = $1 AND e.request_type IS NOT NULL
  AND (e.event_type = 'Delete' OR e.key IS NULL AND e.rows_updated = 0)
  AND lower(concat(e.body, e.context)) LIKE ANY (ARRAY(SELECT lower(unnest($2::text[]))))
  AND NOT EXISTS (
      SELECT FROM sidecar.change c WHERE c.token = e.token AND c.table_id = $1
        AND lower(concat(c.old, c.new)) LIKE ANY (ARRAY(SELECT lower(unnest($2::text[])))));

-- name: events
SELECT id, event_type, table_id, body::text, context::text, user_name, remote_ip, ref_id_str, meta::text,
       idempotency_key
FROM sidecar.event WHERE id = ANY ($1::bigint[]) ORDER BY id;

-- name: leftovers
-- Each text in the log that may still hold a value.
SELECT id, texts, ARRAY[]::text[] FROM (
    SELECT id, ARRAY[body::text, context::text, meta::text, to_json(ARRAY[
        key, user_id, user_name, remote_ip, ref_id_str, idempotency_key])::text] AS texts
    FROM sidecar.event WHERE event_type <> 'Erase'
      AND lower(concat(body, context, meta, key COLLATE "default", user_id, user_name, remote_ip, ref_id_str,
                       idempotency_key)) LIKE ANY (ARRAY(SELECT lower(unnest($1::text[]))))) found
UNION ALL
SELECT e.id, ARRAY[]::text[], ARRAY[c.old, c.new] FROM sidecar.change c JOIN sidecar.event e USING (token)
WHERE lower(concat(c.old, c.new)) LIKE ANY (ARRAY(SELECT lower(unnest($1::text[]))));

-- name: add_event
SELECT sidecar.add_event(nextval('sidecar.event_token'), 'Erase', $1, $2, 0, $3::text::json);

-- name: has_statistics
SELECT FROM pg_stats WHERE schemaname = 'sidecar' AND tablename IN ('event', 'change') LIMIT 1;

-- name: renew_statistics
-- The planner keeps sample values.
ANALYZE sidecar.change (old, new), sidecar.event (user_name, remote_ip, ref_id_str, meta, idempotency_key);
