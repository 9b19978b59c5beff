"""Which property and unit a column holds, and how sure that is. The sheets are made up, with real titles."""

import pandas as pd
import pytest
from support.sheets import AT, read, refusal

from bis.formats.cells.titles import read_title
from bis.formats.finder.property_titles import property_named, title_meanings
from bis.formats.sheets.judged_columns import column_verdicts
from bis.formats.sheets.layout import find_layouts
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.value_proposals import propose_values, value_options
from bis.formats.tables.table import Table
from bis.formats.tables.table_files import read_table
from bis.messages import COMMAND_LINE
from bis.soil.catalogue import BUILT_IN
from bis.soil.properties import Property

NAMED = {
    "organic_carbon": "oc_usda.c729_w.pct|oc_iso.10694_w.pct|Org. C %|carbon_organic|lyr_c_org|TOC Walkley-Black (%)",
    "organic_matter": "om_r|fraction_organic_matter|Organic Matter LOI %|organicmattercontent",
    "total_nitrogen": "n.tot_usda.a623_w.pct|TotalN|N Kjeldahl (g/kg)|TNConc|N LECO %",
    "clay": "clay.tot_usda.a334_w.pct|clay_tot_psa (percent)|claytotal_r|Clay (<2 µm) %|clay_0-0.002",
    "silt": "silt_2_50|Silt 2-63 µm|silt_0.002-0.05|limo_2_50",
    "peat_thickness": "torvdybde_cm|Torvdjup (m)|épaisseur de tourbe",
    "bulk_density": "bd_usda.a4_g.cm3|db_od|dbthirdbar_r|BlkDens|bd_samp (g cm-3)|dry_bulk_density|"
    "Densidad aparente|BD_reported",
    "ph_water": "ph.h2o_usda.a268_index|ph1to1h2o_r|pH (1:2.5 H2O)|pH 1:5 water|pH_in_H2O|pH_H20|pH em H2O|pH en agua",
    "ph_cacl2": "ph01mcacl2_r|pH 0.01M CaCl2|pH(CaCl2)|ph_cacl",
    "cec": "cec7_r|CecSoil|cec_nh4|CEC at pH 7|cat_exch (cmol H+ kg-1)",
    "exchangeable_ca": "ca.ext_usda.a722_cmolc.kg|ExCa|Ca me%|ca_nh4_ph_7",
    "exchangeable_mg": "Mg_cmolc_kg|Exch. Mg",
    "oxalate_al": "Ox_Al|al.ox_usda.a59_w.pct",
    "coarse_fragments": "fragvoltot|Stones >2mm (% vol)|total_frags_pct",
    "water_content": "Moisture (% v/v)|vwc_m3m3",
    "electrical_conductivity": "ec_usda.a364_ds.m|EC 1:5 (dS/m)|ECe|Soluble salts mmho/cm",
}
SOMETHING_ELSE = (
    "Fine sand (%)|sandvf_r|silt_c_psa|Coarse silt|Sand 50-250 um (%)|Silt (20-50 µm)|Clay <0.2 µm|Stones 20-75 mm|"
    "Inorganic carbon (%)|TicConc|SOC_stock|TocStock|OC_sd|clay_pred|claytotal_h|C/N|c_to_n|cec7_clay|NO3-N (mg/kg)|"
    "clay_class|oc_flag|log..oc_usda.c729_w.pct|Particle density|Wet bulk density|Buffer pH|Total K (mg/kg)|"
    "Hydraulic conductivity|water dispersible clay|Water depth|loamcontent10p|Al saturation (%)|"
    "limon_fin|areia grossa|leaf_total_N|EC_em_sd|fsand|Cond [mS/m]|ECa (mS/m)"
)
TEXTURE = {"clay": [12, 30, 8], "silt": [28, 40, 12], "sand": [60, 30, 80]}


def table_of(columns):
    return Table.of("sheet", pd.DataFrame(columns), separator=",")


def proposed(columns):
    """The options of the printed command, and the questions by column."""
    texts, questions = value_options(table_of(columns), BUILT_IN, (), Mapping())
    return list(texts), {question.column: question for question in questions}


