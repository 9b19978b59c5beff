"""The command that looks at a file before it is loaded."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bis.cli.common import FILE, answer, database_option, example, print_rows
from bis.cli.load_options import reading_options
from bis.errors import BisError

if TYPE_CHECKING:
    import pandas as pd

    from bis.soil.properties import Property


def _context(url: str | None) -> tuple[dict[str, "Property"], int | None]:
    """The properties and the CRS of the database, or the built-in properties if none can be opened."""
    from bis.soil.catalogue import BUILT_IN
    from bis.store.database import Database
    from bis.store.field.property_records import all_properties

    try:
        with Database(url) as database:
            return all_properties(database), database.srid
    except BisError:
        if url:
            raise
        return BUILT_IN, None


def _print_frame(title: str, frame: "pd.DataFrame") -> None:
    if len(frame):
        answer("", title)
        cells = frame.astype(object).where(frame.notna(), None)
        rows = ([f"{cell:.10g}" if isinstance(cell, float) else cell for cell in row] for row in cells.to_numpy())
        print_rows(list(frame.columns), rows)


@click.command(epilog=example("bis inspect lab_results.xlsx"))
@click.argument("file", type=FILE)
@click.option("--crs", help="The CRS of the coordinates, if the file has none or a wrong one.")
@reading_options
@database_option
def inspect(file: Path, db: str | None, **given: Any) -> None:
    """Show what a file holds, and print the command that loads it.

    It stores nothing and needs no database. With one, it also knows your own properties and checks the positions.
    """
    from bis.formats.sheets.mapping import Mapping
    from bis.formats.tables.faults import told
    from bis.loading.inspection import inspect_sheet
    from bis.loading.map_inspection import inspect_map

    arguments = file, Mapping(**given), *_context(db)
    found = inspect_map(*arguments) or inspect_sheet(*arguments)
    answer(*(f"{name + ':':<9}{fact}" for name, fact in found.facts.items()))
    _print_frame("Columns", found.columns)
    _print_frame("The first rows, as they would be stored" if len(found.columns) else "The first rows", found.rows)
    for title, lines in (
        ("What was taken", found.notes),
        ("Check before you load", found.doubts),
        ("Faults that will refuse the load, until they are corrected", told(found.faults, 10)),
    ):
        if lines:
            answer("", title, *(f"- {line}" for line in lines))
    answer("", "Load it with", str(found.command))


COMMANDS = [inspect]
