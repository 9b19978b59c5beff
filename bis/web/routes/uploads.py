"""The files that a user has sent. No request can name a path or a URL on the server."""

import re
import secrets
import shutil
import unicodedata
from pathlib import Path
from typing import Annotated

import shapely
from defusedxml.ElementTree import fromstring
from fastapi import APIRouter, Body, Response

from bis.errors import BisError
from bis.formats.polygon_maps.soil_maps import read_outline
from bis.formats.replacing import refusing_failed_writes
from bis.web.routing import Answer, RequestBody, Text, UserDatabase, UserFolder, as_file

router = APIRouter(prefix="/api")
_SHEETS = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".dat", ".log")
UPLOADS = (*_SHEETS, ".gpkg", ".geojson", ".gpx", ".kml", ".kmz", ".zip", ".tif", ".tiff")
SIDECARS = (".qml", ".sld", ".clr", ".vat.dbf", ".aux.xml", ".tfw")
"""The files that describe a raster, and are read only as it is."""
_LONGEST_NAME_BYTES = 100
_COMES_IN_SETS = re.compile(r"(?i).*\.(xml|\d+)")
"""Messages of the Dutch registry, and OPUS files. Only their own readers get them."""
MOST_UPLOADS = 5
_MOST_FILES_TOGETHER, _MOST_BYTES_TOGETHER = 500, 2**30
_KEY = re.compile(r"[0-9a-f]{16}")


class Upload(RequestBody):
    """An uploaded file, by the name that /api/upload returned."""

    file: Text

    def path(self, folder: Path) -> Path:
        """The file in the user's folder. Refuses one that is not there."""
        return self._path(folder, in_sets=False)

    def with_its_set(self, folder: Path) -> Path:
        """The same, or for one of several messages or OPUS files, the folder that has them all."""
        path = self._path(folder, in_sets=True)
        return path.parent if _COMES_IN_SETS.fullmatch(path.name) and len(list(path.parent.iterdir())) > 1 else path

    def first_of_its_set(self, folder: Path) -> Path:
        """The file itself, which may be a message or an OPUS file."""
        return self._path(folder, in_sets=True)

    def _path(self, folder: Path, in_sets: bool) -> Path:
        key, _, name = self.file.rpartition("/")
        name = _plain(name, in_sets=in_sets)
        if not _KEY.fullmatch(key) or not (path := folder / key / name).exists():
            raise BisError("That file is not here any more.", "Drop it again.")
        return path


def name_of(path: Path) -> str:
    """The name by which requests refer to a file in the user's folder."""
    return f"{path.parent.name}/{path.name}"


def _plain(name: str, sidecars: bool = False, in_sets: bool = True) -> str:
    """A file's name, cleaned so that it cannot lead out of the user's folder."""
    kept = (sign if unicodedata.category(sign)[0] in "LMN" or sign in " .()-" else "_" for sign in name)
    plain = "".join(kept).encode()[-_LONGEST_NAME_BYTES:].decode(errors="ignore").lstrip(". -")
    is_special = (sidecars and plain.lower().endswith(SIDECARS)) or (in_sets and _COMES_IN_SETS.fullmatch(plain))
    if Path(plain).suffix.lower() not in UPLOADS and not is_special:
        raise BisError(f"'{plain}' cannot be loaded here.", f"Use a file that ends in {', '.join(UPLOADS)}.")
    return plain


@router.post("/upload")
async def upload(
    folder: UserFolder,
    name: str,
    beside: str | None = None,
    content: Annotated[bytes, Body(media_type="application/octet-stream")] = b"",
) -> Answer:
    """Keep the request's body as a file, and return the name to use for it. Your five previous files are kept too.

    No other upload ever gets that name, so what is loaded is what was checked. Files that belong together go
    `beside` the first, and count as one file with it.
    """
    if beside:
        target = Upload(file=beside).first_of_its_set(folder).with_name(_plain(name, sidecars=True))
        _check_addition(target, content)
    else:
        target = folder / secrets.token_hex(8) / _plain(name)
        for old in sorted(folder.iterdir(), key=lambda kept: kept.stat().st_mtime)[:-MOST_UPLOADS]:
            shutil.rmtree(old)
    _check_xml(target, content)
    with refusing_failed_writes(Path(target.name)):
        target.parent.mkdir(exist_ok=True)
        target.write_bytes(content)
    return Answer({"file": name_of(target)})


def _check_addition(target: Path, content: bytes) -> None:
    if target.exists():
        raise BisError(f"Two of the files would be called {target.name} here.", "Rename one, in plain letters.")
    sizes = [len(content), *(file.stat().st_size for file in target.parent.iterdir())]
    if len(sizes) > _MOST_FILES_TOGETHER or sum(sizes) > _MOST_BYTES_TOGETHER:
        cause = f"At most {_MOST_FILES_TOGETHER} files and {_MOST_BYTES_TOGETHER // 2**30} GB can be dropped together."
        raise BisError(cause, "Drop them in parts.")


def _check_xml(target: Path, content: bytes) -> None:
    if target.suffix.lower() == ".xml":
        try:
            keys = [entry.get("key", "").upper() for entry in fromstring(content, forbid_dtd=True).iter()]
        except (SyntaxError, ValueError, LookupError) as error:
            raise BisError(f"{target.name} is not plain, complete XML.", "Leave it out.") from error
        if "OVERVIEW_FILE" in keys:  # GDAL would open that
            raise BisError(f"{target.name} points to another file.", "Leave it out.")


@router.post("/outline")
def outline(database: UserDatabase, folder: UserFolder, body: Upload) -> Answer:
    """The area in an uploaded file, in the database's CRS: as WKT for a job, and as GeoJSON for drawing."""
    text = read_outline(body.path(folder), database.srid)
    return Answer({"wkt": text, "shape": shapely.geometry.mapping(shapely.from_wkt(text))})


@router.get("/rejected", response_class=Response)
def rejected(folder: UserFolder, file: str) -> Response:
    """The rows that a load skipped, with their reasons, by the name that /api/load gave."""
    path = Upload(file=file).path(folder)
    return as_file(path.stem, "csv", lambda target: target.write_bytes(path.read_bytes()))
