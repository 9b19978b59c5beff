import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit

PEAT = 'name = "peat"\nmethod = "two_step"\nproperty = "peat_thickness"\ngrid = "height"\ncovariates = ["height"]\n'


@pytest.fixture
def bog(field):
    """Peat that is present at random, more often where the ground is high."""
    random = np.random.default_rng(0)
    points = pd.DataFrame(
        {"id": range(400), "x": random.uniform(200_000, 200_500, 400), "y": random.uniform(499_600, 500_000, 400)}
    )
    points["height"] = field.at("height", points)
    points["depth"] = (
        np.exp(random.normal(3 + points.height / 2, 0.4)) * (random.random(400) < expit(points.height - 0.5))
    ).round(1)
    field.load(points[:300], "--survey a --value peat_thickness=depth")
    field.load(points[300:], "--survey b --value peat_thickness=depth")
    field.bog = points
    return field


@pytest.mark.exhaustive
def test_without_structure_it_is_the_papers_model(bog):
    import statsmodels.api as sm

    bog.run(PEAT + 'transform = "log"')
    logit = sm.Logit(bog.bog.depth >= 1, sm.add_constant(bog.bog.height)).fit(disp=0).params.to_numpy()
    presence, mean, variance = (bog.cells(f"peat/{name}") for name in ("presence", "prediction", "variance"))
    assert bog.metrics("peat")["presence_residuals_kriged"] == 0
    assert presence == approx(expit(logit[0] + logit[1] * bog.cells("height")), rel=1e-5)
    assert bog.cells("peat/mean") == approx(presence * np.exp(mean + variance / 2), rel=1e-5)
    assert np.array_equal(bog.cells("peat/p50") == 0, presence <= 0.5)


@pytest.mark.exhaustive
def test_surveys_serve_only_at_their_stages(bog):
    staged = PEAT + 'stages = {calibration = ["a"]}\npresence = {residuals = "none", stages = {calibration = ["a"]}}\n'
    bog.run(staged)
    both, points = bog.model("peat"), bog.cells("peat/prediction")
    bog.run(PEAT + 'surveys = ["a"]\npresence = {residuals = "none"}')
    alone = bog.model("peat")
    assert (both["trend"], both["presence_trend"]) == (approx(alone["trend"]), approx(alone["presence_trend"]))
    assert both["variogram"] == alone["variogram"]
    assert not np.array_equal(points, bog.cells("peat/prediction"))
    assert "stages name c" in bog.refused_job(staged.replace('["a"]', '["c"]'))


def test_subareas_are_modelled_apart_and_joined(bog):
    job = PEAT + 'variogram = {nugget = 0.1, partial_sill = 0.05, range = 50}\npresence = {residuals = "none"}\n'
    job += "evaluate = false\n"
    bog.load_raster("zones", np.repeat([1, 2], 20)[:, None].repeat(50, axis=1).astype("uint8"), "--categorical")
    bog.run(job + 'subareas = "zones"\nsurveys = ["a", "b"]')
    joined = bog.cells("peat/mean")
    bog.load(bog.bog[bog.bog.y > 499_800], "--survey north --value peat_thickness=depth")
    bog.run(job + 'surveys = ["north"]')
    assert joined[:20] == approx(bog.cells("peat/mean")[:20], rel=1e-5)
    assert np.abs(joined[20:] - bog.cells("peat/mean")[20:]).max() > 1


@pytest.mark.exhaustive
def test_limits_traces_and_intervals_all_enter(bog):
    bog.load(
        "id,x,y,depth\n1,200100,499900,>120\n2,200200,499900,<5\n3,200300,499900,0.5\n4,200400,499900,10-40\n",
        "--survey soft --value peat_thickness=depth",
    )
    assert "3 interval or censored observations" in bog.run(PEAT + "evaluate = false")
    assert bog.metrics("peat")["points.used"] == 404


@pytest.mark.exhaustive
def test_the_default_maps_unseen_squares_of_the_dales_within_32_cm(workspace, data):
    points = pd.read_csv(data / "dales/peat_depth.csv").rename(columns={"lon": "x", "lat": "y"})
    unseen = (points.x // 250 * 7 + points.y // 250 * 3) % 5 == 0
    ws, test = workspace(27700), points[unseen]
    ws.load(points[~unseen], "--survey dales --id source_row --value peat_thickness=PEAT_DEPTH")
    for name in ("elevation", "slope"):
        ws(f"load raster data/dales/{name}.tif --name {name}")
    ws.run(PEAT.replace('"height"]', '"elevation", "slope"]').replace("height", "elevation"))
    mean, low, high, presence = (ws.at(f"peat/{name}", test) for name in ("mean", "p05", "p95", "presence"))
    mae, brier = np.abs(mean - test.PEAT_DEPTH).mean(), np.mean((presence - (test.PEAT_DEPTH > 0)) ** 2)
    covered = np.mean((low <= test.PEAT_DEPTH) & (high >= test.PEAT_DEPTH))
    print(f"MAE {mae:.1f} cm, Brier score {brier:.3f}, {covered:.0%} inside the 90% interval")
    assert mae < 32
    assert brier < 0.06
    assert 0.88 < covered < 0.95
