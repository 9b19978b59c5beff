"""The change between two years of an ensemble.

Its mean is the difference of the two maps. Its limits are not those of two separate maps: what lasts at a place is
unknown in both years alike, and drops out.
"""

from dataclasses import dataclass

import numpy as np

from bis.errors import BisError
from bis.methods.ensemble.history import History
from bis.methods.pipeline.distributions import Distribution, Quantiles
from bis.methods.pipeline.error_correlation import Errors
from bis.methods.pipeline.fitted import FittedMap, Predictor
from bis.methods.pipeline.method import Model, Realiser
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.methods.pipeline.year_series import Changed, earlier_name, in_earlier_year
from bis.stats.arrays import Floats, chunks
from bis.stats.draws import Draws
from bis.stats.ensemble.curves import P50, at_scores, curves_of, even_scores
from bis.stats.geostatistics.transforms import Transform
from bis.stats.simulation.conditional import standardised

_SAMPLES = 256
_CELLS_AT_ONCE = 1024


@dataclass(frozen=True)
class Change(Model):
    """A later value is drawn from its map, and the history says how far below it the earlier one lay."""

    draws_as_errors_do = True

    history: History
    years: tuple[int, int]
    earlier: Predictor
    later: Predictor
    yearly: tuple[str, ...]

    @classmethod
    def of(cls, history: History, earlier: FittedMap, later: FittedMap) -> "Change":
        """From the maps of two years of one fit."""
        years = earlier.training.year or 0, later.training.year or 0
        return cls(history, years, earlier.predictor, later.predictor, tuple(later.training.surface.yearly))

    @property
    def _transform(self) -> Transform:
        return self.history.transform

    def rasters(self, training: Training) -> list[str]:
        return [*self.later.model.rasters(training), *map(earlier_name, self.yearly)]

    def _both(self, places: Places) -> tuple[Distribution, Distribution, Floats, Floats]:
        """The two distributions, the later one's transformed curves (m, k), and the step (m,) between their medians."""
        places = Places(places.xy, places.covariates, places.lattice)  # a point is asked for in these years too
        earlier, later = self.earlier(in_earlier_year(places)), self.later(places)
        assert isinstance(earlier, Quantiles) and isinstance(later, Quantiles)
        return earlier, later, later.curves, later.curves[:, P50] - earlier.curves[:, P50]

    def _amounts(self, later: Floats, step: Floats) -> Floats:
        """The changes in the property's unit, from later values and their steps on the transformed scale."""
        bounds = self.later.measured.bounds
        return np.clip(self._transform.backward(later), *bounds) - np.clip(
            self._transform.backward(later - step), *bounds
        )

    def predict(self, places: Places) -> Changed:
        earlier, later, later_curves, median_step = self._both(places)
        step, correlation, _ = self.history.between(places, *self.years)
        of_later, of_its_own = even_scores(2, _SAMPLES)[..., None]
        curves = []
        for part in chunks(len(places), _CELLS_AT_ONCE):
            step_scores = correlation[part] * of_later + np.sqrt(1 - correlation[part] ** 2) * of_its_own
            steps = median_step[part] + np.sqrt(step.variance[part]) * step_scores
            curves.append(curves_of(self._amounts(at_scores(later_curves[part], of_later), steps).T))
        mean = self.later.mean(later) - self.earlier.mean(earlier)
        return Changed(np.vstack(curves), mean, earlier=earlier, later=later)

    def errors(self, training: Training) -> Errors:
        raise BisError("A change has no errors that one new sample could lessen.", "Name the map of a year.")

    def simulate(self, training: Training, draws: Draws) -> Realiser:
        first, second = (self.history.errors(year).realisations(draws, training.surface.grid) for year in self.years)

        def realise(places: Places) -> Floats:
            _, _, later_curves, median_step = self._both(places)
            (earlier, around_earlier), (later, around_later) = first(in_earlier_year(places)), second(places)
            step_errors = (later - around_later.mean) - (earlier - around_earlier.mean)
            later_values = at_scores(later_curves, standardised(later, around_later))
            return self._amounts(later_values, median_step + self.history.layout.scale * step_errors)

        return realise
