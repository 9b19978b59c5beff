"""The trials of `maps`, with values that are censored or known only by their class."""

from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.calibration import maps
from benchmarks.calibration.maps import KRIGING, LOCAL, TWO_STEP, Case, exactly, gamma, thinning_out, with_zeros
from benchmarks.calibration.world import Trial, World
from bis.stats.arrays import Floats


def censored(side: str, share: float) -> Callable[[Floats], list[str]]:
    def typed(values: Floats) -> list[str]:
        limit = np.quantile(values[values > 0], 1 - share if side == ">" else share).round(1)
        return list(np.where(values > limit if side == ">" else values < limit, f"{side}{limit}", exactly(values)))

    return typed


def in_classes(values: Floats) -> list[str]:
    names = ["<40", "40-80", "80-120", ">120"]
    return [
        f"{value:.3f}" if number % 5 == 0 else names[min(int(value // 40), 3)] for number, value in enumerate(values)
    ]


CASES = [
    Case("30% above a limit", KRIGING, typed=censored(">", 0.3)),
    Case("60% above a limit", KRIGING, typed=censored(">", 0.6)),
    Case("60% below a limit", KRIGING, typed=censored("<", 0.6)),
    Case("Gamma-distributed, 30% above a limit", KRIGING, gamma, censored(">", 0.3), repeats=30),
    Case("Thinning out, 30% above a limit", KRIGING, thinning_out, censored(">", 0.3), repeats=30),
    Case("80% in depth classes", KRIGING, typed=in_classes),
    Case("A third zeros, and 30% of the rest above a limit", TWO_STEP, with_zeros, censored(">", 0.3), repeats=30),
    Case("Thinning out, 30% above a limit", TWO_STEP, thinning_out, censored(">", 0.3), repeats=30),
    Case("A third zeros, 80% in depth classes", TWO_STEP, with_zeros, in_classes, repeats=30),
    Case("40 samples, 30% below a limit", LOCAL, typed=censored("<", 0.3), count=40, slope=0.6),
]


def trials(world: World, effort: float) -> Iterator[Trial]:
    return maps.trials(world, effort, CASES)
