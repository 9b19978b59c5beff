"""The model of a calculation: an expression, evaluated on draws of its inputs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from bis.errors import listing
from bis.messages import Note
from bis.methods.algebra.expressions import Tree, evaluated
from bis.methods.base.parameters import Keys, NotNegative
from bis.methods.base.result import Result
from bis.methods.pipeline.applicability import APPLICABLE
from bis.methods.pipeline.distributions import Layers, Quantiles
from bis.methods.pipeline.fitted import FittedMap, Predictor
from bis.methods.pipeline.method import Model, Realiser
from bis.methods.pipeline.shared_errors import SharedErrors
from bis.methods.pipeline.surface import GRID, Places
from bis.methods.pipeline.training import Training
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Mask, chunks, ranks_of
from bis.stats.draws import Draws
from bis.stats.ensemble.curves import curves_of, even_scores
from bis.stats.simulation.coupling import mixing_weights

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

    @classmethod
    def of_map(cls, identity: str, fitted: FittedMap, raster: str | None = None) -> "Operand":
        """A map with its uncertainty. Its means are those of the stored `raster`, if it has one."""
        return cls(identity, raster, predictor=fitted.predictor, rasters=tuple(fitted.model.rasters(fitted.training)))

    @property
    def calculation(self) -> "Calculation | None":
        """Its model, if it was itself calculated. It then errs only through its own inputs."""
        model = self.predictor.model if self.predictor else None
        return model if isinstance(model, Calculation) else None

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
        if self.constant:
            return np.full(len(places), self.constant.value)
        if self.predictor and not self.raster:
            return self.predictor.mean(self.predictor(self.for_its_model(places)))
        return places.covariates[self.raster or ""]

    def at_scores(self, places: Places, scores: Floats) -> Floats:
        """Its values (k, m) at normal scores (k, 1)."""
        if self.predictor:
            distribution = self.predictor(self.for_its_model(places))
            return np.clip(distribution.at_scores(scores), *self.predictor.measured.bounds)
        return self.mean(places) + scores * (self.constant.sd if self.constant else 0)


@dataclass(frozen=True, kw_only=True)
class RestingOnMaps(Training):
    """There are no points. `maps` has the fitted maps by their identities, also those behind other calculations."""

    maps: dict[str, FittedMap]


@dataclass(frozen=True)
class _Calculated(Quantiles):
    """A result is applicable where all its inputs are."""

    applicable: Floats | None = None

    def layers(self, measured: Property) -> Layers:
        mask = {} if self.applicable is None else {"applicable": (APPLICABLE, self.applicable)}
        return super().layers(measured) | mask


@dataclass(frozen=True)
class Calculation(Model):
    """In each cell, the expression is evaluated on evenly spread draws of its inputs.

    The errors that are `shared` are those of the maps with these `identities`.
    """

    gap = "the expression has no value there, or a divisor may be zero"

    tree: Tree
    inputs: dict[str, Operand]
    masks: list[str]
    identities: tuple[str, ...]
    shared: SharedErrors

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

    def sources(self) -> Iterator[Operand]:
        """The inputs that were not calculated, also those behind inputs that were."""
        for _, operand in sorted(self.inputs.items()):
            yield from operand.calculation.sources() if operand.calculation else [operand]

    @cached_property
    def _scores(self) -> dict[str, Floats]:
        """For each source, the normal scores (k, 1) at which it is drawn."""
        distinct = {operand.identity: operand for operand in self.sources()}
        if not any(operand.is_uncertain for operand in distinct.values()):
            return dict.fromkeys(distinct, np.zeros((1, 1)))
        scores = dict(zip(distinct, even_scores(len(distinct), _SAMPLES), strict=True))
        if self.shared.is_linked.any():
            mixed = mixing_weights(self.shared.in_cells) @ [scores[identity] for identity in self.identities]
            # Each keeps the even spread of its own scores, and takes only its ranks from the mixture.
            evenly = np.sort(scores[self.identities[0]])
            scores |= {identity: evenly[ranks_of(row)] for identity, row in zip(self.identities, mixed, strict=True)}
        return {identity: row[:, None] for identity, row in scores.items()}

    def _curves_and_mean(self, places: Places) -> tuple[Floats, Floats]:
        """For the mean, each input's draws are first given just the mean that it states."""
        drawn: dict[str, Floats] = {}

        def draws_of(operand: Operand, its_places: Places) -> Floats:
            if operand.identity not in drawn:
                drawn[operand.identity] = operand.at_scores(its_places, self._scores[operand.identity])
            return drawn[operand.identity]

        outcomes = self._evaluated(places, draws_of, are_draws=True)
        mean = self._evaluated(places, draws_of, are_draws=True, match_means=True).mean(axis=0)
        is_finite = np.isfinite(outcomes).all(axis=0)
        return curves_of(np.where(is_finite, outcomes, 0).T), np.where(is_finite, mean, np.nan)

    def _evaluated(
        self,
        places: Places,
        values_of: Callable[[Operand, Places], Floats],
        are_draws: bool = False,
        match_means: bool = False,
    ) -> Floats:
        """The expression (k, m), on the values that a function gives for each of the `sources`."""
        by_identity = {}
        for identity, operand in {operand.identity: operand for operand in self.inputs.values()}.items():
            if operand.calculation:
                values = operand.calculation._evaluated(
                    operand.for_its_model(places), values_of, are_draws, match_means
                )
                values = np.clip(values, *operand.predictor.measured.bounds) if operand.predictor else values
            else:
                values = values_of(operand, places)
            is_matched = match_means and (operand.raster or not operand.calculation)
            by_identity[identity] = _with_mean(values, operand.mean(places)) if is_matched else values
        return evaluated(
            self.tree, {name: by_identity[operand.identity] for name, operand in self.inputs.items()}, are_draws
        )

    def simulate(self, training: Training, draws: Draws) -> Realiser:
        assert isinstance(training, RestingOnMaps)
        realisers = {}
        for number, (identity, fitted) in enumerate(training.maps.items()):
            share = self.shared.share_of(number)
            realisers[identity] = fitted.simulate(
                replace(draws, share=share) if share else draws.of(identity), bool(share)
            )
        scores = {operand.identity: draws.of(operand.identity).normals(1) for operand in self.sources()}

        def values_of(operand: Operand, places: Places) -> Floats:
            if operand.identity in realisers:
                return realisers[operand.identity](operand.for_its_model(places))
            return operand.at_scores(places, scores[operand.identity])

        def realise(places: Places) -> Floats:
            outcomes = self._evaluated(places, values_of)
            is_finite = np.isfinite(outcomes)
            return outcomes if is_finite.all() else np.where(is_finite, outcomes, self.predict(places).mean())

        return realise

    def record(self, training: Training, result: Result) -> None:
        pairs = list(combinations(range(len(self.identities)), 2))
        linked = [pair for pair in pairs if self.shared.is_linked[pair]]
        if linked:
            by_pair = {" and ".join(self.identities[n] for n in pair): self.shared.in_cells[pair] for pair in linked}
            result.model["error_correlations"] = {names: round(float(value), 3) for names, value in by_pair.items()}
            strongest = sorted(by_pair, key=lambda names: -abs(by_pair[names]))
            shown = listing((f"{by_pair[names]:.2f} for {names}" for names in strongest), 3)
            result.notes.append(Note(f"Maps from the same samples err together. In a cell the correlation is {shown}."))
        if apart := [" and ".join(self.identities[n] for n in pair) for pair in pairs if pair not in linked]:
            cause = f"No samples show that these err together, so they are taken as independent: {listing(apart, 3)}."
            result.notes.append(Note(cause))


def _with_mean(draws: Floats, stated_mean: Floats) -> Floats:
    """Draws (k, m) with a stated mean (m,). They are scaled where none is negative, and shifted elsewhere."""
    mean = draws.mean(axis=0)
    can_be_scaled = (draws.min(axis=0) >= 0) & (mean > 0)
    scale = np.where(can_be_scaled, stated_mean / np.where(mean > 0, mean, 1), 1)
    return draws * scale + (stated_mean - mean * scale)
