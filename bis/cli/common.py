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
        return self.fail(f"{value!r} is not a number.", param, ctx) if isnan(number) else number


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
dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Check everything and say what would change, but store nothing."
)
format_option = click.option("--format", "style", type=STYLES, default="table", help="How to print the rows.")


def options(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Combine several option decorators into one, keeping their order."""
    return lambda command: functools.reduce(lambda each, decorate: decorate(each), reversed(decorators), command)


def example(*lines: str) -> str:
    """Format example commands for the end of a command's help."""
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


def with_database(command: Command, check: bool = True) -> Command:
    """Add --db, and call the command with an open database as its first argument."""

    @database_option
    @functools.wraps(command)
    def connected(db: str | None, **given: Any) -> Any:
        from bis.runs.connecting import open_database
        from bis.store.database import Database

        with open_database(db) if check else Database(db, check=False) as database, showing_progress():
            return command(database, **given)

    return connected


def printable(text: object) -> str:
    """Escape control characters, so that text from users' files cannot control the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(text))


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


def _shown(cell: Any) -> str:
    if isinstance(cell, dict | list):
        return json.dumps(cell, ensure_ascii=False, default=str)
    return "" if cell is None else str(cell).lower() if isinstance(cell, bool) else str(cell)


def _rounded(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if 1e6 <= abs(cell) < 1e15 else f"{cell:.6g}"
    return f"{cell:%Y-%m-%d %H:%M:%S}" if hasattr(cell, "tzinfo") else printable(_shown(cell)).replace("\n", " ")


def _as_number(cell: Decimal) -> int | float:
    return int(cell) if cell.as_tuple().exponent == 0 else float(cell)


def print_rows(names: Sequence[str], rows: Iterable[Sequence[Any]], style: str = "table") -> None:
    """Print rows as an aligned table with six significant digits, or as CSV or JSON with all the digits."""
    _pause_progress()
    if style == "csv":
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(map(as_text, names))
        writer.writerows([as_text(cell) if isinstance(cell, str) else _shown(cell) for cell in row] for row in rows)
        return
    plain = [[_as_number(cell) if isinstance(cell, Decimal) else cell for cell in row] for row in rows]
    if style == "json":
        keys = [name if name not in names[:index] else f"{name}_{index + 1}" for index, name in enumerate(names)]
        plain = [[None if isinstance(cell, float) and not isfinite(cell) else cell for cell in row] for row in plain]
        click.echo(json.dumps([dict(zip(keys, row, strict=True)) for row in plain], indent=1, default=str))
        return
    texts = [[printable(name) for name in names], *([_rounded(cell) for cell in row] for row in plain)]
    widths = [max(len(row[index]) for row in texts) for index in range(len(names))]
    numeric = [any(type(row[index]) in (int, float) for row in plain) for index in range(len(names))]
    texts.insert(1, ["-" * min(width, 60) for width in widths])
    for row in texts:
        cells = zip(row, widths, numeric, strict=True)
        click.echo("  ".join(f"{text:{'>' if right else '<'}{width}}" for text, width, right in cells).rstrip())
