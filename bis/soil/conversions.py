"""The units in which a property can be given, and the chemistry that converts some of them."""

import unicodedata

from bis.errors import listing
from bis.soil import units
from bis.soil.catalogue import BUILT_IN
from bis.soil.properties import Property
from bis.soil.units import ACIDITY, AMOUNT, BY_MASS, BY_VOLUME

_GRAMS_PER_MOLE = {"al": 26.9815, "ca": 40.078, "fe": 55.845, "k": 39.0983, "mg": 24.305, "mn": 54.938, "na": 22.9898}
_GRAMS_PER_MOLE |= {"p": 30.9738}
_CHARGES = {"al": 3, "ca": 2, "fe": 3, "k": 1, "mg": 2, "mn": 2, "na": 1}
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
