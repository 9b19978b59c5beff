"""Each polygon's mean, total and hectares above thresholds. The map gives their values, and realisations the limits.

Arrays run over the quantities and then the polygons. The first quantity is the mean, and the others are the shares of
the area above each threshold.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import shapely

from bis import progress
from bis.errors import counted, listing
from bis.messages import Note, WithCommand
from bis.methods.base.result import Result, amount, in_a_name, rounded
from bis.methods.pipeline.area_sums import drawn_sums, expected_sums, realiser_for_sums
from bis.methods.pipeline.fitted import FittedMap
from bis.methods.pipeline.method import Realiser
from bis.methods.pipeline.realisations import mapped_cells
from bis.soil.totals import M2_PER_HA, total_of
from bis.stats.arrays import TINY, Floats, Integers, Mask
from bis.stats.geometry.cell_shares import covered_cells
from bis.stats.geometry.grid import Window
from bis.store.products.tabular import Tabular

_FEWEST_CELLS, _CELLS_PER_POINT = 10_000, 100
"""A large polygon is simulated on a coarser lattice. It starts with the fewest cells, and may get so many a point."""
_MOST_ADDED = 0.02
"""The share of an area's variance that the coarser lattice may add."""
_FILLED = 0.95
"""A polygon is named if the map fills less of it. A grid that was clipped to its outline leaves out a little."""


@dataclass(frozen=True)
class _Uncertainty:
    """What is known of the errors of the quantities."""

    draws: Floats
    """Equally likely values (quantities, polygons, DRAWS)."""
    se: Floats
    is_upper_bound: Mask
    """For which polygons the mean's standard error may be too large."""


def area_table(fitted: FittedMap, realise: Realiser, polygons: pd.DataFrame, result: Result) -> Tabular:
    """The product `areas`, with the map's `realiser_for_sums`."""
    table = _summed(fitted, realise, polygons)
    _note_unfilled(table.frame, result)
    _note_no_total(fitted, result)
    _summarise_first(table, fitted, result)
    return table


def areas_and_overall(fitted: FittedMap, polygons: pd.DataFrame | None, result: Result) -> dict[str, Tabular]:
    """The products `areas` and `overall`. Without polygons there is only `overall`, which is of the whole map."""
    grid = fitted.training.surface.grid
    outline = shapely.box(*grid.bounds) if polygons is None else shapely.union_all(polygons.geometry.to_numpy())
    rows = pd.DataFrame(
        {"id": ["all"], "map_unit": pd.Series([None], dtype="str"), "name": "all", "geometry": [outline]}
    )
    if polygons is not None:  # one polygon is its own whole
        rows = pd.concat(
            [polygons.assign(name=polygon_names(polygons))[rows.columns], rows[: len(polygons) - 1]], ignore_index=True
        )
    table = _summed(fitted, realiser_for_sums(fitted), rows)
    overall = replace(
        table,
        frame=table.frame.tail(1)
        .drop(columns=["map_unit", "geometry"])
        .assign(id="all", name="all")
        .reset_index(drop=True),
        description=f"{fitted.training.measured.name} overall",
        kind="table",
        subject=fitted.subject_of("overall"),
    )
    if len(rows) > 1 or polygons is None:
        place = "the whole map" if polygons is None else "all the polygons together"
        if overall.frame.mapped_ha[0]:
            result.summary.append(f"Over {place}, with 90% limits, {_answers(overall.frame.iloc[0], fitted)}.")
    if polygons is None:
        return {"overall": overall}
    areas = replace(table, frame=table.frame.head(len(polygons)))
    _note_unfilled(areas.frame, result)
    _note_no_total(fitted, result)
    _summarise_first(areas, fitted, result)
    return {"areas": areas, "overall": overall}


