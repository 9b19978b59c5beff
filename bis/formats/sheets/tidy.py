"""Tidying a sheet's rows: filling in what was written only once, and marking the rows that repeat another."""

import numpy as np
import pandas as pd

from bis.errors import counted, listing
from bis.formats.sheets.agreement import LAYER
from bis.formats.sheets.layout import Layout
from bis.formats.tables.quoting import DITTO
from bis.formats.tables.table import Table
from bis.stats.arrays import Integers, Mask

_BLANK = ("", *DITTO)
_PLACE = ("x", "y", "x_minutes", "x_seconds", "x_side", "y_minutes", "y_seconds", "y_side", "zone", "crs")
_DATE = ("date", "year", "month", "day")
_DEPTH = ("top", "bottom", "depth")


class _Filler:
    def __init__(self, table: Table, roles: dict[str, int]) -> None:
        self.table, self.roles, self.every = table, roles, np.arange(len(table))
        self.titles: list[str] = []
        self.changed = np.zeros(len(table), bool)

    def columns(self, roles: tuple[str, ...]) -> list[int]:
        return list(dict.fromkeys(self.roles[role] for role in roles if role in self.roles))

    def blank(self, roles: tuple[str, ...]) -> Mask:
        """The rows that are blank in all the columns of these roles."""
        found = np.ones(len(self.table), bool)
        for column in self.columns(roles):
            found &= self.table.cells[column].isin(_BLANK).to_numpy()
        return found

    def fill(self, roles: tuple[str, ...], source: Integers) -> None:
        """Give the blank cells of each row those of its `source` row."""
        for column in self.columns(roles):
            cells = self.table.cells[column]
            wanted = cells.isin(_BLANK).to_numpy() & (source != self.every) & (cells != "").to_numpy()[source]
            if wanted.any():
                self.table.cells[column] = cells.mask(wanted, cells.iloc[source].set_axis(cells.index))
                self.titles.append(self.table.header[column])
                self.changed |= wanted

    def start_of_run(self, continues: Mask) -> Integers:
        return np.maximum.accumulate(np.where(continues, 0, self.every))

    def same_profile(self, continues: Mask) -> Integers:
        """The first row of each row's profile. A profile ends where `continues` is false or a layer occurs twice."""
        start = self.start_of_run(continues)
        layer = self.columns(("top", "depth", "analyte", "share", "replicate"))
        if "share" in self.roles:
            layer += self.columns(("designation",))
        rest = [column for column in self.table.cells if column not in self.columns(("id", *_PLACE, *_DATE))]
        is_again = self.table.cells[layer].assign(run=start).duplicated().to_numpy()
        if is_again.any():  # a row that was merely typed twice starts nothing new
            is_again = is_again & ~self.table.cells[rest].assign(run=start).duplicated().to_numpy()
        return np.where(pd.Series(is_again).groupby(start).cummax().to_numpy(), self.every, start)

    def like_above(self, roles: tuple[str, ...]) -> Mask:
        """The rows whose cells for these roles are blank, or equal to the last filled cell above them."""
        found = self.every > 0
        for column in self.columns(roles):
            cells = self.table.cells[column]
            is_blank = cells.isin(_BLANK)
            found &= (is_blank | (cells == cells.mask(is_blank).ffill().shift())).to_numpy(bool, na_value=False)
        return found


def fill_down(table: Table, layout: Layout) -> None:
    """Fill in the id, position and date that were written only on a profile's first row, or in merged cells."""
    filler, roles = _Filler(table, layout.roles), layout.roles
    key = ("id",) if "id" in roles else ("x", "y")
    layer = ("analyte",) if "analyte" in roles else _DEPTH if filler.columns(_DEPTH) else ()
    is_nameless = filler.blank(key)
    if layer and is_nameless.any():
        continues = is_nameless & ~filler.blank(layer) & filler.like_above(("x", "y"))
        if "analyte" in roles:
            filler.fill((*_DEPTH, "replicate"), filler.start_of_run(continues & filler.blank(_DEPTH)))
        filler.fill(("id", "survey", *_PLACE), filler.same_profile(continues))
    if "id" in roles and "x" in roles and (is_placeless := filler.blank(("x", "y")) & ~filler.blank(key)).any():
        sites = [table.cells[column] for column in filler.columns(("survey", "id"))]
        placed = pd.Series(filler.every).mask(is_placeless).groupby(sites).transform("first")
        filler.fill(_PLACE, np.where(is_placeless & placed.notna(), placed.fillna(0), filler.every).astype(int))
    is_an_export = "survey" in roles and "date" in roles and table.header[roles["date"]] == "observed_on"
    if layer and not is_an_export and 0 < (is_undated := filler.blank(_DATE)).sum() < len(table):
        filler.fill(_DATE, filler.same_profile(is_undated & filler.like_above(key) & ~filler.blank(key)))
    if filler.titles:
        table.notes.append(
            f"{table.name}: filled in {listing(dict.fromkeys(filter(None, filler.titles)))} on "
            f"{counted(int(filler.changed.sum()), 'row')}, from the first row of the same site or profile."
        )


def repeated_rows(table: Table, layers: pd.DataFrame, one_row_a_layer: bool = False) -> Mask:
    """Flag the rows that repeat an earlier row exactly. `layers` has each row's site, date and depths.

    With `one_row_a_layer`, a layer that has rows with different values makes the identical rows suspect too: they may
    all be replicates, or the result of a faulty join. In that case no row is flagged.
    """
    key = list(layers.filter(LAYER))
    suspects = np.flatnonzero(layers.duplicated(key, keep=False) & (layers.site >= 0))
    is_repeat = np.zeros(len(table), bool)
    is_repeat[suspects] = table.cells.iloc[suspects].duplicated().to_numpy()
    if not is_repeat.any():
        return is_repeat
    said = f"{table.name}: {counted(int(is_repeat.sum()), 'row')} ({listing(table.rows[is_repeat], 5)})"
    differing = suspects[layers.iloc[suspects].duplicated(key).to_numpy() & ~is_repeat[suspects]]
    if one_row_a_layer and len(differing):
        table.notes.append(
            f"Warning: {said} repeated an earlier one cell for cell, but others ({listing(table.rows[differing], 3)}) "
            "repeat a horizon with other values. They may all be replicates, or the result of a faulty join, so they "
            "all count as overlaps until the rows with other values are corrected."
        )
        return np.zeros(len(table), bool)
    table.notes.append(f"{said} repeated an earlier one cell for cell, and counted once. --replicates keeps such rows.")
    return is_repeat
