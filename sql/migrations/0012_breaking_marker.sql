-- definitions: bd71ca31357cf138

-- A package accepts a schema newer than its own, unless one of the versions that it lacks is breaking.
ALTER TABLE sidecar.migration ADD COLUMN breaking boolean NOT NULL DEFAULT false;
