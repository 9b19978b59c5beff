"""Properties that have classes: loading, correcting, estimating and mapping them. All the data is simulated."""

import numpy as np
import pandas as pd
import psycopg
import pytest
from pytest import approx

import bis
from bis.soil.munsell import screen_colour

CLASSES = "select site, class from report.observation order by site, property, top_cm, replicate"
PROFILES = """id,x,y,top,bottom,hz,H,colour,group
a,200000,500000,0,10,Oi,h2,10yr2/1,Histosols
a,200000,500000,10,30,Oa,8,"7,5YR 2,5/2",Histosols
b,200100,500000,0,20,Oe,H 5,N 3/0,GL
b,200100,500000,20,,Oe,H6,,GL
"""
NAMED = "--survey s --designation hz --value von_post=H --value colour_moist=colour --value wrb_group=group"


@pytest.fixture
def wet(ws):
    ws("property add wetness --classes poor,moderate,good --ordered")
    ws.load("id,x,y,wetness\na,200000,500000,Poor\nb,200100,500000,good\nc,200200,500000,\n", "--survey s")
    return ws


def test_a_class_is_stored_in_the_spelling_of_its_list(wet):
    assert wet.rows("select kind, class, typed, value, unit from report.observation where site = 'a'") == [
        ("class", "poor", "Poor", None, None)
    ]
    assert "Nothing changed" in wet.load("id,wetness\na,POOR\n", "--survey s")
    wet.write("b.csv", "id,wetness\na,good\nb,moderat\n")
    refusal = wet.refusal("load points b.csv --survey s")
    assert "wetness is good here and stored as poor" in refusal and "Did you mean 'moderate'" in refusal
    wet.load("id,wetness\na,good\n", "--survey s --replace")
    assert wet.rows(CLASSES) == [("a", "good"), ("b", "good")]
    assert wet.value("select class from report.observation_as_of(3) where site = 'a'") == "poor"


def test_standard_lists_are_added_when_they_are_first_named(ws):
    ws.write("p.csv", PROFILES)
    ws(f"load profiles p.csv {NAMED} --dry-run")
    assert ws.value("select count(*) from report.property where scale is not null") == 0
    assert "New properties: colour_moist, von_post" in ws(f"load profiles p.csv {NAMED}")
    assert [code for _, code in ws.rows(CLASSES)] == [
        *("10YR 2/1", "7.5YR 2.5/2", "H2", "H8", "Histosol", "N 3/", "H5", "H6", "Gleysol")
    ]
    assert ws.value("select count(top_cm) from report.observation where property = 'wrb_group'") == 0
    assert "Nothing changed" in ws(f"load profiles p.csv {NAMED}")
    ws("undo 2")
    ws("property add von_post --unit 1")


def test_a_depth_range_has_its_thickest_class(ws):
    ws.load(PROFILES, NAMED, "profiles")
    for depth, expected in (("0 30", ["H8", "H5"]), ("0 20", ["H2", "H5"]), ("10 100", ["H8", "H6"])):
        ws(f"export observations o.csv --property von_post --depth {depth}")
        assert list(pd.read_csv("o.csv").value) == expected
    assert list(pd.read_csv("o.csv").coverage) == approx([20 / 90, 1], abs=1e-6)


def test_classes_are_corrected_like_numbers(wet):
    assert "poor" in wet("set s a --value wetness=Moderate --reason book")
    assert "moderate" in wet.refusal("set s a --value wetness=damp --reason book")
    wet.rows("update report.observation set class = 'poor' where site = 'b'")
    assert wet.rows(CLASSES) == [("a", "moderate"), ("b", "poor")]
    for edit in ("class = 'damp'", "value = 2", "class = null", "sd = 1", "property = 'clay', unit = '%'"):
        with pytest.raises(psycopg.errors.CheckViolation):
            wet.rows(f"update report.observation set {edit} where site = 'a'")
    assert ("added", "moderate") in wet.rows("select action, detail from report.site_history('s', 'a')")
    wet("undo 5")
    wet("delete s a --property wetness --reason book")
    assert wet.rows(CLASSES) == [("b", "good")]


