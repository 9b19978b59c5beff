"""How thick the peat was where a boring ended in it, so that only a lower bound is known."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaincinv, gammaincc, gammainccinv

from bis.errors import BisError
from bis.stats.arrays import TINY, Floats

FEWEST_THICKNESSES = 30
"""The fewest uncensored thicknesses of peat to which a tail is fitted."""
_SKEW_SD = 0.5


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
class FittedTail:
    """The part beyond the bound of a generalised gamma distribution that all the thicknesses of peat follow.

    In Prentice's (1974) form, the logarithm of the thickness has a `centre`, a `spread` and a `skew` to the left.
    Without skew the thickness is lognormal, and with a skew that equals the spread it has a gamma distribution.
    """

    centre: float
    spread: float
    skew: float

    @classmethod
    def fit(cls, lower: Floats, upper: Floats) -> "FittedTail | None":
        """Fit exact, interval and censored thicknesses (n,) by maximum likelihood. With too few there is no fit."""
        if np.sum((lower > 0) & np.isfinite(upper)) < FEWEST_THICKNESSES:
            return None
        rounding = 0.5 * (lower == upper)  # thicknesses are recorded in whole cm
        bounds = np.column_stack([np.maximum(lower - rounding, TINY), upper + rounding])[lower > 0]
        bounds, repeats = np.unique(bounds, axis=0, return_counts=True)

        def misfit(parameters: Floats) -> float:
            tail = cls(*parameters)
            above_lower, above_upper = tail._share_above(bounds).T
            # Few thicknesses do not show their shape, so it is drawn toward that of a gamma distribution.
            unlike_gamma = (tail.skew - tail.spread) / _SKEW_SD
            return -repeats @ np.log(np.maximum(above_lower - above_upper, TINY)) + unlike_gamma**2 / 2

        start = [np.log(np.average(bounds[:, 0], weights=repeats) + 1), 0.8, 0.8]
        return cls(*map(float, minimize(misfit, start, method="Nelder-Mead", bounds=[(-2, 9), (0.05, 3), (0.05, 3)]).x))

    def _share_above(self, thickness: Floats) -> Floats:
        shape = self.skew**-2
        exponent = np.minimum(self.skew * (np.log(thickness) - self.centre) / self.spread, 50)
        return np.asarray(gammaincc(shape, shape * np.exp(exponent)))

    def quantiles(self, lower: Floats, levels: Floats) -> Floats:
        """The thickness (n, k) beyond each `lower` bound (n, 1), at the probability `levels` (k,)."""
        shape, share_beyond = self.skew**-2, np.maximum(self._share_above(np.maximum(lower, TINY)), 1e-280)
        relative = (gammainccinv(shape, share_beyond * (1 - levels)) / shape) ** (self.spread / self.skew)
        return np.maximum(np.exp(self.centre) * relative, lower)


Tail = PaperTail | FittedTail
