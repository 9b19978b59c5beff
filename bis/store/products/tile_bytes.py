"""A tile's cells as the database holds them. The functions of sql/2_products/2_tiles.sql read the same layout.

The bytes are taken as a table of 256 words of four bytes to a line, and padded with zeros to a multiple of four lines.
In every four lines, byte b of the word in line l changes places with byte l of the word in line b. That brings together
the leading bytes of neighbouring cells, which are much alike, so that the server's compression can shorten them.
"""

import struct

import numpy as np

from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid

_FRAME = struct.Struct("<BHHddddddiHH")  # how PostGIS's well-known binary for a raster begins
_BLOCK = 4 * 256 * 4


def frame_of(grid: Grid) -> bytes:
    """The well-known binary of a raster without bands."""
    place = grid.cell_width, -grid.cell_height, grid.left, grid.top, 0, 0, grid.srid, grid.width, grid.height
    return _FRAME.pack(1, 0, 0, *place)


def packed(cells: Floats) -> bytes:
    """The cells as a bit string in PostgreSQL's binary form."""
    plain = cells.tobytes()
    plain += bytes(-len(plain) % _BLOCK)
    return struct.pack(">i", 8 * len(plain)) + _exchanged(np.frombuffer(plain, np.uint8)).tobytes()


def unpacked(raster: bytes, bits: bytes | None, dtype: np.dtype) -> Floats:
    """The cells of a stored tile. One that version 1 stored has no `bits`, and a band in its `raster`."""
    width, height = _FRAME.unpack_from(raster)[-2:]
    if bits is None:
        return np.frombuffer(raster, dtype, offset=_FRAME.size + 1 + dtype.itemsize).reshape(height, width)
    return _exchanged(np.frombuffer(bits, np.uint8, offset=4)).view(dtype)[: width * height].reshape(height, width)


def _exchanged(plain: np.ndarray) -> np.ndarray:
    """By masks, which is several times quicker than a transposition of single bytes."""
    words = plain.view("<u4").copy()
    for lines, mask in ((1, 0x00FF00FF), (2, 0x0000FFFF)):
        upper, lower = np.moveaxis(words.reshape(-1, 2, lines * 256), 1, 0)
        moved = (upper >> 8 * lines ^ lower) & mask
        lower ^= moved
        upper ^= moved << 8 * lines
    return words.view(np.uint8)
