"""A fitted map, which answers with distributions and with realisations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bis.methods.pipeline.applicability import Applicability
from bis.methods.pipeline.cross_validation import with_spread
from bis.methods.pipeline.distributions import Distribution, Empirical
from bis.methods.pipeline.error_correlation import Errors
from bis.methods.pipeline.method import MapMethod, Model, Realiser
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.soil.properties import Property
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats
from bis.stats.draws import Draws, Share
from bis.stats.geostatistics.power_fit import Tail
from bis.stats.geostatistics.transforms import Transform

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
    share: Share | None = None
    """How its realisations go with those of the job's other depth ranges."""
    applicability: Applicability | None = None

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
            rows = self.training.rows.assign(value=self.training.rows[name])
            training = replace(self.training, rows=rows, measured=replace(self.training.measured, name=name))
            parts[name] = replace(self, model=model, training=training, is_one_of_several=True)
        return parts or {"": self}

    def simulate(self, draws: Draws, by_scores: bool = False) -> Realiser:
        """Realisations within the property's bounds.

        Each has its own draw of the tail beyond censored values, and of an error that all the points share. Maps
        of different methods can share their errors only if all are drawn `by_scores`, and not each in its own way.
        """
        by_scores = by_scores and not self.model.draws_as_errors_do
        unbounded = (None if by_scores else self.model.simulate(self.training, draws)) or self._from_scores(draws)
        shared_error = self.training.calibration_sd * draws.in_space("calibration").normals(1)
        tail, tail_scores = self.tail, draws.in_space("tail").normals(1)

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
