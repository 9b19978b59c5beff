"""Random numbers that depend only on a seed, the number of a realisation, and what they are for."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from bis.stats.arrays import Floats, chunks

_ODD = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


@dataclass(frozen=True)
class Draws:
    """Some realisations, by their `numbers` from 0. Each is the same whichever others are drawn with it.

    >>> bool((Draws((1,), range(5)).normals(2)[3] == Draws((1,), range(3, 4)).normals(2)[0]).all())
    True
    """

    seed: tuple[int, ...]
    numbers: range

    def __len__(self) -> int:
        return len(self.numbers)

    def of(self, purpose: object) -> "Draws":
        """The same realisations, with random numbers that are independent of those for any other purpose."""
        return replace(self, seed=(*self.seed, zlib.crc32(str(purpose).encode())))

    def generator(self, number: int) -> np.random.Generator:
        """The generator of one realisation."""
        return np.random.default_rng([*self.seed, number, 1])

    def normals(self, count: int) -> Floats:
        """Independent standard normal numbers (r, count)."""
        return np.array([self.generator(number).standard_normal(count) for number in self.numbers])

    def noise(self, xy: Floats) -> Floats:
        """Independent standard normal numbers (r, m) at positions (m, 2), each fixed by its position alone."""
        x, y = np.rint(xy.T * 1024).astype(np.int64).astype(np.uint64)
        keys, found = _mixed(_mixed(x) + y * _ODD[0]), np.empty((len(self), len(xy)), np.float32)
        streams = np.array([self.generator(number).integers(2**63) for number in self.numbers], np.uint64)
        for part in chunks(len(self), 2**15 // max(len(xy), 1)):
            halves = (_mixed(keys + streams[part, None]).view(np.uint32) >> 9).view(np.int32).astype(np.float32)
            radius = np.sqrt(-2 * np.log((halves[:, ::2] + 0.5) / 2**23))  # Box and Muller's transform
            found[part] = radius * np.cos(halves[:, 1::2] * (2 * np.pi / 2**23))
        return found


def _mixed(keys: np.ndarray) -> np.ndarray:
    """The SplitMix64 hash of each key. The keys are overwritten."""
    for shift, factor in zip((30, 27), _ODD[1:], strict=True):
        keys ^= keys >> shift
        keys *= factor
    keys ^= keys >> 31
    return keys
