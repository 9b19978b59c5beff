"""Surveys as the table of sites and the table of horizons that the R package aqp takes, and back.

aqp wants one stack of layers for each profile, and one number in each cell. What does not fit that is said in notes.
"""

import json
from collections.abc import Callable

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.gis.positions import database_srid
from bis.formats.sheets.exported import ANALYSIS
from bis.formats.sheets.mapping import LABEL_PREFIX
from bis.formats.standards.survey_tables import DEPTHS, DESCRIPTION, DESIGN, SITE, VISIT, SurveyTables
from bis.formats.tables.quoting import unquoted
from bis.formats.tables.table import Table
from bis.messages import Note, WithCommand
from bis.soil.code_lists import STANDARD
from bis.soil.credits import FIELDS
from bis.soil.munsell import munsell_parts
from bis.soil.properties import Property

_ID = "profile_id"
_OF_A_SITE = [*SITE, "x", "y", "accuracy_m", *DESIGN]
_FIRST = [_ID, *SITE, "observed_on", "x", "y", "crs", "accuracy_m", *DESIGN, "soil_code", *FIELDS, "units"]
_STACK = [_ID, "top", "bottom", "is_horizon", "has_open_bottom", *DESCRIPTION]
_BESIDE = {"lower": "above", "upper": "below", "sd": "sd", "lab_method": "method"}
_BESIDE |= {column: column for column in ANALYSIS}
"""What the columns beside a property's own end in. They are joined by a dot, which no property's name has."""
_LISTED = "results"
"""The column that lists, as JSON, the results behind a cell that is not just one result of just its layer."""
_NUMBERS = ["value", "lower", "upper", "sd"]
_OF_A_RESULT = [*DEPTHS, "value", "class", *_BESIDE, "replicate"]
_FOR_THE_SITE = "site."
_UNDER_AN_OPEN_BOTTOM_CM = 10


def as_aqp(surveys: SurveyTables) -> tuple[pd.DataFrame, pd.DataFrame, list[Note]]:
    """The sites, the horizons, and notes on what they could not hold as it is stored."""
    sites = _a_row_for_each_visit(surveys)
    results = surveys.observations.merge(sites[[*VISIT, _ID]])
    horizons = surveys.horizons.merge(sites[[*VISIT, _ID]])
    is_point = results.top_cm == results.bottom_cm
    stack, layer_results, cut_profile_count = _stacked(horizons, results[results.top_cm.notna() & ~is_point])
    fixed_titles = {*_FIRST, *_STACK}
    taken_titles = fixed_titles | set(layer_results.property)

    def title_in_stack(name: str) -> str:
        return f"{name}.value" if name in fixed_titles else name

    def title_at_site(name: str) -> str:
        return _FOR_THE_SITE + name if name in taken_titles else name

    notes: list[Note] = []
    in_stack = _wide(layer_results, "layer", surveys.properties, notes, title_in_stack)
    at_sites = _wide(results[results.top_cm.isna()], _ID, surveys.properties, notes, title_at_site)
    shown_samples = results.loc[~is_point, ["survey", "aliquot"]].dropna().drop_duplicates()
    open_bottom_count = int(stack.has_open_bottom.sum())
    for count, what, fate in (
        (
            cut_profile_count,
            "profile",
            "Their horizons and samples have different depths, and were cut at each other's.",
        ),
        (open_bottom_count, "open bottom", f"They end {_UNDER_AN_OPEN_BOTTOM_CM} cm under their last boundary."),
        (int(is_point.sum()), "result", "They are of a point and not of a layer, and were left out."),
        (len(surveys.aliquots) - len(shown_samples), "aliquot", "They have no result here, and were left out."),
        (int(surveys.aliquots.storage.count()), "storage place", "They were left out."),
        (len(surveys.strata), "stratum area", "They were left out."),
    ):
        if count:
            notes.append(Note(f"{counted(count, what)}: {fate}"))
    return sites.join(at_sites, _ID), stack[_STACK].join(in_stack), notes


