-- The triggers that tie a tracked table to its capture function.

-- Every trigger that a tracked table and its partitions should have.
CREATE OR REPLACE FUNCTION sidecar.wanted_triggers(table_id integer, relation regclass)
RETURNS TABLE (target regclass, name text, definition text, present boolean) LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT member, 'sidecar_' || w.name,
           format('CREATE OR REPLACE TRIGGER sidecar_%s %s ON %s %s EXECUTE FUNCTION sidecar.%s()',
                  w.name, w.fires, member, w.level, runs),
           (SELECT p.proname = runs::name AND p.pronamespace = 'sidecar'::regnamespace AND g.tgqual IS NULL
            FROM pg_trigger g JOIN pg_proc p ON p.oid = g.tgfoid
            WHERE g.tgrelid = member AND g.tgname = ('sidecar_' || w.name)::name) IS TRUE
    FROM (SELECT relation UNION SELECT relid FROM pg_partition_tree(relation)) tree (member)
    JOIN pg_class c ON c.oid = member,
    LATERAL (VALUES
        ('statement', 'BEFORE INSERT OR UPDATE OR DELETE', '', true),
        ('statement_end', 'AFTER INSERT OR UPDATE OR DELETE', '', c.relkind = 'p' OR member <> relation),
        ('truncate', 'BEFORE TRUNCATE', '', c.relkind = 'r' OR member = relation),
        ('emptied', 'AFTER TRUNCATE', '', member = relation),
        ('row', 'AFTER INSERT OR UPDATE OR DELETE', 'FOR EACH ROW', member = relation AND c.relkind = 'p'),
        ('insert', 'AFTER INSERT', 'REFERENCING NEW TABLE new_rows', member = relation AND c.relkind = 'r'),
        ('update', 'AFTER UPDATE', 'REFERENCING OLD TABLE old_rows NEW TABLE new_rows',
         member = relation AND c.relkind = 'r'),
        ('delete', 'AFTER DELETE', 'REFERENCING OLD TABLE old_rows', member = relation AND c.relkind = 'r')
    ) w (name, fires, level, wanted),
    LATERAL (SELECT CASE w.name WHEN 'statement' THEN 'start_statement' WHEN 'statement_end' THEN 'end_statement'
                                ELSE 'capture_' || table_id END) f (runs)
    WHERE w.wanted;
END;

-- The triggers of ours that a table and its partitions have.
CREATE OR REPLACE FUNCTION sidecar.own_triggers(relation regclass)
RETURNS TABLE (target regclass, name name, enabled boolean, cloned boolean) LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT g.tgrelid::regclass, g.tgname, g.tgenabled IN ('O', 'A'), g.tgparentid <> 0
    FROM pg_trigger g
    WHERE g.tgrelid = ANY (relation::oid || ARRAY(SELECT relid::oid FROM pg_partition_tree(relation)))
      AND (SELECT pronamespace FROM pg_proc WHERE oid = g.tgfoid) = 'sidecar'::regnamespace;
END;

CREATE OR REPLACE FUNCTION sidecar.broken_triggers(table_id integer, relation regclass) RETURNS SETOF text
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT format('trigger %s is missing or was replaced', name)
    FROM sidecar.wanted_triggers(table_id, relation) WHERE target = relation AND NOT present
    UNION ALL
    SELECT format('trigger %s is disabled on %s', name, target) FROM sidecar.own_triggers(relation) WHERE NOT enabled;
END;

-- A detached partition keeps its statement triggers. This drops them from all but `spared` and its partitions.
CREATE OR REPLACE FUNCTION sidecar.drop_triggers(table_id integer, spared regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    statement text;
BEGIN
    FOR statement IN
        SELECT DISTINCT format('DROP TRIGGER %I ON %s', own.name, own.target)
        FROM pg_trigger g, LATERAL (SELECT coalesce(pg_partition_root(g.tgrelid), g.tgrelid)) r (root),
             sidecar.own_triggers(g.tgrelid) own
        WHERE g.tgfoid = to_regprocedure(format('sidecar.capture_%s()', table_id))
          AND root IS DISTINCT FROM spared AND NOT own.cloned
    LOOP
        EXECUTE statement;
    END LOOP;
END $$;

-- Leaves a sound trigger as it is, so that ENABLE ALWAYS lasts.
CREATE OR REPLACE FUNCTION sidecar.attach_triggers(table_id integer, relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    statement text;
BEGIN
    PERFORM sidecar.write_capture_function(table_id, relation), sidecar.drop_triggers(table_id, relation);
    PERFORM sidecar.reset_capture_privileges(table_id, relation);
    FOR statement IN
        SELECT definition FROM sidecar.wanted_triggers(table_id, relation) WHERE NOT present
        UNION ALL
        SELECT format('ALTER TABLE %s ENABLE TRIGGER %I', target, name)
        FROM sidecar.own_triggers(relation) WHERE NOT enabled
    LOOP
        EXECUTE statement;
    END LOOP;
END $$;
