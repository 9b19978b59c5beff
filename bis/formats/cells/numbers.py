"""Cells that hold a number, a range or a limit."""

import math
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bis.formats.cells.cell_faults import CellError, CellFault, faults_by_text
from bis.soil import units
from bis.stats.arrays import Floats, Integers

EMPTY = ("", "NA", "N/A", "n/a", "na", "n.a.", "#N/A", "#NA", "NaN", "nan", "NULL", "null", "\\N")
TRUTHS = dict.fromkeys(("true", "yes", "y", "1", "t"), True) | dict.fromkeys(("false", "no", "n", "0", "f"), False)
_PLAIN = r"-?[0-9]+(?:\.[0-9]+)?"
_ONE_GROUP = r"[-+]?[1-9][0-9]{{0,2}}{mark}[0-9]{{3}}"
_NUMBER = r"[-+]?(?:[0-9][0-9.,' ]*?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?"
_LIMIT = re.compile(rf"(<=?|>=?|≤|≥) ?({_NUMBER})|({_NUMBER}) ?(\+)")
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
"""The limits that a word such as ND or <LOQ may refer to."""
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


Parser = Callable[[str, Marks], tuple[float, float]]
"""Reads one cell as its lower and upper bound, or raises CellError."""


@dataclass(frozen=True)
class Bounds:
    """Each cell's bounds (n,): equal when exact, infinite where open, NaN when empty or faulty."""

    low: Floats
    high: Floats
    faults: list[CellFault]
    units: pd.Categorical
    """The unit that stands in the cell itself, or ''."""
    undetected: Integers
    """DETECTION or QUANTIFICATION where the cell says in words that it is below that limit, and else 0."""


@dataclass(frozen=True)
class Evidence:
    """The marks (point and comma) that some cells prove to be a decimal mark, or to group thousands."""

    decimal: frozenset[str]
    grouping: frozenset[str]


def evidence_in(columns: Iterable[pd.Series]) -> Evidence:
    """Search columns of text for numbers that show what a point and a comma mean, such as 1,5 or 1.234.567."""
    decimal, grouping = set(), set()
    for cells in map(pd.Series.drop_duplicates, columns):
        for mark, other in (".,", ",."):
            marked = cells[cells.str.contains(mark, regex=False)]
            m, o = re.escape(mark), re.escape(other)
            sure = rf"[0-9]{m}(?:[0-9]{{1,2}}|[0-9]{{4,}})(?:$|[^0-9.,])|(?:^|[^0-9.,])0{m}[0-9]|[0-9]{{4}}{m}[0-9]"
            if marked.str.contains(rf"{sure}|[0-9][{o} '\xa0][0-9]{{3}}{m}[0-9]").any():
                decimal.add(mark)
            if marked.str.contains(rf"[0-9]{m}[0-9]{{3}}(?:{m}[0-9]{{3}}|{o}[0-9])").any():
                grouping.add(mark)
    return Evidence(frozenset(decimal), frozenset(grouping))


def marks_for(own: Evidence, file: Evidence, separator: str | None, given: str | None) -> Marks:
    """Interpret a column's marks by its `own` cells, else by the file's other numbers, else by the separator."""
    if given:
        return Marks(*(("decimal", "thousands") if given == "," else ("thousands", "decimal")), given)

    def reading(mark: str) -> str | None:
        for shown in (own, file):
            if mark in shown.grouping:
                return None if mark in shown.decimal else "thousands"
            if shown.decimal == {mark} or (mark == "." and mark in shown.decimal):
                return "decimal"
            if shown.decimal:
                return None
        return "decimal" if mark == "." and separator != ";" else None

    return Marks(reading(","), reading("."))


