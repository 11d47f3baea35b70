-- name: respelled
-- Reads all the values under the settings of the moment, and only then spells them as an image does.
WITH typed AS MATERIALIZED (SELECT v FROM {rows})
SELECT concat(v) FROM typed
WHERE (SELECT count(sidecar.pin_settings()) + count(set_config('search_path', 'pg_catalog, pg_temp', true))
       FROM (SELECT count(*) AS n FROM typed) all_read WHERE n > 0) = 2;
