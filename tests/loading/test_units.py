"""A unit is read wherever the sheet states it, and a batch that makes no sense in the default is refused."""

import pytest
from pytest import approx
from support.sheets import AT, read, refusal

from bis.soil import units
from bis.soil.catalogue import BUILT_IN
from bis.soil.properties import Property

OC = "organic_carbon=oc"


def one(title, cell):
    return f'id,x,y,"{title}"\na,{AT},{cell}\n'


@pytest.mark.parametrize(
    ("name", "spellings"),
    {
        "% w/w": "mass %|wt%|wt.%|% (w/w)|%w/w|% by weight|weight percent|% m/m|Gew.-%",
        "% v/v": "vol %|vol%|Vol.-%|% (v/v)|% by volume",
        "g/kg": "gr/kg|g kg-1|g·kg⁻¹|g kg^-1|g.kg-1|G/KG|g C/kg|gC kg-1|g per kg|g/kg DM|g kg−1 soil|gram/kilogram",
        "g/100g": "g 100g-1|g/100 g|g (100 g)-1|g/(100 g)|g 100 g⁻¹",
        "mg/100g": "mg 100g-1|mg/100 g dry soil",
        "ug/g": "µg/g|μg g-1|ug/g",
        "meq/100g": "meq 100g-1|me/100g|mEq/100 g",
        "cmol(+)/kg": "cmolc/kg|cmol+/kg|cmol (+) kg-1|cmol(c)/kg|cmolc kg⁻¹",
        "t/ha": "ton/ha|tonnes/hectare|t C ha-1",
        "Mg/ha": "Mg ha-1|Mg/ha",
        "g/cm3": "g/cm³|g cm-3|g/cc|g/cm^3|g/ml",
        "uS/cm": "µS/cm|uS cm-1",
        "m": "m bgl|mbgl|m-mv|metres|m below surface",
        None: "g/kgs|m NAP|mg K2O/100g|cm-1|m-1|ton/acre|grains|Mg|g/10g|0.1%|",
    }.items(),
)
def test_spellings_of_a_unit(name, spellings):
    names = {text: (units.listed(text) or units.Unit(None, "", 0)).name for text in spellings.split("|")}
    assert names == dict.fromkeys(names, name)


def test_no_two_listed_units_are_spelt_alike():
    names = [name for sizes in units.LISTED.values() for name in sizes]
    assert [units.listed(name).name for name in names] == names


@pytest.mark.parametrize(
    ("option", "cell", "right"),
    [
        ("organic_carbon=v:mass %", 5, 50),
        ("cec=v:meq 100g-1", 12, 12),
        ("total_nitrogen=v:mg 100g-1", 120, 1.2),
        ("total_nitrogen=v:‰", 1.2, 1.2),
        ("ph_water=v:pH", 6.1, 6.1),
        ("water_content=v:vol %", 31, 0.31),
        ("clay=v:fraction", 0.12, 12),
        ("electrical_conductivity=v:µS/cm", 250, 25),
        ("exchangeable_k=v:mg/kg", 390.983, 1),
        ("exchangeable_ca=v:ppm", 200.39, 1),
        ("exchangeable_mg=v:mg/100g", 12.1525, 1),
        ("exchangeable_na=v:mg/kg", 229.898, 1),
        ("exchangeable_al=v:mg/kg", 89.938, 1),
        ("oxalate_fe=v:g/kg", 5.5845, 100),
    ],
)
def test_a_unit_given_as_an_option(tmp_path, option, cell, right):
    assert read(tmp_path, one("v", cell), value=option).values == approx([right], rel=1e-5)


@pytest.mark.parametrize(
    "title",
    [
        "OC (% w/w)",
        "OC %",
        "OC%",
        "%OC",
        "OC [%]",
        "oc_pct",
        "OCpct",
        "OC-%",
        "OC, %",
        "OC in %",
        "oc_g_100g",
        "OC (Walkley-Black, %)",
    ],
)
def test_a_unit_in_the_title(tmp_path, title):
    stored = read(tmp_path, one(title, 4.2), value=f"organic_carbon={title}")
    assert stored.values == [42]
    assert "from its title" in stored.said
    assert read(tmp_path, one(title, 4.2)).values == [42]


