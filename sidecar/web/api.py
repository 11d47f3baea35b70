"""An app's requests and queries as a FastAPI router."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Annotated, Any

from fastapi import APIRouter, Body, Depends, Header, Response
from fastapi import Request as HttpRequest
from pydantic import GetCoreSchemaHandler, GetPydanticSchema, ValidationError
from pydantic_core import CoreSchema, core_schema

from sidecar.app import App
from sidecar.errors import SetupError
from sidecar.integrations.addresses import check_proxies, client_address
from sidecar.requests.base import Request
from sidecar.requests.declaration import Declaration, declaration_of
from sidecar.requests.rules import User
from sidecar.web.api_events import add_event_routes
from sidecar.web.api_input import InvalidFields, described, validated
from sidecar.web.api_output import documented, page_response, page_schema, result_response, result_schema
from sidecar.web.api_parameters import UrlParameters
from sidecar.web.api_route import dependencies_parameters, route_class

Dependency = Callable[..., Any]
IdempotencyKey = Annotated[
    str | None,
    Header(
        min_length=1, max_length=255, description="Sending the request again with this key writes nothing."
    ),
]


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
    """A route for each type that the app has declared so far, and for the generated types named.

    `user` is a FastAPI dependency that gives a `User` or None, and `items` one that gives `ctx.items`.
    With `admin_role`, the users who have that role can read every event.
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
    routes = APIRouter(route_class=route_class(app._engine.max_body_size))
    caller = _caller(user or _nothing, items or _nothing, proxies)
    for declaration in declared.values():
        (_add_query if declaration.operation == "Query" else _add_write)(routes, app, declaration, caller)
    if user and admin_role is not None:
        add_event_routes(routes, app, user, admin_role)
    return routes


def _several(names: Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


async def _nothing() -> None:
    return None


def _caller(current_user: Dependency, current_items: Dependency, proxies: tuple[str, ...]) -> Any:
    """The type of an endpoint's parameter that says who is calling."""

    async def caller(
        http: HttpRequest,
        user: Annotated[User | None, Depends(current_user)],
        items: Annotated[Mapping[str, Any] | None, Depends(current_items)],
    ) -> dict[str, Any]:
        forwarded_for = ",".join(http.headers.getlist("x-forwarded-for"))
        address = client_address(http.client.host if http.client else None, forwarded_for, proxies)
        return {"user": user, "items": items, "remote_ip": address}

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


def _described(declaration: Declaration, *statuses: int) -> dict[str, Any]:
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

    @routes.post(operation_id=declaration.name, **_described(declaration, 409, 413, 504))
    async def write(
        http: HttpRequest,
        body: body_type,  # type: ignore[valid-type]
        caller: caller_type,
        idempotency_key: IdempotencyKey = None,
    ) -> Response:
        request = validated(declaration, await http.json(), await http.body())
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

    async def answer(http: HttpRequest, caller: dict[str, Any], *, in_url: bool) -> Response:
        url.refuse_unknown(http.query_params, dependencies_parameters(http), with_filters=in_url)
        if in_url:
            query: Any = validated(declaration, url.filters(http.query_params))
        else:
            query = validated(declaration, await http.json(), await http.body())
        options: dict[str, Any] = {**url.options(http.query_params), **caller}
        return page_response(declaration, await app.query_async(query, **options))

    async def by_url(http: HttpRequest, caller: caller_type) -> Response:
        return await answer(http, caller, in_url=True)

    async def by_body(http: HttpRequest, body: body_type, caller: caller_type) -> Response:  # type: ignore[valid-type]
        return await answer(http, caller, in_url=False)

    if url.fits_url:
        extra = {"parameters": url.documented(with_filters=True)}
        routes.get(operation_id=declaration.name, openapi_extra=extra, **_described(declaration))(by_url)
    extra = {"parameters": url.documented(with_filters=False)}
    name = f"{declaration.name}ByBody"
    routes.post(operation_id=name, openapi_extra=extra, **_described(declaration, 413))(by_body)
