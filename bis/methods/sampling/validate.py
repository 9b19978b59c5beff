"""Judge a map against a probability sample, weighted by its design (Kempen et al. 2015, 2.8)."""

from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from bis.errors import BisError, counted, listing
from bis.methods.base.observed_values import positions, read_points
from bis.methods.base.parameters import Product
from bis.methods.base.polygons import polygon_of
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only
from bis.methods.sampling.map_uncertainty import judge_uncertainty
from bis.methods.sampling.samples import SampleKeys, made_up, note_depths_and_years, read_sample
from bis.soil import units
from bis.stats.arrays import Floats
from bis.stats.peat import peat_groups
from bis.stats.sampling.estimators import Sample, error_statistics
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular


class Parameters(SampleKeys):
    map: Product
    """A raster or a polygon map."""
    property: str | None = None
    """The property that it shows."""
    breaks: list[float] | None = None
    """Judge classes of that property, numbered from 1, that start at these values."""
    label: str | None = None
    """For a class map: the site label that holds the observed class."""
    peat: Literal["class", "group", "order"] | None = None
    """For a class map: take the observed class from peat thickness and starting depth."""
    other: Product | None = None
    """A second map, to test whether the two differ."""
    censored: Literal["limit"] | None = None
    """Count the map's distance from an interval or a limit as its error, which is none where the map agrees with it.
    Without this they are refused."""

    rules = (
        Only("breaks", "depth").given("property"),
        Only("censored", "lab_methods", "years").without("label").because("a label belongs to the site"),
    )

    @model_validator(mode="after")
    def _one_truth(self) -> Self:
        if self.breaks and self.breaks != sorted(self.breaks):
            raise ValueError("The breaks must rise.")
        return self.one_of("property", "label", "peat")


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Estimate the map's error, or its purity, over the sampled area."""
    result = Result()
    sites, sample = read_sample(inputs, parameters, result)
    maps = {"predicted": parameters.map} | ({"other": parameters.other} if parameters.other else {})
    is_classed = bool(parameters.breaks or not parameters.property)
    known = _observed(parameters, inputs, sites, result)[sites.is_soil].reindex(sites.index)
    for column, name in maps.items():
        sites[column] = _mapped(parameters, inputs, name, positions(sites))
        if used := inputs.sites_behind(name, parameters.survey):
            raise BisError(
                f"{counted(len(used), 'site')} of {parameters.survey} ({listing(used, 5)}) went into '{name}', so they "
                "cannot test it. Give the map's job the key surveys, without this one."
            )
    is_mapped, is_observed = sites[list(maps)].notna().all(axis=1).to_numpy(), known.observed.notna().to_numpy()
    result.metrics["points.unobserved"] = int((sites.is_soil & ~is_observed).sum())
    result.metrics["points.unmapped"] = unmapped = int((sites.is_soil & ~is_mapped).sum())
    if unmapped:
        result.notes.append(f"There is no map value at {counted(unmapped, 'point')}, so that land is not judged.")
    inside = np.where(is_mapped & is_observed, 1.0, np.nan)
    result.metrics["points.used"] = np.nansum(inside)
    if np.nansum(inside) < 2:
        raise BisError(
            f"Fewer than two points of {parameters.survey} have both an observed and a mapped value. "
            "Check the map's extent."
        )
    sample = made_up(
        inputs, parameters.survey, sites, sample, sites.is_soil.to_numpy() & is_mapped, is_observed, result
    )
    nearest = {column: _nearest(known, sites[column], is_classed) for column in maps}
    sites["observed"] = nearest["predicted"]
    sites["weight"] = sites.weight.mask(inside == 1, sample.adjusted_weight())
    if is_classed:
        _classes(sites, sample, inside, result)
        verdict = f"has the right class on {result.metrics['purity']:.0%} of the area"
    else:
        result.metrics |= error_statistics(
            sample, sites.predicted.to_numpy(float) * inside, sites.observed.to_numpy(float)
        )
        mae, me = (
            amount(result.metrics[name], inputs.measured(parameters.property or "").unit) for name in ("mae", "me")
        )
        verdict = f"is off by {mae} on average, and its bias is {me}"
    result.summary.append(
        f"By the {np.nansum(inside):,.0f} points of {parameters.survey}, '{parameters.map}' {verdict}."
    )
    if not is_classed:
        rows = sites[["x", "y"]].join(known[inside == 1])
        judge_uncertainty(inputs, parameters.map, inputs.measured(parameters.property or ""), rows, sample, result)
    if parameters.other:
        first, second = (
            (sites[each] == nearest[each]) * 1.0 if is_classed else (sites[each] - nearest[each]).abs() for each in maps
        )
        name, gap = "purity" if is_classed else "mae", sample.mean((first - second).to_numpy(float) * inside)
        result.measure("other", {name: sample.mean(second.to_numpy(float) * inside).value})
        result.measure("difference", {name: gap.value, f"{name}.se": gap.se, f"{name}.p": gap.p_value()})
        better = parameters.map if (gap.value > 0) == is_classed else parameters.other
        verdict = (
            f"'{better}' is the better map" if gap.p_value() < 0.05 else "This sample cannot tell the two maps apart"
        )
        result.notes.append(
            f"{verdict}: the difference in {name} is {gap.value:.3g} ± {gap.se:.2g} (p = {gap.p_value():.2g})."
        )
    chart = None if is_classed else {"x": "observed", "y": ["predicted"], "scatter": True}
    title = f"{parameters.map} at the points of {parameters.survey}"
    result.tables["points"] = Tabular(sites[["site", "x", "y", "weight", "observed", *maps]], title, chart=chart)
    return result