def test_cations_by_mass_say_how_they_were_converted(tmp_path):
    stored = read(tmp_path, one("K (mg/kg)", 150), value="exchangeable_k=K (mg/kg)")
    assert (stored.values, "39.1 g for a mole of charge" in stored.said) == ([approx(0.38365, rel=1e-4)], True)
    oxide = read(tmp_path, one("K2O (mg/100g)", 47.098), value="exchangeable_k=K2O")
    assert oxide.values == [approx(1, rel=1e-4)]


@pytest.mark.parametrize(
    "sheet",
    [
        f"id,x,y,oc\n,m,m,%\na,{AT},4.2\n",
        f"id,x,y,oc\n-,(m),(m),(g/100g)\n\na,{AT},4.2\n",
        f"id,x,y,oc\nUnits,,,%\na,{AT},4.2\n",
        f"id,x,y,oc\ntext,metres,metres,percent\na,{AT},4.2\n",
        f"Lab report\n,m,m,%\nid,x,y,oc\na,{AT},4.2\n",
        f"id,x,y,oc\n,,,LECO\n,,,%\na,{AT},4.2\n",
        f"id,x,y,oc,unit\na,{AT},4.2,%\n",
        f"id,x,y,oc,\na,{AT},4.2,%\n",
        f"id,x,y,Units,oc\na,{AT},%,4.2\n",
        f"id,x,y,oc,clay,clay_unit,oc_unit\na,{AT},4.2,120,g/kg,%\n",
        f"id,x,y,clay,unit,oc,unit\na,{AT},120,g/kg,4.2,%\n",
        f"id,x,y,oc\na,{AT},4.2%\n",
        f"id,x,y,oc\na,{AT},42000 mg/kg\n",
        f"id,x,y,unit,oc\na,{AT},Hn21,42\n",
    ],
)
def test_a_unit_in_another_row_column_or_the_cell(tmp_path, sheet):
    assert read(tmp_path, sheet, value=OC).values == [42]


def test_each_row_may_have_its_own_unit(tmp_path):
    sheet = f"id,x,y,oc,sd,unit\na,{AT},4.2,0.1,%\nb,{AT},42,1,g kg-1\nc,{AT},,,\n"
    stored = read(tmp_path, sheet, value=OC, sd="organic_carbon=sd", unit_column="unit")
    assert (stored.values, list(stored.rows.sd)) == ([42, 42], [1, 1])
    assert read(tmp_path, sheet, value=OC, sd="organic_carbon=sd").values == [42, 42]
    assert read(tmp_path, f"id,x,y,oc,unit\na,{AT},4.2,%\nb,{AT},3,\n", value=OC).values == [42, 30]


def test_a_heading_over_several_columns(tmp_path):
    sheet = f"id,x,y,Depth (m),,Cations (mg/kg),\n,,,top,bottom,Ca,K\na,{AT},0,0.3,200.39,390.983\n"
    stored = read(tmp_path, sheet, value=["exchangeable_ca=Ca", "exchangeable_k=K"])
    assert stored.layers == [approx((0, 30, 1))] * 2
    sheet = f",,,Texture (%),,\nid,x,y,sand,clay,oc\na,{AT},60,12,24\n"
    assert read(tmp_path, sheet, value="clay=clay").values == [12]
    assert "may or may not come under the heading in %" in refusal(tmp_path, sheet, value=OC)
    assert read(tmp_path, sheet, value=f"{OC}:g/kg").values == [24]


@pytest.mark.parametrize("sheet", [one("oc (%)", 4.2), f"id,x,y,oc,unit\na,{AT},4.2,%\n", one("oc", "4.2%")])
def test_an_option_overrules_the_file_with_a_warning_that_quotes_both(tmp_path, sheet):
    stored = read(tmp_path, sheet, value=f"{OC}:g/kg")
    (warning,) = [line for line in stored.said.splitlines() if line.startswith("Warning")]
    assert (stored.values, "in %" in warning, "in g/kg" in warning) == ([4.2], True, True)
    assert "Warning" not in read(tmp_path, sheet, value=f"{OC}:wt%").said


