"""Results beyond a limit: qualifiers such as < and U, words such as ND and trace, and the limits that they refer to."""

import re
from dataclasses import replace

import numpy as np

from bis.errors import BisError, counted, listing
from bis.formats.cells.numbers import DETECTION, QUANTIFICATION, TRUTHS, Bounds, split_cell_unit, undetected
from bis.formats.cells.titles import read_title
from bis.formats.tables.columns import Columns, split_pair
from bis.formats.tables.quantities import Quantity, RowUnits
from bis.soil import units
from bis.soil.conversions import factor_to, why_not
from bis.stats.arrays import Floats, Integers

_EXACT, _BELOW, _ABOVE, _ESTIMATED, _UNKNOWN = 0, 3, 4, 5, 6  # beside DETECTION and QUANTIFICATION
_MEANINGS = {
    **dict.fromkeys(("", "=", "-", "ok", "none", "exact", "detect", "detected", "d", "valid", "good"), _EXACT),
    **dict.fromkeys(("<", "<=", "≤", "lt", "below", "less than", "left"), _BELOW),
    **dict.fromkeys((">", ">=", "≥", "gt", "above", "greater than", "more than", "right"), _ABOVE),
    **dict.fromkeys(("u", "uj"), DETECTION),
    **dict.fromkeys(("j", "j+", "j-", "~", "estimated"), _ESTIMATED),
}


def _meaning(text: str, title: str = "") -> int:
    text = text.lower()
    if text in TRUTHS and re.search(r"(?i)below|bdl|^nd$|no[nt].?detect|undetect", title):
        return DETECTION if TRUTHS[text] else _EXACT
    if text in TRUTHS and (not TRUTHS[text] or "detect" in title.lower()):
        return DETECTION if "detect" in title.lower() and not TRUTHS[text] else _EXACT
    return _MEANINGS.get(text, undetected(text) or _UNKNOWN)


def is_a_qualifier(text: str) -> bool:
    """Whether a cell says that the result beside it is a limit."""
    return _meaning(text) in (_BELOW, _ABOVE, DETECTION, QUANTIFICATION)


def qualified(reader: Columns, quantity: Quantity, cells: Bounds, column: int, has_limits: bool) -> Bounds:
    """Apply a column of qualifiers to the cells, so that a value marked < or > becomes a limit.

    Beside a word such as ND, some labs write the limit, and others write 0 or half the limit. A limit that is stated
    elsewhere therefore takes priority over that number.
    """
    rows, title = quantity.rows_in(reader), reader.table.header[column]
    texts = reader.text(column).fillna("").iloc[rows]
    meaning = texts.map({text: _meaning(text, title) for text in texts.unique()}).to_numpy(int)
    is_number, is_filled = cells.low == cells.high, ~np.isnan(cells.low)
    is_word = np.isin(meaning, (DETECTION, QUANTIFICATION))
    says_below = is_word | (meaning == _BELOW)
    needs_limit = (is_word & is_number & (has_limits | (cells.low == 0))) | (says_below & ~is_filled)
    needs_limit &= reader.is_unblamed(quantity.column)[rows]
    is_below, is_above = says_below & is_filled & ~needs_limit, (meaning == _ABOVE) & is_filled
    unknown = "is not a qualifier that bis knows. Write <, > or nothing, or add --missing with it if it changes nothing"
    reader.blame_cells(rows[(meaning == _UNKNOWN) & is_filled], column, unknown)
    contradicts = (is_below & ~is_number & (cells.low > -np.inf)) | (is_above & ~is_number & (cells.high < np.inf))
    reader.blame_cells(rows[contradicts], column, "contradicts the value beside it. Correct one of them")
    reader.blame_cells(rows[(meaning == _ABOVE) & ~is_filled], column, "has no number beside it. Fill in the limit")
    if estimated := int(((meaning == _ESTIMATED) & is_filled).sum()):
        reader.note(f"{quantity.label}: {counted(estimated, 'value')} marked as estimated, and stored as exact.")
    if count := int((is_below | is_above).sum()):
        reader.note(f"{quantity.label}: the column '{title}' makes a limit of {counted(count, 'value')}.")
    low = np.where(needs_limit, np.nan, np.where(is_below, -np.inf, cells.low))
    high = np.where(needs_limit, np.nan, np.where(is_above, np.inf, cells.high))
    words = np.maximum(cells.undetected, needs_limit * np.where(is_word, meaning, DETECTION))
    return replace(cells, low=low, high=high, undetected=words)


def limit_given(texts: tuple[str, ...], name: str) -> str | None:
    """The text of --detection-limit for a property. PROPERTY=LIMIT takes priority over a LIMIT for all properties."""
    own = dict(split_pair(text, "--detection-limit", "[PROPERTY=]LIMIT[:UNIT]") for text in texts if "=" in text)
    return own.get(name) or next((text for text in reversed(texts) if "=" not in text), None)


