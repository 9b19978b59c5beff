"""The tables of WoSIS, ISRIC's collection of the world's soil profiles (Batjes and others 2020, 2024).

The snapshot of 2023 has a table for each property. That of 2019 has tables of layers, with columns for each property.
The web service, `wosis_latest`, has a table for each property, with the titles of the snapshot before it.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.standards.wosis_cells import elements_of, known_date
from bis.formats.standards.wosis_codes import CODES, DESCRIPTIONS, PROPERTIES
from bis.formats.standards.wosis_files import AS_TEXT, LAYER, POSITION, SAME, WosisTable, find_tables
from bis.formats.standards.wosis_options import WosisOptions
from bis.formats.standards.wosis_profiles import LABELS, OF_A_PROFILE, chosen_profiles, listed_profiles
from bis.messages import Note
from bis.soil.code_lists import STANDARD, class_of
from bis.soil.credits import Credit

__all__ = ["DESCRIPTIONS", "PROPERTIES", "Snapshot", "read_snapshot"]

_ACCURACY_M = {"circa 100 m": "100", "100 m - 1 km": "1000", "1 km - 10 km": "10000", "over 10 km": "100000"}
_MOST_LITTER_CM = 40
_METRES_PER_DEGREE = 111_000
_OF_A_LAYER = ["layer_name", "organic_surface", "licence"]
_OF_A_MEASUREMENT = ["value", "value_avg", "method_options", "date", "licence"]
_BOOKKEEPING = ("", "fid", "ogc_fid", "id", "gml_id", "layer_id", "layer_number", "site_id", "region", "continent")
_EXPECTED_TITLES = {
    *LAYER,
    *_OF_A_LAYER,
    *_OF_A_MEASUREMENT,
    *OF_A_PROFILE,
    *POSITION,
    "x",
    "y",
    *AS_TEXT,
    *_BOOKKEEPING,
}
_WITHOUT_LAYERS = ("sites", "observations", "attributes")
_OF_HORIZONS = ["survey", "site", "observed_on", "top_cm", "bottom_cm", "designation"]
_OF_RESULTS = ["survey", "site", "observed_on", "top_cm", "bottom_cm", "property", "value", "unit", "lab_method"]
_CITATION = "Through the World Soil Information Service (WoSIS), {}of ISRIC - World Soil Information"


@dataclass
class Snapshot:
    """The chosen profiles as three sheets of text, with the credits of their surveys."""

    sites: pd.DataFrame
    horizons: pd.DataFrame
    results: pd.DataFrame
    credits: list[Credit]
    files: list[Path]
    notes: list[Note] = field(default_factory=list)


def read_snapshot(paths: Sequence[Path], srid: int | None, options: WosisOptions) -> Snapshot:
    """Read folders, zip files or tables. Without a survey in the options, each of their datasets becomes one."""
    notes: list[Note] = []
    tables = [table for table in find_tables(paths, notes) if table.subject not in _WITHOUT_LAYERS]
    if not tables:
        raise BisError(
            f"There is no table of WoSIS in {listing(map(str, paths), 3)}.",
            "Give a snapshot's zip file or folder, or tables such as wosis_latest_clay.csv.",
        )
    listed = listed_profiles(tables, options.latitude_first)
    profiles = chosen_profiles(listed, srid, options.countries, options.datasets, notes)
    profiles = profiles.set_index("profile_id", drop=False).rename_axis(None)
    layer_tables = [table for table in tables if not table.lists_profiles]
    layers, results = _layers_and_results(layer_tables, profiles.index, pd.Index(listed.profile_id), notes)
    results = _with_known_dates(results, notes)
    licences = pd.concat([layers, results])[["profile_id", "licence"]].dropna().drop_duplicates().sort_values("licence")
    rarest_dates_first = results.groupby(["profile_id", "observed_on"]).size().sort_values(kind="stable").reset_index()
    profiles = profiles.assign(
        survey=options.survey or "wosis_" + profiles.dataset_id.fillna("other"),
        licence=licences.groupby("profile_id").licence.agg("; ".join),
        observed_on=rarest_dates_first.groupby("profile_id").observed_on.last(),
    )
    layers = layers.groupby(LAYER, dropna=False, sort=False).first().reset_index()
    litter_cm = _litter(layers, options.shift_litter, notes)
    if options.shift_litter and not any(table.subject == "layers" for table in tables):
        notes += _doubt_of_litter(layers)
    horizons = _placed(layers, profiles, litter_cm).rename(columns={"layer_name": "designation"})
    results = pd.concat([_placed(results, profiles, litter_cm), _soil_groups(profiles, notes)])
    edition = next((table.edition for table in tables if table.edition), None)
    return Snapshot(
        sites=_sites(profiles),
        horizons=horizons.filter(_OF_HORIZONS).dropna(subset="top_cm"),
        results=_numbered(results.filter(_OF_RESULTS)),
        credits=[_credit(str(name), rows, edition) for name, rows in profiles.groupby("survey")],
        files=list(dict.fromkeys(table.path for table in tables)),
        notes=notes,
    )


def _layers_and_results(
    tables: Sequence[WosisTable], chosen_ids: pd.Index, listed_ids: pd.Index, notes: list[Note]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The layers of the chosen profiles, once for each table that has them, and their results."""
    no_rows = pd.DataFrame(columns=[*LAYER, *_OF_A_LAYER], dtype="str")
    layers, results, unknown_codes = [no_rows], [_results("clay", no_rows)], []
    layers_by_code: dict[str, pd.MultiIndex] = {}
    for table in tables:
        rows = _layers(table, chosen_ids, listed_ids, notes)
        layers.append(rows.reindex(columns=no_rows.columns).astype("str"))
        rows_by_code = _rows_by_code(table, rows, notes)
        for code, rows_of_code in rows_by_code.items():
            if code in CODES:
                results.append(_results(code, _not_yet_read(table, code, rows_of_code, layers_by_code, notes)))
            elif rows_of_code.value_avg.count():
                unknown_codes.append(code.upper())
        other_titles = [title for title in rows.columns if title.partition("_")[0] not in rows_by_code]
        if unread := [title for title in other_titles if title not in _EXPECTED_TITLES]:
            notes.append(Note(f"Columns of {table.name} not loaded: {listing(unread, 12)}."))
    if unknown_codes:
        cause = f"these codes of WoSIS are not known, and were not loaded: {listing(unknown_codes, 30)}."
        notes.append(Note.warning(cause))
    return pd.concat(layers), pd.concat(results, ignore_index=True)


