-- name: events
-- Each event's tag and user, and the tags and users in the rows that it wrote.
SELECT e.id, e.request_body ->> 'tag', e.user_auth_id, coalesce(c.written, '[]')
FROM sidecar.crud_event e LEFT JOIN (
    SELECT event_id, jsonb_agg(DISTINCT jsonb_build_array(new -> 'tag', new -> 'writer')) AS written
    FROM sidecar.row_change WHERE operation <> 'DELETE' GROUP BY 1) c ON c.event_id = e.id
WHERE e.event_type <> 'Baseline';

-- name: half_done
SELECT e.id FROM sidecar.crud_event e JOIN receipt r ON r.tag = e.request_body ->> 'tag'
WHERE e.request_type = 'IssueReceipts' GROUP BY e.id HAVING count(*) <> 6;

-- name: logged_steps
SELECT c.model, c.model_id,
       array_agg(concat(old ->> 'tag', ' > ', new ->> 'tag', ' = ', new ->> 'n') ORDER BY event_id)
FROM sidecar.row_change c GROUP BY 1, 2;

-- name: witnessed_steps
SELECT model, model_id, array_agg(step ORDER BY place) FROM witness GROUP BY 1, 2;

-- name: triggers
SELECT tgrelid::regclass::text, tgname, tgenabled FROM pg_trigger WHERE NOT tgisinternal ORDER BY 1, 2;

-- name: backends
-- The clients' backends: whether each is in a transaction, and whether that has begun to write real tables.
SELECT a.pid, a.xact_start IS NOT NULL, EXISTS (
    SELECT FROM pg_locks l JOIN pg_class c ON c.oid = l.relation
    WHERE l.pid = a.pid AND l.mode = 'RowExclusiveLock' AND l.granted AND a.datname = current_database()
      AND c.relname IN ('account', 'receipt', 'change') AND c.relpersistence = 'p')
FROM pg_stat_activity a WHERE a.application_name = $1;
