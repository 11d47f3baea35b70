-- The hash chain is computed in Python. docs/evidence.md gives its encoding.

-- What the chain covers besides events: how images are read, and which rows verify excuses.
CREATE OR REPLACE VIEW sidecar.fact (fact) AS
SELECT jsonb_build_array('layout', id, table_id, columns, types, column_ids, key, masked)::text FROM sidecar.layout
UNION ALL
SELECT jsonb_build_array('start', id, since_event, round(extract(epoch FROM since) * 1000000), pinned_until)::text
FROM sidecar.layout
UNION ALL
SELECT jsonb_build_array('unlogged', layout_id, key)::text FROM sidecar.unlogged;
