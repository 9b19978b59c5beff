"""Judge a map against a probability sample, weighted by its design (Kempen et al. 2015, 2.8)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from bis.errors import BisError, counted, listing
from bis.messages import Note, Option
from bis.methods.base.observed_values import positions, read_points
from bis.methods.base.parameters import Product
from bis.methods.base.polygons import polygon_of
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only
from bis.methods.peat.soil_groups import order_of
from bis.methods.sampling.map_uncertainty import judge_uncertainty
from bis.methods.sampling.samples import SampleKeys, depth_range, made_up, note_depths_and_years, read_sample
from bis.soil import units
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.peat import peat_groups
from bis.stats.sampling.estimators import Sample, error_statistics
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_SIGNIFICANCE = 0.05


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

    support: Literal["point", "unit"] = "point"
    """With "unit", the map is held against the mean, or the commonest class, of the points in each primary unit, such
    as five points in one of its cells (Kempen et al. 2015, 2.8)."""

    rules = (
        Only("breaks", "depth").given("property"),
        Only("censored", "lab_methods", "years").without("label").because("a label belongs to the site"),
    )

    @model_validator(mode="after")
    def _one_truth(self) -> Self:
        if self.breaks and self.breaks != sorted(self.breaks):
            raise ValueError("The breaks must rise.")
        return self.one_of("property", "label", "peat")

    def judges_classes(self) -> bool:
        """Whether the map is judged by its purity, and not by its errors."""
        return bool(self.breaks or not self.property)

    def observed_property(self) -> str:
        """The property whose observations the map is held against, unless it is held against a label."""
        return self.property or "peat_thickness"

    def class_breaks(self) -> list[float] | None:
        """The values of that property at which its classes start, if it is cut into classes."""
        return [peat_groups.THIN_CM, peat_groups.THICK_CM] if self.peat == "class" else self.breaks

    def maps(self) -> dict[str, str]:
        """The maps, by their column in the table of points."""
        return {"predicted": self.map, "other": self.other} if self.other else {"predicted": self.map}


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Estimate the map's error, or its purity, over the sampled area."""
    result = Result()
    sites, sample = read_sample(inputs, parameters, result)
    observations = _observed(parameters, inputs, sites, result)[sites.is_soil].reindex(sites.index)
    for column, map_name in parameters.maps().items():
        sites[column] = _mapped(parameters, inputs, map_name, positions(sites))
        _refuse_used_sites(inputs, map_name, parameters.survey)

    if parameters.support == "unit":
        observations = _by_unit(parameters, sites, observations, result)

    is_soil = sites.is_soil.to_numpy(bool)
    is_mapped = sites[list(parameters.maps())].notna().all(axis=1).to_numpy()
    is_observed = observations.observed.notna().to_numpy()
    is_used = is_mapped & is_observed
    _count_points(parameters.survey, is_soil, is_mapped, is_observed, result)
    sample = made_up(inputs, parameters.survey, sites, sample, is_soil & is_mapped, is_observed, result)
    sites["observed"] = _nearest_allowed(observations, sites.predicted, parameters.judges_classes())
    sites["weight"] = sites.weight.mask(is_used, sample.adjusted_weight())

    by_the_points = f"By the {is_used.sum():,} points of {parameters.survey}, '{parameters.map}'"
    if parameters.judges_classes():
        _judge_classes(sites, sample, is_used, result)
        result.summary.append(f"{by_the_points} has the right class on {result.metrics['purity']:.0%} of the area.")
    else:
        measured = inputs.measured(parameters.observed_property())
        result.metrics |= error_statistics(sample, _only(sites.predicted, is_used), sites.observed.to_numpy(float))
        mae, bias = amount(result.metrics["mae"], measured.unit), amount(result.metrics["me"], measured.unit)
        result.summary.append(f"{by_the_points} is off by {mae} on average, and its bias is {bias}.")
        if parameters.support == "point":  # a map's limits are those of a point
            used_observations = sites[["x", "y"]].join(observations[is_used])
            judge_uncertainty(inputs, parameters.map, measured, used_observations, sample, result)
    if parameters.other:
        _compare_maps(parameters, sites, observations, sample, is_used, result)

    result.tables["points"] = Tabular(
        sites[["site", "x", "y", "weight", "observed", *parameters.maps()]],
        f"{parameters.map} at the points of {parameters.survey}",
        chart=None if parameters.judges_classes() else {"x": "observed", "y": ["predicted"], "scatter": True},
    )
    result.tables = {name: replace(table, subject=_subject(parameters)) for name, table in result.tables.items()}
    return result


