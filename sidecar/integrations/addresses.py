"""Whose address to record when a request came through proxies."""

from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from sidecar.errors import SetupError

UNIX_SOCKET = "unix"
"""Among trusted proxies, a peer that has no address."""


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
    """Raises now what would otherwise be raised by the first request."""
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
