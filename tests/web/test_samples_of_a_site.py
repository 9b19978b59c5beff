"""A site's screen shows its samples and corrects them, and the lineage names their labs. The data is simulated."""

import pytest
from support.cored_survey import analyses, load_cores


@pytest.mark.exhaustive
def test_a_sample_is_found_by_its_number_and_corrected(ws, opened):
    load_cores(ws).run('name = "st"\nmethod = "stock"\ndepth = [0, 25]')
    user = opened()
    address = user.page.url.partition("#")[0]
    user.page.goto(f"{address}#job?name=st")
    user.sees("4 samples; lab North, South; batch 0012, B2")
    user.page.goto(f"{address}#data?aliquot=s-3")
    user.sees("1 to 2 of 2 observations")
    user.sees("North, analysed 2026-04-20")
    user.look("results-of-a-sample")
    user.page.get_by_role("button", name="Correct organic carbon of A1").click()
    user.fill("Value (g/kg)", 7)
    user.fill("Bottom (cm)", 50)
    user.fill("Reason", "The label")
    user.press("Save")
    user.sees("Stored as revision 5")
    assert ws.rows("select bottom_cm, value from report.observation where aliquot = 'S-3' order by 2") == [
        (50, 1.5),
        (50, 7),
    ]
    user.page.goto(f"{address}#site?survey=f&site=A1")
    user.press("Correct sample 07")
    user.fill("Number", "S-2")
    user.fill("Site", "A2")
    user.fill("Reason", "The bags were mixed up")
    user.press("Save")
    user.sees("Stored as revision 6")
    user.look("samples-of-a-site")
    user.press("Delete sample 007")
    user.fill("Reason", "The bag tore")
    user.press("Delete")
    user.sees("Stored as revision 7")
    assert [number for number, *_ in analyses(ws)] == ["S-2", "S-3", "S-4"]
    assert ws.value("select site from report.aliquot where aliquot = 'S-2'") == "A2"
