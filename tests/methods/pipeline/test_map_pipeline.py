"""What every map method gets from the pipeline, tried on the manual's examples. All the data is simulated."""

import pickle
import re
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from pytest import approx
from scipy import stats
from support.simulated_field import CLAY

import bis.methods
from bis.methods.pipeline.distributions import Empirical, Normal, ZeroInflated
from bis.runs import runner
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import NAMED, Power

FOREST = 'name = "forest"\nmethod = "forest"\nproperty = "clay"\ngrid = "height"\ncovariates = ["height"]\ntrees = 20\n'


@pytest.fixture
def examples(tmp_path, monkeypatch):
    """The manual's two examples as the methods `forest` and `scale`."""
    forest, scale = re.findall(r"```python\n(.*?)```", (ROOT / "docs/developing.md").read_text(), re.S)
    (folder := tmp_path / "methods").mkdir()
    (folder / "forest.py").write_text(forest)
    (folder / "scale.py").write_text(scale)
    monkeypatch.setattr(bis.methods, "__path__", [*bis.methods.__path__, str(folder)])
    bis.methods._modules.cache_clear()
    yield forest
    bis.methods._modules.cache_clear()
    for name in ("forest", "scale"):
        sys.modules.pop(f"bis.methods.{name}", None)


def landscape(ws, noise, count=400):
    """Clay that follows the height, at some cells' centres. Returns its value in every cell."""
    random = np.random.default_rng(3)
    height = np.add.outer(np.sin(np.arange(60) / 9), np.arange(70) / 40).astype("float32")
    ws.load_raster("height", height)
    truth = noise(random, height)
    cells = np.unravel_index(random.permutation(truth.size)[:count], truth.shape)
    points = pd.DataFrame(ws.raster("height").grid.centres(*cells), columns=["x", "y"])
    ws.load(points.assign(clay=truth[cells]), "--survey s --value clay=clay")
    return truth


@pytest.mark.exhaustive
def test_a_method_of_thirty_lines_gets_everything(examples, field, monkeypatch):
    computed_tiles = runner.computed_tiles

    def as_on_dask(rasters, windows, scheduler):
        assert pickle.loads(pickle.dumps(rasters.compute))
        return computed_tiles(rasters, windows, scheduler)

    monkeypatch.setattr(runner, "computed_tiles", as_on_dask)
    assert len(examples.splitlines()) <= 30
    said = field.run(FOREST)
    assert set(field.checksums("forest")) == {
        *("mean", "p05", "p50", "p95", "prediction", "extrapolated", "applicable", "cross_validation")
    }
    checked, metrics = field.table("forest/cross_validation"), field.metrics("forest")
    assert metrics["cv.mae"] == approx((checked.predicted - checked.observed).abs().mean())
    assert metrics["cv_blocks.n"] == metrics["cv.n"] == 60
    assert f"off by {metrics['cv.mae']:.3g} % on average" in said
    at_points, height = field.at("height", field.points), field.cells("height")
    assert np.array_equal(field.cells("forest/extrapolated"), (height < at_points.min()) | (height > at_points.max()))
    field.run(CLAY)
    field.run('name = "curves"\nmethod = "compare"\njobs = ["forest", "clay"]\nsizes = [30]\nrepeats = 2')
    assert set(field.table("curves/curves").job) == {"forest", "clay"}
    field("reproduce forest")
    field("export forest/cross_validation check.png")


def test_importance_does_not_depend_on_which_covariate_is_the_grid(examples, field):
    field.load_raster("noise", np.random.default_rng(0).normal(size=(60, 70)))
    field.run(FOREST.replace('["height"]', '["noise", "height"]').replace("trees", "evaluate = false\ntrees"))
    assert field.metrics("forest")["importance.height"] > 2 * field.metrics("forest")["importance.noise"]


def test_the_example_that_is_no_map_runs(examples, field):
    field.run('name = "twice"\nmethod = "scale"\nsource = "height"\nfactor = 2.0')
    assert np.array_equal(field.cells("twice/scaled"), 2 * field.cells("height"))


@pytest.mark.exhaustive
def test_cross_validation_repeats_the_whole_fit(examples, ws):
    landscape(ws, lambda random, height: random.normal(30, 4, height.shape), 150)
    ws.run(FOREST)
    assert ws.metrics("forest")["cv.r2"] < 0  # a forest fits its own points well, and pure noise not at all


def test_percentiles_stay_within_the_bounds(examples, ws):
    landscape(ws, lambda random, height: np.clip(60 * height + random.normal(0, 10, height.shape), 0, 100))
    ws.run(FOREST)
    assert (ws.cells("forest/p05").min(), ws.cells("forest/p95").max()) == (0, 100)


@pytest.mark.parametrize(
    "job",
    [
        FOREST,
        FOREST + 'transform = "log"',
        FOREST.replace('method = "forest"', 'method = "cubist_map"').replace("trees = 20", "seed = 1"),
        'name = "forest"\nmethod = "local_adaptation"\nproperty = "clay"\nmap = "height"\nreach = 1000',
    ],
)
@pytest.mark.exhaustive
def test_the_limits_hold_nine_tenths_of_a_simulated_truth_without_bias(examples, ws, job):
    truth = landscape(ws, lambda random, height: (20 + 5 * height) * np.exp(random.normal(0, 0.15, height.shape)))
    ws("load raster height.tif --name height --unit %")
    ws.run(job)
    low, mean, high = (ws.cells(f"forest/{name}") for name in ("p05", "mean", "p95"))
    assert np.mean((low <= truth) & (truth <= high)) == approx(0.9, abs=0.035)
    assert mean.mean() == approx(truth.mean(), rel=0.02)


def test_a_grid_with_an_empty_tile(examples, ws):
    landscape(ws, lambda random, height: random.normal(30, 4, height.shape), 30)
    ws.load_raster("wide", np.pad(ws.cells("height"), ((0, 0), (0, 300)), constant_values=np.nan))
    ws.run(FOREST.replace('grid = "height"', 'grid = "wide"'))
    assert np.array_equal(np.isnan(ws.cells("forest/p95")), np.isnan(ws.cells("wide")))


@pytest.mark.parametrize("transform", [*NAMED.values(), Power(0, 0, typical=2, smallest=0.1)])
def test_each_distribution_agrees_with_draws_from_it(transform):
    normal, random = Prediction(np.array([3.0]), np.array([0.25])), np.random.default_rng(0)
    residuals = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000, scale=0.5)
    draws = {"none": np.positive, "log": np.exp, "sqrt": np.square, "auto": lambda scaled: 2 * np.exp(scaled / 2 - 1)}[
        transform.name
    ](3 + residuals)
    for distribution, sample in (
        (Normal(normal, transform), draws),
        (Empirical(normal.mean, transform, residuals), draws),
        (ZeroInflated(normal, transform, presence=np.array([0.7])), draws * (random.random(len(draws)) < 0.7)),
    ):
        high = np.quantile(sample, 0.8)
        assert (distribution.mean()[0], distribution.quantile(0.8)[0]) == approx((sample.mean(), high), rel=0.01)
        assert (distribution.above(high)[0], distribution.above(-1)[0]) == approx((0.2, 1), abs=0.005)