def taken_unasked(columns):
    verdicts = column_verdicts(table_of(columns), BUILT_IN, (), Mapping())
    return [verdict.title.text for verdict in verdicts if verdict.is_taken_unasked]


@pytest.mark.parametrize("name", NAMED)
def test_a_title_is_read_by_its_words(name):
    named = {text: property_named(read_title(text), BUILT_IN) for text in NAMED[name].split("|")}
    assert named == dict.fromkeys(named, BUILT_IN[name])


def test_a_part_a_statistic_or_another_quantity_is_not_the_property():
    assert [text for text in SOMETHING_ELSE.split("|") if title_meanings(read_title(text), BUILT_IN)] == []


def test_a_users_own_property_comes_before_a_guess():
    properties = BUILT_IN | {name: Property(name, "%") for name in ("total_carbon", "fine_sand")}
    for text, name in {"c.tot_usda.a622_w.pct": "total_carbon", "Sand, fine (%)": "fine_sand"}.items():
        assert property_named(read_title(text), properties).name == name


@pytest.mark.parametrize(
    ("title", "cells", "words"),
    [
        ("Soil_Stones", [1, 2, 4], "codes of classes"),
        ("OM", [1, 2, 2, 3, 1, 3], "codes of classes"),
        ("Total C (%)", [1.2, 3.4], "without carbonates"),
        ("fraction_carbon", [0.12, 0.2], "may be total carbon"),
        ("SOC_maom (g/kg)", [12, 15], "'maom' may make it something else"),
        ("cf_usda.c236_w.pct", [12, 30], "share by mass"),
        ("Stones by weight", [12, 30], "is by weight"),
        ("Moisture (%)", [12, 30], "may be by weight"),
        ("K (mg/kg)", [120, 300], "total or extractable"),
        ("pH_H2O_lab", [58, 61, 70], "fit no usual unit"),
        ("Sand", [-0.8, 1.3, 0.2, -1.4], "fit no usual unit"),
        ("coarseFrag5To20", [12, 30], "may be of particle sizes"),
        ("OC_final (%)", [1.2, 3], "'final' may make it something else"),
        ("cecdNh4", [12, 30], "'d' may make it something else"),
        ("CEC_eff (cmol/kg)", [12, 30], "at the soil's own pH"),
        ("CaCO3", [2.5, 14], "unit is unclear"),
    ],
)
def test_what_is_only_possible_is_left_out_with_a_question(title, cells, words):
    texts, questions = proposed({title: cells})
    assert (texts, taken_unasked({title: cells})) == ([], ["Sand"] if title == "Sand" else [])  # which is refused
    assert words in questions[title].said(COMMAND_LINE)


def test_a_size_class_beside_its_sisters_is_not_the_whole():
    classes = {"gravel (%)": [20, 25], "cobbles (%)": [0, 15], "stones (%)": [0, 12]}
    texts, questions = proposed(classes)
    assert (texts, taken_unasked(classes), questions["stones (%)"].answers) == ([], [], ())
    assert proposed(classes | {"fragvoltot": [20, 52]})[0] == ["coarse_fragments=fragvoltot"]
    assert taken_unasked({"stones (%)": [0, 12]}) == ["stones (%)"]
    assert taken_unasked({"Silt 2-20 µm (%)": [12], "Silt 20-50 µm (%)": [9]}) == []
    assert taken_unasked({"Silt 2-20 µm (%)": [12], "Sand 20-2000 µm (%)": [60]}) != []


@pytest.mark.parametrize(("factor", "unit"), [(1, ""), (10, ":g/kg"), (0.01, ":fraction")])
def test_fractions_that_add_up_settle_each_others_unit(factor, unit):
    columns = {f"{name}_tot_psa": [round(share * factor, 2) for share in shares] for name, shares in TEXTURE.items()}
    assert proposed(columns) == ([f"{name}={name}_tot_psa{unit}" for name in TEXTURE], {})
    assert taken_unasked(columns) == ([] if unit else list(columns))


