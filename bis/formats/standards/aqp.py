"""Surveys as the table of sites and the table of horizons that the R package aqp takes, and back.

aqp wants one stack of layers for each profile, and one number in each cell. What does not fit that is said in notes.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.gis.positions import database_srid
from bis.formats.sheets.mapping import LABEL_PREFIX
from bis.formats.standards.survey_tables import DEPTHS, DESCRIPTION, DESIGN, SITE, VISIT, SurveyTables
from bis.formats.tables.quoting import unquoted
from bis.formats.tables.table import Table
from bis.soil.code_lists import STANDARD
from bis.soil.credits import FIELDS
from bis.soil.munsell import munsell_parts
from bis.soil.properties import Property

_ID = "profile_id"
_OF_A_SITE = [*SITE, "x", "y", "accuracy_m", *DESIGN]
_FIRST = [_ID, *SITE, "observed_on", "x", "y", "crs", "accuracy_m", *DESIGN, "soil_code", *FIELDS, "units"]
_STACK = [_ID, "top", "bottom", "is_horizon", "has_open_bottom", *DESCRIPTION]
_BESIDE = {"lower": "above", "upper": "below", "sd": "sd", "lab_method": "method"}
"""What the columns beside a property's own end in. They are joined by a dot, which no property's name has."""
_FOR_THE_SITE = "site."
_UNDER_AN_OPEN_BOTTOM = 10


def as_aqp(found: SurveyTables) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The sites, the horizons, and notes on what they could not hold as it is stored."""
    visits = pd.concat([found.profiles, found.observations[VISIT]]).drop_duplicates(VISIT)
    sites = found.sites.merge(visits, "left", SITE).merge(found.surveys[["survey", *FIELDS]])
    names = sites.site if len(found.surveys) == 1 else sites.survey + " " + sites.site
    names = names.mask(sites.duplicated(SITE, keep=False), names + " " + sites.observed_on.fillna("undated"))
    sites[_ID] = names if names.is_unique else (sites.index + 1).astype("str") + " " + names
    units = "; ".join(f"{name}: {each.unit or each.scale}" for name, each in found.properties.items())
    sites = sites.assign(crs=f"EPSG:{found.srid}", units=units)[[*_FIRST, *sites.filter(regex=f"^{LABEL_PREFIX}")]]
    rows, horizons = (each.merge(sites[[*VISIT, _ID]]) for each in (found.observations, found.horizons))
    is_point, notes = rows.top_cm == rows.bottom_cm, list[str]()
    whole, layered = rows[rows.top_cm.isna()], rows[rows.top_cm.notna() & ~is_point]
    stack, in_layers, was_cut = _stacked(horizons, layered)
    taken = {*_FIRST, *_STACK}
    in_stack = _wide(
        in_layers, "layer", found.properties, notes, lambda name: f"{name}.value" if name in taken else name
    )
    taken |= set(in_layers.property)
    at_sites = _wide(whole, _ID, found.properties, notes, lambda name: _FOR_THE_SITE * (name in taken) + name)
    for count, what, fate in (
        (was_cut, "profile", "Their horizons and samples have different depths, and were cut at each other's."),
        (stack.has_open_bottom.sum(), "open bottom", f"They end {_UNDER_AN_OPEN_BOTTOM} cm under their last boundary."),
        (is_point.sum(), "result", "They are of a point and not of a layer, and were left out."),
        (len(found.aliquots), "aliquot", "They were left out."),
        (len(found.strata), "stratum area", "They were left out."),
    ):
        notes += [f"{counted(int(count), what)}: {fate}"] * bool(count)
    return sites.join(at_sites, _ID), stack[_STACK].join(in_stack), notes


def _stacked(horizons: pd.DataFrame, rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, int]:
    """Layers that do not overlap, the results once for each `layer` that they cover, and how many profiles were cut."""
    spans = pd.concat([horizons[[_ID, *DEPTHS]], rows[[_ID, *DEPTHS]]]).drop_duplicates()
    edges = spans.fillna({"bottom_cm": np.inf}).melt(_ID, value_name="top")[[_ID, "top"]].drop_duplicates()
    edges = edges.sort_values([_ID, "top"])
    layers = edges.assign(bottom=edges.groupby(_ID).top.shift(-1)).dropna()
    covered = spans.merge(layers).query("top_cm <= top and ~(bottom_cm < bottom)")
    covered["layer"] = covered.groupby([_ID, "top"]).ngroup()
    stack = covered.drop_duplicates("layer")[["layer", _ID, "top", "bottom"]].set_index("layer").sort_index()
    own = horizons.merge(covered[[_ID, *DEPTHS, "layer"]]).set_index("layer")[DESCRIPTION]
    stack = stack.join(own).assign(is_horizon=stack.index.isin(own.index), has_open_bottom=np.isinf(stack.bottom))
    stack["bottom"] = stack.bottom.mask(stack.has_open_bottom, stack.top + _UNDER_AN_OPEN_BOTTOM)
    was_cut = covered[_ID][covered.duplicated([_ID, *DEPTHS])].nunique()
    return stack, rows.merge(covered[[_ID, *DEPTHS, "layer"]]), was_cut


