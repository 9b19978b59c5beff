"""Running the operator's command when a job fails."""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress

from bis.messages import COMMAND_LINE, Option

MOST_SECONDS = 60.0
_MOST_CHARACTERS = 4000  # a longer variable could keep the command from starting


def alert(command: str | None, tell: Callable[[str], None], job: str, error: str) -> None:
    """Run a shell command, if there is one, with BIS_JOB and BIS_ERROR set and a message on its standard input.

    The job's name and its error never become part of the command. What the command prints, and any fault of its own,
    goes to `tell`.
    """
    if not command:
        return
    error = error.replace("\0", " ").encode(errors="replace").decode()
    environment = os.environ | {"BIS_JOB": job, "BIS_ERROR": error[:_MOST_CHARACTERS]}
    environment.pop("BIS_ON_FAILURE", None)  # the command may itself call bis
    try:
        # Files, because a pipe would be held open by whatever the command leaves running.
        with tempfile.TemporaryFile() as message, tempfile.TemporaryFile() as output:
            message.write(f"The job {job} failed. {error}\n".encode())
            message.seek(0)
            process = subprocess.Popen(
                command,
                shell=True,
                stdin=message,
                stdout=output,
                stderr=output,
                env=environment,
                start_new_session=True,
            )
            fault = _wait(process)
            output.seek(0)
            if printed := output.read(_MOST_CHARACTERS).decode(errors="replace").strip():
                tell(printed)
    except (OSError, ValueError) as cause:
        fault = f"could not be started ({cause})"
    if fault:
        mishap = f"{job}: the " + Option("on_failure") + f" command {fault}"
        tell(mishap.said(COMMAND_LINE) + ", so this failure may not have been passed on.")


def _wait(process: subprocess.Popen[bytes]) -> str | None:
    """Wait for the command, and say what went wrong with it. One that hangs is ended with all that it started."""
    try:
        status = process.wait(MOST_SECONDS)
    except subprocess.TimeoutExpired:
        return f"was stopped after {MOST_SECONDS:g} seconds"
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                if sys.platform == "win32":
                    process.kill()
                else:
                    os.killpg(process.pid, signal.SIGKILL)
            process.wait()
    return f"ended with status {status}" if status else None
