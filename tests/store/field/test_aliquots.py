"""A result belongs to its sample, however either is changed. The data is simulated."""

import datetime

import psycopg
import pytest

FIELD = """site,x,y,date,top,bottom,aliquot,bulk_density (g/cm3),organic_carbon (%)
A1,115000,460000,2026-03-02,0,25,S-1,1.2,4.1
A1,115000,460000,2026-03-02,25,60,S-2,1.5,1.2
A2,116000,461000,2026-03-03,0,30,S-3,1.1,3.0
"""
MARCH_2, MARCH_9 = datetime.date(2026, 3, 2), datetime.date(2026, 3, 9)


@pytest.fixture
def cored(ws):
    ws.load(FIELD, "--survey f", "profiles")
    return ws


def places(ws, number):
    query = "select distinct site, observed_on, top_cm, bottom_cm from report.observation where aliquot = %s"
    return ws.rows(query, [number])


def carbon(ws):
    query = "select aliquot, value from report.observation where property = 'organic_carbon' order by 1, replicate"
    return ws.rows(query)


def test_the_values_of_a_row_belong_to_its_sample(cored):
    assert carbon(cored) == [("S-1", 41), ("S-2", 12), ("S-3", 30)]
    assert "nothing" in cored.load(FIELD, "--survey f", "profiles").lower()


def test_a_sheet_that_is_loaded_again_with_its_numbers_links_the_stored_values(ws):
    ws.load(FIELD, "--survey f --aliquot ''", "profiles")
    ws.load(FIELD, "--survey f", "profiles")
    assert carbon(ws) == [("S-1", 41), ("S-2", 12), ("S-3", 30)]


@pytest.mark.parametrize(
    "statement",
    [
        "update bis.aliquot set top_cm = 5 where name = 'S-1'",
        "update report.aliquot set top_cm = 5 where aliquot = 'S-1'",
        "update report.horizon set top_cm = 5 where site = 'A1' and top_cm = 0",
        "update report.observation set top_cm = 5 where aliquot = 'S-1'",
    ],
)
def test_a_sample_and_its_results_get_other_depths_together(cored, statement):
    cored.rows(statement)
    assert places(cored, "S-1") == [("A1", MARCH_2, 5, 25)]
    assert cored.value("select top_cm from report.aliquot where aliquot = 'S-1'") == 5
    cored("undo 3")
    assert places(cored, "S-1") == [("A1", MARCH_2, 0, 25)]


@pytest.mark.parametrize("view", ["bis.observation", "report.observation"])
def test_one_result_cannot_leave_its_sample(cored, view):
    with pytest.raises(psycopg.IntegrityError, match="another site, date or depth than its sample S-1"):
        cored.rows(f"update {view} set top_cm = 5 where value = 41")


def test_a_new_result_needs_the_place_of_a_stored_sample(cored):
    insert = """insert into bis.observation (site_id, property_id, value, aliquot_id)
                select site_id, bis.property_id('clay'), 9, id + %s from bis.aliquot where name = 'S-1'"""
    with pytest.raises(psycopg.IntegrityError, match="than its sample S-1"):
        cored.rows(insert, [0])
    with pytest.raises(psycopg.IntegrityError, match="no aliquot with id"):
        cored.rows(insert, [99])
    with pytest.raises(psycopg.IntegrityError, match="still has data"):
        cored.rows("delete from bis.aliquot")


def test_a_result_that_is_given_to_another_sample_takes_its_place(cored):
    cored.rows("update report.observation set aliquot = 'S-3' where value = 41")
    assert places(cored, "S-3") == [("A2", datetime.date(2026, 3, 3), 0, 30)]
    assert carbon(cored) == [("S-2", 12), ("S-3", 30), ("S-3", 41)]


def test_a_sample_that_moves_beside_another_gives_replicates(cored):
    cored.rows("update report.aliquot set top_cm = 0, bottom_cm = 25 where aliquot = 'S-2'")
    query = "select aliquot, replicate from report.observation where top_cm = 0 and site = 'A1' and value > 10"
    assert dict(cored.rows(query)) == {"S-1": 1, "S-2": 2}


