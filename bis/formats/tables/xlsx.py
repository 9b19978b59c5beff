"""Reading an .xlsx workbook with openpyxl, at a cost that follows its filled cells and not its furthest one."""

import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import range_boundaries

from bis.formats.tables.typed_cells import Span, TypedRow

Rows = Iterator[TypedRow]
"""The rows that hold anything."""
_TAG = rb"(?:\w+:)?"
_MERGED = re.compile(rb"mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_FORMULA = re.compile(rb"<" + _TAG + rb"f[\s>/]")
_ROW_NUMBER = re.compile(rb"<" + _TAG + rb"row\s(?:[^>]*?\s)?r=[\"'](\d+)")
_ENDS_OF_CONTENT = (b"</v>", b":v>", b"</is>", b":is>", b"</f>", b":f>")


@dataclass(frozen=True)
class _Outline:
    """What openpyxl does not tell of a sheet that it streams."""

    spans: list[Span]
    last_row: int | None
    """The last that holds anything, if the rows are numbered. Formats alone may go on for a million more."""
    has_formulas: bool

    @classmethod
    def of(cls, xml: bytes) -> "_Outline":
        merged = (range_boundaries(cells.decode()) for cells in _MERGED.findall(xml))
        spans = [Span(top, bottom, left, right) for left, top, right, bottom in merged]
        return cls(spans, _last_filled_row(xml), bool(_FORMULA.search(xml)))


def _last_filled_row(xml: bytes) -> int | None:
    end_of_content = max(map(xml.rfind, _ENDS_OF_CONTENT))
    if end_of_content < 0:
        return 1
    within_row_tag = max(xml.rfind(b"<row", 0, end_of_content), xml.rfind(b":row ", 0, end_of_content))
    row_start = xml.rfind(b"<", 0, within_row_tag + 1)
    numbered = _ROW_NUMBER.match(xml, max(row_start, 0))
    return int(numbered[1]) if numbered else None


def read_xlsx(path: Path) -> dict[str, Callable[[], tuple[Rows, list[Span]]]]:
    """For each sheet, by its name, a function that reads it."""
    content = path.read_bytes()
    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True)
    reader.read()
    parts = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}

    @cache
    def outline_of(name: str) -> _Outline:
        return _Outline.of(reader.archive.read(parts[name]))

    @cache
    def with_formulas() -> Any:
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=False)

    def read(name: str) -> tuple[Rows, list[Span]]:
        outline = outline_of(name)
        formulas = with_formulas()[name] if outline.has_formulas else None
        return _rows(reader.wb[name], formulas, outline.last_row), outline.spans

    return {sheet.title: partial(read, sheet.title) for sheet in reader.wb.worksheets}


def _rows(values: Any, formulas: Any, last_row: int | None) -> Rows:
    for sheet in filter(None, (values, formulas)):
        sheet.reset_dimensions()  # some programs store wrong ones
    written_rows = formulas.iter_rows(max_row=last_row, values_only=True) if formulas else iter(())
    for number, row in enumerate(values.iter_rows(max_row=last_row), start=1):
        written = next(written_rows, ())
        if not row:
            continue
        cells = [(None, "") if cell.value is None else (cell.value, cell.number_format or "") for cell in row]
        for column, text in enumerate(written):
            if row[column].value is None and row[column].data_type == "n" and str(text).startswith("="):
                cells[column] = str(text), ""  # a formula that was never calculated must not pass for an empty cell
        if any(value is not None for value, _ in cells):
            yield number, cells
