"""Checking the back-transformed mean of log kriging against the data.

exp(μ + σ²/2) is the mean only if the logarithms are normal. Those of gamma-distributed values have a long lower tail,
which raises σ² but not the mean, and the formula is then too high. exp(μ + kσ²/2) has one factor to put that right.
"""

import numpy as np

from bis.stats.arrays import Floats
from bis.stats.geostatistics.kriging import Prediction

FEWEST_POINTS = 20
LEAST_BIAS = 0.02
LARGEST_FACTOR = 2.0


def variance_factor(held_out: Prediction, observed: Floats) -> tuple[float, float]:
    """The k at which held-out predictions of logarithms (n,) add up to the `observed` amounts, and the bias at k = 1.

    k stays 1 unless that bias is over 2% and over twice its standard error. The mean and the variance of the
    logarithms were fitted to these points, so the standard error leaves out the part that those two explain.
    """
    if len(observed) < FEWEST_POINTS:
        return 1.0, 0.0
    order = np.lexsort((observed, held_out.mean))
    mean, variance, observed = held_out.mean[order], held_out.variance[order], observed[order]

    def excess(factor: float) -> float:
        return float(np.exp(mean + factor * variance / 2).sum() - observed.sum())

    errors = np.exp(mean + variance / 2) - observed
    scores = (np.log(observed) - mean) / np.sqrt(variance)
    quadratic = np.vander(scores, 3)  # what fitting a mean and a variance can explain
    se_of_sum = np.linalg.norm(errors - quadratic @ np.linalg.lstsq(quadratic, errors, rcond=None)[0])
    bias = excess(1) / float(observed.sum())
    if abs(bias) < max(LEAST_BIAS, 2 * se_of_sum / observed.sum()):
        return 1.0, bias
    from scipy.optimize import brentq

    furthest = 0.0 if bias > 0 else LARGEST_FACTOR
    if excess(furthest) * bias > 0:  # no factor removes all of the bias
        return furthest, bias
    return float(brentq(excess, 1, furthest)), bias
