"""Labels for sample bags, as a PDF file: the number as text and as a QR code."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import segno
from matplotlib import font_manager
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import PathPatch
from matplotlib.path import Path as Outline
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D

from bis.errors import BisError

_MM_PER_INCH = 25.4
_MM_PER_POINT = _MM_PER_INCH / 72
_MARGIN_MM = 2.0  # printers feed a sheet up to about this much askew
_CODE_MM = 25.0  # with the blank border that a reader needs
_CAPTION_POINTS = 7.0
_CAPTION_MM = 6.5
_LINE_SPACING = 1.2
_LARGEST_POINTS = 18.0
_COMFORTABLE_POINTS = 9.0  # below this, a number reads better on more lines
_SMALLEST_POINTS = 6.0
_USUAL_FONTS = ("DejaVu Sans Mono", "DejaVu Sans")  # these come with matplotlib, and the first tells 0 from O


class Label(NamedTuple):
    """A sample's number, and up to two short lines to print under it."""

    number: str
    caption: str = ""


@dataclass(frozen=True)
class Stationery:
    """A page with labels in rows and columns, which are centred on it. The sizes are a width and a height."""

    page_mm: tuple[float, float]
    label_mm: tuple[float, float]
    columns: int = 1
    rows: int = 1
    column_gap_mm: float = 0.0

    def corners(self) -> list[tuple[float, float]]:
        """The lower left corner of each label in mm, in the order of reading."""
        (page_width, page_height), (width, height) = self.page_mm, self.label_mm
        pitch = width + self.column_gap_mm
        left = (page_width - self.columns * pitch + self.column_gap_mm) / 2
        top = (page_height + self.rows * height) / 2
        return [
            (left + column * pitch, top - (row + 1) * height)
            for row in range(self.rows)
            for column in range(self.columns)
        ]


STATIONERY = {
    "a4": Stationery((210, 297), (63.5, 38.1), columns=3, rows=7, column_gap_mm=2.54),  # Avery L7160 and its like
    "roll": Stationery((62, 29), (62, 29)),  # Brother DK-11209 and its like
}


def write_labels(labels: Sequence[Label], path: Path, stationery: Stationery) -> None:
    """Write as many pages as the labels need. They must be printed at their true size."""
    corners = stationery.corners()
    with PdfPages(path, metadata={"Title": "Sample labels"}) as document:
        for first in range(0, len(labels), len(corners)):
            page = Figure(figsize=(stationery.page_mm[0] / _MM_PER_INCH, stationery.page_mm[1] / _MM_PER_INCH))
            for label, corner in zip(labels[first : first + len(corners)], corners, strict=False):
                _draw(page, label, corner, stationery.label_mm)
            document.savefig(page)


def _draw(page: Figure, label: Label, corner_mm: tuple[float, float], size_mm: tuple[float, float]) -> None:
    width, height = size_mm
    in_mm = Affine2D().translate(*corner_mm).scale(1 / _MM_PER_INCH) + page.dpi_scale_trans
    text_left = _MARGIN_MM + _CODE_MM
    room_mm = (width - text_left - _MARGIN_MM, height - 2 * _MARGIN_MM - _CAPTION_MM)
    lines, font = _fitted(label.number, *room_mm)
    placing = Affine2D().scale(_CODE_MM).translate(_MARGIN_MM, (height - _CODE_MM) / 2)
    page.add_artist(PathPatch(_qr_code(label.number), transform=placing + in_mm, facecolor="black", linewidth=0))
    number_height = len(lines) * font.get_size_in_points() * _LINE_SPACING * _MM_PER_POINT
    number_bottom = (height - number_height + _CAPTION_MM) / 2
    write = functools.partial(page.text, transform=in_mm, parse_math=False, linespacing=_LINE_SPACING, color="black")
    write(text_left, number_bottom, "\n".join(lines), fontproperties=font, verticalalignment="bottom")
    write(text_left, number_bottom - 0.5, label.caption, fontsize=_CAPTION_POINTS, verticalalignment="top")


def _qr_code(number: str) -> Outline:
    """The dark squares of a code, within a square of side 1. They are one shape, so that no seams show between them."""
    if number.isascii():
        code = segno.make_qr(number, error="m")
    else:  # a reader has to be told the encoding, or it guesses
        code = segno.make_qr(number, error="m", mode="byte", encoding="utf-8", eci=True)
    rows = [list(row) for row in code.matrix_iter()]
    side = len(rows)
    corners = [
        ((column + right) / side, 1 - (row + down) / side)
        for row, modules in enumerate(rows)
        for column, is_dark in enumerate(modules)
        if is_dark
        for right, down in ((0, 0), (1, 0), (1, 1), (0, 1), (0, 0))
    ]
    steps_of_a_square = [Outline.MOVETO, Outline.LINETO, Outline.LINETO, Outline.LINETO, Outline.CLOSEPOLY]
    return Outline(corners, steps_of_a_square * (len(corners) // len(steps_of_a_square)))


def _fitted(number: str, width_mm: float, height_mm: float) -> tuple[list[str], FontProperties]:
    """The number on the fewest lines, in the largest letters that fit."""
    font = FontProperties(fname=_font_for(number), size=1)
    for line_count in range(1, len(number) + 1):
        per_line = math.ceil(len(number) / line_count)
        lines = [number[start : start + per_line] for start in range(0, len(number), per_line)]
        widest = max(text_to_path.get_text_width_height_descent(line, font, ismath=False)[0] for line in lines)
        points_across = width_mm / _MM_PER_POINT / widest
        points_down = height_mm / _MM_PER_POINT / (len(lines) * _LINE_SPACING)
        points = min(points_across, points_down, _LARGEST_POINTS)
        if points >= _COMFORTABLE_POINTS or points_down < _COMFORTABLE_POINTS:
            break
    if points < _SMALLEST_POINTS:
        raise BisError(f"The number '{number}' is too long to be read on a label.", "Give the sample a shorter one.")
    font.set_size(points)
    return lines, font


def _font_for(number: str) -> str:
    """The file of the first font that has all the characters."""
    for file in _font_files():
        if _characters_of(file).issuperset(number):
            return file
    raise BisError(
        f"No font on this computer has all the characters of the number '{number}'.",
        "Install a font for its script, such as one of the Noto fonts.",
    )


def _font_files() -> Iterator[str]:
    for family in _USUAL_FONTS:
        yield font_manager.findfont(FontProperties(family=family, weight="bold"))
    yield from sorted(font_manager.findSystemFonts())


@functools.cache
def _characters_of(font_file: str) -> frozenset[str]:
    try:
        return frozenset(map(chr, font_manager.get_font(font_file).get_charmap()))
    except (OSError, RuntimeError):  # a font that is damaged, or has only bitmaps
        return frozenset()
