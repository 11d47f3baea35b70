-- name: installed
SELECT pg_catalog.to_regnamespace('sidecar') IS NOT NULL;

-- name: set
SELECT sidecar.set_context(%s::text, %s::text, %s::text, %s::text::jsonb);

-- name: swap
-- Sets the context, and gives the setting as it was.
SELECT earlier, sidecar.set_context(%s::text, %s::text, %s::text, %s::text::jsonb)
FROM pg_catalog.current_setting('sidecar.context', true) earlier;

-- name: restart
-- Ends a transaction that has written nothing, and opens one with the same isolation level and no snapshot.
COMMIT AND CHAIN;

-- name: push
SELECT sidecar.set_context(%s::text, %s::text, %s::text, %s::text::jsonb)
FROM pg_catalog.set_config(
    'sidecar.outer_context', coalesce(pg_catalog.current_setting('sidecar.context', true), ''), true);

-- name: pop
SELECT pg_catalog.set_config('sidecar.context', pg_catalog.current_setting('sidecar.outer_context'), true)
FROM sidecar.set_context();
