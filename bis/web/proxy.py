"""What a proxy says about a request, which is believed only if the operator named that proxy."""

from collections.abc import Callable, Sequence
from ipaddress import IPv4Network, IPv6Network, ip_address
from typing import Any

from starlette.datastructures import Headers
from starlette.types import Receive, Scope, Send
from uvicorn.middleware.proxy_headers import ProxyHeadersMiddleware

from bis.messages import AddOption, Note

Network = IPv4Network | IPv6Network
FORWARDED_HOST = "bis.forwarded_host"
"""The key of the scope under which the gate finds the host that the browser asked the proxy for."""
_HEADERS = ("x-forwarded-host", "x-forwarded-proto", "x-forwarded-for")


class Proxies:
    """Takes the host, the protocol and the client's address from the X-Forwarded headers of a `trusted` peer.

    Those of another peer are ignored, and `tell` hears of it once.
    """

    def __init__(self, app: Any, trusted: Sequence[Network], tell: Callable[[Note], None]) -> None:
        self.app = app
        self.trusted = trusted
        self.tell = tell
        self.forwarded: Any = ProxyHeadersMiddleware(app, [str(network) for network in trusted])
        self.has_told = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        peer = scope["client"][0] if scope.get("client") else None
        if peer and any(ip_address(peer) in network for network in self.trusted):
            # A proxy adds to what the client sent, so only the last value is its own.
            scope[FORWARDED_HOST] = ",".join(headers.getlist("x-forwarded-host")).rpartition(",")[2].strip()
            return await self.forwarded(scope, receive, send)
        if not self.has_told and any(name in headers for name in _HEADERS):
            self.has_told = True
            remedy = "If that is your proxy, " + AddOption("trust_proxy", peer) + "."
            self.tell(Note(f"X-Forwarded headers from {peer} are ignored.", remedy))
        return await self.app(scope, receive, send)
