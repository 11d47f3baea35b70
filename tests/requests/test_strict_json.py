"""JSON is as strict on the command line and over HTTP as pydantic has it."""

import json
from datetime import date

import pytest
from pydantic import BaseModel, JsonValue, ValidationError

import sidecar as sc
from sidecar.commands.request_input import build_request, parse_object
from sidecar.requests.declaration import declaration_of
from sidecar.web.inputs import parse_body, validated


class Terms(BaseModel, strict=True):
    day: date
    paid: bool
    sizes: tuple[int, ...] = ()
    weight: float = 0


class Deal(sc.Model):
    id: int


class Sign(sc.Create[Deal]):
    terms: Terms | None = None
    extra: JsonValue = None


ROUTES = {
    "command line": lambda text: build_request(Sign, parse_object(text, "It")),
    "HTTP": lambda text: validated(declaration_of(Sign), parse_body(text.encode()), text.encode()),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "fields",
    [{}, {"paid": "yes"}, {"sizes": [1]}, {"sizes": ["1"]}, {"weight": 2.5}, {"weight": "2.5"}, {"day": 0}],
)
def test_a_strict_date_excuses_no_other_field(route, fields):
    terms = json.dumps({"day": "2025-01-02", "paid": True} | fields)
    try:
        expected = Terms.model_validate_json(terms)
    except ValidationError:
        with pytest.raises(sc.InvalidRequest, match=next(iter(fields))):
            ROUTES[route](f'{{"terms": {terms}}}')
    else:
        assert ROUTES[route](f'{{"terms": {terms}}}').terms == expected


def test_a_json_value_is_refused_over_http_rather_than_rounded():
    assert ROUTES["HTTP"]('{"extra": [2.50]}').extra == [2.5]
    with pytest.raises(sc.InvalidRequest, match="extra"):
        ROUTES["HTTP"]('{"extra": [0.12345678901234567890123]}')
