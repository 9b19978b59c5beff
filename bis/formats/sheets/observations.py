"""Reading the observations of a field sheet, batch by batch."""

import re

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.cells.numbers import undetected
from bis.formats.sheets import detection_limits
from bis.formats.sheets.batches import Batch
from bis.formats.sheets.class_observations import class_of_parts, read_classes
from bis.formats.sheets.layer_depths import titled_depths
from bis.formats.sheets.layout import Layout
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.visits import has_dates
from bis.formats.tables.columns import Columns
from bis.formats.tables.quantities import in_own_unit, settle_units
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Integers, Mask

_KEY = ["site", "observed_on", "top_cm", "bottom_cm", "lab_method", "replicate"]


def _depths_in_titles(reader: Columns, layout: Layout, mapping: Mapping) -> dict[str, tuple[float, float]]:
    layered = [each for each in layout.batches if each.has_own_depth]
    titles = {} if layout.has_depths else {each.quantity.label: each.title for each in layered}
    return titled_depths(reader, titles, mapping.depth_unit)


def depths_across(reader: Columns, layout: Layout, rows: pd.DataFrame, mapping: Mapping) -> pd.DataFrame:
    """The horizons of a sheet whose titles hold the depths: each row, once for every range in which it has a value."""
    depths, parts = _depths_in_titles(reader, layout, mapping), []
    for batch in layout.batches:
        if depth := depths.get(batch.quantity.label):
            own = rows if batch.quantity.rows is None else rows.iloc[batch.quantity.rows]
            filled = own[~reader.is_empty(batch.quantity.column)[own.index]]
            parts.append(filled.assign(top_cm=depth[0], bottom_cm=depth[1]))
    return pd.concat(parts).drop_duplicates(["row", "top_cm", "bottom_cm"])


def read_observations(
    reader: Columns, layout: Layout, rows: pd.DataFrame, mapping: Mapping, repeats: bool
) -> list[pd.DataFrame]:
    """Read the observations into one frame for each property.

    `rows` has each row's site, date and depths. With `repeats`, several values for one of those are replicates.
    """
    roles, depths = layout.roles, _depths_in_titles(reader, layout, mapping)
    for positions, message in layout.faults:
        reader.blame(positions, roles["analyte"], message)
    if "lab_method" in roles:
        rows = rows.assign(lab_method=reader.text(roles["lab_method"]))
    if "replicate" in roles:
        rows = rows.assign(replicate=_replicate_numbers(reader, roles["replicate"]))
    for word in filter(undetected, mapping.missing if layout.batches else ()):
        reader.note(f"Warning: '{word}' usually means below a detection limit, and was read as no value, as asked.")
    by_property: dict[Property, list[tuple[Batch, pd.DataFrame]]] = {}
    for batch in layout.batches:
        measured, frame = batch.quantity.measured, _read_batch(reader, layout, batch, rows, mapping)
        if depth := depths.get(batch.quantity.label):
            frame = frame.assign(top_cm=depth[0], bottom_cm=depth[1])
        if batch.title.year and "observed_on" in frame and frame.observed_on.isna().all():
            frame = frame.assign(observed_on=np.datetime64(str(batch.title.year), "s"), date_precision="year")
            reader.note(f"Took the year {batch.title.year} from the title '{batch.quantity.label}'.")
        if measured.whole_profile and "top_cm" in frame and "analyte" not in roles:  # it stands on each horizon's row
            frame = frame.drop(columns=["top_cm", "bottom_cm", "part", "share"], errors="ignore")
            frame = frame.drop_duplicates(["site", "observed_on", *_result(frame)])
        by_property.setdefault(measured, []).append((batch, frame))
    found = []
    for measured, parts in by_property.items():
        frame = parts[0][1] if len(parts) == 1 else pd.concat([frame for _, frame in parts], ignore_index=True)
        if "part" in frame and measured.scale:
            frame = class_of_parts(reader, frame, [column for column in _KEY if column in frame], measured.name)
        elif "part" in frame:
            frame = _mean_of_parts(reader, frame, measured)
        side_by_side = _are_replicates(reader, layout, [batch for batch, _ in parts], frame, mapping)
        frame = _numbered(reader, frame, measured.name, repeats or side_by_side)
        frame.attrs["property"] = measured.name
        found.append(frame)
    return found


def _result(frame: pd.DataFrame) -> list[str]:
    return ["class"] if "class" in frame else ["low", "high"]


