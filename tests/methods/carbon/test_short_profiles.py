"""Stocks of profiles that end on rock, have a gap, stop short or lack a density. The data is simulated."""

import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx

from benchmarks.calibration.archives import GRID, archive

JOB = 'name = "s"\nmethod = "stock"\ndepth = [0, 30]\n'
WHOLE = [(0, 10, "A", 30), (10, 30, "B", 15)]


def load(ws, whole_count, survey="a", **profiles):
    profiles |= {f"whole{number}": WHOLE for number in range(whole_count)}
    rows = [
        (site, 200_000 + 50 * number, 500_000 + 50 * ord(survey), *layer, None if layer[3] is None else 1.0)
        for number, (site, layers) in enumerate(profiles.items())
        for layer in layers
    ]
    columns = ["id", "x", "y", "top", "bottom", "horizon", "organic_carbon", "bulk_density"]
    ws.load(pd.DataFrame(rows, columns=columns), f"--survey {survey}", "profiles")


def stocks(ws):
    return ws.table("s/points").set_index("site")


def test_rock_ends_the_soil_and_a_small_gap_is_bridged(ws):
    load(
        ws,
        1,
        rock=[(0, 10, "A", 30), (10, None, "2R", None)],
        outcrop=[(0, None, "R", None)],
        late=[(3, 30, "A", 20)],
        gap=[(0, 10, "A", 30), (15, 30, "B", 10)],
        wide=[(0, 5, "A", 30), (20, 30, "B", 10)],
    )
    said = ws.run(JOB)
    points = stocks(ws)
    assert points.stock.to_dict() == approx({"rock": 30, "outcrop": 0, "late": 60, "gap": 55, "whole0": 60})
    assert points.ends_on_bedrock["rock"] and points.variance["gap"] > points.variance["late"] > points.variance["rock"]
    assert "wide: it has no carbon from 5 to 20 cm" in said and "A small gap in 2 cores" in said
    ws.rows("update report.horizon set designation = 'Cr' where site = 'rock' and top_cm = 10")
    assert ws.state("s") == "stale"
    ws.run(JOB + "measured_only = true")
    assert list(stocks(ws).index) == ["outcrop", "whole0"]


def test_a_stop_gives_an_interval_that_depends_on_what_the_survey_records(ws):
    stop = [(0, 10, "A", 30)]
    load(ws, 20, "a", untold=stop, described=[*stop, (10, 60, "B", None)])
    load(ws, 0, "b", told=stop, rock=[*WHOLE, (30, None, "R", None)])
    load(ws, 0, "c", **{f"topsoil{number}": stop for number in range(3)})
    ws.run(JOB)
    points = stocks(ws)
    assert list(points.loc["untold", ["lower", "stock", "upper"]]) == approx([30, 45, 60], abs=0.6)
    assert list(points.stock[["described", "told", "topsoil0"]]) == approx([60] * 3, abs=0.6)
    assert points.depth_shared_sd["untold"] == approx(30 / 12**0.5, abs=0.3)
    ws.run(JOB.replace("depth = [0, 30]", "depths = [[0, 10], [15, 30]]"))
    deep = stocks(ws).query("top_cm == 15")
    assert list(deep.stock[["whole0", "told", "untold"]]) == approx([22.5, 22.5, 11.25], abs=0.5)
    assert "stops short at 30 cm" in ws.refused_job(JOB.replace("30]", '100]\nsurveys = ["a"]'))


def test_a_missing_density_is_estimated_by_default_and_shares_its_error(ws):
    rows = pd.DataFrame({"id": [*"ab"], "x": [200_000, 200_100], "y": 500_000, "top": 0, "bottom": 30})
    ws.load(rows.assign(organic_carbon=20, bulk_density=[1.2, np.nan]), "--survey a")
    assert "Adams" in ws.run(JOB)
    points, density = stocks(ws), 100 / (2 / 0.58 / 0.244 + (100 - 2 / 0.58) / 1.64)
    assert list(points.stock) == approx([72, 60 * density]) and list(points.density_estimated) == approx(
        [0, 60 * density]
    )
    assert list(points.calibration_sd) == approx([0, 6 * density])


def test_the_chain_takes_organic_matter_and_its_jobs_follow_a_correction(ws):
    rows = archive(0, "poor", 60)[0]
    is_ignited = rows.id % 3 == 0
    rows = rows.assign(
        organic_matter=(2 * rows.organic_carbon).where(is_ignited), organic_carbon=rows.organic_carbon.mask(is_ignited)
    )
    ws.load(rows, "--survey a", "profiles")
    said = ws("map carbon_stock --cell 200")
    assert ws.metrics("carbon_stock")["points.used"] == 60 and "an estimated content (20 of them)" in said
    budget, whole = ws.table("carbon_stock/uncertainty"), ws.table("carbon_stock/overall").iloc[0]
    assert len(budget) == 4 and np.linalg.norm(budget.se) == approx(whole.total_se)
    ws("report carbon_stock report.html")
    assert "Of its uncertainty" in (ws.folder / "report.html").read_text()
    assert len(list(ws.folder.glob("carbon_stock*.toml"))) == 4
    ws.rows("update report.observation set value = value + 1 where property = 'organic_matter' and site = '0'")
    assert {state for (state,) in ws.rows("select state from report.job")} == {"stale"}


@pytest.mark.exhaustive
def test_the_total_of_an_archive_whose_densities_are_of_its_poor_soils(ws):
    rows, truth = archive(1, "poor")
    ws.load(rows, "--survey a", "profiles")
    ws.load_map("country", [shapely.box(*GRID.bounds)])
    ws("map carbon_stock --within country --cell 100 --depth 0 30")
    whole = ws.table("carbon_stock/overall").iloc[0]
    assert abs(whole.total - truth) < 2.5 * whole.total_se < 0.1 * truth
