"""A plan of the points that would improve a map the most, with the gain to expect from each."""

from dataclasses import dataclass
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
_DITHER = 0.7548776662, 0.5698402910
"""Steps by row and by column that spread the cells evenly over 0 to 1, at any density (Roberts 2018)."""
_LEAST_DOUBT = 1e-4
"""A map that is wrong about a threshold on less than this share of its area cannot be improved."""


@dataclass(frozen=True)
class _Lattices:
    """Three lattices of mapped cells. They lie apart, so that a sample is not credited with a wide share of the map."""

    candidates: Places
    """Where a point may go."""
    targets: Places
    """The cells whose doubt the points are chosen to lessen."""
    checks: Places
    """The cells on which the gain is measured."""


@dataclass
class _Block:
    """A part of the land with its own search. `doubt_in_checks` is that before any point is added."""

    search: Search
    candidate_xy: Floats
    target_count: int
    check_count: int
    doubt_in_checks: Doubt

    def __post_init__(self) -> None:
        self._update()

    def _update(self) -> None:
        self._merits = self.search.merits() * self.target_count
        self.doubt_left = float(self.doubt_in_checks.left(self.search.explained).sum())

    def open_merits(self) -> Floats:
        """What each candidate would gain in all the block's targets, and -1 for one that can no longer be taken."""
        return np.where(self.search.is_open, self._merits, -1)

    def take_best(self) -> Floats:
        """Place a point at the best candidate, and give its position."""
        best = int(self.open_merits().argmax())
        self.search.take(best)
        self._update()
        return self.candidate_xy[best]

    def close_around(self, xy: Floats, min_distance: float) -> None:
        self.search.is_open &= np.hypot(*(self.candidate_xy - xy).T) >= min_distance


def improving_plan(
    fitted: FittedMap, area: Any, count: int, above: float | None, min_distance: float, result: Result
) -> pd.DataFrame:
    """Add points one by one in the `area`, each where it gains the most, and no two closer than `min_distance`."""
    old_xy = fitted.training.places.xy
    if not len(old_xy):
        raise BisError("This map was not made from points, so it cannot say where more would help.", "Name another.")
    if not fitted.errors.neighbours:
        raise BisError(
            "This map learns nothing from a point about its surroundings.", "Improve a kriging or an ensemble."
        )
    shapely.prepare(area)
    old_count = np.count_nonzero(shapely.contains_xy(area, *old_xy.T))
    blocks_needed = float(max(old_count / _OLD_POINTS, count / _NEW_POINTS, 1))
    lattices, mapped_cell_count = _lattices(fitted, area, int(_CELLS * 2 ** np.ceil(np.log2(blocks_needed))))
    if len(lattices.candidates) < count:
        cells = counted(len(lattices.candidates), "cell")
        raise BisError(f"The map has only {cells} to choose from in this area.", "Lower count.")
    blocks = _blocks(fitted, lattices, blocks_needed, above)
    check_count = sum(block.check_count for block in blocks)

    def mean_doubt() -> float:
        return sum(block.doubt_left / check_count for block in blocks)

    doubt_before = mean_doubt()
    points: list[tuple[float, float, float]] = []
    for _ in progress.track(range(count), "Placing points", count):
        best_merits = [block.open_merits().max() for block in blocks]
        if max(best_merits) < 0:
            raise BisError(
                f"{count} points do not fit {min_distance:g} m apart.",
                f"Set count = {len(points)}, or lower min_distance.",
            )
        xy = blocks[int(np.argmax(best_merits))].take_best()
        for block in blocks:
            block.close_around(xy, min_distance)
        points.append((xy[0], xy[1], _gain(doubt_before, mean_doubt())))
    _report(fitted, above, doubt_before, mean_doubt(), mapped_cell_count, count, result)
    return pd.DataFrame(points, columns=["x", "y", "gain"])


def _gain(doubt_before: float, doubt_after: float) -> float:
    return 1 - doubt_after / doubt_before if doubt_before else 0.0


