"""Layers and properties that err together, and any range of depths from a finished job. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from pytest import approx

from benchmarks.calibration.world import all_centres, gaussian_field, square_grid

GRID = square_grid(16)
CELLS = all_centres(GRID)
SAMPLED = np.random.default_rng(1).permutation(len(CELLS))[:70]
MAP = 'method = "kriging"\ngrid = "plot"\nevaluate = false\nareas = "all"\n'
LAYERS = MAP + 'name = "m"\nproperty = "clay"\ndepths = [[0, 10], [10, 30]]\n'


@pytest.fixture
def plot(ws):
    """Clay rises by 5% with each layer of 10 cm, and falls with sand. Silt has nothing to do with either."""
    ws.load_raster("plot", np.ones((16, 16)), size=50)
    ws.load_map("all", [shapely.box(*GRID.bounds)], "--id id", id=["all"])
    random = np.random.default_rng(0)
    common, silt = (gaussian_field(random, CELLS[SAMPLED], 3, 9, 200) for _ in range(2))
    places = pd.DataFrame({"id": SAMPLED, "x": CELLS[SAMPLED, 0], "y": CELLS[SAMPLED, 1], "silt": 20 + silt})
    layers = [
        places.assign(
            top=top, bottom=top + 10, clay=25 + top / 2 + common + random.normal(0, 0.5, 70), sand=40 - common
        )
        for top in (0, 10, 20)
    ]
    ws.load(pd.concat(layers).round(2), "--survey s --value clay=clay:% --value sand=sand:% --value silt=silt:%")
    return ws


def calculated(ws, expression, inputs, name="c"):
    """The mean width of the cells' limits, and the standard error of the area's mean."""
    ws.run(f'name = "{name}"\nmethod = "calculate"\nunit = "%"\nareas = "all"\nexpression = "{expression}"\n{inputs}')
    return errors_of(ws, f"{name}/{{}}")


def errors_of(ws, pattern):
    width = np.mean(ws.cells(pattern.format("p95")) - ws.cells(pattern.format("p05")))
    return np.array([width, ws.table(pattern.format("areas")).se[0]])


def test_a_mean_of_layers_is_as_unsure_as_each_also_through_other_calculations(plot):
    plot.run(LAYERS)
    of_a_layer = (errors_of(plot, "m/{}_0_10") + errors_of(plot, "m/{}_10_30")) / 2
    direct = calculated(plot, "(a + b) / 2", 'inputs = {a = "m/mean_0_10", b = "m/mean_10_30"}')
    assert direct == approx(of_a_layer, rel=0.12)  # independent errors would give 0.71 of it
    assert list(plot.model("c")["error_correlations"].values()) == approx([0.95], abs=0.05)
    calculated(plot, "a / 2", 'inputs = {a = "m/mean_0_10"}', "half")
    assert calculated(plot, "a + b / 2", 'inputs = {a = "half", b = "m/mean_10_30"}') == approx(direct, rel=0.02)


@pytest.mark.exhaustive
def test_properties_share_their_errors_as_their_samples_show(plot):
    for name, method in {"clay": "ensemble", "sand": "kriging", "silt": "kriging"}.items():
        plot.run(MAP.replace("kriging", method) + f'name = "{name}"\nproperty = "{name}"\ndepth = [0, 10]')
    clay, silt = errors_of(plot, "clay/{}"), errors_of(plot, "silt/{}")
    assert (calculated(plot, "a + b", 'inputs = {a = "clay", b = "sand"}') < 0.5 * clay).all()
    assert calculated(plot, "a + b", 'inputs = {a = "clay", b = "silt"}') == approx(np.hypot(clay, silt), rel=0.2)


def test_the_realisations_of_a_jobs_layers_belong_together(plot):
    plot.run(LAYERS + "realisations = 80\nseed = 1")
    errors = []
    for suffix in ("0_10", "10_30"):
        plot(f"export m/realisations_{suffix} {suffix}.tif")
        with rasterio.open(f"{suffix}.tif") as file:
            drawn = file.read()
        inside = (plot.cells(f"m/p05_{suffix}") < drawn) & (drawn < plot.cells(f"m/p95_{suffix}"))
        assert inside.mean() == approx(0.9, abs=0.03)
        errors.append(drawn - plot.cells(f"m/mean_{suffix}"))
    assert np.corrcoef(errors[0].ravel(), errors[1].ravel())[0, 1] > 0.85


@pytest.mark.exhaustive
def test_any_range_of_depths_comes_from_the_data_that_the_job_had(plot):
    plot.run(LAYERS)
    top, deep = plot.cells("m/mean_0_10"), plot.cells("m/mean_10_30")
    plot(f"set s {SAMPLED[0]} --value clay=55 --depth 10 20 --reason 'Measured again'")

    def mean_of(depth):
        calculated(plot, "a", f'inputs = {{a = {{map = "m", depth = {depth}}}}}')
        return plot.cells("c/mean")

    assert mean_of([0, 30]) == approx((top + 2 * deep) / 3, rel=1e-5)
    assert mean_of([10, 30]) == approx(deep, rel=1e-5)
    assert np.mean(mean_of([0, 20]) - top) == approx(2.5, abs=0.2)  # the layers alone would give 3.75
    assert plot.rows("select top_cm, bottom_cm from report.product where name = 'c/mean' and is_latest") == [(0, 20)]
    plot("reproduce c")
    too_deep = (
        'name = "c"\nmethod = "calculate"\nunit = "%"\nexpression = "a"\ninputs = {a = {map = "m", depth = [0, 90]}}'
    )
    assert "At 30 to 90 cm: There are no observations" in plot.refused_job(too_deep)
