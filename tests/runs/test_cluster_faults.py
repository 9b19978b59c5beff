"""A Dask cluster that is absent, empty or lost."""

import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from support.simulated_field import CLAY
from test_faults import ended

import bis
from bis import progress
from bis.runs import cluster

LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def closed():
    """The address of a port that is reserved, and on which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{reserved.getsockname()[1]}"


@pytest.fixture
def dask(tmp_path):
    """Starts a scheduler and some workers, and gives its address and the processes."""
    from distributed import Client

    def start(*words):
        process = subprocess.Popen([sys.executable, "-m", "dask", *words, *LOCAL], stderr=subprocess.DEVNULL)
        stack.callback(lambda: (process.kill(), process.wait()))
        return process

    def started(workers):
        file = str(tmp_path / "scheduler.json")
        processes = [start("scheduler", "--port", "0", "--scheduler-file", file)]
        processes += [
            start("worker", "--scheduler-file", file, "--no-nanny", "--nthreads", "1") for _ in range(workers)
        ]
        with Client(scheduler_file=file, timeout=90) as client:
            client.wait_for_workers(workers, timeout=90) if workers else None
            return client.scheduler.address, processes

    with ExitStack() as stack:
        yield started


@pytest.mark.exhaustive
def test_an_absent_scheduler_is_refused_on_every_front(field, closed, monkeypatch):
    field.write("job.toml", CLAY)
    code, said = ended(field.process(f"run job.toml --scheduler {closed}"))
    assert (code, said.count("\n"), f"No Dask scheduler answers at {closed}." in said) == (1, 1, True)
    monkeypatch.setattr(cluster, "ANSWER_SECONDS", 0.3)
    threads = set(threading.enumerate())
    with bis.connect(field.url) as connection, pytest.raises(bis.BisError, match="No Dask scheduler"):
        connection.run("job.toml", scheduler=closed)
    assert field.value("select count(*) from bis.job") == 0
    field("run job.toml --queue")
    for command in ("regenerate", "worker --once"):
        done = field.attempt(f"{command} --scheduler {closed} --on-failure 'cat >> told.txt'")
        assert (done.exit_code, "No Dask scheduler" in done.stderr, field.state("clay")) == (1, True, "failed")
    assert Path("told.txt").read_text().count("The job clay failed. No Dask scheduler") == 2
    field("worker --once")
    assert field.state("clay") == "current"
    assert "No Dask scheduler" in field.refusal(f"reproduce clay --scheduler {closed}")
    for address in ("tcp://127.0.0.1:port", closed.replace("tcp", "tpc")):
        assert "tcp://HOST:PORT" in field.refusal(f"reproduce clay --scheduler {address}")
    assert [thread.name for thread in set(threading.enumerate()) - threads if "loop" in thread.name] == []


def test_a_cluster_without_workers_is_refused(field, dask, monkeypatch):
    monkeypatch.setattr(cluster, "FIRST_WORKER_SECONDS", 0.5)
    field.write("job.toml", CLAY)
    assert "has had no workers" in field.refusal(f"run job.toml --scheduler {dask(0)[0]}")


@pytest.mark.parametrize(
    ("which", "sent", "words"), [(0, "SIGKILL", "was lost"), (0, "SIGSTOP", "was lost"), (1, "SIGKILL", "no workers")]
)
@pytest.mark.exhaustive
def test_a_cluster_that_is_lost_during_a_run(field, dask, monkeypatch, capfd, which, sent, words):
    field.load_raster("height", np.ones((800, 800), "float32"), size=0.5)
    field.write("job.toml", CLAY + "neighbours = 12")
    address, processes = dask(1)
    track = progress.track

    def striking(items, step, total):
        for item in track(items, step, total):
            if step == "Mapping":
                monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 2)
                processes[which].send_signal(signal.Signals[sent])
            yield item

    monkeypatch.setattr(progress, "track", striking)
    said = field.refusal(f"run job.toml --scheduler {address}")
    assert (words in said, "Traceback" in said + capfd.readouterr().err) == (True, False), said
