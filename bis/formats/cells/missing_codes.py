"""Numbers that stand for no value, such as -9999 and 999."""

from collections.abc import Collection

import numpy as np

from bis.stats.arrays import Floats, Mask

_ALWAYS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -32768)
_NINES = (9.99, 99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
_OTHERS = (777, 888, 998, 7777, 8888, 9998, 88888, 32767, 65535)
_MAYBE = np.array([-1, -9, -9.9, -88, *(sign * code for code in _NINES + _OTHERS for sign in (1, -1))])


def may_be_code(values: Floats) -> Mask:
    """Flag the numbers that `codes_among` would consider, in an array of any shape."""
    return np.asarray(np.isin(values, [*_ALWAYS, *_MAYBE]) | (np.abs(values) > 1e30))


def codes_among(values: Floats, accepted: Collection[float] = ()) -> list[float]:
    """The numbers among `values` (n,) that look like codes.

    A few numbers, such as -9999, are always codes. The others count as codes only if they lie far from the rest of the
    values, or occur much more often than their neighbours.

    >>> codes_among(np.array([20, 999, 35, 999.0])), codes_among(np.array([850, 999, 1100, 999.0]))
    ([999.0], [])
    """
    values = values[~np.isnan(values)]
    is_certain, is_candidate = np.isin(values, _ALWAYS) | (np.abs(values) > 1e30), np.isin(values, _MAYBE)
    found = np.unique(values[is_certain]).tolist()
    for code, count in zip(*np.unique(values[is_candidate & ~is_certain], return_counts=True), strict=True):
        is_rival = is_candidate & (np.abs(values) >= abs(code) / 2)  # 998 beside 999 does not make it a measurement
        if _stands_apart(code, count, values[~is_certain & ~is_rival]):
            found.append(float(code))
    return [code for code in found if code not in accepted]


def _stands_apart(code: float, count: int, rest: Floats) -> bool:
    size = abs(code)
    if not len(rest):
        return count > 1 and size > 100
    if -10 < code < 0:
        return bool(count > 1 and rest.min() >= 0 and np.median(rest) > 2 * size)
    if count == 1:
        return bool(len(rest) >= 3 and (size > 100 or code < 0) and size > 5 * np.abs(rest).max())
    if count > 2 and len(rest) >= 5 and np.abs(rest - code).min() > max(np.ptp(rest), 0.2 * size):
        return True
    near = np.abs(rest - code) < (0.5 if size < 100 else 0.25) * size
    if size > 100 and count >= 10 * np.unique(rest[near], return_counts=True)[1].max(initial=1):
        return True  # a spike, even among true values
    return bool(count > 2 * near.sum() and abs(np.median(rest) - code) > 0.5 * size)
