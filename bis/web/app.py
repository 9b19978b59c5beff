"""The server: the page and its files, signing in and out, and the API."""

import importlib
import secrets
import socket
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import parse_qsl

import uvicorn
from fastapi import Depends, FastAPI, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import FileResponse, HTMLResponse, RedirectResponse
from pydantic import create_model
from starlette.types import ASGIApp

from bis.errors import BisError
from bis.messages import COMMAND_LINE, Option
from bis.reporting.report import templates
from bis.runs.connecting import open_database
from bis.store.database import resolve_url
from bis.store.server.logins import names_database
from bis.web import ogc
from bis.web.access import COOKIE, Access, RefusedError
from bis.web.gate import REFUSALS, Gate, failure, refusal, status_of
from bis.web.proxy import Network, Proxies
from bis.web.routes import ROUTERS
from bis.web.routing import Answer, refuse_unknown_parameters

STREET_MAP = "https://tile.openstreetmap.org/{z}/{x}/{y}.png", "OpenStreetMap"
"""The background that any user may choose. The browser asks for it only then."""


class Page:
    """The routes outside the API, which a browser needs. `base_map` is the URL and the layer of a WMS, or of tiles."""

    def __init__(self, access: Access, base_map: tuple[str, str] | None) -> None:
        self.access = access
        self.base_map = base_map
        built = Path(importlib.import_module("xstatic.pkg.leaflet").BASE_DIR)
        leaflet = {"leaflet.js": built / "leaflet-src.esm.js", "leaflet.css": built / "leaflet.css"}
        self.files = {path.name: path for path in (Path(__file__).parent / "static").iterdir()} | leaflet

    async def home(self, request: Request, token: str | None = None) -> Response:
        """The page, or the sign-in form. The link that `bis serve` prints has a `token`, which signs its user in."""
        if token is not None:
            return await self.sign_in(request, token)
        return self._html("page.html") if request.state.session else self._html("sign_in.html", 401)

    async def static(self, name: str) -> Response:
        """One of the page's own scripts and style sheets, or Leaflet's."""
        if name not in self.files:
            raise RefusedError(404, "There is no such page.")
        return FileResponse(self.files[name])

    async def sign_in(self, request: Request, token: str = "") -> Response:
        """Start a session from the form's login and password, or from the token, and go to the page."""
        form = dict(parse_qsl((await request.body()).decode(errors="replace")))
        address = request.client.host if request.client else ""
        try:
            login, secret = form.get("login", ""), form.get("password", token)
            key = await run_in_threadpool(self.access.sign_in, address, login, secret)
        except BisError as error:
            return self._html("sign_in.html", status_of(error, 401), error.note.said(COMMAND_LINE))
        response = RedirectResponse("/", 303)
        is_secure = request.scope["scheme"] == "https" or request.headers.get("origin", "").startswith("https://")
        response.set_cookie(COOKIE, key, httponly=True, samesite="strict", secure=is_secure)
        return response

    async def sign_out(self, request: Request) -> Answer:
        """End the session and delete its uploads."""
        self.access.sign_out(request.cookies.get(COOKIE))
        return Answer({})

    def _html(self, name: str, status: int = 200, error: str = "") -> Response:
        template = templates().get_template(name)
        text = template.render(
            error=error, by_token=bool(self.access.token), base_map=self.base_map, street_map=STREET_MAP
        )
        return HTMLResponse(text, status)


def application(access: Access, hosts: Sequence[str], base_map: tuple[str, str] | None = None) -> Gate:
    """The page and its API as an ASGI application, which answers under the loopback names and `hosts`."""
    app = FastAPI(
        title="bis",
        openapi_url="/api/openapi.json",
        docs_url=None,  # Swagger UI and ReDoc would load scripts from other hosts
        redoc_url=None,
        redirect_slashes=False,
        responses={"4XX": {"model": create_model("Refusal", error=(str, ...))}},
        exception_handlers=dict.fromkeys(REFUSALS, refusal),
    )
    app.add_exception_handler(Exception, failure)
    for router in ROUTERS:
        app.include_router(router, dependencies=[Depends(refuse_unknown_parameters)])
    app.include_router(ogc.router)
    page = Page(access, base_map)
    app.get("/", include_in_schema=False)(page.home)
    app.get("/static/{name}", include_in_schema=False)(page.static)
    app.post("/", include_in_schema=False)(page.sign_in)  # the form's own address, so that the browser keeps its #part
    app.post("/sign-in", include_in_schema=False)(page.sign_in)
    app.post("/sign-out", include_in_schema=False)(page.sign_out)
    return Gate(app, access, hosts, [url for url, _ in filter(None, (base_map, STREET_MAP))])


def http_server(app: ASGIApp) -> uvicorn.Server:
    """The server that runs the application, on the sockets that it is given."""
    config = uvicorn.Config(
        app,
        log_level="warning",
        access_log=False,
        server_header=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        timeout_graceful_shutdown=10,  # or a connection that a browser leaves open would keep it from stopping
    )
    return uvicorn.Server(config)


def _listening(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = f"Port {port} of {host} cannot be used ({error.strerror})."
        raise BisError(cause, "Choose another with " + Option("port") + ".") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def serve(
    url: str | None,
    host: str,
    port: int,
    names: Sequence[str],
    base_map: tuple[str, str] | None,
    announce: Callable[[str], None],
    proxies: Sequence[Network] = (),
    tell: Callable[[object], None] = lambda message: None,
) -> None:
    """Serve the page until interrupted, and `announce` its link. `names` are other host names that it answers under.

    On a private server the link carries a token, and a worker runs beside the page. Only the `proxies` may say under
    which host and protocol a request was made, and `tell` hears when another peer tries.
    """
    if not 0 <= port <= 65535:
        raise BisError(f"There is no port {port}.", "Choose one from 1 to 65535 with " + Option("port") + ".")
    address, private = resolve_url(url)
    if private:
        open_database(url).close()
    elif not names_database(address):
        raise BisError(
            "The URL must name the database, as people sign in with other logins.", "Write postgresql://HOST/DATABASE."
        )
    access = Access(address, secrets.token_urlsafe(24) if private else None)
    app = Proxies(application(access, [*names, host], base_map), proxies, tell)
    listener = _listening(host, port)
    worker = subprocess.Popen([sys.executable, "-m", "bis", "worker"]) if private else None
    host_in_link = f"[{host}]" if listener.family == socket.AF_INET6 else host
    link = f"http://{host_in_link}:{listener.getsockname()[1]}/"
    announce(f"Open {link}?token={access.token}" if private else f"Open {link}")
    tell(f"GIS programs connect to /ogc there, with {'the token as password' if private else 'their login'}.")
    try:
        http_server(app).run([listener])
    except KeyboardInterrupt:
        announce("Stopped.")
    finally:
        access.close()
        if worker:
            worker.terminate()
            worker.wait()
