"""The bodies of the requests for a load, and the page's controls for them. Both come from the options' declarations."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, create_model

from bis.errors import BisError
from bis.formats.declarations import Declaration, declarations, filled
from bis.formats.sheets.mapping import Mapping
from bis.loading.field_loads import Mend
from bis.loading.load_kinds import (
    BRO,
    MAP,
    PROFILES,
    RASTER,
    RESULTS,
    SPECTRA,
    STRATA,
    TABLE,
    TRACK,
    Handling,
    SavedMappings,
    SheetDestination,
)
from bis.web.routes.uploads import Upload
from bis.web.routing import Flag, Option, OptionalInteger, OptionalNumber, RequestBody, Text

_Body = TypeVar("_Body", bound=RequestBody)
_IN_MAPPING = declarations(Mapping)
_SHEET_OPTIONS = [option for option in PROFILES.options if option.name not in declarations(SavedMappings)]
_RESULT_OPTIONS = [option for option in RESULTS.options if option.name not in declarations(SavedMappings)]
LEGEND_TABLES = {
    "components": ("code", "rank", "share"),
    "legend": ("legend_code", "legend_name", "profile"),
    "layers": ("top", "bottom"),
}
"""The options that name a table beside a polygon map, each with those that name its columns."""


def _only_a_code(crs: str | None) -> str | None:
    """Other forms of CRS can name a file."""
    if crs and not re.fullmatch(r"(EPSG:)?\d+", crs, re.IGNORECASE):
        raise BisError("Here a CRS is known only by its code.", "Give the CRS as an EPSG code, such as EPSG:4326.")
    return crs


def _form_of(option: Declaration) -> Any:
    """The type of an option's field."""
    if option.name == "crs":
        return Annotated[Option, AfterValidator(_only_a_code)]
    if option.is_repeated:
        return tuple[float, ...] if option.value_type is float else tuple[Text, ...]
    if option.value_type is bool:
        return (
            Flag
            if option.default is False
            else Annotated[bool | None, BeforeValidator(lambda value: None if value == "" else value)]
        )
    if option.value_type is int:
        return OptionalInteger
    if option.value_type is float:
        return OptionalNumber
    if option.choices:
        return Annotated[Literal[option.choices] | None, BeforeValidator(lambda choice: choice or None)]
    if option.is_required:
        return Text
    return Text | None if option.role else Option  # for a column, "" says that there is none


def _with_fields(options: Iterable[Declaration]) -> Callable[[type[_Body]], type[_Body]]:
    """A decorator that gives a body a field for each of the options, unless the body declares that field itself."""

    def extended(body: type[_Body]) -> type[_Body]:
        fields: dict[str, Any] = {
            option.name: (
                _form_of(option),
                Field(... if option.is_required else option.default, description=option.help),
            )
            for option in options
            if option.name not in body.model_fields
        }
        return create_model(body.__name__, __base__=body, __doc__=body.__doc__, **fields)

    return extended


@_with_fields(_IN_MAPPING.values())
class SheetOptions(RequestBody):
    """Which column of a sheet means what. A column that is left out is found by its title, and "" means none."""


class Sheet(Upload):
    """An uploaded sheet and how to read it. `horizons` is a second upload, with the horizons of its sites."""

    horizons: Option = None
    mapping: SheetOptions = SheetOptions()

    def paths(self, folder: Path) -> list[Path]:
        """The one or two files."""
        return [self.path(folder), Upload(file=self.horizons).path(folder)] if self.horizons else [self.path(folder)]

    def column_mapping(self) -> Mapping:
        """The options for the sheet reader."""
        return Mapping(**self.mapping.model_dump())


