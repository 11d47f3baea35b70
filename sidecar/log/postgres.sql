-- name: state
SELECT log_id, restoring, EXISTS (SELECT FROM sidecar.event) FROM sidecar.origin;

-- name: held
SELECT id FROM sidecar.event WHERE id = ANY ($1::bigint[]);

-- name: lock
LOCK sidecar.origin, sidecar.tracked IN SHARE ROW EXCLUSIVE MODE;

-- name: forget_tables
SELECT sidecar.stop_tracking(id) FROM sidecar.tracked WHERE active;
DELETE FROM sidecar.tracked;
DELETE FROM sidecar.layout;
DELETE FROM sidecar.unlogged;
DELETE FROM sidecar.sighting;

-- name: store_manifest
WITH given AS (
    SELECT $1::text::jsonb AS manifest
), tables AS (
    INSERT INTO sidecar.tracked
    SELECT t.* FROM given, jsonb_array_elements(manifest -> 'tables') one,
                    jsonb_populate_record(NULL::sidecar.tracked, CASE WHEN $2 THEN one
                                          ELSE one || '{"active": false}' END) t
), layouts AS (
    INSERT INTO sidecar.layout
    SELECT l.* FROM given, jsonb_populate_recordset(NULL::sidecar.layout, manifest -> 'layouts') l
), markers AS (
    INSERT INTO sidecar.unlogged
    SELECT (marker ->> 0)::integer, marker ->> 1 FROM given, jsonb_array_elements(manifest -> 'unlogged') marker)
UPDATE sidecar.origin SET log_id = (manifest ->> 'log_id')::uuid, restoring = true FROM given;

-- name: forget_seals
DELETE FROM sidecar.sealed_event;
DELETE FROM sidecar.sealed_fact;
DELETE FROM sidecar.seal;

-- name: store_seals
WITH facts AS (
    INSERT INTO sidecar.sealed_fact SELECT * FROM json_populate_recordset(NULL::sidecar.sealed_fact, $2::text::json))
INSERT INTO sidecar.seal SELECT * FROM json_populate_recordset(NULL::sidecar.seal, $1::text::json);

-- name: store_sealed
INSERT INTO sidecar.sealed_event
SELECT s.* FROM unnest($1::text[]) given, json_populate_recordset(NULL::sidecar.sealed_event, given::json) s
WHERE s.seal <= (SELECT max(number) FROM sidecar.seal) ON CONFLICT DO NOTHING;

-- name: last_numbers
SELECT greatest($1::bigint, pg_sequence_last_value('sidecar.event_id'), 1,
                (SELECT max(greatest(since_event, until_event)) FROM sidecar.layout),
                (SELECT max(settled) FROM sidecar.seal)),
       greatest($2::bigint, pg_sequence_last_value('sidecar.event_token'), 1);

-- name: restart_sequences
-- Unlike setval alone, this can be rolled back, and makes other sessions drop the values they have cached.
ALTER SEQUENCE sidecar.event_id RESTART;
ALTER SEQUENCE sidecar.event_token RESTART;

-- name: set_sequences
SELECT setval('sidecar.event_id', $1), setval('sidecar.event_token', $2);
