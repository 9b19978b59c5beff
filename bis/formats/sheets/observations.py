"""Reading the observations of a field sheet, batch by batch."""

import numpy as np
import pandas as pd

from bis.errors import counted, listing
from bis.formats.cells.numbers import undetected
from bis.formats.sheets import detection_limits
from bis.formats.sheets.analyses import with_analyses
from bis.formats.sheets.batches import Batch
from bis.formats.sheets.class_observations import class_of_parts, read_classes
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.layer_depths import titled_depths
from bis.formats.sheets.lower_limits import mark_lower_limits
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.replicates import (
    are_replicates,
    key_columns,
    numbered,
    numbered_across_samples,
    replicate_numbers,
    result_columns,
)
from bis.formats.tables.columns import Columns
from bis.formats.tables.quantities import in_own_unit, settle_units
from bis.messages import Note
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Integers

_NEARLY_WHOLE = 0.98
"""The parts of a layer are all there if their shares, which are rounded, add up to this."""


def _depths_in_titles(reader: Columns, layout: Layout, mapping: Mapping) -> dict[str, tuple[float, float]]:
    titles = [] if layout.has_depths else [batch.title for batch in layout.batches if batch.has_own_depth]
    return titled_depths(reader, titles, mapping.depth_unit)


def _rows_of(batch: Batch, rows: pd.DataFrame) -> pd.DataFrame:
    return rows if batch.quantity.rows is None else rows.iloc[batch.quantity.rows]


def depths_across(reader: Columns, layout: Layout, rows: pd.DataFrame, mapping: Mapping) -> pd.DataFrame:
    """The horizons of a sheet whose titles hold the depths: each row, once for every range in which it has a value."""
    depths = _depths_in_titles(reader, layout, mapping)
    layers = []
    for batch in layout.batches:
        if batch.title.text in depths:
            top_cm, bottom_cm = depths[batch.title.text]
            batch_rows = _rows_of(batch, rows)
            filled_rows = batch_rows[~reader.is_empty(batch.column)[batch_rows.index]]
            layers.append(filled_rows.assign(top_cm=top_cm, bottom_cm=bottom_cm))
    return pd.concat(layers).drop_duplicates(["row", "top_cm", "bottom_cm"])


def read_observations(
    reader: Columns, layout: Layout, rows: pd.DataFrame, mapping: Mapping, repeats: bool
) -> list[pd.DataFrame]:
    """Read the observations into one frame for each property.

    `rows` has each row's site, date and depths. With `repeats`, several values for one of those are replicates.
    """
    roles = layout.roles
    depths = {} if layout.is_by_number else _depths_in_titles(reader, layout, mapping)
    for positions, cause, remedy in layout.faults:
        reader.blame(positions, roles["analyte"], cause, remedy)
    if "lab_method" in roles:
        rows = rows.assign(lab_method=reader.text(roles["lab_method"]))
    if "replicate" in roles and not layout.is_by_number:
        rows = rows.assign(replicate=replicate_numbers(reader, roles["replicate"]))
    if "aliquot" in roles and not layout.is_by_number:
        rows = rows.assign(aliquot=reader.text(roles["aliquot"]))
    if layout.batches:
        rows = with_analyses(reader, layout, rows)
        for word in filter(undetected, mapping.missing):
            cause = f"'{word}' usually means below a detection limit, and was read as no value, as asked."
            reader.note(Note.warning(cause))

    frames_by_property: dict[Property, list[pd.DataFrame]] = {}
    batch_frames = [_read_batch(reader, layout, batch, rows, mapping) for batch in layout.batches]
    mark_lower_limits(reader, layout, batch_frames, mapping)
    for batch, frame in zip(layout.batches, batch_frames, strict=True):
        if not layout.is_by_number:
            frame = _with_depth_and_year_of_title(reader, batch, frame, depths)
        if batch.measured.whole_profile and "top_cm" in frame and "analyte" not in roles:
            # It stands on the row of each horizon, and is one observation.
            frame = frame.drop(columns=["top_cm", "bottom_cm", "part", "share", "aliquot"], errors="ignore")
            frame = frame.drop_duplicates(["site", "observed_on", *result_columns(frame)])
        if "aliquot" in frame and "share" in frame:  # the mean of a composite layer is not the result of one sample
            frame = frame.assign(aliquot=frame.aliquot.where(frame.share >= 1))
        frames_by_property.setdefault(batch.measured, []).append(frame)

    observations = []
    for measured, frames in frames_by_property.items():
        frame = frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)
        if "part" in frame and measured.scale:
            frame = class_of_parts(reader, frame, key_columns(frame), measured.name)
        elif "part" in frame:
            frame = _mean_of_parts(reader, frame, measured)
        batches = [batch for batch in layout.batches if batch.measured == measured]
        has_replicate_columns = are_replicates(reader, layout, batches, frame, mapping)
        frame = numbered(reader, frame, measured.name, repeats or has_replicate_columns)
        frame = numbered_across_samples(frame)
        frame.attrs["property"] = measured.name
        observations.append(frame)
    return observations


