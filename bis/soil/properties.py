"""What is measured of a soil."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Property:
    """A measured property: its unit, the bounds of its possible values, and the usual range of a batch's median.

    One that has classes has '' for a unit, and a `scale`: "nominal" or "ordered" with its `classes`, or "munsell".
    """

    name: str
    unit: str
    minimum: float | None = None
    maximum: float | None = None
    usual_low: float | None = None
    usual_high: float | None = None
    whole_profile: bool = False
    scale: str | None = None
    classes: tuple[str, ...] = ()

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and highest possible values, which are infinite where the property has no bound."""
        lowest = -math.inf if self.minimum is None else self.minimum
        highest = math.inf if self.maximum is None else self.maximum
        return lowest, highest
