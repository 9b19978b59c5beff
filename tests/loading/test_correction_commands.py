"""bis set, delete, rename and undo."""

import numpy as np
import pytest
from support.simulated_field import CLAY
from support.small_farm import OPTIONS, SHEET, horizons, latest, load_farm, results, snapshot

import bis

WHY = "--reason 'Field book, page 4'"
FIRST, SECOND = "2020-03-14", "2021-03-14"


@pytest.fixture
def farm(ws):
    return load_farm(ws)


@pytest.mark.exhaustive
def test_each_correction_is_previewed_stored_with_its_reason_and_undone(farm):
    farm.load("stratum,area_ha\nall,3\n", "--survey drawn", "strata")
    farm.load("id,x,y,clay\nq,200000,500100,9\n", "--survey other")
    farm.load_raster("dem", np.ones((2, 2)))
    count = "select count(*) from report.{}".format
    cases = {
        "set farm 007 --value clay=21 --depth 30 60": (
            "select max(value) from report.observation where top_cm = 30",
            21,
        ),
        "set farm p2 --value 'organic_carbon=<0,2 %'": (count("observation where upper = 2 and typed_unit = '%%'"), 1),
        "set farm p2 --y 500050": ("select ST_AsText(geom) from report.site where site = 'p2'", "POINT(200100 500050)"),
        "set farm p2 --x 6.05 --y 52.49 --crs 4326": ("select delivered_x from report.site where site = 'p2'", 6.05),
        "set farm 007 --label use= --label owner=Bos": (
            "select labels from report.site where id = 1",
            {"owner": "Bos"},
        ),
        "set farm 007 --date 2019-05 --on 2020": (count("horizon where date_precision = 'month'"), 2),
        "set farm p2 --date undated": (count("observation where observed_on is null and survey = 'farm'"), 2),
        "set farm 007 --new-depth 35 inf --depth 30 60": (
            count("observation where top_cm = 35 and bottom_cm is null"),
            2,
        ),
        "set other q --new-depth -5 0": (count("observation where top_cm = -5"), 1),
        "delete farm 007 --on 2021-03-14": (count("profile"), 3),
        "delete farm 007 --depth 0 30": (count("profile"), 3),
        "delete farm --property clay": (count("observation"), 5),
        "delete farm 007": (count("horizon"), 2),
        "delete farm": (count("site"), 1),
        "delete drawn": (count("survey"), 2),
        "rename site 007 '=7; --' --survey farm": (count("observation where site = '=7; --'"), 6),
        "rename site p3 p2 --survey farm --merge": (count("observation where site = 'p2'"), 2),
        "rename survey farm hof": (count("site where survey = 'hof'"), 3),
        "rename survey other farm --merge": (count("site where survey = 'farm'"), 4),
        "rename product dem elevation": ("select name from report.product", "elevation"),
    }
    before = snapshot(farm)
    for command, (query, right) in cases.items():
        number = latest(farm) + 1
        assert "Dry run" in farm(f"{command} {WHY} --dry-run")
        assert (latest(farm), snapshot(farm)) == (number - 1, before)
        farm(f"{command} {WHY}")
        assert (farm.value(query, ()), latest(farm)) == (right, number), command
        assert farm.value("select reason from report.revision where revision = %s", [number]) == "Field book, page 4"
        assert "before" in farm(f"undo {number} --dry-run")
        farm(f"undo {number}")
        assert (latest(farm), snapshot(farm)) == (number + 1, before), command
    assert farm.value("select name from report.product") == "dem"
    assert "Field book, page 4" in farm("log --site p3")


