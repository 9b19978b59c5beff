"""The built-in properties: their definitions, the names that labs give them, and the units that suit them."""

import re
import unicodedata

from bis.errors import listing
from bis.formats import units
from bis.formats.titles import read_title, words_of
from bis.formats.units import ACIDITY, AMOUNT, BY_MASS, BY_VOLUME, Property

# Name, unit, the bounds of what is possible, the usual span of the median of a batch's positive values, whether it
# belongs to the whole profile, and the description.
_DEFINITIONS = (
    ("peat_thickness", "cm", 0, 3000, 4, 800, True, "Total thickness of peat"),
    ("peat_start_depth", "cm", 0, 50000, 3, 500, True, "Depth of the top of the first peat"),
    ("highest_water_table", "cm", -200, 5000, 3, 400, True, "Mean highest water table, below the surface"),
    ("lowest_water_table", "cm", -200, 5000, 10, 800, True, "Mean lowest water table, below the surface"),
    ("rootable_depth", "cm", 0, 3000, 5, 400, True, "Depth to which roots can grow"),
    ("bedrock_depth", "cm", 0, 100000, 5, 3000, True, "Depth of bedrock"),
    ("organic_carbon", "g/kg", 0, 1000, 3, 600, False, "Organic carbon in the fine earth"),
    ("organic_matter", "g/kg", 0, 1000, 6, 1000, False, "Organic matter in the fine earth"),
    ("total_nitrogen", "g/kg", 0, 100, 0.3, 30, False, "Total nitrogen"),
    ("calcium_carbonate", "g/kg", 0, 1000, None, None, False, "Calcium carbonate equivalent"),
    ("bulk_density", "g/cm3", 0.01, 3, None, None, False, "Dry bulk density"),
    ("clay", "%", 0, 100, 1, 100, False, "Clay, by mass of the fine earth"),
    ("silt", "%", 0, 100, 1, 100, False, "Silt, by mass of the fine earth"),
    ("sand", "%", 0, 100, 1, 100, False, "Sand, by mass of the fine earth"),
    ("loam", "%", 0, 100, 1, 100, False, "Particles under 50 µm, by mass of the fine earth"),
    ("sand_median", "um", 50, 2000, None, None, False, "Median grain size of the sand (M50)"),
    ("coarse_fragments", "%", 0, 100, None, None, False, "Fragments over 2 mm, by volume"),
    ("water_content", "cm3/cm3", 0, 1, None, None, False, "Volumetric water content"),
    ("gamma_transmission", "1", 0, 1, None, None, False, "Gamma count through a core over the count through air"),
    ("ph_water", "1", 1, 14, None, None, False, "pH in water"),
    ("ph_kcl", "1", 1, 14, None, None, False, "pH in KCl"),
    ("ph_cacl2", "1", 1, 14, None, None, False, "pH in CaCl2"),
    ("cec", "cmol/kg", 0, 500, 0.5, 150, False, "Cation exchange capacity, as charge"),
    ("exchangeable_al", "cmol/kg", 0, 500, None, None, False, "Exchangeable aluminium, as charge"),
    ("exchangeable_ca", "cmol/kg", 0, 500, None, None, False, "Exchangeable calcium, as charge"),
    ("exchangeable_fe", "cmol/kg", 0, 500, None, None, False, "Exchangeable iron, as charge"),
    ("exchangeable_k", "cmol/kg", 0, 500, None, None, False, "Exchangeable potassium, as charge"),
    ("exchangeable_mg", "cmol/kg", 0, 500, None, None, False, "Exchangeable magnesium, as charge"),
    ("exchangeable_mn", "cmol/kg", 0, 500, None, None, False, "Exchangeable manganese, as charge"),
    ("exchangeable_na", "cmol/kg", 0, 500, None, None, False, "Exchangeable sodium, as charge"),
    ("oxalate_al", "mmol/kg", 0, 5000, 2, 500, False, "Oxalate-extractable aluminium"),
    ("oxalate_fe", "mmol/kg", 0, 10000, 1, 800, False, "Oxalate-extractable iron"),
    ("oxalate_p", "mmol/kg", 0, 2000, 0.3, 100, False, "Oxalate-extractable phosphorus"),
    ("electrical_conductivity", "mS/m", 0, 50000, None, None, False, "Electrical conductivity"),
)
BUILT_IN = {row[0]: Property(*row[:-1]) for row in _DEFINITIONS}
DESCRIPTIONS = {row[0]: row[-1] for row in _DEFINITIONS}

