"""Depth ranges, in cm below the surface. Litter lies above it, and so has negative depths."""

import math
from collections.abc import Sequence

from bis.errors import BisError
from bis.messages import Text

Depth = tuple[float, float | None]
"""A top and a bottom in cm. None is an open bottom."""

_HIGHEST_CM = -500
_DEEPEST_CM = 100_000
_DECIMALS_OF_A_CM = 4  # as a load keeps
_USUAL_PROFILE_M = 3


def shown_number(number: float) -> str:
    """A number with all its digits, and without '.0' if it is whole."""
    return repr(float(number)).removesuffix(".0")


def shown_depth(top_cm: float | None, bottom_cm: float | None) -> str:
    """A depth range in words."""
    if top_cm is None:
        return "no depth"
    if bottom_cm is None:
        return f"{shown_number(top_cm)} cm to an open bottom"
    return f"{shown_number(top_cm)} to {shown_number(bottom_cm)} cm"


def checked_depth(ends_cm: Sequence[float | None], source: Text) -> Depth:
    """A top and a bottom as a depth range. None or infinity is an open bottom. A refusal starts with `source`."""
    top_cm, bottom_cm = (math.inf if end is None else round(float(end), _DECIMALS_OF_A_CM) for end in ends_cm)
    is_open = bottom_cm == math.inf
    deepest_end_cm = top_cm if is_open else bottom_cm
    if not _HIGHEST_CM <= top_cm <= deepest_end_cm <= _DEEPEST_CM:
        raise BisError(
            source + f" {top_cm:g} {bottom_cm:g} is not a depth range.", "Give the top and then the bottom, in cm."
        )
    return top_cm, None if is_open else bottom_cm


def looks_like_metres(depth: Depth) -> bool:
    """Whether a range ends within a few cm of the surface and has a fraction, as 0 to 0.3 does."""
    top_cm, bottom_cm = depth
    if not bottom_cm:
        return False
    return bottom_cm <= _USUAL_PROFILE_M and bool(top_cm % 1 or bottom_cm % 1)
