-- name: anything_sealed
SELECT EXISTS (SELECT FROM sidecar.seal) OR EXISTS (SELECT FROM sidecar.sealed_event);

-- name: extent
SELECT coalesce(max(settled), 0), coalesce(sum(cardinality(event_ids)), 0)::bigint FROM sidecar.seal;

-- name: last_prune
-- A prune is undone when its archive is loaded in place of the checkpoint.
SELECT number, pruned FROM sidecar.seal JOIN sidecar.event e ON e.id = pruned
WHERE e.event_type = 'Baseline' AND e.context::text LIKE '{"checkpoint"%' ORDER BY number DESC LIMIT 1;

-- name: seals
SELECT number, round(extract(epoch FROM sealed_at) * 1000000)::text, settled, pruned, last_id,
       events_digest, facts_digest, head, event_ids, archived
FROM sidecar.seal ORDER BY number;

-- name: digests
SELECT seal, event_id, digest FROM sidecar.sealed_event ORDER BY seal, event_id;

-- name: facts
SELECT seal, fact FROM sidecar.sealed_fact ORDER BY seal, place;

-- name: strays
SELECT min(event_id), max(event_id) FROM sidecar.sealed_event
WHERE NOT EXISTS (SELECT FROM sidecar.seal WHERE number = seal);

-- name: lost_checkpoint
SELECT pruned FROM (SELECT pruned FROM sidecar.seal WHERE pruned IS NOT NULL ORDER BY number DESC LIMIT 1) s
WHERE NOT EXISTS (SELECT FROM sidecar.event WHERE id = pruned);

-- name: records
SELECT event_id, digest, salt, kept_salts, erased_by FROM sidecar.sealed_event
WHERE event_id <= coalesce($1::bigint, 9223372036854775807) ORDER BY event_id;

-- name: uncovered
-- $1: the last settled id. $2: the checkpoint's, before which nothing is left.
SELECT id, EXISTS (SELECT FROM sidecar.seal WHERE last_id >= id AND id = ANY (event_ids)) FROM (
    SELECT id FROM sidecar.event e
    WHERE id <= $1::bigint AND NOT EXISTS (
        SELECT FROM sidecar.sealed_event s JOIN sidecar.seal ON number = s.seal
        WHERE s.event_id = e.id AND CASE WHEN s.event_id <= $2::bigint THEN s.event_id = $2 AND pruned = $2
                                         ELSE pruned IS NULL END)
    ORDER BY id LIMIT $3) found;

-- name: erasure
SELECT context::text FROM sidecar.event WHERE id = $1 AND event_type = 'Erase';

-- name: lost_facts
-- $1: the last prune's seal. The starts that it holds replace all others.
SELECT fact FROM sidecar.sealed_fact was JOIN sidecar.seal ON number = was.seal
WHERE NOT EXISTS (SELECT FROM sidecar.fact live WHERE live.fact = was.fact)
  AND (fact NOT LIKE '["start"%' OR number = $1::bigint OR pruned IS NULL AND split_part(fact, ',', 2) NOT IN (
      SELECT split_part(moved.fact, ',', 2) FROM sidecar.sealed_fact moved
      WHERE moved.seal = $1 AND moved.fact LIKE '["start"%'))
ORDER BY seal, place LIMIT $2;

-- name: misdirected
-- Verify rebuilds a table from the layout that this names.
SELECT coalesce(m.name, l.table_id::text)
FROM (SELECT table_id, max(id) AS id FROM sidecar.layout GROUP BY table_id) l
LEFT JOIN sidecar.model m ON m.id = l.table_id
WHERE m.layout_id IS DISTINCT FROM l.id ORDER BY 1;
