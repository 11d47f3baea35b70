-- name: manifest
-- $1: whether to list the unlogged rows. A table's incarnation means nothing in another database.
SELECT jsonb_build_object(
    'format', 1,
    'log_id', (SELECT log_id FROM sidecar.origin),
    'newest', (SELECT coalesce(max(id), 0) FROM sidecar.event),
    'tables', ARRAY(
        SELECT to_jsonb(t) || jsonb_build_object(
            'schema_name', m.schema_name, 'table_name', m.table_name,
            -- A dropped table leaves its function behind. A bare copy of the log has neither.
            'active', t.active AND (m.relation IS NOT NULL
                                    OR to_regprocedure('sidecar.capture_' || id || '()') IS NULL))
        FROM sidecar.tracked t JOIN sidecar.model m USING (id) ORDER BY id),
    'layouts', ARRAY(SELECT to_jsonb(l) #- '{catalog,incarnation}' FROM sidecar.layout l ORDER BY id),
    'baselines', ARRAY(
        SELECT DISTINCT e.id FROM sidecar.tracked t JOIN sidecar.layout l ON l.id = t.layout_id
        JOIN sidecar.event e ON e.id = l.since_event AND e.event_type = 'Baseline' ORDER BY 1),
    'unlogged', ARRAY(
        SELECT jsonb_build_array(layout_id, key) FROM sidecar.unlogged WHERE $1 ORDER BY layout_id, key),
    'checkpoint', (
        SELECT CASE WHEN event_type = 'Baseline' AND context ->> 'checkpoint' = 'true'
                    THEN jsonb_build_object('id', id, 'events', context -> 'events') END
        FROM sidecar.event ORDER BY id LIMIT 1))::text;

-- name: count_unlogged
SELECT count(*) FROM sidecar.unlogged;

-- name: seals
SELECT (SELECT coalesce(json_agg(s ORDER BY number), '[]')::text FROM sidecar.seal s),
       (SELECT coalesce(json_agg(f ORDER BY seal, place), '[]')::text FROM sidecar.sealed_fact f),
       (SELECT coalesce(max(last_id), 0) FROM sidecar.seal);

-- name: extent
SELECT count(*), max(id) FROM sidecar.event WHERE id > $1 AND id <= $2;
