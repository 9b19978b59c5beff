"""A map from other maps by arithmetic, with its units checked and their uncertainty carried through."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from bis.errors import BisError, listing
from bis.methods.algebra.expression_units import with_units
from bis.methods.algebra.expressions import Tree, check_names, evaluated, parsed
from bis.methods.base.parameters import Keys, NotNegative, Product, note_product, product_of
from bis.methods.base.result import Result
from bis.methods.base.rules import Only
from bis.methods.pipeline.applicability import APPLICABLE
from bis.methods.pipeline.distributions import Layers, Quantiles
from bis.methods.pipeline.fitted import FittedMap, Predictor, fitted_again, is_map
from bis.methods.pipeline.method import Model, OnOneScale, Realiser
from bis.methods.pipeline.surface import GRID, Covariate, Places, read_surface
from bis.methods.pipeline.training import Training
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Mask, chunks
from bis.stats.ensemble.curves import curves_of, even_scores
from bis.stats.geometry.grid import Grid, Window
from bis.stats.simulation.draws import Draws
from bis.store.jobs.inputs import Inputs
from bis.store.products.product_versions import Version

_SAMPLES = 512


def _note_input(name: str, info: ValidationInfo) -> str:
    """Until the job runs, it is not known whether a name is a job's or a raster's."""
    if "/" not in name:
        note_product(product_of(name, "*"), info)
    return note_product(name, info)


class Constant(Keys):
    """A number that holds for the whole map."""

    value: float
    """The number."""
    unit: str
    """Its unit, or "1"."""
    sd: NotNegative = 0.0
    """The standard deviation of its error, which is the same in all the cells."""


@dataclass(frozen=True)
class _Input:
    """A raster or a constant. Only a map that states its uncertainty has a `predictor`, which reads `rasters`.

    Inputs with the same `identity` have the same error.
    """

    identity: str
    raster: str | None = None
    constant: Constant | None = None
    predictor: Predictor | None = None
    rasters: tuple[str, ...] = ()

    def own(self, places: Places) -> Places:
        """The places as its own model sees them."""
        covariates = {name: places.covariates[f"@{self.identity}:{name}"] for name in self.rasters}
        return Places(places.xy, covariates, places.lattice)

    def mean(self, places: Places) -> Floats:
        return np.full(len(places), self.constant.value) if self.constant else places.covariates[self.raster or ""]

    def at_scores(self, places: Places, scores: Floats) -> Floats:
        """Its values (k, m) at normal scores (k, 1)."""
        if self.predictor:
            return np.clip(self.predictor(self.own(places)).at_scores(scores), *self.predictor.measured.bounds)
        return self.mean(places) + scores * (self.constant.sd if self.constant else 0)


@dataclass(frozen=True, kw_only=True)
class _Operands(Training):
    """There are no points. `maps` has the fitted map of each uncertain input, by its identity."""

    tree: Tree
    inputs: dict[str, _Input]
    maps: dict[str, FittedMap]
    masks: list[str]


class Parameters(OnOneScale):
    expression: Annotated[str, Field(min_length=1, max_length=500)]
    """Arithmetic on the names of the inputs, with + - * / **, comparisons, abs, sqrt, exp, log, log10, min(a, b),
    max(a, b) and where(test, yes, no).
    """
    inputs: Annotated[
        dict[str, Annotated[str, Field(min_length=1), AfterValidator(_note_input)] | Constant], Field(max_length=20)
    ]
    """For each name a map job, a raster, or a constant such as {value = 0.12, sd = 0.02, unit = "g/cm3"}. A job and
    its layer `mean` bring their uncertainty. Any other raster counts as exact.
    """
    unit: Annotated[str, Field(min_length=1)]
    """The unit of the result, to which it is converted."""
    check_units: bool = True
    """False takes the inputs as plain numbers, as an empirical formula does."""
    grid: Product | None = None
    """The raster whose cells are mapped. By default the input with the finest cells."""

    rules = (Only("depths", "evaluate").never("a calculation has no points of its own"),)

    @model_validator(mode="after")
    def _is_arithmetic(self) -> Self:
        try:
            check_names(parsed(self.expression), self.inputs)
        except BisError as error:
            raise ValueError(str(error)) from error
        if not any(isinstance(each, str) for each in self.inputs.values()):
            raise ValueError("At least one of the inputs must be a job or a raster.")
        return self

    def read(self, inputs: Inputs, result: Result) -> _Operands:
        rasters = {name: _raster(inputs, each) for name, each in sorted(self.inputs.items()) if isinstance(each, str)}
        tree = self._in_units(inputs, rasters, result) if self.check_units else parsed(self.expression)
        masks = [mask for each in sorted(set(rasters.values())) if (mask := _applicable(inputs, each))]
        grid = self.grid or min(rasters.values(), key=lambda each: inputs.grid(each).cell_area)
        surface = read_surface(inputs, grid, [*rasters.values(), *masks], result)
        found = {name: _Input(name, constant=each) for name, each in self.inputs.items() if isinstance(each, Constant)}
        maps, covariates = dict[str, FittedMap](), dict(surface.covariates)
        for name, raster in rasters.items():
            version = inputs.version(raster)
            found[name] = _Input(identity := str(version), raster)
            if _states_uncertainty(inputs, raster):
                fitted = maps[identity] = maps.get(identity) or fitted_again(inputs, raster)
                names = tuple(fitted.model.rasters(fitted.training))
                found[name] = replace(found[name], predictor=fitted.predictor, rasters=names)
                for each in names:
                    at = fitted.training.surface.covariates[each].at
                    covariates[f"@{identity}:{each}"] = Covariate(partial(_at_centres, at, surface.grid), at)
        _note_assumptions(found, result)
        rows, measured = pd.DataFrame(columns=["x", "y", "value", "error_variance"], dtype=float), inputs.job
        own = rows, Property(measured, self.unit), replace(surface, covariates=covariates)
        return _Operands(*own, tree=tree, inputs=found, maps=maps, masks=masks)

    def _in_units(self, inputs: Inputs, rasters: dict[str, str], result: Result) -> Tree:
        """The expression, with the conversions that its inputs and its result need."""
        stated = {name: _unit_of(inputs.version(raster)) for name, raster in rasters.items()}
        stated |= {name: given.unit for name, given in self.inputs.items() if isinstance(given, Constant)}
        known = {name: unit for name, unit in sorted(stated.items()) if unit}
        if lacking := sorted(stated.keys() - known.keys()):
            if set(known.values()) - {"1"}:
                raise BisError(
                    f"No unit is known for {listing(rasters[name] for name in lacking)}, so the other inputs cannot be "
                    'converted to match. Load it again with --unit, which is "1" for a plain number. Or set '
                    "check_units = false."
                )
            result.notes.append(f"No input has a unit, so the result is taken to be in {self.unit} as it stands.")
            return parsed(self.expression)
        of_properties = [name for name, raster in rasters.items() if _is_in_unit_of_property(inputs, raster)]
        tree = with_units(parsed(self.expression), known, self.unit, of_properties)
        if set(known.values()) != {self.unit}:
            taken = listing((f"{name} in {unit}" for name, unit in known.items()), 20)
            result.notes.append(f"The result was converted to {self.unit}, from {taken}.")
        return tree

    def fit(self, training: Training) -> "Calculation":
        assert isinstance(training, _Operands)
        return Calculation(training.tree, training.inputs, training.masks)


def _raster(inputs: Inputs, given: str) -> str:
    """The raster that an input names. A job stands for its mean."""
    if "/" in given or not inputs.has(mean := product_of(given, "mean")):
        return given
    if inputs.has(given):
        raise BisError(f"'{given}' names both a job and a loaded product. Write '{mean}', or rename the product.")
    return mean


def _unit_of(raster: Version) -> str | None:
    """Classes are plain numbers, and so is what a job has given no unit, such as an index."""
    return raster.content.unit or ("1" if raster.content.is_categorical or raster.run_id else None)


def _is_in_unit_of_property(inputs: Inputs, raster: str) -> bool:
    """Whether a map method made the raster from observations. A calculation has whatever unit its job asked for."""
    return is_map(inputs, raster) and inputs.making_of(raster)["method"] != "calculate"


def _applicable(inputs: Inputs, raster: str) -> str | None:
    """The layer `applicable` that goes with a raster, if there is one."""
    version, (name, at, number) = inputs.version(raster), raster.partition("@")
    sister = f"{name.partition('/')[0]}/applicable{version.suffix}{at}{number}"
    return sister if version.run_id and inputs.has(sister) else None


def _states_uncertainty(inputs: Inputs, raster: str) -> bool:
    version = inputs.version(raster)
    details = version.content.details
    is_mean = version.layer == (details.get("settled", {}).get("part") or "mean")
    return is_mean and bool(details.get("uncertainty")) and is_map(inputs, raster)


def _at_centres(at: Callable[[Floats], Floats], grid: Grid, window: Window) -> Floats:
    return at(grid.centres(*np.mgrid[window.slices].reshape(2, -1))).reshape(window.shape)


def _note_assumptions(found: dict[str, _Input], result: Result) -> None:
    uncertain = {e.identity: name for name, e in sorted(found.items()) if e.predictor or (e.constant and e.constant.sd)}
    if exact := sorted(name for name, each in found.items() if each.raster and not each.predictor):
        result.notes.append(f"No uncertainty is stated for {listing(exact)}, so the limits leave that error out.")
    if len(uncertain) > 1:
        result.notes.append(
            f"The errors of {listing(uncertain.values())} are taken to be independent of each other. If they rise and "
            "fall together, as maps from the same samples may, the limits of a sum or a product are too narrow, and "
            "those of a difference too wide."
        )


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
    inputs: dict[str, _Input]
    masks: list[str]

    def rasters(self, training: Training) -> list[str]:
        return [name for name in training.surface.covariates if name != GRID]

    def reaches(self, places: Places) -> Mask:
        reached = np.ones(len(places), bool)
        for each in self.inputs.values():
            if each.predictor and (own := each.predictor.model.reaches(each.own(places))) is not None:
                reached &= own
        if reached.any():
            reached[reached] = np.isfinite(self.predict(places.take(reached)).mean())
        return reached

    def predict(self, places: Places) -> Quantiles:
        parts = [self._spread(places.take(part)) for part in chunks(len(places), 2048)]
        curves, mean = map(np.concatenate, zip(*parts, strict=True))
        applicable = np.minimum.reduce([places.covariates[name] for name in self.masks]) if self.masks else None
        return _Calculated(curves, mean, applicable=applicable)

    def _spread(self, places: Places) -> tuple[Floats, Floats]:
        """The curves and the mean. For the mean, each input's draws are first given just the mean that it states."""
        distinct = {each.identity: each for _, each in sorted(self.inputs.items())}
        is_exact = not any(each.predictor or (each.constant and each.constant.sd) for each in distinct.values())
        scores = np.zeros((len(distinct), 1)) if is_exact else even_scores(len(distinct), _SAMPLES)
        drawn, matched = dict[str, Floats](), dict[str, Floats]()
        for (identity, each), own in zip(distinct.items(), scores, strict=True):
            values = drawn[identity] = each.at_scores(places, own[:, None])
            stated, mean = each.mean(places), values.mean(axis=0)
            scale = np.where((values.min(axis=0) >= 0) & (mean > 0), stated / np.where(mean > 0, mean, 1), 1)
            matched[identity] = values * scale + (stated - mean * scale)
        spread, level = (self._on(each, True) for each in (drawn, matched))
        is_finite = np.isfinite(spread).all(axis=0)
        return curves_of(np.where(is_finite, spread, 0).T), np.where(is_finite, level.mean(axis=0), np.nan)

    def _on(self, by_identity: dict[str, Floats], are_draws: bool = False) -> Floats:
        return evaluated(self.tree, {name: by_identity[e.identity] for name, e in self.inputs.items()}, are_draws)

    def simulate(self, training: Training, draws: Draws) -> Realiser:
        assert isinstance(training, _Operands)
        distinct = {each.identity: each for each in self.inputs.values()}
        maps = {name: each.simulate(draws.of(name)) for name, each in training.maps.items()}
        scores = {name: draws.of(name).normals(1) for name in distinct}

        def realise(places: Places) -> Floats:
            values = {
                name: maps[name](each.own(places)) if name in maps else each.at_scores(places, scores[name])
                for name, each in distinct.items()
            }
            found = self._on(values)
            return (
                found if np.isfinite(found).all() else np.where(np.isfinite(found), found, self.predict(places).mean())
            )

        return realise