def _bounds(
    parameters: Parameters, inputs: Inputs, name: str, sites: pd.DataFrame, result: Result, optional: bool = False
) -> pd.DataFrame:
    """Each site's `low`, `high` and `sd`. Replicates are averaged."""
    rows = read_points(inputs, parameters.request(name, [parameters.survey]), result, optional)
    if not optional:
        note_depths_and_years(rows, parameters, result)
    by_site = rows.assign(variance=rows.sd.fillna(0) ** 2).groupby("site")
    means = by_site[["low", "high"]].agg(lambda each: each.to_numpy(float).mean()).astype(float)
    means["sd"] = np.sqrt(by_site.variance.sum().astype(float)) / by_site.size()
    return means[np.isfinite(means.low) | np.isfinite(means.high)].reindex(sites.site).reset_index(drop=True)


def _observed(parameters: Parameters, inputs: Inputs, sites: pd.DataFrame, result: Result) -> pd.DataFrame:
    """What is known at each site.

    For values that is `low`, `high` and `sd`. For classes it is `observed`, which for an interval is the class of its
    middle, and more columns with the other classes that it allows.
    """
    if parameters.label:
        labels = sites[["site"]].merge(inputs.design(parameters.survey, parameters.label), "left").label
        if labels.isna().all():
            raise BisError(f"No site of {parameters.survey} has the label '{parameters.label}'. Load it with --label.")
        return labels.to_frame("observed")
    rows = _bounds(parameters, inputs, parameters.property or "peat_thickness", sites, result)
    if parameters.peat in ("group", "order"):
        start = _bounds(parameters, inputs, "peat_start_depth", sites, result, optional=True).fillna(0.0)
        step = 10 if parameters.peat == "order" else 1
        codes = [
            peat_groups.group_of(thickness, depth) // step * step
            for thickness in _possible(rows, [peat_groups.THIN_CM, peat_groups.THICK_CM])
            for depth in _possible(start, [peat_groups.BURIED_CM])
        ]
    else:
        breaks = _breaks(parameters)
        codes = [np.digitize(each, breaks) + 1 for each in _possible(rows, breaks)] if breaks else []
    is_inexact = (np.ptp(codes, axis=0) > 0 if codes else rows.low < rows.high) & rows.low.notna() & sites.is_soil
    if is_inexact.any():
        which = f"{counted(is_inexact.sum(), 'site')} ({listing(sites.site[is_inexact], 5)})"
        if not parameters.censored:
            raise BisError(
                f"Validation needs exact values, and there are intervals or censored values at {which}. "
                'Correct them, or set censored = "limit".'
            )
        result.notes.append(
            f"Only an interval or a limit is known at {which}. A map has no error there if it agrees with that, so "
            "its true errors may be larger."
        )
    if not codes:
        return rows.assign(observed=_possible(rows, [])[0])
    classes = [_as_classes(pd.Series(each * 1.0).where(rows.low.notna())) for each in codes]
    return pd.concat(classes, axis=1, ignore_index=True).rename(columns={0: "observed"})


