"""Which maps err together, and how far: the depth ranges of a job, or properties that were measured on one sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from bis.methods.pipeline.error_correlation import chosen_design, normal_scores
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats
from bis.stats.draws import Share
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.points import Points
from bis.stats.simulation.coupling import Coupling, coupling_of, mixing_weights

_FEWEST_COMMON_PLACES = 10
"""Two maps with fewer places in common are taken to err independently."""


@dataclass(frozen=True)
class SharedErrors:
    """The correlations (k, k) of k maps' errors, as in `Coupling`, and which pairs have any."""

    in_space: Floats
    in_nugget: Floats
    in_cells: Floats
    is_linked: np.ndarray

    @classmethod
    def of(cls, trainings: Sequence[Training]) -> "SharedErrors":
        """From the points of the maps."""
        count = len(trainings)
        correlations, is_linked = np.tile(np.eye(count), (len(Coupling._fields), 1, 1)), np.zeros((count, count), bool)
        residuals = [_residuals(training) for training in trainings] if count > 1 else []
        for first, second in combinations(range(count), 2):
            if coupling := _coupling(residuals[first], residuals[second], trainings[first]):
                correlations[:, first, second] = correlations[:, second, first] = coupling
                is_linked[first, second] = is_linked[second, first] = True
        in_space, in_nugget, in_cells = correlations
        return cls(in_space, in_nugget, in_cells, is_linked)

    def share_of(self, number: int) -> Share | None:
        """How one of the maps draws its realisations. None if it errs by itself."""
        if not self.is_linked[number].any():
            return None
        weights = mixing_weights(self.in_space), mixing_weights(self.in_nugget), np.eye(len(self.is_linked))
        return Share(*(tuple(rows[number].tolist()) for rows in weights))


def _residuals(training: Training) -> pd.DataFrame:
    """For each measured point, what the covariates and the campaigns leave of its normal score."""
    rows = training.rows[training.is_scored & ~np.isnan(training.values)]
    rows = rows.sort_values(["x", "y", "value", "error_variance"])
    if len(rows) < _FEWEST_COMMON_PLACES:
        return pd.DataFrame(columns=["x", "y", "sampled_in", "residual", "error_variance"], dtype=float)
    places, bounds = Places.of(rows), normal_scores(rows)
    years = np.zeros(len(rows)) if places.years is None else np.nan_to_num(places.years)
    scores = bounds.expected(Prediction(np.zeros(len(rows)), np.ones(len(rows)))).mean
    design = chosen_design(places, scores, training.surface.categorical).matrix(places.covariates, len(rows))
    if training.year:
        design = np.hstack([design, years[:, None] == np.unique(years)])
    residuals = Points.of(places.xy, scores, 0, design).residuals()
    return rows[["x", "y"]].assign(sampled_in=years, residual=residuals, error_variance=bounds.error_variance)


def _coupling(first: pd.DataFrame, second: pd.DataFrame, training: Training) -> Coupling | None:
    """The values of one visit are paired. If there are too few such pairs, those of one place are."""
    for sample in (["x", "y", "sampled_in"], ["x", "y"]):
        one, other = (rows.groupby(sample, as_index=False).mean() for rows in (first, second))
        both = one.merge(other, on=sample, suffixes=("", "_other")).drop_duplicates(["x", "y"], keep="last")
        if len(both) >= _FEWEST_COMMON_PLACES:
            xy, residuals = both[["x", "y"]].to_numpy(float), both[["residual", "residual_other"]].to_numpy(float)
            errors = both[["error_variance", "error_variance_other"]].to_numpy(float)
            return coupling_of(xy, residuals, errors, training.cell_distances)
    return None
