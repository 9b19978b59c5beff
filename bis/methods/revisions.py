"""The corrections of each method, which make its stored results out of date. This module imports no method.

When a change alters what a method gives for the same data and keys, add a `Correction` to the end of its list. Never
remove one that was released: a method's revision is 1 plus the length of its list, and is stored with each run.
"""

from collections.abc import Mapping
from typing import Any

from bis.store.method_corrections import Correction

_SHARES_OF_CELLS = Correction("An area weighs each cell by the share of it that it covers.", "areas")
_EDGE_CELLS = Correction("A grid within polygons has every cell that they cover a part of.", "grid.within")

CORRECTIONS: dict[str, list[Correction]] = {
    "area_to_point": [
        Correction("It falls back toward the polygons' own values, and with points it estimates their error."),
        _SHARES_OF_CELLS,
        Correction(_EDGE_CELLS.reason),
    ],
    "baseline": [
        Correction(
            "Lost values are made up for, years apply to points, and the assisted limits allow for their slopes."
        )
    ],
    "calculate": [
        Correction(
            "Units are reduced before comparisons and functions, and an area weighs each cell by its share in it."
        )
    ],
    "compare": [
        Correction("Censored points are scored, and the methods that it compares were corrected."),
        Correction("Each subset fits its own variogram, unless refit is false."),
    ],
    "cubist_map": [
        Correction("Its rules are unbiased for skewed data, and twins are held out together."),
        _SHARES_OF_CELLS,
        _EDGE_CELLS,
    ],
    "ensemble": [_SHARES_OF_CELLS, _EDGE_CELLS],
    "estimate": [Correction("Lost values are made up for within their stratum, and a change uses the pairs.")],
    "gamma_density": [
        Correction("Its densities are dated, and the error of one layer's water content does not average out.")
    ],
    "kriging": [
        Correction("Censored values are fitted jointly, the mean is checked and bounded, and cross-validation refits."),
        _SHARES_OF_CELLS,
        _EDGE_CELLS,
        Correction("A held model is fitted again when one of its points is corrected.", "hold_model"),
    ],
    "lab_selection": [Correction("Repeated scans are averaged, and an even filter window is widened by one.")],
    "local_adaptation": [
        Correction("Its standard deviations follow the real errors, and twins are held out together."),
        _SHARES_OF_CELLS,
        Correction("It maps the cells on the edge of its area too.", "area"),
    ],
    "map_update": [
        Correction("The changed area counts every override, and ties do not depend on the order of the rows.")
    ],
    "peat_update": [
        Correction("Peat beyond a limit follows a fitted tail, and the fitted decay allows for errors and limits.")
    ],
    "reclassify": [Correction("A cell that equals a break goes to the upper class.")],
    "sample": [
        Correction("A polygon without a map unit is kept apart from a map unit that is named like its id."),
        Correction("The forecast of a plan weighs each cell by the share of it that the area covers.", "above"),
    ],
    "sample_size": [Correction("The achieved error allows for lost values.")],
    "soil_groups": [Correction("Its thresholds are also tuned at sites whose thickness is an interval or a limit.")],
    "spectral_model": [
        Correction("Repeated scans are held out together, censored values count, and shared errors are stated.")
    ],
    "stock": [
        Correction(
            "Stones and densities of other days, and those given as limits or classes, count with their variance."
        ),
        Correction("A core is cut by a spline, and reaches its mass below the depth range if need be.", "soil_mass"),
        Correction("Stones that another survey measured at a core's place count.", "surveys"),
    ],
    "stock_change": [
        Correction("Cores are cut by one rule, reach their mass below the depth range, and share known stones.")
    ],
    "strata": [Correction("There are no more strata than kinds of cell.")],
    "terrain": [Correction("Flow follows the steepest descent.")],
    "texture": [
        Correction("Silt that does not end at 50 µm is converted, and an area weighs each cell by its share in it.")
    ],
    "track": [
        Correction("Spikes do not hide each other, and a smoothed channel's standard deviation is its real error.")
    ],
    "two_step": [
        Correction("Censored values are fitted jointly, the mean is checked and bounded, and cross-validation refits."),
        _SHARES_OF_CELLS,
        _EDGE_CELLS,
    ],
    "validate": [
        Correction("Lost values are made up for, and a map that agrees with a limit or an interval has no error there.")
    ],
}


def revision_of(method: str) -> int:
    """A method's revision in this bis."""
    return 1 + len(CORRECTIONS.get(method, ()))


def corrections_since(keys: Mapping[str, Any], revision: int, until: int | None = None) -> list[str]:
    """The reasons for the corrections that concern a job with these keys, after one revision of its method.

    The oldest comes first. With `until`, the list ends at that revision.
    """
    later = CORRECTIONS.get(keys["method"], [])[revision - 1 : until and until - 1]
    return [correction.reason for correction in later if correction.concerns(keys)]
