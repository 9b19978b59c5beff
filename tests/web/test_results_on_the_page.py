"""A lab's file on the page “Load”. The data is simulated."""

import pytest


@pytest.mark.exhaustive
def test_a_labs_file_is_recognised_mended_and_loaded(ws, opened):
    ws.load("site,x,y,date,top,bottom,aliquot\nA1,115000,460000,2026-03-02,0,25,S-1001\n", "--survey f", "profiles")
    ws.write(
        "lab.csv",
        "Lab no,Sample,Date,OC (%)\n51,S-l001,2026-04-20,4.1\n52,BLANK 1,2026-04-20,0\n53,S-1001,2026-04-20,4\n",
    )
    user = opened()
    user.page.goto(user.page.url.partition("#")[0] + "#load?kind=results&survey=f")
    user.sees("Load a lab's results")
    user.drop("lab.csv")
    user.sees("Nearest: S-1001")
    user.look("load-results")
    user.fill("Blanks and standards", "BLANK*")
    user.sees("Found 1 fault")
    user.fill("Row 2, Sample", "S-1001")
    user.control("Blanks and standards").focus()
    user.sees("Ready to load")
    user.press("Load")
    user.sees("Stored as revision")
    query = "select aliquot, value, analysed_on::text, lab_batch from report.observation order by value"
    assert ws.rows(query) == [("S-1001", 40, "2026-04-20", "lab.csv"), ("S-1001", 41, "2026-04-20", "lab.csv")]
