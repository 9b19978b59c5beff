"""Terrain attributes of a DEM (rows, columns), with NaN for no data."""

import numpy as np
from scipy import ndimage, signal

from bis.stats.arrays import Floats


def _neighbours(dem: Floats) -> dict[tuple[int, int], Floats]:
    """The height of each cell's eight neighbours above the cell itself, by their offset (down, across).

    A missing neighbour mirrors the opposite one, so that the slope continues at an edge.
    """
    padded = np.pad(dem, 1, constant_values=np.nan)
    steps = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across]
    rows, columns = dem.shape
    known = {(down, across): padded[1 + down :, 1 + across :][:rows, :columns] - dem for down, across in steps}
    rises = {step: np.where(np.isnan(rise), -known[-step[0], -step[1]], rise) for step, rise in known.items()}
    filled = {}
    for (down, across), rise in rises.items():
        on_plane = np.nan_to_num(rises[down, 0]) + np.nan_to_num(rises[0, across]) if down and across else 0
        filled[down, across] = np.where(np.isnan(rise), on_plane, rise)
    return filled


def derivatives(dem: Floats, width: float, height: float) -> dict[str, Floats]:
    """Slope and aspect in degrees by Horn (1981), and three curvatures in 1/m by Mitášová and Hofierka (1993).

    Aspect is the downhill direction, clockwise from north, and 0 on the flat. A convex surface has positive curvature.
    """
    z = _neighbours(dem)
    east = (z[-1, 1] + 2 * z[0, 1] + z[1, 1] - z[-1, -1] - 2 * z[0, -1] - z[1, -1]) / (8 * width)
    north = (z[-1, -1] + 2 * z[-1, 0] + z[-1, 1] - z[1, -1] - 2 * z[1, 0] - z[1, 1]) / (8 * height)
    xx, yy = (z[0, 1] + z[0, -1]) / width**2, (z[1, 0] + z[-1, 0]) / height**2
    xy = (z[-1, 1] + z[1, -1] - z[-1, -1] - z[1, 1]) / (4 * width * height)
    steepness = east**2 + north**2
    safe = np.where(steepness > 1e-12, steepness, np.inf)  # a flat cell has no direction to curve in
    across = -(xx * north**2 - 2 * xy * east * north + yy * east**2) / safe
    found = {
        "slope": np.degrees(np.arctan(np.sqrt(steepness))),
        "aspect": np.where(steepness > 0, np.degrees(np.arctan2(-east, -north)) % 360, 0),
        "profile_curvature": -(xx * east**2 + 2 * xy * east * north + yy * north**2) / safe / (1 + steepness) ** 1.5,
        "plan_curvature": across / np.sqrt(safe),
        "tangential_curvature": across / np.sqrt(1 + steepness),
    }
    return {name: np.where(np.isnan(dem), np.nan, cells) for name, cells in found.items()}


def flow_accumulation(dem: Floats) -> Floats:
    """The number of cells that drain through each one, itself included: D8 after filling depressions, by pyflwdir."""
    import pyflwdir

    flow = pyflwdir.from_dem(np.nan_to_num(dem, nan=-99999.0).astype(np.float32), nodata=-99999.0, outlets="edge")
    return np.where(np.isnan(dem), np.nan, flow.upstream_area("cell"))


def convergence_index(accumulation: Floats, slope_degrees: Floats, cell_size: float) -> Floats:
    """The wetness index ln(a / tan β), where a is the upslope area per metre of contour. Slopes are at least 0.1%."""
    return np.log(accumulation * cell_size / np.maximum(np.tan(np.radians(slope_degrees)), 1e-3))


def relative_elevation(dem: Floats, width: float, height: float, radius: float) -> Floats:
    """Each cell's height above the mean of the cells whose centres lie within `radius`."""
    down, across = min(int(radius // height), dem.shape[0]), min(int(radius // width), dem.shape[1])
    rows, columns = np.arange(-down, down + 1), np.arange(-across, across + 1)
    disc = (np.hypot(rows[:, None] * height, columns * width) <= radius) * 1.0
    centred, known = dem - np.nanmean(dem), ~np.isnan(dem)
    counts = np.maximum(np.round(signal.fftconvolve(known * 1.0, disc, "same")), 1)
    return np.asarray(centred - signal.fftconvolve(np.nan_to_num(centred), disc, "same") / counts)


def filled_outwards(cells: Floats, reach: int) -> Floats:
    """Fill the empty cells that lie within `reach` cells of data with the nearest value."""
    distance, nearest = ndimage.distance_transform_edt(np.isnan(cells), return_indices=True)
    return np.where(distance <= reach, cells[tuple(nearest)], np.nan)
