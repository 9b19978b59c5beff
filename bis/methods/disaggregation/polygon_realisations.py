"""Realisations of area-to-point kriging. Each keeps the mean of every polygon whose value is exact."""

from collections.abc import Callable

import numpy as np

from bis.methods.disaggregation.system import System
from bis.stats.arrays import Floats, Integers, chunks, groups
from bis.stats.simulation.conditional import field_for, trend_errors
from bis.stats.simulation.draws import Draws


def simulated_errors(system: System, mapped: Floats, draws: Draws) -> Callable[[Integers], Floats]:
    """A function that gives the errors (r, m) of the `mapped` values at some cells.

    They are what kriging misses of an unconditional field. Any detail that the map gave up is part of its error.
    """
    areas, cells, data, variogram = system.areas, system.areas.cells, system.data, system.variogram
    found, kriging, trend = system.solve()
    members = system.members()[0]
    field, nugget = field_for(variogram, draws, cells.grid), np.sqrt(variogram.nugget)
    zones = max(areas.zone_of_cell.max(), system.steps.zones.max()) + 1
    steps = np.sqrt(system.steps.variance) * draws.of("steps").normals(zones)
    detail, trends = draws.of("detail").normals(zones), trend_errors(trend.covariance, draws)

    is_point = np.array([not len(each) for each in data.supports])
    drawn = draws.of("errors").normals(len(is_point)) * np.sqrt(data.error_variance + variogram.nugget * is_point)
    drawn += steps[:, system.steps.zones] + trends @ data.design.T
    drawn[:, is_point] += field.at(np.array([each.centre for each in data.supports])[is_point])
    for number, own in enumerate(data.supports):
        for part in chunks(len(own), 2**14):
            drawn[:, number] += field.at(cells.grid.centres(own.rows[part], own.columns[part])).sum(axis=1) / len(own)
    target, position = np.empty((2, len(mapped)), int)
    for number, each in enumerate(members):
        target[each], position[each] = number, np.arange(len(each))

    def errors(at: Integers) -> Floats:
        xy, zone = cells.grid.centres(cells.rows[at], cells.columns[at]), areas.zone_of_cell[at]
        missed = field.at(xy) + nugget * draws.of("nugget").noise(xy) + steps[:, zone] + trends @ system.design[at].T
        for own in groups(target[at]):
            missed[:, own] -= kriging.weighted(int(target[at[own[0]]]), drawn.T, position[at[own]]).T
        return missed * np.sqrt(system.widening) + detail[:, zone] * (found.mean[at] - mapped[at])

    return errors
