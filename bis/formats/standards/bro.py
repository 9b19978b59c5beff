"""Soil boreholes (BHR-P) and pits (SFR) from the Dutch subsurface registry, BRO, as field sheets."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from bis.errors import BisError, counted, listing
from bis.formats.files import MOST_XML_BYTES, MOST_XML_DEPTH, check_readable
from bis.formats.gis.positions import reproject
from bis.formats.sheets.mapping import Mapping
from bis.formats.standards.bro_analyses import NOT_KNOWN, PARTIAL_SIZES, WRONG_SIZES, analyses_of
from bis.formats.tables.table import Table
from bis.messages import Note
from bis.soil import units

_OBJECTS = ("BHR_O", "BHR_O_DP", "SFR_O", "SFR_O_DP")
_OTHERS = {
    "BHR_G_": "a geological borehole (BHR-G)",
    "BHR_GT": "a geotechnical borehole (BHR-GT)",
    "BRO_DO": "a notice that an object was deregistered",
    "CPT_O": "a cone penetration test",
    "GMW_": "a groundwater well",
}
_LAYERS = ("litterLayer", "soilLayer", "consolidatedRockLayer")
_SOIL_NAMES = ("standardSoilName", "soilNameNEN5104", "pedologicalSoilName", "rockType")
_PEAT = re.compile(r"(?i)veen$|^venig|^moerig")
"""Peat is all that Dutch soil science calls moerig: from venigZand and venigeKlei, with 15% organic matter, to veen."""
_ESTIMATES = {
    "organic_matter": ("organicMatterContent", "estimatedOrganicMatterContent"),
    "clay": ("clayContent", "estimatedClayContent"),
    "silt": ("siltContent", "estimatedSiltContent"),
    "sand": ("sandContent", "estimatedSandContent"),
    "sand_median": ("sandMedian", "estimatedSandMedian"),
}
_DEPTHS = {
    "rootable_depth": ("rootPenetrableDepth", "rootableDepth"),
    "highest_water_table": ("meanHighestGroundwaterLevel", "meanHighestGroundwaterTable"),
    "lowest_water_table": ("meanLowestGroundwaterLevel", "meanLowestGroundwaterTable"),
}
_UNITS = {"sand_median": "um", **dict.fromkeys(_DEPTHS, "m")}
_SHARES = "shares"
_MOST_OFF_PERCENT = 2
_RD_NEW, _ETRS89 = 28992, 4258
MAPPING = Mapping(
    crs="EPSG:28992",
    depth_unit="m",
    decimal=".",
    share="share",
    value=tuple(f"{name}={name}:{_UNITS.get(name, '%')}" for name in (*_ESTIMATES, *_DEPTHS)),
    method=tuple(f"{name}=field estimate" for name in _ESTIMATES),
)
"""How to read the table of layers."""
OF_ANALYSES = Mapping(crs="EPSG:28992", depth_unit="m", decimal=".")


@dataclass(frozen=True)
class Messages:
    """A row for each part of a layer and for each lab result, the files that were read, and why others were not."""

    layers: Table
    analyses: Table
    files: list[Path]
    refused: list[Note]
    notes: list[Note]


def read_bro(paths: Sequence[Path]) -> Messages:
    """Read BRO files."""
    layers: list[dict[str, str]] = []
    analyses: list[dict[str, str]] = []
    read_files, refusals = [], []
    skipped = Counter[str]()
    for path in paths:
        try:
            rows_by_object = [_object(path, element, skipped) for element in _objects(path)]
        except BisError as error:
            refusals.append(error.note)
            continue
        read_files.append(path)
        for layer_rows, analysis_rows in rows_by_object:
            layers += [row | {"file": path.name} for row in layer_rows]
            analyses += [row | {"file": path.name} for row in analysis_rows]
    results = pd.DataFrame(analyses)
    if analyses:
        replicates = results.groupby(["site", "top", "bottom", "property", "lab_method"], dropna=False)
        results["replicate"] = replicates.cumcount() + 1
    layer_table = Table.of("BRO layers", pd.DataFrame(layers))
    layer_table.row_names = [f"{row['file']}, layer at {row['top']} m" for row in layers]
    analysis_table = Table.of("BRO analyses", results)
    analysis_table.row_names = [f"{row['file']}, {row['property']} at {row.get('top')}" for row in analyses]
    return Messages(layer_table, analysis_table, read_files, refusals, _warnings_of(skipped))


def _warnings_of(skipped: Counter[str]) -> list[Note]:
    notes = []
    if skipped[_SHARES]:
        mixed_layers = counted(skipped[_SHARES], "mixed layer")
        notes.append(Note.warning(f"in {mixed_layers} the shares do not add up. The largest part was read."))
    if skipped[PARTIAL_SIZES]:
        samples = counted(skipped[PARTIAL_SIZES], "sample")
        notes.append(Note(f"In {samples} the particle sizes give only some of clay, silt and sand. Those were loaded."))
    if skipped[WRONG_SIZES]:
        samples = counted(skipped[WRONG_SIZES], "sample")
        cause = f"the particle sizes of {samples} were not loaded: they give no clay, silt or sand, or do not add up."
        notes.append(Note.warning(cause))
    told = (_SHARES, PARTIAL_SIZES, WRONG_SIZES)
    analyses = [f"{name} ({count})" for name, count in skipped.items() if count and name not in told]
    if analyses:
        cause = f"these analyses give no property that bis has, and were not loaded: {listing(analyses)}."
        notes.append(Note.warning(cause))
    return notes


def _parse(path: Path) -> Element:
    """The document without its namespaces, which change with each version of the registry."""
    check_readable(path, MOST_XML_BYTES)
    depth, root = 0, None
    try:
        for event, element in iterparse(str(path), ("start", "end"), forbid_dtd=True):
            depth += 1 if event == "start" else -1
            if depth > MOST_XML_DEPTH:
                raise BisError(f"{path.name} nests deeper than {MOST_XML_DEPTH} levels, so it is not a BRO message.")
            if event == "end":
                element.tag, root = element.tag.rpartition("}")[2], element
    except (ParseError, DefusedXmlException, LookupError, ValueError) as error:
        raise BisError(f"{path.name} is not plain, complete XML ({error}).", "Download it again.") from error
    assert root is not None
    return root


def _objects(path: Path) -> list[Element]:
    root = _parse(path)
    if objects := [element for element in root.iter() if element.tag in _OBJECTS]:
        return objects
    document = root.find(".//dispatchDocument/*")
    tag = root.tag if document is None else document.tag
    what = next((name for start, name in _OTHERS.items() if tag.startswith(start)), f"a message of the type {tag}")
    if reason := _text(root, "rejectionReason"):
        what = f"the registry's rejection of a request ('{reason}')"
    raise BisError(f"{path.name} is {what}.", "Only soil boreholes (BHR-P) and soil pits (SFR) can be loaded.")


def _text(parent: Element | None, *tags: str) -> str:
    if parent is None:
        return ""
    for tag in tags:
        for element in parent.iter(tag):
            if text := " ".join("".join(element.itertext()).split()):
                return "" if text in NOT_KNOWN else text
    return ""


def _measure(path: Path, parent: Element | None, tags: Sequence[str], unit: str) -> str:
    text = _text(parent, *tags)
    stated_units = [unit]
    if text and parent is not None:
        stated_units = [element.get("uom", unit) for tag in tags for element in parent.iter(tag)]
    if units.factor(stated_units[0].replace("µ", "u"), unit) != 1:
        raise BisError(
            f"{path.name} gives {tags[0]} in {stated_units[0]}, where the registry uses {unit}.", "Download it again."
        )
    return text


def _position(path: Path, item: Element) -> tuple[str, str]:
    """The x and y of an object in RD."""
    location = item.find("deliveredLocation")
    elements = [] if location is None else location.iter()
    crs_name = next(filter(None, (element.get("srsName") for element in elements)), "")
    epsg_code = "".join(re.findall(r"\d+$", crs_name))
    coordinates = _text(location, "pos").split()
    are_numbers = all(re.fullmatch(r"-?\d+(\.\d*)?", text) for text in coordinates)
    if len(coordinates) != 2 or not are_numbers or epsg_code not in (str(_RD_NEW), str(_ETRS89)):
        raise BisError(f"{path.name} has no delivered location in RD or ETRS89.", "Download it again.")
    if epsg_code == str(_RD_NEW):
        return coordinates[0], coordinates[1]
    latitude, longitude = coordinates
    x, y = reproject(np.array([[longitude, latitude]], float), _ETRS89, _RD_NEW)[0]
    return f"{x:.3f}", f"{y:.3f}"


def _object(path: Path, item: Element, skipped: Counter[str]) -> tuple[list[dict[str, str]], list[dict[str, str]]]:
    """The rows of an object's layers, and those of its analyses."""
    layers = [element for element in item.iter() if element.tag in _LAYERS]
    analyses = list(analyses_of(item, skipped))
    if not analyses and not layers:
        raise BisError(f"{path.name} ({_text(item, 'broId')}) describes no layers.", "Leave it out.")
    x, y = _position(path, item)
    visit = {"site": _text(item, "broId"), "x": x, "y": y, "date": _text(item, "boringStartDate", "fieldworkDate")}
    rows = [visit | row for row in _rows(path, item, layers, skipped)] if layers else []
    return rows, [visit | row for row in analyses]


