"""The tables of a WoSIS snapshot, ISRIC's collection of the world's soil profiles (Batjes and others 2020, 2024).

The snapshot of 2023 has a table for each property. That of 2019 has tables of layers, with columns for each property.
"""

import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing, unknown
from bis.formats.gis.positions import in_area, reproject
from bis.formats.standards.wosis_codes import CODES, DESCRIPTIONS, PROPERTIES
from bis.messages import Note
from bis.soil.code_lists import STANDARD, class_of
from bis.soil.credits import Credit

__all__ = ["DESCRIPTIONS", "PROPERTIES", "Snapshot", "read_snapshot"]

_ACCURACY_M = {"circa 100 m": "100", "100 m - 1 km": "1000", "1 km - 10 km": "10000", "over 10 km": "100000"}
_SAME = {
    "dataset_code": "dataset_id",
    "profile_layer_id": "layer_id",
    "license": "licence",
    "method": "method_options",
    "litter": "organic_surface",
    "cwrb_reference_soil_group": "wrb_reference_soil_group",
    "cwrb_version": "wrb_publication_year",
    "cfao_major_group": "fao_major_group",
    "cstx_order_name": "usda_order_name",
}
"""Titles that differ between the snapshots, each with the one that is used here."""
_LABELS = {"profile_code": "profile_code", "country_name": "country", "dataset_id": "dataset", "licence": "licence"}
_LAYER = ["profile_id", "upper_depth", "lower_depth"]
_ELEMENT = re.compile(r'"((?:[^"\\]|\\.)*)"|([^,{}"]+)')
_MOST_LITTER_CM = 40
_METRES_PER_DEGREE = 111_000
_OF_HORIZONS = ["survey", "site", "observed_on", "top_cm", "bottom_cm", "designation"]
_OF_RESULTS = ["survey", "site", "observed_on", "top_cm", "bottom_cm", "property", "value", "unit", "lab_method"]
_CITATION = "Through the World Soil Information Service (WoSIS), snapshot {}, of ISRIC - World Soil Information"


@dataclass
class Snapshot:
    """The chosen profiles as three sheets of text, with the credits of their surveys."""

    sites: pd.DataFrame
    horizons: pd.DataFrame
    results: pd.DataFrame
    credits: list[Credit]
    files: list[Path]
    notes: list[Note] = field(default_factory=list)


Member = Path | zipfile.Path


def _members(paths: Sequence[Path]) -> Iterator[Member]:
    for path in paths:
        if path.is_dir():
            yield from sorted(path.rglob("wosis_*.tsv"))
        elif zipfile.is_zipfile(path):
            names = zipfile.ZipFile(path).namelist()
            yield from (zipfile.Path(path, name) for name in names if re.search(r"(^|/)wosis_\w+\.tsv$", name))
        elif path.is_file():
            yield path
        else:
            raise BisError(f"{path} does not exist.", "Check the path.")


