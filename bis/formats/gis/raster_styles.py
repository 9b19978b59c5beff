"""The colours and labels that a style beside a raster gives to single values: from QGIS, SLD or ArcGIS."""

import re
from dataclasses import dataclass
from pathlib import Path

from defusedxml.ElementTree import parse

from bis.messages import Note

Colour = tuple[int, ...]
"""Red, green and blue, from 0 to 255."""
_Entry = tuple[str, Colour, str]
"""A value, its colour and its label."""
_COLOUR_MAP_LINE = re.compile(r"(?m)^ *(-?\d+)[ \t]+(\d+)[ \t]+(\d+)[ \t]+(\d+)(?:[ \t]+\d+\b)?[ \t]*(.*)")
_MOST_STYLE_BYTES = 2**24


@dataclass(frozen=True)
class Style:
    """The `colours` of whole values, and the `names` of those whose label says more than the value itself."""

    path: Path
    colours: dict[int, Colour]
    names: dict[int, str]


def style_beside(raster: Path, band: int, notes: list[Note]) -> Style | None:
    """The first style of the raster's name that colours single values. One of a gradient or of ranges does not."""
    for suffix, read in ((".qml", _qgis_entries), (".sld", _sld_entries), (".clr", _colour_map_entries)):
        for path in (raster.with_suffix(suffix), raster.with_name(raster.name + suffix)):
            if not path.is_file() or path.stat().st_size > _MOST_STYLE_BYTES:
                continue
            try:
                entries = [(float(value), colour, label.strip()) for value, colour, label in read(path, band)]
            except (OSError, SyntaxError, ValueError, LookupError) as error:
                cause = f"{path.name} cannot be read ({error}), so its classes are unknown."
                notes.append(Note.warning(cause, "Save it again, or remove it."))
                continue
            if entries and all(value.is_integer() for value, _, _ in entries):
                colours = {int(value): colour for value, colour, _ in entries}
                names = {int(value): label for value, _, label in entries if not _repeats_value(label, value)}
                return Style(path, colours, names)
    return None


def _repeats_value(label: str, value: float) -> bool:
    """Whether a label is empty, or just the value with any unit, as in '12', '12.00' and '12 cm'."""
    return bool(re.fullmatch(rf"|{value:.0f}(?:[.,]0+)? ?(?:%|°C?|[cmk]?m)?", label))


def _colour_of(text: str) -> Colour:
    return tuple(bytes.fromhex(text.removeprefix("#"))[-3:]) or (0, 0, 0)


def _qgis_entries(path: Path, band: int) -> list[_Entry]:
    renderer = parse(path).find(f".//rasterrenderer[@band='{band}']")
    if renderer is None:
        return []
    entries = renderer.findall(".//paletteEntry") or renderer.findall(".//*[@colorRampType='EXACT']/item")
    return [(entry.attrib["value"], _colour_of(entry.get("color", "")), entry.get("label", "")) for entry in entries]


def _sld_entries(path: Path, _band: int) -> list[_Entry]:
    entries = parse(path).findall(".//{*}ColorMap[@type='values']/{*}ColorMapEntry")
    return [(entry.attrib["quantity"], _colour_of(entry.get("color", "")), entry.get("label", "")) for entry in entries]


def _colour_map_entries(path: Path, _band: int) -> list[_Entry]:
    lines = _COLOUR_MAP_LINE.findall(path.read_text(encoding="utf-8-sig", errors="replace"))
    return [(value, tuple(map(int, colour)), label) for value, *colour, label in lines]
