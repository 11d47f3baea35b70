-- name: create
CREATE TABLE booking (
    id        integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    guest     text NOT NULL,
    cost      numeric(8, 2) NOT NULL CHECK (cost >= 0),
    note      text,
    door_code integer NOT NULL DEFAULT 1000 + floor(random() * 9000)
);

-- name: drop
DROP TABLE IF EXISTS booking;

-- name: rows
SELECT * FROM booking ORDER BY id;

-- name: wipe
DELETE FROM booking;
