"""A model for each of Pagila's tables."""

from datetime import date, datetime
from decimal import Decimal
from typing import Literal

import sidecar as sc

Rating = Literal["G", "PG", "PG-13", "R", "NC-17"]


class Country(sc.Model, table="country"):
    country_id: int
    country: str
    last_update: datetime


class City(sc.Model, table="city"):
    city_id: int
    city: str
    country_id: int
    last_update: datetime


class Address(sc.Model, table="address"):
    address_id: int
    address: str
    address2: str | None
    district: str
    city_id: int
    postal_code: str | None
    phone: str
    last_update: datetime


class Language(sc.Model, table="language"):
    language_id: int
    name: str
    last_update: datetime


class Category(sc.Model, table="category"):
    category_id: int
    name: str
    last_update: datetime


class Actor(sc.Model, table="actor"):
    actor_id: int
    first_name: str
    last_name: str
    last_update: datetime


class Store(sc.Model, table="store"):
    store_id: int
    manager_staff_id: int
    address_id: int
    last_update: datetime


class Staff(sc.Model, table="staff"):
    staff_id: int
    first_name: str
    last_name: str
    address_id: int
    email: str | None
    store_id: int
    active: bool
    username: str
    password: str | None
    last_update: datetime
    picture: bytes | None


class Customer(sc.Model, table="customer"):
    customer_id: int
    store_id: int
    first_name: str
    last_name: str
    email: str | None
    address_id: int
    activebool: bool
    create_date: date
    last_update: datetime | None
    active: int | None


class Film(sc.Model, table="film"):
    film_id: int
    title: str
    description: str | None
    release_year: int | None
    language_id: int
    original_language_id: int | None
    rental_duration: int
    rental_rate: Decimal
    length: int | None
    replacement_cost: Decimal
    rating: Rating | None
    last_update: datetime
    special_features: list[str] | None


class FilmActor(sc.Model, table="film_actor"):
    actor_id: int
    film_id: int
    last_update: datetime


class FilmCategory(sc.Model, table="film_category"):
    film_id: int
    category_id: int
    last_update: datetime


class Inventory(sc.Model, table="inventory"):
    inventory_id: int
    film_id: int
    store_id: int
    last_update: datetime


class Rental(sc.Model, table="rental"):
    rental_id: int
    rental_date: datetime
    inventory_id: int
    customer_id: int
    return_date: datetime | None
    staff_id: int
    last_update: datetime


class Payment(sc.Model, table="payment"):
    payment_id: int
    customer_id: int
    staff_id: int
    rental_id: int
    amount: Decimal
    payment_date: datetime
