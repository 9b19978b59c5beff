"""The codes by which WoSIS knows its properties."""

from bis.soil.code_lists import STANDARD
from bis.soil.properties import Property

_EXTRA = {
    "totc": ("total_carbon", "g/kg", "Total carbon"),
    "ecec": ("effective_cec", "cmol/kg", "Effective cation exchange capacity"),
    "cecph8": ("cec_ph8", "cmol/kg", "Cation exchange capacity at pH 8"),
    "cfgr": ("coarse_fragments_by_mass", "%", "Fragments over 2 mm, by mass"),
    "phnf": ("ph_naf", "1", "pH in NaF"),
    **dict.fromkeys(("phetb1", "phpbyi"), ("phosphorus_bray_1", "mg/kg", "Phosphorus by Bray 1")),
    **dict.fromkeys(("phetm3", "phpmh3"), ("phosphorus_mehlich_3", "mg/kg", "Phosphorus by Mehlich 3")),
    **dict.fromkeys(("phetol", "phpols"), ("phosphorus_olsen", "mg/kg", "Phosphorus by Olsen")),
    "phprtn": ("phosphorus_retention", "%", "Phosphorus retention"),
    "phptot": ("total_phosphorus", "mg/kg", "Total phosphorus"),
    "phpwsl": ("phosphorus_water_soluble", "mg/kg", "Phosphorus that is soluble in water"),
    **{
        f"elco{n}": (f"ec_1_to_{n / 10:g}".replace(".", "_"), "dS/m", f"Conductivity at 1:{n / 10:g}")
        for n in (20, 25, 50)
    },
    **{
        f"bdws{end}": ("bulk_density_whole_soil", "g/cm3", "Bulk density of the whole soil, with its stones")
        for end in ("33", "ad", "fm", "od", "ns")
    },
    **{
        f"w{kind}{kpa:04}": (f"water_by_{basis}_{kpa}_kpa", unit, f"Water retained at {kpa} kPa, by {basis}")
        for kind, basis, unit in (("g", "mass", "g/100g"), ("v", "volume", "% v/v"))
        for kpa in (6, 10, 33, 100, 200, 500, 1500)
    },
}
"""By their WoSIS codes, the properties that are not built in: the name, the unit and the description of each."""
_BUILT_IN = {
    **{name: (name, "%") for name in ("clay", "silt", "sand")},
    **{"orgc": ("organic_carbon", "g/kg"), "orgm": ("organic_matter", "g/kg"), "nitkjd": ("total_nitrogen", "g/kg")},
    **{"phaq": ("ph_water", "1"), "phkc": ("ph_kcl", "1"), "phca": ("ph_cacl2", "1"), "cecph7": ("cec", "cmol/kg")},
    **{"tceq": ("calcium_carbonate", "g/kg"), "cfvo": ("coarse_fragments", "%")},
    "elcosp": ("electrical_conductivity", "dS/m"),
    **{f"bdfi{end}": ("bulk_density", "g/cm3") for end in ("33", "ad", "fm", "od", "ns")},
}
CODES = _BUILT_IN | {code: row[:2] for code, row in _EXTRA.items()}
"""The name and the unit of each code's property."""
PROPERTIES = {name: Property(name, unit, 0) for name, unit, _ in _EXTRA.values()} | {"wrb_group": STANDARD["wrb_group"]}
DESCRIPTIONS = {name: about for name, _, about in _EXTRA.values()}
