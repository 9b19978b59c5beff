"""Design-based estimates from a stratified sample in one or two stages (Visschers, Finke and de Gruijter, 3.4).

`sql/` has the same estimators for users without Python, and a test checks that the two agree.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import pinv
from scipy.special import stdtr, stdtrit

from bis.errors import BisError
from bis.stats.arrays import Floats, Integers, Mask


@dataclass(frozen=True)
class Estimate:
    """An estimate, its standard error and its degrees of freedom. The error is NaN where it cannot be estimated.

    `adjusted_se` also allows for the error of fitted slopes. Where there is one, limits and tests use it.
    """

    value: float
    se: float
    df: float
    adjusted_se: float | None = None

    @property
    def _error(self) -> float:
        return self.se if self.adjusted_se is None else self.adjusted_se

    def limits(self, confidence: float = 0.95) -> tuple[float, float]:
        """The lower and upper confidence limits, from Student's t distribution."""
        half = float(stdtrit(self.df, (1 + confidence) / 2)) * self._error
        return self.value - half, self.value + half

    def limits_of_a_size(self) -> tuple[float, float]:
        """The 95% limits of a mean of skewed values that are never negative, such as absolute errors.

        A sample that lacks the rare large values has a small mean and a small error, so they are set by logarithms.
        """
        factor = np.exp((self.limits()[1] - self.value) / self.value) if self.value else 1.0
        return float(self.value / factor), float(self.value * factor)

    def limits_of_a_share(self, count: int) -> tuple[float, float]:
        """Wilson's 95% limits of a share of `count` points, which count for no more than their standard error shows."""
        share, t = float(np.clip(self.value, 0, 1)), stdtrit(self.df, 0.975)
        size = min(share * (1 - share) / self._error**2, count) if 0 < share < 1 and self._error else count
        centre, half = share + t**2 / (2 * size), t * np.sqrt(share * (1 - share) / size + (t / (2 * size)) ** 2)
        return float((centre - half) / (1 + t**2 / size)), float((centre + half) / (1 + t**2 / size))

    def p_value(self) -> float:
        """The p-value of the two-sided t test that the true value is zero."""
        if not self._error:
            return float(self.value == 0)
        return float(2 * stdtr(self.df, -abs(self.value) / self._error))

    def detectable_change(self, power: float = 0.8) -> float:
        """The smallest change that an independent second survey like this one would detect, two-sided at 5%."""
        t_of_test_and_power = stdtrit(2 * self.df, [0.975, power]).sum()
        return float(t_of_test_and_power * np.sqrt(2) * self._error)  # a difference has twice the variance


def sum_of_independent(estimates: list[Estimate]) -> Estimate:
    """The sum of estimates from different samples, with Welch's degrees of freedom."""
    variance = sum(estimate.se**2 for estimate in estimates)
    denominator = sum(estimate.se**4 / max(estimate.df, 1) for estimate in estimates)
    degrees_of_freedom = variance**2 / denominator if denominator else sum(estimate.df for estimate in estimates)
    return Estimate(sum(estimate.value for estimate in estimates), variance**0.5, degrees_of_freedom)


