"""Cutting a set of positions into compact groups."""

import numpy as np

from bis.stats.arrays import Floats, Integers


def halved(xy: Floats, most: int) -> list[Integers]:
    """The indices of groups of at `most` so many positions (n, 2), from cutting across the longer side again and again.

    >>> [each.tolist() for each in halved(np.array([[0.0, 0], [9, 0], [1, 1], [8, 1]]), 2)]
    [[0, 2], [3, 1]]
    """
    if len(xy) <= most:
        return [np.arange(len(xy))]
    halves = np.array_split(np.lexsort(xy.T[np.argsort(np.ptp(xy, axis=0))]), 2)
    return [half[each] for half in halves for each in halved(xy[half], most)]
