"""Processes that are forked from one that has imported bis already, which saves each of them some seconds."""

import multiprocessing
import os
import shlex
import signal
import sys

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "bis.cli.main",
        "bis.web.app",
        "bis.runs.worker",
        "bis.methods.geostatistics.kriging",
        "bis.methods.ensemble.ensemble",
        "bis.methods.sampling.sample",
        "matplotlib.backends.backend_agg",
    ]
)


def _begin(output, environment, function, arguments):
    for stream in (sys.stdout, sys.stderr):
        os.dup2(output.fileno(), stream.fileno())
    output.close()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may have started the tests with it ignored
    os.environ.clear()
    os.environ.update(environment)
    function(*arguments)


class WarmProcess:
    """A function in a process of its own, used as `subprocess.Popen` is. `stdout` has all that it prints."""

    def __init__(self, function, *arguments, **environment):
        reader, writer = _CONTEXT.Pipe(duplex=False)
        with reader, writer:
            self._process = _CONTEXT.Process(
                target=_begin, args=(writer, os.environ | environment, function, arguments), daemon=True
            )
            self._process.start()
            self.stdout = os.fdopen(os.dup(reader.fileno()), encoding="utf-8")

    @property
    def returncode(self):
        return self._process.exitcode

    def send_signal(self, number):
        if self._process.is_alive():
            os.kill(self._process.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def communicate(self, timeout):
        """Wait for its end, and give what is left of its output. That must fit the pipe."""
        self._process.join(timeout)
        if self._process.is_alive():
            self.kill()
            raise TimeoutError(f"The process was still running after {timeout} seconds.")
        if self.stdout.closed:
            return "", None
        with self.stdout:
            return self.stdout.read(), None


def _type(words):
    from bis.cli.main import main

    sys.argv = ["bis", *words]
    main()


def started(ws, command):
    """A command of bis in a process of its own, on the workspace's database."""
    return WarmProcess(_type, shlex.split(command), **({"BIS_DATABASE_URL": ws.url} if ws.url else {}))
