"""From the variogram of areas to that of points (Goovaerts 2008)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bis.errors import BisError
from bis.stats.arrays import Floats
from bis.stats.disaggregation.supports import Support
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.experimental import Lags, experimental_variogram
from bis.stats.geostatistics.fitting import Fit, OpenStructure, OpenVariogram, Space, fit_wls, minimise
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Variogram

FEWEST_AREAS = 8
_PAIRS_OF_AREAS, _PAIRS_OF_CELLS, _BINS = 400, 60, 600


class Regulariser:
    """Gives the semivariance between areas at each lag that a point variogram implies.

    That is the mean, over a lag's pairs of areas, of γ(v, w) - (γ(v, v) + γ(w, w)) / 2. The distances between cells
    are sampled once into a histogram, so that each variogram costs one matrix product.
    """

    def __init__(self, areas: Sequence[Support], grid: Grid, frame: Variogram, cutoff: float, lags: int) -> None:
        random = np.random.default_rng(0)
        cells = frame.isotropic(np.array([area.drawn(grid, 2 * _PAIRS_OF_CELLS, random) for area in areas]))
        centres = frame.isotropic(np.array([area.centre for area in areas]))
        some = np.sort(random.permutation(len(areas))[:2000])
        apart = cdist(centres[some], centres[some])
        lag_of = np.where(np.triu(apart <= cutoff, 1), np.clip(np.ceil(apart * lags / cutoff) - 1, 0, lags - 1), -1)
        edges = np.geomspace(
            min(grid.cell_width, grid.cell_height) / 4, 2 * np.hypot(*np.ptp(cells.reshape(-1, 2), axis=0)) + 1, _BINS
        )
        self._distances = np.concatenate([[0], np.sqrt(edges[1:] * edges[:-1])])
        weights, distances = [], []
        for lag in np.unique(lag_of[lag_of >= 0]):
            pairs = random.permutation(np.argwhere(lag_of == lag))[:_PAIRS_OF_AREAS]
            first, second = (np.split(cells[some[side]], 2, axis=1) for side in pairs.T)
            counts = [
                np.bincount(np.searchsorted(edges, np.linalg.norm(one - other, axis=-1).ravel()), minlength=_BINS)
                for one, other in ((first[0], second[1]), (first[1], second[0]), first, second)
            ]
            weights.append((counts[0] + counts[1] - counts[2] - counts[3]) / (2 * counts[0].sum()))
            distances.append(apart[lag_of == lag].mean())
        self._weights = np.array(weights).reshape(-1, _BINS)
        self.distance = np.array(distances)

    def __call__(self, variogram: Variogram) -> Floats:
        return -self._weights @ variogram.covariance(self._distances)


@dataclass(frozen=True)
class Deconvolution:
    """The areal variogram with its model, the point model, and that model regularised at some distances."""

    lags: Lags
    areal: Variogram | None
    point: Fit
    distance: Floats
    regularised: Floats

    @property
    def is_flat(self) -> bool:
        """Whether the areal model rises by less than a fifth over the lags."""
        if self.areal is None:
            return False
        first, last = self.areal.semivariance(self.distance[[0, -1]])
        return bool(first > 0.8 * last)


def deconvolute(
    areas: Sequence[Support],
    values: Floats,
    error_variance: Floats,
    grid: Grid,
    form: OpenVariogram,
    cutoff: float | None = None,
    lags: int = 15,
    robust: bool = False,
) -> Deconvolution:
    """Fit the open parameters of `form` so that, regularised, it is closest to a model of the areas' variogram.

    Areas say nothing of the nugget, which is zero unless given. They also cannot show structure much finer than
    themselves, so a fitted range is at least a quarter of a median area's width.
    """
    if form.angle is None or form.ratio is None:
        raise BisError("Anisotropy cannot be fitted to polygons. Give both the angle and the ratio, or neither.")
    frame = Variogram(0, (), form.angle, form.ratio)
    points = Points.of(frame.isotropic(np.array([area.centre for area in areas])), values, error_variance)
    cutoff = cutoff or points.extent() / 2 or 1.0
    found = experimental_variogram(points.xy, values, cutoff, int(np.clip(len(areas) // 4, 4, lags)), robust)
    regulariser = Regulariser(areas, grid, frame, cutoff, int(np.clip(len(areas) // 4, 4, lags)))
    space = Space(
        OpenVariogram(form.nugget or 0.0, form.structures, form.angle, form.ratio),
        float(values.var()) or 1.0,
        points.extent() or 1.0,
    )
    if not space.names:
        given = space.variogram(np.empty(0))
        return Deconvolution(found, None, Fit(given, "given"), regulariser.distance, regulariser(given))
    if len(areas) < FEWEST_AREAS or len(found.pairs) < 3:
        raise BisError(
            f"{len(areas)} polygons with a value are too few for a variogram. Give its partial_sill and range."
        )
    shapes = (OpenVariogram(structures=(OpenStructure(model),)) for model in ("exponential", "spherical", "gaussian"))
    areal = min((fit_wls(points, shape, found) for shape in shapes), key=lambda fit: fit.objective).variogram
    target = areal.semivariance(regulariser.distance)
    finest = max(np.sqrt(np.median([len(area) for area in areas]) * grid.cell_area) / 4, grid.cell_width / 2)
    for bounds, name in zip(space.bounds, space.names, strict=True):
        if name.startswith("range"):
            bounds[:] = np.log([finest, max(2 * space.extent, 2 * finest)])
        elif name.startswith("partial_sill"):
            bounds[0] = np.log(1e-3 * space.variance)
    best, misfit = minimise(
        space,
        lambda vector: 100 * float(np.mean((regulariser(space.variogram(vector)) / target - 1) ** 2)),
        None,
        polished=3,
    )
    point = Fit(space.variogram(best), "deconvolution", misfit, len(best), space.on_bound(best))
    return Deconvolution(found, areal, point, regulariser.distance, regulariser(point.variogram))
