"""Results go out and come back with their samples and labs. The data is simulated."""

import sqlite3
from contextlib import closing

import pandas as pd
import pytest
from support.cored_survey import analyses, load_cores
from support.small_farm import latest

RESULTS = """select site, observed_on, top_cm, bottom_cm, property, value, upper, replicate, aliquot, lab, analysed_on,
                    lab_batch
             from report.observation order by aliquot, property, top_cm, replicate"""
SAMPLES = "select aliquot, site, observed_on, top_cm, bottom_cm from report.aliquot order by aliquot"
STORAGE = "select aliquot, storage from report.aliquot order by aliquot"
NEW_TITLES = ["aliquot", "lab", "analysed_on", "lab_batch"]


@pytest.fixture
def cored(ws):
    return load_cores(ws)


def exported(ws):
    ws("export observations o.csv")
    return pd.read_csv("o.csv", dtype=str, keep_default_na=False)


def edited(rows, number, **cells):
    rows = rows.copy()
    rows.loc[(rows.aliquot == number) & (rows.property == "organic_carbon"), list(cells)] = list(cells.values())
    return rows


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "gpkg"])
def test_observations_load_back_unchanged_and_into_an_empty_database(cored, workspace, suffix):
    cored(f"export observations o.{suffix}")
    for option in ("", "--replace"):
        assert "Nothing changed" in cored(f"load points o.{suffix} {option}")
    new = workspace()
    new(f"load points {cored.folder}/o.{suffix}")
    assert new.rows(RESULTS) == cored.rows(RESULTS) and new.rows(SAMPLES) == cored.rows(SAMPLES)


def test_what_a_spreadsheet_makes_of_numbers_and_dates_is_no_edit(cored):
    cored("set --aliquot S-3 --new-aliquot 871234567890123 --reason r")
    cored("set --aliquot S-4 --new-aliquot 871234567890124 --reason r")
    rows = exported(cored)
    assert list(rows.columns[-6:]) == ["replicate", "export_row", *NEW_TITLES]
    saved = rows.replace({"aliquot": {"^0+": "", "^871.*": "8.71E+14"}, "lab_batch": {"^0+": ""}}, regex=True)
    saved["analysed_on"] = pd.to_datetime(saved.analysed_on).dt.strftime("%d/%m/%Y")
    for option in ("", "--replace"):
        said = cored.load(saved, option)
        assert "Nothing changed" in said and "007 as 7" in said
    cored.write("sheet.csv", saved.drop(columns="export_row")[rows.aliquot == "007"])
    assert "as if a spreadsheet" in cored.refusal("load points sheet.csv --replace")


def test_an_export_without_samples_keeps_them_also_for_a_corrected_value(cored):
    rows = exported(cored)
    assert "Nothing changed" in cored.load(rows.drop(columns=NEW_TITLES), "--replace")
    cored.rows("update report.observation set lab = 'West' where lab = 'South'")
    cored.load(edited(rows, "07", value="44").drop(columns=NEW_TITLES), "--replace")
    assert analyses(cored)[:2] == [("007", 41, "North", "2026-04-20", "0012"), ("07", 44, "West", "2026-04-21", "B2")]


def test_a_sheet_without_numbers_corrects_a_value_and_keeps_its_sample(cored):
    cored.load("site,date,top,bottom,organic_carbon (%)\nA2,2026-03-03,0,30,3.3\n", "--survey f --replace")
    assert analyses(cored)[-1] == ("S-4", 33, "North", "2026-04-20", "0012")


def test_an_old_export_undoes_no_later_correction(cored):
    rows = exported(cored)
    cored("set --aliquot 007 --new-aliquot 008 --reason r")
    cored("set --aliquot S-3 --new-depth 30 60 --reason r")
    cored("delete --aliquot S-4 --reason r")
    cored.rows("update report.observation set analysed_on = '2026-04-22' where lab = 'South'")
    revision = latest(cored)
    assert "Passed over" in cored.load(rows, "--replace") and latest(cored) == revision


def test_edits_to_samples_and_labs_are_taken_or_refused(cored):
    cored("set --aliquot 07 --new-aliquot S-2 --reason r")
    rows, storage = exported(cored), cored.rows(STORAGE)
    for cells, option, complaint in [
        ({"lab": "West"}, "", "stored as 'South'"),
        ({"aliquot": "S-9"}, "--replace", "--new-aliquot S-9"),
        ({"aliquot": "S-3"}, "--replace", "the same aliquot"),
    ]:
        cored.write("sheet.csv", edited(rows, "S-2", **cells))
        assert complaint.lower() in cored.refusal(f"load points sheet.csv {option}").lower(), cells
    cored.write("sheet.csv", edited(rows, "S-2", aliquot="S-4")[rows.aliquot == "S-2"])
    assert "from another site" in cored.refusal("load points sheet.csv --replace")
    assert "kept for 1 empty cell" in cored.load(edited(rows, "S-2", lab=""), "")
    rows = edited(
        edited(rows, "S-2", aliquot="007", lab="West", analysed_on="2026-05-01", lab_batch=""), "S-4", aliquot=""
    )
    cored.load(rows, "--replace")
    assert analyses(cored)[1] == ("007", 43, "West", "2026-05-01", None) and analyses(cored)[-1][:2] == (None, 30)
    assert cored.rows(STORAGE) == storage


def test_the_geopackage_ties_each_result_to_its_specimen(cored, workspace):
    cored("export iso28258 f.gpkg")
    with closing(sqlite3.connect("f.gpkg")) as package:
        query = """select code, value, lab, result_time, lab_batch
                   from result join specimen using (specimen_id) where lab is not null order by code"""
        assert package.execute(query).fetchall() == analyses(cored)
        assert not package.execute("pragma foreign_key_check").fetchall()
    assert "Nothing changed" in cored("load profiles f.gpkg --replace")
    new = workspace()
    new(f"load profiles {cored.folder}/f.gpkg")
    assert all(new.rows(query) == cored.rows(query) for query in (RESULTS, SAMPLES, STORAGE))


def test_aqp_shows_both_bags_of_a_layer_and_loads_back_with_each(cored, workspace):
    cored("set --aliquot S-4 --new-site A1 --date 2026-03-02 --new-depth 40 80 --reason r")
    cored("export aqp f.csv")
    layers = pd.read_csv("f_horizons.csv", dtype=str)
    shown = layers.loc[0, ["organic_carbon", *(f"organic_carbon.{title}" for title in NEW_TITLES)]]
    assert list(shown) == ["42.0", "007 and 07", "North and South", "2026-04-20 and 2026-04-21", "0012 and B2"]
    new = workspace()
    files = f"{cored.folder}/f_sites.csv {cored.folder}/f_horizons.csv"
    new(f"load profiles {files}")
    assert new.rows(RESULTS) == cored.rows(RESULTS) and new.rows(SAMPLES) == cored.rows(SAMPLES)
    layers.loc[0, "organic_carbon"] = "50"
    cored.write("f_horizons.csv", layers)
    assert "does not agree with the results in organic_carbon.results" in new.refusal(f"load profiles {files}")


@pytest.mark.exhaustive
def test_a_geopackage_without_links_loads_and_keeps_the_stored_ones(cored):
    cored("export iso28258 f.gpkg")
    with closing(sqlite3.connect("f.gpkg")) as package, package:
        for column in ("specimen_id", "lab", "result_time", "lab_batch"):
            package.execute(f"alter table result drop column {column}")
    assert "Nothing changed" in cored("load profiles f.gpkg --replace")
