"""Random numbers that depend only on a seed, the number of a realisation, and what they are for."""

import zlib
from collections.abc import Callable, Iterator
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
class Share:
    """How one of k maps mixes k common streams of random numbers, so that it errs together with the others.

    Each field has k weights whose squares sum to 1: for its spatial errors, for its nugget, and for what is its own.
    """

    in_space: tuple[float, ...]
    in_nugget: tuple[float, ...]
    own: tuple[float, ...]


@dataclass(frozen=True)
class Draws:
    """Some realisations, by their `numbers` from 0. Each is the same whichever others are drawn with it.

    >>> bool((Draws((1,), range(5)).normals(2)[3] == Draws((1,), range(3, 4)).normals(2)[0]).all())
    True
    """

    seed: tuple[int, ...]
    numbers: range
    share: Share | None = None
    weights: tuple[float, ...] = ()
    """Those of the `share` that are in force, if not its `own`."""

    def __len__(self) -> int:
        return len(self.numbers)

    def of(self, purpose: object) -> "Draws":
        """The same realisations, with random numbers that are independent of those for any other purpose."""
        return replace(self, seed=(*self.seed, zlib.crc32(str(purpose).encode())))

    def in_space(self, purpose: object) -> "Draws":
        """As `of`, for a spatial error, which other maps may share."""
        return replace(self.of(purpose), weights=self.share.in_space if self.share else ())

    def in_nugget(self, purpose: object) -> "Draws":
        """As `of`, for the error of a single sample, which other maps may share."""
        return replace(self.of(purpose), weights=self.share.in_nugget if self.share else ())

    def _from_streams(self, share: Share, draw: Callable[["Draws"], Floats]) -> Floats:
        unshared = Draws(self.seed, self.numbers)
        weights = enumerate(self.weights or share.own)
        return np.asarray(sum(weight * draw(unshared.of(stream)) for stream, weight in weights if weight))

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
        if self.share:
            return self._from_streams(self.share, lambda stream: stream.normals(count))
        return np.array([self.generator(number).standard_normal(count) for number in self.numbers])

    def at_samples(self, xy: Floats) -> Floats:
        """The same for samples at sorted positions (n, 2). Maps that share their errors know a sample by its place."""
        if not self.share:
            return self.normals(len(xy))
        place = np.cumsum(np.diff(xy, axis=0, prepend=np.nan).any(axis=1))
        turn_at_place = np.arange(len(xy)) - np.searchsorted(place, place)
        return self.noise(xy + turn_at_place[:, None] * 2 / _STEPS_PER_METRE)

    def noise(self, xy: Floats) -> Floats:
        """Independent standard normal numbers (r, m) at positions (m, 2), each fixed by its position alone."""
        if self.share:
            return self._from_streams(self.share, lambda stream: stream.noise(xy))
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
