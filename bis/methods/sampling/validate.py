"""Judge a map against a probability sample, weighted by its design (Kempen et al. 2015, 2.8)."""

from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from bis.errors import BisError, counted, listing
from bis.formats import units
from bis.methods.base.observations import exact_values, positions, read_points
from bis.methods.base.parameters import Product
from bis.methods.base.polygons import polygon_of
from bis.methods.base.result import Result, amount
from bis.methods.sampling.samples import SampleKeys, read_sample
from bis.stats.arrays import Floats
from bis.stats.peat import peat_groups
from bis.stats.sampling.estimators import Sample, error_statistics
from bis.store.inputs import Inputs
from bis.store.tabular import Tabular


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
    """Count a censored value as its limit, and an interval as its middle. Without this they are refused."""

    @model_validator(mode="after")
    def _one_truth(self) -> Self:
        if self.breaks and (not self.property or self.breaks != sorted(self.breaks)):
            raise ValueError("breaks go with property, and must rise.")
        return self.one_of("property", "label", "peat")


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Estimate the map's error, or its purity, over the sampled area."""
    result = Result()
    sites, sample = read_sample(inputs, parameters, result)
    sites["observed"] = _observed(parameters, inputs, sites, result).where(sites.is_soil)
    maps = {"predicted": parameters.map} | ({"other": parameters.other} if parameters.other else {})
    for column, name in maps.items():
        sites[column] = _mapped(parameters, inputs, name, positions(sites))
        if used := inputs.sites_behind(name, parameters.survey):
            result.notes.append(
                f"Warning: {counted(used, 'site')} of this sample were used to make '{name}', so it looks better "
                "than it is."
            )
    for reason, metric, lacking in (
        ("observed value", "unobserved", sites.observed.isna()),
        ("map value", "unmapped", sites[list(maps)].isna().any(axis=1)),
    ):
        result.metrics[f"points.{metric}"] = count = int((lacking & sites.is_soil).sum())
        result.notes += [f"{counted(count, 'point')} have no {reason}, and count as outside the domain."] * bool(count)
    inside = np.where(sites[["observed", *maps]].notna().all(axis=1), 1.0, np.nan)
    result.metrics["points.used"] = np.nansum(inside)
    if np.nansum(inside) < 2:
        raise BisError(
            f"Fewer than two points of {parameters.survey} have both an observed and a mapped value. "
            "Check the map's extent."
        )
    is_classed = bool(parameters.breaks or not parameters.property)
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
    if parameters.other:
        first, second = (
            (sites[each] == sites.observed) * 1.0 if is_classed else (sites[each] - sites.observed).abs()
            for each in maps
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
    rows = read_points(inputs, parameters.request(name, [parameters.survey]), result, optional)
    if parameters.censored:
        rows["low"] = rows["high"] = rows[["low", "high"]].replace([np.inf, -np.inf], np.nan).mean(axis=1)
    return sites[["site"]].merge(rows.groupby("site", as_index=False)[["low", "high"]].mean(), "left")


def _observed(parameters: Parameters, inputs: Inputs, sites: pd.DataFrame, result: Result) -> pd.Series:
    if parameters.label:
        labels = sites[["site"]].merge(inputs.design(parameters.survey, parameters.label), "left").label
        if labels.isna().all():
            raise BisError(f"No site of {parameters.survey} has the label '{parameters.label}'. Load it with --label.")
        return labels
    rows = _bounds(parameters, inputs, parameters.property or "peat_thickness", sites, result)
    low, high, known = rows.low.to_numpy(), rows.high.to_numpy(), rows.low.notna()
    if parameters.peat in ("group", "order"):
        start = _bounds(parameters, inputs, "peat_start_depth", sites, result, optional=True).fillna(0.0)
        corners = [
            peat_groups.group_of(each, start[side].to_numpy(float)) for each in (low, high) for side in ("low", "high")
        ]
        low, high = (
            each // 10 * 10 if parameters.peat == "order" else each
            for each in (np.min(corners, axis=0), np.max(corners, axis=0))
        )
    elif breaks := _breaks(parameters):
        low, high = (
            np.digitize(low, breaks) + 1,
            np.digitize(np.where(low < high, np.nextafter(high, -np.inf), high), breaks) + 1,
        )
    try:
        exact_values(rows.assign(low=low, high=high)[known], "Validation")
    except BisError as error:
        raise BisError(f'{error} Or set censored = "limit".') from error
    values = pd.Series(low * 1.0).where(known)
    return _as_classes(values) if parameters.peat or parameters.breaks else values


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
