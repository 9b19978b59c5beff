"""Blending the curves of a process and a forest, with a weight and widths that come from held-out predictions.

Both depend on the distance to the nearest point. Far from the points a forest is surer than it should be.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bis.stats.arrays import TINY, Floats, Integers, Mask
from bis.stats.ensemble.curves import P05, P50, P95, SCORED, SCORES, predictive_loss
from bis.stats.geostatistics.distance_bands import bands_of, between_bands, stretch
from bis.stats.geostatistics.transforms import Transform

_CANDIDATE_WEIGHTS = np.linspace(0, 1, 11)
_USUAL_WEIGHT, _USUAL_WEIGHT_SD = 0.6, 0.2
"""The prior of the process's weight."""
_POINTS_FOR_TAILS = 300
"""The factor that both tails share counts for as much as this many points in either tail's factor."""


@dataclass(frozen=True)
class Votes:
    """The two members' predictions at m places, on the transformed scale, and the distance to the nearest point."""

    mean: Floats
    sd: Floats
    forest: Floats
    distance_m: Floats

    def take(self, chosen: Integers | Mask) -> "Votes":
        """The predictions at some of the places."""
        return Votes(*(column[chosen] for column in vars(self).values()))

    def averaged(self, weight: float | Floats, columns: Integers | slice = slice(None)) -> Floats:
        """The weighted mean (m, k) of the members' quantiles, in which the process has `weight`."""
        process = self.mean[:, None] + self.sd[:, None] * SCORES[columns]
        return weight * process + (1 - weight) * self.forest[:, columns]

    def curves(self, band: "Band", columns: Integers | slice = slice(None)) -> Floats:
        """The blended quantiles (m, k)."""
        median = self.averaged(band.weight, np.array([P50]))
        factors = np.where(SCORES[columns] < 0, band.below, band.above)
        return median + (self.averaged(band.weight, columns) - median) * factors


class Band(NamedTuple):
    """The process's weight, and the factors by which the curve is stretched below and above its median.

    Each is one number, or a column (m, 1) with a number for each place.
    """

    weight: float | Floats = 0.5
    below: float | Floats = 1.0
    above: float | Floats = 1.0


@dataclass(frozen=True)
class Blend:
    """A `Band` at each of some distances from the nearest point. Between those, it changes gradually."""

    distances_m: list[float] = field(default_factory=lambda: [1.0])
    bands: list[Band] = field(default_factory=lambda: [Band()])

    def at(self, distances_m: Floats) -> Band:
        """The weights and factors (m, 1) at distances (m,)."""
        return Band(*(between_bands(distances_m[:, None], self.distances_m, part) for part in np.array(self.bands).T))

    def curves(self, votes: Votes) -> Floats:
        """The blended quantiles (m, k)."""
        return votes.curves(self.at(votes.distance_m))

    @classmethod
    def fit(cls, votes: Votes, observed: Floats, places: Integers, transform: Transform) -> "Blend":
        """Fit to held-out predictions of values (m,), whose places are numbered (m,)."""
        distances, bands = [], []
        for distance_m, inside in bands_of(votes.distance_m, places):
            distances.append(distance_m)
            bands.append(_fit_band(votes.take(inside), observed[inside], len(np.unique(places[inside])), transform))
        return cls(distances, bands)


def _fit_band(votes: Votes, observed: Floats, places: int, transform: Transform) -> Band:
    """The weight is an average over all weights, each by how well it scores.

    A few places thus give about an even blend, and many give the best one.
    """
    amounts = transform.backward(observed)
    loss_by_weight = np.empty(len(_CANDIDATE_WEIGHTS))
    for number, weight in enumerate(_CANDIDATE_WEIGHTS):
        quantiles = votes.curves(_stretched(weight, votes, observed, places, transform), SCORED)
        loss_by_weight[number] = predictive_loss(transform.backward(quantiles), amounts).mean()
    log_likelihood = -places / 2 * np.log(loss_by_weight + TINY)
    log_prior = -((_CANDIDATE_WEIGHTS - _USUAL_WEIGHT) ** 2) / (2 * _USUAL_WEIGHT_SD**2)
    log_posterior = log_likelihood + log_prior
    process_weight = np.average(_CANDIDATE_WEIGHTS, weights=np.exp(log_posterior - log_posterior.max()))
    return _stretched(float(process_weight), votes, observed, places, transform)


def _stretched(weight: float, votes: Votes, observed: Floats, places: int, transform: Transform) -> Band:
    """With the factors that leave 5% of the values beyond each limit. A limit that is zero for sure is left out."""
    low, median, high = votes.averaged(weight, np.array([P05, P50, P95])).T
    # How far each value lies from the median, in distances from the median to the limit.
    under = (median - observed) / np.maximum(median - low, 1e-12)
    over = (observed - median) / np.maximum(high - median, 1e-12)
    has_lower_limit, has_upper_limit = transform.backward(low) != 0, transform.backward(high) != 0
    share = places / len(observed)
    common = stretch(np.maximum(under, over)[has_lower_limit], 0.9, share)
    below = stretch(under[has_lower_limit], 0.95, share, common, _POINTS_FOR_TAILS)
    above = stretch(over[has_upper_limit], 0.95, share, common, _POINTS_FOR_TAILS)
    return Band(weight, below, above)
