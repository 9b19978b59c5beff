"""Correcting by a sample's number, and what the log and the lineage then show. The data is simulated."""

import datetime
import json

import pytest
from support.cored_survey import analyses, load_cores
from support.small_farm import latest, snapshot

import bis

STOCK = 'name = "st"\nmethod = "stock"\ndepth = [0, 25]'
MARCH_2 = datetime.date(2026, 3, 2)


@pytest.fixture
def cored(ws):
    return load_cores(ws)


def places(ws, number):
    query = """select site, observed_on, top_cm, bottom_cm from report.observation where aliquot = %(number)s
               union select site, observed_on, top_cm, bottom_cm from report.aliquot where aliquot = %(number)s"""
    return ws.rows(query, {"number": number})


def test_one_of_two_bags_in_a_layer_is_chosen_by_its_number(cored):
    assert "--aliquot: 007, 07" in cored.refusal("set f A1 --depth 0 25 --value organic_carbon=45 --reason r")
    cored("set --aliquot 07 --value 'organic_carbon=4.5 %' --reason r")
    assert analyses(cored)[:2] == [("007", 41, "North", "2026-04-20", "0012"), ("07", 45, "South", "2026-04-21", "B2")]


@pytest.mark.parametrize(
    ("options", "place"),
    [
        ("--new-depth 0 20", ("A1", MARCH_2, 0, 20)),
        ("--date 2026-03-01", ("A1", datetime.date(2026, 3, 1), 0, 25)),
        ("--new-site A2", ("A2", MARCH_2, 0, 25)),
        ("--new-site A2 --date 2026-03-03 --new-depth 0 30", ("A2", datetime.date(2026, 3, 3), 0, 30)),
    ],
)
def test_results_follow_their_sample_and_the_other_bag_stays(cored, options, place):
    before, results = snapshot(cored), analyses(cored)
    cored(f"set f --aliquot 007 {options} --reason r")
    assert places(cored, "007") == [place] and places(cored, "07") == [("A1", MARCH_2, 0, 25)]
    assert analyses(cored) == results
    cored(f"undo {latest(cored)}")
    assert snapshot(cored) == before


def test_a_sample_gets_another_number_and_storage_and_is_deleted(cored):
    with bis.connect(cored.url) as soil:
        soil.set(aliquot="S-3", new_aliquot="S-9", storage="freezer", reason="r")
        assert cored.rows("select storage from report.aliquot where aliquot = 'S-9'") == [("freezer",)]
        soil.delete(aliquot="S-9", property="organic_carbon", reason="r")
        assert cored.rows("select property from report.observation where aliquot = 'S-9'") == [("bulk_density",)]
        soil.delete("f", aliquot="S-9", reason="r")
    assert not places(cored, "S-9") and cored.value("select count(*) from bis.lab_order") == 0
    assert cored.value("select count(*) from report.horizon") == 3
    history = cored("log --aliquot S-3")
    assert all(words in history for words in ("S-9, 25 to 60 cm, 2026-03-02, freezer", "clay, sample S-9, lab North"))
    assert "007" not in history


def test_what_cannot_be_meant_is_refused(cored):
    for command, complaint in [
        ("set --aliquot s-3 --storage x", "Did you mean 'S-3'"),
        ("set --aliquot 7 --storage x", "07'"),
        ("delete f --aliquot ''", "There is no sample ''"),
        ("set f A2 --aliquot S-3 --storage x", "is from site A1"),
        ("set f A1 --storage x", "Give its number"),
        ("set --aliquot S-3 --new-aliquot S-4", "Two samples of the survey f would have the number S-4"),
        ("set --aliquot S-3 --new-aliquot ' '", "cannot be empty"),
        ("set --aliquot S-3 --new-site A9", "no site 'A9'"),
        ("set --aliquot S-3 --property organic_carbon --date 2026", "with all its results"),
        ("set --aliquot S-3 --value clay=3", "Nothing is stored for clay of the sample S-3"),
    ]:
        assert complaint in cored.refusal(f"{command} --reason r"), command
    assert cored.attempt("delete --reason r").exit_code == 2