@_with_fields([option for option in _SHEET_OPTIONS if option.name not in _IN_MAPPING])
class SheetLoad(Sheet):
    """A sheet to load into a survey. `mended` corrects cells first, each as [row number, column title, new text].

    A fourth item names the `file` that the cell is in, as its fault does. It is then corrected in no other sheet.
    """

    survey: Text = Field(description="The survey's name, or '' for that in the file's column 'survey'.")
    profiles: Flag = False
    mended: tuple[tuple[int, Text, Text] | tuple[int, Text, Text, Text], ...] = ()

    def options(self) -> dict[str, Any]:
        """All the options of the load by name, also those of the mapping."""
        return self.mapping.model_dump() | self.model_dump(exclude={"mapping"})

    def destination(self) -> SheetDestination:
        """The survey, and the plan that its sites follow."""
        return filled(SheetDestination, self.options() | {"survey": self.survey.strip() or None})

    def handling(self) -> Handling:
        """How to handle the load."""
        return filled(Handling, self.options())

    def mends(self) -> list[Mend]:
        """The cells that were corrected on the page."""
        return [Mend(*cell) for cell in self.mended]


@_with_fields([option for option in STRATA.options if option.name not in _IN_MAPPING])
class StrataLoad(SheetLoad):
    """The strata of a survey's sampling design."""


class ResultsLoad(SheetLoad):
    """A lab's results, by the numbers of their samples."""

    survey: Text = Field("", description="The samples' survey. It is needed only if a number occurs in several.")


@_with_fields(RASTER.options)
class RasterLoad(Upload):
    """A raster and any `others`, with the options of `bis load raster`."""

    others: tuple[Text, ...] = ()

    def paths(self, folder: Path) -> list[Path]:
        """The files of the rasters."""
        return [Upload(file=name).path(folder) for name in (self.file, *self.others)]


@_with_fields(MAP.options)
class MapLoad(Upload):
    """A polygon map, with the options of `bis load map`. A table is a layer of it, or a file that went beside it."""

    def options(self, folder: Path) -> dict[str, Any]:
        """The options, with each table's file as a path in the user's folder."""
        options = self.model_dump()
        for name in LEGEND_TABLES:
            if options[name]:
                file, mark, layer = options[name].partition("#")
                upload = Upload(file=f"{self.file.rpartition('/')[0]}/{file}") if file else self
                options[name] = f"{upload.path(folder)}{mark}{layer}"
        return options


@_with_fields(TRACK.options)
class TrackLoad(Upload):
    """A sensor's readings, with the options of `bis load track`."""


@_with_fields(TABLE.options)
class TableLoad(Upload):
    """A look-up table."""


@_with_fields(SPECTRA.options)
class SpectraLoad(Upload):
    """Spectra, with the options of `bis load spectra`."""

    site: Option = None

    def path(self, folder: Path) -> Path:
        return self.with_its_set(folder)


@_with_fields(BRO.options)
class BroLoad(Upload):
    """Messages of the Dutch registry."""

    def path(self, folder: Path) -> Path:
        return self.with_its_set(folder)


def page_forms() -> dict[str, dict[str, Any]]:
    """What the page offers for each kind of load. A sheet of points gets the same as one of profiles."""
    return {
        "points": _page_form(_SHEET_OPTIONS, has_mapping=True),
        "profiles": _page_form(_SHEET_OPTIONS, has_mapping=True),
        "results": _page_form(_RESULT_OPTIONS, has_mapping=True),
        "strata": _page_form(STRATA.options, has_mapping=True),
        "raster": _page_form(RASTER.options, has_mapping=False),
        "map": _page_form(MAP.options, has_mapping=False) | {"legend_tables": LEGEND_TABLES},
        **{kind.name: _page_form(kind.options, has_mapping=False) for kind in (TRACK, SPECTRA, TABLE, BRO)},
    }


def _page_form(options: Iterable[Declaration], has_mapping: bool) -> dict[str, Any]:
    options = [option for option in options if option.name != "dry_run"]  # the page always starts with one
    return {
        "controls": [_described_control(option) for option in options if option.control],
        "roles": {option.name: option.role for option in options if option.role},
        "of_columns": [option.name for option in options if option.role or not option.control],
        "in_mapping": [option.name for option in options if has_mapping and option.name in _IN_MAPPING],
    }


def _described_control(option: Declaration) -> dict[str, Any]:
    control = option.control
    assert control
    described = {"name": option.name, "label": control.label, "hint": control.hint, "is_usual": control.is_usual}
    if option.offered:
        return described | {"form": "choice", "choices": [("", control.unset), *option.offered.items()]}
    if option.value_type is bool:
        return described | {"form": "tick"}
    return described | {"form": "list" if option.is_repeated else "text"}
