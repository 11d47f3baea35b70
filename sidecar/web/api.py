"""The HTTP API: an app's requests, queries and events as the routes of a FastAPI router.

`inputs` reads what the caller sent, and `responses` writes the answer.
"""

import inspect
from collections.abc import Callable, Collection, Coroutine, Iterable, Mapping
from types import SimpleNamespace
from typing import Annotated, Any

from fastapi import APIRouter, Body, Depends, Header, Path, Query, Response
from fastapi import Request as HttpRequest
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    Field,
    GetCoreSchemaHandler,
    GetPydanticSchema,
    ValidationError,
    create_model,
)
from pydantic_core import CoreSchema, core_schema
from starlette.concurrency import run_in_threadpool

from sidecar.app import App
from sidecar.errors import Forbidden, InvalidRequest, NotFound, SetupError, SidecarError, Unauthenticated
from sidecar.integrations.context import check_proxies, client_address
from sidecar.log.events import CrudEvent, RowChange
from sidecar.log.store import Selection
from sidecar.pipeline.calls import check_roles
from sidecar.requests.base import Request
from sidecar.requests.declaration import Declaration, declaration_of
from sidecar.requests.rules import User
from sidecar.web.inputs import (
    ExactRequest,
    InvalidFields,
    UrlParameters,
    dependencies_parameters,
    described,
    validated,
)
from sidecar.web.responses import (
    documented,
    json_response,
    page_response,
    page_schema,
    problem_response,
    result_response,
    result_schema,
)

Dependency = Callable[..., Any]
IdempotencyKey = Annotated[
    str | None,
    Header(
        min_length=1, max_length=255, description="Sending the request again with this key writes nothing."
    ),
]
_LAST_ID = 10**18


def router(
    app: App,
    *,
    user: Dependency | None = None,
    items: Dependency | None = None,
    generated: Iterable[str] = (),
    exclude: Collection[type[Request[Any]]] = (),
    admin_role: str | None = None,
    trusted_proxies: Iterable[str] = (),
) -> APIRouter:
    """Make a FastAPI router with a route for each request and query that the app has declared so far.

    Args:
        app: The app whose types are served. Register its handlers first.
        user: A FastAPI dependency that gives the caller's `User`, or None.
        items: A FastAPI dependency that gives `ctx.items`, such as a tenant.
        generated: Generated types to serve as well, by name, as in `"QueryFilm"`. They have no access rules.
        exclude: Declared types to leave out.
        admin_role: Adds `/events`, where users with this role can read every event, whatever its scope.
        trusted_proxies: The addresses and networks whose `X-Forwarded-For` is believed.

    Returns:
        A router for `FastAPI.include_router`.

    Raises:
        SetupError: `admin_role` comes without `user`, a proxy is not an address, or `exclude` holds a type
            that the app lacks.
        Forbidden: `generated` names a type for a table that has a model.
    """
    proxies = _several(trusted_proxies)
    check_proxies(proxies)
    if admin_role is not None and user is None:
        raise SetupError("admin_role needs user=, the dependency that says who is calling.")
    declared = {known.request_type: known for known in app._engine.declared.values()}
    declared |= {kind: declaration_of(kind) for kind in map(app.request_type, _several(generated))}
    for kind in exclude:
        if declared.pop(kind, None) is None:
            raise SetupError(f"exclude holds {kind!r}, which is not one of the app's request types.")
    routes = APIRouter(route_class=_route_class(app, {each.name: each for each in declared.values()}))
    for declaration in declared.values():
        caller = _caller(declaration, user or _nothing, items or _nothing, proxies)
        (_add_query if declaration.operation == "Query" else _add_write)(routes, app, declaration, caller)
    if user and admin_role is not None:
        _add_event_routes(routes, app, user, admin_role)
    return routes


class _HttpCall(ExactRequest):
    """An HTTP request, and what is known of its caller so far."""

    identified = False
    """Whether the `user` dependency has run. It has not if a header that it requires is missing."""
    pending: dict[str, Any] | None = None
    """The caller's user, items and address, until the app takes over and applies its own rules."""


