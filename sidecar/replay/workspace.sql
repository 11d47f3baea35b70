-- name: prepare
CREATE TEMP TABLE sidecar_journal (
    place bigint GENERATED ALWAYS AS IDENTITY, table_id integer, key text, old_key text, old text, new text, nested boolean,
    run bigint DEFAULT current_setting('sidecar.run')::bigint);
CREATE INDEX ON sidecar_journal (run);
CREATE TEMP SEQUENCE sidecar_number;
-- The server's own count of inserts tells which recorded row comes next, even within one statement.
CREATE FUNCTION pg_temp.sidecar_next_row(copy oid) RETURNS jsonb LANGUAGE sql VOLATILE
RETURN current_setting('sidecar.inserted')::jsonb -> copy::text
    -> (pg_stat_get_xact_tuples_inserted(copy) - (current_setting('sidecar.counts')::jsonb ->> copy::text)::bigint)::integer;
CREATE FUNCTION pg_temp.sidecar_unrecorded(name text) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    RAISE 'today''s code inserts a row more than the event did, and the record has no % for it', name
    USING ERRCODE = 'SC001';
END $$;

-- name: enter
SELECT (SELECT count(set_config(key, value, true)) FROM jsonb_each_text($1::jsonb)),
       set_config('sidecar.inserted', $2, true),
       set_config('sidecar.run', nextval('pg_temp.sidecar_number')::text, true),
       set_config('sidecar.counts', (
           SELECT jsonb_object_agg(copy, pg_stat_get_xact_tuples_inserted(copy))::text FROM unnest($3::oid[]) copy), true),
       set_config('transaction_read_only', 'on', true);

-- name: journal_body
DECLARE
    t record;
    noted pg_temp.sidecar_journal;
BEGIN
    IF TG_OP <> 'INSERT' THEN
        t := OLD;
        noted.old_key := {key};
        noted.old := {image};
    END IF;
    IF TG_OP <> 'DELETE' THEN
        t := NEW;
        noted.key := {key};
        noted.new := {image};
    END IF;
    INSERT INTO pg_temp.sidecar_journal (table_id, key, old_key, old, new, nested)
    VALUES ({id}, coalesce(noted.key, noted.old_key), CASE WHEN noted.old_key <> noted.key THEN noted.old_key END,
            noted.old, noted.new, pg_trigger_depth() > 1);
    RETURN NULL;
END

-- name: journal_trigger
-- Triggers fire in the order of their names, and this one must be first.
CREATE FUNCTION pg_temp.sidecar_journal_{id}() RETURNS trigger LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp {pinned} AS {body};
CREATE TRIGGER " journal" AFTER INSERT OR UPDATE OR DELETE ON {table} FOR EACH ROW
WHEN (current_setting('sidecar.rerun', true) <> '') EXECUTE FUNCTION pg_temp.sidecar_journal_{id}();

-- name: journal
SELECT table_id, key, old_key, old, new, nested FROM pg_temp.sidecar_journal
WHERE run = current_setting('sidecar.run')::bigint ORDER BY place;

-- name: scans
SELECT c.oid, coalesce(pg_partition_root(c.oid), c.oid)::bigint || ' ' || c.oid::regclass::text,
       pg_stat_get_xact_numscans(c.oid) + coalesce((
           SELECT sum(pg_stat_get_xact_numscans(indexrelid))::bigint FROM pg_index WHERE indrelid = c.oid), 0)
FROM pg_class c
WHERE c.oid = ANY ($1::oid[]) OR c.relkind IN ('r', 'm') AND c.relpersistence <> 't' AND c.relnamespace NOT IN (
    'pg_catalog'::regnamespace, 'information_schema'::regnamespace, 'sidecar'::regnamespace);

-- name: name_is_free
SELECT coalesce(to_regclass(quote_ident($2)) = to_regclass(format('%I.%I', $1::text, $2::text)), true);

-- name: primary_key
SELECT unnest(sidecar.primary_key($1::oid));

-- name: sinks
SELECT DISTINCT n.nspname::text, c.relname::text, format('%I.%I', n.nspname, c.relname), ARRAY(
    SELECT quote_ident(a.attname) FROM pg_attribute a JOIN pg_attrdef d ON (d.adrelid, d.adnum) = (a.attrelid, a.attnum)
    WHERE a.attrelid = c.oid AND pg_get_expr(d.adbin, d.adrelid) LIKE 'nextval(%')
FROM unnest($1::text[]) name JOIN pg_class c ON c.oid = to_regclass(name) JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p') AND c.relpersistence <> 't'
  AND NOT EXISTS (SELECT FROM sidecar.model m WHERE m.active AND m.relation IN (c.oid, pg_partition_root(c.oid)));
