"""Pagila's request types. A key or a `last_update` that is left out comes from the column's default."""

from datetime import date, datetime
from decimal import Decimal
from typing import Any

import sidecar as sc
from examples.pagila import models


class CreateCountry(sc.Create[models.Country]):
    country_id: int | None = None
    country: str
    last_update: datetime | None = None


class CreateCity(sc.Create[models.City]):
    city_id: int | None = None
    city: str
    country_id: int
    last_update: datetime | None = None


class CreateAddress(sc.Create[models.Address]):
    address_id: int | None = None
    address: str
    address2: str | None = None
    district: str
    city_id: int
    postal_code: str | None = None
    phone: str
    last_update: datetime | None = None


class CreateLanguage(sc.Create[models.Language]):
    language_id: int | None = None
    name: str
    last_update: datetime | None = None


class CreateCategory(sc.Create[models.Category]):
    category_id: int | None = None
    name: str
    last_update: datetime | None = None


class CreateActor(sc.Create[models.Actor]):
    actor_id: int | None = None
    first_name: str
    last_name: str
    last_update: datetime | None = None


class CreateStore(sc.Create[models.Store]):
    store_id: int | None = None
    manager_staff_id: int
    address_id: int
    last_update: datetime | None = None


class CreateStaff(sc.Create[models.Staff]):
    staff_id: int | None = None
    first_name: str
    last_name: str
    address_id: int
    email: str | None = None
    store_id: int
    active: bool | None = None
    username: str
    password: str | None = None
    last_update: datetime | None = None
    picture: bytes | None = None


class CreateCustomer(sc.Create[models.Customer]):
    customer_id: int | None = None
    store_id: int
    first_name: str
    last_name: str
    email: str | None = None
    address_id: int
    activebool: bool | None = None
    create_date: date | None = None
    last_update: datetime | None = None
    active: int | None = None


class CreateFilm(sc.Create[models.Film]):
    film_id: int | None = None
    title: str
    description: str | None = None
    release_year: int | None = None
    language_id: int
    original_language_id: int | None = None
    rental_duration: int | None = None
    rental_rate: Decimal | None = None
    length: int | None = None
    replacement_cost: Decimal | None = None
    rating: models.Rating | None = None
    last_update: datetime | None = None
    special_features: list[str] | None = None


class CreateFilmActor(sc.Create[models.FilmActor]):
    actor_id: int
    film_id: int
    last_update: datetime | None = None


class CreateFilmCategory(sc.Create[models.FilmCategory]):
    film_id: int
    category_id: int
    last_update: datetime | None = None


class CreateInventory(sc.Create[models.Inventory]):
    inventory_id: int | None = None
    film_id: int
    store_id: int
    last_update: datetime | None = None


class CreateRental(sc.Create[models.Rental]):
    rental_id: int | None = None
    rental_date: datetime
    inventory_id: int
    customer_id: int
    staff_id: int
    last_update: datetime | None = None


class CreatePayment(sc.Create[models.Payment]):
    payment_id: int | None = None
    customer_id: int
    staff_id: int
    rental_id: int
    amount: Decimal
    payment_date: datetime


class PatchRental(sc.Patch[models.Rental]):
    rental_id: int
    return_date: datetime | None = None


CREATES: dict[str, type[sc.Create[Any]]] = {
    "country": CreateCountry,
    "city": CreateCity,
    "address": CreateAddress,
    "language": CreateLanguage,
    "category": CreateCategory,
    "actor": CreateActor,
    "store": CreateStore,
    "staff": CreateStaff,
    "customer": CreateCustomer,
    "film": CreateFilm,
    "film_actor": CreateFilmActor,
    "film_category": CreateFilmCategory,
    "inventory": CreateInventory,
    "rental": CreateRental,
    "payment": CreatePayment,
}
"""By table, in an order that satisfies the foreign keys."""
REQUESTS: list[type[sc.Create[Any] | sc.Patch[Any]]] = [*CREATES.values(), PatchRental]
