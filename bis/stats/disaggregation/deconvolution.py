"""Deconvolution: estimating the variogram of points from that of areas (Goovaerts 2008)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from bis.errors import BisError
from bis.stats.arrays import Floats, Integers
from bis.stats.disaggregation.supports import Support, mean_covariances, patches
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.experimental import Lags, experimental_variogram
from bis.stats.geostatistics.fitting import Fit, OpenStructure, OpenVariogram, Space, fit_wls, minimise
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Structure, Variogram

FEWEST_AREAS = 8
"""The fewest areas with a value to which a variogram is fitted."""
_FEWEST_LAGS = 3
_MOST_AREAS = 2000  # among which pairs are sampled
_PAIRS_OF_AREAS = 400  # for each lag
_PAIRS_OF_CELLS = 60  # for each pair of areas
_BINS = 600
_AREAS_FOR_SILL = 100


class Regulariser:
    """Regularises a point variogram: computes the semivariance between areas that it implies at each lag.

    That is the mean, over a lag's pairs of areas, of γ(v, w) - (γ(v, v) + γ(w, w)) / 2. The distances between cells
    are sampled once into a histogram, so that each variogram costs one matrix product.
    """

    def __init__(self, areas: Sequence[Support], grid: Grid, frame: Variogram, cutoff: float, lags: int) -> None:
        random = np.random.default_rng(0)
        cells = frame.isotropic(np.array([area.drawn(grid, 2 * _PAIRS_OF_CELLS, random) for area in areas]))
        centres = frame.isotropic(np.array([area.centre for area in areas]))
        sampled = np.sort(random.permutation(len(areas))[:_MOST_AREAS])
        apart = cdist(centres[sampled], centres[sampled])
        is_pair = np.triu(apart <= cutoff, 1)
        lag_of = np.where(is_pair, np.clip(np.ceil(apart * lags / cutoff) - 1, 0, lags - 1), -1)
        diagonal = np.hypot(*np.ptp(cells.reshape(-1, 2), axis=0))
        edges = np.geomspace(min(grid.cell_width, grid.cell_height) / 4, 2 * diagonal + 1, _BINS)
        self._distances = np.concatenate([[0], np.sqrt(edges[1:] * edges[:-1])])

        def histogram(starts: Floats, ends: Floats) -> Integers:
            return np.bincount(np.searchsorted(edges, np.linalg.norm(starts - ends, axis=-1).ravel()), minlength=_BINS)

        weights, distances = [], []
        for lag in np.unique(lag_of[lag_of >= 0]):
            v, w = sampled[random.permutation(np.argwhere(lag_of == lag))[:_PAIRS_OF_AREAS].T]
            # Each area's cells come in two halves, which also give the pairs within it.
            in_v, more_in_v = np.split(cells[v], 2, axis=1)
            in_w, more_in_w = np.split(cells[w], 2, axis=1)
            between = histogram(in_v, more_in_w) + histogram(more_in_v, in_w)
            within = histogram(in_v, more_in_v) + histogram(in_w, more_in_w)
            weights.append((between - within) / between.sum())
            distances.append(apart[lag_of == lag].mean())
        self._weights = np.array(weights).reshape(-1, _BINS)
        self.distance = np.array(distances)

    def __call__(self, variogram: Variogram) -> Floats:
        """The regularised semivariance (lags,) at each distance in `self.distance`."""
        return -self._weights @ variogram.covariance(self._distances)


@dataclass(frozen=True)
class Deconvolution:
    """The result of a deconvolution.

    `lags` is the experimental variogram of the areas, and `areal` is the model fitted to it. `point` is the point
    model, and `regularised` is the semivariance between areas that it implies at each `distance`.
    """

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
    """Fit a point variogram to the values and error variances (n,) of n areas (Goovaerts 2008).

    The open parameters of `form` are chosen so that the regularised model is closest to a model of the areas'
    variogram.

    Areal data holds no information on the nugget, so that is zero unless it is given. Nor can it show structure much
    finer than the areas, so a fitted range is at least a quarter of the width of the median area.
    """
    if form.angle is None or form.ratio is None:
        raise BisError("Anisotropy cannot be fitted to polygons.", "Give both the angle and the ratio, or neither.")
    frame = Variogram(0, (), form.angle, form.ratio)
    points = Points.of(frame.isotropic(np.array([area.centre for area in areas])), values, error_variance)
    cutoff = cutoff or points.extent() / 2 or 1.0
    lags = int(np.clip(len(areas) // 4, 4, lags))
    experimental = experimental_variogram(points.xy, values, cutoff, lags, robust)
    regulariser = Regulariser(areas, grid, frame, cutoff, lags)
    with_nugget = OpenVariogram(form.nugget or 0.0, form.structures, form.angle, form.ratio)
    space = Space(with_nugget, float(values.var()) or 1.0, points.extent() or 1.0)
    if not space.names:
        fixed = space.variogram(np.empty(0))
        return Deconvolution(experimental, None, Fit(fixed, "given"), regulariser.distance, regulariser(fixed))
    if len(areas) < FEWEST_AREAS or len(experimental.pairs) < _FEWEST_LAGS:
        raise BisError(
            f"{len(areas)} polygons with a value are too few for a variogram.", "Give its partial_sill and range."
        )
    forms = (OpenVariogram(structures=(OpenStructure(model),)) for model in ("exponential", "spherical", "gaussian"))
    areal = min(
        (fit_wls(points, areal_form, experimental) for areal_form in forms), key=lambda fit: fit.objective
    ).variogram
    target = areal.semivariance(regulariser.distance)
    finest = max(_median_width(areas, grid) / 4, grid.cell_width / 2)
    for bounds, name in zip(space.bounds, space.names, strict=True):
        if name.startswith("range"):
            bounds[:] = np.log([finest, max(2 * space.extent, 2 * finest)])
        elif name.startswith("partial_sill"):
            bounds[0] = np.log(1e-3 * space.variance)

    def misfit(vector: Floats) -> float:
        return 100 * float(np.mean((regulariser(space.variogram(vector)) / target - 1) ** 2))

    best, least = minimise(space, misfit, None, polished=3)
    point = Fit(space.variogram(best), "deconvolution", least, len(best), space.on_bound(best))
    return Deconvolution(experimental, areal, point, regulariser.distance, regulariser(point.variogram))


def _median_width(areas: Sequence[Support], grid: Grid) -> float:
    """The side of a square as large as the median area."""
    return float(np.sqrt(np.median([len(area) for area in areas]) * grid.cell_area))


def assumed_variogram(areas: Sequence[Support], values: Floats, grid: Grid, form: OpenVariogram) -> Variogram:
    """A point variogram for areas that cannot identify one.

    An open range is half the width of the median area. Open partial sills are such that the areas' means would vary
    as much as their values (n,) do. An open nugget is zero, and open anisotropy is left out.
    """
    width = max(_median_width(areas, grid), 2 * grid.cell_width)
    structures = [  # each nested structure has a quarter of the range of the one before
        Structure(structure.model, 1.0, structure.range or width / 2 / 4**number, structure.smoothness or 0.5)
        for number, structure in enumerate(form.structures)
    ]
    frame = (0.0, 1.0) if form.angle is None or form.ratio is None else (form.angle, form.ratio)
    with_unit_sills = Variogram(form.nugget or 0.0, tuple(structures), *frame)
    chosen = patches(np.array([area.centre for area in areas]))[:_AREAS_FOR_SILL]
    (among,) = mean_covariances([areas[number] for number in chosen], [with_unit_sills], grid)
    variance_of_means = among.diagonal().mean() - among.mean()
    sill = float(values.var() / variance_of_means) if variance_of_means > 0 and values.var() > 0 else 1.0
    with_sills = tuple(
        replace(structure, partial_sill=sill if stated.partial_sill is None else stated.partial_sill)
        for structure, stated in zip(structures, form.structures, strict=True)
    )
    return replace(with_unit_sills, structures=with_sills)
