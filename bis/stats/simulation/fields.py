"""Unconditional Gaussian fields as sums of waves (Shinozuka 1971; Emery, Arroyo and Porcu 2016).

A field is a function of position, so it needs no grid, has no seams, and is known at the points as well as at the
cells. Each wave is drawn from its own band of the variogram's spectrum. The bands are narrow enough that the mean of a
whole country and the step between two cells each rest on many waves. Over the realisations the covariance is exact.
"""

from functools import cache
from itertools import groupby

import numpy as np
from scipy import special

from bis.stats.arrays import Floats, chunks
from bis.stats.geostatistics.variogram import Structure, Variogram
from bis.stats.simulation.draws import Draws

WAVES = 512
_SHARING = 25
"""So many realisations have the same frequencies, each with its own amplitudes and phases."""
_GOLDEN = (np.sqrt(5) - 1) / 2


class Field:
    """Realisations of a variogram's structures, without its nugget, for a map of a `cell` size and an `extent`."""

    def __init__(self, variogram: Variogram, draws: Draws, cell: float, extent: float) -> None:
        self._count, self._groups = len(draws), []
        if not variogram.partial_sill:
            return
        frequencies, beyond, edges = _bands(variogram, cell, extent)
        shares, stretch, first = -np.diff(edges), variogram.isotropic(np.eye(2)), 0
        amplitudes = draws.of("amplitudes").normals(2 * WAVES).view(complex) * np.sqrt(variogram.partial_sill * shares)
        for group, members in groupby(draws.numbers, lambda number: number // _SHARING):
            random, own = draws.of("frequencies").generator(group), slice(first, first + len(list(members)))
            radius = np.exp(np.interp(shares * random.random(WAVES) - edges[:-1], -beyond, np.log(frequencies)))
            angle = np.pi * (np.arange(WAVES) * _GOLDEN + random.random())
            turns = stretch @ (radius * [np.cos(angle), np.sin(angle)]) / (2 * np.pi)
            self._groups.append((own, turns, amplitudes[own].astype(np.complex64)))
            first = own.stop

    def at(self, xy: Floats) -> Floats:
        """The values (r, m) at positions (m, 2). On a grid, a wave is one along the rows times one down the columns."""
        found = np.zeros((self._count, len(xy)), np.float32)
        (x, column), (y, row) = (np.unique(each, return_inverse=True) for each in xy.T)
        cell = row * len(x) + column
        for own, turns, amplitudes in self._groups:
            if len(x) * len(y) < 5 * len(xy):
                across, down = _waves(-np.outer(x, turns[0])).view(np.float32), _waves(np.outer(y, turns[1]))
                for values, each in zip(found[own], amplitudes, strict=True):
                    ((down * each).view(np.float32) @ across.T).take(cell, out=values, mode="clip")
            else:
                for part in chunks(len(xy), 128):
                    found[own, part] = amplitudes.view(np.float32) @ _waves(-xy[part] @ turns).view(np.float32).T
        return found


def _waves(turns: Floats) -> np.ndarray:
    """exp(2πi turns), in single precision once the whole turns have been taken off."""
    angles, found = (turns - np.rint(turns)).astype(np.float32) * (2 * np.pi), np.empty(turns.shape, np.complex64)
    found.real, found.imag = np.cos(angles), np.sin(angles)
    return found


def _bands(variogram: Variogram, cell: float, extent: float) -> tuple[Floats, Floats, Floats]:
    """Rising frequencies, the share of the variance beyond each, and that share at the edges (WAVES + 1) of the bands.

    Half of the bands are spread evenly over the variance, and half over the octaves from the extent to the cell.
    """
    frequencies = np.geomspace(1e-3 / max(extent, variogram.range), 1e4 / cell, 2000)
    beyond = sum(each.partial_sill * _share_beyond(each, frequencies * each.range) for each in variogram.structures)
    beyond = np.r_[1, np.asarray(beyond)[1:-1] / variogram.partial_sill, 0]
    highest = min(2 * np.pi / cell, frequencies[beyond > 1e-7][-1])
    lowest = min(0.5 / extent, highest / 10)
    octaves = np.log(np.clip(frequencies, lowest, highest) / lowest) / np.log(highest / lowest)
    return frequencies, beyond, np.interp(np.linspace(0, 2, WAVES + 1), 1 - beyond + octaves, beyond)


def _share_beyond(structure: Structure, scaled: Floats) -> Floats:
    """The share of a structure's variance in waves above each frequency, which is in radians per range."""
    if structure.model == "gaussian":
        return np.exp(-np.minimum(scaled**2 / 4, 600))
    if structure.model == "spherical":
        return np.exp(np.interp(np.log(scaled), *_spherical_shares()))
    return (1 + scaled**2) ** -(structure.smoothness if structure.model == "matern" else 0.5)


@cache
def _spherical_shares() -> tuple[Floats, Floats]:
    """The logs of frequencies and of their shares. The model's spectrum in space is projected on the plane."""
    spatial, planar = np.geomspace(1e-3, 1e9, 8000), np.geomspace(1e-4, 1e8, 600)
    masses = np.where(spatial < 300, special.jv(1.5, np.minimum(spatial, 300) / 2) ** 2, 2 / (np.pi * spatial))
    shares = [np.sqrt(np.maximum(1 - (each / spatial) ** 2, 0)) @ masses / masses.sum() for each in planar]
    return np.log(planar), np.log(shares)
