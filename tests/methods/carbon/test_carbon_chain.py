import subprocess

import numpy as np
import pandas as pd
import pytest
import rasterio
from conftest import ROOT
from pytest import approx
from scipy.interpolate import PchipInterpolator

import bis
from bis.stats.geometry import terrain_attributes
from bis.stats.sensors import tracks

STOCK = 'name = "stocks"\nmethod = "stock"\ndepth = [0, 30]\n'
NIRSOIL = (
    "load spectra data/nirsoil/nirsoil.csv --name nir --value organic_carbon=Ciso:% --label train=train "
    "--kind absorbance"
)


def test_slope_and_aspect_equal_gdals(data, tmp_path):
    with rasterio.open(data / "dales/elevation.tif") as file:
        attributes = terrain_attributes.derivatives(file.read(1).astype(float), 50, 50)
    for name in ("slope", "aspect"):
        subprocess.run(["gdaldem", name, "-q", data / "dales/elevation.tif", tmp_path / "out.tif"], check=True)
        with rasterio.open(tmp_path / "out.tif") as file:
            theirs = file.read(1, masked=True)
        gap = np.abs((attributes[name] - theirs + 180) % 360 - 180)[attributes["slope"] > 0.5]
        assert gap.max() < 0.02


def test_curvatures_flow_and_relative_elevation_of_known_shapes():
    y, x = np.mgrid[-20:21, -20:21] * 5.0
    dome = terrain_attributes.derivatives(np.sqrt(400.0**2 - x**2 - y**2), 5, 5)
    assert [dome[f"{name}_curvature"][12, 26] for name in ("profile", "tangential", "plan")] == approx(
        [1 / 400, 1 / 400, 1 / 50], rel=1e-3
    )
    assert terrain_attributes.derivatives(x / 10, 5, 5)["slope"] == approx(np.degrees(np.arctan(0.1)))
    assert terrain_attributes.flow_accumulation(np.abs(x) + y / 2)[0, 20] > 1400
    assert terrain_attributes.relative_elevation(1.0 * (x**2 + y**2 == 0), 5, 5, 5)[20, 20] == approx(0.8)


def test_a_moving_average_equals_the_obvious_one():
    xy = np.random.default_rng(0).uniform(0, 100, (500, 2))
    near = np.linalg.norm(xy[:, None] - xy, axis=2) <= 12
    assert tracks.moving_average(xy, xy[:, 0] ** 2, 12) == approx(near @ xy[:, 0] ** 2 / near.sum(axis=1))


