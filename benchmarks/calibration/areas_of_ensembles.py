"""The trials of `areas`, for the ensemble."""

from collections.abc import Iterator

from benchmarks.calibration import areas
from benchmarks.calibration.ensemble import PLAIN
from benchmarks.calibration.maps import Case, with_zeros
from benchmarks.calibration.maps_with_limits import censored
from benchmarks.calibration.world import Trial, World

CASES = [
    Case("A third zeros", PLAIN, with_zeros, slope=0.6, repeats=40),
    Case("A third above a limit", PLAIN, typed=censored(">", 1 / 3), repeats=40),
    Case("In six clusters, with wide gaps", PLAIN, clusters=6, repeats=120),
]


def trials(world: World, effort: float) -> Iterator[Trial]:
    return areas.trials(world, effort, CASES)
