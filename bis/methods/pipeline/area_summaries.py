"""Each polygon's mean, total and hectares above thresholds. The map gives their values, and realisations the limits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.special import ndtri

from bis import progress
from bis.errors import counted, listing
from bis.methods.base.result import Result, amount, in_a_name
from bis.methods.pipeline.fitted import FittedMap, Predictor
from bis.methods.pipeline.misfit import Tail, held_out_shifts
from bis.methods.pipeline.realisations import SIDE, draws_of, mapped_cells
from bis.methods.pipeline.surface import Places
from bis.stats.arrays import Floats, Integers, parallel_map
from bis.stats.geometry.cell_shares import covered_cells
from bis.stats.geometry.grid import Window
from bis.store.products.tabular import Tabular

DRAWS = 400
_FEWEST_CELLS, _CELLS_PER_POINT = 10_000, 100
"""A polygon with more cells than both of these is simulated on a coarser lattice."""
_CELLS_FOR_RIVALS = 200
_FILLED = 0.95
"""A polygon is named if the map fills less of it. A grid that was clipped to its outline leaves out a little."""


@dataclass(frozen=True)
class _Piece:
    """A window's cells that some polygon covers. `weights` (polygons, cells) is the area each stands for, in cells."""

    places: Places
    weights: sparse.csr_array


def area_table(fitted: FittedMap, polygons: pd.DataFrame, tail: Tail | None, result: Result) -> Tabular:
    """The product `areas`. Its limits also hold for the other `tail`, if there is one."""
    shapes, grid, thresholds = polygons.geometry.to_numpy(), fitted.training.surface.grid, fitted.method.above or []
    sums = _expected_sums(fitted, [fitted.predictor], shapes, np.ones(len(shapes), int))[0]
    cells, hectares = sums[0], sums[0] * grid.cell_area / 1e4
    expected = sums[1:] / np.where(cells > 0, cells, np.nan)
    drawn, se, is_bound, shift = _uncertainty(fitted, shapes, cells, expected, tail)
    low, high = np.quantile(drawn, [0.05, 0.95], axis=2, method="weibull")
    if thresholds and len(fitted.training.rows) and not fitted.is_one_of_several:
        shift[1:] += held_out_shifts(fitted, result)[:, None] * expected[1:] * (1 - expected[1:])
    low, high, se = low + np.minimum(shift, 0), high + np.maximum(shift, 0), np.hypot(se, shift)
    mean = {"mean": expected[0], "se": se[0]}
    limits = dict(zip(("p05", "p95"), np.clip([low[0], high[0]], *fitted.training.measured.bounds), strict=True))
    totals = {"total": expected[0] * hectares, "total_se": se[0] * hectares}
    total_limits = {f"total_{name}": each * hectares for name, each in limits.items()}
    shares = {
        f"above_{in_a_name(value)}_ha{name}": np.clip(each[number], 0, 1) * hectares
        for number, value in enumerate(thresholds, start=1)
        for name, each in {"": expected, "_se": se, "_p05": low, "_p95": high}.items()
    }
    columns = {"mapped_ha": hectares, **mean, "se_is_upper_bound": is_bound, **totals, **limits, **total_limits}
    frame = polygons[["id", "map_unit"]].assign(**columns, **shares, geometry=polygons.geometry)
    name, unit = fitted.training.measured.name, fitted.training.measured.unit
    of_total = unit.removesuffix("/ha") if unit.endswith("/ha") else f"{unit} ha"
    units = dict.fromkeys(mean | limits, unit) | dict.fromkeys(totals | total_limits, of_total)
    _describe(frame, fitted, of_total, result)
    return Tabular(frame, f"{name} by polygon", "map", units | dict.fromkeys(shares, "ha"), facts={"value": "mean"})