@dataclass(frozen=True)
class Sample:
    """A probability sample: each site's stratum, primary unit and sampling weight, each (n,).

    Strata and primary units are numbered from 0 over the whole sample. `with_losses` sets the other two fields.
    """

    stratum: Integers
    unit: Integers
    weight: Floats
    peers: Integers | None = None
    is_lost: Mask | None = None

    def with_losses(self, is_lost: Mask, peers: Integers | None = None) -> "Sample":
        """The sample with non-response: the sites `is_lost` (n,) should have had a value, and others make up for them.

        `peers` (n,) numbers the groups within which that is done, by default the strata. It is -1 for a site that takes
        no part, such as one that is not soil. Each group needs a site that is not lost.

        >>> sample = Sample(np.array([0, 0, 0, 1, 1]), np.arange(5), np.ones(5))
        >>> sample.with_losses(np.arange(5) == 0).adjusted_weight()
        array([0. , 1.5, 1.5, 1. , 1. ])
        """
        peers = self.stratum if peers is None else peers
        if not np.isin(peers[peers >= 0], peers[~is_lost]).all():
            raise BisError("A stratum has no value, so nothing is known of its area.", "Join it to a similar stratum.")
        return replace(self, peers=peers, is_lost=is_lost & (peers >= 0))

    def adjusted_weight(self) -> Floats:
        """The weights (n,) once a lost site's has gone to its primary unit, and a lost unit's to its stratum."""
        if self.peers is None or self.is_lost is None:
            return self.weight
        by_design = self.weight * (self.peers >= 0)
        adjusted = by_design * ~self.is_lost
        for group in (self.unit, self.peers + 1):
            adjusted = adjusted * _ratio(_sums(group, by_design), _sums(group, adjusted))
        return np.where(self.peers >= 0, adjusted, self.weight)

    def _allowing_for_losses(self, scores: Floats) -> Floats:
        """A group's mean score goes to all its sites, and the deviations are scaled to the units that have a value.

        A group with one such unit is left as it is, so that its variance is taken about the mean of the domain.
        """
        if self.peers is None or self.is_lost is None:
            return scores
        group = self.peers + 1  # the sites that take no part become group 0
        takes_part = self.peers >= 0
        is_answered = takes_part & (_sums(self.unit, takes_part & ~self.is_lost) > 0)
        share_of_unit = _ratio(takes_part * 1.0, _sums(self.unit, takes_part))
        units = _sums(group, share_of_unit * takes_part).round()
        answered = _sums(group, share_of_unit * is_answered).round()
        stretch = np.sqrt(_ratio(answered * (units - 1), (answered - 1) * units))

        def shared_out(weights: Floats) -> Floats:
            return _sums(group, scores) * _ratio(weights, _sums(group, weights))

        deviations = scores - shared_out(self.weight * is_answered)
        return np.where((answered > 1) & (answered < units), shared_out(self.weight) + stretch * deviations, scores)

    def covariance(self, scores: Floats) -> Floats:
        """The sampling covariance (k, k) of the sums of scores (n, k), with primary units drawn with replacement."""
        deviations = self._deviations(scores)
        return np.asarray(deviations.T @ deviations)

    def _unit_strata(self) -> Integers:
        """The stratum of each primary unit."""
        return self.stratum[np.unique(self.unit, return_index=True)[1]]

    def _deviations(self, scores: Floats) -> Floats:
        """The primary units' sums of scores (n, k) less their stratum's mean. Their squares sum to the variance."""
        totals = np.column_stack([np.bincount(self.unit, column) for column in scores.T])
        strata = self._unit_strata()
        sizes = np.bincount(strata)[strata, None]
        centred = totals - np.column_stack([_sums(strata, column) for column in totals.T]) / sizes
        return np.asarray(centred * np.sqrt(sizes / (sizes - 1)))

    def degrees_of_freedom(self, domain: Mask) -> int:
        """The primary units less the strata in which a domain (n,) has sites, as `degf` gives in R's survey package."""
        return len(np.unique(self.unit[domain])) - len(np.unique(self.stratum[domain]))

    def scores(self, values: Floats) -> tuple[float, Floats]:
        """The weighted mean of the values (n,) that are not NaN, and each site's linearised error (Eqs. 11, 12)."""
        weights = self.adjusted_weight() * ~np.isnan(values)
        known = np.nan_to_num(values)
        mean = float(weights @ known / weights.sum())
        return mean, self._allowing_for_losses(weights * (known - mean) / weights.sum())

    def mean(self, values: Floats) -> Estimate:
        """Estimate the mean of values (n,) by the ratio estimator.

        A site whose value is NaN, and that is not lost, lies outside the domain but still counts as part of the design.

        >>> round(Sample(np.zeros(3, int), np.arange(3), np.ones(3)).mean(np.array([1.0, 2, 3])).se, 4)
        0.5774
        """
        domain = ~np.isnan(values)
        if not domain.any():
            return Estimate(np.nan, np.nan, 0)
        mean, scores = self.scores(values)
        has_several_units = np.ptp(self.unit[domain]) > 0
        se = np.sqrt(self.covariance(scores[:, None])[0, 0]) if has_several_units else np.nan
        return Estimate(mean, float(se), self.degrees_of_freedom(domain))

    def quantile(self, values: Floats, level: float) -> float:
        """The weighted quantile of values (n,): the lowest value at or below which `level` of the area lies."""
        order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
        weights = self.adjusted_weight()[order]
        shares = np.cumsum(weights) / weights.sum()
        return float(values[order][np.searchsorted(shares, level - 1e-12)])

    def regression_mean(self, values: Floats, covariates: Floats, known_means: Floats) -> tuple[Estimate, Floats]:
        """The combined regression estimator and its slopes (Viscarra Rossel et al. 2016, Eqs. 12 to 16).

        `covariates` is (n, k), and `known_means` (k,) holds their means over the whole area. The standard error is the
        paper's, which takes the slopes as known. The adjusted one multiplies each primary unit's residual by its
        g-weight (Särndal, Swensson and Wretman 1989), and corrects it for the unit's leverage on the slopes, as a
        jackknife would. Each slope costs a degree of freedom.
        """
        missing = np.isnan(values) | np.isnan(covariates).any(axis=1)
        columns = [np.where(missing, np.nan, column) for column in (values, *covariates.T)]
        means, scores = zip(*map(self.scores, columns), strict=True)
        deviations = self._deviations(np.column_stack(scores))
        of_values, of_covariates = deviations[:, 0], deviations[:, 1:]
        gap = known_means - means[1:]

        # Scaled, so that a covariate's unit does not decide whether it counts as constant.
        sizes = np.array([np.abs(column[~missing]).max() or 1.0 for column in columns[1:]])
        inverse = pinv(of_covariates / sizes, atol=1e-9, rtol=1e-5) / sizes[:, None]
        slopes = inverse @ of_values
        residuals = of_values - of_covariates @ slopes
        se = float(np.linalg.norm(residuals))

        unit_has_values = np.bincount(self.unit, ~missing) > 0
        units_in_stratum = np.maximum(_sums(self._unit_strata(), unit_has_values), 2)
        g_weights = 1 + np.sqrt(units_in_stratum / (units_in_stratum - 1)) * (gap @ inverse)
        leverage = np.sum(of_covariates * inverse.T, axis=1)
        retained = np.maximum(1 - leverage * units_in_stratum / (units_in_stratum - 1), 0.01)
        adjusted_se = float(np.linalg.norm(g_weights * residuals / retained))
        df = max(self.degrees_of_freedom(~missing) - round(leverage.sum()), 0)
        return Estimate(float(means[0] + slopes @ gap), se, df, adjusted_se), slopes


