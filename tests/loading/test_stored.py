"""What the readers find arrives in the database, and what is pooled there is named."""

import pandas as pd
import pytest
from support.sheets import AT
from support.simulated_field import CLAY

POOLED = "pools results of clay from 2 lab methods: pipette (6), laser (2)"


def test_a_mapping_remembers_analytes_and_limits(ws):
    sheet = "id,x,y,Stof,Gehalte,Eenheid\n{0},{1},Koolstof,2.4,%\n{0},{1},Kalium,<LOD,mg/kg\n{0},{1},Lood,30,mg/kg\n"
    ws.load(
        sheet.format("a", AT),
        "--survey s --analyte-column Stof --result-column Gehalte --analyte organic_carbon=Koolstof --ignore Lood"
        " --analyte exchangeable_k=Kalium --detection-limit exchangeable_k=39.0983 --date 2018-05 --save-mapping lab",
    )
    ws.load(sheet.format("b", AT), "--survey s --mapping lab --date 2019")
    stored = (
        "select value, upper, typed, typed_unit, observed_on::text from report.observation where site = 'b' order by 1"
    )
    assert ws.rows(stored) == [(24, None, "2.4", "%", "2019-01-01"), (None, 0.1, "<LOD", "mg/kg", "2019-01-01")]


def test_skipped_rows_keep_their_units_and_what_was_filled_in(ws):
    sheet = f"id,x,y,top,bottom,oc\n,m,m,m,m,%\na,{AT},0,0.3,2.4\nb,{AT},0,0.3,3\n,,,0.3,0.6,oops\n"
    ws.load(sheet, options := "--survey s --value organic_carbon=oc --skip-invalid", "profiles")
    ws.write("mended.csv", (ws.folder / "sheet.rejected.csv").read_bytes().replace(b",oops,", b",1,"))
    ws(f"load profiles mended.csv {options}")
    stored = "select site, bottom_cm, value from report.observation order by 1, 2"
    assert ws.rows(stored) == [("a", 30, 24), ("b", 30, 30), ("b", 60, 10)]


def test_a_composite_horizon_survives_history_and_an_export(workspace):
    ws, other = workspace(), workspace()
    sheet = f"id,x,y,top,bottom,designation,share,clay\na,{AT},0,30,B,60,10\na,{AT},0,30,C,40,20\n"
    ws.load(sheet, "--survey s", "profiles")
    ws.load(sheet.replace("60", "70").replace("40", "30"), "--survey s --replace", "profiles")
    assert "B 70%, C 30%" in ws("log --site a")
    ws("undo 3")
    ws("export horizons out.csv")
    other("load profiles out.csv")
    assert other.rows("select designation, parts from report.horizon") == [("B/C", "B 60%, C 40%")]
    assert ws.rows("select value from report.site_value('clay', 0, 30)") == [(14,)]


def test_an_undated_profile_below_a_dated_one_stays_undated_in_an_export(ws):
    ws.load(f"id,x,y,date,top,bottom,clay\na,{AT},2018,0,30,10\n", "--survey s")
    ws.load(f"id,x,y,top,bottom,clay\na,{AT},30,60,12\n", "--survey s")
    ws("export observations out.csv")
    assert "Nothing changed" in ws("load points out.csv")


def test_a_value_that_arrives_again_with_a_lab_method_is_pointed_out(ws):
    ws.load(f"id,x,y,clay\na,{AT},10\n", "--survey s")
    assert "both with and without a lab method" in ws.load(f"id,x,y,clay (<2 µm)\na,{AT},10\n", "--survey s")


def test_a_value_that_arrives_again_with_a_depth_or_a_date_is_pointed_out(ws):
    ws.load(f"id,x,y,clay\na,{AT},10\n", "--survey s")
    assert "both with and without a depth" in ws.load(f"id,x,y,clay_0_30\na,{AT},10\n", "--survey s --dry-run")
    assert "both with and without a date" in ws.load(f"id,x,y,year,clay\na,{AT},2018,10\n", "--survey s")


def test_a_batch_a_hundred_times_off_is_pointed_out(ws):
    def sheet(start, value):
        return "id,x,y,ec\n" + "".join(f"p{n},{200_000 + n},500000,{value}\n" for n in range(start, start + 6))

    ws.load(sheet(0, 0.4), options := "--survey s --value electrical_conductivity=ec")
    assert "100 times the stored" in ws.load(sheet(6, 40), options)


def test_a_unit_that_is_not_listed_is_kept_as_a_name(ws):
    assert "not on the list" in ws("property add worms --unit worms/m2")
    assert "Warning" not in ws("property add lead --unit 'mg kg-1'")


@pytest.fixture
def two_labs(ws):
    rows = pd.DataFrame({"id": list("abcdefgh"), "x": range(200_000, 200_008), "y": 500_000, "top": 0, "bottom": 30})
    rows = rows.assign(clay=range(10, 18), lab_method=["pipette"] * 6 + ["laser"] * 2, year=2020)
    ws.load(
        pd.concat(
            [rows, rows.assign(year=2010, lab_method="hydrometer"), rows.assign(top=30, bottom=60, lab_method=None)]
        ),
        "--survey s",
    )
    ws.load("stratum,area_ha\nall,10\n", "--survey s", "strata")
    return ws


def test_an_estimate_names_the_methods_of_the_results_that_it_used(two_labs):
    def note(call):
        return two_labs.value(f"select note from report.{call}") or ""

    assert POOLED in note("estimate('s', 'clay', 0, 30)")
    assert POOLED in note("quantile('s', 'clay', 0, 30)")
    assert "none stated (8), pipette (6), laser (2)" in note("estimate('s', 'clay', 0, 60)")
    assert "pools" not in note("estimate('s', 'clay', 0, 30, years => '{2010}')")
    assert "hydrometer (8), pipette (6), laser (2)" in note("change('s', 'clay', '{2010}', '{2020}', null, 0, 30)")


@pytest.mark.parametrize("statistic", ["mean", "distribution", "quantile", "variance_explained"])
def test_an_estimating_job_names_the_pooled_methods_once(two_labs, statistic):
    job = 'name = "e"\nmethod = "estimate"\nsurvey = "s"\nproperty = "clay"\ndepth = [0, 30]\n'
    two_labs.run(job + f'statistic = "{statistic}"')
    assert " ".join(two_labs.value("select log from report.run")).count(POOLED) == 1


def test_two_samples_that_are_combined_name_their_methods(ws):
    for survey, title in (("a", "silt (2-50 µm)"), ("b", "silt (2-63 µm)")):
        ws.load(f"id,x,y,{title}\np,{AT},20\nq,{AT},25\n", f"--survey {survey}")
        ws.load("stratum,area_ha\nall,10\n", f"--survey {survey}", "strata")
    assert "2-50 µm (2), 2-63 µm (2)" in ws.value("select note from report.combined('a', 'b', 'silt')")


@pytest.mark.exhaustive
def test_a_map_names_the_methods_that_it_pools(field):
    assert "pools" not in field.run(CLAY)
    field.load("id,x,y,clay\nnew,200100,499900,30\n", "--survey t --method clay=laser")
    assert "from 2 lab methods: none stated (60), laser (1)" in field.run(CLAY)
    assert "pools" not in field.run(CLAY + 'surveys = ["s"]')
