"""CSV and TSV files, in the encoding and with the separator that they happen to have."""

import codecs
import csv
import mmap
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from bis.errors import BisError
from bis.formats.files import MOST_CELL_CHARACTERS, MOST_COLUMNS
from bis.formats.read_options import ReadOptions
from bis.formats.tables.headers import HEADER_SEARCH, Row, header_of
from bis.formats.tables.table import Table, build_table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ",;\t|"
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_LONGEST_LINE = 100 * MOST_COLUMNS
_LARGE_BYTES = 2**20


def encoding_of(path: Path) -> str:
    """Detect a file's encoding: by its byte-order mark, else as UTF-8 if it is valid, else as Windows-1252.

    A statistical guess is not used, because it fails on short sheets.
    """
    with path.open("rb") as file:
        start = file.read(4096)
        for mark, encoding in _MARKS:
            if start.startswith(mark):
                return encoding
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
            return "utf-16-le" if odd > even else "utf-16-be"
        decoder, block = codecs.getincrementaldecoder("utf-8")(), start
        try:
            while block:
                decoder.decode(block)
                block = file.read(2**20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            _refuse_damaged_utf8(path)
            return "cp1252"
    return "utf-8"


def _refuse_damaged_utf8(path: Path) -> None:
    """UTF-8 with a stray byte would read as Windows-1252 too, with all its accents garbled."""
    good = bad = first = 0
    with path.open(encoding="utf-8", errors="surrogateescape") as file:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), start=1):
            if not line.isascii():
                stray = sum("\udc80" <= each <= "\udcff" for each in line)
                good, bad = good + sum(not each.isascii() for each in line) - stray, bad + stray
                first = first or (number if stray else 0)
    if good > bad:
        raise BisError(
            f"{path.name} is UTF-8, but line {first} has a character in another encoding. Type it again, or name the "
            "encoding with --encoding."
        )


def read_delimited(path: Path, options: ReadOptions, wanted: Collection[str]) -> Table:
    """Read a CSV or TSV file as a table. Its encoding and separator are detected unless the options give them."""
    encoding = options.encoding or encoding_of(path)
    try:
        head = list(islice(_lines(path, encoding), HEADER_SEARCH))
        separator = _separator(path, head, options.separator, wanted)
        is_large = encoding in ("utf-8", "utf-8-sig") and path.stat().st_size > _LARGE_BYTES
        at_once = partial(_at_once, path, separator) if is_large and separator in _SEPARATORS else None
        table = build_table(path.name, _rows(path, _lines(path, encoding), separator), wanted, separator, at_once)
    except UnicodeError as error:
        raise BisError(f"{path.name} is not text in {encoding}. Name its encoding with --encoding.") from error
    except LookupError as error:
        raise BisError(f"There is no encoding '{encoding}'. Try utf-8, cp1252 or cp1250.") from error
    if encoding == "cp1252" and not options.encoding:
        table.notes.append(f"{path.name} is not UTF-8 and was read as Windows-1252. If that is wrong, use --encoding.")
    return table


def _at_once(path: Path, separator: str, line: int, width: int) -> list[pa.Array] | None:
    """The columns from this line on, by Arrow's reader, if each line is one whole row that `_rows` would read alike."""
    import pyarrow.csv

    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if any(content.find(odd) >= 0 for odd in (b"\0", b' "')):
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
    longest = [pc.max(pc.binary_length(column)).as_py() or 0 for column in columns]
    if max(longest) >= MOST_CELL_CHARACTERS or 2 * sum(longest) + 3 * width >= _LONGEST_LINE:
        return None
    texts = (bytes(column.buffers()[2] or b"") for column in columns)  # each has all its cells, end to end
    return None if any(b"\r" in text or b"\n" in text for text in texts) else columns


def _lines(path: Path, encoding: str) -> Iterator[str]:
    with path.open(encoding=encoding, newline=None) as file:
        line = file.readline(_LONGEST_LINE).lstrip("\ufeff")
        while line:
            if "\0" in line:
                raise BisError(f"{path.name} is not a text table. Save it as CSV, or give it its own extension.")
            if len(line) == _LONGEST_LINE:
                raise BisError(
                    f"{path.name} has a line of over {_LONGEST_LINE:,} characters. Check that it is a table."
                )
            yield line.replace('"', "") if line.startswith("# ") else line  # a comment's quote must not open a cell
            line = file.readline(_LONGEST_LINE)


def _separator(path: Path, head: list[str], given: str | None, wanted: Collection[str]) -> str:
    if given:
        given = _NAMED_SEPARATORS.get(given.lower(), given)
        if len(given) != 1 or given in '"\n':
            raise BisError(f"The separator '{given}' is not one character. Give one, or tab or space.")
        return given
    declared = head[0].strip('"\n') if head else ""
    if declared[:4].lower() == "sep=" and len(declared) == 5:
        return declared[4]

    def merit(separator: str) -> tuple[object, ...]:
        try:
            rows = list(enumerate(csv.reader(head, delimiter=separator, skipinitialspace=True)))
        except csv.Error:
            return ((-2,),)
        score, position = header_of(rows, wanted)
        width = len(rows[position][1]) if rows else 0
        return score, sum(len(cells) == width > 1 for _, cells in rows), width

    return max(_SEPARATORS, key=merit)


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
        raise BisError(f"{path.name}, row {number}: {error}. Close or remove the stray quote.") from error


def _swallowed_a_row(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what looks like a row of the table."""
    inner = [line for cell in cells if "\n" in cell for line in cell.split("\n")[1:]]
    least = max(len(cells) - 1, 2)
    has_a_full_row = any(line.count(separator) >= least and sum(map(str.isdigit, line)) > least for line in inner)
    has_many_separators = sum(cell.count(separator) for cell in cells if "\n" in cell) >= least
    is_unlike_prose = any(line.count(separator) > 1 and f"{separator} " not in line for line in inner)
    return has_a_full_row or (has_many_separators and is_unlike_prose)
