"""The sampling error to expect from each sample size, and its cost (Visschers, Finke and de Gruijter, 3.3)."""

import numpy as np
import pandas as pd

from bis.errors import BisError
from bis.methods.base.parameters import Collapse, Depth, NotNegative, Positive
from bis.methods.base.result import Result
from bis.methods.geostatistics.variograms import VariogramKeys
from bis.methods.sampling.frames import FrameKeys, read_land
from bis.stats.geostatistics.fitting import Space
from bis.stats.sampling.probability_samples import FEWEST_UNITS, allocate, expected_error
from bis.store.inputs import Inputs
from bis.store.tabular import Tabular

_MOST_UNITS = 10**7


class Parameters(FrameKeys):
    variogram: VariogramKeys
    """The property's variogram, with every parameter given."""
    mean: Positive | None = None
    """The expected mean, which the variation coefficient needs."""
    target_se: Positive | None = None
    """The standard error that is wanted."""
    target_percent: Positive | None = None
    """Or that error in percent of the mean (Eq. 3)."""
    cost_per_point: NotNegative = 0.0
    """What a point costs."""
    fixed_cost: NotNegative = 0.0
    """What the survey costs besides."""
    survey: str | None = None
    """Afterwards: the sample whose result is held against the expectation."""
    property: str | None = None
    """Its property."""
    depth: Depth | None = None
    """Its depth range in cm."""
    collapse: Collapse = None
    """Its rule for strata with under two units."""


def run(parameters: Parameters, inputs: Inputs) -> Result:
    result, each = Result(), parameters.points_per_unit or 1
    space = Space(parameters.variogram.form(), 1.0, 1.0)
    if space.names:
        raise BisError("There is no data to fit a variogram to. Give its nugget, partial_sill and range.")
    if (parameters.target_percent and not parameters.mean) or bool(parameters.survey) != bool(parameters.property):
        raise BisError("target_percent needs mean, and survey needs property. Add what is missing.")
    land = read_land(parameters, inputs, result, two_stage=each > 1)
    areas = land.frame.stratum_area
    between, within = land.frame.mean_semivariances(space.variogram(np.empty(0)), np.random.default_rng(0))

    def error(units: int) -> float:
        return expected_error(areas, between, within, allocate(areas, units) * 1.0, each)

    def row(series: str, points: int, se: float, mean: float | None) -> dict[str, object]:
        cost = parameters.fixed_cost + points * parameters.cost_per_point
        return {
            "series": series,
            "points": points,
            "se": se,
            "percent": 100 * se / mean if mean else np.nan,
            "cost": cost,
        }

    fewest, rows = FEWEST_UNITS * len(areas), []
    if target := parameters.target_se or (parameters.target_percent or 0) * (parameters.mean or 0) / 100:
        low, high = fewest, _MOST_UNITS
        if error(high) > target:
            raise BisError(f"Even {high * each:,} points give a standard error of {error(high):.3g}. Raise the target.")
        while low < high:
            low, high = (
                (low, (low + high) // 2) if error((low + high) // 2) <= target else ((low + high) // 2 + 1, high)
            )
        rows.append(row("needed", low * each, error(low), parameters.mean))
    if parameters.survey:
        depths = dict(zip(("top_cm", "bottom_cm"), parameters.depth or (), strict=False))
        found = inputs.estimate(
            "estimate",
            {
                "survey": parameters.survey,
                "property": parameters.property,
                "collapse": parameters.collapse,
                "min_coverage": 0.5,
            }
            | depths,
        ).iloc[0]
        rows.append(row("achieved", int(found.n), round(found.se, 10), round(found["mean"], 10)))
        result.metrics["achieved.expected_se"] = error(max(int(found.n) // each, fewest))
    for marked in rows:
        result.measure(str(marked["series"]), {name: value for name, value in marked.items() if name != "series"})  # type: ignore[misc]
    largest = max([10 * fewest, *(2 * marked["points"] // each for marked in rows)])  # type: ignore[operator]
    curve = [
        row("expected", units * each, error(units), parameters.mean)
        for units in np.unique(np.geomspace(fewest, largest, 60).astype(int)).tolist()
    ]
    chart = {
        "x": "points",
        "y": ["se", "percent"] if parameters.mean else ["se"],
        "series": "series",
        "dots": ["needed", "achieved"],
        "from_zero": True,
    }
    result.tables["curve"] = Tabular(pd.DataFrame(curve + rows), "Sampling error against sample size", chart=chart)
    result.tables["strata"] = Tabular(land.table().assign(mean_semivariance=between), "The strata")
    return result
