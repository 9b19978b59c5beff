"""Stocks of awkward cores, and their table as the points of another job."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from bis.stats.sensors.stocks import IncompleteError, Layers, core_stock

STOCK = 'name = "stocks"\nmethod = "stock"\ndepth = [0, 30]\n'
NONE = Layers(*np.empty((4, 0)))


def load(ws, sites, survey="s"):
    """Each row is date,top,bottom,carbon,density,stones. A site's place follows from its first letter."""
    rows = [
        f"{site},{200_000 + 10 * ord(site[0])},500000,{row}\n" for site, site_rows in sites.items() for row in site_rows
    ]
    header = "id,x,y,date,top,bottom,organic_carbon,bulk_density,coarse_fragments\n"
    table = pd.DataFrame([row.strip().split(",") for row in rows], columns=header.strip().split(","))
    ws.load(table.loc[:, (table != "").any()], f"--survey {survey}")


def stocks(ws, column="stock"):
    return ws.table("stocks/points").set_index("site")[column].to_dict()


def layers(*rows, **more):
    return Layers(*np.array(rows, float).T, **more)


def test_stones_and_densities_of_other_days_limits_and_classes(ws):
    core = "2024-05-02,0,30,20,1.5,"
    load(
        ws,
        {
            "a": [core, "1990-01-01,0,30,,,60"],
            "b": [core + ">50"],
            "c": ["2024-05-02,0,10,20,1.5,", "2024-05-02,10,30,20,1.5,", "2024-05-01,0,40,,,40-80"],
            "d": [core, "2024-05-02,10,20,,,30"],
            "e": [core, "2024-05-02,0,10,,,0", "2010-01-01,0,30,,,30"],
            "f": ["2024-05-02,0,30,20,,", "2024-06-10,0,30,,1.4-1.6,"],
            "g": ["2024-05-01,0,10,20,1.5,", "2024-05-02,10,30,20,1.5,"],
            "h": ["2024-05-02,0,30,>200,1.5,"],
            "i": ["2024-05-02,0,20,<4,1.5,0", "2024-05-02,20,30,,,100"],
            "j": [core],
        },
    )
    load(ws, {"j1": ["2001-01-01,0,30,,,50"], "a": ["2024-05-02,0,30,,,10"]}, "pits")
    said = " ".join(ws.run(STOCK).split())
    assert stocks(ws) == approx({"a": 36, "b": 22.5, "c": 36, "d": 81, "e": 72, "f": 90, "g": 90, "i": 6, "j": 45})
    variances = stocks(ws, "variance")
    assert [variances[site] for site in "abcfi"] == approx(np.array([0, 45, 36, 12, 12]) ** 2 / 12)
    assert stocks(ws, "stones_known")["d"] == approx(1 / 3)
    assert "above a limit" in ws.table("stocks/incomplete").reason.item()
    assert "in 1 core (d) the stones are known for only some layers" in said
    assert "No stones were recorded for 2 cores (f, g)" in said
    ws.run(STOCK + 'surveys = ["s"]')
    assert stocks(ws)["j"] == approx(45)


def test_a_revisit_borrows_stones_but_no_density(ws):
    load(
        ws,
        {
            "a": ["2015-06-01,0,30,20,1.0,50", "2025-06-01,0,30,20,1.5,"],
            "b": ["2024-10-01,0,30,20,1.0,", "2025-06-01,0,30,30,,"],
            "c": ["2015-06-01,0,30,20,1.0,", "2025-06-01,0,10,20,1.0,"],
            "d": ["2015-06-01,0,30,20,1.0,10", "2025-06-01,0,30,20,1.0,20"],
        },
    )
    ws.run(STOCK + "years = 2025")
    assert stocks(ws, "density_estimated")["b"] == approx(stocks(ws)["b"])
    ws.run(STOCK + "years = 2025\nmeasured_only = true")
    assert stocks(ws) == approx({"a": 45, "d": 48})
    assert "borrow_density" in ws.table("stocks/incomplete").reason[0]
    ws.run(STOCK + "borrow_density = true\nmeasured_only = true")
    assert stocks(ws) == approx({"a": 45, "b": 90, "d": 48})
    ws.run(STOCK + 'visits = "all"\nyears = [2015, 2015]')
    assert stocks(ws) == approx({"a": 30, "c": 60, "d": 54})


def test_an_outcrop_has_no_stock_and_stones_at_one_depth_count(ws):
    load(ws, {"a": ["2024-05-02,0,30,20,1.5,", "2024-05-02,15,15,,,60"]})
    ws.load("id,x,y,date,bedrock_depth\nrock,200000,500000,2024-05-02,0\n", "--survey s")
    ws.run(STOCK + "years = [2024, 2024]")
    assert stocks(ws) == approx({"a": 36, "rock": 0})
    ws.run(STOCK + "soil_mass = 900")
    assert stocks(ws) == approx({"a": 18, "rock": 0})


