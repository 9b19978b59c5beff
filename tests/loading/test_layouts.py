"""Long tables, depths in titles and in one cell, what is written once, repeats, composite horizons and dates."""

import itertools

import pandas as pd
import pytest
from pytest import approx
from support.sheets import AT, read, refusal

CLAY = "clay=clay"
TWO = [(0, 30, 12), (30, 60, 15)]
LONG = f"id,x,y,analyte,qualifier,result,units\na,{AT},organic_carbon,,2.4,%\na,{AT},total_nitrogen,<,500,mg/kg\n"


def dates(stored):
    return [
        (None if pd.isna(day) else str(day.date()), None if pd.isna(day) else precision)
        for day, precision in zip(stored.rows.observed_on, stored.rows.date_precision, strict=True)
    ]


@pytest.mark.parametrize(
    "sheet",
    [
        LONG,
        f"id,x,y,Parameter,Result,UoM,Flag\na,{AT},TOC,2.4,% w/w,\na,{AT},Total N,500,mg kg-1,U\n",
        f'id,x,y,Determinand,Value,Unit\na,{AT},"Carbon, organic",2.4,%\na,{AT},Nitrogen (Kjeldahl),<500,ppm\n',
        f"id,x,y,variable,value\na,{AT},OC (%),2.4\na,{AT},N (g/kg),<0.5\n",
        f"id,x,y,test,result,unit,LOD\na,{AT},orgc,2.4,%,0.1\n,,,nitkjd,ND,mg/kg,500\n",
        f"id,x,y,what,result\na,{AT},OC (%),2.4\na,{AT},TN (g/kg),<0.5\n",
        f"id,x,y,analyte,result (%)\na,{AT},SOC,2.4\na,{AT},TN,<0.05\n",
    ],
)
def test_a_row_for_each_result(tmp_path, sheet):
    assert read(tmp_path, sheet).values == [24, -0.5]


def test_analytes_that_are_unknown_or_ambiguous_are_asked_about(tmp_path):
    sheet = LONG + f"a,{AT},pH,,6.1,pH\na,{AT},K,,390.983,mg/kg\na,{AT},Sand (fine),,20,%\n"
    message = refusal(tmp_path, sheet)
    for words in ("ph_water, ph_kcl or ph_cacl2", "--analyte PROPERTY=K,", "--ignore 'Sand (fine)'"):
        assert words in message
    stored = read(tmp_path, sheet, analyte=["ph_kcl=pH", "exchangeable_k=K"], ignore="sand (fine)")
    assert stored.values == approx([1, 24, 6.1, -0.5])
    assert "Analytes not loaded: Sand (fine) (1 row)" in stored.said


def test_naming_the_column_of_results_takes_only_that_propertys_rows(tmp_path):
    for value in ("organic_carbon=result", "organic_carbon=organic_carbon"):
        stored = read(tmp_path, LONG, value=value)
        assert (stored.values, "not loaded: total_nitrogen" in stored.said) == ([24], True)
    assert "no rows of clay" in refusal(tmp_path, LONG, value="clay=result")
    sheet = f"id,x,y,qualifier,result,units\na,{AT},,2.4,%\nb,{AT},<,5,g/kg\n"
    assert read(tmp_path, sheet, value="organic_carbon=result").values == [24, -5]


def test_a_table_as_wosis_delivers_it(tmp_path):
    sheet = (
        "profile_id,layer_id,upper_depth,lower_depth,value,method_options,value_avg,date,longitude,latitude\n"
        '7,1,0,30,{12},"{pipette}",12,1986-10-6,5.387206,52.155174\n'
        '7,2,30,60,"{14,16}","{hydrometer}",15,1986-10-6,5.387206,52.155174\n'
    )
    stored = read(tmp_path, sheet, profiles=True, value="clay=value_avg", id="profile_id", crs="EPSG:4326")
    assert (stored.layers, list(stored.rows.lab_method)) == (TWO, ["{pipette}", "{hydrometer}"])


