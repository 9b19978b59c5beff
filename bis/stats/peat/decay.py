"""The loss of peat over time (Kempen et al. 2015, 2.4), by quadrature in place of their 100,000 draws."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from bis.errors import BisError
from bis.stats.arrays import Floats, chunks, parallel_map
from bis.stats.peat.unreached_base import PaperTail, Tail

_FRACTION_NODES, _THICKNESS_NODES, _ERROR_NODES = 96, 40, 9
NO_LOSS = (
    "The revisited sites show no steady loss of peat, so the decay cannot be fitted. "
    "Check their dates, or leave fit_decay out."
)


def unit_nodes(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on (0, 1), drawn towards the ends, where quantile functions are singular."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (1 + nodes * (1.5 - 0.5 * nodes**2)) / 2, weights * 0.75 * (1 - nodes**2)


def remaining_thickness(thickness: Floats, exposed: Floats, years: Floats, fraction: Floats) -> Floats:
    """The thickness of peat in cm that is left after `years` (Eq. 1, in closed form). The arrays broadcast.

    At most `exposed` cm lie above the water table, and `fraction` of that part is left after each year. While there is
    peat below the water table, the yearly loss is taken from it. From the year after it is used up, the exposed part
    itself decays.

    >>> float(remaining_thickness(np.array(100.0), np.array(500.0), np.array(2.0), np.array(0.9)).round(6))
    81.0
    """
    above = np.minimum(thickness, exposed)
    below, loss = thickness - above, above * (1 - fraction)
    used_up = np.ceil(np.minimum(below / np.maximum(loss, 1e-12), years))
    return above * np.exp((years - used_up) * np.log(fraction)) + np.maximum(below - years * loss, 0)


@dataclass(frozen=True)
class Updated:
    """Each point's mean thickness, and the mean and variance of its logarithm, which are NaN where there is no peat."""

    mean: Floats
    log_mean: Floats
    log_variance: Floats


@dataclass(frozen=True)
class Decay:
    """The fraction of exposed peat that is left after a year, as a beta distribution.

    Its mean is `fraction`, and its variance is dispersion * fraction * (1 - fraction).
    """

    fraction: float
    dispersion: float

    def update(
        self,
        lower: Floats,
        upper: Floats,
        exposed: Floats,
        years: Floats,
        sd: Floats | None = None,
        tail: Tail | None = None,
    ) -> Updated:
        """Update thicknesses, known to lie between `lower` and `upper` (n,), for the loss over `years` (n,).

        An interval is treated as uniform, and a thickness with only a lower limit follows the `tail`, by default the
        paper's. An error of measurement with the standard deviation `sd` (n,) is a lognormal factor with mean 1.
        """
        errors = np.zeros(len(lower)) if sd is None else sd
        beyond = tail or PaperTail.of(lower, upper)
        levels, level_weights = unit_nodes(_FRACTION_NODES)
        fractions = np.full(_FRACTION_NODES, self.fraction)
        if self.dispersion:
            size = (1 - self.dispersion) / self.dispersion
            fractions = np.maximum(betaincinv(self.fraction * size, (1 - self.fraction) * size, levels), 1e-3)
        shares, share_weights = unit_nodes(_THICKNESS_NODES)
        scores, score_weights = np.polynomial.hermite_e.hermegauss(_ERROR_NODES)
        mean, log_mean, log_variance = np.zeros(len(lower)), *np.full((2, len(lower)), np.nan)

        def integrate(rows: np.ndarray) -> None:
            low, high = lower[rows, None], upper[rows, None]
            weights: Floats
            if lower[rows[0]] == upper[rows[0]]:
                start, weights = low, np.ones(1)
            elif np.isinf(high[0, 0]):
                start, weights = beyond.quantiles(low, shares), share_weights
            else:
                start, weights = low + (high - low) * shares, share_weights
            if errors[rows[0]]:
                variance = np.log1p((errors[rows] / (start @ weights)) ** 2)[:, None, None]
                start = (start[..., None] * np.exp(np.sqrt(variance) * scores - variance / 2)).reshape(len(rows), -1)
                weights = np.outer(weights, score_weights / score_weights.sum()).ravel()
            weights = np.outer(weights, level_weights).ravel()
            now = remaining_thickness(start[..., None], exposed[rows, None, None], years[rows, None, None], fractions)
            now = now.reshape(len(rows), -1)
            logs = np.log(np.maximum(now, 1e-300))
            mean[rows], log_mean[rows] = np.sum(now * weights, axis=1), np.sum(logs * weights, axis=1)
            log_variance[rows] = np.sum((logs - log_mean[rows, None]) ** 2 * weights, axis=1)

        is_interval = (lower < upper) & np.isfinite(upper)
        kinds = [
            np.flatnonzero(kind & (upper > 0) & own)
            for kind in (lower == upper, np.isinf(upper), is_interval)
            for own in (errors == 0, errors > 0)
        ]
        list(parallel_map(integrate, [rows[part] for rows in kinds for part in chunks(len(rows), 32)]))
        unchanged = (lower == upper) & (lower > 0) & (errors == 0) & ((years == 0) | (exposed == 0))
        mean[unchanged], log_mean[unchanged], log_variance[unchanged] = lower[unchanged], np.log(lower[unchanged]), 0
        return Updated(mean, log_mean, log_variance)


def yearly_fractions(first: Floats, second: Floats, exposed: Floats, years: Floats) -> Floats:
    """Solve Eq. 1 by bisection for the yearly fraction (n,) that turns each `first` thickness into its `second`.

    A gain in thickness, which comes from measurement error, gives a fraction above 1.
    """
    low, high = np.full(len(first), 1e-6), np.ones(len(first))
    for _ in range(60):
        middle = (low + high) / 2
        too_much = remaining_thickness(first, exposed, years, middle) > second
        low, high = np.where(too_much, low, middle), np.where(too_much, middle, high)
    gain = (1 + np.maximum(second - first, 0) / np.minimum(first, exposed)) ** (1 / years)
    return np.where(second >= first, gain, high)


def require_revisits(count: int) -> None:
    """Refuse to fit the decay to too few revisits."""
    if count < 5:
        raise BisError(
            f"Fitting the decay needs at least 5 revisits, and there are {count}. A revisit is a later year at the "
            "same site of the same survey, after an exact thickness of peat above the water table. "
            "Load more, or leave fit_decay out."
        )


def fit_decay(fractions: Floats) -> Decay:
    """Fit Eq. 2 with a constant mean to yearly fractions (n,) by quasi-likelihood, with Pearson's dispersion."""
    require_revisits(len(fractions))
    mean = float(fractions.mean())
    if mean >= 1 or fractions.var(ddof=1) >= mean * (1 - mean):
        raise BisError(NO_LOSS)
    return Decay(mean, float(fractions.var(ddof=1)) / (mean * (1 - mean)))
