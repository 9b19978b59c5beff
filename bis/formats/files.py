"""What all readers share: caps on sizes, records of source files, and unzipping."""

import hashlib
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path, PurePosixPath

from bis.errors import BisError, ChoiceError, listing
from bis.messages import Option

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
ZIP_SUFFIXES = (".zip", ".kmz")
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
        raise BisError(f"{path} {what}.", "Check the path.")
    if not os.access(path, os.R_OK):
        raise BisError(f"{path} cannot be read.", "Check its permissions.")
    size_bytes = path.stat().st_size
    if not size_bytes:
        raise BisError(f"{path.name} is empty.", "Check that it was saved or copied completely.")
    if most_bytes and size_bytes <= most_bytes and zipfile.is_zipfile(path):
        try:
            with zipfile.ZipFile(path) as zip_file:
                size_bytes = sum(member.file_size for member in zip_file.infolist())
        except zipfile.BadZipFile as error:
            raise BisError(f"{path} is damaged ({error}).", "Save or copy it again.") from error
    if most_bytes and size_bytes > most_bytes:
        cause = f"{path} holds {size_bytes / 2**20:,.0f} MB, and the limit is {most_bytes // 2**20:,} MB."
        raise BisError(cause, "Split it.")


@contextmanager
def unpacked(path: Path, kinds: Sequence[Collection[str]], chosen: str | None) -> Iterator[tuple[Path, str | None]]:
    """Unpack the wanted member of a zip file, with its companion files. Any other file is yielded as it is.

    `kinds` are sets of suffixes, in order of preference. `chosen` picks one of several members. If it does not name a
    member, it is yielded too, because it may name a layer or a sheet.
    """
    if path.suffix.lower() not in ZIP_SUFFIXES:
        yield path, chosen
        return
    check_readable(path, MOST_TABLE_BYTES)
    with tempfile.TemporaryDirectory(prefix="bis-") as folder:
        try:
            with zipfile.ZipFile(path) as zip_file:
                stored_names = {PurePosixPath(name.replace("\\", "/")): name for name in zip_file.namelist()}
                visible = [member for member in stored_names if not member.name.startswith(".")]
                wanted = _wanted_member(path, visible, kinds, chosen)
                for member in visible:
                    if member.with_suffix("") == wanted.with_suffix("") and member.suffix:
                        target = _unpacked_path(folder, member)
                        with zip_file.open(stored_names[member]) as packed, target.open("wb") as file:
                            shutil.copyfileobj(packed, file)
        except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
            remedy = "Unpack it yourself, or copy it again."
            raise BisError(f"{path.name} cannot be unpacked ({error}).", remedy) from error
        yield _unpacked_path(folder, wanted), None if _is_named(wanted, chosen) else chosen


def _is_named(member: PurePosixPath, name: str | None) -> bool:
    return name in (member.stem, member.name, str(member))


def _unpacked_path(folder: str, member: PurePosixPath) -> Path:
    return Path(folder, member.stem + member.suffix.lower())


def _wanted_member(
    path: Path, members: list[PurePosixPath], kinds: Sequence[Collection[str]], chosen: str | None
) -> PurePosixPath:
    """The member that is `chosen` by name, or else the only one of the most preferred kind that the zip file holds."""
    by_kind = [[member for member in members if member.suffix.lower() in suffixes] for suffixes in kinds]
    named = [member for member in chain.from_iterable(by_kind) if _is_named(member, chosen)]
    candidates = named or next(filter(None, by_kind), [])
    if not candidates:
        raise BisError(f"{path.name} holds nothing that can be loaded here, only {listing(members, 5)}.")
    if len(candidates) > 1:
        remedy = "Choose one with " + Option("layer") + "."
        raise ChoiceError(f"{path.name} holds {listing(candidates)}.", remedy, "sheet", list(map(str, candidates)))
    return candidates[0]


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
