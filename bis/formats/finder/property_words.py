"""The words from which titles of properties are made, and which of them name each property.

A title is read as a set of terms, in any order. So `Corg`, `org. C` and `carbon_organic` need no entry of their own.
"""

import re
from dataclasses import dataclass
from functools import lru_cache

from bis.formats.finder.title_words import split_words
from bis.soil.catalogue import CATIONS

# fmt: off
_SPELLINGS = {
    "organic": "org organique organico organica", "matter": "materia matiere", "carbon": "c carbone carbono",
    "organic carbon": "oc soc", "total organic carbon": "toc", "total carbon": "tc ct", "organic matter": "om som",
    "nitrogen": "n azote nitrogeno stickstoff stikstof", "total nitrogen": "tn nt", "humus": "", "ignition": "loi",
    "carbonate": "carbonates", "calcium carbonate": "caco3 cce", "equivalent": "eq equiv",
    "bulk": "blk", "density": "dens densidad densidade densite",
    "bulk density": "bd db", "dry bulk density": "dbd", "dry": "od ovendry",
    "clay": "cly lutum lutite argile argila arcilla", "silt": "schluff limon limo silte", "loam": "",
    "sand": "zand sable arena areia", "median": "",
    "coarse": "co grossier grosso grossa grueso gruesa grob grof",
    "fragments": "fragment frag frags", "coarse fragments": "cf", "rock": "rocks",
    "stones": "stone stoniness", "gravel": "gravels", "cobbles": "cobble", "boulders": "boulder",
    "water": "h2o aq aqua eau agua", "moisture": "", "volume": "vol volumetric", "weight": "wt mass gravimetric grav",
    "ph": "", "kcl": "", "cacl2": "cacl", "cec": "", "effective cec": "ecec cece",
    "cation": "cat cations", "capacity": "",
    "exchangeable": "ex exc exch exchange", "extractable": "ext extr", "oxalate": "ox oxal", "acetate": "nh4oac nh4ac",
    "electrical": "elec electric", "conductivity": "", "electrical conductivity": "ec elco",
    "electrical conductivity paste": "ece", "total": "tot totaal", "effective": "eff efectiva efetiva",
    "peat": "torv torf veen tourbe turba", "depth": "dpth dybde djup tiefe", "apparent": "aparente apparente",
    "thickness": "thick tykkelse tjocklek mektighet maktighet machtigkeit dikte epaisseur espesor",
    "fine": "fin fino fina fein fijn",
    **{name: symbol for symbol, name in CATIONS.items()}, "aluminium": "al aluminum", "potassium": "k k2o",
    "phosphorus": "p", "ammonium": "nh4 am amm", "salts": "salt salinity", "conductance": "",
    "suspension": "", "paste": "", "neutral": "", "thirdbar": "",
}
"""Each term or group of terms, with its other spellings."""
_OTHER_QUANTITIES = (
    "stock stocks storage pool load ratio per to sat saturation sum loss rate change diff delta log ln sqrt "
    "sd se std stdev stddev dev var cv err error uncertainty rmse min max low high l h lower upper range quantile "
    "flag qc class cls code cl type group rating score rank id no nr count method unit units date year source note "
    "lod loq limit pred predicted prediction modelled modeled simulated kriged fitted residual "
    "fine f vf very medium med m vc dispersible inorganic inorg active labile dissolved soluble microbial "
    "particulate mineral available avail nitrate no3 buffer particle wet hydraulic apparent surface cover size "
    "leaf foliar plant root shoot tissue grain"
)
"""With one of these, a title means a part of a property, a statistic, a code or another quantity altogether."""
_METHODS = (
    "leco walkley black wb kjeldahl dumas combustion elemental ncs pipette pipet hydrometer laser sieve psa psda "
    "icp scheibler calcimeter core clod ring bacl2 cohex usda iso isss"
)
_EMPTY_WORDS = (
    "content contents conc concentration value result avg average mean target soil of in the at by on and basis "
    "lab measured reported observed sample samp layer lyr horizon hz r index pc gehalt gehalte"
)
"""These say nothing of the quantity. The r is the 'representative value' of the American soil survey."""
_PHRASES = [
    (re.compile(pattern, re.IGNORECASE), term)
    for pattern, term in (
        (r"(?<![a-z])(?:usda|iso|nen|din|astm)[ .-]*[a-z]?\d+(?:[.-]\d+)*", "usda"),  # the number of a standard
        (r"[\d.,]+ ?[mn] ?(?=kcl|cacl|nh4)", ""),  # the strength of a solution
        (r"(?<![\d.])1 ?(?:[:/. -]|to) ?(?:2[., ]5|10|[125])(?!\d)", "suspension"),  # of soil in water
        (r"sat(?:urated|uration)?[ .]*(?:paste|extract)", "paste"),
        (r"(?:(?<=cec) ?|ph ?)7(?:[.,]0)?(?![\d.,])", "neutral"),
        (r"(?<=[a-z])nh4(?!o?ac)", "ammonium"),  # or its digit would be parted from it
        (r"\b(?:e[mn]|im|dans) (?=h2[o0]|[aá]gua|eau|kcl|cacl)", ""),  # 'in', before what pH was measured in
        (r"\b(?:d[eou]|del) (?:solo?|suelo)\b|(?<=[a-z] )de(?= [a-z])", ""),  # 'of the soil', and 'of'
        (r"h20", "water"),  # with a zero for the O
        (r"elec[a-z]*[ .]*cond[a-z]*", "ec"),
        (r"third(?: ?bar)?|1/3 ?bar|13b\b|33 ?kpa", "thirdbar"),
        (r"loss[ -]on[ -]ignition", "ignition"),
        (r"(?:oven|air)[ -]?dr(?:y|ied)|dry (?:weight|wt|mass|matter)", "dry"),
        (r"fine earth|< ?2 ?mm", ""),
        (r"\b[pq]\d\d\b|\d\dp\b", "quantile"),
    )
]
# fmt: on

