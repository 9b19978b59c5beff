"""The rasters among some files and folders, each with its name and its own options."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from bis.errors import BisError, counted, listing, unknown
from bis.formats.files import RASTER_DRIVERS
from bis.formats.gis.geopackages import holds_raster
from bis.formats.gis.raster_options import RasterNaming, RasterOptions
from bis.messages import AddOption, Note, Option, Text

_SIDECAR = re.compile(
    r"(?i)\.(?:aux|xml|ovr|rrd|msk|tfw|tifw|wld|prj|hdr|sgrd|mgrd|rdc|stx|vat|qml|qmd|sld|clr|lyrx?)\b"
)
_LONGEST_NAME = 40
_RESERVED_NAMES = ("sites", "horizons", "observations")


class NamedRaster(NamedTuple):
    """A file, the product that it becomes, and how it is read."""

    path: Path
    name: str
    options: RasterOptions


@dataclass(frozen=True)
class RasterList:
    """The rasters of a load, and the notes on the files that are none."""

    rasters: list[NamedRaster]
    notes: list[Note]

    def how_to_say(self, raster: NamedRaster, is_categorical: bool) -> Text:
        """The step that says of one raster that it has classes, or that it has not."""
        keyword = "categorical" if is_categorical else "continuous"
        return AddOption(f"{keyword}_for", [raster.name]) if len(self.rasters) > 1 else AddOption(keyword, True)


def is_raster_file(path: Path) -> bool:
    """Whether a file is a raster by its name. A GeoPackage has to hold one."""
    suffix = path.suffix.lower()
    if suffix not in RASTER_DRIVERS or path.name.startswith(".") or path.is_dir():
        return False
    return suffix != ".gpkg" or holds_raster(path)


def name_of_raster(path: Path) -> str:
    """A product's name from that of its file: 'Wetness index.tif' gives wetness_index."""
    name = re.sub(r"[\W_]+", "_", path.stem.lower()).strip("_")
    if not name[:1].isalpha() or name in _RESERVED_NAMES:
        name = f"my_{name}"
    return name[:_LONGEST_NAME].rstrip("_")


def list_rasters(paths: Sequence[Path], naming: RasterNaming, options: RasterOptions) -> RasterList:
    """Find the rasters, and name them. One file that is given alone is taken for a raster, whatever it is called."""
    files, notes = (list(paths), []) if len(paths) == 1 and not paths[0].is_dir() else _rasters_among(paths)
    if naming.name and len(files) > 1:
        cause = Option("name") + f" names one raster, and there are {len(files)}."
        raise BisError(cause, "Leave it out, and each is named after its file.")
    rasters = [
        NamedRaster(path, name_of_raster(path) if naming.name is None else naming.name, options) for path in files
    ]
    return RasterList(_with_own_options(rasters, naming), notes)


def _rasters_among(paths: Sequence[Path]) -> tuple[list[Path], list[Note]]:
    entries = [entry for path in paths for entry in (_entries_of(path) if path.is_dir() else [path])]
    entries = list({entry.parent.resolve() / entry.name: entry for entry in entries}.values())
    # A file that does not exist stays in, to be refused with the other faults.
    files = [entry for entry in entries if is_raster_file(entry) or (entry in paths and not entry.exists())]
    others = [entry for entry in entries if entry not in files]
    if not files:
        what = f"only {listing(other.name for other in others)}" if others else "nor any other file"
        remedy = f"A raster's name ends in {', '.join(RASTER_DRIVERS)}. Folders within a folder are not searched."
        raise BisError(f"There is no raster in {listing(paths, 3)}, {what}.", remedy)
    sidecars = [other for other in others if any(_is_sidecar(other, file) for file in files)]
    strangers = [other.name + "/" * other.is_dir() for other in others if other not in sidecars]
    notes = []
    if sidecars:
        names = listing(sidecar.name for sidecar in sidecars)
        notes.append(Note(f"Passed over {counted(len(sidecars), 'sidecar')} of the rasters: {names}."))
    if strangers:
        notes.append(Note(f"Passed over what is no raster that bis reads: {listing(strangers, 30)}."))
    return files, notes


def _entries_of(folder: Path) -> list[Path]:
    try:
        return sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    except OSError as error:
        raise BisError(f"{folder} cannot be read.", "Check its permissions.") from error


def _is_sidecar(path: Path, raster: Path) -> bool:
    is_beside = path.parent == raster.parent and path.name.startswith(f"{raster.stem}.")
    return is_beside and bool(_SIDECAR.search(path.name.removeprefix(raster.stem)))


def _with_own_options(rasters: list[NamedRaster], naming: RasterNaming) -> list[NamedRaster]:
    """Apply the options that hold for some rasters. They know a raster by its name, or by that of its file."""
    settings: list[tuple[str, str, Any]] = [(name, "categorical", True) for name in naming.categorical_for]
    settings += [(name, "categorical", False) for name in naming.continuous_for]
    for pair in naming.unit_for:
        raster_name, _, unit = map(str.strip, pair.partition("="))
        if not unit:
            raise BisError(Option("unit_for") + f" '{pair}' cannot be read.", "Write it as NAME=UNIT.")
        settings.append((raster_name, "unit", unit))
    changes: dict[str, dict[str, Any]] = {raster.name: {} for raster in rasters}
    by_spelling = {spelling: name for path, name, _ in rasters for spelling in (str(path), path.name, path.stem)}
    for spelling, option, setting in settings:
        name = spelling if spelling in changes else by_spelling.get(spelling)
        if name is None:
            raise unknown("raster in this load named", spelling, changes)
        if changes[name].setdefault(option, setting) != setting:
            raise BisError(f"{name} is given two {'units' if option == 'unit' else 'kinds of cells'}.", "Keep one.")
    return [raster._replace(options=replace(raster.options, **changes[raster.name])) for raster in rasters]


def clashing_names(rasters: Sequence[NamedRaster]) -> list[Note]:
    """A fault for each name that several files would get."""
    paths_by_name: dict[str, list[Path]] = {}
    for raster in rasters:
        paths_by_name.setdefault(raster.name, []).append(raster.path)
    remedy = "Rename a file, or load it by itself with " + Option("name") + "."
    return [
        Note(f"{' and '.join(_told_apart(paths))} would get the same name, {name}.", remedy)
        for name, paths in paths_by_name.items()
        if len(paths) > 1
    ]


def _told_apart(paths: Sequence[Path]) -> list[str]:
    are_together = len({path.parent for path in paths}) == 1
    return [path.name if are_together else str(path) for path in paths]