@pytest.mark.exhaustive
def test_step_1_on_middelkerke(workspace, data):
    ws, raw = workspace(31370), pd.read_csv(data / "middelkerke/track.csv")
    raw.loc[5000, "HCP1QP"] = 5000
    ws.load(raw, "--name readings --channel conductivity=HCP1QP:mS/m --channel elevation=z:m", "track")
    ws.run(
        'name = "sensors"\nmethod = "track"\ntrack = "readings"\ncell_size = 5\nreach = 8\nsmooth = {conductivity = 3}'
    )
    flagged = ws.table("sensors/readings").is_outlier
    assert (flagged[5000], flagged.mean() < 0.03) == (True, True)
    cells = raw[~flagged].groupby([raw.x // 5, raw.y // 5]).mean().reset_index(drop=True)
    assert np.corrcoef(ws.at("sensors/conductivity", cells), cells.HCP1QP)[0, 1] > 0.97
    ws(f"run {ROOT}/jobs/carbon/2_terrain.toml")
    assert np.array_equal(np.isnan(ws.cells("terrain/convergence")), np.isnan(ws.cells("sensors/elevation")))


@pytest.mark.parametrize(("model", "most_rmse"), [("pls", 9.5), ("cubist", 9.5)])
@pytest.mark.exhaustive
def test_step_3_on_nirsoil(ws, data, model, most_rmse):
    ws.write("percent.csv", "id,400,410,420\na,0.5,45,0\n")
    assert "column 410: '45', the first of 2" in ws.refusal("load spectra percent.csv --name p --kind reflectance")
    ws(NIRSOIL)
    ws.run(
        'name = "lab"\nmethod = "lab_selection"\nspectra = "nir"\ncount = 10\ncomponents = 3\n'
        "preprocessing = {window = 0}"
    )
    picks = list(ws.table("lab/samples")["sample"].astype(int))
    assert (sorted(picks[:2]), picks[2:]) == ([377, 687], [410, 619, 87, 618, 611, 283, 317, 666])
    job = (
        f'name = "soc"\nmethod = "spectral_model"\nproperty = "organic_carbon"\nmodel = "{model}"\nseed = 1\n'
        f"preprocessing = {{thin = 5}}\n"
    )
    ws.run(job + 'spectra = "nir"\ntest = {train = "0"}')
    metrics = ws.metrics("soc")
    print(model, metrics)
    assert metrics["test.rmse"] < most_rmse  # the test values' standard deviation is 15 g/kg
    assert ws.value("select count(*) from report.observation") == 0
    if model == "pls":
        rows = pd.read_csv(data / "nirsoil/nirsoil.csv").head(5)
        rows.iloc[0, 300:340] += 0.3
        ws.load(rows, "--name odd --kind absorbance", "spectra")
        ws.run(job + 'spectra = "odd"\ncalibration = "nir"')
        assert list(ws.table("soc/predictions").is_unlike) == [True, False, False, False, False]
        ws.load(rows.iloc[:, :-3], "--name odd --kind absorbance", "spectra")
        assert "697 wavelengths" in " ".join(ws("run job.toml").split())


def test_stocks_with_stones_bedrock_gaps_and_equivalent_mass(ws):
    rows = {
        "plain": ["0,10,20,1.0,,", "10,40,10,1.5,,"],
        "stony": ["0,30,20,1.0,25,"],
        "rock": ["0,20,20,1.0,,20"],
        "short": ["0,20,20,1.0,,"],
        "no density": ["0,10,20,1.0,,", "10,30,10,,,"],
    }
    ws.load(
        "id,x,y,top,bottom,organic_carbon,bulk_density,coarse_fragments,bedrock_depth\n"
        + "".join(f"{site},200000,500000,{row}\n" for site, layers in rows.items() for row in layers),
        "--survey s",
        "profiles",
    )
    ws.run(STOCK + "measured_only = true")
    assert ws.table("stocks/points").set_index("site").stock.to_dict() == approx({"plain": 50, "stony": 45, "rock": 40})
    assert ws.table("stocks/incomplete").set_index("site").reason.to_dict() == {
        "short": "it stops short at 20 cm",
        "no density": "it has no bulk density from 10 cm",
    }
    ws.run(STOCK + "measured_only = true\nsoil_mass = 2500")
    plain = PchipInterpolator([0, 1000, 5500], [0, 20, 65])(2500).item()  # cumulative carbon on cumulative mass
    assert ws.table("stocks/points").set_index("site").stock.to_dict() == approx({"plain": plain, "rock": 40})


def test_a_particle_density_counts_as_a_missing_bulk_density(ws):
    rows = "a,200000,500000,0,30,20,2.65\nb,200100,500000,0,30,20,\nc,200200,500000,0,30,20,1.3\n"
    ws.load("id,x,y,top,bottom,organic_carbon,bulk_density\n" + rows, "--survey s", "profiles")
    assert "counted as missing" in ws.run(STOCK)
    stocks = ws.table("stocks/points").set_index("site").stock
    assert stocks.a == approx(stocks.b) and stocks.a < 100 and stocks.c == approx(78)
    ws.run(STOCK + "measured_only = true")
    assert list(ws.table("stocks/points").site) == ["c"]


def test_readings_follow_equations_1_to_6(ws):
    depths, density = np.array([3, 8, 13, 18, 23, 28]), 1.3
    rows = pd.DataFrame(
        {
            "id": "a",
            "x": 200_000,
            "y": 500_000,
            "top": depths,
            "bottom": depths,
            "c": 30 - depths / 2,
            "sd": 2,
            "water": 0.25,
        }
    )
    options = (
        "--value organic_carbon=c --sd organic_carbon=sd --value water_content=water --value gamma_transmission=gamma"
    )
    ws.load(rows.assign(gamma=np.exp(-5 * (0.077 * density + 0.085 * 0.25))), f"--survey s {options}")
    ws.run(
        'name = "gamma"\nmethod = "gamma_density"\ndiameter_cm = 5\nsoil_attenuation = 0.077\nwater_attenuation = 0.085'
    )
    ws.run(STOCK + 'bulk_density = "gamma/predictions"')
    core = ws.table("stocks/points").iloc[0]
    assert (core.stock, core.variance) == approx(
        (rows.c.mean() * density / 10 * 30, (2 * density / 10) ** 2 / 6 * 30**2)
    )


def test_three_estimates_equal_rs(voorst, expected):
    voorst.run(
        'name = "b"\nmethod = "baseline"\nsurvey = "b"\nproperty = "organic_matter"\ngrid = "old_map"\n'
        'covariates = ["old_map"]\nvariogram = {nugget = 900, partial_sill = 700, range = 400}'
    )
    metrics = voorst.metrics("b")
    for ours, theirs in (("design", "stratified"), ("assisted", "assisted"), ("model", "model")):
        assert [metrics[f"{ours}.{name}"] for name in ("mean", "se")] == approx(
            [expected["voorst"][theirs][name] for name in ("mean", "se")]
        )


@pytest.mark.exhaustive
def test_steps_4_to_6_on_cookfarm(workspace, shared):
    ws = workspace(26911)
    ws(
        "load profiles data/cookfarm/cores.csv --survey cook --id ID2 --date Year --value "
        "organic_carbon=TocConc:% --value bulk_density=BulkDensity"
    )
    for name in ("dem", "twi", "eca_spring"):
        ws(f"load raster data/cookfarm/{name}.tif --name {name}")
    ws.run(STOCK + "years = [2015, 2015]")
    truth = pd.read_csv(shared / "reference/cookfarm_stock.csv", dtype={"site": str}).set_index("site").stock
    assert ws.table("stocks/points").set_index("site").stock.to_dict() == approx(truth.to_dict())
    ws.run(
        'name = "rules"\nmethod = "cubist_map"\npoints = "stocks/points"\ngrid = "dem"\n'
        'covariates = ["dem", "twi", "eca_spring"]\nseed = 1'
    )
    said = ws.run(
        'name = "base"\nmethod = "baseline"\nsurvey = "cook"\npoints = "stocks/points"\ngrid = "dem"\n'
        'covariates = ["rules/prediction"]'
    )
    metrics = ws.metrics("base")
    assert ("Only the model-based estimate" in said, "optimistic" in said, "design.mean" in metrics) == (
        True,
        False,
        False,
    )
    assert metrics["model.lower"] < truth.mean() < metrics["model.upper"]
    ws("reproduce rules")


@pytest.mark.exhaustive
def test_the_whole_chain_on_a_simulated_farm(ws):
    from benchmarks.calibration.carbon import Farm

    with bis.connect(ws.url) as connection:
        farm = Farm(connection)
        estimates = farm.survey(seed=1).set_index("inference")
    assert list(estimates.index) == ["design", "assisted", "model"]
    assert (np.abs(estimates.total - farm.total) < 3 * estimates.total_se).all()
    assert (estimates.measurement_variance > 0).all()
    assert "spectra.csv" in ws("lineage baseline/table")
    assert len(ws.table("zones/candidates")) == 3
