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

    components: str | None = option("A table with a row per soil code of a --map-unit or --id.", metavar="TABLE")
    code: str | None = column("The soil code of each component.")
    rank: str | None = column("The component's rank in its map unit.")
    share: str | None = column("The component's share of its map unit.")
    legend: str | None = option("A table with a row for each code.", metavar="TABLE")
    legend_code: str | None = column("The legend's soil codes.")
    legend_name: str | None = column("The legend's soil names.")
    layers: str | None = option("A table of the layers of the legend's typical profiles.", metavar="TABLE")
    profile: str | None = column("The key that joins the legend to its layers.")
    top: str | None = same_as(Mapping, "top")
    bottom: str | None = same_as(Mapping, "bottom")
    depth_unit: str | None = same_as(Mapping, "depth_unit")
    negative_depths: str | None = same_as(Mapping, "negative_depths")
    typical: tuple[str, ...] = repeated(
        "PROPERTY=COL[:UNIT]", "A column of typical values in the layers, or else the legend."
    )
    percentile: tuple[str, ...] = repeated(
        "PROPERTY=COL:LEVEL", "A lower or an upper percentile of those. Titles such as COL_p10 and COL90p need none."
    )
