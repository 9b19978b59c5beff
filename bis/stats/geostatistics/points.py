"""Observations as the geostatistical functions take them."""

from dataclasses import dataclass

import numpy as np

from bis.stats.arrays import Floats, Integers, Mask


@dataclass(frozen=True)
class Points:
    """Positions (n, 2), values (n,), known error variances (n,) and the trend's design matrix (n, p).

    A design of one constant column is ordinary kriging, and a design without columns is simple kriging around zero.
    """

    xy: Floats
    values: Floats
    error_variance: Floats
    design: Floats

    @classmethod
    def of(
        cls, xy: Floats, values: Floats, error_variance: Floats | float = 0.0, design: Floats | None = None
    ) -> "Points":
        """Points that by default have no error and an unknown constant mean."""
        count = len(values)
        design = np.ones((count, 1)) if design is None else design
        return cls(np.asarray(xy, float), np.asarray(values, float), np.zeros(count) + error_variance, design)

    def __len__(self) -> int:
        return len(self.values)

    def take(self, chosen: Integers | Mask) -> "Points":
        """The points that some indices or a mask select."""
        return Points(self.xy[chosen], self.values[chosen], self.error_variance[chosen], self.design[chosen])

    def canonical_order(self) -> Integers:
        """A sort order (n,) that depends only on the content, so that the order of the rows cannot change a result."""
        return np.lexsort((*self.design.T, self.error_variance, self.values, self.xy[:, 1], self.xy[:, 0]))

    def residuals(self) -> Floats:
        """The residuals (n,) from the ordinary least-squares trend."""
        if not self.design.shape[1]:
            return self.values
        return self.values - self.design @ np.linalg.lstsq(self.design, self.values, rcond=None)[0]

    def extent(self) -> float:
        """The diagonal of the points' bounding box."""
        return float(np.hypot(*np.ptp(self.xy, axis=0)))
