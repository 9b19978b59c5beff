"""Unconditional Gaussian fields as sums of waves (Shinozuka 1971; Emery, Arroyo and Porcu 2016).

A field is a function of position, so it needs no grid, has no seams, and is known at the points as well as at the
cells. Each wave is drawn from its own band of the variogram's spectrum. The bands are narrow enough that the mean of a
whole country and the step between two cells each rest on many waves. Over the realisations the covariance is exact.

The fields of maps that share their errors all have the same waves, to which each gives the sizes of its own spectrum.
"""

from functools import cache, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import special

from bis.stats.arrays import Floats, chunks
from bis.stats.draws import Draws
from bis.stats.geostatistics.variogram import Structure, Variogram

WAVES = 512
_SHARING = 25
"""So many realisations have the same frequencies, each with its own amplitudes and phases."""
_GOLDEN = (np.sqrt(5) - 1) / 2  # steps of this share of a half turn keep any run of waves spread over all directions
_MOSTLY_FILLED = 5  # positions count as a grid if they fill over one in this many of its cells
_POSITIONS_AT_ONCE = 128
_COMMON_BANDS = np.geomspace(1e-7, 1e2, WAVES + 1)  # radians per metre: from a continent to a spade's width


class _WaveGroup(NamedTuple):
    """Some realisations, the turns per metre (2, WAVES) and per year of their waves, and the amplitudes (r, WAVES)."""

    realisations: slice
    turns: Floats
    turns_a_year: Floats
    amplitudes: np.ndarray