def _rows(path: Path, item: Element, layers: list[Element], skipped: Counter[str]) -> Iterator[dict[str, str]]:
    site = {
        "soil_code": _text(item, "classificationCode"),
        "label:land_use": _text(item, "landUse", "soilUse"),
        "label:soil_class": _text(item, "soilClass"),
        "label:water_table_class": _text(item, "groundwaterTableClass"),
        **{name: _measure(path, item, tags, "m") for name, tags in _DEPTHS.items()},
    }
    end = _text(layers[-1], "lowerBoundary")
    for name, tags in _DEPTHS.items():
        if not site[name] and end and _text(item, *(f"{tag}Reached" for tag in tags)) == "nee":
            site[name] = f">{end}"
    for layer in layers:
        for part, share in _components(layer, skipped):
            yield site | _description(path, layer, part, share)


def _description(path: Path, layer: Element, part: Element, share_percent: float) -> dict[str, str]:
    """The cells for one part of a layer."""
    names = [name for tag in _SOIL_NAMES if (name := _text(part, tag))]
    is_peat = any(_PEAT.search(name) for name in names) if names else bool(_text(part, "peatType"))
    is_peat_known = names or is_peat or layer.tag != "soilLayer"
    return {
        "top": _measure(path, layer, ["upperBoundary"], "m"),
        "bottom": _measure(path, layer, ["lowerBoundary"], "m"),
        "share": f"{share_percent:g}",
        "designation": _text(part, "horizonCode"),
        "texture": next(iter(names), ""),
        "peat_type": _text(part, "peatType"),
        "is_peat": str(is_peat) if is_peat_known else "",
        **{name: _measure(path, part, tags, _UNITS.get(name, "%")) for name, tags in _ESTIMATES.items()},
    }


def _components(layer: Element, skipped: Counter[str]) -> list[tuple[Element, float]]:
    """A layer's parts with their percentages. If those do not add up, the largest stands for the whole."""

    def share(component: Element) -> float:
        text = _text(component, "volumePercentage", "arealProportion")
        return float(text) if re.fullmatch(r"\d+(\.\d*)?", text) else 0.0

    components = list(layer.iter("layerComponent"))
    shares = [share(component) for component in components]
    if len(components) > 1:
        if abs(sum(shares) - 100) <= _MOST_OFF_PERCENT and min(shares) > 1:
            return list(zip(components, shares, strict=True))
        skipped[_SHARES] += 1
    return [(max(components, key=share, default=layer), 100)]
