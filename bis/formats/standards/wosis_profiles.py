"""The profiles that the tables of WoSIS list, and the choice among them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing, unknown
from bis.formats.gis.positions import in_area, reproject
from bis.formats.standards.wosis_cells import elements_of
from bis.formats.standards.wosis_files import AS_TEXT, POSITION, WosisTable
from bis.messages import AddOption, Note
from bis.stats.arrays import Floats, Mask

LABELS = {"profile_code": "profile_code", "country_name": "country", "datasets": "dataset", "licence": "licence"}
"""The columns of a profile that become labels, with the labels' names."""
OF_A_PROFILE = ["profile_id", "profile_code", "dataset_id", "country_name", "positional_uncertainty", "geom_accuracy"]
"""What a table of layers may repeat of their profile, besides its position."""
_SAME_PLACE_DEGREES = 0.01


def listed_profiles(tables: Sequence[WosisTable], latitude_first: bool) -> pd.DataFrame:
    """A row for each profile: from the tables of profiles, or else from the layers that have a position."""
    sources = [table for table in tables if table.lists_profiles] or [table for table in tables if table.has_positions]
    if not sources:
        raise BisError(
            f"There are no positions in {listing((table.name for table in tables), 3)}.",
            "Also give the table of profiles, such as wosis_202312_profiles.tsv or wosis_latest_profiles.csv.",
        )
    parts = [_profiles_in(table, rows, latitude_first) for table in sources for rows in table.parts(["profile_id"])]
    rows = pd.concat(parts, ignore_index=True).dropna(subset="profile_id")
    is_unreadable = ~np.isfinite(_degrees(rows).sum(axis=1))
    rows.loc[is_unreadable, POSITION] = None  # another row of the profile may have it
    degrees = pd.DataFrame(_degrees(rows), rows.profile_id).groupby(level=0)
    spread = (degrees.max() - degrees.min()).max(axis=1)
    if len(moved := spread.index[spread > _SAME_PLACE_DEGREES]):
        cause = f"The profile_id {listing(moved, 5)} has several positions."
        raise BisError(cause, "Use the tables of one edition of WoSIS, in one format.")
    rows = rows.groupby("profile_id", sort=False).first().reset_index()
    rows = rows.reindex(columns=list(dict.fromkeys([*rows.columns, "dataset_id", "country_name"]))).astype("str")
    # The web service lists all the datasets that have a profile. The first of them gives the survey.
    datasets = rows.dataset_id.map(elements_of)
    return rows.assign(
        dataset_id=datasets.map(lambda names: names[0] if names else None).astype("str"),
        datasets=datasets.map(lambda names: ", ".join(names) or None).astype("str"),
    )


def _profiles_in(table: WosisTable, rows: pd.DataFrame, latitude_first: bool) -> pd.DataFrame:
    rows = _with_position(table, rows, latitude_first)
    if table.lists_profiles:
        return rows
    for title in ("dataset_id", "profile_code"):  # which may have the property's code before it
        prefixed = rows.filter(regex=f"_{title}$")
        if title not in rows and len(prefixed.columns):
            rows = rows.assign(**{title: prefixed.bfill(axis=1).iloc[:, 0]})
    return rows.filter([*OF_A_PROFILE, *POSITION]).drop_duplicates()


def _with_position(table: WosisTable, rows: pd.DataFrame, latitude_first: bool) -> pd.DataFrame:
    """The rows with a longitude and a latitude. Unless they are titled so, the web service may give either first."""
    if set(POSITION) <= set(rows.columns):
        return rows
    if {"x", "y"} <= set(rows.columns):
        pairs = rows[["x", "y"]]
    elif titles := [title for title in AS_TEXT if title in rows]:
        pairs = rows[titles[0]].str.extract(r"(?i)POINT ?\(+ ?([-\d.e]+) ([-\d.e]+)")
    else:
        remedy = "Download it again with its geometry, or as it was published."
        raise BisError(f"{table.name} lacks the columns longitude and latitude.", remedy)
    longitude, latitude = (1, 0) if latitude_first else (0, 1)
    rows = rows.assign(longitude=pairs.iloc[:, longitude], latitude=pairs.iloc[:, latitude])
    longitudes, latitudes = np.abs(_degrees(rows)).T
    if not latitude_first and ((latitudes > 90) & (latitudes <= 180) & (longitudes <= 90)).any():
        cause = f"The positions in {table.name} have the latitude first, as their second number goes beyond 90."
        raise BisError(cause, AddOption("latitude_first", True) + ".")
    return rows


def _degrees(rows: pd.DataFrame) -> Floats:
    return rows[POSITION].apply(pd.to_numeric, errors="coerce").to_numpy(float)


def _lie_in_area(degrees: Floats, srid: int | None) -> Mask:
    if srid is None:
        return (np.abs(degrees[:, 0]) <= 180) & (np.abs(degrees[:, 1]) <= 90)
    xy = reproject(np.nan_to_num(degrees), 4326, srid)
    # A projection may fold the far side of the earth onto its area, and such a position does not come back.
    back = reproject(np.nan_to_num(xy, posinf=0, neginf=0), srid, 4326)
    return in_area(xy, srid) & (np.abs(back - degrees) < _SAME_PLACE_DEGREES).all(axis=1)


def chosen_profiles(
    rows: pd.DataFrame, srid: int | None, countries: Sequence[str], datasets: Sequence[str], notes: list[Note]
) -> pd.DataFrame:
    """The profiles of the wanted countries and datasets that lie where the database's CRS, if any, is used."""
    for column, what, names in (("country_name", "country", countries), ("dataset_id", "dataset", datasets)):
        known = rows[column].dropna().unique()
        for name in names:
            if name.lower() not in map(str.lower, known):
                raise unknown(what, name, known)
        if names:
            rows = rows[rows[column].str.lower().isin([name.lower() for name in names])]
    if not len(rows):
        raise BisError("The tables hold no profiles.", "Download them again, for an area that has some.")
    degrees = _degrees(rows)
    if np.isnan(degrees).all():
        raise BisError(
            "No profile has a position that can be read as numbers.", "Use the tables as they were published."
        )
    is_inside = _lie_in_area(degrees, srid)
    area = f"in the area of EPSG:{srid}" if srid else "on the earth"
    if not is_inside.any():
        cause = f"None of the {len(rows):,} profiles lies {area}."
        if _lie_in_area(degrees[:, ::-1], srid).any():
            swap = "If their X is the latitude, " + AddOption("latitude_first", True)
            raise BisError(cause, swap + ". If not, use a database in their CRS.")
        raise BisError(cause, "Use a database in their CRS.")
    if outside := int((~is_inside).sum()):
        notes.append(Note(f"Left out {counted(outside, 'profile')} without a position {area}."))
    return rows[is_inside]
