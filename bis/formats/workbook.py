"""Spreadsheets, read as the text that their cells stand for."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

from bis.errors import BisError, ChoiceError, listing, unknown
from bis.formats.files import MOST_COLUMNS
from bis.formats.headers import HEADER_SEARCH, MERGED, Row, header_of
from bis.formats.table import Table, build_table
from bis.formats.titles import key_of

SUFFIXES = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")

Sheets = dict[str, Callable[[], Iterator[Row]]]
Span = tuple[int, int, int, int]
"""Merged cells: their first and last row, and their first and last column, all counted from 1."""


def text_of(value: Any, number_format: str = "") -> str:
    """Turn a typed cell into text as the user saw it, with any percent sign, leading zeros or date without a day."""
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
    """Read the named sheet of a workbook, or else the sheet that has most of the `wanted` columns."""
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = _opener(path)(path)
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
    table.sheet, table.other_sheets = chosen, [each for each in sheets if each != chosen]
    if path.suffix.lower() == ".xlsb":
        table.notes.append(
            f"Warning: the formats of an .xlsb file cannot be read, so a cell of {path.name} that shows 12% counts as "
            "0.12, and an error such as #DIV/0! as empty. If it has such cells, save it as .xlsx."
        )
    return table


def _choose(path: Path, sheets: Sheets, asked: str | None, wanted: Collection[str]) -> tuple[str, list[str]]:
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
        message = f"{path.name} has several sheets that could be meant: {listing(best)}. Choose with --sheet."
        raise ChoiceError(message, "sheet", best)
    others = [name for name in scores if name not in best]
    note = [f"{path.name}: read the sheet {best[0]}, and not {listing(others)}."] if others else []
    return (best or list(sheets))[0], note


def _opener(path: Path) -> Callable[[Path], Sheets]:
    """Choose the reader by the file's content, because instruments and web sites often use the wrong extension."""
    if not zipfile.is_zipfile(path):
        return _old_excel
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "content.xml" in names:
        return _open_document
    return _binary_excel if "xl/workbook.bin" in names else _excel


def _unmerged(rows: Iterable[Row], spans: Iterable[Span]) -> Iterator[Row]:
    """Repeat a merged cell's text in each of its rows, and mark the other columns that it spans as MERGED."""
    starting: dict[int, list[Span]] = {}
    under_way: list[tuple[Span, str]] = []
    for span in spans:
        starting.setdefault(span[0], []).append(span)
    for number, cells in rows:
        under_way = [each for each in under_way if each[0][1] >= number]
        under_way += [(span, "".join(cells[span[2] - 1 : span[2]])) for span in starting.pop(number, ())]
        for (_, _, left, right), text in under_way:
            right = min(right, MOST_COLUMNS)
            cells += [""] * (right - len(cells))
            cells[left - 1 : right] = [text, *[MERGED] * (right - left)]
        yield number, cells


def _excel(path: Path) -> Sheets:
    """Open an .xlsx file with openpyxl, which gives cell formats and errors. Calamine finds merged cells faster."""
    import openpyxl
    from python_calamine import CalamineWorkbook

    content = path.read_bytes()
    values = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=False)

    @cache
    def spans(name: str) -> list[Span]:
        found = CalamineWorkbook.from_filelike(io.BytesIO(content)).get_sheet_by_name(name).merged_cell_ranges
        return [(top + 1, bottom + 1, left + 1, right + 1) for (top, left), (bottom, right) in found or ()]

    def rows(name: str) -> Iterator[Row]:
        for book in (values, formulas):
            book[name].reset_dimensions()  # some programs store wrong ones
        pairs = zip(values[name].iter_rows(), formulas[name].iter_rows(values_only=True), strict=True)
        texts = ([_cell_text(*cell) for cell in zip(*pair, strict=True)] for pair in pairs)
        return _unmerged(enumerate(texts, start=1), spans(name))

    return {sheet.title: partial(rows, sheet.title) for sheet in values.worksheets}


def _cell_text(cell: Any, written: Any) -> str:
    if cell.value is None and cell.data_type == "n" and str(written).startswith("="):
        return str(written)  # a formula that was never calculated must not pass for an empty cell
    return text_of(cell.value, cell.number_format or "")


def _old_excel(path: Path) -> Sheets:
    """Open an .xls file with xlrd, which gives cell formats and errors."""
    import xlrd

    book = xlrd.open_workbook(str(path), formatting_info=True, logfile=io.StringIO())

    def text(cell: Any) -> str:
        shown = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        value = cell.value
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code.get(value, "#ERROR!"))
        if cell.ctype == xlrd.XL_CELL_DATE:
            value = xlrd.xldate_as_datetime(value, book.datemode)
        return text_of(bool(value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else value, (shown and shown.format_str) or "")

    def rows(sheet: Any) -> Iterator[Row]:
        spans = [(top + 1, bottom, left + 1, right) for top, bottom, left, right in sheet.merged_cells]
        return _unmerged(enumerate((list(map(text, row)) for row in sheet.get_rows()), start=1), spans)

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


def _open_document(path: Path) -> Sheets:
    from bis.formats.ods import read_ods

    def rows(cells: list[tuple[int, list[tuple[Any, str]]]], spans: list[Span]) -> Iterator[Row]:
        return _unmerged(((number, [text_of(*cell) for cell in row]) for number, row in cells), spans)

    return {name: partial(rows, *sheet) for name, sheet in read_ods(path).items()}


def _binary_excel(path: Path) -> Sheets:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_path(str(path))

    def rows(name: str) -> Iterator[Row]:
        cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        return ((number, [text_of(value) for value in row]) for number, row in enumerate(cells, start=1))

    return {name: partial(rows, name) for name in book.sheet_names}
