-- name: feeding
-- The sequences behind the whole-number columns of table $1, each with the last value that it gave.
SELECT s.seqrelid::regclass::text, s.seqincrement > 0, has_sequence_privilege(s.seqrelid, 'UPDATE'),
       CASE WHEN has_sequence_privilege(s.seqrelid, 'SELECT, USAGE') THEN pg_sequence_last_value(s.seqrelid) END,
       quote_ident(a.attname), a.attrelid::regclass::text,
       (SELECT count(*) FROM pg_attribute b
        WHERE b.attrelid = a.attrelid AND b.attnum BETWEEN 1 AND a.attnum AND NOT b.attisdropped AND b.attgenerated <> 'v')
FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid
JOIN pg_sequence s ON s.seqrelid IN (
    SELECT d.objid FROM pg_depend d
    WHERE d.classid = 'pg_class'::regclass AND d.refclassid = d.classid AND d.deptype IN ('a', 'i')
      AND d.refobjid = a.attrelid AND d.refobjsubid = a.attnum
    UNION
    SELECT d.refobjid FROM pg_attrdef f JOIN pg_depend d ON d.classid = 'pg_attrdef'::regclass AND d.objid = f.oid
    WHERE f.adrelid = a.attrelid AND f.adnum = a.attnum AND d.refclassid = 'pg_class'::regclass)
WHERE a.attrelid = (SELECT sidecar.find_table($1)) AND NOT a.attisdropped
  AND coalesce(nullif(t.typbasetype, 0), t.oid) IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype, 'numeric'::regtype);

-- name: in_images
SELECT {extreme}(cell::numeric) FROM (
    SELECT CASE WHEN {position} = 1 THEN substring(image FROM '^\((-?[0-9]+)[,)]')
                ELSE (sidecar.image_cells(image))[{position}] END FROM ({images}) images) cells (cell)
WHERE cell ~ '^-?[0-9]+$';

-- name: furthest
-- Nothing, if the values used are all outside the sequence's range.
SELECT {extreme}(CASE WHEN seqincrement > 0 AND n >= seqstart THEN least(trunc(n), seqmax)
                      WHEN seqincrement < 0 AND n <= seqstart THEN greatest(trunc(n), seqmin) END)
FROM ({used}) used, pg_sequence WHERE seqrelid = $1::regclass;
