-- name: log
SELECT (SELECT count(*) FROM sidecar.event), restoring, sidecar.privileges_lost() FROM sidecar.origin;

-- name: tables
SELECT m.id, m.name, m.active, l.key, l.masked, m.ignored, m.strict
FROM sidecar.model m JOIN sidecar.layout l ON l.id = m.layout_id
ORDER BY m.name, m.active DESC;

-- name: problems
SELECT m.name, m.relation IS NULL,
       ARRAY(SELECT sidecar.broken_triggers(m.id, m.relation) WHERE m.relation IS NOT NULL),
       ARRAY(SELECT sidecar.drift(m.id))
FROM sidecar.model m WHERE m.id = $1 AND m.active;

-- name: replication_gaps
-- Of the table with id $1, or of all.
SELECT id, ARRAY(SELECT sidecar.replication_gaps(relation)) FROM sidecar.model WHERE id = coalesce($1::integer, id);

-- name: damage
SELECT problem, readable FROM sidecar.damage($1);
