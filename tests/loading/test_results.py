"""Results by the numbers of their samples, and a lab's dates in any sheet. The data is simulated."""

import datetime
import shlex

import openpyxl
import pytest
from support.sheets import AT, read, refusal

import bis

FIELD = """site,x,y,date,top,bottom,aliquot,bulk_density (g/cm3)
A1,115000,460000,2026-03-02,0,25,S-1001,1.2
A1,115000,460000,2026-03-02,25,60,S-1002,1.5
A2,116000,461000,2026-03-03,0,30,S-1003,1.2
A3,117000,462000,2026-03-03,0,30,007,1.2
A4,118000,462000,1998,0,30,1001,1.2
"""
OTHER_SURVEY = (
    "site,x,y,date,top,bottom,aliquot\nB1,115000,460000,2025-05-05,0,10,S-1001\nB2,115500,460000,2025-05-05,0,10,T-1\n"
)
APRIL_20 = datetime.date(2026, 4, 20)


@pytest.fixture
def cored(ws):
    ws.load(FIELD, "--survey f", "profiles")
    return ws


def load(ws, content, options=""):
    return ws.load(content, options, "results")


def refused(ws, content, options="", kind="results"):
    ws.write("sheet.csv", content)
    return ws.refusal(f"load {kind} sheet.csv {options}")


def results(ws, columns="aliquot, value"):
    order = "aliquot, property, replicate"
    return ws.rows(f"select {columns} from report.observation where property <> 'bulk_density' order by {order}")


def test_a_result_has_the_place_of_its_sample_and_the_date_of_its_analysis(cored):
    lab = "sample,analyte,result,unit,date\nS-1002,Organic carbon,1.2,%,2026-04-20\n1001,Clay,<5,%,2026-04-20\n"
    load(cored, lab, "--lab Delta")
    assert results(cored, "aliquot, site, top_cm, observed_on::text, value, upper, analysed_on, lab, lab_batch") == [
        ("1001", "A4", 0, "1998-01-01", None, 5, APRIL_20, "Delta", "sheet.csv"),
        ("S-1002", "A1", 25, "2026-03-02", 12, None, APRIL_20, "Delta", "sheet.csv"),
    ]
    assert "Nothing changed" in load(cored, lab, "--lab Delta")


def test_a_surveyor_loads_and_corrects_results(logins):
    surveyor = logins["surveyor"]
    surveyor.load(FIELD, "--survey f", "profiles")
    load(surveyor, "sample,OC (%)\nS-1001,1\n")
    load(surveyor, "sample,OC (%)\nS-1001,2\n", "--replace")
    assert results(surveyor) == [("S-1001", 20)]


def test_a_workbook_with_title_rows_units_and_the_labs_own_numbers(cored):
    book = openpyxl.Workbook()
    for row in (
        ["Delta Soil Lab"],
        ["Date received", "2026-04-01"],
        ["Date of analysis:", datetime.datetime(2026, 4, 20)],
        [],
        ["Lab no", "Your ref", "Batch", "OC", "Clay"],
        [None, None, None, "%", "%"],
        [1001, "S-1001", "B7", 4.1, 12],
        [1002, 7, "B7", 2.5, 20],
        ["Signed for the lab"],
    ):
        book.active.append(row)
    book.save(cored.folder / "lab.xlsx")
    with bis.connect(cored.url) as soil:
        loaded = soil.load_results(cored.folder / "lab.xlsx", lab="Delta")
    assert results(cored) == [("007", 20), ("007", 25), ("S-1001", 12), ("S-1001", 41)]
    assert set(results(cored, "analysed_on, lab_batch")) == {(APRIL_20, "B7")}
    assert any("'7' as 007" in note for note in loaded.notes)


def test_numbers_in_another_spelling_are_taken_and_told(cored):
    said = load(cored, "nr;OC (%)\n7;1,5\n1001.0;2,5\ns - 1003;3,5\n")
    assert results(cored) == [("007", 15), ("1001", 25), ("S-1003", 35)]
    assert "'7' as 007" in said


def test_a_spelling_that_fits_two_samples_is_refused(cored):
    cored.load(f"site,x,y,aliquot\nC1,{AT},07\nC2,{AT},8\nC3,{AT},008\n", "--survey f")
    assert "could be" in refused(cored, "sample,OC (%)\n7,1\n")
    assert "8 and not 008" in load(cored, "sample,OC (%)\n8,1\n", "--dry-run")
    cored.load(f"site,x,y,aliquot\nC4,{AT},009\n", "--survey f")
    assert "the number 8 could be" in refused(cored, "sample,OC (%)\n8,1\n9,2\n")


@pytest.mark.parametrize(
    "lab", ["sample,ref,OC (%)\nS-1001,S-1002,1\nS-1002,S-1003,2\n", "sample,ref,OC (%)\nX-1,7,1\nX-2,1001,2\n"]
)
def test_two_columns_that_could_be_the_numbers_are_named(cored, lab):
    said = refused(cored, lab)
    assert "'sample'" in said and "'ref'" in said and "--aliquot" in said
    load(cored, lab, "--aliquot ref")
    assert len(results(cored)) == 2


