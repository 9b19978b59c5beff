"""Means over depth ranges, on simulated profiles of organic carbon whose true curve is known."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
import pandas as pd

from benchmarks.calibration.world import LEFT, TOP, Trial, World, repeats

_CASES = {
    "five horizons": [(0, 5), (0, 30), (30, 60)],
    "a gap of one horizon": [(0, 30), (30, 60)],
    "twin samples with 10% error": [(0, 30)],
    "limits below 4 g/kg": [(0, 5), (60, 100)],
    "added samples without thickness": [(0, 30)],
    "under litter": [(0, 5)],
    "peat on sand": [(0, 30), (60, 100)],
}
_VALUES = """
    SELECT site::integer, (greatest(low, 0) + high) / 2 AS value, coalesce(sd, 0) AS sd
    FROM bis.read_values(%s::jsonb)
    WHERE left_out IS NULL"""


@dataclass(frozen=True)
class _Profile:
    """Carbon falls exponentially with depth to a floor. Down to `peat_cm` there is 400 g/kg more."""

    floor: float
    excess: float
    scale_cm: float
    peat_cm: float

    def mean(self, top: float, bottom: float) -> float:
        decay = self.excess * self.scale_cm * (np.exp(-top / self.scale_cm) - np.exp(-bottom / self.scale_cm))
        return self.floor + (decay + 400 * max(min(bottom, self.peat_cm) - top, 0)) / (bottom - top)


def _samples(random: np.random.Generator, case: str) -> tuple[_Profile, list[tuple[float, float, float | str]]]:
    edges = [0, *random.integers([8, 22, 40, 65], [18, 35, 60, 90]).tolist(), 120]
    peat_cm = edges[3] if case == "peat on sand" else 0
    profile = _Profile(random.uniform(1, 4), random.lognormal(3.4, 0.4), random.uniform(15, 40), peat_cm)
    layers = list(pairwise(edges))
    if "gap" in case:
        del layers[random.integers(1, 3)]
    rows: list[tuple[float, float, float | str]] = [(top, bottom, profile.mean(top, bottom)) for top, bottom in layers]
    if "twin" in case:
        rows = [(top, bottom, float(value) * random.normal(1, 0.1)) for top, bottom, value in rows * 2]
    elif "limits" in case:
        rows = [(top, bottom, "<4" if float(value) < 4 else value) for top, bottom, value in rows]
    elif "thickness" in case:
        rows.append((2, 2, profile.mean(1.99, 2.01)))
    elif "litter" in case:
        rows.append((-5, 0, 450))
    return profile, rows


def trials(world: World, effort: float) -> Iterator[Trial]:
    """The bias of the mean over a depth range. A value below a limit counts as half that limit."""
    random = np.random.default_rng(0)
    for case, depths in _CASES.items():
        drawn = [_samples(random, case) for _ in repeats(500, effort)]
        rows = [(site, LEFT + site, TOP, *row) for site, (_, layers) in enumerate(drawn) for row in layers]
        sheet = pd.DataFrame(rows, columns=["id", "x", "y", "top", "bottom", "carbon"])
        world.points(case, sheet, value={"organic_carbon": "carbon:g/kg"}, replicates=True)
        for method, (top, bottom) in product(("auto", "spline"), depths):
            request = {"property": "organic_carbon", "surveys": [case], "depth": [top, bottom], "depth_method": method}
            means = world.soil.sql(_VALUES, [json.dumps(request)])
            truth = np.array([drawn[site][0].mean(top, bottom) for site in means.site])
            trial = Trial(method, f"{case}: {top}-{bottom} cm", len(means), means.value.mean() / truth.mean() - 1)
            if "limits" not in case and "twin" not in case and "gap" not in case:  # those errors are not of the cut
                is_inside = np.abs(means.value - truth) <= 1.645 * means.sd + 1e-9
                trial = replace(trial, level=0.9, coverage=is_inside.mean())
            yield trial
