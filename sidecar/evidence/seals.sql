-- name: lock
-- Holds back other sealers, erase and prune, and nobody else.
LOCK sidecar.seal IN SHARE UPDATE EXCLUSIVE MODE;

-- name: state
SELECT (SELECT max(version) FROM sidecar.migration), (SELECT restoring FROM sidecar.origin);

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
SELECT $1, row_number() OVER (ORDER BY convert_to(fact, 'UTF8')), fact FROM (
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
