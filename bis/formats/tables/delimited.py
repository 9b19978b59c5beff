"""CSV and TSV files, in the encoding and with the separator that they happen to have."""

import csv
import mmap
import re
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import charset_normalizer
import pyarrow as pa
import pyarrow.compute as pc

from bis.errors import BisError
from bis.formats.cells.numbers import mostly_numbers
from bis.formats.files import MOST_CELL_CHARACTERS, MOST_COLUMNS
from bis.formats.read_options import ReadOptions
from bis.formats.tables.headers import HEADER_SEARCH, HeaderScore, Row, header_of
from bis.formats.tables.row_names import header_line, is_one_title_short
from bis.formats.tables.table import Table
from bis.formats.tables.table_building import build_table
from bis.messages import Note, Option

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
"""Those in which spreadsheets save text. Given a free choice, the library takes a short Western sheet for Japanese."""
_ANY_MESS = 100
"""The library drops a reading that is less like prose than this allows. A sheet full of symbols is not like prose."""
_UTF_8 = "utf-8-sig"  # which reads it with or without a byte-order mark
_SEPARATORS = ",;\t|"
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_LONGEST_LINE = 100 * MOST_COLUMNS
_LEAST_SPACED_COLUMNS = 3
_LARGE_BYTES = 2**20


def encoding_of(path: Path) -> str:
    """The encoding of a text file."""
    matches = charset_normalizer.from_path(
        path, cp_isolation=_ENCODINGS, threshold=_ANY_MESS, preemptive_behaviour=False
    )
    encodings = [match.encoding for match in matches]  # the likeliest first
    if not encodings:
        remedy = "Save it as CSV in UTF-8, or give it its own extension."
        raise BisError(f"{path.name} is not text in Unicode or Windows-1252.", remedy)
    # Bytes that are valid UTF-8 are not so by chance, even where the library finds them likelier as Windows-1252.
    return _UTF_8 if encodings[0] in ("utf_8", "cp1252") and "utf_8" in encodings else encodings[0]


def _refuse_garbled_accents(path: Path) -> None:
    """One character that was pasted into a UTF-8 file makes it Windows-1252, and would garble all its other ids."""
    text = path.read_text(encoding="utf-8", errors="replace")
    strays = text.count("\N{REPLACEMENT CHARACTER}")
    if len(text) - len(text.encode("ascii", errors="ignore")) > 2 * strays:
        line = text.count("\n", 0, text.index("\N{REPLACEMENT CHARACTER}")) + 1
        remedy = "Type it again, or name the encoding with " + Option("encoding") + "."
        raise BisError(f"{path.name} is UTF-8, but line {line} has a character in another encoding.", remedy)


def read_delimited(path: Path, options: ReadOptions, wanted: Collection[str]) -> Table:
    """Read a CSV or TSV file as a table. Its encoding and separator are detected unless the options give them."""
    encoding = options.encoding or encoding_of(path)
    try:
        head = list(islice(_lines(path, encoding), HEADER_SEARCH))
        separator = _separator(head, options.separator, wanted)
        is_large = encoding in ("utf-8", _UTF_8) and path.stat().st_size > _LARGE_BYTES
        at_once = partial(_at_once, path, separator) if is_large and separator in _SEPARATORS else None
        rows = _rows(path, _lines(path, encoding), separator)
        start = header_line(head) or 0
        lacks_first_title = is_one_title_short(head[start:], separator)
        if lacks_first_title:
            rows = ((number, ["", *cells] if number == start + 1 else cells) for number, cells in rows)
        table = build_table(path.name, rows, wanted, separator, at_once)
        if lacks_first_title or "".join(head[start : start + 1]).startswith(f'""{separator}'):
            table.is_from_r = True
    except UnicodeError as error:
        remedy = "Name its encoding with " + Option("encoding") + "."
        raise BisError(f"{path.name} is not text in {encoding}.", remedy) from error
    except LookupError as error:
        raise BisError(f"There is no encoding '{encoding}'.", "Try utf-8, cp1252 or cp1250.") from error
    if encoding == "cp1252" and not options.encoding:  # nearly any bytes can be read so, rightly or not
        _refuse_garbled_accents(path)
        remedy = "If that is wrong, use " + Option("encoding") + "."
        table.notes.append(Note(f"{path.name} is not UTF-8 and was read as Windows-1252.", remedy))
    return table


