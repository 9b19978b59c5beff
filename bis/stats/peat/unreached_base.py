"""How thick the peat was where a boring ended in it, so that only a lower limit is known."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaincinv, gammaincc, gammainccinv

from bis.errors import BisError
from bis.stats.arrays import Floats

FEWEST_THICKNESSES = 30
"""The fewest uncensored thicknesses of peat to which a tail is fitted."""


@dataclass(frozen=True)
class PaperTail:
    """The limit times one plus a beta(2, 5) variable, and at most `cap` (Kempen et al. 2015, 2.4.1).

    A limit of zero says only that there is peat, so that thickness is uniform up to the `thickest` that was seen.
    """

    cap: float
    thickest: float

    @classmethod
    def of(cls, lower: Floats, upper: Floats) -> "PaperTail":
        """Cap the tail at the largest uncensored thickness, unless a limit shows that there is thicker peat."""
        censored = np.isinf(upper)
        largest, limit = float(upper[~censored].max(initial=0)), float(lower[censored].max(initial=0))
        if censored.any() and not max(largest, limit):
            raise BisError("The observations say only that there is peat, and none says how much. Load thicknesses.")
        return cls(largest if largest > limit else np.inf, max(largest, limit))

    def quantiles(self, limits: Floats, levels: Floats) -> Floats:
        """The thickness (n, k) beyond each of the `limits` (n, 1), at the probability `levels` (k,)."""
        beyond = np.minimum(limits * (1 + betaincinv(2, 5, levels)), self.cap)
        return np.where(limits > 0, beyond, self.thickest * levels)


@dataclass(frozen=True)
class GammaTail:
    """The part beyond the limit of a gamma distribution that all the thicknesses of peat follow."""

    shape: float
    scale: float

    @classmethod
    def fit(cls, lower: Floats, upper: Floats) -> "GammaTail | None":
        """Fit exact, interval and censored thicknesses (n,) by maximum likelihood. With too few there is no fit."""
        if np.sum((lower > 0) & np.isfinite(upper)) < FEWEST_THICKNESSES:
            return None
        rounding = 0.5 * (lower == upper)
        bounds = np.column_stack([np.maximum(lower - rounding, 0), upper + rounding])[lower > 0]
        bounds, repeats = np.unique(bounds, axis=0, return_counts=True)

        def misfit(logs: Floats) -> float:
            shape, mean = np.exp(logs)
            low, high = gammaincc(shape, bounds * shape / mean).T
            return -repeats @ np.log(np.maximum(low - high, 1e-300))

        start = np.log([1.5, np.average(bounds[:, 0], weights=repeats) + 1])
        shape, mean = np.exp(minimize(misfit, start, method="Nelder-Mead", bounds=[(-2, 4), (-2, 9)]).x)
        return cls(float(shape), float(mean / shape))

    def quantiles(self, limits: Floats, levels: Floats) -> Floats:
        """The thickness (n, k) beyond each of the `limits` (n, 1), at the probability `levels` (k,)."""
        beyond = np.maximum(gammaincc(self.shape, limits / self.scale), 1e-280)
        return np.maximum(self.scale * gammainccinv(self.shape, beyond * (1 - levels)), limits)


Tail = PaperTail | GammaTail