METHODS = frozenset(_METHODS.split())
_TERMS_OF_WORD: dict[str, list[str]] = {word: [word] for word in f"{_OTHER_QUANTITIES} {_METHODS}".split()}
_TERMS_OF_WORD |= {term: [term] for terms in _SPELLINGS for term in terms.split()}
_TERMS_OF_WORD |= {word: terms.split() for terms, words in _SPELLINGS.items() for word in words.split()}
_TERMS_OF_WORD |= {word: [] for word in _EMPTY_WORDS.split()}
KNOWN_TERMS = frozenset(term for terms in _TERMS_OF_WORD.values() for term in terms)
# With every short word allowed inside a longer one, almost any word could be split.
_ONLY_ALONE = "f h l m r am at by in no of on to id se cl ct nt fin fino fina"
_JOINABLE = frozenset(_TERMS_OF_WORD) - set(_ONLY_ALONE.split())
_LONGEST_AFFIX, _SHORTEST_STEM = 3, 4  # letters


@lru_cache(maxsize=32_768)
def terms_of(text: str) -> frozenset[str]:
    """The terms of a title. A word that is not known stands for itself.

    >>> sorted(terms_of("fragvoltot_r")), sorted(terms_of("pH 1:2.5 H2O")), sorted(terms_of("SOC_maom"))
    (['fragments', 'total', 'volume'], ['ph', 'suspension', 'water'], ['carbon', 'maom', 'organic'])
    """
    text = text.replace("_", " ")
    for pattern, term in _PHRASES:
        text = pattern.sub(f" {term} ", text)
    words = [part for word in split_words(text, _JOINABLE) for part in _without_affix(word)]
    return frozenset(term for word in words for term in _TERMS_OF_WORD.get(word, [word]))


def _without_affix(word: str) -> tuple[str, ...]:
    """Part a few letters from the known words to which they are glued, as in `aclay` and `sandtotest`."""
    if word in _TERMS_OF_WORD:
        return (word,)
    if word[:-1] == "cec":  # no other word starts like this, so it is a stem although it is short
        return ("cec", word[-1])
    for length in range(1, min(_LONGEST_AFFIX, len(word) - _SHORTEST_STEM) + 1):
        for affix, stem in ((word[:length], word[length:]), (word[-length:], word[:-length])):
            stem_words = split_words(stem, _JOINABLE)
            if _JOINABLE.issuperset(stem_words) and len(max(stem_words, key=len, default="")) >= _SHORTEST_STEM:
                return (affix, *stem_words)
    return (word,)


