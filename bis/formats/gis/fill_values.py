"""Values that fill a raster's empty cells, though the file does not declare them."""

import math
from collections import Counter
from collections.abc import Collection

import numpy as np

from bis.errors import BisError, counted
from bis.messages import AddOption, Note, Option
from bis.stats.arrays import Floats

_HUGE = 1e30  # the extremes of the floating-point types, and NetCDF's default of 9.97e36
_CERTAIN = (-(2.0**31), 1 - 2.0**31, 2.0**31 - 1, 2.0**32 - 1, -(2.0**63), 2.0**63, 2.0**64, 1e20, -1e20, 1e10, -1e10)
_BELOW_ALL_CERTAIN = 2e9
_LIKELY = (-99, -99.9, -999, -999.9, -9999, -9999.9, -99999, -999999, -32768, -32767, 9999, 99999, 999999, 32767, 65535)
_NEVER_LOWEST = (-9999, -99999, -32768, -32767)  # always suspect as the lowest value, however near the others are
_BY_TYPE = {"uint8": (255,), "int8": (-128, -127, 127), "uint16": (65534,)}


class FillValues:
    """Finds a raster's undeclared fill values, tile by tile. It blanks the certain ones and counts the suspect ones."""

    def __init__(self, name: str, dtype: np.dtype, nodata: Collection[float], accepted: Collection[float]) -> None:
        def as_stored(codes: Collection[float]) -> Floats:
            with np.errstate(over="ignore"):  # a code that a float32 cannot hold becomes infinite, and matches no cell
                return np.array(codes, np.float32 if dtype == np.float32 else float).astype(float)

        self.name = name
        self.nodata = as_stored(nodata)
        accepted = as_stored(accepted).tolist()
        self.certain = np.setdiff1d(as_stored(_CERTAIN), accepted)
        self.likely = np.setdiff1d(as_stored(_LIKELY + _BY_TYPE.get(dtype.name, ())), accepted)
        self.blanked: Counter[float] = Counter()
        self.doubtful: Counter[float] = Counter()
        self.least, self.most = math.inf, -math.inf

    def blank(self, values: Floats) -> None:
        """Set a tile's fill values to NaN, in place."""
        if len(self.nodata):
            values[np.isin(values, self.nodata)] = np.nan
        least, most = _extremes(values)
        if max(-least, most) > _BELOW_ALL_CERTAIN:
            is_fill = (np.abs(values) > _HUGE) | np.isin(values, self.certain)
            self.blanked.update(_counts(values[is_fill]))
            values[is_fill] = np.nan
            least, most = _extremes(values)
        if least in self.likely or most in self.likely:
            is_code = np.isin(values, self.likely)
            self.doubtful.update(_counts(values[is_code]))
            least, most = _extremes(np.where(is_code, np.nan, values))
        self.least, self.most = float(np.fmin(self.least, least)), float(np.fmax(self.most, most))

    def settle(self) -> list[Note]:
        """Return notes on what was blanked. A usual fill value that lies far from all the other cells is refused."""
        for code, count in self.doubtful.most_common():
            gap = max(self.least - code, code - self.most)
            widest_true_gap = min(0.25 * abs(code), max(self.most - self.least, 0.05 * abs(code)))
            if (code in _NEVER_LOWEST and gap > 0) or gap > widest_true_gap:
                rest = f", where the others run from {self.least:g} to {self.most:g}" if gap < math.inf else ""
                shown = float(f"{code:g}")  # -999.9, and not its nearest float32
                blank, accept = AddOption("nodata", shown), Option("accept", shown)
                raise BisError(
                    f"{self.name} has {counted(count, 'cell')} of {code:g}{rest}. That looks like a code for no data.",
                    "If it is, " + blank + ", and if it is a true value, " + accept + ".",
                )
        return [
            Note(
                f"{self.name} has {counted(count, 'cell')} of {code:.10g}, a fill value that it does not declare. "
                "They were stored as no data."
            )
            for code, count in self.blanked.most_common(3)
        ]


def _extremes(values: Floats) -> tuple[float, float]:
    return float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))


def _counts(values: Floats) -> dict[float, int]:
    distinct, counts = np.unique(values, return_counts=True)
    return dict(zip(distinct.tolist(), counts.tolist(), strict=True))
