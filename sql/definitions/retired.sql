-- Functions that earlier versions had, and this one does not need.
-- after: capture drift

DROP FUNCTION IF EXISTS sidecar.capture_branch;

-- Version 11's capture functions call these two, and may be running while `install` commits.
CREATE OR REPLACE FUNCTION sidecar.improvise(
    known sidecar.shape, table_id integer, layout_id integer, relation regclass, operation text, level text
) RETURNS text LANGUAGE sql
RETURN sidecar.dynamic_capture_sql(known, table_id, layout_id, relation, operation, level);

CREATE OR REPLACE FUNCTION sidecar.note_sighting(layout integer, what text, relation regclass) RETURNS void LANGUAGE sql
RETURN sidecar.note_drift(layout, what, relation);
