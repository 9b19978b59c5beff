"""Maps of a year, and of the change between two. The data are simulated, except for Cook Farm's."""

import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx

from benchmarks.calibration.world import all_centres, gaussian_field, square_grid

GRID = square_grid(16)
CELLS = all_centres(GRID)
JOB = 'name = "m"\nmethod = "ensemble"\nproperty = "clay"\ngrid = "plot"\nseed = 1\nevaluate = false\n'
LASTING = 30 + gaussian_field(np.random.default_rng(0), CELLS, 0.5, 12, 200)
SAMPLED = np.random.default_rng(1).permutation(len(CELLS))[:80]


@pytest.fixture
def plot(ws, monkeypatch):
    monkeypatch.setattr("bis.methods.ensemble.ensemble.TREES", 32)
    monkeypatch.setattr("bis.methods.ensemble.ensemble.TREES_IN_A_FOLD", 8)
    ws.load_raster("plot", np.ones((16, 16)), size=50)
    ws.load_map("all", [shapely.box(*GRID.bounds)], "--id id", id=["all"])
    return ws


def visits(cells, year, truth):
    noise = np.random.default_rng(year or 0).normal(0, 0.5, len(cells))
    rows = {"id": cells, "x": CELLS[cells, 0], "y": CELLS[cells, 1], "date": str(year or "")}
    return pd.DataFrame(rows | {"clay": (truth[cells] + noise).round(2)})


def load(ws, *campaigns, options=""):
    ws.load(pd.concat(campaigns), f"--survey s --value clay=clay:% {options}")


def cells(ws, *layers):
    return [ws.cells(f"m/{layer}").ravel() for layer in layers]


def test_a_few_new_visits_bring_the_old_ones_up_to_date(plot):
    load(
        plot,
        visits(SAMPLED, 2000, LASTING),
        visits(SAMPLED[:20], 2020, LASTING + 6),
        visits(SAMPLED[:2], 2023, LASTING),
    )
    said, metrics = plot.run(JOB), plot.metrics("m")
    assert "The map is of 2020, the latest year with enough data" in said and "--as-of" in said
    assert np.mean(cells(plot, "mean")[0] - LASTING) == approx(6, abs=0.6)
    assert [metrics["points.used"], metrics["time.year"], metrics["time.shift.2000"]] == approx(
        [102, 2020, -6], abs=0.8
    )
    assert plot.rows("select first_year, last_year from report.product where name = 'm/mean'") == [(2020, 2020)]
    plot.run(JOB + "years = [2000, 2000]")
    assert np.mean(cells(plot, "mean")[0] - LASTING) == approx(0, abs=0.6) and "time.year" not in plot.metrics("m")


@pytest.mark.exhaustive
def test_two_years_give_each_map_and_the_change_where_it_happened(plot):
    gain = np.where(CELLS[:, 0] < CELLS[:, 0].mean(), 6.0, 0)
    load(plot, visits(SAMPLED, 2000, LASTING), visits(SAMPLED[:50], 2020, LASTING + gain))
    plot.run(JOB + 'as_of = [2020, 2000]\nareas = "all"\nabove = [33]')
    before, after, change, low, high, increase = cells(
        plot, "mean_2000", "mean_2020", "change_mean", "change_p05", "change_p95", "increase"
    )
    assert change == approx(after - before, abs=1e-4) and np.corrcoef(change, gain)[0, 1] > 0.8
    assert np.mean((low <= gain) & (gain <= high)) > 0.85 and increase[gain > 0].mean() > 0.93
    # What lasts is unknown in both years alike, so the change is surer than either map.
    assert np.mean(high - low) < np.mean(np.subtract(*cells(plot, "p95_2020", "p05_2020")))
    (area,) = plot.table("m/change_areas").itertuples()
    assert area.p05 < gain.mean() < area.p95 < area.p05 + 2 and area.mean == approx(change.mean())
    assert plot.table("m/areas_2000").above_33_ha[0] < plot.table("m/areas_2020").above_33_ha[0]
    plot("reproduce m")
    plot("report m m.html")
    assert "change from 2000 to 2020 is" in (plot.folder / "m.html").read_text()

    inputs = 'inputs = {a = "m/mean_2020", b = "m/mean_2000"}'
    plot.run(f'name = "c"\nmethod = "calculate"\nexpression = "a - b"\nunit = "%"\nareas = "all"\n{inputs}')
    assert np.mean(plot.cells("c/p95") - plot.cells("c/p05")) == approx(np.mean(high - low), rel=0.25)
    assert plot.table("c/areas").se[0] == approx(area.se, rel=0.35)
    plot.run(JOB + "as_of = 2000")
    assert np.array_equal(cells(plot, "mean")[0], before)


def test_regions_of_different_decades_show_no_trend_and_limits_that_allow_for_one(plot):
    is_east = CELLS[:, 0] > CELLS[:, 0].mean()
    truth = LASTING + 8 * is_east
    load(plot, visits(SAMPLED[~is_east[SAMPLED]], 1980, truth), visits(SAMPLED[is_east[SAMPLED]], 2020, truth))
    assert "time cannot be told from place" in plot.run(JOB + 'as_of = [1980, 2020]\nareas = "all"')
    change, increase, today = cells(plot, "change_mean", "increase", "mean_2020")
    assert abs(change.mean()) < 0.3 and np.abs(increase - 0.5).max() < 0.15
    assert np.mean((today - truth)[~is_east]) == approx(0, abs=0.8)
    (area,) = plot.table("m/change_areas").itertuples()
    assert area.p05 < -5 and area.p95 > 5