def test_an_unknown_number_is_refused_with_the_nearest(cored):
    said = refused(cored, "sample,OC (%)\nS-1001,1\nS-l003,2\n")
    assert "Nearest: S-1003" in said and "--leave-out" in said


def test_a_survey_is_needed_only_for_a_number_in_several(cored):
    cored.load(OTHER_SURVEY, "--survey g")
    load(cored, "sample,OC (%)\nS-1002,1\nT-1,2\n")
    assert "--survey" in refused(cored, "sample,OC (%)\nS-1001,3\n")
    assert "It is in f" in refused(cored, "sample,OC (%)\nS-1003,3\n", "--survey g")
    load(cored, "sample,OC (%)\nS-1001,3\n", "--survey g")
    load(cored, "survey,sample,OC (%)\nf,S-1001,4\n")
    assert sorted(results(cored, "site, value")) == [("A1", 10), ("A1", 40), ("B1", 30), ("B2", 20)]


@pytest.mark.parametrize(
    ("titles", "agreeing", "differing"),
    [
        ("site", "A1", "A2"),
        ("plot", "A1", "A3"),
        ("depth", "25-60", "0-25"),
        ("depth", "40", "10"),
        ("top,bottom", "25,60", "25,50"),
    ],
)
def test_a_site_or_depth_that_contradicts_the_sample_is_refused(cored, titles, agreeing, differing):
    assert "the sample S-1002 is from" in refused(cored, f"sample,{titles},OC (%)\nS-1002,{differing},1\n")
    load(cored, f"sample,{titles},OC (%)\nS-1002,{agreeing},1\n")
    assert results(cored, "site, top_cm, bottom_cm") == [("A1", 25, 60)]


def test_depths_without_a_unit_may_be_those_of_the_samples_in_inches(cored):
    assert "is from" in refused(cored, "sample,depth (cm),OC (%)\nS-1002,10-23.6,1\n")
    assert "In inches" in load(cored, "sample,depth,OC (%)\nS-1002,10-23.6,1\n")
    assert results(cored, "site, top_cm, bottom_cm") == [("A1", 25, 60)]


def test_a_depth_or_a_year_in_a_title_does_not_move_a_result(cored):
    assert "not from 0 to 25 cm" in refused(cored, "sample,OC 0-25 cm (%)\nS-1002,1\n")
    load(cored, "sample,OC 0-25 cm (%),clay 2020 (%)\nS-1001,1,20\n")
    assert set(results(cored, "aliquot, observed_on::text")) == {("S-1001", "2026-03-02")}


def test_blanks_and_standards_are_left_out_and_counted(cored):
    lab = "lab id,sample,OC (%)\nL1,S-1001,1\nL2,Blank 1,0\nL3,Blank 1,-0.1\nL4,STD,2\nCRM 5,,3\n"
    said = load(cored, lab, "--leave-out 'BLANK*' --leave-out 'S*' --leave-out 'CRM*' --leave-out QC")
    assert results(cored) == [("S-1001", 10)]
    assert "Left out 4 rows" in said and "QC matches no row" in said and "stored samples" in said


def test_a_number_written_once_holds_for_its_rows_but_not_for_a_blank(cored):
    lab = "lab id,sample,analyte,result,unit\nL1,S-1001,OC,1,%\n,,Clay,20,%\nBlank,,Sand,0,%\n"
    assert "number is missing" in refused(cored, lab)
    load(cored, lab, "--leave-out blank")
    assert results(cored) == [("S-1001", 20), ("S-1001", 10)]


def test_duplicates_are_replicates_and_a_later_file_adds_or_corrects(cored):
    load(cored, "sample,OC (%)\nS-1001,1\nS-1001,1\nS-1002,2\nS-1002 dup,2.1\n")
    assert results(cored, "value, replicate") == [(10, 1), (10, 2), (20, 1), (21, 2)]
    load(cored, "sample,replicate,OC (%)\nS-1001,1,1.1\n")
    load(cored, "sample,OC (%)\nS-1002,3\n", "--replace")
    assert results(cored, "value, replicate") == [(10, 1), (10, 2), (11, 3), (30, 1)]


def test_a_fault_rejects_its_sample_and_not_its_site(cored):
    lab = "sample,date,OC (%)\nS-1001,2026-04-20,1\nS-1002,soon,2\nS-1003,2026-04-20,3,4\nX,2026-04-20,5\n"
    load(cored, lab, "--skip-invalid")
    assert results(cored) == [("S-1001", 10)]
    rejected = cored.folder / "sheet.rejected.csv"
    rejected.write_text(rejected.read_text().replace("soon", "2026-04-20"))
    cored("load results sheet.rejected.csv --skip-invalid")
    assert results(cored, "aliquot, lab_batch")[:2] == [("S-1001", "sheet.csv"), ("S-1002", "sheet.csv")]


