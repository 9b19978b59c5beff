"""Munsell colours: one spelling for each, and how it looks on a screen."""

import re
from functools import cache

import numpy as np

_HUES = ("R", "YR", "Y", "GY", "G", "BG", "B", "PB", "P", "RP")
_NUMBER = r"(\d{1,2}(?:[.,]\d+)?)"
_COLOUR = re.compile(rf"(?:GLEY ?[12] )?{_NUMBER} ?(YR|GY|BG|PB|RP|[RYGBP])[ _-]*{_NUMBER} ?/ ?{_NUMBER}")
_GREY = re.compile(rf"N ?{_NUMBER}(?: ?/ ?0?)?")
_GLEY = re.compile(rf"GLEY ?[12] {_NUMBER} ?/ ?(N|{_NUMBER}(?:GY|BG|PB|[YGB]))(?:[_ /]*(\d))?")


def munsell_code(text: str) -> str | None:
    """A colour in its standard spelling, or None if the text is none.

    >>> munsell_code("7,5yr4/6"), munsell_code("N2.5/0"), munsell_code("Gley 1 4/10GY"), munsell_code("10YR 32")
    ('7.5YR 4/6', 'N 2.5/', '10GY 4/1', None)

    A measured colour keeps its decimals.

    >>> munsell_code("8.9yr 3.69/5.40")
    '8.9YR 3.69/5.4'
    """
    text = " ".join(text.upper().split())
    if gley := _GLEY.fullmatch(text):  # those charts put the value first, and their chips have chroma 1 unless stated
        gley_value, gley_hue, gley_chroma = gley.group(1, 2, 4)
        text = f"N {gley_value}" if gley_hue == "N" else f"{gley_hue} {gley_value}/{gley_chroma or 1}"
    if grey := _GREY.fullmatch(text):
        text = f"5Y {grey[1]}/0"  # any hue will do, as a chroma of 0 makes it grey
    parts = _COLOUR.fullmatch(text)
    if not parts:
        return None
    hue_letters = parts[2]
    if parts[1] == "0":  # which is what remains of a 10 that was cut short; an instrument writes 0.0
        return None
    hue_step, value, chroma = (float(number.replace(",", ".")) for number in parts.group(1, 3, 4))
    if not (hue_step <= 10 and value <= 10 and chroma < 30):
        return None
    if hue_step == 0:  # the hues form a circle, on which 0Y is 10YR
        hue_step, hue_letters = 10, _HUES[_HUES.index(hue_letters) - 1]
    if not chroma:
        return f"N {_in_full(value)}/"
    return f"{_in_full(hue_step)}{hue_letters} {_in_full(value)}/{_in_full(chroma)}"


def _in_full(number: float) -> str:
    return np.format_float_positional(float(number), trim="-")


def is_hue(text: str) -> bool:
    """Whether a text is a hue alone, such as 7.5YR, or the N of a grey."""
    return text.upper() == "N" or munsell_code(f"{text} 5/2") is not None


def munsell_parts(code: str) -> tuple[str, float, float]:
    """The hue, the value and the chroma of a colour in its standard spelling."""
    hue, value, chroma = re.split("[ /]", code)
    return hue, float(value), float(chroma or 0)


@cache
def screen_colour(code: str) -> str | None:
    """The sRGB colour by the Munsell renotation of 1943, as in '#5d4a35'. None if no real surface has that colour."""
    hue, value, chroma = munsell_parts(code)
    with np.printoptions():  # importing it changes how NumPy prints
        import colour

    try:
        xyy = colour.munsell_colour_to_xyY(f"{hue} {value:g}/{chroma:g}" if chroma else f"N{value:g}")
    except (AssertionError, ValueError):
        return None
    daylight = colour.CCS_ILLUMINANTS["CIE 1931 2 Degree Standard Observer"]["C"]  # the light of the renotation
    rgb = colour.XYZ_to_sRGB(colour.xyY_to_XYZ(xyy), daylight, "Bradford")
    return "#{:02x}{:02x}{:02x}".format(*np.rint(255 * np.clip(rgb, 0, 1)).astype(int))
