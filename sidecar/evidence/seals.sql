-- name: lock
-- Holds back other sealers, erase and prune, and nobody else.
LOCK sidecar.seal IN SHARE UPDATE EXCLUSIVE MODE;

-- name: restoring
SELECT (SELECT restoring FROM sidecar.origin);

-- name: newest
SELECT coalesce(max(id), 0) FROM sidecar.event;

-- name: writers
-- nextval locks its sequence until the transaction ends. $1: leave out those that began after this time.
SELECT DISTINCT CASE WHEN l.pid IS NULL THEN 'prepared' ELSE l.virtualtransaction END, l.pid
FROM pg_locks l
WHERE l.locktype = 'relation' AND l.relation = 'sidecar.event_id'::regclass AND l.mode = 'RowExclusiveLock'
  AND l.database = (SELECT oid FROM pg_database WHERE datname = current_database())
  AND l.pid IS DISTINCT FROM pg_backend_pid()
  AND NOT EXISTS (SELECT FROM pg_stat_get_activity(l.pid) a WHERE a.pid = l.pid AND a.xact_start > $1::timestamptz);

-- name: settled_earlier
-- The last id of a recent seal whose writers have all ended. $1: the writers of now.
SELECT max(last_id) FROM (SELECT last_id, writers FROM sidecar.seal ORDER BY number DESC LIMIT 1000) recent
WHERE NOT writers && $1::text[];

-- name: latest
SELECT number, settled, head FROM sidecar.seal ORDER BY number DESC LIMIT 1;

-- name: unsealed
SELECT id FROM sidecar.event e
WHERE id BETWEEN $1::numeric::bigint AND $2::bigint
  AND NOT EXISTS (SELECT FROM sidecar.sealed_event s WHERE s.event_id = e.id OFFSET 0)
ORDER BY id LIMIT $3;

-- name: add_events
INSERT INTO sidecar.sealed_event (event_id, seal, digest, salt)
SELECT id, $1, digest, salt FROM unnest($2::bigint[], $3::bytea[], $4::bytea[]) given (id, digest, salt);

-- name: add_facts
-- A layout that differs from its sealed self is for verify to report. $2: the id of a new checkpoint.
INSERT INTO sidecar.sealed_fact
SELECT $1, row_number() OVER (ORDER BY convert_to(
    fact, CASE getdatabaseencoding() WHEN 'SQL_ASCII' THEN 'SQL_ASCII' ELSE 'UTF8' END)), fact FROM (
    SELECT fact FROM (SELECT fact FROM sidecar.fact EXCEPT SELECT fact FROM sidecar.sealed_fact) unsealed
    WHERE fact LIKE '["unlogged"%' OR split_part(fact, ',', 2) NOT IN (
        SELECT split_part(s.fact, ',', 2) FROM sidecar.sealed_fact s WHERE s.fact LIKE '["layout"%')
    UNION
    SELECT fact FROM sidecar.fact WHERE fact LIKE '["start", %, ' || $2::bigint || ', %, %]') added;

-- name: facts
SELECT fact FROM sidecar.sealed_fact WHERE seal = $1 ORDER BY place;

-- name: clock
SELECT t, round(extract(epoch FROM t) * 1000000)::text FROM clock_timestamp() t;

-- name: add_seal
INSERT INTO sidecar.seal (
    number, sealed_at, settled, pruned, last_id, events_digest, facts_digest, head, event_ids, writers)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9::bigint[], $10::text[]);

-- name: anything_sealed
SELECT EXISTS (SELECT FROM sidecar.seal) OR EXISTS (SELECT FROM sidecar.sealed_event);

-- name: extent
SELECT coalesce(max(settled), 0), coalesce(sum(cardinality(event_ids)), 0)::bigint FROM sidecar.seal;

-- name: last_prune
-- A prune is undone when its archive is loaded in place of the checkpoint.
SELECT number, pruned FROM sidecar.seal JOIN sidecar.event e ON e.id = pruned
WHERE e.event_type = 'Baseline' AND e.context::text LIKE '{"checkpoint"%' ORDER BY number DESC LIMIT 1;

-- name: seals
SELECT number, round(extract(epoch FROM sealed_at) * 1000000)::text, settled, pruned, last_id,
       events_digest, facts_digest, head, event_ids, archived
FROM sidecar.seal ORDER BY number;

-- name: digests
SELECT seal, event_id, digest FROM sidecar.sealed_event ORDER BY seal, event_id;

-- name: sealed_facts
SELECT seal, fact FROM sidecar.sealed_fact ORDER BY seal, place;

-- name: strays
SELECT min(event_id), max(event_id) FROM sidecar.sealed_event
WHERE NOT EXISTS (SELECT FROM sidecar.seal WHERE number = seal);

-- name: lost_checkpoint
SELECT pruned FROM (SELECT pruned FROM sidecar.seal WHERE pruned IS NOT NULL ORDER BY number DESC LIMIT 1) s
WHERE NOT EXISTS (SELECT FROM sidecar.event WHERE id = pruned);

-- name: records
SELECT event_id, digest, salt, kept_salts, erased_by FROM sidecar.sealed_event
WHERE event_id <= coalesce($1::bigint, 9223372036854775807) ORDER BY event_id;

-- name: uncovered
-- $1: the last settled id. $2: the checkpoint's, before which nothing is left.
SELECT id, EXISTS (SELECT FROM sidecar.seal WHERE last_id >= id AND id = ANY (event_ids)) FROM (
    SELECT id FROM sidecar.event e
    WHERE id <= $1::bigint AND NOT EXISTS (
        SELECT FROM sidecar.sealed_event s JOIN sidecar.seal ON number = s.seal
        WHERE s.event_id = e.id AND CASE WHEN s.event_id <= $2::bigint THEN s.event_id = $2 AND pruned = $2
                                         ELSE pruned IS NULL END)
    ORDER BY id LIMIT $3) found;

-- name: erasure
SELECT context::text FROM sidecar.event WHERE id = $1 AND event_type = 'Erase';

-- name: lost_facts
-- $1: the last prune's seal. The starts that it holds replace all others.
SELECT fact FROM sidecar.sealed_fact was JOIN sidecar.seal ON number = was.seal
WHERE NOT EXISTS (SELECT FROM sidecar.fact live WHERE live.fact = was.fact)
  AND (fact NOT LIKE '["start"%' OR number = $1::bigint OR pruned IS NULL AND split_part(fact, ',', 2) NOT IN (
      SELECT split_part(moved.fact, ',', 2) FROM sidecar.sealed_fact moved
      WHERE moved.seal = $1 AND moved.fact LIKE '["start"%'))
ORDER BY seal, place LIMIT $2;

-- name: misdirected
-- Verify rebuilds a table from the layout that this names.
SELECT coalesce(m.name, l.table_id::text)
FROM (SELECT table_id, max(id) AS id FROM sidecar.layout GROUP BY table_id) l
LEFT JOIN sidecar.model m ON m.id = l.table_id
WHERE m.layout_id IS DISTINCT FROM l.id ORDER BY 1;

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
