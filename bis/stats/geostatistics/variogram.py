"""Variogram models, with gstat's parameters."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from bis.stats.arrays import Floats

Model = Literal["exponential", "spherical", "gaussian", "matern"]
_FAR = 60.0  # in ranges; beyond it the correlation is negligible, and subnormal numbers would slow BLAS


@dataclass(frozen=True)
class Structure:
    """One component of a variogram.

    `range` is the a in exp(-h/a) and exp(-(h/a)²), the reach of the spherical model, and the scale of the Matérn
    model 2^(1-ν) / Γ(ν) (h/a)^ν K_ν(h/a), whose ν is `smoothness`.
    """

    model: Model
    partial_sill: float
    range: float
    smoothness: float = 0.5

    def correlation(self, distance: Floats, overwrite: bool = False) -> Floats:
        """The correlation at each distance. With `overwrite`, the distances' memory may be used for it."""
        out = distance if overwrite else None
        if self.model == "exponential":
            scaled = np.multiply(distance, -1 / self.range, out=out)
            if scaled.size and scaled.min() < -_FAR:
                np.maximum(scaled, -_FAR, out=scaled)
            return np.exp(scaled, out=scaled)
        scaled = np.multiply(distance, 1 / self.range, out=out)
        if self.model == "gaussian":
            return np.exp(-np.minimum(scaled * scaled, _FAR))
        if self.model == "spherical":
            np.minimum(scaled, 1.0, out=scaled)
            return 1 - scaled * (1.5 - 0.5 * scaled * scaled)
        return _matern(np.minimum(scaled, _FAR), self.smoothness)

    @property
    def is_smooth(self) -> bool:
        """Whether the field is so smooth that kriging without a nugget can overshoot wildly."""
        return self.model == "gaussian" or (self.model == "matern" and self.smoothness > 1)


def _matern(scaled: Floats, smoothness: float) -> Floats:
    """The Matérn correlation at distances in ranges. Three smoothnesses have a closed form."""
    if smoothness == 0.5:
        return np.exp(-scaled)
    if smoothness == 1.5:
        return (1 + scaled) * np.exp(-scaled)
    if smoothness == 2.5:
        return (1 + scaled + scaled * scaled / 3) * np.exp(-scaled)
    spline = _matern_spline(smoothness)
    return np.where(scaled > 0, spline(np.log(np.maximum(scaled, 1e-12))), 1.0)


@lru_cache(maxsize=16)
def _matern_spline(smoothness: float) -> Any:
    """The Matérn correlation against log distance, to 1e-10. The Bessel function itself is ten times slower."""
    from scipy.interpolate import CubicSpline

    knots = np.linspace(np.log(1e-12), np.log(_FAR), 4000)
    h = np.exp(knots)
    correlation = 2 ** (1 - smoothness) / special.gamma(smoothness) * h**smoothness * special.kv(smoothness, h)
    return CubicSpline(knots, correlation)


@dataclass(frozen=True)
class Variogram:
    """A nugget and nested structures that share one geometric anisotropy.

    `angle` is the direction of the longest range, in degrees clockwise from north, and `ratio` the shortest range
    over the longest. The nugget belongs to each observation alone, also when two coincide.

    >>> Variogram(0.1, (Structure("spherical", 0.9, 200),)).semivariance(np.array([100.0, 500.0]))
    array([0.71875, 1.     ])
    """

    nugget: float
    structures: tuple[Structure, ...]
    angle: float = 0.0
    ratio: float = 1.0

    @property
    def partial_sill(self) -> float:
        """The spatially correlated variance: the sum of the structures' partial sills."""
        return sum(structure.partial_sill for structure in self.structures)

    @property
    def sill(self) -> float:
        """The total variance: the nugget plus the partial sills."""
        return self.nugget + self.partial_sill

    @property
    def range(self) -> float:
        """The longest range among the structures."""
        return max(structure.range for structure in self.structures)

    def scaled(self, factor: float) -> "Variogram":
        """The same shape with every variance multiplied by `factor`."""
        structures = tuple(
            replace(structure, partial_sill=structure.partial_sill * factor) for structure in self.structures
        )
        return replace(self, nugget=self.nugget * factor, structures=structures)

    def isotropic(self, xy: Floats) -> Floats:
        """Rotate and stretch coordinates (..., 2), so that Euclidean distance allows for the anisotropy."""
        if self.ratio == 1:
            return xy
        sine, cosine = np.sin(np.radians(self.angle)), np.cos(np.radians(self.angle))
        x, y = xy[..., 0], xy[..., 1]
        along = x * sine + y * cosine
        across = x * cosine - y * sine
        return np.stack([along, across / self.ratio], axis=-1)

    def covariance(self, distance: Floats, overwrite: bool = False) -> Floats:
        """The covariance of two different observations at each distance: the nugget is left out."""
        total = None
        for number, structure in enumerate(self.structures, start=1):
            is_last = number == len(self.structures)  # the others must leave the distances for it
            part = structure.correlation(distance, overwrite and is_last)
            part *= structure.partial_sill
            total = part if total is None else np.add(total, part, out=total)
        return np.zeros_like(distance) if total is None else total

    def between(self, first: Floats, second: Floats) -> Floats:
        """The covariances (n, m) between points (n, 2) and (m, 2), the nugget left out."""
        return self.covariance(cdist(self.isotropic(first), self.isotropic(second)), overwrite=True)

    def among(self, xy: Floats, error_variance: Floats | float = 0.0) -> Floats:
        """The covariance matrix (n, n) of observations, with the nugget and their own error on the diagonal."""
        matrix = self.between(xy, xy)
        matrix.flat[:: len(xy) + 1] += self.nugget + error_variance
        return matrix

    def semivariance(self, distance: Floats) -> Floats:
        """The semivariance of two different observations at each distance, in the direction of the longest range."""
        return self.sill - self.covariance(distance)