@pytest.mark.parametrize(
    "header",
    [
        "clay_0_30,clay_30_60",
        "clay0_30,clay30_60",
        "clay_0_30cm_pct,clay_30_60cm_pct",
        "Clay 0-30 cm (%),Clay 30-60 cm (%)",
        "Clay (0–30 cm),Clay (30–60 cm)",
        "clay_0_0.3m,clay_0.3_0.6m",
        "clay.0.30,clay.30.60",
        "0-300 mm clay,300-600 mm clay",
        "clay,\n,,,0-30,30-60",
        "Clay (%),Clay (%)\n,,,0-30 cm,30-60 cm",
        "0-30 cm,30-60 cm\n,,,clay,clay",
    ],
)
@pytest.mark.parametrize("profiles", [False, True])
def test_depths_across_the_columns(tmp_path, header, profiles):
    sheet = f"id,x,y,{header}\na,{AT},12,15\nb,{AT},,\n"
    for value in ((), CLAY):
        stored = read(tmp_path, sheet, profiles, value=value)
        assert (stored.layers, len(stored.horizons)) == (TWO, 2 * profiles)


def test_numbers_in_a_title_that_are_no_depths(tmp_path):
    sheet = f"id,x,y,silt_2_50,ph_1_5,oc_1998,oc_2015\na,{AT},30,6,20,18\n"
    stored = read(tmp_path, sheet, value=["silt=silt_2_50", "ph_water=ph_1_5", "organic_carbon=oc"])
    assert stored.rows.top_cm.isna().all()
    assert (dates(stored)[:2], stored.rows.lab_method[3]) == (
        [("1998-01-01", "year"), ("2015-01-01", "year")],
        "2-50 µm",
    )


def test_columns_of_one_property_that_may_be_depths_or_replicates(tmp_path):
    for first, second in (("clay_30", "clay_60"), ("clay_top", "clay_sub"), ("clay_0_30", "clay_b")):
        sheet, value = f"id,x,y,{first},{second}\na,{AT},12,15\n", [f"clay={first}", f"clay={second}"]
        assert "--replicates" in refusal(tmp_path, sheet, value=value)
    assert read(tmp_path, sheet, value="clay=clay_b", depth="30-60").layers == TWO[1:]
    stored = read(tmp_path, f"id,x,y,c1,c2\na,{AT},12,15\n", value=["clay=c1", "clay=c2"])
    assert (stored.values, "as replicates" in stored.said) == ([12, 15], True)
    sheet = f"id,x,y,top,bottom,clay_0_30\na,{AT},0,25,12\n"
    assert "names a depth range, and so does" in refusal(tmp_path, sheet)
    assert read(tmp_path, sheet, top="", bottom="").layers == TWO[:1]


@pytest.mark.parametrize(
    ("title", "cells", "right"),
    [
        ("depth_cm", "0-30|30-60", "0 30 60"),
        ("Depth", "0–30 cm|30 – 60 cm", "0 30 60"),
        ("depth", "0 to 30|30cm-60cm", "0 30 60"),
        ("depth (m)", "0-0.3|0.3-0.6", "0 30 60"),
        ("depth", "0-0.3 m|300-600 mm", "0 30 60"),
        ("layer", "+3-0|0-100|100+", "-3 0 100 None"),
        ("depth", "-3-0|0-100|>100", "-3 0 100 None"),
        ("depth", "0-5|05-Oct|Oct-20|20-40", "0 5 10 20 40"),
        ("depth", "0-5|10-May|30-Oct", "0 5 10 30"),
        ("depth", "0-5|2024-10-05|1940-10", "0 5 10 40"),
        ("depth", "0-5|5/10/2024|2020-10-01|20-40", "0 5 10 20 40"),
        ("depth", "0-5|45570|10-30", "0 5 10 30"),
    ],
)
def test_a_depth_range_in_one_cell(tmp_path, title, cells, right):
    sheet = f"id,x,y,{title},clay\n" + "".join(f"a,{AT},{cell},12\n" for cell in cells.split("|"))
    edges = [None if edge == "None" else float(edge) for edge in right.split()]
    assert read(tmp_path, sheet, profiles=True).layers == [(*pair, 12) for pair in itertools.pairwise(edges)]


@pytest.mark.parametrize(
    ("cell", "words"), [("30-0", "bottom above"), ("2020-10-01", "1-10 or 10-20"), ("0-30/35", "not a depth range")]
)
def test_a_range_that_cannot_be_read(tmp_path, cell, words):
    assert words in refusal(tmp_path, f"id,x,y,depth,clay\na,{AT},40-50,12\nb,{AT},{cell},12\n", profiles=True)


@pytest.mark.parametrize(
    "header",
    [
        "top (m bgl),bottom (m bgl)",
        "top_m,bottom_m",
        "top [m],bottom",
        "Depth from (m),Depth to (m)",
        "From (m),To (m)",
    ],
)
def test_the_unit_of_depths_is_read(tmp_path, header):
    sheet = f"id,x,y,{header},clay\na,{AT},0,0.3,12\na,{AT},0.3,0.6,15\n"
    assert read(tmp_path, sheet).layers == TWO
    assert "Warning" in read(tmp_path, sheet, depth_unit="dm").said


