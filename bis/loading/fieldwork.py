"""The planned points of a `sample` job: a sheet to take to the field, and joining what comes back to them."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.read_options import ReadOptions
from bis.formats.sheets.field_data import FieldData
from bis.formats.sheets.layout import find_layouts
from bis.formats.sheets.mapping import PLAN_COLUMN, Mapping
from bis.formats.tables.columns import known_property
from bis.formats.tables.table import Table
from bis.formats.tables.table_files import read_table
from bis.formats.tables.table_writing import write_workbook
from bis.messages import Note, Option
from bis.soil.properties import Property
from bis.store.corrections.spreadsheet_changes import is_respelled
from bis.store.database import Database
from bis.store.field import field_records
from bis.store.field.property_records import all_properties
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.products.tabular import Tabular, read_tabular

FAR_M = 50.0
_PLAN = re.compile(r"(\w[\w.-]*)(?:/points)?@([0-9]+)")


def planned_points(database: Database, plan: str) -> tuple[Version, Tabular]:
    """The points of JOB or JOB@VERSION. A job of another method than `sample` is refused."""
    product, at_sign, number = plan.partition("@")
    if "/" not in product:
        product += "/points"
    version = product_versions.find(database, f"{product}{at_sign}{number}")
    planned = read_tabular(database, version)
    if "is_probability_sample" not in planned.facts:
        raise BisError(Option("plan") + " takes a job of the method sample.")
    return version, planned


def write_field_sheet(database: Database, plan: str, names: Sequence[str], path: Path) -> None:
    """Write a workbook with the planned points, and empty columns that a load recognises for these properties."""
    version, planned = planned_points(database, plan)
    stored_properties = all_properties(database)
    properties = [known_property(name, stored_properties, classes=True) for name in names]
    rows = planned.frame.filter(["site", "x", "y", "stratum", "is_spare"])
    rows = rows.assign(is_spare=rows.is_spare.map({True: "yes", False: "no"}))
    titles = ["outcome", "date"]
    if any(not measured.whole_profile for measured in properties):
        titles += ["top_cm", "bottom_cm"]
    for measured in properties:
        has_unit = not measured.scale and measured.unit != "1"
        titles.append(f"{measured.name} ({measured.unit})" if has_unit else measured.name)
    guide = {
        "The plan": str(version),
        "Position": f"x and y are in EPSG:{database.srid}. Overwrite them if you sampled elsewhere.",
        "Outcome": "Write sampled, refused or not soil. Leave a row empty if its point was not visited.",
        "Spares": "For each point that is refused or not soil, take its stratum's next spare, in order.",
        "Depths": "For another layer, copy the point's row.",
        "Values": "A number (12.5), a range (40-80) or a limit (>120, <0.5).",
    }
    empty = pd.DataFrame(None, rows.index, titles, "str")
    help_sheet = pd.DataFrame(guide.items(), columns=["About", "What to do"])
    write_workbook({"data": with_plan(rows.join(empty), version), "help": help_sheet}, path)


def with_plan(points: pd.DataFrame, version: Version) -> pd.DataFrame:
    """Planned points with a last column that names their plan and its version, as every plan numbers them alike."""
    return points.assign(**{PLAN_COLUMN: _reference(version)})


def _reference(version: Version) -> str:
    return f"{version.name.partition('/')[0]}@{version.version}"


def _plans_named_in(path: Path, table: Table) -> list[str]:
    """Each JOB@VERSION that a sheet names."""
    cells = set(table.cells[table.header.index(PLAN_COLUMN)]) if PLAN_COLUMN in table.header else set()
    if not cells and "help" in table.other_sheets:  # which the sheet keeps if that column is deleted
        with suppress(BisError):
            cells = set(read_table(path, ReadOptions(sheet="help")).cells.to_numpy().ravel())
    return sorted({f"{match[1]}@{match[2]}" for match in map(_PLAN.fullmatch, cells) if match})


def plan_of_sheet(database: Database, path: Path, table: Table, plan: str) -> str:
    """The version of a plan that a sheet was written for. A sheet of another plan or version than `plan` is refused."""
    named = _plans_named_in(path, table)
    if not named:
        return plan
    if len(named) > 1:
        cause = f"{table.name} has points of several plans: {listing(named)}."
        raise BisError(cause, "Load each into a survey of its own.")
    asked = planned_points(database, plan)[0]
    of_sheet = product_versions.look_up(database, named[0].replace("@", "/points@"))
    if of_sheet and of_sheet.name == asked.name and "@" not in plan:
        return named[0]
    if of_sheet and of_sheet.content.checksum == asked.content.checksum:
        return plan
    raise BisError(
        f"{table.name} was written for the plan {named[0]}, whose points are not those of {_reference(asked)}.",
        "Load it with " + Option("plan", named[0]) + ".",
    )


def visited_rows(table: Table, mapping: Mapping, properties: dict[str, Property], profiles: bool) -> Table:
    """A sheet that lists all of a plan's points, as its column is_spare shows, without those that have no entry."""
    if "is_spare" not in table.header:
        return table
    layout = find_layouts([table], mapping, properties, profiles)[0][0]
    entry_columns = [batch.quantity.column for batch in layout.batches]
    if "outcome" in layout.roles:
        entry_columns.append(layout.roles["outcome"])
    has_entry = (table.cells[entry_columns] != "").any(axis=1)
    if "id" in layout.roles:  # the row of a second layer need not repeat the outcome
        has_entry = has_entry.groupby(table.cells[layout.roles["id"]]).transform("any")
    visited = np.flatnonzero(has_entry | table.cells.index.isin(list(table.broken)))
    if not entry_columns or len(visited) == len(table):
        return table
    if not len(visited):
        raise BisError(f"No row of {table.name} has an outcome or a value.", "Fill in the points that were visited.")
    note = Note(f"{counted(len(table) - len(visited), 'row')} with no outcome and no value counted as not visited.")
    return table.take(visited, note)


