"""Results by site and depth, without a date, find their visit. The data is simulated."""

import pytest

OLD = "site,x,y,date,top,bottom,organic_carbon (%),bulk_density (g/cm3)\nM0,115137,460582,2016-03-02,0,30,5.5,1.1\n"
NEW = "site,x,y,date,top,bottom,bulk_density (g/cm3)\nM0,115137,460582,2026-03-02,0,30,1.2\n"
LAB = "site,top,bottom,organic_carbon (%)\nM0,0,30,4.0\n"


@pytest.fixture
def revisited(ws):
    ws.load(OLD, "--survey m", "profiles")
    ws.load(NEW, "--survey m", "profiles")
    return ws


def by_year(ws, name="organic_carbon"):
    query = """select extract(year from observed_on)::integer, value
               from report.observation where property = %s order by 1, top_cm, site"""
    return ws.rows(query, [name])


def refusal(ws, sheet, options=""):
    ws.write("lab.csv", sheet)
    return ws.refusal(f"load points lab.csv --survey m {options}")


@pytest.mark.parametrize("kind", ["points", "profiles"])
def test_a_result_joins_the_visit_that_lacks_it(revisited, kind):
    assert "joined the stored visits of 2026-03-02" in revisited.load(LAB, "--survey m", kind)
    assert "nothing" in revisited.load(LAB, "--survey m", kind).lower()
    assert by_year(revisited) == [(2016, 55), (2026, 40)]
    assert revisited.value("select count(*) from report.profile") == 2


def test_a_result_that_several_visits_lack_is_refused(revisited):
    clay = LAB.replace("organic_carbon", "clay")
    assert "visits to site M0: 2016-03-02, 2026-03-02" in refusal(revisited, clay)
    revisited.load(clay, "--survey m --date undated")
    assert by_year(revisited, "clay") == [(None, 4)]


def test_the_results_of_one_row_stay_together(revisited):
    revisited.load("site,top,bottom,organic_carbon (%),clay (%)\nM0,0,30,4.0,12\nM0,30,50,1.0,14\n", "--survey m")
    assert by_year(revisited, "clay") == [(2026, 12), (2026, 14)]


def test_a_sample_may_cut_across_the_horizons(ws):
    ws.load(OLD, "--survey m", "profiles")
    ws.load(NEW.replace("0,30,1.2", "0,22,1.2\nM0,115137,460582,2026-03-02,22,50,1.4"), "--survey m", "profiles")
    ws.load(LAB, "--survey m")
    assert by_year(ws) == [(2016, 55), (2026, 40)]


def test_an_old_file_does_not_fill_a_new_visit(revisited):
    assert "2016-03-02, 2026-03-02" in refusal(revisited, LAB.replace("4.0", "5.5"))


def test_a_value_that_recurs_by_chance_joins_the_new_visit(ws):
    def sheet(date, cells):
        rows = [f"P{n},11500{n},460000,{date},0,30,{cell}\n" for n, cell in enumerate(cells)]
        return "site,x,y,date,top,bottom,ph_water\n" + "".join(rows)

    ws.load(sheet(2016, [6.5, 5.1, 7.0]), "--survey m", "profiles")
    ws.load(sheet(2026, ["", "", ""]), "--survey m", "profiles")
    ws.load("site,top,bottom,ph_water\nP0,0,30,6.5\nP1,0,30,5.3\nP2,0,30,6.8\n", "--survey m")
    assert by_year(ws, "ph_water")[3:] == [(2026, 6.5), (2026, 5.3), (2026, 6.8)]


def test_a_correction_needs_just_one_visit_that_it_could_mean(ws):
    ws.load(OLD, "--survey m", "profiles")
    assert "is 40 here and stored as 55" in refusal(ws, LAB)
    ws.load(LAB, "--survey m --replace")
    assert by_year(ws) == [(2016, 40)]
    ws.load(NEW, "--survey m", "profiles")
    assert "2016-03-02, 2026-03-02" in refusal(ws, LAB.replace("4.0", "4.2"), "--replace")


def test_the_other_sites_load_when_one_is_in_doubt(revisited):
    revisited.load(NEW.replace("M0,115137", "M1,115237"), "--survey m", "profiles")
    revisited.load("site,top,bottom,clay (%)\nM0,0,30,4\nM1,0,30,9\n", "--survey m --skip-invalid")
    assert by_year(revisited, "clay") == [(2026, 9)]


def test_a_result_belongs_to_the_one_sample_of_its_layer(ws):
    ws.load(NEW.replace("bottom,", "bottom,aliquot,").replace("30,", "30,S-1,"), "--survey m", "profiles")
    ws.load(LAB, "--survey m")
    assert ws.value("select aliquot from report.observation where property = 'organic_carbon'") == "S-1"
