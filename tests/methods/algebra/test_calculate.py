"""Maps from maps. The data are simulated."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from benchmarks.calibration.world import all_centres, gaussian_field, square_grid
from bis.errors import BisError
from bis.methods.algebra.expression_units import with_units
from bis.methods.algebra.expressions import evaluated, parsed

GRID = square_grid(16, 50)
CELLS = all_centres(GRID)
UNITS = {"c": "g/kg", "d": "g/cm3", "t": "cm", "m": "m", "s": "%"}
VALUES = {"c": 20.0, "d": 1.5, "t": 30.0, "m": 0.2, "s": 10.0}


def result_of(text, unit, units=UNITS, values=VALUES, of_properties=()):
    tree = with_units(parsed(text), units, unit, of_properties)
    return float(evaluated(tree, {name: np.array(value) for name, value in values.items()}))


@pytest.mark.parametrize(
    "text, unit, right",
    [
        *((text, "t/ha", 90) for text in ("c * d * t", "c * d * t / 10", "c / 1000 * d * t * 100")),
        ("c * d * t * (1 - s / 100)", "t/ha", 81),
        *((text, "cm", 50) for text in ("t + m", "m + t", "t + m * 100", "t / 100 + m", "max(t, m) + 20")),
        ("c * d * t", "kg/m2", 9),
        ("c / 10", "%", 2),
        ("m / t", "%", 200 / 3),
        ("100 * t / t", "%", 100),
        ("where(m > t, t, m)", "cm", 20),
        ("sqrt(t * m * 6)", "cm", 60),
        ("c / s > 0.5", "1", 0),
        ("c / s + 1", "1", 1.2),
        ("min(c / s, 1)", "1", 0.2),
        ("log(c / s)", "1", np.log(0.2)),
        ("exp(-t / m)", "1", np.exp(-1.5)),
        ("t > 0", "1", 1),
    ],
)
def test_units_are_converted_once(text, unit, right):
    assert result_of(text, unit) == approx(right)


@pytest.mark.parametrize(
    "text, unit, right", [("t > 25", "1", 1), ("10 * t", "cm", 300), ("c * d * t * (100 - s)", "t/ha", 81)]
)
def test_a_number_beside_the_map_of_a_property_is_in_its_unit(text, unit, right):
    assert result_of(text, unit, of_properties=["t", "s"]) == approx(right)


@pytest.mark.parametrize(
    "text, unit, cause",
    [
        ("c + t", "t/ha", "differ"),
        ("c * d", "t/ha", "cannot be converted"),
        ("c * d * 30 / 10", "t/ha", "give a thickness"),
        ("c * d * t / 100", "t/ha", "unclear"),
        ("c * d * t * (1 - s)", "t/ha", "1 - a / 100"),
        ("t > 25", "1", "cannot be known"),
        ("m + 20", "cm", "cannot be known"),
        ("min(c, 5)", "g/kg", "cannot be known"),
        ("log(t)", "1", "takes a plain number"),
        ("exp(s)", "1", "takes a plain number"),
    ],
)
def test_doubtful_units_are_refused(text, unit, cause):
    with pytest.raises(BisError, match=cause):
        result_of(text, unit)


SHARES, LENGTHS = {"%": 1e-2, "g/kg": 1e-3, "mg/kg": 1e-6, "1": 1}, {"m": 1, "cm": 1e-2, "mm": 1e-3}
IN_BASE_UNITS = {"c": (0.031, SHARES), "s": (0.22, SHARES), "t": (0.37, LENGTHS), "m": (1.9, LENGTHS)}
ANY_UNITS = st.fixed_dictionaries({name: st.sampled_from(list(sizes)) for name, (_, sizes) in IN_BASE_UNITS.items()})
FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "({} > {})", "min({}, {})", "max({}, {})", "abs({})"]
FORMS += ["log({})", "exp({})", "sqrt({})", "({} ** -1)", "where(t < m, {}, {})"]
EXPRESSIONS = st.recursive(
    st.sampled_from([*IN_BASE_UNITS, "(c / s)", "(t / m)", "0.5", "1", "3", "100"]),
    lambda parts: st.builds(str.format, st.sampled_from(FORMS), parts, parts),
    max_leaves=5,
).filter(lambda text: re.search(r"\b[cstm]\b", text))


@given(EXPRESSIONS, st.lists(ANY_UNITS, min_size=2, max_size=4))
@settings(max_examples=400)
@pytest.mark.exhaustive
def test_no_result_depends_on_the_units_of_the_inputs(text, spellings):
    for unit in ("1", "%", "cm"):
        results = []
        for units in spellings:
            values = {name: value / sizes[units[name]] for name, (value, sizes) in IN_BASE_UNITS.items()}
            with suppress(BisError):
                results.append(result_of(text, unit, units, values))
        assert results == approx(results[:1] * len(results), nan_ok=True)


@pytest.mark.parametrize(
    "text", ["1 / (a - 25)", "(a - 25) ** -1", "(a - 25) ** -2", "1 / abs(a - 25)", "2 / (3 * (a - 25) ** 2)"]
)
def test_a_cell_has_no_value_where_a_divisor_may_be_zero(text):
    draws = np.array([[24.0, 26], [26, 27]])
    assert np.isnan(evaluated(parsed(text), {"a": draws}, are_draws=True)).tolist() == [[True, False]] * 2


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


@pytest.mark.exhaustive
def test_a_product_of_lognormal_maps_has_its_known_limits(maps):
    inputs = 'a = "t", b = "oc/mean", d = {value = 0.2, unit = "g/cm3"}'
    said = maps.run(job("a * b * d", inputs, "t/ha", 'areas = "all"'))
    assert "independent" in said and "converted to t/ha" in said
    centre, variance = (maps.cells(f"t/{layer}") + maps.cells(f"oc/{layer}") for layer in ("prediction", "variance"))
    assert maps.cells("c/mean") == approx(0.02 * maps.cells("t/mean") * maps.cells("oc/mean"), rel=1e-3)
    for name, score in {"p05": -1.645, "p95": 1.645}.items():
        assert maps.cells(f"c/{name}") == approx(0.02 * np.exp(centre + score * np.sqrt(variance)), rel=0.025)
    product, *parts = (maps.table(f"{name}/areas").iloc[0] for name in ("c", "t", "oc"))
    assert product.se / product["mean"] == approx(np.hypot(*(factor.se / factor["mean"] for factor in parts)), rel=0.2)
    assert product.total == approx(64 * maps.cells("c/mean").mean()) and maps.cells("c/applicable").max() == 1
    assert "t/mean" in maps("lineage c/mean")
    maps.load("x,y,peat_thickness\n200111,499777,30\n", "--survey more")
    assert maps.state("c") == "stale"
    maps("regenerate")
    assert maps.state("c") == "current"
    maps("reproduce c@1")


@pytest.mark.exhaustive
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


@pytest.mark.exhaustive
def test_cells_without_a_value_are_empty_and_counted(maps):
    cells = np.where(np.arange(64).reshape(8, 8) < 8, 0.0, 2.0)
    cells[7, 7] = np.nan
    maps.load_raster("coarse", cells, size=100)
    assert "No unit is known for coarse" in maps.refused_job(job("a / b", 'a = "t", b = "coarse"', "cm"))
    maps("load raster coarse.tif --name coarse --unit 1")
    said = maps.run(job("a / b", 'a = "t", b = "coarse"', "cm"))
    calculated = maps.cells("c/mean")
    assert (
        np.isnan(calculated[0]).all()
        and np.isnan(calculated[15, 15])
        and calculated[8, 8] == approx(maps.cells("t/mean")[8, 8] / 2)
    )
    assert "no value there" in said
    assert "divisor may be zero" in maps.refused_job(job("1 / (a - b)", 'a = "t", b = "t/p50"', "1/cm"))
    assert "does not use b" in maps.refused_job(job("a", 'a = "t", b = "oc"', "cm"))
    assert "cycle" in maps.refused_job(job("a", 'a = "c"', "cm"))
    maps.run(job("1.66 - 0.03 * sqrt(a)", 'a = "oc/p50"', "g/cm3", "check_units = false"))
    assert maps.cells("c/p95") == approx(1.66 - 0.03 * np.sqrt(maps.cells("oc/p50")))


def test_a_job_is_stale_when_only_the_uncertainty_of_its_input_changes(ws):
    ws.load_raster("level", np.full((4, 4), 5.0), "--unit m")
    upper = job("z - w", 'z = "level", w = {value = 2, sd = 0.1, unit = "m"}', "m").replace('"c"', '"up"')
    ws.run(upper)
    ws.run(job("u", 'u = "up"', "m"))
    ws.run(upper.replace("0.1", "1"))
    assert ws.state("c") == "stale"
    ws("regenerate")
    assert ws.cells("c/p95") == approx(3 + 1.645, rel=0.01)
    ws("reproduce c@1")


def test_the_lineage_of_a_chain_names_each_step_in_full_once(ws):
    ws.load_raster("level", np.full((4, 4), 5.0), "--unit m")
    lengths, run_counts, inputs = [], [], 'a = "level", b = "level"'
    for step in range(6):
        ws.run(job("max(a, b)", inputs, "m").replace('"c"', f'"step{step}"'))
        below = f"step{step}"
        inputs = f'a = "{below}/p05", b = "{below}/p95"'  # two ways to one run
        lengths.append(len(ws(f"lineage {below}/mean").splitlines()))
        run_counts.append(ws(f"lineage {below}/mean --format json").count('"started_at"'))
    assert len(set(np.diff(lengths[1:]))) == len(set(np.diff(run_counts[1:]))) == 1
