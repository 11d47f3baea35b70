-- name: prepare
-- The setting sidecar.run is empty while images are loaded, `journal` when only cascades act, and else `all`.
CREATE TEMP TABLE sidecar_journal (
    n bigserial, table_id integer, key text, old_key text, old text, new text, nested boolean, defaulted text);
CREATE FUNCTION pg_temp.sidecar_skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
-- A table's setting has a line of offered defaults for each row that it is expected to get. Its count of inserts is
-- a setting too, so a savepoint takes that back, and an upsert that finds its row does not move it.
CREATE FUNCTION pg_temp.sidecar_offer(id integer, cell integer) RETURNS jsonb LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config('sidecar.defaulted_' || id, concat(current_setting('sidecar.defaulted_' || id, true), ' ', cell), true);
    RETURN nullif(split_part(current_setting('sidecar.offers_' || id, true), chr(10),
        coalesce(nullif(current_setting('sidecar.inserts_' || id, true), '')::integer, 0) + 1), '')::jsonb -> cell::text;
END $$;
CREATE FUNCTION pg_temp.sidecar_enter(event_id bigint, repeat boolean, settings json) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config('sidecar.began', to_json(transaction_began) #>> '{}', true),
            set_config('sidecar.clock', to_json(CASE WHEN repeat THEN event_date ELSE transaction_began END) #>> '{}', true)
    FROM sidecar.event WHERE id = event_id;
    PERFORM set_config(key, value, true) FROM json_each_text(settings);
END $$;
SET LOCAL sidecar.run = '';
SELECT set_config('sidecar.began', now()::text, true), set_config('sidecar.clock', now()::text, true);

-- name: default
CASE WHEN pg_temp.sidecar_offer({id}, {position}) IS NULL THEN ({otherwise})::{type}
     ELSE (pg_temp.sidecar_offer({id}, {position}) #>> ARRAY[]::text[])::{type} END;

-- name: journal_body
DECLARE
    t record;
    noted pg_temp.sidecar_journal;
BEGIN
    IF num_nulls($1) = 0 THEN
        t := $1;
        noted.old_key := {key};
        noted.old := {image};
    END IF;
    IF num_nulls($2) = 0 THEN
        t := $2;
        noted.key := {key};
        noted.new := {image};
    END IF;
    INSERT INTO pg_temp.sidecar_journal (table_id, key, old_key, old, new, nested, defaulted)
    VALUES ({id}, coalesce(noted.key, noted.old_key), CASE WHEN noted.old_key <> noted.key THEN noted.old_key END,
            noted.old, noted.new, pg_trigger_depth() > 0, current_setting('sidecar.defaulted_{id}', true));
    noted.key := set_config('sidecar.defaulted_{id}', '', true);
    IF noted.old IS NULL THEN
        noted.key := set_config('sidecar.inserts_{id}',
            (coalesce(nullif(current_setting('sidecar.inserts_{id}', true), '')::integer, 0) + 1)::text, true);
    END IF;
    RETURN false;
END

-- name: load_body
BEGIN
    MERGE INTO {copy} t USING (
        SELECT {cells} FROM (SELECT image::{image_type} AS r FROM json_array_elements_text($1) image OFFSET 0) w {live}
    ) s ON {same_key}
    WHEN MATCHED THEN UPDATE SET {assignments}
    WHEN NOT MATCHED THEN INSERT ({columns}) VALUES ({values});
END

-- name: equip
-- A WHEN clause is evaluated as the row is written, so the journal has the true order, and its triggers never fire.
-- Images already hold what cascades did, so loading them lets none through.
CREATE FUNCTION pg_temp.sidecar_journal_{id}({copy}, {copy}) RETURNS boolean LANGUAGE plpgsql {pinned} AS {journal};
CREATE FUNCTION pg_temp.sidecar_load_{id}(json) RETURNS void LANGUAGE plpgsql
SET enable_hashjoin = off SET enable_mergejoin = off SET enable_seqscan = off AS {load};
CREATE TRIGGER sidecar_insert AFTER INSERT ON {copy} FOR EACH ROW
WHEN (current_setting('sidecar.run') <> '' AND pg_temp.sidecar_journal_{id}(NULL, NEW.*)) EXECUTE FUNCTION pg_temp.sidecar_skip();
CREATE TRIGGER sidecar_update AFTER UPDATE ON {copy} FOR EACH ROW
WHEN (current_setting('sidecar.run') <> '' AND pg_temp.sidecar_journal_{id}(OLD.*, NEW.*)) EXECUTE FUNCTION pg_temp.sidecar_skip();
CREATE TRIGGER sidecar_delete AFTER DELETE ON {copy} FOR EACH ROW
WHEN (current_setting('sidecar.run') <> '' AND pg_temp.sidecar_journal_{id}(OLD.*, NULL)) EXECUTE FUNCTION pg_temp.sidecar_skip();
CREATE TRIGGER sidecar_cascade BEFORE UPDATE OR DELETE ON {copy} FOR EACH ROW
WHEN (current_setting('sidecar.run') = '' AND pg_trigger_depth() > 0) EXECUTE FUNCTION pg_temp.sidecar_skip();

-- name: journal
SELECT table_id, key, old_key, old, new, nested, defaulted FROM pg_temp.sidecar_journal ORDER BY n;

-- name: constraints
-- Those of the tables $1, with their indexes and NOT NULL columns. Foreign keys come last.
SELECT conrelid::bigint, conname::text, contype::text, pg_get_constraintdef(oid), confrelid::bigint, condeferred, age(xmin)
FROM pg_constraint
WHERE conrelid = ANY ($1::oid[]) AND (contype IN ('p', 'u', 'x', 'c') OR contype = 'f' AND confrelid = ANY ($1::oid[]))
UNION ALL
SELECT indrelid::bigint, c.relname::text, CASE WHEN indisunique THEN 'unique index' ELSE 'index' END,
       substr(pg_get_indexdef(c.oid), strpos(pg_get_indexdef(c.oid), format('%s USING ', indrelid::regclass))
                                      + length(indrelid::regclass::text)), 0, false, age(i.xmin)
FROM pg_index i JOIN pg_class c ON c.oid = indexrelid
WHERE indrelid = ANY ($1::oid[]) AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = c.oid AND contype <> 'f')
UNION ALL
SELECT attrelid::bigint, attname::text, 'not null', '', 0, false, age(xmin)
FROM pg_attribute WHERE attrelid = ANY ($1::oid[]) AND attnum > 0 AND attnotnull AND attgenerated <> 'v'
ORDER BY 5, 3 DESC;

-- name: name_is_free
SELECT coalesce(to_regclass(quote_ident($2)) = to_regclass(format('%I.%I', $1::text, $2::text)), true);

-- name: sequences
-- Each goes on from its last value. Where that is unknown or cannot be trusted ($1), one that gives keys starts high.
SELECT s.seqrelid::bigint, s.seqrelid::regclass::text, seqincrement, seqmin, seqmax, CASE
    WHEN last IS NOT NULL AND NOT ($1 AND gives_keys) THEN least(greatest(last::numeric + seqincrement, seqmin), seqmax)
    WHEN gives_keys AND ($1 OR NOT readable) AND seqincrement > 0 THEN greatest(last, least(seqmax, 2e9) * 0.75, seqstart)
    ELSE seqstart END::bigint
FROM pg_sequence s JOIN pg_class c ON c.oid = s.seqrelid,
LATERAL (SELECT has_sequence_privilege(s.seqrelid, 'SELECT, USAGE')) rights (readable),
LATERAL (SELECT CASE WHEN readable THEN pg_sequence_last_value(s.seqrelid) END, EXISTS (
    SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = s.seqrelid AND deptype IN ('a', 'i'))) state (last, gives_keys)
WHERE c.relpersistence <> 't' AND c.relnamespace <> 'sidecar'::regnamespace;

-- name: serial_columns
SELECT attname::text, pg_get_serial_sequence(attrelid::regclass::text, attname)::regclass::oid::bigint
FROM pg_attribute WHERE attrelid = $1::text::regclass AND attidentity <> '' AND NOT attisdropped;

-- name: defaults
SELECT quote_ident(attname), pg_get_expr(adbin, adrelid) FROM pg_attribute JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
WHERE attrelid = $1::text::regclass AND attgenerated = '';

-- name: scans
-- How often this transaction has read each real table and each copy.
SELECT coalesce(pg_partition_root(c.oid), c.oid)::bigint, c.oid::regclass::text, sum(pg_stat_get_xact_numscans(part))::bigint
FROM pg_class c, LATERAL (SELECT c.oid UNION ALL SELECT indexrelid FROM pg_index WHERE indrelid = c.oid) parts (part)
WHERE c.oid >= 16384 AND c.relkind IN ('r', 'm') AND c.relnamespace <> 'sidecar'::regnamespace
  AND (c.relpersistence <> 't' OR c.oid = ANY ($1::oid[]))
GROUP BY c.oid;

-- name: compact
CREATE TEMP TABLE IF NOT EXISTS sidecar_spare_{id} AS SELECT {columns} FROM {copy} LIMIT 0;
INSERT INTO pg_temp.sidecar_spare_{id} ({columns}) SELECT {columns} FROM {copy};
TRUNCATE {copy};
INSERT INTO {copy} ({columns}) SELECT {columns} FROM pg_temp.sidecar_spare_{id};
TRUNCATE pg_temp.sidecar_spare_{id};