def _read_batch(reader: Columns, layout: Layout, batch: Batch, rows: pd.DataFrame, mapping: Mapping) -> pd.DataFrame:
    """The rows in which a batch has a value or a class, with what was typed and the lab method."""
    is_class = batch.quantity.measured.scale
    frame = read_classes(reader, batch, rows) if is_class else _read_numbers(reader, layout, batch, rows, mapping)
    if "outcome" in layout.roles:
        unsampled = reader.text(layout.roles["outcome"]).str.lower().str.contains("refused|soil")[frame.index]
        message = "is a value at a point that was not sampled. Remove it, or correct the outcome"
        reader.blame_cells(frame.index[unsampled].to_numpy(), batch.quantity.column, message)
    methods = _lab_methods(reader, batch, frame)
    return frame if methods is None else frame.assign(lab_method=methods)


def _read_numbers(reader: Columns, layout: Layout, batch: Batch, rows: pd.DataFrame, mapping: Mapping) -> pd.DataFrame:
    """The rows in which a batch has a value, with its bounds in the property's unit."""
    quantity, beside, measured = batch.quantity, batch.beside, batch.quantity.measured
    own = quantity.rows_in(reader)
    cells = reader.cells(quantity.column, quantity.rows, quantity.given or measured.unit, takes_words=True)
    typed, limit = (
        reader.table.cells[quantity.column],
        detection_limits.limit_given(mapping.detection_limit, measured.name),
    )
    if "qualifier" in beside:
        has_limits = bool(limit or batch.title.limit or {"limit", "quantification"} & beside.keys())
        cells = detection_limits.qualified(reader, quantity, cells, beside["qualifier"], has_limits)
        typed = (reader.text(beside["qualifier"]).fillna("") + " " + typed).str.strip()
    found = settle_units(reader, quantity, cells)
    low, high = in_own_unit(reader, quantity, cells.low, cells.high, found)
    if cells.undetected.any():
        limits = detection_limits.detection_limits(reader, quantity, beside, limit, cells, found)
        low, high = np.where(limits > 0, -np.inf, low), np.where(limits > 0, limits, high)
    if "above_when" in layout.roles and measured.whole_profile:
        high = np.where(_mentions(reader, layout)[own] & (low > -np.inf), np.inf, high)
    frame = (rows if quantity.rows is None else rows.iloc[own]).assign(low=low, high=high, typed=typed)
    if "sd" in beside:
        frame["sd"] = units.convert(_deviations(reader, beside["sd"], own), found.factors)
    if found.names.codes.any():
        frame["typed_unit"] = found.names
    return frame[~np.isnan(low) & (frame.site >= 0)]


def _lab_methods(reader: Columns, batch: Batch, frame: pd.DataFrame) -> pd.Series | None:
    """Each row's lab method. Particle-size limits are part of it, since silt of 2-50 and of 2-63 µm differ."""
    stated = reader.text(batch.beside["method"]) if "method" in batch.beside else frame.get("lab_method")
    sizes, single = batch.title.sizes, batch.method or (batch.title.method if stated is None else None)
    if not (sizes or single):
        return stated
    if batch.method and stated is not None and (others := sorted(set(stated[frame.index].dropna()) - {batch.method})):
        reader.note(
            f"Warning: '{batch.quantity.label}' has the method {listing(others, 3)}, and {batch.method} overrules it."
        )
    methods = pd.Series(single, frame.index, "str") if single or stated is None else stated[frame.index]
    if sizes:
        reader.note(f"'{batch.quantity.label}' has the particle sizes {sizes}, which are stored with its lab method.")
        methods = methods.where(methods.str.contains(sizes, regex=False), (methods + ", ").fillna("") + sizes)
    return methods


def _mean_of_parts(reader: Columns, frame: pd.DataFrame, measured: Property) -> pd.DataFrame:
    """Give each composite layer the mean of its parts, weighted by share. A censored part makes it an interval."""
    parts, key = frame[frame.share < 1], [column for column in _KEY if column in frame]
    if len(parts):
        unit = parts.get("typed_unit", pd.Series(measured.unit, parts.index)).astype("str").fillna(measured.unit)
        parts = parts.assign(
            is_below=parts.low == -np.inf,
            low=parts.share * np.maximum(parts.low, measured.bounds[0]),
            high=parts.share * parts.high,
            sd=(parts.share * parts.get("sd", np.nan)) ** 2,
            typed=parts.typed + " " + unit + (100 * parts.share).map(" in {:.3g}%".format),
        )
        grouped = parts.groupby(key, dropna=False, sort=False)
        whole, share = grouped.first(), grouped.share.sum()
        sums = [grouped[side].agg(lambda each: each.to_numpy().sum()).to_numpy() for side in ("low", "high")]
        low, high = (units.convert(total, 1 / share.to_numpy()) for total in sums)
        whole["low"] = np.where(grouped.is_below.all(), -np.inf, low.round(12))
        whole["high"] = high.round(12)
        whole["sd"] = np.sqrt(grouped.sd.sum(min_count=1)) / share
        whole["typed"] = grouped.typed.agg("; ".join)
        parts = whole.reset_index().drop(columns=["is_below", "typed_unit"], errors="ignore")
        if partial := int((share < 0.98).sum()):
            reader.note(
                f"Warning: in {counted(partial, 'layer')}, {measured.name} is known for only some of the parts, and "
                "their value stands for the whole."
            )
    return pd.concat([frame[frame.share >= 1], parts], ignore_index=True).drop(columns=["part", "share"])


