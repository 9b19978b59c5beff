"""Cells that hold an angle in degrees, minutes and seconds, or with the letter of a hemisphere."""

import re
import unicodedata

from bis.formats.cells.cell_faults import CellError
from bis.formats.cells.numbers import TYPOGRAPHY
from bis.messages import Option

_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([-+]?) ?{_PART} ?(?:[°d*:]|deg(?:rees?)?|(?<=\d )(?=\d)|-(?=\d)|$) ?"
    rf"(?:{_PART} ?(?:['m:]|min|(?<=\d )(?=\d)|-(?=\d)|$) ?(?:{_PART} ?(?:\"|''|s|sec)?)?)?"
)
_SIDES = re.compile(r"(?i)^(north|south|east|west|[nsewz])\.? ?|(?<![a-z]) ?(north|south|east|west|[nsewz])\.?$")
_SIGNS = str.maketrans(dict.fromkeys("º˚⁰", "°") | dict.fromkeys("′‘’´`", "'") | dict.fromkeys("″“”", '"'))
IS_ANGLE = (
    r"(?i)[°º˚'′’\":]|^[nsewz] ?\d|\d ?[nsewz]$|\d ?(?:d|deg) ?\d|\d (?:north|south|east|west)|^-?\d{1,3}[ -]\d\d?\b"
)
"""Matches a cell that is no plain number, and may be an angle."""
SIDES_BY_AXIS = ("EW", "NS")
"""The hemispheres of a longitude (axis 0) and of a latitude (axis 1)."""


def side_of(text: str) -> str:
    """N, S, E or W for a hemisphere's letter or name, and '' for any other text."""
    if not _SIDES.fullmatch(text):
        return ""
    letter = text[0].upper()
    return "S" if letter == "Z" else letter  # zuid, in Dutch


def _unpacked(text: str, packed_parts: int) -> str:
    """Set apart the minutes, and any seconds, that a receiver writes as two digits each after the degrees."""
    number = re.fullmatch(r"([-+]?) ?(\d+)([.,]\d+)?", text)
    if not (number and packed_parts):
        return text
    sign, whole, decimals = number.groups("")
    digits = whole.zfill(2 * packed_parts + 1)
    pairs = re.findall("..", digits[-2 * packed_parts :])
    return f"{sign}{digits[: -2 * packed_parts]} {' '.join(pairs)}{decimals}"


def parse_angle(text: str, axis: int, packed_parts: int = 0) -> float:
    """Decimal degrees of a longitude (`axis` 0) or a latitude (1).

    With `packed_parts` 1, one number holds degrees and minutes, as in NMEA's ddmm.mmmm. With 2 it holds seconds too.

    >>> parse_angle("00345.0000W", 0, packed_parts=1), parse_angle("520900N", 1, packed_parts=2)
    (-3.75, 52.15)
    >>> parse_angle("5°30'00\\"W", 0), parse_angle("N 52 09.0", 1), parse_angle("-0:30", 0)
    (-5.5, 52.15, -0.5)
    """
    text = " ".join(unicodedata.normalize("NFKC", text.translate(_SIGNS)).translate(TYPOGRAPHY).split())
    text = re.sub(r"(\d ?m ?[\d.,]+ ?)s", r'\1"', text)  # the s of 52d09m18.6s is no hemisphere
    side = "".join(side_of(named[0].strip(" .")) for named in _SIDES.finditer(text))
    angle = _ANGLE.fullmatch(_unpacked(_SIDES.sub("", text).strip(), packed_parts))
    if angle is None or len(side) > 1:
        raise CellError("is not a coordinate.", "Write it as 5.3872, 5°23'13.9\"E or 5 23 13.9 E.")
    sign, *part_texts = angle.groups()
    parts = [float(part.replace(",", ".")) for part in part_texts if part]
    if max(parts[1:], default=0) > 60 or any(part % 1 for part in parts[:-1]):
        raise CellError("has over 60 minutes or seconds, or decimals before its last part.", "Correct it.")
    if side and side not in SIDES_BY_AXIS[axis]:
        other_axis = "latitude" if axis == 0 else "longitude"
        raise CellError(
            f"is a {other_axis}, so x and y are swapped.",
            "Swap " + Option("x") + " and " + Option("y") + ", or the cells.",
        )
    if sign == "-" and side in ("N", "E"):
        raise CellError(f"is negative, and yet {side}.", "Correct the sign or the letter.")
    degrees = sum(part / 60**place for place, part in enumerate(parts))
    return -degrees if sign == "-" or side in ("S", "W") else degrees
