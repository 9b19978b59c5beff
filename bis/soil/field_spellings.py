"""Other ways in which surveyors write the classes of the standard lists.

The sources are the USDA's Field Book for Describing and Sampling Soils (version 3.0), the FAO's Guidelines for Soil
Description (2006), and for the FAO's drainage codes its edition of 1990.
"""

import re
from typing import NamedTuple

SYNONYMS = {
    "texture_class": {
        "sand": "COS, MS, FS, VFS, coarse sand, very coarse sand, medium sand, fine sand, very fine sand",
        "loamy sand": "LCOS, LCS, LFS, LVFS, loamy coarse sand, loamy medium sand, loamy fine sand, "
        "loamy very fine sand",
        "sandy loam": "COSL, CSL, FSL, VFSL, coarse sandy loam, fine sandy loam, very fine sandy loam",
        "silt loam": "silty loam",
        "clay": "HC, heavy clay",
    },
    "structure": {
        "single grain": "SGR, single grained",
        "massive": "PM, porous massive",
        "crumb": "crumbly",
        "subangular blocky": "SB, SN, nutty subangular blocky",
        "angular blocky": "AB, AP, AW",
        "prismatic": "PS, subangular prismatic",
        "columnar": "CO",
        "wedge": "WE, wedge shaped",
        "cloddy": "CL",
        "blocky": "AS, SA, angular and subangular blocky, subangular and angular blocky",
        "stratified": "stratified structure",
    },
    "drainage": {
        "very poor": "V, VPD",
        "poor": "PD",
        "somewhat poor": "I, SPD, imperfect, imperfectly, imperfectly drained",
        "moderately well": "M, MWD",
        "well": "WD",
        "somewhat excessive": "SED",
        "excessive": "ED",
    },
}
"""For each list, by class, its subclasses and its other codes and names, separated by commas."""

_FRAGMENT_WORDS = "(?:para)?(?:gravell?y|cobbly|stony|bouldery|channery|flaggy)|cherty|shaly|slaty|artifactual"
_MATERIAL_WORDS = "ashy|medial|hydrous|mucky|peaty|highly organic|gypsiferous|marly|diatomaceous|coprogenous|cemented"
_FRAGMENT_CODES = "[vx]?p?(?:gr|cb|st|by|cn|fl|art)[vx]?|gr[fmc]"
_MATERIAL_CODES = "ashy|medl|hydr|mk|pt|ho|gyp|mr|dia|cop|cem"
_GRADE_WORDS = "structureless|weak|moderate|strong"
_SIZE_WORDS = "fine|medium|coarse|thin|thick"
MODIFIERS = {
    "texture_class": re.compile(
        rf"(?:(?:very|extremely|slightly|fine|medium|coarse) )?(?:{_FRAGMENT_WORDS}|{_MATERIAL_WORDS}) "
        rf"|(?:{_FRAGMENT_CODES}|{_MATERIAL_CODES}) "
        r"|[vx]?(?:gr|cb)(?=[cfls]|vf)"  # only these two are also written without a hyphen, as in grsl
    ),
    "structure": re.compile(
        rf"(?:(?:very|extremely) )?(?:{_GRADE_WORDS}|{_SIZE_WORDS}) (?:(?:to|and) )?"
        r"|[123] ?(?:vf|f|m|co|vc|c(?!ol?$|r$|dy$)|tn|tk) ?"  # the USDA's grade and size, as in 2 m sbk
        r"|0 ?"
        r"|(?:we|wm|mo|ms|st) (?:vf|ff|fi|fm|me|mc|co|cv|vc|ec) "  # the FAO's, as in MO ME SB
    ),
}
"""What may stand before a class without changing it, in lower case and with spaces for hyphens and commas."""


class TwoMeanings(NamedTuple):
    """A code that means one class in the FAO's list, and may mean something else outside it."""

    for_the_fao: str
    otherwise: str
    fao_codes: tuple[str, ...]
    """Codes that show a column to follow the FAO's list."""
    other_codes: tuple[str, ...]
    """Codes that show that it does not."""


AMBIGUOUS = {
    "drainage": {"S": TwoMeanings("somewhat excessive", "somewhat poor", ("I", "M", "V"), ("SP", "SE", "MW", "VP"))},
    "texture_class": {"CS": TwoMeanings("sand", "clayey sand", ("LCS", "CSL"), ("COS", "LCOS", "COSL"))},
}
"""For each list, the codes that only the rest of their column can settle."""
