"""Realisations of area-to-point kriging. Each keeps the mean of every polygon whose value is exact."""

from collections.abc import Callable

import numpy as np

from bis.methods.disaggregation.system import System
from bis.stats.arrays import Floats, Integers, chunks, groups
from bis.stats.disaggregation.reconciliation import Reconciliation
from bis.stats.draws import Draws
from bis.stats.simulation.conditional import field_for, trend_errors

_CELLS_AT_A_TIME = 2**14


def simulated_errors(
    system: System, mapped: Floats, draws: Draws, correction: Reconciliation | None
) -> Callable[[Integers], Floats]:
    """A function that gives the errors (r, m) of the `mapped` values at some cells.

    They are what kriging misses of an unconditional field. Any detail that the map gave up is part of its error.
    So is the doubt about a `correction` of the polygons' values.
    """
    areas, cells, data, variogram = system.areas, system.areas.cells, system.data, system.variogram
    kriged, kriging, trend = system.solve()
    field = field_for(variogram, draws, cells.grid)
    zone_count = max(areas.zone_of_cell.max(), system.steps.zones.max()) + 1
    steps = np.sqrt(system.steps.variance) * draws.of("steps").normals(zone_count)
    detail_scores = draws.of("detail").normals(zone_count)
    coefficient_errors = trend_errors(trend.covariance, draws)

    # What the polygons and the points would show of each unconditional realisation (r, n).
    is_point = np.array([not len(support) for support in data.supports])
    simulated_data = np.zeros((len(draws), len(is_point)))
    noise_variance = simulated_data + data.error_variance + variogram.nugget * is_point  # no nugget in an area's mean
    if correction:
        shifts, changes = correction.simulated_faults(data.values[: len(areas)], draws.of("faults").normals(3))
        simulated_data[:, : len(areas)] = shifts
        noise_variance[:, : len(areas)] += changes
    simulated_data += draws.of("errors").normals(len(is_point)) * np.sqrt(noise_variance)
    simulated_data += steps[:, system.steps.zones] + coefficient_errors @ data.design.T
    simulated_data[:, is_point] += field.at(np.array([support.centre for support in data.supports])[is_point])
    for number, support in enumerate(data.supports):
        for part in chunks(len(support), _CELLS_AT_A_TIME):
            xy = cells.grid.centres(support.rows[part], support.columns[part])
            simulated_data[:, number] += field.at(xy).sum(axis=1) / len(support)

    target_of_cell, position_in_target = np.empty((2, len(mapped)), int)
    for target, target_cells in enumerate(system.cells_by_target()[0]):
        target_of_cell[target_cells] = target
        position_in_target[target_cells] = np.arange(len(target_cells))

    def errors_at(wanted: Integers) -> Floats:
        xy, zones = cells.centres(wanted), areas.zone_of_cell[wanted]
        nugget_noise = np.sqrt(variogram.nugget) * draws.of("nugget").noise(xy)
        missed = field.at(xy) + nugget_noise + steps[:, zones] + coefficient_errors @ system.design[wanted].T
        for of_one_target in groups(target_of_cell[wanted]):
            target_cells = wanted[of_one_target]
            target = int(target_of_cell[target_cells[0]])
            missed[:, of_one_target] -= kriging.weighted(target, simulated_data.T, position_in_target[target_cells]).T
        dropped_detail = kriged.mean[wanted] - mapped[wanted]
        return missed * np.sqrt(system.widening) + detail_scores[:, zones] * dropped_detail

    return errors_at
