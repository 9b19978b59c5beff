"""The kinds of load, and the options of each. The flags, keywords, request fields and controls are made from these.

To add an option, add a field to the dataclass that its reader takes, such as `Mapping`. Nothing else has to change.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bis.formats.declarations import Control, Declaration, declarations, option, switch
from bis.formats.gis.raster_options import RasterNaming, RasterOptions
from bis.formats.polygon_maps.map_options import MapOptions
from bis.formats.read_options import ReadOptions
from bis.formats.sensors.sensor_options import SpectraOptions, TrackOptions
from bis.formats.sheets.mapping import Mapping
from bis.formats.standards.wosis_options import WosisOptions


@dataclass(frozen=True)
class Handling:
    """How to handle a load: as a dry run, leaving out the faulty rows, or replacing stored values, and why."""

    dry_run: bool = switch("Check everything and say what would change, but store nothing.")
    reason: str | None = option(
        "Why it is loaded. This is stored with the revision.", metavar="TEXT", control=Control("Reason for the load")
    )
    skip_invalid: bool = switch(
        "Load the good rows, and write the others to FILE.rejected.csv.",
        control=Control("Skip faulty rows", is_usual=True),
    )
    replace: bool = switch(
        "Replace stored values that differ. The old ones stay in the history.",
        control=Control("Replace stored values", is_usual=True),
    )


@dataclass(frozen=True)
class SheetDestination:
    """Where the rows of a sheet belong."""

    survey: str | None = option(
        "The survey's name. By default the file's column 'survey'.", control=Control("Survey", is_usual=True)
    )
    plan: str | None = option(
        "The sample job whose points these are, joined by id.",
        metavar="JOB[@VERSION]",
        control=Control("Sampling plan"),
    )


@dataclass(frozen=True)
class SavedMappings:
    """The mappings in the database that a load starts from, and that it leaves."""

    mapping: str | None = option("Start from a saved mapping of columns.", metavar="NAME")
    save_mapping: str | None = option("Save this load's mapping for the next sheets.", metavar="NAME")


@dataclass(frozen=True)
class SurveyDestination:
    """The survey that a file goes into."""

    survey: str = option("The survey's name.", "", is_required=True, control=Control("Survey", is_usual=True))


@dataclass(frozen=True)
class ProductDestination:
    """The product that a file becomes."""

    name: str = option(
        "The product's name. Loading it again makes a new version.",
        "",
        is_required=True,
        control=Control("Name", is_usual=True),
    )


@dataclass(frozen=True)
class DesignOptions:
    """What is known of a sampling design besides its strata."""

    purposive: bool = switch(
        "The sites were not drawn at random, so refuse design-based estimates.",
        control=Control("The sites were not drawn at random"),
    )


@dataclass(frozen=True)
class LoadKind:
    """A kind of load, by the word that follows `bis load`, with its options in the order of the command's help."""

    name: str
    options: Sequence[Declaration]
    unlisted: Sequence[Declaration] = ()
    """The other options of its reader. They seldom have a use for this kind of file, and only Python takes them."""


def _all(holder: Any, but: Iterable[str] = ()) -> list[Declaration]:
    return [declaration for name, declaration in declarations(holder).items() if name not in but]


def _only(holder: Any, *names: str) -> list[Declaration]:
    return [declarations(holder)[name] for name in names]


def _reworded(holder: Any, name: str, help: str) -> Declaration:
    return replace(declarations(holder)[name], help=help)


_OF_DATES = ("date_order", "century", "date_span")
_OF_HORIZONS = ("horizon_sheet", "designation", "texture", "peat_type", "peat_when")
_DEPTHS = ("top", "bottom", "depth_unit", "negative_depths")
_OF_VALUES = (
    *("value", "analyte", "analyte_column", "result_column", "unit_column", "qualifier_column", "detection_limit"),
    *("ignore", "sd", "method", "lab_method"),
)
# The help of a sheet's load starts with these, from the site down to the layer. The others follow as they are declared.
_FIRST_IN_HELP = (
    *("survey", "id", "x", "y", "crs", "zone", "anywhere", "accuracy", "date", "month", "day", *_OF_DATES),
    *("label", "soil_code", "stratum", "primary_unit", "plan", "outcome", *_OF_HORIZONS, *_DEPTHS, "depth"),
    *("depth_name", "share"),
)

