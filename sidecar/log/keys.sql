-- name: key_sql
-- A cast to varchar(n) would cut a longer key down to another row's. A dropped type is read as text.
SELECT sidecar.key_sql('t', $1::text[], $2::text[], $1::text[]), ARRAY(
    SELECT CASE WHEN to_regtype(name) IS NULL THEN 'text'
                WHEN name ~ '^character varying' THEN format_type(to_regtype(name), -1)
                WHEN name ~ '^(character|numeric|timestamp|time|bit)[a-z ]*\([0-9,-]+\)[a-z ]*$' THEN name
                ELSE format_type(to_regtype(name), -1) END
    FROM unnest($2::text[]) name);

-- name: parts
SELECT jsonb_array_elements_text($1::text::jsonb);