def parse_number(text: str, marks: Marks) -> float:
    """Parse one number, which may have its thousands grouped. Raises CellError if it is unreadable or ambiguous."""
    body, _, exponent = text.lower().strip().partition("e")
    if re.fullmatch(r"[-+]?[0-9]{1,3}(?:[ '][0-9]{3})+(?:[.,][0-9]*)?", body):
        body = body.replace(" ", "").replace("'", "")
    used = [mark for mark in ".," if mark in body]
    grouping = None
    if len(used) == 2:
        grouping = min(used, key=body.index)
    elif used and body.count(used[0]) > 1:
        grouping = used[0]
    elif used and not exponent and re.fullmatch(_ONE_GROUP.format(mark=re.escape(used[0])), body):
        reading = marks.comma if used[0] == "," else marks.point
        if reading is None:
            whole = body.replace(used[0], "")
            raise CellError(
                f"could be {body.replace(',', '.')} or {whole}. Give the decimal mark: --decimal , or --decimal ."
            )
        grouping = used[0] if reading == "thousands" else None
    if grouping:
        if not re.fullmatch(rf"[-+]?[0-9]{{1,3}}(?:{re.escape(grouping)}[0-9]{{3}})+(?:[.,][0-9]*)?", body):
            raise CellError("is not a number. Correct it")
        body = body.replace(grouping, "")
    if marks.given and (grouping == marks.given or set(body) & set(".,") - {marks.given}):
        raise CellError(f"does not have the decimal mark '{marks.given}' that was given. Correct it, or drop --decimal")
    try:
        number = float(body.replace(",", ".") + (f"e{exponent}" if exponent else ""))
    except ValueError:
        raise CellError("is not a number. Correct it") from None
    if not math.isfinite(number):
        raise CellError("is too large for a number. Correct it")
    return number + 0.0


def undetected(text: str) -> int:
    """DETECTION or QUANTIFICATION for words such as ND, <LOQ and trace, and 0 for any other text."""
    key = re.sub(r"[\s._()/-]", "", text.lower()).replace("≤", "<")
    if not _UNDETECTED.fullmatch(key):
        return 0
    return QUANTIFICATION if re.search(r"q|bg|^tr|^sp", key) else DETECTION


def split_cell_unit(text: str, own: str | None = None) -> tuple[str, str]:
    """Split the unit off a cell: '0.3 m' gives '0.3' and 'm', and '0cm-30cm' gives '0-30' and 'cm'.

    The unit `own` is recognised even if it is not on the list.
    """
    if own and own != "1" and text.endswith(own) and not units.listed(own):
        return text.removesuffix(own).rstrip(), own
    found = re.fullmatch(r"(.*?[0-9]\+?) ?((?:[^\W\d_]|[%‰]).*?)(\+?)", text)
    if found and (unit := units.listed(found[2])):
        return found[1] + found[3], unit.name
    found = re.fullmatch(r"(.*?[0-9]) ?([a-z]+|%|)( ?(?:[-–—]|to) ?[-+]?[0-9.,]+\+?) ?([^\W\d_].*|%)", text)
    if found and found[4].startswith(found[2]) and (unit := units.listed(found[4])):
        return found[1] + found[3], unit.name
    return text, ""


