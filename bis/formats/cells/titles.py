"""Reading what a column's title states besides its name: a unit, a depth range, particle sizes or a year."""

import datetime
import math
import re
import unicodedata
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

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
_FRAGMENTS = re.compile(r"(?i)gravel|coarse|stones|cobble|frag")
_CLAY, _SILT, _SAND = "clay|lutum|argil[ea]|arcilla", "silte?|schluff|limon?", "sand|sable|arena|areia"
_TEXTURE = re.compile(rf"{_FRAGMENTS.pattern}|{_CLAY}|{_SILT}|{_SAND}|loam|leem")
_SIZES = re.compile(
    rf"(?i)(?P<sign>[<>])?=? ?(?<![\d.,])(?P<least>{_NUMBER})(?: ?(?:um|mm)? ?(?:-|_|to) ?(?P<most>{_NUMBER}))?"
    r"[ _]?(?P<unit>um|mu|microns?|mm)(?![a-z])"
)
_SIZE_PAIRS = {_CLAY: "(0)[-_ ](2)", _SILT: "(2)[-_ ](16|20|50|53|60|63)", _SAND: "(20|50|53|60|63)[-_ ](2000)"}
"""Without a unit, these are a fraction's particle sizes in µm, and not depths."""
_SIZE_PAIR_MM = re.compile(r"(?<![\d.])(0(?=[-_]0\.002)|0\.0(?:02|63|[256](?=[-_]2)))[-_](0\.0\d+|2)(?![\d.]| ?c?m)")
"""The usual limits of the fractions in mm, which no depths have."""
_FILLERS = {"content", "conc", "concentration", "value", "result", "avg", "mean", "target", "soil", "of", "in", "the"}
_LONGEST_TITLE = 300
_COARSEST_SAND_UM = 2000
_DEEPEST_WITHOUT_UNIT = 1500
"""A pair of larger numbers is more likely two years."""
_MOST_WORDS, _MOST_WORDS_IN_A_UNIT = 16, 5


@dataclass(frozen=True)
class Title:
    """A column's title or an analyte's name, and what it states.

    `text` is the title as it is shown and named in options. `name` is what remains of it without the parts below, and
    `remarks` holds any other text in brackets.
    """

    text: str
    name: str
    remarks: tuple[str, ...] = ()
    unit: str | None = None
    """The unit, under the name that the list of units gives it."""
    strange_unit: str | None = None
    """Text that looks like a unit but is not on the list."""
    is_bracketed: bool = False
    """The unit is set apart from the name, so it cannot be a part of that."""
    is_doubtful: bool = False
    """The unit stands in a heading further to the left, which may or may not reach this column."""
    depth: tuple[float, float] | None = None
    depth_unit: str | None = None
    sizes_um: tuple[float, float] | None = None
    """The smallest and the largest particles. An open end is 0 or infinite."""
    year: int | None = None
    detection_limit: str | None = None
    method: str | None = None

    @property
    def sizes(self) -> str | None:
        """The particle sizes, as '2-63 µm'."""
        if self.sizes_um is None:
            return None
        least, most = self.sizes_um
        if most == math.inf:
            return f">{least:g} µm"
        return f"{least:g}-{most:g} µm" if least else f"<{most:g} µm"

    @property
    def says_something(self) -> bool:
        """Whether the title states a unit, a depth range or particle sizes."""
        return bool(self.unit or self.strange_unit or self.depth or self.sizes)

    @cached_property
    def key(self) -> str:
        """The text without its letter case, spacing and underscores."""
        return key_of(self.text)

    @cached_property
    def key_without_last_bracket(self) -> str:
        """The key of `OC (dry) (%)` is here that of `OC (dry)`."""
        return key_of(split_unit(self.text)[0])

    @cached_property
    def key_without_brackets(self) -> str:
        """The key of what stands before the first bracket."""
        return key_of(self.text.partition(" (")[0])

    @cached_property
    def name_key(self) -> str:
        """The key of the name alone."""
        return key_of(self.name)

    @cached_property
    def words(self) -> tuple[str, ...]:
        """The words of the name and the remarks, which tell what the column holds."""
        return tuple(words_of(" ".join([self.name, *self.remarks])))

    def says_the_same_as(self, other: "Title") -> bool:
        """Whether two titles differ only in how they are written."""
        has_same_name = self.name_key == other.name_key
        has_same_parts = replace(self, text="", name="") == replace(other, text="", name="")
        return self.key == other.key or (has_same_name and has_same_parts)

    def has_in_brackets(self, unit: str) -> bool:
        """Whether this very spelling stands in brackets, which is how a unit of the user's own is recognised."""
        return f"({unit})" in self.text

    def with_unit(self, unit_text: str) -> "Title":
        """A title without a unit, with one that is stated elsewhere for the same cells."""
        title = replace(self, text=f"{self.text} ({unit_text})")
        unit = units.listed(unit_text)
        if unit and unit_text != "1":
            return replace(title, unit=unit.name, is_bracketed=True)
        if not unit and units.looks_like_a_unit(unit_text):
            return replace(title, strange_unit=self.strange_unit or unit_text)
        return title

    def with_doubtful_unit(self, unit: str) -> "Title":
        """The title with the unit of a heading that may reach it. A unit of its own leaves no doubt."""
        return self if self.unit else replace(self, unit=unit, is_bracketed=True, is_doubtful=True)


