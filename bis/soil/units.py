"""The units of soil science: a fixed list, the spellings of each unit, and the conversion factors between them.

A general units library misreads field sheets: it takes `gr` for grains and `ton` for short tons, and it multiplies by
the 100 of `mg 100g-1`. It is therefore used only for a property whose unit is not on the list.
"""

import difflib
import re
import unicodedata
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bis.errors import BisError

SHARE, BY_MASS, BY_VOLUME = "share", "share by mass", "share by volume"
LENGTH, AMOUNT, ACIDITY = "length", "amount or charge per mass", "acidity"

# fmt: off
LISTED: dict[str, dict[str, float]] = {
    LENGTH: {"um": 1e-4, "mm": 0.1, "cm": 1, "dm": 10, "m": 100, "km": 1e5, "in": 2.54, "ft": 30.48},
    SHARE: {"1": 1, "fraction": 1, "%": 1e-2, "‰": 1e-3, "ppm": 1e-6, "ppb": 1e-9},
    BY_MASS: {
        "kg/kg": 1, "g/g": 1, "% w/w": 1e-2, "g/100g": 1e-2, "dag/kg": 1e-2, "g/kg": 1e-3, "mg/g": 1e-3, "kg/t": 1e-3,
        "dg/kg": 1e-4, "cg/kg": 1e-5, "mg/100g": 1e-5, "mg/kg": 1e-6, "ug/g": 1e-6, "g/t": 1e-6, "ug/kg": 1e-9,
        "ng/g": 1e-9, "ng/kg": 1e-12,
    },
    BY_VOLUME: {
        "cm3/cm3": 1, "m3/m3": 1, "L/L": 1, "% v/v": 1e-2, "cm3/100cm3": 1e-2, "cm3/dm3": 1e-3, "L/m3": 1e-3,
        "mm/m": 1e-3,
    },
    "mass per volume": {
        "g/cm3": 1, "Mg/m3": 1, "t/m3": 1, "kg/dm3": 1, "cg/cm3": 1e-2, "g/100cm3": 1e-2, "kg/m3": 1e-3, "g/L": 1e-3,
        "mg/cm3": 1e-3, "mg/L": 1e-6, "g/m3": 1e-6, "ug/cm3": 1e-6, "ug/L": 1e-9, "lb/ft3": 0.016018463373960,
    },
    "mass per area": {
        "t/ha": 1, "Mg/ha": 1, "kg/m2": 10, "g/cm2": 100, "g/m2": 1e-2, "kg/ha": 1e-3, "g/ha": 1e-6,
        "lb/ac": 0.0011208511561945,
    },
    AMOUNT: {
        "mol/kg": 1e3, "mmol/g": 1e3, "cmol/kg": 10, "mmol/100g": 10, "mmol/kg": 1, "umol/g": 1, "umol/kg": 1e-3,
        "mol(+)/kg": 1e3, "cmol(+)/kg": 10, "mmol(+)/100g": 10, "mmol(+)/kg": 1, "umol(+)/g": 1,
        "meq/g": 1e3, "meq/100g": 10, "meq/kg": 1, "ueq/g": 1,
    },
    "conductivity": {
        "S/m": 1e3, "dS/m": 100, "mS/cm": 100, "mmho/cm": 100, "mS/m": 1, "uS/cm": 0.1, "umho/cm": 0.1, "uS/m": 1e-3,
    },
    ACIDITY: {"pH": 1},
    "area": {"m2": 1e-4, "ha": 1, "km2": 100},
    "pressure": {"Pa": 1e-3, "hPa": 0.1, "kPa": 1, "MPa": 1e3, "bar": 100},
    "speed": {"mm/d": 0.1, "cm/d": 1, "m/d": 100, "mm/h": 2.4, "cm/h": 24, "um/s": 8.64, "cm/s": 86400, "m/s": 8.64e6},
    "activity": {"Bq/kg": 1},
}
"""Each kind of quantity with its units, and their sizes relative to each other."""