def _several(names: Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


async def _nothing() -> None:
    return None


def _caller(
    declaration: Declaration, current_user: Dependency, current_items: Dependency, proxies: tuple[str, ...]
) -> Any:
    """The type of an endpoint's parameter that says who is calling.

    Roles are checked as soon as the user is known, so that a caller who lacks them learns nothing else.
    """

    async def admitted(http: _HttpCall, user: Annotated[User | None, Depends(current_user)]) -> User | None:
        http.identified = True
        check_roles(declaration, user)
        return user

    async def caller(
        http: _HttpCall,
        user: Annotated[User | None, Depends(admitted)],
        items: Annotated[Mapping[str, Any] | None, Depends(current_items)],
    ) -> dict[str, Any]:
        forwarded_for = ",".join(http.headers.getlist("x-forwarded-for"))
        address = client_address(http.client.host if http.client else None, forwarded_for, proxies)
        http.pending = {"user": user, "items": items, "remote_ip": address}
        return http.pending

    return Annotated[dict[str, Any], Depends(caller)]


def _body_type(declaration: Declaration) -> Any:
    """FastAPI documents the type, but does not validate it: its errors would quote the input."""
    return Annotated[declaration.request_type, GetPydanticSchema(_unvalidated), Body()]


def _unvalidated(source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
    schema = handler(source)
    # Inside a request's outermost validators is the named model, which OpenAPI can then refer to.
    while schema["type"] == "function-wrap" and "ref" not in schema:
        schema = schema["schema"]
    return core_schema.no_info_wrap_validator_function(lambda value, _: value, schema)


def _route_options(declaration: Declaration, *statuses: int) -> dict[str, Any]:
    text = inspect.cleandoc(declaration.request_type.__doc__ or "")
    if roles := _several(declaration.options.get("roles", ())):
        text += f"\n\nNeeds the role {' or '.join(roles)}."
    schema = page_schema if declaration.operation == "Query" else result_schema
    return {
        "path": f"/{declaration.name}",
        "name": declaration.name,
        "summary": declaration.name,
        "description": text.strip(),
        "tags": [declaration.table],
        "response_model": schema(declaration.model),
        "responses": documented(*sorted((401, 403, 404, 422, 503, *statuses))),
    }


def _add_write(routes: APIRouter, app: App, declaration: Declaration, caller_type: Any) -> None:
    body_type = _body_type(declaration)

    @routes.post(operation_id=declaration.name, **_route_options(declaration, 409, 413, 504))
    async def write(
        http: _HttpCall,
        body: body_type,  # type: ignore[valid-type]
        caller: caller_type,
        idempotency_key: IdempotencyKey = None,
    ) -> Response:
        request = validated(declaration, await http.json(), await http.body())
        http.pending = None
        try:
            result = await app.execute_async(request, idempotency_key=idempotency_key, **caller)
        except ValidationError as error:
            if not _names_request_type(error.title):
                raise
            # A handler passed the caller's values to a stricter type, whose message may quote them.
            errors = [found | {"msg": found["type"]} for found in described(error.errors())]
            raise InvalidFields(error.title, errors) from None
        return result_response(declaration, result)


def _names_request_type(name: str, base: type[Request[Any]] = Request) -> bool:
    return base.__name__ == name or any(_names_request_type(name, kind) for kind in base.__subclasses__())


def _add_query(routes: APIRouter, app: App, declaration: Declaration, caller_type: Any) -> None:
    body_type, url = _body_type(declaration), UrlParameters(declaration, app._engine.max_take)

    async def answer(http: _HttpCall, caller: dict[str, Any], *, in_url: bool) -> Response:
        url.refuse_unknown(http.query_params, dependencies_parameters(http), with_filters=in_url)
        if in_url:
            query: Any = validated(declaration, url.filters(http.query_params))
        else:
            query = validated(declaration, await http.json(), await http.body())
        options: dict[str, Any] = {**url.options(http.query_params), **caller}
        http.pending = None
        return page_response(declaration, await app.query_async(query, **options))

    async def by_url(http: _HttpCall, caller: caller_type) -> Response:
        return await answer(http, caller, in_url=True)

    async def by_body(http: _HttpCall, body: body_type, caller: caller_type) -> Response:  # type: ignore[valid-type]
        return await answer(http, caller, in_url=False)

    if url.fits_url:
        extra = {"parameters": url.documented(with_filters=True)}
        routes.get(operation_id=declaration.name, openapi_extra=extra, **_route_options(declaration))(by_url)
    extra = {"parameters": url.documented(with_filters=False)}
    name = f"{declaration.name}ByBody"
    routes.post(operation_id=name, openapi_extra=extra, **_route_options(declaration, 413))(by_body)


def _without_record(kind: type[BaseModel], **changed: Any) -> type[BaseModel]:
    """The model's schema for OpenAPI, without `record`, which is the log's private form."""
    fields: Any = {
        name: (info.annotation, info) for name, info in kind.model_fields.items() if name != "record"
    }
    return create_model(kind.__name__, **(fields | changed))


_ChangeSchema = _without_record(RowChange)
_EventSchema = _without_record(CrudEvent, changes=(list[_ChangeSchema], ...))  # type: ignore[valid-type]
_EventPageSchema = create_model(
    "Events",
    events=(list[_EventSchema], ...),  # type: ignore[valid-type]
    next=(int | None, Field(description="For the next page: `after`, or with newest_first, `before`.")),
)


def _storable(text: str) -> str:
    if "\0" in text:
        raise ValueError("it holds a NUL character")
    return text


Text = Annotated[str, AfterValidator(_storable)]
Id = Annotated[int | None, Query(ge=0, le=_LAST_ID)]
MaxChanges = Annotated[int, Query(ge=0, le=1000, description="The most changed rows to give for an event.")]


def _add_event_routes(routes: APIRouter, app: App, current_user: Callable[..., Any], role: str) -> None:
    def admin(http: _HttpCall, caller: Annotated[User | None, Depends(current_user)]) -> None:
        http.identified = True
        if caller is None:
            raise Unauthenticated("Reading events needs a user.")
        if role not in caller.roles:
            raise Forbidden(f"Reading events needs the role {role}.")

    def read(selection: Selection, connection: str | None) -> list[dict[str, Any]]:
        try:
            store = app._chosen(selection.model, connection).store
            return [_event_json(event) for event in store.read(selection)]
        except SetupError as error:  # Here the caller chose the table and the connection.
            if selection.model is None and connection is None and len(app._engine.databases) == 1:
                raise
            raise InvalidRequest(str(error)) from error

    shared: Any = {
        "dependencies": [Depends(admin)],
        "tags": ["events"],
        "responses": documented(401, 403, 404, 422, 503),
    }

    @routes.get("/events", response_model=_EventPageSchema, operation_id="listEvents", **shared)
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

    @routes.get("/events/{id}", response_model=_EventSchema, operation_id="getEvent", **shared)
    def get_event(
        id: Annotated[int, Path(ge=1, le=_LAST_ID)],
        max_changes: MaxChanges = 100,
        connection: Text | None = None,
    ) -> Response:
        """One event, with the rows that it changed."""
        for event in read(Selection(since=id, until=id, max_changes=max_changes), connection):
            return json_response(event)
        raise NotFound(f"There is no event {id}.")


def _event_json(event: CrudEvent) -> dict[str, Any]:
    changes = [change.model_dump(exclude={"record"}) for change in event.changes]
    return {name: getattr(event, name) for name in _EventSchema.model_fields} | {"changes": changes}


def _route_class(app: App, declared: Mapping[str, Declaration]) -> type[APIRoute]:
    """A route that reads its body exactly and answers Sidecar's errors, as a router has no handlers."""

    class Route(APIRoute):
        def get_route_handler(self) -> Callable[[HttpRequest], Coroutine[Any, Any, Response]]:
            handle, declaration = super().get_route_handler(), declared.get(self.name)

            async def answer(http: HttpRequest) -> Response:
                call = _HttpCall(http.scope, http.receive)
                call.limit = app._engine.max_body_size
                try:
                    if http.method == "POST":
                        await call.preload()
                    return await handle(call)
                except RequestValidationError as error:
                    refusal = call.refusal or InvalidFields("The call", described(error.errors()))
                except InvalidRequest as error:
                    refusal = error
                except SidecarError as error:
                    return problem_response(error)
                return problem_response(await _denial(app, declaration, call) or refusal)

            return answer

    return Route


async def _denial(app: App, declaration: Declaration | None, call: _HttpCall) -> Forbidden | None:
    """Why the caller may not use the route, if that can be told without a valid request.

    An `allow` rule gets a ctx that has only the caller, so one that looks further fails, and decides
    nothing. It is not asked where filters would have run first, since they can change the user and the items.
    """
    if declaration is None:  # The events.
        return None if call.identified else Unauthenticated("Reading events needs a user.")
    allow = declaration.options.get("allow")
    try:
        if not call.identified:
            check_roles(declaration, None)
        if allow and call.pending and not app._engine.request_filters:
            ctx = SimpleNamespace(
                **call.pending | {"items": dict(call.pending["items"] or {})},
                request_type=declaration.request_type,
                operation=declaration.operation,
                model=declaration.model,
                replaying=False,
            )
            verdict = await run_in_threadpool(allow, ctx)
            if not (await verdict if inspect.isawaitable(verdict) else verdict):
                raise (Forbidden if ctx.user else Unauthenticated)(
                    f"This user may not run {declaration.name}."
                )
    except Forbidden as error:
        return error
    except Exception:
        return None
    return None
