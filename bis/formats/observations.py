"""The observations in a field sheet: a column for each property, or one value a row."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bis.errors import counted, suggestion
from bis.formats import units
from bis.formats.columns import Columns
from bis.formats.mapping import Layout
from bis.formats.units import Property
from bis.stats.arrays import Floats, Mask

_KEY = ["site", "observed_on", "top_cm", "bottom_cm", "lab_method", "replicate"]
_Found = tuple[int, Property, str, Floats, Floats, Floats, str | None]


def read_observations(
    reader: Columns,
    layout: Layout,
    rows: pd.DataFrame,
    properties: dict[str, Property],
    repeats: bool,
    notes: list[str],
) -> list[pd.DataFrame]:
    """A frame for each property. `rows` has each row's site, date and depths; `repeats` allows replicates."""
    roles = layout.roles
    if "lab_method" in roles:
        rows = rows.assign(lab_method=reader.text(roles["lab_method"]))
    if "replicate" in roles:
        rows = rows.assign(replicate=_replicate_numbers(reader, roles["replicate"]))
    if "outcome" in roles:
        unsampled = reader.text(roles["outcome"]).str.lower().str.contains("refused|soil").to_numpy()
    parts: dict[str, list[pd.DataFrame]] = {}
    for column, measured, unit, low, high, sd, method in (
        _long(reader, layout, properties) if "property" in roles else _wide(reader, layout)
    ):
        if "above_when" in roles and measured.whole_profile:
            high = np.where(_mentions(reader, layout) & ~np.isnan(low) & (low > -np.inf), np.inf, high)
        if "outcome" in roles:
            reader.blame_cells(
                unsampled & ~np.isnan(low),
                column,
                "is a value at a point that was not sampled. Remove it, or correct the outcome",
            )
        frame = rows.assign(low=low, high=high, typed=reader.table.cells[column])
        if not np.isnan(sd).all():
            frame["sd"] = sd
        if method:
            frame["lab_method"] = method
        if unit != measured.unit:
            frame["typed_unit"] = pd.Categorical.from_codes(np.zeros(len(frame), np.int8), [unit])
        frame = frame[~np.isnan(low) & (frame.site >= 0)]
        if measured.whole_profile and "top_cm" in frame and "property" not in roles:  # it stands on each horizon's row
            frame = frame.drop(columns=["top_cm", "bottom_cm"]).drop_duplicates(["site", "observed_on", "low", "high"])
        parts.setdefault(measured.name, []).append(frame)
    found = []
    for name, frames in parts.items():
        frame = frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)
        frame = _numbered(reader, frame, name, repeats or (len(frames) > 1 and "property" not in roles), notes)
        frame.attrs["property"] = name
        found.append(frame)
    return found


def _wide(reader: Columns, layout: Layout) -> Iterator[_Found]:
    for each in layout.values:
        option = f"--value '{each.property.name}={reader.table.header[each.column]}':"
        unit = reader.unit_of(each.column, each.unit, each.property.unit, option)
        low, high = reader.values(each.column, each.property, unit)
        sd = _deviations(reader, each.sd) * units.required_factor(unit, each.property.unit, each.property.name)
        yield each.column, each.property, unit, low, high, sd, each.method


def _long(reader: Columns, layout: Layout, properties: dict[str, Property]) -> Iterator[_Found]:
    roles = layout.roles
    column, sd = roles["value"], _deviations(reader, roles.get("sd"))
    low, high = reader.bounds(column)
    reader.blame(
        reader.is_empty(roles["property"]) & ~np.isnan(low), roles["property"], "the property is missing. Fill it in"
    )
    kinds = pd.DataFrame({"name": reader.text(roles["property"]), "unit": reader.text(roles.get("unit")).fillna("")})
    for (name, unit), positions in kinds.groupby(["name", "unit"]).indices.items():
        measured = properties.get(name.lower())
        by = measured and units.factor(unit or measured.unit, measured.unit)
        if measured is None:
            near = suggestion(name, properties)
            reader.blame(
                positions, roles["property"], f"there is no property '{name}'. {near} `bis property add` adds one"
            )
        elif not by:
            reader.blame(positions, roles["unit"], f"'{unit}' cannot be converted to {measured.unit}. Correct it")
        else:
            own: Mask = np.zeros(len(low), bool)
            own[positions] = True
            least, most = (units.convert(np.where(own, each, np.nan), by) for each in (low, high))
            unit = unit or measured.unit
            yield column, measured, unit, *reader.possible(column, measured, unit, least, most), sd * by, None


def _deviations(reader: Columns, column: int | None) -> Floats:
    sd = reader.numbers(column)
    if column is not None:
        reader.blame_cells(sd < 0, column, "is a negative standard deviation. Correct it")
    return sd


def _mentions(reader: Columns, layout: Layout) -> Mask:
    cells = reader.table.cells[layout.roles["above_when"]].str.lower()
    return np.logical_or.reduce(
        [cells.str.contains(text.lower(), regex=False) for text in layout.matches["above_when"]]
    )


def _replicate_numbers(reader: Columns, column: int) -> Floats:
    cells = reader.text(column).fillna("1").str.upper().str.replace(r"\.0+$", "", regex=True)
    letters = cells.map({chr(64 + number): number for number in range(1, 27)})
    numbers = pd.to_numeric(cells.where(cells.str.fullmatch(r"[0-9]{1,6}"))).fillna(letters).to_numpy(float)
    reader.blame_cells(np.isnan(numbers), column, "does not number a replicate. Write 1, 2, 3 or A, B, C")
    return np.nan_to_num(numbers, nan=1).astype(int)


def _numbered(reader: Columns, frame: pd.DataFrame, name: str, repeats: bool, notes: list[str]) -> pd.DataFrame:
    """Number the replicates by their values, so that the order of the rows does not matter, or refuse them."""
    key = [column for column in _KEY if column in frame]
    if not frame.duplicated(key).any():
        return frame
    if repeats and "replicate" not in frame:
        frame = frame.sort_values(["low", "high"], kind="stable")
        return frame.assign(replicate=frame.groupby(key, dropna=False).cumcount() + 1).sort_values("row")
    distinct = frame.drop_duplicates([*key, "low", "high"])
    if len(distinct) < len(frame):
        twice = counted(len(frame) - len(distinct), "row")
        notes.append(
            f"{twice} repeated an earlier value of {name} at the same site and counted once. "
            "--replicates keeps such rows."
        )
    first = distinct.groupby(key, dropna=False)[["row", "typed"]].transform("first")
    again = distinct.duplicated(key)
    for row, typed, other, earlier in zip(
        distinct.row[again], distinct.typed[again], first.row[again], first.typed[again], strict=True
    ):
        reader.ledger.add(
            [row],
            None,
            f"{name} is '{typed}' here and '{earlier}' in row {reader.ledger.number(other)}, with the same id, "
            "date and depth. "
            "Correct the id, or keep both with --replicates",
        )
    return distinct[~again]
