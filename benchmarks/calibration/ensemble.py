"""The trials of `maps`, for the ensemble and for a transform that is chosen by cross-validation."""

from collections.abc import Iterator

from benchmarks.calibration import maps
from benchmarks.calibration.maps import Case, gamma, with_zeros
from benchmarks.calibration.maps_with_limits import censored, in_classes
from benchmarks.calibration.world import Trial, World

AUTO = {"method": "kriging", "transform": "auto", "grid": "slope"}
PLAIN = {"method": "ensemble", "grid": "slope", "covariates": ["slope"], "seed": 1}
CASES = [
    Case("Lognormal, 150 points", PLAIN, slope=0.6, repeats=30),
    Case("15 points", PLAIN, count=15, repeats=30),
    Case("Each point twice", PLAIN, count=75, copies=2, repeats=15),
    Case("Gamma-distributed", PLAIN, gamma, repeats=15),
    Case("A third zeros", PLAIN, with_zeros, repeats=15),
    Case("30% above a limit", PLAIN, typed=censored(">", 0.3), repeats=15),
    Case("60% below a limit", PLAIN, typed=censored("<", 0.6), repeats=15),
    Case("A third zeros, 80% in depth classes", PLAIN, with_zeros, in_classes, repeats=15),
    Case('Gamma-distributed, `transform = "auto"`', AUTO, gamma, repeats=15),
]


def trials(world: World, effort: float) -> Iterator[Trial]:
    return maps.trials(world, effort, CASES)
