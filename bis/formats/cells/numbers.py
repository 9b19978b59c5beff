"""Cells that hold a number, a range or a bound such as <5."""

import math
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bis.formats.cells.cell_faults import CellError, CellFault, faults_by_text
from bis.formats.cells.single_precision import as_first_written
from bis.messages import AddOption, Option
from bis.soil import units
from bis.stats.arrays import Floats, Integers

EMPTY = ("", "NA", "N/A", "n/a", "na", "n.a.", "#N/A", "#NA", "NaN", "nan", "NULL", "null", "\\N")
TRUTHS = dict.fromkeys(("true", "yes", "y", "1", "t"), True) | dict.fromkeys(("false", "no", "n", "0", "f"), False)
_PLAIN = r"-?[0-9]+(?:\.[0-9]+)?"
_ONE_GROUP = r"[-+]?[1-9][0-9]{{0,2}}{mark}[0-9]{{3}}"
_NUMBER = r"[-+]?(?:[0-9][0-9.,' ]*?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?"
_ONE_BOUND = re.compile(rf"(<=?|>=?|≤|≥) ?({_NUMBER})|({_NUMBER}) ?(\+)")
_RANGE = re.compile(rf"({_NUMBER}) ?(?:-|to|\.\.|…) ?({_NUMBER})")
_DATE_LIKE = re.compile(
    r"(?i)\d+[-/ .]+(?:jan|feb|m[aäe][riy]|mrt|apr|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?(?:[-/ ]\d+)?"
    r"|(?:jan|feb|m[aäe][riy]|mrt|apr|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]*[-/ .]+\d+"
    r"|\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?:[T ].*)?|(?:\d\d?[/.]\d\d?-(?:19|20)|(?:19|20)\d\d-)\d\d"
)
_LIMIT_WORDS = (
    r"(?:l?lo[dqr]|[mi]?dl|m?rl|ld|[mp]?ql|lq|bg|nwg|rg|(?:detection|quantification|reporting|det)(?:limit)?"
    r"|limit(?:of(?:detection|quantification|reporting))?)"
)
_UNDETECTED = re.compile(
    rf"(?:<=?|b|u|below|lessthan|under)(?:the)?{_LIMIT_WORDS}|lo[dq]|<|<?nd|nn|bd|notdetect(?:ed|able)|non?detect(?:ed)?"
    r"|undetected|tr|traces?|spuren|sporen"
)
DETECTION, QUANTIFICATION = 1, 2
"""The limits of detection and of quantification, to which a word such as ND or <LOQ refers."""
_OPPOSITE_MARK = {".": ",", ",": "."}
_LONGEST_PLAIN_NUMBER = 100
_SAMPLED_TEXTS = 200
TYPOGRAPHY = str.maketrans(dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("\xa0\u2009\u202f", " ") | {"’": "'"})


class NumberText(str):
    """The text of a cell that its file stores as a number. Its point is a decimal mark, whatever the text cells use."""


def unmistakable(number: str) -> str:
    """A number with a decimal point, written so that its decimals cannot be taken for a group of thousands."""
    return number + "0" if re.fullmatch(_ONE_GROUP.format(mark=r"\."), number) else number


@dataclass(frozen=True)
class Marks:
    """How to read 1,234 and 1.234: 'decimal', 'thousands', or None where the file does not settle it."""

    comma: str | None = None
    point: str | None = "decimal"
    given: str | None = None
    """The decimal mark, if an option names it."""


Parser = Callable[[str, Marks], tuple[float, float]]
"""Reads one cell as its lower and upper bound, or raises CellError."""


@dataclass(frozen=True)
class Bounds:
    """Each cell's bounds (n,): equal when exact, infinite where open, NaN when empty or faulty."""

    low: Floats
    high: Floats
    faults: list[CellFault]
    units: "pd.Categorical[str]"
    """The unit that stands in the cell itself, or ''."""
    undetected: Integers
    """DETECTION or QUANTIFICATION where the cell says in words that it is below that limit, and else 0."""
    shortened: tuple[float, float] | None = None
    """If the column was written out of single precision: one of its numbers, as it stands and as it was read."""


@dataclass(frozen=True)
class Evidence:
    """The marks (point and comma) that some cells prove to be a decimal mark, or to group thousands."""

    decimal: frozenset[str]
    grouping: frozenset[str]


