"""Undated and split visits: what `bis check` finds, and what `bis join` makes of them. The data is simulated."""

from datetime import date

import pytest
from pytest import approx

import bis

JOIN = "join s --reason 'The lab says so'"
PITS = """site,x,y,date,top,bottom,horizon,sample,bulk_density (g/cm3)
A1,115000,460000,2024-03-02,0,25,Ap,S-1,1.2
A1,115000,460000,2024-03-02,25,60,Cg,S-2,1.5
A2,116000,461000,2024-03-03,0,30,Ap,S-3,1.3
A3,117000,462000,2024-03-03,0,30,Ap,S-4,1.1
"""
LAB = """site,date,top,bottom,texture,organic_carbon (%),ph_water
A1,2024-04-20,0,25,loam,4.1,
A1,2024-04-21,25,60,,1.2,
A2,2024-04-21,0,30,,<0.5,
A2,2024-05-06,0,30,,,6.1
A3,2024-04-21,0,30,,2.2,
"""
VALUES = {"bulk_density": "1.2 g/cm3", "organic_carbon": "40 g/kg", "ph_water": "6.1", "clay": "12 %"}


def visit(ws, day, *properties, site="A", depths=(0, 30), kind="points", **columns):
    """Load one layer with a usual value of each property."""
    cells = {"site": site, "x": 115000, "y": 460000, "top": depths[0], "bottom": depths[1], **columns}
    for name in properties:
        number, _, unit = VALUES[name].partition(" ")
        cells[f"{name} ({unit})" if unit else name] = number
    sheet = ",".join(cells) + "\n" + ",".join(map(str, cells.values())) + "\n"
    return ws.load(sheet, f"--survey s --date {day}" + (" --aliquot sample" if "sample" in columns else ""), kind)


def found(ws):
    return [day for (day,) in ws.rows("select observed_on::text from report.suspect where rule = 'visit' order by 1")]


def days_of(ws, name):
    query = "select observed_on::text from report.observation where property = %s order by site, observed_on"
    return [day for (day,) in ws.rows(query, [name])]


def stored(ws):
    query = "select to_jsonb(r) - 'revision' from report.{} r order by id"
    return [ws.rows(query.format(view)) for view in ("profile", "horizon", "aliquot", "observation")]


@pytest.fixture
def split_pits(ws):
    assert "bis join" not in ws.load(PITS, "--survey s --aliquot sample", "profiles")
    assert "run `bis join s`" in ws.load(LAB, "--survey s", "profiles")
    return ws


def test_eight_profiles_become_three_pits_again(split_pits):
    ws, before = split_pits, stored(split_pits)
    assert len(before[0]) == 8 and len(found(ws)) == 5
    assert "`bis join s --reason TEXT --dry-run`" in ws("check")
    assert "5 split visits" in ws(f"{JOIN} --dry-run") and stored(ws) == before
    ws(JOIN)
    assert ws.rows(
        "select site, observed_on::text, top_cm, designation, texture from report.horizon order by 1, 3"
    ) == [
        ("A1", "2024-03-02", 0, "Ap", "loam"),
        ("A1", "2024-03-02", 25, "Cg", None),
        ("A2", "2024-03-03", 0, "Ap", None),
        ("A3", "2024-03-03", 0, "Ap", None),
    ]
    results = """select aliquot, observed_on::text, analysed_on::text, coalesce(value, upper)
                 from report.observation where property <> 'bulk_density' order by 1, 3"""
    assert ws.rows(results) == [
        ("S-1", "2024-03-02", "2024-04-20", approx(41)),
        ("S-2", "2024-03-02", "2024-04-21", 12),
        ("S-3", "2024-03-03", "2024-04-21", 5),
        ("S-3", "2024-03-03", "2024-05-06", 6.1),
        ("S-4", "2024-03-03", "2024-04-21", 22),
    ]
    assert ws.value("select count(*) from report.profile") == 3 and not found(ws)
    revision = ws.value("select revision from report.revision where reason = 'The lab says so'")
    assert "Nothing was joined" in ws(JOIN)
    ws(f"undo {revision}")
    assert stored(ws) == before


def test_the_stock_after_a_revisit_uses_its_undated_results(ws):
    ws.load(
        "site,x,y,date,top,bottom,oc (%),bulk_density (g/cm3)\nA,115000,460000,2014-03-02,0,30,5.5,1.1\n", "--survey s"
    )
    visit(ws, "2024-03-02", "bulk_density")
    visit(ws, "undated", "organic_carbon")
    ws.run('name = "st"\nmethod = "stock"\ndepth = [0, 30]')
    assert list(ws.table("st/points").stock) == approx([181.5])
    assert "The job st is now" in ws(JOIN)
    ws("regenerate")
    assert list(ws.table("st/points").stock) == approx([144])
    assert ws.value("select count(analysed_on) from report.observation") == 0