def _possible(rows: pd.DataFrame, breaks: list[float]) -> list[Floats]:
    """Values (n,) within each row's bounds: its middle or its limit, then both ends and the nearest to each break."""
    low, high = rows.low.to_numpy(float), rows.high.to_numpy(float)
    middle = rows[["low", "high"]].replace([np.inf, -np.inf], np.nan).mean(axis=1).to_numpy(float)
    high = np.where(low < high, np.nextafter(high, -np.inf), high)
    return [np.clip(each, low, high) for each in (middle, low, high, *breaks)]


def _nearest(known: pd.DataFrame, mapped: pd.Series, is_classed: bool) -> pd.Series:
    """Of the values or classes that each observation allows, the one that is nearest to the map's."""
    if is_classed:
        return known.observed.mask(known.eq(mapped, axis=0).any(axis=1), mapped)
    return pd.Series(np.clip(mapped.to_numpy(float), known.low.to_numpy(), known.high.to_numpy())).fillna(
        known.observed
    )


def _breaks(parameters: Parameters) -> list[float] | None:
    return [peat_groups.THIN_CM, peat_groups.THICK_CM] if parameters.peat == "class" else parameters.breaks


def _as_classes(codes: pd.Series) -> pd.Series:
    return codes.astype("Int64").astype("str").where(codes.notna())


def _mapped(parameters: Parameters, inputs: Inputs, name: str, xy: Floats) -> pd.Series:
    content, column = inputs.version(name).expect("raster", "map").content, parameters.property or "peat_thickness"
    breaks = _breaks(parameters)
    if content.kind == "map":
        table = inputs.table(name, "map")
        rows = table.frame.reindex(polygon_of(table.frame.geometry.to_numpy(), xy)).reset_index(drop=True)
        if parameters.peat in ("group", "order") and "group" in rows:
            return _as_classes(rows.group // 10 * 10 if parameters.peat == "order" else rows.group)
        if not (parameters.property or breaks):
            return rows.map_unit
        if column not in table.units:
            raise BisError(f"'{name}' has no values of {column}. Load it with --value {column}=COLUMN.")
        values = rows[column]
    else:
        values = pd.Series(inputs.raster(name).at(xy, inputs.srid))
        if content.is_categorical != (not parameters.property) and not breaks:
            raise BisError(
                f"'{name}' {'holds' if content.is_categorical else 'does not hold'} classes. "
                "Judge classes by label, peat or breaks, and values by property."
            )
        if content.is_categorical:
            names = content.details.get("classes") if parameters.label else None
            return _as_classes(values).replace(names or {})
        unit = inputs.measured(column).unit
        values = values * units.required_factor(content.unit or unit, unit, column)
    return _as_classes(pd.Series(np.digitize(values, breaks) + 1.0).where(values.notna())) if breaks else values


def _classes(sites: pd.DataFrame, sample: Sample, inside: Floats, result: Result) -> None:
    used = sites[~np.isnan(inside)]
    if not set(used.predicted) & set(used.observed):
        raise BisError(
            f"The map's classes ({listing(sorted(set(used.predicted)))}) and the observed ones "
            f"({listing(sorted(set(used.observed)))}) have none in common. Use the same names."
        )
    right = (sites.predicted == sites.observed).to_numpy(float) * inside
    purity = sample.mean(right)
    result.metrics |= {"purity": purity.value, "purity.se": purity.se}
    rows = []
    for name in sorted({*used.predicted, *used.observed}):
        mapped, seen = (
            sample.mean(np.where(sites[column] == name, right, np.nan)) for column in ("predicted", "observed")
        )
        share = sample.mean((sites.observed == name).to_numpy(float) * inside).value
        rows.append((name, mapped.value, mapped.se, seen.value, seen.se, share))
    measures = [name + part for name in ("map_unit_purity", "class_representation") for part in ("", "_se")]
    columns = ["class", *measures, "observed_share"]
    matrix = used.groupby(["predicted", "observed"], as_index=False).agg(
        points=("weight", "size"), share=("weight", "sum")
    )
    result.tables["classes"] = Tabular(pd.DataFrame(rows, columns=columns), "Purity and representation of each class")
    result.tables["error_matrix"] = Tabular(matrix.assign(share=matrix.share / used.weight.sum()), "Error matrix")