def _sums(group: Integers, values: Floats | Mask) -> Floats:
    """For each item (n,), the sum of the values in its group."""
    return np.asarray(np.bincount(group, values)[group], float)


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    """A ratio that is zero where there is nothing to divide by."""
    return np.asarray(np.divide(numerator, denominator, out=np.zeros(len(numerator)), where=denominator > 0))


def error_statistics(sample: Sample, predicted: Floats, observed: Floats) -> dict[str, float]:
    """Estimate a map's accuracy from predicted and observed values (n,), as in Kempen et al. 2015, 2.8.

    Standard errors are found by linearisation. `r2` is the squared correlation, as in the paper, and `e` is the share
    of the variance that the map explains.
    """
    errors = predicted - observed
    statistics: dict[str, float] = {}
    for name, values in (("me", errors), ("mae", np.abs(errors)), ("mse", errors**2)):
        estimate = sample.mean(values)
        statistics |= {name: estimate.value, f"{name}.se": estimate.se}
        lower, upper = estimate.limits() if name == "me" else estimate.limits_of_a_size()
        statistics |= {f"{name}.lower": lower, f"{name}.upper": upper}
    statistics["me.p"] = sample.mean(errors).p_value()
    rmse = statistics["rmse"] = np.sqrt(statistics["mse"])
    statistics["rmse.se"] = statistics["mse.se"] / (2 * rmse) if rmse else 0.0
    statistics["root_median_se"] = sample.quantile(np.abs(errors), 0.5)

    def centred(values: Floats) -> Floats:
        paired = values + 0 * errors  # NaN where either of the two is missing
        return paired - sample.mean(paired).value

    x, y = centred(predicted), centred(observed)
    variance_x, variance_y, covariance = (sample.mean(product).value for product in (x * x, y * y, x * y))
    if variance_y > 0:
        explained = statistics["e"] = 1 - statistics["mse"] / variance_y
        linearised = (errors**2 - (1 - explained) * y * y) / variance_y
        statistics["e.se"] = sample.mean(linearised).se
    if variance_x > 0 and variance_y > 0:
        r2 = statistics["r2"] = covariance**2 / (variance_x * variance_y)
        through_covariance = 2 * covariance * x * y / (variance_x * variance_y)
        through_variances = r2 * (x * x / variance_x + y * y / variance_y)
        statistics["r2.se"] = sample.mean(through_covariance - through_variances).se
    return statistics
