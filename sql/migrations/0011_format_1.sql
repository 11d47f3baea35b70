-- The tables and types of format 1. The first release numbered its schema from 1 to 11, so this is the oldest version.
-- All are private: read the log through the views crud_event and row_change.

COMMENT ON SCHEMA sidecar IS 'An audit log. An object is private unless its comment says that it is public.';

CREATE TABLE sidecar.origin (
    log_id uuid NOT NULL,
    -- True while `replay --into` is filling this database.
    restoring boolean NOT NULL DEFAULT false,
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row)
);
INSERT INTO sidecar.origin (log_id) VALUES (gen_random_uuid());

CREATE TABLE sidecar.tracked (
    id integer PRIMARY KEY,
    schema_name text NOT NULL,
    table_name text NOT NULL,
    active boolean NOT NULL,
    strict boolean NOT NULL DEFAULT false,
    ignored text[] NOT NULL DEFAULT '{}',
    layout_id integer NOT NULL
);

-- How to read a table's images. Each baseline starts a new layout, so the changes of the
-- current layout are all that it takes to rebuild the table.
CREATE TABLE sidecar.layout (
    id integer PRIMARY KEY,
    table_id integer NOT NULL,
    columns text[] NOT NULL,
    types text[] NOT NULL,
    -- A column keeps its id through renames.
    column_ids integer[] NOT NULL,
    key text[] NOT NULL,
    masked text[] NOT NULL,
    -- The Baseline event, or the newest id of the time when an empty table was first tracked.
    since_event bigint NOT NULL,
    since timestamptz NOT NULL,
    -- What the catalog held, to recognise drift.
    catalog jsonb NOT NULL DEFAULT '{}',
    -- Replay events up to this id were built from events since pruned, so their images stand.
    pinned_until bigint NOT NULL DEFAULT 0,
    -- Every column that was ignored at some time during this layout.
    ignored text[] NOT NULL DEFAULT '{}',
    -- The newest id and the time when tracking stopped, if it did during this layout.
    until_event bigint,
    until timestamptz
);

CREATE SEQUENCE sidecar.event_id;
CREATE SEQUENCE sidecar.event_token CACHE 32;

-- An event takes a new id with each write, so that id order is write order. Its changes
-- therefore point at its token, which stays the same.
CREATE TABLE sidecar.event (
    id bigint PRIMARY KEY,
    token bigint NOT NULL,
    event_date timestamptz NOT NULL,
    transaction_began timestamptz NOT NULL,
    xid xid8 NOT NULL,
    rows_updated bigint NOT NULL,
    table_id integer,
    request_version integer,
    event_type text NOT NULL,
    key text COLLATE "C",
    request_type text,
    -- json, not jsonb, keeps the order of keys and the spelling of numbers.
    body json,
    -- What replay needs besides the body. See docs/format.md.
    context json,
    user_id text,
    user_name text,
    remote_ip text,
    db_user text NOT NULL,
    ref_id bigint,
    ref_id_str text,
    meta jsonb,
    idempotency_key text
);
CREATE INDEX event_by_token ON sidecar.event (token);
CREATE INDEX event_by_key ON sidecar.event (key);
CREATE INDEX event_replays ON sidecar.event (id) WHERE event_type = 'Replay';
CREATE UNIQUE INDEX event_by_idempotency_key ON sidecar.event (idempotency_key, db_user)
    WHERE idempotency_key IS NOT NULL;

-- An image is PostgreSQL's text form of the row under fixed settings, which loses nothing.
-- A change with no key and no images says that the table was emptied.
CREATE TABLE sidecar.change (
    token bigint NOT NULL,
    position integer NOT NULL,
    table_id integer NOT NULL,
    layout_id integer NOT NULL,
    -- Written from inside one of the user's triggers.
    nested boolean NOT NULL,
    key text COLLATE "C",
    -- Only when an update changed the key.
    old_key text COLLATE "C",
    old text,
    new text,
    masked_changed text[],
    -- The table's columns, types and masks, only when they no longer matched the layout.
    drifted jsonb,
    -- Columns that `erase` has set to null in these images.
    erased text[]
);
CREATE INDEX change_by_token ON sidecar.change (token);
CREATE INDEX change_by_key ON sidecar.change (table_id, key);
CREATE INDEX change_by_old_key ON sidecar.change (table_id, old_key) WHERE old_key IS NOT NULL;

-- Rows with a suppressed write: the log cannot vouch for them until the next baseline.
CREATE TABLE sidecar.unlogged (
    layout_id integer NOT NULL,
    key text COLLATE "C" NOT NULL
);
CREATE INDEX unlogged_by_key ON sidecar.unlogged (layout_id, key);

-- What capture met that the catalog may later no longer show, to recognise drift.
CREATE TABLE sidecar.sighting (
    layout_id integer NOT NULL,
    kind text NOT NULL CHECK (kind IN ('new partition', 'blind truncate', 'other columns')),
    member oid NOT NULL,
    name text NOT NULL,
    -- Of the tracked table. `member` means nothing once that has changed.
    incarnation text
);
CREATE INDEX sighting_by_member ON sidecar.sighting (layout_id, member);

-- What a writer says about itself. It travels in transaction-local settings.
CREATE TYPE sidecar.claims AS (
    event_type text,
    table_id integer,
    request_type text,
    request_version integer,
    -- The columns that the writer knew to be masked.
    known_masks text[],
    body json,
    context json,
    user_id text,
    user_name text,
    remote_ip text,
    meta jsonb,
    ref_id bigint,
    ref_id_str text,
    idempotency_key text
);

CREATE TYPE sidecar.shape AS (columns text[], types text[], key text[], masked text[], ignored text[]);

-- A consumer has had every event up to its position, except for those in its gaps.
CREATE TABLE sidecar.consumer (
    name text PRIMARY KEY,
    position bigint NOT NULL DEFAULT 0,
    -- Counts the saves, so that two processes under one name notice each other.
    turn bigint NOT NULL DEFAULT 0
);

-- Ids that a consumer has passed and that one of these open transactions may yet commit.
CREATE TABLE sidecar.consumer_gap (
    consumer text NOT NULL,
    first_id bigint NOT NULL,
    ids int8multirange NOT NULL,
    writers text[] NOT NULL,
    PRIMARY KEY (consumer, first_id)
);

-- The hash chain over the log. docs/evidence.md gives its encoding. No writer touches its three tables.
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

CREATE TYPE sidecar.past_row AS (
    key text COLLATE "C", event_id bigint, "position" integer, image text, drifted jsonb, erased text[]);

CREATE TYPE sidecar.past_column AS (
    id integer, name text, type text,
    -- Of its cell in the image.
    place integer,
    -- Why the log does not have its values: masked, ignored or unknown.
    hidden text);
