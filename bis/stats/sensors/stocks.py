"""A core's stock of carbon, from layers or from readings (Viscarra Rossel et al. 2016, 2.5)."""

from dataclasses import dataclass

import numpy as np

from bis.stats.arrays import Floats

_SLACK_CM = 1e-3


@dataclass(frozen=True)
class Layers:
    """One property down a core: tops, bottoms, values and error variances (n,). A reading's top is its bottom."""

    top: Floats
    bottom: Floats
    value: Floats
    variance: Floats
    calibration_sd: Floats | float = 0.0
    """Of an error that every value shares, as those predicted by one model do."""

    def weights_at(self, depths: Floats) -> Floats:
        """The weights (m, n) that average what was measured at each depth. A row of zeros means nothing was."""
        depth = depths[:, None]
        covers = ((self.top <= depth) & (depth < self.bottom)) | (
            (self.top == self.bottom) & (np.abs(self.top - depth) < 0.5)
        )
        return covers / np.maximum(covers.sum(axis=1, keepdims=True), 1)


@dataclass(frozen=True)
class Stock:
    """In t/ha: the stock, its error variance and the mass of fine earth; and the depth that they reach."""

    stock: float
    variance: float
    soil_mass: float
    bottom_cm: float
    calibration_sd: float
    """Of the error that it shares with other cores, which `variance` does not hold."""


class IncompleteError(Exception):
    """Why a core has no stock."""


def _layer_slices(parts: list[Layers], top: float, bottom: float) -> tuple[Floats, Floats]:
    edges = np.unique(np.concatenate([[top, bottom], *(np.r_[each.top, each.bottom] for each in parts)]))
    edges = edges[(edges >= top) & (edges <= bottom)]
    real = np.diff(edges) > _SLACK_CM
    return ((edges[1:] + edges[:-1]) / 2)[real], np.diff(edges)[real]


def _reading_slices(carbon: Layers, top: float, bottom: float) -> tuple[Floats, Floats]:
    """Evenly spaced readings weigh alike (Eq. 2), and others by the depth nearest to each. Gaps get a slice of NaN."""
    every = np.unique(carbon.top)
    step = float(np.median(np.diff(every))) if len(every) > 1 else 0.0
    depths = every[(every >= top) & (every < bottom)]
    if not len(depths) or depths[0] - top > step + _SLACK_CM:
        raise IncompleteError("its readings start too deep")
    whole = np.flatnonzero(np.append(np.diff(depths), 2 * (bottom - depths[-1])) > 2 * step + _SLACK_CM)
    end = bottom if not len(whole) else depths[whole[0]] + step / 2
    depths = depths[depths <= end]
    is_even = np.all(np.abs(np.diff(depths) - step) < 0.1 * step)
    thickness = (
        np.full(len(depths), (end - top) / len(depths))
        if is_even
        else np.diff(np.r_[top, (depths[1:] + depths[:-1]) / 2, end])
    )
    return (np.append(depths, np.nan), np.append(thickness, bottom - end)) if end < bottom else (depths, thickness)


def core_stock(
    carbon: Layers, density: Layers, coarse: Layers, top: float, bottom: float, soil_mass: float | None = None
) -> Stock:
    """The stock between two depths in cm, or with `soil_mass` in the first that many t/ha of fine earth below `top`.

    Carbon is in g/kg, density in g/cm3 and coarse fragments in % by volume; where those were not measured they are
    none. The measurements' errors are independent (Eqs. 5 and 6). Nothing that is missing is filled in.

    >>> one = lambda value: Layers(np.array([0.0]), np.array([30.0]), np.array([value]), np.zeros(1))
    >>> core_stock(one(20), one(1.5), one(10), 0, 10).stock
    27.0
    """
    by_readings = len(carbon.top) > 0 and np.array_equal(carbon.top, carbon.bottom)
    depths, thickness = (
        _reading_slices(carbon, top, bottom) if by_readings else _layer_slices([carbon, density, coarse], top, bottom)
    )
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
    return Stock(
        float(used * mass @ content), float(variance), float(used @ mass), float(top + used @ thickness), shared
    )


def density_from_gamma(
    transmission: Floats, water: Floats, thickness_cm: float, soil: float, of_water: float
) -> Floats:
    """Bulk density from I / I0 and the volumetric water content, with attenuation coefficients in cm2/g (Eq. 1)."""
    return (-np.log(transmission) / thickness_cm - of_water * water) / soil
