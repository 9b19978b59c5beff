"""The units in which a property can be given, and the chemistry that converts some of them."""

import unicodedata

from bis.errors import listing
from bis.soil import units
from bis.soil.catalogue import BUILT_IN
from bis.soil.properties import Property
from bis.soil.units import ACIDITY, BY_MASS, BY_VOLUME

_GRAMS_PER_MOLE = {"al": 26.9815, "ca": 40.078, "fe": 55.845, "k": 39.0983, "mg": 24.305, "mn": 54.938, "na": 22.9898}
_GRAMS_PER_MOLE |= {"p": 30.9738}
_OXYGEN_GRAMS_PER_MOLE = 15.999
_CHARGES = {"al": 3, "ca": 2, "fe": 3, "k": 1, "mg": 2, "mn": 2, "na": 1}
_AMBIGUOUS_AMOUNTS = ("mmol/kg", "mol/kg", "umol/g", "mmol/100g")
"""The units that may count ions or their charge. They are read as charge, and the user is told so."""
_OXIDES = {"k": ("K2O", 0.5), "na": ("Na2O", 0.5), "ca": ("CaO", 1), "mg": ("MgO", 1), "p": ("P2O5", 2.5)}
"""The oxides in which labs may report an element, with the number of oxygen atoms for each atom of the element."""
_KINDS = dict.fromkeys(("clay", "silt", "sand", "loam"), BY_MASS) | {"coarse_fragments": BY_VOLUME}
_KINDS |= dict.fromkeys(("ph_water", "ph_kcl", "ph_cacl2"), ACIDITY)
"""The kind of quantity of the properties whose unit, such as % or 1, does not show it."""


def conversion(measured: Property, unit: str, title: str = "") -> tuple[float, str] | None:
    """The factor from `unit` to the property's unit, with a description if it depends on chemistry, or else None.

    `title` is the column's title, which may say that the element is reported as its oxide.
    """
    stated, kind = units.listed(unit), _KINDS.get(measured.name)
    if stated and kind == ACIDITY:
        return (1.0, "") if stated.name in ("pH", "1") else None
    if stated and kind and stated.kind not in (kind, units.SHARE):
        return None
    extraction, _, element = measured.name.partition("_")
    if measured.name in BUILT_IN and extraction in ("exchangeable", "oxalate") and stated:
        counts_charge = extraction == "exchangeable"
        if counts_charge and _CHARGES[element] > 1 and stated.name in _AMBIGUOUS_AMOUNTS:
            return units.required_factor(unit, measured.unit, measured.name), "of charge, not of ions"
        if to_mg_per_kg := units.factor(unit, "mg/kg"):
            grams_per_mole, description = _molar_mass(element, counts_charge, title)
            from_mmol_per_kg = units.required_factor("mmol/kg", measured.unit, measured.name)
            return to_mg_per_kg / grams_per_mole * from_mmol_per_kg, description
    factor = units.factor(unit, measured.unit, held=False)
    return (factor, "") if factor else None


def _molar_mass(element: str, counts_charge: bool, title: str) -> tuple[float, str]:
    """The grams that a lab reports for a mole of an element or of its charge, and that fact in words."""
    oxide, oxygen_atoms = _OXIDES.get(element, ("", 0))
    is_oxide = bool(oxide) and oxide.lower() in unicodedata.normalize("NFKC", title).lower()
    grams = _GRAMS_PER_MOLE[element]
    if is_oxide:
        grams += oxygen_atoms * _OXYGEN_GRAMS_PER_MOLE
    if counts_charge:
        grams /= _CHARGES[element]
    description = f"at {grams:.4g} g for a mole of {'charge' if counts_charge else 'the element'}"
    return grams, f"of {oxide}, {description}" if is_oxide else description


def factor_to(measured: Property, unit: str, title: str = "") -> float | None:
    """The factor of `conversion` alone, or None if values of the property cannot be in `unit`."""
    converted = conversion(measured, unit, title)
    return converted[0] if converted else None


def why_not(measured: Property, unit: str) -> str:
    """Why values of a property cannot be read in `unit`, with the nearest unit in which they can."""
    stated, stored = units.listed(unit), units.listed(measured.unit)
    if stored is None:
        return f"'{unit}' cannot be converted to {measured.unit}, the unit of {measured.name}"
    suitable = [name for sizes in units.LISTED.values() for name in sizes if factor_to(measured, name)]
    if stated is None:
        return (
            f"'{unit}' is not a unit that bis knows, and cannot be converted to {measured.unit}. "
            f"The nearest for {measured.name} is {units.nearest(unit, suitable)}"
        )
    return (
        f"'{unit}' ({stated.kind}) cannot be converted to {measured.unit}, the unit of {measured.name} "
        f"({_KINDS.get(measured.name, stored.kind)}). These can: {listing(suitable, 9)}"
    )


def common_units(measured: Property) -> list[str]:
    """The other units in which sheets often hold a property without saying so, the likeliest first."""
    usual_in_sheets = {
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
    return [unit for unit in usual_in_sheets.get(measured.unit, ()) if factor_to(measured, unit)]