def test_metres_that_are_not_stated_are_asked_about(tmp_path):
    for layers in (["0,0.3", "0.3,0.6"], ["0,1", "1,2"], ["0,0.4", "0.4,1.5", "1.5,12"]):
        sheet = "id,x,y,top,bottom,clay\n" + "".join(f"a,{AT},{layer},12\n" for layer in layers)
        assert "--depth-unit m or --depth-unit cm" in refusal(tmp_path, sheet)
    assert (
        read(tmp_path, sheet, depth_unit="m").layers[-1]
        == read(tmp_path, "# Depths in metres\n" + sheet).layers[-1]
        == (150, 1200, 12)
    )
    assert read(tmp_path, sheet, depth_unit="cm").layers[0] == (0, 0.4, 12)
    assert read(tmp_path, f"id,x,y,top,bottom,unit,clay\na,{AT},0,300,mm,12\n").layers == TWO[:1]
    assert "m NAP" in refusal(tmp_path, f"id,x,y,top (m NAP),bottom (m NAP),clay\na,{AT},3,5,12\n")
    assert "--depth-unit m" in refusal(tmp_path, f"id,x,y,clay_0_0.3\na,{AT},12\n")


def test_one_profile_in_metres_among_others_in_centimetres(tmp_path):
    header = f"id,x,y,top,bottom,clay\na,{AT},0,0.5,9\na,{AT},0.5,30,12\na,{AT},30,60,15\na,{AT},60,90,15\n"
    assert len(read(tmp_path, header, profiles=True).horizons) == 4  # a crust
    assert "row 6, column bottom: no unit is stated" in refusal(tmp_path, header + f"b,{AT},0,0.3,12\n", profiles=True)


def test_a_range_in_the_title_of_a_whole_profiles_property_is_no_layer(tmp_path):
    sheet = f"id,x,y,peat_thickness_0_120\na,{AT},40\n"
    assert read(tmp_path, sheet).layers == [(None, None, 40)]
    assert "depths of sheet.csv were not found" in refusal(tmp_path, sheet, profiles=True)


@pytest.mark.parametrize("second", [",,,", "a,,,", f"a,{AT},", f",{AT},", '"""",,,', ",,,2024-03-14"])
@pytest.mark.parametrize("profiles", [False, True])
def test_what_is_written_on_the_first_row_holds_for_the_profile(tmp_path, second, profiles):
    sheet = f"id,x,y,date,top,bottom,clay\na,{AT},2024-03-14,0,30,12\n{second},30,60,15\nb,200100,500000,,0,30,9\n"
    stored = read(tmp_path, sheet, profiles)
    assert (stored.layers[:2], list(stored.rows.site)) == (TWO, ["a", "a", "b"])
    assert dates(stored) == [("2024-03-14", "day")] * 2 + [(None, None)]
    assert "filled in" in stored.said


def test_a_row_that_starts_another_profile_is_not_filled_in(tmp_path):
    start = f"id,x,y,date,top,bottom,clay\na,{AT},2024,0,30,12\n"
    for rest in (",,,,0,25,15\n,,,,25,60,15\n", ",200500,500000,,30,60,15\n", ",,,,,,13.5\n"):
        assert "the id is missing" in refusal(tmp_path, start + rest)
    assert "the id is missing" in refusal(tmp_path, f"id,x,y,clay\na,{AT},12\n,,,15\n")
    assert dates(read(tmp_path, start + "a,,,,0,25,15\n")) == [("2024-01-01", "year"), (None, None)]


def test_rows_repeated_identically_count_once(tmp_path):
    rows = [f"a,{AT},0,30,12\n", f"a,{AT},30,60,15\n"]
    sheet = "id,x,y,top,bottom,clay\n" + "".join(rows * 2)
    for options in ({"profiles": True}, {}, {"profiles": True, "id": ""}):
        stored = read(tmp_path, sheet, **options)
        assert (stored.layers, "counted once" in stored.said) == (TWO, True)
    assert len(read(tmp_path, sheet, True, replicates=True).rows) == 4
    assert "overlaps" in refusal(tmp_path, sheet + f"a,{AT},0,30,13\n", profiles=True)


