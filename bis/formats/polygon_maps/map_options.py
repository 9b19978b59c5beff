"""The options for reading a polygon map, and the tables that go with it."""

from dataclasses import dataclass

from bis.formats.declarations import Control, column, option, repeated, same_as
from bis.formats.gis.raster_options import RasterOptions
from bis.formats.read_options import ReadOptions
from bis.formats.sheets.mapping import Mapping

OVERLAP_RULES = ("first", "last", "smallest", "keep")


@dataclass(frozen=True)
class PolygonOptions(ReadOptions):
    """How to read the polygons. The server takes these from any client, so none of them may name a file."""

    id: str | None = column("The polygon's id.", "Id of the polygon")
    map_unit: str | None = column("Its map unit.", "Map unit")
    value: tuple[str, ...] = same_as(Mapping, "value")
    label: tuple[str, ...] = same_as(Mapping, "label")
    crs: str | None = same_as(RasterOptions, "crs")
    anywhere: bool = same_as(Mapping, "anywhere")
    overlaps: str | None = option(
        "Where two different polygons overlap, which one gets the overlap. With keep, both stay whole.",
        choices=OVERLAP_RULES,
        control=Control("Where polygons overlap"),
    )


@dataclass(frozen=True)
class MapOptions(PolygonOptions):
    """How to read a map with its tables. A table is FILE, or FILE#LAYER, or #LAYER in the map's own file."""

    components: str | None = option(
        "A table with a row per soil code of a --map-unit or --id.",
        metavar="TABLE",
        control=Control("Table of the components", "A row for each soil of a map unit, or of a polygon."),
    )
    code: str | None = column("The soil code of each component.", "Soil code of the component")
    rank: str | None = column("The component's rank in its map unit.", "Rank of the component")
    share: str | None = column("The component's share of its map unit.", "Share of the component")
    legend: str | None = option(
        "A table with a row for each code.",
        metavar="TABLE",
        control=Control("Table of the legend", "A row for each soil code."),
    )
    legend_code: str | None = column("The legend's soil codes.", "Soil code of the legend")
    legend_name: str | None = column("The legend's soil names.", "Name of the soil")
    layers: str | None = option(
        "A table of the layers of the legend's typical profiles.",
        metavar="TABLE",
        control=Control("Table of the layers", "A row for each layer of a typical profile."),
    )
    profile: str | None = column("The key that joins the legend to its layers.", "Id of the typical profile")
    top: str | None = same_as(Mapping, "top")
    bottom: str | None = same_as(Mapping, "bottom")
    depth_unit: str | None = same_as(Mapping, "depth_unit")
    negative_depths: str | None = same_as(Mapping, "negative_depths")
    typical: tuple[str, ...] = repeated(
        "PROPERTY=COL[:UNIT]", "A column of typical values in the layers, or else the legend."
    )
    percentile: tuple[str, ...] = repeated(
        "PROPERTY=COL:LEVEL",
        "A lower or an upper percentile of those. Titles such as COL_p10 and COL90p need none.",
        control=Control("Percentiles of the typical values", "Such as clay=clay_low:10; clay=clay_high:90"),
    )
