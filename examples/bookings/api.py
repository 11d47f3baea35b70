"""The app over HTTP."""

from collections.abc import Mapping
from typing import Annotated, Any

from fastapi import Depends, FastAPI, Header
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

import sidecar as sc
from sidecar.web import router

Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


def make_api(app: sc.App, users_by_token: Mapping[str, sc.User]) -> FastAPI:
    async def current_user(bearer: Bearer) -> sc.User | None:
        return users_by_token.get(bearer.credentials) if bearer else None

    async def items(x_hotel: Annotated[str | None, Header(examples=["harbour"])] = None) -> dict[str, Any]:
        return {"wanted_hotel": x_hotel, "channel": "web"}

    api = FastAPI(title="Bookings")
    api.include_router(router(app, user=current_user, items=items, admin_role="auditor"))
    return api
