CREATE TABLE IF NOT EXISTS room (
    id     integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    hotel  text NOT NULL,
    number integer NOT NULL,
    kind   text NOT NULL DEFAULT 'double',
    rate   numeric(8, 2) NOT NULL,
    UNIQUE (hotel, number),
    UNIQUE (hotel, id)
);

-- Each foreign key includes the hotel, so that no row can point at another hotel's.
CREATE TABLE IF NOT EXISTS booking (
    id          integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    hotel       text NOT NULL,
    room_id     integer NOT NULL,
    guest_name  text NOT NULL,
    arrives     date NOT NULL,
    leaves      date NOT NULL CHECK (leaves > arrives),
    cost        numeric(12, 2) NOT NULL,
    note        text,
    channel     text NOT NULL,
    version     integer NOT NULL,
    created_at  timestamptz NOT NULL,
    created_by  text NOT NULL,
    modified_at timestamptz NOT NULL,
    modified_by text NOT NULL,
    deleted_at  timestamptz,
    deleted_by  text,
    UNIQUE (hotel, id),
    FOREIGN KEY (hotel, room_id) REFERENCES room (hotel, id)
);

CREATE TABLE IF NOT EXISTS charge (
    id         uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    hotel      text NOT NULL,
    booking_id integer NOT NULL,
    night      date NOT NULL,
    amount     numeric(8, 2) NOT NULL,
    FOREIGN KEY (hotel, booking_id) REFERENCES booking (hotel, id)
);
