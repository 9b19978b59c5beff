"""Reading what a column's title states besides its name: a unit, a depth range, particle sizes or a year."""

import datetime
import math
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from bis.soil import units

_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_LAST_BRACKET = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")
_NUMBER = r"\d+(?:[.,]\d+)?"
_LENGTH = r"(?:cm|mm|dm|m|inch(?:es)?|in|ft)(?![a-z/])"
_RANGE = re.compile(
    rf"(?i)(?<!\d)(?<!\d[.,])(?=((?P<top>{_NUMBER})[ _]?(?:{_LENGTH})?(?: ?- ?|[ _]?to[ _]?|_| )(?P<bottom>{_NUMBER})"
    rf"(?:[ _]?(?P<unit>{_LENGTH}))?(?![a-z\d]|[.,]\d)))"
)
_DOTTED_RANGE = re.compile(r"(?i)\.(?P<top>\d+)\.(?P<bottom>\d*[05])(?:\.?(?P<unit>cm))?\.?$")  # as R writes a name
_OPEN_RANGE = re.compile(rf"(?i)(?:> ?(?=\d+ ?{_LENGTH})|(?<![a-z\d])(?=\d+ ?(?:cm)?[ _]?(?:\+|plus)))"
                         rf"(?P<top>\d+)[ _]?(?:\+|plus)?[ _]?(?P<unit>{_LENGTH})?\+?")  # fmt: skip
_FORMULA = re.compile(r"(?i)(?:^|[^a-z])(?:caco|cacl|phcacl|no|nh|so|po|co|[cd]?m|pf|ph)$|[a-z]\^?-$|pf[ _.]$")
_TEXTURE = re.compile(r"(?i)clay|silt|sand|loam|lutum|leem|schluff|argile|limon|sable|gravel|coarse|stones")
_SIZES = re.compile(
    rf"(?i)(?P<sign>[<>])?=? ?(?<![\d.,])(?P<least>{_NUMBER})(?: ?(?:um|mm)? ?(?:-|_|to) ?(?P<most>{_NUMBER}))?"
    r"[ _]?(?P<unit>um|mu|microns?|mm)(?![a-z])"
)
_SIZE_PAIRS = {"clay": "(0)[-_ ](2)", "silt": "(2)[-_ ](16|20|50|53|60|63)", "sand": "(20|50|53|60|63)[-_ ](2000)"}
"""Without a unit, these are a fraction's limits in µm, and not depths."""
_FILLERS = {"content", "conc", "concentration", "value", "result", "avg", "mean", "target", "soil", "of", "in", "the"}


@dataclass(frozen=True)
class Title:
    """The parts of a title. `name` is what remains without them, and `remarks` holds any other text in brackets."""

    name: str
    remarks: tuple[str, ...] = ()
    unit: str | None = None
    """The unit, under the name that the list of units gives it."""
    strange_unit: str | None = None
    """Text that looks like a unit but is not on the list."""
    is_bracketed: bool = False
    is_doubtful: bool = False
    """The unit stands in a heading further to the left, which may or may not reach this column."""
    depth: tuple[float, float] | None = None
    depth_unit: str | None = None
    sizes: str | None = None
    """The particle-size limits, as '2-63 µm'."""
    year: int | None = None
    limit: str | None = None
    method: str | None = None

    @property
    def says_something(self) -> bool:
        """Whether the title states a unit, a depth range or particle sizes."""
        return bool(self.unit or self.strange_unit or self.depth or self.sizes)


def key_of(name: str) -> str:
    """A column's name without its letter case, spacing and underscores."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(name: str) -> tuple[str, str | None]:
    """Split off a final bracket, so that 'Depth (cm)' gives 'Depth' and 'cm'. Without a bracket the unit is None."""
    found = _LAST_BRACKET.search(name)
    return (name[: found.start()], found[1].strip()) if found else (name, None)


def words_of(text: str) -> list[str]:
    """The words that tell what a column holds, in lower case: 'TocConc' gives ['toc']."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", text))
    words = re.findall(r"[^\W_]+", spaced.lower())
    return [word for word in words if word not in _FILLERS]


@lru_cache(maxsize=32_768)
def read_title(text: str) -> Title:
    """Take a title apart.

    >>> title = read_title("Silt 2-63 µm (g 100g-1) 0-30cm")
    >>> title.name, title.unit, title.depth, title.sizes
    ('Silt', 'g/100g', (0.0, 30.0), '2-63 µm')
    """
    text = re.sub("[−–—‐‑]", "-", unicodedata.normalize("NFKC", text[:300])).replace("μ", "u")
    text = re.sub(r"(?i)(?<=mol) ?\([+c]\)", "c", text)
    found: dict[str, Any] = {}
    for key in ("limit", "method"):  # the header's own rows of limits and methods are written so
        if noted := re.search(rf"\({key}: ([^()]*)\)", text):
            found[key], text = noted[1], text.replace(noted[0], " ")
    text = _take_year(_take_depth(_take_sizes(text, found), found), found)
    remarks: list[str] = []
    while bracket := _BRACKETS.search(text):
        text = f"{text[: bracket.start()]} {text[bracket.end() :]}"
        remarks += _take_bracket(bracket[1].strip(" ,;"), found)
    text = _take_bare_unit(text, found)
    return Title(" ".join(text.split()).strip(" _.,;:-/"), tuple(remarks), **found)


def _float(text: str) -> float:
    return float(text.replace(",", "."))