@pytest.mark.parametrize("prefix", ["T_", "psa a"])
def test_an_unknown_word_is_outweighed_by_the_neighbours_but_still_asked_about(prefix):
    columns = {f"{prefix}{name}": shares for name, shares in TEXTURE.items()}
    texts, questions = proposed(columns)
    assert (texts, list(questions)) == ([f"{name}={prefix}{name}" for name in TEXTURE], list(columns))
    assert taken_unasked(columns) == []


@pytest.mark.parametrize(
    ("neighbours", "right"),
    [
        ({}, []),
        ({"Total N (%)": [0.04, 0.05, 0.07]}, ["organic_carbon=OC:g/kg"]),
        ({"Total N (%)": [0.4, 0.5, 0.7]}, ["organic_carbon=OC:%"]),
        ({"OM (%)": [8, 9.5, 13]}, ["organic_carbon=OC:%"]),
    ],
)
def test_carbon_takes_its_unit_from_nitrogen_or_organic_matter(neighbours, right):
    texts, _ = proposed({"OC": [4.5, 5.2, 7.1]} | neighbours)
    assert [text for text in texts if "=OC" in text] == right


def test_a_word_that_is_cut_short_is_likely_beside_one_in_full():
    columns = {"BULK_DEN": [1.3, 1.5], "CARB_ORG (%)": [1.2, 2], "DEN": [1.3, 1.5], "TOT_SIL (%)": [30, 40]}
    texts, questions = proposed(columns)
    assert texts == ["bulk_density=BULK_DEN", "organic_carbon=CARB_ORG (%)"]
    assert (list(questions), taken_unasked(columns)) == (["BULK_DEN", "CARB_ORG (%)"], [])


def test_the_name_of_the_layer_is_no_doubt_but_minerals_beside_clay_are():
    columns = {f"Top5_{name} (%)": [2.5, 12] for name in ("Quartz", "Tot_Clay", "C_Org")}
    assert proposed(columns)[0] == []
    texts, questions = proposed(columns | {"Top5_Depth": "0-5"})
    assert texts == ["organic_carbon=Top5_C_Org (%)"]
    assert "clay minerals" in questions["Top5_Tot_Clay (%)"].said(COMMAND_LINE)


def test_fine_silt_beside_all_the_silt_is_left_out():
    assert proposed({"limo_2_20 (%)": [12, 20], "limo_2_50 (%)": [30, 45]})[0] == ["silt=limo_2_50 (%)"]


def test_bulk_density_tells_peat_in_percent_from_a_mineral_soil():
    organic_matter = {"OM": [62.5, 88, 91]}
    assert proposed(organic_matter)[0] == []
    assert "organic_matter=OM:%" in proposed(organic_matter | {"BD": [0.21, 0.12, 0.1]})[0]
    assert "organic_matter=OM:g/kg" in proposed(organic_matter | {"BD": [1.21, 1.1, 1.05]})[0]


def test_a_loose_name_is_borne_out_by_its_neighbours():
    carbon = {"OC": [22.4, 131, 9.5, 40]}
    assert "total_nitrogen=N:g/kg" in proposed(carbon | {"N": [2.1, 9.8, 1, 3.3]})[0]
    assert proposed(carbon | {"N": [30, 12, 41, 25]})[0] == ["organic_carbon=OC:g/kg"]
    marsh = {"fraction_organic_matter": [0.2, 0.45, 0.08], "fraction_carbon": [0.085, 0.21, 0.03]}
    assert proposed(marsh)[0] == ["organic_matter=fraction_organic_matter", "organic_carbon=fraction_carbon"]
    bases = {"Ca": [6.2, 8], "Mg": [1.5, 2.2], "K": [0.3, 0.5]}
    assert "exchangeable_k=K" in proposed(bases | {"CEC": [12, 15.5]})[0]
    assert proposed({"Ca": [1240, 1600], "Mg": [180, 260], "K": [120, 190], "CEC": [12, 15.5]})[0] == ["cec=CEC"]


