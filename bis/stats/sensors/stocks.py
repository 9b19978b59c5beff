"""A core's stock of carbon, from layers or from readings (Viscarra Rossel et al. 2016, 2.5)."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from bis.stats.arrays import Floats, Integers, Mask

STONE_DENSITY = 2.65
"""The density of stones and of mineral particles, in g/cm3."""
DENSEST_SOIL = 2.3
"""No fine earth has a higher bulk density, in g/cm3."""
_SLACK_CM = 1e-3  # a thinner slice is rounding
_AT_READING_CM = 0.5  # a reading holds for the depths within this distance of it
_OUT_OF_REACH_CM = -1e9
_T_HA_PER_G_CM2 = 100


@dataclass(frozen=True)
class Layers:
    """One property down a core: the tops and bottoms in cm, the values and their error variances, each (n,).

    For a sensor reading at a single depth, the top equals the bottom. A value that has no upper bound is infinite.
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
        is_reading_here = (self.top == self.bottom) & (np.abs(self.top - depth) < _AT_READING_CM)
        covers = ((self.top <= depth) & (depth < self.bottom)) | is_reading_here
        ranks = np.where(covers, self.rank, np.inf)
        covers &= ranks == ranks.min(axis=1, keepdims=True, initial=np.inf)
        return covers / np.maximum(covers.sum(axis=1, keepdims=True), 1)

    def covariance(self, weights: Floats) -> Floats:
        """The covariances (m, m) of the errors of the averages that some weights (m, n) make."""
        common_sd = np.sum(weights * np.sqrt(self.core_variance), axis=1)
        independent_variance = self.variance - self.core_variance
        return np.asarray(weights * independent_variance @ weights.T + np.outer(common_sd, common_sd))

    def take(self, chosen: Integers | Mask) -> "Layers":
        """Some of the values."""
        columns = (
            np.zeros(len(self.top)) + getattr(self, field.name) for field in fields(self)
        )  # a number becomes (n,)
        return Layers(*(column[chosen] for column in columns))

    def widened(self, top: float, bottom: float) -> "Layers":
        """Turn each reading into the layer that it stands for. A measured layer of its rank comes before it."""
        is_reading = self.top == self.bottom
        tops, bottoms = self.top.astype(float), self.bottom.astype(float)
        ranks = self.rank + is_reading / 2  # half a rank behind the measured layers
        for rank in np.unique(ranks[is_reading]):
            of_rank = is_reading & (ranks == rank)
            depths, position = np.unique(self.top[of_rank], return_inverse=True)
            tops[of_rank], bottoms[of_rank] = _reach_of_readings(depths, top, bottom)[:, position]
        # A reading that stands for nothing is moved out of reach.
        is_idle = tops == bottoms
        tops[is_idle] = bottoms[is_idle] = _OUT_OF_REACH_CM
        return replace(self, top=tops, bottom=bottoms, rank=ranks)

    def counts_between(self, top: float, bottom: float) -> Mask:
        """Which values (n,) count somewhere between two depths."""
        layers = self.widened(top, bottom)
        return np.asarray(layers.weights_at(_layer_slices([layers], top, bottom)[0]).any(axis=0))


@dataclass(frozen=True)
class Slices:
    """The slices (m,) of a core within which nothing changes, with the t/ha in each cm. That is NaN in a gap."""

    top: Floats
    bottom: Floats
    per_cm: Floats

    @property
    def has_gaps(self) -> bool:
        """Whether the content of any slice is unknown."""
        return bool(np.isnan(self.per_cm).any())

    def per_cm_at(self, depths: Floats) -> Floats:
        """The t/ha in a cm at some depths (z,), which is NaN outside the slices."""
        padded = np.r_[np.nan, self.per_cm, np.nan]
        return np.asarray(padded[np.searchsorted(np.r_[self.top, self.bottom[-1:]], depths, "right")])


@dataclass(frozen=True)
class Stock:
    """A core's carbon stock (t/ha), its error variance, the mass of fine earth (t/ha) and the depth reached."""

    stock: float
    variance: float
    soil_mass: float
    bottom_cm: float
    stones_known: float
    """The share of the depth range in which the coarse fragments were measured."""
    per_content: Floats
    """By how much the stock follows each value (n,) of the content. Errors that cores share are carried by this."""
    per_density: Floats
    slices: Slices


def reaches(mass: float | Floats, soil_mass: float) -> Any:
    """Whether a mass of soil is as much as the one that is asked for, but for rounding."""
    return mass >= soil_mass * (1 - 1e-9)


class IncompleteError(Exception):
    """Raised when a core lacks data that its stock needs. The message gives the reason."""


class MissingDensityError(IncompleteError):
    """The core has no bulk density at a depth that its stock needs."""


def _layer_slices(properties: list[Layers], top: float, bottom: float) -> tuple[Floats, Floats]:
    """The middles and the thicknesses (m,) of the slices between two depths, within which no property changes."""
    edges = np.unique(np.concatenate([[top, bottom], *(np.r_[layers.top, layers.bottom] for layers in properties)]))
    edges = edges[(edges >= top) & (edges <= bottom)]
    is_slice = np.diff(edges) > _SLACK_CM
    return ((edges[1:] + edges[:-1]) / 2)[is_slice], np.diff(edges)[is_slice]


