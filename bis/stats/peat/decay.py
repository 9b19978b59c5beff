"""The loss of peat over time (Kempen et al. 2015, 2.4), by quadrature in place of their 100,000 draws."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from bis.errors import BisError
from bis.stats.arrays import TINY, Floats, Integers, chunks, parallel_map
from bis.stats.peat.unreached_base import PaperTail, Tail

_FRACTION_NODES, _THICKNESS_NODES, _ERROR_NODES = 96, 40, 9  # of the quadrature over each uncertain quantity
_POINTS_PER_TASK = 32
_FEWEST_REVISITS = 5
_HALVINGS = 60  # of a bisection, which then has all the digits of a float


def no_steady_loss() -> BisError:
    """The refusal of revisits to which no decay fits."""
    return BisError(
        "The revisited sites show no steady loss of peat, so the decay cannot be fitted.",
        "Check their dates, or leave fit_decay out.",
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
    below = thickness - above
    yearly_loss = above * (1 - fraction)
    years_of_reserve = np.ceil(np.minimum(below / np.maximum(yearly_loss, 1e-12), years))
    return above * np.exp((years - years_of_reserve) * np.log(fraction)) + np.maximum(below - years * yearly_loss, 0)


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

    def _fraction_nodes(self) -> tuple[Floats, Floats]:
        """Quantiles (k,) of the yearly fraction, and their weights (k,) in a quadrature."""
        levels, weights = unit_nodes(_FRACTION_NODES)
        if not self.dispersion:
            return np.full(_FRACTION_NODES, self.fraction), weights
        concentration = (1 - self.dispersion) / self.dispersion  # the sum of the beta's two parameters
        fractions = betaincinv(self.fraction * concentration, (1 - self.fraction) * concentration, levels)
        return np.maximum(fractions, 1e-3), weights  # a fraction of zero has no logarithm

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

        An interval is treated as uniform, and a thickness with only a lower bound follows the `tail`, by default the
        paper's. An error of measurement with the standard deviation `sd` (n,) is a lognormal factor with mean 1.
        """
        errors = np.zeros(len(lower)) if sd is None else sd
        beyond = tail or PaperTail.of(lower, upper)
        fractions, fraction_weights = self._fraction_nodes()
        levels, level_weights = unit_nodes(_THICKNESS_NODES)
        scores, score_weights = np.polynomial.hermite_e.hermegauss(_ERROR_NODES)
        mean = np.zeros(len(lower))
        log_mean, log_variance = np.full((2, len(lower)), np.nan)

        def thickness_nodes(rows: Integers) -> tuple[Floats, Floats]:
            """The thicknesses (m, k) that m points of one kind may have had, and their weights (k,)."""
            low, high = lower[rows, None], upper[rows, None]
            weights: Floats
            if low[0, 0] == high[0, 0]:
                thicknesses, weights = low, np.ones(1)
            elif np.isinf(high[0, 0]):
                thicknesses, weights = beyond.quantiles(low, levels), level_weights
            else:
                thicknesses, weights = low + (high - low) * levels, level_weights
            if not errors[rows[0]]:
                return thicknesses, weights
            relative_error = errors[rows] / (thicknesses @ weights)
            variance_of_log = np.log1p(relative_error**2)[:, None, None]
            error_factors = np.exp(np.sqrt(variance_of_log) * scores - variance_of_log / 2)
            with_errors = (thicknesses[..., None] * error_factors).reshape(len(rows), -1)
            return with_errors, np.outer(weights, score_weights / score_weights.sum()).ravel()

        def integrate(rows: Integers) -> None:
            then, thickness_weights = thickness_nodes(rows)
            weights = np.outer(thickness_weights, fraction_weights).ravel()
            now = remaining_thickness(then[..., None], exposed[rows, None, None], years[rows, None, None], fractions)
            now = now.reshape(len(rows), -1)
            logs = np.log(np.maximum(now, TINY))
            mean[rows] = np.sum(now * weights, axis=1)
            log_mean[rows] = np.sum(logs * weights, axis=1)
            log_variance[rows] = np.sum((logs - log_mean[rows, None]) ** 2 * weights, axis=1)

        is_exact = lower == upper
        is_interval = (lower < upper) & np.isfinite(upper)
        rows_by_kind = [
            np.flatnonzero(has_bounds & has_error & (upper > 0))
            for has_bounds in (is_exact, np.isinf(upper), is_interval)
            for has_error in (errors == 0, errors > 0)
        ]
        tasks = [rows[part] for rows in rows_by_kind for part in chunks(len(rows), _POINTS_PER_TASK)]
        list(parallel_map(integrate, tasks))

        # Where nothing was lost, the quadrature's rounding must not make an exact value look uncertain.
        unchanged = is_exact & (lower > 0) & (errors == 0) & ((years == 0) | (exposed == 0))
        mean[unchanged] = lower[unchanged]
        log_mean[unchanged] = np.log(lower[unchanged])
        log_variance[unchanged] = 0
        return Updated(mean, log_mean, log_variance)


def yearly_fractions(first: Floats, second: Floats, exposed: Floats, years: Floats) -> Floats:
    """Solve Eq. 1 by bisection for the yearly fraction (n,) that turns each `first` thickness into its `second`.

    A gain in thickness, which comes from measurement error, gives a fraction above 1.
    """
    low, high = np.full(len(first), 1e-6), np.ones(len(first))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        leaves_too_much = remaining_thickness(first, exposed, years, middle) > second
        low, high = np.where(leaves_too_much, low, middle), np.where(leaves_too_much, middle, high)
    gain = (1 + np.maximum(second - first, 0) / np.minimum(first, exposed)) ** (1 / years)
    return np.where(second >= first, gain, high)


def require_revisits(count: int) -> None:
    """Refuse to fit the decay to too few revisits."""
    if count < _FEWEST_REVISITS:
        raise BisError(
            f"Fitting the decay needs at least {_FEWEST_REVISITS} revisits, and there are {count}. A revisit is a "
            "later year at the same site of the same survey, after an exact thickness of peat above the water table.",
            "Load more, or leave fit_decay out.",
        )


def fit_decay(fractions: Floats) -> Decay:
    """Fit Eq. 2 with a constant mean to yearly fractions (n,) by quasi-likelihood, with Pearson's dispersion."""
    require_revisits(len(fractions))
    mean = float(fractions.mean())
    variance = float(fractions.var(ddof=1))
    greatest_variance = mean * (1 - mean)  # of any distribution between 0 and 1 that has this mean
    if mean >= 1 or variance >= greatest_variance:
        raise no_steady_loss()
    return Decay(mean, variance / greatest_variance)
