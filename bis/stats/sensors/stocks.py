"""A core's stock of carbon, from layers or from readings (Viscarra Rossel et al. 2016, 2.5)."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from bis.stats.arrays import Floats, Integers, Mask

STONE_DENSITY = 2.65
"""The density of stones and of mineral particles, in g/cm3."""
_SLACK_CM = 1e-3


@dataclass(frozen=True)
class Layers:
    """One property down a core: the tops and bottoms in cm, the values and their error variances, each (n,).

    For a sensor reading at a single depth, the top equals the bottom. A value that has no upper limit is infinite.
    """

    top: Floats
    bottom: Floats
    value: Floats
    variance: Floats
    calibration_sd: Floats | float = 0.0
    """The standard deviation of an error that all the values share, as the predictions of one model do."""
    core_variance: Floats | float = 0.0
    """The part of `variance` that the values of this core have in common."""
    rank: Floats | float = 0.0
    """Where several values cover a depth, only those of the lowest rank count."""

    def weights_at(self, depths: Floats) -> Floats:
        """The weights (m, n) that average the values measured at each depth (m,). A row is zero if there are none."""
        depth = depths[:, None]
        is_reading_here = (self.top == self.bottom) & (np.abs(self.top - depth) < 0.5)
        covers = ((self.top <= depth) & (depth < self.bottom)) | is_reading_here
        ranks = np.where(covers, self.rank, np.inf)
        covers &= ranks == ranks.min(axis=1, keepdims=True, initial=np.inf)
        return covers / np.maximum(covers.sum(axis=1, keepdims=True), 1)

    def covariance(self, weights: Floats) -> Floats:
        """The covariances (m, m) of the errors of the averages that some weights (m, n) make."""
        common = np.sum(weights * np.sqrt(self.core_variance), axis=1)
        return np.asarray(weights * (self.variance - self.core_variance) @ weights.T + np.outer(common, common))

    def take(self, chosen: Integers | Mask) -> "Layers":
        """Some of the values."""
        return Layers(*((np.zeros(len(self.top)) + getattr(self, each.name))[chosen] for each in fields(self)))

    def widened(self, top: float, bottom: float) -> "Layers":
        """Turn each reading into the layer that it stands for. A measured layer of its rank comes before it."""
        is_reading = self.top == self.bottom
        tops, bottoms, ranks = self.top.astype(float), self.bottom.astype(float), self.rank + is_reading / 2
        for rank in np.unique(ranks[is_reading]):
            own = is_reading & (ranks == rank)
            depths, position = np.unique(self.top[own], return_inverse=True)
            tops[own], bottoms[own] = _reach_of_readings(depths, top, bottom)[:, position]
        # A reading that stands for nothing is moved out of reach.
        is_idle = tops == bottoms
        tops[is_idle] = bottoms[is_idle] = -1e9
        return replace(self, top=tops, bottom=bottoms, rank=ranks)

    def counts_between(self, top: float, bottom: float) -> Mask:
        """Which values (n,) count somewhere between two depths."""
        layers = self.widened(top, bottom)
        return np.asarray(layers.weights_at(_layer_slices([layers], top, bottom)[0]).any(axis=0))


@dataclass(frozen=True)
class Stock:
    """A core's carbon stock (t/ha), its error variance, the mass of fine earth (t/ha) and the depth reached."""

    stock: float
    variance: float
    soil_mass: float
    bottom_cm: float
    calibration_sd: float
    """The standard deviation of the error that this core shares with others. It is not included in `variance`."""
    stones_known: float = 1.0
    """The share of the depth range in which the coarse fragments were measured."""


def reaches(mass: float | Floats, soil_mass: float) -> Any:
    """Whether a mass of soil is as much as the one that is asked for, but for rounding."""
    return mass >= soil_mass * (1 - 1e-9)


class IncompleteError(Exception):
    """Raised when a core lacks data that its stock needs. The message gives the reason."""


