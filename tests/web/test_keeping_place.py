"""What a reload, a cut of the network, a second tab or a small screen must not cost. The data is simulated."""

import pandas as pd
import pytest
from playwright.sync_api import expect
from support.farmland import CLAY, fill_farm
from support.served import serving, until_terminated
from support.warm_processes import started

import bis

pytestmark = pytest.mark.exhaustive


def test_the_history_reaches_the_first_revision_and_a_move_is_one_change(farm, opened):
    with bis.connect(farm.url) as soil:
        for number in range(52):
            soil.set("farm", "p1", label={"visit": str(number)}, reason="Counted")
    farm("set farm p7 --x 200100 --y 499900 --reason 'The GPS had no fix'")
    user = opened()
    user.open("history")
    user.sees("The GPS had no fix")
    expect(user.pressable("Undo revision 2")).to_have_count(0)
    user.press("Show older changes")
    expect(user.pressable("Undo revision 2")).to_be_visible()
    user.open("site?survey=farm&site=p7")
    move = user.page.get_by_role("row").filter(has_text="The GPS had no fix")
    expect(move).to_have_count(1)
    expect(move).to_contain_text("→ (200100, 499900)")


def test_a_load_outlives_a_reload_and_each_fault_of_a_row_has_cells(ws, opened):
    ws.load("id,x,y,clay (%)\nold,200300,499900,10\n", "--survey s")
    sound = "".join(f"s{number},{200_400 + number},499900,20,grass\n" for number in range(30))
    faulty = "s1,200100,499800,21,maize\n,200150,499800,22,beet\nold,200300,499900,11,rye\n"
    ws.write("s.csv", f"id,x,y,clay (%),crop\n{sound}{faulty}")
    user = opened()
    user.go("Load")
    user.drop("s.csv")
    user.means({"crop": "A label"})
    user.fill("Row 32, id", "t1")
    user.settle()
    user.page.reload()
    expect(user.control("Meaning of crop")).to_have_value("label")
    expect(user.control("Row 32, id")).to_have_value("t1")
    user.fill("Row 33, id", "t2")
    user.settle()
    user.look("clash")
    user.fill("Row 34, id", "t3")
    user.sees("Ready to load")
    preview = user.page.locator(".card", has_text="as they will be stored")
    expect(preview.get_by_role("row").filter(has_text="t1")).to_contain_text("maize")
    user.press("Load")
    user.sees("Stored as revision 3")
    assert ws.value("select count(*) from report.site") == 34


def test_a_jobs_page_goes_on_after_a_cut_of_the_network(logins, visit):
    analyst = fill_farm(logins["analyst"])
    analyst.write("job.toml", f'name = "clay"\ndepth = [0, 30]\n{CLAY}')
    analyst("job add job.toml")
    with serving(logins["owner"]) as address:
        user = visit(f"{address}#job?name=clay")
        user.sign_in(analyst)
        user.press("Regenerate")
        user.sees("You may leave this page")
        user.page.context.set_offline(True)
        user.sees("this page keeps trying")
        with until_terminated(started(logins["owner"], "worker")):
            analyst.until("select state = 'current' from report.job")
        user.page.context.set_offline(False)
        user.sees("the map is off by")
        expect(user.page.locator("#message")).to_be_hidden()


@pytest.mark.parametrize("place", ["data?site=p7", "site?survey=farm&site=p7"])
def test_a_stale_tab_asks_before_it_overwrites_a_newer_correction(farm, opened, place):
    stored = "select value from report.observation where site = 'p7' and top_cm = 0"
    user = opened()
    user.open(place)
    user.page.get_by_role("button", name="Correct clay").first.click()
    farm("set farm p7 --value clay=31 --depth 0 30 --reason 'By a colleague'")
    user.fill("Value (%)", 32)
    user.fill("Reason", "Misread")
    user.press("Save")
    expect(user.here.get_by_role("alert")).to_contain_text("By a colleague")
    assert farm.value(stored) == 31
    user.look("stale")
    user.control("I have read that. Store mine all the same.").check()
    user.press("Save")
    user.sees("Stored as revision 6")
    assert farm.value(stored) == 32


def test_a_download_keeps_the_tables_order(farm, opened):
    user = opened()
    user.go("Data")
    for _ in range(2):
        user.press("Value")
        user.settle()
    assert pd.read_csv(user.saves("CSV")).value.is_monotonic_decreasing


def test_a_phone_shows_a_whole_value_and_its_button(ws, opened):
    ws.load(
        "id,x,y,date,top,bottom,ph_water\na_rather_long_name,200000,499000,2024-05-01,0,30,6.6\n", "--survey spring"
    )
    user = opened("phone")
    user.go("Data")
    row = user.page.get_by_role("row").filter(has_text="pH in water")
    row.scroll_into_view_if_needed()
    for part in (row.get_by_text("6.6", exact=True), row.get_by_role("button", name="Correct")):
        expect(part).to_be_in_viewport(ratio=1)
    assert user.page.evaluate(
        "[...document.querySelectorAll('.scroll')].every(box => box.scrollWidth <= box.clientWidth)"
    )
    user.look("cards")