@pytest.mark.parametrize(("names", "shares"), [("B C", "60 40"), ("B/C B/C", "60% 40%"), ("B C", "0.6 0.4")])
def test_a_composite_horizon_is_one_horizon_with_the_mean_of_its_parts(tmp_path, names, shares):
    parts = zip(names.split(), shares.split(), (10, 20), ("<2", 7), strict=True)
    sheet = f"id,x,y,top,bottom,designation,share,clay,oc (g/kg)\na,{AT},0,30,Ap,,12,20\n"
    sheet += "".join(f"a,{AT},30,60,{name},{share},{clay},{carbon}\n" for name, share, clay, carbon in parts)
    stored = read(tmp_path, sheet, profiles=True)
    assert stored.rows[["low", "high"]].to_numpy().tolist() == [[12, 12], [14, 14], [20, 20], [2.8, 4]]
    assert stored.rows.typed[1] == "10 % in 60%; 20 % in 40%"
    assert stored.horizons[["designation", "parts"]].fillna("").to_numpy().tolist() == [
        ["Ap", ""],
        ["B/C", "B 60%, C 40%"],
    ]


def test_shares_on_one_row_and_a_column_that_shares_nothing(tmp_path):
    stored = read(tmp_path, f"id,x,y,top,bottom,horizon,Share (%),clay\na,{AT},0,30,B/C,60/40,10\n", profiles=True)
    assert (stored.values, list(stored.horizons.parts)) == ([10], ["B 60%, C 40%"])
    stored = read(tmp_path, f"id,x,y,top,bottom,percent,clay\na,{AT},0,30,0,10\n", profiles=True)
    assert "not loaded: percent" in stored.said


def test_shares_that_do_not_add_up_or_lack_a_value(tmp_path):
    sheet = f"id,x,y,top,bottom,designation,share,clay\na,{AT},0,30,B,60,10\na,{AT},0,30,C,{{}}\n"
    assert "do not add up" in refusal(tmp_path, sheet.format("30,20"), profiles=True)
    stored = read(tmp_path, sheet.format("40,"), profiles=True)
    assert (stored.values, "only some of the parts" in stored.said) == ([10], True)
    assert "--share" in refusal(tmp_path, sheet.format("40,20").replace("share", "deel"), profiles=True)
    assert read(tmp_path, sheet.format("40,20").replace("share", "deel"), True, share="deel").values == [14]


@pytest.mark.parametrize(
    ("cell", "right"),
    [
        *((text, ("2018-01-01", "year")) for text in ("March-May 2018", "Mar – May 2018", "March to May, 2018")),
        *((text, ("2018-01-01", "year")) for text in ("2018-03/2018-05", "28 March - 3 April 2018", "Spring 2018")),
        *((text, ("2018-03-01", "month")) for text in ("12-14 March 2018", "March 12-14, 2018", "3-5 March 2018")),
        ("2018-03-01 to 2018-03-15", ("2018-03-01", "month")),
        ("2018-03", ("2018-03-01", "month")),
        ("12-03-2018", None),
        ("2018-02-30", None),
        ("May-March 2018", None),
        ("2017-2018", None),
        ("2017/18", None),
    ],
)
def test_a_span_is_stored_at_the_precision_that_it_has(tmp_path, cell, right):
    sheet = f'id,x,y,date,clay\na,{AT},"{cell}",12\n'
    if right:
        assert dates(read(tmp_path, sheet)) == dates(read(tmp_path, f"id,x,y,clay\na,{AT},12\n", date=cell)) == [right]
    else:
        assert cell in refusal(tmp_path, sheet)


def test_a_span_over_new_year_needs_a_choice(tmp_path):
    sheet = f"id,x,y,date,clay\na,{AT},Nov 2017 - Feb 2018,12\nb,{AT},2017/18,12\n"
    assert "runs from 2017 into 2018" in refusal(tmp_path, sheet)
    assert dates(read(tmp_path, sheet, date_span="end")) == [("2018-01-01", "year")] * 2


def test_years_months_and_one_date_for_the_file(tmp_path):
    sheet = f"id,x,y,Year,month,clay\na,{AT},2018,,12\nb,{AT},2019,May,12\n"
    assert dates(read(tmp_path, sheet)) == [("2018-01-01", "year"), ("2019-05-01", "month")]
    stored = read(tmp_path, sheet, date="2020-06")
    assert dates(stored) == [("2020-06-01", "month")] * 2
    assert "has 2018, 2019, and --date 2020-06 overrules it" in stored.said
    assert "--date names no column" in refusal(tmp_path, sheet, date="2020-16-45")
