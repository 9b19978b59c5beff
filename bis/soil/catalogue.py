"""The built-in properties: their definitions, and the names that labs give them."""

from bis.soil.properties import Property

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
BUILT_IN = {definition[0]: Property(*definition[:-1]) for definition in _DEFINITIONS}
"""The properties that every database has, by name."""
DESCRIPTIONS = {definition[0]: definition[-1] for definition in _DEFINITIONS}
"""What each built-in property is, in a line."""

# Visschers, Finke and de Gruijter, Eq. 1.
_AS_P2O5_KG_PER_HA = 7.1  # from mmol/kg x cm x g/cm3
_SORBING_SHARE = 0.5  # a mole of oxalate-extractable Al or Fe binds half a mole of phosphate
_SORBENTS = dict.fromkeys(("oxalate_al", "oxalate_fe"), _SORBING_SHARE * _AS_P2O5_KG_PER_HA)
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
        {"sum": {"oxalate_p": 100 * _AS_P2O5_KG_PER_HA}, "per": _SORBENTS, "dated_by": "oxalate_p"} | _ABOVE_THE_WATER,
    ),
)
"""Properties that follow from others, with their descriptions and derivations: see sql/1_field/5_derived.sql."""

CATIONS = {
    "al": "aluminium",
    "ca": "calcium",
    "fe": "iron",
    "k": "potassium",
    "mg": "magnesium",
    "mn": "manganese",
    "na": "sodium",
}
"""The exchangeable cations, by their symbols."""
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
        for symbol, name in CATIONS.items()
    },
    **{
        f"oxalate_{symbol}": f"{symbol} ox, {symbol}ox, oxalate {name}, oxalate extractable {name}"
        for symbol, name in (("al", "aluminium"), ("fe", "iron"), ("p", "phosphorus"))
    },
    # These are not built in, but users add them under these names.
    **{"zinc": "zn", "copper": "cu", "lead": "pb", "cadmium": "cd", "nickel": "ni", "chromium": "cr", "mercury": "hg"},
}
"""The titles under which sheets hold each property, separated by commas."""