def _uncertainty(
    fitted: FittedMap, shapes: np.ndarray, cells: Floats, expected: Floats, tail: Tail | None
) -> tuple[Floats, ...]:
    """Draws (s, polygons, DRAWS) of the mean and the shares, their standard errors, and which is an upper bound.

    Last comes how far the mean and the shares (s, polygons) would move with the other `tail`.
    """
    points = shapely.STRtree(shapely.points(fitted.training.places.xy)).query(shapes, "contains")[0]
    wanted = np.maximum(_CELLS_PER_POINT * np.bincount(points, minlength=len(shapes)), _FEWEST_CELLS)
    strides, counts = np.maximum(np.sqrt(cells / wanted).astype(int), 1), np.where(cells > 0, cells, np.nan)
    drawn, moved = _drawn_sums(fitted, shapes, strides, tail) / counts[:, None]
    if strides.max() > 1:  # what the coarser lattice misses of the map is known
        drawn += (expected - _expected_sums(fitted, [fitted.predictor], shapes, strides)[0, 1:] / counts)[..., None]
    drawn[0] -= drawn[0].mean(axis=1, keepdims=True)
    se = drawn.std(axis=2, ddof=1)
    exact, is_bound = _exact_errors(fitted, shapes, cells)
    is_exact = ~np.isnan(exact)
    drawn[0] *= np.where(is_exact & ~is_bound & (se[0] > 0), exact / np.maximum(se[0], 1e-300), 1)[:, None]
    drawn[0] += expected[0, :, None]
    se[0] = np.where(is_exact, exact, se[0])
    if rivals := fitted.model.rivals(fitted.training):
        predictors = [replace(fitted.predictor, model=each) for each in rivals]
        strides = np.maximum(np.sqrt(cells / _CELLS_FOR_RIVALS).astype(int), 1)
        others = _expected_sums(fitted, predictors, shapes, strides)[:, 1:] / counts
        spread = np.sqrt(np.sum((others[::2] - others[1::2]) ** 2, axis=0) / 4)
        drawn += spread[..., None] * np.random.default_rng(0).permutation(ndtri((np.arange(DRAWS) + 0.5) / DRAWS))
        se = np.hypot(se, spread)
    return drawn, se, is_bound, moved.mean(axis=2)


