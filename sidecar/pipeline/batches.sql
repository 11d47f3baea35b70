-- name: set_context
SELECT sidecar.set_context($1, $2, $3);

-- name: begin_group
SAVEPOINT sidecar_group;

-- name: announce_group
SELECT sidecar.begin_request($1), pg_catalog.set_config('sidecar.bodies', $2, true) IS NULL;

-- name: close_group
-- True if the trigger took the bodies, and nothing else was written.
SELECT pg_catalog.current_setting('sidecar.bodies') = '' AND pg_catalog.current_setting('sidecar.open') = '',
       sidecar.close_request();

-- name: undo_group
ROLLBACK TO sidecar_group;

-- name: end_group
RELEASE sidecar_group;
