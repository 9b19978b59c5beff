"""Cells as a text file, a workbook or a shapefile, written without any of bis's own code."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import openpyxl
import pyogrio.raw
import shapely

_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?")


@dataclass(frozen=True)
class Dialect:
    """How a file spells its cells. The lines `above` and `under` the header and `after` the rows are as it has them."""

    separator: str = ","
    decimal: str = "."
    missing: str = ""
    quotes_text: bool = False
    encoding: str = "utf-8"
    line_end: str = "\n"
    above: Sequence[str] = ()
    under: Sequence[str] = ()
    after: Sequence[str] = ()
    unfilled: Sequence[str] = ()
    """Titles at the end of the header, for which the lines have no cell."""


FROM_R = Dialect(missing="NA", quotes_text=True)


def write_table(path: Path, header: list[str], lines: list[list[str]], dialect: Dialect) -> None:
    name, _, sheet = path.name.partition("#")
    if name.endswith(".xlsx"):
        _write_sheet(path.with_name(name), sheet or "Sheet1", header, lines, dialect)
    elif name.endswith(".shp"):
        _write_points(path, header, lines)
    else:
        rows = [dialect.separator.join(_spelt(cell, dialect) for cell in line) for line in lines]
        titles = dialect.separator.join(_quoted(title, dialect) for title in [*header, *dialect.unfilled])
        text = dialect.line_end.join([*dialect.above, titles, *dialect.under, *rows, *dialect.after, ""])
        path.write_bytes(text.encode(dialect.encoding))


def _quoted(text: str, dialect: Dialect) -> str:
    needs_quotes = dialect.quotes_text or dialect.separator in text or '"' in text
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text


def _spelt(cell: str, dialect: Dialect) -> str:
    if not cell:
        return dialect.missing
    if _NUMBER.fullmatch(cell):
        number = cell.replace(".", dialect.decimal)
        return f'"{number}"' if dialect.separator in number else number
    return _quoted(cell, dialect)


def _typed(cell: str) -> float | str | None:
    return float(cell) if _NUMBER.fullmatch(cell) else cell or None


def _write_sheet(path: Path, title: str, header: list[str], lines: list[list[str]], dialect: Dialect) -> None:
    book = openpyxl.load_workbook(path) if path.exists() else openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(title)
    above, under, after = (
        [line.split(dialect.separator) for line in part] for part in (dialect.above, dialect.under, dialect.after)
    )
    filled = [[cell or dialect.missing for cell in line] for line in lines]
    for line in [*above, header, *under, *filled, *after]:
        sheet.append([_typed(cell) for cell in line])
    book.save(path)


def _write_points(path: Path, header: list[str], lines: list[list[str]]) -> None:
    """The first two columns are the longitude and the latitude, and become the geometry."""
    longitudes, latitudes, *columns = ([_typed(cell) for cell in cells] for cells in zip(*lines, strict=True))
    points = shapely.to_wkb(shapely.points(np.array([longitudes, latitudes], float).T))
    fields = [np.array(cells, object if str in map(type, cells) else float) for cells in columns]
    pyogrio.raw.write(str(path), points, fields, header[2:], geometry_type="Point", crs="EPSG:4326")