def evidence_in(columns: Iterable[pd.Series]) -> Evidence:
    """Search columns of text for numbers that show what a point and a comma mean, such as 1,5 or 1.234.567."""
    decimal, grouping = set(), set()
    for cells in columns:
        texts = cells.drop_duplicates()
        for mark in ".,":
            marked = texts[texts.str.contains(mark, regex=False)]
            if marked.empty:
                continue
            if marked.str.contains(_proof_of_decimals(mark)).any():
                decimal.add(mark)
            if marked.str.contains(_proof_of_thousands(mark)).any():
                grouping.add(mark)
    return Evidence(frozenset(decimal), frozenset(grouping))


def _proof_of_decimals(mark: str) -> str:
    this, opposite = re.escape(mark), re.escape(_OPPOSITE_MARK[mark])
    proofs = (
        rf"[0-9]{this}(?:[0-9]{{1,2}}|[0-9]{{4,}})(?:$|[^0-9.,])",  # 1,5 and 1,2345
        rf"(?:^|[^0-9.,])0{this}[0-9]",  # 0,123
        rf"[0-9]{{4}}{this}[0-9]",  # 1234,567
        rf"[0-9][{opposite} '\xa0][0-9]{{3}}{this}[0-9]",  # 1.234,567
    )
    return "|".join(proofs)


def _proof_of_thousands(mark: str) -> str:
    this, opposite = re.escape(mark), re.escape(_OPPOSITE_MARK[mark])
    return rf"[0-9]{this}[0-9]{{3}}(?:{this}[0-9]{{3}}|{opposite}[0-9])"  # 1,234,567 and 1,234.5


def marks_for(in_column: Evidence, in_file: Evidence, separator: str | None, given: str | None) -> Marks:
    """Interpret a column's marks by its own cells, else by the file's other numbers, else by the separator."""
    if given == ",":
        return Marks(comma="decimal", point="thousands", given=given)
    if given:
        return Marks(comma="thousands", point="decimal", given=given)

    def reading(mark: str) -> str | None:
        for evidence in (in_column, in_file):
            if mark in evidence.grouping:
                return None if mark in evidence.decimal else "thousands"
            if evidence.decimal == {mark} or (mark == "." and mark in evidence.decimal):
                return "decimal"
            if evidence.decimal:
                return None
        # Spreadsheets separate by semicolons where the comma is the decimal mark.
        return "decimal" if mark == "." and separator != ";" else None

    return Marks(comma=reading(","), point=reading("."))


def _grouping_mark(digits: str, has_exponent: bool, marks: Marks) -> str | None:
    """The mark that groups this number's thousands, if any."""
    marks_used = [mark for mark in ".," if mark in digits]
    if not marks_used:
        return None
    if len(marks_used) == 2:
        return min(marks_used, key=digits.index)
    mark = marks_used[0]
    if digits.count(mark) > 1:
        return mark
    if has_exponent or not re.fullmatch(_ONE_GROUP.format(mark=re.escape(mark)), digits):
        return None
    reading = marks.comma if mark == "," else marks.point
    if reading is None:
        raise CellError(
            f"could be {digits.replace(',', '.')} or {digits.replace(mark, '')}.",
            "Say with " + Option("decimal", ",") + " or " + Option("decimal", ".") + " which is the decimal mark.",
        )
    return mark if reading == "thousands" else None


def parse_number(text: str, marks: Marks) -> float:
    """Parse one number, which may have its thousands grouped. Raises CellError if it is unreadable or ambiguous."""
    digits, _, exponent = text.lower().strip().partition("e")
    if re.fullmatch(r"[-+]?[0-9]{1,3}(?:[ '][0-9]{3})+(?:[.,][0-9]*)?", digits):
        digits = digits.replace(" ", "").replace("'", "")
    grouping = _grouping_mark(digits, bool(exponent), marks)
    if grouping:
        if not re.fullmatch(rf"[-+]?[0-9]{{1,3}}(?:{re.escape(grouping)}[0-9]{{3}})+(?:[.,][0-9]*)?", digits):
            raise CellError("is not a number.", "Correct it.")
        digits = digits.replace(grouping, "")
    marks_left = set(digits) & set(".,")
    if marks.given and (grouping == marks.given or marks_left - {marks.given}):
        raise CellError(
            f"does not have the decimal mark '{marks.given}' that was given.",
            "Correct it, or drop " + Option("decimal") + ".",
        )
    try:
        number = float(digits.replace(",", ".") + (f"e{exponent}" if exponent else ""))
    except ValueError:
        raise CellError("is not a number.", "Correct it.") from None
    if not math.isfinite(number):
        raise CellError("is too large for a number.", "Correct it.")
    return number + 0.0  # which makes 0 of -0


