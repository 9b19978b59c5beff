"""Where time cannot be told from place: the regions of an archive that were each surveyed in years of their own.

A difference between two such territories may lie in the soil, so it must not count as a change. Only years whose points
lie among each other can show one.
"""

import numpy as np
from scipy.spatial import cKDTree

from bis.stats.arrays import Floats, Integers

_NEIGHBOURS = 8
_MINGLED = 0.4
"""Two sets of years mingle if they neighbour each other this often, relative to how often each neighbours itself.
Random mixing gives 1, and a common border about 0.1."""
_FEWEST_ALIKE = 2
"""A point with fewer neighbours of its own years is a visitor in the territory of the others."""


def territories(xy: Floats, years: Floats) -> Integers:
    """Number the territory (n,) of each point (n, 2) from 0. Campaigns that cover the same land share one."""
    campaigns = np.unique(years, return_inverse=True)[1]
    nearest = cKDTree(xy).query(xy, min(_NEIGHBOURS + 1, len(xy)))[1]
    itself_last = np.argsort(nearest == np.arange(len(xy))[:, None], axis=1, kind="stable")
    neighbours = np.take_along_axis(nearest, itself_last[:, :-1], axis=1)
    eras = _mingled(campaigns, neighbours)

    is_at_home = np.sum(eras[neighbours] == eras[:, None], axis=1) >= _FEWEST_ALIKE
    # At a place that was visited again, the first visit says whose land it is.
    order = np.lexsort((years, ~is_at_home, *xy.T))
    first_visits = order[np.diff(xy[order], axis=0, prepend=np.nan).any(axis=1)]
    hosts = first_visits[is_at_home[first_visits]]
    if not len(hosts):
        return np.zeros(len(xy), int)
    return np.unique(eras[hosts[cKDTree(xy[hosts]).query(xy)[1]]], return_inverse=True)[1]


def _mingled(campaigns: Integers, neighbours: Integers) -> Integers:
    """Join the campaigns (n,) that mingle most, for as long as any do. Returns each point's era (n,)."""
    count = campaigns.max() + 1
    contacts = np.zeros((count, count))
    np.add.at(contacts, (campaigns[:, None], campaigns[neighbours]), 0.5)
    contacts += contacts.T.copy()
    era_of_campaign = np.arange(count)
    while True:
        with_itself = contacts.diagonal() + 1
        mingling = np.triu(contacts, 1) / np.sqrt(np.outer(with_itself, with_itself))
        kept, joined = np.unravel_index(mingling.argmax(), mingling.shape)
        if mingling[kept, joined] < _MINGLED:
            return era_of_campaign[campaigns]
        era_of_campaign[era_of_campaign == joined] = kept
        contacts[kept] += contacts[joined]
        contacts[:, kept] += contacts[:, joined]
        contacts[joined] = contacts[:, joined] = 0
