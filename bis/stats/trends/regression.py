"""Linear and logistic regression, as covariate selection and the presence model need them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from bis.stats.arrays import Floats


@dataclass(frozen=True)
class Regression:
    """Coefficients (p,), their covariance (p, p) and Akaike's criterion.

    `separated` is true when the covariates of a logistic model separate the outcomes completely, in which case Firth's
    penalty was used.
    """

    coefficients: Floats
    covariance: Floats
    aic: float
    separated: bool = False

    def probability(self, design: Floats) -> Floats:
        """A logistic model's probabilities (m,) for a design (m, p)."""
        return expit(design @ self.coefficients)


def fit_linear(design: Floats, values: Floats, weights: Floats | None = None) -> Regression:
    """Weighted least squares of values (n,) on a design (n, p) of full rank. The AIC is that of R's `lm`.

    >>> fit_linear(np.array([[1.0, 0], [1, 1], [1, 2]]), np.array([1.0, 3, 5.3])).coefficients.round(2)
    array([0.95, 2.15])
    """
    count, size = design.shape
    weights = np.ones(count) if weights is None else weights
    weighted = design * weights[:, None]
    inverse = np.linalg.inv(weighted.T @ design)
    coefficients = inverse @ (weighted.T @ values)
    misfit = max(float(weights @ (values - design @ coefficients) ** 2), 1e-300)
    aic = count * (np.log(2 * np.pi * misfit / count) + 1) - np.log(weights).sum() + 2 * (size + 1)
    return Regression(coefficients, inverse * misfit / max(count - size, 1), float(aic))


def fit_logistic(design: Floats, outcomes: Floats) -> Regression:
    """Logistic regression of outcomes (n,) in [0, 1] on a design (n, p) of full rank.

    Under separation maximum likelihood has no finite answer, and Firth's (1993) penalised estimate is returned.
    """
    plain, converged = _newton(design, outcomes, firth=False)
    return plain if converged else _newton(design, outcomes, firth=True)[0]


def _newton(design: Floats, outcomes: Floats, firth: bool) -> tuple[Regression, bool]:
    def state(coefficients: Floats) -> tuple[float, float, Floats, Floats]:
        logit = design @ coefficients
        probability = expit(logit)
        information = (design * (probability * (1 - probability))[:, None]).T @ design
        likelihood = float(np.sum(log_expit(logit) - (1 - outcomes) * logit))
        penalty = np.linalg.slogdet(information)[1] / 2 if firth else 0.0
        return likelihood + penalty, likelihood, probability, information

    coefficients = np.zeros(design.shape[1])
    target, likelihood, probability, information = state(coefficients)
    for _ in range(500 if firth else 25):  # under separation the coefficients keep growing by about 1 a step
        covariance = np.linalg.pinv(information, rcond=1e-15, hermitian=True)
        residual = outcomes - probability
        if firth:
            leverage = probability * (1 - probability) * np.einsum("ij,ij->i", design @ covariance, design)
            residual = residual + leverage * (0.5 - probability)
        step = covariance @ (design.T @ residual)
        if settled := np.abs(design @ step).max() < 1e-9:
            break
        for _ in range(30):
            trial = state(coefficients + step)
            if trial[0] >= target - 1e-10 * abs(target):
                break
            step /= 2
        coefficients = coefficients + step
        target, likelihood, probability, information = trial
    informed = np.linalg.eigvalsh(information)[0] > 1e-10 * np.linalg.eigvalsh(design.T @ design)[0]
    fitted = Regression(coefficients, covariance, -2 * likelihood + 2 * len(coefficients), separated=firth)
    return fitted, bool(settled and informed)
