"""Finding the tables of WoSIS among files, and reading them under one set of titles.

A snapshot has text files with tabs. The web service, `wosis_latest`, gives the same tables in any format of a GIS.
"""

import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np
import pandas as pd

from bis.errors import BisError, listing
from bis.formats.files import unpacked
from bis.formats.gis.positions import parse_crs, reproject
from bis.formats.read_options import ReadOptions
from bis.formats.standards.wosis_codes import CODES
from bis.formats.tables.table_files import read_table
from bis.messages import Note

LAYER = ["profile_id", "upper_depth", "lower_depth"]
POSITION = ["longitude", "latitude"]
SAME = {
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
"""Titles that differ between the editions, each with the one that is used here."""
_LONG_TITLES = (
    *("upper_depth", "lower_depth", "method_options", "organic_surface", "country_name", "profile_code"),
    *("positional_uncertainty", "geom_accuracy", "profile_layer_id", "dataset_code"),
)
_CUT_SHORT = {title[:10]: title for title in _LONG_TITLES}
"""A shapefile keeps ten letters of a title."""
AS_TEXT = ("wkt", "geom", "geometry", "the_geom", "msgeometry")
"""The titles under which a position is written as POINT (5.4 52.2)."""
_GIS_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json")
_SUFFIXES = (".tsv", ".csv", *_GIS_SUFFIXES)
_EDITION = re.compile(r"wosis_(latest|\d{6})(?![a-z0-9])")
_HEADER_BYTES = 2**16


def _in_our_words(title: str) -> str:
    title = "_".join(title.lower().split())
    title = _CUT_SHORT.get(title, title)
    return SAME.get(title, title)


@dataclass(frozen=True)
class WosisTable:
    """A table, which may be a `member` of a zip file and a `layer` of a GIS file."""

    path: Path
    member: str | None
    layer: str | None
    titles: tuple[str, ...]

    @property
    def file_name(self) -> str:
        """The name of its own file."""
        return PurePosixPath(self.member).name if self.member else self.path.name

    @property
    def name(self) -> str:
        """What messages call it."""
        is_one_of_several = self.layer and self.layer != PurePosixPath(self.file_name).stem
        return f"{self.file_name} ({self.layer})" if is_one_of_several else self.file_name

    @property
    def _names(self) -> list[str]:
        return [name.lower() for name in (self.layer, PurePosixPath(self.file_name).stem) if name]

    @property
    def edition(self) -> str | None:
        """'latest', or the year and month of a snapshot, if its name says so."""
        return next((match[1] for match in map(_EDITION.search, self._names) if match), None)

    @property
    def subject(self) -> str | None:
        """The word after the edition in its name, such as 'profiles' or 'clay', or else the one code in that name."""
        for name in self._names:
            if after_edition := re.search(_EDITION.pattern + "_([a-z0-9]+)", name):
                return after_edition[2]
            if len(codes := set(re.findall("[a-z0-9]+", name)) & CODES.keys()) == 1:
                return codes.pop()
        return None

    @property
    def lists_profiles(self) -> bool:
        """Whether it has a row for each profile."""
        has_their_columns = {"profile_id", "dataset_id", "country_name"} <= set(self.titles)
        has_accuracy = bool({"geom_accuracy", "positional_uncertainty"} & set(self.titles))
        is_named_so = self.subject == "profiles" or self.file_name.lower().endswith("_profiles.tsv")
        return "upper_depth" not in self.titles and (is_named_so or (has_their_columns and has_accuracy))

    @property
    def has_positions(self) -> bool:
        """Whether its rows say where their profiles are."""
        titles = set(self.titles)
        return bool(self.layer or set(POSITION) <= titles or {"x", "y"} <= titles or titles & set(AS_TEXT))

    @property
    def is_recognised(self) -> bool:
        """Whether its columns show it to be of WoSIS, whatever its name."""
        if not set(LAYER) <= set(self.titles):
            return self.lists_profiles and "profile_id" in self.titles and "dataset_id" in self.titles
        of_a_property = [{f"{code}_value_avg", f"{code}_value"} for code in CODES] + [{"value_avg", "method_options"}]
        is_named_so = bool(self.edition) and "layer_id" in self.titles
        return is_named_so or any(titles <= set(self.titles) for titles in of_a_property)

    def parts(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        """The cells of a table that must have these columns, as text and some rows at a time."""
        if lacking := [column for column in columns if column not in self.titles]:
            remedy = "Use a snapshot, or a table of wosis_latest, as it was published."
            raise BisError(f"{self.name} lacks the column {listing(lacking)}.", remedy)
        if not self.file_name.lower().endswith(".tsv") or self.edition == "latest":
            yield self._whole
            return
        try:  # a snapshot's tables are too large to hold at once
            with _opened(self.path, self.member) as file:
                reading = pd.read_csv(
                    file, sep="\t", dtype="str", na_values=["", "NA"], keep_default_na=False, chunksize=50_000
                )
                yield from (_with_our_titles(part) for part in reading)
        except (ValueError, zipfile.BadZipFile) as error:
            cause = f"{self.name} is not a table of WoSIS as it was published ({error})."
            raise BisError(cause, "Download it again.") from error

    @property
    def _whole(self) -> pd.DataFrame:
        with unpacked(self.path, [_SUFFIXES], self.member) as (file, _):
            table = read_table(file, ReadOptions(sheet=self.layer), ["profile_id", "dataset_id", "upper_depth"])
        for position, reason in table.broken.items():
            raise BisError(f"{self.name}, row {table.rows[position]}: " + reason.cause, reason.remedy)
        rows = table.cells.set_axis(table.header, axis=1)
        rows = rows.mask(rows.isin(["", "NA"]))
        rows = rows.replace(r"^(\d+)\.0$", r"\1", regex=True)  # the id 7.0 is the 7 of another table
        if table.separator == ";":  # a spreadsheet saved it again, perhaps with decimal commas
            rows = rows.replace(r"^(-?\d+),(\d+)$", r"\1.\2", regex=True)
        if not table.has_geometry:
            return _with_our_titles(rows)
        xy = rows.iloc[:, :2].astype(float).to_numpy()
        rows = _with_our_titles(rows.iloc[:, 2:])
        if table.crs:
            xy = reproject(xy, parse_crs(table.crs), 4326)
        return rows.assign(x=_as_texts(xy[:, 0]), y=_as_texts(xy[:, 1]))


def _as_texts(numbers: np.ndarray) -> pd.api.extensions.ExtensionArray:
    return pd.Series(numbers).astype("str").array


def _with_our_titles(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.rename(columns=_in_our_words)
    return rows.loc[:, ~rows.columns.duplicated()]


def _opened(path: Path, member: str | None) -> IO[bytes]:
    return zipfile.Path(path, member).open("rb") if member else path.open("rb")


def _titles_of_text(path: Path, member: str | None) -> list[str]:
    with _opened(path, member) as file:
        start = file.read(_HEADER_BYTES)
    lines = start.decode("utf-8-sig", errors="replace").replace("\0", "").lstrip("\ufffd").splitlines() or [""]
    header = next((line for line in lines if re.search("(?i)profile[_ ]id", line)), lines[0])
    return [title.strip("\"' ") for title in re.split(r"[\t,;|]", header)]


def tables_of(path: Path, member: str | None = None) -> list[WosisTable]:
    """The table of a text file, or those of a GIS file, whether or not they are of WoSIS."""
    titles_by_layer: dict[str | None, list[str]] = {}
    try:
        if PurePosixPath(member or path.name).suffix.lower() in _GIS_SUFFIXES:
            from bis.formats.tables.vector import layer_titles

            with unpacked(path, [_SUFFIXES], member) as (file, _):
                titles_by_layer.update(layer_titles(file).items())
        else:
            titles_by_layer[None] = _titles_of_text(path, member)
    except (OSError, RuntimeError, zipfile.BadZipFile) as error:
        raise BisError(f"{member or path.name} cannot be read ({error}).", "Download it again.") from error
    return [
        WosisTable(path, member, layer, tuple(map(_in_our_words, titles))) for layer, titles in titles_by_layer.items()
    ]


def _named_for_wosis(names: Sequence[str]) -> list[str]:
    """The names of the tables among those of a folder or a zip file. A snapshot's GeoPackage repeats its text files."""
    files = [file for file in map(PurePosixPath, names) if file.suffix.lower() in _SUFFIXES]
    files = [file for file in files if "wosis_" in file.name.lower() and not file.name.startswith(".")]
    text_stems = [file.stem for file in files if file.suffix.lower() == ".tsv"]
    repeats = [
        file
        for file in files
        if file.suffix == ".gpkg" and any(stem.startswith(f"{file.stem}_") for stem in text_stems)
    ]
    return sorted(str(file) for file in files if file not in repeats)


def find_tables(paths: Sequence[Path], notes: list[Note]) -> list[WosisTable]:
    """The tables in some files, folders and zip files. A note names the other tables that those hold."""
    tables, passed_over = [], []
    for path in dict.fromkeys(paths):
        if path.is_dir():
            names = [file.relative_to(path).as_posix() for file in path.rglob("*") if file.is_file()]
            held = [table for name in _named_for_wosis(names) for table in tables_of(path / name)]
        elif zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as zip_file:
                names = zip_file.namelist()
            held = [table for name in _named_for_wosis(names) for table in tables_of(path, name)]
        elif path.is_file():
            names, held = [], tables_of(path)
            if len(held) == 1 and (held[0].edition or "profile_id" in held[0].titles):
                tables += held  # it was asked for, so what it lacks is refused
                continue
        else:
            raise BisError(f"{path} does not exist.", "Check the path.")
        tables += [table for table in held if table.is_recognised or (table.edition and table.subject)]
        passed_over += [table.name for table in held if table not in tables]
        other_texts = [
            name for name in names if name.lower().endswith((".csv", ".tsv")) and "wosis" not in name.lower()
        ]
        passed_over += [PurePosixPath(name).name for name in other_texts]
    if passed_over:
        cause = f"These were not read, as they are not named or laid out as WoSIS has it: {listing(passed_over, 8)}."
        notes.append(Note(cause))
    return list(dict.fromkeys(tables))