def test_surveys_with_the_same_number_are_told_apart_and_not_merged(cored):
    cored.load("site,x,y,date,top,bottom,aliquot,clay\nB1,115100,460000,2026,0,30,S-3,12\n", "--survey g")
    assert "The surveys f, g" in cored.refusal("delete --aliquot S-3 --reason r")
    assert "The surveys f, g" in cored.refusal("log --aliquot S-3")
    assert "bis set g --aliquot S-3 --new-aliquot NUMBER" in cored.refusal("rename survey g f --merge")
    cored("set g --aliquot S-3 --new-aliquot G-3 --reason r")
    cored("rename survey g f --merge")
    cored("rename site B1 A1 --survey f --merge")
    assert places(cored, "G-3") == [("A1", datetime.date(2026, 1, 1), 0, 30)]


def test_the_log_names_samples_labs_and_orders(cored):
    of_site = [detail for (detail,) in cored.rows("select detail from report.site_history('f', 'A1')")]
    assert "41 g/kg, 0 to 25 cm, 2026-03-02, sample 007, lab North, analysed 2026-04-20, batch 0012" in of_site
    assert "007, 0 to 25 cm, 2026-03-02, shelf" in of_site
    assert "clay, sample S-3, lab North, ordered 2026-03-05" in of_site
    assert list(cored.csv("log").samples[:3]) == [
        "1 sample; lab North",
        "4 samples; lab North, South; batch 0012, B2; analysed 2026-04-20 to 2026-04-21",
        "4 samples",
    ]


def test_a_job_knows_its_samples_and_is_stale_only_when_one_moves(cored):
    cored.run(STOCK)
    used = "select aliquot, lab from report.samples_used('st/points') where property = 'organic_carbon' order by 1"
    assert cored.rows(used) == [("007", "North"), ("07", "South"), ("S-3", "North"), ("S-4", "North")]
    as_read = cored.rows(used)
    cored.rows("update report.observation set lab = 'West' where lab = 'South'")
    cored.rows("update report.observation set aliquot = null where aliquot = 'S-4' and lab is null")
    cored("set --aliquot S-4 --new-aliquot S-5 --storage cellar --reason r")
    assert cored.state("st") == "current" and cored.rows(used) == as_read
    cored("set --aliquot 07 --new-depth 0 20 --reason r")
    assert cored.state("st") == "stale"


def test_the_lineage_names_the_labs_of_a_file_also_after_its_samples_have_moved(cored):
    cored("set f A1 --date 2026-03-01 --reason r")
    cored("set f A2 --date 2026-03-01 --reason r")
    cored.run(STOCK)
    words = "(4 samples; lab North, South; batch 0012, B2)"
    assert any("lab.csv" in line and words in line for line in cored("lineage st/points").splitlines())
    cored("report st report.html")
    assert words in (cored.folder / "report.html").read_text()
    with bis.connect(cored.url) as soil:
        assert soil.lineage("st/points") == json.loads(cored("lineage st/points --format json"))


def test_a_derived_property_rests_on_the_samples_of_its_sources_within_its_depths(cored):
    titles = ",".join(f"oxalate_{element} (mmol/kg)" for element in ("p", "al", "fe"))
    cored.write("p.csv", f"aliquot,{titles}\n007,10,40,30\nS-3,5,30,30\nS-4,12,45,20\n")
    cored("load results p.csv")
    request = json.dumps({"property": "phosphate_saturation", "depth": [0, 25]})
    query = "select distinct aliquot from report.observation where id in (select bis.sources_behind(%s, null))"
    assert sorted(cored.rows(query, [request])) == [("007",), ("07",), ("S-4",)]


@pytest.mark.exhaustive
def test_a_surveyor_corrects_by_number_and_a_reader_sees_the_history(logins):
    surveyor = load_cores(logins["surveyor"])
    surveyor("set --aliquot S-3 --new-site A2 --new-aliquot S-9 --reason r")
    surveyor("delete --aliquot S-9 --reason r")
    assert set(logins["reader"].csv("log --aliquot S-3").site) == {"A1", "A2"}