def _by_unit(parameters: Parameters, sites: pd.DataFrame, observations: pd.DataFrame, result: Result) -> pd.DataFrame:
    """Give each point the observation of its primary unit, and in `sites` the unit's mapped value too."""
    maps = list(parameters.maps())
    is_used = sites[maps].notna().all(axis=1) & observations.observed.notna()
    units = [sites.stratum[is_used], sites.unit[is_used]]
    if not sites[is_used].duplicated(["stratum", "unit"]).any():
        raise BisError(
            f"No primary unit of {parameters.survey} has more than one point to judge the map by.",
            "Load it with the column primary_unit, or leave support out.",
        )
    summary: Callable[..., Any] = _commonest if parameters.judges_classes() else _plain_mean
    sites.loc[is_used, maps] = sites.loc[is_used, maps].groupby(units).transform(summary)
    observations = observations.copy()
    observations.loc[is_used] = observations[is_used].groupby(units).transform(summary)
    how = "commonest class, and the first by name of two" if parameters.judges_classes() else "mean"
    result.notes.append(Note(f"Each primary unit is judged by its points' {how}."))
    return observations


def _commonest(classes: pd.Series) -> str:
    return str(classes.mode().iloc[0])


def _subject(parameters: Parameters) -> Subject:
    if parameters.peat in ("group", "order"):
        return Subject(f"soil_{parameters.peat}")
    return Subject(parameters.label or parameters.observed_property(), depth_cm=depth_range(parameters.depth))


def _only(at_sites: pd.Series, is_used: Mask) -> Floats:
    """The numbers at the sites that are used, and NaN at the others, which the estimators leave out."""
    return np.where(is_used, at_sites.to_numpy(float), np.nan)


def _refuse_used_sites(inputs: Inputs, map_name: str, survey: str) -> None:
    if used := inputs.sites_behind(map_name, survey):
        raise BisError(
            f"{counted(len(used), 'site')} of {survey} ({listing(used, 5)}) went into '{map_name}', so they cannot "
            "test it.",
            "Give the map's job the key surveys, without this one.",
        )


def _count_points(survey: str, is_soil: Mask, is_mapped: Mask, is_observed: Mask, result: Result) -> None:
    unmapped_count, used_count = np.sum(is_soil & ~is_mapped), np.sum(is_mapped & is_observed)
    result.measure(
        "points", {"unobserved": np.sum(is_soil & ~is_observed), "unmapped": unmapped_count, "used": used_count}
    )
    if unmapped_count:
        count = counted(unmapped_count, "point")
        result.notes.append(Note(f"There is no map value at {count}, so that land is not judged."))
    if used_count < 2:
        raise BisError(
            f"Fewer than two points of {survey} have both an observed and a mapped value.", "Check the map's extent."
        )


def _observed(parameters: Parameters, inputs: Inputs, sites: pd.DataFrame, result: Result) -> pd.DataFrame:
    """What is known at each site.

    For values that is `low`, `high` and `sd`. For classes it is `observed`, which for an interval is the class of its
    middle, and more columns with the other classes that it allows.
    """
    if parameters.label:
        labels = sites[["site"]].merge(inputs.design(parameters.survey, parameters.label), "left").label
        if labels.isna().all():
            remedy = "Load it with " + Option("label") + "."
            raise BisError(f"No site of {parameters.survey} has the label '{parameters.label}'.", remedy)
        return labels.to_frame("observed")

    points = read_points(inputs, parameters.request(parameters.observed_property(), [parameters.survey]), result)
    note_depths_and_years(points, parameters, result)
    bounds = _bounds_by_site(points, sites)
    is_judged = bounds.low.notna() & sites.is_soil
    if not parameters.judges_classes():
        _check_inexact(parameters, sites.site[is_judged & (bounds.low < bounds.high)], result)
        return bounds.assign(observed=_possible_values(bounds, [])[0])

    possible_codes = _possible_classes(parameters, inputs, sites, bounds, result)
    _check_inexact(parameters, sites.site[is_judged & (np.ptp(possible_codes, axis=0) > 0)], result)
    classes = [_as_class_names(pd.Series(codes, dtype=float).where(bounds.low.notna())) for codes in possible_codes]
    return pd.concat(classes, axis=1, ignore_index=True).rename(columns={0: "observed"})


