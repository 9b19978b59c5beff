"""The options for reading a raster file."""

from dataclasses import dataclass

from bis.formats.declarations import Control, column, option, same_as
from bis.formats.read_options import ReadOptions


@dataclass(frozen=True)
class RasterOptions:
    """How to read a raster. None means that the file decides."""

    categorical: bool | None = option(
        "Whether its values are classes. By default yes if it names any.",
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
