"""The laboratory analyses of a borehole or a pit in the Dutch registry."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element

NOT_KNOWN = ("onbekend", "nietBepaald")
"""The registry's codes for what is unknown or was not determined."""
_MEASURES = {
    "organicMatterContent": "organic_matter",
    "organicCarbonContent": "organic_carbon",
    "dryBulkDensity": "bulk_density",
}
_PH_IN = {"kcl": "ph_kcl", "cacl": "ph_cacl2", "h2o": "ph_water", "water": "ph_water"}
_FRACTION = re.compile(r"(?i)fraction(?:smaller|(\d+)(?:um)?to)(\d+)um")
_FINE_EARTH_UM = 2000.0
_FINEST_SAND_UM = (50, 63)
_MOST_OFF_PERCENT = 5
_ROUNDING_PERCENT = 1
PARTIAL_SIZES, WRONG_SIZES = "partial sizes", "wrong sizes"
"""The keys under which particle sizes are counted that lack one of clay, silt and sand, or that do not add up."""
Fractions = dict[tuple[float, float], float]
"""By its lower and upper size in µm, the percentage of each."""


class _Result(NamedTuple):
    property: str
    value: str
    unit: str
    lab_method: str


def _text(parent: Element, tag: str) -> str:
    text = (parent.findtext(f".//{tag}") or "").strip()
    return "" if text in NOT_KNOWN else text


def analyses_of(item: Element, skipped: Counter[str]) -> Iterator[dict[str, str]]:
    """A row for each result of an object. `skipped` counts the kinds of determination that give none."""
    for interval in item.iter("investigatedInterval"):
        depths = {}
        for title, tag in (("top", "beginDepth"), ("bottom", "endDepth")):
            depth = interval.find(f".//{tag}")
            if depth is not None:
                depths[title] = f"{_text(interval, tag)} {depth.get('uom', 'm')}"
        for determination in (*interval, *interval.findall("InvestigatedInterval/*")):
            if not re.fullmatch(r"[a-z]\w*Determination\w*", determination.tag):
                continue
            stated = [_text(determination, "determinationMethod"), _text(determination, "determinationProcedure")]
            method = ", ".join(filter(None, stated)) or "laboratory"
            if determination.tag.startswith("particleSize"):
                results = _texture(_fractions(determination), method, skipped)
            else:
                results = list(_results(determination, method))
                skipped[determination.tag] += 0 if results else 1
            for result in results:
                yield depths | result._asdict()


def _results(determination: Element, method: str) -> Iterator[_Result]:
    if determination.tag == "pHDetermination":
        name = next((name for word, name in _PH_IN.items() if word in method.lower()), None)
        ph = _text(determination, "pH")
        if name and ph:
            yield _Result(name, ph, "1", method)
    for tag, name in _MEASURES.items():
        if determination.tag.startswith(tag):
            # Where a result lay under the lab's reporting limit, the registry has only that limit.
            numbers = _numbers(determination, tag) or _numbers(determination, "reportingLimit", "<")
            yield from (_Result(name, number, unit, method) for number, unit in numbers)


def _numbers(determination: Element, tag: str, sign: str = "") -> list[tuple[str, str]]:
    """The text and the unit of each filled element of a kind."""
    elements = determination.iter(tag)
    return [(sign + text, element.get("uom", "")) for element in elements if (text := (element.text or "").strip())]


def _fractions(determination: Element) -> Fractions:
    """The fractions of a determination, or none if any is not a number."""
    try:
        return _standard_fractions(determination) | _older_fractions(determination)
    except ValueError:
        return {}


def _standard_fractions(determination: Element) -> Fractions:
    fractions = {}
    for element in determination.iter():
        sizes = _FRACTION.fullmatch(element.tag)
        if sizes and (element.text or "").strip():
            fractions[float(sizes[1] or 0), float(sizes[2])] = float(element.text or "")
    return fractions


def _older_fractions(determination: Element) -> Fractions:
    """These may have their boundaries either way round, and 0 or none for an open end."""
    elements = list(determination.iter("nonStandardisedFraction"))
    spans = [_span_um(element) for element in elements]
    coarsest = max((upper for _, upper in spans), default=0)
    fractions = {}
    for element, (lower, upper) in zip(elements, spans, strict=True):
        is_open_above = lower == 0 and upper == coarsest and upper > max(_FINEST_SAND_UM)
        span = (upper, _FINE_EARTH_UM) if is_open_above else (lower, upper)
        if proportion := _text(element, "proportion"):
            fractions[span] = float(proportion)
    return fractions


def _span_um(fraction: Element) -> list[float]:
    return sorted(float(_text(fraction, tag) or 0) for tag in ("lowerBoundary", "upperBoundary"))


def _between(fractions: Fractions, lower: float, upper: float) -> float | None:
    """The percentage between two sizes, if some of the fractions fill just that span."""
    if lower == upper:
        return 0.0
    for (start, end), share in fractions.items():
        if start == lower < end <= upper and (rest := _between(fractions, end, upper)) is not None:
            return share + rest
    return None


def _texture(fractions: Fractions, method: str, skipped: Counter[str]) -> list[_Result]:
    """Those of clay, silt and sand that the fractions give. Sand begins at 50 µm if it can, and otherwise at 63."""
    fractions = _with_nothing_coarser(fractions)
    shares_by_edge = [_shares(fractions, edge) for edge in _FINEST_SAND_UM]
    shares = max(shares_by_edge, key=len)
    total = _between(fractions, 0, _FINE_EARTH_UM)
    is_too_little = total is not None and total < 100 - _MOST_OFF_PERCENT
    if is_too_little or (total or sum(shares.values())) > 100 + _MOST_OFF_PERCENT or not shares:
        skipped[WRONG_SIZES] += 1
        return []
    skipped[PARTIAL_SIZES] += len(shares) < 3
    return [
        _Result(name, f"{share:.10g}", "%", f"{method}, {lower:g}-{upper:g} µm")
        for (name, lower, upper), share in shares.items()
    ]


def _shares(fractions: Fractions, edge: float) -> dict[tuple[str, float, float], float]:
    """By its name and its sizes, the percentage of each of clay, silt and sand that is known."""
    spans = [("clay", 0.0, 2.0), ("silt", 2.0, edge), ("sand", edge, _FINE_EARTH_UM)]
    return {span: share for span in spans if (share := _between(fractions, *span[1:])) is not None}


def _with_nothing_coarser(fractions: Fractions) -> Fractions:
    """Fractions that stop short of 2 mm but make up the whole show that there is no coarser sand."""
    coarsest = max((upper for _, upper in fractions), default=0)
    total = _between(fractions, 0, coarsest) or 0
    if max(_FINEST_SAND_UM) < coarsest < _FINE_EARTH_UM and total >= 100 - _ROUNDING_PERCENT:
        return fractions | {(coarsest, _FINE_EARTH_UM): 0.0}
    return fractions
