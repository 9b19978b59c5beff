"""The amendments of each method, which make its stored results out of date. This module imports no method.

When a change alters what a method gives for the same data and keys, add an `Amendment` to the end of its list. Never
remove one that was released: a method's edition is 1 plus the length of its list, and is stored with each run.
"""

from collections.abc import Mapping
from typing import Any

from bis.store.jobs.amendment_records import Amendment

_SHARES_OF_CELLS = Amendment("An area weighs each cell by the share of it that it covers.", "areas")
_EDGE_CELLS = Amendment("A grid within polygons has every cell that they cover a part of.", "grid.within")
_FITTED_TRANSFORM = Amendment(
    "The default transform is fitted, a layer that a depth range cuts has a slope, and a copied row counts once."
)
_IN_GAPS = Amendment("Its limits are tried in gaps as wide as the map's, and widened if they do not hold there.")
_NARROW_MARGIN = Amendment("Without a boundary, it maps a narrower margin around the points.")
_DOUBT_BY_DRAWS = Amendment("The doubt about its variogram is drawn, and a copied row counts once.")

AMENDMENTS: dict[str, list[Amendment]] = {
    "area_to_point": [
        Amendment("It falls back toward the polygons' own values, and with points it estimates their error."),
        _SHARES_OF_CELLS,
        Amendment(_EDGE_CELLS.reason),
        Amendment("Without points it assumes a nugget, and with them the doubt about its variogram is drawn."),
    ],
    "baseline": [
        Amendment(
            "Lost values are made up for, years apply to points, and the assisted limits allow for their slopes."
        ),
        Amendment("The doubt about the variogram is drawn, which changes the map's standard deviation."),
    ],
    "calculate": [
        Amendment(
            "Units are reduced before comparisons and functions, and an area weighs each cell by its share in it."
        ),
        Amendment("Maps from the same samples err together, also behind other calculations."),
    ],
    "compare": [
        Amendment("Censored points are scored, and the methods that it compares were corrected."),
        Amendment("Each subset fits its own variogram."),
    ],
    "cubist_map": [
        Amendment("Its rules are unbiased for skewed data, and twins are held out together."),
        _SHARES_OF_CELLS,
        _EDGE_CELLS,
        _FITTED_TRANSFORM,
        _NARROW_MARGIN,
    ],
    "ensemble": [
        _SHARES_OF_CELLS,
        _EDGE_CELLS,
        _FITTED_TRANSFORM,
        Amendment("It uses all the visits, learns how they differ between years, and maps one year."),
        _NARROW_MARGIN,
    ],
    "estimate": [Amendment("Lost values are made up for within their stratum, and a change uses the pairs.")],
    "gamma_density": [
        Amendment("Its densities are dated, and the error of one layer's water content does not average out."),
        Amendment("A censored transmission is refused."),
    ],
    "kriging": [
        Amendment("Censored values are fitted jointly, the mean is checked and bounded, and cross-validation refits."),
        _SHARES_OF_CELLS,
        _EDGE_CELLS,
        Amendment("A held model is fitted again when one of its points is corrected.", "hold_model"),
        _FITTED_TRANSFORM,
        _IN_GAPS,
        _NARROW_MARGIN,
    ],
    "lab_selection": [Amendment("Repeated scans are averaged, and an even filter window is widened by one.")],
    "local_adaptation": [
        Amendment("Its standard deviations follow the real errors, and twins are held out together."),
        _SHARES_OF_CELLS,
        Amendment("It maps the cells on the edge of its area too.", "area"),
        Amendment("Its percentiles follow a fitted transform, and a layer that a depth range cuts has a slope."),
    ],
    "map_update": [
        Amendment("The changed area counts every override, and ties do not depend on the order of the rows.")
    ],
    "peat_update": [
        Amendment("Peat beyond a limit follows a fitted tail, and the fitted decay allows for errors and limits."),
        Amendment("The shape of the tail beyond a limit is fitted too."),
    ],
    "reclassify": [Amendment("A cell that equals a break goes to the upper class.")],
    "sample": [
        Amendment("A polygon without a map unit is kept apart from a map unit that is named like its id."),
        Amendment("The forecast of a plan weighs each cell by the share of it that the area covers.", "above"),
    ],
    "sample_size": [Amendment("The achieved error allows for lost values.")],
    "soil_groups": [Amendment("Its thresholds are also tuned at sites whose thickness is an interval or a limit.")],
    "spectral_model": [
        Amendment("Repeated scans are held out together, censored values count, and shared errors are stated.")
    ],
    "stock": [
        Amendment(
            "Stones and densities of other days, and those given as limits or classes, count with their variance."
        ),
        Amendment("A core is cut by a spline, and reaches its mass below the depth range if need be.", "soil_mass"),
        Amendment("Stones that another survey measured at a core's place count.", "surveys"),
        Amendment("A rock horizon ends the soil, a missing density is estimated, and short profiles count."),
    ],
    "stock_change": [
        Amendment("Cores are cut by one rule, reach their mass below the depth range, and share known stones."),
        Amendment("A change that rests on cutting cores of one layer is refused, unless that layer is mixed."),
        Amendment("A rock horizon ends the soil, and it gives the rounds, a yearly rate and totals."),
    ],
    "strata": [Amendment("There are no more strata than kinds of cell.")],
    "terrain": [Amendment("Flow follows the steepest descent.")],
    "texture": [
        Amendment("Silt that does not end at 50 µm is converted, and an area weighs each cell by its share in it."),
        _DOUBT_BY_DRAWS,
        _NARROW_MARGIN,
    ],
    "track": [
        Amendment("Spikes do not hide each other, and a smoothed channel's standard deviation is its real error."),
        Amendment("Its variogram is that of single readings, which widens its standard deviations."),
    ],
    "two_step": [
        Amendment("Censored values are fitted jointly, the mean is checked and bounded, and cross-validation refits."),
        _SHARES_OF_CELLS,
        _EDGE_CELLS,
        _FITTED_TRANSFORM,
        _IN_GAPS,
        _NARROW_MARGIN,
    ],
    "validate": [
        Amendment("Lost values are made up for, and a map that agrees with a limit or an interval has no error there."),
        Amendment("Censored points no longer draw the MSDR and the coverage toward their ideals.", "censored"),
    ],
}


def edition_of(method: str) -> int:
    """A method's edition in this bis."""
    return 1 + len(AMENDMENTS.get(method, ()))


def amendments_since(keys: Mapping[str, Any], edition: int, until: int | None = None) -> list[str]:
    """The reasons for the amendments that concern a job with these keys, after one edition of its method.

    The oldest comes first. With `until`, the list ends at that edition.
    """
    later = AMENDMENTS.get(keys["method"], [])[edition - 1 : until - 1 if until else None]
    return [amendment.reason for amendment in later if amendment.concerns(keys)]