def undetected(text: str) -> int:
    """DETECTION or QUANTIFICATION for words such as ND, <LOQ and trace, and 0 for any other text."""
    key = re.sub(r"[\s._()/-]", "", text.lower()).replace("≤", "<")
    if not _UNDETECTED.fullmatch(key):
        return 0
    return QUANTIFICATION if re.search(r"q|bg|^tr|^sp", key) else DETECTION


def split_cell_unit(text: str, expected_unit: str | None = None) -> tuple[str, str]:
    """Split the unit off a cell: '0.3 m' gives '0.3' and 'm', and '0cm-30cm' gives '0-30' and 'cm'.

    The `expected_unit` is recognised even if it is not on the list.
    """
    if expected_unit and expected_unit != "1" and text.endswith(expected_unit) and not units.listed(expected_unit):
        return text.removesuffix(expected_unit).rstrip(), expected_unit
    if one_unit := re.fullmatch(r"(.*?[0-9]\+?) ?((?:[^\W\d_]|[%‰]).*?)(\+?)", text):
        number, unit_text, plus = one_unit.groups()
        if unit := units.listed(unit_text):
            return number + plus, unit.name
    if two_units := re.fullmatch(r"(.*?[0-9]) ?([a-z]+|%|)( ?(?:[-–—]|to) ?[-+]?[0-9.,]+\+?) ?([^\W\d_].*|%)", text):
        start, start_unit, to_end, end_unit = two_units.groups()
        unit = units.listed(end_unit)
        if unit and end_unit.startswith(start_unit):
            return start + to_end, unit.name
    return text, ""


def _as_plain_bound(text: str) -> str:
    """Write ND (<0.05), <LOD (.05), <0.05 (LOQ) and 0.05 U as <0.05, and leave any other text as it is."""
    if one_number := re.fullmatch(r"(\D*?)(\d+(?:[.,]\d+)?|(?<![a-zA-Z])[.,]\d+)(\D*)", text):
        before, number, after = one_number.groups()
        words = before + after
        means_undetected = re.search("[a-zA-Z]", words) and undetected(re.sub(r"(?<=.)<|=", "", words))
        if means_undetected or words.strip() in ("U", "UJ"):
            return f"<{number}"
    return text


def parse_bounds(text: str, marks: Marks) -> tuple[float, float]:
    """Parse a number, a range or one bound (12.5, 40-80, 40 to 80, >120, 120+ or <5) into a lower and upper bound."""
    text = _as_plain_bound(" ".join(text.translate(TYPOGRAPHY).split()).lstrip("'"))
    if _DATE_LIKE.fullmatch(text):
        raise CellError(
            "looks like a range that a spreadsheet turned into a date.",
            "Format the column as text and type it again, or write it as '5 to 10'.",
        )
    if re.fullmatch(_NUMBER, text):
        number = parse_number(text, marks)
        return number, number
    if one_bound := _ONE_BOUND.fullmatch(text):
        sign, after_sign, before_plus, _ = one_bound.groups()
        bound = parse_number(after_sign or before_plus, marks)
        is_below = sign in ("<", "<=", "≤")
        return (-math.inf, bound) if is_below else (bound, math.inf)
    if ends := _RANGE.fullmatch(text):
        low, high = parse_number(ends[1], marks), parse_number(ends[2], marks)
        if low > high:
            raise CellError("is a reversed range.", "Put the lower number first.")
        return low, high
    raise _why_unreadable(text)


def _why_unreadable(text: str) -> CellError:
    if text.startswith("="):
        return CellError("is a formula without a result.", "Open the file in a spreadsheet and save it again.")
    if with_suffix := re.fullmatch(rf"{_NUMBER} ?(%|[a-zµ][a-z0-9/]*)", text):
        return CellError(
            f"has '{with_suffix[1]}' after its number, which is not a unit that bis knows; the nearest is "
            f"{units.nearest(with_suffix[1])}.",
            "Correct it.",
        )
    or_missing = "or if it means no value, " + AddOption("missing", [text]) + "."
    if re.fullmatch(r"#[A-Z/0]+[!?]?|Err:\d+", text):
        return CellError("is a spreadsheet's error.", "Fix the formula, " + or_missing)
    return CellError("is not a number, a range (40-80) or a limit (>120, <5).", "Correct it, " + or_missing)


