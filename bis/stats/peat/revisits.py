"""The decay of peat, fitted to revisits that Eq. 1 of Kempen et al. (2015) cannot be solved for one by one."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import betainc, ndtr

from bis.errors import BisError
from bis.stats.arrays import Floats
from bis.stats.peat.decay import NO_LOSS, Decay, remaining_thickness, require_revisits

_LOSSES = np.geomspace(1e-4, 0.6, 160)  # the yearly losses that part the cells over which the beta is summed
_GONE_CM = 1.0  # thinner peat is recorded as none (Kempen et al. 2015, 2.5.1)


def fit_revisits(first: Floats, lower: Floats, upper: Floats, exposed: Floats, years: Floats) -> tuple[Decay, float]:
    """Fit the decay, and the standard deviation in cm of a measured thickness, by maximum likelihood.

    Each site (n,) had the thickness `first`, and `years` later one between `lower` and `upper`. That may be zero,
    censored, or more than before. The error of measurement explains gains, so that it does not pass for dispersion.
    """
    require_revisits(len(first))
    edges = np.concatenate([[0], _LOSSES, [1]])

    def left(factor: float, losses: Floats) -> Floats:
        return remaining_thickness(factor * first[:, None], exposed[:, None], years[:, None], 1 - losses)

    middles = (edges[1:] + edges[:-1]) / 2
    expected = left(1, middles)
    carried = (left(1.1, middles) - left(0.9, middles)) / (0.2 * first[:, None])  # of the first visit's error
    blur = np.diff(left(1, np.minimum(edges, 0.999)), axis=1) ** 2 / 4
    rounding = 0.5 * (lower == upper)
    low = np.where(lower > 0, lower - rounding, -np.inf)[:, None]
    high = np.maximum(upper + rounding, _GONE_CM)[:, None]

    def misfit(logs: Floats) -> float:
        loss, dispersion, error = np.exp(logs)
        size = (1 - dispersion) / dispersion
        shares = np.diff(betainc(loss * size, (1 - loss) * size, edges))
        spread = np.sqrt(error**2 * (1 + carried**2) + blur)
        chances = (ndtr((high - expected) / spread) - ndtr((low - expected) / spread)) @ shares
        return -np.log(np.maximum(chances, 1e-300)).sum()

    limits = np.log([(1e-4, 0.5), (1e-5, 0.49), (0.1, 200)])
    start = np.log([0.017, 0.014, 5.0])
    options = {"initial_simplex": start + np.vstack([np.zeros(3), 0.7 * np.eye(3)]), "xatol": 1e-3, "fatol": 1e-3}
    found = minimize(misfit, start, method="Nelder-Mead", bounds=limits, options=options)
    loss, dispersion, error = np.exp(found.x).tolist()
    if not 2e-4 < loss < 0.49 or dispersion > 0.48:
        raise BisError(NO_LOSS)
    return Decay(1 - loss, dispersion), error
