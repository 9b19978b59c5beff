"""What a job says about the points that it read: how layers were averaged, partly covered depths and mixed years."""

import pandas as pd
import pytest
from pytest import approx
from support.simulated_field import CLAY

CARBON = CLAY.replace('property = "clay"', 'property = "organic_carbon"')


def load(ws, sites, layers, **columns):
    rows = pd.DataFrame(layers, columns=["top", "bottom", "organic_carbon"])
    ws.load(ws.points[["id"]].iloc[sites].merge(rows, how="cross").assign(**columns), "--survey s")


def values(ws, top, bottom):
    query = "select value, coverage, origin from report.site_value('organic_carbon', %s, %s, spline => true)"
    return ws.rows(query, [top, bottom])


def test_the_spline_equals_mpspline2_and_leaves_out_the_litter(field):
    load(field, [0], [(-4, 0, 450), (0, 10, 5.4), (10, 20, 5.3), (20, 30, 5.6), (30, 40, 7.0)])
    assert values(field, 0, 10) == [(approx(5.39387657998405), 1, "spline")]  # the value in mpspline2's own tests
    assert values(field, -4, 0)[0][0] > 400


def test_the_spline_bridges_a_gap_and_says_that_nothing_was_measured_there(field):
    load(field, [0], [(0, 10, 30), (40, 50, 10)])
    assert values(field, 20, 30) == [(approx(20), 0, "spline")]
    assert values(field, 50, 60) == []


def test_one_layer_gives_no_value_for_a_thin_part_of_it_unless_it_is_taken_as_even(field):
    load(field, slice(30), [(0, 30, 20)])
    assert values(field, 0, 20) == [(20, 1, "depth mean")] * 30 and values(field, 0, 5) == []
    assert field.value("select count(*) from report.site_value('organic_carbon', 0, 5)") == 30
    assert 'twice as thick as the range, which only depth_method = "mean"' in field.refused_job(
        CARBON + "depth = [0, 5]"
    )


def test_a_cut_layer_slopes_as_its_neighbours_do_and_keeps_its_mean(field):
    load(field, [0], [(0, 20, 36), (20, 50, 26), (50, 90, 12)])  # 40 less 0.4 for each cm
    query = """
        select low, sd, origin
        from bis.read_values(
            jsonb_build_object('property', 'organic_carbon', 'depth_method', 'auto', 'depth', %s::int[]))"""
    for top, bottom in ((0, 5), (15, 30), (30, 50)):
        ((value, sd, origin),) = field.rows(query, [[top, bottom]])
        assert (value, origin) == (approx(40 - 0.2 * (top + bottom)), "sloped layers") and 0 <= sd < 2
    assert field.rows(query, [[0, 50]]) == [(30, None, "depth mean")]


@pytest.mark.exhaustive
def test_the_sand_beneath_peat_keeps_its_own_value_and_a_job_says_that_it_has_no_spline(field):
    load(field, slice(3), [(0, 30, 500), (30, 45, 2), (45, 100, 2)])
    load(field, slice(3, 5), [(0, 45, 20), (45, 100, "<2")])
    load(field, slice(5, 60), [(0, 45, 20), (45, 100, 8)])
    load(field, [59], [(50, 50, 9), (55, None, 9)])
    assert values(field, 40, 45).count((2, 1, "depth mean")) == 3
    said = field.run(CARBON + 'depth = [40, 45]\ndepth_method = "spline"')
    assert "5 points (p0, p1, p2, p3, p4) organic_carbon has no spline" in said
    said = field.run(CARBON + "depth = [0, 60]")
    assert all(text in said for text in ("without thickness", "without a bottom"))
    assert all(text not in said for text in ("spline", "only a part", "revisited"))


def test_a_job_says_how_much_of_the_depth_was_measured_and_in_which_years(field):
    load(field, slice(60), [(0, 100, 20)], date=2015)
    load(field, slice(20), [(0, 60, 30)], date=2025)
    said = field.run(CARBON + "depth = [0, 100]")
    assert all(text in said for text in ("At 20 of 60 points", "60% of it", "40 sites in 2015, 20 sites in 2025"))
    assert field.metrics("clay")["points.partly_covered"] == 20
    said = field.run(CARBON + "depth = [0, 100]\nyears = [2015, 2015]")
    assert all(text not in said for text in ("only a part", "revisited"))


@pytest.mark.parametrize("between", [0, 1, 20])
def test_a_survey_is_read_alone_however_its_sites_mingle_with_those_of_others(ws, between):
    def add(survey, ids, clay, method):
        rows = pd.DataFrame({"id": ids, "x": 200_000, "y": 500_000, "top": 0, "bottom": 30, "clay": clay})
        ws.load(rows.assign(method=method), f"--survey {survey} --lab-method method")

    add("s", ["a", "b"], [10, 20], "pipette")
    if between:
        add("other", range(between), 60, "laser")
    add("s", ["c", "d"], [30, 40], "pipette")
    ws.load("stratum,area_ha\nall,10\n", "--survey s", "strata")
    assert ws.rows("select n, mean, note from report.estimate('s', 'clay', 0, 30)") == [(4, 25, None)]