_WORDS = {
    "g": "gr gm gram grams gramme grammes", "kg": "kilogram kilograms", "mg": "milligram milligrams",
    "ug": "mcg microgram micrograms", "t": "ton tons tonne tonnes megagram", "ha": "hectare hectares",
    "ac": "acre acres", "lb": "lbs", "cm3": "cc ccm ml", "dm3": "l litre liter", "d": "day", "h": "hr hour",
    "m": "metre metres meter meters", "cm": "centimetre centimetres centimeter centimeters cms",
    "mm": "millimetre millimetres millimeter millimeters", "dm": "decimetre decimetres decimeter decimeters",
    "um": "micron microns micrometre micrometres micrometer micrometers", "km": "kilometre kilometer",
    "in": "inch inches", "ft": "foot feet", "meq": "me mval mequiv", "mmho": "mmhos", "umho": "umhos",
    "%": "percent percentage pct perc procent prozent", "‰": "permil permille promille",
    "fraction": "frac proportion", "1": "unitless dimensionless",
}
# fmt: on
_LONGEST_SPELLING = 60  # characters; a longer text is a sentence and not a unit
_SYMBOLS = {word: symbol for symbol, words in _WORDS.items() for word in words.split()}
_TYPOGRAPHY = str.maketrans(dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("_·⋅•*×∙", " ") | {"μ": "u", "∕": "/"})
_MASS = r"(?:w ?/? ?w|m ?/ ?m|g ?/ ?g|wt|w|wgt|weight|mass|masse|massa|m|ma|gew|grav|gravimetric)"
_VOLUME = r"(?:v ?/? ?v|v|vol|volume|volumetric)"
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"mol ?(?:\( ?[+c] ?\)|h?\+|c\b|c(?=kg))", "molc"),
        (r"[\^{}()\[\]]", " "),
        (r"\bcubic ([cd]?m)\b|\b([cd]?m) cubed\b", r"\1\g<2>3"),
        (r"\bsquare ([cdk]?m)\b|\b([cdk]?m) squared\b", r"\1\g<2>2"),
        (r" +(?=-?\d\b)|(?<=-) +| +$|^ +", ""),
        (r"^per ?mille?$", "‰"),
        (r"^per cent\b", "%"),
        (r"^(c?m|mm|ft|in)[ -]?(?:bgl|bgs|bs|mv|u ?gok|depth|deep|below (?:the )?(?:ground|soil|surface).*)$", r"\1"),
        (r"(?<=.)[ ,]+(?:(?:of|in) )?(?:(?:oven|air)[ -]?)?(?:dry|d ?w|dwt|d ?m|d ?s|ts|tm|od|soil|fine earth)"
         r"(?: (?:soil|weight|wt|mass|matter|basis))*$", ""),
        (r"(?<=[gt%]) ?(?:s?oc|s?om|c|n|p|k|ca|mg|na|al|fe|mn|caco3)(?= ?/| |$)", ""),
        (rf"^(?:%[ ,-]*(?:by )?{_MASS}|{_MASS}[ -]*%)$", "% w/w"),
        (rf"^(?:%[ ,-]*(?:by )?{_VOLUME}|{_VOLUME}[ -]*%)$", "% v/v"),
        (r"^(?:w/w|m/m|mass fraction)$", "g/g"),
        (r"^(?:v/v|vol/vol|cm/cm|volume fraction)$", "cm3/cm3"),
        (r"^ph[ -]?(?:units?|value)$|^s ?u$|^standard units$", "ph"),
        (r"^meq ?%$", "meq/100g"),
        (r"(?<=.) per ", "/"),
    )
]  # fmt: skip


@dataclass(frozen=True)
class Unit:
    """A unit of the list, under the name that the list gives it."""

    name: str
    kind: str
    size: float


