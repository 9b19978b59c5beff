"""`bis inspect` for the tables of WoSIS."""

from contextlib import suppress
from pathlib import Path

from bis.errors import BisError, counted, listing
from bis.formats.read_options import ReadOptions
from bis.formats.sheets import preview
from bis.formats.standards.wosis_files import WosisTable, find_tables
from bis.formats.standards.wosis_options import WosisOptions
from bis.loading.archive_loads import read_wosis
from bis.loading.inspection_results import Inspection, LoadCommand, will_be_refused
from bis.messages import Note, Option, Text
from bis.soil.properties import Property

_MOST_BYTES_TO_READ = 50 * 2**20
"""More than this is a whole snapshot or the like, which takes minutes."""


def inspect_wosis(
    path: Path, reading: ReadOptions, properties: dict[str, Property], srid: int | None
) -> Inspection | None:
    """What a file, a folder or a zip file holds of WoSIS, or None if that is nothing."""
    tables = _recognised(path)
    if not tables or reading.sheet not in (None, *(table.layer or table.member for table in tables)):
        return None
    paths = [path]
    has_layers = any(not table.lists_profiles for table in tables)
    if path.is_file() and not (has_layers and any(table.has_positions or table.lists_profiles for table in tables)):
        others = [table for table in _beside(tables[0]) if table.lists_profiles == has_layers]
        tables = sorted([*tables, *others], key=lambda table: not table.lists_profiles)
        paths = list(dict.fromkeys(table.path for table in tables))
    command = LoadCommand("wosis", paths, {"date_order": reading.date_order, "century": reading.century})
    facts: dict[str, Text] = {"Tables": f"of WoSIS: {listing((table.name for table in tables), 6)}"}
    if sum(file.stat().st_size for file in {table.path for table in tables}) > _MOST_BYTES_TO_READ:
        remedy = "A load with " + Option("dry_run", True) + " reads them all, and stores nothing."
        return Inspection(facts, command, doubts=[Note("Only the titles were read, as the tables are large.", remedy)])
    try:
        parts = read_wosis(paths, WosisOptions(), reading, properties, srid)
    except BisError as error:
        return Inspection(facts, command, doubts=[will_be_refused(error)])
    sites, last = parts.data[0], parts.data[-1]
    horizon_count = sum(len(data.horizons) for data in parts.data)
    holds = [counted(len(sites.sites), "site"), counted(horizon_count, "horizon")]
    holds.append(counted(sum(map(len, last.observations)), "observation"))
    facts |= preview.facts_of(last) | {"Holds": ", ".join(holds), "Places": preview.places_of(sites)}
    facts["Surveys"] = listing(credit.survey for credit in parts.credits)
    return Inspection(
        facts,
        command,
        rows=preview.rows_as_stored(last, parts.properties),
        notes=[note for data in parts.data for note in data.notes],
        faults=[fault for data in parts.data for fault in data.ledger.faults()],
    )


def _recognised(path: Path) -> list[WosisTable]:
    with suppress(BisError):  # whatever it is, the readers of other files say what is wrong with it
        return [table for table in find_tables([path], []) if table.is_recognised]
    return []


def _beside(table: WosisTable) -> list[WosisTable]:
    """The other tables in a table's folder that have its edition and its format."""
    files = sorted(table.path.parent.glob(f"*wosis_*{table.path.suffix}"))
    others = [other for file in files if file != table.path and file.is_file() for other in _recognised(file)]
    return [other for other in others if other.edition == table.edition]
