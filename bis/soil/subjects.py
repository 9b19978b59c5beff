"""What a product is of."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Subject:
    """The facts that say what a raster or a table shows. Each is None where it does not apply or is not known.

    `property` is the name of a property, or of another quantity such as 'slope'. `statistic` says what is given of it:
    'mean', 'p05', 'variance', 'probability_above', 'class'. `years` are the first and the last for which it holds.
    """

    property: str | None = None
    statistic: str | None = None
    depth_cm: tuple[float, float] | None = None
    years: tuple[int, int] | None = None
