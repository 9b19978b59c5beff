"""Reading OpenDocument spreadsheets, with the percentages, errors and merged cells that faster readers lose."""

import datetime
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

from defusedxml.ElementTree import iterparse

from bis.formats.files import MOST_COLUMNS
from bis.formats.tables.typed_cells import Span, TypedCell, TypedRow

_MOST_ROWS = 1_048_576


@dataclass
class Sheet:
    """A sheet, as far as it has been read. Its `rows` are those that are not empty."""

    rows: list[TypedRow] = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)
    column_styles: list[str] = field(default_factory=list)
    next_row_number: int = 1


def read_ods(path: Path) -> dict[str, Sheet]:
    """Read all the sheets of an .ods file, by their names."""
    sheets: dict[str, Sheet] = {}
    format_by_style: dict[str, str] = {}
    sheet = Sheet()
    with zipfile.ZipFile(path) as zip_file:
        parts = [part for part in ("styles.xml", "content.xml") if part in zip_file.namelist()]
        for part in parts:
            for _, element in iterparse(zip_file.open(part), forbid_dtd=True):
                _drop_namespaces(element)
                attributes = element.attrib
                if element.tag in ("date-style", "number-style"):
                    format_by_style[attributes["name"]] = _format(element)
                elif element.tag == "style" and "data-style-name" in attributes:
                    format_by_style[attributes["name"]] = format_by_style.get(attributes["data-style-name"], "")
                elif element.tag == "table-column":
                    style = attributes.get("default-cell-style-name", "")
                    sheet.column_styles += [style] * _count(element, "columns-repeated")
                elif element.tag == "table-row":
                    _add_row(sheet, element, format_by_style)
                    element.clear()
                elif element.tag == "table":
                    sheets[attributes.get("name", "")] = sheet
                    sheet = Sheet()
    return sheets


def _drop_namespaces(element: Element) -> None:
    element.tag = element.tag.rpartition("}")[2]
    # LibreOffice's own value-type, which alone knows errors, comes after the standard one and so wins.
    element.attrib = {key.rpartition("}")[2]: text for key, text in element.attrib.items()}


def _count(element: Element, what: str) -> int:
    return min(int(element.get(f"number-{what}", "1")), _MOST_ROWS if "rows" in what else MOST_COLUMNS + 1)


def _format(style: Element) -> str:
    if style.tag == "date-style":
        return "".join(part.tag[0] for part in style if part.tag in ("day", "month", "year"))
    return "".join("0" * min(int(part.get("min-integer-digits", "1")), 20) for part in style if part.tag == "number")


def _add_row(sheet: Sheet, row: Element, format_by_style: dict[str, str]) -> None:
    """Add a row as often as it is repeated."""
    first_number = sheet.next_row_number
    cells: list[TypedCell] = []
    column = 0
    for element in row:
        down, across = _count(element, "rows-spanned"), _count(element, "columns-spanned")
        if down * across > 1:
            sheet.spans.append(Span(first_number, first_number + down - 1, column + 1, column + across))
        column_style = sheet.column_styles[column] if column < len(sheet.column_styles) else ""
        value, shown = _cell(element, format_by_style.get(element.get("style-name") or column_style, ""))
        repeats = _count(element, "columns-repeated")
        if value != "" and column <= MOST_COLUMNS:
            cells += [("", "")] * (column - len(cells)) + [(value, shown)] * repeats
        column += repeats
    sheet.next_row_number += _count(row, "rows-repeated")
    if cells:
        sheet.rows += [(number, cells) for number in range(first_number, min(sheet.next_row_number, _MOST_ROWS + 1))]


def _cell(element: Element, shown: str) -> TypedCell:
    kind = element.get("value-type")
    text = "\n".join(_text(part) for part in element if part.tag == "p")
    if kind in ("float", "currency", "percentage") and not text.startswith(("#", "Err:")):
        return float(element.attrib["value"]), "%" if kind == "percentage" or text.endswith("%") else shown
    if kind == "date":
        return datetime.datetime.fromisoformat(element.attrib["date-value"]), shown
    if kind == "boolean":
        return element.get("boolean-value") == "true", ""
    formula = element.get("formula")
    if formula and kind is None and not text:  # it was never calculated
        return f"={formula.partition('=')[2]}", ""
    return text or element.get("string-value", ""), ""


def _text(element: Element) -> str:
    text = element.text or ""
    for part in element:
        text += " " if part.tag in ("s", "tab", "line-break") else _text(part)
        text += part.tail or ""
    return text
