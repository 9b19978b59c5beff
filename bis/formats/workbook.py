"""Spreadsheets, read as the text that their cells stand for."""

import datetime
import re
import warnings
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from bis.errors import BisError, listing, unknown
from bis.formats.table import HEADER_SEARCH, Row, Table, build_table, header_of, key_of

SUFFIXES = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
_WHOLE_BELOW_BYTES = 5 * 2**20  # merged cells are known only when a workbook is read whole


def text_of(value: Any, number_format: str = "") -> str:
    """A typed cell as text. Its format adds what the user saw and meant: a percent sign, leading zeros, no day."""
    shown = re.sub(r'"[^"]*"|\\.|\[[^]]*]', "", number_format).lower() if number_format else ""
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime.date):
        if "y" in shown and "d" not in shown and value.day == 1:
            return value.isoformat()[: 7 if "m" in shown else 4]
        return value.isoformat().removesuffix("T00:00:00")
    if not isinstance(value, int | float):
        return str(value)
    if "%" in shown:
        return f"{value * 100:.15g}%"
    if abs(value) < 1e15 and value == int(value):
        return str(int(value)).zfill(len(shown) if set(shown) == {"0"} else 0)
    return repr(value)


def read_workbook(path: Path, sheet: str | None, wanted: Collection[str]) -> Table:
    """The named sheet, or else the one that has the wanted columns."""
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = _excel(path) if path.suffix.lower() in SUFFIXES[:2] else _other(path)
            chosen, note = _choose(path, sheets, sheet, wanted)
            name = f"{path.name}, sheet {chosen}" if len(sheets) > 1 else path.name
            table = build_table(name, sheets[chosen](), wanted, None)
    except BisError:
        raise
    except Exception as error:  # the libraries raise whatever their zip and XML parsers do
        raise BisError(
            f"{path.name} cannot be read as a workbook ({error}). Open it in a spreadsheet, remove any password, and "
            "save it again."
        ) from error
    table.notes += note
    return table


def _choose(path: Path, sheets: dict[str, Any], asked: str | None, wanted: Collection[str]) -> tuple[str, list[str]]:
    if asked is not None:
        for name in sheets:
            if key_of(name) == key_of(asked):
                return name, []
        raise unknown(f"sheet in {path.name} named", asked, sheets)
    scores = {}
    for name, rows in sheets.items():
        head = list(islice(rows(), HEADER_SEARCH))
        score, position = header_of(head, wanted)
        if any("".join(cells).strip() for _, cells in head[position + 1 :]):
            scores[name] = score[0]
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise BisError(f"{path.name} has several sheets that could be meant: {listing(best)}. Choose with --sheet.")
    others = [name for name in scores if name not in best]
    note = [f"{path.name}: read the sheet {best[0]}, and not {listing(others)}."] if others else []
    return (best or list(sheets))[0], note


def _excel(path: Path) -> dict[str, Any]:
    """By openpyxl, which unlike calamine gives a cell's format and its errors."""
    import openpyxl

    whole = path.stat().st_size < _WHOLE_BELOW_BYTES
    values, formulas = (
        openpyxl.load_workbook(path, read_only=not (whole and data_only), data_only=data_only)
        for data_only in (True, False)
    )

    def rows(name: str) -> Iterator[Row]:
        sheet, written = values[name], formulas[name]
        written.reset_dimensions()  # some programs store wrong ones
        merged: dict[tuple[int, int], Any] = {}
        if whole:
            for span in sheet.merged_cells.ranges:
                merged |= {
                    (row, span.min_col): sheet.cell(span.min_row, span.min_col)
                    for row in range(span.min_row, span.max_row + 1)
                }
        else:
            sheet.reset_dimensions()
        streamed = None if whole else sheet.iter_rows()
        for number, raw in enumerate(written.iter_rows(values_only=True), start=1):
            if streamed is None:
                cells = [
                    merged.get((number, column)) or sheet.cell(number, column) for column in range(1, len(raw) + 1)
                ]
            else:
                cells = list(next(streamed))
            yield number, [_cell_text(cell, formula) for cell, formula in zip(cells, raw, strict=True)]

    return {sheet.title: lambda name=sheet.title: rows(name) for sheet in values.worksheets}


def _cell_text(cell: Any, written: Any) -> str:
    if cell.value is None and cell.data_type == "n" and str(written).startswith("="):
        return str(written)  # a formula that was never calculated must not pass for an empty cell
    return text_of(cell.value, cell.number_format or "")


def _other(path: Path) -> dict[str, Any]:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_path(str(path))

    def rows(name: str) -> Iterator[Row]:
        cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        return ((number, [text_of(value) for value in row]) for number, row in enumerate(cells, start=1))

    return {name: lambda name=name: rows(name) for name in book.sheet_names}
