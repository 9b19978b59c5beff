"""What a raster's attribute table or its metadata say of its classes."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import rasterio.shutil
from defusedxml.ElementTree import fromstring
from rasterio.io import MemoryFile

from bis.errors import BisError, listing, unknown
from bis.messages import Note, Option

_Columns = dict[str, list[str]]
_NOT_A_NAME = re.compile(r"(?i)colou?r|hex|rgb|red|green|blue|alpha|opacity")
_NAME = re.compile(r"(?i)class_?names?|name|label|class|category|legend|description")
_LOWER_END, _UPPER_END, _VALUE = "3", "4", "5"  # GDALRATFieldUsage: GFU_Min, GFU_Max and GFU_MinMax
_BOOKKEEPING = re.compile(r"(?i)value|count|histogram|oid_?|objectid|rowid|fid")
"""The columns that ArcGIS and ERDAS give any raster of whole numbers, be it of heights."""


class AttributeTable(NamedTuple):
    """The `names` of the classes by their codes, if any. A table that `describes_codes` says more than their counts."""

    names: dict[int, str]
    exists: bool
    describes_codes: bool


def _dbase_table(path: Path) -> _Columns:
    """The table that ArcGIS keeps beside a raster."""
    import pyogrio.raw

    with path.open("rb") as file:
        if b"\0" not in file.read(32):  # as a header has; GDAL would take a text for a pointer to other files
            raise BisError(f"{path.name} is not a dBase table.", "Save it again, or remove it.")
    try:
        info, _, _, columns = pyogrio.raw.read(path.absolute(), read_geometry=False)
    except (RuntimeError, ValueError) as error:
        raise BisError(f"{path.name} cannot be read ({error}).", "Save it again, or remove it.") from error
    texts = (["" if cell is None else str(cell) for cell in column] for column in columns)
    return dict(zip(info["fields"], texts, strict=True))


def _gdal_table(source: Any, band: int) -> _Columns:
    """The attribute table or the category names, in the file or its .aux.xml. Rasterio shows them only in a VRT."""
    with MemoryFile(ext="vrt") as memory:
        rasterio.shutil.copy(source, memory.name, driver="VRT")
        described = fromstring(memory.read()).findall("VRTRasterBand")[band - 1]
    table = described.find("GDALRasterAttributeTable")
    if table is not None and table.get("tableType") != "athematic" and (rows := table.findall("Row")):
        fields = table.findall("FieldDefn")
        usages = [field.findtext("Usage") for field in fields]
        if _LOWER_END not in usages and _UPPER_END not in usages:  # classes, and not ranges of values
            start, step = float(table.get("Row0Min", 0)), float(table.get("BinSize", 1))
            columns = {"value": [str(start + step * row) for row in range(len(rows))]}
            for index, field in enumerate(fields):
                title = "value" if usages[index] == _VALUE else field.findtext("Name")
                columns[title] = [row[index].text or "" for row in rows]
            return columns
    names = [category.text or "" for category in described.findall("CategoryNames/Category")]
    return {"value": [str(code) for code in range(len(names))], "name": names}


def _tagged(source: Any, band: int) -> _Columns:
    """NetCDF's flags, or the tag that bis itself writes."""
    tags = source.tags() | source.tags(band)
    with suppress(KeyError, ValueError, AttributeError):
        named = json.loads(tags["classes"])
        return {"value": list(named.keys()), "name": [str(name) for name in named.values()]}
    codes, names = re.findall(r"-?\d+", tags.get("flag_values", "")), tags.get("flag_meanings", "").split()
    return {"value": codes, "name": names} if names and len(codes) == len(names) else {}


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"-?\d*\.?\d*(?:e[-+]?\d+)?|nan", text))


def attribute_table(path: Path, source: Any, band: int, asked: str | None, notes: list[Note]) -> AttributeTable:
    """Read each class's name by its code, from the column `asked` or the likeliest one. A file may name none."""
    beside = path.with_name(f"{path.name}.vat.dbf")
    table = _dbase_table(beside) if beside.is_file() else _tagged(source, band) or _gdal_table(source, band)
    exists = any(table.values())
    has_attributes = any(not _BOOKKEEPING.fullmatch(title) and not _NOT_A_NAME.fullmatch(title) for title in table)
    return AttributeTable(_class_names(path, table, asked, notes), exists, exists and has_attributes)


def _class_names(path: Path, table: _Columns, asked: str | None, notes: list[Note]) -> dict[int, str]:
    codes = next((table[title] for title in reversed(table) if title.lower() == "value"), [])
    text_titles = [title for title, cells in table.items() if not all(map(_is_number, cells))]
    candidates = [title for title in text_titles if not _NOT_A_NAME.fullmatch(title)]
    if asked and asked not in table:
        raise unknown(f"column in the attribute table of {path.name} named", asked, candidates)
    if not (candidates or asked) or not codes or not all(code and _is_number(code) for code in codes):
        return {}
    chosen = asked or min(candidates, key=lambda title: (not _NAME.fullmatch(title), not _NAME.search(title)))
    names = {int(float(code)): name.strip() for code, name in zip(codes, table[chosen], strict=True) if name.strip()}
    first_classes = listing((f"{code} {name}" for code, name in names.items()), 6)
    notes.append(Note(f"{path.name} names its classes: {first_classes}."))
    if others := [title for title in candidates if title != chosen]:
        remedy = Option("class_name") + f" chooses another: {listing(others)}."
        notes.append(Note(f"Those names are from the column {chosen}.", remedy))
    return names
