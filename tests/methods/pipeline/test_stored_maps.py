"""What is asked of a finished map, and the land that a map without a boundary covers. The data is simulated."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from bis.methods.ensemble import ensemble
from bis.methods.pipeline import area_summaries

ENSEMBLE = 'name = "m"\nmethod = "ensemble"\nproperty = "clay"\ngrid = "height"\nseed = 1\nevaluate = false\n'


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("depth", "layer"), [("depth = [0, 30]", "mean"), ("depths = [[0, 30], [30, 60]]", "mean_30_60")]
)
def test_an_ensemble_is_restored_without_its_folds(farm, monkeypatch, depth, layer):
    farm.run(ENSEMBLE + depth)
    monkeypatch.setattr(ensemble.Parameters, "fit", lambda *_: pytest.fail("The folds were fitted again."))
    farm.run(f'name = "same"\nmethod = "calculate"\nexpression = "a"\ninputs = {{a = "m/{layer}"}}\nunit = "%"')
    assert farm.cells("same/p95") == approx(farm.cells(f"m/{layer.replace('mean', 'p95')}"), rel=0.01)


def test_a_map_without_a_boundary_is_no_guess(ws):
    random = np.random.default_rng(0)
    x, y = 75 * np.mgrid[:6, :4].reshape(2, -1) + random.uniform(-15, 15, (2, 24))
    clay = 20 + x / 50 + random.normal(0, 1, 24)
    ws.load(pd.DataFrame({"id": range(24), "x": 200_000 + x, "y": 500_000 + y, "clay": clay.round(1)}), "--survey s")
    ws.run('name = "m"\nmethod = "kriging"\nproperty = "clay"\nevaluate = false')
    metrics = ws.metrics("m")
    assert metrics["cells.not_applicable"] < 0.02 * metrics["cells.mapped"]
    assert metrics["cells.mapped"] * ws.raster("m/mean").grid.cell_area > 6 * 4 * 75**2


@pytest.mark.exhaustive
def test_a_coarse_lattice_is_made_finer_where_it_would_widen_an_areas_limits(small_survey, monkeypatch):
    job = 'method = "kriging"\nproperty = "clay"\ngrid = "height"\nareas = "fields"\nabove = [25]\nevaluate = false\n'
    job += "variogram = {nugget = 30, partial_sill = 1, range = 100}\n"
    small_survey.run(f'name = "fine"\n{job}')
    monkeypatch.setattr(area_summaries, "_FEWEST_CELLS", 10)
    small_survey.run(f'name = "coarse"\n{job}')
    fine, coarse = (small_survey.table(f"{name}/areas").above_25_ha_se.to_numpy() for name in ("fine", "coarse"))
    assert coarse == approx(fine, rel=0.08)