# Visschers, Finke and de Gruijter, Eq. 1. The 7.1 turns mmol/kg x cm x g/cm3 into kg P2O5 per ha.
_SORBENTS = {"oxalate_al": 0.5 * 7.1, "oxalate_fe": 0.5 * 7.1}
_ABOVE_THE_WATER = {"weight": "bulk_density", "down_to": "highest_water_table", "at_most_cm": 100}
DERIVED = (
    (
        Property("phosphate_sorption_capacity", "kg/ha", 0),
        "Phosphate sorption capacity as P2O5, by default above the mean highest water table and within 100 cm",
        {"sum": _SORBENTS, "dated_by": "oxalate_al"} | _ABOVE_THE_WATER,
    ),
    (
        Property("phosphate_saturation", "%", 0),
        "Oxalate-extractable phosphorus as a share of the phosphate sorption capacity",
        {"sum": {"oxalate_p": 100 * 7.1}, "per": _SORBENTS, "dated_by": "oxalate_p"} | _ABOVE_THE_WATER,
    ),
)
"""The properties that follow from others, each with its description and its derivation: see sql/041_derived.sql."""

_CATIONS = {"al": "aluminium", "ca": "calcium", "fe": "iron", "k": "potassium", "mg": "magnesium"}
_CATIONS |= {"mn": "manganese", "na": "sodium"}
SYNONYMS = {
    "peat_thickness": "peat depth, peat thickness, veendikte, torfmächtigkeit",
    "peat_start_depth": "depth to peat, peat top",
    "highest_water_table": "ghg, mean highest water table",
    "lowest_water_table": "glg, mean lowest water table",
    "rootable_depth": "rooting depth",
    "bedrock_depth": "depth to bedrock, bdricm",
    "organic_carbon": "oc, soc, toc, corg, c org, orgc, org carbon, organic c, total organic carbon, orcdrc",
    "organic_matter": "om, som, orgm, org matter, organicmattercontent, organische stof",
    "total_nitrogen": "tn, total n, n tot, ntot, nt, nitrogen, nitkjd, tkn, kjeldahl nitrogen, total kjeldahl nitrogen",
    "calcium_carbonate": "caco3, carbonate, carbonates, calcium carbonate equivalent, cce, tceq",
    "bulk_density": "bd, bld, dry bulk density, bulk dens, bdod, bdfiod, bdfi33",
    "clay": "clyppt, claytotal, total clay, lutum, argile",
    "silt": "sltppt, silttotal, total silt, schluff",
    "sand": "sndppt, sandtotal, total sand, zand, sable",
    "loam": "leem",
    "sand_median": "m50",
    "coarse_fragments": "crf, crfvol, cfvo, rock fragments, stones",
    "water_content": "vwc, volumetric water, volumetric moisture",
    "ph_water": "ph h2o, phh2o, phw, phaq, ph eau, phiho5, phihox",
    "ph_kcl": "phkc, phikcl",
    "ph_cacl2": "phca",
    "cec": "cation exchange capacity, cecph7, kak",
    "electrical_conductivity": "ec, conductivity",
    **{
        f"exchangeable_{symbol}": f"exchangeable {name}, exch {name}, exch {symbol}, ex {symbol}"
        for symbol, name in _CATIONS.items()
    },
    **{
        f"oxalate_{symbol}": f"{symbol} ox, {symbol}ox, oxalate {name}, oxalate extractable {name}"
        for symbol, name in (("al", "aluminium"), ("fe", "iron"), ("p", "phosphorus"))
    },
    # These are not built in, but users add them under these names.
    **{"zinc": "zn", "copper": "cu", "lead": "pb", "cadmium": "cd", "nickel": "ni", "chromium": "cr", "mercury": "hg"},
}
_METHODS = re.compile(
    r"(?i)leco|walkley|\bwb\b|kjeldahl|dumas|combustion|pipett?e|hydrometer|laser|siev|\bloi\b|ignition|acetate|nh4|"
    r"bacl2|icp|xrf|scheibler|\bcore\b|\biso\b|\bnen\b|\bdin\b|^1 ?: ?[\d.]+$"
)
_GRAMS_PER_MOLE = {"al": 26.9815, "ca": 40.078, "fe": 55.845, "k": 39.0983, "mg": 24.305, "mn": 54.938, "na": 22.9898}
_GRAMS_PER_MOLE |= {"p": 30.9738}
_CHARGES = {"al": 3, "ca": 2, "fe": 3, "k": 1, "mg": 2, "mn": 2, "na": 1}
_OXIDES = {"k": ("K2O", 0.5), "na": ("Na2O", 0.5), "ca": ("CaO", 1), "mg": ("MgO", 1), "p": ("P2O5", 2.5)}
"""The oxides in which labs may report an element, with the number of oxygen atoms for each atom of the element."""
_KINDS = dict.fromkeys(("clay", "silt", "sand", "loam"), BY_MASS) | {"coarse_fragments": BY_VOLUME}
_KINDS |= dict.fromkeys(("ph_water", "ph_kcl", "ph_cacl2"), ACIDITY)
"""The kind of quantity of the properties whose unit, such as % or 1, does not show it."""


