"""What every route of the API does before and after its endpoint."""

from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import Request as HttpRequest
from fastapi import Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from fastapi.security import APIKeyQuery

from sidecar.web.api_input import ExactRequest, InvalidFields, described
from sidecar.web.api_output import ANSWERED, problem_response


def route_class(max_body_size: int) -> type[APIRoute]:
    """A router cannot have exception handlers, and the app's own should stay as they are."""

    class Route(APIRoute):
        def get_route_handler(self) -> Callable[[HttpRequest], Coroutine[Any, Any, Response]]:
            handle = super().get_route_handler()

            async def answer(http: HttpRequest) -> Response:
                exact = ExactRequest(http.scope, http.receive)
                exact.limit = max_body_size
                try:
                    if http.method == "POST":
                        await exact.json()  # FastAPI would turn whatever goes wrong here into a 400.
                    return await handle(exact)
                except RequestValidationError as error:
                    return problem_response(InvalidFields("The call", described(error.errors())))
                except ANSWERED as error:
                    return problem_response(error)

            return answer

    return Route


def dependencies_parameters(http: HttpRequest) -> set[str]:
    """The URL parameters that FastAPI reads for this route, such as the app's own API key."""
    # A newer FastAPI keeps what include_router added apart from the route.
    route = http.scope.get("fastapi", {}).get("effective_route_context") or http.scope["route"]
    names, waiting = set(), [route.dependant]
    while waiting:
        dependant = waiting.pop()
        waiting += dependant.dependencies
        for parameter in dependant.query_params:
            members = getattr(parameter.field_info.annotation, "model_fields", {})
            names |= {info.alias or name for name, info in members.items()} or {parameter.alias}
        if isinstance(dependant.call, APIKeyQuery):
            names.add(dependant.call.model.name)
    return names
