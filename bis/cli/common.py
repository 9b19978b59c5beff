"""What the commands share: the database option, messages, progress bars and tables."""

import csv
import functools
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from math import inf, isfinite, isnan
from pathlib import Path
from typing import Any

import click

from bis import progress
from bis.errors import BisError
from bis.formats.cells.formula_guard import as_text
from bis.messages import COMMAND_LINE, Note, Words

Command = Callable[..., Any]
FILE = click.Path(path_type=Path, readable=False)


class _Number(click.ParamType):
    """A number. Python reads 'nan' as one, and no option has a use for it."""

    name = "float"

    def __init__(self, allowed: click.ParamType = click.FLOAT) -> None:
        self.allowed = allowed

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number: float = self.allowed.convert(value, param, ctx)
        if isnan(number):
            self.fail(f"{value!r} is not a number.", param, ctx)
        return number


NUMBER = _Number()
POSITIVE = _Number(click.FloatRange(0, inf, min_open=True, max_open=True))
STYLES = click.Choice(["table", "csv", "json"])
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")

database_option = click.option(
    "--db",
    metavar="URL",
    help="The database. By default BIS_DATABASE_URL, or the private server.",
    callback=lambda context, _, url: url or context.find_root().params.get("db"),  # it may also precede the command
)
scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Compute the tiles on this Dask cluster.")
queue_option = click.option("--queue", "later", is_flag=True, help="Queue the work for `bis worker` to do.")
dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Check everything and say what would change, but store nothing."
)
format_option = click.option("--format", "style", type=STYLES, default="table", help="How to print the rows.")


def options(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Combine several option decorators into one, keeping their order."""

    def decorated(command: Command) -> Command:
        for decorate in reversed(decorators):
            command = decorate(command)
        return command

    return decorated


def example(*lines: str) -> str:
    """Format example commands for the end of a command's help."""
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


def with_database(command: Command, check: bool = True) -> Command:
    """Add --db, and call the command with an open database as its first argument."""

    @database_option
    @functools.wraps(command)
    def connected(db: str | None, **arguments: Any) -> Any:
        from bis.runs.connecting import open_database
        from bis.store.database import Database

        with open_database(db) if check else Database(db, check=False) as database, showing_progress():
            return command(database, **arguments)

    return connected


def printable(text: object) -> str:
    """Escape control characters, so that text from users' files cannot control the terminal."""
    return _CONTROL.sub(lambda character: repr(character[0])[1:-1], str(text))


def worded(message: object) -> str:
    """A note, a refusal or any other text, in the words of the command line."""
    if isinstance(message, BisError):
        message = message.note
    return message.said(COMMAND_LINE) if isinstance(message, Note | Words) else str(message)


def tell(*messages: object) -> None:
    """Print messages on standard error, one a line."""
    for message in messages:
        _pause_progress()
        click.echo(printable(worded(message)), err=True)


def answer(*lines: object) -> None:
    """Print results on standard output, one a line."""
    for line in lines:
        _pause_progress()
        click.echo(printable(worded(line)))


_bars: list[Any] = []


def _pause_progress() -> None:
    while _bars:
        _bars.pop().stop()


@contextmanager
def showing_progress() -> Iterator[None]:
    """On a terminal, show a bar for the step that is under way."""

    def show(step: str, done: int, total: int) -> None:
        from rich import console
        from rich import progress as bars

        if not _bars:
            title = bars.TextColumn("{task.description}", markup=False)
            columns = title, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn()
            _bars.append(bars.Progress(*columns, console=console.Console(stderr=True), transient=True))
            _bars[0].start()
        bar = _bars[0]
        if not bar.tasks or bar.tasks[0].description != printable(step):
            for task in bar.task_ids:
                bar.remove_task(task)
            bar.add_task(printable(step), total=total or None)
        bar.update(bar.task_ids[0], completed=done)

    try:
        with progress.listening(show if sys.stderr.isatty() else lambda *_: None):
            yield
    finally:
        _pause_progress()


def _in_full(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, bool):
        return "true" if cell else "false"
    if isinstance(cell, dict | list):
        return json.dumps(cell, ensure_ascii=False, default=str)
    return str(cell)


def _rounded(cell: Any) -> str:
    if isinstance(cell, float):
        is_long_but_readable = 1e6 <= abs(cell) < 1e15  # as a northing is, which should not get an exponent
        return f"{cell:.0f}" if is_long_but_readable else f"{cell:.6g}"
    if hasattr(cell, "tzinfo"):
        return f"{cell:%Y-%m-%d %H:%M:%S}"
    return printable(_in_full(cell)).replace("\n", " ")


def _without_decimal(cell: Any) -> Any:
    if not isinstance(cell, Decimal):
        return cell
    return int(cell) if cell.as_tuple().exponent == 0 else float(cell)


def print_rows(names: Sequence[str], rows: Iterable[Sequence[Any]], style: str = "table") -> None:
    """Print rows as an aligned table with six significant digits, or as CSV or JSON with all the digits."""
    _pause_progress()
    worded_rows = ([worded(cell) if isinstance(cell, Note | Words) else cell for cell in row] for row in rows)
    if style == "csv":
        _print_csv(names, worded_rows)
        return
    plain_rows = [[_without_decimal(cell) for cell in row] for row in worded_rows]
    if style == "json":
        _print_json(names, plain_rows)
    else:
        _print_table(names, plain_rows)


def _print_csv(names: Sequence[str], rows: Iterable[list[Any]]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(as_text, names))
    for row in rows:
        writer.writerow(as_text(cell) if isinstance(cell, str) else _in_full(cell) for cell in row)


def _print_json(names: Sequence[str], rows: list[list[Any]]) -> None:
    # A query may give two columns one name, and an object cannot have a key twice.
    keys = [f"{name}_{index + 1}" if name in names[:index] else name for index, name in enumerate(names)]
    records = []
    for row in rows:
        cells = (None if isinstance(cell, float) and not isfinite(cell) else cell for cell in row)
        records.append(dict(zip(keys, cells, strict=True)))
    click.echo(json.dumps(records, indent=1, default=str))


def _print_table(names: Sequence[str], rows: list[list[Any]]) -> None:
    heads = [printable(name) for name in names]
    lines = [[_rounded(cell) for cell in row] for row in rows]
    columns = range(len(names))
    widths = [max(len(line[column]) for line in (heads, *lines)) for column in columns]
    has_numbers = [any(type(row[column]) in (int, float) for row in rows) for column in columns]
    rule = ["-" * min(width, 60) for width in widths]
    for line in (heads, rule, *lines):
        cells = (
            text.rjust(width) if is_numeric else text.ljust(width)
            for text, width, is_numeric in zip(line, widths, has_numbers, strict=True)
        )
        click.echo("  ".join(cells).rstrip())
