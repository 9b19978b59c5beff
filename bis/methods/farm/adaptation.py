"""The three ways to adapt a map to samples: ordinary, residual and regression kriging (Piikki and others 2017)."""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from bis.methods.base.parameters import Keys, NotNegative, Positive
from bis.methods.base.rules import Only
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, Integers
from bis.stats.geostatistics.censoring import Propagation
from bis.stats.geostatistics.kriging import Kriging, Prediction
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Model, Structure, Variogram
from bis.stats.trends.regression import fit_linear

KINDS = ("ordinary", "residual", "regression")
ORIGINAL = "original"
"""The name of the covariate that holds the map to adapt."""


class StandardVariogram(Keys):
    """A variogram that is set by rule, as a farm's samples are too few to fit one."""

    model: Model = "gaussian"
    """The shape."""
    range: Positive | None = None
    """In metres. By default half the square root of the mapped area."""
    nugget_share: Annotated[float, Field(ge=0, lt=1)] = 0.1
    """The nugget's share of the sill, which is the variance of what is kriged."""
    nugget: NotNegative | None = None
    """The nugget itself, in place of that share."""
    partial_sill: Positive | None = None
    """The partial sill itself, in place of the rest of the variance."""

    rules = (
        Only("nugget_share").when(
            "when `nugget` or `partial_sill` is left out", lambda keys: None in (keys.nugget, keys.partial_sill)
        ),
    )

    def nugget_and_sill(self, variance: float) -> tuple[float, float]:
        """The nugget and the sill for values with this variance."""
        nugget = self.nugget_share * variance if self.nugget is None else self.nugget
        return nugget, nugget + (self.partial_sill or (1 - self.nugget_share) * variance)


class _Krigings(NamedTuple):
    """The kriging of the samples, and that of the original map's values at them, with a sill of 1."""

    of_samples: Kriging
    of_original: Kriging


class Adaptation:
    """The three maps. Kriging is linear, so all come from kriging the samples and the original map's values at them.

    `pseudo` has the samples, with pseudo-observations for those that are intervals or censored.
    """

    def __init__(self, training: Training, keys: StandardVariogram, pseudo: Propagation) -> None:
        self.expected = pseudo.expected.mean
        self.original = training.places.covariates[ORIGINAL]
        self.range = keys.range or float(np.sqrt(training.surface.area)) / 2 or training.surface.grid.cell_width
        design = np.column_stack([np.ones(len(self.original)), self.original - self.original.mean()])
        self._design = design if np.ptp(self.original) > 0 else design[:, :1]
        self._regression = fit_linear(self._design, self.expected)
        # The three maps differ in how much of the original's detail they keep. A constant map has no fitted slope.
        self.slopes = {"ordinary": 0.0, "residual": 1.0, "regression": float(self._regression.coefficients[1:].sum())}

        self._sills: dict[str, float] = {}
        self._krigings: dict[str, _Krigings] = {}
        solved: dict[tuple[float, bytes], _Krigings] = {}  # with a sill of 1, the maps often have the same system
        for kind, slope in self.slopes.items():
            variance = np.var(self.expected - slope * self.original, ddof=1) + pseudo.expected.variance.mean()
            nugget, sill = keys.nugget_and_sill(np.maximum(variance, 1e-12))
            nugget_share, error_shares = round(nugget / sill, 12), pseudo.error_variance / sill
            system = nugget_share, error_shares.tobytes()
            if system not in solved:
                variogram = Variogram(nugget_share, (Structure(keys.model, 1 - nugget_share, self.range),))
                of_samples = Kriging(Points.of(training.places.xy, pseudo.values, error_shares), variogram)
                of_original = Kriging(Points.of(training.places.xy, self.original, error_shares), of_samples.variogram)
                solved[system] = _Krigings(of_samples, of_original)
            self._sills[kind], self._krigings[kind] = sill, solved[system]
        self.notes = list(dict.fromkeys(note for krigings in solved.values() for note in krigings.of_samples.notes))

    @classmethod
    def of(cls, training: Training, keys: StandardVariogram) -> "Adaptation":
        """Adapt the map to the training data, conditioning on intervals and censored values by regression kriging."""
        pseudo = Propagation(training.values, training.error_variance, training.value_bounds)
        one_by_one = np.arange(len(training.rows))
        pseudo.settle(lambda: cls(training, keys, pseudo).leave_one_out(one_by_one)["regression"], tolerance=1e-3)
        return cls(training, keys, pseudo)

    def predict(self, places: Places) -> dict[str, Prediction]:
        """Each of KINDS at the places. The regression's variance includes the uncertainty of its slope."""
        kriged = {
            krigings: [kriging.predict(places.xy, None, places.lattice) for kriging in krigings]
            for krigings in dict.fromkeys(self._krigings.values())
        }
        maps = {}
        for kind, slope in self.slopes.items():
            samples, smoothed_original = kriged[self._krigings[kind]]
            detail = places.covariates[ORIGINAL] - smoothed_original.mean
            variance = samples.variance * self._sills[kind]
            if kind == "regression":
                variance = variance + self._regression.covariance[1:, 1:].sum() * detail**2
            maps[kind] = Prediction(samples.mean + slope * detail, variance)
        return maps

    def leave_one_out(self, places: Integers) -> dict[str, Prediction]:
        """Each sample as each of KINDS predicts it from the other `places` (n,), with the regression fitted again."""
        slopes = self.slopes | {"regression": self._slopes_without_own_place(places)}
        held_out = {}
        for kind, krigings in self._krigings.items():
            samples = krigings.of_samples.leave_one_out(places)
            detail = self.original - krigings.of_original.leave_one_out(places).mean
            held_out[kind] = Prediction(samples.mean + slopes[kind] * detail, samples.variance * self._sills[kind])
        return held_out

    def _slopes_without_own_place(self, places: Integers) -> Floats:
        """For each sample (n,), the regression's slope from the normal equations less the terms of its place."""

        def sum_over_other_places(by_sample: Floats) -> Floats:
            by_place = np.zeros((places.max() + 1, *by_sample.shape[1:]))
            np.add.at(by_place, places, by_sample)
            return by_place.sum(axis=0) - by_place

        design_squares = sum_over_other_places(self._design[:, :, None] * self._design[:, None, :])
        design_by_values = sum_over_other_places(self._design * self.expected[:, None])
        coefficients = np.linalg.pinv(design_squares, 1e-12, hermitian=True) @ design_by_values[..., None]
        return coefficients[places, 1:, 0].sum(axis=1)
