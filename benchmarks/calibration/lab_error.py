"""`report.lab_error`, on simulated duplicates whose true error is known. Each repeat is a lab method of its own."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.calibration.world import LEFT, TOP, Trial, World, repeats


@dataclass(frozen=True)
class Case:
    """Pairs of results for carbon of about 30 g/kg. Their error is `sd` g/kg, or `relative_sd` times the value."""

    name: str
    pairs: int
    sd: float = 0
    relative_sd: float = 0


CASES = (
    Case("8 pairs, constant error", 8, sd=0.5),
    Case("30 pairs, constant error", 30, sd=0.5),
    Case("30 pairs, error of 5%", 30, relative_sd=0.05),
)


def trials_of(world: World, case: Case, count: int) -> Iterator[Trial]:
    """The trial of `sd`, and that of `relative_sd` if the error grows with the value."""
    random = np.random.default_rng(0)
    carbon = random.lognormal(np.log(30), 0.6, case.pairs)
    error_sd = case.sd + case.relative_sd * carbon
    repeat, _, site = np.indices((count, 2, case.pairs)).reshape(3, -1)
    rows = pd.DataFrame({"id": site, "x": LEFT + site, "y": TOP, "top": 0, "bottom": 30})
    rows["carbon"] = random.normal(carbon[site], error_sd[site])
    rows["how"] = [f"{case.name} {number}" for number in repeat]
    world.points(case.name, rows, value={"organic_carbon": "carbon:g/kg"}, lab_method="how", replicates=True)
    errors = world.soil.sql("SELECT * FROM report.lab_error WHERE starts_with(lab_method, %s)", [case.name])
    for column, truth in {"sd": np.sqrt(np.mean(error_sd**2)), "relative_sd": case.relative_sd}.items():
        if truth:
            estimates = errors.assign(truth=truth)[["truth", column, f"{column}_lower", f"{column}_upper"]]
            yield Trial.of("lab_error", f"{case.name}: `{column}`", 0.95, estimates)


def trials(world: World, effort: float) -> Iterator[Trial]:
    for case in CASES:
        yield from trials_of(world, case, len(repeats(500, effort)))
