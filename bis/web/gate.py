"""The checks that every request passes before FastAPI sees it, and the answer to a request that is refused."""

from collections.abc import Sequence
from urllib.parse import SplitResult, urlsplit

from fastapi import Request
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bis.errors import BisError, ForbiddenError, UnreachableError
from bis.messages import COMMAND_LINE, Note, Option
from bis.web.access import COOKIE, Access, RefusedError
from bis.web.proxy import FORWARDED_HOST
from bis.web.routing import Answer

REFUSALS = (BisError, RequestValidationError, HTTPException)
"""The errors that `refusal` answers. Any other is a fault of the server."""
_PUBLIC = {("GET", "/"), ("GET", "/static/page.css"), ("POST", "/"), ("POST", "/sign-in")}
_MOST_BYTES = {"/api/upload": 200 * 2**20} | {path: 4096 for _, path in _PUBLIC}
_MOST_JSON_BYTES = 8 * 2**20
_FORMS = {"int": "an integer", "float": "a number", "list": "a list", "tuple": "a list", "dict": "an object"}


class Gate:
    """Checks the host, the origin, the session and the size of the body, in that order, and adds security headers.

    It wraps the whole application, so it also covers unknown paths and errors. A dependency would come too late,
    because FastAPI reads and parses a body before it calls any.
    """

    def __init__(self, app: ASGIApp, access: Access, hosts: Sequence[str], background_urls: Sequence[str]) -> None:
        self.app = app
        self.access = access
        self.hosts = {"localhost", "127.0.0.1", "::1", *map(str.lower, hosts)}
        pictures = "".join(f" {urlsplit(url).scheme}://{urlsplit(url).netloc}" for url in background_urls)
        self.headers = {
            "Content-Security-Policy": f"default-src 'self'; img-src 'self' data:{pictures}; "
            "frame-ancestors 'none'; base-uri 'none'; form-action 'self'",
            "X-Content-Type-Options": "nosniff",
            "Referrer-Policy": "same-origin",
            "Cache-Control": "no-store",
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                for name, value in self.headers.items():
                    MutableHeaders(scope=message).setdefault(name, value)
            await send(message)

        async def receive_again() -> Message:
            return unread.pop() if unread else await receive()

        # HEAD is answered as GET, and the server leaves out the body.
        request = Request({**scope, "method": "GET"} if scope["method"] == "HEAD" else scope, receive)
        try:
            self._check(request)
            await self._identify(request)
            unread = [{"type": "http.request", "body": await _limited_body(request)}]
        except ClientDisconnect:
            return None  # as a browser does with the tiles of a map that it has left
        except BisError as error:
            answer = await refusal(request, error)
            return await answer(scope, receive, send_with_headers)
        # The route decides how a body is read. Clients send JSON under any content type, and may upload a JSON file.
        content_type = "application/octet-stream" if scope["path"] == "/api/upload" else "application/json"
        MutableHeaders(scope=request.scope)["Content-Type"] = content_type
        return await self.app(request.scope, receive_again, send_with_headers)

    def _check(self, request: Request) -> None:
        """Refuse another host or origin."""
        direct_host = request.headers.get("host", "")
        host = request.scope.get(FORWARDED_HOST) or direct_host
        for named_host in (direct_host, host):  # a browser on the proxy's own machine has the proxy's address
            name = _split(f"//{named_host}").hostname
            if name not in self.hosts:
                remedy = "Start it with " + Option("allow_host", "NAME") + "."
                raise RefusedError(400, f"The page is not served under the host name '{name or ''}'.", remedy)
        is_from_other_site = request.headers.get("sec-fetch-site", "none") not in ("same-origin", "none")
        follows_link_to_page = (request.method, request.scope["path"]) == ("GET", "/")
        is_foreign_post = request.method == "POST" and not _is_own_origin(request, host)
        if (is_from_other_site and not follows_link_to_page) or is_foreign_post:
            raise RefusedError(403, "Requests from other sites are refused.")

    async def _identify(self, request: Request) -> None:
        """Leave the session in `request.state`, or refuse a user who is not signed in."""
        header = request.headers.get("authorization")
        key = request.cookies.get(COOKIE)
        may_change = request.method == "POST"
        request.state.session = self.access.session(key)
        if request.state.session and request.scope["path"].startswith(("/api/", "/ogc")):
            request.state.session = await run_in_threadpool(self.access.confirmed, key, may_change)
        if request.state.session is None and header and _is_for_a_gis(request):
            address = request.client.host if request.client else ""
            request.state.session = await run_in_threadpool(self.access.basic_session, address, header)
        if request.state.session is None and (request.method, request.scope["path"]) not in _PUBLIC:
            raise RefusedError(401, "Sign in first.")


def _split(address: str) -> SplitResult:
    try:
        return urlsplit(address)
    except ValueError:
        raise RefusedError(400, "The request's host or origin cannot be read.") from None


def _is_for_a_gis(request: Request) -> bool:
    """Only these routes take HTTP Basic. They change nothing, so a browser that remembers a password does no harm."""
    return f"{request.scope['path']}/".startswith("/ogc/")


def _is_own_origin(request: Request, host: str) -> bool:
    """Whether the request comes from a page on `host`. Where the page is known to have TLS, so must its origin."""
    origin = _split(request.headers.get("origin", ""))
    if request.scope["scheme"] == "https":
        return (origin.scheme, origin.netloc.removesuffix(":443")) == ("https", host.lower().removesuffix(":443"))
    return origin.netloc == host


async def _limited_body(request: Request) -> bytes:
    """The body, which is refused as soon as its declared size, or the part received so far, is over the cap."""
    most = _MOST_BYTES.get(request.scope["path"], _MOST_JSON_BYTES)
    remedy = "Split the file, or ask an administrator to load it."
    too_large = RefusedError(413, f"That is more than the limit of {most / 2**20:.3g} MB.", remedy)
    if int(request.headers.get("content-length", 0)) > most:
        raise too_large
    body = bytearray()
    async for block in request.stream():
        body += block
        if len(body) > most:
            raise too_large
    return bytes(body)


def status_of(error: BisError, otherwise: int) -> int:
    """The HTTP status of a refusal."""
    if isinstance(error, RefusedError):
        return error.status
    return 503 if isinstance(error, UnreachableError) else otherwise


async def refusal(request: Request, error: Exception) -> Answer:
    """The answer {"error": "..."} to one of the `REFUSALS`, with its HTTP status."""
    status, note = _status_and_note(request, error)
    if not _is_for_a_gis(request):
        return Answer({"error": note.words}, status)
    if isinstance(error, ForbiddenError):
        status = 403
    challenge = {"WWW-Authenticate": 'Basic realm="bis", charset="UTF-8"'} if status == 401 else None
    message = note.said(COMMAND_LINE)  # a GIS has none of the page's controls
    return Answer({"error": message, "code": str(status), "description": message}, status, challenge)


def _status_and_note(request: Request, error: Exception) -> tuple[int, Note]:
    if isinstance(error, BisError):
        return status_of(error, 422), error.note
    if isinstance(error, RequestValidationError):
        return 400, Note(" ".join(_describe(fault["type"], fault["loc"][1:]) for fault in error.errors()[:10]))
    if isinstance(error, HTTPException) and error.status_code in (404, 405):
        return 404 if request.method in ("GET", "POST") else 405, Note("There is no such page.")
    return 400, Note("The request's body cannot be read as JSON.")


async def failure(request: Request, error: Exception) -> Answer:
    """The answer to a fault of the server. Starlette raises the error again afterwards, and so it is logged."""
    return Answer({"error": "The server failed. Its administrator can find the cause in its log."}, 500)


def _describe(kind: str, location: Sequence[str | int]) -> str:
    """A sentence about one of pydantic's errors, which names the field. `kind` is pydantic's, like `int_parsing`."""
    field = ".".join(map(str, location))
    if kind == "json_invalid" or not field:
        return "The request's body must be a JSON object."
    if kind in ("extra_forbidden", "unexpected_keyword_argument"):
        return f"There is no field '{field}' here. /api/openapi.json lists the fields."
    if kind == "missing":
        return f"The request lacks '{field}'."
    return f"'{field}' should be {_FORMS.get(kind.partition('_')[0], 'in the form that /api/openapi.json gives')}."
