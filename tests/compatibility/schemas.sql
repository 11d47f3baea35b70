-- name: objects
-- $1: whether to include the tracked tables' capture functions and triggers.
WITH relation AS (SELECT *, oid::regclass::text AS name FROM pg_class WHERE relnamespace = 'sidecar'::regnamespace),
function AS (SELECT *, oid::regprocedure::text AS name FROM pg_proc WHERE pronamespace = 'sidecar'::regnamespace)
SELECT 'function ' || name, pg_get_functiondef(oid) FROM function WHERE $1 OR proname !~ '^capture_[0-9]'
UNION ALL SELECT 'view ' || name, pg_get_viewdef(oid) FROM relation WHERE relkind = 'v'
UNION ALL SELECT 'index ' || name, pg_get_indexdef(oid) FROM relation WHERE relkind = 'i'
UNION ALL SELECT 'relation ' || name, ROW(relkind, relpersistence, relreplident, reloptions)::text FROM relation
UNION ALL SELECT 'sequence ' || name, (to_jsonb(s) - 'seqrelid')::text FROM relation JOIN pg_sequence s ON seqrelid = oid
UNION ALL
SELECT 'columns of ' || name, string_agg(ROW(attname, format_type(atttypid, atttypmod), attcollation::regcollation,
                                             attnotnull, attstorage, pg_get_expr(adbin, adrelid))::text, '' ORDER BY attnum)
FROM relation r JOIN pg_attribute ON attrelid = r.oid AND attnum > 0 AND NOT attisdropped
LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum GROUP BY name
UNION ALL
SELECT 'constraint ' || conname, pg_get_constraintdef(oid) FROM pg_constraint
WHERE connamespace = 'sidecar'::regnamespace
UNION ALL
SELECT format('trigger %s on %s', tgname, tgrelid::regclass), ROW(pg_get_triggerdef(oid), tgenabled)::text FROM pg_trigger
WHERE tgrelid IN (SELECT oid FROM relation) OR $1 AND tgfoid IN (SELECT oid FROM function)
UNION ALL
SELECT aspect || name, definition
FROM (SELECT name, proowner, coalesce(proacl, acldefault('f', proowner)), obj_description(oid, 'pg_proc')
      FROM function WHERE $1 OR proname !~ '^capture_[0-9]'
      UNION ALL
      SELECT name, relowner, coalesce(relacl, acldefault(CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", relowner)),
             obj_description(oid, 'pg_class')
      FROM relation
      UNION ALL
      SELECT 'the schema', nspowner, nspacl, obj_description(oid, 'pg_namespace') FROM pg_namespace WHERE nspname = 'sidecar'
) objects (name, owner, acl, comment),
LATERAL (VALUES ('rights on ', ROW(owner::regrole, ARRAY(SELECT unnest(acl)::text ORDER BY 1))::text),
                ('comment on ', comment)) aspects (aspect, definition)
