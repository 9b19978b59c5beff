"""Simple random, stratified and two-stage samples (Visschers, Finke and de Gruijter, 3.2)."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from bis.errors import BisError, listing
from bis.messages import Note
from bis.methods.sampling.frames import Land
from bis.stats.arrays import Floats, Integers
from bis.stats.sampling.probability_samples import FEWEST_UNITS, allocate, effective_degrees

_POINTS_PER_SPARE, _FEWEST_SPARES = 4, 2
_LEAST_ONE_SIDED_LEVEL = 0.96
"""A 95% limit has a one-sided level of 0.975. A design in which that falls below this gets a warning."""


@dataclass(frozen=True)
class RandomDesign:
    """How many points are drawn in each stratum. Without `points_per_unit`, each point is a primary unit."""

    count: int | None
    allocation: Literal["proportional", "equal", "neyman"] | dict[str, int]
    sd: dict[str, float]
    points_per_unit: int | None
    spares: int | None

    def draw(self, land: Land, random: np.random.Generator) -> pd.DataFrame:
        """The points and the spares, with their stratum and, in two stages, their primary unit."""
        unit_counts = self._unit_counts(land)
        draw = land.frame.draw(unit_counts, self.points_per_unit, self._spare_counts(unit_counts), random)
        points = pd.DataFrame(draw.xy, columns=["x", "y"])
        points = points.assign(stratum=np.array(land.names)[draw.stratum], is_spare=draw.is_spare)
        return points.assign(primary_unit=(draw.unit + 1).astype(str)) if self.points_per_unit else points

    def warnings(self, strata: pd.DataFrame) -> list[Note]:
        """A warning if the limits of an estimate from these strata, with their `points`, will not hold their level."""
        if self.allocation == "neyman":  # the strata's variances then differ, and what follows takes them to be equal
            return []
        unit_counts = strata.points / (self.points_per_unit or 1)
        effective_df = effective_degrees(strata.area_ha.to_numpy(), unit_counts.to_numpy())
        nominal_df = int((unit_counts - 1).sum())
        if not stdtr(effective_df, stdtrit(nominal_df, 0.975)) < _LEAST_ONE_SIDED_LEVEL:
            return []
        weakest = strata.stratum.iloc[int(np.argmax(strata.area_ha**2 / unit_counts))]
        return [
            Note.warning(
                f"the stratum {weakest} has so few points for its area that a standard error will rest on about "
                f"{effective_df:.0f} degrees of freedom, where its limits assume {nominal_df}. They will be too "
                "narrow.",
                "Give it more points, or fuse the small strata with fuse_ha.",
            )
        ]

    def _unit_counts(self, land: Land) -> Integers:
        """The number of primary units in each stratum."""
        unit_size, stratum_count = self.points_per_unit or 1, len(land.names)
        if isinstance(self.allocation, dict):
            return self._given_point_counts(self.allocation, land) // unit_size
        fewest_points = FEWEST_UNITS * stratum_count * unit_size
        count = self.count or fewest_points
        if count < fewest_points or count % unit_size:
            in_whole_units = math.ceil(count / unit_size) * unit_size
            raise BisError(
                f"A standard error needs {FEWEST_UNITS} units of {unit_size} in each of {stratum_count} strata.",
                f"Set count to {max(fewest_points, in_whole_units)}.",
            )
        shares = np.ones(stratum_count) if self.allocation == "equal" else land.frame.stratum_area
        if self.allocation == "neyman":
            shares = shares * self._sd_by_stratum(land)
        return allocate(shares, count // unit_size)

    def _given_point_counts(self, by_name: dict[str, int], land: Land) -> Integers:
        if by_name.keys() != set(land.names):
            raise _wrong_strata("allocation", land)
        counts = np.array([by_name[name] for name in land.names])
        unit_size = self.points_per_unit or 1
        fewest_points = FEWEST_UNITS * unit_size
        if (counts % unit_size).any() or counts.min() < fewest_points or self.count not in (None, counts.sum()):
            raise BisError(
                f"Each stratum needs at least {fewest_points} points, in multiples of {unit_size}, and count, if "
                f"given, must be their sum, {counts.sum()}."
            )
        return counts

    def _sd_by_stratum(self, land: Land) -> Floats:
        """Each stratum's expected standard deviation, or else that of its group."""
        sds = [self.sd.get(name, self.sd.get(group)) for name, group in zip(land.names, land.groups, strict=True)]
        if None in sds or self.sd.keys() - {*land.names, *land.groups}:
            raise _wrong_strata("sd", land)
        return np.array(sds)

    def _spare_counts(self, unit_counts: Integers) -> Integers:
        """By stratum, its spare points, or in two stages those of each of its primary units."""
        if self.spares is not None:
            return np.full(len(unit_counts), self.spares)
        point_counts = np.full(len(unit_counts), self.points_per_unit) if self.points_per_unit else unit_counts
        return np.maximum(np.ceil(point_counts / _POINTS_PER_SPARE).astype(int), _FEWEST_SPARES)


def _wrong_strata(key: str, land: Land) -> BisError:
    return BisError(f"{key} must name each stratum, and no other.", f"They are: {listing(land.names, 40)}.")