def _pieces(fitted: FittedMap, shapes: np.ndarray, strides: Integers) -> Iterator[_Piece]:
    """The mapped cells of the polygons, window by window. Of each polygon, every `stride`th row and column is kept."""
    grid, tree = fitted.training.surface.grid, shapely.STRtree(shapes)
    for window in progress.track(grid.tiles(SIDE), "Summing polygons", grid.tile_count(SIDE)):
        if not len(owners := np.sort(tree.query(shapely.box(*grid.part(window).bounds), "intersects"))):
            continue
        usable, places = mapped_cells(fitted, window)
        numbers, entries = np.cumsum(usable).reshape(usable.shape) - 1, []
        for owner in owners:
            rows, columns, shares = covered_cells(shapes[owner], grid.part(window))
            is_mapped, stride = usable[rows, columns], strides[owner]
            rows, columns, shares = rows[is_mapped], columns[is_mapped], shares[is_mapped]
            if len(rows):
                on_lattice = ((rows + window.row) % stride == stride // 2) & ((columns + window.column) % stride == 0)
                kept = np.flatnonzero(on_lattice) if on_lattice.any() else np.array([len(rows) // 2])
                weights = shares[kept] * (shares.sum() / shares[kept].sum())
                entries.append((weights, np.full(len(kept), owner), numbers[rows, columns][kept]))
        if entries:
            weights, polygons, members = map(np.concatenate, zip(*entries, strict=True))
            used, members = np.unique(members, return_inverse=True)
            yield _Piece(places.take(used), sparse.csr_array((weights, (polygons, members)), (len(shapes), len(used))))


def _expected_sums(fitted: FittedMap, predictors: list[Predictor], shapes: np.ndarray, strides: Integers) -> Floats:
    """By each predictor, the sums (2 + thresholds, polygons) of the cells, their means and their probabilities."""
    thresholds = fitted.method.above or []

    def sums(piece: _Piece, predictor: Predictor) -> Floats:
        found = predictor(piece.places)
        above = (predictor.above(found, value) for value in thresholds)
        return (piece.weights @ np.column_stack([np.ones(len(piece.places)), predictor.mean(found), *above])).T

    parts = parallel_map(lambda piece: [sums(piece, each) for each in predictors], _pieces(fitted, shapes, strides))
    return sum(map(np.array, parts), np.zeros((len(predictors), 2 + len(thresholds), len(shapes))))


def _drawn_sums(fitted: FittedMap, shapes: np.ndarray, strides: Integers, tail: Tail | None) -> Floats:
    """For each realisation, the sums (1 + thresholds, polygons, DRAWS) of the values and of the cells above each.

    They are followed by what the other `tail` would add to them.
    """
    thresholds, realise = fitted.method.above or [], fitted.simulate(draws_of(fitted, range(DRAWS)))

    def sums(piece: _Piece) -> tuple[Integers, Floats]:
        values, own = realise(piece.places).T, np.flatnonzero(np.diff(piece.weights.indptr))
        versions = [values, tail.applied(values)] if tail else [values]
        found = np.array([[piece.weights[own] @ a for a in (v, *(v > at for at in thresholds))] for v in versions])
        return own, np.array([found[0], found[-1] - found[0]])

    found = np.zeros((2, 1 + len(thresholds), len(shapes), DRAWS))
    for own, part in parallel_map(sums, _pieces(fitted, shapes, strides)):
        found[:, :, own] += part
    return found


def _exact_errors(fitted: FittedMap, shapes: np.ndarray, cells: Floats) -> tuple[Floats, np.ndarray]:
    """The standard errors of the means if the model has them in closed form, and which are upper bounds."""
    se, is_bound, grid = np.full(len(shapes), np.nan), np.zeros(len(shapes), bool), fitted.training.surface.grid
    if area_mean := fitted.model.exact_area_mean():
        for number in progress.track(np.flatnonzero(cells), "Means over polygons", int(np.count_nonzero(cells))):
            rows, columns, shares = covered_cells(shapes[number], grid)
            window = Window(int(rows.min()), int(columns.min()), int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1)
            (usable, places), covered = mapped_cells(fitted, window), np.zeros(window.shape)
            covered[rows - window.row, columns - window.column] = shares
            covered = covered[usable]
            found = area_mean(places.take(covered > 0), covered[covered > 0], grid)
            se[number], is_bound[number] = np.hypot(found.se, fitted.training.calibration_sd), found.thinned
    return se, is_bound


def _describe(frame: pd.DataFrame, fitted: FittedMap, of_total: str, result: Result) -> None:
    """Name the polygons that the map does not fill, and put the first one's answers in words."""
    is_cut = (frame.mapped_ha > 0) & (frame.mapped_ha * 1e4 < _FILLED * shapely.area(frame.geometry.to_numpy()))
    for which, text in (
        (frame.mapped_ha == 0, "The map has no cell in {}."),
        (is_cut, "Warning: the map fills only a part of {}. Totals and hectares are those of the mapped part."),
    ):
        note = text.format(f"{counted(which.sum(), 'polygon')} ({listing(frame.id[which], 5)})")
        result.notes += [note] if which.any() and note not in result.notes else []
    for _, row in frame[frame.mapped_ha > 0][:1].iterrows():
        measured = fitted.training.measured
        said: dict[str, tuple[Any, ...]] = {
            f"the mean of {measured.name} is": (row["mean"], row.p05, row.p95, measured.unit)
        }
        if measured.unit.endswith("/ha"):
            said["the total is"] = row.total, row.total_p05, row.total_p95, of_total
        for value in fitted.method.above or ():
            own = (row[f"above_{in_a_name(value)}_ha{each}"] for each in ("", "_p05", "_p95"))
            said[f"the area above {amount(value, measured.unit)} is"] = *own, "ha"
        parts = (f"{what} {amount(a, unit)} ({amount(b)} to {amount(c)})" for what, (a, b, c, unit) in said.items())
        more = f" The table of areas has all {len(frame):,}." * (len(frame) > 1)
        result.summary.append(f"In the polygon {row.id}, with 90% limits, {'; '.join(parts)}.{more}")
