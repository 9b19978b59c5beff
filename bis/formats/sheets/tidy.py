"""Tidying a sheet's rows: filling in what was written only once, and marking the rows that repeat another."""

import numpy as np
import pandas as pd

from bis.errors import counted, listing
from bis.formats.sheets.agreement import LAYER
from bis.formats.sheets.column_roles import DATE_ROLES, DEPTH_ROLES, ID_ROLES, PLACE_ROLES, Layout
from bis.formats.tables.quoting import DITTO
from bis.formats.tables.table import Table
from bis.messages import Note, Option
from bis.stats.arrays import Integers, Mask

_BLANK = ("", *DITTO)


class _Filler:
    """Fills blank cells from other rows, and remembers where it did."""

    def __init__(self, table: Table, roles: dict[str, int]) -> None:
        self.table = table
        self.roles = roles
        self.positions = np.arange(len(table))
        self.filled_titles: list[str] = []
        self.is_changed = np.zeros(len(table), bool)

    def columns(self, roles: tuple[str, ...]) -> list[int]:
        return list(dict.fromkeys(self.roles[role] for role in roles if role in self.roles))

    def blank(self, roles: tuple[str, ...]) -> Mask:
        """The rows that are blank in all the columns of these roles."""
        is_blank = np.ones(len(self.table), bool)
        for column in self.columns(roles):
            is_blank &= self.table.cells[column].isin(_BLANK).to_numpy()
        return is_blank

    def fill(self, roles: tuple[str, ...], sources: Integers) -> None:
        """Give the blank cells of each row those of the row that is its source."""
        for column in self.columns(roles):
            cells = self.table.cells[column]
            has_filled_source = (sources != self.positions) & (cells != "").to_numpy()[sources]
            is_filled_in = cells.isin(_BLANK).to_numpy() & has_filled_source
            if is_filled_in.any():
                self.table.cells[column] = cells.mask(is_filled_in, cells.iloc[sources].set_axis(cells.index))
                self.filled_titles.append(self.table.header[column])
                self.is_changed |= is_filled_in

    def tell(self, source: str) -> None:
        """Add a note on what was filled in. `source` is what the rows have in common."""
        if self.filled_titles:
            titles = listing(dict.fromkeys(filter(None, self.filled_titles)))
            rows = counted(int(self.is_changed.sum()), "row")
            cause = f"{self.table.name}: filled in {titles} on {rows}, from the first row of the same {source}."
            self.table.notes.append(Note(cause))

    def start_of_run(self, continues: Mask) -> Integers:
        """For each row, the last one up to it that does not continue the row above."""
        return np.maximum.accumulate(np.where(continues, 0, self.positions))

    def start_of_profile(self, continues: Mask) -> Integers:
        """The first row of each row's profile. A profile ends where `continues` is false or a layer occurs twice."""
        starts = self.start_of_run(continues)
        layer_columns = self.columns(("top", "depth", "analyte", "share", "replicate"))
        ends = self.table.cells[self.columns(("top", "bottom"))]
        is_marker = len(ends.columns) == 2 and ends.iloc[:, 0] == ends.iloc[:, 1]  # whose top is that of the next layer
        if "share" in self.roles:
            layer_columns += self.columns(("designation",))
        repeats_layer = self.table.cells[layer_columns].assign(run=starts, is_marker=is_marker).duplicated().to_numpy()
        if repeats_layer.any():  # a row that was merely typed twice starts nothing new
            contents = self.table.cells.drop(columns=self.columns((*ID_ROLES, *PLACE_ROLES, *DATE_ROLES)))
            repeats_layer = repeats_layer & ~contents.assign(run=starts).duplicated().to_numpy()
        is_past_the_profile = pd.Series(repeats_layer).groupby(starts).cummax().to_numpy()
        return np.where(is_past_the_profile, self.positions, starts)

    def like_above(self, roles: tuple[str, ...]) -> Mask:
        """The rows whose cells for these roles are blank, or equal to the last filled cell above them."""
        is_alike = self.positions > 0
        for column in self.columns(roles):
            cells = self.table.cells[column]
            is_blank = cells.isin(_BLANK)
            last_filled_above = cells.mask(is_blank).ffill().shift()
            is_alike &= (is_blank | (cells == last_filled_above)).to_numpy(bool, na_value=False)
        return is_alike


