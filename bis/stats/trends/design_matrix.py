"""Design matrices from continuous and categorical covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bis.errors import BisError, TooLittleDataError, listing
from bis.stats.arrays import Floats, Mask

REACH = 1.0
"""The cap on extrapolation: a covariate is clipped at this many times its range beyond its extremes in the data."""
_COLLINEAR = 1e-5  # rasters hold seven digits, so a copy in another unit is collinear only to about this
_INVOLVED = 1e-3  # the least weight of a column in a collinear combination for its covariate to be named
_INTERCEPT = -1  # in place of the number of a term
Covariates = Mapping[str, Floats]


@dataclass(frozen=True, order=True)
class Term:
    """A covariate, or its square."""

    covariate: str
    categorical: bool = False
    squared: bool = False

    @property
    def name(self) -> str:
        """The term's name in reports, such as `elevation` or `elevation^2`."""
        return f"{self.covariate}^2" if self.squared else self.covariate


@dataclass(frozen=True)
class _Coding:
    """How one term is turned into columns of the design matrix, centred and scaled to a size of about one."""

    term: Term
    least: float
    greatest: float
    classes: Floats
    shares: Floats
    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def learn(cls, term: Term, values: Floats) -> "_Coding":
        values = np.sort(values)  # so that the order of the rows changes no digit
        least, greatest = values[0], values[-1]
        if greatest - least <= 1e-9 * np.abs(values).max():
            raise BisError(
                f"The covariate '{term.covariate}' is constant ({least:g}) at the points, so its effect cannot be "
                "estimated.",
                "Remove it from the covariates.",
            )
        if term.categorical:
            classes, counts = np.unique(values, return_counts=True)
            return cls(term, least, greatest, classes, counts / len(values))
        powered = values**2 if term.squared else values
        no_classes = np.empty(0)
        return cls(term, least, greatest, no_classes, no_classes, float(powered.mean()), float(powered.std()) or 1.0)

    @property
    def names(self) -> list[str]:
        name = self.term.name
        return [f"{name}={code:.15g}" for code in self.classes[1:]] if self.term.categorical else [name]

    def columns(self, values: Floats) -> Floats:
        if self.term.categorical:
            centred_indicators = (values[:, None] == self.classes[1:]) - self.shares[1:]
            # An unseen class gets zeros, which is the average of the classes seen.
            return centred_indicators * ~self.outside(values)[:, None]
        margin = REACH * (self.greatest - self.least)
        values = np.clip(values, self.least - margin, self.greatest + margin)
        powered = values**2 if self.term.squared else values
        return ((powered - self.centre) / self.scale)[:, None]

    def outside(self, values: Floats, reach: float = 0.0) -> Mask:
        if self.term.categorical:
            return ~np.isin(values, self.classes)
        margin = reach * (self.greatest - self.least)
        return (values < self.least - margin) | (values > self.greatest + margin)


class Design:
    """The design of a trend: an intercept and some terms, centred and scaled on the covariates (each (n,)) of the data.

    A constant covariate and collinear covariates are refused.

    >>> data = {"height": np.array([1.0, 2, 4, 8]), "soil": np.array([7.0, 9, 7, 9])}
    >>> Design([Term("height"), Term("soil", categorical=True)], data, 4).names
    ['intercept', 'height', 'soil=9']
    """

    def __init__(self, terms: Sequence[Term], covariates: Covariates, count: int) -> None:
        self.terms = tuple(terms)
        self._codings = [_Coding.learn(term, covariates[term.covariate]) for term in terms]
        self.names = ["intercept", *(name for coding in self._codings for name in coding.names)]
        term_numbers = [number for number, coding in enumerate(self._codings) for _ in coding.names]
        self._term_of_column = np.array([_INTERCEPT, *term_numbers])
        if count <= len(self.names):
            raise TooLittleDataError(
                f"Too few points: there are {count}, and the trend has {len(self.names)} coefficients.",
                "Load more points, or use fewer covariates or classes.",
            )
        self._refuse_collinear(self.matrix(covariates, count))

    def matrix(self, covariates: Covariates, count: int) -> Floats:
        """Build the design matrix (count, p) from covariates (each (count,))."""
        columns = [coding.columns(covariates[coding.term.covariate]) for coding in self._codings]
        return np.hstack([np.ones((count, 1)), *columns])

    def outside(self, covariates: Covariates, count: int, reach: float = 0.0, classes: bool = True) -> Mask:
        """Flag (count,) where the trend extrapolates.

        That is where a covariate lies more than `reach` times its range outside its range in the data or, with
        `classes`, has a class that does not occur in the data.
        """
        flags = np.zeros(count, bool)
        for coding in self._codings:
            if classes or not coding.term.categorical:
                flags |= coding.outside(covariates[coding.term.covariate], reach)
        return flags

    def unseen_classes(self, covariates: Covariates, coefficients: Floats) -> dict[str, tuple[Mask, float]]:
        """For each class that does not occur in the data: where it is, and the variance of its unknown effect.

        That is the variance between the effects of the classes that do occur, with the uncertainty of their mean.
        """
        unseen = {}
        for number, coding in enumerate(self._codings):
            if not coding.term.categorical:
                continue
            effects = np.concatenate([[0.0], coefficients[self._term_of_column == number]])
            of_new_class = effects.var(ddof=1) * (1 + 1 / len(effects))
            # The map gives such a class the mean over the points, and that differs from the mean over the classes.
            bias = effects.mean() - coding.shares @ effects
            codes = covariates[coding.term.covariate]
            for code in np.unique(codes[coding.outside(codes)]):
                unseen[f"{coding.term.name}={code}"] = codes == code, float(of_new_class + bias**2)
        return unseen

    def unseen_variance(self, covariates: Covariates, count: int, coefficients: Floats) -> Floats:
        """The extra prediction variance (count,) where a class does not occur in the data."""
        unseen = self.unseen_classes(covariates, coefficients).values()
        return sum((in_class * variance for in_class, variance in unseen), np.zeros(count))

    def in_own_units(self, coefficients: Floats) -> dict[str, float]:
        """Convert coefficients (p,) to the covariates' original units, with each lowest class as the reference."""
        scales = np.concatenate([[1.0], *(np.full(len(coding.names), coding.scale) for coding in self._codings)])
        means = [coding.shares[1:] if coding.term.categorical else [coding.centre] for coding in self._codings]
        centres = np.concatenate([[0.0], *means])
        slopes = coefficients / scales
        slopes[0] -= slopes @ centres
        return dict(zip(self.names, slopes.tolist(), strict=True))

    def _refuse_collinear(self, matrix: Floats) -> None:
        _, singular_values, directions = np.linalg.svd(matrix, full_matrices=False)
        if singular_values[-1] < _COLLINEAR * singular_values[0]:
            involved = set(self._term_of_column[np.abs(directions[-1]) > _INVOLVED].tolist()) - {_INTERCEPT}
            names = listing(f"'{self._codings[number].term.name}'" for number in sorted(involved))
            raise BisError(
                f"The covariates {names} are collinear at the points: one follows from the others.",
                "Remove one of them.",
            )
