"""Cubist and partial least squares regression, with their cross-validation. Fitted models are never stored."""

import threading
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError
from bis.stats.arrays import Floats, Integers, chunks, single_threaded

FOLDS = 10
_NUMBERS_AT_ONCE = 500_000  # Cubist takes its input as one text
_CUBIST_SEEDS = 4096  # its seed has 12 bits
_MOST_COMPONENTS = 25
_FOLDS_FOR_COMPONENTS = 5
_ABOUT_AS_GOOD = 1.02  # times the least squared error
_ONE_AT_A_TIME = threading.Lock()  # Cubist's C code keeps its state in globals


def folds_of(groups: Integers, seed: int) -> Integers:
    """Assign each row a cross-validation fold (n,). The rows of one group, such as one core, share a fold."""
    distinct, group = np.unique(groups, return_inverse=True)
    return np.asarray(np.random.default_rng(seed).permutation(len(distinct))[group] % FOLDS)


@dataclass(frozen=True)
class CubistModel:
    """A fitted Cubist model: Quinlan's rules, each with a linear regression.

    `classes` has the codes in each categorical column, and `centre` and `scale` (p,) standardise the features.
    """

    fitted: Any
    classes: dict[int, Floats]
    centre: Floats
    scale: Floats

    @classmethod
    def fit(
        cls, features: Floats, values: Floats, committees: int, seed: int, categorical: tuple[int, ...] = ()
    ) -> "CubistModel":
        """Fit values (n,) to features (n, p). The columns whose numbers are in `categorical` hold class codes.

        The rules are made unbiased. Left to itself Cubist predicts about the median, which is too low for skewed data.
        """
        try:
            from cubist import Cubist
        except ImportError as error:
            raise BisError(
                "Cubist is not installed, as it has no ready build for this processor.",
                "`pip install cubist` compiles it, if there is a C compiler. "
                'Or use the ensemble, with method = "ensemble" or model = "ensemble".',
            ) from error

        classes = {column: np.unique(features[:, column]) for column in categorical}
        spread = features.std(axis=0)
        learner = Cubist(n_committees=committees, unbiased=True, random_state=seed % _CUBIST_SEEDS)
        model = cls(learner, classes, features.mean(axis=0), np.where(spread > 0, spread, 1))
        with _ONE_AT_A_TIME:
            model.fitted.fit(model._frame(features), values)
        return model

    def _frame(self, features: Floats) -> pd.DataFrame:
        """Standardise the continuous columns, and replace each categorical one by a 0 or 1 column for each class.

        Cubist rounds its coefficients and reads single precision, so it would lose digits on the raw values.
        """
        continuous = np.delete((features - self.centre) / self.scale, list(self.classes), axis=1)
        indicators = [features[:, [column]] == codes for column, codes in self.classes.items()]
        columns = np.hstack([continuous, *indicators]).round(6)
        # Cubist turns its input into text, and does so several times faster for Python's floats than for NumPy's.
        return pd.DataFrame(columns, columns=[f"v{number}" for number in range(columns.shape[1])], dtype=object)

    def predict(self, features: Floats) -> Floats:
        """Predict the values (m,) for features (m, p)."""
        rows_at_once = max(_NUMBERS_AT_ONCE // features.shape[1], 1)
        with _ONE_AT_A_TIME:
            parts = [self.fitted.predict(self._frame(features[part])) for part in chunks(len(features), rows_at_once)]
        return np.concatenate([np.empty(0), *parts])


@dataclass(frozen=True)
class LinearModel:
    """A fitted partial least squares model, reduced to an intercept and a coefficient (p,) for each feature."""

    intercept: float
    coefficients: Floats
    components: int

    @classmethod
    def fit(
        cls, features: Floats, values: Floats, components: int | None, groups: Integers, seed: int
    ) -> "LinearModel":
        """Fit values (n,) to features (n, p) by partial least squares.

        If `components` is None, their number (up to 25) is chosen by a five-fold cross-validation that keeps the rows
        of each of the `groups` (n,) together.
        """
        most_for_rows = int(0.7 * len(values)) - 1  # so that the rows outside any one fold can still carry them
        count = max(min(components or _MOST_COMPONENTS, features.shape[1], most_for_rows), 1)
        if components is None:
            count = _fewest_good_components(features, values, count, groups, seed)
        intercepts, slopes = _pls_path(features, values, count)
        return cls(float(intercepts[-1]), slopes[:, -1], count)

    def predict(self, features: Floats) -> Floats:
        """Predict the values (m,) for features (m, p)."""
        return self.intercept + features @ self.coefficients


def _fewest_good_components(features: Floats, values: Floats, most: int, groups: Integers, seed: int) -> int:
    """The fewest components that predict held-out rows about as well as the best number does."""
    folds = folds_of(groups, seed + 1) % _FOLDS_FOR_COMPONENTS
    squared_error = np.zeros(most)
    for fold in np.unique(folds):
        held_out = folds == fold
        training = features[~held_out], values[~held_out], most
        intercepts, slopes = _quick_pls_path(*training) or _pls_path(*training)
        squared_error += np.sum((intercepts + features[held_out] @ slopes - values[held_out, None]) ** 2, axis=0)
    return int(np.argmax(squared_error <= _ABOUT_AS_GOOD * squared_error.min())) + 1


def _quick_pls_path(features: Floats, values: Floats, most: int) -> tuple[Floats, Floats] | None:
    """As `_pls_path`, but without rewriting the features for each component (Dayal and MacGregor 1997).

    The two agree but for rounding. Where the features run out of components rounding decides, and this gives None.
    """
    centre = features.mean(axis=0)
    centred = features - centre
    residuals = values - values.mean()
    rotations, loadings, steps = np.zeros((3, most, features.shape[1]))
    negligible = 1e-14 * np.vdot(centred, centred)
    covariances = centred.T @ residuals
    for number in range(min(most, len(values) - 1)):
        weights = covariances / (np.linalg.norm(covariances) or 1)
        rotations[number] = weights - loadings @ weights @ rotations
        scores = centred @ rotations[number]
        sum_of_squares = scores @ scores
        if sum_of_squares <= negligible:
            return None
        slope = scores @ residuals / sum_of_squares
        residuals = residuals - slope * scores
        loadings[number], covariances = np.array([scores / sum_of_squares, residuals]) @ centred
        steps[number] = slope * rotations[number]
    slopes = np.cumsum(steps, axis=0).T
    return values.mean() - centre @ slopes, slopes


def _pls_path(features: Floats, values: Floats, most: int) -> tuple[Floats, Floats]:
    """The intercepts (most,) and coefficients (p, most) with 1 to `most` components."""
    from sklearn.cross_decomposition import PLSRegression

    with single_threaded(), warnings.catch_warnings():
        # It warns when fewer components fit the values exactly. The last path is then repeated for the others.
        warnings.filterwarnings("ignore", "[yY] residual is constant", UserWarning)
        fitted = PLSRegression(min(most, len(values) - 1), scale=False).fit(features, values)
    slopes = np.cumsum(fitted.x_rotations_ * fitted.y_loadings_[0], axis=1)
    slopes = np.pad(slopes, ((0, 0), (0, most - slopes.shape[1])), "edge")
    return values.mean() - features.mean(axis=0) @ slopes, slopes
