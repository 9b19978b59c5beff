"""A class raster from breaks in a raster's values, or from groups of classes or map units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
from pydantic import model_validator

from bis.errors import BisError, listing
from bis.messages import Note
from bis.methods.base.class_areas import Classes, read_classes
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
    new_numbers: dict[int, int] | None

    def __call__(self, window: Window, sources: dict[str, Floats]) -> Cells:
        old = sources["source"]
        if self.breaks:  # compared in single precision, in which a cell of 0.7 is just under 0.7
            new = np.digitize(old.astype(np.float32), np.array(self.breaks, np.float32)) + 1.0
        elif self.new_numbers is None:
            new = old
        else:
            new = np.full(old.shape, np.nan)
            for old_number, new_number in self.new_numbers.items():
                new[old == old_number] = new_number
        has_data = ~np.isnan(old)
        has_class = has_data & ~np.isnan(new)
        return Cells.at(has_class, {"classes": new[has_class]}, {"unclassed": int(np.sum(has_data & ~has_class))})


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Give each cell its new class."""
    grid = inputs.grid(parameters.grid or parameters.source)
    new_numbers = None
    if parameters.breaks:
        read: Callable[[Window], Floats] = inputs.raster(parameters.source).on(grid).read
        names = _names_between(parameters.breaks)
    else:
        old = read_classes(inputs, parameters.source, grid)
        read, names = old.read, old.names
        if parameters.classes:
            names = dict(enumerate(sorted(parameters.classes), start=1))
            is_map = inputs.version(parameters.source).content.kind == "map"
            new_numbers = _new_numbers(parameters.classes, old, parameters.source, is_map)
    of_source = inputs.version(parameters.source).content.subject
    subject = replace(
        of_source, property=of_source.property or parameters.source.partition("@")[0], statistic="classes"
    )
    layers = {"classes": Layer(f"Classes of {parameters.source}", classes=names, subject=subject)}
    tiles = _Tiles(parameters.breaks, new_numbers)
    summary = f"The classes are: {listing(names.values()) or 'those of the source'}."
    result = Result(Rasters(grid, layers, {"source": read}, tiles, {"unclassed": _unclassed}), summary=[summary])
    if parameters.breaks and of_source.statistic in ("mean", "p50", "prediction"):
        result.notes.append(
            Note.warning(
                "these are the classes of the best guess in each cell, so their areas are not the best estimates of "
                "the hectares in each class. A smooth map has too little land at either extreme.",
                f"For hectares, give the map's job above = {parameters.breaks} and areas. Its table sums the chances.",
            )
        )
    return result


def _names_between(breaks: list[float]) -> dict[int, str]:
    inner = [f"{low:g} to {high:g}" for low, high in pairwise(breaks)]
    return dict(enumerate([f"under {breaks[0]:g}", *inner, f"{breaks[-1]:g} or more"], start=1))


def _new_numbers(groups: dict[str, list[str | int]], old: Classes, source: str, is_map: bool) -> dict[int, int]:
    """The number of the new class, by that of each old one."""
    if empty := [name for name, members in groups.items() if not members]:
        raise BisError(f"The class {listing(empty)} has no members.", "Give it some, or remove it.")
    old_numbers = {name: number for number, name in old.names.items()}
    memberships = [(member, number) for number, name in enumerate(sorted(groups), start=1) for member in groups[name]]

    def is_known(member: str | int) -> bool:
        return str(member) in old_numbers or (isinstance(member, int) and not is_map)

    if unknown_classes := [member for member, _ in memberships if not is_known(member)]:
        raise BisError(
            f"'{source}' has no class {listing(unknown_classes)}.",
            "Name its map units, or a raster's classes by number.",
        )
    new_numbers = {int(old_numbers.get(str(member), member)): number for member, number in memberships}
    if len(new_numbers) < len(memberships):
        raise BisError("An old class stands in two new ones.", "Keep it in one.")
    return new_numbers


def _unclassed(count: int) -> Note:
    return Note(f"{count:,} cells are empty, because their old class belongs to none of the new ones.")
