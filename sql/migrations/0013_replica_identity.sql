-- definitions: 9b706b17fdf7de27

-- These tables have no key. Without a replica identity, PostgreSQL refuses to update or delete their
-- rows once a publication covers them, as one FOR ALL TABLES does.
ALTER TABLE sidecar.change REPLICA IDENTITY FULL;
ALTER TABLE sidecar.unlogged REPLICA IDENTITY FULL;
ALTER TABLE sidecar.sighting REPLICA IDENTITY FULL;
