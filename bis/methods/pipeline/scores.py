"""Scoring predictions against points that were held out, intervals and censored values included.

The true value behind an interval or a censored value is not known. It is scored by its expected error: the average over
the part of the held-out prediction that lies within its bounds.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy.special import bdtr

from bis.messages import Note
from bis.methods.pipeline.distributions import Distribution
from bis.methods.pipeline.training import Training
from bis.stats.geostatistics.crossvalidation import error_scores
from bis.stats.geostatistics.transforms import forward

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)  # they reach far into a long tail
_STATED_COVERAGE = 0.9
_CLEARLY_FAILING_COVERAGE = 0.8
_SIGNIFICANCE = 0.005


def checked_against(predicted: Distribution, asked: Training) -> pd.DataFrame:
    """The table of `Distribution.against`, with `observed` and a `weight`. An inexact point has several rows in it."""
    bounds = asked.measured.bounds
    is_inexact = asked.is_scored & asked.rows.observed.isna().to_numpy()
    rows = asked.rows.assign(error_variance=asked.limits.error_variance)
    parts = [predicted.against(rows).assign(observed=rows.observed, weight=1.0)[~is_inexact]]
    if is_inexact.any():
        low, high = np.clip(rows[["lower", "upper"]].to_numpy(float).T, *bounds)
        lowest_level, highest_level = 1 - predicted.at_least(low), 1 - predicted.above(high)
        for share, weight in zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True):
            level = np.clip(lowest_level + share * (highest_level - lowest_level), 1e-12, 1 - 1e-12)
            observed = np.clip(predicted.quantile(level), low, high)
            has_transform = (observed > 0) | (asked.transform != "log")
            transformed = forward(asked.transform, np.where(has_transform, observed, np.nan))
            completed = predicted.against(rows.assign(observed=observed, value=transformed))
            parts.append(completed.assign(observed=observed, weight=weight)[is_inexact])
    checked = pd.concat(parts)
    return checked.assign(predicted=checked.predicted.clip(*bounds))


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
