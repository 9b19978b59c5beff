"""Choosing covariates by stepwise AIC (Kempen et al. 2015, 2.5.1 and 2.5.3)."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from bis.errors import BisError
from bis.stats.arrays import Floats
from bis.stats.trends.design_matrix import Covariates, Design, Term
from bis.stats.trends.regression import Regression

MOST_COMBINATIONS = 100
"""The most combinations of one term from each group that are searched one by one.

Above this number there is a single search, which may also swap terms within a group.
"""
_Model = frozenset[Term]


@dataclass(frozen=True)
class Selection:
    """The chosen terms, and their model's AIC."""

    terms: tuple[Term, ...]
    aic: float


def select_terms(
    groups: Sequence[Sequence[Term]],
    covariates: Covariates,
    count: int,
    fit: Callable[[Floats], Regression],
    signs: Mapping[str, int] | None = None,
) -> Selection:
    """Find the model with the lowest AIC that has at most one term from each group.

    Each covariate is (count,). `signs` gives the expected sign (1 or -1) of the coefficients that it names.

    Each combination of one term from each group is the start of a stepwise search in both directions. `fit` takes a
    design matrix (count, p). A squared term is kept only together with its covariate, if that is a candidate too. A
    model with a coefficient of the wrong sign is not chosen.
    """
    search = _Search({term for group in groups for term in group}, covariates, count, fit, signs or {})
    if math.prod(len(group) for group in groups) <= MOST_COMBINATIONS:
        for combination in itertools.product(*groups):
            search.descend(frozenset(combination), [[term] for term in combination])
    else:
        search.descend(frozenset(group[0] for group in groups), groups)
    search.descend(frozenset(), groups, signed=True)
    best = min(search.fitted, key=lambda model: (search.score(model, signed=True), sorted(model)))
    best = search.descend(best, groups, signed=True)
    terms = tuple(term for group in groups for term in group if term in best)
    return Selection(terms, search.score(best))


@dataclass
class _Search:
    candidates: set[Term]
    covariates: Covariates
    count: int
    fit: Callable[[Floats], Regression]
    signs: Mapping[str, int]
    fitted: dict[_Model, tuple[float, bool]] = field(default_factory=dict)
    """The AIC of each model that has been tried, and whether its coefficients have the expected signs."""

    def score(self, model: _Model, signed: bool = False) -> float:
        """A model's AIC. If `signed`, it is infinite for one with a coefficient of the wrong sign."""
        if model not in self.fitted:
            self.fitted[model] = self._evaluate(model)
        aic, conforms = self.fitted[model]
        return aic if conforms or not signed else math.inf

    def descend(self, model: _Model, groups: Sequence[Sequence[Term]], signed: bool = False) -> _Model:
        """Drop, add or swap the term of one group at a time, for as long as that lowers the AIC."""
        while True:
            moves = []
            for group in groups:
                without_group = model - set(group)
                moves += [without_group, *(without_group | {term} for term in group)]
            best = min(moves, key=lambda move: self.score(move, signed), default=model)
            if not self.score(best, signed) < self.score(model, signed) - 1e-9:
                return model
            model = best

    def _evaluate(self, model: _Model) -> tuple[float, bool]:
        left_out = self.candidates - model
        if any(term.squared and Term(term.covariate) in left_out for term in model):
            return math.inf, False
        try:
            design = Design(sorted(model), self.covariates, self.count)
        except BisError:  # constant or collinear terms rule out this model only
            return math.inf, False
        regression = self.fit(design.matrix(self.covariates, self.count))
        slopes = dict(zip(design.names, regression.coefficients, strict=True))
        return regression.aic, all(slopes.get(name, 0) * sign >= 0 for name, sign in self.signs.items())
