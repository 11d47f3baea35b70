"""A small app with a short history."""

from decimal import Decimal

from pydantic import field_validator

import sidecar as sc

SCHEMA = """
CREATE TABLE guest (id serial PRIMARY KEY, email text NOT NULL UNIQUE, note text DEFAULT 'none',
                    token uuid DEFAULT gen_random_uuid(), made timestamptz DEFAULT clock_timestamp());
CREATE TABLE stay (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
                   guest_id int REFERENCES guest ON DELETE CASCADE ON UPDATE CASCADE, price numeric(8, 2),
                   doubled numeric GENERATED ALWAYS AS (price * 2) STORED);
"""
DESK = sc.User(id="7", name="desk")


class Guest(sc.Model, table="guest"):
    id: int
    email: str


class Stay(sc.Model, table="stay"):
    id: int


class CreateGuest(sc.Create[Guest]):
    email: str
    note: str | None = None


class PatchGuest(sc.Patch[Guest]):
    id: int
    email: str | None = None
    note: str | None = None


class DeleteGuest(sc.Delete[Guest]):
    id: int | None = None
    note: str | None = None


class CreateStay(sc.Create[Stay]):
    guest_id: int
    price: Decimal


TYPES = [CreateGuest, PatchGuest, DeleteGuest, CreateStay]


def lower_casing():
    class CreateGuest(sc.Create[Guest]):
        email: str
        note: str | None = None

        @field_validator("email")
        @classmethod
        def lower(cls, email):
            return email.lower()

    return CreateGuest