def parse_bounds(text: str, marks: Marks) -> tuple[float, float]:
    """Parse a number, a range or a limit (12.5, 40-80, 40 to 80, >120, 120+ or <5) into a lower and upper bound."""
    text = " ".join(text.translate(TYPOGRAPHY).split()).lstrip("'")
    # ND (<0.05), <LOD (.05), <0.05 (LOQ), 0.05 U
    if found := re.fullmatch(r"(\D*?)(\d+(?:[.,]\d+)?|(?<![a-zA-Z])[.,]\d+)(\D*)", text):
        words = found[1] + found[3]
        means_undetected = re.search("[a-zA-Z]", words) and undetected(re.sub(r"(?<=.)<|=", "", words))
        if means_undetected or words.strip() in ("U", "UJ"):
            text = f"<{found[2]}"
    if re.fullmatch(_NUMBER, text) and not _DATE_LIKE.fullmatch(text):
        return (parse_number(text, marks),) * 2
    if _DATE_LIKE.fullmatch(text):
        raise CellError(
            "looks like a range that a spreadsheet turned into a date. Format the column as text and type it again, "
            "or write it as '5 to 10'"
        )
    if found := _LIMIT.fullmatch(text):
        limit = parse_number(found[2] or found[3], marks)
        return (-math.inf, limit) if (found[1] or ">")[0] in "<≤" else (limit, math.inf)
    if found := _RANGE.fullmatch(text):
        low, high = parse_number(found[1], marks), parse_number(found[2], marks)
        if low > high:
            raise CellError("is a reversed range. Put the lower number first")
        return low, high
    if text.startswith("="):
        raise CellError("is a formula without a result. Open the file in a spreadsheet and save it again")
    if found := re.fullmatch(rf"{_NUMBER} ?(%|[a-zµ][a-z0-9/]*)", text):
        raise CellError(
            f"has '{found[1]}' after its number, which is not a unit that bis knows; the nearest is "
            f"{units.nearest(found[1])}. Correct it"
        )
    if re.fullmatch(r"#[A-Z/0]+[!?]?|Err:\d+", text):
        raise CellError(f"is a spreadsheet's error. Fix the formula, or if it means no value, add --missing '{text}'")
    raise CellError(
        "is not a number, a range (40-80) or a limit (>120, <5). "
        f"Correct it, or if it means no value, add --missing '{text}'"
    )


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
) -> Bounds:
    """Read a column. Each different text is read once, by `parse`, and plain numbers all at once.

    If the file stores numbers as such, the `marks` hold only for the cells that were `written` as text.
    """
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct, dtype="str")
    empty = is_missing(texts, missing).to_numpy()
    plain = texts.str.fullmatch(_PLAIN).to_numpy() & ~empty & (texts.str.len() < 100).to_numpy()
    plain &= parse is parse_bounds  # to another parser, 45570 may be a date
    is_written = np.ones(len(texts), bool) if written is None else texts.isin(written).to_numpy()
    if marks.point != "decimal":
        plain &= ~(is_written & texts.str.contains(".", regex=False).to_numpy())
    low = np.full(len(texts), np.nan)
    low[plain] = texts[plain].astype("float64[pyarrow]").to_numpy(float) + 0.0
    high, problems = low.copy(), {}
    own_units, unit_codes, words = {"": 0}, np.zeros(len(texts), np.int8), np.zeros(len(texts), np.int8)
    for index, text in texts[~plain & ~empty].items():
        try:
            number, own = split_cell_unit(text, unit)
            low[index], high[index] = parse(number, marks if is_written[index] else Marks())
            unit_codes[index] = own_units.setdefault(own, len(own_units))
        except CellError as error:
            words[index], problems[index] = undetected(text), error
    declared = (low == high) & np.isin(low, numbers_among(missing))
    low[declared] = high[declared] = np.nan
    in_cells = pd.Categorical.from_codes(unit_codes[codes], list(own_units))
    return Bounds(low[codes], high[codes], faults_by_text(codes, texts, problems), in_cells, words[codes])


def numbers_among(texts: Collection[str]) -> list[float]:
    """The numbers among the texts of an option such as --missing."""
    return [float(each.replace(",", ".")) for each in texts if re.fullmatch(r"-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?", each)]


def filled_cells(cells: pd.Series) -> list[str]:
    """The first different texts of a column, for telling what kind of column it is."""
    distinct = cells.drop_duplicates()
    return list(distinct[~is_missing(distinct)].head(200))


def mostly_numbers(texts: Collection[str]) -> bool:
    """Whether at least half of some filled cells hold a number, a range or a limit."""
    count = sum(bool(re.match(r"[<>≤≥]?=? ?[-+−]?[.,]?[0-9]", text) or undetected(text)) for text in texts)
    return 2 * count >= len(texts) > 0


def looks_numeric(cells: pd.Series) -> bool:
    """Whether a column's first filled cells are mostly numbers."""
    return mostly_numbers(filled_cells(cells))
