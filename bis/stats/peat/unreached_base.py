"""How thick the peat was where a boring ended in it, so that only a lower bound is known."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaincinv, gammaincc, gammainccinv

from bis.errors import BisError
from bis.stats.arrays import TINY, Floats

FEWEST_THICKNESSES = 30
"""The fewest uncensored thicknesses of peat to which a tail is fitted."""


@dataclass(frozen=True)
class PaperTail:
    """The bound times one plus a beta(2, 5) variable, and at most `cap` (Kempen et al. 2015, 2.4.1).

    A bound of zero says only that there is peat, so that thickness is uniform up to the `thickest` that was seen.
    """

    cap: float
    thickest: float

    @classmethod
    def of(cls, lower: Floats, upper: Floats) -> "PaperTail":
        """Cap the tail at the largest uncensored thickness, unless a bound shows that there is thicker peat."""
        censored = np.isinf(upper)
        thickest_measured = float(upper[~censored].max(initial=0))
        highest_bound = float(lower[censored].max(initial=0))
        thickest = max(thickest_measured, highest_bound)
        if censored.any() and not thickest:
            raise BisError("The observations say only that there is peat, and none says how much.", "Load thicknesses.")
        return cls(thickest_measured if thickest_measured > highest_bound else np.inf, thickest)

    def quantiles(self, lower: Floats, levels: Floats) -> Floats:
        """The thickness (n, k) beyond each `lower` bound (n, 1), at the probability `levels` (k,)."""
        beyond = np.minimum(lower * (1 + betaincinv(2, 5, levels)), self.cap)
        return np.where(lower > 0, beyond, self.thickest * levels)


@dataclass(frozen=True)
class GammaTail:
    """The part beyond the bound of a gamma distribution that all the thicknesses of peat follow."""

    shape: float
    scale: float

    @classmethod
    def fit(cls, lower: Floats, upper: Floats) -> "GammaTail | None":
        """Fit exact, interval and censored thicknesses (n,) by maximum likelihood. With too few there is no fit."""
        if np.sum((lower > 0) & np.isfinite(upper)) < FEWEST_THICKNESSES:
            return None
        rounding = 0.5 * (lower == upper)  # thicknesses are recorded in whole cm
        bounds = np.column_stack([np.maximum(lower - rounding, 0), upper + rounding])[lower > 0]
        bounds, repeats = np.unique(bounds, axis=0, return_counts=True)

        def misfit(logs: Floats) -> float:
            shape, mean = np.exp(logs)
            above_lower, above_upper = gammaincc(shape, bounds * shape / mean).T
            return -repeats @ np.log(np.maximum(above_lower - above_upper, TINY))

        start = np.log([1.5, np.average(bounds[:, 0], weights=repeats) + 1])
        shape, mean = np.exp(minimize(misfit, start, method="Nelder-Mead", bounds=[(-2, 4), (-2, 9)]).x)
        return cls(float(shape), float(mean / shape))

    def quantiles(self, lower: Floats, levels: Floats) -> Floats:
        """The thickness (n, k) beyond each `lower` bound (n, 1), at the probability `levels` (k,)."""
        share_beyond = np.maximum(gammaincc(self.shape, lower / self.scale), 1e-280)
        return np.maximum(self.scale * gammainccinv(self.shape, share_beyond * (1 - levels)), lower)


Tail = PaperTail | GammaTail
