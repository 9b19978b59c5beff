"""The sampling error to expect from each sample size, and its cost (Visschers, Finke and de Gruijter, 3.3)."""

from bisect import bisect_left
from dataclasses import asdict, dataclass
from typing import Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from bis.errors import BisError, counted
from bis.messages import Note
from bis.methods.base.parameters import Collapse, Depth, NotNegative, Positive
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only
from bis.methods.geostatistics.variograms import VariogramForm
from bis.methods.sampling.frames import FrameKeys, read_land
from bis.methods.sampling.samples import depth_range
from bis.soil.subjects import Subject
from bis.stats.geostatistics.fitting import Space
from bis.stats.sampling.probability_samples import FEWEST_UNITS, allocate, expected_error
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_MOST_UNITS = 10**7
_POINTS_ON_CURVE = 60


class Parameters(FrameKeys):
    variogram: VariogramForm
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
    )

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        return self.one_of("target_se", "target_percent", required=False)

    def target(self) -> float | None:
        """The standard error that is wanted, if any."""
        if self.target_percent and self.mean:
            return self.target_percent * self.mean / 100
        return self.target_se


@dataclass(frozen=True)
class _SampleSize:
    """A row of the curve: a number of points, its standard error, that in percent of the mean, and the cost."""

    series: str
    points: int
    se: float
    percent: float
    cost: float

    @classmethod
    def of(cls, keys: Parameters, series: str, points: int, se: float, mean: float | None) -> "_SampleSize":
        return cls(series, points, se, 100 * se / (mean or np.nan), keys.fixed_cost + points * keys.cost_per_point)


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Predict the standard error from the variogram, and find the sample size that reaches a target."""
    if parameters.variogram.is_open():
        raise BisError("There is no data to fit a variogram to.", "Give its nugget, partial_sill and range.")
    variogram = Space(parameters.variogram.form(), 1.0, 1.0).variogram(np.empty(0))
    result, points_per_unit = Result(), parameters.points_per_unit or 1
    land = read_land(parameters, inputs, result, two_stage=points_per_unit > 1)
    stratum_m2 = land.frame.stratum_area
    in_strata, in_units = land.frame.mean_semivariances(variogram, np.random.default_rng(0))
    fewest_units = FEWEST_UNITS * len(stratum_m2)

    def expected_se(unit_count: int) -> float:
        units_by_stratum = allocate(stratum_m2, unit_count).astype(float)
        return expected_error(stratum_m2, in_strata, in_units, units_by_stratum, points_per_unit)

    def expected(series: str, unit_count: int) -> _SampleSize:
        return _SampleSize.of(
            parameters, series, unit_count * points_per_unit, expected_se(unit_count), parameters.mean
        )

    marked: list[_SampleSize] = []
    if target := parameters.target():
        largest = expected("largest", _MOST_UNITS)
        if largest.se > target:
            raise BisError(
                f"Even {largest.points:,} points give a standard error of {largest.se:.3g}.", "Raise the target."
            )
        units_needed = bisect_left(
            range(_MOST_UNITS), True, fewest_units, key=lambda units: expected_se(units) <= target
        )
        needed = expected("needed", units_needed)
        marked.append(needed)
        result.summary.append(f"A standard error of {amount(target)} needs {counted(needed.points, 'point')}.")
    if parameters.survey:
        achieved = _achieved(parameters, inputs, result)
        marked.append(achieved)
        se_expected = expected_se(max(achieved.points // points_per_unit, fewest_units))
        result.metrics["achieved.expected_se"] = se_expected
        result.summary.append(
            f"The sample's standard error is {amount(achieved.se)}; {amount(se_expected)} was expected."
        )
    for size in marked:
        result.measure(size.series, {"points": size.points, "se": size.se, "percent": size.percent, "cost": size.cost})

    # The curve runs to ten times the smallest design, and to twice any size that is marked on it.
    most_units = max([10 * fewest_units, *(2 * size.points // points_per_unit for size in marked)])
    unit_counts = np.unique(np.geomspace(fewest_units, most_units, _POINTS_ON_CURVE).astype(int)).tolist()
    curve = [expected("expected", unit_count) for unit_count in unit_counts]
    result.summary.append(
        f"The curve shows the standard error of {fewest_units * points_per_unit:,} to {most_units * points_per_unit:,} "
        "points."
    )
    chart = {
        "x": "points",
        "y": ["se", "percent"] if parameters.mean else ["se"],
        "series": "series",
        "dots": ["needed", "achieved"],
        "from_zero": True,
    }
    result.tables["curve"] = Tabular(
        pd.DataFrame([asdict(size) for size in curve + marked]),
        "Sampling error against sample size",
        chart=chart,
        subject=Subject("sampling_error", depth_cm=depth_range(parameters.depth)),
    )
    strata = land.table().assign(mean_semivariance=in_strata)
    result.tables["strata"] = Tabular(strata, "The strata", subject=Subject("stratum"))
    return result


def _achieved(parameters: Parameters, inputs: Inputs, result: Result) -> _SampleSize:
    """The size and the standard error of the sample that was taken."""
    arguments = parameters.model_dump(include={"survey", "property", "collapse"}) | {"min_coverage": 0.5}
    if parameters.depth:
        arguments["top_cm"], arguments["bottom_cm"] = parameters.depth
    estimate = inputs.estimate("estimate", arguments).iloc[0]
    if pd.notna(estimate.note):
        result.notes.append(Note(estimate.note))
    if pd.isna(estimate.se):
        raise BisError(f"{parameters.survey} has too few values to give a standard error.", "Remove survey.")
    # The order in which the database sums can move the last digits, and with them the checksum.
    return _SampleSize.of(parameters, "achieved", int(estimate.n), round(estimate.se, 10), round(estimate["mean"], 10))
