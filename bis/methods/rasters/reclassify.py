"""A class raster from breaks in a raster's values, or from groups of classes or map units."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from pydantic import model_validator

from bis.errors import BisError, listing
from bis.messages import Note
from bis.methods.base.class_areas import read_classes
from bis.methods.base.parameters import Keys, Product
from bis.methods.base.result import Cells, Layer, Rasters, Result
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Window
from bis.store.jobs.inputs import Inputs


class Parameters(Keys):
    source: Product
    """A raster or a polygon map."""
    grid: Product | None = None
    """The raster whose grid the result has. A polygon map needs one."""
    breaks: list[float] | None = None
    """The values at which classes 2, 3 and so on start."""
    classes: dict[str, list[str | int]] | None = None
    """Each new class, numbered from 1 in the order of their names, with the old classes or map units in it."""

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if self.breaks is not None and (not self.breaks or self.breaks != sorted(set(self.breaks))):
            raise ValueError("The breaks must rise.")
        return self.one_of("breaks", "classes", required=False)


@dataclass(frozen=True)
class _Tiles:
    breaks: list[float] | None
    numbers: dict[int, int] | None

    def __call__(self, window: Window, sources: dict[str, Floats]) -> Cells:
        old = sources["source"]
        new = old if self.numbers is None else np.full(old.shape, np.nan)
        if self.breaks:  # compared in single precision, in which a cell of 0.7 is just under 0.7
            new = np.digitize(old.astype(np.float32), np.array(self.breaks, np.float32)) + 1.0
        for before, after in (self.numbers or {}).items():
            new[old == before] = after
        known = ~np.isnan(old) & ~np.isnan(new)
        return Cells.at(known, {"classes": new[known]}, {"unclassed": int(np.sum(~np.isnan(old) & ~known))})


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Give each cell its new class."""
    grid, breaks, numbers = inputs.grid(parameters.grid or parameters.source), parameters.breaks, None
    if breaks:
        read: Callable[[Window], Floats] = inputs.raster(parameters.source).on(grid).read
        inner = [f"{low:g} to {high:g}" for low, high in pairwise(breaks)]
        spans = [f"under {breaks[0]:g}", *inner, f"{breaks[-1]:g} or more"]
        names = dict(enumerate(spans, start=1))
    else:
        old = read_classes(inputs, parameters.source, grid)
        read, names = old.read, old.names
        if parameters.classes:
            if empty := [name for name, own in parameters.classes.items() if not own]:
                raise BisError(f"The class {listing(empty)} has no members. Give it some, or remove it.")
            names = dict(enumerate(sorted(parameters.classes), start=1))
            codes = {name: code for code, name in old.names.items()}
            members = [(each, number) for number, name in names.items() for each in parameters.classes[name]]
            is_map = inputs.version(parameters.source).content.kind == "map"
            if strange := [each for each, _ in members if str(each) not in codes and (is_map or isinstance(each, str))]:
                raise BisError(
                    f"'{parameters.source}' has no class {listing(strange)}. "
                    "Name its map units, or a raster's classes by number."
                )
            numbers = {int(codes.get(str(each), each)): number for each, number in members}
            if len(numbers) < len(members):
                raise BisError("An old class stands in two new ones. Keep it in one.")
    layers = {"classes": Layer(f"Classes of {parameters.source}", classes=names)}
    remarks = {
        "unclassed": lambda count: Note(
            f"{count:,} cells are empty, because their old class belongs to none of the new ones."
        )
    }
    summary = f"The classes are: {listing(names.values()) or 'those of the source'}."
    return Result(Rasters(grid, layers, {"source": read}, _Tiles(breaks, numbers), remarks), summary=[summary])
