-- Columns that probably hold secrets. `track` warns of them, and `track --mask-secrets` masks them.
-- after: capture drift models

-- A name's words in lower case, each with an underscore on both sides: apiKey2 is _api_key_.
CREATE OR REPLACE FUNCTION sidecar.words_of(name text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN regexp_replace(
    '_' || lower(regexp_replace(name COLLATE "C", '([a-z])([A-Z])', '\1_\2', 'g')) || '_', '[^a-z]+', '_', 'g');

-- Judges by names and type alone. `category` is that of pg_type.
CREATE OR REPLACE FUNCTION sidecar.has_secret_name(table_name text, column_name text, category "char") RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN (
    SELECT CASE
        -- Flags, times and enums, and facts about a secret: has_password, token_expires, token_count.
        WHEN category IN ('B', 'D', 'T', 'E')
          OR words ~ '_(count|type|kind|name|label|hint|length|policy|algorithm|version|at)_$' THEN false
        WHEN words ~ '_(pin|pincode|otp|totp|passcode|cvv|cvc|ssn|card_number)_((code|hash|digest|encrypted)_)?$' THEN true
        WHEN category = 'N' THEN false
        WHEN words !~ '_id_$' AND words ~ (
            'password|passwd|passphrase|token_|secrets?_|_(pw|pwd|pwhash|salt|credentials?|(access|refresh|api|auth)_tokens)_'
            '|_(user_)?pass_(hash_)?$|_(api|access|secret|private|signing|encryption|session|auth)_?keys?_'
            '|_session_data_|_(recovery|backup|reset|verification)_codes?_') THEN true
        -- In a table of secrets, the secret has a plain name: authtoken_token.key, session.sid.
        ELSE table_words ~ '(session|token|secret|credential|api_?key|otp_?device)s?_$'
             AND words ~ '^_(key|sid|sess|session_id|value|data|payload)_$'
          OR table_words ~ '^_sessions?_$' AND words = '_id_' AND category = 'S' END
    FROM sidecar.words_of(column_name) words, sidecar.words_of(table_name) table_words);

-- A table's columns that are not masked and probably should be. `table_id` is null if it was never tracked.
CREATE OR REPLACE FUNCTION sidecar.unmasked_secrets(relation regclass, table_id integer)
RETURNS TABLE (name text, reason text, in_key boolean) LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT a.attname::text, coalesce('is masked in ' || namesake.model, 'looks secret'),
           (a.attname = ANY (coalesce((own.shape).key, sidecar.primary_key(relation)))) IS TRUE
    FROM pg_class c
    JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped AND a.attgenerated <> 'v'
    JOIN pg_type y ON y.oid = a.atttypid
    LEFT JOIN (
        SELECT m.name, min(sidecar.model_name(t.schema_name, t.table_name))
        FROM sidecar.tracked t JOIN sidecar.layout l ON l.id = t.layout_id, unnest(l.masked) m (name)
        WHERE t.table_name = (SELECT relname FROM pg_class WHERE oid = relation)
          AND t.id IS DISTINCT FROM unmasked_secrets.table_id GROUP BY 1
    ) namesake (masked, model) ON namesake.masked = a.attname
    LEFT JOIN (
        SELECT sidecar.adapt_shape(ROW(l.columns, l.types, l.key, l.masked, '{}'), ARRAY(
            SELECT attname::text COLLATE "default" FROM pg_attribute
            WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped AND attgenerated <> 'v' ORDER BY attnum), NULL)
        FROM sidecar.tracked t JOIN sidecar.layout l ON l.id = t.layout_id WHERE t.id = unmasked_secrets.table_id OFFSET 0
    ) own (shape) ON true
    WHERE c.oid = relation AND (namesake.model IS NOT NULL OR sidecar.has_secret_name(c.relname, a.attname, y.typcategory))
      AND (a.attname = ANY ((own.shape).masked)) IS NOT TRUE
    ORDER BY a.attnum;
END;

CREATE OR REPLACE FUNCTION sidecar.warn_of_secrets(relation regclass, table_id integer) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    suspect record;
BEGIN
    FOR suspect IN SELECT * FROM sidecar.unmasked_secrets(relation, table_id) LOOP
        RAISE WARNING 'column % of % %, and its values enter the log', suspect.name, relation, suspect.reason USING HINT = CASE
            WHEN suspect.in_key THEN format('A key cannot be masked. To stop: SELECT sidecar.untrack(%L).', relation)
            ELSE format('SELECT sidecar.track(%L, mask => %L) masks it, and `sidecar erase` removes what was recorded.',
                        relation, ARRAY[suspect.name]) END;
    END LOOP;
END $$;