def property_named(text: str, properties: dict[str, Property], unit: str | None = None) -> tuple[str, str] | None:
    """The property that a column's title or an analyte's name means, and any lab method that it names.

    A bare element such as K may be total, extractable or exchangeable, so it counts only if its `unit` shows which.
    """
    title = read_title(text)
    methods = [remark for remark in title.remarks if _METHODS.search(remark)]
    words = words_of(" ".join([title.name, *(remark for remark in title.remarks if remark not in methods)]))
    if text.lower() in properties:
        return text.lower(), ""
    for spellings in (lambda name: [name], lambda name: SYNONYMS.get(name, "").split(",")):
        for name in properties:
            if any(each and (sorted(each) == sorted(words) or "".join(each) == "".join(words))
                   for each in map(words_of, spellings(name))):  # fmt: skip
                return name, ", ".join(methods)
    stated, word = units.listed(title.unit or unit or ""), "".join(words)
    for symbol, name in _CATIONS.items():
        if word in (symbol, name) and stated and re.match(r"cmol|meq|mmol\(", stated.name):
            return f"exchangeable_{symbol}", ", ".join(methods)
    if word == "n" and stated and stated.name in ("%", "% w/w", "g/100g", "g/kg", "‰", "mg/g"):
        return "total_nitrogen", ", ".join(methods)
    return None


def conversion(measured: Property, unit: str, title: str = "") -> tuple[float, str] | None:
    """The factor from `unit` to the property's unit, with a description if it depends on chemistry, or else None.

    `title` is the column's title, which may say that the element is reported as its oxide.
    """
    stated, kind = units.listed(unit), _KINDS.get(measured.name)
    if stated and kind == ACIDITY:
        return (1.0, "") if stated.name in ("pH", "1") else None
    if stated and kind and stated.kind not in (kind, units.SHARE):
        return None
    group, _, element = measured.name.partition("_")
    if measured.name in BUILT_IN and group in ("exchangeable", "oxalate") and stated:
        charge = _CHARGES[element] if group == "exchangeable" else 1
        if stated.kind == AMOUNT and stated.name in ("mmol/kg", "mol/kg", "umol/g", "mmol/100g") and charge > 1:
            return units.required_factor(unit, measured.unit, measured.name), "of charge, not of ions"
        if by_mass := units.factor(unit, "mg/kg"):
            oxide, oxygen = _OXIDES.get(element, ("", 0))
            is_oxide = bool(oxide) and oxide.lower() in unicodedata.normalize("NFKC", title).lower()
            grams = (_GRAMS_PER_MOLE[element] + is_oxide * oxygen * 15.999) / charge
            how = f"at {grams:.4g} g for a mole of {'charge' if group == 'exchangeable' else 'the element'}"
            how = f"of {oxide}, {how}" if is_oxide else how
            return by_mass / grams * units.required_factor("mmol/kg", measured.unit, measured.name), how
    by = units.factor(unit, measured.unit, held=False)
    return (by, "") if by else None


def factor_to(measured: Property, unit: str, title: str = "") -> float | None:
    """The factor of `conversion` alone, or None if values of the property cannot be in `unit`."""
    found = conversion(measured, unit, title)
    return found[0] if found else None


def why_not(measured: Property, unit: str) -> str:
    """Why values of a property cannot be read in `unit`, with the nearest unit in which they can."""
    stated, own = units.listed(unit), units.listed(measured.unit)
    if own is None:
        return f"'{unit}' cannot be converted to {measured.unit}, the unit of {measured.name}"
    suitable = [name for sizes in units.LISTED.values() for name in sizes if factor_to(measured, name)]
    if stated is None:
        return (
            f"'{unit}' is not a unit that bis knows, and cannot be converted to {measured.unit}. "
            f"The nearest for {measured.name} is {units.nearest(unit, suitable)}"
        )
    return (
        f"'{unit}' ({stated.kind}) cannot be converted to {measured.unit}, the unit of {measured.name} "
        f"({_KINDS.get(measured.name, own.kind)}). These can: {listing(suitable, 9)}"
    )


def common_units(measured: Property) -> list[str]:
    """The other units in which sheets often hold a property without saying so, the likeliest first."""
    others = {
        "cm": ["m", "mm"],
        "um": ["mm"],
        "g/kg": ["%", "fraction", "mg/kg"],
        "%": ["fraction", "g/kg"],
        "cm3/cm3": ["%"],
        "g/cm3": ["kg/m3"],
        "cmol/kg": ["mmol(+)/kg", "mol(+)/kg", "mg/kg"],
        "mmol/kg": ["mg/kg", "g/kg", "%"],
        "mS/m": ["dS/m", "uS/cm"],
    }
    return [unit for unit in others.get(measured.unit, ()) if factor_to(measured, unit)]