def test_two_bags_that_were_swapped_swap_their_results(cored):
    cored.rows("update bis.aliquot set top_cm = 25 - top_cm, bottom_cm = 85 - bottom_cm where name < 'S-3'")
    assert places(cored, "S-1") == [("A1", MARCH_2, 25, 60)]
    assert cored.value("select max(replicate) from report.observation") == 1


def test_a_deleted_sample_takes_its_results_and_an_undo_brings_them_back(cored):
    cored.rows("delete from report.aliquot where aliquot = 'S-2'")
    assert carbon(cored) == [("S-1", 41), ("S-3", 30)]
    cored("undo 3")
    assert carbon(cored) == [("S-1", 41), ("S-2", 12), ("S-3", 30)]


def test_later_results_follow_the_undo_of_a_correction(cored):
    cored("set f A2 --date 2026-03-09 --reason 'Field book'")
    cored.load("site,aliquot,clay (%)\nA2,S-3,12\n", "--survey f")
    assert places(cored, "S-3") == [("A2", MARCH_9, 0, 30)]
    cored("undo 3")
    assert places(cored, "S-3") == [("A2", datetime.date(2026, 3, 3), 0, 30)]


def test_a_number_is_unique_in_its_survey(cored):
    cored.load(FIELD.replace("A1", "B1").replace("A2", "B2"), "--survey g", "profiles")
    for statement in (
        "update bis.aliquot set name = 'S-1' where name = 'S-3'",
        "update report.aliquot set aliquot = 'S-1' where aliquot = 'S-2'",
        "insert into bis.aliquot (site_id, name) select id, 'S-1' from bis.site where name = 'A2'",
        "update report.site set survey = 'f' where site = 'B1'",
        "update bis.site set survey_id = (select min(id) from bis.survey)",
    ):
        with pytest.raises(psycopg.IntegrityError, match="would have the number S-"):
            cored.rows(statement)


def test_a_sheet_cannot_give_a_number_twice(cored):
    cored.write("twice.csv", FIELD.replace("S-3", "S-1"))
    assert "sample S-1 is from another site in row 2" in cored.refusal("load profiles twice.csv --survey g")
    cored.write("new.csv", "site,x,y,date,top,bottom,aliquot\nC1,117000,460000,2026-03-09,0,25,S-1\n")
    assert "is stored as from site A1, 2026-03-02, 0 to 25 cm" in cored.refusal("load profiles new.csv --survey f")


def test_a_corrected_sheet_moves_the_visit_with_the_results_that_it_lacks(cored):
    cored.load("site,aliquot,clay (%)\nA1,S-1,12\n", "--survey f")
    corrected = FIELD.replace("03-02", "03-09").replace(",25,S-1", ",20,S-1").replace(",25,60", ",20,60")
    assert "S-1, S-2" in cored.load(corrected, "--survey f --replace", "profiles")
    assert places(cored, "S-1") == [("A1", MARCH_9, 0, 20)]
    assert cored.rows("select observed_on, top_cm from report.horizon where site = 'A1' order by 2") == [
        (MARCH_9, 0),
        (MARCH_9, 20),
    ]
    assert cored.value("select count(*) from report.observation") == 7


def test_two_bags_from_one_layer_are_replicates(ws):
    ws.load(FIELD + "A2,116000,461000,2026-03-03,0,30,S-4,1.1,3.3\n", "--survey f", "profiles")
    ws.load("site,date,top,bottom,aliquot,organic_carbon (%)\nA2,2026-03-03,0,30,S-5,3.0\n", "--survey f")
    assert carbon(ws)[2:] == [("S-3", 30), ("S-4", 33), ("S-5", 30)]
    assert ws.value("select value from report.site_value('organic_carbon', 0, 30) where site = 'A2'") == 31
