-- name: has_function
SELECT to_regproc('sidecar.recorded_keys') IS NOT NULL;

-- name: recorded_keys
SELECT found.* FROM sidecar.layout l, sidecar.recorded_keys(l, $2::text[], $3::boolean) found WHERE l.id = $1::integer;

-- name: key_sql
SELECT sidecar.key_sql('t', $1::text[], $2::text[], $1::text[]);

-- name: parts
SELECT jsonb_array_elements_text($1::text::jsonb);

-- name: layouts
SELECT id FROM sidecar.layout WHERE table_id = $1::integer;
