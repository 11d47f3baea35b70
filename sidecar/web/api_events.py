"""The log over HTTP, for administrators."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Path, Query, Response
from fastapi import Request as HttpRequest
from pydantic import AfterValidator, AwareDatetime, BaseModel, Field, create_model

from sidecar.app import App
from sidecar.errors import Forbidden, InvalidRequest, NotFound, SetupError, Unauthenticated
from sidecar.log.events import CrudEvent, RowChange
from sidecar.log.store import Selection
from sidecar.requests.rules import User
from sidecar.web.api_output import documented, json_response
from sidecar.web.api_route import dependencies_parameters

_LAST_ID = 10**18


def _public(kind: type[BaseModel], **changed: Any) -> type[BaseModel]:
    """Without `record`, which is the log's private form."""
    fields: Any = {
        name: (info.annotation, info) for name, info in kind.model_fields.items() if name != "record"
    }
    return create_model(kind.__name__, **(fields | changed))


_Change = _public(RowChange)
_Event = _public(CrudEvent, changes=(list[_Change], ...))  # type: ignore[valid-type]
_Events = create_model(
    "Events",
    events=(list[_Event], ...),  # type: ignore[valid-type]
    next=(int | None, Field(description="For the next page: `after`, or with newest_first, `before`.")),
)


def _storable(text: str) -> str:
    if "\0" in text:
        raise ValueError("it holds a NUL character")
    return text


Text = Annotated[str, AfterValidator(_storable)]
Id = Annotated[int | None, Query(ge=0, le=_LAST_ID)]
MaxChanges = Annotated[int, Query(ge=0, le=1000, description="The most changed rows to give for an event.")]


def add_event_routes(routes: APIRouter, app: App, current_user: Callable[..., Any], role: str) -> None:
    def admin(caller: Annotated[User | None, Depends(current_user)]) -> None:
        if caller is None:
            raise Unauthenticated("Reading events needs a user.")
        if role not in caller.roles:
            raise Forbidden(f"Reading events needs the role {role}.")

    def read(selection: Selection, connection: str | None) -> list[dict[str, Any]]:
        try:
            store = app._chosen(selection.model, connection).store
            return [_plain(event) for event in store.read(selection)]
        except SetupError as error:  # Here the caller chose the table and the connection.
            if selection.model is None and connection is None and len(app._engine.databases) == 1:
                raise
            raise InvalidRequest(str(error)) from error

    shared: Any = {
        "dependencies": [Depends(admin)],
        "tags": ["events"],
        "responses": documented(401, 403, 404, 422, 503),
    }

    @routes.get("/events", response_model=_Events, operation_id="listEvents", **shared)
    def list_events(
        http: HttpRequest,
        model: Annotated[Text | None, Query(description="A table's name.")] = None,
        key: Annotated[Text | None, Query(description="A row's model_id.")] = None,
        user: Annotated[Text | None, Query(description="A user's id or name.")] = None,
        type: Annotated[Text | None, Query(description="An event type or a request type.")] = None,
        since: AwareDatetime | None = None,
        until: AwareDatetime | None = None,
        after: Id = None,
        before: Id = None,
        requests_only: bool = False,
        newest_first: bool = False,
        limit: Annotated[int, Query(ge=1, le=app._engine.max_take)] = min(100, app._engine.max_take),
        max_changes: MaxChanges = 100,
        connection: Text | None = None,
    ) -> Response:
        """The events of the whole log, a table or a row. No scope applies to them."""
        for name in sorted(http.query_params.keys() - dependencies_parameters(http)):
            raise InvalidRequest(f"There is no parameter {name!r}.")
        selection = Selection(
            model=model,
            key=key,
            user=user,
            type=type,
            since=since,
            until=until,
            requests_only=requests_only,
            after=after,
            before=before,
            newest_first=newest_first,
            limit=limit + 1,
            max_changes=max_changes,
        )
        events = read(selection, connection)
        following = events[limit - 1]["id"] if len(events) > limit else None
        return json_response({"events": events[:limit], "next": following})

    @routes.get("/events/{id}", response_model=_Event, operation_id="getEvent", **shared)
    def get_event(
        id: Annotated[int, Path(ge=1, le=_LAST_ID)],
        max_changes: MaxChanges = 100,
        connection: Text | None = None,
    ) -> Response:
        """One event, with the rows that it changed."""
        for event in read(Selection(since=id, until=id, max_changes=max_changes), connection):
            return json_response(event)
        raise NotFound(f"There is no event {id}.")


def _plain(event: CrudEvent) -> dict[str, Any]:
    changes = [change.model_dump(exclude={"record"}) for change in event.changes]
    return {name: getattr(event, name) for name in _Event.model_fields} | {"changes": changes}
