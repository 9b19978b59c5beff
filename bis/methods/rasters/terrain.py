"""Terrain attributes from a digital elevation model."""

import numpy as np
from pydantic import Field
from scipy import ndimage

from bis.errors import BisError, counted
from bis.methods.base.parameters import Keys, Positive, Product
from bis.methods.base.result import Layer, Rasters, Result
from bis.soil import units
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
        raise BisError(f"'{parameters.dem}' holds classes. Name a raster of elevations.")
    dem = raster.on(grid).read(grid.whole) * units.required_factor(
        raster.version.content.unit or "m", "m", "elevations"
    )
    found = terrain_attributes.derivatives(dem, grid.cell_width, grid.cell_height)
    layers = {name: (Layer(name, "1/m" if "curvature" in name else "degree"), cells) for name, cells in found.items()}
    notes = []
    if parameters.flow:
        cells = terrain_attributes.flow_accumulation(dem, grid.cell_width, grid.cell_height)
        layers["flow_accumulation"] = Layer("flow accumulation, in cells"), cells
        across = terrain_attributes.contour_width(found["aspect"], grid.cell_width, grid.cell_height)
        index = terrain_attributes.convergence_index(cells, found["slope"], grid.cell_area / across)
        if holes := int(np.sum(ndimage.binary_fill_holes(~np.isnan(dem)) & np.isnan(dem))):
            notes.append(
                f"The elevations have holes of {counted(holes, 'cell')}. Flow that cannot pass a hole ends in it, "
                "so the accumulation below may be too small."
            )
        layers["convergence"] = Layer("topographic convergence index"), index
    for radius in parameters.radii:
        cells = terrain_attributes.relative_elevation(dem, grid.cell_width, grid.cell_height, radius)
        layers[f"relative_{radius:g}"] = Layer(f"elevation above the mean within {radius:g} m", "m"), cells
    summary = f"Derived {len(layers)} attributes from '{parameters.dem}'. Each can serve as a covariate."
    return Result(Rasters.of_arrays(grid, layers), notes=notes, summary=[summary])