class Field:
    """Realisations of a variogram's structures, without its nugget, for a map of a `cell` size and an `extent`.

    Over `memory_years`, the correlation of a field with itself falls by a factor e.
    """

    def __init__(
        self, variogram: Variogram, draws: Draws, cell: float, extent: float, memory_years: float = np.inf
    ) -> None:
        self._count = len(draws)
        self._groups: list[_WaveGroup] = []
        if not variogram.partial_sill:
            return
        draw_waves = _common_waves if draws.share else partial(_own_waves, *_bands(variogram, cell, extent))
        # A complex amplitude holds the size and the phase of a wave.
        scores = draws.of("amplitudes").normals(2 * WAVES).view(complex)
        first = 0
        for group, members in groupby(draws.numbers, lambda number: number // _SHARING):
            realisations = slice(first, first + len(list(members)))
            random = draws.of("frequencies").generator(group)
            within_band = random.random(WAVES)
            angle = np.pi * (np.arange(WAVES) * _GOLDEN + random.random())
            radians, shares = draw_waves(variogram, within_band, np.array([np.cos(angle), np.sin(angle)]))
            radians_a_year = random.standard_cauchy(WAVES) / memory_years  # the spectrum of an exponential decay
            amplitudes = (scores[realisations] * np.sqrt(variogram.partial_sill * shares)).astype(np.complex64)
            self._groups.append(
                _WaveGroup(realisations, radians / (2 * np.pi), radians_a_year / (2 * np.pi), amplitudes)
            )
            first = realisations.stop

    def at(self, xy: Floats, years: Floats | float = 0.0) -> Floats:
        """The values (r, m) at positions (m, 2), in one year or each in its own (m,).

        On a grid, a wave is one along the rows times one down the columns.
        """
        values = np.zeros((self._count, len(xy)), np.float32)
        x, column = np.unique(xy[:, 0], return_inverse=True)
        y, row = np.unique(xy[:, 1], return_inverse=True)
        cell = row * len(x) + column
        is_grid = len(x) * len(y) < _MOSTLY_FILLED * len(xy) and not np.ndim(years)
        where_and_when = np.column_stack([xy, np.broadcast_to(years, len(xy))])
        # Seen as pairs of floats, a dot product with the conjugate waves gives the real part of the sum alone.
        for realisations, turns, turns_a_year, amplitudes in self._groups:
            if is_grid:
                across = _waves(-np.outer(x, turns[0])).view(np.float32)
                down = _waves(np.outer(y, turns[1]) + years * turns_a_year)
                for realisation, its_amplitudes in zip(values[realisations], amplitudes, strict=True):
                    ((down * its_amplitudes).view(np.float32) @ across.T).take(cell, out=realisation, mode="clip")
            else:
                all_turns = np.vstack([turns, turns_a_year])
                for part in chunks(len(xy), _POSITIONS_AT_ONCE):
                    conjugates = _waves(-where_and_when[part] @ all_turns).view(np.float32)
                    values[realisations, part] = amplitudes.view(np.float32) @ conjugates.T
        return values


def _own_waves(
    frequencies: Floats, share_beyond: Floats, edges: Floats, variogram: Variogram, within: Floats, directions: Floats
) -> tuple[Floats, Floats]:
    """The radians per metre (2, WAVES) of a wave from `within` each of the `_bands`, and its share of the variance."""
    band_shares = -np.diff(edges)
    wanted_share = edges[:-1] - band_shares * within
    frequency = np.exp(np.interp(-wanted_share, -share_beyond, np.log(frequencies)))  # the axis must rise
    return variogram.isotropic(np.eye(2)) @ (frequency * directions), band_shares


def _common_waves(variogram: Variogram, within: Floats, directions: Floats) -> tuple[Floats, Floats]:
    """The same for bands that do not depend on the variogram. Anisotropy gives some directions a larger share."""
    stretch = variogram.isotropic(np.eye(2))
    finer_by = np.linalg.norm(np.linalg.solve(stretch, directions), axis=0)
    low, high = _COMMON_BANDS[:-1], _COMMON_BANDS[1:]
    beyond_low, beyond_high = (_share_of_variance_beyond(variogram, edge * finer_by) for edge in (low, high))
    beyond_low[0], beyond_high[-1] = 1, 0
    shares = np.maximum(beyond_low - beyond_high, 0) / (finer_by**2 * abs(np.linalg.det(stretch)))
    return low * (high / low) ** within * directions, shares


def _waves(turns: Floats) -> np.ndarray:
    """exp(2πi turns), in single precision once the whole turns have been taken off."""
    angles = (turns - np.rint(turns)).astype(np.float32) * (2 * np.pi)
    waves = np.empty(turns.shape, np.complex64)
    waves.real, waves.imag = np.cos(angles), np.sin(angles)
    return waves


def _bands(variogram: Variogram, cell: float, extent: float) -> tuple[Floats, Floats, Floats]:
    """Rising frequencies, the share of the variance beyond each, and that share at the edges (WAVES + 1) of the bands.

    Half of the bands are spread evenly over the variance, and half over the octaves from the extent to the cell.
    """
    frequencies = np.geomspace(1e-3 / max(extent, variogram.range), 1e4 / cell, 2000)
    share_beyond = np.r_[1, _share_of_variance_beyond(variogram, frequencies)[1:-1], 0]
    highest = min(2 * np.pi / cell, frequencies[share_beyond > 1e-7][-1])
    lowest = min(0.5 / extent, highest / 10)
    share_of_octaves = np.log(np.clip(frequencies, lowest, highest) / lowest) / np.log(highest / lowest)
    progress = 1 - share_beyond + share_of_octaves  # rises from 0 to 2, by 1 for each of the two
    return frequencies, share_beyond, np.interp(np.linspace(0, 2, WAVES + 1), progress, share_beyond)


def _share_of_variance_beyond(variogram: Variogram, frequencies: Floats) -> Floats:
    variance_beyond = sum(
        structure.partial_sill * _share_beyond(structure, frequencies * structure.range)
        for structure in variogram.structures
    )
    return np.asarray(variance_beyond) / variogram.partial_sill


def _share_beyond(structure: Structure, scaled: Floats) -> Floats:
    """The share of a structure's variance in waves above each frequency, which is in radians per range."""
    if structure.model == "gaussian":
        return np.exp(-np.minimum(scaled**2 / 4, 600))
    if structure.model == "spherical":
        return np.exp(np.interp(np.log(scaled), *_spherical_shares()))
    smoothness = structure.smoothness if structure.model == "matern" else 0.5  # which is the exponential model
    return (1 + scaled**2) ** -smoothness


@cache
def _spherical_shares() -> tuple[Floats, Floats]:
    """The logs of frequencies and of their shares. The model's spectrum in space is projected on the plane."""
    spatial, planar = np.geomspace(1e-3, 1e9, 8000), np.geomspace(1e-4, 1e8, 600)
    # At high frequencies the squared Bessel function swings faster than it is sampled, so its mean stands in.
    masses = np.where(spatial < 300, special.jv(1.5, np.minimum(spatial, 300) / 2) ** 2, 2 / (np.pi * spatial))
    shares = [np.sqrt(np.maximum(1 - (frequency / spatial) ** 2, 0)) @ masses / masses.sum() for frequency in planar]
    return np.log(planar), np.log(shares)