def _with_depth_and_year_of_title(
    reader: Columns, batch: Batch, frame: pd.DataFrame, depths: dict[str, tuple[float, float]]
) -> pd.DataFrame:
    title = batch.title
    if title.text in depths:
        top_cm, bottom_cm = depths[title.text]
        frame = frame.assign(top_cm=top_cm, bottom_cm=bottom_cm).drop(columns="aliquot", errors="ignore")
    if title.year and "observed_on" in frame and frame.observed_on.isna().all():
        frame = frame.assign(observed_on=np.datetime64(str(title.year), "s"), date_precision="year")
        frame = frame.drop(columns="aliquot", errors="ignore")  # the row's sample has no date
        reader.note(Note(f"Took the year {title.year} from the title '{title.text}'."))
    return frame


def _read_batch(reader: Columns, layout: Layout, batch: Batch, rows: pd.DataFrame, mapping: Mapping) -> pd.DataFrame:
    """The rows in which a batch has a value or a class, with what was typed and the lab method."""
    if batch.measured.scale:
        frame = read_classes(reader, batch, rows)
    else:
        frame = _read_numbers(reader, layout, batch, rows, mapping)
    if "outcome" in layout.roles:
        is_unsampled = reader.text(layout.roles["outcome"]).str.lower().str.contains("refused|soil")[frame.index]
        reader.blame_cells(
            frame.index[is_unsampled].to_numpy(),
            batch.column,
            "is a value at a point that was not sampled.",
            "Remove it, or correct the outcome.",
        )
    methods = _lab_methods(reader, batch, frame)
    return frame if methods is None else frame.assign(lab_method=methods)


def _read_numbers(reader: Columns, layout: Layout, batch: Batch, rows: pd.DataFrame, mapping: Mapping) -> pd.DataFrame:
    """The rows in which a batch has a value, with its bounds in the property's unit."""
    quantity, beside, measured = batch.quantity, batch.beside, batch.measured
    positions = quantity.rows_in(reader)
    cells = reader.cells(batch.column, quantity.rows, quantity.given or measured.unit, takes_words=True)
    typed = reader.table.cells[batch.column]
    limit_in_option = detection_limits.limit_given(mapping.detection_limit, measured.name)
    if "qualifier" in beside:
        has_limits = bool(limit_in_option or batch.title.detection_limit or {"limit", "quantification"} & beside.keys())
        cells = detection_limits.qualified(reader, quantity, cells, beside["qualifier"], has_limits)
        typed = (reader.text(beside["qualifier"]).fillna("") + " " + typed).str.strip()
    row_units = settle_units(reader, quantity, cells)
    low, high = in_own_unit(reader, quantity, cells.low, cells.high, row_units)
    if cells.undetected.any():
        detection_limit = detection_limits.detection_limits(reader, quantity, beside, limit_in_option, cells, row_units)
        is_below = detection_limit > 0
        low = np.where(is_below, -np.inf, low)
        high = np.where(is_below, detection_limit, high)
    frame = _rows_of(batch, rows).assign(low=low, high=high, typed=typed)
    if "sd" in beside:
        frame["sd"] = units.convert(_deviations(reader, beside["sd"], positions), row_units.factors)
    if row_units.names.codes.any():  # the first is the property's own unit
        frame["typed_unit"] = row_units.names
    return frame[~np.isnan(low) & (frame.site >= 0)]


