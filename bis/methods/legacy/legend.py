"""What a polygon map's legend says of a property over a depth range, for each of its map units."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bis.errors import BisError, TooLittleDataError, counted, listing
from bis.messages import Note, Option
from bis.methods.base.parameters import Layered
from bis.methods.base.polygons import map_units
from bis.methods.base.result import Result
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Integers
from bis.stats.legacy.typical_values import Units, curves_around, curves_through, mixture, sd_of
from bis.store.products.tabular import Tabular

_PROFILE = ["code", "profile"]
_AMOUNTS = ["value", "low", "high"]
_LEVELS = ["low_percentile", "high_percentile"]
_ERROR_SHARE = 0.25
"""Without points, this share of the variance in a unit is taken to be an error of its typical value."""
_USUAL_RELATIVE_SD = 0.3


@dataclass(frozen=True)
class Legend:
    """The polygons that have a value, the number of each one's unit, and the units as the legend has them."""

    polygons: pd.DataFrame
    unit_of_polygon: Integers
    units: Units
    blank_shapes: np.ndarray
    """The other polygons, such as water and towns."""


def read_legend(
    soil_map: Tabular, name: str, measured: Property, depth: list[float] | None, min_coverage: float, result: Result
) -> Legend:
    """From the typical profiles of the components, or else from a value that each polygon was loaded with."""
    polygons = soil_map.frame.assign(unit=map_units(soil_map.frame))
    typical = soil_map.parts.get("typical", pd.DataFrame(columns=["property"]))
    if (typical.property == measured.name).any():
        profiles = _typical_profiles(
            typical[typical.property == measured.name], name, measured, depth, min_coverage, result
        )
        members = _weighted(soil_map.parts.get("components"), profiles, name, result)
    elif measured.name in soil_map.units:
        polygons["unit"] += " " + polygons[measured.name].astype("str")
        members = polygons.drop_duplicates("unit").dropna(subset=measured.name)
        members = members[["unit"]].assign(value=members[measured.name], weight=1.0)
        members = members.reindex(columns=["unit", "weight", *_AMOUNTS, *_LEVELS])
    else:
        known = sorted({*typical.property, *soil_map.units})
        others = f" It has {listing(known)}." if known else ""
        remedy = "Load it with " + Option("typical", {measured.name: "COLUMN"}) + "."
        raise BisError(f"'{name}' has no typical values of {measured.name}.{others}", remedy)

    if depth and typical[typical.property == measured.name].reindex(columns=["top_cm"]).top_cm.isna().all():
        result.notes.append(Note("depth has no effect on the map's own values, which state none."))
        if min_coverage != Layered.model_fields["min_coverage"].default:
            result.notes.append(Note("min_coverage has no effect on them either."))
    members = members[members.unit.isin(polygons.unit)].sort_values(["unit", "value"], ignore_index=True)
    has_value = polygons.unit.isin(members.unit)
    if not has_value.any():
        raise TooLittleDataError(f"No unit of '{name}' has a typical value of {measured.name} at this depth.")
    if not has_value.all():
        empty = f"{counted((~has_value).sum(), 'polygon')} ({listing(polygons.id[~has_value], 5)})"
        result.notes.append(Note(f"The legend has no value for {empty}, which stay empty."))
    blank_shapes, polygons = polygons.geometry[~has_value].to_numpy(), polygons[has_value].reset_index(drop=True)
    members["unit"], names = pd.factorize(members.unit)
    unit_of_polygon = np.asarray(names.get_indexer(pd.Index(polygons.unit)))
    return Legend(polygons, unit_of_polygon, _units(members, measured, result), blank_shapes)