def _layers(table: WosisTable, chosen: pd.Index, listed: pd.Index, notes: list[Note]) -> pd.DataFrame:
    """A table's rows for the chosen profiles. A note tells of those whose profile is not listed at all."""
    lacks_its_values = table.subject in CODES and f"{table.subject}_value_avg" not in table.titles
    kept, strays = [], []
    for rows in table.parts([*LAYER, "value_avg"] if lacks_its_values else LAYER):
        ids = pd.Index(rows.profile_id)
        kept.append(rows.loc[chosen.get_indexer(ids) >= 0])  # `isin` would read all the ids for each part
        strays += list(ids[listed.get_indexer(ids) < 0].fillna("(empty)"))
    if strays:
        cause = (
            f"left out {counted(len(strays), 'row')} of {table.name}, because no position is given for the "
            f"profile_id {listing(dict.fromkeys(strays))}."
        )
        notes.append(Note.warning(cause, "Use the table of profiles that belongs to it."))
    rows = pd.concat(kept, ignore_index=True)
    # One format has 20 where another has 20.0, and both are the same layer.
    return rows.assign(**{title: rows[title].str.replace(r"\.0+$", "", regex=True) for title in LAYER[1:]})


def _rows_by_code(table: WosisTable, rows: pd.DataFrame, notes: list[Note]) -> dict[str, pd.DataFrame]:
    """By code, the rows of each property that a table has. The code is in its name, or starts its titles."""
    if "value_avg" in rows:
        return {_code_of(table, rows, notes): rows}
    codes = [title.removesuffix("_value_avg") for title in rows.columns if title.endswith("_value_avg")]
    rows_by_code = {}
    for code in codes:
        columns = rows.filter(regex=f"^{re.escape(code)}_")
        columns = columns.rename(columns=lambda title: title.partition("_")[2])
        rows_by_code[code] = rows[LAYER].join(columns.rename(columns=SAME))
    return rows_by_code