@pytest.mark.exhaustive
def test_a_refusal_gives_the_cause_and_the_remedy(farm):
    farm.load(
        "id,date,top,bottom,clay,rep\np2,2020-03-15,0,30,22,2\n", "--survey farm --value clay=clay --replicate rep"
    )
    farm.load("stratum,area_ha\nall,3\n", "--survey drawn", "strata")
    farm.load("id,x,y,clay\np2,200000,500100,9\n", "--survey other")
    for command, words in {
        "set farm 007 --value clay=14": "--on and --depth",
        "set farm p2 --value clay=14": "--replicate",
        "set farm p3 --value clay=140": "impossible for clay",
        "set farm p3 --value clay=-9999": "code for no value",
        "set farm p3 --value clay=NA": "bis delete",
        "set farm p3 --value 'clay=12 cm'": "clay",
        "set farm p3 --value caly=12": "Did you mean 'clay'",
        "set farm p3 --value silt=12": "There is: clay",
        "set farm p3 --value clay=12 --depth 0 25": "0 to 30 cm",
        "set farm p3 --x 500000 --y 200000": "swapped",
        "set farm p3 --x 6 --crs 4326": "both",
        "set farm p3 --x 200001 --depth 0 30": "whole site",
        "set farm p3 --date 2199-01-01": "future",
        "set farm p3 --date 03/04/2020": "day or the month first",
        "set farm 007 --date 2019": "--on",
        f"set farm 007 --date {SECOND} --on {FIRST}": "disagree",
        f"set farm 007 --new-depth 0 35 --depth 0 30 --on {FIRST}": "overlap",
        "set farm p3 --new-depth 30 0": "not a depth range",
        "set farm p3 --new-depth 5 5": "no thickness",
        "set farm p3 --label owner=": "no label",
        "set farm p3": "Say what",
        "set farm 7 --x 200001": "no site '7'",
        "set fram p3 --x 200001": "Did you mean 'farm'",
        "delete farm ''": "no site",
        "delete farm p3 --property ''": "no property",
        "delete farm p3 --on ''": "--on",
        "delete farm p3 --depth 0 20": "Nothing is stored",
        "rename site 007 p2 --survey farm": "--merge",
        "rename site 007 p3 --survey farm --merge": "disagree on their use",
        "rename site 007 ' ' --survey farm": "empty",
        "rename site 007 p1": "--survey",
        "rename survey farm other": "--merge",
        "rename survey farm other --merge": "ids p2",
        "rename survey farm drawn --merge": "sampling design",
        "rename product clay/mean other": "loaded product",
        "rename product nothing other": "no product",
    }.items():
        assert words in farm.refusal(f"{command} {WHY}"), command
    assert "reason is empty" in farm.refusal("delete farm --reason ' '")
    assert farm.attempt("delete farm").exit_code == 2
    assert "Nothing changed" in farm(f"set farm p3 --value clay=20.0 --x 200100 --date 2020-03-15 {WHY}")


def test_a_visit_that_was_loaded_twice_under_two_dates_becomes_one(farm):
    farm.load(SHEET.replace("2020-03-15", "2020-05-13").replace("0,30,,20", "0,30,Ah,20"), OPTIONS, "profiles")
    assert len(results(farm, "p3")) == 2
    assert "kept once" in farm(f"set farm p3 --on 2020-05-13 --date 2020-03-15 {WHY}")
    assert (results(farm, "p3"), horizons(farm, "p3")) == ([("2020-03-15", 0, 30, "20")], [("2020-03-15", 0, 30, "Ah")])


def test_several_corrections_in_one_command_all_mean_the_rows_as_they_were(farm):
    farm(f"set farm 007 --on {FIRST} --depth 30 60 --value clay=16 --new-depth 30 50 --date 2019-03-14 {WHY}")
    assert results(farm) == [("2019-03-14", 0, 30, "12"), ("2019-03-14", 30, 50, "16"), (SECOND, 0, 30, "13")]
    assert horizons(farm) == [("2019-03-14", 0, 30, "Ap"), ("2019-03-14", 30, 50, "B"), (SECOND, 0, 30, "Ap")]


def test_a_year_means_the_visit_of_that_year_alone_if_there_is_one(farm):
    farm.load("id,date,clay\n007,2020,40\n", "--survey farm")
    farm(f"delete farm 007 --on 2020 {WHY}")
    assert [row[0] for row in results(farm)] == [FIRST, FIRST, SECOND]
    assert "Kept 3 rows" in farm(f"delete farm --on 2020 --depth 0 40 {WHY}")
    assert [row[:2] for row in results(farm)] == [(FIRST, 30), (SECOND, 0)]


