"""Random numbers that depend only on a seed, the number of a realisation, and what they are for."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bis.stats.arrays import Floats, chunks

# The constants of SplitMix64 (Steele, Lea and Flood 2014).
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_SHIFTS_AND_FACTORS = (30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB))
_STEPS_PER_METRE = 1024  # positions are told apart to about a millimetre
_UNIFORM_BITS = 23  # as many as single precision holds
_NUMBERS_AT_ONCE = 2**15  # few enough for the processor's cache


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

    def in_turns(self, count: int) -> Iterator[tuple[int, slice, "Draws"]]:
        """Deal the realisations to `count` models in turn. Yields each model's number, its rows, and its draws."""
        for row, number in enumerate(self.numbers[:count]):
            first = number // count
            numbers = range(first, first + len(self.numbers[row::count]))
            yield number % count, slice(row, None, count), replace(self.of(("turn", number % count)), numbers=numbers)

    def generator(self, number: int) -> np.random.Generator:
        """The generator of one realisation."""
        return np.random.default_rng([*self.seed, number, 1])

    def normals(self, count: int) -> Floats:
        """Independent standard normal numbers (r, count)."""
        return np.array([self.generator(number).standard_normal(count) for number in self.numbers])

    def noise(self, xy: Floats) -> Floats:
        """Independent standard normal numbers (r, m) at positions (m, 2), each fixed by its position alone."""
        x, y = np.rint(xy.T * _STEPS_PER_METRE).astype(np.int64).astype(np.uint64)
        keys = _mixed(_mixed(x) + y * _INCREMENT)
        streams = np.array([self.generator(number).integers(2**63) for number in self.numbers], np.uint64)
        normals = np.empty((len(self), len(xy)), np.float32)
        for part in chunks(len(self), _NUMBERS_AT_ONCE // max(len(xy), 1)):
            # The two halves of a hash are two uniform numbers, of which Box and Muller's transform makes a normal one.
            halves = _mixed(keys + streams[part, None]).view(np.uint32)
            uniform = (halves >> (32 - _UNIFORM_BITS)).view(np.int32).astype(np.float32)
            radius = np.sqrt(-2 * np.log((uniform[:, ::2] + 0.5) / 2**_UNIFORM_BITS))
            normals[part] = radius * np.cos(uniform[:, 1::2] * (2 * np.pi / 2**_UNIFORM_BITS))
        return normals


def _mixed(keys: np.ndarray) -> np.ndarray:
    """The SplitMix64 hash of each key. The keys are overwritten."""
    for shift, factor in _SHIFTS_AND_FACTORS:
        keys ^= keys >> shift
        keys *= factor
    keys ^= keys >> 31
    return keys
