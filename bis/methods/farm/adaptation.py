"""The three ways to adapt a map to samples: ordinary, residual and regression kriging (Piikki and others 2017)."""

from typing import Annotated

import numpy as np
from pydantic import Field

from bis.methods.base.parameters import Keys, NotNegative, Positive
from bis.methods.base.rules import Only
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Integers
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


class Adaptation:
    """The three maps. Kriging is linear, so all come from kriging the samples and the original map's values at them.

    `pseudo` has the samples, with pseudo-observations for those that are intervals or censored.
    """

    def __init__(self, training: Training, keys: StandardVariogram, pseudo: Propagation) -> None:
        self.expected, self.original, xy = (
            pseudo.expected.mean,
            training.places.covariates[ORIGINAL],
            training.places.xy,
        )
        self.range = keys.range or float(np.sqrt(training.surface.area)) / 2 or training.surface.grid.cell_width
        design = np.column_stack([np.ones(len(xy)), self.original - self.original.mean()])
        self.design = design if np.ptp(self.original) > 0 else design[:, :1]
        self.line = fit_linear(self.design, self.expected)
        self.slopes = dict(zip(KINDS, (0.0, 1.0, float(self.line.coefficients[1:].sum())), strict=True))
        self.sills, self._pairs, solved = {}, {}, {}
        for kind, slope in self.slopes.items():
            variance = np.var(self.expected - slope * self.original, ddof=1) + pseudo.expected.variance.mean()
            variance = np.maximum(variance, 1e-12)
            nugget = keys.nugget_share * variance if keys.nugget is None else keys.nugget
            self.sills[kind] = sill = nugget + (keys.partial_sill or (1 - keys.nugget_share) * variance)
            share, errors = round(nugget / sill, 12), pseudo.error_variance / sill
            if (key := (share, errors.tobytes())) not in solved:
                variogram = Variogram(share, (Structure(keys.model, 1 - share, self.range),))
                first = Kriging(Points.of(xy, pseudo.values, errors), variogram)
                solved[key] = first, Kriging(Points.of(xy, self.original, errors), first.variogram)
            self._pairs[kind] = solved[key]
        self.notes = list(dict.fromkeys(note for first, _ in solved.values() for note in first.notes))

    @classmethod
    def of(cls, training: Training, keys: StandardVariogram) -> "Adaptation":
        """Adapt the map to the training data, conditioning on intervals and censored values by regression kriging."""
        pseudo, each = (
            Propagation(training.values, training.error_variance, training.limits),
            np.arange(len(training.rows)),
        )
        pseudo.settle(lambda *_: cls(training, keys, pseudo).leave_one_out(each)["regression"])
        return cls(training, keys, pseudo)

    def predict(self, places: Places) -> dict[str, Prediction]:
        """Each of KINDS at the places. The regression's variance includes the uncertainty of its slope."""
        pairs, found = dict.fromkeys(self._pairs.values()), {}
        kriged = {pair: [each.predict(places.xy, None, places.lattice) for each in pair] for pair in pairs}
        for kind, slope in self.slopes.items():
            samples, smooth = kriged[self._pairs[kind]]
            detail = places.covariates[ORIGINAL] - smooth.mean
            from_slope = self.line.covariance[1:, 1:].sum() * detail**2 * (kind == "regression")
            found[kind] = Prediction(samples.mean + slope * detail, samples.variance * self.sills[kind] + from_slope)
        return found

    def leave_one_out(self, places: Integers) -> dict[str, Prediction]:
        """Each sample as each of KINDS predicts it from the other `places` (n,), with the regression fitted again."""
        squares = self.design[:, :, None] * self.design[:, None, :]
        sums = [np.zeros((places.max() + 1, *each.shape[1:])) for each in (squares, self.design)]
        for own, each in zip(sums, (squares, self.design * self.expected[:, None]), strict=True):
            np.add.at(own, places, each)
        left, right = (each.sum(axis=0) - each for each in sums)
        lines = (np.linalg.pinv(left, 1e-12, hermitian=True) @ right[..., None])[places, :, 0]
        slopes, found = self.slopes | {"regression": lines[:, 1:].sum(axis=1)}, {}
        for kind, (first, second) in self._pairs.items():
            samples, detail = first.leave_one_out(places), self.original - second.leave_one_out(places).mean
            found[kind] = Prediction(samples.mean + slopes[kind] * detail, samples.variance * self.sills[kind])
        return found
