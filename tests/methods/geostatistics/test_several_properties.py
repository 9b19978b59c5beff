"""Cokriging and texture. The data are simulated, unless they are Meuse's."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from pytest import approx

from benchmarks.calibration.world import all_centres, gaussian_field, square_grid
from bis.stats.geostatistics.cokriging import Cokriging
from bis.stats.geostatistics.coregionalisation import Coregionalisation, Stack
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Structure, Variogram
from bis.stats.trends.compositions import CLASSES, usda_class

GRID = square_grid(24, 50)
CELLS = all_centres(GRID)
ORDER = np.random.default_rng(0).permutation(len(CELLS))
CARBON = 'name = "m"\nmethod = "kriging"\nproperty = "organic_carbon"\ngrid = "land"\n'
TEXTURE = 'name = "m"\nmethod = "texture"\ngrid = "land"\n'
FRACTIONS = ["clay", "silt", "sand"]


def at(cells, **columns):
    return pd.DataFrame({"id": cells, "x": CELLS[cells, 0], "y": CELLS[cells, 1]} | columns)


@pytest.fixture
def fields(ws):
    ws.load_raster("land", np.add.outer(np.arange(24.0), np.zeros(24)), size=50)
    ws.load_map("all", [shapely.box(*GRID.bounds)])
    return [gaussian_field(np.random.default_rng(seed), CELLS, 0.03, 1, 200) for seed in range(3)]


@pytest.mark.exhaustive
def test_a_censored_secondary_at_other_places_and_depths_helps(ws, fields):
    carbon, reading = 40 + 6 * fields[0] + 2 * fields[1], 30 * np.exp(-fields[0])
    few, many = ORDER[:35], ORDER[35:235]
    ws("property add signal --unit mS/m")
    ws.load(at(few, top=0, bottom=30, organic_carbon=carbon[few]), "--survey lab")
    ws.load(at(many, signal=np.where(reading < 12, "<12", reading.round(2).astype(str))[many]), "--survey sensor")
    errors, job = [], CARBON + 'depth = [0, 30]\nevaluate = false\nareas = "all"\n'
    for keys in ("", 'secondary = ["signal"]', 'secondary = ["signal"]\nneighbours = 16\ncovariates = ["land"]'):
        said = ws.run(job + keys)
        errors.append(np.sqrt(np.mean((ws.cells("m/mean").ravel() - carbon) ** 2)))
    assert max(errors[1:]) < 0.85 * errors[0] and "transformed signal at 200 points" in said
    assert 0.8 < np.mean((ws.cells("m/p05").ravel() < carbon) & (carbon < ws.cells("m/p95").ravel())) < 0.98
    assert ws.metrics("m")["secondary.signal.correlation"] < -0.6
    assert np.linalg.eigvalsh(ws.model("m")["coregionalisation"]["sills"]).min() > 0
    ws.load("id,x,y,signal\nnew,200100,499900,40\n", "--survey sensor")
    assert ws.state("m") == "stale"
    assert "no observations of signal" in ws.refused_job(job + 'secondary = ["signal"]\nsurveys = ["lab"]')
    assert "other properties" in ws.refused_job(job + 'secondary = ["organic_carbon"]')


@pytest.mark.exhaustive
def test_a_secondary_at_the_held_out_place_does_not_flatter_the_map(ws, fields):
    sampled = ORDER[:45]
    noise = np.random.default_rng(0).normal(size=(2, 45))
    rows = at(sampled, organic_carbon=40 + 5 * noise[0], clay=20 + 3 * noise[0] + 0.01 * noise[1])
    ws.load(pd.concat([rows, rows[:5].assign(id=range(-5, 0))]), "--survey s")
    ws.run(CARBON + 'secondary = ["clay"]')
    assert ws.metrics("m")["cv.r2"] < 0.3 and ws.metrics("m")["secondary.clay.correlation"] > 0.9


def test_cokriging_of_meuse_equals_gstat(data):
    """The numbers are those of gstat 2.1, for log(zinc) at every third point and log(om) at all."""
    rows = pd.read_csv(data / "meuse/points.csv")
    both = pd.concat(
        [rows[::3].eval("z = zinc").assign(kind=0), rows.dropna(subset="om").eval("z = om").assign(kind=1)]
    )
    kinds, places = both.kind.to_numpy(), np.array([[179500.0, 331000], [180500, 332200], [181100, 333500]])
    points = Points.of(both[["x", "y"]].to_numpy(), np.log(both.z), 0, np.eye(2)[kinds])
    sills = np.array([[[0.05, 0.02], [0.02, 0.08]], [[0.6, 0.3], [0.3, 0.2]]])
    model = Coregionalisation(Variogram(0, (Structure("exponential", 1, 400),)), sills)
    cokriged = Cokriging(Stack(points, kinds, both.index.to_numpy()), model).predict(places, np.tile([1.0, 0], (3, 1)))
    assert cokriged.mean == approx([6.027649516, 5.104511799, 6.506082207], rel=1e-9)
    assert cokriged.variance == approx([0.2803869045, 0.2020754872, 0.2203221768], rel=1e-9)


def test_the_texture_triangle_has_its_known_classes():
    known = {
        (60, 20): "clay",
        (45, 45): "silty clay",
        (40, 5): "sandy clay",
        (33, 33): "clay loam",
        (33, 57): "silty clay loam",
    }
    known |= {
        (27, 13): "sandy clay loam",
        (18, 41): "loam",
        (15, 65): "silt loam",
        (10, 25): "sandy loam",
        (5, 88): "silt",
    }
    known |= {
        (5, 13): "loamy sand",
        (3, 5): "sand",
        (5, 47): "sandy loam",
        (21, 27.5): "sandy clay loam",
        (13, 82): "silt loam",
    }
    clay, silt = np.array(list(known)).T
    assert [CLASSES[code] for code in usda_class(clay, silt, 100 - clay - silt)] == list(known.values())


@pytest.mark.exhaustive
def test_texture_adds_up_and_states_its_doubt(ws, fields):
    parts = np.exp(0.6 * np.array(fields))
    true, sampled = 100 * parts / parts.sum(axis=0), ORDER[:120]
    ws.load(at(sampled, **dict(zip(FRACTIONS, true[:, sampled].round(1), strict=True))), "--survey s")
    ws.run(TEXTURE + 'above = [35]\nareas = "all"\nrealisations = 5')
    maps, rest = np.array([ws.cells(f"m/{name}").ravel() for name in FRACTIONS]), ORDER[120:]
    assert maps.sum(axis=0) == approx(100, abs=1e-3) and (ws.cells("m/class").ravel() == usda_class(*maps)).all()
    is_right = (ws.cells("m/class").ravel() == usda_class(*true))[rest]
    assert is_right.mean() == approx(ws.cells("m/class_probability").ravel()[rest].mean(), abs=0.08)
    assert ws.metrics("m")["cv.class.right"] == approx(is_right.mean(), abs=0.12)
    total = 0
    for name, fraction in zip(FRACTIONS, true, strict=True):
        low, high = (ws.cells(f"m/{name}_{side}").ravel() for side in ("p05", "p95"))
        assert np.mean(((low < fraction) & (fraction < high))[rest]) == approx(0.9, abs=0.07)
        assert ws.table(f"m/{name}_areas").above_35_ha[0] == approx(ws.cells(f"m/{name}_above_35").sum() / 4, rel=1e-4)
        ws(f"export m/{name}_realisations drawn.tif")
        with rasterio.open("drawn.tif") as file:
            total += file.read()
    assert total == approx(100, abs=1e-3)
    ws.run('name = "c"\nmethod = "calculate"\nexpression = "a"\ninputs = {a = "m/silt"}\nunit = "%"')
    plan = 'name = "n"\nmethod = "sample"\nalgorithm = "improve"\ncount = 3\nmap = "m/class"'
    assert "clay, silt, sand" in ws.refused_job(plan)
    ws.load(at(rest[:100], stratum="all", silt=true[1, rest[:100]]), "--survey check")
    ws.load("stratum,area_ha\nall,144\n", "--survey check", "strata")
    ws.run('name = "v"\nmethod = "validate"\nmap = "m/silt"\nproperty = "silt"\nsurvey = "check"')
    assert ws.metrics("v")["coverage"] == approx(0.9, abs=0.1)
    assert ws.cells("c/p95") == approx(ws.cells("m/silt_p95"), rel=0.01)


def test_awkward_textures_are_mended_or_left_out_and_named(ws, fields):
    sampled = ORDER[:30]
    clay, silt = (20 + 5 * surface[sampled].round(1) for surface in fields[:2])
    rows = at(sampled, clay=clay, silt=silt, sand=100 - clay - silt).astype(dict.fromkeys(FRACTIONS, object))
    odd = [[0, 4, 96], ["<2", 9, 90], [20, None, 50], [20, None, None], [10, 10, 10], [30, 30, 45]]
    rows.loc[:5, FRACTIONS] = np.array(odd, object)
    ws.load(rows, "--survey s")
    said = ws.run(TEXTURE + "evaluate = false")
    for words in (
        "of zero",
        "a limit",
        "the other two leave",
        "only one fraction",
        "miss 100%",
        "scaled",
        "from 28 points",
    ):
        assert words in said
    assert min(ws.cells(f"m/{name}").min() for name in FRACTIONS) > 0
    ws.load(at(sampled, clay=clay), "--survey t")
    assert "at least two" in ws.refused_job(TEXTURE + 'surveys = ["t"]')


@pytest.mark.parametrize(
    ("limit", "silt", "texture_class"), [(63, 48.52, "loam"), (20, 59.96, "silt loam"), (50, 52, "silt loam")]
)
def test_silt_of_another_system_is_converted_to_that_of_the_usda(ws, fields, limit, silt, texture_class):
    """The cumulative curve is straight on a logarithmic axis: 52 ln(25) / ln(31.5), and 52 + 40 ln(2.5) / ln(100)."""
    wobble = [0.3 * surface[ORDER[:30]].round(2) for surface in fields[:2]]
    rows = at(ORDER[:30], clay=8 + wobble[0] - wobble[0].mean(), silt=52 + wobble[1] - wobble[1].mean())
    ws.load(rows.drop(columns="silt"), "--survey s")
    ws.load(rows.drop(columns="clay").assign(lab_method=f"pipette, 2-{limit} µm"), "--survey s")
    assert ("converted to the USDA's 50 µm" in ws.run(TEXTURE + "evaluate = false")) == (limit != 50)
    assert ws.cells("m/silt").mean() == approx(silt, abs=0.1)
    assert {CLASSES[code] for code in ws.cells("m/class").ravel()} == {texture_class}
    assert ((ws.cells("m/silt_p95") - ws.cells("m/silt_p05")).min() > 5) == (limit != 50)