def test_two_columns_for_one_property_are_a_question():
    equals = {"OC Walkley-Black (%)": [1.2], "OC LECO (%)": [1.5]}
    texts, questions = proposed(equals)
    assert (texts, list(questions), taken_unasked(equals)) == ([], list(equals), [])
    densities = {"db_13b": [1.3], "db_od": [1.45]}
    texts, questions = proposed(densities)
    assert (texts, list(questions), taken_unasked(densities)) == (["bulk_density=db_od"], list(densities), [])
    assert proposed({"oc (percent)": [1.2], "soc (g cm-2)": [0.3]}) == (["organic_carbon=oc (percent)"], {})
    assert proposed({"OC": [122.0, 18], "OC (20-30 cm)": [110.0, 9]})[0] == ["organic_carbon=OC:g/kg"]


def test_a_remark_in_prose_and_a_unit_in_words():
    title = "Bulk density (corrected for coarse material) (in gramsPerCentimeterCubed)"
    texts, questions = proposed({title: [1.3]})
    assert (texts, list(questions), read_title(title).unit) == ([f"bulk_density={title}"], [title], "g/cm3")


def test_a_title_with_other_depths_than_the_rows_is_left_out():
    table = table_of(
        {"x": [1, 2, 3], "y": [1, 2, 3], "clay": [12, 15, 20], "BD 0-10": [1.2, 1.3, 1.1], "depth": "0-20"}
    )
    layouts, _ = find_layouts([table], Mapping(), BUILT_IN, profiles=False)
    mapping, questions = propose_values([table], layouts, Mapping(), BUILT_IN)
    assert (mapping.value, [question.column for question in questions]) == (("clay=clay",), ["BD 0-10"])


def test_a_load_takes_what_is_sure_and_says_what_it_left(tmp_path):
    stored = read(tmp_path, f"id,x,y,oc_usda.c729_w.pct,bd,TN,stones\na,{AT},1.5,1.31,0.12,3\n")
    assert dict(zip(stored.rows.property, stored.values, strict=True)) == {"bulk_density": 1.31, "organic_carbon": 15}
    assert "not sure: 'TN' (total_nitrogen)" in stored.said


def test_a_column_that_nobody_asked_for_does_not_get_the_load_refused(tmp_path):
    assert read(tmp_path, f"id,x,y,clay,bd\na,{AT},12,1.31\nb,{AT},14,-9999\n").values == [12, 14]


def test_a_propertys_own_name_keeps_its_unit_with_a_warning_if_another_fits_better(tmp_path):
    stored = read(tmp_path, f"id,x,y,organic_carbon\na,{AT},1.5\nb,{AT},2.1\n")
    assert stored.values == [1.5, 2.1]
    assert "Say which with --value organic_carbon=organic_carbon:%" in stored.said


def test_a_declared_column_that_may_be_by_weight_is_taken_with_a_warning(tmp_path):
    stored = read(tmp_path, f"id,x,y,Water content (%)\na,{AT},25\n")
    assert (stored.values, "does not say that it is by volume" in stored.said) == ([0.25], True)


def test_analytes_are_judged_as_columns_are(tmp_path):
    results = [
        "Organic Carbon Walkley Black,1.5,%",
        "pH 1:5 water,6.1,",
        "Sand 50-250 um,20,%",
        "Total C,1.9,%",
        "Zn,4,ppm",
    ]
    sheet = "id,x,y,analyte,result,unit\n" + "".join(f"a,{AT},{result}\n" for result in results)
    assert "no property 'Sand 50-250 um'" in refusal(tmp_path, sheet)
    table = read_table(tmp_path / "sheet.csv", Mapping(), Mapping().wanted(list(BUILT_IN)))
    layouts, _ = find_layouts([table], Mapping(), BUILT_IN, profiles=False)
    mapping, questions = propose_values([table], layouts, Mapping(), BUILT_IN)
    assert (mapping.ignore, len(questions)) == (("Sand 50-250 um", "Total C", "Zn"), 1)
    assert read(tmp_path, sheet, ignore=mapping.ignore).values == [15, 6.1]


def test_an_analyte_whose_name_ends_like_a_unit(tmp_path):
    assert read(tmp_path, f"id,x,y,analyte,result\na,{AT},pH 1:1,6.1\n", analyte="ph_water=pH 1:1").values == [6.1]
