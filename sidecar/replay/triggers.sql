-- name: relations
-- A partition counts as its root.
SELECT n.nspname::text, c.relname::text, coalesce(pg_partition_root(c.oid), c.oid)::bigint, c.relkind IN ('r', 'p')
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't'
  AND n.nspname NOT IN ('pg_catalog', 'information_schema');

-- name: functions
-- The app's own, with what it takes to make each again. A setting that puts pg_temp last would hide the copies.
SELECT n.nspname::text, p.proname::text, l.lanname IN ('plpgsql', 'sql'), p.prosqlbody IS NULL,
       coalesce(pg_get_function_sqlbody(p.oid), p.prosrc),
       format('(%s) RETURNS %s LANGUAGE %I %s %s', pg_get_function_arguments(p.oid), pg_get_function_result(p.oid),
              l.lanname, CASE p.provolatile WHEN 'v' THEN 'VOLATILE' ELSE 'STABLE' END,
              CASE WHEN p.proisstrict THEN 'STRICT' END),
       p.proconfig, age(p.xmin)
FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace JOIN pg_language l ON l.oid = p.prolang
WHERE p.oid >= 16384 AND p.prokind = 'f' AND l.lanname NOT IN ('c', 'internal')
  AND n.nspname <> 'sidecar' AND n.nspname NOT LIKE 'pg\_temp%';

-- name: volatile
SELECT DISTINCT proname || '()' FROM pg_proc WHERE provolatile = 'v' AND prorettype <> 'trigger'::regtype;

-- name: triggers
-- The app's own on the tables $1 and their partitions, and their rules. Last come whether it can be copied, and
-- its age by pg_depend, which disabling it for a moment leaves alone.
SELECT coalesce(pg_partition_root(g.tgrelid), g.tgrelid)::bigint, g.tgname::text, pg_get_triggerdef(g.oid), g.tgtype::integer,
       g.tgdeferrable, g.tgrelid = ANY ($1::oid[]) AND has_function_privilege(g.tgfoid, 'EXECUTE'),
       (SELECT min(age(d.xmin)) FROM pg_depend d WHERE d.classid = 'pg_trigger'::regclass AND d.objid = g.oid)
FROM pg_trigger g JOIN pg_proc p ON p.oid = g.tgfoid
WHERE coalesce(pg_partition_root(g.tgrelid), g.tgrelid) = ANY ($1::oid[]) AND NOT g.tgisinternal AND g.tgparentid = 0
  AND g.tgenabled IN ('O', 'A') AND g.tgtype & 28 <> 0 AND p.pronamespace <> 'sidecar'::regnamespace
UNION ALL
SELECT ev_class::bigint, rulename::text, pg_get_ruledef(oid), CASE ev_type WHEN '2' THEN 16 WHEN '3' THEN 4 ELSE 8 END, false, false,
       age(xmin)
FROM pg_rewrite WHERE ev_class = ANY ($1::oid[]) AND ev_enabled IN ('O', 'A')
ORDER BY 2;

-- name: references
-- Each foreign key between the tables $1, and whether it has an action.
SELECT conrelid::bigint, confrelid::bigint, confdeltype IN ('c', 'n', 'd') OR confupdtype IN ('c', 'n', 'd')
FROM pg_constraint WHERE contype = 'f' AND conrelid = ANY ($1::oid[]) AND confrelid = ANY ($1::oid[]);

-- name: ages
SELECT attrelid::bigint, attname::text, least(age(a.xmin), age(d.xmin))
FROM pg_attribute a LEFT JOIN pg_attrdef d ON (adrelid, adnum) = (attrelid, attnum) WHERE attrelid = ANY ($1::oid[]);

-- name: constrained
SELECT DISTINCT attrelid::bigint, attname::text
FROM pg_attribute JOIN pg_depend d ON (d.refclassid, d.refobjid, d.refobjsubid) = ('pg_class'::regclass, attrelid, attnum)
WHERE attrelid = ANY ($1::oid[]) AND (
    d.classid = 'pg_constraint'::regclass AND d.objid IN (SELECT oid FROM pg_constraint WHERE contype <> 'n')
    OR d.classid = 'pg_class'::regclass AND d.objid IN (SELECT indexrelid FROM pg_index WHERE indisunique OR indisexclusion));