def _code_of(table: WosisTable, rows: pd.DataFrame, notes: list[Note]) -> str:
    """The code of a table of one property. The web service also has it in each row's id: wosis_latest_clay.12."""
    for title in rows.filter(["gml_id", "fid", "id"]).columns:
        codes = rows[title].str.extract(r"wosis_latest_([a-z0-9]+)\.", expand=False).dropna().unique()
        if len(codes) > 1:
            raise BisError(f"{table.name} mixes the properties {listing(codes)}.", "Give a table for each.")
        if len(codes):
            return str(codes[0])
    if table.subject is None:
        raise BisError(
            f"Neither the columns nor the name of {table.name} say which property it holds.",
            "Name the file after its layer in WoSIS, as wosis_latest_clay.csv is.",
        )
    if not table.edition:
        notes.append(Note(f"{table.name} was read as {CODES[table.subject][0]}, for the {table.subject} in its name."))
    return table.subject


def _not_yet_read(
    table: WosisTable, code: str, rows: pd.DataFrame, layers_by_code: dict[str, pd.MultiIndex], notes: list[Note]
) -> pd.DataFrame:
    """The rows whose layer no earlier table had for this code. Downloads may overlap, and a copy is no replicate."""
    rows = rows.dropna(subset="value_avg")
    layers = pd.MultiIndex.from_frame(rows[LAYER].fillna(""))
    earlier_layers = layers_by_code.get(code, layers[:0])
    layers_by_code[code] = earlier_layers.append(layers)
    is_repeated = layers.isin(earlier_layers)
    if is_repeated.any():
        repeated = counted(int(is_repeated.sum()), "row")
        notes.append(Note(f"Left out {repeated} of {table.name}, whose {code.upper()} an earlier table has too."))
    return rows[~is_repeated]


