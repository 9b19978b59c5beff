"""How thick the peat was where a boring ended in it, so that only a lower bound is known."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from bis.errors import BisError
from bis.stats.arrays import Floats
from bis.stats.geostatistics.power_fit import fitted_normal, fitted_power
from bis.stats.geostatistics.soft import Soft
from bis.stats.geostatistics.transforms import Power, Transform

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
class FittedTail:
    """The part beyond the bound of the distribution that all the thicknesses of peat follow.

    That is normal, with this `mean` and `sd`, after the transform that a map would fit to them.
    """

    transform: Transform
    mean: float
    sd: float

    @classmethod
    def fit(cls, lower: Floats, upper: Floats) -> "FittedTail | None":
        """Fit exact, interval and censored thicknesses (n,) by maximum likelihood. With too few there is no fit."""
        if np.sum((lower > 0) & np.isfinite(upper)) < FEWEST_THICKNESSES:
            return None
        of_peat = Soft(lower, upper, np.zeros(len(lower))).take(lower > 0)
        transform = fitted_power(of_peat, np.empty((len(of_peat.lower), 0)), np.inf)
        if not isinstance(transform, Power):
            return None
        return cls(transform, *fitted_normal(transform, of_peat))

    def quantiles(self, lower: Floats, levels: Floats) -> Floats:
        """The thickness (n, k) beyond each `lower` bound (n, 1), at the probability `levels` (k,)."""
        share_beyond = np.maximum(ndtr((self.mean - self.transform.edge(lower)) / self.sd), 1e-280)
        return np.maximum(self.transform.backward(self.mean - self.sd * ndtri(share_beyond * (1 - levels))), lower)


Tail = PaperTail | FittedTail
