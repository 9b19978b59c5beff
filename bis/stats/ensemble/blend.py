"""Blending the curves of a process and a forest, with a weight and widths that come from held-out predictions."""

from dataclasses import dataclass, replace

import numpy as np

from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.ensemble.curves import LEVELS, P05, P50, P95, SCORED, SCORES, WEIGHTS, predictive_loss
from bis.stats.geostatistics.transforms import Transform, backward

_WEIGHTS = np.linspace(0, 1, 11)
_PRIOR_POINTS = 30
"""The members' own widths count for as much as this many held-out points."""
_POINTS_FOR_TAILS = 300
_FEWEST_AMOUNTS = 10


@dataclass(frozen=True)
class Votes:
    """The two members' predictions at m places, on the transformed scale. `presence` is 1 unless zeros are modelled."""

    mean: Floats
    sd: Floats
    forest: Floats
    presence: Floats

    def take(self, chosen: Integers | Mask) -> "Votes":
        """The predictions at some of the places."""
        return Votes(*(each[chosen] for each in vars(self).values()))

    def averaged(self, weight: float, columns: Integers | slice = slice(None)) -> Floats:
        """The weighted mean (m, k) of the members' quantiles, in which the process has `weight`."""
        process = self.mean[:, None] + self.sd[:, None] * SCORES[columns]
        return weight * process + (1 - weight) * self.forest[:, columns]


@dataclass(frozen=True)
class Blend:
    """The process's weight, and the factors by which the curve is stretched below and above its median.

    With zeros, the blend of a normal curve and a forest has too many small amounts. `amounts` (2, k) then pairs the
    quantiles of all the held-out amounts as they were predicted with those that were observed.
    """

    weight: float = 0.5
    below: float = 1.0
    above: float = 1.0
    amounts: Floats | None = None

    def curves(self, votes: Votes, has_zeros: bool, columns: Integers | slice = slice(None)) -> Floats:
        """The blended quantiles (m, k)."""
        median = votes.averaged(self.weight, np.array([P50]))
        factors = np.where(SCORES[columns] < 0, self.below, self.above)
        curves = median + (votes.averaged(self.weight, columns) - median) * factors
        if self.amounts is not None:
            curves = curves + np.interp(curves, self.amounts[0], self.amounts[1] - self.amounts[0])
        return np.maximum(curves, 0) * (LEVELS[columns] > 1 - votes.presence[:, None]) if has_zeros else curves

    @classmethod
    def fit(cls, votes: Votes, observed: Floats, places: int, transform: Transform, has_zeros: bool) -> "Blend":
        """Fit to held-out predictions of values (m,) at a number of places.

        The weight is an average over all weights, each by how well it scores. A few places thus give about an even
        blend, and many give the best one.
        """
        losses = np.empty(len(_WEIGHTS))
        for number, weight in enumerate(_WEIGHTS):
            quantiles = cls._stretched(weight, votes, observed, places).curves(votes, has_zeros, SCORED)
            losses[number] = predictive_loss(backward(transform, quantiles), backward(transform, observed)).mean()
        belief = -places / 2 * np.log(losses + 1e-300) - (_WEIGHTS - 0.6) ** 2 / (2 * 0.2**2)
        weight = np.average(_WEIGHTS, weights=np.exp(belief - belief.max()))
        found = cls._stretched(float(weight), votes, observed, places)
        return found._with_amounts(votes, observed) if has_zeros else found

    def _with_amounts(self, votes: Votes, observed: Floats) -> "Blend":
        some = votes.take(np.arange(0, len(observed), len(observed) // 5000 + 1))
        is_present, amounts = 1 - some.presence[:, None] < LEVELS, observed[observed > 0]
        if len(amounts) < _FEWEST_AMOUNTS or not is_present.any():
            return self
        levels, weights = np.linspace(0.05, 0.95, 10), (WEIGHTS * is_present)[is_present]
        predicted = np.quantile(self.curves(some, False)[is_present], levels, weights=weights, method="inverted_cdf")
        trust = len(amounts) / (len(amounts) + _FEWEST_AMOUNTS)
        return replace(
            self, amounts=np.array([predicted, predicted + trust * (np.quantile(amounts, levels) - predicted)])
        )

    @classmethod
    def _stretched(cls, weight: float, votes: Votes, observed: Floats, places: int) -> "Blend":
        """With the factors that leave 5% of the values beyond each limit. A limit that is zero for sure is left out."""
        low, median, high = votes.averaged(weight, np.array([P05, P50, P95])).T
        under = (median - observed) / np.maximum(median - low, 1e-12)
        over = (observed - median) / np.maximum(high - median, 1e-12)
        both = _factor(np.maximum(under, over)[votes.presence > 0.95], 0.9, places / len(observed), 1.0, _PRIOR_POINTS)
        tails = under[votes.presence > 0.95], over[votes.presence > 0.05]
        below, above = (_factor(each, 0.95, places / len(observed), both, _POINTS_FOR_TAILS) for each in tails)
        return cls(weight, below, above)


def _factor(ratios: Floats, level: float, share: float, prior: float, prior_points: int) -> float:
    """A quantile of the ratios, drawn toward `prior` if they are few. They count for `share` of a point each."""
    if not len(ratios):
        return prior
    found, trust = np.quantile(ratios, level, method="weibull"), len(ratios) / (len(ratios) + prior_points / share)
    return float(np.clip(found, 0.1, 10) ** trust * prior ** (1 - trust))
