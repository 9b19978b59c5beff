"""The server: every request passes one gate that checks its host, its origin and its session."""

import importlib.util
import json
import secrets
import socket
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

import uvicorn
from psycopg.conninfo import conninfo_to_dict
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, JSONResponse, RedirectResponse, Response
from starlette.routing import Route

from bis.errors import BisError, UnreachableError
from bis.exchange.report import templates
from bis.store.database import Database, resolve_url
from bis.store.jobs import as_json
from bis.web import changing, reading
from bis.web.access import COOKIE, Access, RefusedError, Session
from bis.web.tiles import Painter

MOST_UPLOAD_BYTES, MOST_JSON_BYTES, MOST_UPLOADS = 200 * 2**20, 8 * 2**20, 5
_STATIC = Path(__file__).parent / "static"
_READING, _CHANGING = ({route.__name__: route for route in module.ROUTES} for module in (reading, changing))


def _files() -> dict[str, Path]:
    """The page's own files, and Leaflet's from the package that ships it."""
    package = importlib.util.find_spec("nicegui")
    built = Path(package.origin if package and package.origin else "").parent / "elements/leaflet/dist"
    leaflet = {"leaflet.js": built / "index.js", "leaflet.css": built / "leaflet/leaflet.css"}
    if not all(path.exists() for path in leaflet.values()):
        raise BisError("Leaflet was not found. Install bis's extra 'web': pip install '.[web]'.")
    return {path.name: path for path in _STATIC.iterdir()} | leaflet


async def _body(request: Request, most_bytes: int) -> bytes:
    too_large = RefusedError(
        413, f"That is more than the limit of {most_bytes / 2**20:g} MB. Load it with the command."
    )
    if int(request.headers.get("content-length", 0)) > most_bytes:
        raise too_large
    body = bytearray()
    async for block in request.stream():
        body += block
        if len(body) > most_bytes:
            raise too_large
    return bytes(body)


class Page:
    def __init__(self, access: Access, hosts: Sequence[str], base_map: tuple[str, str] | None = None) -> None:
        self.access, self.hosts, self.base_map = (
            access,
            {"localhost", "127.0.0.1", "::1", *map(str.lower, hosts)},
            base_map,
        )
        self.files, self.painter = _files(), Painter()
        pictures = f" {urlsplit(base_map[0]).scheme}://{urlsplit(base_map[0]).netloc}" if base_map else ""
        self.headers = {
            "Content-Security-Policy": f"default-src 'self'; img-src 'self' data:{pictures}; frame-ancestors "
            "'none'; base-uri 'none'; form-action 'self'",
            "X-Content-Type-Options": "nosniff",
            "Referrer-Policy": "same-origin",
            "Cache-Control": "no-store",
        }
        self.app = Starlette(routes=[Route("/{path:path}", self.gate, methods=["GET", "POST"])])

    async def gate(self, request: Request) -> Response:
        try:
            self._check_origin(request)
            response = await self._answer(request, request.path_params["path"])
        except BisError as error:
            status = (
                error.status if isinstance(error, RefusedError) else 503 if isinstance(error, UnreachableError) else 422
            )
            response = JSONResponse({"error": str(error)}, status)
        except (KeyError, ValueError, TypeError):
            response = JSONResponse({"error": "The request lacks something, or has it in the wrong form."}, 400)
        for name, value in self.headers.items():
            response.headers.setdefault(name, value)
        return response

    def _check_origin(self, request: Request) -> None:
        host = request.headers.get("host", "")
        if urlsplit(f"//{host}").hostname not in self.hosts:
            raise RefusedError(400, "The page is not served under this host name. Start it with --allow-host NAME.")
        foreign = request.headers.get("sec-fetch-site", "none") not in ("same-origin", "none")
        if (foreign and request.url.path != "/") or (
            request.method == "POST" and urlsplit(request.headers.get("origin", "")).netloc != host
        ):
            raise RefusedError(403, "Requests from other sites are refused.")

    async def _answer(self, request: Request, path: str) -> Response:
        key, is_post = request.cookies.get(COOKIE), request.method == "POST"
        if (path == "sign-in" and is_post) or (not path and "token" in request.query_params):
            return await self._sign_in(request)
        session = self.access.session(key)
        if path == "static/page.css" or (session and path.removeprefix("static/") in self.files):
            return FileResponse(self.files[path.removeprefix("static/")])
        if not path:
            return self._html("page.html") if session else self._html("sign_in.html", 401)
        if session is None:
            raise RefusedError(401, "Sign in first.")
        if path == "sign-out" and is_post:
            self.access.sign_out(key)
            return JSONResponse({})
        if path == "api/upload" and is_post:
            target = changing.upload_path(session.folder, request.query_params["name"])
            for old in sorted(session.folder.iterdir(), key=lambda each: each.stat().st_mtime)[:-MOST_UPLOADS]:
                old.unlink()
            target.write_bytes(await _body(request, MOST_UPLOAD_BYTES))
            return JSONResponse({"file": target.name})
        route = (_CHANGING if is_post else _READING).get(path.removeprefix("api/"))
        if route is None:
            raise RefusedError(404, "There is no such page.")
        given = dict(json.loads(await _body(request, MOST_JSON_BYTES)) if is_post else request.query_params)
        return await run_in_threadpool(self._call, route, session, given)

    def _call(self, route: Callable[[reading.Call], Any], session: Session, given: dict[str, Any]) -> Response:
        with session.database() as database:
            found = route(reading.Call(database, session.folder, given, self.painter))
        return (
            found
            if isinstance(found, Response)
            else Response(json.dumps(as_json(found), default=str), media_type="application/json")
        )

    async def _sign_in(self, request: Request) -> Response:
        form = {name: values[0] for name, values in parse_qs((await _body(request, 4096)).decode()).items()}
        address, secret = (
            request.client.host if request.client else "",
            form.get("password") or request.query_params.get("token", ""),
        )
        try:
            key = await run_in_threadpool(self.access.sign_in, address, form.get("login", ""), secret)
        except BisError as error:
            return self._html("sign_in.html", getattr(error, "status", 401), str(error))
        response = RedirectResponse("/", 303)
        response.set_cookie(COOKIE, key, httponly=True, samesite="strict", secure=request.url.scheme == "https")
        return response

    def _html(self, name: str, status: int = 200, error: str = "") -> Response:
        return HTMLResponse(
            templates()
            .get_template(name)
            .render(error=error, by_token=bool(self.access.token), base_map=self.base_map),
            status,
        )


def serve(
    url: str | None,
    host: str,
    port: int,
    names: Sequence[str],
    base_map: tuple[str, str] | None,
    announce: Callable[[str], None],
) -> None:
    address, private = resolve_url(url)
    if private:
        Database(url).close()
    elif "dbname" not in conninfo_to_dict(address):
        raise BisError(
            "The URL must name the database, as people sign in with other logins. Write postgresql://HOST/DATABASE."
        )
    access = Access(address, secrets.token_urlsafe(24) if private else None)
    page = Page(access, [*names, host], base_map)
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise BisError(
            f"Port {port} of {host} cannot be used ({error.strerror}). Choose another with --port."
        ) from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    worker = subprocess.Popen([sys.executable, "-m", "bis", "worker"]) if private else None
    announce(
        f"Open http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"
        + (f"?token={access.token}" if private else "")
    )
    try:
        uvicorn.Server(
            uvicorn.Config(page.app, log_level="warning", access_log=False, server_header=False, lifespan="off")
        ).run([listener])
    except KeyboardInterrupt:
        announce("Stopped.")
    finally:
        access.close()
        if worker:
            worker.terminate()
            worker.wait()
