CREATE TABLE account (
    id int PRIMARY KEY, bucket int NOT NULL, n bigint NOT NULL DEFAULT 1, tag text, writer text,
    opened timestamptz NOT NULL DEFAULT clock_timestamp());
CREATE TABLE receipt (
    id serial PRIMARY KEY, account int REFERENCES account, n bigint, tag text, writer text,
    code uuid NOT NULL DEFAULT gen_random_uuid());

-- A second record of every write, which owes nothing to Sidecar. A row is locked while its trigger runs,
-- so `place` gives the true order of the writes to each row.
CREATE TABLE witness (place bigserial PRIMARY KEY, model text, model_id text, step text);
CREATE FUNCTION witness() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO witness (model, model_id, step)
    VALUES (TG_TABLE_NAME, coalesce(NEW.id, OLD.id), concat(OLD.tag, ' > ', NEW.tag, ' = ', NEW.n));
    RETURN NULL;
END $$;
CREATE TRIGGER witness AFTER INSERT OR UPDATE OR DELETE ON account FOR EACH ROW EXECUTE FUNCTION witness();
CREATE TRIGGER witness AFTER INSERT OR UPDATE OR DELETE ON receipt FOR EACH ROW EXECUTE FUNCTION witness();