def _typical_profiles(
    layers: pd.DataFrame, name: str, measured: Property, depth: list[float] | None, min_coverage: float, result: Result
) -> pd.DataFrame:
    """Each typical profile's value and percentiles, averaged over the depth range by thickness."""
    factor = units.required_factor(layers.unit.iloc[0], measured.unit, measured.name)
    layers = layers.reindex(columns=[*_PROFILE, "top_cm", "bottom_cm", *_AMOUNTS, *_LEVELS])
    layers[_AMOUNTS] *= factor
    has_depths = layers.top_cm.notna().any()
    if not depth and len(layers[["top_cm", "bottom_cm"]].drop_duplicates()) > 1:
        raise BisError(f"The typical profiles of '{name}' have several layers.", "Give a depth, such as [0, 30].")
    top_cm, bottom_cm = depth if depth and has_depths else (0, 1)
    share = (layers.bottom_cm.fillna(np.inf).clip(upper=bottom_cm) - layers.top_cm.clip(lower=top_cm)) / (
        bottom_cm - top_cm
    )
    layers = layers.assign(share=share if depth and has_depths else 1.0).query("share > 0")

    profile = [layers[column] for column in _PROFILE]
    coverage = layers.share.groupby(profile).sum()
    shares = layers[_AMOUNTS].notna().mul(layers.share, axis=0).groupby(profile).sum()
    means = layers[_AMOUNTS].mul(layers.share, axis=0).groupby(profile).sum(min_count=1) / shares
    # A layer without percentiles is taken to have the relative spread of the profile's other layers.
    with_limits = layers.value.where(layers.low.notna()).mul(layers.share).groupby(profile).sum() / shares.low
    means[["low", "high"]] = means[["low", "high"]].mul((means.value / with_limits).fillna(1), axis=0)
    profiles = means.join(layers[_LEVELS].groupby(profile).mean())[coverage >= min_coverage - 1e-9]
    if partly := int((coverage[profiles.index] < 1 - 1e-9).sum()):
        count = counted(partly, "typical profile")
        result.notes.append(Note(f"{count} cover only a part of the depth range, which stands for all of it."))
    return profiles.reset_index()


def _weighted(components: pd.DataFrame | None, profiles: pd.DataFrame, name: str, result: Result) -> pd.DataFrame:
    """A row for each typical profile in each unit, with its `weight`. The profiles of one code count alike."""
    if components is None:
        raise BisError(f"'{name}' has no map units.", "Load it with " + Option("map_unit", "COLUMN") + ".")
    components = components.astype({"share": float, "rank": float})
    is_ranked = components.share.isna().groupby(components.map_unit).transform("any")
    weight = components.share.mask(is_ranked, 1 / components["rank"])
    if ranked := components.map_unit[is_ranked & (components["rank"] > 1)].nunique():
        result.notes.append(
            Note(
                f"In {counted(ranked, 'map unit')} without shares, each soil weighs one over its rank: the first "
                "twice as much as the second, and three times as much as the third."
            )
        )
    is_known = components.code.isin(profiles.code)
    if lacking := sorted(set(components.code[~is_known & components.map_unit.isin(components.map_unit[is_known])])):
        result.notes.append(Note(f"The other soils of their units stand for {listing(lacking)}, which have no value."))
    members = components.assign(unit=components.map_unit, weight=weight)[weight > 0].merge(profiles, on="code")
    return members.assign(weight=members.weight / members.groupby(["unit", "rank"]).weight.transform("size"))


def _units(members: pd.DataFrame, measured: Property, result: Result) -> Units:
    """The mixture of each unit's members."""
    values = members.value.to_numpy(float)
    shares = (members.weight / members.groupby("unit").weight.transform("sum")).to_numpy(float)
    has_limits = (members.low < members.high).to_numpy()
    curves = curves_around(values, np.zeros(len(values)), measured.bounds)
    if has_limits.any():
        limits, levels = members[["low", "high"]].to_numpy(float), members[_LEVELS].to_numpy(float) / 100
        curves[has_limits] = curves_through(values[has_limits], limits[has_limits], levels[has_limits], measured.bounds)
        sd = _like(values[~has_limits], values[has_limits], sd_of(curves[has_limits]), measured)
        curves[~has_limits] = curves_around(values[~has_limits], sd, measured.bounds)
    mean = np.bincount(members.unit, shares * values).astype(float)
    mixed = np.array([mixture(curves[rows], shares[rows]) for rows in members.groupby("unit").indices.values()])

    is_flat = np.ptp(mixed, axis=1) == 0
    if is_flat.any():
        # A soil map mostly explains about half of the variance, so as much lies within its units as between them.
        between_units = mean.std() or _USUAL_RELATIVE_SD * abs(mean.mean())
        means, sds = (
            (mean.mean(keepdims=True), np.array([between_units]))
            if is_flat.all()
            else (mean[~is_flat], sd_of(mixed[~is_flat]))
        )
        mixed[is_flat] = curves_around(mean[is_flat], _like(mean[is_flat], means, sds, measured), measured.bounds)
    result.measure("units", {"mapped": len(mean), "with_assumed_spread": is_flat.sum()})
    result.metrics["profiles.with_percentiles"] = has_limits.sum()
    return Units(mean, _ERROR_SHARE * sd_of(mixed) ** 2, mixed)


def _like(values: Floats, others: Floats, their_sd: Floats, measured: Property) -> Floats:
    """Standard deviations for some values, like those of others. That of an amount grows with it."""
    if measured.bounds[0] >= 0 and (others > 0).any():
        return np.asarray(values * np.median(their_sd[others > 0] / others[others > 0]))
    return np.full(len(values), np.median(their_sd))