def _a_row_for_each_visit(surveys: SurveyTables) -> pd.DataFrame:
    """aqp's table of sites. A visit's id has its survey and its date only where those are needed to tell it apart."""
    visits = pd.concat([surveys.profiles, surveys.observations[VISIT]]).drop_duplicates(VISIT)
    sites = surveys.sites.merge(visits, "left", SITE).merge(surveys.surveys[["survey", *FIELDS]])
    names = sites.site if len(surveys.surveys) == 1 else sites.survey + " " + sites.site
    names = names.mask(sites.duplicated(SITE, keep=False), names + " " + sites.observed_on.fillna("undated"))
    sites[_ID] = names if names.is_unique else (sites.index + 1).astype("str") + " " + names
    units = "; ".join(f"{name}: {measured.unit or measured.scale}" for name, measured in surveys.properties.items())
    return sites.assign(crs=f"EPSG:{surveys.srid}", units=units)[[*_FIRST, *sites.filter(regex=f"^{LABEL_PREFIX}")]]


def _stacked(horizons: pd.DataFrame, rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, int]:
    """Layers that do not overlap, the results once for each `layer` that they cover, and how many profiles were cut."""
    spans = pd.concat([horizons[[_ID, *DEPTHS]], rows[[_ID, *DEPTHS]]]).drop_duplicates()
    edges = spans.fillna({"bottom_cm": np.inf}).melt(_ID, value_name="top")[[_ID, "top"]].drop_duplicates()
    edges = edges.sort_values([_ID, "top"])
    layers = edges.assign(bottom=edges.groupby(_ID).top.shift(-1)).dropna()
    covered = spans.merge(layers).query("top_cm <= top and ~(bottom_cm < bottom)")
    covered["layer"] = covered.groupby([_ID, "top"]).ngroup()
    stack = covered.drop_duplicates("layer")[["layer", _ID, "top", "bottom"]].set_index("layer").sort_index()
    described = horizons.merge(covered[[_ID, *DEPTHS, "layer"]]).set_index("layer")[DESCRIPTION]
    stack = stack.join(described).assign(
        is_horizon=stack.index.isin(described.index), has_open_bottom=np.isinf(stack.bottom)
    )
    stack["bottom"] = stack.bottom.mask(stack.has_open_bottom, stack.top + _UNDER_AN_OPEN_BOTTOM_CM)
    cut_profile_count = covered[_ID][covered.duplicated([_ID, *DEPTHS])].nunique()
    return stack, rows.merge(covered[[_ID, *DEPTHS, "layer"]]), cut_profile_count


def _wide(
    rows: pd.DataFrame, key: str, properties: dict[str, Property], notes: list[Note], title: Callable[[str], str]
) -> pd.DataFrame:
    """A column for each property, and beside it any of its bounds, errors, methods, samples and labs."""
    columns: dict[str, pd.Series] = {}
    for name, results in rows.groupby("property"):
        measured, named = properties[str(name)], title(str(name))
        cells = _one_each(results, key, measured)
        if several := int((results.groupby(key).size() > 1).sum()):
            rule = "the commonest class counts" if measured.scale else "their mean counts"
            notes.append(Note(f"{name} has several results in {counted(several, 'cell')}, where {rule}."))
        columns[named] = cells["class" if measured.scale else "value"]
        columns |= {f"{named}.{end}": cells[column] for column, end in _BESIDE.items() if cells[column].notna().any()}
        if len(lists := _lists_of_results(results, key)):
            columns[f"{named}.{_LISTED}"] = lists
        if measured.scale == "munsell":
            parts = pd.DataFrame(map(munsell_parts, cells["class"]), cells.index, ["hue", "munsell_value", "chroma"])
            columns |= {f"{named}.{part}": parts[part] for part in parts.columns}
    return pd.DataFrame(columns, rows[key].drop_duplicates())