def join_plan(database: Database, data: FieldData, survey: str | None, plan: str, replace: bool) -> Callable[[], None]:
    """Give each site its planned stratum and unit, and its planned position if the sheet has none.

    Returns the step that stores the plan as the survey's design, to be called inside the load's revision.
    """
    version, planned = planned_points(database, plan)
    if survey is None:
        raise BisError(Option("plan") + " needs " + Option("survey") + ".")
    sampling_frame = f"{version.name.partition('/')[0]}/frame@{version.version}"
    strata = read_tabular(database, product_versions.find(database, sampling_frame)).frame
    as_planned = planned.frame.set_index("site").reindex(data.sites["name"]).set_axis(data.sites.index)
    _blame_unplanned(data, as_planned, version)
    if "x" not in data.sites:
        data.sites = data.sites.assign(x=as_planned.x, y=as_planned.y)
    if "stratum" in data.sites and "stratum" in as_planned:
        _blame_other_strata(data, as_planned, version)
    _check_distances(data, as_planned, version)
    design = {name: as_planned[name] for name in ("stratum", "primary_unit") if name in as_planned}
    data.sites = data.sites.assign(**design)
    is_random = planned.facts["is_probability_sample"]
    return lambda: field_records.store_strata(database, survey, strata, is_random, version.id, replace)


def _blame_unplanned(data: FieldData, as_planned: pd.DataFrame, version: Version) -> None:
    unplanned = data.sites[as_planned.x.isna()]
    for row, name in zip(unplanned.row, unplanned["name"], strict=True):
        cause = f"'{name}' is no point of the plan {version}."
        data.ledger.add([row], None, cause, "Correct the id, or name the plan's version.", whole_site=True)


def _blame_other_strata(data: FieldData, as_planned: pd.DataFrame, version: Version) -> None:
    in_sheet, in_plan = data.sites.stratum, as_planned.stratum
    differs = in_sheet.notna() & in_plan.notna() & (in_sheet != in_plan)
    for row, written, planned in zip(data.sites.row[differs], in_sheet[differs], in_plan[differs], strict=True):
        if not is_respelled(written, planned):
            cause = f"the stratum is {written} here and {planned} in {version}."
            data.ledger.add([row], None, cause, "Name the plan that the sheet is of.", whole_site=True)


def _check_distances(data: FieldData, as_planned: pd.DataFrame, version: Version) -> None:
    """Warn of sites that lie far from their planned points, and refuse a sheet in which most do."""
    sites = data.sites
    is_far = np.hypot(sites.x - as_planned.x, sites.y - as_planned.y) > FAR_M
    far_count = int(is_far.sum())
    if far_count > max(len(sites) / 2, 1):
        raise BisError(
            f"{far_count:,} of the {len(sites):,} sites lie over {FAR_M:g} m from their points in {version}, so the "
            "sheet seems to be of another plan or version.",
            "Name that, as in " + Option("plan", "JOB@1") + ", or check the CRS.",
        )
    if far_count:
        names = listing(sites["name"][is_far], 5)
        cause = f"{counted(far_count, 'site')} lie over {FAR_M:g} m from their planned points ({names})."
        data.notes.append(Note.warning(cause, "Check their ids and positions."))
