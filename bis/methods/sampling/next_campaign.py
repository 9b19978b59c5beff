"""A plan of the points that would improve a map the most, with the gain to expect from each."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.special import ndtri

from bis import progress
from bis.errors import BisError, counted
from bis.methods.base.result import Result, amount
from bis.methods.pipeline.fitted import FittedMap
from bis.methods.pipeline.realisations import mapped_cells
from bis.methods.pipeline.surface import Places
from bis.stats.arrays import Floats
from bis.stats.geometry.cell_shares import cell_shares
from bis.stats.geostatistics.likelihood import even_groups
from bis.stats.sampling.improving import Doubt, Search

MOST_POINTS = 2000
_CELLS = 1000
"""The candidates in one block of the land, and as many targets and cells to measure the gain on."""
_OLD_POINTS, _NEW_POINTS = 1000, 150
"""At most about so many are in one block. Blocks are planned side by side, and learn nothing from each other."""


def improving_plan(
    fitted: FittedMap, area: Any, count: int, above: float | None, apart: float, result: Result
) -> pd.DataFrame:
    """Add points one by one in the `area`, each where it gains the most, and no two closer than `apart`."""
    if not len(old := fitted.training.places.xy):
        raise BisError("This map was not made from points, so it cannot say where more would help. Name another.")
    if not fitted.errors.neighbours:
        raise BisError("This map learns nothing from a point about its surroundings. Improve a kriging or an ensemble.")
    shapely.prepare(area)
    parts = max(np.count_nonzero(shapely.contains_xy(area, *old.T)) / _OLD_POINTS, count / _NEW_POINTS, 1)
    candidates, targets, checks, cells = _cells(fitted, area, int(_CELLS * 2 ** np.ceil(np.log2(parts))))
    if len(candidates) < count:
        raise BisError(f"The map has only {counted(len(candidates), 'cell')} to choose from in this area. Lower count.")
    every = Places.joined([candidates, targets, checks])
    kinds = np.repeat([0, 1, 2], [len(candidates), len(targets), len(checks)])
    searches, places, doubts, sizes = [], [], [], []
    blocks = [np.sort(each) for each in even_groups(every.xy, int(len(every) / parts) + 1)]
    for own in progress.track(blocks, "Correlating the errors", len(blocks)):
        first, second, third = (every.take(own[kinds[own] == kind]) for kind in range(3))
        if len(first) and len(second) and len(third):
            correlations = fitted.errors.correlation(every.take(own))[:, : len(first)].copy()
            searches.append(Search(correlations, _doubt(fitted, second, above), len(second)))
            places.append(first.xy)
            doubts.append(_doubt(fitted, third, above))
            sizes.append((len(second), len(third)))

    def doubt_in(block: int) -> float:
        return float(doubts[block].left(searches[block].explained).sum()) / sum(size for _, size in sizes)

    merits = [each.merits() * size for each, (size, _) in zip(searches, sizes, strict=True)]
    left = [doubt_in(block) for block in range(len(searches))]
    rows: list[tuple[float, ...]] = []
    before = sum(left)
    for _ in progress.track(range(count), "Placing points", count):
        allowed = [np.where(each.is_open, own, -1) for each, own in zip(searches, merits, strict=True)]
        if allowed[block := int(np.argmax([each.max() for each in allowed]))].max() < 0:
            raise BisError(
                f"{count} points do not fit {apart:g} m apart. Set count = {len(rows)}, or lower min_distance."
            )
        searches[block].take(best := int(allowed[block].argmax()))
        merits[block], left[block] = searches[block].merits() * sizes[block][0], doubt_in(block)
        for each, xy in zip(searches, places, strict=True):
            each.is_open &= np.hypot(*(xy - places[block][best]).T) >= apart
        rows.append((*places[block][best], 1 - sum(left) / before if before else 0.0))
    _report(fitted, above, np.array([before, sum(left)]), cells, count, result)
    return pd.DataFrame(rows, columns=["x", "y", "gain"])


def _cells(fitted: FittedMap, area: Any, wanted: int) -> tuple[Places, Places, Places, float]:
    """Three lattices of about so many mapped cells in the area, and its mapped size, counted in cells.

    The lattices lie apart where the cells allow, so that a sample is not credited with a wide share of the map.
    """
    grid = fitted.training.surface.grid
    windows = [each for each in grid.tiles() if area.intersects(shapely.box(*grid.part(each).bounds))]

    def inside(places: Places) -> Places:
        return places.take(shapely.contains_xy(area, *places.xy.T))

    total, mapped_size = 0, 0.0
    for window in windows:
        is_mapped, places = mapped_cells(fitted, window)
        total += len(inside(places))
        mapped_size += float(cell_shares(area, grid.part(window))[is_mapped].sum())
    if not total:
        raise BisError("The map has no cell in this area. Check its extent, or leave area out.")
    found: list[list[Places]] = [[], [], []]
    for window in windows:
        places = inside(mapped_cells(fitted, window)[1])
        rows, columns = grid.cell_of(places.xy)
        turn = (rows * 0.7548776662 + columns * 0.5698402910) % 1  # an even dither at any density (Roberts 2018)
        for number, own in enumerate(found):
            own.append(places.take((turn + number / 3) % 1 < wanted / total))
    candidates, targets, checks = map(Places.joined, found)
    return candidates, targets, checks, mapped_size


def _doubt(fitted: FittedMap, places: Places, above: float | None) -> Doubt:
    found = fitted.predictor(places)
    if above is not None:
        return Doubt(to_threshold=ndtri(np.clip(fitted.predictor.above(found, above), 1e-12, 1 - 1e-12)))
    values = np.clip(found.at_scores(ndtri((np.arange(100)[:, None] + 0.5) / 100)), *fitted.training.measured.bounds)
    return Doubt(values.var(axis=0))


def _report(fitted: FittedMap, above: float | None, doubts: Floats, cells: float, count: int, result: Result) -> None:
    measured, gain = fitted.training.measured, 1 - doubts[1] / doubts[0] if doubts[0] else 0.0
    if above is None:
        name, unit, figures, what = "sd", measured.unit, np.sqrt(doubts), "standard error in a cell"
    else:
        name, unit, figures = "wrong_ha", "ha", doubts * cells * fitted.training.surface.grid.cell_area / 1e4
        what = f"area that lies on the wrong side of {amount(above, measured.unit)}"
        if doubts[0] < 1e-4:
            raise BisError(f"The map has no doubt about {amount(above, measured.unit)} here. Check above and its unit.")
    result.metrics |= {"gain": gain, f"{name}.before": figures[0], f"{name}.after": figures[1]}
    result.summary.append(
        f"With {counted(count, 'more point')}, the {what} of the map of {measured.name} should fall from "
        f"{amount(figures[0], unit)} to {amount(figures[1], unit)}."
    )
