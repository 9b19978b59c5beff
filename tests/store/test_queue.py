"""The queue: its transactions, its rights, and its tables through an upgrade."""

import hashlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg.conninfo import make_conninfo
from support.simulated_field import CLAY

from bis.errors import ForbiddenError, UnreachableError
from bis.store.database import Database
from bis.store.jobs import queue, queue_schema

ENTRIES = "select args->>'name', scheduled_at <= now() from bis_queue.procrastinate_jobs order by id"


def enqueue(ws, *names):
    with Database(ws.url) as database:
        for name in names:
            queue.enqueue(database, name)


def queued(ws):
    with Database(ws.url) as database:
        return queue.queued(database)


def test_queueing_joins_the_transaction_and_a_job_waits_once(ws):
    with Database(ws.url) as database, database.transaction():
        queue.enqueue(database, "undone")
        assert database.value("select postgis_version()")
        database.roll_back()
    enqueue(ws, "löss 'a' 5%", "löss 'a' 5%")
    assert ws.rows(ENTRIES) == [("löss 'a' 5%", True)]


def test_an_analyst_may_queue_and_a_reader_may_only_look(logins):
    enqueue(logins["analyst"], "clay")
    with pytest.raises(ForbiddenError):
        enqueue(logins["reader"], "sand")
    assert queued(logins["reader"]) == {"clay": queue.WAITING}


def test_threads_each_read_the_queue_of_their_own_database(workspace):
    first, second = workspace(), workspace()
    enqueue(first, "clay")
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(queued, [first, second] * 8)) == [{"clay": queue.WAITING}, {}] * 8


def test_a_server_that_takes_no_further_connection_is_unreachable(ws):
    with Database(ws.url) as database:
        database.url = make_conninfo(ws.url, dbname="absent")
        with pytest.raises(UnreachableError):
            queue.queued(database)


def test_a_pause_is_ended(ws):
    enqueue(ws, "clay", "sand")
    ws.rows(
        "set search_path = bis_queue; update procrastinate_jobs set scheduled_at = '2999-01-01' where lock = 'clay'"
    )
    with Database(ws.url) as database:
        queue.end_pauses(database)
    assert ws.rows(ENTRIES) == [("sand", True), ("clay", True)]


@pytest.mark.parametrize("made_by_0_2_0", [False, True])
def test_an_upgrade_applies_each_new_migration_once_and_keeps_what_is_queued(field, monkeypatch, made_by_0_2_0):
    field.write("job.toml", CLAY)
    field("run job.toml --queue")
    if made_by_0_2_0:
        field.rows(f"comment on schema bis_queue is '{hashlib.sha256(b'earlier tables').hexdigest()}'")
    known = [name for name in queue_schema._migrations() if name <= queue_schema._LAST_MIGRATION_OF_0_2_0]
    newer = dict.fromkeys(known, "select 1 / 0") | {"99.00.00_01_pre.sql": "alter table procrastinate_jobs add a int"}
    with monkeypatch.context() as patch:
        patch.setattr(queue_schema, "_migrations", lambda: newer)
        assert "bis upgrade" in field.refusal("worker --once")
        field("upgrade")
        field("upgrade")
        assert field.rows("select lock, a from bis_queue.procrastinate_jobs") == [("clay", None)]
        field("worker --once")
    assert (field.state("clay"), field.rows(ENTRIES)) == ("current", [])
    field("upgrade")
    assert "Install a newer procrastinate" in field.refusal("worker --once")


def test_the_variables_of_another_programs_queue_are_ignored(monkeypatch):
    monkeypatch.setenv("PROCRASTINATE_APP", "absent.app")
    assert "CREATE TABLE procrastinate_jobs" in queue_schema._table_definitions()
