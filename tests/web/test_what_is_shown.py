"""The page stores and gives just what it showed. It is tried in Chromium, and all the data is simulated."""

import openpyxl
import pandas as pd
import pytest
from playwright.sync_api import expect
from pytest import approx
from support.farmland import CLAY
from support.visitors import Visitor

VALUES = "select site, value from report.observation order by 1"
PLAN = 'name = "autumn"\nmethod = "sample"\nalgorithm = "simple_random"\narea = "fields"\ncount = 6\n'


def load(user):
    user.sees("Ready to load")
    user.settle()
    user.press("Load")
    user.sees("Stored as revision")


@pytest.mark.exhaustive
def test_a_mended_cell_stays_on_its_own_sheet(private, opened):
    book = openpyxl.Workbook()
    book.active.title = "spring"
    for sheet, clay in ((book.active, "2O"), (book.create_sheet("autumn"), 35)):
        for row in (["id", "x", "y", "clay (%)"], ["a", 200_100, 499_900, clay], ["b", 200_200, 499_800, 12]):
            sheet.append(row)
    book.save("two.xlsx")
    user = opened()
    user.drop("two.xlsx")
    user.fill("Row 2, clay (%)", 20)
    user.sees("Corrected here")
    user.unfold("More options")
    user.fill("Sheet or layer", "autumn")
    expect(user.page.get_by_text("Corrected here")).to_have_count(0)
    load(user)
    assert private.rows(VALUES) == [("a", 35), ("b", 12)]


@pytest.mark.exhaustive
def test_a_file_of_the_same_name_in_another_tab_is_not_loaded_instead(private, opened):
    user = opened()
    with user.page.expect_popup() as popup:
        user.page.evaluate("void window.open(location.href)")
    for tab, clay in ((user, 20), (Visitor(popup.value, "desktop"), 77)):
        private.write("lab.csv", f"id,x,y,clay (%)\na,200100,499900,{clay}\n")
        tab.drop("lab.csv")
        tab.sees("Ready to load")
    load(user)
    assert private.rows(VALUES) == [("a", 20)]


@pytest.mark.exhaustive
def test_a_repeated_id_is_a_fault_and_the_ids_are_kept(private, opened):
    rows = [f"{site},{200_100 + 50 * n},499900,{20 + n}\n" for n, site in enumerate("abcdb")]
    private.write("lab.csv", "site,x,y,clay (%)\n" + "".join(rows))
    user = opened()
    user.drop("lab.csv")
    user.sees("Give each position its own id")
    expect(user.pressable("Load")).to_be_disabled()
    user.control("Skip faulty rows").check()
    load(user)
    assert private.rows(VALUES) == [("a", 20), ("c", 22), ("d", 23)]


@pytest.mark.exhaustive
def test_a_field_sheet_of_an_earlier_version_or_another_plan_is_refused(farm, opened):
    farm.run(PLAN + "seed = 1")
    user = opened()
    user.go("Campaign")
    user.control("clay").check()
    book = openpyxl.load_workbook(path := user.saves("Field sheet"))
    titles = [cell.value for cell in book["data"][1]]
    assert book["data"].cell(2, titles.index("plan") + 1).value == "autumn@1"
    book["data"].cell(2, titles.index("outcome") + 1, "sampled")
    book.save(path)
    farm.run(PLAN + "seed = 2")
    farm.run(PLAN.replace("autumn", "spring") + "seed = 3")
    for plan in ("autumn", "spring"):
        user.page.goto(f"{user.page.url.partition('#')[0]}#campaign?plan={plan}")
        user.page.reload()
        user.press("Load results")
        user.sees(f"Load the results of {plan}")
        user.drop(path)
        user.sees("was written for the plan autumn@1")
        expect(user.pressable("Load")).to_be_disabled()
    user.press("“Sampling plan”")
    user.fill("Sampling plan", "autumn@1")
    load(user)
    first = farm.table("autumn/points@1").iloc[0]
    assert farm.value("select ST_X(geom) from report.site where survey <> 'farm'") == approx(first.x, abs=1e-6)


@pytest.mark.exhaustive
def test_a_filter_that_is_only_typed_is_in_the_download(farm, opened):
    user = opened()
    user.go("Data")
    user.sees("of 90 observations")
    user.control("Site id contains").press_sequentially("p44")
    assert list(pd.read_csv(user.saves("CSV")).site) == ["p44", "p44"]


@pytest.mark.exhaustive
def test_changed_keys_under_the_name_of_another_job_do_not_replace_it(farm, opened):
    farm.run(f'name = "deep"\ndepth = [30, 60]\n{CLAY}')
    farm.run(f'name = "top"\ndepth = [0, 30]\n{CLAY}')
    before, user = farm("job show deep"), opened()
    user.page.goto(f"{user.page.url.partition('#')[0]}#job?name=top")
    user.press("Change its choices")
    user.fill("Name", "deep")
    user.press("Run")
    expect(user.page.locator("#message")).to_contain_text("deep")
    assert farm("job show deep") == before