def test_true_revisits_are_no_finding(ws):
    first = """site,x,y,date,top,bottom,horizon,soil_code,bulk_density (g/cm3)
        again,115000,460000,2024-03-02,0,30,Ap,,1.2
        horizon,115100,460000,2024-03-02,0,30,Ap,,1.2
        code,115200,460000,2024-03-02,0,30,Ap,Hn21,1.2
        depths,115300,460000,2024-03-02,0,30,Ap,,1.2
        numbered,115400,460000,2024-03-02,0,30,Ap,,1.2
        series,115500,460000,2024-03-02,0,30,Ap,,1.2
        year,115600,460000,2024-03-02,0,30,Ap,,1.2
        between,115700,460000,2024-03-02,0,30,Ap,,"""
    later = """site,date,top,bottom,horizon,soil_code,sample,bulk_density (g/cm3),ph_water
        again,2024-04-20,0,30,Ap,,,1.3,6.1
        horizon,2024-04-20,0,30,Ah,,,,6.1
        code,2024-04-20,0,30,Ap,Zn21,,,6.1
        depths,2024-04-20,0,20,Ap,,,,6.1
        numbered,2024-04-20,0,30,Ap,,S-9,,6.1
        series,2024-04-20,0,30,,,,,6.1
        series,2024-05-20,0,30,,,,,6.3
        year,2025,0,30,,,,,6.1
        between,2024-04-01,0,20,Ap,,,,6.0
        between,2024-04-20,0,30,,,,,6.1"""
    ws.load(first, "--survey s --soil-code soil_code", "profiles")
    assert "bis join" not in ws.load(later, "--survey s --soil-code soil_code --aliquot sample", "profiles")
    assert not found(ws) and "Nothing was joined" in ws(f"{JOIN} --any-delay")


def test_each_round_takes_its_own_results(ws):
    for day in ("2024-03-02", "2024-07-01"):
        visit(ws, day, "bulk_density")
    for day in ("2024-04-20", "2024-08-15"):
        visit(ws, day, "organic_carbon")
    assert found(ws) == ["2024-04-20", "2024-08-15"]
    ws(JOIN)
    assert days_of(ws, "organic_carbon") == days_of(ws, "bulk_density") == ["2024-03-02", "2024-07-01"]


def test_an_undated_result_goes_to_the_round_that_no_split_visit_serves(ws):
    visit(ws, "2014-03-02", "bulk_density")
    visit(ws, "2014-04-20", "organic_carbon")
    visit(ws, "2024-03-02", "bulk_density")
    visit(ws, "undated", "organic_carbon")
    ws(JOIN)
    assert days_of(ws, "organic_carbon") == ["2014-03-02", "2024-03-02"]


def test_a_site_where_several_visits_could_be_meant_is_left_until_one_is_named(ws):
    visit(ws, "2014-03-02", "bulk_density")
    visit(ws, "2024-03-02", "bulk_density")
    visit(ws, "undated", "organic_carbon")
    assert "2014-03-02, 2024-03-02" in ws("check --rule visit")
    assert "--into 2024-03-02" in ws(JOIN) and days_of(ws, "organic_carbon") == [None]
    assert "a visit of 2019" in ws(f"{JOIN} --into 2019")
    ws(f"{JOIN} A --into 2014")
    assert days_of(ws, "organic_carbon") == ["2014-03-02"]


def test_stored_samples_that_were_analysed_years_later_join_only_when_asked(ws):
    visit(ws, "1998", "bulk_density")
    assert "`bis join s --any-delay`" in visit(ws, "2024-04-20", "organic_carbon")
    visit(ws, "2024-04-25", "clay")
    assert "add --any-delay" in ws(JOIN) and found(ws) == ["2024-04-20", "2024-04-25"]
    ws(f"{JOIN} --any-delay")
    assert ws.rows("select observed_on, date_precision, analysed_on from report.observation order by 3") == [
        (date(1998, 1, 1), "year", analysed_on) for analysed_on in (date(2024, 4, 20), date(2024, 4, 25), None)
    ]


def test_an_accepted_visit_stays_and_other_sites_can_be_left_out(split_pits):
    ws = split_pits
    with bis.connect(ws.url) as soil:
        soil.accept("s", "A3", rule="visit", reason="We went back")
        assert soil.join("s", "A1", "A3", reason="Lab").revision
    assert days_of(ws, "organic_carbon") == ["2024-03-02", "2024-03-02", "2024-04-21", "2024-04-21"]
    assert found(ws) == ["2024-04-21", "2024-05-06"]


def test_a_result_is_not_linked_to_one_of_two_bags_and_an_undated_bag_moves_along(ws):
    bags = "site,x,y,date,top,bottom,sample\nA,115000,460000,2024-03-02,0,30,S-1\nA,115000,460000,2024-03-02,0,30,S-2\n"
    ws.load(bags, "--survey s --aliquot sample")
    visit(ws, "2024-04-20", "clay")
    visit(ws, "2024-03-03", "bulk_density", site="B")
    visit(ws, "undated", "clay", site="B", sample="S-3")
    ws(JOIN)
    query = "select observed_on::text, aliquot from report.observation where property = 'clay' order by site"
    assert ws.rows(query) == [("2024-03-02", None), ("2024-03-03", "S-3")]


def test_mistyped_names_and_dates_are_refused(split_pits):
    assert "no survey" in split_pits.refusal("join t --reason Lab")
    assert "no site 'A9'" in split_pits.refusal(f"{JOIN} A1 A9")
    assert "--into" in split_pits.refusal(f"{JOIN} --into spring")
    assert "has a date" in split_pits.refusal(f"{JOIN} --into undated")
    assert "reason is empty" in split_pits.refusal("join s --reason ' '")


@pytest.mark.exhaustive
def test_a_surveyor_may_join_and_a_reader_only_check(logins):
    visit(logins["surveyor"], "2024-03-02", "bulk_density", kind="profiles")
    visit(logins["surveyor"], "2024-04-20", "clay", kind="profiles")
    assert found(logins["reader"]) == ["2024-04-20"]
    logins["reader"].refusal(JOIN)
    logins["surveyor"](JOIN)
    assert days_of(logins["reader"], "clay") == ["2024-03-02"]
