"""Reading horizons, which may not overlap, and the parts of composite ones such as B/C."""

import re
from itertools import zip_longest

import numpy as np
import pandas as pd

from bis.errors import BisError, counted
from bis.formats.cells.numbers import TRUTHS
from bis.formats.sheets import tidy
from bis.formats.sheets.agreement import LAYER, VISIT, agreed
from bis.formats.sheets.layout import Layout
from bis.formats.tables.columns import Columns

_ON_ONE_ROW = r"\d+%?(?: ?/ ?\d+%?)+"  # 60/40, on the one row of B/C, whose values are those of the whole
_TEXTS = ("designation", "texture", "peat_type")


def read_parts(reader: Columns, layout: Layout, layers: pd.DataFrame) -> pd.DataFrame:
    """Add two columns to the rows: `share`, the part's share of its layer from 0 to 1, and `part`, its number."""
    roles, column = layout.roles, layout.roles["share"]
    if "top_cm" not in layers:
        raise BisError("--share divides a layer into parts, so it needs depths. Name them with --top and --bottom.")
    has_own_rows = np.flatnonzero(~reader.table.cells[column].str.fullmatch(_ON_ONE_ROW))
    shares = np.full(len(layers), np.nan)
    given = reader.cells(column, has_own_rows)
    shares[has_own_rows] = np.where(given.low < given.high, -1, given.low)  # a range or a limit is refused below
    shares = np.nan_to_num(shares if np.nanmax(shares, initial=0) <= 1 else shares / 100, nan=1)
    is_impossible = (shares <= 0) | (shares > 1)
    reader.blame_cells(is_impossible, column, "is not a share. Give 0 to 100%, or nothing for a whole layer")
    is_half = shares == 0.5  # two equal halves are not a repeated row
    site = layers.site.mask(tidy.repeated_rows(reader.table, layers.assign(site=layers.site.mask(is_half, -1))), -1)
    rows = layers.assign(site=site, share=shares, name=reader.text(roles.get("designation")))
    measures = {role: reader.text(roles[role]) for role in ("analyte", "lab_method", "replicate") if role in roles}
    nth = rows.assign(**measures).groupby([*LAYER, "name", "share", *measures], dropna=False).cumcount()
    rows["part"] = rows.assign(nth=nth).groupby([*LAYER, "name", "share", "nth"], dropna=False).ngroup()
    is_first = ~rows.part.duplicated() & (rows.site >= 0) & (rows.share < 1)
    alike = rows.assign(own=rows.share * is_first, first=is_first).groupby(LAYER, dropna=False)
    total, count = alike.own.transform("sum").to_numpy(), alike["first"].transform("sum").to_numpy()
    wrong = (count > 1) & (np.abs(total - 1) > 0.02) | (count > 0) & (shares == 1)
    reader.blame(wrong, column, "the shares of this layer's parts do not add up to 100%. Correct them")
    if composite := int((is_first & (count > 1)).groupby(alike.ngroup()).any().sum()):
        reader.note(
            f"{counted(composite, 'composite layer')}: the value of each is the mean of its parts, by their shares."
        )
    return rows.drop(columns="name")


def _described(reader: Columns, layout: Layout) -> pd.DataFrame:
    """What each row says of its horizon."""
    roles = layout.roles
    texts = {role: reader.text(roles[role]) for role in (*_TEXTS, "parts") if role in roles}
    horizons = pd.DataFrame(texts, range(len(reader.table)))
    if "share" in roles and "designation" in roles:
        shares = reader.table.cells[roles["share"]]
        for row, text in shares[shares.str.fullmatch(_ON_ONE_ROW)].items():
            pairs = zip_longest(str(horizons.designation[row]).split("/"), re.findall(r"\d+", text), fillvalue="?")
            horizons.loc[row, "parts"] = ", ".join(f"{name} {share}%" for name, share in pairs)
    if "peat_when" in roles:
        cells, peat = reader.text(roles["peat_when"]), [text.lower() for text in layout.matches["peat_when"]]
        horizons["is_peat"] = cells.str.lower().isin(peat).astype("boolean").mask(cells.isna())
    elif "is_peat" in roles:
        cells = reader.text(roles["is_peat"])
        horizons["is_peat"] = cells.str.lower().map(TRUTHS).astype("boolean")
        is_unreadable = (cells.notna() & horizons.is_peat.isna()).to_numpy()
        reader.blame_cells(is_unreadable, roles["is_peat"], "is not yes or no. Correct it")
    elif "peat_type" in roles and horizons.peat_type.notna().any():
        horizons["is_peat"] = horizons.peat_type.notna().astype("boolean")
    return horizons


def _composed(parts: pd.DataFrame) -> pd.DataFrame:
    """Combine the parts of each composite horizon into one row. It counts as peat if its largest part is peat."""
    parts = parts.drop_duplicates([*LAYER, "part"]).sort_values("share", ascending=False, kind="stable")
    names = parts.filter(_TEXTS).assign(unnamed="part").bfill(axis=1).iloc[:, 0]
    for index in parts.groupby(LAYER, dropna=False).groups.values():  # two rows that both say B/C are B and C
        halves = names[index[0]].split("/")
        if len(halves) == len(index) and names[index].nunique() == 1:
            names[index.sort_values()] = halves
    parts = parts.assign(parts=names + " " + (100 * parts.share).map("{:.3g}%".format))
    grouped = parts.groupby(LAYER, dropna=False, sort=False)
    columns = parts.filter(_TEXTS).columns
    joined = {name: grouped[name].agg(lambda texts: "/".join(texts.dropna().unique()) or None) for name in columns}
    return grouped.first().assign(**joined, parts=grouped.parts.agg(", ".join)).reset_index()


def read_horizons(reader: Columns, layout: Layout, layers: pd.DataFrame, several_rows: bool) -> pd.DataFrame:
    """Read one row for each horizon, and record overlaps as faults. With `several_rows`, rows may share a horizon."""
    roles = layout.roles
    horizons = layers.join(_described(reader, layout)).reset_index(drop=True)
    horizons = horizons[(horizons.site >= 0) & horizons.top_cm.notna() & ~(horizons.bottom_cm <= horizons.top_cm)]
    if "part" in horizons:
        if (is_part := horizons.share < 1).any():
            horizons = pd.concat([horizons[~is_part], _composed(horizons[is_part])], ignore_index=True)
        horizons = horizons.drop(columns=["part", "share"])
    if several_rows:
        horizons = agreed(reader.ledger, horizons, LAYER, "horizon")
    horizons = horizons.sort_values([*VISIT, "top_cm"], kind="stable")
    profile, top = reader.ledger.profile[horizons.row], horizons.top_cm.to_numpy()
    bottom, rows = horizons.bottom_cm.fillna(np.inf).to_numpy(), horizons.row.to_numpy()
    for above in np.flatnonzero((profile[1:] == profile[:-1]) & (top[1:] < bottom[:-1])):
        spans = [f"{top[at]:g} to {bottom[at]:g} cm".replace("inf cm", "an open bottom") for at in (above + 1, above)]
        remedy = "Correct the depths"
        if spans[0] == spans[1]:
            remedy += ", name the shares of a composite horizon with --share, or add --replicates"
        message = f"the horizon {spans[0]} overlaps {spans[1]} in row {reader.ledger.number(rows[above])}. {remedy}"
        column = roles.get("top", roles.get("depth"))
        reader.ledger.add([rows[above + 1]], None if column is None else reader.table.header[column], message)
    return horizons
