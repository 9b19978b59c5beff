"""The stock where a profile was not measured: in a small gap, and below the depth at which it stops."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from bis.stats.arrays import Floats, Mask
from bis.stats.sensors.stocks import IncompleteError, Slices

WIDEST_GAP_CM = 10
_GAP_SD = 0.25
"""A gap's content differs by this share from that of the layers around it, beside what those differ from each other."""
_NEAR_CM, _FEWEST_ALIKE = 5, 10
"""Profiles with a boundary so near to a stop show what follows it, if there are so many."""
_USUAL_DECLINE, _USUAL_SD, _FEWEST_FOR_SD = 0.7, 0.4, 5
_DOUBT_IF_UNTOLD, _DOUBT_IF_TOLD = 12**-0.5, 0.1
"""The standard deviation of the share of stopped profiles under which the soil goes on. Untold, any share may be."""


@dataclass(frozen=True)
class Profile:
    """A profile's slices, the depth of its rock (infinite if none was met), and the depth to which soil was seen.

    `tells_rock` says that rock would have been recorded, had the profile stopped on it.
    """

    slices: Slices
    rock_cm: float
    soil_cm: float
    tells_rock: bool

    @property
    def stop_cm(self) -> float:
        """The bottom of its last measured slice."""
        return float(self.slices.bottom[~np.isnan(self.slices.per_cm)].max(initial=-np.inf))


@dataclass(frozen=True)
class Addition:
    """The t/ha that are added to a measured stock, and the variance of that.

    `half_width` is that of the interval around a stopped profile's stock. `shared` has the responses to two errors
    that all such profiles have in common: in how the content declines, and in how often the soil goes on.
    """

    stock: float = 0.0
    variance: float = 0.0
    half_width: float = 0.0
    shared: tuple[float, float] = (0.0, 0.0)


def bridged(profile: Profile, top_cm: float) -> Addition:
    """The gaps below `top_cm` and above the last measurement. Each is like the layers on either side of it."""
    slices = profile.slices
    measured = np.flatnonzero(~np.isnan(slices.per_cm)).tolist()
    stock = variance = 0.0
    for above, below in zip([-1, *measured], measured, strict=False):
        start_cm = max(slices.bottom[above], top_cm) if above >= 0 else top_cm
        gap_cm = slices.top[below] - start_cm
        if below == above + 1 or gap_cm <= 0:
            continue
        if gap_cm > WIDEST_GAP_CM:
            raise IncompleteError(f"it has no carbon from {start_cm:g} to {slices.top[below]:g} cm")
        around = slices.per_cm[[above, below] if above >= 0 else [below]]
        stock += gap_cm * around.mean()
        variance += gap_cm**2 * (np.ptp(around) ** 2 / 12 + (_GAP_SD * around.mean()) ** 2)
    return Addition(stock, variance)


