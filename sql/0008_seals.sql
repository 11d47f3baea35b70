-- The hash chain over the log. docs/evidence.md gives its encoding. No writer touches these tables.

CREATE TABLE sidecar.seal (
    number bigint PRIMARY KEY,
    sealed_at timestamptz NOT NULL,
    -- No event up to this id can commit any more, so one that no seal covers was inserted.
    settled bigint NOT NULL,
    -- Only on the seal of a checkpoint: the events up to this id went to an archive.
    pruned bigint,
    last_id bigint,
    events_digest bytea NOT NULL,
    facts_digest bytea NOT NULL,
    head bytea NOT NULL,
    -- The head does not cover the rest. These serve to name a removed event.
    event_ids bigint[] NOT NULL,
    -- The transactions that might still have committed an id below last_id.
    writers text[] NOT NULL,
    -- The digests of the events that were pruned, by id, while others of this seal are left.
    archived jsonb
);

CREATE TABLE sidecar.sealed_event (
    event_id bigint PRIMARY KEY,
    seal bigint NOT NULL,
    digest bytea NOT NULL,
    -- Every cell's salt derives from this one, so `erase` swaps it for those that may stay.
    salt bytea,
    kept_salts jsonb,
    erased_by bigint[]
);

CREATE TABLE sidecar.sealed_fact (
    seal bigint NOT NULL,
    place integer NOT NULL,
    fact text NOT NULL,
    PRIMARY KEY (seal, place)
);

-- What the chain covers besides events: how images are read, and which rows verify excuses.
CREATE VIEW sidecar.fact (fact) AS
SELECT jsonb_build_array('layout', id, table_id, columns, types, column_ids, key, masked)::text FROM sidecar.layout
UNION ALL
SELECT jsonb_build_array('start', id, since_event, round(extract(epoch FROM since) * 1000000), pinned_until)::text
FROM sidecar.layout
UNION ALL
SELECT jsonb_build_array('unlogged', layout_id, key)::text FROM sidecar.unlogged;