def _reach_of_readings(depths: Floats, top: float, bottom: float) -> Floats:
    """The tops and bottoms (2, n) of the layers that readings at rising depths (n,) stand for.

    Evenly spaced readings that are centred in the depth range get equal weights (Eq. 2). Otherwise each stands for the
    depths that are nearest to it, up to the usual distance between the readings.
    """
    step = float(np.median(np.diff(depths))) if len(depths) > 1 else 0.0
    inside = (depths >= top) & (depths < bottom)
    count = inside.sum()
    even_depths = top + (np.arange(count) + 0.5) * (bottom - top) / max(count, 1)
    are_centred = count > 0 and np.all(np.abs(depths[inside] - even_depths) < 0.25 * step)
    if are_centred and bottom - top < (count + 1) * step:
        reach = np.array([depths, depths], float)
        edges = np.linspace(top, bottom, count + 1)
        reach[:, inside] = edges[:-1], edges[1:]
        return reach
    halfway = np.r_[-np.inf, (depths[1:] + depths[:-1]) / 2, np.inf]
    return np.array([np.maximum(halfway[:-1], depths - step), np.minimum(halfway[1:], depths + step)])


def _fine_earth(density: Floats, stones: Floats, variance: Floats, by_mass: bool) -> tuple[Floats, Floats, Floats]:
    """The expected g of fine earth in a cm3 of soil, and its derivatives by the density and by the share of stones."""
    if not by_mass:
        return density * (1 - stones), 1 - stones, -density
    density_ratio = np.maximum(density, 1e-9) / STONE_DENSITY
    volume = 1 - stones + stones * density_ratio  # of the soil, in volumes of as much mass of fine earth
    # The share by volume is not linear in the share by mass, so its mean has a second-order term.
    fine_share = (1 - stones) / volume - variance * density_ratio * (1 - density_ratio) / volume**3
    by_density = ((1 - stones) / volume) ** 2
    by_stones = -density * density_ratio / volume**2
    return density * np.maximum(fine_share, 0), by_density, by_stones


def core_stock(
    carbon: Layers,
    density: Layers,
    coarse: Layers,
    top: float,
    bottom: float,
    soil_mass: float | None = None,
    stones_by_mass: bool = False,
    allows_gaps: bool = False,
) -> Stock:
    """Compute the carbon stock between two depths in cm, or in the first `soil_mass` t/ha of fine earth below `top`.

    Carbon is in g/kg, the density of the fine earth in g/cm3 and coarse fragments in % by volume or by mass. Coarse
    fragments count as zero where they were not measured. The errors of different measurements are independent (Eqs. 5
    and 6), apart from their `core_variance`. Missing carbon or density is never filled in, and raises IncompleteError.
    If it `allows_gaps`, the depths without carbon are left out instead.
    A mass that ends within a layer is read from a spline through the layers, for which those below it count too.

    >>> core = lambda value: Layers(np.array([0.0]), np.array([30.0]), np.array([value]), np.zeros(1))
    >>> core_stock(core(20), core(1.5), core(10), 0, 10).stock
    27.0
    """
    carbon, density, coarse = properties = [layers.widened(top, bottom) for layers in (carbon, density, coarse)]
    depths, thickness = _layer_slices(properties, top, bottom)
    carbon_weights, density_weights, stone_weights = (layers.weights_at(depths) for layers in properties)

    # The fine earth in each slice, and how much of each slice counts.
    stones = stone_weights @ coarse.value / 100
    stone_covariance = coarse.covariance(stone_weights) / 100**2
    slice_density = density_weights @ np.nan_to_num(density.value, posinf=0)
    fine_earth, by_density, by_stones = _fine_earth(slice_density, stones, np.diag(stone_covariance), stones_by_mass)
    slice_mass = _T_HA_PER_G_CM2 * thickness * fine_earth
    share_used = _shares_within(slice_mass, soil_mass)
    is_gap = allows_gaps & ~carbon_weights.any(axis=1) & (stones < 1)
    end_cm = top + float(share_used @ thickness)
    share_used[is_gap] = 0
    is_needed = (share_used > 0) & (stones < 1)
    _require_values(
        carbon, carbon_weights[is_needed], density, density_weights[is_needed], (depths - thickness / 2)[is_needed]
    )

    content = carbon_weights @ np.nan_to_num(carbon.value, posinf=0) / 1000  # from g/kg to a share
    mass = share_used * slice_mass
    stock = float(mass @ content)

    mass_per_density = _T_HA_PER_G_CM2 * share_used * thickness
    content_covariance = carbon.covariance(carbon_weights) / 1000**2
    density_covariance = density.covariance(density_weights)
    mass_covariance = np.outer(mass_per_density, mass_per_density) * (
        np.outer(by_density, by_density) * density_covariance
        + np.outer(by_stones, by_stones) * stone_covariance
        + (0 if stones_by_mass else density_covariance * stone_covariance)
    )
    if soil_mass is not None and reaches(mass.sum(), soil_mass):
        is_measured = _is_measured(carbon, carbon_weights) & _is_measured(density, density_weights)
        above_any_gap = np.logical_and.accumulate(is_measured | (stones >= 1))
        stock = _stock_in_mass(
            soil_mass, slice_mass[above_any_gap], content[above_any_gap], carbon_weights[above_any_gap]
        )
        # In a fixed mass of soil, more fine earth higher up takes the place of as much of the deepest.
        stock_per_mass = content - content[is_needed][-1]
        from_both = 0.0
    else:
        stock_per_mass = content
        from_both = np.sum(content_covariance * mass_covariance)
    from_contents = mass @ content_covariance @ mass
    from_masses = stock_per_mass @ mass_covariance @ stock_per_mass
    variance = from_contents + from_masses + from_both
    per_content = mass / 1000 @ carbon_weights
    per_density = (stock_per_mass * mass_per_density * by_density) @ density_weights

    used_cm = float(share_used @ thickness)
    with_stones_cm = float(share_used * thickness @ stone_weights.any(axis=1))
    stones_known = round(with_stones_cm / used_cm, 6) if used_cm else 1.0
    per_cm = np.where(is_gap, np.nan, slice_mass * content / thickness)
    slices = Slices((depths - thickness / 2).round(6), (depths + thickness / 2).round(6), per_cm)
    return Stock(stock, float(variance), float(mass.sum()), end_cm, stones_known, per_content, per_density, slices)


