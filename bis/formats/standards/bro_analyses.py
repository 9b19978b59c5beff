"""The laboratory analyses of a borehole or a pit in the Dutch registry."""

import re
from collections import Counter
from collections.abc import Iterator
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
_FINE_EARTH_UM, _MOST_OFF = 2000.0, 5
Fractions = dict[tuple[float, float], float]
"""By its lower and upper size in µm, the percentage of each."""


def _text(parent: Element, tag: str) -> str:
    text = (parent.findtext(f".//{tag}") or "").strip()
    return "" if text in NOT_KNOWN else text


def analyses_of(item: Element, skipped: Counter[str]) -> Iterator[dict[str, str]]:
    """A row for each result of an object. `skipped` counts the kinds of determination that give none."""
    for interval in item.iter("investigatedInterval"):
        depths = {
            name: f"{_text(interval, tag)} {each.get('uom', 'm')}"
            for name, tag in (("top", "beginDepth"), ("bottom", "endDepth"))
            for each in interval.findall(f".//{tag}")[:1]
        }
        for each in (*interval, *interval.findall("InvestigatedInterval/*")):
            if re.fullmatch(r"[a-z]\w*Determination\w*", each.tag):
                method = ", ".join(filter(None, (_text(each, f"determination{it}") for it in ("Method", "Procedure"))))
                rows = list(_results(each, method or "laboratory"))
                skipped[each.tag] += not rows
                yield from (
                    depths | dict(zip(("property", "value", "unit", "lab_method"), row, strict=True)) for row in rows
                )


def _results(determination: Element, method: str) -> Iterator[tuple[str, str, str, str]]:
    """The property, the value, the unit and the lab method of each result."""
    if determination.tag.startswith("particleSize"):
        yield from _texture(_fractions(determination), method)
    elif determination.tag == "pHDetermination":
        name = next((name for word, name in _PH_IN.items() if word in method.lower()), None)
        yield from [(name, _text(determination, "pH"), "1", method)] if name and _text(determination, "pH") else []
    for tag, name in _MEASURES.items():
        if determination.tag.startswith(tag):
            # Where a result lay under the lab's reporting limit, the registry has only that limit.
            results = _numbers(determination, tag) or _numbers(determination, "reportingLimit", "<")
            yield from ((name, number, unit, method) for number, unit in results)


def _numbers(determination: Element, tag: str, sign: str = "") -> list[tuple[str, str]]:
    """The text and the unit of each filled element of a kind."""
    elements = determination.iter(tag)
    return [(sign + text, element.get("uom", "")) for element in elements if (text := (element.text or "").strip())]


def _fractions(determination: Element) -> Fractions:
    """Older fractions may have their boundaries either way round, and 0 or none for an open end."""
    try:
        found = {
            (float(sizes[1] or 0), float(sizes[2])): float(each.text)
            for each in determination.iter()
            if (sizes := _FRACTION.fullmatch(each.tag)) and each.text
        }
        own = [
            (
                sorted(float(_text(each, tag) or 0) for tag in ("lowerBoundary", "upperBoundary")),
                _text(each, "proportion"),
            )
            for each in determination.iter("nonStandardisedFraction")
        ]
        coarsest = max((upper for (_, upper), _ in own), default=0)
        for (lower, upper), share in own:
            is_open_above = lower == 0 and upper == coarsest and upper > 63
            found[(upper, _FINE_EARTH_UM) if is_open_above else (lower, upper)] = float(share)
    except ValueError:
        return {}
    return found


def _between(fractions: Fractions, lower: float, upper: float) -> float | None:
    """The percentage between two sizes, if some of the fractions fill just that span."""
    if lower == upper:
        return 0.0
    for (start, end), share in fractions.items():
        if start == lower < end <= upper and (rest := _between(fractions, end, upper)) is not None:
            return share + rest
    return None


def _texture(fractions: Fractions, method: str) -> Iterator[tuple[str, str, str, str]]:
    """Clay, silt and sand, if they make up the fine earth. Sand begins at 50 µm if it can, and otherwise at 63."""
    for edge in (50, 63):
        spans = {"clay": (0, 2), "silt": (2, edge), "sand": (edge, _FINE_EARTH_UM)}
        shares = {name: share for name, span in spans.items() if (share := _between(fractions, *span)) is not None}
        if len(shares) == 3 and abs(sum(shares.values()) - 100) <= _MOST_OFF:
            for name, (lower, upper) in spans.items():
                yield name, f"{shares[name]:.10g}", "%", f"{method}, {lower:g}-{upper:g} µm"
            return
