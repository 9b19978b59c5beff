"""Reading OpenDocument spreadsheets, with the percentages, errors and merged cells that faster readers lose."""

import datetime
import zipfile
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from defusedxml.ElementTree import iterparse

from bis.formats.files import MOST_COLUMNS

_MOST_ROWS = 1_048_576
Cell = tuple[Any, str]
"""A value, and its format as Excel would write it."""
Sheet = tuple[list[tuple[int, list[Cell]]], list[tuple[int, int, int, int]]]
"""The numbered rows that are not empty, and the first and last row and column of each block of merged cells."""


def read_ods(path: Path) -> dict[str, Sheet]:
    """Read all the sheets of an .ods file, by their names."""
    sheets: dict[str, Sheet] = {}
    formats: dict[str, str] = {}
    sheet: Sheet = ([], [])
    defaults: list[str] = []
    number = 1
    with zipfile.ZipFile(path) as archive:
        for part in sorted({"styles.xml", "content.xml"} & set(archive.namelist()), reverse=True):
            for _, element in iterparse(archive.open(part), forbid_dtd=True):
                element.tag = element.tag.rpartition("}")[2]
                # LibreOffice's own value-type, which alone knows errors, comes after the standard one and so wins.
                said = element.attrib = {key.rpartition("}")[2]: text for key, text in element.attrib.items()}
                if element.tag in ("date-style", "number-style"):
                    formats[said["name"]] = _format(element)
                elif element.tag == "style" and "data-style-name" in said:
                    formats[said["name"]] = formats.get(said["data-style-name"], "")
                elif element.tag == "table-column":
                    defaults += [said.get("default-cell-style-name", "")] * _count(element, "columns-repeated")
                elif element.tag == "table-row":
                    number = _add_row(sheet, number, element, formats, defaults)
                    element.clear()
                elif element.tag == "table":
                    sheets[said.get("name", "")], sheet, defaults, number = sheet, ([], []), [], 1
    return sheets


def _count(element: Element, what: str) -> int:
    return min(int(element.get(f"number-{what}", "1")), _MOST_ROWS if "rows" in what else MOST_COLUMNS + 1)


def _format(style: Element) -> str:
    if style.tag == "date-style":
        return "".join(part.tag[0] for part in style if part.tag in ("day", "month", "year"))
    return "".join("0" * min(int(part.get("min-integer-digits", "1")), 20) for part in style if part.tag == "number")


def _add_row(sheet: Sheet, number: int, row: Element, formats: dict[str, str], defaults: list[str]) -> int:
    """Add a row as often as it is repeated, and give the number of the next."""
    cells: list[Cell] = []
    column = 0
    for element in row:
        down, across = _count(element, "rows-spanned"), _count(element, "columns-spanned")
        if down * across > 1:
            sheet[1].append((number, number + down - 1, column + 1, column + across))
        style = element.get("style-name") or "".join(defaults[column : column + 1])
        cell, repeats = _cell(element, formats.get(style, "")), _count(element, "columns-repeated")
        if cell[0] != "" and column <= MOST_COLUMNS:
            cells += [("", "")] * (column - len(cells)) + [cell] * repeats
        column += repeats
    end = number + _count(row, "rows-repeated")
    if cells:
        sheet[0].extend((each, cells) for each in range(number, min(end, _MOST_ROWS + 1)))
    return end


def _cell(element: Element, shown: str) -> Cell:
    kind = element.get("value-type")
    text = "\n".join(_text(part) for part in element if part.tag == "p")
    if kind in ("float", "currency", "percentage") and not text.startswith(("#", "Err:")):
        return float(element.attrib["value"]), "%" if kind == "percentage" or text.endswith("%") else shown
    if kind == "date":
        return datetime.datetime.fromisoformat(element.attrib["date-value"]), shown
    if kind == "boolean":
        return element.get("boolean-value") == "true", ""
    if kind is None and not text and (formula := element.get("formula")):  # it was never calculated
        return f"={formula.partition('=')[2]}", ""
    return text or element.get("string-value", ""), ""


def _text(element: Element) -> str:
    inner = ((" " if part.tag in ("s", "tab", "line-break") else _text(part)) + (part.tail or "") for part in element)
    return (element.text or "") + "".join(inner)
