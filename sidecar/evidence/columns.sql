-- name: live
-- The table as it is now, and today's name for each column of its newest layout.
SELECT format('%I.%I', m.schema_name, m.table_name), facts -> 'columns', successors,
       sidecar.key_sql('t', shape.columns, ARRAY(SELECT jsonb_array_elements_text(facts -> 'bare_types')),
                       sidecar.carry_over(l.key, l, successors))
FROM sidecar.model m JOIN sidecar.layout l ON l.id = m.layout_id,
     sidecar.catalog_facts(m.relation) facts, sidecar.column_successors(l, facts) successors,
     LATERAL (SELECT ARRAY(SELECT jsonb_array_elements_text(facts -> 'columns'))) shape (columns)
WHERE m.id = $1 AND m.relation IS NOT NULL;

-- name: drifted_names
SELECT DISTINCT jsonb_array_elements_text(drifted -> 'columns') FROM sidecar.change
WHERE table_id = $1 AND drifted IS NOT NULL;