def test_the_dates_in_a_labs_file(cored):
    said = load(cored, "sample,Sampled,Received,Analysed,OC (%)\nS-1001,2026-03-09,2026-04-01,2026-04-20,1\n")
    assert results(cored, "observed_on::text, analysed_on") == [("2026-03-02", APRIL_20)]
    assert "2026-03-09, stored as 2026-03-02" in said
    assert "before the sampling" in refused(cored, "sample,date,OC (%)\nS-1002,2026-03-01,1\n")
    load(cored, "sample,OC (%)\nS-1002,1\n", "--analysed-on 2026")
    assert results(cored, "analysed_on::text")[1] == ("2026-03-02",)


def test_a_saved_mapping_keeps_no_date_or_batch_of_one_file(cored):
    options = "--value clay=L:% --lab Delta --analysed-on 2026-04-20 --lab-batch B7 --save-mapping delta"
    load(cored, "sample,L\nS-1001,10\n", options)
    load(cored, "sample,L\nS-1002,20\n", "--mapping delta")
    assert results(cored, "lab, analysed_on, lab_batch") == [("Delta", APRIL_20, "B7"), ("Delta", None, "sheet.csv")]


@pytest.mark.parametrize("options", ["", "--survey f", "--survey f --id sample", "--survey f --aliquot sample"])
@pytest.mark.parametrize("kind", ["points", "profiles"])
def test_results_by_number_are_not_taken_for_sites(cored, kind, options):
    said = refused(cored, "sample,OC (%)\nS-1001,1\n", options, kind)
    assert "bis load results" in said and "--x" not in said


@pytest.mark.parametrize(
    "lab",
    [
        "id,OC (%)\n1001,1\n",
        "site,sample,OC (%)\nA2,S-1003,1\n",
        "site,sample,depth,date,OC (%)\nA2,S-1003,0-30,2026-04-20,1\n",
        "site,aliquot,depth,date,OC (%)\nA2,S-1003,0-30,2026-04-20,1\n",
    ],
)
def test_results_that_would_miss_their_samples_as_points_are_refused(cored, lab):
    assert "bis load results" in refused(cored, lab, "--survey f", "points")


def test_a_spiked_sample_is_left_out_by_its_type(cored):
    assert "Spike (1)" in load(cored, "sample,type,OC (%)\nS-1002,Soil,1\nS-1002,Spike,5\n", "--leave-out spike")
    assert results(cored) == [("S-1002", 10)]


def test_inspect_does_not_join_a_labs_file_to_the_field_sheet_beside_it(cored):
    cored.write("lab.csv", "site,sample,top,bottom,OC (%)\nA1,S-1001,0,25,4.1\n")
    assert cored("inspect lab.csv").splitlines()[-1].startswith("bis load results lab.csv")


def test_inspect_prints_a_command_that_loads_the_results(cored):
    cored.write("lab.csv", "Lab no,Code,depth,SOC %,Date\n55,S-1001,0-25,4.1,2026-04-20\n")
    command = cored("inspect lab.csv").splitlines()[-1]
    assert shlex.split(command)[:3] == ["bis", "load", "results"]
    cored(command.removeprefix("bis "))
    assert results(cored, "aliquot, value, analysed_on") == [("S-1001", 41, APRIL_20)]


def test_inspect_knows_a_labs_file_before_its_samples_are_stored(ws):
    ws.write("lab.csv", "sample,analyte,result,unit\nS-1,OC,4.1,%\n")
    assert ws("inspect lab.csv").splitlines()[-1] == "bis load results lab.csv --aliquot sample"
    assert "field sheet first" in ws.refusal("load results lab.csv")


LAB_DATES = (
    *("analysis_date", "Date analysed", "DateAnalyzed", "Date (analysis)", "Sample received", "date of receipt"),
    *("Reported", "test date", "Analysedatum", "Datum ontvangst", "Eingangsdatum", "Date d'analyse", "Prüfdatum"),
    *("Date de réception", "Fecha de análisis", "lab_date", "Year (analysis)", "analysed_on"),
)


@pytest.mark.parametrize("title", LAB_DATES)
@pytest.mark.parametrize("is_named", [False, True])
def test_a_date_of_the_lab_is_never_that_of_the_sampling(tmp_path, title, is_named):
    sheet = read(tmp_path, f"x,y,{title},clay (%)\n{AT},2026-04-20,20\n", date=title if is_named else None)
    assert sheet.rows.observed_on.isna().all()
    assert sheet.rows.analysed_on.dt.date.tolist() == [APRIL_20]


def test_a_field_sheet_keeps_its_lab_and_both_dates(ws):
    sheet = f"site,x,y,date,Date analysed,lab,batch,clay (%)\nA,{AT},2026-03-02,2026-04-20,Delta,B7,20\n"
    assert "not the date of sampling" in ws.load(sheet, "--survey f --date 'Date analysed'")
    assert results(ws, "observed_on::text, analysed_on, lab, lab_batch") == [("2026-03-02", APRIL_20, "Delta", "B7")]


def test_an_analysis_before_the_sampling_is_refused_in_a_field_sheet(tmp_path):
    assert "before the sampling" in refusal(tmp_path, f"x,y,date,analysed,clay (%)\n{AT},2026-03-02,2025,20\n")