def _bounds_by_site(points: pd.DataFrame, sites: pd.DataFrame) -> pd.DataFrame:
    """Each site's `low`, `high` and `sd`. Replicates are averaged."""
    by_site = points.assign(variance=points.sd.fillna(0) ** 2).groupby("site")
    means = by_site[["low", "high"]].agg(_plain_mean).astype(float)
    means["sd"] = np.sqrt(by_site.variance.sum().astype(float)) / by_site.size()
    return means[np.isfinite(means.low) | np.isfinite(means.high)].reindex(sites.site).reset_index(drop=True)


def _plain_mean(replicates: pd.Series) -> float:
    return float(replicates.to_numpy(float).mean())


def _possible_classes(
    parameters: Parameters, inputs: Inputs, sites: pd.DataFrame, bounds: pd.DataFrame, result: Result
) -> list[Integers]:
    """Codes (n,) of all the classes that each site's observations allow. The first is that of their middles."""
    if breaks := parameters.class_breaks():
        return [np.digitize(values, breaks) + 1 for values in _possible_values(bounds, breaks)]
    start_points = read_points(inputs, parameters.request("peat_start_depth", [parameters.survey]), result, True)
    start_bounds = _bounds_by_site(start_points, sites).fillna(0.0)
    groups = [
        peat_groups.group_of(thickness_cm, start_cm)
        for thickness_cm in _possible_values(bounds, [peat_groups.THIN_CM, peat_groups.THICK_CM])
        for start_cm in _possible_values(start_bounds, [peat_groups.BURIED_CM])
    ]
    return [order_of(codes) for codes in groups] if parameters.peat == "order" else groups


def _possible_values(bounds: pd.DataFrame, breaks: list[float]) -> list[Floats]:
    """Values (n,) within each row's bounds: the middle or the one bound, both ends, and the nearest to each break."""
    low, high = bounds.low.to_numpy(float), bounds.high.to_numpy(float)
    middle = bounds[["low", "high"]].replace([np.inf, -np.inf], np.nan).mean(axis=1).to_numpy(float)
    high = np.where(low < high, np.nextafter(high, -np.inf), high)  # 15-40 does not reach the class that starts at 40
    wanted: list[Floats | float] = [middle, low, high, *breaks]
    return [np.clip(target, low, high) for target in wanted]


def _check_inexact(parameters: Parameters, inexact_sites: pd.Series, result: Result) -> None:
    if not len(inexact_sites):
        return
    sites = f"{counted(len(inexact_sites), 'site')} ({listing(inexact_sites, 5)})"
    if not parameters.censored:
        raise BisError(
            f"Validation needs exact values, and there are intervals or censored values at {sites}.",
            'Correct them, or set censored = "limit".',
        )
    result.notes.append(
        Note(
            f"Only an interval or a limit is known at {sites}. A map has no error there if it agrees with that, so its "
            "true errors may be larger."
        )
    )


def _nearest_allowed(observations: pd.DataFrame, mapped: pd.Series, are_classes: bool) -> pd.Series:
    """Of the values or classes that each observation allows, the one that is nearest to the map's."""
    if are_classes:
        allows_mapped_class = observations.eq(mapped, axis=0).any(axis=1)
        return observations.observed.mask(allows_mapped_class, mapped)
    nearest = np.clip(mapped.to_numpy(float), observations.low.to_numpy(), observations.high.to_numpy())
    return pd.Series(nearest).fillna(observations.observed)


def _as_class_names(codes: pd.Series) -> pd.Series:
    return codes.astype("Int64").astype("str").where(codes.notna())


def _mapped(parameters: Parameters, inputs: Inputs, map_name: str, xy: Floats) -> pd.Series:
    """A map's value or class at each site."""
    if inputs.version(map_name).expect("raster", "map").content.kind == "map":
        return _in_polygons(parameters, inputs, map_name, xy)
    return _in_cells(parameters, inputs, map_name, xy)


def _in_polygons(parameters: Parameters, inputs: Inputs, map_name: str, xy: Floats) -> pd.Series:
    table, name = inputs.table(map_name, "map"), parameters.observed_property()
    polygons = table.frame.reindex(polygon_of(table.frame.geometry.to_numpy(), xy)).reset_index(drop=True)
    if parameters.peat in ("group", "order") and "group" in polygons:
        return _as_class_names(order_of(polygons.group) if parameters.peat == "order" else polygons.group)
    if not (parameters.property or parameters.class_breaks()):
        return polygons.map_unit
    if name not in table.units:
        remedy = "Load it with " + Option("value", {name: "COLUMN"}) + "."
        raise BisError(f"'{map_name}' has no values of {name}.", remedy)
    return _cut(polygons[name], parameters.class_breaks())


