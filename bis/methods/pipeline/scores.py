"""Scoring predictions against points that were held out, intervals and censored values included.

The true value behind an interval or a censored value is not known. It is scored by its expected error: the average over
the part of the held-out prediction that lies within its bounds.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy.special import bdtr

from bis.messages import Note
from bis.methods.pipeline.distributions import Columns, Distribution, columns_of
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, Mask
from bis.stats.geostatistics.crossvalidation import error_scores
from bis.stats.geostatistics.transforms import LOG

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)  # they reach far into a long tail
_STATED_COVERAGE = 0.9
_CLEARLY_FAILING_COVERAGE = 0.8
_SIGNIFICANCE = 0.005


def checked_against(predicted: Distribution, asked: Training) -> pd.DataFrame:
    """The table of `Distribution.against`, with `observed` and a `weight`. An inexact point has several rows in it."""
    bounds = asked.measured.bounds
    is_inexact = asked.is_scored & asked.rows.observed.isna().to_numpy()
    points = columns_of(asked.rows) | {"error_variance": asked.value_bounds.error_variance}

    def part(checked: Columns, observed: Floats, weight: float, chosen: Mask) -> Columns:
        columns = checked | {"observed": observed, "weight": np.full(len(chosen), weight)}
        return {name: np.broadcast_to(column, len(chosen))[chosen] for name, column in columns.items()}

    parts = [part(predicted.against(points), points["observed"], 1.0, ~is_inexact)]
    if is_inexact.any():
        # An inexact point is scored at values throughout its bounds, each as likely as the prediction makes it.
        low, high = np.clip(asked.rows[["lower", "upper"]].to_numpy(float).T, *bounds)
        lowest_level, highest_level = 1 - predicted.at_least(low), 1 - predicted.above(high)
        for share, weight in zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True):
            level = np.clip(lowest_level + share * (highest_level - lowest_level), 1e-12, 1 - 1e-12)
            observed = np.clip(predicted.quantile(level), low, high)
            has_transform = (observed > 0) | (asked.transform != LOG)
            transformed = asked.transform.forward(np.where(has_transform, observed, np.nan))
            completed = predicted.against(points | {"observed": observed, "value": transformed})
            parts.append(part(completed, observed, weight, is_inexact))
    row_numbers = np.concatenate([np.flatnonzero(~is_inexact), np.tile(np.flatnonzero(is_inexact), len(parts) - 1)])
    columns = {name: np.concatenate([scored[name] for scored in parts]) for name in parts[0]}
    columns["predicted"] = np.clip(columns["predicted"], *bounds)
    return pd.DataFrame(columns, index=asked.rows.index[row_numbers])


def scores_of(checked: pd.DataFrame) -> dict[str, float]:
    """The errors, the coverage and the other scores of the rows of `checked_against`, such as a column `score.NAME`."""
    scored = checked.dropna(subset=["predicted", "observed"]) if len(checked) else checked
    if not len(scored):
        return {}
    scores = error_scores(*scored[["predicted", "observed", "weight"]].to_numpy(float).T)
    scores |= {"n": scored.index.nunique(), "coverage": np.nan}
    for name, column in {"coverage": "is_inside", "msdr": "ratio", "brier": "brier"}.items():
        if column in scored and scored[column].notna().any():
            known = scored.dropna(subset=column)
            scores[name] = np.average(known[column], weights=known.weight)
    for column in scored.columns:
        if column.startswith("score."):
            scores[column.removeprefix("score.")] = scored[column].mean()
    if "msdr" in scores:
        ratios, weights = scored[["ratio", "weight"]].dropna().to_numpy(float).T
        if weights.min() == 1:
            scores["median_sdr"] = np.median(ratios)
        else:
            scores["median_sdr"] = np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf")
    return scores


def are_too_narrow(coverage: float, count: float) -> bool:
    """Whether 90% limits held a smaller share of so many points than chance can explain."""
    if not coverage < _STATED_COVERAGE:
        return False
    chance_of_so_few = bdtr(round(coverage * count), int(count), _STATED_COVERAGE)
    return bool(chance_of_so_few < _SIGNIFICANCE)


def narrow_limits(metrics: Mapping[str, float]) -> Iterator[Note]:
    """A warning for each cross-validation at the map's distances in which the limits clearly failed."""
    for name, coverage in metrics.items():
        if name.endswith("cv_map.coverage") and coverage < _CLEARLY_FAILING_COVERAGE:
            count = metrics[f"{name.removesuffix('coverage')}n"]
            if are_too_narrow(coverage, count):
                yield Note.warning(
                    f"the 90% limits held only {coverage:.0%} of {count:,.0f} held-out points, so they are too "
                    "narrow, as are those of any areas.",
                    "If the job gives a variogram, have it fitted. Otherwise look for wrong values, or try another "
                    "transform.",
                )