def _key(text: str) -> tuple[str, bool]:
    """A key that is the same for all spellings of a unit, and whether this spelling shows a division."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})", " ", text)  # gramsPerKilogram
    text = unicodedata.normalize("NFKC", text).lower().translate(_TYPOGRAPHY)
    text = " ".join(re.sub(r"(?<!\d)\.|\.(?!\d)", " ", text).split())
    text = re.sub(r"[a-z]+", lambda word: _SYMBOLS.get(word[0], word[0]), text)
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    is_ratio = bool(re.search(r"/|-\d", text))
    # Without separators and a final exponent of -1, g/kg, g kg-1 and g_kg all become gkg.
    return re.sub(r"(?<=[a-z])-?1$|[ /-]", "", text).replace("100g1", "100g"), is_ratio


@cache
def _by_key() -> dict[str, Unit]:
    # No two listed units differ by letter case alone, so MG/KG is mg/kg and mg/ha is Mg/ha.
    every_unit = [Unit(name, kind, size) for kind, sizes in LISTED.items() for name, size in sizes.items()]
    return {_key(unit.name)[0]: unit for unit in every_unit}


@lru_cache(maxsize=4096)
def listed(text: str) -> Unit | None:
    """The unit that `text` spells, or None if it is not on the list.

    >>> listed("mg 100g⁻¹").name, listed("gr/kg").name, listed("cm-1")
    ('mg/100g', 'g/kg', None)
    """
    if len(text) > _LONGEST_SPELLING:
        return None
    key, is_ratio = _key(text)
    unit = _by_key().get(key)
    ends_in_exponent = re.search(r"[a-zA-Z][ _.]*1$", text)
    if unit and "/" not in unit.name and (is_ratio or ends_in_exponent):
        return None  # cm-1 and m/m have the keys of cm and mm, but are other units
    return unit


def looks_like_a_unit(text: str) -> bool:
    """Whether text that is not on the list is probably meant as a unit, such as `g/kgs` or `m NAP`."""
    text = unicodedata.normalize("NFKC", text).lower().translate(_TYPOGRAPHY).strip()
    symbol = r"(?:[kmucdn]?g|[kmucd]?m[23]?|[cmu]?molc?|meq|[dmu]s|t|ton|tons|ha|lbs?|oz|ppt|ppm|ft|acre)"
    if re.fullmatch(r"yards?|yd|fathoms?|grains?|ounces?|oz|ppt|m?(?:nap|asl|aod|amsl)", text):
        return True
    return bool(re.search(rf"[%‰]|(?<![a-z]){symbol}(?: ?/|\^?-\d)|/ ?(?:\d+ ?)?{symbol}\b|^{symbol}\b(?!$)", text))


def factor(unit: str, target: str, held: bool = True) -> float | None:
    """The factor that converts a value in `unit` to `target`, or None if it cannot be converted.

    `target` is a unit that the database uses, and `held` says that `unit` is one too. If it is not, and `target` is on
    the list, then `unit` must also be on the list.
    """
    if unit == target:
        return 1.0
    source, goal = listed(unit), listed(target)
    if source and goal:
        kinds = {source.kind, goal.kind}
        is_bare_share = SHARE in kinds and kinds <= {SHARE, BY_MASS, BY_VOLUME}  # % may be by mass or by volume
        if len(kinds) == 1 or is_bare_share or {source.name, goal.name} == {"pH", "1"}:
            return float(f"{source.size / goal.size:.14g}")  # rounded, so that 1e-2 / 1e-3 is exactly 10
        return None
    if goal and not held:
        return None
    try:
        ratio = _quantity(source.name if source else unit) / _quantity(goal.name if goal else target)
        return float(f"{ratio.to('dimensionless').magnitude:.14g}")
    except Exception:  # pint's parser raises many kinds
        return None


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    for definition in ("meq = millimole", "ppb = 1e-9", "ac = acre"):
        registry.define(definition)
    return registry


def _quantity(unit: str) -> Any:
    """One of a unit as pint reads it. Spellings that pint would misread raise ValueError."""
    text = unit.replace("³", "3").replace("²", "2").replace("⁻¹", "-1").replace("⁻", "-").replace("‰", "g/kg")
    text = re.sub(r"(?<=mol)(?:\(\+\)|\(c\)|c|\+)", "", text)
    misread = re.search(r"\b(?:gr|tons?|mass)\b|[^/] \d", text)
    if misread or not re.fullmatch(r"[\w%µμ°/ .·-]{1,40}", re.sub(r"\^(?=-?\d\b)", "", text)):
        raise ValueError(unit)
    text = re.sub(r"(?<=[A-Za-z])\^?(-?\d)\b", r"**\1", text)
    return _registry().Quantity(1.0, "dimensionless") * _registry()(re.sub(r"/ ?(\d+) ?(\w+)", r"/(\1*\2)", text))


def size_of(unit: str) -> Any:
    """One of a unit as a quantity in base units, for arithmetic. It is None if the unit is not known."""
    if (known := listed(unit)) and known.kind in (SHARE, BY_MASS, BY_VOLUME, ACIDITY):
        return _registry().Quantity(known.size)
    try:
        return _quantity(known.name if known else unit).to_base_units()
    except Exception:  # pint's parser raises many kinds
        return None


def nearest(text: str, choices: list[str] | None = None) -> str:
    """The listed unit, or the one among `choices`, that is spelt most like `text`."""
    names = choices or [unit.name for unit in _by_key().values()]
    key = _key(text[:_LONGEST_SPELLING])[0]
    return max(names, key=lambda name: difflib.SequenceMatcher(None, key, _key(name)[0]).ratio())


def required_factor(unit: str, target: str, what: str) -> float:
    """Like `factor`, but raise an error that names `what` is being converted if there is no factor."""
    multiplier = factor(unit, target)
    if not multiplier:
        raise BisError(f"The unit '{unit}' cannot be converted to {target}, the unit of {what}.", "Give one that can.")
    return multiplier


def convert(values: NDArray[np.floating], multiplier: float | NDArray[np.floating]) -> NDArray[np.floating]:
    """Multiply, and round to 15 digits so that 0.07 m is 7 cm and not 7.000000000000001."""
    if np.all(multiplier == 1):
        return values
    distinct, position = np.unique(values * multiplier, return_inverse=True)
    rounded = np.array([float(f"{product:.15g}") for product in distinct.tolist()])
    return np.where(multiplier == 1, values, rounded[position])