def _lists_of_results(results: pd.DataFrame, key: str) -> pd.Series:
    """For the cells that merge or cut one property's results, those as JSON, so that each keeps its sample and lab."""
    is_cut = results.duplicated([_ID, *DEPTHS, "lab_method", "replicate"], keep=False)
    is_changed = is_cut | results.duplicated(key, keep=False) | (results.replicate > 1)
    profile_has_analyses = results[ANALYSIS].notna().any(axis=1).groupby(results[_ID]).transform("any")
    listed = results[is_changed & profile_has_analyses]
    records = [
        {column: cell for column, cell in record.items() if pd.notna(cell)}
        for record in listed[_OF_A_RESULT].to_dict("records")
    ]
    by_cell = pd.Series(records, listed[key], object).groupby(level=0)
    return by_cell.agg(lambda in_cell: json.dumps(list(in_cell), ensure_ascii=False)).astype("str")


def _one_each(rows: pd.DataFrame, key: str, measured: Property) -> pd.DataFrame:
    """One result for each `key`. The mean of results of which some are censored is known only within bounds."""
    is_alone = ~rows.duplicated(key, keep=False)
    alone, rows = rows[is_alone].set_index(key), rows[~is_alone]
    rows = rows.assign(low=rows.value.fillna(rows.lower), high=rows.value.fillna(rows.upper))
    rows["low"] = rows.low.fillna(np.nan if measured.minimum is None else measured.minimum)
    grouped = rows.groupby(key)
    low, high = grouped.low.mean(skipna=False), grouped.high.mean(skipna=False)
    merged = {"value": low.where(low == high), "lower": low.mask(low == high), "upper": high.mask(low == high)}
    merged["class"] = grouped["class"].agg(lambda classes: classes.mode().min())
    for column in ("lab_method", *ANALYSIS):
        merged[column] = grouped[column].agg(lambda texts: " and ".join(sorted(set(texts.dropna()))) or None)
    return pd.concat([alone, pd.DataFrame(merged)])


def is_aqp_export(tables: list[Table]) -> bool:
    """Whether the tables are those of `as_aqp`."""
    return len(tables) == 2 and set(_FIRST) <= set(tables[0].header) and set(_STACK) <= set(tables[1].header)


def from_aqp(tables: list[Table], known: dict[str, Property]) -> SurveyTables:
    """Read the tables of `as_aqp`. A code list is not in them, so it must be `known` or standard."""
    for table in tables:
        for position, reason in table.broken.items():
            raise BisError(f"{table.name}, row {table.rows[position]}: " + reason.cause, reason.remedy)
    sites, stack = map(_texts, tables)
    if sites[_ID].duplicated().any() or not stack[_ID].isin(sites[_ID]).all() or sites.crs.nunique() != 1:
        raise BisError(f"{tables[0].name} must have one crs, and a row for each {_ID} once.", "Correct it.")
    stack = stack.merge(sites[[_ID, *VISIT]]).rename(columns={"top": "top_cm", "bottom": "bottom_cm"})
    stack["bottom_cm"] = stack.bottom_cm.mask(stack.has_open_bottom.str.lower() == "true")
    properties = _properties_named_in(sites.units.fillna("").iloc[0], known)
    parts = []
    used_titles = {*_FIRST, *_STACK, *DEPTHS}
    for name, measured in properties.items():
        for frame, spellings in ((stack, [f"{name}.value", name]), (sites, [_FOR_THE_SITE + name, name])):
            titles = [title for title in spellings if title in frame and title not in (*_FIRST, *_STACK)]
            if titles:
                parts.append(_results(frame, titles[0], measured))
                used_titles.add(titles[0])
                used_titles |= {title for title in frame.columns if title.startswith(f"{titles[0]}.")}
    unused_titles = [title for title in (*sites.columns, *stack.columns) if title not in used_titles]
    if strange := [title for title in unused_titles if not title.startswith(LABEL_PREFIX)]:
        raise BisError(f"The column `units` does not name {listing(strange)}.", "Add each there, or remove its column.")
    observations = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
    unstated = [column for column, cells in observations.filter(ANALYSIS).items() if cells.isna().all()]
    return SurveyTables(
        database_srid(sites.crs.iloc[0]),
        sites[["survey", *FIELDS]].drop_duplicates("survey"),
        sites[[*_OF_A_SITE, *sites.filter(regex=f"^{LABEL_PREFIX}")]].drop_duplicates(),
        sites[[*VISIT, "soil_code"]],
        stack.loc[stack.is_horizon.str.lower() != "false", [*VISIT, *DEPTHS, *DESCRIPTION]],
        observations.drop(columns=unstated),
        properties,
    )


