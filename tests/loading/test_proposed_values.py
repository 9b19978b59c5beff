"""The values that the printed command takes, leaves and asks about. The sheets are made up."""

import pytest
from support.sheets import AT, read

from bis.formats.sheets.mapping import Mapping
from bis.loading.inspection import inspect_sheet
from bis.messages import COMMAND_LINE
from bis.soil.catalogue import BUILT_IN


def inspected(tmp_path, titles, *rows, **options):
    """The inspection of a sheet with these further columns, and its questions as one text."""
    path = tmp_path / "sheet.csv"
    path.write_text(f"id,x,y,{titles}\n" + "".join(f"s{site},{AT},{row}\n" for site, row in enumerate(rows)))
    inspection = inspect_sheet(path, Mapping(**options), BUILT_IN, 28992, others=[])
    return inspection, "\n".join(doubt.said(COMMAND_LINE) for doubt in inspection.doubts)


def test_every_column_of_numbers_that_is_left_is_named(tmp_path):
    titles = [f"q{letter}z" for letter in "abcdefghijklmnop"]
    _, questions = inspected(tmp_path, ",".join(["clay", "crop", *titles]), "12,rye" + ",1.5" * len(titles))
    assert [title for title in ["clay", "crop", *titles] if f"'{title}'" in questions] == titles


def test_nd_is_not_determined_if_it_stands_where_nothing_goes_undetected(tmp_path):
    inspection, questions = inspected(tmp_path, "ph_water,OC (%)", "6.2,1.5", "ND,N.S.", "5.0,2.5")
    assert (set(inspection.command.options["missing"]), inspection.faults) == ({"ND", "N.S."}, [])
    assert "taken as not determined" in questions


def test_nd_with_a_limit_is_never_missing(tmp_path):
    inspection, _ = inspected(tmp_path, "ph_water,CaCO3 (%),CaCO3 LOD", "6.2,ND,0.1", "ND,3,0.1", "7.0,2,0.1")
    options = inspection.command.options
    assert (options.get("missing"), list(options["value"])) == (None, ["calcium_carbonate=CaCO3 (%)"])


@pytest.mark.parametrize("word", ["< LOD", "ND"])
def test_a_column_with_an_unknown_limit_is_asked_about_and_the_others_load(tmp_path, word):
    sheet = "clay,CaCO3 (%)", f"12,{word}", "15,3.5", "20,2"
    inspection, questions = inspected(tmp_path, *sheet)
    options = inspection.command.options
    assert (list(options["value"]), options.get("missing"), inspection.faults) == (["clay=clay"], None, [])
    assert "--detection-limit calcium_carbonate=LIMIT" in questions
    inspection, _ = inspected(tmp_path, *sheet, detection_limit=("calcium_carbonate=0.1",))
    assert "<1" in inspection.rows["value"].tolist()


def test_an_analyte_with_an_unknown_limit_is_left_out(tmp_path):
    path = tmp_path / "long.csv"
    path.write_text(f"id,x,y,analyte,result,unit\na,{AT},Clay,12,%\na,{AT},CaCO3,<LOD,%\n")
    inspection = inspect_sheet(path, Mapping(), BUILT_IN, 28992, others=[])
    assert (inspection.rows["property"].tolist(), inspection.faults) == (["clay"], [])


def test_a_limit_is_read_in_the_unit_of_its_own_column(tmp_path):
    titles = "id,x,y,analyte,result,detect_flag,reporting_detection_limit,result_unit,detection_limit_unit"
    stored = read(tmp_path, f"{titles}\na,{AT},Total N,,N,500,%,mg/kg\n")
    assert stored.rows.high.tolist() == [0.5]
