import numpy as np
import pandas as pd
import pytest
import shapely
from conftest import ROOT
from pytest import approx
from scipy import fft
from support.simulated_field import model

from bis.methods.base.polygons import rasterised
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.area_means import lag_covariance

JOB = 'name = "carbon"\nmethod = "area_to_point"\nmap = "units"\nproperty = "organic_carbon"\ngrid = "dem"\n'
GIVEN = "variogram = {nugget = 1, partial_sill = 10, range = 80}\n"


def landscape(ws, side, count, seed=0, reach=80):
    """A simulated field, and Voronoi polygons that hold its means."""
    random, grid = np.random.default_rng(seed), Grid(200_000, 500_000, 10, 10, side, side, 28992)
    spectrum = np.maximum(fft.rfft2(lag_covariance(model(0, 10, reach), grid, (2 * side, 2 * side))).real, 0)
    truth = 30 + fft.irfft2(fft.rfft2(random.normal(size=(2 * side, 2 * side))) * np.sqrt(spectrum))[:side, :side]
    box = shapely.box(*grid.bounds)
    seeds = shapely.multipoints(random.uniform(grid.bounds[:2], grid.bounds[2:], (count, 2)))
    shapes = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=box)), box)
    owner = rasterised(shapes, grid)
    values = pd.Series(truth.ravel()).groupby(owner.ravel()).mean().reindex(range(count), fill_value=30).to_numpy()
    ws.load_raster("dem", truth + random.normal(0, 3, truth.shape))
    ws.load_map(
        "units",
        shapes,
        "--value organic_carbon=c --label kind=kind",
        c=values,
        kind=np.where(values > 30, "rich", "poor"),
    )
    return grid, truth, owner, values


def test_the_dense_solution_on_cookfarm_and_a_map_in_another_crs(workspace, shared):
    ws, cells = workspace(26911), pd.read_csv(shared / "reference/cookfarm_area_to_point.csv")
    ws("load raster data/cookfarm/dem.tif --name dem")
    ws("load map data/cookfarm/soil_units.gpkg --name units --value organic_carbon=carbon")
    ws.run(JOB + "variogram = {nugget = 0, partial_sill = 10, range = 150}")
    assert ws.at("carbon/prediction", cells) == approx(cells.prediction.to_numpy(), rel=1e-6)
    assert ws.at("carbon/variance", cells) == approx(cells.variance.to_numpy(), abs=1e-5)
    from bis.formats.gis.positions import reproject

    units = ws.table("units")
    ws.load_map(
        "units",
        shapely.transform(units.geometry.to_numpy(), lambda xy: reproject(xy, 26911, 4269)),
        "--value organic_carbon=c",
        4269,
        c=units.organic_carbon,
    )
    assert "poorly known" in ws.run(JOB + "neighbours = 6")
    means = cells.assign(ours=ws.at("carbon/prediction", cells)).groupby("poly_id")[["ours", "carbon"]].mean()
    assert means.ours.to_numpy() == approx(means.carbon.to_numpy(), rel=1e-6)


@pytest.mark.exhaustive
def test_deconvolution_recovers_the_point_variogram_and_variances_are_calibrated(ws):
    trials = []
    for seed in range(3):
        _, truth, _, _ = landscape(ws, 200, 500, seed)
        ws.run(JOB + "neighbours = 16\nvariogram = {cutoff = 600, nugget = 0}")
        metrics = ws.metrics("carbon")
        trials.append(
            (
                metrics["variogram.partial_sill"],
                metrics["variogram.range"],
                np.mean((ws.cells("carbon/prediction") - truth) ** 2 / ws.cells("carbon/variance")),
            )
        )
    assert np.mean(trials, axis=0) == approx([10, 80, 1], rel=0.2)
    ws("export carbon/variogram variogram.png")