def _layer_slices(parts: list[Layers], top: float, bottom: float) -> tuple[Floats, Floats]:
    edges = np.unique(np.concatenate([[top, bottom], *(np.r_[each.top, each.bottom] for each in parts)]))
    edges = edges[(edges >= top) & (edges <= bottom)]
    real = np.diff(edges) > _SLACK_CM
    return ((edges[1:] + edges[:-1]) / 2)[real], np.diff(edges)[real]


def _reach_of_readings(depths: Floats, top: float, bottom: float) -> Floats:
    """The tops and bottoms (2, n) of the layers that readings at rising depths (n,) stand for.

    Evenly spaced readings that are centred in the depth range get equal weights (Eq. 2). Otherwise each stands for the
    depths that are nearest to it, up to the usual distance between the readings.
    """
    step = float(np.median(np.diff(depths))) if len(depths) > 1 else 0.0
    inside = (depths >= top) & (depths < bottom)
    centres = top + (np.arange(inside.sum()) + 0.5) * (bottom - top) / max(inside.sum(), 1)
    if (
        inside.any()
        and np.all(np.abs(depths[inside] - centres) < 0.25 * step)
        and bottom - top < (inside.sum() + 1) * step
    ):
        reach = np.array([depths, depths], float)
        edges = np.linspace(top, bottom, inside.sum() + 1)
        reach[:, inside] = edges[:-1], edges[1:]
        return reach
    halfway = np.r_[-np.inf, (depths[1:] + depths[:-1]) / 2, np.inf]
    return np.array([np.maximum(halfway[:-1], depths - step), np.minimum(halfway[1:], depths + step)])


def _fine_earth(density: Floats, stones: Floats, variance: Floats, by_mass: bool) -> tuple[Floats, Floats, Floats]:
    """The expected g of fine earth in a cm3 of soil, and its derivatives by the density and by the share of stones."""
    if not by_mass:
        return density * (1 - stones), 1 - stones, -density
    ratio = np.maximum(density, 1e-9) / STONE_DENSITY
    volume = 1 - stones + stones * ratio
    share = (1 - stones) / volume - variance * ratio * (1 - ratio) / volume**3
    return density * np.maximum(share, 0), ((1 - stones) / volume) ** 2, -density * ratio / volume**2