def _texts(table: Table) -> pd.DataFrame:
    cells = table.cells.set_axis(table.header, axis=1).replace(["", "NA"], None)
    return cells.map(unquoted, na_action="ignore").astype("str")


def _properties_named_in(units: str, known: dict[str, Property]) -> dict[str, Property]:
    """The properties of a cell such as 'clay: %; wetness: ordered'."""
    properties = {}
    for name_and_unit in filter(None, units.split("; ")):
        name, _, unit = name_and_unit.partition(": ")
        if unit == "munsell":
            properties[name] = Property(name, "", scale=unit)
        elif unit not in ("nominal", "ordered"):
            properties[name] = Property(name, unit)
        elif name in known or name in STANDARD:
            properties[name] = (STANDARD | known)[name]
        else:
            remedy = "Add it " + WithCommand("property add", classes=None) + "."
            raise BisError(f"The classes of {name} are not in these tables.", remedy)
    return properties


def _results(frame: pd.DataFrame, title: str, measured: Property) -> pd.DataFrame:
    names = {title: "class" if measured.scale else "value"}
    names |= {f"{title}.{end}": column for column, end in _BESIDE.items()}
    rows = frame.reindex(columns=[*VISIT, *DEPTHS, *names]).rename(columns=names)
    rows = rows.reindex(columns=[*VISIT, *DEPTHS, "value", "class", *_BESIDE]).astype("str")
    rows["replicate"] = "1"
    lists = frame.get(f"{title}.{_LISTED}", pd.Series()).dropna()
    if len(lists):
        rows = pd.concat([rows.drop(lists.index), _listed_results(rows.loc[lists.index], lists, title, measured)])
    return rows.dropna(subset=["value", "class", "lower", "upper"], how="all").assign(property=measured.name)


def _listed_results(cells: pd.DataFrame, lists: pd.Series, title: str, measured: Property) -> pd.DataFrame:
    """The results that some cells list, each once. A cell that no longer agrees with its list is refused."""
    remedy = f"Correct both, or empty {title}.{_LISTED} there."
    try:
        records = [{**record, "cell": position} for position, text in lists.items() for record in json.loads(text)]
        results = pd.DataFrame(records, columns=[*_OF_A_RESULT, "cell"]).astype(dict.fromkeys(_NUMBERS, float))
        in_file = cells.astype(dict.fromkeys(_NUMBERS, float))
    except (ValueError, TypeError) as error:
        raise BisError(f"The column {title}.{_LISTED} cannot be read, or a number beside it.", remedy) from error
    implied = _one_each(results, "cell", measured).reindex(cells.index)
    # The mean of a result below a limit starts from the property's minimum, which is not in these tables.
    implied["lower"] = implied.lower.fillna(in_file.lower.where(implied.upper.notna()))
    texts = ["class", "lab_method", *ANALYSIS]
    agrees = np.isclose(implied[_NUMBERS].astype(float), in_file[_NUMBERS], equal_nan=True).all(axis=1)
    agrees &= (implied[texts].astype("str").fillna("") == in_file[texts].fillna("")).all(axis=1).to_numpy()
    if not agrees.all():
        sites = listing(cells.site[~agrees].unique(), 5)
        raise BisError(f"At the site {sites}, {title} does not agree with the results in {title}.{_LISTED}.", remedy)
    return results.join(cells[VISIT], "cell").drop(columns="cell").drop_duplicates().astype("str")