@pytest.mark.parametrize(
    ("sheet", "value", "words"),
    [
        (one("v", 4), "organic_carbon=v:g/kgs", "The nearest for organic_carbon is g/kg"),
        (one("v", 4), "organic_carbon=v:oz/lb", "not a unit that bis knows"),
        (one("v", 4), "organic_carbon=v:vol %", "share by volume"),
        (one("v", 4), "water_content=v:g/g", "share by mass"),
        (one("v", 4), "coarse_fragments=v:% w/w", "share by mass"),
        (one("v", 4), "ph_water=v:%", "cannot be converted"),
        (one("v", 4), "cec=v:mg/kg", "cannot be converted"),
        (one("oc (mg/L)", 4), OC, "mass per volume"),
        (one("oc g/kgs", 4), "organic_carbon=oc g/kgs", "nearest"),
        (one("oc (% of LOI)", 4), OC, "not a unit that bis knows"),
        (one("peat (fathoms)", 4), "peat_thickness=peat", "fathoms"),
        (f"id,x,y,oc\na,{AT},4\n,,,%\n", OC, "among its numbers"),
        ("All results in mg/kg\n" + one("oc", 400), OC, "other values in mg/kg"),
        (f"id,x,y,oc\n,m,m,spoons\na,{AT},4\n", OC, "spoons"),
        (f"id,x,y,oc (g/kg),unit\na,{AT},4,%\n", OC, "in % according to the column 'unit', and in g/kg according"),
        (f"id,x,y,oc,unit\na,{AT},4,%\nb,{AT},3,%\nc,{AT},30,\n", OC, "has no unit"),
        (f"id,x,y,oc\na,{AT},4%\nb,{AT},0.03\n", OC, "has no unit"),
        (f"id,x,y,oc,n,unit\na,{AT},4,0.3,%\n", OC, "has no unit"),
        (f"id,x,y,oc (%)\na,{AT},4\nid,x,y,oc (g/kg)\nb,{AT},30\n", OC, "second header"),
    ],
)
def test_a_unit_that_is_unknown_unfit_or_in_doubt_is_refused(tmp_path, sheet, value, words):
    assert words in refusal(tmp_path, sheet, value=value)


@pytest.mark.parametrize(
    ("name", "cells", "unit", "first"),
    [
        ("clay", [0.12, 0.35, 0], "fraction", 12),
        ("clay", [406, 250, 80], "g/kg", 40.6),
        ("peat_thickness", [0.35, 1.2, 4], "m", 35),
        ("organic_carbon", [0.024, 0.03], "fraction", 24),
        ("total_nitrogen", [0.12, 0.2], "%", 1.2),
        ("water_content", [31, 25, 0.8], "%", 0.31),
        ("bulk_density", [1400, 1250], "kg/m3", 1.4),
    ],
)
def test_a_batch_that_only_makes_sense_in_another_unit(tmp_path, name, cells, unit, first):
    sheet = "id,x,y,v\n" + "".join(f"p{n},{AT},{cell}\n" for n, cell in enumerate(cells))
    assert f"--value {name}=v:{unit}" in refusal(tmp_path, sheet, value=f"{name}=v")
    assert read(tmp_path, sheet, value=f"{name}=v:{unit}").values[0] == first


def test_small_values_load_once_their_unit_is_stated(tmp_path):
    assert (
        read(tmp_path, one("clay (%)", 0.5)).values == read(tmp_path, one("c", 0.5), value="clay=c:%").values == [0.5]
    )
    assert read(tmp_path, one("clay_fraction", 0.5)).values == read(tmp_path, one("clay fraction", 50)).values == [50]
    assert "were assumed: clay in %" in read(tmp_path, one("clay", 12)).said


def test_units_that_a_database_holds_keep_working(tmp_path):
    added_properties = {
        "worms": Property("worms", "worms/m2"),
        "rain": Property("rain", "mm/year"),
        "stock": Property("stock", "t/ha"),
    }
    options = {"properties": BUILT_IN | added_properties}
    assert read(tmp_path, one("worms (worms/m2)", 40), **options).values == [40]
    assert read(tmp_path, one("v", "40 worms/m2"), value="worms=v:worms/m2", **options).values == [40]
    assert read(tmp_path, one("v", 0.8), value="rain=v:m/year", **options).values == [800]
    assert read(tmp_path, one("v", 50), value="stock=v:ton/ha", **options).values == [50]
    assert units.factor("yard", "m") == 0.9144  # of a stored raster
