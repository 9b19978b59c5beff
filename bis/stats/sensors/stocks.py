"""A core's stock of carbon, from layers or from readings (Viscarra Rossel et al. 2016, 2.5)."""

from dataclasses import dataclass

import numpy as np

from bis.stats.arrays import Floats

_SLACK_CM = 1e-3


@dataclass(frozen=True)
class Layers:
    """One property down a core: the tops and bottoms in cm, the values and their error variances, each (n,).

    For a sensor reading at a single depth, the top equals the bottom.
    """

    top: Floats
    bottom: Floats
    value: Floats
    variance: Floats
    calibration_sd: Floats | float = 0.0
    """The standard deviation of an error that all the values share, as the predictions of one model do."""

    def weights_at(self, depths: Floats) -> Floats:
        """The weights (m, n) that average the values measured at each depth (m,). A row is zero if there are none."""
        depth = depths[:, None]
        is_reading_here = (self.top == self.bottom) & (np.abs(self.top - depth) < 0.5)
        covers = ((self.top <= depth) & (depth < self.bottom)) | is_reading_here
        return covers / np.maximum(covers.sum(axis=1, keepdims=True), 1)


@dataclass(frozen=True)
class Stock:
    """A core's carbon stock (t/ha), its error variance, the mass of fine earth (t/ha) and the depth reached."""

    stock: float
    variance: float
    soil_mass: float
    bottom_cm: float
    calibration_sd: float
    """The standard deviation of the error that this core shares with others. It is not included in `variance`."""


class IncompleteError(Exception):
    """Raised when a core lacks data that its stock needs. The message gives the reason."""


def _layer_slices(parts: list[Layers], top: float, bottom: float) -> tuple[Floats, Floats]:
    edges = np.unique(np.concatenate([[top, bottom], *(np.r_[each.top, each.bottom] for each in parts)]))
    edges = edges[(edges >= top) & (edges <= bottom)]
    real = np.diff(edges) > _SLACK_CM
    return ((edges[1:] + edges[:-1]) / 2)[real], np.diff(edges)[real]


def _reading_slices(carbon: Layers, top: float, bottom: float) -> tuple[Floats, Floats]:
    """The depth and thickness that each reading stands for. From a gap down, there is one slice with a depth of NaN.

    Evenly spaced readings get equal weights (Eq. 2). Otherwise each stands for the depths that are nearest to it.
    """
    every = np.unique(carbon.top)
    step = float(np.median(np.diff(every))) if len(every) > 1 else 0.0
    depths = every[(every >= top) & (every < bottom)]
    if not len(depths) or depths[0] - top > step + _SLACK_CM:
        raise IncompleteError("its readings start too deep")
    whole = np.flatnonzero(np.append(np.diff(depths), 2 * (bottom - depths[-1])) > 2 * step + _SLACK_CM)
    end = bottom if not len(whole) else depths[whole[0]] + step / 2
    depths = depths[depths <= end]
    if np.all(np.abs(np.diff(depths) - step) < 0.1 * step):
        thickness = np.full(len(depths), (end - top) / len(depths))
    else:
        thickness = np.diff(np.r_[top, (depths[1:] + depths[:-1]) / 2, end])
    return (np.append(depths, np.nan), np.append(thickness, bottom - end)) if end < bottom else (depths, thickness)


def core_stock(
    carbon: Layers, density: Layers, coarse: Layers, top: float, bottom: float, soil_mass: float | None = None
) -> Stock:
    """Compute the carbon stock between two depths in cm, or in the first `soil_mass` t/ha of fine earth below `top`.

    Carbon is in g/kg, density in g/cm3 and coarse fragments in % by volume. Coarse fragments count as zero where they
    were not measured. Measurement errors are propagated as independent (Eqs. 5 and 6). Missing carbon or density is
    never filled in, and raises IncompleteError.

    >>> one = lambda value: Layers(np.array([0.0]), np.array([30.0]), np.array([value]), np.zeros(1))
    >>> core_stock(one(20), one(1.5), one(10), 0, 10).stock
    27.0
    """
    if len(carbon.top) > 0 and np.array_equal(carbon.top, carbon.bottom):
        depths, thickness = _reading_slices(carbon, top, bottom)
    else:
        depths, thickness = _layer_slices([carbon, density, coarse], top, bottom)
    of_carbon, of_density = carbon.weights_at(depths), density.weights_at(depths)
    fine = 1 - coarse.weights_at(depths) @ coarse.value / 100
    mass = 100 * thickness * fine * (of_density @ density.value)
    used = np.ones(len(mass))
    if soil_mass is not None:
        used = np.clip((soil_mass - (np.cumsum(mass) - mass)) / np.maximum(mass, 1e-12), 0, 1)
    for name, weights in (("carbon", of_carbon), ("bulk density", of_density)):
        if len(lacking := np.flatnonzero((weights.sum(axis=1) == 0) & (used > 0))):
            start = top + thickness[: lacking[0]].sum()
            stops = name == "carbon" and not (carbon.bottom > start + _SLACK_CM).any()
            raise IncompleteError(f"it stops short at {start:g} cm" if stops else f"it has no {name} from {start:g} cm")
    content = of_carbon @ carbon.value / 1000
    by_carbon, by_density = (used * mass / 1000) @ of_carbon, (used * 100 * thickness * fine * content) @ of_density
    variance = by_carbon**2 @ carbon.variance + by_density**2 @ density.variance
    shared = float(np.hypot(np.sum(by_carbon * carbon.calibration_sd), np.sum(by_density * density.calibration_sd)))
    stock = float(used * mass @ content)
    return Stock(stock, float(variance), float(used @ mass), float(top + used @ thickness), shared)


def density_from_gamma(
    transmission: Floats, water: Floats, thickness_cm: float, soil: float, of_water: float
) -> Floats:
    """Compute bulk density (n,) from the gamma transmission I / I0 (n,) and the volumetric water content (Eq. 1).

    `soil` and `of_water` are the mass attenuation coefficients of soil and of water, in cm2/g.
    """
    return (-np.log(transmission) / thickness_cm - of_water * water) / soil
