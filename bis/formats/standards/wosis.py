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
from bis.soil.code_lists import STANDARD, class_of
from bis.soil.credits import Credit
from bis.soil.properties import Property

_EXTRA = {
    "totc": ("total_carbon", "g/kg", "Total carbon"),
    "ecec": ("effective_cec", "cmol/kg", "Effective cation exchange capacity"),
    "cecph8": ("cec_ph8", "cmol/kg", "Cation exchange capacity at pH 8"),
    "cfgr": ("coarse_fragments_by_mass", "%", "Fragments over 2 mm, by mass"),
    "phnf": ("ph_naf", "1", "pH in NaF"),
    **dict.fromkeys(("phetb1", "phpbyi"), ("phosphorus_bray_1", "mg/kg", "Phosphorus by Bray 1")),
    **dict.fromkeys(("phetm3", "phpmh3"), ("phosphorus_mehlich_3", "mg/kg", "Phosphorus by Mehlich 3")),
    **dict.fromkeys(("phetol", "phpols"), ("phosphorus_olsen", "mg/kg", "Phosphorus by Olsen")),
    "phprtn": ("phosphorus_retention", "%", "Phosphorus retention"),
    "phptot": ("total_phosphorus", "mg/kg", "Total phosphorus"),
    "phpwsl": ("phosphorus_water_soluble", "mg/kg", "Phosphorus that is soluble in water"),
    **{
        f"elco{n}": (f"ec_1_to_{n / 10:g}".replace(".", "_"), "dS/m", f"Conductivity at 1:{n / 10:g}")
        for n in (20, 25, 50)
    },
    **{
        f"bdws{end}": ("bulk_density_whole_soil", "g/cm3", "Bulk density of the whole soil, with its stones")
        for end in ("33", "ad", "fm", "od", "ns")
    },
    **{
        f"w{kind}{kpa:04}": (f"water_by_{basis}_{kpa}_kpa", unit, f"Water retained at {kpa} kPa, by {basis}")
        for kind, basis, unit in (("g", "mass", "g/100g"), ("v", "volume", "% v/v"))
        for kpa in (6, 10, 33, 100, 200, 500, 1500)
    },
}
"""By their WoSIS codes, the properties that are not built in: the name, the unit and the description of each."""
_BUILT_IN = {
    **{name: (name, "%") for name in ("clay", "silt", "sand")},
    **{"orgc": ("organic_carbon", "g/kg"), "orgm": ("organic_matter", "g/kg"), "nitkjd": ("total_nitrogen", "g/kg")},
    **{"phaq": ("ph_water", "1"), "phkc": ("ph_kcl", "1"), "phca": ("ph_cacl2", "1"), "cecph7": ("cec", "cmol/kg")},
    **{"tceq": ("calcium_carbonate", "g/kg"), "cfvo": ("coarse_fragments", "%")},
    "elcosp": ("electrical_conductivity", "dS/m"),
    **{f"bdfi{end}": ("bulk_density", "g/cm3") for end in ("33", "ad", "fm", "od", "ns")},
}
CODES = _BUILT_IN | {code: row[:2] for code, row in _EXTRA.items()}
PROPERTIES = {name: Property(name, unit, 0) for name, unit, _ in _EXTRA.values()} | {"wrb_group": STANDARD["wrb_group"]}
DESCRIPTIONS = {name: about for name, _, about in _EXTRA.values()}
_ACCURACY_M = {"circa 100 m": "100", "100 m - 1 km": "1000", "1 km - 10 km": "10000", "over 10 km": "100000"}
_SAME = {
    **{"dataset_code": "dataset_id", "profile_layer_id": "layer_id", "license": "licence", "method": "method_options"},
    **{"litter": "organic_surface", "cwrb_reference_soil_group": "wrb_reference_soil_group"},
    **{
        "cwrb_version": "wrb_publication_year",
        "cfao_major_group": "fao_major_group",
        "cstx_order_name": "usda_order_name",
    },
}
_LABELS = {"profile_code": "profile_code", "country_name": "country", "dataset_id": "dataset", "licence": "licence"}
_LAYER = ["profile_id", "upper_depth", "lower_depth"]
_ELEMENT = re.compile(r'"((?:[^"\\]|\\.)*)"|([^,{}"]+)')
_MOST_LITTER_CM = 40
_CITATION = "Through the World Soil Information Service (WoSIS), snapshot {}, of ISRIC - World Soil Information"


