"""Censored results: qualifiers such as < and U, words such as ND and trace, and the detection limits they refer to."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bis.errors import BisError, counted, listing
from bis.formats.cells.numbers import DETECTION, QUANTIFICATION, TRUTHS, Bounds, split_cell_unit, undetected
from bis.formats.tables.columns import Columns, split_pair
from bis.formats.tables.quantities import Quantity, RowUnits
from bis.messages import AddOption, Note, Option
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


class DetectionLimit(NamedTuple):
    """A detection limit as it was written, with its unit or ''."""

    number: float
    unit: str


def _meaning(text: str, title: str = "") -> int:
    """What a qualifier says. What yes and no say depends on the `title`: `below_lod` or `detected`."""
    text = text.lower()
    if text in TRUTHS:
        is_yes = TRUTHS[text]
        if re.search(r"(?i)below|bdl|^nd$|no[nt].?detect|undetect", title):
            return DETECTION if is_yes else _EXACT
        if "detect" in title.lower():
            return _EXACT if is_yes else DETECTION
        if not is_yes:
            return _EXACT
    return _MEANINGS.get(text, undetected(text) or _UNKNOWN)


def is_a_qualifier(text: str) -> bool:
    """Whether a cell says that the result beside it is only a bound."""
    return _meaning(text) in (_BELOW, _ABOVE, DETECTION, QUANTIFICATION)


def qualified(reader: Columns, quantity: Quantity, cells: Bounds, column: int, has_limits: bool) -> Bounds:
    """Apply a column of qualifiers to the cells, so that a value marked < or > becomes a bound.

    Beside a word such as ND, some labs write the detection limit, and others write 0 or half of it. A detection limit
    that is stated elsewhere therefore takes priority over that number.
    """
    rows, title = quantity.rows_in(reader), reader.table.header[column]
    texts = reader.text(column).fillna("").iloc[rows]
    meanings = texts.map({text: _meaning(text, title) for text in texts.unique()}).to_numpy(int)
    is_number = cells.low == cells.high
    is_filled = ~np.isnan(cells.low)
    is_word = np.isin(meanings, (DETECTION, QUANTIFICATION))
    says_below = is_word | (meanings == _BELOW)
    says_above = meanings == _ABOVE
    has_stand_in = is_word & is_number & (has_limits | (cells.low == 0))
    needs_limit = (has_stand_in | (says_below & ~is_filled)) & reader.is_unblamed(quantity.column)[rows]
    is_below = says_below & is_filled & ~needs_limit
    is_above = says_above & is_filled

    reader.blame_cells(
        rows[(meanings == _UNKNOWN) & is_filled],
        column,
        "is not a qualifier that bis knows.",
        "Write <, > or nothing, or " + AddOption("missing") + " with it if it changes nothing.",
    )
    contradicts = ~is_number & ((is_below & (cells.low > -np.inf)) | (is_above & (cells.high < np.inf)))
    reader.blame_cells(rows[contradicts], column, "contradicts the value beside it.", "Correct one of them.")
    reader.blame_cells(rows[says_above & ~is_filled], column, "has no number beside it.", "Fill in the limit.")
    if estimated_count := int(((meanings == _ESTIMATED) & is_filled).sum()):
        estimated = counted(estimated_count, "value")
        reader.note(Note(f"{quantity.label}: {estimated} marked as estimated, and stored as exact."))
    if censored_count := int((is_below | is_above).sum()):
        censored = counted(censored_count, "value")
        reader.note(Note(f"{quantity.label}: the column '{title}' makes a limit of {censored}."))

    low = np.where(is_below, -np.inf, cells.low)
    high = np.where(is_above, np.inf, cells.high)
    low[needs_limit] = high[needs_limit] = np.nan
    limit_kinds = np.where(is_word, meanings, DETECTION)
    return replace(
        cells, low=low, high=high, undetected=np.maximum(cells.undetected, np.where(needs_limit, limit_kinds, 0))
    )


def limit_given(texts: tuple[str, ...], name: str) -> str | None:
    """What the option `detection_limit` gives for a property. PROPERTY=LIMIT takes priority over a LIMIT for all."""
    by_property = dict(split_pair(text, "detection_limit", "[PROPERTY=]LIMIT[:UNIT]") for text in texts if "=" in text)
    for_all = [text for text in texts if "=" not in text]
    return by_property.get(name) or (for_all[-1] if for_all else None)


def parse_limit(text: str) -> DetectionLimit | None:
    """Read `0.05`, `<0.05`, `50:mg/kg` or `50 mg/kg`. Other text, such as a title, gives None."""
    number_text, unit = text.split(":", 1) if ":" in text else split_cell_unit(text)
    number = re.fullmatch(r"<? ?(\d*[.,]?\d+(?:[eE]-?\d+)?)", number_text.strip())
    return DetectionLimit(float(number[1].replace(",", ".")), unit.strip()) if number else None


def _factors(quantity: Quantity, unit: str | None, result_factors: Floats) -> Floats:
    """The factors from a detection limit's `unit` to the property's. Without a unit they are those of the results."""
    if not unit:
        return result_factors
    factor = factor_to(quantity.measured, unit, quantity.label)
    if not factor:
        raise BisError(f"The detection limit of '{quantity.label}' cannot be used: {why_not(quantity.measured, unit)}.")
    return np.full(len(result_factors), factor)


def _for_each_result(quantity: Quantity, limit: DetectionLimit, result_factors: Floats) -> Floats:
    return units.convert(np.full(len(result_factors), limit.number), _factors(quantity, limit.unit, result_factors))


def _column_of_limits(
    reader: Columns, quantity: Quantity, column: int, unit_column: int | None, rows: Integers, factors: Floats
) -> Floats:
    cells = reader.cells(column, rows)
    factors = _factors(quantity, reader.table.titles[column].unit, factors)
    if unit_column is not None:
        units_beside = reader.text(unit_column).fillna("").iloc[rows]
        for unit in filter(None, units_beside.unique()):
            factors = np.where(units_beside == unit, _factors(quantity, unit, factors), factors)
    for unit in filter(None, cells.units.unique()):
        factors = np.where(cells.units == unit, _factors(quantity, unit, factors), factors)
    return units.convert(cells.high, factors)


def _stated_limits(
    reader: Columns, quantity: Quantity, beside: dict[str, int], rows: Integers, kinds: Integers, factors: Floats
) -> tuple[Floats, list[str]]:
    """The detection limits that the file gives for some rows, and where. `kinds` are DETECTION or QUANTIFICATION."""
    limits = np.full(len(rows), np.nan)
    sources = []
    if in_title := parse_limit(quantity.title.detection_limit or ""):
        limits = _for_each_result(quantity, in_title, factors)
        sources.append("its title")
    is_trace = reader.table.cells[quantity.column].iloc[rows].str.match("(?i)tr|sp").to_numpy()
    for companion in ("limit", "quantification"):
        if companion not in beside:
            continue
        title = reader.table.header[beside[companion]]
        stated = _column_of_limits(reader, quantity, beside[companion], beside.get(f"{companion} unit"), rows, factors)
        is_better = (stated > 0) & (np.isnan(limits) | (companion == "limit") | (kinds == QUANTIFICATION))
        if re.search(r"(?i)lod|dl|detect", title):  # what is below the limit of quantification may be above this one
            is_better &= (kinds == DETECTION) | is_trace
        if is_better.any():
            limits = np.where(is_better, stated, limits)
            sources.append(f"the column '{title}'")
    return limits, sources


def detection_limits(
    reader: Columns, quantity: Quantity, beside: dict[str, int], given: str | None, cells: Bounds, row_units: RowUnits
) -> Floats:
    """The detection limit, in the property's unit, of each cell that holds a word such as ND. Having none is a fault.

    It has the unit of its result, unless it names its own.
    """
    name, unit = quantity.measured.name, quantity.measured.unit
    undetected_cells = np.flatnonzero(cells.undetected)
    rows = quantity.rows_in(reader)[undetected_cells]
    factors = row_units.factors[undetected_cells]
    has_unit = ~np.isnan(factors)
    limits, sources = _stated_limits(reader, quantity, beside, rows, cells.undetected[undetected_cells], factors)
    if in_option := parse_limit(given or ""):
        if not in_option.unit and len(np.unique(factors[has_unit])) > 1:
            remedy = "Give one: " + Option("detection_limit", {name: f"{given}:UNIT"}) + "."
            raise BisError(f"'{quantity.label}' has several units.", remedy)
        asked = _for_each_result(quantity, in_option, factors)
        if overruled := sorted({f"{limit:g}" for limit in limits[np.abs(limits - asked) > 1e-9 * asked]}):
            where = " and ".join(sources)
            stated = f"the limit of '{quantity.label}' is {listing(overruled, 3)} {unit} according to {where}"
            reader.note(Note.warning(f"{stated}, and " + Option("detection_limit", given) + " overrules it."))
        limits, sources = asked, ["the option"]
    limits[~(limits > 0)] = np.nan
    is_known = ~np.isnan(limits)
    reader.blame_cells(
        rows[~is_known & has_unit],
        quantity.column,
        "is below a detection limit that the file does not give.",
        AddOption("detection_limit", {name: "LIMIT"})
        + ", in the unit of the values, or name the column of limits with it.",
    )
    if is_known.any():
        results = counted(int(is_known.sum()), "result")
        shown = listing((f"{limit:g}" for limit in np.unique(limits[is_known])), 3)
        reader.note(
            Note(f"{quantity.label}: {results} stored as below {shown} {unit}, the limit from {' and '.join(sources)}.")
        )
    limit_of_cell = np.full(len(cells.low), np.nan)
    limit_of_cell[undetected_cells] = limits
    return limit_of_cell
