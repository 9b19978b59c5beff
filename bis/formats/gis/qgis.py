"""QGIS's own files: the style of a layer (.qml), and a project (.qgz)."""

import re
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
from matplotlib.colors import to_hex

from bis.formats.gis.drawing import Legend
from bis.formats.gis.positions import parse_crs
from bis.stats.arrays import Floats

_VERSION = "3.22.0"
"""The oldest QGIS that the files are tried with. Later ones read them too."""
_STEPS = 7
_INK = "35,32,28,255"
_GEOMETRY = {"points": "Point", "map": "Polygon"}


@dataclass(frozen=True)
class Style:
    """How a 'raster', a 'map' or 'points' are drawn. Features are coloured by the QGIS expression `by`, if any."""

    kind: str
    legend: Legend | None = None
    by: str | None = None


@dataclass(frozen=True)
class ProjectLayer:
    """A layer of a project: its place in the tree, its PostGIS source, and what is said about it."""

    title: str
    group: str
    source: str
    srid: int
    style: Style
    is_shown: bool = False
    about: str = ""
    attribution: str = ""


def _add(parent: Element, tag: str, text: object = None, **attributes: object) -> Element:
    def clean(content: object) -> str:
        """XML cannot hold control characters."""
        return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", str(content))

    element = SubElement(parent, tag, {name: clean(attribute) for name, attribute in attributes.items()})
    element.text = None if text is None else clean(text)
    return element


def _draw_raster(parent: Element, legend: Legend) -> None:
    pipe, common = _add(parent, "pipe"), {"band": 1, "opacity": 1, "alphaBand": -1}
    if legend.classes is not None:
        palette = _add(_add(pipe, "rasterrenderer", type="paletted", **common), "colorPalette")
        colours = legend.colours(np.array(list(legend.classes), float))
        for (code, name), colour in zip(legend.classes.items(), colours, strict=True):
            _add(palette, "paletteEntry", value=code, label=name, color=to_hex(colour), alpha=255)
        return
    span = {"classificationMin": legend.low, "classificationMax": legend.high}
    shader = _add(_add(pipe, "rasterrenderer", type="singlebandpseudocolor", **common, **span), "rastershader")
    ramp = _add(
        shader, "colorrampshader", colorRampType="INTERPOLATED", minimumValue=legend.low, maximumValue=legend.high
    )
    steps = np.linspace(legend.low, legend.high, 2 * _STEPS - 1)
    for value, colour in zip(steps, legend.colours(steps), strict=True):
        _add(ramp, "item", value=value, label=f"{value:.4g} {legend.label}", color=to_hex(colour), alpha=255)
    labels = {"minimumLabel": f"{legend.low:.4g} {legend.label}", "maximumLabel": f"{legend.high:.4g} {legend.label}"}
    _add(ramp, "rampLegendSettings", useContinuousLegend=1, orientation=2, direction=0, **labels)


def _add_categories(renderer: Element, legend: Legend, classes: Mapping[int, str]) -> Floats:
    """List the classes, and return their colours."""
    categories = _add(renderer, "categories")
    for number, name in enumerate(classes.values()):
        _add(categories, "category", value=name, label=name, symbol=number, render="true")
    return legend.colours(np.array(list(classes), float))


def _add_ranges(renderer: Element, legend: Legend) -> Floats:
    """List equal steps along the ramp, of which the first and the last are open, and return their colours."""
    ranges = _add(renderer, "ranges")
    edges = np.linspace(legend.low, legend.high, _STEPS + 1)
    ends = [-1e300, *edges[1:-1], 1e300]
    labels = [
        f"up to {edges[1]:.3g}",
        *(f"{lower:.3g} to {upper:.3g}" for lower, upper in pairwise(edges[1:-1])),
        f"over {edges[-2]:.3g}",
    ]
    for number, label in enumerate(labels):
        _add(ranges, "range", lower=ends[number], upper=ends[number + 1], label=label, symbol=number, render="true")
    return legend.colours((edges[:-1] + edges[1:]) / 2)