def test_a_code_list_may_grow_but_not_lose_a_class_in_use(wet):
    assert "--replace" in wet.refusal("property add wetness --classes poor,good,excessive")
    assert "'poor'" in wet.refusal("property add wetness --classes moderate,good --replace")
    wet.refusal("property add wetness --unit 1 --replace")
    wet("property add wetness --classes poor,good,excessive --replace")
    assert wet.rows("select scale, classes from report.property where name = 'wetness'") == [
        ("ordered", ["poor", "good", "excessive"])
    ]
    for options in ("--classes a,b,a", "--classes a", "--classes a,b --unit m", "--unit m --ordered"):
        wet.refusal(f"property add other {options}")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "gpkg"])
def test_awkward_codes_survive_an_export(ws, suffix):
    ws("property add code --classes NA,none,01,1,Hn,HN,=1+1,1-2")
    codes = ["NA", "none", "01", "1", "Hn", "HN", "=1+1", "1-2"]
    rows = pd.DataFrame(
        {"id": list("abcdefgh"), "x": 200_000 + np.arange(8), "y": 500_000, "code": codes, "clay": 12.5}
    )
    ws.load(rows, "--survey s")
    assert [code for _, code in ws.rows(CLASSES) if code] == codes
    ws(f"export observations o.{suffix}")
    assert "Nothing changed" in ws(f"load points o.{suffix} --replace")
    ws.write("b.csv", "id,code\na,hn\n")
    assert "is not a class" in ws.refusal("load points b.csv --survey s --replace")


def test_a_composite_horizon_has_the_class_with_the_largest_share(ws):
    sheet = "id,x,y,top,bottom,share,t\n" + "".join(
        f"a,200000,500000,0,30,{cells}\n" for cells in ("40,C", "35,S", "25,S")
    )
    assert "the largest share counts" in ws.load(sheet, "--survey s --value texture_class=t", "profiles")
    assert ws.rows(CLASSES) == [("a", "sand")]


def test_what_needs_numbers_refuses_classes(wet):
    wet.load_raster("flat", np.ones((5, 30)))
    assert "has classes" in wet.refused_job('name = "k"\nmethod = "kriging"\nproperty = "wetness"\ngrid = "flat"')
    assert "has classes" in wet.refusal("sql \"select * from report.site_value('wetness')\"")
    assert "above cannot apply" in wet.refusal("map wetness --above 1")


def test_class_shares_are_the_estimates_of_their_indicators(ws):
    random = np.random.default_rng(1)
    codes = random.choice(["poor", "good", ""], 60, p=[0.3, 0.6, 0.1])
    rows = pd.DataFrame(
        {"id": range(60), "x": 200_000 + 10 * np.arange(60), "y": 500_000, "stratum": ["a"] * 20 + ["b"] * 40}
    )
    ws("property add wetness --classes poor,moderate,good --ordered")
    ws.load(
        rows.assign(wetness=codes, bedrock_depth=np.where(codes == "", np.nan, 100.0 * (codes == "poor"))), "--survey s"
    )
    ws.load("stratum,area_ha\na,300\nb,100\n", "--survey s", "strata")
    shares, poor = ws.csv("estimate s wetness"), ws.csv("estimate s bedrock_depth --above 50").iloc[0]
    assert list(shares["class"]) == ["poor", "moderate", "good"] and shares.share.sum() == approx(1)
    by_hand = pd.Series(codes == "poor")[codes != ""].groupby(rows.stratum).mean() @ [0.75, 0.25]
    assert list(shares.loc[0, ["share", "se", "lower", "upper"]]) == approx([by_hand, poor.se, poor.lower, poor.upper])
    assert shares.share[1] == 0 < shares.upper[1] and shares.area_ha.sum() == approx(400)
    assert len(ws.csv("estimate s wetness --by-strata stratum")) == 6
    ws.run('name = "e"\nmethod = "estimate"\nsurvey = "s"\nproperty = "wetness"')
    assert list(ws.table("e/table").share) == approx(list(shares.share))
    ws(f"set s {np.argmax(codes == 'poor')} --value wetness=good --reason book")
    assert ws.state("e") == "stale"


