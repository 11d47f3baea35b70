"""Which columns a query reads, and the rows that it makes of them."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Annotated, Any

from pydantic import ConfigDict, PlainSerializer, TypeAdapter, ValidationError, WrapSerializer
from pydantic.errors import PydanticUserError

from sidecar.errors import SetupError
from sidecar.pipeline.query_binding import BoundQuery, Exposed
from sidecar.requests.base import Model
from sidecar.statements.select_shapes import Ref

Cells = Mapping[Ref, Any]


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
    def __init__(self, query: BoundQuery, chosen: Mapping[str, Exposed]) -> None:
        self._query, self._chosen = query, chosen
        self._models = [binding.declaration.model for binding in query.bindings]
        model, own_columns = self._models[0], query.bindings[0].reader.columns
        self._held = [
            place
            for place, source in enumerate(query.sources)
            if place and model and source.name in model.model_fields and source.name not in own_columns
        ]
        """The joins whose rows go into a field of the query's model."""
        involved = sorted({field.ref.source for field in chosen.values()})
        # A model's own code can change any field, and may need all the others to do it.
        self._whole = [place for place in involved if _has_own_code(self._models[place])] if chosen else [0]
        whole = [ref for place in self._whole for ref in self._columns_of(place)]
        self.shown = tuple(dict.fromkeys([field.ref for field in chosen.values()] or whole))
        """The columns by which rows are distinct."""
        markers = [self._marker(place) for place in involved if query.sources[place].left]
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

    def _columns_of(self, place: int) -> list[Ref]:
        binding = self._query.bindings[place]
        names = binding.reader.columns.values() if self._models[place] else binding.table.columns
        refs = [Ref(place, name) for name in names]
        if place:
            return [*refs, self._marker(place)]
        return refs + [ref for held in self._held for ref in self._columns_of(held)]

    def _marker(self, place: int) -> Ref:
        """A column that is null only where a left join found nothing."""
        return Ref(place, self._query.sources[place].on[0][0])

    def _is_absent(self, place: int, cells: Cells) -> bool:
        return self._query.sources[place].left and cells[self._marker(place)] is None

    def _instance(self, place: int, cells: Cells) -> Any:
        model, query = self._models[place], self._query
        if model is None:
            return {ref.column: value for ref, value in cells.items()}
        if self._is_absent(place, cells):
            return None
        fields = {name: cells[place, column] for name, column in query.bindings[place].reader.columns.items()}  # type: ignore[index]
        for held in () if place else self._held:
            fields[query.sources[held].name] = self._instance(held, cells)
        return model.model_validate(fields, strict=False, by_name=True, by_alias=False)

    def _part(self, cells: Cells) -> ChosenFields:
        instances = {place: self._instance(place, cells) for place in self._whole}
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
