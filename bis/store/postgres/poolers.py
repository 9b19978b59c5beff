"""Recognising a connection pooler, such as PgBouncer, that does not give a client a session of its own."""

import select
from collections.abc import Callable
from contextlib import closing
from typing import Any

import psycopg

from bis.errors import BisError

_PROCESS = b"SELECT pg_backend_pid()"
_WAIT_SECONDS = 2
_ROUNDS = 4


def server_process(connection: psycopg.Connection[Any]) -> int:
    """The id of the server's process that answers this connection now."""
    return int(connection.execute(_PROCESS).fetchall()[0][0])


def check_session(connection: psycopg.Connection[Any], connect: Callable[[], psycopg.Connection[Any]]) -> int | None:
    """Refuse a connection whose session is shared. Behind a pooler, return the process that it must keep.

    A pooler announces a process id of its own making, but not its mode. In transaction mode it either hands the process
    that was freed last to the next client, or takes the processes in turn. Asking twice on each of two connections
    shows both. Nothing is set in the session, which may be someone else's next.
    """
    process = server_process(connection)
    if process == connection.info.backend_pid:
        return None
    with closing(connect()) as second:
        of_first = {process}
        of_second = set()
        for _ in range(_ROUNDS):
            of_first |= {server_process(connection), server_process(connection)}
            spare_process = _process_unless_busy(second)
            if spare_process is not None:
                of_second |= {spare_process, server_process(second)}
            of_first.add(server_process(connection))
            if len(of_first) > 1 or len(of_second) > 1 or process in of_second:
                raise shared_session()
            if spare_process is None:  # the second has to wait although the first is idle, so the first keeps its own
                break
    return process


def _process_unless_busy(connection: psycopg.Connection[Any]) -> int | None:
    """As `server_process`, but None if the pool has no process to spare. The connection is then of no more use."""
    wire = connection.pgconn
    wire.send_query(_PROCESS)
    answers = select.poll()
    answers.register(wire.socket, select.POLLIN)
    while wire.is_busy():
        if not answers.poll(1000 * _WAIT_SECONDS):
            return None
        wire.consume_input()
    result, *_ = iter(wire.get_result, None)
    return int(result.get_value(0, 0) or 0) if result.ntuples else None


def shared_session() -> BisError:
    """The refusal for a pooler in transaction or statement mode."""
    return BisError(
        "This connection goes through a pooler, such as PgBouncer, in transaction or statement mode. bis keeps locks "
        "and settings in its session, which that mode hands to other clients.",
        "Connect to PostgreSQL's own port, or have the pooler's administrator add an entry for this database with "
        "pool_mode=session.",
    )
