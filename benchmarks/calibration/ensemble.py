"""The trials of `maps`, for the ensemble."""

from collections.abc import Iterator

from benchmarks.calibration import maps
from benchmarks.calibration.maps import Case, gamma, thinning_out, with_zeros
from benchmarks.calibration.maps_with_limits import censored, in_classes
from benchmarks.calibration.world import Trial, World

PLAIN = {"method": "ensemble", "grid": "slope", "covariates": ["slope"], "seed": 1}
CASES = [
    Case("Lognormal, 150 points", PLAIN, slope=0.6, repeats=30),
    Case("15 points", PLAIN, count=15, repeats=60),
    Case("Each point twice", PLAIN, count=75, copies=2, repeats=30),
    Case("Gamma-distributed", PLAIN, gamma, repeats=30),
    Case("A third zeros", PLAIN, with_zeros, repeats=30),
    Case("30% above a limit", PLAIN, typed=censored(">", 0.3), repeats=30),
    Case("60% below a limit", PLAIN, typed=censored("<", 0.6), repeats=30),
    Case("A third zeros, 80% in depth classes", PLAIN, with_zeros, in_classes, repeats=30),
    Case("Gamma-distributed, 30% above a limit", PLAIN, gamma, censored(">", 0.3), repeats=30),
    Case("Thinning out, 30% above a limit", PLAIN, thinning_out, censored(">", 0.3), repeats=30),
    Case("In six clusters, with wide gaps", PLAIN, clusters=6, repeats=40),
    Case("Thinning out, in six clusters", PLAIN, thinning_out, clusters=6, repeats=40),
]


def trials(world: World, effort: float) -> Iterator[Trial]:
    return maps.trials(world, effort, CASES)
