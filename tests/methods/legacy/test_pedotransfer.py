"""Pedotransfer functions. The data is simulated, except for Cook Farm's."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from bis.methods.algebra.expressions import evaluated, parsed
from bis.methods.legacy.pedotransfer import Parameters
from bis.runs.job_keys import keys_of
from bis.soil.published_functions import PUBLISHED

JOB = 'name = "p"\nmethod = "pedotransfer"\n'


def layers(count, **columns):
    number = np.arange(count)
    place = {"id": [f"s{site:03}" for site in number], "x": 200_000 + 37 * number % 900, "y": 500_000 + 10 * number}
    return pd.DataFrame(place | {"top": 0, "bottom": 30} | columns)


def test_published_functions_give_their_authors_figures():
    def value(name, **inputs):
        return float(evaluated(parsed(PUBLISHED[name].formula), {key: np.array(v) for key, v in inputs.items()}))

    assert [value("adams", organic_carbon=carbon) for carbon in (0, 580, 700)] == approx([1.64, 0.244, 0.244])
    assert value("hollis", organic_carbon=300, sand=np.nan, clay=np.nan) == approx(0.358, abs=0.001)
    # Table 3 of Saxton and Rawls: sand, loam and clay with 2.5% of organic matter.
    water = [
        value("saxton_rawls", sand=sand, clay=clay, organic_matter=25) for sand, clay in ((88, 5), (40, 20), (25, 50))
    ]
    assert water == approx([0.05, 0.14, 0.12], abs=0.006)
    (function,) = (key for key in keys_of(Parameters) if key.path == ("function",))
    assert function.form == ", ".join(f'"{name}"' for name in PUBLISHED)


def test_a_formula_fills_only_what_is_missing_and_follows_a_correction(ws):
    ws.load(layers(3, organic_matter=[40, 60, 80], organic_carbon=[25, np.nan, np.nan]), "--survey s")
    said = ws.run(JOB + 'property = "organic_carbon"\nexpression = "organic_matter / 2"\nrelative_shared_sd = 0.2')
    values = ws.table("p/values")
    assert list(values.predicted) == [30, 40] and list(values.calibration_sd) == approx([6, 8])
    assert "15% in a layer" in said and list(ws.table("p/completed").value) == [25, 30, 40]
    assert ws.value("select count(*) from report.observation where property = 'organic_carbon'") == 1
    ws.rows("update report.observation set value = 100 where site = 's002' and property = 'organic_matter'")
    assert ws.state("p") == "stale"
    ws("regenerate")
    assert list(ws.table("p/values").predicted) == [30, 50]


def test_a_fitted_function_is_tested_by_site_and_learns_nothing_from_a_particle_density(ws):
    random = np.random.default_rng(0)
    carbon = random.uniform(5, 60, 120)
    truth = 1.65 - 0.01 * carbon
    measured = np.where(np.arange(120) < 60, truth + random.normal(0, 0.03, 120), np.nan)
    measured[0] = 2.7
    ws.load(layers(120, organic_carbon=carbon, bulk_density=measured), "--survey s")
    said = ws.run(JOB + 'property = "bulk_density"\ninputs = ["organic_carbon", "clay"]')
    assert "1 value above 2.3" in said and "do not differ in it: clay" in said
    assert list(ws.table("p/values").predicted) == approx([truth[0], *truth[60:]], abs=0.05)
    assert ws.metrics("p")["cv.rmse"] == approx(0.03, abs=0.01) and ws.metrics("p")["cv.n"] == 59
    said = ws.run(JOB + 'property = "bulk_density"\nexpression = "1.1 * (1.65 - 0.01 * organic_carbon)"')
    assert "9% lower than the formula" in said and ws.metrics("p")["relative_shared_sd"] == approx(0.09, abs=0.01)


def test_available_water_needs_no_property_and_can_be_mapped_over_any_depth(ws):
    clay = np.linspace(5, 35, 12)
    upper = layers(12, clay=clay, sand=70 - clay, organic_carbon=20)
    ws.load(pd.concat([upper, upper.assign(top=30, bottom=80, organic_carbon=4)]), "--survey s")
    assert "took its place" in ws.run(JOB + 'property = "available_water"')
    values = ws.table("p/values")
    ws.run('name = "m"\nmethod = "kriging"\npoints = "p/values"\nproperty = "available_water"\ndepth = [0, 40]')
    right = (values.predicted * np.where(values.top_cm == 0, 0.75, 0.25)).groupby(values.site).sum()
    assert list(ws.table("m/cross_validation").sort_values("site").observed) == approx(list(right))
    assert ws.metrics("m")["calibration_sd"] == approx(0.2 * right.mean())


@pytest.mark.parametrize(
    "keys, cause",
    [
        ('property = "clay"', "Give one of inputs"),
        ('property = "clay"\nfunction = "adams"', "gives bulk_density"),
        ('property = "clay"\nexpression = "2 * clay"', "from itself"),
        ('property = "clay"\nexpression = "2 * snad"', "sand"),
        ('property = "clay"\nexpression = "3"', "no input"),
        ('property = "clay"\ninputs = ["sand"]', "needs 10"),
        ('property = "bulk_density"', "no values of organic_carbon"),
    ],
)
def test_what_cannot_be_estimated_is_refused_with_its_cause(ws, keys, cause):
    ws.load(layers(3, clay=[10, 20, np.nan], sand=50), "--survey s")
    assert cause in ws.refused_job(JOB + keys)


@pytest.mark.exhaustive
def test_cook_farm_with_three_quarters_of_its_densities_hidden(workspace, data):
    ws, cores = workspace(26911), pd.read_csv(data / "cookfarm/cores.csv").query("Year == 2015")
    columns = "--id ID2 --x x --y y --top TopDepth --bottom BottomDepth --value organic_carbon=TocConc:%"
    means = {}
    for kept in range(-1, 4):
        rows = cores.assign(BulkDensity=cores.BulkDensity.where((kept < 0) | (cores.ID2.factorize()[0] % 4 == kept)))
        ws.load(
            rows.drop(columns="Year").assign(x=rows.x + 2 * kept),
            f"--survey s{kept + 1} {columns} --value bulk_density=BulkDensity --skip-invalid",
        )
        ws.run(f'name = "s"\nmethod = "stock"\ndepth = [0, 30]\nsurveys = ["s{kept + 1}"]')
        means[kept] = ws.table("s/points").stock.mean()
    print(means)
    assert [means[kept] for kept in range(4)] == approx([means[-1]] * 4, rel=0.02)