@pytest.mark.exhaustive
def test_only_the_jobs_that_read_the_data_are_affected_and_old_versions_still_reproduce(field):
    field.run(CLAY + 'surveys = ["s"]')
    field.load("id,x,y,silt\nq,200100,499900,9\n", "--survey other")
    assert "No job is affected" in field(f"set other q --value silt=10 {WHY}")
    assert "No job is affected" in field(f"set s p1 --label use=grass {WHY}")
    assert "clay would be stale: the observations of clay changed." in field(f"delete s p1 {WHY} --dry-run")
    assert field.state("clay") == "current"
    for command, remedy in {
        "set s p1 --value clay=33": "",
        "set s p1 --x 200011": "",
        "delete s p1": "",
        "rename site p1 q1 --survey s": "",
        "rename survey s t": "renamed to 't'",
        "rename product height dem": "renamed to 'dem'",
        "delete s": "no survey 's'",
    }.items():
        said = field(f"{command} {WHY}")
        assert ("clay is now stale" in said, "cannot run until" in said) == (True, bool(remedy)), command
        if remedy:
            field("reproduce clay@1")
            assert remedy in field.refused_job(CLAY.replace('name = "clay"', 'name = "again"') + 'surveys = ["s"]')
        assert "clay is now current" in field(f"undo {latest(field)}")


def test_a_renamed_product_keeps_its_versions_and_its_old_numbers_are_not_used_again(ws):
    for height in (1.0, 2.0):
        ws.load_raster("dem", np.full((2, 2), height))
    ws("rename product dem elevation")
    renaming = latest(ws)
    assert [ws.cells(name)[0, 0] for name in ("elevation@1", "elevation")] == [1, 2]
    assert ws.value("select count(*) from layer.elevation") == 1
    assert "dem@3" in ws.load_raster("dem", np.full((2, 2), 3.0))
    assert "since been loaded" in ws.refusal(f"undo {renaming}")
    assert "already" in ws.refusal("rename product elevation dem")


def test_spectra_that_name_a_corrected_site_are_pointed_out(farm):
    bands = ",".join(map(str, range(500, 700, 10)))
    scans = f"sample,site,top,bottom,{bands}\n1,p2,0,30,{','.join(['0.4'] * 20)}\n"
    farm.load(
        scans,
        "--name scans --kind reflectance --survey farm --id sample --site site --top top --bottom bottom",
        "spectra",
    )
    assert "spectra" not in farm("rename site p3 p4 --survey farm")
    assert "the spectra scans" in farm("rename site p2 p5 --survey farm")


@pytest.mark.exhaustive
def test_each_role_corrects_what_it_may_load(logins):
    surveyor, analyst, reader = (logins[role] for role in ("surveyor", "analyst", "reader"))
    load_farm(surveyor)
    for command in ("set farm p2 --value clay=21", "rename site p3 p4 --survey farm", "delete farm 007"):
        assert "may not" in reader.refusal(f"{command} {WHY}")
        surveyor(f"{command} {WHY}")
        surveyor(f"undo {latest(surveyor)}")
    analyst.load_raster("dem", np.ones((2, 2)))
    loaded = latest(analyst)
    assert "may not" in surveyor.refusal("rename product dem elevation")
    analyst("rename product dem elevation")
    analyst(f"undo {loaded + 1}")
    assert "may not" in surveyor.refusal(f"undo {loaded}")
    analyst(f"undo {loaded}")
    assert not analyst.value("select bool_or(is_latest) from report.product")


def test_python_has_the_same_functions(farm):
    before = snapshot(farm)
    with bis.connect(farm.url) as soil:
        trial = soil.set("farm", "007", value={"clay": 1 / 3 + 20}, depth=(30, 60), reason="Lab", dry_run=True)
        row = ["farm", "007", f"clay, 30 to 60 cm, {FIRST}", "15 %", f"{1 / 3 + 20} %"]
        assert (trial.revision, trial.rows.to_numpy().tolist(), len(trial.jobs)) == (None, [row], 0)
        done = [
            soil.set("farm", "p2", x=200_101.25, date=2019, label={"use": "wood"}, reason="Map"),
            soil.delete("farm", property="organic_carbon", on=2021, reason="Drift"),
            soil.rename("site", "p3", "p4", survey="farm"),
        ]
        with pytest.raises(bis.BisError, match="Did you mean 'depth'"):
            soil.delete("farm", depths=(0, 30), reason="Drift")
        for correction in reversed(done):
            soil.undo(correction.revision, reason="A trial")
    assert snapshot(farm) == before