def _draw_features(parent: Element, style: Style) -> None:
    legend = style.legend
    if legend is None or style.by is None:
        renderer = _add(parent, "renderer-v2", type="singleSymbol")
        opacity = 1.0 if style.kind == "points" else 0.0  # polygons without a value are outlines
        colours = np.array([[1.0, 1.0, 1.0, opacity]])
    elif legend.classes is not None:
        renderer = _add(parent, "renderer-v2", type="categorizedSymbol", attr=style.by)
        colours = _add_categories(renderer, legend, legend.classes)
    else:
        renderer = _add(parent, "renderer-v2", type="graduatedSymbol", attr=style.by, graduatedMethod="GraduatedColor")
        colours = _add_ranges(renderer, legend)
    symbols = _add(renderer, "symbols")
    kind, shape = ("marker", "SimpleMarker") if style.kind == "points" else ("fill", "SimpleFill")
    for number, colour in enumerate(np.rint(255 * colours).astype(int)):
        layer = _add(_add(symbols, "symbol", type=kind, name=number, alpha=1), "layer", **{"class": shape})
        options = _add(layer, "Option", type="Map")
        looks = {"color": ",".join(map(str, colour)), "outline_color": _INK, "outline_width": 0.2, "size": 1.8}
        for name, value in looks.items():
            _add(options, "Option", name=name, value=value, type="QString")


def _draw(parent: Element, style: Style) -> None:
    if style.kind == "raster" and style.legend:
        _draw_raster(parent, style.legend)
    else:
        _draw_features(parent, style)


def _document(root: Element) -> bytes:
    indent(root)
    return bytes(tostring(root, "utf-8"))


def style_file(style: Style) -> bytes:
    """A .qml file. QGIS applies it unasked if it has the name of the data's file and lies beside it."""
    root = Element("qgis", version=_VERSION, styleCategories="Symbology")
    _draw(root, style)
    return _document(root)


def _add_crs(parent: Element, tag: str, srid: int) -> None:
    system = _add(_add(parent, tag), "spatialrefsys")
    _add(system, "wkt", parse_crs(srid).to_wkt())
    _add(system, "authid", f"EPSG:{srid}")


def write_project(path: Path, title: str, layers: Sequence[ProjectLayer], srid: int, bounds: Sequence[float]) -> None:
    """Write a project that opens on these bounds. The first layer is drawn on top."""
    root = Element("qgis", version=_VERSION, projectname=title)
    _add(root, "title", title)
    _add_crs(root, "projectCrs", srid)
    tree = _add(root, "layer-tree-group")
    canvas = _add(root, "mapcanvas", name="theMapCanvas")
    definitions = _add(root, "projectlayers")
    extent = _add(canvas, "extent")
    for tag, side in zip(("xmin", "ymin", "xmax", "ymax"), bounds, strict=True):
        _add(extent, tag, side)
    _add_crs(canvas, "destinationsrs", srid)
    groups = {"": tree}
    for number, layer in enumerate(layers):
        key = f"bis_layer_{number:06}"
        if layer.group not in groups:
            groups[layer.group] = _add(tree, "layer-tree-group", name=layer.group, checked="Qt::Checked", expanded=1)
        state = {"checked": "Qt::Checked" if layer.is_shown else "Qt::Unchecked", "expanded": int(layer.is_shown)}
        _add(groups[layer.group], "layer-tree-layer", id=key, name=layer.title, **state)
        _define_layer(definitions, key, layer)
    _add(_add(_add(root, "properties"), "SpatialRefSys"), "ProjectionsEnabled", 1, type="int")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as zip_file:
        zip_file.writestr(f"{path.stem}.qgs", _document(root))


def _define_layer(parent: Element, key: str, layer: ProjectLayer) -> None:
    if layer.style.kind == "raster":
        definition = _add(parent, "maplayer", type="raster")
        provider = "gdal"  # QGIS 3.22's own provider of PostGIS rasters fails on a view
    else:
        definition = _add(parent, "maplayer", type="vector", geometry=_GEOMETRY[layer.style.kind])
        provider = "postgres"
    texts = {"id": key, "datasource": layer.source, "layername": layer.title, "provider": provider}
    for tag, text in (texts | {"abstract": layer.about, "attribution": layer.attribution}).items():
        _add(definition, tag, text)
    _add_crs(definition, "srs", layer.srid)
    _draw(definition, layer.style)
