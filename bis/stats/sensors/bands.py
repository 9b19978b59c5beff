"""The bands of spectra: their gaps, their spacing, and resampling. Wavelengths are in nm and ascend."""

from dataclasses import dataclass
from itertools import pairwise
from statistics import median_low

import numpy as np

from bis.stats.arrays import Floats, Mask

_GAP_STEPS = 3.5  # two missing bands make a step of 3
_NEIGHBOURS = 5  # the steps on each side that show the usual one
_NM_PER_CM = 1e7


@dataclass(frozen=True)
class Stretch:
    """Evenly spaced wavelengths (k,) without a gap. `step` is in nm, or in cm-1 if they are even `by_wavenumber`."""

    wavelengths: Floats
    step: float
    by_wavenumber: bool = False


def is_even(positions: Floats) -> bool:
    """Whether the steps between ascending positions (p,) differ by at most a quarter, as those of rounded titles do."""
    steps = np.diff(positions)
    return not len(steps) or bool(np.ptp(steps) <= 0.25 * steps.mean())


def split_at_gaps(wavelengths: Floats) -> list[Floats]:
    """Split wavelengths (p,) where a step is over 3.5 times the usual step on both sides of it.

    So one or two missing bands are no gap, and neither is the change to a detector with wider steps.

    >>> [part.tolist() for part in split_at_gaps(np.array([400, 401, 402, 410, 411, 413, 414]))]
    [[400, 401, 402], [410, 411, 413, 414]]
    """
    steps = np.diff(wavelengths)
    ends = []
    is_wider = steps > _GAP_STEPS * steps.min(initial=wavelengths[-1])
    for wide_step in np.flatnonzero(is_wider):
        sides = steps[max(wide_step - _NEIGHBOURS, 0) : wide_step], steps[wide_step + 1 : wide_step + 1 + _NEIGHBOURS]
        usual = [median_low(side) for side in sides if len(side)]
        if steps[wide_step] > _GAP_STEPS * max(usual):
            ends.append(int(wide_step) + 1)
    return [wavelengths[start:end] for start, end in pairwise([0, *ends, len(wavelengths)])]


def even_stretches(wavelengths: Floats) -> list[Stretch]:
    """Evenly spaced bands in place of wavelengths (p,): as many as before between each two gaps, and none in a gap.

    They are even in wavelength or in wavenumber, whichever the given bands are nearer to. Even ones stay as they are.
    """
    stretches = []
    for part in split_at_gaps(wavelengths):
        # Wavenumbers are negated, so that they ascend too.
        by_wavenumber = not is_even(part) and _unevenness(-_NM_PER_CM / part) < _unevenness(part)
        positions = -_NM_PER_CM / part if by_wavenumber else part
        step = float(np.ptp(positions)) / max(len(part) - 1, 1)
        if not is_even(positions):
            even = np.linspace(positions[0], positions[-1], len(part))
            part = np.clip(-_NM_PER_CM / even if by_wavenumber else even, part[0], part[-1])
        stretches.append(Stretch(part, step, by_wavenumber))
    return stretches


def _unevenness(positions: Floats) -> float:
    steps = np.diff(positions)
    return float(steps.std() / steps.mean())


def covered(wanted: Floats, wavelengths: Floats) -> Mask:
    """Flag the `wanted` wavelengths (k,) that lie among the `wavelengths` (p,): not beyond them, and not in a gap."""
    return np.any([(part[0] <= wanted) & (wanted <= part[-1]) for part in split_at_gaps(wavelengths)], axis=0)


def resampled(values: Floats, wavelengths: Floats, wanted: Floats) -> Floats:
    """Interpolate spectra (n, p) linearly from their wavelengths (p,) to the `wanted` ones (k,) that these cover."""
    if np.array_equal(wavelengths, wanted):
        return values
    position = np.interp(wanted, wavelengths, np.arange(len(wavelengths)))
    below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
    return np.asarray(values[:, below] + (values[:, above] - values[:, below]) * (position - below))