@dataclass(frozen=True)
class LooseName:
    """A name that may mean a property, with what speaks against that."""

    words: str
    doubt: str
    may_be_borne_out: bool = False
    """Whether the neighbouring columns can lift the doubt."""


@dataclass(frozen=True)
class Naming:
    """What a property is called besides its name and its synonyms, and the terms that leave it the same property."""

    qualifiers: str = ""
    names: tuple[str, ...] = ()
    loose_names: tuple[LooseName, ...] = ()


_OF_A_MASS = "total dry weight"
_IN_SOLUTION = "suspension paste"
_BARE_PH = (LooseName("ph", "it does not say in what pH was measured"),)
_MAY_BE_BY_WEIGHT = "it may be by weight, and not by volume"
_BASES = ("ca", "mg", "k", "na")
NAMINGS = {
    "peat_thickness": Naming("total"),
    "organic_carbon": Naming(
        _OF_A_MASS,
        ("acidified carbon",),
        (
            LooseName("total carbon", "total carbon is organic carbon only in a soil without carbonates"),
            LooseName("carbon", "it may be total carbon", may_be_borne_out=True),
        ),
    ),
    "organic_matter": Naming(
        f"{_OF_A_MASS} ignition",
        loose_names=(
            LooseName("ignition", "a loss on ignition includes water from clay"),
            LooseName("humus", "humus may be given as its carbon", may_be_borne_out=True),
        ),
    ),
    "total_nitrogen": Naming(
        _OF_A_MASS, loose_names=(LooseName("nitrogen", "it does not say that it is the total", may_be_borne_out=True),)
    ),
    "calcium_carbonate": Naming(f"{_OF_A_MASS} equivalent"),
    "bulk_density": Naming(
        "dry thirdbar",
        ("dry density", "apparent density"),
        (
            LooseName("total bulk density", "it may include the coarse fragments"),
            LooseName("density", "it does not say of what"),
        ),
    ),
    **dict.fromkeys(("clay", "silt", "sand", "loam"), Naming(_OF_A_MASS)),
    "coarse_fragments": Naming(
        "total volume coarse rock weight",  # one by weight is not passed over, so that the user is told
        ("fragments volume", "coarse volume", "stones volume", "total fragments"),
        (
            LooseName("fragments", _MAY_BE_BY_WEIGHT),
            LooseName("coarse", _MAY_BE_BY_WEIGHT),
            LooseName("gravel", "gravel may be one size class, or be by weight"),
        ),
    ),
    "water_content": Naming(
        loose_names=(LooseName("water", _MAY_BE_BY_WEIGHT), LooseName("moisture", _MAY_BE_BY_WEIGHT))
    ),
    **dict.fromkeys(("ph_water", "ph_kcl", "ph_cacl2"), Naming(_IN_SOLUTION, loose_names=_BARE_PH)),
    "cec": Naming(
        "total neutral acetate ammonium sum cation",
        ("cation exchange", "cec ammonium", "cec ammonium neutral"),
        (LooseName("effective cec", "the effective capacity is that at the soil's own pH"),),
    ),
    "electrical_conductivity": Naming(
        f"{_IN_SOLUTION} water", ("salts conductance", "soluble salts conductance", "s salts conductance")
    ),
    **{
        f"exchangeable_{symbol}": Naming(
            "extractable neutral acetate ammonium kcl cation",
            (f"{symbol} ammonium", f"{symbol} acetate") if symbol in _BASES else (),
            (LooseName(symbol, "it may be total or extractable", may_be_borne_out=True),) if symbol in _BASES else (),
        )
        for symbol in CATIONS
    },
    **{f"oxalate_{symbol}": Naming("extractable ammonium", (f"{symbol} o",)) for symbol in ("al", "fe", "p")},
}
MINERALS = frozenset({"quartz", "feldspar", "plagioclase", "kaolinite", "illite", "smectite"})
SIZE_CLASSES = frozenset({"gravel", "cobbles", "stones", "boulders"})
"""The classes of coarse fragments. One of them alone may also stand for them all."""
