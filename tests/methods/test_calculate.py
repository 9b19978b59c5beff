"""Maps from maps. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx

from benchmarks.calibration.world import all_centres, gaussian_field, square_grid
from bis.errors import BisError
from bis.methods.algebra.expressions import evaluated, parsed, with_units

GRID = square_grid(16, 50)
CELLS = all_centres(GRID)
UNITS = {"c": "g/kg", "d": "g/cm3", "t": "cm", "m": "m", "s": "%"}
VALUES = {"c": 20.0, "d": 1.5, "t": 30.0, "m": 0.2, "s": 10.0}


@pytest.mark.parametrize(
    "text, unit, right",
    [
        *((text, "t/ha", 90) for text in ("c * d * t", "c * d * t / 10", "c / 1000 * d * t * 100", "c * d * 30 / 10")),
        *((text, "t/ha", 81) for text in ("c * d * t * (1 - s / 100)", "c * d * t * (100 - s)")),
        *((text, "cm", 50) for text in ("t + m", "m + t", "t + m * 100", "t / 100 + m", "max(t, m) + 20")),
        ("c * d * t", "kg/m2", 9),
        ("c / 10", "%", 2),
        ("m / t", "%", 200 / 3),
        ("100 * t / t", "%", 100),
        ("10 * t", "cm", 300),
        ("where(m > t, t, m)", "cm", 20),
        ("t > 25", "1", 1),
        ("sqrt(t * m * 6)", "cm", 60),
    ],
)
def test_units_are_converted_once(text, unit, right):
    tree = with_units(parsed(text), UNITS, unit, [])
    assert evaluated(tree, {name: np.array(value) for name, value in VALUES.items()}) == approx(right)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("c + t", "differ"),
        ("c * d", "cannot be converted"),
        ("c * d * t / 100", "unclear"),
        ("c * d * t * (1 - s)", "1 - a / 100"),
    ],
)
def test_doubtful_units_are_refused(text, cause):
    with pytest.raises(BisError, match=cause):
        with_units(parsed(text), UNITS, "t/ha", [])


@pytest.mark.parametrize(
    "text",
    [
        "a.real",
        "a[0]",
        "print(a)",
        "'a'",
        "a ^ 2",
        "9 ** 9 ** 9",
        "1 / 0",
        "a if a else 1",
        "a +",
        "True",
        "1j",
        "min(a)",
        "1 < a < 2",
        "(" * 240,
    ],
)
def test_only_arithmetic_is_read(text):
    with pytest.raises(BisError):
        parsed(text)


def job(expression, inputs, unit, more=""):
    return (
        f'name = "c"\nmethod = "calculate"\nexpression = "{expression}"\ninputs = {{{inputs}}}\nunit = "{unit}"\n{more}'
    )


@pytest.fixture
def maps(ws):
    random = np.random.default_rng(0)
    ws.load_raster("land", np.ones((16, 16)), size=50)
    ws.load_map("all", [shapely.box(*GRID.bounds)])
    first, second = (gaussian_field(random, CELLS[::5], 0.02, 0.1, 150) for _ in range(2))
    rows = {
        "x": CELLS[::5, 0],
        "y": CELLS[::5, 1],
        "peat_thickness": 80 * np.exp(first),
        "organic_carbon": 90 * np.exp(second),
    }
    ws.load(pd.DataFrame(rows), "--survey s")
    for name, measured in {"t": "peat_thickness", "oc": "organic_carbon"}.items():
        ws.run(
            f'name = "{name}"\nmethod = "kriging"\nproperty = "{measured}"\ngrid = "land"\ntransform = "log"\n'
            'areas = "all"\nabove = [90]\n'
            "evaluate = false\nvariogram = {nugget = 0.02, partial_sill = 0.1, range = 150.0}"
        )
    return ws


def test_a_product_of_lognormal_maps_has_its_known_limits(maps):
    inputs = 'a = "t", b = "oc/mean", d = {value = 0.2, unit = "g/cm3"}'
    said = maps.run(job("a * b * d", inputs, "t/ha", 'areas = "all"'))
    assert "independent" in said and "multiplying it by 0.1" in said
    centre, variance = (maps.cells(f"t/{each}") + maps.cells(f"oc/{each}") for each in ("prediction", "variance"))
    assert maps.cells("c/mean") == approx(0.02 * maps.cells("t/mean") * maps.cells("oc/mean"), rel=1e-3)
    for name, score in {"p05": -1.645, "p95": 1.645}.items():
        assert maps.cells(f"c/{name}") == approx(0.02 * np.exp(centre + score * np.sqrt(variance)), rel=0.025)
    own, *parts = (maps.table(f"{name}/areas").iloc[0] for name in ("c", "t", "oc"))
    assert own.se / own["mean"] == approx(np.hypot(*(each.se / each["mean"] for each in parts)), rel=0.2)
    assert own.total == approx(64 * maps.cells("c/mean").mean()) and maps.cells("c/applicable").max() == 1
    assert "t/mean" in maps("lineage c/mean")
    maps.load("x,y,peat_thickness\n200111,499777,30\n", "--survey more")
    assert maps.state("c") == "stale"
    maps("regenerate")
    assert maps.state("c") == "current"
    maps("reproduce c@1")


def test_a_map_is_itself_and_a_shared_error_does_not_average_out(maps):
    maps.run(job("a", 'a = "t"', "cm", 'areas = "all"\nabove = [90]'))
    for name in ("mean", "p05", "p95"):
        assert maps.cells(f"c/{name}") == approx(maps.cells(f"t/{name}"), rel=1e-4)
    assert maps.table("c/areas").above_90_ha[0] == approx(maps.table("t/areas").above_90_ha[0], rel=1e-3)
    maps.run(job("a - b", 'a = "t", b = "t/mean@1"', "cm"))
    assert not maps.cells("c/p95").any()
    said = maps.run(job("a * k", 'a = "t/p50", k = {value = 1, sd = 0.2, unit = "1"}', "cm", 'areas = "all"'))
    area = maps.table("c/areas").iloc[0]
    assert area.se == approx(0.2 * area["mean"], rel=0.1) and "No uncertainty is stated for a" in said


def test_cells_without_a_value_are_empty_and_counted(maps):
    cells = np.where(np.arange(64).reshape(8, 8) < 8, 0.0, 2.0)
    cells[7, 7] = np.nan
    maps.load_raster("coarse", cells, size=100)
    said = maps.run(job("a / b", 'a = "t", b = "coarse"', "cm"))
    found = maps.cells("c/mean")
    assert (
        np.isnan(found[0]).all() and np.isnan(found[15, 15]) and found[8, 8] == approx(maps.cells("t/mean")[8, 8] / 2)
    )
    assert "no value there" in said and "no unit is known for b" in said
    assert "divisor may be zero" in maps.refused_job(job("1 / (a - b)", 'a = "t", b = "t/p50"', "1/cm"))
    assert "does not use b" in maps.refused_job(job("a", 'a = "t", b = "oc"', "cm"))
    assert "cycle" in maps.refused_job(job("a", 'a = "c"', "cm"))
    maps.run(job("1.66 - 0.03 * sqrt(a)", 'a = "oc/p50"', "g/cm3", "check_units = false"))
    assert maps.cells("c/p95") == approx(1.66 - 0.03 * np.sqrt(maps.cells("oc/p50")))
