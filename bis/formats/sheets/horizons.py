"""Reading horizons, which may not overlap, and the parts of composite ones such as B/C."""

import re
from itertools import zip_longest

import numpy as np
import pandas as pd

from bis.errors import BisError, counted
from bis.formats.cells.numbers import TRUTHS
from bis.formats.sheets import tidy
from bis.formats.sheets.agreement import LAYER, VISIT, agreed
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.layer_depths import shown_depths
from bis.formats.tables.columns import Columns
from bis.messages import AddOption, Note, Option, Text
from bis.stats.arrays import Floats

_ON_ONE_ROW = r"\d+%?(?: ?/ ?\d+%?)+"  # 60/40, on the one row of B/C, whose values are those of the whole
_TEXTS = ["designation", "texture", "peat_type"]
_SHARE_TOLERANCE = 0.02  # as three thirds may be written as 33% each


def _read_shares(reader: Columns, column: int) -> Floats:
    """Each row's share of its layer, from 0 to 1. The column has fractions or percentages."""
    with_own_share = np.flatnonzero(~reader.table.cells[column].str.fullmatch(_ON_ONE_ROW))
    cells = reader.cells(column, with_own_share)
    shares = np.full(len(reader.table), np.nan)
    shares[with_own_share] = np.where(cells.low < cells.high, -1, cells.low)  # a range or a bound is refused below
    are_fractions = np.nanmax(shares, initial=0) <= 1
    shares = np.nan_to_num(shares if are_fractions else shares / 100, nan=1)
    is_impossible = (shares <= 0) | (shares > 1)
    reader.blame_cells(is_impossible, column, "is not a share.", "Give 0 to 100%, or nothing for a whole layer.")
    return shares


def read_parts(reader: Columns, layout: Layout, layers: pd.DataFrame) -> pd.DataFrame:
    """Add two columns to the rows: `share`, the part's share of its layer from 0 to 1, and `part`, its number."""
    roles, column = layout.roles, layout.roles["share"]
    if "top_cm" not in layers:
        raise BisError(
            Option("share") + " divides a layer into parts, so it needs depths.",
            "Name them with " + Option("top") + " and " + Option("bottom") + ".",
        )
    shares = _read_shares(reader, column)
    is_half = shares == 0.5  # two equal halves are not a repeated row
    is_repeat = tidy.repeated_rows(reader.table, layers.assign(site=layers.site.mask(is_half, -1)))
    rows = layers.assign(site=layers.site.mask(is_repeat, -1), share=shares, name=reader.text(roles.get("designation")))

    # Rows that differ only in what was measured are of one part. Rows that are alike even in that are of two.
    part_key = [*LAYER, "name", "share"]
    measurements = {role: reader.text(roles[role]) for role in ("analyte", "lab_method", "replicate") if role in roles}
    occurrence = rows.assign(**measurements).groupby([*part_key, *measurements], dropna=False).cumcount()
    rows["part"] = rows.assign(occurrence=occurrence).groupby([*part_key, "occurrence"], dropna=False).ngroup()

    starts_part = ~rows.part.duplicated() & (rows.site >= 0) & (rows.share < 1)
    by_layer = rows.assign(part_share=rows.share * starts_part, starts_part=starts_part).groupby(LAYER, dropna=False)
    total_shares = by_layer["part_share"].transform("sum").to_numpy()
    part_counts = by_layer["starts_part"].transform("sum").to_numpy()
    misses_total = (part_counts > 1) & (np.abs(total_shares - 1) > _SHARE_TOLERANCE)
    is_whole_among_parts = (part_counts > 0) & (shares == 1)
    cause = "the shares of this layer's parts do not add up to 100%."
    reader.blame(misses_total | is_whole_among_parts, column, cause, "Correct them.")
    if composite_count := int((starts_part & (part_counts > 1)).groupby(by_layer.ngroup()).any().sum()):
        composites = counted(composite_count, "composite layer")
        reader.note(Note(f"{composites}: the value of each is the mean of its parts, by their shares."))
    return rows.drop(columns="name")


