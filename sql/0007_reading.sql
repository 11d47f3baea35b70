-- Finding events, and following them.

-- The id of the last event dated at or before the moment, or 0. Dates only roughly follow ids, but
-- no event is dated before the start of a transaction that took a lower id. So this bisects for a
-- transaction that began after the moment, and reads back from there.
CREATE FUNCTION sidecar.last_event_at(moment timestamptz) RETURNS bigint LANGUAGE plpgsql STABLE STRICT AS $$
DECLARE
    newest bigint := (SELECT max(id) FROM sidecar.event);
    low bigint := 0;
    high bigint := newest;
    high_date timestamptz := (SELECT event_date FROM sidecar.event WHERE id = newest);
    probe record;
BEGIN
    WHILE high - low > 64 AND high_date > moment LOOP
        -- A checkpoint is younger than its id.
        SELECT id, event_date, least(transaction_began, event_date) AS began INTO probe FROM sidecar.event
        WHERE id > (low + high) / 2 AND id < high AND event_type <> 'Baseline' ORDER BY id LIMIT 1;
        IF probe.began > high_date THEN
            -- The clock was set back, so only reading them all will do.
            high := newest;
            EXIT;
        ELSIF probe.began > moment THEN
            high := probe.id;
            high_date := probe.event_date;
        ELSE
            low := coalesce(probe.id, (low + high) / 2);
        END IF;
    END LOOP;
    RETURN coalesce((
        SELECT id FROM sidecar.event WHERE id <= high AND event_date <= moment ORDER BY id DESC LIMIT 1), 0);
END $$;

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
