"""The decay of peat, fitted to revisits that Eq. 1 of Kempen et al. (2015) cannot be solved for one by one."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import betainc, ndtr

from bis.stats.arrays import TINY, Floats
from bis.stats.peat.decay import Decay, no_steady_loss, remaining_thickness, require_revisits

_LOSSES = np.geomspace(1e-4, 0.6, 160)  # the yearly losses that part the cells over which the beta is summed
_GONE_CM = 1.0  # thinner peat is recorded as none (Kempen et al. 2015, 2.5.1)
_ROUNDING_CM = 0.5
# Of the mean yearly loss, its dispersion, and the standard deviation in cm of a measurement.
_BOUNDS = [(1e-4, 0.5), (1e-5, 0.49), (0.1, 200)]
_START = [0.017, 0.014, 5.0]


def fit_revisits(first: Floats, lower: Floats, upper: Floats, exposed: Floats, years: Floats) -> tuple[Decay, float]:
    """Fit the decay, and the standard deviation in cm of a measured thickness, by maximum likelihood.

    Each site (n,) had the thickness `first`, and `years` later one between `lower` and `upper`. That may be zero,
    censored, or more than before. The error of measurement explains gains, so that it does not pass for dispersion.
    """
    require_revisits(len(first))
    edges = np.concatenate([[0], _LOSSES, [1]])

    def remaining(factor: float, losses: Floats) -> Floats:
        return remaining_thickness(factor * first[:, None], exposed[:, None], years[:, None], 1 - losses)

    middles = (edges[1:] + edges[:-1]) / 2
    expected = remaining(1, middles)
    # How much of an error in the first visit is carried over to the second.
    slope_by_first = (remaining(1.1, middles) - remaining(0.9, middles)) / (0.2 * first[:, None])
    # Without it, a small error of measurement would let an observation fall between two cells.
    variance_in_cell = np.diff(remaining(1, np.minimum(edges, 0.999)), axis=1) ** 2 / 4
    rounding = _ROUNDING_CM * (lower == upper)
    low = np.where(lower > 0, lower - rounding, -np.inf)[:, None]
    high = np.maximum(upper + rounding, _GONE_CM)[:, None]

    def misfit(logs: Floats) -> float:
        loss, dispersion, error = np.exp(logs)
        concentration = (1 - dispersion) / dispersion
        shares = np.diff(betainc(loss * concentration, (1 - loss) * concentration, edges))
        sd = np.sqrt(error**2 * (1 + slope_by_first**2) + variance_in_cell)
        chances = (ndtr((high - expected) / sd) - ndtr((low - expected) / sd)) @ shares
        return -np.log(np.maximum(chances, TINY)).sum()

    bounds = np.log(_BOUNDS)
    start = np.log(_START)
    options = {"initial_simplex": start + np.vstack([np.zeros(3), 0.7 * np.eye(3)]), "xatol": 1e-3, "fatol": 1e-3}
    optimum = minimize(misfit, start, method="Nelder-Mead", bounds=bounds, options=options)
    loss, dispersion, error = np.exp(optimum.x).tolist()
    is_on_bound = not 2e-4 < loss < 0.49 or dispersion > 0.48
    if is_on_bound:
        raise no_steady_loss()
    return Decay(1 - loss, dispersion), error
