"""Terrain attributes from a digital elevation model."""

import numpy as np
from pydantic import Field
from scipy import ndimage

from bis.errors import BisError, counted
from bis.messages import Note
from bis.methods.base.parameters import Keys, Positive, Product
from bis.methods.base.result import Layer, Rasters, Result
from bis.soil import units
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats
from bis.stats.geometry import terrain_attributes
from bis.store.jobs.inputs import Inputs


class Parameters(Keys):
    dem: Product
    """The elevations. Without a unit they are taken as metres."""
    radii: list[Positive] = Field(default_factory=list)
    """For each of these radii in metres, the elevation relative to the mean within it."""
    flow: bool = True
    """Also derive the flow accumulation and the convergence index."""


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Derive slope, aspect, curvatures and, if asked, flow and relative elevation."""
    raster, grid = inputs.raster(parameters.dem), inputs.grid(parameters.dem)
    if raster.version.content.is_categorical:
        raise BisError(f"'{parameters.dem}' holds classes.", "Name a raster of elevations.")
    to_metres = units.required_factor(raster.version.content.unit or "m", "m", "elevations")
    dem = raster.on(grid).read(grid.whole) * to_metres
    cell_size = grid.cell_width, grid.cell_height
    layers: dict[str, tuple[Layer, Floats]] = {}
    notes = []

    def add(name: str, cells: Floats, description: str, unit: str | None = None) -> None:
        layers[name] = Layer(description, unit, subject=Subject(name)), cells

    derivatives = terrain_attributes.derivatives(dem, *cell_size)
    for name, cells in derivatives.items():
        add(name, cells, name, "degree" if name in ("slope", "aspect") else "1/m")
    if parameters.flow:
        accumulation = terrain_attributes.flow_accumulation(dem, *cell_size)
        add("flow_accumulation", accumulation, "flow accumulation, in cells")
        contour_width = terrain_attributes.contour_width(derivatives["aspect"], *cell_size)
        index = terrain_attributes.convergence_index(accumulation, derivatives["slope"], grid.cell_area / contour_width)
        add("convergence", index, "topographic convergence index")
        if hole_cells := int(np.sum(ndimage.binary_fill_holes(~np.isnan(dem)) & np.isnan(dem))):
            notes.append(
                Note(
                    f"The elevations have holes of {counted(hole_cells, 'cell')}. Flow that cannot pass a hole ends in "
                    "it, so the accumulation below may be too small."
                )
            )
    for radius in parameters.radii:
        relative = terrain_attributes.relative_elevation(dem, *cell_size, radius)
        add(f"relative_{radius:g}", relative, f"elevation above the mean within {radius:g} m", "m")
    summary = f"Derived {len(layers)} attributes from '{parameters.dem}'. Each can serve as a covariate."
    return Result(Rasters.of_arrays(grid, layers), notes=notes, summary=[summary])
