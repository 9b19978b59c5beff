"""What the routes share: the arguments that FastAPI supplies to them, and the form of their answers."""

import asyncio
import json
import tempfile
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import Depends, Request, Response
from fastapi.concurrency import contextmanager_in_threadpool
from fastapi.responses import JSONResponse
from pydantic import BaseModel, BeforeValidator, ConfigDict, FiniteFloat

from bis.errors import suggestion
from bis.formats.replacing import refusing_failed_writes
from bis.messages import Note, Words
from bis.store.database import Database
from bis.store.jobs.run_records import as_json
from bis.web.access import RefusedError
from bis.web.page_wording import PAGE

# Clients may send a number for a text, 0, 1 or null for a flag, and an empty text for what they leave out.
Text = Annotated[str, BeforeValidator(lambda value: str(value) if isinstance(value, int | float) else value)]
Flag = Annotated[bool, BeforeValidator(lambda value: value or False)]
_EMPTY_IS_ABSENT = BeforeValidator(lambda value: None if value == "" else value)
Option = Annotated[Text | None, BeforeValidator(lambda value: value or None)]
OptionalNumber = Annotated[FiniteFloat | None, _EMPTY_IS_ABSENT]
OptionalInteger = Annotated[int | None, _EMPTY_IS_ABSENT]

_MEDIA_TYPES = {"png": "image/png", "pdf": "application/pdf"}
_CONNECTIONS = asyncio.Semaphore(40)  # one for each of the server's threads, so that a burst of tiles opens no more


class RequestBody(BaseModel):
    """A request's JSON object. An unknown field is refused, since leaving it out could widen what a request does."""

    model_config = ConfigDict(extra="forbid")


async def refuse_unknown_parameters(request: Request) -> None:
    """The same for the parameters in a request's address."""
    if request.query_params:
        route = request.app.openapi()["paths"][request.scope["path"]][request.method.lower()]
        known = [parameter["name"] for parameter in route.get("parameters", ())]
        for name in request.query_params:
            if name not in known:
                raise RefusedError(400, f"There is no parameter '{name}' here.", suggestion(name, known))


async def _database(request: Request) -> AsyncIterator[Database]:
    async with _CONNECTIONS, contextmanager_in_threadpool(request.state.session.database()) as database:
        yield database


async def _folder(request: Request) -> Path:
    return request.state.session.folder


UserDatabase = Annotated[Database, Depends(_database, scope="function")]
"""A connection under the user's own login. No other request uses it until the route has returned."""
UserFolder = Annotated[Path, Depends(_folder)]
"""The folder that holds the user's uploads."""


class Answer(JSONResponse):
    """JSON in which arrays are lists, NaN is null, and a time is written as Python prints it.

    Options and commands are named in the page's words, and a note is an object with its `severity` and its `text`.
    """

    def render(self, content: Any) -> bytes:
        return json.dumps(as_json(_for_the_page(content)), default=str).encode()


def _for_the_page(content: Any) -> Any:
    if isinstance(content, dict):
        return {name: _for_the_page(value) for name, value in content.items()}
    if isinstance(content, list | tuple):
        return [_for_the_page(item) for item in content]
    if isinstance(content, Note):
        return {"severity": content.severity.value, "text": content.said(PAGE)}
    return content.said(PAGE) if isinstance(content, Words) else content


def as_sentence(reason: str | None) -> str | Words | None:
    """A reason, which may be a refusal, as text within the page's own sentence and not as a note of its own."""
    return reason.words if isinstance(reason, Note) else reason


def as_file(name: str, format: str, write: Callable[[Path], object]) -> Response:
    """The file that `write` makes at a path, for the browser to save."""
    stem = quote(name.replace("/", "_"), safe="")
    headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{stem}.{format}"}
    with refusing_failed_writes(Path("The download")), tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"download.{format}"
        write(path)
        return Response(path.read_bytes(), 200, headers, _MEDIA_TYPES.get(format, "application/octet-stream"))
