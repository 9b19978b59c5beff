"""Map tiles in the database's own CRS.

At zoom z a pixel is 2 ** -z metres wide. The top left corner of tile (0, 0) is the origin of the CRS.
"""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from PIL import Image
from rasterio.features import rasterize

from bis.formats.gis.drawing import Legend
from bis.formats.gis.geotiff import affine_of
from bis.formats.gis.positions import reproject
from bis.reporting.pictures import coloured_by, legend_for, preview
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import TILE, Grid
from bis.store.database import Database
from bis.store.page_queries.site_search import site_positions
from bis.store.products.product_versions import Version
from bis.store.products.raster_tiles import StoredRaster, stored_grid
from bis.store.products.tabular import GEOMETRY, read_tabular
from bis.store.revisions import latest_revision

_MOST_KEPT = 24
_HALF_THE_WORLD_M = 20_037_508.342789244
_INK = np.array([0.1, 0.1, 0.1, 1.0])
_VEIL = np.array([1.0, 1.0, 1.0, 0.35])
_WHITE = np.ones(4)
_LARGEST_DOT = 5
"""The radius in pixels."""


@dataclass(frozen=True)
class Look:
    """What is needed to draw a layer: its legend and bounds, and any points or polygons with their values."""

    legend: Legend
    bounds: tuple[float, ...]
    values: Floats | None = None
    xy: Floats | None = None
    shapes: Any = None
    has_zeros: bool = False


class Painter:
    """Draws tiles, and caches the `Look` of the layers that were used last.

    All users share the cache. A caller has already looked up the version under its own login, so it may read the layer.
    """

    def __init__(self) -> None:
        self._looks: dict[object, Look] = {}

    def look(self, database: Database, version: Version | None) -> Look:
        """The `Look` of a product's version, or of the sites when `version` is None."""
        key = (version.id, version.content.checksum) if version else latest_revision(database)
        look = self._looks.get(key) or _look(database, version)
        # A new dictionary takes the place of the old one, which other threads may be reading.
        others = [(other_key, other) for other_key, other in self._looks.items() if other_key != key]
        self._looks = dict([*others[-_MOST_KEPT:], (key, look)])
        return look

    def tile(
        self,
        database: Database,
        version: Version | None,
        place: tuple[int, int, int],
        outline: bool = False,
        legend: Legend | None = None,
    ) -> bytes:
        """The PNG at `place`, which is (zoom, column, row). Another `legend` serves to compare two maps."""
        grid = _tile_grid(database, *place)
        look = self.look(database, version)
        legend = legend or look.legend
        if look.shapes is not None:
            colours = _polygons(look, legend, grid, outline)
        elif look.xy is not None:
            colours = _dots(look, legend, grid)
        else:
            assert version
            colours = legend.colours(_cells(database, version, grid))
        return _as_png(colours)

    def hatching(self, database: Database, version: Version, place: tuple[int, int, int]) -> bytes:
        """The PNG that veils and hatches a raster's zeros."""
        is_zero = _cells(database, version, _tile_grid(database, *place)) == 0
        is_line = np.mgrid[:TILE, :TILE].sum(axis=0) % 8 == 0
        return _as_png(np.where(is_line[..., None], _INK, _VEIL) * is_zero[..., None])

    def web_tile(self, database: Database, version: Version, place: tuple[int, int, int]) -> bytes:
        """The PNG of a raster at (zoom, column, row) of the tiles that web maps share, in Web Mercator."""
        zoom, column, row = place
        side_m = 2 * _HALF_THE_WORLD_M / 2**zoom
        left = column * side_m - _HALF_THE_WORLD_M
        top = _HALF_THE_WORLD_M - row * side_m
        grid = Grid(left, top, side_m / TILE, side_m / TILE, TILE, TILE, 3857)
        legend = self.look(database, version).legend
        return _as_png(legend.colours(_cells(database, version, grid)))


PAINTER = Painter()


def _tile_grid(database: Database, zoom: int, column: int, row: int) -> Grid:
    size = 2.0**-zoom
    return Grid(column * TILE * size, -row * TILE * size, size, size, TILE, TILE, database.srid)


def corners_on_the_web(database: Database, place: tuple[int, int, int]) -> Floats:
    """The top left, top right and bottom left corners (3, 2) of a tile, as shares of the square of web maps."""
    left, bottom, right, top = _tile_grid(database, *place).bounds
    xy = reproject(np.array([[left, top], [right, top], [left, bottom]]), database.srid, 3857)
    return np.where(np.isfinite(xy), 0.5 + xy * [1, -1] / (2 * _HALF_THE_WORLD_M), np.nan)


def _as_png(colours: Floats) -> bytes:
    file = io.BytesIO()
    Image.fromarray((colours * 255).round().astype(np.uint8)).save(file, "PNG", compress_level=1)
    return file.getvalue()