@pytest.mark.exhaustive
def test_a_year_beyond_the_data_has_wider_limits_until_it_is_a_guess(plot):
    load(plot, *(visits(SAMPLED[:40], year, LASTING + (year - 2000) / 4) for year in (2000, 2010, 2020)))
    errors = {}
    for year in (2020, 2030):
        plot.run(JOB + f'as_of = {year}\nareas = "all"')
        (errors[year],) = plot.table("m/areas").itertuples()
    assert errors[2030].se > 1.3 * errors[2020].se and errors[2030].p05 < LASTING.mean() + 7.5 < errors[2030].p95
    assert "Name a year from 1990 to 2030" in plot.refused_job(JOB + "as_of = 2031")
    assert "sampled only in 2010" in plot.refused_job(JOB + "as_of = 2020\nyears = [2010, 2010]")


def test_years_that_cannot_be_meant_are_refused(plot):
    load(plot, visits(SAMPLED, None, LASTING))
    assert "has a date" in plot.refused_job(JOB + "as_of = 2020")
    assert "the same year twice" in plot.refused_job(JOB + "as_of = [2020, 2020]")
    assert "at most 2" in plot.refusal("map clay --as-of 2000 --as-of 2010 --as-of 2020")
    assert "go by year" in plot.refused_job(JOB + 'covariates = [{then = "plot"}]')


def test_undated_rows_are_used_as_of_unknown_age(plot):
    load(plot, visits(SAMPLED[:60], None, LASTING - 5), visits(SAMPLED[60:], 2020, LASTING))
    assert "60 undated values as of unknown age" in plot.run(JOB)
    errors = cells(plot, "mean")[0] - LASTING
    assert abs(errors.mean()) < 0.8 and errors.std() < 0.6 * LASTING.std()


@pytest.mark.exhaustive
def test_a_covariate_has_the_raster_of_each_year(plot):
    wood = {year: np.random.default_rng(year).random(len(CELLS)) < 0.4 for year in (2000, 2020)}
    for year, is_wood in wood.items():
        plot.load_raster(f"use_{year}", is_wood.reshape(16, 16).astype("uint8"), "--categorical", size=50)
    load(plot, *(visits(SAMPLED, year, LASTING + 10 * is_wood) for year, is_wood in wood.items()))
    job = JOB + 'covariates = [{2000 = "use_2000", 2015 = "use_2020"}]\n'
    plot.run(job + 'as_of = [2000, 2020]\nareas = "all"')
    before, change = cells(plot, "mean_2000", "change_mean")
    assert np.sqrt(np.mean((change - 10 * (1 * wood[2020] - wood[2000])) ** 2)) < 1.5
    plot.run(job + "as_of = 2000")
    assert cells(plot, "mean")[0] == approx(before)
    assert "differ in their unit or in having classes" in plot.refused_job(job.replace("use_2020", "plot"))


@pytest.mark.exhaustive
def test_a_depth_comes_before_a_year(plot):
    layers = [
        visits(SAMPLED[:40], year, LASTING + top / 5 + (year > 2000) * (top == 0) * 4).assign(top=top, bottom=top + 20)
        for year in (2000, 2020)
        for top in (0, 20)
    ]
    load(plot, *layers)
    plot.run(JOB + 'depths = [[0, 20], [20, 40]]\nas_of = [2000, 2020]\nareas = "all"')
    assert {"mean_0_20_2000", "areas_20_40_2020", "change_areas_0_20", "increase_20_40"} < set(plot.checksums("m"))
    assert [change.mean() for change in cells(plot, "change_mean_0_20", "change_mean_20_40")] == approx([4, 0], abs=0.5)
    whole = (
        'name = "c"\nmethod = "calculate"\nexpression = "a"\nunit = "%"\ninputs = {a = {map = "m", depth = [0, 40]}}'
    )
    assert "Name a layer of the year" in plot.refused_job(whole)
    plot.run(whole.replace('"m"', '"m/change_mean_0_20"') + '\nareas = "all"')
    assert plot.cells("c/mean").mean() == approx(2, abs=0.4)
    # A visit's noise is the same in both layers, so their changes err together.
    of_layers = [plot.table(f"m/change_areas_{layer}").se[0] for layer in ("0_20", "20_40")]
    assert plot.table("c/areas").se[0] == approx(np.mean(of_layers), rel=0.2)


@pytest.mark.exhaustive
def test_a_sixth_of_cook_farms_last_cores_predict_the_others(workspace, data):
    ws = workspace(26911)
    cores = pd.read_csv(data / "cookfarm/cores.csv").query("TopDepth >= 0 and BottomDepth <= 30 and TocConc > 0")
    cores = cores.assign(cm=cores.BottomDepth - cores.TopDepth).eval("carbon = TocConc * cm / 3")
    sums = {"carbon": ("carbon", "sum"), "cm": ("cm", "sum"), "x": ("x", "first"), "y": ("y", "first")}
    cores = cores.groupby(["ID2", "Year"], as_index=False).agg(**sums).query("cm == 30").drop(columns="cm")
    is_unseen = (cores.Year == 2015) & ~cores.ID2.isin(np.unique(cores.ID2)[::6])
    ws.load(cores[~is_unseen], "--survey c --id ID2 --date Year --depth 0-30 --value organic_carbon=carbon:g/kg")
    ws.run('name = "m"\nmethod = "ensemble"\nproperty = "organic_carbon"\ngrid = {cell = 10}\nevaluate = false')
    errors = ws.at("m/mean", cores[is_unseen]) - cores.carbon[is_unseen]
    assert np.sqrt(np.mean(errors**2)) < 1.8 and abs(errors.mean()) < 0.6