def limit_number(text: str) -> tuple[float, str] | None:
    """The number and the unit of `0.05`, `<0.05`, `50:mg/kg` or `50 mg/kg`. None for other text, such as a title."""
    number, unit = text.split(":", 1) if ":" in text else split_cell_unit(text)
    found = re.fullmatch(r"<? ?(\d*[.,]?\d+(?:[eE]-?\d+)?)", number.strip())
    return (float(found[1].replace(",", ".")), unit.strip()) if found else None


def _factor(quantity: Quantity, unit: str | None, otherwise: Floats) -> Floats:
    found = factor_to(quantity.measured, unit, quantity.label) if unit else None
    if unit and not found:
        raise BisError(f"The detection limit of '{quantity.label}' cannot be used: {why_not(quantity.measured, unit)}.")
    return np.full(len(otherwise), found) if found else otherwise


def _column_of_limits(reader: Columns, quantity: Quantity, column: int, rows: Integers, factors: Floats) -> Floats:
    cells = reader.cells(column, rows)
    factors = _factor(quantity, read_title(reader.table.header[column]).unit, factors)
    for unit in filter(None, cells.units.unique()):
        factors = np.where(cells.units == unit, _factor(quantity, unit, factors), factors)
    return units.convert(cells.high, factors)


def _stated_limits(
    reader: Columns, quantity: Quantity, beside: dict[str, int], rows: Integers, words: Integers, factors: Floats
) -> tuple[Floats, list[str]]:
    """The limits that the file gives for the `words` in some rows, and where it gives them."""
    limits, sources = np.full(len(rows), np.nan), []
    if number := limit_number(read_title(quantity.label).limit or ""):
        limits = units.convert(np.full(len(rows), number[0]), _factor(quantity, number[1], factors))
        sources.append("its title")
    is_trace = reader.table.cells[quantity.column].iloc[rows].str.match("(?i)tr|sp").to_numpy()
    for kind in filter(beside.__contains__, ("limit", "quantification")):
        title = reader.table.header[beside[kind]]
        stated = _column_of_limits(reader, quantity, beside[kind], rows, factors)
        is_better = (stated > 0) & (np.isnan(limits) | (kind == "limit") | (words == QUANTIFICATION))
        if re.search(r"(?i)lod|dl|detect", title):  # what is below the limit of quantification may be above this one
            is_better &= (words == DETECTION) | is_trace
        if is_better.any():
            limits = np.where(is_better, stated, limits)
            sources.append(f"the column '{title}'")
    return limits, sources


def detection_limits(
    reader: Columns, quantity: Quantity, beside: dict[str, int], given: str | None, cells: Bounds, found: RowUnits
) -> Floats:
    """The limit, in the property's unit, of each cell that holds a word such as ND. A cell without one is a fault.

    A limit has the unit of its result, unless it names its own.
    """
    wanting = np.flatnonzero(cells.undetected)
    rows, factors, name = quantity.rows_in(reader)[wanting], found.factors[wanting], quantity.measured.name
    limits, sources = _stated_limits(reader, quantity, beside, rows, cells.undetected[wanting], factors)
    if given and (number := limit_number(given)):
        if not number[1] and len(np.unique(factors[~np.isnan(factors)])) > 1:
            raise BisError(f"'{quantity.label}' has several units. Give one: --detection-limit {name}={given}:UNIT.")
        asked = units.convert(np.full(len(rows), number[0]), _factor(quantity, number[1], factors))
        if differing := sorted({f"{each:g}" for each in limits[np.abs(limits - asked) > 1e-9 * asked]}):
            reader.note(
                f"Warning: the limit of '{quantity.label}' is {listing(differing, 3)} {quantity.measured.unit} "
                f"according to {' and '.join(sources)}, and --detection-limit {given} overrules it."
            )
        limits, sources = asked, ["the option"]
    limits[~(limits > 0)] = np.nan
    problem = "is below a detection limit that the file does not give"
    remedy = f"Add --detection-limit {name}=LIMIT, in the unit of the values, or name the column of limits with it"
    reader.blame_cells(rows[np.isnan(limits) & ~np.isnan(factors)], quantity.column, f"{problem}. {remedy}")
    if known := [f"{each:g}" for each in np.unique(limits[~np.isnan(limits)])]:
        reader.note(
            f"{quantity.label}: {counted(int((limits > 0).sum()), 'result')} stored as below {listing(known, 3)} "
            f"{quantity.measured.unit}, the limit from {' and '.join(sources)}."
        )
    every = np.full(len(cells.low), np.nan)
    every[wanting] = limits
    return every
