-- The public views, through which the log is read from SQL.
-- after: models images

-- Transaction numbers start again in a restored cluster; with the start time they are unique.
CREATE OR REPLACE FUNCTION sidecar.transaction_id(xid xid8, began timestamptz) RETURNS text LANGUAGE sql STABLE
RETURN xid::text || '-' || (extract(epoch FROM began) * 1000000)::bigint::text;

CREATE OR REPLACE VIEW sidecar.crud_event AS
WITH named AS MATERIALIZED (SELECT jsonb_object_agg(id, name) AS names FROM sidecar.model)
SELECT e.id, e.event_type, (SELECT names FROM named) ->> e.table_id::text AS model,
       e.key AS model_id, e.event_date, e.rows_updated,
       e.request_type, e.body::jsonb AS request_body, e.user_id AS user_auth_id,
       e.user_name AS user_auth_name, e.remote_ip,
       'urn:' || e.request_type || ':' || e.key COLLATE "default" AS urn,
       e.ref_id, e.ref_id_str, e.meta, e.request_version, e.db_user,
       sidecar.transaction_id(e.xid, e.transaction_began) AS transaction_id
FROM sidecar.event e;
COMMENT ON VIEW sidecar.crud_event IS 'Public. One row for each request, plain statement or command.';

CREATE OR REPLACE VIEW sidecar.row_change AS
WITH named AS MATERIALIZED (SELECT id, name FROM sidecar.model)
SELECT e.id AS event_id, m.name COLLATE "default" AS model, c.key AS model_id,
       CASE WHEN c.old IS NULL THEN 'INSERT' WHEN c.new IS NULL THEN 'DELETE' ELSE 'UPDATE' END AS operation,
       sidecar.image_json(c.old, shape.columns, shape.types) AS old,
       sidecar.image_json(c.new, shape.columns, shape.types) AS new
FROM sidecar.change c
JOIN sidecar.event e ON e.token = c.token
JOIN named m ON m.id = c.table_id
LEFT JOIN sidecar.layout l ON l.id = c.layout_id,
LATERAL (SELECT coalesce(c.drifted -> 'columns', to_jsonb(l.columns)),
                coalesce(c.drifted -> 'types', to_jsonb(l.types))) shape (columns, types)
WHERE c.key IS NOT NULL;
COMMENT ON VIEW sidecar.row_change IS 'Public. One row for each row that an event changed.';
