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

-- name: live
-- The table as it is now, and today's name for each column of its newest layout.
SELECT format('%I.%I', m.schema_name, m.table_name), facts -> 'columns', successors,
       sidecar.key_sql('t', shape.columns, ARRAY(SELECT jsonb_array_elements_text(facts -> 'bare_types')),
                       sidecar.carry_over(l.key, l, successors))
FROM sidecar.model m JOIN sidecar.layout l ON l.id = m.layout_id,
     sidecar.catalog_facts(m.relation) facts, sidecar.column_successors(l, facts) successors,
     LATERAL (SELECT ARRAY(SELECT jsonb_array_elements_text(facts -> 'columns'))) shape (columns)
WHERE m.id = $1 AND m.relation IS NOT NULL;

-- name: drifted_names
SELECT DISTINCT jsonb_array_elements_text(drifted -> 'columns') FROM sidecar.change
WHERE table_id = $1 AND drifted IS NOT NULL;

-- name: record
SELECT salt, kept_salts FROM sidecar.sealed_event WHERE event_id = $1;

-- name: part_numbers
-- Where the chain has each of these changes among its event's parts, and how many parts there are.
SELECT ctid_text, number, parts FROM (
    SELECT c.ctid::text AS ctid_text, row_number() OVER (ORDER BY c.position, c.table_id, c.key) AS number,
           1 + count(*) OVER () AS parts
    FROM sidecar.change c WHERE c.token = (SELECT token FROM sidecar.event WHERE id = $1)) numbered
WHERE ctid_text = ANY ($2::text[]) OR number = 1;

-- name: update_change
UPDATE sidecar.change SET old = $2, new = $3, erased = $4::text[] WHERE ctid = $1::text::tid;

-- name: update_event
UPDATE sidecar.event SET
    body = $2::text::json, context = $3::text::json, user_name = $4, remote_ip = $5, ref_id_str = $6,
    meta = $7::text::jsonb, idempotency_key = $8
WHERE id = $1;

-- name: salts
UPDATE sidecar.sealed_event SET salt = CASE WHEN $2::text = '{}' THEN salt END, kept_salts = $2::text::jsonb
WHERE event_id = $1;

-- name: accounted
UPDATE sidecar.sealed_event SET erased_by = erased_by || $1::bigint WHERE event_id = ANY ($2::bigint[]);

-- name: live_row
SELECT ROW({cells})::text FROM {table} t WHERE {key} = ANY ($1::text[])
ORDER BY array_position($1, {key}) FOR SHARE;