class Archive:
    """What all the profiles show of the soil below a depth: how its content declines, and how often it ends."""

    def __init__(self, profiles: Sequence[Profile], top_cm: float, bottom_cm: float) -> None:
        self._top_cm, self._bottom_cm = top_cm, bottom_cm
        self._edges = np.unique(np.r_[np.arange(min(np.floor(top_cm), 0), bottom_cm), top_cm, bottom_cm])
        self._depths = (self._edges[1:] + self._edges[:-1]) / 2
        self._per_cm = np.array([profile.slices.per_cm_at(self._depths) for profile in profiles])
        self._starts_a_slice = np.array([np.isin(self._edges[:-1], profile.slices.top.round()) for profile in profiles])
        self._starts_a_slice[:, 1:] &= ~np.isnan(self._per_cm[:, 1:] + self._per_cm[:, :-1])
        self._starts_a_slice[:, 0] = False
        self._chance_of_soil = _chance_of_soil([profile for profile in profiles if profile.tells_rock], self._depths)
        self._decline_below = cache(self._decline)

    def below(self, profile: Profile) -> Addition:
        """The stock from a profile's last measurement down to its rock, or to the bottom of the range."""
        stop_cm, end_cm = profile.stop_cm, min(profile.rock_cm, self._bottom_cm)
        thickness = np.diff(np.clip(self._edges, max(stop_cm, self._top_cm), end_cm))
        last_per_cm = profile.slices.per_cm[profile.slices.bottom == stop_cm].item()
        decline, relative_sd, example_count = self._decline_below(int(np.abs(self._edges - stop_cm).argmin()))
        if_soil = last_per_cm * decline * thickness

        seen_cm = profile.rock_cm if np.isfinite(profile.rock_cm) else max(profile.soil_cm, stop_cm)
        is_unseen = self._depths > seen_cm
        unseen = float(if_soil[is_unseen].sum())
        chance = np.full(is_unseen.sum(), 0.5)
        if profile.tells_rock and is_unseen.any():
            chance = self._chance_of_soil[is_unseen] / max(self._chance_of_soil[is_unseen][0], 1e-9)
        expected_unseen = float(if_soil[is_unseen] @ chance)

        stock = float(if_soil[~is_unseen].sum()) + expected_unseen
        variance = (relative_sd * stock) ** 2 + expected_unseen * (unseen - expected_unseen)
        doubt = _DOUBT_IF_TOLD if profile.tells_rock else _DOUBT_IF_UNTOLD
        shared = relative_sd * stock / np.sqrt(example_count), doubt * unseen
        return Addition(stock, variance, min(np.sqrt(3 * variance), stock), shared)

    def _decline(self, stop: int) -> tuple[Floats, float, int]:
        """Below the edge `stop`: the content (z,) as a share of that above it, its relative error, and from how many.

        A profile stops at the end of a horizon, and the next mostly holds less. So the examples are the profiles that
        have a boundary near that depth, each moved so that its boundary lies there.
        """
        steps = np.arange(len(self._depths))
        distance = np.where(self._starts_a_slice, np.abs(steps - stop), np.inf)
        is_alike: Mask = distance.min(axis=1) <= _NEAR_CM
        per_cm = self._per_cm
        if is_alike.sum() >= _FEWEST_ALIKE:
            moved = steps + (distance[is_alike].argmin(axis=1) - stop)[:, None]
            per_cm = np.take_along_axis(per_cm[is_alike], moved.clip(0, steps[-1]), axis=1)
        above = per_cm[:, [max(stop - 1, 0)]]
        is_pair = ~np.isnan(above + per_cm) & (steps >= stop)
        sums_above, sums_below = (np.where(is_pair, amounts, 0).sum(axis=0) for amounts in (above, per_cm))

        # The usual decline counts as one more example. Below the deepest example, the last share holds.
        counts = is_pair.sum(axis=0)
        shown = (sums_below / np.maximum(sums_above, 1e-12) * counts + _USUAL_DECLINE) / (counts + 1)
        decline = shown[np.maximum.accumulate(np.where(counts > 0, steps, 0))]

        is_pair &= self._depths > self._top_cm
        examples = is_pair.any(axis=1)
        found, expected = (np.where(is_pair, amounts, 0).sum(axis=1)[examples] for amounts in (per_cm, above * decline))
        if len(found) < _FEWEST_FOR_SD or not expected.any():
            return decline, _USUAL_SD, max(len(found), 1)
        return decline, float(np.linalg.norm(found - expected) / np.linalg.norm(expected)), len(found)


def _chance_of_soil(profiles: Sequence[Profile], depths: Floats) -> Floats:
    """The chance (z,) that the soil reaches each depth, by Kaplan and Meier's estimator."""
    rock_cm = np.array([profile.rock_cm for profile in profiles])
    seen_cm = np.where(np.isfinite(rock_cm), rock_cm, [max(profile.soil_cm, profile.stop_cm) for profile in profiles])
    ended = np.bincount(np.searchsorted(depths, rock_cm), minlength=len(depths) + 1)[: len(depths)]
    going_on = len(seen_cm) - np.searchsorted(np.sort(seen_cm), depths, "right")
    return np.asarray(np.cumprod(1 - ended / np.maximum(ended + going_on, 1)))
