"""The corrections of each method, which make its stored results out of date. This module imports no method.

When a change alters what a method gives for the same data and keys, add one sentence to the end of its list. Never
remove a sentence that was released: a method's revision is 1 plus the length of its list, and is stored with each run.
"""

CORRECTIONS: dict[str, list[str]] = {
    "area_to_point": ["It falls back toward the polygons' own values, and with points it estimates their error."],
    "baseline": ["Lost values are made up for, years apply to points, and the assisted limits allow for their slopes."],
    "compare": ["Censored points are scored, and the methods that it compares were corrected."],
    "cubist_map": ["Its rules are unbiased for skewed data, and twins are held out together."],
    "estimate": ["Lost values are made up for within their stratum, and a change uses the pairs."],
    "gamma_density": ["Its densities are dated, and the error of one layer's water content does not average out."],
    "kriging": ["Censored values are fitted jointly, the mean is checked and bounded, and cross-validation refits."],
    "lab_selection": ["Repeated scans are averaged, and an even filter window is widened by one."],
    "local_adaptation": ["Its standard deviations follow the real errors, and twins are held out together."],
    "map_update": ["The changed area counts every override, and ties do not depend on the order of the rows."],
    "peat_update": ["Peat beyond a limit follows a fitted tail, and the fitted decay allows for errors and limits."],
    "reclassify": ["A cell that equals a break goes to the upper class."],
    "sample": ["A polygon without a map unit is kept apart from a map unit that is named like its id."],
    "sample_size": ["The achieved error allows for lost values."],
    "soil_groups": ["Its thresholds are also tuned at sites whose thickness is an interval or a limit."],
    "spectral_model": ["Repeated scans are held out together, censored values count, and shared errors are stated."],
    "stock": ["Stones and densities of other days, and those given as limits or classes, count with their variance."],
    "strata": ["There are no more strata than kinds of cell."],
    "terrain": ["Flow follows the steepest descent."],
    "track": ["Spikes do not hide each other, and a smoothed channel's standard deviation is its real error."],
    "two_step": ["Censored values are fitted jointly, the mean is checked and bounded, and cross-validation refits."],
    "validate": ["Lost values are made up for, and a map that agrees with a limit or an interval has no error there."],
}


def revision_of(method: str) -> int:
    """A method's revision in this bis."""
    return 1 + len(CORRECTIONS.get(method, ()))


def corrections_since(method: str, revision: int) -> list[str]:
    """The reasons for a method's corrections after one of its revisions, the oldest first."""
    return CORRECTIONS.get(method, [])[revision - 1 :]
