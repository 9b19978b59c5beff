"""A campaign that does not go to plan. The data is simulated."""

import pandas as pd
import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.exhaustive
PLAN = 'name = "plan"\nmethod = "sample"\nalgorithm = "simple_random"\ncount = 6\nspares = 1\narea = "fields"\n'


@pytest.mark.parametrize("screen", ["desktop", "phone"])
def test_lost_points_spares_a_newer_plan_and_the_choices_of_an_estimate(farm, opened, screen):
    farm.run(PLAN + "seed = 1")
    ids = list(farm.table("plan/points").site)
    outcomes = ["refused", "not soil", *["sampled"] * 5]
    sheet = pd.DataFrame({"id": ids, "outcome": outcomes, "sand (%)": ["", "", "<10", 20, 30, 40, 50]})
    farm.load(sheet, "--survey autumn --plan plan --depth 0-30")
    farm.run(PLAN + "seed = 2")
    user = opened(screen)
    user.open("campaign?plan=plan&survey=autumn")
    user.sees("plan, version 1")
    user.sees("has run out of spares: 1 lost point cannot be replaced")
    expect(user.page.locator("main")).not_to_contain_text("No point is missing")
    user.sees("Refused, or not soil")

    user.choose("Interval and censored values", "Use the upper limit")
    user.press("Estimate")
    user.sees("Intervals and limits count as their upper value")
    estimate = user.page.get_by_role("row").filter(has_text="30").filter(has_text=" to ").locator("strong")
    expect(estimate).to_have_text("30")
    expect(estimate).to_be_in_viewport()
    user.look("campaign-short")

    user.press(f"Correct the outcome of {ids[1]}")
    user.choose("Outcome", "sampled")
    user.fill("Reason", "It was a thin soil")
    user.press("Save")
    user.sees("1 sampled, but without a value")
    assert farm.value("select outcome from report.site where survey = 'autumn' and site = %s", [ids[1]]) == "sampled"

    user.press("Open version 2")
    user.sees("plan, version 2")
    user.sees("6 still to visit")
    user.sees("1 spare, not needed")
