"""Properties that have classes: the standard code lists, and finding the class that a cell means."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cache

from bis.errors import BisError, listing, suggestion
from bis.soil.munsell import munsell_code
from bis.soil.properties import Property

_WRB = (
    "Acrisol AC, Albeluvisol AB, Alisol AL, Andosol AN, Anthrosol AT, Arenosol AR, Calcisol CL, Cambisol CM, "
    "Chernozem CH, Cryosol CR, Durisol DU, Ferralsol FR, Fluvisol FL, Gleysol GL, Gypsisol GY, Histosol HS, "
    "Kastanozem KS, Leptosol LP, Lixisol LX, Luvisol LV, Nitisol NT, Phaeozem PH, Planosol PL, Plinthosol PT, "
    "Podzol PZ, Regosol RG, Retisol RT, Solonchak SC, Solonetz SN, Stagnosol ST, Technosol TC, Umbrisol UM, Vertisol VR"
)
_TEXTURES = (
    "sand S, loamy sand LS, sandy loam SL, loam L, silt loam SIL, silt SI, sandy clay loam SCL, clay loam CL, "
    "silty clay loam SICL, sandy clay SC, silty clay SIC, clay C"
)
_DRAINAGE = "very poor VP, poor P, somewhat poor SP, moderately well MW, well W, somewhat excessive SE, excessive E"
_STRUCTURES = (
    "single grain SG, massive MA, granular GR, crumb CR, subangular blocky SBK, angular blocky ABK, prismatic PR, "
    "columnar COL, platy PL, wedge WEG, lenticular LP, cloddy CDY"
)
_LISTS = {
    "texture_class": ("nominal", False, _TEXTURES, "USDA texture class"),
    "structure": ("nominal", False, _STRUCTURES, "Type of soil structure"),
    "von_post": ("ordered", False, ", ".join(f"H{n} {n}" for n in range(1, 11)), "Humification of peat, by von Post"),
    "drainage": ("ordered", True, _DRAINAGE, "Natural drainage class"),
    "wrb_group": ("nominal", True, _WRB, "Reference Soil Group of the World Reference Base"),
    "colour_moist": ("munsell", False, "", "Munsell colour of the moist soil"),
    "colour_dry": ("munsell", False, "", "Munsell colour of the dry soil"),
}
"""For each: its scale, whether it belongs to the whole profile, its codes with their abbreviations, and what it is."""
_SHORT = {name: dict(each.rsplit(" ", 1) for each in row[2].split(", ") if each) for name, row in _LISTS.items()}
STANDARD = {
    name: Property(name, "", whole_profile=whole, scale=scale, classes=tuple(_SHORT[name]))
    for name, (scale, whole, *_) in _LISTS.items()
}
"""They are added to a database when they are first used, so that their names stay free for a user's own lists."""
ABOUT = {name: row[-1] for name, row in _LISTS.items()}


def with_standard(properties: dict[str, Property], options: Iterable[str]) -> dict[str, Property]:
    """The properties, with the standard ones that options such as von_post=H name and that are not among them."""
    named = {text.partition("=")[0].strip() for text in options}
    return {name: STANDARD[name] for name in STANDARD if name in named} | properties


def _key(text: str) -> str:
    """What all spellings of a code share: case, spaces and underscores make no difference."""
    text = unicodedata.normalize("NFKC", text).casefold().strip()
    return re.sub(r"[\s_]+|(?<=[^\W\d])-(?=[^\W\d])", "", re.sub(r"^(-?\d+)\.0+$", r"\1", text))


def checked_classes(codes: Sequence[str]) -> tuple[str, ...]:
    """A user's code list, trimmed. One with an empty code, or with a code twice, is refused."""
    codes = tuple(unicodedata.normalize("NFC", str(code)).strip() for code in codes)
    if len(codes) < 2 or "" in codes:
        raise BisError("A code list needs at least two classes, and none may be empty. Write it as poor,moderate,good.")
    if twice := sorted({code for code in codes if codes.count(code) > 1}):
        raise BisError(f"The code list has {listing(twice)} twice. Give each class once.")
    return codes


@cache
def _spellings(measured: Property) -> dict[str, str | None]:
    """The class of each key. It is None if several share the key, as Hn and HN do."""
    found: dict[str, str | None] = {}
    for code in measured.classes:
        found[_key(code)] = None if _key(code) in found else code
    short = _SHORT.get(measured.name, {})
    for code in short if set(short) <= set(measured.classes) else ():
        for other in (short[code], f"{code}s", f"{code} drained", f"{code}ly drained", f"{code}ly"):
            found.setdefault(_key(other), code)
    return found


def class_of(measured: Property, text: str) -> str | None:
    """The class that a cell means, or None."""
    if measured.scale == "munsell":
        return munsell_code(text)
    return text if text in measured.classes else _spellings(measured).get(_key(text))


def why_no_class(measured: Property, text: str) -> str:
    """The end of a sentence about a cell that means no class, with the remedy."""
    if measured.scale == "munsell":
        return "is not a Munsell colour. Write one colour, as in 10YR 3/2, or a grey as in N 4/"
    near = suggestion(text, measured.classes)
    return (
        f"is not a class of {measured.name}, which has {listing(measured.classes, 40)}. {near * ('?' in near)} Correct "
        f"it, or give a longer list with `bis property add {measured.name} --classes LIST --replace`"
    ).replace("  ", " ")
