"""Work on a Dask cluster. Whatever goes wrong with the cluster itself is a `ClusterError`."""

import logging
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from bis.errors import BisError, ClusterError
from bis.messages import Option
from bis.shipped import install_command

ANSWER_SECONDS = 5
"""How long a scheduler may take to accept a connection."""
FIRST_WORKER_SECONDS = 10
"""How long a cluster may be without workers at the start."""
PATIENCE_SECONDS = 30
"""How long, in the middle of a run, the scheduler may be silent or without workers."""
_QUEUED_PER_THREAD = 3  # enough to keep the workers busy, without holding a whole map's tiles in memory


def check_cluster(address: str) -> None:
    """Refuse a cluster that cannot be reached or has no workers, before time is spent on fitting a model."""
    with _connected(address):
        pass


def cluster_map(address: str, task: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]) -> Iterator[Any]:
    """`task(shared, item)` for each item, in order. An error of the task itself is raised as it is."""
    with _connected(address) as cluster:
        # A task, and not scattered data, so that the scheduler can make it again when a worker dies.
        shared_on_cluster = cluster.submit(pickle.loads, pickle.dumps(shared))
        pending: deque[Any] = deque()
        for item in items:
            pending.append(cluster.submit(task, shared_on_cluster, item))
            if len(pending) > _QUEUED_PER_THREAD * cluster.threads:
                yield cluster.result(pending.popleft())
        while pending:
            yield cluster.result(pending.popleft())


class _Cluster:
    def __init__(self, address: str, client: Any) -> None:
        self.address = address
        self.client = client
        self.threads = self._wait_for_threads(FIRST_WORKER_SECONDS)

    def submit(self, *call: Any) -> Any:
        with self._talking():
            return self.client.submit(*call, pure=False)

    def result(self, future: Any) -> Any:
        from distributed import KilledWorker

        with self._talking():
            while True:
                try:
                    if (error := future.exception(timeout=2)) is None:
                        return future.result(timeout=PATIENCE_SECONDS)
                    break
                except TimeoutError:
                    self._wait_for_threads(PATIENCE_SECONDS)
            if future.cancelled():
                raise ConnectionError
        if isinstance(error, KilledWorker):
            raise self._refusal("lost each worker that took a tile", "Give its workers more memory")
        if isinstance(error, ImportError | pickle.UnpicklingError):
            raise self._refusal(f"cannot load the job ({error})", "Install this version of bis on its workers")
        raise error

    def _wait_for_threads(self, seconds: float) -> int:
        deadline = time.monotonic() + seconds
        with self._talking():
            while True:
                threads_by_worker = self.client.sync(self.client.scheduler.ncores, callback_timeout=PATIENCE_SECONDS)
                if threads_by_worker:
                    return int(sum(threads_by_worker.values()))
                if time.monotonic() > deadline:
                    raise self._refusal(f"has had no workers for {seconds:g} seconds", "Start one with `dask worker`")
                time.sleep(0.2)

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except BisError:
            raise
        except Exception as error:  # Dask has no common class for a closed client, a closed stream and a cancelled task
            remedy = "Check that its scheduler runs, with the same versions of bis and Dask"
            raise self._refusal(f"was lost during the run ({type(error).__name__})", remedy) from error

    def _refusal(self, fault: str, remedy: str) -> ClusterError:
        cause = f"The Dask cluster at {self.address} {fault}."
        return ClusterError(cause, f"{remedy}, or leave out " + Option("scheduler") + ".")


@contextmanager
def _connected(address: str) -> Iterator[_Cluster]:
    try:
        from distributed import Client
        from distributed.utils import LoopRunner
    except ImportError as error:
        remedy = f"Install that extra: {install_command('dask')}"
        raise BisError(Option("scheduler") + " needs Dask.", remedy) from error
    # A client that fails to connect leaves its thread behind, and can deadlock the next one when it is collected.
    # So the thread is ours, and the client is made in two steps, which lets it be closed in any case.
    thread = LoopRunner()
    client = Client.__new__(Client)
    thread.start()
    with _quiet():
        try:
            try:
                Client.__init__(client, address, loop=thread.loop, timeout=ANSWER_SECONDS, set_as_default=False)
            except Exception as error:
                remedy = "Check that it runs, and that the address is written as tcp://HOST:PORT, or leave out "
                raise ClusterError(
                    f"No Dask scheduler answers at {address}.", remedy + Option("scheduler") + "."
                ) from error
            yield _Cluster(address, client)
        finally:
            with suppress(Exception):
                client.close(timeout=ANSWER_SECONDS)
            with suppress(AttributeError):  # a client that never connected does not let go of the thread
                client._loop_runner.stop()
            thread.stop()


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back Dask's own log, which has a traceback for each connection that fails."""
    levels = {log: log.level for log in map(logging.getLogger, ("distributed", "distributed.client", "tornado"))}
    try:
        for log in levels:
            log.setLevel(logging.CRITICAL + 1)
        yield
    finally:
        for log, level in levels.items():
            log.setLevel(level)
