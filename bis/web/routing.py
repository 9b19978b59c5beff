"""What the routes share: the arguments that FastAPI supplies to them, and the form of their answers."""

import asyncio
import json
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Annotated, Any

from fastapi import Depends, Request
from fastapi.concurrency import contextmanager_in_threadpool
from fastapi.responses import JSONResponse

from bis.store.database import Database
from bis.store.jobs import as_json

_CONNECTIONS = asyncio.Semaphore(40)  # one for each of the server's threads, so that a burst of tiles opens no more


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
    """JSON in which arrays are lists, NaN is null, and a time is written as Python prints it."""

    def render(self, content: Any) -> bytes:
        return json.dumps(as_json(content), default=str).encode()