def _lattices(fitted: FittedMap, area: Any, wanted: int) -> tuple[_Lattices, float]:
    """Lattices of about `wanted` cells each in the area, and the area's mapped size, counted in cells."""
    grid = fitted.training.surface.grid
    windows = [window for window in grid.tiles() if area.intersects(shapely.box(*grid.part(window).bounds))]

    def in_area(cells: Places) -> Places:
        return cells.take(shapely.contains_xy(area, *cells.xy.T))

    cell_count, mapped_size = 0, 0.0
    for window in windows:
        is_mapped, cells = mapped_cells(fitted, window)
        cell_count += len(in_area(cells))
        mapped_size += float(cell_shares(area, grid.part(window))[is_mapped].sum())
    if not cell_count:
        raise BisError("The map has no cell in this area.", "Check its extent, or leave area out.")

    parts_by_lattice: list[list[Places]] = [[], [], []]
    for window in windows:
        cells = in_area(mapped_cells(fitted, window)[1])
        rows, columns = grid.cell_of(cells.xy)
        dither = (rows * _DITHER[0] + columns * _DITHER[1]) % 1
        for lattice, parts in enumerate(parts_by_lattice):
            parts.append(cells.take((dither + lattice / 3) % 1 < wanted / cell_count))
    return _Lattices(*map(Places.joined, parts_by_lattice)), mapped_size


def _blocks(fitted: FittedMap, lattices: _Lattices, blocks_needed: float, above: float | None) -> list[_Block]:
    """Cut the lattices into compact blocks. One that lacks cells of any lattice is left out."""
    in_order = [lattices.candidates, lattices.targets, lattices.checks]
    cells = Places.joined(in_order)
    lattice_of_cell = np.repeat([0, 1, 2], [len(lattice) for lattice in in_order])
    cells_by_block = [np.sort(members) for members in even_groups(cells.xy, int(len(cells) / blocks_needed) + 1)]
    blocks = []
    for members in progress.track(cells_by_block, "Correlating the errors", len(cells_by_block)):
        candidates, targets, checks = (cells.take(members[lattice_of_cell[members] == lattice]) for lattice in range(3))
        if len(candidates) and len(targets) and len(checks):
            with_candidates = fitted.errors.correlation(cells.take(members))[:, : len(candidates)].copy()
            search = Search(with_candidates, _doubt(fitted, targets, above), len(targets))
            blocks.append(_Block(search, candidates.xy, len(targets), len(checks), _doubt(fitted, checks, above)))
    return blocks


def _doubt(fitted: FittedMap, cells: Places, above: float | None) -> Doubt:
    """The cells' distance from a threshold, or else their variance, taken from a hundred of their quantiles."""
    distribution = fitted.predictor(cells)
    if above is not None:
        return Doubt(to_threshold=ndtri(np.clip(fitted.predictor.above(distribution, above), 1e-12, 1 - 1e-12)))
    normal_scores = ndtri((np.arange(100)[:, None] + 0.5) / 100)
    quantiles = np.clip(distribution.at_scores(normal_scores), *fitted.training.measured.bounds)
    return Doubt(quantiles.var(axis=0))


def _report(
    fitted: FittedMap,
    above: float | None,
    doubt_before: float,
    doubt_after: float,
    mapped_cell_count: float,
    point_count: int,
    result: Result,
) -> None:
    measured, doubts = fitted.training.measured, np.array([doubt_before, doubt_after])
    if above is None:
        metric, unit, quantity = "sd", measured.unit, "standard error in a cell"
        before, after = np.sqrt(doubts)
    else:
        threshold = amount(above, measured.unit)
        if doubt_before < _LEAST_DOUBT:
            raise BisError(f"The map has no doubt about {threshold} here.", "Check above and its unit.")
        metric, unit, quantity = "wrong_ha", "ha", f"area that lies on the wrong side of {threshold}"
        before, after = doubts * mapped_cell_count * fitted.training.surface.grid.cell_area / 1e4
    result.metrics |= {"gain": _gain(doubt_before, doubt_after), f"{metric}.before": before, f"{metric}.after": after}
    result.summary.append(
        f"With {counted(point_count, 'more point')}, the {quantity} of the map of {measured.name} should fall from "
        f"{amount(before, unit)} to {amount(after, unit)}."
    )
