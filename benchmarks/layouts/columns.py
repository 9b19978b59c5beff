"""The columns of a layout: how each writes a simulated row, and what a soil scientist knows it to mean."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum
from random import Random

from benchmarks.layouts.soils import Row, reflectance

Cells = str | list[str] | tuple[float, float, int] | Callable[[Row], str]
"""A template with the fields of a row; words, of which each site gets one; a range with its decimals; or a function."""

# What a file's number is multiplied by to be in bis's unit. These are worked out here, so that bis's own are tested.
PERCENT = 10  # to g/kg
DS_PER_M = 100  # to mS/m
MG_PER_CMOL = {"ca": 200.39, "mg": 121.525, "k": 390.98, "na": 229.9, "al": 89.94}
MG_PER_MMOL = {"al": 26.982, "fe": 55.845, "p": 30.974}

# Why a value may be left out.
NO_UNIT = "the file states no unit, and more than one is usual"
NO_MEDIUM = "the file does not say in what pH was measured"
NO_EXTRACT = "the file does not say that this is the exchangeable or the extractable part"
NO_FORM = "the file does not say which form or fraction this is"
BY_MASS = "the file does not say whether this is by mass or by volume"


class Role(Enum):
    ID = "id"
    POSITION = "position"
    DEPTH = "depth"
    DATE = "date"
    DESIGNATION = "designation"
    VALUE = "value"
    BAND = "band"
    CHANNEL = "channel"


@dataclass(frozen=True)
class Column:
    cells: Cells
    role: Role | None = None

    def cell(self, row: Row, random: Random) -> str:
        if isinstance(self.cells, str):
            return self.cells.format_map(vars(row) | row.values)
        if isinstance(self.cells, list):
            return self.cells[row.site % len(self.cells)]
        if isinstance(self.cells, tuple):
            lowest, highest, digits = self.cells
            return f"{random.uniform(lowest, highest):.{digits}f}"
        return self.cells(row)


@dataclass(frozen=True)
class Id(Column):
    """A column by which a site, a sample or a spectrum may be named. Those `together` name it only jointly."""

    role: Role = Role.ID
    together: bool = False


@dataclass(frozen=True)
class Position(Column):
    role: Role = Role.POSITION


@dataclass(frozen=True)
class Depth(Column):
    role: Role = Role.DEPTH


@dataclass(frozen=True)
class Date(Column):
    """The date of sampling, to a day, a month or a year."""

    role: Role = Role.DATE
    precision: str = "day"


@dataclass(frozen=True)
class Designation(Column):
    cells: Cells = "{horizon}"
    role: Role = Role.DESIGNATION


@dataclass(frozen=True)
class Channel(Column):
    role: Role = Role.CHANNEL


@dataclass(frozen=True)
class Band(Column):
    role: Role = Role.BAND
    wavelength_nm: float = 0
    factor: float = 1


@dataclass(frozen=True)
class Value:
    """A built-in property, written in a unit of which one is `factor` of bis's.

    A number under the `limit` is written as `below`. Another method for a property differs from the simulated value by
    `bias`. `optional` says why a load need not take the column; if it does, the values must still be right.
    """

    property: str
    digits: int = 1
    factor: float = 1
    optional: str = ""
    limit: float | None = None
    below: str = ""
    bias: float = 1
    template: str = "{}"
    layer: tuple[float, float] | None = None
    """The depths that the column's title gives."""

    def number(self, row: Row) -> float:
        return round(row.values[self.property] * self.bias / self.factor, self.digits)

    def is_below_limit(self, row: Row) -> bool:
        return self.limit is not None and self.number(row) < self.limit

    def cell(self, row: Row) -> str:
        return self.below if self.is_below_limit(row) else self.template.format(f"{self.number(row):.{self.digits}f}")


Columns = dict[str, Cells | Column | Value]
"""By title, in the file's order. A title that a file has twice ends in `#` and a number."""

X, Y = Position("{x}"), Position("{y}")
TOP, BOTTOM = Depth("{top:g}"), Depth("{bottom:g}")
CLAY, SILT, SAND = Value("clay"), Value("silt"), Value("sand")


def alike(titles: str, cells: Cells = "") -> Columns:
    """Columns that mean nothing to bis, by their titles with commas between them. By default they are empty."""
    return dict.fromkeys(titles.split(","), cells)


def bands(title: str, positions: Iterable[float], kind: str, per_cm: bool = False, percent: bool = False) -> Columns:
    """A column for each wavelength, or for each wavenumber if they are `per_cm`."""

    def band(wavelength_nm: float) -> Band:
        def cell(row: Row) -> str:
            share = reflectance(row, wavelength_nm)
            return f"{-math.log10(share) if kind == 'absorbance' else share * (100 if percent else 1):.5f}"

        return Band(cell, wavelength_nm=wavelength_nm, factor=0.01 if percent else 1)

    return {title.format(position): band(1e7 / position if per_cm else position) for position in positions}


def clock(row: Row) -> str:
    """The time of a reading, when there is one each second."""
    minutes, seconds = divmod(row.number, 60)
    return f"{10 + minutes // 60}:{minutes % 60:02}:{seconds:02}"


def degrees_and_minutes(angle: float, width: int) -> str:
    """An angle without its sign, as a GPS receiver writes it."""
    degrees, minutes = divmod(abs(angle) * 60, 60)
    return f"{degrees:0{width}.0f}{minutes:09.6f}"
