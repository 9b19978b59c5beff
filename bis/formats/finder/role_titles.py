"""The usual titles of each role. The options of a load name them, so this imports nothing that is slow to load."""

_SAMPLED = ("sampling", "sample", "sampled", "survey", "collection", "collected", "observation")
USUAL_TITLES = {
    "id": ("site", "site_id", "id"),
    "x": ("x", "easting", "lon", "longitude", "long", "lng"),
    "y": ("y", "northing", "lat", "latitude"),
    "date": ("observed_on", "date", *(f"{word}_date" for word in _SAMPLED), *(f"date_{word}" for word in _SAMPLED)),
    "year": ("year", "yr", "jaar", "jahr", *(f"{word}_year" for word in _SAMPLED), "year_sampled"),
    "month": ("month", "maand", "monat"),
    "day": ("day", "dag"),
    "top": ("top_cm", "top", "top_depth", "upper_depth"),
    "bottom": ("bottom_cm", "bottom", "bottom_depth", "lower_depth"),
    "depth": ("depth",),
    "designation": ("designation",),
}
"""By role. Exports and the template use the first. They also help to find the header, and need no option."""
