"""The files that a user has sent. No request can name a path or a URL on the server."""

import re
from pathlib import Path
from typing import Annotated

import shapely
from fastapi import APIRouter, Body, Response
from pydantic import BaseModel

from bis.errors import BisError
from bis.formats.maps import read_outline
from bis.web.routing import Answer, Text, UserDatabase, UserFolder, as_file

router = APIRouter(prefix="/api")
_SHEETS = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")
UPLOADS = (*_SHEETS, ".gpkg", ".geojson", ".gpx", ".kml", ".kmz", ".zip", ".tif", ".tiff")
MOST_UPLOADS = 5


class Upload(BaseModel):
    """An uploaded file, by the name that /api/upload returned."""

    file: Text

    def path(self, folder: Path) -> Path:
        """The file in the user's folder. Refuses one that is not there."""
        if not (path := upload_path(folder, self.file)).exists():
            raise BisError("That file is not here any more. Drop it again.")
        return path


def upload_path(folder: Path, name: str) -> Path:
    """Where an upload of this name is kept. The name is cleaned so that it cannot lead out of the user's folder."""
    plain = re.sub(r"[^\w .()-]", "_", name, flags=re.ASCII).lstrip(". -")[-100:]
    if Path(plain).suffix.lower() not in UPLOADS:
        raise BisError(f"'{plain}' cannot be loaded here. Use a file that ends in {', '.join(UPLOADS)}.")
    return folder / plain


@router.post("/upload")
async def upload(
    folder: UserFolder, name: str, content: Annotated[bytes, Body(media_type="application/octet-stream")] = b""
) -> Answer:
    """Keep the request's body as a file, and return the name to use for it. Your five previous files are kept too."""
    target = upload_path(folder, name)
    for old in sorted(folder.iterdir(), key=lambda each: each.stat().st_mtime)[:-MOST_UPLOADS]:
        old.unlink()
    target.write_bytes(content)
    return Answer({"file": target.name})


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