def _at_once(path: Path, separator: str, line: int, width: int) -> list[pa.Array] | None:
    """The columns from this line on, by Arrow's reader, if each line is one whole row that `_rows` would read alike."""
    import pyarrow.csv

    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if any(content.find(oddity) >= 0 for oddity in (b"\0", b' "')):
            return None
    names = [str(number) for number in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            path,
            pyarrow.csv.ReadOptions(column_names=names, skip_rows=line - 1),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    longest_cells = [pc.max(pc.binary_length(column)).as_py() or 0 for column in columns]
    longest_line = 2 * sum(longest_cells) + 3 * width  # with every quote doubled, and two quotes and a separator a cell
    if max(longest_cells) >= MOST_CELL_CHARACTERS or longest_line >= _LONGEST_LINE:
        return None
    texts = (bytes(column.buffers()[2] or b"") for column in columns)  # each has all its cells, end to end
    return None if any(b"\r" in text or b"\n" in text for text in texts) else columns


def _lines(path: Path, encoding: str) -> Iterator[str]:
    with path.open(encoding=encoding, newline=None) as file:
        line = file.readline(_LONGEST_LINE).lstrip("\ufeff")
        while line:
            if "\0" in line:
                raise BisError(f"{path.name} is not a text table.", "Save it as CSV, or give it its own extension.")
            if len(line) == _LONGEST_LINE:
                raise BisError(
                    f"{path.name} has a line of over {_LONGEST_LINE:,} characters.", "Check that it is a table."
                )
            yield line.replace('"', "") if line.startswith("# ") else line  # a comment's quote must not open a cell
            line = file.readline(_LONGEST_LINE)


def _separator(head: list[str], given: str | None, wanted: Collection[str]) -> str:
    if given:
        given = _NAMED_SEPARATORS.get(given.lower(), given)
        if len(given) != 1 or given in '"\n':
            raise BisError(f"The separator '{given}' is not one character.", "Give one, or tab or space.")
        return given
    first_line = head[0].strip('"\n') if head else ""
    if declared := re.fullmatch(r"(?i)sep=(.)", first_line):  # as Excel reads it
        return declared[1]
    if _is_spaced(head[header_line(head) or 0 :]):
        return " "

    def merit(separator: str) -> tuple[HeaderScore, int, int]:
        try:
            rows = list(enumerate(csv.reader(head, delimiter=separator, skipinitialspace=True)))
        except csv.Error:
            return HeaderScore(named_count=-2), 0, 0  # worse than any separator with which it can be read
        score, position = header_of(rows, wanted)
        width = len(rows[position][1]) if rows else 0
        rows_of_that_width = sum(len(cells) == width > 1 for _, cells in rows)
        return score, rows_of_that_width, width

    return max(_SEPARATORS, key=merit)


def _is_spaced(lines: list[str]) -> bool:
    """Whether spaces separate the cells, as `write.table` has it. One column of texts has spaces too, but unevenly."""
    if not lines or re.search(f"[{_SEPARATORS}]", re.sub(r'"[^"]*"', "", lines[0])):
        return False
    if re.fullmatch(r'"[^"]*"(?: "[^"]*")+\s*', lines[0]):
        return True
    titles, *rows = [line.split() for line in lines if line.strip()] or [[]]
    widths = {len(cells) for cells in rows}
    if len(titles) < _LEAST_SPACED_COLUMNS or widths not in ({len(titles)}, {len(titles) + 1}):
        return False
    return not re.search(r"[;\t|]", "".join(lines)) and any(map(mostly_numbers, zip(*rows, strict=True)))


def _rows(path: Path, lines: Iterable[str], separator: str) -> Iterator[Row]:
    csv.field_size_limit(MOST_CELL_CHARACTERS)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and _swallowed_a_row(cells, separator):
                raise csv.Error("a quote opens and takes in the rows below")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise BisError(f"{path.name}, row {number}: {error}.", "Close or remove the stray quote.") from error


def _swallowed_a_row(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what looks like a row of the table."""
    inner_lines = [line for cell in cells if "\n" in cell for line in cell.split("\n")[1:]]
    least = max(len(cells) - 1, 2)
    has_a_full_row = any(line.count(separator) >= least and sum(map(str.isdigit, line)) > least for line in inner_lines)
    has_many_separators = sum(cell.count(separator) for cell in cells if "\n" in cell) >= least
    is_unlike_prose = any(line.count(separator) > 1 and f"{separator} " not in line for line in inner_lines)
    return has_a_full_row or (has_many_separators and is_unlike_prose)
