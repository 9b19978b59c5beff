"""The command that looks at a file before it is loaded."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bis.cli.common import FILE, answer, database_option, example, print_rows
from bis.cli.load_options import reading_options
from bis.errors import BisError
from bis.messages import COMMAND_LINE, said

if TYPE_CHECKING:
    import pandas as pd

    from bis.loading.inspection_results import Inspection

_MOST_FAULTS = 10


def _inspected(file: Path, options: dict[str, Any], url: str | None) -> "Inspection":
    """Look at a file with what the database knows, or with the built-in properties if none can be opened."""
    from bis.formats.sheets.mapping import Mapping
    from bis.loading.inspection import inspect_sheet
    from bis.loading.map_inspection import inspect_map
    from bis.loading.wosis_inspection import inspect_wosis
    from bis.soil.catalogue import BUILT_IN
    from bis.store.database import Database
    from bis.store.field.property_records import all_properties

    with ExitStack() as opened:
        try:
            database = opened.enter_context(Database(url))
            properties, srid = all_properties(database), database.srid
        except BisError:
            if url:
                raise
            database, properties, srid = None, BUILT_IN, None
        arguments = file, Mapping(**options), properties, srid
        return inspect_wosis(*arguments) or inspect_map(*arguments) or inspect_sheet(*arguments, database=database)


def _print_frame(title: str, frame: "pd.DataFrame") -> None:
    if len(frame):
        answer("", title)
        cells = frame.astype(object).where(frame.notna(), None)
        rows = ([f"{cell:.10g}" if isinstance(cell, float) else cell for cell in row] for row in cells.to_numpy())
        print_rows(list(frame.columns), rows)


def _print_list(title: str, lines: list[str]) -> None:
    if lines:
        answer("", title, *(f"- {line}" for line in lines))


@click.command(epilog=example("bis inspect lab_results.xlsx"))
@click.argument("file", type=FILE)
@click.option("--crs", help="The CRS of the coordinates, if the file has none or a wrong one.")
@reading_options
@database_option
def inspect(file: Path, db: str | None, **options: Any) -> None:
    """Show what a file holds, and print the command that loads it.

    It stores nothing and needs no database. With one, it also knows your own properties and samples, and checks
    the positions.
    """
    from bis.formats.tables.faults import told

    inspection = _inspected(file, options, db)
    answer(*(f"{name + ':':<9}" + fact for name, fact in inspection.facts.items()))
    _print_frame("Columns", inspection.columns)
    rows_title = "The first rows, as they would be stored" if len(inspection.columns) else "The first rows"
    if inspection.command and inspection.command.kind == "raster":
        rows_title = "Rasters"
    _print_frame(rows_title, inspection.rows)
    _print_list("What was taken", [note.said(COMMAND_LINE) for note in inspection.notes])
    _print_list("Check before you load", [doubt.said(COMMAND_LINE) for doubt in inspection.doubts])
    faults = [said(fault, COMMAND_LINE) for fault in told(inspection.faults, _MOST_FAULTS)]
    _print_list("Faults that will refuse the load, until they are corrected", faults)
    answer("", "Load it with", str(inspection.command))


COMMANDS = [inspect]
