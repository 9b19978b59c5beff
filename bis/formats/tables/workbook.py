"""Spreadsheets, read as the text that their cells stand for."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from bis.errors import BisError, ChoiceError, listing, unknown
from bis.formats.cells.dates import shown_date
from bis.formats.cells.numbers import NumberText
from bis.formats.cells.titles import key_of
from bis.formats.files import MOST_COLUMNS
from bis.formats.tables.header_rows import MERGED
from bis.formats.tables.headers import HEADER_SEARCH, Row, header_of
from bis.formats.tables.table import Table
from bis.formats.tables.table_building import build_table
from bis.formats.tables.typed_cells import Span, TypedRow
from bis.messages import Note, Option

SUFFIXES = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
_LOST_ON_SAVING = (
    r".* extension is not supported and will be removed|Workbook contains no (?:default style|stylesheet)"
    r"|Print area cannot be set|Cannot parse header or footer"
)
"""What openpyxl warns that it leaves out of a workbook. None of it is in the cells, and the file is not saved again."""

Sheets = dict[str, Callable[[], Iterator[Row]]]


def text_of(value: Any, number_format: str = "") -> str:
    """Turn a typed cell into text as the user saw it, with any percent sign, leading zeros or date without a day."""
    # Quoted text, escaped characters and brackets in a format say nothing of the number.
    shown = re.sub(r'"[^"]*"|\\.|\[[^]]*]', "", number_format).lower() if number_format else ""
    if value is None or value != value:  # NaN and NaT differ from themselves
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime.date):
        if "y" in shown and "d" not in shown and value.day == 1:
            return shown_date(value, "month" if "m" in shown else "year")
        return value.isoformat().removesuffix("T00:00:00")
    if not isinstance(value, int | float):
        return str(value)
    if "%" in shown:
        return NumberText(f"{value * 100:.15g}%")
    if abs(value) < 1e15 and value == int(value):
        least_digits = len(shown) if set(shown) == {"0"} else 0
        return NumberText(str(int(value)).zfill(least_digits))
    return NumberText(repr(value))


def read_workbook(path: Path, sheet: str | None, wanted: Collection[str]) -> Table:
    """Read the named sheet of a workbook, or else the sheet that has most of the `wanted` columns."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _LOST_ON_SAVING, UserWarning, "openpyxl")
            sheets = _opener(path)(path)
            chosen, notes = _choose(path, sheets, sheet, wanted)
            name = f"{path.name}, sheet {chosen}" if len(sheets) > 1 else path.name
            table = build_table(name, sheets[chosen](), wanted, None)
    except BisError:
        raise
    except Exception as error:  # the libraries raise whatever their zip and XML parsers do
        raise BisError(
            f"{path.name} cannot be read as a workbook ({error}).",
            "Open it in a spreadsheet, remove any password, and save it again.",
        ) from error
    table.notes += notes
    table.sheet = chosen
    table.other_sheets = [sheet_name for sheet_name in sheets if sheet_name != chosen]
    return table


def _choose(path: Path, sheets: Sheets, asked: str | None, wanted: Collection[str]) -> tuple[str, list[Note]]:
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
            scores[name] = score.named_count
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        cause = f"{path.name} has several sheets that could be meant: {listing(best)}."
        raise ChoiceError(cause, "Choose with " + Option("sheet") + ".", "sheet", best)
    others = [name for name in scores if name not in best]
    notes = [Note(f"{path.name}: read the sheet {best[0]}, and not {listing(others)}.")] if others else []
    return (best or list(sheets))[0], notes


def _opener(path: Path) -> Callable[[Path], Sheets]:
    """Choose the reader by the file's content, because instruments and web sites often use the wrong extension."""
    if not zipfile.is_zipfile(path):
        return _old_excel
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "content.xml" in names:
        return _open_document
    if "xl/workbook.bin" in names:
        raise BisError(
            f"{path.name} is a binary workbook (.xlsb), in which a cell of 12% cannot be told from 0.12, nor an error "
            "from an empty cell.",
            "Save it as .xlsx.",
        )
    return _excel


def _unmerged(rows: Iterable[Row], spans: Iterable[Span]) -> Iterator[Row]:
    """Repeat a merged cell's text in each of its rows, and mark the other columns that it spans as MERGED."""
    waiting = sorted(spans, reverse=True)
    under_way: list[tuple[Span, str]] = []
    for number, cells in rows:
        under_way = [(span, text) for span, text in under_way if span.bottom >= number]
        while waiting and waiting[-1].top <= number:
            span = waiting.pop()
            if span.bottom >= number:
                has_text = span.top == number and span.left <= len(cells)  # a row that was passed over held nothing
                under_way.append((span, cells[span.left - 1] if has_text else ""))
        for span, text in under_way:
            right = min(span.right, MOST_COLUMNS)
            cells += [""] * (right - len(cells))
            cells[span.left - 1 : right] = [text, *[MERGED] * (right - span.left)]
        yield number, cells


def _excel(path: Path) -> Sheets:
    from bis.formats.tables.xlsx import read_xlsx

    def rows(read: Callable[[], tuple[Iterator[TypedRow], list[Span]]]) -> Iterator[Row]:
        return _as_text(*read())

    return {name: partial(rows, read) for name, read in read_xlsx(path).items()}


def _as_text(rows: Iterable[TypedRow], spans: list[Span]) -> Iterator[Row]:
    """The text of some numbered rows, whose cells are each a value and its format."""
    return _unmerged(((number, [text_of(*cell) for cell in row]) for number, row in rows), spans)


def _old_excel(path: Path) -> Sheets:
    """Open an .xls file with xlrd, which gives cell formats and errors."""
    import xlrd

    book = xlrd.open_workbook(str(path), formatting_info=True, ragged_rows=True, logfile=io.StringIO())

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code.get(cell.value, "#ERROR!"))
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return text_of(bool(cell.value))
        value = xlrd.xldate_as_datetime(cell.value, book.datemode) if cell.ctype == xlrd.XL_CELL_DATE else cell.value
        number_format = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return text_of(value, (number_format and number_format.format_str) or "")

    def rows(sheet: Any) -> Iterator[Row]:
        spans = [Span(top + 1, bottom, left + 1, right) for top, bottom, left, right in sheet.merged_cells]
        return _unmerged(enumerate((list(map(text, row)) for row in sheet.get_rows()), start=1), spans)

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


def _open_document(path: Path) -> Sheets:
    from bis.formats.tables.ods import read_ods

    return {name: partial(_as_text, sheet.rows, sheet.spans) for name, sheet in read_ods(path).items()}
