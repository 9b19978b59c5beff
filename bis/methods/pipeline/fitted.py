"""A fitted map, which answers with distributions and with realisations, and fitting a stored map again."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bis.errors import BisError, listing
from bis.methods import method_module
from bis.methods.amendments import amendments_since
from bis.methods.base.parameters import product_of
from bis.methods.base.result import Result
from bis.methods.pipeline.choices import on_best_scale, read_candidates
from bis.methods.pipeline.cross_validation import residuals_alone, with_spread
from bis.methods.pipeline.depth_series import for_each_range
from bis.methods.pipeline.distributions import Distribution
from bis.methods.pipeline.error_correlation import Errors
from bis.methods.pipeline.holding import as_fitted, points_now
from bis.methods.pipeline.method import MapMethod, Model, Realiser
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.soil.properties import Property
from bis.stats.arrays import Floats
from bis.stats.geostatistics.soft import carried
from bis.stats.geostatistics.transforms import backward, forward
from bis.stats.simulation.draws import Draws
from bis.store.jobs.inputs import Inputs


@dataclass(frozen=True)
class Predictor:
    """A model, with what the pipeline adds to its predictions. It can be sent to other machines.

    `residuals` are the spread of a model that states none. `shared_variance` is that of an error which all the points
    share, on the transformed scale. Cross-validation cannot see it.
    """

    model: Model
    measured: Property
    residuals: Floats
    shared_variance: float = 0.0

    def __call__(self, places: Places) -> Distribution:
        found = with_spread(self.model.predict(places), self.residuals)
        return found.widened(self.shared_variance) if self.shared_variance else found

    def mean(self, found: Distribution) -> Floats:
        """The expected values (m,), within the property's bounds."""
        return np.clip(found.mean(), *self.measured.bounds)

    def above(self, found: Distribution, value: float) -> Floats:
        """The probability (m,) of exceeding a value, for a property that stays within its bounds."""
        low, high = self.measured.bounds
        return found.above(value) if low <= value < high else np.full(len(found.mean()), float(value < low))


@dataclass(frozen=True)
class FittedMap:
    """A job's model of one depth range, with the data that it was fitted to."""

    method: MapMethod
    training: Training
    model: Model
    residuals: Floats
    is_one_of_several: bool = False

    @cached_property
    def predictor(self) -> Predictor:
        """What gives the distribution at any places."""
        training, shared = self.training, 0.0
        if sd := training.calibration_sd:
            typical = forward(training.transform, np.array(backward(training.transform, training.values).mean()))
            shared = float(carried(training.transform, typical, np.array(sd**2)))
        return Predictor(self.model, training.measured, self.residuals, shared)

    @cached_property
    def errors(self) -> Errors:
        """How the errors hang together."""
        return self.model.errors(self.training)

    @cached_property
    def sample(self) -> Places:
        """Some of the cells that are mapped, in a random order."""
        cells = self.training.surface.sample.only(self.model.rasters(self.training))
        return cells if (reached := self.model.reaches(cells)) is None else cells.take(reached)

    @property
    def is_uncertain(self) -> bool:
        """Whether it states an uncertainty."""
        some = self.sample.take(slice(1))
        return not (len(some) and np.isnan(self.predictor(some).quantile(0.95)).any())

    def parts(self) -> dict[str, "FittedMap"]:
        """A map of each of its properties, by name. If it has only one, the name is empty."""
        training, measured = self.training, self.training.measured
        several = replace(self, is_one_of_several=True)
        return {
            name: replace(several, model=model, training=replace(training, measured=replace(measured, name=name)))
            for name, model in self.model.properties().items()
        } or {"": self}

    def simulate(self, draws: Draws) -> Realiser:
        """Realisations within the property's bounds. Each has its own draw of an error that all the points share."""
        drawn = self.model.simulate(self.training, draws) or self._from_scores(draws)
        shared = self.training.calibration_sd * draws.of("calibration").normals(1)

        def realise(places: Places) -> Floats:
            values = drawn(places)
            values = values + shared * (values != 0) if shared.any() else values
            return np.clip(values, *self.training.measured.bounds, out=values)

        return realise

    def _from_scores(self, draws: Draws) -> Realiser:
        scores, own = self.errors.scores(draws, self.training.surface.grid), replace(self.predictor, shared_variance=0)
        return lambda places: own(places).at_scores(scores(places))


def is_map(inputs: Inputs, reference: str) -> bool:
    """Whether a map method made this product."""
    name = inputs.making_of(reference).get("method")
    return bool(name) and issubclass(method_module(str(name)).Parameters, MapMethod)


def mean_layer(inputs: Inputs, given: str) -> str:
    """The layer that a job's name stands for, or the layer that is named. It must be of a map method."""
    layer = given if "/" in given else product_of(given, "mean")
    if not is_map(inputs, layer if "/" in given or inputs.has(layer) else given):
        raise BisError(f"'{given}' was not made by a map method. Name a job such as a kriging or an ensemble.")
    return layer


def fitted_again(inputs: Inputs, reference: str) -> FittedMap:
    """The map behind a product of a map method, fitted to the data as they were when it was made."""
    version, keys = inputs.version(reference), inputs.making_of(reference)
    then, revision = inputs.as_read_for(reference)
    is_corrected = bool(amendments_since(keys | {"areas": None}, revision))  # areas have no bearing on a model
    name = keys.pop("method")
    if is_corrected:
        raise BisError(
            f"The method {name} has been corrected since {version} was made, so its model cannot be fitted again. "
            "Run `bis regenerate`, and use the new version."
        )
    method = method_module(name).Parameters.model_validate(keys)
    own = version.content.details.get("settled") or version.content.details.get("facts") or {}
    if method.depths:
        chosen = for_each_range(method, as_fitted(then), lambda each: each)[0][tuple(own["depth"])]
    else:
        chosen = on_best_scale(read_candidates(method, as_fitted(then)))
    model = chosen.method.fit(chosen.training)
    residuals = residuals_alone(chosen.method, model, chosen.training) if len(chosen.training.rows) else np.empty(0)
    training = points_now(chosen, then).training
    model = model.updated(training, Result()) if method.holds_model() else model
    fitted = FittedMap(chosen.method, training, model, residuals)
    if (part := own.get("part", "")) not in (parts := fitted.parts()):
        raise BisError(f"'{reference}' is not the map of one property. Name one of {listing(parts)} in its place.")
    return parts[part]
