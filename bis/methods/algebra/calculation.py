"""The model of a calculation: an expression, evaluated on draws of its inputs."""

from dataclasses import dataclass

import numpy as np

from bis.methods.algebra.expressions import Tree, evaluated
from bis.methods.base.parameters import Keys, NotNegative
from bis.methods.pipeline.applicability import APPLICABLE
from bis.methods.pipeline.distributions import Layers, Quantiles
from bis.methods.pipeline.fitted import FittedMap, Predictor
from bis.methods.pipeline.method import Model, Realiser
from bis.methods.pipeline.surface import GRID, Places
from bis.methods.pipeline.training import Training
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Mask, chunks
from bis.stats.ensemble.curves import curves_of, even_scores
from bis.stats.simulation.draws import Draws

_SAMPLES = 512
_CELLS_AT_ONCE = 2048


class Constant(Keys):
    """A number that holds for the whole map."""

    value: float
    """The number."""
    unit: str
    """Its unit, or "1"."""
    sd: NotNegative = 0.0
    """The standard deviation of its error, which is the same in all the cells."""


@dataclass(frozen=True)
class Operand:
    """A raster or a constant. Only a map that states its uncertainty has a `predictor`, which reads `rasters`.

    Operands with the same `identity` have the same error.
    """

    identity: str
    raster: str | None = None
    constant: Constant | None = None
    predictor: Predictor | None = None
    rasters: tuple[str, ...] = ()

    @property
    def is_uncertain(self) -> bool:
        """Whether it states an error."""
        return bool(self.predictor or (self.constant and self.constant.sd))

    def covariate_name(self, raster: str) -> str:
        """What one of its `rasters` is called among the covariates of the calculation."""
        return f"@{self.identity}:{raster}"

    def for_its_model(self, places: Places) -> Places:
        """The places as its own model sees them."""
        covariates = {name: places.covariates[self.covariate_name(name)] for name in self.rasters}
        return Places(places.xy, covariates, places.lattice)

    def mean(self, places: Places) -> Floats:
        """The values (m,) that it states."""
        return np.full(len(places), self.constant.value) if self.constant else places.covariates[self.raster or ""]

    def at_scores(self, places: Places, scores: Floats) -> Floats:
        """Its values (k, m) at normal scores (k, 1)."""
        if self.predictor:
            distribution = self.predictor(self.for_its_model(places))
            return np.clip(distribution.at_scores(scores), *self.predictor.measured.bounds)
        return self.mean(places) + scores * (self.constant.sd if self.constant else 0)


@dataclass(frozen=True, kw_only=True)
class Operands(Training):
    """There are no points. `maps` has the fitted map of each uncertain input, by its identity."""

    tree: Tree
    inputs: dict[str, Operand]
    maps: dict[str, FittedMap]
    masks: list[str]


@dataclass(frozen=True)
class _Calculated(Quantiles):
    """A result is applicable where all its inputs are."""

    applicable: Floats | None = None

    def layers(self, measured: Property) -> Layers:
        mask = {} if self.applicable is None else {"applicable": (APPLICABLE, self.applicable)}
        return super().layers(measured) | mask


@dataclass(frozen=True)
class Calculation(Model):
    """In each cell, the expression is evaluated on evenly spread draws of its inputs."""

    gap = "the expression has no value there, or a divisor may be zero"

    tree: Tree
    inputs: dict[str, Operand]
    masks: list[str]

    def rasters(self, training: Training) -> list[str]:
        return [name for name in training.surface.covariates if name != GRID]

    def reaches(self, places: Places) -> Mask:
        reached = np.ones(len(places), bool)
        for operand in self.inputs.values():
            if operand.predictor:
                reached_by_operand = operand.predictor.model.reaches(operand.for_its_model(places))
                if reached_by_operand is not None:
                    reached &= reached_by_operand
        if reached.any():
            reached[reached] = np.isfinite(self.predict(places.take(reached)).mean())
        return reached

    def predict(self, places: Places) -> Quantiles:
        parts = [self._curves_and_mean(places.take(part)) for part in chunks(len(places), _CELLS_AT_ONCE)]
        curves, mean = map(np.concatenate, zip(*parts, strict=True))
        applicable = np.minimum.reduce([places.covariates[name] for name in self.masks]) if self.masks else None
        return _Calculated(curves, mean, applicable=applicable)

    def _curves_and_mean(self, places: Places) -> tuple[Floats, Floats]:
        """For the mean, each input's draws are first given just the mean that it states."""
        distinct = {operand.identity: operand for _, operand in sorted(self.inputs.items())}
        if any(operand.is_uncertain for operand in distinct.values()):
            scores = even_scores(len(distinct), _SAMPLES)
        else:
            scores = np.zeros((len(distinct), 1))
        drawn, matched = {}, {}
        for (identity, operand), operand_scores in zip(distinct.items(), scores, strict=True):
            drawn[identity] = operand.at_scores(places, operand_scores[:, None])
            matched[identity] = _with_mean(drawn[identity], operand.mean(places))
        outcomes = self._evaluated(drawn, are_draws=True)
        mean = self._evaluated(matched, are_draws=True).mean(axis=0)
        is_finite = np.isfinite(outcomes).all(axis=0)
        return curves_of(np.where(is_finite, outcomes, 0).T), np.where(is_finite, mean, np.nan)

    def _evaluated(self, by_identity: dict[str, Floats], are_draws: bool = False) -> Floats:
        by_name = {name: by_identity[operand.identity] for name, operand in self.inputs.items()}
        return evaluated(self.tree, by_name, are_draws)

    def simulate(self, training: Training, draws: Draws) -> Realiser:
        assert isinstance(training, Operands)
        distinct = {operand.identity: operand for operand in self.inputs.values()}
        realisers = {identity: fitted.simulate(draws.of(identity)) for identity, fitted in training.maps.items()}
        scores = {identity: draws.of(identity).normals(1) for identity in distinct}

        def realise(places: Places) -> Floats:
            values = {}
            for identity, operand in distinct.items():
                if identity in realisers:
                    values[identity] = realisers[identity](operand.for_its_model(places))
                else:
                    values[identity] = operand.at_scores(places, scores[identity])
            outcomes = self._evaluated(values)
            is_finite = np.isfinite(outcomes)
            return outcomes if is_finite.all() else np.where(is_finite, outcomes, self.predict(places).mean())

        return realise


def _with_mean(draws: Floats, stated_mean: Floats) -> Floats:
    """Draws (k, m) with a stated mean (m,). They are scaled where none is negative, and shifted elsewhere."""
    mean = draws.mean(axis=0)
    can_be_scaled = (draws.min(axis=0) >= 0) & (mean > 0)
    scale = np.where(can_be_scaled, stated_mean / np.where(mean > 0, mean, 1), 1)
    return draws * scale + (stated_mean - mean * scale)
