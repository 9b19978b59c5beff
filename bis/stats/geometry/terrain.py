"""Terrain attributes of a DEM (rows, columns), with NaN for no data."""

import numpy as np
from scipy import ndimage, signal

from bis.stats.arrays import Floats


def _neighbours(dem: Floats) -> dict[tuple[int, int], Floats]:
    """Each cell's eight neighbours, less its own height. A missing one mirrors its opposite, so an edge keeps its
    slope.
    """
    padded = np.pad(dem, 1, constant_values=np.nan)
    steps = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across]
    rises = {
        (down, across): padded[1 + down :, 1 + across :][: dem.shape[0], : dem.shape[1]] - dem for down, across in steps
    }
    rises = {
        (down, across): np.where(np.isnan(rise), -rises[-down, -across], rise) for (down, across), rise in rises.items()
    }
    return {
        (down, across): np.where(
            np.isnan(rise),
            np.nan_to_num(rises[down, 0]) + np.nan_to_num(rises[0, across]) if down and across else 0,
            rise,
        )
        for (down, across), rise in rises.items()
    }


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
    """ln(a / tan β), with a the area that drains through a unit of contour. Slopes count as at least 0.1%."""
    return np.log(accumulation * cell_size / np.maximum(np.tan(np.radians(slope_degrees)), 1e-3))


def relative_elevation(dem: Floats, width: float, height: float, radius: float) -> Floats:
    """Each cell's height above the mean of the cells whose centres lie within `radius`."""
    rows, columns = (
        np.arange(-reach, reach + 1)
        for reach in (min(int(radius // height), dem.shape[0]), min(int(radius // width), dem.shape[1]))
    )
    disc = (np.hypot(rows[:, None] * height, columns * width) <= radius) * 1.0
    centred, known = dem - np.nanmean(dem), ~np.isnan(dem)
    counts = np.maximum(np.round(signal.fftconvolve(known * 1.0, disc, "same")), 1)
    return np.asarray(centred - signal.fftconvolve(np.nan_to_num(centred), disc, "same") / counts)


def filled_outwards(cells: Floats, reach: int) -> Floats:
    """The cells, with the empty ones within `reach` cells of data given the nearest value."""
    distance, nearest = ndimage.distance_transform_edt(np.isnan(cells), return_indices=True)
    return np.where(distance <= reach, cells[tuple(nearest)], np.nan)