def _in_cells(parameters: Parameters, inputs: Inputs, map_name: str, xy: Floats) -> pd.Series:
    content, name = inputs.version(map_name).content, parameters.observed_property()
    cells = pd.Series(inputs.raster(map_name).at(xy, inputs.srid))
    if content.is_categorical != parameters.judges_classes() and not parameters.class_breaks():
        raise BisError(
            f"'{map_name}' {'holds' if content.is_categorical else 'does not hold'} classes.",
            "Judge classes by label, peat or breaks, and values by property.",
        )
    if content.is_categorical:
        class_names = content.details.get("classes") if parameters.label else None
        return _as_class_names(cells).replace(class_names or {})
    unit = inputs.measured(name).unit
    return _cut(cells * units.required_factor(content.unit or unit, unit, name), parameters.class_breaks())


def _cut(values: pd.Series, breaks: list[float] | None) -> pd.Series:
    """The values' classes, numbered from 1. Without breaks they stay values."""
    if not breaks:
        return values
    return _as_class_names(pd.Series(np.digitize(values, breaks) + 1.0).where(values.notna()))


def _judge_classes(sites: pd.DataFrame, sample: Sample, is_used: Mask, result: Result) -> None:
    """Estimate the overall purity, each map unit's purity, each class's representation, and the error matrix."""
    used = sites[is_used]
    if not set(used.predicted) & set(used.observed):
        raise BisError(
            f"The map's classes ({listing(sorted(set(used.predicted)))}) and the observed ones "
            f"({listing(sorted(set(used.observed)))}) have none in common.",
            "Use the same names.",
        )
    is_right = _only(sites.predicted == sites.observed, is_used)
    purity = sample.mean(is_right)
    result.metrics |= {"purity": purity.value, "purity.se": purity.se}
    classes = []
    for name in sorted({*used.predicted, *used.observed}):
        map_unit_purity = sample.mean(np.where(sites.predicted == name, is_right, np.nan))
        representation = sample.mean(np.where(sites.observed == name, is_right, np.nan))
        classes.append(
            {
                "class": name,
                "map_unit_purity": map_unit_purity.value,
                "map_unit_purity_se": map_unit_purity.se,
                "class_representation": representation.value,
                "class_representation_se": representation.se,
                "observed_share": sample.mean(_only(sites.observed == name, is_used)).value,
            }
        )
    matrix = used.groupby(["predicted", "observed"], as_index=False).agg(
        points=("weight", "size"), share=("weight", "sum")
    )
    result.tables["classes"] = Tabular(pd.DataFrame(classes), "Purity and representation of each class")
    result.tables["error_matrix"] = Tabular(matrix.assign(share=matrix.share / used.weight.sum()), "Error matrix")


def _compare_maps(
    parameters: Parameters,
    sites: pd.DataFrame,
    observations: pd.DataFrame,
    sample: Sample,
    is_used: Mask,
    result: Result,
) -> None:
    """Test the difference between the two maps' purities or mean absolute errors, site by site."""
    are_classes = parameters.judges_classes()

    def scores_of(mapped: pd.Series) -> Floats:
        observed = _nearest_allowed(observations, mapped, are_classes)
        return _only(mapped == observed if are_classes else (mapped - observed).abs(), is_used)

    scores, other_scores = scores_of(sites.predicted), scores_of(sites.other)
    difference = sample.mean(scores - other_scores)
    metric, p_value = "purity" if are_classes else "mae", difference.p_value()
    result.measure("other", {metric: sample.mean(other_scores).value})
    result.measure("difference", {metric: difference.value, f"{metric}.se": difference.se, f"{metric}.p": p_value})
    verdict = "This sample cannot tell the two maps apart"
    if p_value < _SIGNIFICANCE:
        is_first_better = difference.value > 0 if are_classes else difference.value <= 0
        verdict = f"'{parameters.map if is_first_better else parameters.other}' is the better map"
    size = f"{difference.value:.3g} ± {difference.se:.2g}"
    result.notes.append(Note(f"{verdict}: the difference in {metric} is {size} (p = {p_value:.2g})."))
