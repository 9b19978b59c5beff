"""Servers with time limits, and a real PgBouncer in each of its modes."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from conftest import Workspace
from psycopg.conninfo import conninfo_to_dict
from support.simulated_field import CLAY, fill_field

import bis
from bis.methods.geostatistics import kriging
from bis.store.database import Database

MORE = "id,x,y,clay\nnew,200255,499795,40\n"


def limit(ws, milliseconds):
    """Give the database each limit on time that its server knows."""
    names = ["idle_in_transaction_session_timeout", "idle_session_timeout", "statement_timeout", "transaction_timeout"]
    with ws.connect() as connection:
        for (name,) in connection.execute("select name from pg_settings where name = any(%s)", [names]).fetchall():
            connection.execute(f"alter database {connection.info.dbname} set {name} = {milliseconds}")


@pytest.mark.parametrize("command", ["regenerate", "worker --once"])
@pytest.mark.exhaustive
def test_a_long_run_outlasts_the_limits_and_reads_one_revision(field, monkeypatch, command):
    field.write("job.toml", CLAY)
    field("run job.toml --queue")
    limit(field, 500)
    read = kriging.Parameters.read

    def slow(*given):
        field.write("more.csv", MORE)
        with bis.connect(field.url) as other:
            other.load_points("more.csv", survey="t")
        time.sleep(1)
        return read(*given)

    monkeypatch.setattr(kriging.Parameters, "read", slow)
    field(command)
    assert "are equal" in field("reproduce clay")
    assert field.sql("select outcome from report.run").outcome.tolist() == ["succeeded"]
    assert field.sql("select value from report.metric where name = 'points.used'").value[0] == 60


def test_the_limits_are_lifted_for_bis_and_kept_for_a_query_of_the_user(ws):
    limit(ws, 500)
    with Database(ws.url) as database:
        time.sleep(0.7)
        with database.transaction():
            assert database.rows("select 1, pg_sleep(0.7)")[0][0] == 1
    assert "timeout" in ws.attempt("sql 'select pg_sleep(5)'").stderr


@pytest.fixture
def pgbouncer(logins, server):
    """Starts a PgBouncer before a new database, and gives the owner's workspace through it."""
    if not (program := shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PgBouncer is not installed.")
    direct = conninfo_to_dict(logins["owner"].url)

    def start(mode, settings=""):
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        (folder / "users").write_text(f'"{direct["user"]}" "owned"\n')
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host={server.socket_folder}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
            f"listen_port = {port}\nunix_socket_dir =\nauth_type = scram-sha-256\nauth_file = {folder}/users\n"
            f"pool_mode = {mode}\n{settings}\n"
        )
        folder.chmod(0o755)
        user = server.socket_folder.stat().st_uid if os.geteuid() == 0 else None
        process = subprocess.Popen([program, "-q", folder / "pgbouncer.ini"], user=user)
        stack.callback(lambda: (process.kill(), process.wait()))
        while process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.02)
        url = f"postgresql://{direct['user']}:owned@127.0.0.1:{port}/{direct['dbname']}"
        return Workspace(logins["owner"].folder, url)

    with ExitStack() as stack:
        yield start


@pytest.mark.parametrize(
    ("mode", "settings"),
    [
        ("transaction", ""),
        ("transaction", "server_round_robin = 1"),
        ("transaction", "default_pool_size = 1"),
        ("statement", ""),
    ],
)
def test_a_shared_session_is_refused_and_left_as_it_was(pgbouncer, mode, settings):
    ws = pgbouncer(mode, settings)
    if mode == "transaction" and "size" not in settings:
        with ws.connect() as first, ws.connect() as second, first.transaction(), second.transaction():
            pass  # the pool now has two processes
    ws.write("job.toml", CLAY)
    ws.write("more.csv", MORE)
    for command in (
        "status",
        "run job.toml",
        "load points more.csv --survey t",
        "worker --once",
        "upgrade",
        "backup a",
    ):
        assert "pool_mode=session" in ws.refusal(command)
    with pytest.raises(bis.BisError, match="transaction or statement mode"):
        bis.connect(ws.url)
    assert ws.value("select source from pg_settings where name = 'jit'") != "session"


@pytest.mark.exhaustive
def test_everything_works_in_session_mode(pgbouncer):
    ws = pgbouncer("session")
    fill_field(ws)
    ws.write("job.toml", CLAY)
    ws("run job.toml --queue")
    with ws.connect() as blocker:
        blocker.execute("begin; lock table bis.metric in share mode")
        with ws.process("worker") as first:
            try:
                ws.until("select count(*) > 0 from pg_locks where not granted")
            finally:
                first.kill()
    assert "taken over" in ws("worker --once")
    assert ws.rows("select outcome from report.run order by run") == [("failed",), ("succeeded",)]
    ws.load(MORE, "--survey t")
    for command in (
        "regenerate",
        "reproduce clay@1",
        "export clay/mean a.tif",
        "upgrade",
        "backup a",
        "status --check",
    ):
        ws(command)
    assert ws.rows("select state, version from report.job") == [("current", 2)]


@pytest.mark.exhaustive
def test_a_session_pool_with_nothing_to_spare_is_accepted(pgbouncer):
    assert "Revision 1" in pgbouncer("session", "default_pool_size = 1")("status")
