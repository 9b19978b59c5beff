"""The sampling error to expect from each sample size, and its cost (Visschers, Finke and de Gruijter, 3.3)."""

from bisect import bisect_left
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from bis.errors import BisError, counted
from bis.methods.base.parameters import Collapse, Depth, NotNegative, Positive
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only
from bis.methods.geostatistics.variograms import VariogramKeys
from bis.methods.sampling.frames import FrameKeys, read_land
from bis.stats.geostatistics.fitting import Space
from bis.stats.sampling.probability_samples import FEWEST_UNITS, allocate, expected_error
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_MOST_UNITS = 10**7


class Parameters(FrameKeys):
    variogram: VariogramKeys
    """The property's variogram, with every parameter given."""
    mean: Positive | None = None
    """The expected mean, which the variation coefficient needs."""
    target_se: Positive | None = None
    """The standard error that is wanted."""
    target_percent: Positive | None = None
    """In place of `target_se`: that error in percent of the mean (Eq. 3)."""
    cost_per_point: NotNegative = 0.0
    """What a point costs."""
    fixed_cost: NotNegative = 0.0
    """What the survey costs besides."""
    survey: str | None = None
    """After the fieldwork: the sample whose standard error is compared with the expected one."""
    property: str | None = None
    """The property that is estimated from that sample."""
    depth: Depth | None = None
    """The top and bottom in cm of that estimate."""
    collapse: Collapse = None
    """How that estimate merges strata with fewer than two primary units."""

    rules = (
        Only("property", "depth", "collapse").given("survey"),
        Only("survey").given("property"),
        Only("target_percent").given("mean"),
        Only("split_ha").when("when `points_per_unit` is above 1", lambda keys: (keys.points_per_unit or 1) > 1),
        Only(*(f"variogram.{key}" for key in ("anisotropic", "fit", "cutoff", "lags", "robust"))).never(
            "there are no points to fit a variogram to"
        ),
    )

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        return self.one_of("target_se", "target_percent", required=False)


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Predict the standard error from the variogram, and find the sample size that reaches a target."""
    result, each = Result(), parameters.points_per_unit or 1
    space = Space(parameters.variogram.form(), 1.0, 1.0)
    if space.names:
        raise BisError("There is no data to fit a variogram to. Give its nugget, partial_sill and range.")
    land = read_land(parameters, inputs, result, two_stage=each > 1)
    areas = land.frame.stratum_area
    between, within = land.frame.mean_semivariances(space.variogram(np.empty(0)), np.random.default_rng(0))

    def error(units: int) -> float:
        return expected_error(areas, between, within, allocate(areas, units) * 1.0, each)

    def row(series: str, points: int, se: float, mean: float | None) -> dict[str, Any]:
        cost, percent = parameters.fixed_cost + points * parameters.cost_per_point, 100 * se / (mean or np.nan)
        return {"series": series, "points": points, "se": se, "percent": percent, "cost": cost}

    fewest, rows = FEWEST_UNITS * len(areas), []
    if target := parameters.target_se or (parameters.target_percent or 0) * (parameters.mean or 0) / 100:
        if (least := error(_MOST_UNITS)) > target:
            raise BisError(
                f"Even {_MOST_UNITS * each:,} points give a standard error of {least:.3g}. Raise the target."
            )
        needed = bisect_left(range(_MOST_UNITS), True, fewest, key=lambda units: error(units) <= target)
        rows.append(row("needed", needed * each, error(needed), parameters.mean))
        result.summary.append(f"A standard error of {amount(target)} needs {counted(needed * each, 'point')}.")
    if parameters.survey:
        asked = parameters.model_dump(include={"survey", "property", "collapse"}) | {"min_coverage": 0.5}
        depths = dict(zip(("top_cm", "bottom_cm"), parameters.depth or (), strict=False))
        found = inputs.estimate("estimate", asked | depths).iloc[0]
        result.notes += [found.note] if pd.notna(found.note) else []
        if pd.isna(found.se):
            raise BisError(f"{parameters.survey} has too few values to give a standard error. Remove survey.")
        rows.append(row("achieved", int(found.n), round(found.se, 10), round(found["mean"], 10)))
        result.metrics["achieved.expected_se"] = expected = error(max(int(found.n) // each, fewest))
        result.summary.append(f"The sample's standard error is {amount(found.se)}; {amount(expected)} was expected.")
    for marked in rows:
        result.measure(str(marked["series"]), {name: value for name, value in marked.items() if name != "series"})
    largest = max([10 * fewest, *(2 * marked["points"] // each for marked in rows)])
    curve = [
        row("expected", units * each, error(units), parameters.mean)
        for units in np.unique(np.geomspace(fewest, largest, 60).astype(int)).tolist()
    ]
    chart = {"x": "points", "y": ["se", "percent"] if parameters.mean else ["se"], "series": "series"}
    drawing = chart | {"dots": ["needed", "achieved"], "from_zero": True}
    result.summary.append(f"The curve shows the standard error of {fewest * each:,} to {largest * each:,} points.")
    result.tables["curve"] = Tabular(pd.DataFrame(curve + rows), "Sampling error against sample size", chart=drawing)
    result.tables["strata"] = Tabular(land.table().assign(mean_semivariance=between), "The strata")
    return result