def is_missing(cells: pd.Series, missing: Collection[str] = ()) -> pd.Series:
    """Flag the cells that are empty, hold a usual word for no value such as NA, or hold one of the texts `missing`."""
    return cells.isin([*EMPTY, *missing])


def parse_column(
    cells: pd.Series,
    marks: Marks,
    missing: Collection[str] = (),
    unit: str | None = None,
    parse: Parser = parse_bounds,
    written: Collection[str] | None = None,
    shortens: bool = False,
) -> Bounds:
    """Read a column. Each different text is read once, by `parse`, and plain numbers all at once.

    If the file stores numbers as such, the `marks` hold only for the cells that were `written` as text. If it
    `shortens`, a column that was written out of single precision loses the digits that this added.
    """
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct, dtype="str")
    is_empty = is_missing(texts, missing).to_numpy()
    is_written = np.ones(len(texts), bool) if written is None else texts.isin(written).to_numpy()
    is_plain = texts.str.fullmatch(_PLAIN).to_numpy() & ~is_empty & (texts.str.len() < _LONGEST_PLAIN_NUMBER).to_numpy()
    is_plain &= parse is parse_bounds  # to another parser, 45570 may be a date
    if marks.point != "decimal":
        is_plain &= ~(is_written & texts.str.contains(".", regex=False).to_numpy())
    low = np.full(len(texts), np.nan)
    low[is_plain] = texts[is_plain].astype("float64[pyarrow]").to_numpy(float) + 0.0
    high = low.copy()
    errors: dict[int, CellError] = {}
    code_of_unit = {"": 0}
    unit_codes = np.zeros(len(texts), np.int8)
    undetected_kinds = np.zeros(len(texts), np.int8)
    needs_parser = ~is_plain & ~is_empty
    for code, text in zip(np.flatnonzero(needs_parser).tolist(), texts[needs_parser], strict=True):
        try:
            number, cell_unit = split_cell_unit(text, unit)
            low[code], high[code] = parse(number, marks if is_written[code] else Marks())
            unit_codes[code] = code_of_unit.setdefault(cell_unit, len(code_of_unit))
        except CellError as error:
            errors[code] = error
            undetected_kinds[code] = undetected(text)
    _blank_codes(low, high, missing)
    shortened = _shorten(low, high) if shortens else None
    if shortened:
        _blank_codes(low, high, missing)  # -999.9 stood as -999.900024414062
    cell_units = pd.Categorical.from_codes(unit_codes[codes], pd.Index(list(code_of_unit)))
    faults = faults_by_text(codes, texts, errors)
    return Bounds(low[codes], high[codes], faults, cell_units, undetected_kinds[codes], shortened)


def _blank_codes(low: Floats, high: Floats, missing: Collection[str]) -> None:
    is_declared_missing = (low == high) & np.isin(low, numbers_among(missing))
    low[is_declared_missing] = high[is_declared_missing] = np.nan


def _shorten(low: Floats, high: Floats) -> tuple[float, float] | None:
    """Drop what single precision added to the bounds, in place. Returns the first such number before and after."""
    is_exact = low == high
    numbers = np.concatenate([low, high[~is_exact]])
    restored = as_first_written(numbers)
    if restored is numbers:
        return None
    low[:] = restored[: len(low)]
    high[is_exact], high[~is_exact] = low[is_exact], restored[len(low) :]
    first = np.argmax(np.isfinite(numbers) & (restored != numbers))
    return float(numbers[first]), float(restored[first])


def numbers_among(texts: Collection[str]) -> list[float]:
    """The numbers among the texts of an option such as `missing`."""
    return [float(text.replace(",", ".")) for text in texts if re.fullmatch(r"-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?", text)]


def filled_cells(cells: pd.Series) -> list[str]:
    """The first different texts of a column, for telling what kind of column it is."""
    distinct = cells.drop_duplicates()
    return list(distinct[~is_missing(distinct)].head(_SAMPLED_TEXTS))


def mostly_numbers(texts: Collection[str]) -> bool:
    """Whether at least half of some filled cells hold a number, a range or a bound."""
    count = sum(bool(re.match(r"[<>≤≥]?=? ?[-+−]?[.,]?[0-9]", text) or undetected(text)) for text in texts)
    return 2 * count >= len(texts) > 0


def looks_numeric(cells: pd.Series) -> bool:
    """Whether a column's first filled cells are mostly numbers."""
    return mostly_numbers(filled_cells(cells))
