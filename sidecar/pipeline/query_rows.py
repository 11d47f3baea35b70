"""Which rows and fields a query's caller asks for, and the rows that are made for them."""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Annotated, Any, NamedTuple

from pydantic import ConfigDict, PlainSerializer, TypeAdapter, ValidationError, WrapSerializer
from pydantic.errors import PydanticUserError

from sidecar.errors import InvalidRequest, SetupError
from sidecar.pipeline.query_binding import BoundQuery, Exposed, has_order
from sidecar.pipeline.results import QueryOptions
from sidecar.requests.base import Model
from sidecar.statements.shapes import Ref

Cells = Mapping[Ref, Any]
DEFAULT_TAKE = 100
MOST_SKIPPED = 10**18
_AGGREGATE = re.compile(r"(count|min|max|sum|avg)(?:\((.+)\))?", re.IGNORECASE | re.DOTALL)


class Choices(NamedTuple):
    """A call's `QueryOptions`, checked and resolved to columns."""

    skip: int
    take: int
    order: tuple[tuple[Ref, bool], ...]
    fields: dict[str, Exposed]
    """Empty for whole rows."""
    distinct: bool
    total: bool
    aggregates: dict[str, tuple[str, Ref | None]]


def choices_of(query: BoundQuery, options: Mapping[str, Any], max_take: int) -> Choices:
    """Check the options against what the query's models expose. Raises InvalidRequest."""
    if unknown := sorted(options.keys() - QueryOptions.__optional_keys__):
        known = ", ".join(QueryOptions.__annotations__)
        raise InvalidRequest(f"A query has no option {unknown[0]}. There are: {known}.")
    return Choices(
        skip=_number(options, "skip", 0, MOST_SKIPPED),
        take=_number(options, "take", min(DEFAULT_TAKE, max_take), max_take),
        order=_order(query, _names(query, options, "order_by")),
        fields={name: _exposed(query, name, "choose") for name in _names(query, options, "fields")},
        distinct=_switch(options, "distinct"),
        total=_switch(options, "total"),
        aggregates={text: _aggregate(query, text) for text in _names(query, options, "aggregates")},
    )


def _number(options: Mapping[str, Any], name: str, default: int, most: int) -> int:
    value = default if options.get(name) is None else options[name]
    if type(value) is not int or not 0 <= value <= most:
        limit = " (the app's max_take)" if name == "take" else ""
        raise InvalidRequest(f"{name} must be a whole number from 0 to {most}{limit}.")
    return value


def _switch(options: Mapping[str, Any], name: str) -> bool:
    if not isinstance(options.get(name), bool | None):
        raise InvalidRequest(f"{name} must be True or False.")
    return bool(options.get(name))


def _names(query: BoundQuery, options: Mapping[str, Any], option: str) -> list[str]:
    given = options.get(option)
    items = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise InvalidRequest(f"{option} must be a string, or a list of strings.")
    names = []
    for item in items:
        whole = item in query.exposed or item.removeprefix("-") in query.exposed
        names += [item] if whole else [part.strip() for part in item.split(",")]
    return names


def _exposed(query: BoundQuery, name: str, verb: str) -> Exposed:
    if name not in query.exposed:
        known = ", ".join(query.exposed)
        raise InvalidRequest(f"{query.declaration.name} cannot {verb} {name!r}. Its fields are: {known}.")
    return query.exposed[name]


def _order(query: BoundQuery, names: list[str]) -> tuple[tuple[Ref, bool], ...]:
    order: dict[Ref, bool] = {}
    for name in names:
        down = name.startswith("-") and name not in query.exposed
        ref = _exposed(query, name[down:], "order by").ref
        if not has_order(query.definition(ref)):
            raise InvalidRequest(f"{name[down:]} is {query.definition(ref).type}, which has no order.")
        order.setdefault(ref, down)
    return tuple(order.items())


def _aggregate(query: BoundQuery, text: str) -> tuple[str, Ref | None]:
    parts = _AGGREGATE.fullmatch(text)
    function, name = (parts[1].lower(), parts[2]) if parts and parts[1].isascii() else (None, None)
    if function == "count" and name in (None, "*"):
        return function, None
    if function is None or name is None:
        raise InvalidRequest(
            f"{text!r} is no aggregate. Write count, or count, min, max, sum or avg of a field: sum(cost)."
        )
    ref = _exposed(query, name, "aggregate").ref
    column = query.definition(ref)
    if function in ("sum", "avg") and column.category not in "NT":
        raise InvalidRequest(f"There is no {function} of {name}, which is {column.type}.")
    return function, ref


class ChosenFields(dict[str, Any]):
    """Part of a row. Unlike a model, it cannot pass off a default as the value of a field left out."""

    __slots__ = ("_owners",)
    _owners: dict[str, tuple[Model, str]]

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"{name} is not among the chosen fields: {', '.join(self)}")
        return self[name]


