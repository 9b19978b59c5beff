"""Properties that have classes: the standard code lists, and finding the class that a cell means."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cache

from bis.errors import BisError, listing, nearest_name
from bis.messages import Note, WithCommand
from bis.soil.field_spellings import AMBIGUOUS, MODIFIERS, SYNONYMS, TwoMeanings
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
_FAO_STRUCTURES = "blocky BL, lumpy LU, worm casts WC, stratified SS, rock structure RS"
_VON_POST = ", ".join(f"H{degree} {degree}" for degree in range(1, 11))


@dataclass(frozen=True)
class _CodeList:
    """A standard list. `codes` has each class with its abbreviation, as in 'loam L, silt loam SIL'."""

    scale: str
    codes: str
    description: str
    whole_profile: bool = False
    rare_codes: str = ""
    """More classes, which a database's own copy of the list may lack."""

    @property
    def abbreviations(self) -> dict[str, str]:
        return _abbreviations(self.codes) | _abbreviations(self.rare_codes)


def _abbreviations(codes: str) -> dict[str, str]:
    return dict(code.rsplit(" ", 1) for code in codes.split(", ") if code)


_LISTS = {
    "texture_class": _CodeList("nominal", _TEXTURES, "USDA texture class"),
    "structure": _CodeList("nominal", _STRUCTURES, "Type of soil structure", rare_codes=_FAO_STRUCTURES),
    "von_post": _CodeList("ordered", _VON_POST, "Humification of peat, by von Post"),
    "drainage": _CodeList("ordered", _DRAINAGE, "Natural drainage class", whole_profile=True),
    "wrb_group": _CodeList("nominal", _WRB, "Reference Soil Group of the World Reference Base", whole_profile=True),
    "colour_moist": _CodeList("munsell", "", "Munsell colour of the moist soil"),
    "colour_dry": _CodeList("munsell", "", "Munsell colour of the dry soil"),
}
STANDARD = {
    name: Property(name, "", whole_profile=codes.whole_profile, scale=codes.scale, classes=tuple(codes.abbreviations))
    for name, codes in _LISTS.items()
}
"""They are added to a database when they are first used, so that their names stay free for a user's own lists."""
ABOUT = {name: codes.description for name, codes in _LISTS.items()}
"""What each standard list is, in a line."""


def with_standard(properties: dict[str, Property], options: Iterable[str]) -> dict[str, Property]:
    """The properties, with the standard ones that options such as von_post=H name and that are not among them."""
    named = {text.partition("=")[0].strip() for text in options}
    return {name: STANDARD[name] for name in STANDARD if name in named} | properties


def _key(text: str) -> str:
    """What all spellings of a code share: case, spaces and underscores make no difference."""
    text = unicodedata.normalize("NFKC", text).casefold().strip()
    text = re.sub(r"^(-?\d+)\.0+$", r"\1", text)  # a spreadsheet writes the code 3 as 3.0
    return re.sub(r"[\s_]+|(?<=[^\W\d])-(?=[^\W\d])", "", text)  # a hyphen between two letters goes too


def checked_classes(codes: Sequence[str]) -> tuple[str, ...]:
    """A user's code list, trimmed. One with an empty code, or with a code twice, is refused."""
    codes = tuple(unicodedata.normalize("NFC", str(code)).strip() for code in codes)
    if len(codes) < 2 or "" in codes:
        raise BisError(
            "A code list needs at least two classes, and none may be empty.", "Write it as poor,moderate,good."
        )
    if twice := sorted({code for code in codes if codes.count(code) > 1}):
        raise BisError(f"The code list has {listing(twice)} twice.", "Give each class once.")
    return codes


def _is_standard(measured: Property) -> bool:
    """A user's list may have the name of a standard one. It takes the standard spellings only if it has its classes."""
    return measured.name in _LISTS and set(_abbreviations(_LISTS[measured.name].codes)) <= set(measured.classes)


@cache
def _spellings(measured: Property) -> dict[str, str | None]:
    """The class of each key. It is None if several share the key, as Hn and HN do."""
    class_by_key: dict[str, str | None] = {}
    for code in measured.classes:
        class_by_key[_key(code)] = None if _key(code) in class_by_key else code
    if not _is_standard(measured):
        return class_by_key
    for code, abbreviation in _LISTS[measured.name].abbreviations.items():
        if code in measured.classes:
            synonyms = SYNONYMS.get(measured.name, {}).get(code, code).split(", ")
            for spelling in (abbreviation, f"{code}s", f"{code} drained", f"{code}ly drained", f"{code}ly", *synonyms):
                class_by_key.setdefault(_key(spelling), code)
    return class_by_key


def _without_modifiers(measured: Property, text: str) -> str:
    """The class alone, as the sil of gr-sil or the blocky of weak fine blocky."""
    if measured.name not in MODIFIERS or not _is_standard(measured):
        return text
    rest = " ".join(re.split(r"[\s_,–-]+", text.casefold().strip()))
    while _key(rest) not in _spellings(measured) and (modifier := MODIFIERS[measured.name].match(rest)):
        rest = rest[modifier.end() :]
    return rest


def _two_meanings(measured: Property, text: str) -> TwoMeanings | None:
    meanings_by_code = AMBIGUOUS.get(measured.name, {}) if _is_standard(measured) else {}
    return meanings_by_code.get(_without_modifiers(measured, text).upper())


def class_of(measured: Property, text: str) -> str | None:
    """The class that a cell means by itself, or None."""
    if measured.scale == "munsell":
        return munsell_code(text)
    if text in measured.classes:
        return text
    class_by_key = _spellings(measured)
    return class_by_key.get(_key(text)) or class_by_key.get(_key(_without_modifiers(measured, text)))


def classes_of(measured: Property, texts: Collection[str]) -> dict[str, str | None]:
    """The class of each different cell of a column. A code with two meanings is settled by the others, if at all."""
    class_by_text = {text: class_of(measured, text) for text in texts}
    codes = {_without_modifiers(measured, text).upper() for text in texts}
    for text in texts:
        meanings = None if class_by_text[text] else _two_meanings(measured, text)
        if meanings and codes & set(meanings.fao_codes) and not codes & set(meanings.other_codes):
            class_by_text[text] = meanings.for_the_fao
    return class_by_text


def why_no_class(measured: Property, text: str) -> Note:
    """Why a cell means no class, as the end of a sentence that starts with the cell, and the remedy."""
    if measured.scale == "munsell":
        return Note("is not a Munsell colour.", "Write one colour, as in 10YR 3/2, or a grey as in N 4/.")
    if meanings := _two_meanings(measured, text):
        return Note(
            f"means {meanings.for_the_fao} in the FAO's list, but may stand for {meanings.otherwise}. "
            "The column's other codes do not settle it.",
            "Write the class in full.",
        )
    nearest = nearest_name(text, measured.classes)
    question = f"Did you mean '{nearest}'? " if nearest else ""
    with_longer_list = WithCommand("property add", measured.name, classes="LIST", replace=True)
    return Note(
        f"is not a class of {measured.name}, which has {listing(measured.classes, 40)}.",
        f"{question}Correct it, or give a longer list " + with_longer_list + ".",
    )