@pytest.mark.parametrize("neighbours", ['"all"', "5"])
@pytest.mark.parametrize(
    "variant",
    [
        "",
        'classes = "kind"',
        'covariates = ["dem", "dem^2"]',
        'covariates = ["dem"]\ntrend = "drift"',
        'surveys = ["s"]\nerror_variance = 0',
    ],
)
@pytest.mark.exhaustive
def test_every_variant_keeps_the_mass_and_beats_rasterising(ws, variant, neighbours):
    grid, truth, owner, values = landscape(ws, 50, 30)
    cells = np.random.default_rng(0).integers(50, size=(2, 40))
    ws.load(
        pd.DataFrame(grid.centres(*cells), columns=["x", "y"]).assign(organic_carbon=truth[tuple(cells)]), "--survey s"
    )
    ws.run(JOB + GIVEN + f"neighbours = {neighbours}\n{variant}")
    mapped = ws.cells("carbon/prediction")
    assert pd.Series(mapped.ravel()).groupby(owner.ravel()).mean().to_numpy() == approx(values, rel=1e-7)
    assert ws.metrics("carbon")["mass.largest_error"] < 1e-9
    if "classes" in variant:  # values that the classes explain fully leave nothing to smooth
        ws.load_map(
            "units",
            ws.table("units").geometry,
            "--value organic_carbon=c --label kind=kind",
            c=20 + 20 * (values > 30),
            kind=np.where(values > 30, "rich", "poor"),
        )
        ws("regenerate")
        assert ws.cells("carbon/prediction") == approx(20 + 20 * (values[owner] > 30))
    elif "dem" in variant:  # a slope fitted to means overstates that of the noisy cells
        assert np.corrcoef((mapped - values[owner]).ravel(), (truth - values[owner]).ravel())[0, 1] > 0.5
    else:
        assert np.mean((mapped - truth) ** 2) < np.mean((values[owner] - truth) ** 2)


def test_areas_points_errors_and_drift_equal_one_dense_system(ws):
    grid, _, owner, values = landscape(ws, 24, 9)
    xy = np.random.default_rng(0).uniform(grid.bounds[:2], grid.bounds[2:], (6, 2)).round(1)
    ws.load(pd.DataFrame(xy, columns=["x", "y"]).assign(id=range(6), organic_carbon=np.arange(27, 33)), "--survey s")
    ws.run(JOB + GIVEN + 'surveys = ["s"]\nerror_variance = 0.5\ncovariates = ["dem"]\ntrend = "drift"')
    places, dem = np.vstack([grid.centres(*np.mgrid[:24, :24].reshape(2, -1)), xy]), ws.cells("dem")
    averaging = np.zeros((15, 582))
    averaging[:9, :576], averaging[9:, 576:] = (
        [(owner.ravel() == polygon) / np.sum(owner == polygon) for polygon in range(9)],
        np.eye(6),
    )
    cross, design = (
        averaging @ model(1, 10, 80).between(places, places),
        np.column_stack([np.ones(582), np.r_[dem.ravel(), dem[grid.cell_of(xy)]]]),
    )
    left = np.block(
        [
            [cross @ averaging.T + np.diag([0.5] * 9 + [1] * 6), averaging @ design],
            [(averaging @ design).T, np.zeros((2, 2))],
        ]
    )
    right = np.vstack([cross, design.T])[:, :576]
    weights = np.linalg.solve(left, right)
    assert ws.cells("carbon/prediction").ravel() == approx(np.r_[values, np.arange(27, 33)] @ weights[:15], rel=1e-6)
    assert ws.cells("carbon/variance").ravel() == approx(11 - np.sum(weights * right, axis=0), rel=1e-6)


