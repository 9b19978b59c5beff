"""The options for columns and a CRS that `bis inspect` and the page propose, and their questions on those."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bis.errors import BisError
from bis.formats.cells.crs_names import crs_in
from bis.formats.finder.position_judge import ANGLE_HEADS, IN_DEGREES, words_in
from bis.formats.finder.questions import Answer, Question
from bis.formats.finder.verdicts import Sureness
from bis.formats.gis.positions import could_be_degrees, reproject
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.column_search import ColumnSearch
from bis.formats.sheets.coordinates import position_roles, position_verdicts
from bis.formats.sheets.layout import search_so_far
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.places import Positions, read_positions
from bis.formats.sheets.unsure_columns import options_for, quoted_titles, typed
from bis.formats.tables.columns import Columns
from bis.formats.tables.faults import Ledger
from bis.formats.tables.table import Table
from bis.messages import AddOption, Note, Option
from bis.soil.properties import Property

_WGS_84 = 4326
_USUAL_DATUMS = {"WGS 84": "EPSG:4326", "ETRS89": "EPSG:4258", "NAD83": "EPSG:4269", "GDA94": "EPSG:4283"}
_ROWS_TRIED = 1000
_SAME_PLACE_M = 1000
"""Two notations of one place differ by their datums and their rounding. A wrong grid is off by far more."""


class Proposal(NamedTuple):
    """The options of a load, the layouts that they lead to, and what a person should check."""

    mapping: Mapping
    layouts: list[Layout]
    questions: list[Question]


def propose_columns(
    tables: Sequence[Table], mapping: Mapping, properties: dict[str, Property], srid: int | None, profiles: bool
) -> Proposal:
    """Complete a mapping with the columns that are at least likely, and with a CRS. `srid` is the database's."""
    search = search_so_far(tables, mapping, properties, profiles, proposes=True)
    if "x" in search.layouts[0].roles and not mapping.crs:
        with suppress(BisError):  # the load will tell what is wrong with the positions
            _propose_crs(search, srid)
    return Proposal(replace(mapping, **search.proposed), search.layouts, search.questions)


def _first_positions(search: ColumnSearch, roles: dict[str, int]) -> Positions:
    table = search.tables[0]
    first_rows = table.take(np.arange(min(len(table), _ROWS_TRIED)), Note("Only the first rows were read."))
    reader = Columns(Ledger([first_rows]), 0, search.mapping, [roles["x"], roles["y"]])
    return read_positions(reader, roles, search.mapping, srid=None)


def _propose_crs(search: ColumnSearch, srid: int | None) -> None:
    table, roles = search.tables[0], search.layouts[0].roles
    positions = _first_positions(search, roles)
    delivered = positions.delivered[~np.isnan(positions.delivered).any(axis=1)]
    if positions.crs.notna().any():
        return
    is_titled_as_degrees = not ANGLE_HEADS[0].isdisjoint(words_in(table.titles[roles["x"]]))
    if not is_titled_as_degrees and _weigh_against_degrees(search, positions, srid):
        return
    if 2 * could_be_degrees(delivered).sum() > len(delivered):
        _propose_datum(search, table, roles["x"])
    else:
        remedy = AddOption("crs") + ", unless its positions are in the CRS of the database."
        search.questions.append(Question("The file names no CRS.", remedy, settled_by="crs"))


def _datum_in(table: Table, column: int) -> int | None:
    """The datum in a title, even if it is run together with the rest, as in LONGDA94."""
    return crs_in(" ".join(words_in(table.titles[column])))


def _propose_datum(search: ColumnSearch, table: Table, x_column: int) -> None:
    epsg_code = _datum_in(table, x_column)
    search.proposed["crs"] = f"EPSG:{epsg_code or _WGS_84}"
    if not epsg_code:
        answers = [Answer(datum, {"crs": crs}) for datum, crs in _USUAL_DATUMS.items()]
        cause = "The positions are degrees and name no datum, so WGS 84 is assumed."
        search.questions.append(Question(cause, "Change " + Option("crs") + " for another.", answers=answers))


def _weigh_against_degrees(search: ColumnSearch, on_grid: Positions, srid: int | None) -> bool:
    """Settle the CRS of a grid by any degrees beside it, and tell whether that was done.

    If the two agree, the grid is the database's. If they do not, the degrees are taken.
    """
    table, mapping, free = search.tables[0], search.mapping, search.free(0)
    verdicts = position_verdicts(search.profiles[0], mapping, free)
    likely = (verdict for verdict in verdicts if verdict.meaning == IN_DEGREES and verdict.sureness >= Sureness.LIKELY)
    degrees = next(likely, None)
    if degrees is None or mapping.x or table.has_geometry:
        return False
    roles = position_roles(table, mapping, [[column] for column in degrees.columns], free)
    lon_lat = _first_positions(search, roles).delivered
    has_both = could_be_degrees(lon_lat) & ~np.isnan(lon_lat + on_grid.delivered).any(axis=1)
    if not has_both.any() or np.allclose(lon_lat[has_both], on_grid.delivered[has_both], atol=0.01):
        return False  # the grid is just those degrees again
    titles = quoted_titles(table, degrees)
    epsg_code = _datum_in(table, degrees.column) or _WGS_84
    options = options_for(table, degrees) | {"crs": f"EPSG:{epsg_code}"}
    if srid is None:
        remedy = f"If they are not in the database's CRS, take {titles} with " + typed(options) + "."
        search.questions.append(Question("The file names no CRS for its positions.", remedy, settled_by="crs"))
        return True
    distances_m = np.hypot(*(reproject(lon_lat[has_both], epsg_code, srid) - on_grid.delivered[has_both]).T)
    if not np.median(distances_m) < _SAME_PLACE_M:
        search.proposed |= options
        grid_titles = " and ".join(f"'{table.header[column]}'" for column in search.layouts[0].columns_of(("x", "y")))
        cause = f"{grid_titles} are not in the database's CRS, so the position is taken from {titles}."
        search.questions.append(Question(cause, "Check their datum in " + Option("crs") + "."))
    return True
