"""A fitted map, which answers with distributions and with realisations, and fitting a stored map again."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bis.errors import BisError, listing
from bis.messages import RunCommand
from bis.methods import method_module
from bis.methods.amendments import amendments_since
from bis.methods.base.parameters import product_of
from bis.methods.base.result import Result
from bis.methods.pipeline.choices import Candidate
from bis.methods.pipeline.cross_validation import residuals_alone, with_spread
from bis.methods.pipeline.depth_series import for_each_range
from bis.methods.pipeline.distributions import Distribution, Empirical
from bis.methods.pipeline.error_correlation import Errors
from bis.methods.pipeline.holding import as_fitted, points_now
from bis.methods.pipeline.method import HoldableModel, MapMethod, Model, Realiser
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.soil.properties import Property
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats
from bis.stats.geostatistics.power_fit import Tail
from bis.stats.geostatistics.transforms import Transform
from bis.stats.simulation.draws import Draws
from bis.store.jobs.inputs import Inputs

_ONE_SD_UP = 0.84


@dataclass(frozen=True)
class Predictor:
    """A model, with what the pipeline adds to its predictions. It can be sent to other machines.

    `residuals` are the spread of a model that states none. `shared_variance` is that of an error which all the points
    share, on the transformed scale. Cross-validation cannot see that, nor the doubt about the `tail`.
    """

    model: Model
    measured: Property
    residuals: Floats
    shared_variance: float = 0.0
    tail: tuple[Tail, Transform] | None = None

    def __call__(self, places: Places) -> Distribution:
        distribution = with_spread(self.model.predict(places), self.residuals)
        if self.tail and not isinstance(distribution, Empirical):
            tail, transform = self.tail
            distribution = distribution.widened(tail.added_variance(transform, distribution.quantile(_ONE_SD_UP)))
        return distribution.widened(self.shared_variance) if self.shared_variance else distribution

    def mean(self, distribution: Distribution) -> Floats:
        """The expected values (m,), within the property's bounds."""
        return np.clip(distribution.mean(), *self.measured.bounds)

    def above(self, distribution: Distribution, value: float) -> Floats:
        """The probability (m,) of exceeding a value, for a property that stays within its bounds."""
        low, high = self.measured.bounds
        if low <= value < high:
            return distribution.above(value)
        return np.full(len(distribution.mean()), 1.0 if value < low else 0.0)


@dataclass(frozen=True)
class FittedMap:
    """A job's model of one depth range, with the data that it was fitted to."""

    method: MapMethod
    training: Training
    model: Model
    residuals: Floats
    is_one_of_several: bool = False
    tail: Tail | None = None
    """That of the points that the model was fitted to, which a held model keeps."""

    @cached_property
    def predictor(self) -> Predictor:
        """What gives the distribution at any places."""
        training, shared_variance = self.training, 0.0
        if sd := training.calibration_sd:
            transform = training.transform
            typical = transform.forward(np.array(transform.backward(training.values).mean()))
            shared_variance = float(transform.carried(typical, np.array(sd**2)))
        tail = (self.tail, training.transform) if self.tail and training.transform.is_fitted else None
        return Predictor(self.model, training.measured, self.residuals, shared_variance, tail)

    @cached_property
    def errors(self) -> Errors:
        """How the errors hang together."""
        return self.model.errors(self.training)

    @cached_property
    def sample(self) -> Places:
        """Some of the cells that are mapped, in a random order."""
        cells = self.training.surface.sample.only(self.model.rasters(self.training))
        reached = self.model.reaches(cells)
        return cells if reached is None else cells.take(reached)

    @property
    def is_uncertain(self) -> bool:
        """Whether it states an uncertainty."""
        first_cell = self.sample.take(slice(1))
        return not (len(first_cell) and np.isnan(self.predictor(first_cell).quantile(0.95)).any())

    def subject_of(self, statistic: str) -> Subject:
        """What one of its products is of, as far as that differs from the job's other products."""
        return Subject(self.training.measured.name if self.is_one_of_several else None, statistic)

    def parts(self) -> dict[str, "FittedMap"]:
        """A map of each of its properties, by name. If it has only one, the name is empty."""
        parts = {}
        for name, model in self.model.properties().items():
            training = replace(self.training, measured=replace(self.training.measured, name=name))
            parts[name] = replace(self, model=model, training=training, is_one_of_several=True)
        return parts or {"": self}

    def simulate(self, draws: Draws) -> Realiser:
        """Realisations within the property's bounds.

        Each has its own draw of the tail beyond censored values, and of an error that all the points share.
        """
        unbounded = self.model.simulate(self.training, draws) or self._from_scores(draws)
        shared_error = self.training.calibration_sd * draws.of("calibration").normals(1)
        tail, tail_scores = self.tail, draws.of("tail").normals(1)

        def realise(places: Places) -> Floats:
            values = tail.drawn(unbounded(places), tail_scores) if tail else unbounded(places)
            if shared_error.any():
                values = values + shared_error * (values != 0)  # what is absent stays so
            return np.clip(values, *self.training.measured.bounds, out=values)

        return realise

    def _from_scores(self, draws: Draws) -> Realiser:
        scores = self.errors.scores(draws, self.training.surface.grid)
        predictor = replace(self.predictor, shared_variance=0, tail=None)  # `simulate` draws those
        return lambda places: predictor(places).at_scores(scores(places))


def is_map(inputs: Inputs, reference: str) -> bool:
    """Whether a map method made this product."""
    name = inputs.making_of(reference).get("method")
    return bool(name) and issubclass(method_module(str(name)).Parameters, MapMethod)


def mean_layer(inputs: Inputs, reference: str) -> str:
    """The layer that a job's name stands for, or the layer that is named. It must be of a map method."""
    layer = reference if "/" in reference else product_of(reference, "mean")
    # A name that is no job's may be a loaded product's, which then gets this refusal and not that of an unknown name.
    if not is_map(inputs, layer if inputs.has(layer) else reference):
        raise BisError(f"'{reference}' was not made by a map method.", "Name a job such as a kriging or an ensemble.")
    return layer


def fitted_again(inputs: Inputs, reference: str) -> FittedMap:
    """The map behind a product of a map method, fitted to the data as they were when it was made."""
    version, keys = inputs.version(reference), inputs.making_of(reference)
    inputs_then, edition = inputs.as_read_for(reference)
    if amendments_since(keys | {"areas": None}, edition):  # areas have no bearing on a model
        raise BisError(
            f"The method {keys['method']} has been corrected since {version} was made, so its model cannot be fitted "
            "again.",
            RunCommand("regenerate") + ", and use the new version.",
        )
    method = method_module(keys.pop("method")).Parameters.model_validate(keys)
    settled = version.content.details.get("settled") or version.content.details.get("facts") or {}
    if method.depths:
        by_depth, _ = for_each_range(method, as_fitted(inputs_then), lambda candidate: candidate)
        chosen = by_depth[tuple(settled["depth"])]
    else:
        chosen = Candidate.read(method, as_fitted(inputs_then))
    model = chosen.method.fit(chosen.training)
    residuals = residuals_alone(chosen.method, model, chosen.training) if len(chosen.training.rows) else np.empty(0)
    training = points_now(chosen, inputs_then).training
    if method.holds_model() and isinstance(model, HoldableModel):
        model = model.updated(training, Result())
    parts = FittedMap(chosen.method, training, model, residuals, tail=chosen.training.tail).parts()
    part = settled.get("part", "")
    if part not in parts:
        raise BisError(f"'{reference}' is not the map of one property.", f"Name one of {listing(parts)} in its place.")
    return parts[part]
