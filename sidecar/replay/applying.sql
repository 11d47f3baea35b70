-- name: prepare
CREATE TEMP TABLE sidecar_wanted (
    table_id integer, key text COLLATE "C", built text, folded text, as_folded boolean, live text, write boolean
) ON COMMIT DROP;
CREATE TEMP TABLE sidecar_written (table_id integer, key text COLLATE "C", image text) ON COMMIT DROP;

-- name: stage
CREATE TEMP TABLE sidecar_stage_{id} ON COMMIT DROP AS
SELECT w.built IS NOT NULL AS stays, t.tableoid AS part, t.ctid AS tid, {cells}
FROM (SELECT *, coalesce(built, live)::{image_type} AS r FROM pg_temp.sidecar_wanted
      WHERE table_id = {id} AND write OFFSET 0) w  -- OFFSET keeps the cast to one a row.
LEFT JOIN {table} t ON w.live IS NOT NULL AND {same_key};
ANALYZE pg_temp.sidecar_stage_{id} (stays, tid);

-- name: steps
-- Each step waits for the one before, so that a unique value is free before another row takes it.
deleted_{id} AS (
    DELETE FROM {table} t USING pg_temp.sidecar_stage_{id} s
    WHERE t.tableoid = s.part AND t.ctid = s.tid AND NOT (s.stays AND {in_place}) RETURNING 1),
updated_{id} AS (
    UPDATE {table} t SET {assignments} FROM pg_temp.sidecar_stage_{id} s
    WHERE t.tableoid = s.part AND t.ctid = s.tid AND s.stays AND {in_place}
      AND (SELECT count(*) FROM deleted_{id}) >= 0
    RETURNING {key} AS key, {image} AS image),
inserted_{id} AS (
    INSERT INTO {table} AS t ({columns}) OVERRIDING SYSTEM VALUE
    SELECT {cells} FROM pg_temp.sidecar_stage_{id} s
    WHERE s.stays AND (s.tid IS NULL OR NOT {in_place})
      AND (SELECT count(*) FROM deleted_{id}) + (SELECT count(*) FROM updated_{id}) >= 0
    RETURNING {key} AS key, {image} AS image)

-- name: switches
-- For each table and partition, how to turn off its triggers and rules, and how to put each back as it was.
SELECT format('ALTER TABLE ONLY %s %s', relation::regclass, string_agg(format('DISABLE %s %I', kind, name), ', ')),
       format('ALTER TABLE ONLY %s %s', relation::regclass,
              string_agg(format('ENABLE %s %s %I', CASE mode WHEN 'A' THEN 'ALWAYS' END, kind, name), ', '))
FROM (SELECT tgrelid, 'TRIGGER', tgname, tgenabled FROM pg_trigger WHERE NOT tgisinternal
      UNION ALL
      SELECT ev_class, 'RULE', rulename, ev_enabled FROM pg_rewrite WHERE ev_type <> '1') switch (relation, kind, name, mode)
WHERE mode IN ('O', 'A') AND coalesce(pg_partition_root(relation), relation) = ANY ($1::oid[])
GROUP BY relation;

-- name: root
SELECT coalesce(pg_partition_root(relation), relation)::oid FROM to_regclass(format('%I.%I', $1::text, $2::text)) relation;

-- name: row_writes
-- How many rows this transaction has updated or deleted in each table that a foreign key could cascade into.
SELECT coalesce(pg_partition_root(child), child)::oid,
       sum(pg_stat_get_xact_tuples_updated(child) + pg_stat_get_xact_tuples_deleted(child))::bigint
FROM (SELECT DISTINCT conrelid FROM pg_constraint
      WHERE contype = 'f' AND (confdeltype IN ('c', 'n', 'd') OR confupdtype IN ('c', 'n', 'd'))) children (child)
GROUP BY 1;

-- name: surprises
SELECT w.table_id, w.key, w.built, r.image
FROM pg_temp.sidecar_wanted w LEFT JOIN pg_temp.sidecar_written r USING (table_id, key)
WHERE w.write AND w.built IS DISTINCT FROM r.image;

-- name: record
-- $1: the token, $2: each table's layout, $3: whether the rows before were those that the images give.
WITH changed AS (
    SELECT w.table_id, w.key, CASE WHEN w.write THEN r.image ELSE w.live END AS new,
           CASE WHEN w.as_folded THEN w.built ELSE w.folded END AS folded, w.live, w.write
    FROM pg_temp.sidecar_wanted w LEFT JOIN pg_temp.sidecar_written r USING (table_id, key)
), recorded AS (
    INSERT INTO sidecar.change (token, position, table_id, layout_id, nested, key, old, new)
    SELECT $1::bigint, row_number() OVER (), table_id, ($2::jsonb ->> table_id::text)::integer, false, key, old, new
    FROM changed, LATERAL (SELECT CASE WHEN $3::boolean OR NOT write THEN folded ELSE live END) was (old)
    WHERE old IS DISTINCT FROM new
    RETURNING table_id, key)
SELECT count(*), CASE WHEN min(table_id) = max(table_id) THEN min(table_id) END, CASE count(*) WHEN 1 THEN min(key) END
FROM recorded;

-- name: add_event
SELECT sidecar.add_event($1::bigint, $2::text, $3::integer, $4::text, $5::bigint, $6::json);

-- name: logged_images
SELECT new AS image FROM sidecar.change WHERE layout_id = {layout} AND new IS NOT NULL AND (old IS NULL OR old_key IS NOT NULL);

-- name: highest_number
-- The highest that run of digits $2 has been in cell $1.
SELECT max(number[1]::numeric)::text
FROM sidecar.change, regexp_matches((sidecar.image_cells(new))[$1::integer], '[0-9]+', 'g') WITH ORDINALITY found (number, n)
WHERE layout_id = {layout} AND n = $2::integer;

-- name: sequences_behind
SELECT key, value, has_sequence_privilege(seqrelid, 'UPDATE')
FROM json_each_text($1::json) JOIN pg_sequence ON seqrelid = to_regclass(key)
WHERE value::numeric BETWEEN seqmin AND seqmax AND sign(seqincrement::numeric) = sign(value::numeric - coalesce(
    CASE WHEN has_sequence_privilege(seqrelid, 'SELECT, USAGE') THEN pg_sequence_last_value(seqrelid) END, seqstart - seqincrement));