def _parts(member: Member, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
    """The cells of a table that must have these columns, as text and some rows at a time."""
    try:
        with member.open("rb") as file:
            for part in pd.read_csv(
                file, sep="\t", dtype="str", na_values=["", "NA"], keep_default_na=False, chunksize=50_000
            ):
                rows = part.rename(columns=lambda title: _SAME.get(title, title))
                if lacking := [column for column in columns if column not in rows]:
                    raise BisError(
                        f"{member.name} lacks the column {listing(lacking)}.",
                        "Use the snapshot of 2019 or of 2023, as it was published.",
                    )
                yield rows
    except (ValueError, zipfile.BadZipFile) as error:
        raise BisError(
            f"{member.name} is not a table of WoSIS as it was published ({error}).", "Download it again."
        ) from error


def _layers(member: Member, name: str, chosen: pd.Index, listed: pd.Index, notes: list[Note]) -> pd.DataFrame:
    """A table's rows for the chosen profiles. A note tells of those whose profile is not listed at all."""
    kept, strays = [], []
    for rows in _parts(member, [*_LAYER, "value_avg"] if name in CODES else _LAYER):
        ids = pd.Index(rows.profile_id)
        kept.append(rows.loc[chosen.get_indexer(ids) >= 0])  # `isin` would read all the ids for each part
        strays += list(ids[listed.get_indexer(ids) < 0].fillna("(empty)"))
    if strays:
        cause = (
            f"left out {counted(len(strays), 'row')} of {member.name}, because the table of profiles lacks the "
            f"profile_id {listing(dict.fromkeys(strays))}."
        )
        notes.append(Note.warning(cause, "Use the tables of one snapshot."))
    return pd.concat(kept, ignore_index=True)


def _chosen(rows: pd.DataFrame, srid: int, wanted: dict[str, Sequence[str]], notes: list[Note]) -> pd.DataFrame:
    """The profiles of the wanted countries and datasets that lie where the database's CRS is used."""
    for column, names in wanted.items():
        known = rows[column].dropna().unique()
        for name in names:
            if name.lower() not in map(str.lower, known):
                raise unknown(_LABELS[column], name, known)
        if names:
            rows = rows[rows[column].str.lower().isin([name.lower() for name in names])]
    degrees = rows[["longitude", "latitude"]].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    xy = reproject(np.nan_to_num(degrees), 4326, srid)
    # A projection may fold the far side of the earth onto its area, and such a position does not come back.
    back = reproject(np.nan_to_num(xy, posinf=0, neginf=0), srid, 4326)
    is_inside = in_area(xy, srid) & (np.abs(back - degrees) < 0.01).all(axis=1)
    if not is_inside.any():
        raise BisError(
            f"None of the {len(rows):,} profiles lies in the area of EPSG:{srid}.", "Use a database in their CRS."
        )
    if outside := int((~is_inside).sum()):
        notes.append(Note(f"Left out {counted(outside, 'profile')} without a position in the area of EPSG:{srid}."))
    return rows[is_inside]


def _elements(cell: object) -> list[str]:
    """The elements of an array such as {1:5.4,2:8.2} or {"a = b, c = d"}, without their numbers."""
    if not isinstance(cell, str):
        return []
    if not cell.startswith("{"):
        return [cell]
    elements = (re.sub(r"\\(.)", r"\1", quoted) or plain for quoted, plain in _ELEMENT.findall(cell))
    unnumbered = (re.sub(r"^\s*\d+ ?: ?", "", element).strip() for element in elements)
    return list(filter(None, unnumbered))


def _date(text: str) -> str | None:
    """The known start of a date such as 1986-10-6 or 1990-??-??."""
    start = re.match(r"(\d{4})(?:-(0?[1-9]|1[0-2])\b(?:-(0?[1-9]|[12]\d|3[01])\b)?)?", text)
    return start and "-".join(part.zfill(2) for part in start.groups() if part)


def _results(code: str, rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each measurement. Where the single ones cannot be told apart, their average stands for them."""
    rows = rows.reindex(columns=[*_LAYER, "value", "value_avg", "method_options", "date", "licence"])
    rows = rows.dropna(subset="value_avg")
    arrays = (map(_elements, rows[column]) for column in ("value", "method_options", "date"))
    measurements = []
    for index, mean, values, methods, dates in zip(rows.index, rows.value_avg, *arrays, strict=True):
        if len(methods) != len(values):
            methods = [", ".join(methods)] * len(values or [mean])
        if len(dates) != len(methods):
            dates = [dates[0] if dates else ""] * len(methods)
        for value, method, date in zip(values or [mean], methods, dates, strict=False):
            measurements.append((index, value, method, date))
    single = pd.DataFrame(measurements, columns=["index", "value", "method", "date"]).set_index("index").astype("str")
    methods = {text: f"{code.upper()}: {text}".removesuffix(": ") for text in single.method.unique()}
    dates = {text: _date(text) for text in single.date.unique()}
    single = single.assign(lab_method=single.pop("method").map(methods), observed_on=single.pop("date").map(dates))
    return rows[[*_LAYER, "licence"]].join(single, how="inner").assign(property=CODES[code][0], unit=CODES[code][1])


def _tables_in(name: str, rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """By code, the rows of each property that a table has. The code is its name (2023), or starts its titles (2019)."""
    if "value_avg" in rows:
        return {name: rows}
    codes = [title.removesuffix("_value_avg") for title in rows.columns if title.endswith("_value_avg")]
    rows_by_code = {}
    for code in codes:
        columns = rows.filter(regex=f"^{code}_").rename(columns=lambda title: title.partition("_")[2])
        rows_by_code[code] = rows[_LAYER].join(columns.rename(columns=_SAME))
    return rows_by_code


def read_snapshot(
    paths: Sequence[Path], srid: int, survey: str | None, wanted: dict[str, Sequence[str]], shift_litter: bool
) -> Snapshot:
    """Read a snapshot's folder, zip file or tables. Without a `survey`, each of its datasets becomes one."""
    members = {re.sub(r"^wosis_[a-z0-9]+_|\.tsv$", "", member.name.lower()): member for member in _members(paths)}
    if "profiles" not in members:
        remedy = "Give the snapshot's zip file, its folder or its tables."
        raise BisError("There is no table wosis_*_profiles.tsv.", remedy)
    notes: list[Note] = []
    profile_table = members.pop("profiles")
    listed = pd.concat(_parts(profile_table, ["profile_id", "dataset_id", "country_name", "longitude", "latitude"]))
    profiles = _chosen(listed, srid, wanted, notes).set_index("profile_id", drop=False).rename_axis(None)
    layers, results = _layers_and_results(members, profiles.index.unique(), pd.Index(listed.profile_id).unique(), notes)
    licences = pd.concat([layers, results])[["profile_id", "licence"]].dropna().drop_duplicates().sort_values("licence")
    rarest_dates_first = results.groupby(["profile_id", "observed_on"]).size().sort_values(kind="stable").reset_index()
    profiles = profiles.assign(
        survey=survey or "wosis_" + profiles.dataset_id.fillna("other"),
        licence=licences.groupby("profile_id").licence.agg("; ".join),
        observed_on=rarest_dates_first.groupby("profile_id").observed_on.last(),
    )
    layers = layers.groupby(_LAYER, dropna=False, sort=False).first().reset_index()
    litter_cm = _litter(layers, shift_litter, notes)
    horizons = _placed(layers, profiles, litter_cm).rename(columns={"layer_name": "designation"})
    results = pd.concat([_placed(results, profiles, litter_cm), _soil_groups(profiles, notes)])
    edition = profile_table.name.split("_")[1] if profile_table.name.startswith("wosis_") else ""
    files = []
    for path in paths:
        files += sorted(path.rglob("wosis_*.tsv")) if path.is_dir() else [path]
    return Snapshot(
        sites=_sites(profiles),
        horizons=horizons.filter(_OF_HORIZONS).dropna(subset="top_cm"),
        results=_numbered(results.filter(_OF_RESULTS)),
        credits=[_credit(str(name), rows, edition) for name, rows in profiles.groupby("survey")],
        files=files,
        notes=notes,
    )


def _layers_and_results(
    members: dict[str, Member], chosen_ids: pd.Index, listed_ids: pd.Index, notes: list[Note]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The layers of the chosen profiles, once for each table that has them, and their results."""
    layers, results, unknown_codes = [], [], []
    for name, member in members.items():
        if name in ("sites", "observations", "attributes"):
            continue
        rows = _layers(member, name, chosen_ids, listed_ids, notes)
        layers.append(rows.reindex(columns=[*_LAYER, "layer_name", "organic_surface", "licence"]))
        for code, rows_of_code in _tables_in(name, rows).items():
            if code in CODES:
                results.append(_results(code, rows_of_code))
            elif rows_of_code.value_avg.count():
                unknown_codes.append(code.upper())
    if not layers:
        raise BisError("There is only the table of profiles.", "Give the tables of layers or of properties with it.")
    if unknown_codes:
        cause = f"these codes of WoSIS are not known, and were not loaded: {listing(unknown_codes, 30)}."
        notes.append(Note.warning(cause))
    if not results:
        results.append(_results("clay", layers[0][:0]))  # no rows, but all the columns
    return pd.concat(layers), pd.concat(results, ignore_index=True)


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
    shift_cm = rows.profile_id.map(litter_cm)
    depths = {
        name: (pd.to_numeric(rows[title], errors="coerce") - shift_cm).round(4).astype("str").fillna(rows[title])
        for name, title in (("top_cm", "upper_depth"), ("bottom_cm", "lower_depth"))
    }
    dates = rows.observed_on.fillna(their_profiles.observed_on) if "observed_on" in rows else their_profiles.observed_on
    return rows.assign(survey=their_profiles.survey, site=rows.profile_id, observed_on=dates, **depths)


def _numbered(results: pd.DataFrame) -> pd.DataFrame:
    results = results.sort_values("value", kind="stable", ignore_index=True)
    replicates = results.groupby([name for name in results if name not in ("value", "unit")], dropna=False)
    return results.assign(replicate=replicates.cumcount() + 1).sort_values(["site", "property"], kind="stable")


def _sites(profiles: pd.DataFrame) -> pd.DataFrame:
    """The names of the classifications, and the rest of what describes a profile, become labels."""
    stated = profiles.reindex(columns=["positional_uncertainty", "geom_accuracy"]).astype("str")
    degrees = (pd.to_numeric(stated.geom_accuracy, errors="coerce") * _METRES_PER_DEGREE).round(1).astype("str")
    accuracy = stated.positional_uncertainty.str.lower().str.replace("[−–]", "-", regex=True).map(_ACCURACY_M)
    labels = profiles.filter(regex="^c?(wrb|fao|usda|stx)_").join(
        profiles.filter(list(_LABELS)).rename(columns=_LABELS)
    )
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


def _credit(survey: str, profiles: pd.DataFrame, edition: str) -> Credit:
    datasets = sorted(profiles.dataset_id.dropna().unique())
    licences = sorted(profiles.licence.dropna().unique())
    title = f"WoSIS: {', '.join(datasets)}"
    return Credit(survey, title, None, "; ".join(licences) or None, _CITATION.format(edition))
