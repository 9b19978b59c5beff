"""Real faults at known moments. A lock on a table holds the command at the moment, and then the fault strikes."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
from support.simulated_field import CLAY, fill_field
from support.warm_processes import started

from bis.methods.geostatistics import kriging

NEW = "id,x,y,top,bottom,clay\nnew,200255,499795,0,30,40\n"
MORE = "id,x,y,clay\nnew,200255,499795,40\n"
WAITING = "select count(*) >= %s from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'"
ALONE = (
    "select count(*) = 1 from pg_stat_activity where datname = current_database() and backend_type = 'client backend'"
    " and pid <> %s"
)


@contextmanager
def held(ws, table, *commands):
    """Start commands, and let them go on only after the block. The first waits to write to `table`."""
    with ws.connect() as blocker, ExitStack() as stack:
        blocker.execute(f"begin; lock table bis.{table} in share mode")
        processes = [started(ws, command) for command in commands]
        for process in processes:
            stack.callback(lambda process=process: sys.exc_info()[0] and process.kill())
        ws.until(WAITING, [len(commands)])
        yield processes
        blocker.close()


def ended(process):
    said = process.communicate(timeout=90)[0]
    assert "Traceback" not in said
    return process.returncode, said


@pytest.mark.parametrize("table", ["site", "observation", "source_file"])
def test_a_killed_load_is_absent(field, table):
    field.write("new.csv", NEW)
    with held(field, table, "load profiles new.csv --survey t") as (process,):
        process.kill()
        ended(process)
    field.until(ALONE, [field.value("select pg_backend_pid()")])
    assert field.rows(
        "select (select count(*) from bis.site), (select count(*) from bis.horizon), max(id) from bis.revision"
    ) == [(60, 0, 3)]
    assert "Revision 4" in field("load profiles new.csv --survey t")


@pytest.mark.parametrize(
    ("table", "sent"),
    [
        ("tile", signal.SIGKILL),
        ("product_version", signal.SIGKILL),
        ("metric", signal.SIGKILL),
        ("product_row", signal.SIGINT),
        ("tile", signal.SIGTERM),
    ],
)
@pytest.mark.exhaustive
def test_a_killed_run_shows_as_failed_and_the_last_version_stands(field, table, sent):
    field.run(CLAY)
    tiles = field.value("select count(*) from bis.tile")
    field.load(MORE, "--survey t")
    with held(field, table, "regenerate") as (process,):
        assert field.rows("select outcome from report.run order by run") == [("succeeded",), ("running",)]
        process.send_signal(sent)
        code, said = ended(process)
    assert sent == signal.SIGKILL or (code, "Interrupted" in said) == (1, True)
    field.until(ALONE, [field.value("select pg_backend_pid()")])
    assert field.rows("select state, version from report.job") == [("failed", 1)]
    assert (field.value("select count(*) from bis.tile"), field.raster("clay/mean").version) == (tiles, "clay/mean@1")
    assert "made: version 2" in field("regenerate")


@pytest.mark.exhaustive
def test_an_immediate_stop_of_the_server_loses_nothing(private):
    fill_field(private)
    private.run(CLAY)
    private.load(MORE, "--survey t")
    with held(private, "metric", "regenerate") as (process,):
        private.server.stop("immediate")
        code, said = ended(process)
    assert (code, "connection to the database was lost" in said) == (1, True)
    private.url = None  # found in the folder, and started on demand
    assert private.csv("status")[["state", "version"]].to_numpy().tolist() == [["failed", 1]]
    assert "made: version 2" in private("regenerate")
    private("reproduce clay@1")


@pytest.mark.exhaustive
def test_a_failed_write_leaves_what_was_there(field):
    field.run(CLAY)
    field("export clay/mean map.tif")
    good = (field.folder / "map.tif").read_bytes()
    # Under the same cap on a file's size, a measurement of coverage could not be saved either.
    environment = {name: text for name, text in os.environ.items() if not name.startswith("COVERAGE_")}
    for command in ("export clay/p50 map.tif", "export observations map.csv", "backup map.dump"):
        done = subprocess.run(
            ["sh", "-c", f'ulimit -f 2; "$0" -B -m bis {command}', sys.executable],
            env=environment | {"BIS_DATABASE_URL": field.url},
            capture_output=True,
            text=True,
        )
        assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    assert [path.name for path in field.folder.glob("*map*")] == ["map.tif"]
    assert (field.folder / "map.tif").read_bytes() == good
    field.rows(
        """create function full_disk() returns trigger language plpgsql as $$ begin raise disk_full; end $$;
           create trigger full_disk before insert on bis.product_row execute function full_disk()"""
    )
    field.load(MORE, "--survey t")
    assert "Free some space" in field.refusal("regenerate")
    assert field.rows("select state, version from report.job") == [("failed", 1)]


def test_two_loads_and_two_regenerations_at_once(field):
    field.run(CLAY)
    field.write("a.csv", MORE)
    field.write("b.csv", MORE.replace("40", "41"))
    with held(field, "observation", "load points a.csv --survey t", "load points b.csv --survey t") as loads:
        pass
    outcomes = sorted(map(ended, loads))
    assert ([code for code, _ in outcomes], "--replace" in outcomes[1][1]) == ([0, 1], True)
    with held(field, "tile", "regenerate", "regenerate") as runs:
        pass
    assert [ended(run)[0] for run in runs] == [0, 0]
    assert field.rows("select version from report.run order by run") == [(1,), (2,)]


def test_a_run_sees_one_revision_while_loads_commit_beside_it(field, monkeypatch):
    prepare, height = kriging.Parameters.read, field.cells("height")

    def late(*given):
        field.write("new.csv", MORE)
        field.write_raster("late.tif", height[::-1])
        assert [
            ended(started(field, command))[0]
            for command in ("load points new.csv --survey t", "load raster late.tif --name height")
        ] == [0, 0]
        return prepare(*given)

    with monkeypatch.context() as patched:
        patched.setattr(kriging.Parameters, "read", late)
        field.run(CLAY + 'covariates = ["height"]')
    assert (field.metrics("clay")["points.used"], field.state("clay")) == (60, "stale")
    assert "height@1" in field("lineage clay/mean")
    field("reproduce clay")


@contextmanager
def workers(ws, count):
    processes = [started(ws, "worker --beat 0.3") for _ in range(count)]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.communicate(timeout=90)


def test_two_workers_run_a_due_job_once_and_stop_on_sigterm(field):
    field.write("job.toml", CLAY + 'schedule = "0 3 * * *"')
    field("job add job.toml")
    with workers(field, 2) as running:
        field.until("select (select count(*) = 2 from bis_queue.procrastinate_workers) and due_at > now() from bis.job")
        assert field.state("clay") == "never run"
        with field.connect() as blocker:
            blocker.execute("begin; lock table bis.metric in share mode")
            field.rows("update bis.job set due_at = now() - interval '3 days'")
            field.until(WAITING, [1])
            for process in running:
                process.terminate()
            time.sleep(0.5)
        assert [ended(process)[0] for process in running] == [0, 0]
    assert field.rows("select outcome from report.run") == [("succeeded",)]
    assert field.value("select due_at between now() and now() + interval '25 hours' from bis.job")


@pytest.mark.parametrize("fault", ["killed", "disconnected"])
@pytest.mark.exhaustive
def test_a_job_is_done_although_its_worker_is(field, fault):
    field.write("job.toml", CLAY)
    field("run job.toml --queue")
    with workers(field, 1) as (first,), ExitStack() as stack:
        with field.connect() as blocker:
            blocker.execute("begin; lock table bis.metric in share mode")
            field.until(WAITING, [1])
            if fault == "killed":
                first.kill()
                stack.enter_context(workers(field, 1))
                field.until("select outcome = 'failed' from report.run order by run limit 1")
            else:
                blocker.execute(
                    "select pg_terminate_backend(pid) from pg_stat_activity where datname = current_database() "
                    "and pid <> pg_backend_pid()"
                )
        field.until("select state = 'current' from report.job")
    assert field.rows("select outcome from report.run order by run") == [("failed",), ("succeeded",)]


@pytest.mark.exhaustive
def test_a_dask_cluster_that_loses_a_worker_gives_the_local_checksums(field, monkeypatch):
    from distributed import Client

    from bis import progress

    field.load_raster("height", np.ones((1100, 1100), "float32"), size=0.5)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, quiet = f"tcp://127.0.0.1:{port}", {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [["scheduler", "--port", str(port), *local]] + [
        ["worker", address, "--no-nanny", "--nthreads", "1", *local]
    ] * 2
    cluster = [subprocess.Popen([sys.executable, "-m", "dask", *command], **quiet) for command in commands]
    track = progress.track

    def killing(items, step, total):
        for done, item in enumerate(track(items, step, total)):
            if step == "Mapping" and done == 3:
                cluster[1].kill()
            yield item

    try:
        with Client(address, timeout=90) as client:
            client.wait_for_workers(2, timeout=90)
        field.write("job.toml", CLAY + "neighbours = 12")
        with monkeypatch.context() as patched:
            patched.setattr(progress, "track", killing)
            field(f"run job.toml --scheduler {address}")
        assert cluster[1].wait(10) == -signal.SIGKILL
    finally:
        for process in cluster:
            process.kill()
            process.wait()
    assert "are equal" in field("reproduce clay")
