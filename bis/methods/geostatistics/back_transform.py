"""The mean of a log-kriged property, checked against the data and corrected where it is biased."""

from dataclasses import dataclass

import numpy as np

from bis.messages import Note
from bis.methods.base.result import Result
from bis.methods.geostatistics.spatial_model import SpatialModel
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, Mask
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.lognormal import variance_factor
from bis.stats.geostatistics.transforms import Transform, back_mean


@dataclass(frozen=True)
class BackTransform:
    """The mean is exp(μ + factor σ²/2) after a log. `bias` is what a factor of 1 gave in cross-validation."""

    transform: Transform
    factor: float = 1.0
    bias: float = 0.0

    @classmethod
    def of(
        cls, spatial: SpatialModel, training: Training, offset: Floats | float = 0.0, among: Mask | bool = True
    ) -> "BackTransform":
        """Check the model at the points that it was fitted to, or those `among` them. `offset` is a known mean."""
        if training.transform != "log":
            return cls(training.transform)
        held_out, value_bounds = spatial.leave_one_out, spatial.value_bounds
        observed = np.exp(offset) * back_mean("log", value_bounds.expected(held_out))
        # A point at which the trend is all but unknown would outweigh the others.
        is_usual = held_out.variance - value_bounds.error_variance < 2 * spatial.kriging.variogram.sill
        used = is_usual & training.is_scored & among
        checked = Prediction((held_out.mean + offset)[used], held_out.variance[used])
        return cls("log", *variance_factor(checked, observed[used]))

    def scaled(self, normal: Prediction) -> Prediction:
        """The prediction whose plain back-transform is the corrected mean."""
        return Prediction(normal.mean, self.factor * normal.variance)

    def mean(self, normal: Prediction) -> Floats:
        """The mean (m,) in the property's unit."""
        return back_mean(self.transform, self.scaled(normal))

    def record(self, result: Result, prefix: str = "") -> None:
        """Store the factor, with a note if it is not 1."""
        if self.transform == "log":
            result.metrics[f"{prefix}back_transform.factor"] = self.factor
        if self.factor != 1:
            result.notes.append(
                Note(
                    f"The values are not lognormal: the usual back-transform was {abs(self.bias):.0%} too "
                    f"{'high' if self.bias > 0 else 'low'} in cross-validation. The mean is corrected for that, and "
                    "the percentiles are not."
                )
            )
