"""Blending the curves of a process and a forest, with a weight and widths that come from held-out predictions."""

from dataclasses import dataclass, replace

import numpy as np

from bis.stats.arrays import TINY, Floats, Integers, Mask
from bis.stats.ensemble.curves import LEVELS, P05, P50, P95, SCORED, SCORES, WEIGHTS, predictive_loss
from bis.stats.geostatistics.transforms import Transform, backward

_CANDIDATE_WEIGHTS = np.linspace(0, 1, 11)
_USUAL_WEIGHT, _USUAL_WEIGHT_SD = 0.6, 0.2
"""The prior of the process's weight."""
_PRIOR_POINTS = 30
"""The members' own widths count for as much as this many held-out points."""
_POINTS_FOR_TAILS = 300
"""The factor that both tails share counts for as much as this many points in either tail's factor."""
_FEWEST_AMOUNTS = 10
_MOST_POOLED = 5000
_FACTOR_BOUNDS = (0.1, 10)


@dataclass(frozen=True)
class Votes:
    """The two members' predictions at m places, on the transformed scale. `presence` is 1 unless zeros are modelled."""

    mean: Floats
    sd: Floats
    forest: Floats
    presence: Floats

    def take(self, chosen: Integers | Mask) -> "Votes":
        """The predictions at some of the places."""
        return Votes(*(column[chosen] for column in vars(self).values()))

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
        if not has_zeros:
            return curves
        is_above_zeros = LEVELS[columns] > 1 - votes.presence[:, None]
        return np.maximum(curves, 0) * is_above_zeros

    @classmethod
    def fit(cls, votes: Votes, observed: Floats, places: int, transform: Transform, has_zeros: bool) -> "Blend":
        """Fit to held-out predictions of values (m,) at a number of places.

        The weight is an average over all weights, each by how well it scores. A few places thus give about an even
        blend, and many give the best one.
        """
        loss_by_weight = np.empty(len(_CANDIDATE_WEIGHTS))
        for number, weight in enumerate(_CANDIDATE_WEIGHTS):
            quantiles = cls._stretched(weight, votes, observed, places).curves(votes, has_zeros, SCORED)
            loss_by_weight[number] = predictive_loss(
                backward(transform, quantiles), backward(transform, observed)
            ).mean()
        # With few places the best-scoring weight is mostly chance, so all weights are averaged by their posterior.
        log_likelihood = -places / 2 * np.log(loss_by_weight + TINY)
        log_prior = -((_CANDIDATE_WEIGHTS - _USUAL_WEIGHT) ** 2) / (2 * _USUAL_WEIGHT_SD**2)
        log_posterior = log_likelihood + log_prior
        process_weight = np.average(_CANDIDATE_WEIGHTS, weights=np.exp(log_posterior - log_posterior.max()))
        blend = cls._stretched(float(process_weight), votes, observed, places)
        return blend._with_amounts(votes, observed) if has_zeros else blend

    def _with_amounts(self, votes: Votes, observed: Floats) -> "Blend":
        """With the `amounts` that move the predicted ones towards the observed, the further the more there are."""
        sample = votes.take(np.arange(0, len(observed), len(observed) // _MOST_POOLED + 1))
        is_present = 1 - sample.presence[:, None] < LEVELS
        amounts = observed[observed > 0]
        if len(amounts) < _FEWEST_AMOUNTS or not is_present.any():
            return self
        levels = np.linspace(0.05, 0.95, 10)
        pooled = self.curves(sample, has_zeros=False)[is_present]
        predicted = np.quantile(pooled, levels, weights=(WEIGHTS * is_present)[is_present], method="inverted_cdf")
        trust = len(amounts) / (len(amounts) + _FEWEST_AMOUNTS)
        corrected = predicted + trust * (np.quantile(amounts, levels) - predicted)
        return replace(self, amounts=np.array([predicted, corrected]))

    @classmethod
    def _stretched(cls, weight: float, votes: Votes, observed: Floats, places: int) -> "Blend":
        """With the factors that leave 5% of the values beyond each limit. A limit that is zero for sure is left out."""
        low, median, high = votes.averaged(weight, np.array([P05, P50, P95])).T
        # How far each value lies from the median, in distances from the median to the limit.
        under = (median - observed) / np.maximum(median - low, 1e-12)
        over = (observed - median) / np.maximum(high - median, 1e-12)
        has_lower_limit, has_upper_limit = votes.presence > 0.95, votes.presence > 0.05
        share = places / len(observed)
        common = _factor(np.maximum(under, over)[has_lower_limit], 0.9, share, 1.0, _PRIOR_POINTS)
        below = _factor(under[has_lower_limit], 0.95, share, common, _POINTS_FOR_TAILS)
        above = _factor(over[has_upper_limit], 0.95, share, common, _POINTS_FOR_TAILS)
        return cls(weight, below, above)


def _factor(ratios: Floats, level: float, share: float, prior: float, prior_points: int) -> float:
    """A quantile of the ratios, drawn toward `prior` if they are few. They count for `share` of a point each."""
    if not len(ratios):
        return prior
    quantile = np.clip(np.quantile(ratios, level, method="weibull"), *_FACTOR_BOUNDS)
    trust = len(ratios) / (len(ratios) + prior_points / share)
    return float(quantile**trust * prior ** (1 - trust))
