"""Linear and logistic regression, as covariate selection and the presence model need them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from bis.stats.arrays import TINY, Floats

_MOST_STEPS = 25  # as in R's glm; under separation the coefficients keep growing by about 1 a step
_MOST_FIRTH_STEPS = 500
_MOST_HALVINGS = 30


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
    sum_of_squares = max(float(weights @ (values - design @ coefficients) ** 2), TINY)
    deviance = count * (np.log(2 * np.pi * sum_of_squares / count) + 1) - np.log(weights).sum()
    aic = deviance + 2 * (size + 1)  # the residual variance is a parameter too
    return Regression(coefficients, inverse * sum_of_squares / max(count - size, 1), float(aic))


def fit_logistic(design: Floats, outcomes: Floats) -> Regression:
    """Logistic regression of outcomes (n,) in [0, 1] on a design (n, p) of full rank.

    Under separation maximum likelihood has no finite answer, and Firth's (1993) penalised estimate is returned.
    """
    plain, converged = _newton(design, outcomes, firth=False)
    return plain if converged else _newton(design, outcomes, firth=True)[0]


class _State(NamedTuple):
    """A logistic model at some coefficients. The `objective` is the log likelihood with Firth's penalty, if any."""

    objective: float
    log_likelihood: float
    probability: Floats
    information: Floats


def _newton(design: Floats, outcomes: Floats, firth: bool) -> tuple[Regression, bool]:
    """Newton's method with step halving. Also says whether it reached a finite optimum."""

    def state_at(coefficients: Floats) -> _State:
        logit = design @ coefficients
        probability = expit(logit)
        information = (design * (probability * (1 - probability))[:, None]).T @ design
        log_likelihood = float(np.sum(log_expit(logit) - (1 - outcomes) * logit))
        penalty = np.linalg.slogdet(information)[1] / 2 if firth else 0.0
        return _State(log_likelihood + penalty, log_likelihood, probability, information)

    coefficients = np.zeros(design.shape[1])
    state = state_at(coefficients)
    for _ in range(_MOST_FIRTH_STEPS if firth else _MOST_STEPS):
        probability = state.probability
        covariance = np.linalg.pinv(state.information, rcond=1e-15, hermitian=True)
        residual = outcomes - probability
        if firth:
            leverage = probability * (1 - probability) * np.einsum("ij,ij->i", design @ covariance, design)
            residual = residual + leverage * (0.5 - probability)
        step = covariance @ (design.T @ residual)
        has_settled = np.abs(design @ step).max() < 1e-9
        if has_settled:
            break
        for _ in range(_MOST_HALVINGS):
            trial = state_at(coefficients + step)
            if trial.objective >= state.objective - 1e-10 * abs(state.objective):
                break
            step /= 2
        coefficients = coefficients + step
        state = trial
    # The steps also stop when the probabilities have run to 0 and 1, which leaves no information in some direction.
    is_informed = np.linalg.eigvalsh(state.information)[0] > 1e-10 * np.linalg.eigvalsh(design.T @ design)[0]
    aic = -2 * state.log_likelihood + 2 * len(coefficients)
    return Regression(coefficients, covariance, aic, separated=firth), bool(has_settled and is_informed)
