"""The ways in which surveyors write textures, structures, drainage and colours."""

from dataclasses import replace

import pandas as pd
import pytest

from bis.formats.sheets.colour_columns import find_colour_columns
from bis.formats.tables.table import Table
from bis.messages import COMMAND_LINE
from bis.soil.code_lists import STANDARD, class_of, classes_of, why_no_class
from bis.soil.munsell import screen_colour
from bis.soil.properties import Property

SPELLINGS = {
    "texture_class": {
        "sandy loam": ["fsl", "VFSL", "Fine sandy loam", "grv-cosl", "grsl", "GRVFSL", "very gravelly fine sandy loam"],
        "loamy sand": ["lcos", "loamy very fine sand", "CBX-LS"],
        "silt loam": ["gr-sil", "GR-ASHY-SIL", "mucky silt loam", "fine gravelly silt loam", "PCNV-SIL"],
        "sand": ["cos", "fine sand", "FL-S"],
        "clay loam": ["grcl", "CL"],
        None: ["gr", "gravelly", "muck", "sl-scl", "sr-s-l", "msl", "fls", "light loam", "CS"],
    },
    "structure": {
        "subangular blocky": ["SB", "SBK", "2 m sbk", "1fsbk", "MO ME SB", "weak, fine to medium subangular blocky"],
        "angular blocky": ["AB", "3 co abk"],
        "blocky": ["AS", "BL"],
        "columnar": ["CO", "COL", "2mcol"],
        "prismatic": ["2cpr", "2copr", "PS"],
        "massive": ["PM", "0 ma", "structureless massive"],
        "rock structure": ["RS"],
        None: ["2 co", "weak fine", "2 m pr / 2 f sbk", "2", "coarse"],
    },
    "drainage": {
        "somewhat poor": ["I", "Imperfectly drained", "SPD", "SP"],
        "moderately well": ["M", "MWD"],
        "very poor": ["V", "VP"],
        None: ["S", "3", "W-I"],
    },
    "colour_moist": {
        "8.9YR 3.69/5.4": ["8.9YR 3.69/5.4", "8,90yr 3,690/5,40"],
        "10YR 4.05/1.125": ["0.0Y 4.05/1.125", "10.00YR 4.05/1.125"],
        "N 4.35/": ["N4.35", "5Y 4.35/0.00"],
        None: ["10.1YR 3/2", "0YR 3/2", "10YR 10.01/2", "10YR 3/"],
    },
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_class_of_a_spelling(name):
    right = {text: code for code, texts in SPELLINGS[name].items() for text in texts}
    assert {text: class_of(STANDARD[name], text) for text in right} == right


@pytest.mark.parametrize(
    ("others", "right"), [(["W", "I"], "somewhat excessive"), (["W", "P"], None), (["I", "SE"], None), (["SP"], None)]
)
def test_a_code_with_two_meanings_is_settled_only_by_its_column(others, right):
    assert classes_of(STANDARD["drainage"], ["S", *others])["S"] == right
    assert "somewhat poor" in why_no_class(STANDARD["drainage"], "S").said(COMMAND_LINE)


def test_a_users_list_keeps_its_own_meanings():
    assert class_of(Property("texture_class", "", scale="nominal", classes=("sand", "clay")), "gr-s") is None
    longer = replace(STANDARD["texture_class"], classes=(*STANDARD["texture_class"].classes, "fine sand"))
    assert class_of(longer, "Gravelly fine sand") == "fine sand"
    shorter = replace(STANDARD["structure"], classes=STANDARD["structure"].classes[:12])
    assert [class_of(shorter, code) for code in ("SBK", "SB", "RS")] == ["subangular blocky"] * 2 + [None]


def test_a_measured_colour_is_drawn_between_its_neighbours():
    darker, measured, lighter = (int(screen_colour(f"8.9YR {value}/5.4")[1:3], 16) for value in (3, 3.69, 4))
    assert darker < measured < lighter and screen_colour("0.25Y 4.05/1.125") and screen_colour("N 4.35/")


def test_a_colour_in_three_columns(ws):
    cells = ["8.9YR,3.69,5.4,gr-fsl", "N,4,,", "NA,NA,NA,", "7.5yr,4.0,6,"]
    sheet = "id,x,y,top,bottom,hue,value,chroma,t\n"
    sheet += "".join(f"a,200000,500000,{10 * n},{10 * n + 10},{cell}\n" for n, cell in enumerate(cells))
    ws.write("a.csv", sheet)
    named = "--survey s --value texture_class=t --value colour_moist=hue+value+chroma"
    assert "not loaded" not in ws(f"load profiles a.csv {named}")
    assert ws.rows("select class, typed from report.observation order by property, top_cm") == [
        ("8.9YR 3.69/5.4", "8.9YR 3.69/5.4"),
        ("N 4/", "N 4/"),
        ("7.5YR 4/6", "7.5yr 4.0/6"),
        ("sandy loam", "gr-fsl"),
    ]
    ws.write("b.csv", sheet.replace("NA,NA,NA", ",3,2").replace("4.0,6", "4,"))
    refusal = ws.refusal(f"load profiles b.csv {named}")
    assert "'3/2' is not a Munsell" in refusal and "'7.5yr 4/' is not a Munsell" in refusal
    assert "HUE+VALUE+CHROMA" in ws.refusal("load profiles a.csv --survey s --value colour_dry=hue+value")


@pytest.mark.parametrize(
    ("titles", "state", "is_of_the_matrix"),
    [
        ("hue value chroma", None, True),
        ("m_hue m_value m_chroma", "moist", True),
        ("DryHue DryVal DryChr", "dry", True),
        ("munsell_hue_moist munsell_value_moist munsell_chroma_moist", "moist", True),
        ("colorhue colorvalue colorchroma", None, True),
        ("mottle_hue mottle_value mottle_chroma", None, False),
        ("hue_moist2 value_moist2 chroma_moist2", "moist", False),
    ],
)
def test_what_the_titles_say_of_a_colour(titles, state, is_of_the_matrix):
    table = Table.of("t", pd.DataFrame([["10YR", "3", "2"]], columns=titles.split()))
    assert find_colour_columns(table) == [(0, 1, 2, state, is_of_the_matrix)]
    assert not find_colour_columns(Table.of("t", pd.DataFrame([["35.2", "3", "2"]], columns=titles.split())))


def inspected(ws, titles, *rows):
    """What `bis inspect` shows of a profile with these columns, and the classes that its command stores."""
    layers = "".join(f"a,200000,500000,{10 * n},{10 * n + 10},12,{row}\n" for n, row in enumerate(rows))
    ws.write("pit.csv", f"id,x,y,top,bottom,clay,{titles}\n{layers}")
    shown = ws("inspect pit.csv")
    ws(shown.strip().splitlines()[-1].removeprefix("bis "))
    assert ws.value("select count(*) from report.observation where property = 'clay'") == len(rows)
    return shown, ws.rows("select property, class from report.observation where kind = 'class' order by 1, top_cm")


def test_inspect_offers_the_moist_and_the_dry_colour_and_not_the_mottles(ws):
    titles = ",".join(f"{kind}_{part}" for kind in ("d", "m", "mottle") for part in ("hue", "value", "chroma"))
    shown, stored = inspected(ws, titles, "10YR,5,3,10YR,3,2,5YR,5,8", ",,,2.5Y,4,2,,,")
    assert stored == [("colour_dry", "10YR 5/3"), ("colour_moist", "10YR 3/2"), ("colour_moist", "2.5Y 4/2")]
    assert "'mottle_hue+mottle_value+mottle_chroma' is left out" in shown


def test_inspect_asks_whether_a_colour_is_moist(ws):
    shown, stored = inspected(ws, "hue,value,chroma", "10YR,3,2", "N,4,0")
    assert stored == [("colour_moist", "10YR 3/2"), ("colour_moist", "N 4/")] and "was moist" in shown


def test_inspect_leaves_colours_of_which_some_are_dry(ws):
    shown, stored = inspected(ws, "hue,value,chroma,state", "10YR,3,2,Moist", "10YR,6,2,Dry")
    assert not stored and "'state' says that some rows are dry" in shown


def test_inspect_offers_the_classes_that_will_load(ws):
    rows = ("fsl,I,SB,10YR 5/3", "gr-l,I,PR,10YR 6/3", "l,I,lumps,")
    shown, stored = inspected(ws, "texcl,Drainage,structure,Dry colour", *rows)
    assert stored == [
        *(("colour_dry", colour) for colour in ("10YR 5/3", "10YR 6/3")),
        ("drainage", "somewhat poor"),
        *(("texture_class", texture) for texture in ("sandy loam", "loam", "loam")),
    ]
    assert "'lumps' cannot be read" in shown