def owners_of(row: ChosenFields) -> dict[str, tuple[Model, str]]:
    """The whole model and the field behind each value, where the model has code of its own for it."""
    return row._owners


class RowMaker:
    """Says which `columns` to read for the chosen fields, and makes a row of their values."""

    def __init__(self, query: BoundQuery, chosen: Mapping[str, Exposed]) -> None:
        self._query, self._chosen = query, chosen
        self._models = [binding.declaration.model for binding in query.bindings]
        model, own_columns = self._models[0], query.bindings[0].reader.columns
        self._held = [
            index
            for index, source in enumerate(query.sources)
            if index and model and source.name in model.model_fields and source.name not in own_columns
        ]
        """The joins whose rows go into a field of the query's model."""
        involved = sorted({field.ref.source for field in chosen.values()})
        # A model's own code can change any field, and may need all the others to do it.
        self._whole = [index for index in involved if _has_own_code(self._models[index])] if chosen else [0]
        whole = [ref for index in self._whole for ref in self._columns_of(index)]
        self.shown = tuple(dict.fromkeys([field.ref for field in chosen.values()] or whole))
        """The columns by which rows are distinct."""
        markers = [self._marker(index) for index in involved if query.sources[index].left]
        self.columns = tuple(dict.fromkeys([*self.shown, *whole, *markers]))
        decoders = {ref: query.bindings[ref.source].reader.decoders.get(ref.column) for ref in self.columns}
        self._decoders = {ref: decode for ref, decode in decoders.items() if decode}

    def row(self, values: Sequence[Any]) -> Any:
        cells = dict(zip(self.columns, values, strict=False))
        for ref, decode in self._decoders.items():
            cells[ref] = decode(cells[ref])
        try:
            return self._part(cells) if self._chosen else self._instance(0, cells)
        except ValidationError as error:
            problem = error.errors()[0]
            raise SetupError(
                f"A row that {self._query.declaration.name} found does not fit {error.title}: "
                f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}. Make the model match its table."
            ) from None

    def _columns_of(self, index: int) -> list[Ref]:
        binding = self._query.bindings[index]
        names = binding.reader.columns.values() if self._models[index] else binding.table.columns
        refs = [Ref(index, name) for name in names]
        if index:
            return [*refs, self._marker(index)]
        return refs + [ref for held in self._held for ref in self._columns_of(held)]

    def _marker(self, index: int) -> Ref:
        """A column that is null only where a left join found nothing."""
        return Ref(index, self._query.sources[index].on[0][0])

    def _is_absent(self, index: int, cells: Cells) -> bool:
        return self._query.sources[index].left and cells[self._marker(index)] is None

    def _instance(self, index: int, cells: Cells) -> Any:
        model, query = self._models[index], self._query
        if model is None:
            return {ref.column: value for ref, value in cells.items()}
        if self._is_absent(index, cells):
            return None
        fields = {name: cells[index, column] for name, column in query.bindings[index].reader.columns.items()}  # type: ignore[index]
        for held in () if index else self._held:
            fields[query.sources[held].name] = self._instance(held, cells)
        return model.model_validate(fields, strict=False, by_name=True, by_alias=False)

    def _part(self, cells: Cells) -> ChosenFields:
        instances = {index: self._instance(index, cells) for index in self._whole}
        row = ChosenFields()
        row._owners = {}
        for name, (ref, field) in self._chosen.items():
            model = self._models[ref.source]
            if model is None or self._is_absent(ref.source, cells):
                row[name] = cells[ref]
            elif ref.source in instances:
                row[name] = getattr(instances[ref.source], field)
                row._owners[name] = instances[ref.source], field
            else:
                row[name] = _adapter(model, field).validate_python(cells[ref], strict=False)
        return row


@cache
def _has_own_code(model: type[Model] | None) -> bool:
    if model is None:
        return False
    found = model.__pydantic_decorators__
    methods = (
        found.field_validators,
        found.model_validators,
        found.field_serializers,
        found.model_serializers,
    )
    markers = (marker for info in model.model_fields.values() for marker in info.metadata)
    serializes = any(isinstance(marker, PlainSerializer | WrapSerializer) for marker in markers)
    return any(methods) or serializes or model.__pydantic_post_init__ is not None


@cache
def _adapter(model: type[Model], field: str) -> TypeAdapter[Any]:
    info = model.model_fields[field]
    kind: Any = Annotated[info.annotation, *info.metadata] if info.metadata else info.annotation
    try:
        return TypeAdapter(kind, config=ConfigDict(**{**model.model_config, "title": model.__name__}))
    except PydanticUserError:  # The type has a configuration of its own.
        return TypeAdapter(kind)
