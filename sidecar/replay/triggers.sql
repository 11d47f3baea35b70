-- name: triggers
-- The user's own triggers on table $1 and its partitions.
SELECT g.tgname::text, p.proname::text, pg_get_triggerdef(g.oid), format('%I.%I', n.nspname, c.relname),
       g.tgtype & 3 = 3, CASE WHEN l.lanname = 'plpgsql' THEN p.prosrc END,
       g.tgrelid = $1::bigint::oid AND has_function_privilege(p.oid, 'EXECUTE')
FROM pg_trigger g
JOIN pg_proc p ON p.oid = g.tgfoid JOIN pg_language l ON l.oid = p.prolang
JOIN pg_class c ON c.oid = g.tgrelid JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE g.tgrelid IN (SELECT $1::bigint::oid UNION SELECT relid FROM pg_partition_tree($1::bigint::oid))
  AND NOT g.tgisinternal AND g.tgconstraint = 0 AND g.tgparentid = 0 AND g.tgenabled IN ('O', 'A')
  AND g.tgtype & 32 = 0 AND p.pronamespace <> 'sidecar'::regnamespace
ORDER BY g.tgname;