def test_stones_by_mass_and_without_a_depth(ws):
    load(ws, {"a": ["2024-05-02,0,30,20,1.325,"]})
    ws("property add gravel --unit %")
    ws.load("id,x,y,gravel\na,200970,500000,50\n", "--survey s --value gravel=gravel")
    assert "stones_by" in ws.refused_job(STOCK + 'stones = "gravel"')
    assert "by volume" in ws.refused_job(STOCK + 'stones_by = "mass"')
    assert "stones_by has no effect" in ws.refused_job(STOCK + 'stones_by = "volume"')
    assert "no depth" in " ".join(ws.run(STOCK + 'stones = "gravel"\nstones_by = "mass"').split())
    assert stocks(ws) == approx({"a": 79.5 * 2 / 3})  # the stones are twice as dense, so they fill a third


@pytest.mark.parametrize(("soil_mass", "by_mass"), [(None, False), (None, True), (1800, False)])
def test_the_variance_is_that_of_repeated_measurements(soil_mass, by_mass):
    parts = [
        layers((0, 12, 40, 9), (12, 40, 10, 4)),
        layers((0, 20, 1.2, 0.01), (0, 20, 1.3, 0.01), (20, 35, 1.5, 0.02)),
        layers((0, 5, 10, 9), (5, 30, 30, 80)),
    ]
    random = np.random.default_rng(0)

    def drawn(part):
        return Layers(part.top, part.bottom, random.normal(part.value, np.sqrt(part.variance)), 0 * part.value)

    draws = [core_stock(*map(drawn, parts), 0, 30, soil_mass, by_mass).stock for _ in range(1500)]
    summed = core_stock(*parts, 0, 30, soil_mass, by_mass)
    assert summed.stock == approx(np.mean(draws), rel=0.01)
    assert np.sqrt(summed.variance) == approx(np.std(draws), rel=0.05)


def test_readings_serve_layers_and_shared_errors_add_up():
    depths = np.arange(0, 31, 5.0)
    carbon = Layers(depths, depths, 35 - depths, np.full(7, 4.0), calibration_sd=1.0, core_variance=4.0)
    summed = core_stock(carbon, layers((0, 30, 1, 0)), NONE, 0, 30)
    assert (summed.stock, summed.variance, summed.per_content.sum()) == approx((60, 36, 3))
    density = Layers(depths + 2, depths + 2, np.full(7, 1.5), np.zeros(7))
    assert core_stock(layers((0, 30, 20, 0)), density, NONE, 0, 30).stock == approx(90)
    with pytest.raises(IncompleteError, match="no bulk density from 12 cm"):
        core_stock(layers((0, 30, 20, 0)), density.take([0, 1, 5, 6]), NONE, 0, 30)


def test_gamma_readings_in_one_layer_of_water_share_its_error(ws):
    depths, place = np.arange(2.5, 30, 5), {"id": "a", "x": 200_000, "y": 500_000}
    gamma = place | {"date": "2024-05-02", "top": depths, "bottom": depths, "gamma_transmission": np.exp(-0.4 * 1.55)}
    ws.load(pd.DataFrame(gamma), "--survey s")
    rows = {"date": ["2015-05-02", "2024-05-03"], "top": 0, "bottom": 30, "c": 20, "water": [0.1, 0.25], "sd": 0.05}
    ws.load(
        pd.DataFrame(place | rows),
        "--survey s --value organic_carbon=c --value water_content=water --sd water_content=sd",
    )
    ws.run('name = "g"\nmethod = "gamma_density"\ndiameter_cm = 5\nsoil_attenuation = 0.08\nwater_attenuation = 0.08')
    ws.run(STOCK + 'bulk_density = "g/predictions"\nvisits = "all"')
    assert (stocks(ws), stocks(ws, "variance")) == (approx({"a": 78}), approx({"a": 9}))
    assert list(ws.table("stocks/incomplete").observed_on) == ["2015-05-02"]


@pytest.mark.exhaustive
def test_the_keys_of_a_job_choose_among_a_tables_points_or_are_refused(ws):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"id": range(12), "x": random.uniform(0, 100, 12) + 200_000, "y": 499_950, "top": 0, "bottom": 30}
    )
    rows = rows.assign(organic_carbon=random.uniform(19, 21, 12), bulk_density=1, date="2015-06-01")
    ws.load(pd.concat([rows, rows.assign(date="2025-06-01", bulk_density=1.5)]), "--survey s")
    ws.load_raster("grid", np.ones((10, 10), "float32"))
    ws.run(STOCK + 'visits = "all"')
    job = (
        'name = "map"\nmethod = "kriging"\npoints = "stocks/points"\nproperty = "stock"\ngrid = "grid"\n'
        "variogram = {nugget = 9, partial_sill = 1, range = 10}\n"
    )
    cases = {"depth = [0, 30]": (12, 90), "years = [2015, 2015]": (12, 60), 'visits = "all"': (24, 75)}
    for keys, (count, mean) in cases.items():
        ws.run(job + keys)
        assert (ws.metrics("map")["points.used"], ws.cells("map/mean").mean()) == (count, approx(mean, rel=0.03))
    for key in (
        "depth = [0, 10]",
        "years = [1990, 1999]",
        "min_coverage = 0.9",
        'depth_method = "spline"',
        'lab_methods = ["x"]',
    ):
        assert key.split()[0] in ws.refused_job(job + key)