def _described(reader: Columns, layout: Layout) -> pd.DataFrame:
    """What each row says of its horizon."""
    roles = layout.roles
    texts = {role: reader.text(roles[role]) for role in (*_TEXTS, "parts") if role in roles}
    horizons = pd.DataFrame(texts, range(len(reader.table)))
    if "share" in roles and "designation" in roles:
        shares = reader.table.cells[roles["share"]]
        for row in np.flatnonzero(shares.str.fullmatch(_ON_ONE_ROW)).tolist():
            names = str(horizons.designation[row]).split("/")
            pairs = zip_longest(names, re.findall(r"\d+", shares[row]), fillvalue="?")
            horizons.loc[row, "parts"] = ", ".join(f"{name} {share}%" for name, share in pairs)
    if "peat_when" in roles:
        cells = reader.text(roles["peat_when"])
        words_for_peat = [text.lower() for text in layout.matches["peat_when"]]
        horizons["is_peat"] = cells.str.lower().isin(words_for_peat).astype("boolean").mask(cells.isna())
    elif "is_peat" in roles:
        cells = reader.text(roles["is_peat"])
        horizons["is_peat"] = cells.str.lower().map(TRUTHS).astype("boolean")
        is_unreadable = (cells.notna() & horizons.is_peat.isna()).to_numpy()
        reader.blame_cells(is_unreadable, roles["is_peat"], "is not yes or no.", "Correct it.")
    elif "peat_type" in roles and horizons.peat_type.notna().any():
        horizons["is_peat"] = horizons.peat_type.notna().astype("boolean")
    return horizons


def _composed(parts: pd.DataFrame) -> pd.DataFrame:
    """Combine the parts of each composite horizon into one row. It counts as peat if its largest part is peat."""
    parts = parts.drop_duplicates([*LAYER, "part"]).sort_values("share", ascending=False, kind="stable")
    names = parts.filter(_TEXTS).assign(unnamed="part").bfill(axis=1).iloc[:, 0]  # the first text that each has
    for index in parts.groupby(LAYER, dropna=False).groups.values():  # two rows that both say B/C are B and C
        halves = names[index[0]].split("/")
        if len(halves) == len(index) and names[index].nunique() == 1:
            names[index.sort_values()] = halves
    parts = parts.assign(parts=names + " " + (100 * parts.share).map("{:.3g}%".format))
    grouped = parts.groupby(LAYER, dropna=False, sort=False)
    texts = {name: grouped[name].agg(_slashed) for name in _TEXTS if name in parts}
    return grouped.first().assign(**texts, parts=grouped["parts"].agg(", ".join)).reset_index()


def _slashed(texts: pd.Series) -> str | None:
    return "/".join(texts.dropna().unique()) or None


def read_horizons(reader: Columns, layout: Layout, layers: pd.DataFrame, several_rows: bool) -> pd.DataFrame:
    """Read one row for each horizon, and record overlaps as faults. With `several_rows`, rows may share a horizon."""
    horizons = layers.join(_described(reader, layout)).reset_index(drop=True)
    horizons = horizons[(horizons.site >= 0) & horizons.top_cm.notna() & ~(horizons.bottom_cm <= horizons.top_cm)]
    if "part" in horizons:
        is_part = horizons.share < 1
        if is_part.any():
            horizons = pd.concat([horizons[~is_part], _composed(horizons[is_part])], ignore_index=True)
        horizons = horizons.drop(columns=["part", "share"])
    if several_rows:
        horizons = agreed(reader.ledger, horizons, LAYER, "horizon")
    horizons = horizons.sort_values([*VISIT, "top_cm"], kind="stable")
    _blame_overlaps(reader, layout, horizons)
    return horizons


def _blame_overlaps(reader: Columns, layout: Layout, horizons: pd.DataFrame) -> None:
    """Record a fault for each of the sorted horizons that starts above the bottom of the one before it."""
    rows = horizons.row.to_numpy()
    profiles = reader.ledger.profile[rows]
    top_cm, bottom_cm = horizons.top_cm.to_numpy(), horizons.bottom_cm.fillna(np.inf).to_numpy()
    column = layout.roles.get("top", layout.roles.get("depth"))
    title = None if column is None else reader.table.header[column]
    for upper in np.flatnonzero((profiles[1:] == profiles[:-1]) & (top_cm[1:] < bottom_cm[:-1])):
        lower = upper + 1
        upper_depths = shown_depths(top_cm[upper], bottom_cm[upper])
        lower_depths = shown_depths(top_cm[lower], bottom_cm[lower])
        remedy: Text = "Correct the depths."
        if upper_depths == lower_depths:
            as_parts = "name the shares of a composite horizon with " + Option("share")
            remedy = "Correct the depths, " + as_parts + ", or " + AddOption("replicates", True) + "."
        cause = f"the horizon {lower_depths} overlaps {upper_depths} in row {reader.ledger.number(rows[upper])}."
        reader.ledger.add([rows[lower]], title, cause, remedy)
