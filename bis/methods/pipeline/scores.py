"""Scoring predictions against points that were held out, intervals and censored values included.

The true value behind an interval or a limit is not known. It is scored by its expected error: the average over the
part of the held-out prediction that lies within its limits.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy.special import bdtr

from bis.methods.pipeline.distributions import Distribution
from bis.methods.pipeline.training import Training
from bis.stats.geostatistics.crossvalidation import error_scores
from bis.stats.geostatistics.transforms import forward

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)  # they reach far into a long tail


def checked_against(found: Distribution, asked: Training) -> pd.DataFrame:
    """The table of `Distribution.against`, with `observed` and a `weight`. An inexact point has several rows in it."""
    rows, bounds = asked.rows, asked.measured.bounds
    inexact = asked.is_scored & rows.observed.isna().to_numpy()
    rows = rows.assign(error_variance=asked.limits.error_variance)
    parts = [found.against(rows).assign(observed=rows.observed, weight=1.0)[~inexact]]
    if inexact.any():
        low, high = np.clip(rows[["lower", "upper"]].to_numpy(float).T, *bounds)
        first, last = 1 - found.above(np.nextafter(low, -np.inf)), 1 - found.above(high)
        for share, weight in zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True):
            observed = np.clip(found.quantile(np.clip(first + share * (last - first), 1e-12, 1 - 1e-12)), low, high)
            value = forward(asked.transform, np.where((observed > 0) | (asked.transform != "log"), observed, np.nan))
            completed = found.against(rows.assign(observed=observed, value=value))
            parts.append(completed.assign(observed=observed, weight=weight)[inexact])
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
        if column in scored and len(known := scored.dropna(subset=column)):
            scores[name] = np.average(known[column], weights=known.weight)
    scores |= {name.removeprefix("score."): each.mean() for name, each in scored.filter(regex=r"^score\.").items()}
    if "msdr" in scores:
        ratios, weights = scored[["ratio", "weight"]].dropna().to_numpy(float).T
        weighted = np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf")
        scores["median_sdr"] = np.median(ratios) if weights.min() == 1 else weighted
    return scores


def are_too_narrow(inside: float, count: float) -> bool:
    """Whether 90% limits held a smaller share of so many points than chance can explain."""
    return bool(inside < 0.9 and bdtr(round(inside * count), int(count), 0.9) < 0.005)


def narrow_limits(metrics: Mapping[str, float]) -> Iterator[str]:
    """A warning for each cross-validation at the map's distances in which the limits clearly failed."""
    for name, inside in metrics.items():
        if name.endswith("cv_map.coverage") and inside < 0.8:
            count = metrics[f"{name.removesuffix('coverage')}n"]
            if are_too_narrow(inside, count):
                yield (
                    f"Warning: the 90% limits held only {inside:.0%} of {count:,.0f} held-out points, so they are too "
                    "narrow, as are those of any areas. If the job gives a variogram, have it fitted. Otherwise look "
                    "for wrong values, or try another transform."
                )
