"""Design-based estimates from a stratified sample in one or two stages (Visschers, Finke and de Gruijter, 3.4).

`sql/` has the same estimators for users without Python, and a test checks that the two agree.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

from bis.stats.arrays import Floats, Integers, Mask


@dataclass(frozen=True)
class Estimate:
    """An estimate, its standard error and its degrees of freedom. The error is NaN where it cannot be estimated."""

    value: float
    se: float
    df: float

    def limits(self, confidence: float = 0.95) -> tuple[float, float]:
        """The lower and upper confidence limits, from Student's t distribution."""
        half = float(stdtrit(self.df, (1 + confidence) / 2)) * self.se
        return self.value - half, self.value + half

    def p_value(self) -> float:
        """The p-value of the two-sided t test that the true value is zero."""
        return float(self.value == 0) if self.se == 0 else float(2 * stdtr(self.df, -abs(self.value) / self.se))

    def detectable_change(self, power: float = 0.8) -> float:
        """The smallest change that an independent second survey like this one would detect, two-sided at 5%."""
        return float(stdtrit(2 * self.df, [0.975, power]).sum() * np.sqrt(2) * self.se)


@dataclass(frozen=True)
class Sample:
    """A probability sample: each site's stratum, primary unit and sampling weight, each (n,).

    Strata and primary units are numbered from 0 over the whole sample.
    """

    stratum: Integers
    unit: Integers
    weight: Floats

    def covariance(self, scores: Floats) -> Floats:
        """The sampling covariance (k, k) of the sums of scores (n, k), with primary units drawn with replacement."""
        totals = np.column_stack([np.bincount(self.unit, column) for column in scores.T])
        strata = self.stratum[np.unique(self.unit, return_index=True)[1]]
        sizes = np.bincount(strata)[strata, None]
        centred = totals - np.column_stack([np.bincount(strata, column) for column in totals.T])[strata] / sizes
        return np.asarray(centred.T @ (centred * sizes / (sizes - 1)))

    def degrees_of_freedom(self, domain: Mask) -> int:
        """The degrees of freedom of an estimate for a domain (n,).

        They are the primary units minus the strata, over the strata that the domain touches, and at most one less than
        the number of primary units in the domain.
        """
        touched = np.isin(self.stratum, self.stratum[domain])
        by_design = len(np.unique(self.unit[touched])) - len(np.unique(self.stratum[touched]))
        return min(by_design, len(np.unique(self.unit[domain])) - 1)

    def scores(self, values: Floats) -> tuple[float, Floats]:
        """The weighted mean of the values (n,) that are not NaN, and each site's linearised error (Eqs. 11, 12)."""
        weights, known = self.weight * ~np.isnan(values), np.nan_to_num(values)
        mean = float(weights @ known / weights.sum())
        return mean, weights * (known - mean) / weights.sum()

    def mean(self, values: Floats) -> Estimate:
        """Estimate the mean of values (n,) by the ratio estimator.

        A site whose value is NaN lies outside the domain, but still counts as part of the design.

        >>> round(Sample(np.zeros(3, int), np.arange(3), np.ones(3)).mean(np.array([1.0, 2, 3])).se, 4)
        0.5774
        """
        domain = ~np.isnan(values)
        if not domain.any():
            return Estimate(np.nan, np.nan, 0)
        mean, scores = self.scores(values)
        df = self.degrees_of_freedom(domain)
        return Estimate(mean, float(np.sqrt(self.covariance(scores[:, None])[0, 0])) if df else np.nan, df)

    def quantile(self, values: Floats, level: float) -> float:
        """The weighted quantile of values (n,): the lowest value at or below which `level` of the area lies."""
        order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
        shares = np.cumsum(self.weight[order]) / self.weight[order].sum()
        return float(values[order][np.searchsorted(shares, level - 1e-12)])

    def regression_mean(self, values: Floats, covariates: Floats, known_means: Floats) -> tuple[Estimate, Floats]:
        """The combined regression estimator and its slopes (Viscarra Rossel et al. 2016, Eqs. 12 to 16).

        `covariates` is (n, k), and `known_means` (k,) holds their means over the whole area.
        """
        missing = np.isnan(values) | np.isnan(covariates).any(axis=1)
        columns = [np.where(missing, np.nan, column) for column in (values, *covariates.T)]
        means, scores = zip(*map(self.scores, columns), strict=True)
        covariance = self.covariance(np.column_stack(scores))
        slopes = np.linalg.lstsq(covariance[1:, 1:], covariance[1:, 0], rcond=1e-10)[0]
        residual = self.mean(values - covariates @ slopes)
        return Estimate(float(means[0] + slopes @ (known_means - means[1:])), residual.se, residual.df), slopes


def error_statistics(sample: Sample, predicted: Floats, observed: Floats) -> dict[str, float]:
    """Estimate a map's accuracy from predicted and observed values (n,), as in Kempen et al. 2015, 2.8.

    Standard errors are found by linearisation. `r2` is the squared correlation, as in the paper, and `e` is the share
    of the variance that the map explains.
    """
    errors = predicted - observed
    found: dict[str, float] = {}
    for name, values in (("me", errors), ("mae", np.abs(errors)), ("mse", errors**2)):
        estimate = sample.mean(values)
        found |= {name: estimate.value, f"{name}.se": estimate.se}
    found["me.p"], found["rmse"] = sample.mean(errors).p_value(), np.sqrt(found["mse"])
    found["rmse.se"] = found["mse.se"] / (2 * found["rmse"]) if found["rmse"] else 0.0
    found["root_median_se"] = sample.quantile(np.abs(errors), 0.5)
    x, y = (each + 0 * errors - sample.mean(each + 0 * errors).value for each in (predicted, observed))
    xx, yy, xy = (sample.mean(each).value for each in (x * x, y * y, x * y))
    if yy > 0:
        found["e"] = 1 - found["mse"] / yy
        found["e.se"] = sample.mean((errors**2 - (1 - found["e"]) * y * y) / yy).se
    if xx > 0 and yy > 0:
        found["r2"] = xy**2 / (xx * yy)
        found["r2.se"] = sample.mean(2 * xy * x * y / (xx * yy) - found["r2"] * (x * x / xx + y * y / yy)).se
    return found
