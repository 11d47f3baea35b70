-- definitions: 84c0a61cbe4d01da

-- A package accepts a schema newer than its own, unless one of the versions that it lacks is breaking.
ALTER TABLE sidecar.migration ADD COLUMN breaking boolean NOT NULL DEFAULT false;
