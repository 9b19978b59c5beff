"""Numbers that stand for no value, such as -9999 and 999."""

from collections.abc import Collection

import numpy as np

from bis.stats.arrays import Floats, Mask

_ALWAYS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -32768)
_NINES = (9.99, 99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
_OTHERS = (777, 888, 998, 7777, 8888, 9998, 88888, 32767, 65535)
_MAYBE = np.array([-1, -9, -9.9, -88, *(sign * code for code in _NINES + _OTHERS for sign in (1, -1))])
_HUGE = 1e30
"""Beyond this lie the extremes of a float, such as -3.4e38, which a GIS writes for no value."""


def may_be_code(values: Floats) -> Mask:
    """Flag the numbers that `codes_among` would consider, in an array of any shape."""
    return np.asarray(np.isin(values, [*_ALWAYS, *_MAYBE]) | (np.abs(values) > _HUGE))


def codes_among(values: Floats, accepted: Collection[float] = ()) -> list[float]:
    """The numbers among `values` (n,) that look like codes.

    A few numbers, such as -9999, are always codes. The others count as codes only if they lie far from the rest of the
    values, or occur much more often than their neighbours.

    >>> codes_among(np.array([20, 999, 35, 999.0])), codes_among(np.array([850, 999, 1100, 999.0]))
    ([999.0], [])
    """
    values = values[~np.isnan(values)]
    is_certain = np.isin(values, _ALWAYS) | (np.abs(values) > _HUGE)
    is_candidate = np.isin(values, _MAYBE)
    codes = np.unique(values[is_certain]).tolist()
    candidates, counts = np.unique(values[is_candidate & ~is_certain], return_counts=True)
    for candidate, count in zip(candidates, counts, strict=True):
        # 998 beside 999 does not make it a measurement.
        is_rival = is_candidate & (np.abs(values) >= abs(candidate) / 2)
        if _stands_apart(candidate, count, values[~is_certain & ~is_rival]):
            codes.append(float(candidate))
    return [code for code in codes if code not in accepted]


def _stands_apart(code: float, count: int, measurements: Floats) -> bool:
    """Whether a number that occurs `count` times is unlike the other `measurements`, by rules of thumb."""
    size = abs(code)
    is_large = size > 100  # 99 may well be a percentage
    if not len(measurements):
        return count > 1 and is_large
    if -10 < code < 0:  # -1 or -9, among values that are well above zero
        return bool(count > 1 and measurements.min() >= 0 and np.median(measurements) > 2 * size)
    if count == 1:
        dwarfs_the_rest = size > 5 * np.abs(measurements).max()
        return bool(len(measurements) >= 3 and (is_large or code < 0) and dwarfs_the_rest)
    distances = np.abs(measurements - code)
    is_isolated = distances.min() > max(np.ptp(measurements), 0.2 * size)
    if count > 2 and len(measurements) >= 5 and is_isolated:
        return True
    is_near = distances < (0.5 if size < 100 else 0.25) * size
    commonest_neighbour_count = np.unique(measurements[is_near], return_counts=True)[1].max(initial=1)
    if is_large and count >= 10 * commonest_neighbour_count:
        return True  # a spike, even among true values
    is_off_centre = abs(np.median(measurements) - code) > 0.5 * size
    return bool(count > 2 * is_near.sum() and is_off_centre)
