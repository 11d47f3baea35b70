-- name: point
SELECT layout_id, last_event FROM sidecar.point_in_history($1::integer, $2::bigint, coalesce($3::timestamptz, clock_timestamp()));

-- name: drift
SELECT sidecar.drift_at(l, $2::bigint)::text FROM sidecar.layout l WHERE l.id = $1::integer;

-- name: columns
-- A domain's values are read as its base type's, a dropped type's as text, and an array of a user's type as text[].
SELECT c.id, c.name, coalesce((
    WITH RECURSIVE chain AS (
        SELECT t.oid, t.typbasetype, t.typcategory FROM pg_catalog.pg_type t
        WHERE t.oid = pg_catalog.to_regtype(c.type)
        UNION ALL
        SELECT t.oid, t.typbasetype, t.typcategory FROM chain JOIN pg_catalog.pg_type t ON t.oid = chain.typbasetype)
    SELECT CASE WHEN typcategory = 'A' AND oid >= 16384 THEN 'text[]'::regtype::oid ELSE oid END
    FROM chain WHERE typbasetype = 0), 'text'::regtype::oid), c.place, c.hidden, c.name_in_image
FROM sidecar.layout l, sidecar.columns_in_image(l, $2::text::jsonb, $3::text::jsonb) WITH ORDINALITY c
WHERE l.id = $1::integer ORDER BY c.ordinality;

-- name: rows
-- $3: the key's texts, or null for all rows. Keys made of whole numbers are valid JSON, which sorts them by value.
SELECT r.key, r.event_id, r.position, r.image, r.drifted::text, r.erased
FROM sidecar.layout l, unnest(coalesce($3::text[], '{NULL}')) wanted,
     sidecar.vouched_images(l, $2::bigint, wanted, $4::boolean) r
WHERE l.id = $1::integer
ORDER BY CASE WHEN r.key ~ '^(-?[1-9][0-9]*|0|\[(-?[1-9][0-9]*|0)(, (-?[1-9][0-9]*|0))*\])$' THEN r.key::jsonb END,
         r.key, r.event_id, r.position;
