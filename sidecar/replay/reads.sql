-- name: doubtful_cells
-- The masked cells of the layouts $1 that have changed or gone, and the erased ones, each with the last event to see it.
CREATE TEMP TABLE sidecar_doubtful AS
SELECT c.table_id, coalesce(c.old_key, c.key) AS key, name, max(e.id) AS until
FROM sidecar.change c JOIN sidecar.event e ON e.token = c.token JOIN sidecar.layout l ON l.id = c.layout_id,
     unnest(CASE WHEN c.new IS NULL OR c.old_key IS NOT NULL THEN l.masked ELSE c.masked_changed END || c.erased) name
WHERE c.layout_id = ANY ({layouts}) AND c.key IS NOT NULL AND (l.masked <> ARRAY[]::text[] OR c.erased IS NOT NULL)
GROUP BY 1, 2, 3;
CREATE INDEX ON pg_temp.sidecar_doubtful (table_id, until);

-- name: doubtful_columns
SELECT table_id, name, max(until) FROM pg_temp.sidecar_doubtful GROUP BY 1, 2;

-- name: doubtful_keys
SELECT key FROM pg_temp.sidecar_doubtful WHERE table_id = $1::integer AND name = ANY ($2) AND until >= $3::bigint LIMIT $4::integer;

-- name: youngest_row
SELECT min(age(xmin)) FROM {table} WHERE age(xmin) >= 0;

-- name: gaps
-- What the copies of the tables $1 lack for role $2, and when that matters: if the table is read or named, if it is
-- written, or if it is written by code that catches errors.
SELECT c.oid::bigint, c.oid::regclass::text, lack, matters FROM pg_class c, LATERAL (VALUES
    ('whose row-level security may have hidden rows', 'read', c.relrowsecurity AND c.oid = ANY ($1::oid[]) AND NOT EXISTS (
        SELECT FROM pg_roles r WHERE rolname = $2::text
          AND (rolsuper OR rolbypassrls OR NOT c.relforcerowsecurity AND pg_has_role(r.oid, c.relowner, 'USAGE')))),
    ('from which other tables inherit', 'read', c.relkind = 'r' AND c.oid IN (SELECT inhparent FROM pg_inherits)),
    ('which is the log itself', 'named', c.relnamespace = 'sidecar'::regnamespace),
    ('which is not tracked and has triggers, rules or cascades', 'written', c.oid <> ALL ($1::oid[]) AND (c.relhasrules OR EXISTS (
        SELECT FROM pg_trigger WHERE tgrelid = c.oid AND (NOT tgisinternal OR tgfoid::regproc::text ~ 'cascade|setnull|setdefault')))),
    ('where it may have caught an error that depends on untracked rows', 'caught', EXISTS (
        SELECT FROM pg_constraint WHERE contype = 'f' AND c.oid IN (conrelid, confrelid) AND NOT ARRAY[conrelid, confrelid] <@ $1::oid[])
        OR c.oid <> ALL ($1::oid[]) AND c.oid IN (SELECT indrelid FROM pg_index WHERE indisunique))) gap (lack, matters, found)
WHERE found AND c.oid >= 16384 AND c.relkind IN ('r', 'p', 'v') AND c.relpersistence <> 't';

-- name: recent_events
-- The last few events of other transactions that wrote the layouts $2 in the minutes before event $1.
SELECT other.id FROM sidecar.event e, LATERAL (SELECT * FROM sidecar.event WHERE id < e.id ORDER BY id DESC LIMIT 1000) other
WHERE e.id = $1::bigint AND other.xid <> e.xid AND other.event_date > e.transaction_began - interval '5 minutes'
  AND other.event_type NOT IN ('Baseline', 'Replay')
  AND EXISTS (SELECT FROM sidecar.change c WHERE c.token = other.token AND c.layout_id = ANY ($2::integer[]))
ORDER BY other.id DESC LIMIT 5;