def fill_down(table: Table, layout: Layout) -> None:
    """Fill in the id, position and date that were written only on a profile's first row, or in merged cells."""
    roles = layout.roles
    filler = _Filler(table, roles)
    site_roles = ID_ROLES if "id" in roles else ("x", "y")
    layer_roles = ("analyte",) if "analyte" in roles else DEPTH_ROLES
    has_layers = bool(filler.columns(layer_roles))
    if has_layers:
        _fill_sites(filler, site_roles, layer_roles)
    if "id" in roles and "x" in roles:
        _fill_places(filler)
    # In an export, an empty date means that it is unknown.
    is_an_export = "survey" in roles and "date" in roles and table.header[roles["date"]] == "observed_on"
    if has_layers and not is_an_export:
        _fill_dates(filler, site_roles)
    filler.tell("site or profile")


def fill_down_samples(table: Table, layout: Layout) -> None:
    """In a lab's sheet with a row for each result, fill in what was written only on a sample's first row."""
    if "analyte" not in layout.roles:
        return
    # The lab's own number or description tells a blank that has no number from the sample above it.
    descriptions = {f"column {column}": column for column in set(range(layout.roles["analyte"])) - layout.used()}
    of_sample = ("aliquot", "survey", "analysed_on", "lab", "lab_batch")
    roles = {role: column for role, column in layout.roles.items() if role in (*of_sample, "analyte", "replicate")}
    filler = _Filler(table, roles | descriptions)
    continues = filler.blank(("aliquot",)) & ~filler.blank(("analyte",))
    if continues.any():
        filler.fill(of_sample, filler.start_of_profile(continues & filler.like_above(tuple(descriptions))))
        filler.tell("sample")


def _fill_sites(filler: _Filler, site_roles: tuple[str, ...], layer_roles: tuple[str, ...]) -> None:
    is_nameless = filler.blank(site_roles)
    if not is_nameless.any():
        return
    continues = is_nameless & ~filler.blank(layer_roles) & filler.like_above(("x", "y"))
    if "analyte" in filler.roles:
        filler.fill((*DEPTH_ROLES, "replicate"), filler.start_of_run(continues & filler.blank(DEPTH_ROLES)))
    filler.fill((*ID_ROLES, "survey", *PLACE_ROLES), filler.start_of_profile(continues))


def _fill_places(filler: _Filler) -> None:
    """Give a row without a position that of the first row with the same id that has one."""
    is_placeless = filler.blank(("x", "y")) & ~filler.blank(ID_ROLES)
    if not is_placeless.any():
        return
    site_columns = [filler.table.cells[column] for column in filler.columns(("survey", *ID_ROLES))]
    first_placed = pd.Series(filler.positions).mask(is_placeless).groupby(site_columns).transform("first")
    sources = np.where(is_placeless & first_placed.notna(), first_placed.fillna(0), filler.positions)
    filler.fill(PLACE_ROLES, sources.astype(int))


def _fill_dates(filler: _Filler, site_roles: tuple[str, ...]) -> None:
    is_undated = filler.blank(DATE_ROLES)
    if is_undated.any() and not is_undated.all():
        continues = is_undated & filler.like_above(site_roles) & ~filler.blank(site_roles)
        filler.fill(DATE_ROLES, filler.start_of_profile(continues))


def repeated_rows(table: Table, layers: pd.DataFrame, one_row_a_layer: bool = False) -> Mask:
    """Flag the rows that repeat an earlier row exactly. `layers` has each row's site, date and depths.

    With `one_row_a_layer`, a layer that has rows with different values makes the identical rows suspect too: they may
    all be replicates, or the result of a faulty join. In that case no row is flagged.
    """
    key = [column for column in LAYER if column in layers]
    suspects = np.flatnonzero(layers.duplicated(key, keep=False) & (layers.site >= 0))
    is_repeat = np.zeros(len(table), bool)
    is_repeat[suspects] = table.cells.iloc[suspects].duplicated().to_numpy()
    if not is_repeat.any():
        return is_repeat
    repeats = f"{counted(int(is_repeat.sum()), 'row')} ({listing(table.rows[is_repeat], 5)})"
    repeated = f"{table.name}: {repeats} repeated an earlier one cell for cell"
    differing = suspects[layers.iloc[suspects].duplicated(key).to_numpy() & ~is_repeat[suspects]]
    if one_row_a_layer and len(differing):
        cause = (
            f"{repeated}, but others ({listing(table.rows[differing], 3)}) repeat a horizon with other values. They "
            "may all be replicates, or the result of a faulty join, so they all count as overlaps until the rows with "
            "other values are corrected."
        )
        table.notes.append(Note.warning(cause))
        return np.zeros(len(table), bool)
    table.notes.append(Note(f"{repeated}, and counted once.", Option("replicates", True) + " keeps such rows."))
    return is_repeat
