"""Orders, and which samples wait for which results. The data is simulated."""

import datetime

import pytest

import bis

FIELD = """site,x,y,date,top,bottom,aliquot,bulk_density (g/cm3)
A1,115000,460000,2026-03-02,0,25,S-1,1.2
A1,115000,460000,2026-03-02,25,60,S-2,1.5
A2,116000,461000,2026-03-03,0,30,S-3,1.1
"""
ARCHIVE = """site,x,y,date,top,bottom,aliquot,organic_carbon (%),clay (%)
A1,115000,460000,1998-03-02,0,25,old-1,2.1,20
A2,116000,461000,1998-03-03,0,30,old-2,2.4,
A3,117000,461000,1998-03-03,0,30,old-3,,
"""


@pytest.fixture
def cored(ws):
    ws.load(FIELD, "--survey f", "profiles")
    return ws


def waiting(ws):
    return ws.rows("select aliquot, property from report.waiting order by 1, 2")


def report(ws, rows, options=""):
    ws.load(f"aliquot,clay (%),analysed_on\n{rows}\n", options, "results")


def test_samples_wait_for_their_first_results_since_they_were_taken(cored):
    assert waiting(cored) == [("S-1", None), ("S-2", None), ("S-3", None)]
    assert cored.value("select since from report.waiting where aliquot = 'S-3'") == datetime.date(2026, 3, 3)
    assert "first results" in cored("samples waiting f")
    assert list(cored.csv("samples list f").waits_for) == ["first results"] * 3


def test_samples_wait_for_what_the_lab_reported_for_others_of_their_year(cored):
    cored.load(ARCHIVE, "--survey f", "profiles")
    report(cored, "S-1,20,2026-04-20")
    assert waiting(cored) == [("S-2", "clay"), ("S-3", "clay")]


def test_an_archive_does_not_wait_even_if_one_of_its_samples_is_analysed_later(ws):
    ws.load(ARCHIVE, "--survey f", "profiles")
    assert waiting(ws) == []
    ws.load("aliquot,ph_kcl\nold-1,5.5\n", "", "results")
    assert "No sample is waiting" in ws("samples waiting")


def test_a_property_that_is_ordered_for_some_is_not_expected_of_the_others(cored):
    cored("samples order f clay --depth 0 30 --lab North --ordered-on 2026-03-10")
    report(cored, "S-1,20,2026-04-20")
    assert cored.rows("select aliquot, since::text, lab from report.waiting") == [("S-3", "2026-03-10", "North")]
    cored("samples cancel f")
    assert waiting(cored) == []
    cored("samples order f clay --aliquot S-1 --again")
    assert waiting(cored) == [("S-1", "clay")]
    report(cored, "S-1,21,2026-05-20")
    assert waiting(cored) == []


def test_an_order_can_be_written_down_after_its_results(cored):
    report(cored, "S-1,20,2026-04-20")
    cored("samples order f clay --aliquot S-1 --ordered-on 2026-03-10")
    assert waiting(cored) == []


@pytest.mark.parametrize("options", ["", "--replace"])
def test_a_second_analysis_waits_for_a_newer_result_whatever_else_is_corrected(cored, options):
    report(cored, "S-1,20,2026-04-20\nS-2,30,2026-04-20")
    assert "--again" in cored("samples order f clay --aliquot S-1")
    cored("samples order f clay --aliquot S-1 --again")
    cored("set f A1 --date 2026-03-01 --reason 'Field book'")
    assert waiting(cored) == [("S-1", "clay"), ("S-3", "clay")]
    report(cored, "S-1,22,", options)
    assert waiting(cored) == [("S-3", "clay")]


def test_a_result_without_a_number_counts_where_the_layer_has_one_sample(cored):
    cored.load("site,date,top,bottom,aliquot\nA2,2026-03-03,0,30,S-3\nA2,2026-03-03,0,30,S-4\n", "--survey f")
    cored("samples order f clay")
    cored.rows("""
        insert into bis.observation (site_id, property_id, observed_on, top_cm, bottom_cm, value)
        select site_id, bis.property_id('clay', null), observed_on, top_cm, bottom_cm, 20
        from bis.aliquot where name in ('S-1', 'S-3')""")
    assert waiting(cored) == [("S-2", "clay"), ("S-3", "clay"), ("S-4", "clay")]


def test_an_open_order_keeps_its_day_and_a_cancellation_can_be_undone(cored):
    with bis.connect(cored.url) as soil:
        soil.order_analyses("f", "clay", ordered_on=datetime.date(2026, 3, 10))
        assert soil.order_analyses("f", ["clay"]).revision is None
        soil.order_analyses("f", "clay", lab="South", site="A2")
        cancelled = soil.cancel_orders("f", lab="South")
        assert list(cancelled.rows.aliquot) == ["S-3"]
        assert soil.waiting("f").is_ordered.sum() == 2
        soil.undo(cancelled.revision)
        assert list(soil.waiting().since) == [datetime.date(2026, 3, 10)] * 3


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ("order f cley", "Did you mean 'clay'"),
        ("order f peat_thickness", "whole profile"),
        ("order f phosphate_saturation", "oxalate_p"),
        ("order f clay --aliquot s-1", "Did you mean 'S-1'"),
        ("order f clay --on 2025", "no such samples"),
        ("order f clay --ordered-on 2026-03-02", "S-3 was taken on 2026-03-03"),
        ("order f clay --ordered-on 2026", "not a day"),
        ("cancel f", "No such order"),
        ("waiting g", "no survey"),
    ],
)
def test_what_cannot_be_done_is_refused(cored, command, said):
    assert said in cored.refusal(f"samples {command}")
