"""The control that each key of a job gets on the page, and the reading of what is typed in one that takes free text."""

import re
import tomllib
from typing import Any, NamedTuple

from bis.errors import BisError
from bis.runs.job_keys import Key


class _Control(NamedTuple):
    """A kind of control in key_controls.js. One that lists what is stored has the sorts of thing that it `offers`."""

    kind: str
    offers: tuple[str, ...] = ()


def _each(names: str, kind: str, *offers: str) -> dict[str, _Control]:
    return dict.fromkeys(names.split(), _Control(kind, offers))


_OF_A_POLYGON_MAP = ("area_to_point", "map_units")
_TAKE_POINTS = ("baseline", "cubist_map", "ensemble", "kriging")
# A key is looked up with its method first, and then by its own name.
_CONTROLS = {
    **_each("depth", "depth"),
    **_each("depths", "depths"),
    **_each("years later_years", "years"),
    **_each("grid", "land", "map", "raster"),
    **_each("area", "one", "map", "raster"),
    **_each("areas within by_map post_map", "one", "map"),
    **_each("area_to_point.map map_units.map map_update.map", "one", "map"),
    **_each("validate.map other source subareas area_to_point.classes compare.classes", "one", "raster", "map"),
    **_each("local_adaptation.map dem local_mean local_mean_variance map_update.groups", "one", "raster"),
    **_each("baseline.grid strata.grid track.grid", "one", "raster"),
    **_each("points updated translation", "one", "table"),
    **_each("spectra", "one", "spectra"),
    **_each("track", "one", "track"),
    **_each("sample.map thickness", "one", "job"),
    **_each("survey later_survey other_survey", "one", "survey"),
    **_each("property content water", "one", "property"),
    **_each(" ".join(f"{method}.property" for method in _TAKE_POINTS), "one", "property", "column of points"),
    **_each("pedotransfer.property spectral_model.property", "one", "any property"),
    **_each("area_to_point.property map_units.property", "one", "property", "property of a map"),
    **_each("covariates guide maps", "several", "raster"),
    **_each("sample.strata sample_size.strata exclude", "several", "map", "raster"),
    **_each("surveys selection stages.calibration prediction", "several", "survey"),
    **_each("secondary pedotransfer.inputs", "several", "property"),
    **_each("jobs", "several", "job"),
    **_each("calculate.inputs", "named"),
    **_each("collapse", "choice"),
}
_BY_FORM = {"true, false": "switch", "number": "number", "integer": "number"}
_LABELS = {
    "algorithm": "Design",
    "areas": "Give a table for the polygons of",
    "as_of": "As of the year",
    "cell_size": "Cell size (m)",
    "censored": "Interval and censored values",
    "collapse": "Strata with one site",
    "count": "Number of points",
    "cv_block": "Side of the squares that are held out (m)",
    "dem": "Elevation",
    "depths": "Several depths",
    "evaluate": "Test its accuracy",
    "grid": "Land to map",
    "grid.cell": "Cell size (m)",
    "grid.within": "Land to map",
    "min_coverage": "Least share of the depth that was measured",
    "min_distance": "Least distance between points (m)",
    "sd": "Standard deviations",
    "soil_mass": "Mass of soil (t/ha)",
    "within": "Boundary",
}
_OWN_LABELS = {
    "area_to_point.algorithm": "Algorithm",
    "lab_selection.count": "Number of samples",
    "map_units.map": "Soil map",
    "stock_change.years": "First round",
    "stock_change.later_years": "Second round",
    "strata.count": "Number of strata",
}
_HELP = {
    "above": "For each threshold, in the property's unit, the chance of a value above it is mapped.",
    "area": "A loaded map, or an area that you draw or upload.",
    "as_of": "By default the latest that has enough data. Two years also give the change between them.",
    "calculate.inputs": "A job's mean brings its uncertainty along. Any other raster counts as exact.",
    "collapse": "With auto, each is merged with the next.",
    "count": "",
    "covariates": "Rasters that help to predict the property.",
    "depth": "Leave it empty for a property that is not measured by layer.",
    "jobs": "Jobs that map one property from points.",
    "pedotransfer.inputs": "A function of these is fitted to the layers that were measured.",
    "property": "",
    "sample.algorithm": "An estimate needs simple random, stratified, two stage or grid random.",
    "sample.map": "The map that the new points should improve.",
}
"""For the keys whose own description tells how to write them in a job file."""
_UNITS = {"cm": "cm", "ha": "ha", "percent": "%"}


def label_of(path: str, method: str = "") -> str:
    """What the page calls a key, which is given with the tables that hold it, as in 'variogram.nugget'."""
    if label := _OWN_LABELS.get(f"{method}.{path}") or _LABELS.get(path):
        return label
    *words, last = re.split(r"[._]", path)
    return " ".join([*words, f"({_UNITS[last]})" if words and last in _UNITS else last]).capitalize()


def control_of(key: Key, method: str) -> dict[str, Any]:
    """A key for the form. A rule that ties it to a choice is left out of its `help`, as the form hides it by that."""
    names = f"{method}.{key.path[-1]}", ".".join(key.path[-2:]), key.path[-1]
    listed = next((_CONTROLS[name] for name in names if name in _CONTROLS), None)
    is_choice = re.fullmatch(r'("\w+"(, |$))+', key.form)
    control = listed or _Control("choice" if is_choice else _BY_FORM.get(key.form, "text"))
    purpose = next((_HELP[name] for name in names if name in _HELP), key.purpose)
    ties = [rule for rule in key.rules if rule.chooser]
    other_rules = [rule.sentence for rule in key.rules if not rule.chooser]
    return {
        "path": key.path,
        "label": label_of(".".join(key.path), method),
        "control": control.kind,
        "offers": control.offers,
        "unset": "The whole soil map" if method in _OF_A_POLYGON_MAP else "Around the sites",
        "choices": re.findall(r'"(\w+)"', key.form),
        "form": key.form,
        "required": key.required,
        "default": key.default,
        "example": key.example,
        "description": key.description,
        "is_table": key.is_table,
        "help": _in_words(" ".join([purpose, *other_rules])),
        "only_with": {"key": ties[0].chooser, "choices": ties[0].choices} if ties else None,
    }


def _in_words(description: str) -> str:
    """The docs mark a key as code, and the form has a label for it."""
    return re.sub(r"`([\w.]+)`", lambda key: key[1].replace("_", " "), description).replace("`", "").strip()


def typed_value(text: str, key: Key, method: str) -> Any:
    """What a text means for a key. It may be written as in a job file, or plainly: 10; 20 for a list of numbers."""
    if text.startswith(("[", "{")):
        try:
            return tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            cause = f"“{label_of('.'.join(key.path), method)}” cannot be read."
            raise BisError(cause, 'Write a list as 10; 20, and a table as {name = "text", other = 1}.') from None
    if key.form == "text":
        return text
    takes_numbers = "number" in key.form or "integer" in key.form
    parts = [part.strip() for part in re.split(r";|,\s", text)]
    values = [_number_or_text(part) if takes_numbers else part for part in parts if part]
    return values if key.form.startswith("list") or len(values) != 1 else values[0]


def _number_or_text(text: str) -> float | str:
    if re.fullmatch(r"-?\d+", text):
        return int(text)
    return float(text) if re.fullmatch(r"-?\d*\.\d+", text) else text
