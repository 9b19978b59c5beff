"""Whether a raster's cells are classes or a quantity, by what its file says and by the cells themselves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bis.errors import listing
from bis.formats.gis.raster_classes import AttributeTable
from bis.formats.gis.raster_styles import Colour, Style, style_beside
from bis.messages import Note
from bis.stats.geometry.grid import Grid, Reader

FEW_CODES = 64  # more than the legends of land cover have: CORINE's has 44
_MOST_CODES = 2000  # of a palette or a style
_LONGEST_RUN_OF_CODES = 20  # more whole numbers without a gap are as likely heights or percentages
_LEAST_RAMP_COLOURS = 16  # fewer can be told apart on a map, as those of ordered classes are
_MOST_RAMP_BEND = 8  # of 255: how far a colour of a ramp lies from halfway between its neighbours
_LEAST_STYLED_SHARE = 0.8  # of the codes; a style may leave out the background
_NO_UNITS = (
    *("1", "-", "none", "n/a", "na", "unitless", "dimensionless", "unknown", "unspecified"),
    *("class", "classes", "code", "codes", "category", "categories", "categorical"),
)
_BLACK = (0, 0, 0)


@dataclass(frozen=True)
class CellKind:
    """What the cells are taken for."""

    is_categorical: bool = False
    names: dict[int, str] = field(default_factory=dict)
    sign: str = ""
    """What shows that they are classes, as in 'its colour table'. It is '' if an option said so."""
    doubtful_codes: Sequence[int] = ()
    """The few whole values of a raster that is taken for a quantity only because nothing says otherwise."""
    style_file: Path | None = None


def whole_codes(read: Reader, grid: Grid, most: int) -> dict[int, int]:
    """The count of cells by their value, in order. Nothing as soon as a value has a fraction, or there are too many."""
    counts: dict[int, int] = {}
    for window in grid.tiles():
        cells = read(window)
        values, cell_counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
        if len(values) > most or (values % 1).any():
            return {}
        for code, count in zip(map(int, values.tolist()), cell_counts.tolist(), strict=True):
            counts[code] = counts.get(code, 0) + count
        if len(counts) > most:
            return {}
    return dict(sorted(counts.items()))


def may_be_classes(counts: Mapping[int, int]) -> bool:
    """Whether whole values are few, and recur."""
    return 2 <= len(counts) <= min(FEW_CODES, sum(counts.values()) / 2)


def is_unit(text: str | None) -> bool:
    """Whether the unit of a raster is that of a quantity. A file of classes may give 'class', '1' or 'none'."""
    return bool(text) and str(text).lower() not in _NO_UNITS


def few_codes_in_words(codes: Sequence[int]) -> str:
    """What raises the doubt, to follow the raster's name."""
    return f"has only the whole values {listing(codes, 8)}"


def kind_of_cells(
    path: Path,
    source: Any,
    band: int,
    table: AttributeTable,
    cells: tuple[Reader, Grid],
    asked: bool | None,
    is_measured: bool,
    notes: list[Note],
) -> CellKind:
    """Weigh the signs of classes, unless the kind is `asked` for. A raster that `is_measured` has a unit or a scale."""
    if asked is False:
        if table.names:
            notes.append(Note.warning(f"{path.name} names its classes, and was read as continuous values, as asked."))
        return CellKind()
    if table.names:
        return CellKind(True, table.names, "" if asked else "the names of its codes")
    style = style_beside(path, band, notes)
    of_style = CellKind(True, style.names, style_file=style.path) if style else CellKind(True)
    if asked:
        return of_style
    if is_measured:
        return CellKind()
    if table.describes_codes and np.dtype(source.dtypes[band - 1]).kind in "iu":
        return replace(of_style, sign="its attribute table")
    palette = _palette_of(source, band)
    is_declared = source.tags(band).get("LAYER_TYPE") == "thematic" or source.tags().get("classes") == "{}"
    counts = whole_codes(*cells, _MOST_CODES if style or palette or is_declared else FEW_CODES)
    codes = list(counts)
    if not codes:
        return CellKind()
    if style and _is_style_of_classes(style, codes):
        return replace(of_style, sign=f"its style {style.path.name}")
    if palette and not _is_ramp(palette, codes):
        return CellKind(True, sign="its colour table")
    if is_declared and not palette:
        return CellKind(True, sign="its metadata")
    is_long_run = len(codes) > _LONGEST_RUN_OF_CODES and codes[-1] - codes[0] < 1.1 * len(codes)
    if table.exists and not palette and len(codes) <= FEW_CODES and not is_long_run:
        return CellKind(True, sign="its attribute table")
    return CellKind(doubtful_codes=codes if may_be_classes(counts) else ())


def _palette_of(source: Any, band: int) -> dict[int, Colour]:
    try:
        return {code: colour[:3] for code, colour in source.colormap(band).items()}
    except ValueError:  # which is how rasterio says that there is none
        return {}


def _is_style_of_classes(style: Style, codes: Sequence[int]) -> bool:
    if np.isin(codes, list(style.colours)).mean() < _LEAST_STYLED_SHARE:
        return False
    is_named = np.isin(codes, list(style.names)).mean() > 0.5
    return bool(is_named) or not _is_ramp(style.colours, codes)


def _is_ramp(palette: Mapping[int, Colour], codes: Sequence[int]) -> bool:
    """Whether most of the codes lie on a long, smooth run of colours, or share them in bands.

    The codes of classes have neighbours of quite another colour, or of none, which is black.
    """
    before, colours, after = (np.array([palette.get(code + step, _BLACK) for code in codes]) for step in (-1, 0, 1))
    is_smooth = np.median(np.abs(colours - (before + after) / 2).max(axis=1)) <= _MOST_RAMP_BEND
    is_long = len(set(palette.values())) >= _LEAST_RAMP_COLOURS
    are_shared = len(np.unique(colours, axis=0)) <= len(codes) / 3
    return bool((is_smooth and is_long) or (are_shared and np.median(np.diff(codes)) == 1))
