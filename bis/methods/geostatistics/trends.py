"""The keys of a linear or logistic trend, and the choice of its terms."""

from collections.abc import Callable, Iterable
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from bis.errors import BisError, listing
from bis.methods.base.parameters import Keys, Product
from bis.methods.base.rules import Only, Rules
from bis.methods.pipeline.surface import Places, Surface
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, Mask
from bis.stats.trends.design_matrix import REACH, Design, Term
from bis.stats.trends.regression import Regression, fit_linear
from bis.stats.trends.selection import select_terms

CovariateList = list[Product | Annotated[list[Product], Field(min_length=1)]]


class TrendKeys(Keys):
    """The covariates of a trend, and how they are chosen."""

    covariates: CovariateList = Field(default_factory=list)
    """Rasters for the trend. "NAME^2" is a square. An inner list is a group, of which at most one is chosen."""
    select: bool = False
    """Choose among the covariates by stepwise AIC."""
    signs: dict[str, Literal["+", "-"]] = Field(default_factory=dict)
    """The expected signs of continuous covariates. A model with another sign is passed over."""

    rules: ClassVar[Rules] = (
        Only("signs").given("covariates"),
        Only("select").when("with covariates", lambda keys: any(trend.covariates for trend in keys.trends())),
        Only("select")
        .when("without groups and `signs`", lambda keys: not all(trend.must_select() for trend in keys.trends()))
        .because("either implies it"),
    )

    def trends(self) -> list["TrendKeys"]:
        """The keys of each of the job's trends."""
        return [self]

    def must_select(self) -> bool:
        """Whether groups or signs call for a choice among the covariates."""
        return bool(self.signs) or any(len(group) > 1 for group in _as_groups(self.covariates))

    def selects(self) -> bool:
        """Whether the data chooses among the covariates."""
        return bool(self.covariates and self.select) or self.must_select()

    def terms(self, training: Training, fit: Callable[[Floats], Regression]) -> list[Term]:
        """All the terms, or those that selection keeps. `fit` makes the regression on a design matrix."""
        groups = term_groups(self.covariates, training.surface)
        if not self.selects():
            values = training.places.covariates
            return [term for (term,) in groups if not training.is_part or np.ptp(values[term.covariate]) > 0]
        continuous = [term.name for group in groups for term in group if not term.categorical]
        if unmatched := [name for name in self.signs if name not in continuous]:
            raise BisError(
                f"A sign is given for {listing(unmatched)}, which is not among the continuous covariates.", "Remove it."
            )
        expected = {name: 1 if sign == "+" else -1 for name, sign in self.signs.items()}
        return list(select_terms(groups, training.places.covariates, len(training.rows), fit, expected).terms)

    def linear_terms(self, training: Training) -> list[Term]:
        """The terms of a linear trend, chosen by weighted least squares if the job asks for selection.

        A point's weight is one over its whole variance: its own error plus what all share. One over its error alone,
        as in Kempen et al. 2015, would give an exact observation an infinite weight.
        """
        values, errors = training.values, training.error_variance
        total = float(values.var()) or 1.0
        weights = 1 / (errors + np.maximum(total - errors.mean(), 0.1 * total))
        return self.terms(training, lambda design: fit_linear(design, values, weights))


def _as_groups(covariates: Iterable[str | list[str]]) -> list[list[str]]:
    return [[named] if isinstance(named, str) else named for named in covariates]


def flattened(covariates: Iterable[str | list[str]]) -> list[str]:
    """The rasters that a list of covariates names."""
    names = [name for group in _as_groups(covariates) for name in group]
    return list(dict.fromkeys(name.removesuffix("^2") for name in names))


def term_groups(covariates: Iterable[str | list[str]], surface: Surface) -> list[list[Term]]:
    """A list of covariates as groups of terms. A covariate outside any inner list is a group of its own."""

    def term(text: str) -> Term:
        name = text.removesuffix("^2")
        is_squared = name != text
        if is_squared and name in surface.categorical:
            raise BisError(f"'{name}' holds classes, which have no square.", f"Remove '{text}' from the covariates.")
        return Term(name, name in surface.categorical, is_squared)

    groups = [[term(text) for text in group] for group in _as_groups(covariates)]
    names = [term.name for group in groups for term in group]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise BisError(f"The covariates name {listing(twice)} twice, which makes them collinear.", "Name each once.")
    return groups


def covariates_in(*designs: Design | None) -> list[str]:
    """The rasters that these trends use."""
    return list(dict.fromkeys(term.covariate for design in designs if design for term in design.terms))


def extrapolation(places: Places, *designs: Design | None) -> tuple[Mask, Mask]:
    """Where any of the trends reaches beyond its data, and where so far that a covariate was held back."""
    outside, held = np.zeros((2, len(places)), bool)
    for design in filter(None, designs):
        outside |= design.outside(places.covariates, len(places))
        if outside.any():
            held |= design.outside(places.covariates, len(places), REACH, classes=False)
    return outside, held