def _wide(
    rows: pd.DataFrame, key: str, properties: dict[str, Property], notes: list[str], title: Callable[[str], str]
) -> pd.DataFrame:
    """A column for each property, and beside it those of its limits, errors and methods, if it has any."""
    columns: dict[str, pd.Series] = {}
    for name, own in rows.groupby("property"):
        measured, named = properties[str(name)], title(str(name))
        one = _one_each(own, key, measured)
        if several := int((own.groupby(key).size() > 1).sum()):
            rule = "the commonest class counts" if measured.scale else "their mean counts"
            notes.append(f"{name} has several results in {counted(several, 'cell')}, where {rule}.")
        columns[named] = one["class" if measured.scale else "value"]
        columns |= {f"{named}.{end}": one[each] for each, end in _BESIDE.items() if one[each].notna().any()}
        if measured.scale == "munsell":
            parts = pd.DataFrame(map(munsell_parts, one["class"]), one.index, ["hue", "munsell_value", "chroma"])
            columns |= dict(parts.add_prefix(f"{named}.").items())
    return pd.DataFrame(columns, rows[key].drop_duplicates())


def _one_each(rows: pd.DataFrame, key: str, measured: Property) -> pd.DataFrame:
    """One result for each `key`. The mean of results of which some are censored is known only within limits."""
    is_alone = ~rows.duplicated(key, keep=False)
    alone, rows = rows[is_alone].set_index(key), rows[~is_alone]
    rows = rows.assign(low=rows.value.fillna(rows.lower), high=rows.value.fillna(rows.upper))
    rows["low"] = rows.low.fillna(np.nan if measured.minimum is None else measured.minimum)
    grouped = rows.groupby(key)
    low, high = grouped.low.mean(skipna=False), grouped.high.mean(skipna=False)
    merged = {"value": low.where(low == high), "lower": low.mask(low == high), "upper": high.mask(low == high)}
    merged["class"] = grouped["class"].agg(lambda each: each.mode().min())
    merged["lab_method"] = grouped.lab_method.agg(lambda each: " and ".join(sorted(set(each.dropna()))) or None)
    return pd.concat([alone, pd.DataFrame(merged)])


def is_aqp_export(tables: list[Table]) -> bool:
    """Whether the tables are those of `as_aqp`."""
    return len(tables) == 2 and set(_FIRST) <= set(tables[0].header) and set(_STACK) <= set(tables[1].header)


def from_aqp(tables: list[Table], known: dict[str, Property]) -> SurveyTables:
    """Read the tables of `as_aqp`. A code list is not in them, so it must be `known` or standard."""
    for table in tables:
        for position, reason in table.broken.items():
            raise BisError(f"{table.name}, row {table.rows[position]}: {reason}.")
    sites, stack = (each.cells.set_axis(each.header, axis=1).replace(["", "NA"], None) for each in tables)
    sites, stack = (each.map(unquoted, na_action="ignore").astype("str") for each in (sites, stack))
    if sites[_ID].duplicated().any() or not stack[_ID].isin(sites[_ID]).all() or sites.crs.nunique() != 1:
        raise BisError(f"{tables[0].name} must have one crs, and a row for each {_ID} once. Correct it.")
    stack = stack.merge(sites[[_ID, *VISIT]]).rename(columns={"top": "top_cm", "bottom": "bottom_cm"})
    stack["bottom_cm"] = stack.bottom_cm.mask(stack.has_open_bottom.str.lower() == "true")
    properties, parts, used = {}, [], {*_FIRST, *_STACK, *DEPTHS}
    for name, _, unit in (each.partition(": ") for each in sites.units.fillna("").iloc[0].split("; ") if each):
        has_list = unit in ("nominal", "ordered")
        if has_list and name not in known | STANDARD:
            raise BisError(f"The classes of {name} are not in these tables. Add it with `bis property add --classes`.")
        own = Property(name, "", scale=unit) if unit == "munsell" else Property(name, unit)
        properties[name] = (STANDARD | known)[name] if has_list else own
        for frame, titles in ((stack, [f"{name}.value", name]), (sites, [_FOR_THE_SITE + name, name])):
            if title := next((each for each in titles if each in frame and each not in (*_FIRST, *_STACK)), None):
                parts.append(_results(frame, title, properties[name]))
                used |= {each for each in frame if each == title or each.startswith(f"{title}.")}
    if strange := [each for each in (*sites, *stack) if each not in used and not each.startswith(LABEL_PREFIX)]:
        raise BisError(f"The column `units` does not name {listing(strange)}. Add each there, or remove its column.")
    return SurveyTables(
        database_srid(sites.crs.iloc[0]),
        sites[["survey", *FIELDS]].drop_duplicates("survey"),
        sites[[*_OF_A_SITE, *sites.filter(regex=f"^{LABEL_PREFIX}")]].drop_duplicates(),
        sites[[*VISIT, "soil_code"]],
        stack.loc[stack.is_horizon.str.lower() != "false", [*VISIT, *DEPTHS, *DESCRIPTION]],
        pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(),
        properties,
    )


def _results(frame: pd.DataFrame, title: str, measured: Property) -> pd.DataFrame:
    names = {title: "class" if measured.scale else "value"} | {f"{title}.{end}": each for each, end in _BESIDE.items()}
    rows = frame.reindex(columns=[*VISIT, *DEPTHS, *names]).rename(columns=names)
    rows = rows.reindex(columns=[*VISIT, *DEPTHS, "value", "class", *_BESIDE]).astype("str")
    return rows.dropna(subset=["value", "class", "lower", "upper"], how="all").assign(
        property=measured.name, replicate=1
    )
