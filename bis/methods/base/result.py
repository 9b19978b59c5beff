"""What a method returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, SupportsFloat

import numpy as np

from bis.messages import Note, Text
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats, Mask
from bis.stats.geometry.grid import Grid, Window, slicer
from bis.store.products.product_versions import Version
from bis.store.products.tabular import Tabular

Remark = Callable[[int], Note]
"""Makes the note on a number of cells."""


@dataclass(frozen=True)
class Layer:
    """One raster product. `classes` names the values of a categorical one; `uncertainty` names its sister layers.

    `settled` has what the run decided for this layer, such as its transform. It stands in for the job's own keys.
    """

    description: str
    unit: str | None = None
    classes: Mapping[int, str] | None = None
    uncertainty: tuple[str, ...] = ()
    settled: Mapping[str, Any] = field(default_factory=dict)
    subject: Subject = field(default_factory=Subject)


@dataclass(frozen=True)
class Cells:
    """A tile's results: each layer's cells, and counts that are summed into the metrics `cells.NAME`."""

    layers: dict[str, Floats]
    counts: dict[str, int] = field(default_factory=dict)

    @classmethod
    def at(cls, where: Mask, values: Mapping[str, Floats], counts: dict[str, int]) -> "Cells":
        """Make a tile from the values of the cells `where`. The other cells are empty."""
        layers = {name: np.full(where.shape, np.nan, np.float32) for name in values}
        with np.errstate(over="ignore"):  # a value beyond single precision becomes infinite
            for name, cells in layers.items():
                cells[where] = values[name]
        return cls(dict(layers), {"mapped": int(where.sum())} | counts)


@dataclass(frozen=True)
class Rasters:
    """Layers on one grid, computed tile by tile.

    The runner reads each tile's window from `sources` and hands it to `compute`. That may happen in another thread or
    on another machine, so `compute` can be pickled and uses no database. `remarks` makes a note of each count
    that is not zero. Two runs of one held model give the same tile if it has the same `fingerprint`.
    """

    grid: Grid
    layers: dict[str, Layer]
    sources: Mapping[str, Callable[[Window], Floats]]
    compute: Callable[[Window, dict[str, Floats]], Cells]
    remarks: dict[str, Remark] = field(default_factory=dict)
    fingerprint: Callable[[Window], str] | None = None

    @classmethod
    def of_arrays(cls, grid: Grid, layers: dict[str, tuple[Layer, Floats]]) -> "Rasters":
        """Layers that were computed whole."""
        sources = {name: slicer(cells) for name, (_, cells) in layers.items()}
        return cls(grid, {name: layer for name, (layer, _) in layers.items()}, sources, _as_they_are)


def _as_they_are(window: Window, sources: dict[str, Floats]) -> Cells:
    return Cells(sources)


@dataclass
class Result:
    """A run's products, by the names that follow the job's, and its metrics, fitted model and notes for the user.

    The notes are stored with the run. `summary` has the few sentences with which `bis run` ends. `kept_tables` are
    those of an earlier run that are stored again as they are.
    """

    rasters: Rasters | None = None
    tables: dict[str, Tabular] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    model: dict[str, Any] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    summary: list[Text] = field(default_factory=list)
    kept_tables: dict[str, Version] = field(default_factory=dict)

    def measure(self, prefix: str, values: Mapping[str, SupportsFloat]) -> None:
        """Add the values to the metrics, as PREFIX.NAME."""
        self.metrics |= {f"{prefix}.{name}": float(value) for name, value in values.items()}

    def about(self, subject: Subject) -> None:
        """Fill in what the products' subjects leave open. A product's statistic is its name, unless it states one."""
        for name, table in self.tables.items():
            self.tables[name] = replace(table, subject=_completed(table.subject, replace(subject, statistic=name)))
        if self.rasters:
            layers = {
                name: replace(layer, subject=_completed(layer.subject, replace(subject, statistic=name)))
                for name, layer in self.rasters.layers.items()
            }
            self.rasters = replace(self.rasters, layers=layers)


def _completed(stated: Subject, default: Subject) -> Subject:
    return replace(default, **{name: fact for name, fact in vars(stated).items() if fact is not None})


def amount(value: SupportsFloat, unit: str | None = None) -> str:
    """A number for a person to read, with three digits or as a whole number, and its unit: '31.7 cm', '1,800 m'."""
    has_four_digits = abs(float(value)) >= 999.5
    number = format(float(value), ",.0f" if has_four_digits else ".3g")
    return number if unit in (None, "", "1") else f"{number} {unit}"


def rounded(value: SupportsFloat, unit: str | None = None) -> str:
    """As `amount`, but a large number keeps only three digits too: '342,000,000 t'."""
    return amount(float(f"{float(value):.3g}"), unit)


def in_a_name(number: float) -> str:
    """A number as a part of the name of a product or a column.

    >>> in_a_name(40), in_a_name(-2.5)
    ('40', 'minus2_5')
    """
    return np.format_float_positional(number + 0.0, trim="-").replace(".", "_").replace("-", "minus")