def test_awkward_polygons_work_and_overlapping_ones_are_named(ws):
    def box(*bounds):
        return shapely.box(*(np.array(bounds) + [200_000, 499_500] * 2))

    small = {
        "tiny": box(101, 101, 103, 103),
        "parts": box(200, 200, 240, 240) | box(400, 400, 440, 440),
        "blank": box(300, 100, 350, 150),
        "poor": box(240, 200, 340, 240),
    }
    shapes = small | {
        "huge": box(0, 0, 480, 500).difference(shapely.union_all(list(small.values()))),
        "away": box(900, 900, 950, 950),
    }
    values = [20, 300, None, 1, 10, 5]
    ws.load_raster("dem", np.ones((50, 50)))
    ws.load_map("units", shapes.values(), "--value organic_carbon=c", id=list(shapes), c=values)
    said = ws.run(JOB + GIVEN + "neighbours = 2")
    for words in ("enter as points (tiny)", "from the others (blank)", "not used (away)", "brought within the bounds"):
        assert words in said
    for key in ("non_negative = true", "non_negative = false", ""):
        ws.run(JOB + GIVEN + key)
        assert (ws.cells("carbon/prediction").min(), ws.metrics("carbon")["mass.largest_error"] < 1e-9) == (0, True)
    ws("property add unbounded --unit g/kg")
    ws.load_map("units", shapes.values(), "--value unbounded=c", id=list(shapes), c=values)
    for key, is_negative in (("", True), ("non_negative = true", False)):
        ws.run(JOB.replace("organic_carbon", "unbounded") + GIVEN + key)
        assert (ws.cells("carbon/prediction").min() < 0) == is_negative
    ws.load_map(
        "units",
        (shapes | {"huge": box(0, 0, 250, 250)}).values(),
        "--value organic_carbon=c --overlaps keep",
        id=list(shapes),
        c=values,
    )
    assert "parts and huge" in ws.refused_job(JOB + GIVEN)


@pytest.mark.exhaustive
def test_the_map_as_a_local_mean_and_learning_curves(ws):
    grid, truth, _, _ = landscape(ws, 60, 60)
    cells = np.array(np.unravel_index(np.random.default_rng(0).permutation(3600)[:150], (60, 60)))
    ws.load(
        pd.DataFrame(grid.centres(*cells), columns=["x", "y"]).assign(
            top=0, bottom=30, organic_carbon=truth[tuple(cells)]
        ),
        "--survey s",
    )
    for path in sorted(ROOT.glob("jobs/disaggregation/*.toml")):
        ws.run(path.read_text() + "breaks = [30]" * ("compare" in path.name))
    assert (ws.cells("with_map/variance") > ws.cells("carbon/variance")).all()
    curves = ws.table("curves/curves").pivot(index="size", columns="job", values="mae")
    assert curves.alone.iloc[0] > 1.2 * curves.alone.iloc[-1]
    assert curves.with_map.iloc[0] < curves.alone.iloc[0]
    assert curves["carbon/prediction"].iloc[0] == approx(
        np.abs(ws.cells("carbon/prediction") - truth)[tuple(cells)].mean(), rel=0.02
    )
    assert set(ws.table("curves/by_class")["class"]) == {"all", "class 1", "class 2"}
    ws("export curves/curves curves.png")
    ws.run(JOB.replace('"carbon"', '"both"') + GIVEN + 'surveys = ["s"]')
    ws.run('name = "local"\nmethod = "local_adaptation"\nmap = "dem"\nproperty = "organic_carbon"')
    ws.run('name = "two"\nmethod = "two_step"\ngrid = "dem"\nproperty = "organic_carbon"')
    ws.run(
        'name = "all"\nmethod = "compare"\njobs = ["both", "local/regression", "two"]\nsizes = [20, 100]\nrepeats = 20'
    )
    curves = ws.table("all/curves").pivot(index="size", columns="job", values="mae")
    assert (curves.loc[100] < curves.loc[20]).all()
    ws("reproduce all")


@pytest.mark.parametrize("neighbours", ['"all"', "40"])
@pytest.mark.exhaustive
def test_cross_validation_equals_a_run_without_the_place(ws, neighbours):
    grid, truth, _, _ = landscape(ws, 30, 12)
    cells = np.array(np.unravel_index(np.random.default_rng(0).permutation(900)[:25], (30, 30)))
    points = pd.DataFrame(grid.centres(*cells), columns=["x", "y"]).assign(id=range(25), organic_carbon=truth[*cells])
    ws.load(pd.concat([points, points[:1].assign(id=25, x=points.x[0] + 0.1)]), "--survey s")
    ws.load(points[1:], "--survey rest")
    ws.run(JOB + GIVEN + f'neighbours = {neighbours}\nsurveys = ["s"]\nerror_variance = 0')
    held_out = ws.table("carbon/cross_validation").set_index("site").predicted["0"]
    ws.run(JOB + GIVEN + f'neighbours = {neighbours}\nsurveys = ["rest"]\nerror_variance = 0')
    assert held_out == approx(ws.at("carbon/prediction", points[:1])[0], abs=0.02)  # only the trend is kept