def _shares_within(slice_mass: Floats, soil_mass: float | None) -> Floats:
    """The share (m,) of each slice that lies in the first `soil_mass` t/ha. Without such a mass, all of each counts."""
    if soil_mass is None:
        return np.ones(len(slice_mass))
    mass_above = np.cumsum(slice_mass) - slice_mass
    shares = np.clip((soil_mass - mass_above) / np.maximum(slice_mass, 1e-12), 0, 1)
    shares[reaches(mass_above, soil_mass)] = 0  # rounding must not reach into the next layer
    return shares


def _is_measured(layers: Layers, weights: Floats) -> Mask:
    """Which slices (m,) have a value, and none that is only known to be above a bound."""
    return np.asarray(weights.any(axis=1) & (weights @ np.isinf(layers.value) == 0))


def _require_values(
    carbon: Layers, carbon_weights: Floats, density: Layers, density_weights: Floats, tops: Floats
) -> None:
    """Raise IncompleteError unless all the slices, which start at `tops` (m,), have carbon and density."""
    without_carbon = tops[~carbon_weights.any(axis=1)]
    if len(without_carbon):
        if (carbon.bottom > without_carbon[0] + _SLACK_CM).any():
            raise IncompleteError(f"it has no carbon from {without_carbon[0]:g} cm")
        raise IncompleteError(f"it stops short at {without_carbon[0]:g} cm")
    _require_bounded("carbon", carbon, carbon_weights, tops)
    without_density = tops[~density_weights.any(axis=1)]
    if len(without_density):
        raise MissingDensityError(f"it has no bulk density from {without_density[0]:g} cm")
    _require_bounded("bulk density", density, density_weights, tops)


def _require_bounded(name: str, layers: Layers, weights: Floats, tops: Floats) -> None:
    unbounded = tops[weights @ np.isinf(layers.value) > 0]
    if len(unbounded):
        raise IncompleteError(f"its {name} from {unbounded[0]:g} cm is only known to be above a limit")


def _stock_in_mass(soil_mass: float, masses: Floats, contents: Floats, samples: Floats) -> float:
    """The carbon in the top `soil_mass` t/ha, by a monotone spline of cumulative stock on mass (Wendt and Hauser 2013).

    The bottom of a layer mostly holds less than its mean, so an even cut would give too little. `masses` and `contents`
    (m,) are of slices down the core. Those with the same weights of the `samples` (m, n) are one measured layer.
    """
    from scipy.interpolate import PchipInterpolator

    ends_a_layer = np.append((samples[1:] != samples[:-1]).any(axis=1), True)
    mass_above = np.append(0, np.cumsum(masses)[ends_a_layer])
    stock_above = np.append(0, np.cumsum(masses * contents)[ends_a_layer])
    mass_above, first = np.unique(mass_above, return_index=True)  # a layer of stones alone adds nothing
    return float(PchipInterpolator(mass_above, stock_above[first])(soil_mass))


def density_from_gamma(
    transmission: Floats, water: Floats, thickness_cm: float, soil: float, of_water: float
) -> Floats:
    """Compute bulk density (n,) from the gamma transmission I / I0 (n,) and the volumetric water content (Eq. 1).

    `soil` and `of_water` are the mass attenuation coefficients of soil and of water, in cm2/g.
    """
    attenuation_per_cm = -np.log(transmission) / thickness_cm  # Beer and Lambert's law
    return (attenuation_per_cm - of_water * water) / soil