def _results(code: str, rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each measurement. Where the single ones cannot be told apart, their average stands for them."""
    rows = rows.reindex(columns=[*LAYER, *_OF_A_MEASUREMENT]).astype("str")
    arrays = (map(elements_of, rows[column]) for column in ("value", "method_options", "date"))
    measurements = []
    for index, mean, values, methods, dates in zip(rows.index, rows.value_avg, *arrays, strict=True):
        values = values or [mean]
        if len(methods) != len(values):
            methods = [", ".join(methods)] * len(values)
        other_dates = None
        if len(dates) != len(values):
            other_dates = ", ".join(dates) if len(set(dates)) > 1 else None
            dates = [dates[0] if dates else ""] * len(values)
        for value, method, date in zip(values, methods, dates, strict=True):
            measurements.append((index, value, method, date, other_dates))
    columns = ["index", "value", "method", "date", "several_dates"]
    single = pd.DataFrame(measurements, columns=columns).set_index("index").astype("str")
    methods = {text: f"{code.upper()}: {text}".removesuffix(": ") for text in single.method.unique()}
    single = single.assign(lab_method=single.pop("method").map(methods))
    return rows[[*LAYER, "licence"]].join(single, how="inner").assign(property=CODES[code][0], unit=CODES[code][1])


def _with_known_dates(results: pd.DataFrame, notes: list[Note]) -> pd.DataFrame:
    """The results with what is known of their dates. A warning names each date of which something is not kept."""
    date_by_text = {text: known_date(text) for text in results.date.unique()}
    losses = [f"'{text}' as {date.text or 'no date'}" for text, date in date_by_text.items() if date.has_lost_parts]
    losses += [f"'{dates}' as the first of them" for dates in results.several_dates.dropna().unique()]
    if losses:
        notes.append(Note.warning(f"some dates could not be kept whole. Read {listing(losses, 8)}."))
    dates = results.date.map({text: date.text for text, date in date_by_text.items()})
    return results.assign(observed_on=dates.astype("str"))


def _doubt_of_litter(layers: pd.DataFrame) -> list[Note]:
    """A property's table lacks the layers in which it was not measured, and those may be litter."""
    top_cm = pd.to_numeric(layers.upper_depth, errors="coerce").groupby(layers.profile_id).min()
    if not (count := int(((top_cm > 0) & (top_cm < _MOST_LITTER_CM)).sum())):
        return []
    cause = f"these tables lack the top of {counted(count, 'profile')}. If that is litter, their depths include it."
    return [Note.warning(cause, "Load all the properties at once, with organic carbon among them.")]


def _litter(horizons: pd.DataFrame, shift: bool, notes: list[Note]) -> pd.Series:
    """For each profile, by how many cm its depths are lessened so that its litter lies above zero."""
    is_litter = horizons.organic_surface.astype("str").str.lower().isin(["t", "true", "1"])
    tops = pd.to_numeric(horizons.upper_depth, errors="coerce").groupby([is_litter, horizons.profile_id]).min()
    tops_by_litter = tops.unstack(0).reindex(columns=[False, True])
    soil_top_cm, litter_top_cm = tops_by_litter[False], tops_by_litter[True]
    litter_cm = soil_top_cm[(litter_top_cm == 0) & (soil_top_cm > 0) & (soil_top_cm < _MOST_LITTER_CM)]
    if len(litter_cm):
        fate = "It was put above zero, as litter." if shift else "Depths count from the top of it, as asked."
        notes.append(Note(f"An organic surface layer is the top of {counted(len(litter_cm), 'profile')}. {fate}"))
    return litter_cm if shift else litter_cm[:0]


def _placed(rows: pd.DataFrame, profiles: pd.DataFrame, litter_cm: pd.Series) -> pd.DataFrame:
    """The rows with their survey and depths. One without a date gets the commonest of its profile."""
    their_profiles = profiles.loc[rows.profile_id].set_axis(rows.index)
    shift_cm = rows.profile_id.map(litter_cm).astype(float)
    depths = {
        name: (pd.to_numeric(rows[title], errors="coerce") - shift_cm).round(4).astype("str").fillna(rows[title])
        for name, title in (("top_cm", "upper_depth"), ("bottom_cm", "lower_depth"))
    }
    dates = rows.observed_on.fillna(their_profiles.observed_on) if "observed_on" in rows else their_profiles.observed_on
    return rows.assign(survey=their_profiles.survey, site=rows.profile_id, observed_on=dates, **depths)


def _numbered(results: pd.DataFrame) -> pd.DataFrame:
    results = results.reset_index(drop=True)
    by_value = results.sort_values("value", kind="stable")
    replicates = by_value.groupby([name for name in results if name not in ("value", "unit")], dropna=False)
    return results.assign(replicate=replicates.cumcount() + 1).sort_values(["site", "property"], kind="stable")


def _sites(profiles: pd.DataFrame) -> pd.DataFrame:
    """The names of the classifications, and the rest of what describes a profile, become labels."""
    stated = profiles.reindex(columns=["positional_uncertainty", "geom_accuracy"]).astype("str")
    degrees = (pd.to_numeric(stated.geom_accuracy, errors="coerce") * _METRES_PER_DEGREE).round(1).astype("str")
    accuracy = stated.positional_uncertainty.str.lower().str.replace("[−–]", "-", regex=True).map(_ACCURACY_M)
    labels = profiles.filter(regex="^c?(wrb|fao|usda|stx)_").join(profiles.filter(list(LABELS)).rename(columns=LABELS))
    sites = profiles[["survey", "profile_id", "longitude", "latitude"]].rename(columns={"profile_id": "site"})
    labels = labels.dropna(axis=1, how="all").add_prefix("label:")
    return sites.assign(accuracy_m=accuracy.astype("str").fillna(degrees)).join(labels)


def _soil_groups(profiles: pd.DataFrame, notes: list[Note]) -> pd.DataFrame:
    """Each profile's WRB group as a result, with the edition as its method."""
    named = profiles.reindex(columns=["wrb_reference_soil_group", "wrb_publication_year"]).astype("str")
    names = named.wrb_reference_soil_group
    groups = names.map(lambda text: class_of(STANDARD["wrb_group"], text), na_action="ignore")
    other_names = names[groups.isna()].dropna().unique()
    if len(other_names):
        notes.append(Note(f"These are no groups of the WRB, and were kept only as a label: {listing(other_names)}."))
    rows = profiles[["survey", "observed_on"]].assign(site=profiles.profile_id, property="wrb_group", value=groups)
    return rows.assign(lab_method="WRB " + named.wrb_publication_year).dropna(subset="value")


def _credit(survey: str, profiles: pd.DataFrame, edition: str | None) -> Credit:
    datasets = sorted(profiles.dataset_id.dropna().unique())
    licences = sorted(profiles.licence.dropna().unique())
    title = f"WoSIS: {', '.join(datasets)}".removesuffix(": ")
    which = {None: "", "latest": "wosis_latest, "}.get(edition, f"snapshot {edition}, ")
    return Credit(survey, title, None, "; ".join(licences) or None, _CITATION.format(which))
