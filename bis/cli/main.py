"""The command's entry point. Its exit status is 0 when done, 1 when refused or failed, and 2 for wrong usage."""

import gc
import io
import os
import signal
import sys
from typing import Any

import click

from bis.cli import (
    admin_commands,
    check_commands,
    correction_commands,
    history_commands,
    inspect_command,
    job_commands,
    load_commands,
    result_commands,
    run_commands,
    sample_commands,
    survey_commands,
    upkeep_commands,
)
from bis.cli.common import database_option, example, tell
from bis.errors import BisError

_SECTIONS = {
    "Load": [*inspect_command.COMMANDS, *load_commands.COMMANDS, *survey_commands.COMMANDS, *sample_commands.COMMANDS],
    "Check and correct": [*check_commands.COMMANDS, *correction_commands.COMMANDS],
    "Run": [
        run_commands.make_map,
        run_commands.new,
        run_commands.run,
        job_commands.status,
        upkeep_commands.regenerate,
        job_commands.job,
        upkeep_commands.worker,
        job_commands.override,
    ],
    "Read": result_commands.COMMANDS,
    "Trace": history_commands.COMMANDS,
    "Set up": admin_commands.COMMANDS,
}


class _Main(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BisError as error:
            tell("Error: " + error.note.words)
        except KeyboardInterrupt:
            tell("Interrupted. What was unfinished is not stored.")
        except MemoryError:
            tell("Error: There is not enough memory. Use a coarser grid, fewer neighbours or a smaller file.")
        except BrokenPipeError:
            raise
        except OSError as error:
            fault = f"{error.filename or 'A file'} cannot be used ({error.strerror or error})"
            tell(f"Error: {fault}. Check the path, its permissions and the disk.")
        return ctx.exit(1)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{command.name:<10}", command.get_short_help_str(90)) for command in commands])


@click.group(
    "bis",
    cls=_Main,
    commands=[command for commands in _SECTIONS.values() for command in commands],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog=example("bis demo"),
)
@database_option
@click.version_option(package_name="soil-bis", prog_name="bis")
def cli(db: str | None) -> None:
    """A soil information system on PostGIS: field data in, maps and estimates with their provenance out."""


def main() -> None:
    """Run the `bis` command as a program of its own."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # bis spreads tiles over the cores itself
    gc.set_threshold(300_000)  # importing the numerical libraries is a fifth quicker with fewer collections
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding == "ascii":  # as under some schedulers
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        cli(prog_name="bis")
    finally:
        gc.freeze()  # nothing is gained by collecting on the way out
        sys.stderr.flush()