@lru_cache(maxsize=32_768)
def key_of(name: str) -> str:
    """A column's name without its letter case, spacing and underscores."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(name: str) -> tuple[str, str | None]:
    """Split off a final bracket, so that 'Depth (cm)' gives 'Depth' and 'cm'. Without a bracket the unit is None."""
    bracket = _LAST_BRACKET.search(name)
    return (name[: bracket.start()], bracket[1].strip()) if bracket else (name, None)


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
    plain = re.sub("[−–—‐‑]", "-", unicodedata.normalize("NFKC", text[:_LONGEST_TITLE])).replace("μ", "u")
    plain = re.sub(r"(?i)(?<=mol) ?\([+c]\)", "c", plain)
    # Each step takes one part out of the name. Sizes come before depths, as both are pairs of numbers.
    title = Title(text, name=plain)
    for take_part in (_take_labelled, _take_sizes, _take_depth, _take_year, _take_brackets, _take_bare_unit):
        title = take_part(title)
    return replace(title, name=" ".join(title.name.split()).strip(" _.,;:-/"))


def _float(text: str) -> float:
    return float(text.replace(",", "."))


def _take_labelled(title: Title) -> Title:
    """Take out `(limit: 0.5)` and `(method: pipette)`, as a header of several rows is written on one."""
    if limit := re.search(r"\(limit: ([^()]*)\)", title.name):
        title = replace(title, name=title.name.replace(limit[0], " "), detection_limit=limit[1])
    if method := re.search(r"\(method: ([^()]*)\)", title.name):
        title = replace(title, name=title.name.replace(method[0], " "), method=method[1])
    return title


def _take_sizes(title: Title) -> Title:
    name = title.name
    names_a_fraction = _TEXTURE.search(name) or re.match(r"\W*[<>\d].*um\W*$", name)
    if not names_a_fraction or re.search(r"(?i)median|[md]50", name):
        return title
    for sizes in _SIZES.finditer(name):
        um_per_unit = 1000 if sizes["unit"].lower() == "mm" else 1
        sizes_um = [_float(size) * um_per_unit for size in (sizes["least"], sizes["most"]) if size]
        if len(sizes_um) == 1:
            sizes_um = [sizes_um[0], math.inf] if sizes["sign"] == ">" else [0, sizes_um[0]]
        elif sizes_um[1] > _COARSEST_SAND_UM and not (_FRAGMENTS.search(name) and sizes_um[0] >= _COARSEST_SAND_UM):
            continue  # it is a depth
        return replace(title, name=name.replace(sizes[0], " "), sizes_um=(min(sizes_um), max(sizes_um)))
    for fraction, usual_sizes in _SIZE_PAIRS.items():
        if pair := re.search(rf"(?i)(?:{fraction})([_ (]*{usual_sizes}\)?)(?![\d.]|[ _]?cm)", name):
            return replace(title, name=name.replace(pair[1], " "), sizes_um=(float(pair[2]), float(pair[3])))
    if pair := _SIZE_PAIR_MM.search(name):
        return replace(title, name=name.replace(pair[0], " "), sizes_um=(1000 * float(pair[1]), 1000 * float(pair[2])))
    return title


def _take_depth(title: Title) -> Title:
    """Take out the last pair of numbers that can be a top and a bottom, and is not a formula, a ratio or two years."""
    name = title.name
    candidates = [(pair, pair[1]) for pair in _RANGE.finditer(name) if not _FORMULA.search(name[: pair.start()])]
    dotted = _DOTTED_RANGE.search(name)
    if dotted and "pf" not in name.lower():
        candidates.append((dotted, dotted[0]))
    for pair, pair_text in reversed(candidates):
        top, bottom = _float(pair["top"]), _float(pair["bottom"])
        is_ratio = top == 1 and (bottom == 2 or re.match(r"(?i)ph|ec|.*conduct", name))  # of soil to water
        if top < bottom and (pair["unit"] or (bottom <= _DEEPEST_WITHOUT_UNIT and not is_ratio)):
            rest = f"{name[: pair.start()]} {name[pair.start() + len(pair_text) :]}"
            return replace(title, name=rest, depth=(top, bottom), depth_unit=_depth_unit(pair))
    if below := _OPEN_RANGE.search(name):
        rest = name.replace(below[0], " ")
        return replace(title, name=rest, depth=(float(below["top"]), math.inf), depth_unit=_depth_unit(below))
    return title


def _depth_unit(depths: re.Match[str]) -> str | None:
    return depths["unit"].lower() if depths["unit"] else None


def _take_year(title: Title) -> Title:
    name = title.name
    years = re.findall(r"(?<![\d.,:])(?:19|20)\d\d(?![\d.,a-zA-Z])", name)
    is_a_standard = re.search(r"(?i)iso|nen|din|epsg|et al|[a-z],? \d{4}\)", name)
    if len(years) != 1 or is_a_standard or int(years[0]) > datetime.date.today().year:
        return title
    if int(years[0]) == _COARSEST_SAND_UM and _TEXTURE.search(name):
        return title
    return replace(title, name=name.replace(years[0], " "), year=int(years[0]))


def _take_brackets(title: Title) -> Title:
    while bracket := _BRACKETS.search(title.name):
        title = replace(title, name=f"{title.name[: bracket.start()]} {title.name[bracket.end() :]}")
        content = bracket[1].strip(" ,;")
        parts = [content] if units.listed(content) else re.split(r"[,;](?!\d)", content)
        for part in parts:
            title = _with_bracketed(title, part.strip())
    return title


def _with_bracketed(title: Title, part: str) -> Title:
    """The title with one part of a bracket: as its unit if that is the first, or else as a remark."""
    is_called_a_unit = part.startswith("in ")
    part = part.removeprefix("in ")
    if unit := units.listed("1" if part == "-" else part):
        is_a_footnote = part == "1"
        return title if title.unit or is_a_footnote else replace(title, unit=unit.name, is_bracketed=True)
    if is_called_a_unit or units.looks_like_a_unit(part):
        title = replace(title, strange_unit=title.strange_unit or part)
    return replace(title, remarks=(*title.remarks, part)) if part else title


def _loose_words(name: str) -> list[str]:
    """The words of a name, with a unit set apart from the word to which it is glued, as in `depthcm` or `ClayPct`."""
    spaced = re.sub(r"([%‰])", r" \1 ", name)
    spaced = re.sub(r"(?i)(?<=depth)(?=(?:cm|mm|m)$)|(?<=top|tom|ess)(?=cm$)", " ", spaced)
    spaced = re.sub(r"(?<=[a-z]{3})(?=[A-Z][a-z]*$)", " ", spaced)
    spaced = re.sub(r"(?i)(?<=[a-z])(?=(?:pct|percent|ppm|mg/?kg)$)|(?<=[a-ln-z][cm])(?=g/?kg$)", " ", spaced)
    return [word for word in re.split(r"[\s_,;:.]+|-(?!\d)", spaced) if word][:_MOST_WORDS]


def _unit_spelt_by(run: list[str], before: list[str], after: list[str], has_slash: bool) -> str | None:
    """The unit that a run of words spells, unless the words around it show that they mean something else."""
    unit = units.listed(" ".join(run).strip("/"))
    if not unit or unit.name in ("1", "pH") or (after and after[0].lower() == "of"):
        return None
    if unit.name == "%" and before[-1:] == ["mg"] and len(before) > 1:  # an old name for mg/100g
        return None
    if unit.name == "%" and not before and len(run) > 1 and run[0] == "%":  # the OC of '% OC' is the name
        return None
    if not before and len(run) > 2 and run[0].lower() == run[1].lower():  # the Mg of Mg_mg_kg is the name
        return None
    if after and not before and unit.name not in ("%", "‰", "fraction"):
        return None  # a title starts with its name, unless it is a unit alone or like '% clay'
    if after and unit.kind == units.LENGTH and unit.name not in ("cm", "mm"):
        return None
    if after and unit.kind in ("area", "pressure", "speed") and not has_slash:
        return None
    return unit.name


def _take_bare_unit(title: Title) -> Title:
    """Take out the longest run of words that spells a unit, as in `OC g/kg`, `oc_g_kg`, `%OC` and `depth in m`."""
    words = _loose_words(title.name)
    for length in range(min(len(words), _MOST_WORDS_IN_A_UNIT), 0, -1):
        for start in range(len(words) - length, -1, -1):
            before, run, after = words[:start], words[start : start + length], words[start + length :]
            unit = _unit_spelt_by(run, before, after, has_slash="/" in title.name)
            if unit is None:
                continue
            if title.unit and unit != "fraction":  # the unit in brackets stands
                return title
            if before[-1:] == ["in"]:
                before.pop()
            return replace(title, name=" ".join([*before, *after]), unit=title.unit or unit)
    strange_units = [word for word in words if "/" in word and units.looks_like_a_unit(word)]
    if share := re.search("[%‰].*", title.name):
        strange_units.append(share[0].strip())
    return replace(title, strange_unit=title.strange_unit or strange_units[0]) if strange_units else title