def _summed(fitted: FittedMap, realise: Realiser, polygons: pd.DataFrame) -> Tabular:
    measured, thresholds = fitted.training.measured, fitted.method.above or []
    shapes = polygons.geometry.to_numpy()
    sums = expected_sums(fitted, shapes, np.ones(len(shapes), int))
    cells = sums[0]
    hectares = cells * fitted.training.surface.grid.cell_area / M2_PER_HA
    expected = sums[2:] / _as_divisor(cells)

    uncertainty = _uncertainty(fitted, realise, shapes, cells, expected)
    low, high = np.quantile(uncertainty.draws[0], [0.05, 0.95], axis=1, method="weibull")
    p05, p95 = np.clip([low, high], *measured.bounds)
    of_mean = {"": expected[0], "_se": uncertainty.se[0], "_p05": p05, "_p95": p95}
    frame = polygons[["id", "map_unit"]].assign(
        name=polygon_names(polygons),
        mapped_ha=hectares,
        mean=expected[0],
        se=uncertainty.se[0],
        se_is_upper_bound=uncertainty.is_upper_bound,
        p05=p05,
        p95=p95,
    )
    units = dict.fromkeys(["mean", "se", "p05", "p95"], measured.unit)
    if total := total_of(measured):
        for ending, amounts in of_mean.items():
            frame[total.column + ending], units[total.column + ending] = amounts * hectares * total.factor, total.unit
    for column, shares, draws in _shares_of_area(thresholds, expected[1:], uncertainty.draws[1:]):
        low, high = np.quantile(draws, [0.05, 0.95], axis=1, method="weibull")
        for ending, share in {"": shares, "_se": draws.std(axis=1, ddof=1), "_p05": low, "_p95": high}.items():
            frame[column + ending], units[column + ending] = np.clip(share, 0, 1) * hectares, "ha"
    if fitted.applicability:
        frame["applicable_share"] = sums[1] / _as_divisor(cells)
    frame["geometry"] = polygons.geometry
    subject = fitted.subject_of("areas")
    return Tabular(frame, f"{measured.name} by polygon", "map", units, facts={"value": "mean"}, subject=subject)


def polygon_names(polygons: pd.DataFrame) -> pd.Series:
    """Each polygon's label `name`, or else its id."""
    return polygons["name"].astype("str").fillna(polygons.id) if "name" in polygons else polygons.id


def _shares_of_area(thresholds: list[float], above: Floats, draws: Floats) -> Iterator[tuple[str, Floats, Floats]]:
    """The column, the expected share and its draws: above each threshold, and between each and the next."""
    yield from zip(map(_column_above, thresholds), above, draws, strict=True)
    for lower, upper in pairwise(np.argsort(thresholds)):
        column = f"between_{in_a_name(thresholds[lower])}_{in_a_name(thresholds[upper])}_ha"
        yield column, above[lower] - above[upper], draws[lower] - draws[upper]


def _note_no_total(fitted: FittedMap, result: Result) -> None:
    name = fitted.training.measured.name
    note = Note(
        f"A content of {name.replace('_', ' ')} has no total. Tonnes need a stock, which also counts the density.",
        "Map carbon_stock " + WithCommand("map") + ".",
    )
    if name in ("organic_carbon", "organic_matter") and note not in result.notes:
        result.notes.append(note)


def _column_above(threshold: float) -> str:
    return f"above_{in_a_name(threshold)}_ha"


def _as_divisor(cells: Floats) -> Floats:
    """A polygon without cells has no mean."""
    return np.where(cells > 0, cells, np.nan)


def _strides(cells: Floats, wanted: Floats | int) -> Integers:
    """The step between rows, and between columns, that leaves each polygon at least the wanted number of cells."""
    return np.maximum(np.sqrt(cells / wanted).astype(int), 1)


def _drawn(fitted: FittedMap, realise: Realiser, shapes: np.ndarray, cells: Floats) -> tuple[Floats, Integers]:
    """The sums in each realisation, and the strides with which they were drawn."""
    strides = _strides(cells, _FEWEST_CELLS)
    sums, of_strides = drawn_sums(fitted, realise, shapes, strides)
    added_share = np.max(of_strides / np.maximum(sums.var(axis=2) - of_strides, TINY + of_strides / 1000), axis=0)
    polygon_of_point = shapely.STRtree(shapely.points(fitted.training.places.xy)).query(shapes, "contains")[0]
    most_cells = _CELLS_PER_POINT * np.bincount(polygon_of_point, minlength=len(shapes))
    needed_cells = np.minimum(cells / strides**2 * added_share / _MOST_ADDED, most_cells)
    finer_strides = _strides(cells, np.maximum(needed_cells, _FEWEST_CELLS))
    if (again := finer_strides < strides).any():
        sums[:, again] = drawn_sums(fitted, realise, shapes[again], finer_strides[again])[0]
    return sums, finer_strides