@pytest.mark.parametrize(("count", "order"), [(150, "--ordered"), (700, "")])
@pytest.mark.exhaustive
def test_a_class_map_is_right_as_often_as_it_says(ws, count, order):
    random, (down, across) = np.random.default_rng(count), np.mgrid[:50, :50]
    height = np.sin(down / 4) * np.cos(across / 5)
    truth = np.digitize(height + across / 30 + random.normal(0, 0.2, height.shape), [0.4, 1.2])
    rows, columns = np.divmod(random.permutation(2500)[:count], 50)
    ws(f"property add wetness --classes poor,moderate,good,never {order}")
    sheet = {"id": range(count), "x": 200_005 + 10 * columns, "y": 499_995 - 10 * rows}
    ws.load(
        pd.DataFrame(sheet | {"wetness": np.array(["poor", "moderate", "good"])[truth[rows, columns]]}), "--survey s"
    )
    ws.load_raster("height", height)
    said = ws.run('name = "w"\nmethod = "ensemble"\nproperty = "wetness"\ngrid = "height"\ncovariates = ["height"]')
    chances = np.array([ws.cells(f"w/probability_{wetness}") for wetness in ("poor", "moderate", "good")])
    is_right, metrics = ws.cells("w/class") == truth + 1, ws.metrics("w")
    assert "No point has never" in said and chances.sum(axis=0) == approx(1, abs=1e-5)
    assert (ws.cells("w/class") == chances.argmax(axis=0) + 1).all() and is_right.mean() > 0.78
    assert ws.cells("w/class_probability").mean() == approx(is_right.mean(), abs=0.06)
    assert metrics["cv_map.accuracy"] == approx(is_right.mean(), abs=0.08) and metrics["importance.height"] > 0.1
    assert set(ws.sql("select * from report.values_used('w/class')").kind) == {"class"}
    assert ws.value("select name from report.raster_class where raster = 'w/class' and class = '2'") == "moderate"
    ws("reproduce w")
    ws("report w w.html")


@pytest.mark.exhaustive
def test_bis_map_takes_classes_by_depth(ws):
    random = np.random.default_rng(3)
    xy = random.uniform(0, 500, (40, 2)).round() + np.array([200_000, 500_000])
    rows = pd.DataFrame({"id": range(40), "x": xy[:, 0], "y": xy[:, 1]})
    layers = [rows.assign(top=0, bottom=30, h=np.where(rows.x < 200_250, 3, 7)), rows.assign(top=30, bottom=60, h=9)]
    ws.load(pd.concat(layers), "--survey s --value von_post=h", "profiles")
    said = ws("map von_post --standard-depths --cell 50")
    assert "30 to 60 cm was not mapped. von_post is H9 at every point" in said
    assert set(np.unique(ws.cells("von_post/class_0_5"))[:2]) == {3, 7}
    with bis.connect(ws.url) as soil:
        soil.add_property("mottle", munsell=True)
        soil.add_property("grade", classes=["weak", "strong"], ordered=True)
    assert ws.value("select count(*) from report.property where scale is not null") == 3


def test_munsell_colours_look_as_in_the_renotation():
    def channels(code):
        return [int(screen_colour(code)[at : at + 2], 16) for at in (1, 3, 5)]

    assert channels("N 5/") == approx([122] * 3, abs=2)  # value 5 reflects 19.3% of the light
    red, green, blue = channels("10YR 5/6")
    assert red > green > blue and channels("2.5YR 4/8")[1] < green and sum(channels("10YR 2/1")) < 180
    assert screen_colour("5Y 1/28") is None