def _look(database: Database, version: Version | None) -> Look:
    if version and version.content.kind == "raster":
        cells = preview(database, version, 1024)[1]
        bounds = stored_grid(version, database.srid).bounds
        return Look(legend_for(database, version, cells), bounds, has_zeros=bool((cells == 0).any()))
    if version is None:
        frame = site_positions(database)
        values, legend = None, Legend("", classes={})
    else:
        table = read_tabular(database, version)
        frame = table.frame
        values, legend = coloured_by(table)
    if GEOMETRY in frame:
        shapes = frame[GEOMETRY].to_numpy()
        return Look(legend, tuple(shapely.total_bounds(shapes)), values, shapes=shapely.STRtree(shapes))
    xy = frame[["x", "y"]].to_numpy(float)
    return Look(legend, (*xy.min(axis=0), *xy.max(axis=0)) if len(xy) else (), values, xy)


def _cells(database: Database, version: Version, grid: Grid) -> Floats:
    """The value of the cell under each pixel, read from the coarsest overview that is about as fine as the pixels."""
    extent = stored_grid(version, grid.srid)
    fine_enough = [
        step for step in version.content.details["steps"] if step * extent.cell_width <= 1.5 * grid.cell_width
    ]
    raster = StoredRaster(database, version, max([1, *fine_enough]))
    centres = grid.centres(*np.mgrid[:TILE, :TILE].reshape(2, -1))
    left, bottom, right, top = extent.part(extent.whole.padded(2)).bounds  # far from it, a projection gives nonsense
    near = np.flatnonzero(((centres > [left, bottom]) & (centres < [right, top])).all(axis=1))
    xy = np.nan_to_num(reproject(centres[near], grid.srid, raster.grid.srid), posinf=1e9, neginf=-1e9)
    values = np.full(len(centres), np.nan)
    window = raster.grid.covering((*xy.min(axis=0), *xy.max(axis=0))).overlap(raster.grid.whole) if len(xy) else None
    if window:
        rows, columns = raster.grid.part(window).cell_of(xy)
        inside = (rows >= 0) & (rows < window.height) & (columns >= 0) & (columns < window.width)
        values[near[inside]] = raster.read(window)[rows[inside], columns[inside]]
    return values.reshape(TILE, TILE)


def _polygons(look: Look, legend: Legend, grid: Grid, outline: bool) -> Floats:
    """The colours of a tile of polygons with dark borders. With `outline`, only the borders are drawn."""
    wider = grid.part(grid.whole.padded(1))
    near = look.shapes.query(shapely.box(*wider.bounds))
    clipped = shapely.clip_by_rect(look.shapes.geometries[near], *wider.bounds)
    simple = shapely.simplify(clipped, grid.cell_width / 3, preserve_topology=False)
    drawn = [(shape, number) for shape, number in zip(simple, near.tolist(), strict=True) if not shape.is_empty]
    numbers = np.full(wider.whole.shape, -1)
    if drawn:
        numbers = rasterize(drawn, wider.whole.shape, fill=-1, transform=affine_of(wider), dtype="int32")
    polygon_here, polygon_below, polygon_right = numbers[1:-1, 1:-1], numbers[2:, 1:-1], numbers[1:-1, 2:]
    colours: Floats
    if outline or look.values is None:
        colours = np.zeros((TILE, TILE, 4))
    else:
        colours = legend.colours(np.append(look.values, np.nan)[polygon_here])  # no polygon is -1, and so gets the NaN
    colours[(polygon_here != polygon_below) | (polygon_here != polygon_right)] = _INK * [1, 1, 1, 0.75]
    return colours


def _dots(look: Look, legend: Legend, grid: Grid) -> Floats:
    """The colours of a tile of points: dots with a dark ring, which shrink to single pixels in a dense layer."""
    assert look.xy is not None
    rows, columns = grid.cell_of(look.xy)
    reach = _LARGEST_DOT + 1  # a dot just outside the tile still shows on it
    near = np.flatnonzero((rows > -reach) & (rows < TILE + reach) & (columns > -reach) & (columns < TILE + reach))
    layer_pixels = np.subtract(look.bounds[2:], look.bounds[:2]) / grid.cell_width + 40 if look.bounds else np.ones(2)
    spacing_pixels = np.sqrt(layer_pixels.prod() / max(len(look.xy), 1))
    radius = int(np.clip(spacing_pixels / 5, 0, _LARGEST_DOT))
    fill = _WHITE if look.values is None else legend.colours(look.values[near])
    if radius > 1:
        discs = [(radius, _INK), (radius - 1, fill)]
    elif look.values is None:  # white would not show without its ring
        discs = [(radius, _INK)]
    else:
        discs = [(radius, fill)]
    margin = 2 * reach
    canvas = np.zeros((TILE + 2 * margin, TILE + 2 * margin, 4))
    for disc_radius, colour in discs:
        distance = np.hypot(*np.mgrid[-disc_radius : disc_radius + 1, -disc_radius : disc_radius + 1])
        for down, across in np.argwhere(distance <= disc_radius + 0.3) - disc_radius:
            canvas[rows[near] + margin + down, columns[near] + margin + across] = colour
    return canvas[margin:-margin, margin:-margin]
