"""Columns under titles that say nothing are judged by their cells, and none that matters is left in silence."""

import pytest
from support.sheets import AT, read

from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.column_notes import LOAD_MORE
from bis.loading.inspection import inspect_sheet
from bis.messages import COMMAND_LINE, Note
from bis.soil.catalogue import BUILT_IN
from bis.web.page_wording import PAGE


def inspected(folder, sheet):
    path = folder / "sheet.csv"
    path.write_text(sheet)
    inspection = inspect_sheet(path, Mapping(), BUILT_IN, 28992)
    assert not inspection.faults
    options = {name: text for name, text in inspection.command.options.items() if name != "survey"}
    return inspection.command.kind, options, "\n".join(doubt.said(COMMAND_LINE) for doubt in inspection.doubts)


@pytest.mark.parametrize(
    ("titles", "cells", "option"),
    [
        ("vuosi", "1998", "--date vuosi"),
        ("date,pvm", "2019-01-05,14.3.2018", "--date pvm"),
        ("kerros", "0-20", "--depth kerros"),
        ("year,kk", "1998,5", "--month kk"),
        ("pit_x,pit_y", "200010,500010", "--x pit_x --y pit_y"),
    ],
)
def test_what_is_left_is_asked_and_named(tmp_path, titles, cells, option):
    _, options, asked = inspected(tmp_path, f"id,x,y,clay,{titles}\na,{AT},12,{cells}\n")
    assert option in asked
    assert option in read(tmp_path / "sheet.csv", **options).said


@pytest.mark.parametrize(
    ("titles", "cells", "day"),
    [
        ("Sampling_month,Sampling_year", "5,2014", "2014-05-01"),
        ("obs_date_y,obs_date_m,obs_date_d", "2014,5,9", "2014-05-09"),
        ("cal_year,month", "2014,5", "2014-05-01"),
        ("год,месяц", "2014,5", "2014-05-01"),
        ("year,plot", "2014,5", "2014-01-01"),
        ("pedon_date", "19/05/2014", "2014-05-19"),
    ],
)
def test_the_printed_command_keeps_the_whole_date(tmp_path, titles, cells, day):
    _, options, _ = inspected(tmp_path, f"id,x,y,clay,{titles}\na,{AT},12,{cells}\n")
    assert str(read(tmp_path / "sheet.csv", **options).rows.observed_on[0])[:10] == day


def test_a_sheet_in_another_script(tmp_path):
    rows = "".join(f"лес,T{n},52.1551{n},5.3872{n},{layer},12\n" for n in range(5) for layer in ("0-20", "20-40"))
    _, options, asked = inspected(tmp_path, "угодье,разрез,широта,долгота,слой (cm),clay\n" + rows)
    assert [options[role] for role in ("id", "x", "y", "depth")] == ["разрез", "долгота", "широта", "слой (cm)"]
    assert "Which is the position?" in asked


def test_the_finer_of_two_positions_is_taken(tmp_path):
    rows = "".join(f"5.3,52.1,5.3{n},52.1{n},1{n}\n" for n in range(4))
    _, options, _ = inspected(tmp_path, "site_lon,site_lat,pro_lon,pro_lat,clay\n" + rows)
    assert (options["x"], options["y"]) == ("pro_lon", "pro_lat")


def test_tables_are_joined_by_keys_with_different_titles(tmp_path):
    (tmp_path / "sites.csv").write_text(f"ID,x,y\n31,{AT}\n32,200100,500100\n")
    sheet = "ID,pedon_id,top,bottom,clay\n1,31,0,30,12\n2,31,30,60,15\n3,32,0,30,9\n"
    kind, options, asked = inspected(tmp_path, sheet)
    assert (kind, options["id"]) == ("profiles", "pedon_id")
    assert "joined by 'pedon_id' to 'ID' of sites.csv" in asked


def test_soil_values_are_no_look_up_table_without_a_question(tmp_path):
    kind, _, asked = inspected(tmp_path, "rivi,clay (%)\n45001,12\n45002,15\n")
    assert (kind, "it has soil values (clay (%))" in asked, "load results" in asked) == ("table", True, True)


def test_numbers_of_stored_samples_under_any_title(ws):
    ws.load(f"id,x,y,top,bottom,aliquot\na,{AT},0,30,45001\na,{AT},30,60,45002\n", "--survey s")
    ws.write("lab.csv", "rivi,clay (%)\n45001,12\n45002,15\n")
    printed = ws("inspect lab.csv")
    assert "Is it a lab's results?" in printed
    assert "bis load results lab.csv --value 'clay=clay (%)' --aliquot rivi" in printed


def test_the_page_tells_a_value_from_a_label():
    assert Note("Left.", LOAD_MORE).said(PAGE).endswith("To keep a text, set “Meaning” to A label.")
