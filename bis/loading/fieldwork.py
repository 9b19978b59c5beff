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
from bis.soil.properties import Property
from bis.store.database import Database
from bis.store.field import field_records
from bis.store.field.property_records import all_properties
from bis.store.field.staged_edits import is_respelled
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.products.tabular import Tabular, read_tabular

FAR_M = 50.0
_PLAN = re.compile(r"(\w[\w.-]*)(?:/points)?@([0-9]+)")


def planned_points(database: Database, plan: str) -> tuple[Version, Tabular]:
    """The points of JOB or JOB@VERSION. A job of another method than `sample` is refused."""
    job, at, number = plan.partition("@")
    version = product_versions.find(database, f"{job}{'/points' * ('/' not in job)}{at}{number}")
    planned = read_tabular(database, version)
    if "is_probability_sample" not in planned.facts:
        raise BisError("--plan takes a job of the method sample.")
    return version, planned


def write_field_sheet(database: Database, plan: str, names: Sequence[str], path: Path) -> None:
    """Write a workbook with the planned points, and empty columns that a load recognises for these properties."""
    (version, planned), every = planned_points(database, plan), all_properties(database)
    measured = [known_property(name, every, classes=True) for name in names]
    rows = planned.frame.filter(["site", "x", "y", "stratum", "is_spare"])
    rows = rows.assign(is_spare=rows.is_spare.map({True: "yes", False: "no"}))
    titles = ["outcome", "date", *("top_cm", "bottom_cm") * any(not each.whole_profile for each in measured)]
    titles += [each.name if each.scale or each.unit == "1" else f"{each.name} ({each.unit})" for each in measured]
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


def plan_of_sheet(database: Database, path: Path, table: Table, plan: str) -> str:
    """The version of a plan that a sheet was written for. A sheet of another plan or version than `plan` is refused."""
    cells = table.cells[table.header.index(PLAN_COLUMN)] if PLAN_COLUMN in table.header else []
    if not len(cells) and "help" in table.other_sheets:  # which the sheet keeps if that column is deleted
        with suppress(BisError):
            cells = read_table(path, ReadOptions(sheet="help")).cells.to_numpy().ravel()
    named = sorted({f"{found[1]}@{found[2]}" for found in map(_PLAN.fullmatch, set(cells)) if found})
    if not named:
        return plan
    if len(named) > 1:
        raise BisError(
            f"{table.name} has points of several plans: {listing(named)}. Load each into a survey of its own."
        )
    asked = planned_points(database, plan)[0]
    of_sheet = product_versions.look_up(database, named[0].replace("@", "/points@"))
    if of_sheet and of_sheet.name == asked.name and "@" not in plan:
        return named[0]
    if of_sheet and of_sheet.content.checksum == asked.content.checksum:
        return plan
    raise BisError(
        f"{table.name} was written for the plan {named[0]}, whose points are not those of {_reference(asked)}. "
        f"Load it with --plan {named[0]}."
    )


def visited_rows(table: Table, mapping: Mapping, properties: dict[str, Property], profiles: bool) -> Table:
    """A sheet that lists all of a plan's points, as its column is_spare shows, without those that have no entry."""
    if "is_spare" not in table.header:
        return table
    layout = find_layouts([table], mapping, properties, profiles)[0][0]
    entries = [each.quantity.column for each in layout.batches] + [
        layout.roles[role] for role in ("outcome",) if role in layout.roles
    ]
    kept = np.flatnonzero((table.cells[entries] != "").any(axis=1) | table.cells.index.isin(table.broken))
    if not entries or len(kept) == len(table):
        return table
    if not len(kept):
        raise BisError(f"No row of {table.name} has an outcome or a value. Fill in the points that were visited.")
    note = f"{counted(len(table) - len(kept), 'row')} with no outcome and no value counted as not visited."
    return table.take(kept, note)


def join_plan(database: Database, data: FieldData, survey: str | None, plan: str, replace: bool) -> Callable[[], None]:
    """Give each site its planned stratum and unit, and its planned position if the sheet has none.

    Returns the step that stores the plan as the survey's design, to be called inside the load's revision.
    """
    version, planned = planned_points(database, plan)
    if survey is None:
        raise BisError("--plan needs --survey.")
    frame = f"{version.name.partition('/')[0]}/frame@{version.version}"
    strata = read_tabular(database, product_versions.find(database, frame)).frame
    sites = data.sites
    own = planned.frame.set_index("site").reindex(sites.name).set_axis(sites.index)
    for row, name in zip(sites.row[own.x.isna()], sites.name[own.x.isna()], strict=True):
        fault = f"'{name}' is no point of the plan {version}. Correct the id, or name the plan's version"
        data.ledger.add([row], None, fault, True)
    if "x" not in sites:
        sites = sites.assign(x=own.x, y=own.y)
    if "stratum" in sites and "stratum" in own:
        differs = sites.stratum.notna() & own.stratum.notna() & (sites.stratum != own.stratum)
        for row, here, planned_in in zip(sites.row[differs], sites.stratum[differs], own.stratum[differs], strict=True):
            if not is_respelled(here, planned_in):
                fault = f"the stratum is {here} here and {planned_in} in {version}. Name the plan that the sheet is of"
                data.ledger.add([row], None, fault, True)
    far = np.hypot(sites.x - own.x, sites.y - own.y) > FAR_M
    if far.sum() > max(len(sites) / 2, 1):
        raise BisError(
            f"{far.sum():,} of the {len(sites):,} sites lie over {FAR_M:g} m from their points in {version}, so the "
            "sheet seems to be of another plan or version. Name that, as in --plan JOB@1, or check the CRS."
        )
    if far.any():
        data.notes.append(
            f"Warning: {counted(far.sum(), 'site')} lie over {FAR_M:g} m from their planned points "
            f"({listing(sites.name[far], 5)}). Check their ids and positions."
        )
    data.sites = sites.assign(**{name: own[name] for name in ("stratum", "primary_unit") if name in own})
    is_random = planned.facts["is_probability_sample"]
    return lambda: field_records.store_strata(database, survey, strata, is_random, version.id, replace)