READING = _all(ReadOptions, but=_OF_DATES)
"""The options for reading any table."""
_REVISION = _only(Handling, "dry_run", "reason")
_REPLACING = _all(Handling, but=["skip_invalid"])
_SURVEY, _PRODUCT = _all(SurveyDestination), _all(ProductDestination)


def _of_a_sheet(but: Iterable[str] = ()) -> list[Declaration]:
    mapping = _all(Mapping, but=[*but, "leave_out", *(declaration.name for declaration in READING)])
    by_name = {declaration.name: declaration for declaration in (*_all(SheetDestination), *mapping)}
    first = [by_name.pop(name) for name in _FIRST_IN_HELP if name in by_name]
    return [*first, *by_name.values(), *READING, *_all(SavedMappings), *_all(Handling)]


POINTS = LoadKind("points", _of_a_sheet(but=_OF_HORIZONS), unlisted=_all(Mapping))
PROFILES = LoadKind("profiles", _of_a_sheet())
RESULTS = LoadKind(
    "results",
    [
        replace(
            declarations(SheetDestination)["survey"],
            help="The samples' survey. It is needed only if a number occurs in several.",
            control=Control("Survey", "Only if a number occurs in several.", is_usual=True),
        ),
        _reworded(Mapping, "aliquot", "The samples' numbers. By default the column that holds stored numbers."),
        *_only(Mapping, "leave_out", "lab"),
        _reworded(Mapping, "lab_batch", "The lab's batch; or one for all rows. By default the file's name."),
        *_only(Mapping, "analysed_on", "date_order", "century", "date_span", *_OF_VALUES),
        _reworded(
            Mapping, "depth_unit", "The unit of any depths in the file, which are compared with the stored ones."
        ),
        *_only(Mapping, "negative_depths"),
        *READING,
        *_all(SavedMappings),
        *_all(Handling),
    ],
)
BRO = LoadKind("bro", [*_SURVEY, *_all(Handling)])
WOSIS = LoadKind("wosis", [*_all(WosisOptions), *_only(ReadOptions, "date_order", "century"), *_all(Handling)])
STRATA = LoadKind("strata", [*_SURVEY, *_all(DesignOptions), *READING, *_REPLACING])
CODES = LoadKind("codes", [*READING, *_REPLACING])
RASTER = LoadKind(
    "raster", [*_only(RasterNaming, "name"), *_all(RasterOptions), *_all(RasterNaming, but=["name"]), *_REVISION]
)
MAP = LoadKind(
    "map", [*_PRODUCT, *_all(MapOptions, but=declarations(ReadOptions)), *READING, *_REVISION], _all(ReadOptions)
)
TABLE = LoadKind("table", [*_PRODUCT, *READING, *_REVISION])
TRACK = LoadKind(
    "track",
    [
        *_PRODUCT,
        _reworded(Mapping, "x", "The easting or longitude."),
        *_only(Mapping, "y", "crs", "anywhere"),
        *_all(TrackOptions),
        *READING,
        *_REVISION,
    ],
    unlisted=_all(Mapping),
)
SPECTRA = LoadKind(
    "spectra",
    [
        *_PRODUCT,
        replace(declarations(Mapping)["id"], help="The sample's id.", role="Id of the sample"),
        *_only(SpectraOptions, "survey", "site"),
        *_only(Mapping, *_DEPTHS, "value", "label"),
        *_all(SpectraOptions, but=["survey", "site"]),
        *READING,
        *_REVISION,
    ],
    unlisted=_all(Mapping),
)
KINDS = {
    kind.name: kind
    for kind in (POINTS, PROFILES, RESULTS, BRO, WOSIS, STRATA, CODES, RASTER, MAP, TABLE, TRACK, SPECTRA)
}