def _take_sizes(text: str, found: dict[str, Any]) -> str:
    if re.search(r"(?i)median|[md]50", text) or not (_TEXTURE.search(text) or re.match(r"\W*[<>\d].*um\W*$", text)):
        return text
    for sizes in _SIZES.finditer(text):
        by = 1000 if sizes["unit"].lower() == "mm" else 1
        limits = [_float(each) * by for each in (sizes["least"], sizes["most"]) if each]
        if limits[-1] <= 2000 or len(limits) == 1:  # a range of more than 2 mm is a depth
            shown = "-".join(f"{each:g}" for each in limits).removeprefix("0-")
            found["sizes"] = f"{'' if '-' in shown else sizes['sign'] or '<'}{shown} µm"
            return text.replace(sizes[0], " ")
    for name, usual in _SIZE_PAIRS.items():
        if pair := re.search(rf"(?i)(?<={name})[_ (]*{usual}\)?(?![\d.]|[ _]?cm)", text):
            found["sizes"] = f"<{pair[2]} µm" if pair[1] == "0" else f"{pair[1]}-{pair[2]} µm"
            return text.replace(pair[0], " ")
    return text


def _take_depth(text: str, found: dict[str, Any]) -> str:
    """Take out the last pair of numbers that can be a top and a bottom, and is not a formula, a ratio or two years."""
    candidates = [(each, each[1]) for each in _RANGE.finditer(text) if not _FORMULA.search(text[: each.start()])]
    if (dotted := _DOTTED_RANGE.search(text)) and "pf" not in text.lower():
        candidates.append((dotted, dotted[0]))
    for pair, whole in reversed(candidates):
        top, bottom = _float(pair["top"]), _float(pair["bottom"])
        is_ratio = top == 1 and (bottom == 2 or re.match(r"(?i)ph|ec|.*conduct", text))
        if top < bottom and (pair["unit"] or (bottom <= 1500 and not is_ratio)):
            found["depth"], found["depth_unit"] = (top, bottom), pair["unit"] and pair["unit"].lower()
            return f"{text[: pair.start()]} {text[pair.start() + len(whole) :]}"
    if below := _OPEN_RANGE.search(text):
        found["depth"], found["depth_unit"] = (float(below["top"]), math.inf), below["unit"] and below["unit"].lower()
        return text.replace(below[0], " ")
    return text


def _take_year(text: str, found: dict[str, Any]) -> str:
    years = re.findall(r"(?<![\d.,:])(?:19|20)\d\d(?![\d.,a-zA-Z])", text)
    is_a_standard = re.search(r"(?i)iso|nen|din|epsg|et al|[a-z],? \d{4}\)", text)
    if len(years) != 1 or is_a_standard or int(years[0]) > datetime.date.today().year:
        return text
    if years[0] == "2000" and _TEXTURE.search(text):  # the upper size of sand
        return text
    found["year"] = int(years[0])
    return text.replace(years[0], " ")


def _take_bracket(content: str, found: dict[str, Any]) -> list[str]:
    """Note the unit in a bracket, and give the rest of it as remarks."""
    is_doubtful, content = content.startswith("perhaps "), content.removeprefix("perhaps ")
    remarks = []
    for part in [content] if units.listed(content) else re.split(r"[,;](?!\d)", content):
        is_claimed, part = part.strip().startswith("in "), part.strip().removeprefix("in ")
        unit = units.listed("1" if part == "-" else part)
        if unit and part != "1" and "unit" not in found:
            found.update(unit=unit.name, is_bracketed=True, is_doubtful=is_doubtful)
        elif not unit and not is_doubtful and (is_claimed or units.looks_like_a_unit(part)):
            found.setdefault("strange_unit", part)
            remarks.append(part)
        elif part and not unit:
            remarks.append(part)
    return remarks


def _take_bare_unit(text: str, found: dict[str, Any]) -> str:
    """The longest run of words that spells a unit, as in `OC g/kg`, `oc_g_kg`, `%OC` and `depth in m`."""
    spaced = re.sub(r"([%‰])", r" \1 ", text)
    spaced = re.sub(r"(?i)(?<=depth)(?=(?:cm|mm|m)$)|(?<=top|tom|ess)(?=cm$)", " ", spaced)
    spaced = re.sub(r"(?<=[a-z]{3})(?=[A-Z][a-z]*$)", " ", spaced)
    spaced = re.sub(r"(?i)(?<=[a-z])(?=(?:pct|percent|ppm|mg/?kg)$)|(?<=[a-ln-z][cm])(?=g/?kg$)", " ", spaced)
    words = [word for word in re.split(r"[\s_,;:.]+|-(?!\d)", spaced) if word][:16]
    for length in range(min(len(words), 5), 0, -1):
        for start in range(len(words) - length, -1, -1):
            before, after = words[:start], words[start + length :]
            unit = units.listed(" ".join(words[start : start + length]).strip("/"))
            if not unit or unit.name in ("1", "pH") or "".join(after[:1]).lower() == "of":
                continue
            if unit.name == "%" and before[-1:] == ["mg"] and len(before) > 1:  # an old name for mg/100g
                continue
            if unit.name == "%" and not before and length > 1 and words[0] == "%":  # the OC of '% OC' is the name
                continue
            if after and not before and unit.name not in ("%", "‰"):
                continue  # a title starts with its name, unless it is a unit alone or like '% clay'
            if after and unit.kind == units.LENGTH and unit.name not in ("cm", "mm"):
                continue
            if unit.kind in ("area", "pressure", "speed") and "/" not in text and after:
                continue
            if "unit" in found and unit.name != "fraction":  # the unit in brackets stands
                return text
            found.setdefault("unit", unit.name)
            return " ".join([*(before[:-1] if before[-1:] == ["in"] else before), *after])
    if strange := next((word for word in words if "/" in word and units.looks_like_a_unit(word)), None):
        found.setdefault("strange_unit", strange)
    elif share := re.search("[%‰].*", text):
        found.setdefault("strange_unit", share[0].strip())
    return text
