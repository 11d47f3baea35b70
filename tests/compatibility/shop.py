"""The app that wrote the format 1 fixture. It uses only the first release's API, and must never change."""

from datetime import datetime
from decimal import Decimal
from random import random
from uuid import UUID, uuid4

from pydantic import Field, SecretStr, field_validator

import sidecar as sc

TABLES = """
CREATE TABLE customer (
    id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, name text, email text, password text, token uuid,
    joined timestamptz NOT NULL DEFAULT now());
CREATE TABLE sale (
    id serial PRIMARY KEY, customer int REFERENCES customer ON DELETE CASCADE, cents numeric, rate float8,
    sold timestamptz);
CREATE SCHEMA "Odd";
CREATE TABLE "Odd"."a %" (a int, b text, doc json, span int4range, xs float8[], PRIMARY KEY (a, b));
"""
NAMES = ["customer", "sale", '"Odd"."a %"']


class Customer(sc.Model):
    id: int
    name: str | None
    email: str | None
    password: SecretStr | None


class Sale(sc.Model):
    id: int


class Enrol(sc.Create[Customer]):
    name: str
    email: str | None = None
    password: SecretStr | None = None
    token: UUID = Field(default_factory=uuid4)


class Amend(sc.Patch[Customer]):
    id: int
    name: str | None = None
    email: str | None = None


class Remove(sc.Delete[Customer]):
    name: str


class Sell(sc.Save[Sale]):
    id: int | None = None
    customer: int
    cents: Decimal
    sold: datetime | None = None

    @field_validator("cents")
    @classmethod
    def from_euros(cls, euros):
        return euros * 100


class SellAbroad(sc.Create[Sale]):
    customer: int


def shop(dsn):
    app = sc.App(dsn, requests=[Enrol, Amend, Remove, Sell])

    @app.handler(SellAbroad)
    def sell_abroad(request, ctx):
        values = [request.customer, ctx.remember("rate", random), ctx.now]
        ctx.connection.execute("INSERT INTO sale (customer, rate, sold) VALUES (%s, %s, %s)", values)

    return app


def rows(db):
    db.execute("SET TimeZone = 'UTC'")
    return {name: sorted(row for (row,) in db.execute(f"SELECT t::text FROM {name} t")) for name in NAMES}