def _are_replicates(
    reader: Columns, layout: Layout, batches: list[Batch], frame: pd.DataFrame, mapping: Mapping
) -> bool:
    """Whether a property's several columns hold replicates. Titles that hint at depths or years are refused."""
    if len(batches) == 1 or batches[0].quantity.rows is not None:
        return False
    dated = frame.observed_on.nunique() > 1 and not has_dates(layout)
    said = [(each.title.depth, each.title.sizes, dated and each.title.year) for each in batches]
    is_mixed = len({depth is None for depth, _, _ in said}) > 1
    if len(set(said)) == len(said) and not is_mixed:
        return False
    titles, name = [each.quantity.label for each in batches], batches[0].quantity.measured.name
    hints = {tuple(re.findall(r"(?i)[1-9]\d+|top|sub|deep|upper|lower", title)) for title in titles}
    if (is_mixed or len(hints) > len(set(said))) and not mapping.replicates:
        raise BisError(
            f"The columns {listing(titles)} all hold {name}, and could be other depths or dates, or replicates. Load "
            "each by itself with --depth TOP-BOTTOM or --date, or keep them as replicates with --replicates."
        )
    reader.note(f"The columns {listing(titles)} are stored as replicates of {name}.")
    return True


def _deviations(reader: Columns, column: int, rows: Integers) -> Floats:
    cells = reader.cells(column, rows)
    wrong = (cells.low < 0) | (cells.low < cells.high) | (cells.units != "")
    message = "is not a standard deviation. Give a positive number, in the unit of the value"
    reader.blame_cells(rows[wrong], column, message)
    return np.where(wrong, np.nan, cells.low)


def _mentions(reader: Columns, layout: Layout) -> Mask:
    cells = reader.table.cells[layout.roles["above_when"]].str.lower()
    found = [cells.str.contains(text.lower(), regex=False) for text in layout.matches["above_when"]]
    return np.logical_or.reduce(found)


def _replicate_numbers(reader: Columns, column: int) -> Floats:
    cells = reader.text(column).fillna("1").str.upper().str.replace(r"\.0+$", "", regex=True)
    letters = cells.map({chr(64 + number): number for number in range(1, 27)})
    numbers = pd.to_numeric(cells.where(cells.str.fullmatch(r"[0-9]{1,6}"))).fillna(letters).to_numpy(float)
    reader.blame_cells(np.isnan(numbers), column, "does not number a replicate. Write 1, 2, 3 or A, B, C")
    return np.nan_to_num(numbers, nan=1).astype(int)


def _numbered(reader: Columns, frame: pd.DataFrame, name: str, repeats: bool) -> pd.DataFrame:
    """Number the replicates by their values, so that the order of the rows does not matter, or refuse them."""
    key = [column for column in _KEY if column in frame]
    if not frame.duplicated(key).any():
        return frame
    if repeats and "replicate" not in frame:
        frame = frame.sort_values(_result(frame), kind="stable")
        return frame.assign(replicate=frame.groupby(key, dropna=False).cumcount() + 1).sort_values("row")
    distinct = frame.drop_duplicates([*key, *_result(frame)])
    if len(distinct) < len(frame):
        twice = counted(len(frame) - len(distinct), "row")
        reader.note(
            f"{twice} repeated an earlier value of {name} at the same site and counted once. "
            "--replicates keeps such rows."
        )
    first = distinct.groupby(key, dropna=False)[["row", "typed"]].transform("first")
    again = distinct.duplicated(key)
    clashes = zip(distinct.row[again], distinct.typed[again], first.row[again], first.typed[again], strict=True)
    for row, typed, other, earlier in clashes:
        both = f"{name} is '{typed}' here and '{earlier}' in row {reader.ledger.number(other)}"
        remedy = "Correct the id, or keep both with --replicates"
        reader.ledger.add([row], None, f"{both}, with the same id, date and depth. {remedy}")
    return distinct[~again]
