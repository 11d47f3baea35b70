"""Who is writing, and from where: the arguments of SQL's `sidecar.set_context`.

The integrations check them here before anything is sent. The client's address is found through the proxies
that the app trusts.
"""

import json
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import Any, NamedTuple

from sidecar.errors import InvalidRequest, SetupError
from sidecar.requests.rules import User
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_ESCAPED_NUL = re.compile(r"(?<!\\)(?:\\\\)*\\u0000")
UNIX_SOCKET = "unix"
"""Among trusted proxies, a peer that has no address."""


class Context(NamedTuple):
    """The arguments of `sidecar.set_context`, as text and in their order."""

    user_id: str | None
    user_name: str | None
    remote_ip: str | None
    meta: str | None


def make_context(user: User | None, remote_ip: str | None, meta: Mapping[str, Any] | None) -> Context:
    """Turn the claims into text. Raises InvalidRequest for what PostgreSQL could not store."""
    if user is not None and not isinstance(user, User):
        raise InvalidRequest(f"The user is a {type(user).__name__}. Pass sidecar.User(id=..., name=...).")
    given = (user.id, user.name, remote_ip) if user else (None, None, remote_ip)
    user_id, user_name, address = (None if value is None else str(value) for value in given)
    context = Context(user_id, user_name, address, None if meta is None else _json(meta))
    for name, text in zip(context._fields, context, strict=True):
        if text and (_UNSTORABLE.search(text) or (name == "meta" and _ESCAPED_NUL.search(text))):
            raise InvalidRequest(f"PostgreSQL cannot store a NUL or a lone surrogate. Remove it from {name}.")
    return context


def _json(meta: Mapping[str, Any]) -> str:
    try:
        return json.dumps({**meta}, default=str, ensure_ascii=False, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InvalidRequest(f"meta must be a mapping that can be written as JSON: {error}.") from error


def client_address(peer: str | None, forwarded_for: str | None, trusted_proxies: Iterable[str]) -> str | None:
    """The nearest address that is not a trusted proxy's, or None if that is not known.

    `forwarded_for` is every X-Forwarded-For header, joined by commas. Each proxy appends the address that
    it saw, so whatever stands left of the first untrusted one is only the client's own claim.
    """
    trusted = (trusted_proxies,) if isinstance(trusted_proxies, str) else tuple(trusted_proxies)
    networks = _networks(trusted)
    address = _parse(peer or "")
    believed = _within(address, networks) if peer else UNIX_SOCKET in trusted
    hops = forwarded_for.split(",") if forwarded_for else []
    while believed and hops:
        address = _parse(hops.pop())
        believed = _within(address, networks)
    return None if address is None else str(address)


def check_proxies(trusted_proxies: Iterable[str]) -> None:
    """Raise SetupError for a bad proxy at start-up, and not at the first request."""
    client_address(None, None, trusted_proxies)


@lru_cache(maxsize=16)
def _networks(trusted: tuple[str, ...]) -> list[IPv4Network | IPv6Network]:
    try:
        return [ip_network(proxy) for proxy in trusted if proxy != UNIX_SOCKET]
    except ValueError as error:
        raise SetupError(
            f"Bad trusted proxy: {error}. Give addresses, networks such as 10.0.0.0/8, or {UNIX_SOCKET!r}."
        ) from error


def _within(address: IPv4Address | IPv6Address | None, networks: list[IPv4Network | IPv6Network]) -> bool:
    return address is not None and any(address in network for network in networks)


def _parse(text: str) -> IPv4Address | IPv6Address | None:
    host = text.strip()
    if host.startswith("["):
        host = host[1:].partition("]")[0]
    elif host.count(":") == 1:
        host = host.partition(":")[0]
    try:
        address = ip_address(host.partition("%")[0])  # A zone is free text, and means nothing elsewhere.
    except ValueError:
        return None
    return address.ipv4_mapped or address if isinstance(address, IPv6Address) else address
