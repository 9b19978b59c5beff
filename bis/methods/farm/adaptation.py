"""The three ways to adapt a map to samples: ordinary, residual and regression kriging (Piikki and others 2017)."""

from typing import Annotated

import numpy as np
from pydantic import Field

from bis.methods.base.parameters import Keys, NotNegative, Positive
from bis.methods.mapping.training import Places, Training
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


class Adaptation:
    """The three maps. Kriging is linear, so all come from kriging the samples and the original map's values at them."""

    def __init__(self, training: Training, keys: StandardVariogram) -> None:
        self.values, self.original, xy = training.values, training.places.covariates[ORIGINAL], training.places.xy
        self.range = keys.range or float(np.sqrt(training.surface.area)) / 2 or training.surface.grid.cell_width
        design = np.column_stack([np.ones(len(xy)), self.original - self.original.mean()])
        self.design = design if np.ptp(self.original) > 0 else design[:, :1]
        self.line = fit_linear(self.design, self.values)
        self.slopes = dict(zip(KINDS, (0.0, 1.0, float(self.line.coefficients[1:].sum())), strict=True))
        self.sills, self._pairs, solved = {}, {}, {}
        for kind, slope in self.slopes.items():
            variance = max(float(np.var(self.values - slope * self.original, ddof=1)), 1e-12)
            nugget = keys.nugget_share * variance if keys.nugget is None else keys.nugget
            self.sills[kind] = sill = nugget + (keys.partial_sill or (1 - keys.nugget_share) * variance)
            share, errors = round(nugget / sill, 12), training.error_variance / sill
            if (key := (share, errors.tobytes())) not in solved:
                variogram = Variogram(share, (Structure(keys.model, 1 - share, self.range),))
                first = Kriging(Points.of(xy, self.values, errors), variogram)
                solved[key] = first, Kriging(Points.of(xy, self.original, errors), first.variogram)
            self._pairs[kind] = solved[key]
        self.notes = list(dict.fromkeys(note for first, _ in solved.values() for note in first.notes))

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

    def leave_one_out(self) -> dict[str, Prediction]:
        """Each sample as each of KINDS predicts it from the others. The regression is refitted, in closed form."""
        solved = self.design @ np.linalg.inv(self.design.T @ self.design)
        leverage = np.sum(solved * self.design, axis=1)
        pulled = (self.values - self.design @ self.line.coefficients) / np.maximum(1 - leverage, 1e-12)
        slopes = self.slopes | {"regression": self.slopes["regression"] - solved[:, 1:].sum(axis=1) * pulled}
        found = {}
        for kind, (first, second) in self._pairs.items():
            samples, detail = first.leave_one_out(), self.original - second.leave_one_out().mean
            found[kind] = Prediction(samples.mean + slopes[kind] * detail, samples.variance * self.sills[kind])
        return found
