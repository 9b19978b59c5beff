"""The options for reading a raster file."""

from dataclasses import dataclass

from bis.formats.declarations import Control, column, option, repeated, same_as
from bis.formats.read_options import ReadOptions


@dataclass(frozen=True)
class RasterOptions:
    """How to read a raster. None means that the file decides."""

    categorical: bool | None = option(
        "Whether its values are classes. By default yes if its colour table, attribute table or style says so.",
        opposite="continuous",
        control=Control("The cells are", choices={True: "Classes", False: "Numbers"}, is_usual=True),
    )
    class_name: str | None = column(
        "The column of its attribute table that names the classes.", control=Control("Column of the class names")
    )
    unit: str | None = option("The unit of its values.", control=Control("Unit of the cells", is_usual=True))
    variable: str | None = option(
        "Which of several variables of a NetCDF file.", metavar="NAME", control=Control("Variable")
    )
    band: str | int | None = option(
        "Which of several bands: its number from 1, its name or its date.", control=Control("Band")
    )
    crs: str | None = option(
        "The file's CRS, if it has none or a wrong one.",
        control=Control("CRS of the positions", "An EPSG code. GPS degrees are EPSG:4326."),
    )
    nodata: tuple[float, ...] = option(
        "A value that means no data, besides the file's own.",
        (),
        takes_nan=True,
        control=Control("Codes for an empty cell"),
    )
    accept: tuple[float, ...] = same_as(
        ReadOptions, "accept", help="A real value that looks like a code for no data.", metavar=None
    )


@dataclass(frozen=True)
class RasterNaming:
    """What the rasters of one load are called, and what holds for only some of them, by their names."""

    name: str | None = option(
        "The name of a single raster. By default that of its file. Loading it again makes a new version.",
        control=Control("Name", is_usual=True),
    )
    categorical_for: tuple[str, ...] = repeated(
        "NAME",
        "One of several rasters whose values are classes.",
        control=Control("Rasters of classes", "Such as geology; land_use.", is_usual=True),
    )
    continuous_for: tuple[str, ...] = repeated(
        "NAME",
        "One of several rasters whose values are a quantity.",
        control=Control("Rasters of numbers", "Only those that look like classes.", is_usual=True),
    )
    unit_for: tuple[str, ...] = repeated(
        "NAME=UNIT",
        "The unit of one of several rasters.",
        control=Control("Units of the rasters", "Such as elevation=m; rain=mm.", is_usual=True),
    )
