"""What all readers share: size limits, records of source files, and unzipping."""

import hashlib
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from bis.errors import BisError, ChoiceError, listing

MOST_TABLE_BYTES = 2 * 2**30
MOST_XML_BYTES = 64 * 2**20
MOST_XML_DEPTH = 100
MOST_COLUMNS = 10_000
MOST_CELL_CHARACTERS = 100_000
LAYER_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".gpx", ".kml")
RASTER_DRIVERS = {
    ".tif": "GTiff",
    ".tiff": "GTiff",
    ".asc": "AAIGrid",
    ".img": "HFA",
    ".nc": "netCDF",
    ".nc4": "netCDF",
    ".gpkg": "GPKG",
    ".sdat": "SAGA",
    ".rst": "RST",
    ".bil": "EHdr",
    ".flt": "EHdr",
}
ARCHIVES = (".zip", ".kmz")
_COMPANIONS = {".shp": (".dbf", ".shx", ".prj", ".cpg")}


@dataclass(frozen=True)
class Source:
    """A file that was loaded: its name without the folder, its SHA-256 and its size."""

    name: str
    sha256: str
    size_bytes: int


def check_readable(path: Path, most_bytes: int | None = None) -> None:
    """Refuse what is not a readable file, or is larger than `most_bytes`, also once unzipped."""
    if not path.is_file():
        what = "is a folder or a device, not a file" if path.exists() else "does not exist"
        raise BisError(f"{path} {what}. Check the path.")
    if not os.access(path, os.R_OK):
        raise BisError(f"{path} cannot be read. Check its permissions.")
    size = path.stat().st_size
    if not size:
        raise BisError(f"{path.name} is empty. Check that it was saved or copied completely.")
    if most_bytes and size <= most_bytes and zipfile.is_zipfile(path):
        try:
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
        except zipfile.BadZipFile as error:
            raise BisError(f"{path} is damaged ({error}). Save or copy it again.") from error
    if most_bytes and size > most_bytes:
        raise BisError(f"{path} holds {size / 2**20:,.0f} MB, and the limit is {most_bytes // 2**20:,} MB. Split it.")


@contextmanager
def unpacked(path: Path, kinds: Sequence[Collection[str]], chosen: str | None) -> Iterator[tuple[Path, str | None]]:
    """Unpack the wanted member of a zip file, with its companion files. Any other file is yielded as it is.

    `kinds` are sets of suffixes, in order of preference. `chosen` picks one of several members. If it does not name a
    member, it is yielded too, because it may name a layer or a sheet.
    """
    if path.suffix.lower() not in ARCHIVES:
        yield path, chosen
        return
    check_readable(path, MOST_TABLE_BYTES)
    with tempfile.TemporaryDirectory(prefix="bis-") as folder:
        try:
            with zipfile.ZipFile(path) as archive:
                members = {PurePosixPath(name.replace("\\", "/")): name for name in archive.namelist()}
                visible = [each for each in members if not each.name.startswith(".")]
                by_kind = [[each for each in visible if each.suffix.lower() in kind] for kind in kinds]
                named = [each for found in by_kind for each in found if chosen in (each.stem, each.name, str(each))]
                found = named or next(filter(None, by_kind), [])
                if not found:
                    raise BisError(f"{path.name} holds nothing that can be loaded here, only {listing(visible, 5)}.")
                if len(found) > 1:
                    message = f"{path.name} holds {listing(found)}. Choose one with --layer."
                    raise ChoiceError(message, "", "sheet", [str(each) for each in found])
                for each in visible:
                    if each.with_suffix("") == found[0].with_suffix("") and each.suffix:
                        target = Path(folder, each.stem + each.suffix.lower())
                        with archive.open(members[each]) as packed, target.open("wb") as file:
                            shutil.copyfileobj(packed, file)
        except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
            raise BisError(
                f"{path.name} cannot be unpacked ({error}). Unpack it yourself, or copy it again."
            ) from error
        yield Path(folder, found[0].stem + found[0].suffix.lower()), None if named else chosen


def sources_of(path: Path) -> list[Source]:
    """The source records of a file and of its companion files, such as the .dbf of a shapefile."""
    companions = [path.with_suffix(suffix) for suffix in _COMPANIONS.get(path.suffix.lower(), ())]
    companions += [path.with_name(path.name + suffix) for suffix in (".vat.dbf", ".aux.xml")]
    return [
        Source(file.name.encode(errors="replace").decode(), sha256_of(file), file.stat().st_size)
        for file in [path, *filter(Path.exists, companions)]
    ]


def sha256_of(path: Path) -> str:
    """The SHA-256 of a file, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
