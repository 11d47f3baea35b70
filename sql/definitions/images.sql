-- Row images and keys: how they are written as text, and read again. docs/format.md describes them.

-- The settings under which an image is written and read, and the types that need each.
CREATE OR REPLACE VIEW sidecar.image_setting (name, value, needed_by) AS VALUES
    ('DateStyle', 'ISO, MDY', '^(date|time)'),
    ('TimeZone', 'UTC', '^timestamp.*with time zone'),
    ('IntervalStyle', 'postgres', '^interval'),
    ('extra_float_digits', '3', '^(real|double)'),
    ('bytea_output', 'hex', '^bytea'),
    ('lc_monetary', 'C', '^money'),
    ('quote_all_identifiers', 'off', '^reg');

-- Pins them for the transaction. Returns the earlier values, for restore_settings.
CREATE OR REPLACE FUNCTION sidecar.pin_settings() RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    earlier jsonb := (SELECT jsonb_object_agg(name, current_setting(name)) FROM sidecar.image_setting);
BEGIN
    PERFORM set_config(name, value, true) FROM sidecar.image_setting;
    RETURN earlier;
END $$;

CREATE OR REPLACE FUNCTION sidecar.restore_settings(earlier jsonb) RETURNS bigint LANGUAGE sql
RETURN (SELECT count(set_config(key, value, true)) FROM jsonb_each_text(earlier));

-- record_out and concat call the types' output functions, and never a cast that a user defined.
CREATE OR REPLACE FUNCTION sidecar.image_sql(alias text, columns text[], masked text[]) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN (
    SELECT format('textin(record_out(ROW(%s)))', string_agg(format(
        CASE WHEN name = ANY (masked) THEN 'CASE num_nulls(%s.%I) WHEN 0 THEN ''[masked]'' END'
             ELSE '%s.%I' END, alias, name), ', ' ORDER BY ordinal))
    FROM unnest(columns) WITH ORDINALITY c (name, ordinal));

-- A key too long for an index entry is replaced by its digest. SQL_ASCII text need not be valid UTF-8.
CREATE OR REPLACE FUNCTION sidecar.bounded_key(key text) RETURNS text LANGUAGE sql STABLE
RETURN CASE WHEN octet_length(key) <= 2000 THEN key
            ELSE 'sha256:' || encode(sha256(convert_to(
                key, CASE getdatabaseencoding() WHEN 'SQL_ASCII' THEN 'SQL_ASCII' ELSE 'UTF8' END)), 'hex') END;

-- Keys compare by their bytes, whatever collations their columns have.
CREATE OR REPLACE FUNCTION sidecar.key_sql(alias text, columns text[], types text[], key text[]) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN (
    SELECT format(
        CASE WHEN bool_and(whole OR type = 'uuid') THEN '(%s COLLATE "C")'
             ELSE '(sidecar.bounded_key(%s) COLLATE "C")' END,
        CASE count(*)
            WHEN 0 THEN $$''::text$$
            WHEN 1 THEN format($$CASE num_nulls(%1$s) WHEN 0 THEN concat(%1$s) ELSE E'\\N' END$$, min(cell))
            ELSE format('jsonb_build_array(%s)::text', string_agg(format(
                CASE WHEN whole THEN '%s' ELSE 'CASE num_nulls(%1$s) WHEN 0 THEN concat(%1$s) END' END,
                cell), ', ' ORDER BY ordinal)) END)
    FROM unnest(key) WITH ORDINALITY part (name, ordinal),
         LATERAL (SELECT format('%s.%I', alias, name), types[array_position(columns, name)]) c (cell, type),
         LATERAL (SELECT type IN ('smallint', 'integer', 'bigint')) kind (whole));

CREATE OR REPLACE FUNCTION sidecar.image_cells(image text) RETURNS text[] LANGUAGE sql IMMUTABLE STRICT
RETURN ARRAY(
    SELECT CASE WHEN left(cell[1], 1) = '"'
                THEN replace(replace(substr(cell[1], 2, length(cell[1]) - 2), '""', '"'), E'\\\\', E'\\')
                ELSE nullif(cell[1], '') END
    FROM regexp_matches(substr(image, 2, length(image) - 2) || ',', '("(?:[^"]|"")*"|[^,"]*),', 'g') cell);

CREATE OR REPLACE FUNCTION sidecar.cell_json(cell text, type text) RETURNS jsonb
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    value jsonb;
BEGIN
    IF type ~ '^(text|character varying|uuid)[(0-9)]*$' OR cell = '[masked]' THEN
        RETURN to_jsonb(cell);
    ELSIF type IN ('smallint', 'integer', 'bigint') THEN
        RETURN cell::jsonb;
    END IF;
    BEGIN
        EXECUTE format('SELECT to_jsonb($1::%s)', format_type(type::regtype, -1)) INTO value USING cell;
    EXCEPTION WHEN data_exception OR integrity_constraint_violation OR syntax_error_or_access_rule_violation
                OR invalid_schema_name OR program_limit_exceeded OR plpgsql_error OR feature_not_supported THEN
        -- jsonb cannot hold the value, or its type has changed since: show it as text.
        value := to_jsonb(cell);
    END;
    RETURN value;
END $$;

CREATE OR REPLACE FUNCTION sidecar.image_json(image text, columns jsonb, types jsonb) RETURNS jsonb
LANGUAGE sql STABLE STRICT
SET search_path = pg_catalog, pg_temp SET DateStyle = 'ISO, MDY' SET TimeZone = 'UTC'
SET IntervalStyle = 'postgres' SET extra_float_digits = 3 SET bytea_output = 'hex' SET lc_monetary = 'C'
SET array_nulls = on SET xmloption = content SET quote_all_identifiers = off
RETURN (
    SELECT jsonb_object_agg(columns ->> (ordinal - 1)::integer, sidecar.cell_json(cell, types ->> (ordinal - 1)::integer))
    FROM unnest(sidecar.image_cells(image)) WITH ORDINALITY c (cell, ordinal));