def _uncertainty(
    fitted: FittedMap, realise: Realiser, shapes: np.ndarray, cells: Floats, expected: Floats
) -> _Uncertainty:
    divisor = _as_divisor(cells)
    sums, strides = _drawn(fitted, realise, shapes, cells)
    draws = sums / divisor[:, None]
    if strides.max() > 1:  # what the coarser lattice misses of the map is known
        on_lattice = expected_sums(fitted, shapes, strides)[2:] / divisor
        draws += (expected - on_lattice)[..., None]

    # The draws of the mean are centred on the map's own mean, and scaled to its exact error if that is known.
    draws[0] -= draws[0].mean(axis=1, keepdims=True)
    se = draws.std(axis=2, ddof=1)
    exact_se, is_upper_bound = _exact_errors(fitted, shapes, cells)
    is_exact = ~np.isnan(exact_se)
    is_scaled = is_exact & ~is_upper_bound & (se[0] > 0)
    draws[0] *= np.where(is_scaled, exact_se / np.maximum(se[0], 1e-300), 1)[:, None]
    draws[0] += expected[0, :, None]
    se[0] = np.where(is_exact, exact_se, se[0])
    return _Uncertainty(draws, se, is_upper_bound)


def _exact_errors(fitted: FittedMap, shapes: np.ndarray, cells: Floats) -> tuple[Floats, Mask]:
    """The standard errors of the means if the model has them in closed form, and which are upper bounds."""
    se = np.full(len(shapes), np.nan)
    is_upper_bound = np.zeros(len(shapes), bool)
    mean_over = fitted.model.exact_area_mean()
    if mean_over is None or fitted.tail:
        return se, is_upper_bound
    grid = fitted.training.surface.grid
    for polygon in progress.track(np.flatnonzero(cells), "Means over polygons", int(np.count_nonzero(cells))):
        rows, columns, shares = covered_cells(shapes[polygon], grid)
        window = Window(int(rows.min()), int(columns.min()), int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1)
        usable, places = mapped_cells(fitted, window)
        covered = np.zeros(window.shape)
        covered[rows - window.row, columns - window.column] = shares
        covered = covered[usable]
        area_mean = mean_over(places.take(covered > 0), covered[covered > 0], grid)
        se[polygon] = np.hypot(area_mean.se, fitted.training.calibration_sd)
        is_upper_bound[polygon] = area_mean.thinned
    return se, is_upper_bound


def _note_unfilled(frame: pd.DataFrame, result: Result) -> None:
    """Name the polygons that the map does not fill. A map of several properties does so once."""

    def named(ids: pd.Series) -> str:
        return f"{counted(len(ids), 'polygon')} ({listing(ids, 5)})"

    is_empty = frame.mapped_ha == 0
    is_cut = (frame.mapped_ha > 0) & (frame.mapped_ha * M2_PER_HA < _FILLED * shapely.area(frame.geometry.to_numpy()))
    notes = []
    if is_empty.any():
        notes.append(Note(f"The map has no cell in {named(frame.id[is_empty])}."))
    if is_cut.any():
        notes.append(
            Note.warning(
                f"the map fills only a part of {named(frame.id[is_cut])}. Totals and hectares are those of the mapped "
                "part."
            )
        )
    result.notes += [note for note in notes if note not in result.notes]


def _summarise_first(table: Tabular, fitted: FittedMap, result: Result) -> None:
    """Put the answers for the first polygon that is mapped in words."""
    mapped = table.frame[table.frame.mapped_ha > 0]
    if len(mapped):
        polygon = mapped.iloc[0]
        others = f" The table of areas has all {len(table.frame):,}." if len(table.frame) > 1 else ""
        result.summary.append(
            f"In the polygon {polygon['name']}, with 90% limits, {_answers(polygon, fitted)}.{others}"
        )


def _answers(polygon: pd.Series, fitted: FittedMap) -> str:
    measured = fitted.training.measured

    def with_limits(column: str, prefix: str, unit: str) -> str:
        shown = rounded if column in ("total", "volume_m3") else amount
        return f"{shown(polygon[column], unit)} ({shown(polygon[f'{prefix}p05'])} to {shown(polygon[f'{prefix}p95'])})"

    answers = [f"the mean of {measured.name} is {with_limits('mean', '', measured.unit)}"]
    if total := total_of(measured):
        answers.append(f"the {total.noun} is {with_limits(total.column, f'{total.column}_', total.unit)}")
    for threshold in fitted.method.above or ():
        column = _column_above(threshold)
        answers.append(
            f"the area above {amount(threshold, measured.unit)} is {with_limits(column, f'{column}_', 'ha')}"
        )
    return "; ".join(answers)