@dataclass
class Snapshot:
    """The chosen profiles as three sheets of text, with the credits of their surveys."""

    sites: pd.DataFrame
    horizons: pd.DataFrame
    results: pd.DataFrame
    credits: list[Credit]
    files: list[Path]
    notes: list[str] = field(default_factory=list)


Member = Path | zipfile.Path


def _members(paths: Sequence[Path]) -> Iterator[Member]:
    for path in paths:
        if path.is_dir():
            yield from sorted(path.rglob("wosis_*.tsv"))
        elif zipfile.is_zipfile(path):
            names = zipfile.ZipFile(path).namelist()
            yield from (zipfile.Path(path, each) for each in names if re.search(r"(^|/)wosis_\w+\.tsv$", each))
        elif path.is_file():
            yield path
        else:
            raise BisError(f"{path} does not exist. Check the path.")


def _parts(member: Member, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
    """The cells of a table that must have these columns, as text and some rows at a time."""
    try:
        with member.open("rb") as file:
            for part in pd.read_csv(
                file, sep="\t", dtype="str", na_values=["", "NA"], keep_default_na=False, chunksize=50_000
            ):
                rows = part.rename(columns=lambda title: _SAME.get(title, title))
                if lacking := [each for each in columns if each not in rows]:
                    raise BisError(
                        f"{member.name} lacks the column {listing(lacking)}. "
                        "Use the snapshot of 2019 or of 2023, as it was published."
                    )
                yield rows
    except (ValueError, zipfile.BadZipFile) as error:
        raise BisError(
            f"{member.name} is not a table of WoSIS as it was published ({error}). Download it again."
        ) from error


def _layers(member: Member, name: str, chosen: pd.Index, listed: pd.Index, notes: list[str]) -> pd.DataFrame:
    """A table's rows for the chosen profiles. A note tells of those whose profile is not listed at all."""
    kept, strays = [], []
    for rows in _parts(member, [*_LAYER, "value_avg"] if name in CODES else _LAYER):
        kept.append(rows[chosen.get_indexer(rows.profile_id) >= 0])  # `isin` would read all the ids for each part
        strays += list(rows.profile_id[listed.get_indexer(rows.profile_id) < 0].fillna("(empty)"))
    if strays:
        notes.append(
            f"Warning: left out {counted(len(strays), 'row')} of {member.name}, because the table of profiles lacks "
            f"the profile_id {listing(list(dict.fromkeys(strays)))}. Use the tables of one snapshot."
        )
    return pd.concat(kept, ignore_index=True)


def _chosen(rows: pd.DataFrame, srid: int, wanted: dict[str, Sequence[str]], notes: list[str]) -> pd.DataFrame:
    """The profiles of the wanted countries and datasets that lie where the database's CRS is used."""
    for column, names in wanted.items():
        known = rows[column].dropna().unique()
        for name in (name for name in names if name.lower() not in map(str.lower, known)):
            raise unknown(_LABELS[column], name, known)
        rows = rows[rows[column].str.lower().isin(map(str.lower, names))] if names else rows
    degrees = rows[["longitude", "latitude"]].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    xy = reproject(np.nan_to_num(degrees), 4326, srid)
    back = reproject(
        np.nan_to_num(xy, posinf=0, neginf=0), srid, 4326
    )  # a projection may fold the far side onto its area
    is_inside = in_area(xy, srid) & (np.abs(back - degrees) < 0.01).all(axis=1)
    if not is_inside.any():
        raise BisError(
            f"None of the {len(rows):,} profiles lies in the area of EPSG:{srid}. Use a database in their CRS."
        )
    if outside := int((~is_inside).sum()):
        notes.append(f"Left out {counted(outside, 'profile')} without a position in the area of EPSG:{srid}.")
    return rows[is_inside]


def _elements(cell: object) -> list[str]:
    """The elements of an array such as {1:5.4,2:8.2} or {"a = b, c = d"}, without their numbers."""
    if not isinstance(cell, str) or not cell.startswith("{"):
        return [cell] if isinstance(cell, str) else []
    found = (re.sub(r"\\(.)", r"\1", quoted) or plain for quoted, plain in _ELEMENT.findall(cell))
    return [text for each in found if (text := re.sub(r"^\s*\d+ ?: ?", "", each).strip())]


def _date(text: str) -> str | None:
    """The known start of a date such as 1986-10-6 or 1990-??-??."""
    found = re.match(r"(\d{4})(?:-(0?[1-9]|1[0-2])\b(?:-(0?[1-9]|[12]\d|3[01])\b)?)?", text)
    return found and "-".join(part.zfill(2) for part in found.groups() if part)


def _results(code: str, rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each measurement. Where the single ones cannot be told apart, their average stands for them."""
    rows = rows.reindex(columns=[*_LAYER, "value", "value_avg", "method_options", "date", "licence"])
    rows = rows.dropna(subset="value_avg")
    arrays = (map(_elements, rows[column]) for column in ("value", "method_options", "date"))
    found = []
    for index, mean, values, methods, dates in zip(rows.index, rows.value_avg, *arrays, strict=True):
        if len(methods) != len(values):
            methods = [", ".join(methods)] * len(values or [mean])
        dates = dates if len(dates) == len(methods) else [dates[0] if dates else ""] * len(methods)
        found += [(index, *each) for each in zip(values or [mean], methods, dates, strict=False)]
    single = pd.DataFrame(found, columns=["index", "value", "method", "date"]).set_index("index").astype("str")
    methods = {text: f"{code.upper()}: {text}".removesuffix(": ") for text in single.method.unique()}
    dates = {text: _date(text) for text in single.date.unique()}
    single = single.assign(lab_method=single.pop("method").map(methods), observed_on=single.pop("date").map(dates))
    return rows[[*_LAYER, "licence"]].join(single, how="inner").assign(property=CODES[code][0], unit=CODES[code][1])


def _tables_in(member: Member, code: str, rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """By code, the rows of each property that a file has."""
    if "value_avg" in rows:
        return {code: rows}
    codes = [title.removesuffix("_value_avg") for title in rows if title.endswith("_value_avg")]
    own = {each: rows.filter(regex=f"^{each}_").rename(columns=lambda t: t.partition("_")[2]) for each in codes}
    return {each: rows[_LAYER].join(columns.rename(columns=_SAME)) for each, columns in own.items()}


def read_snapshot(
    paths: Sequence[Path], srid: int, survey: str | None, wanted: dict[str, Sequence[str]], shift_litter: bool
) -> Snapshot:
    """Read a snapshot's folder, zip file or tables. Without a `survey`, each of its datasets becomes one."""
    members = {re.sub(r"^wosis_[a-z0-9]+_|\.tsv$", "", each.name.lower()): each for each in _members(paths)}
    if "profiles" not in members:
        raise BisError(
            "There is no table wosis_*_profiles.tsv. Give the snapshot's zip file, its folder or its tables."
        )
    first, notes, strange = members.pop("profiles"), list[str](), []
    listed = pd.concat(_parts(first, ["profile_id", "dataset_id", "country_name", "longitude", "latitude"]))
    profiles = _chosen(listed, srid, wanted, notes).set_index("profile_id", drop=False).rename_axis(None)
    chosen_ids, listed_ids = profiles.index.unique(), pd.Index(listed.profile_id).unique()
    layers, results = [], []
    for name in [name for name in members if name not in ("sites", "observations", "attributes")]:
        rows = _layers(members[name], name, chosen_ids, listed_ids, notes)
        layers.append(rows.reindex(columns=[*_LAYER, "layer_name", "organic_surface", "licence"]))
        for code, own in _tables_in(members[name], name, rows).items():
            strange += [code.upper()] * (code not in CODES and bool(own.value_avg.count()))
            results += [_results(code, own)] if code in CODES else []
    if not layers:
        raise BisError("There is only the table of profiles. Give the tables of layers or of properties with it.")
    if strange:
        notes.append(f"Warning: these codes of WoSIS are not known, and were not loaded: {listing(strange, 30)}.")
    horizons, found = pd.concat(layers), pd.concat(results or [_results("clay", layers[0][:0])], ignore_index=True)
    terms = pd.concat([horizons, found])[["profile_id", "licence"]].dropna().drop_duplicates().sort_values("licence")
    dated = found.groupby(["profile_id", "observed_on"]).size().sort_values(kind="stable").reset_index()
    profiles = profiles.assign(
        survey=survey or "wosis_" + profiles.dataset_id.fillna("other"),
        licence=terms.groupby("profile_id").licence.agg("; ".join),
        observed_on=dated.groupby("profile_id").observed_on.last(),
    )
    horizons = horizons.groupby(_LAYER, dropna=False, sort=False).first().reset_index()
    litter = _litter(horizons, shift_litter, notes)
    edition = first.name.split("_")[1] if first.name.startswith("wosis_") else ""
    return Snapshot(
        _sites(profiles),
        _placed(horizons, profiles, litter)
        .rename(columns={"layer_name": "designation"})
        .filter(_OF_HORIZONS)
        .dropna(subset="top_cm"),
        _numbered(pd.concat([_placed(found, profiles, litter), _soil_groups(profiles, notes)]).filter(_OF_RESULTS)),
        [_credit(str(name), own, edition) for name, own in profiles.groupby("survey")],
        [each for path in paths for each in (sorted(path.rglob("wosis_*.tsv")) if path.is_dir() else [path])],
        notes,
    )


_OF_HORIZONS = ["survey", "site", "observed_on", "top_cm", "bottom_cm", "designation"]
_OF_RESULTS = [*_OF_HORIZONS[:5], "property", "value", "unit", "lab_method"]


def _litter(horizons: pd.DataFrame, shift: bool, notes: list[str]) -> pd.Series:
    """For each profile, by how many cm its depths are lessened so that its litter lies above zero."""
    is_litter = horizons.organic_surface.astype("str").str.lower().isin(["t", "true", "1"])
    tops = pd.to_numeric(horizons.upper_depth, errors="coerce").groupby([is_litter, horizons.profile_id]).min()
    tops = tops.unstack(0).reindex(columns=[False, True])
    thick = tops[False][(tops[True] == 0) & (tops[False] > 0) & (tops[False] < _MOST_LITTER_CM)]
    if len(thick):
        start = f"an organic surface layer is the top of {counted(len(thick), 'profile')}"
        fate = "It was put above zero, as litter." if shift else "Depths count from the top of it, as asked."
        notes.append(f"{start.capitalize()}. {fate}")
    return thick if shift else thick[:0]


def _placed(rows: pd.DataFrame, profiles: pd.DataFrame, litter: pd.Series) -> pd.DataFrame:
    """The rows with their survey and depths. One without a date gets the commonest of its profile."""
    own, shift = profiles.loc[rows.profile_id].set_axis(rows.index), rows.profile_id.map(litter)
    depths = {
        name: (pd.to_numeric(rows[title], errors="coerce") - shift).round(4).astype("str").fillna(rows[title])
        for name, title in (("top_cm", "upper_depth"), ("bottom_cm", "lower_depth"))
    }
    dates = rows.observed_on.fillna(own.observed_on) if "observed_on" in rows else own.observed_on
    return rows.assign(survey=own.survey, site=rows.profile_id, observed_on=dates, **depths)


def _numbered(results: pd.DataFrame) -> pd.DataFrame:
    results = results.sort_values("value", kind="stable", ignore_index=True)
    same = results.groupby([name for name in results if name not in ("value", "unit")], dropna=False)
    return results.assign(replicate=same.cumcount() + 1).sort_values(["site", "property"], kind="stable")


def _sites(profiles: pd.DataFrame) -> pd.DataFrame:
    """The names of the classifications, and the rest of what describes a profile, become labels."""
    stated = profiles.reindex(columns=["positional_uncertainty", "geom_accuracy"]).astype("str")
    degrees = (pd.to_numeric(stated.geom_accuracy, errors="coerce") * 111_000).round(1).astype("str")
    accuracy = stated.positional_uncertainty.str.lower().str.replace("[−–]", "-", regex=True).map(_ACCURACY_M)
    labels = profiles.filter(regex="^c?(wrb|fao|usda|stx)_").join(profiles.filter(_LABELS).rename(columns=_LABELS))
    sites = profiles[["survey", "profile_id", "longitude", "latitude"]].rename(columns={"profile_id": "site"})
    labels = labels.dropna(axis=1, how="all").add_prefix("label:")
    return sites.assign(accuracy_m=accuracy.astype("str").fillna(degrees)).join(labels)


def _soil_groups(profiles: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Each profile's WRB group as a result, with the edition as its method."""
    named = profiles.reindex(columns=["wrb_reference_soil_group", "wrb_publication_year"]).astype("str")
    names = named.wrb_reference_soil_group
    groups = names.map(lambda text: class_of(STANDARD["wrb_group"], text), na_action="ignore")
    if len(others := names[groups.isna()].dropna().unique()):
        notes.append(f"These are no groups of the WRB, and were kept only as a label: {listing(others)}.")
    rows = profiles[["survey", "observed_on"]].assign(site=profiles.profile_id, property="wrb_group", value=groups)
    return rows.assign(lab_method="WRB " + named.wrb_publication_year).dropna(subset="value")


def _credit(survey: str, profiles: pd.DataFrame, edition: str) -> Credit:
    datasets, licences = (sorted(profiles[each].dropna().unique()) for each in ("dataset_id", "licence"))
    title = f"WoSIS: {', '.join(datasets)}"
    return Credit(survey, title, None, "; ".join(licences) or None, _CITATION.format(edition))