def core_stock(
    carbon: Layers,
    density: Layers,
    coarse: Layers,
    top: float,
    bottom: float,
    soil_mass: float | None = None,
    stones_by_mass: bool = False,
) -> Stock:
    """Compute the carbon stock between two depths in cm, or in the first `soil_mass` t/ha of fine earth below `top`.

    Carbon is in g/kg, the density of the fine earth in g/cm3 and coarse fragments in % by volume or by mass. Coarse
    fragments count as zero where they were not measured. The errors of different measurements are independent (Eqs. 5
    and 6), apart from their `core_variance`. Missing carbon or density is never filled in, and raises IncompleteError.
    A mass that ends within a layer is read from a spline through the layers, for which those below it count too.

    >>> one = lambda value: Layers(np.array([0.0]), np.array([30.0]), np.array([value]), np.zeros(1))
    >>> core_stock(one(20), one(1.5), one(10), 0, 10).stock
    27.0
    """
    carbon, density, coarse = parts = [each.widened(top, bottom) for each in (carbon, density, coarse)]
    depths, thickness = _layer_slices(parts, top, bottom)
    of_carbon, of_density, of_stones = (each.weights_at(depths) for each in parts)
    stones, among_stones = of_stones @ coarse.value / 100, coarse.covariance(of_stones) / 1e4
    fine, by_density, by_stones = _fine_earth(
        of_density @ np.nan_to_num(density.value, posinf=0), stones, np.diag(among_stones), stones_by_mass
    )
    mass, used = 100 * thickness * fine, np.ones(len(fine))
    if soil_mass is not None:
        used = np.clip((soil_mass - (np.cumsum(mass) - mass)) / np.maximum(mass, 1e-12), 0, 1)
        used[reaches(np.cumsum(mass) - mass, soil_mass)] = 0  # rounding must not reach into the next layer
    needed, starts = (used > 0) & (stones < 1), depths - thickness / 2
    for name, layers, weights in (("carbon", carbon, of_carbon), ("bulk density", density, of_density)):
        if len(lacking := starts[needed & ~weights.any(axis=1)]):
            stops = name == "carbon" and not (carbon.bottom > lacking[0] + _SLACK_CM).any()
            raise IncompleteError(
                f"it stops short at {lacking[0]:g} cm" if stops else f"it has no {name} from {lacking[0]:g} cm"
            )
        if len(unbounded := starts[needed & (weights @ np.isinf(layers.value) > 0)]):
            raise IncompleteError(f"its {name} from {unbounded[0]:g} cm is only known to be above a limit")
    content, column = of_carbon @ np.nan_to_num(carbon.value, posinf=0) / 1000, 100 * used * thickness
    among_contents, among_densities = carbon.covariance(of_carbon) / 1e6, density.covariance(of_density)
    among_masses = np.outer(column, column) * (
        np.outer(by_density, by_density) * among_densities
        + np.outer(by_stones, by_stones) * among_stones
        + (0 if stones_by_mass else among_densities * among_stones)
    )
    whole_mass, mass = mass, used * mass
    stock = float(mass @ content)
    if soil_mass is not None and reaches(mass.sum(), soil_mass):
        is_known = np.ones(len(mass), bool)
        for layers, weights in ((carbon, of_carbon), (density, of_density)):
            is_known &= (weights.any(axis=1) & (weights @ np.isinf(layers.value) == 0)) | (stones >= 1)
        known = np.logical_and.accumulate(is_known)
        stock = _stock_in_mass(soil_mass, whole_mass[known], content[known], of_carbon[known])
        # In a fixed mass of soil, more fine earth higher up takes the place of as much of the deepest.
        effect, of_both = content - content[needed][-1], 0.0
    else:
        effect, of_both = content, np.sum(among_contents * among_masses)
    variance = mass @ among_contents @ mass + effect @ among_masses @ effect + of_both
    shared = np.hypot(
        np.sum(mass / 1000 @ of_carbon * carbon.calibration_sd),
        np.sum((effect * column * by_density) @ of_density * density.calibration_sd),
    )
    reached = float(used @ thickness)
    stones_known = round(float(used * thickness @ of_stones.any(axis=1)) / reached, 6) if reached else 1.0
    return Stock(stock, float(variance), float(mass.sum()), top + reached, float(shared), stones_known)


def _stock_in_mass(soil_mass: float, masses: Floats, contents: Floats, samples: Floats) -> float:
    """The carbon in the top `soil_mass` t/ha, by a monotone spline of cumulative stock on mass (Wendt and Hauser 2013).

    The bottom of a layer mostly holds less than its mean, so an even cut would give too little. `masses` and `contents`
    (m,) are of slices down the core. Those with the same weights of the `samples` (m, n) are one measured layer.
    """
    from scipy.interpolate import PchipInterpolator

    ends_a_layer = np.append((samples[1:] != samples[:-1]).any(axis=1), True)
    mass_above, stock_above = (
        np.append(0, np.cumsum(amounts)[ends_a_layer]) for amounts in (masses, masses * contents)
    )
    mass_above, first = np.unique(mass_above, return_index=True)  # a layer of stones alone adds nothing
    return float(PchipInterpolator(mass_above, stock_above[first])(soil_mass))


def density_from_gamma(
    transmission: Floats, water: Floats, thickness_cm: float, soil: float, of_water: float
) -> Floats:
    """Compute bulk density (n,) from the gamma transmission I / I0 (n,) and the volumetric water content (Eq. 1).

    `soil` and `of_water` are the mass attenuation coefficients of soil and of water, in cm2/g.
    """
    return (-np.log(transmission) / thickness_cm - of_water * water) / soil