def _lab_methods(reader: Columns, batch: Batch, frame: pd.DataFrame) -> pd.Series | None:
    """Each row's lab method. Particle sizes are part of it, since silt of 2-50 and of 2-63 µm differ."""
    title = batch.title
    in_cells = reader.text(batch.beside["method"]) if "method" in batch.beside else frame.get("lab_method")
    for_all_rows = batch.method or (title.method if in_cells is None else None)
    if not (title.sizes or for_all_rows):
        return in_cells
    if batch.method and in_cells is not None:
        overruled = sorted(set(in_cells[frame.index].dropna()) - {batch.method})
        if overruled:
            cause = f"'{title.text}' has the method {listing(overruled, 3)}, and {batch.method} overrules it."
            reader.note(Note.warning(cause))
    methods = pd.Series(for_all_rows, frame.index, "str") if for_all_rows or in_cells is None else in_cells[frame.index]
    if title.sizes:
        reader.note(Note(f"'{title.text}' has the particle sizes {title.sizes}, which are stored with its lab method."))
        with_sizes = (methods + ", ").fillna("") + title.sizes
        methods = methods.where(methods.str.contains(title.sizes, regex=False), with_sizes)
    return methods


def _mean_of_parts(reader: Columns, frame: pd.DataFrame, measured: Property) -> pd.DataFrame:
    """Give each composite layer the mean of its parts, weighted by share. A censored part makes it an interval."""
    parts = frame[frame.share < 1]
    composites = _composite_layers(reader, parts, measured) if len(parts) else parts
    return pd.concat([frame[frame.share >= 1], composites], ignore_index=True).drop(columns=["part", "share"])


def _composite_layers(reader: Columns, parts: pd.DataFrame, measured: Property) -> pd.DataFrame:
    key = key_columns(parts)
    typed_units = parts.get("typed_unit", pd.Series(measured.unit, parts.index)).astype("str").fillna(measured.unit)
    weighted = parts.assign(
        is_below=parts.low == -np.inf,
        low=parts.share * np.maximum(parts.low, measured.bounds[0]),
        high=parts.share * parts.high,
        sd=(parts.share * parts.get("sd", np.nan)) ** 2,  # variances, until they have been added up
        typed=parts.typed + " " + typed_units + (100 * parts.share).map(" in {:.3g}%".format),
    )
    by_layer = weighted.groupby(key, dropna=False, sort=False)
    known_shares = by_layer["share"].sum()

    def mean_of(bound: str) -> Floats:
        totals = by_layer[bound].agg(lambda terms: terms.to_numpy().sum()).to_numpy()
        return units.convert(totals, 1 / known_shares.to_numpy()).round(12)

    layers = by_layer.first()
    layers["low"] = np.where(by_layer["is_below"].all(), -np.inf, mean_of("low"))
    layers["high"] = mean_of("high")
    layers["sd"] = np.sqrt(by_layer["sd"].sum(min_count=1)) / known_shares
    layers["typed"] = by_layer["typed"].agg("; ".join)
    if partial_count := int((known_shares < _NEARLY_WHOLE).sum()):
        cause = (
            f"in {counted(partial_count, 'layer')}, {measured.name} is known for only some of the parts, and their "
            "value stands for the whole."
        )
        reader.note(Note.warning(cause))
    return layers.reset_index().drop(columns=["is_below", "typed_unit"], errors="ignore")


def _deviations(reader: Columns, column: int, rows: Integers) -> Floats:
    cells = reader.cells(column, rows)
    is_wrong = (cells.low < 0) | (cells.low < cells.high) | (cells.units != "")
    remedy = "Give a positive number, in the unit of the value."
    reader.blame_cells(rows[is_wrong], column, "is not a standard deviation.", remedy)
    return np.where(is_wrong, np.nan, cells.low)
