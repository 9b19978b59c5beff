"""Sums of a map over polygons: of what it expects, and of its realisations.

Each sum is over cells, weighted by the share of each that a polygon covers. The quantities that are summed are the
property, followed by whether it exceeds each of the job's thresholds.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse

from bis import progress
from bis.methods.pipeline.fitted import FittedMap
from bis.methods.pipeline.method import Realiser
from bis.methods.pipeline.realisations import SIDE, draws_of, mapped_cells
from bis.methods.pipeline.surface import Places
from bis.stats.arrays import Floats, Integers, parallel_map
from bis.stats.geometry.cell_shares import covered_cells

DRAWS = 400
_DRAWS_FOR_VARIANCE = 40


@dataclass(frozen=True)
class _Piece:
    """A window's cells that some polygon covers. `weights` (polygons, cells) is the area each stands for, in cells."""

    places: Places
    weights: sparse.csr_array


def _pieces(fitted: FittedMap, shapes: np.ndarray, strides: Integers) -> Iterator[_Piece]:
    """The mapped cells of the polygons, window by window. Of each polygon, every `stride`th row and column is kept."""
    grid = fitted.training.surface.grid
    tree = shapely.STRtree(shapes)
    for window in progress.track(grid.tiles(SIDE), "Summing polygons", grid.tile_count(SIDE)):
        polygons_here = np.sort(tree.query(shapely.box(*grid.part(window).bounds), "intersects"))
        if not len(polygons_here):
            continue
        usable, places = mapped_cells(fitted, window)
        place_of_cell = np.cumsum(usable).reshape(usable.shape) - 1
        entries = []
        for polygon in polygons_here:
            rows, columns, shares = covered_cells(shapes[polygon], grid.part(window))
            is_mapped = usable[rows, columns]
            rows, columns, shares = rows[is_mapped], columns[is_mapped], shares[is_mapped]
            if not len(rows):
                continue
            stride = strides[polygon]
            on_lattice = ((rows + window.row) % stride == stride // 2) & ((columns + window.column) % stride == 0)
            kept = np.flatnonzero(on_lattice) if on_lattice.any() else np.array([len(rows) // 2])
            weights = shares[kept] * (shares.sum() / shares[kept].sum())  # the kept cells stand for the others
            entries.append((weights, np.full(len(kept), polygon), place_of_cell[rows, columns][kept]))
        if entries:
            weights, polygons, cells = map(np.concatenate, zip(*entries, strict=True))
            used, cells = np.unique(cells, return_inverse=True)
            yield _Piece(places.take(used), sparse.csr_array((weights, (polygons, cells)), (len(shapes), len(used))))


def expected_sums(fitted: FittedMap, shapes: np.ndarray, strides: Integers) -> Floats:
    """The sums (2 + quantities, polygons): the count of cells, that of the applicable ones, and the quantities."""
    predictor, thresholds = fitted.predictor, fitted.method.above or []

    def sums_in(piece: _Piece) -> Floats:
        distribution = predictor(piece.places)
        chances = [predictor.above(distribution, threshold) for threshold in thresholds]
        cells = np.ones(len(piece.places))
        applicable = fitted.applicability.holds(piece.places) if fitted.applicability else cells
        by_cell = np.column_stack([cells, applicable, predictor.mean(distribution), *chances])
        return (piece.weights @ by_cell).T

    sums = np.zeros((3 + len(thresholds), len(shapes)))
    for piece_sums in parallel_map(sums_in, _pieces(fitted, shapes, strides)):
        sums += piece_sums
    return sums


def realiser_for_sums(fitted: FittedMap) -> Realiser:
    """The realisations from which the limits of any area come. Preparing them takes as long as drawing a large one."""
    return fitted.simulate(draws_of(fitted, range(DRAWS)))


def drawn_sums(fitted: FittedMap, realise: Realiser, shapes: np.ndarray, strides: Integers) -> tuple[Floats, Floats]:
    """The sums (quantities, polygons, DRAWS) in each realisation, and the most variance that the strides add to them.

    That is the variance (quantities, polygons) which the cells would give if each erred by itself.
    """
    thresholds = fitted.method.above or []

    def sums_in(piece: _Piece) -> tuple[Integers, Floats, Floats]:
        polygons = np.flatnonzero(np.diff(piece.weights.indptr))
        weights, values = piece.weights[polygons], realise(piece.places).T
        quantities = [values, *(values > threshold for threshold in thresholds)]
        variances = [weights.power(2) @ cells[:, :_DRAWS_FOR_VARIANCE].var(axis=1) for cells in quantities]
        return polygons, np.array([weights @ cells for cells in quantities]), np.array(variances)

    sums = np.zeros((1 + len(thresholds), len(shapes), DRAWS))
    of_strides = np.zeros(sums.shape[:2])
    for polygons, piece_sums, variances in parallel_map(sums_in, _pieces(fitted, shapes, strides)):
        sums[:, polygons] += piece_sums
        of_strides[:, polygons] += variances
    return sums, of_strides
