"""A job that holds its fitted model, and one that keeps only its latest versions. All data is simulated."""

import json

import numpy as np
import pandas as pd
import psycopg
import pytest
import shapely
from pytest import approx

import bis

JOB = 'name = "clay"\nmethod = "kriging"\nproperty = "clay"\nhold_model = true\nneighbours = 8\nevaluate = false\n'
STRIP = JOB + 'grid = "height"\ncovariates = ["height"]\n'
READER = JOB.replace('name = "clay"', 'name = "twice"')
CONTENTS = "select count(*) from bis.tile_content"


def points(xy, seed=0, shift=0):
    x, y = np.transpose(xy)
    noise = np.random.default_rng(seed).normal(size=len(x))
    clay = 30 + shift + 5 * np.sin(x / 90) + 3 * np.cos(y / 70) + x / 4000 + noise
    return pd.DataFrame({"id": range(len(x)), "x": 200_000 + x, "y": 500_000 - y, "clay": clay.round(2)})


def scattered(count, width, seed=0):
    return np.random.default_rng(seed).uniform(1, [width, 395], (count, 2)).round(1)


@pytest.fixture
def strip(ws):
    """A raster of ten tiles in a row, of which the last is narrow and the fifth empty."""
    cells = np.tile(np.linspace(0, 5, 2400, dtype="float32"), (40, 1))
    cells[:, 1024:1280] = np.nan
    ws.load_raster("height", cells)
    return ws


@pytest.mark.parametrize(
    ("places", "keys"),
    [
        (scattered(900, 23_990), "transform = 'log'\nabove = [33]"),
        (np.repeat(np.mgrid[5:24_000:160, 5:400:160].reshape(2, -1).T, 2, axis=0), ""),
        (
            scattered(900, 23_990),
            "variogram = {model = 'spherical', nugget = 1, partial_sill = 9, range = 300, angle = 60, ratio = 0.5}",
        ),
    ],
    ids=["scattered", "twins on a lattice", "blended and anisotropic"],
)
@pytest.mark.exhaustive
def test_only_the_tiles_near_a_change_are_computed_and_the_result_is_that_of_a_full_run(strip, places, keys):
    strip.load(points(places), "--survey old")
    strip.run(STRIP + keys)
    fitted, contents = strip.model("clay"), strip.value(CONTENTS)
    strip.load(points(scattered(10, 900, 1), 1), "--survey new")
    assert "8 of the 10 tiles could not have changed" in strip.run(STRIP + keys)
    assert strip.model("clay") == fitted and strip.value(CONTENTS) - contents < contents / 2
    assert not np.allclose(strip.cells("clay/mean")[:, :90], strip.cells("clay/mean@1")[:, :90])
    strip("reproduce clay")
    strip("delete new 0 --reason moved")
    assert "could not have changed" in strip.run(STRIP + keys)
    strip("reproduce clay")
    strip("reproduce clay@1")
    ours, again = (
        strip.value(
            "select ST_DumpValues(ST_Union(rast), 1, false) from bis.tile_raster "
            "where version_id = bis.find_version(%s) and step = 4",
            [name],
        )
        for name in (strip.load_raster("copy", strip.cells("clay/mean")) and "clay/mean", "copy")
    )
    assert np.array_equal(np.array(ours, float), np.array(again, float), equal_nan=True)


def test_the_held_model_kriges_the_residuals_from_its_old_trend(ws):
    old, new = points(scattered(30, 395)), points(scattered(5, 395, 1), 1, shift=25)
    ws.load_raster("field", np.ones((40, 40), "float32"))
    ws.load(old, "--survey old")
    job = JOB.replace("8", '"all"') + 'grid = "field"\nvariogram = {nugget = 1, partial_sill = 9, range = 100}'
    ws.run(job)
    ws.load(new, "--survey new")
    said = ws.run(job)
    assert "only 0% of the new points" in said and ws.metrics("clay")["new_points.count"] == 5

    def covariance(first, second):
        return 9 * np.exp(-np.hypot(*(first[:, None] - second).T).T / 100)

    xy, values = pd.concat([old, new])[["x", "y"]].to_numpy(), np.append(old.clay, new.clay)
    among, cell = covariance(xy, xy) + np.eye(35), np.array([[200_105.0, 499_795]])
    to_mean = np.linalg.solve(among[:30, :30], np.ones(30))
    mean, weights = to_mean @ old.clay / to_mean.sum(), np.linalg.solve(among, covariance(xy, cell))[:, 0]
    variance = 10 - weights @ covariance(xy, cell)[:, 0] + (1 - weights.sum()) ** 2 / to_mean.sum()
    assert ws.cells("clay/mean")[20, 10] == approx(mean + weights @ (values - mean), rel=1e-6)
    assert ws.cells("clay/variance")[20, 10] == approx(variance, rel=1e-6)


def test_a_later_visit_tests_the_held_model_and_regenerating_passes_its_warning_on(ws):
    first = points(scattered(40, 395)).assign(date="2020-05-01")
    ws.load(first, "--survey s")
    ws.run(JOB + "grid = {cell = 20}")
    ws("rename site 31 other --survey s --reason misnamed")
    assert "those of version 1" in ws("regenerate") and "new_points.count" not in ws.metrics("clay")
    ws.load(first[:6].assign(date="2026-05-01", clay=first.clay + 30), "--survey s")
    said = ws("regenerate")
    assert "clay: Warning: only 0% of the new points" in said and "those of version 1" not in said
    assert ws.metrics("clay")["new_points.count"] == 6
    ws.load(first[6:7].assign(date="2026-05-01", clay=first.clay + 30), "--survey s")
    with bis.connect(ws.url) as connection:
        assert any("only 0% of the new points" in note for note in connection.regenerate()[0].notes)


def test_limits_that_fail_in_cross_validation_are_warned_of_for_as_long_as_the_model_is_held(ws):
    job, warning = JOB.replace("evaluate = false", "grid = {cell = 20}"), "Warning: the 90% limits held only"
    ws.load(points(scattered(60, 395)), "--survey old")
    assert warning not in ws.run(job)
    assert warning in ws.run(job + "variogram = {nugget = 0.05, partial_sill = 0.3, range = 200}")
    ws.load(points(scattered(2, 395, 1), 1), "--survey new")
    assert warning in ws("regenerate")


def test_new_points_in_a_class_that_the_held_model_lacks_are_told_of(ws):
    ws.load_raster("soil", np.tile(np.arange(60, dtype="int16") // 20, (40, 1)), "--categorical")
    ws.load(points(scattered(40, 395)), "--survey old")
    ws.run(JOB + 'grid = "soil"\ncovariates = ["soil"]')
    ws.load(points([(100, 100), (450, 100), (500, 200)], 1), "--survey new")
    assert "At 2 new points a covariate has a class" in ws("regenerate")


@pytest.mark.exhaustive
def test_a_model_is_held_until_a_refit_is_asked_for_or_its_rasters_change(ws):
    ws.load_raster("height", np.add.outer(np.arange(40.0), np.arange(40.0)))
    ws.load(points(scattered(40, 395)), "--survey old")
    job = STRIP.replace("evaluate = false", "realisations = 2\nseed = 1")
    ws.run(job)
    scores, table = ws.metrics("clay"), ws.table("clay/cross_validation")
    assert "1 current" in ws("regenerate --refit")
    ws.load(points(scattered(5, 395, 1), 1), "--survey new")
    ws("delete new 0 --reason wrong")
    ws("regenerate")
    assert ws.metrics("clay")["cv_map.mae"] == scores["cv_map.mae"] and ws.metrics("clay")["points.used"] == 44
    assert ws.table("clay/cross_validation").equals(table) and "with the model of clay@1" in ws("lineage clay/mean")
    assert json.loads(ws("lineage clay/mean --format prov"))["wasInformedBy"]
    assert {product["version"] for product in json.loads(ws("lineage --site 0 --survey old --format json"))} == {1, 2}
    ws("reproduce clay")
    ws("export clay/realisations drawn.tif")
    ws("report clay report.html")
    assert "its model is to be fitted again" in ws("regenerate clay --refit")
    assert "model: that of clay@1 -> that of clay@3" in ws("diff clay/mean@2 clay/mean@3")
    assert "model:" not in ws("diff clay/mean@1 clay/mean@2")
    ws.run(job.replace("hold_model = true", "").replace('name = "clay"', 'name = "plain"'))
    assert ws.cells("clay/mean") == approx(ws.cells("plain/mean"))
    assert "does not have hold_model" in ws.refusal("regenerate plain --refit")
    ws.load_raster("height", np.add.outer(np.arange(40.0), np.arange(40.0)) * 100)
    ws("regenerate clay")
    held = "select version from report.run where job = 'clay' and model_run is not null"
    assert ws.rows(held) == [(2,)] and ws.value("select version from report.job where name = 'clay'") == 4


@pytest.mark.exhaustive
def test_depths_censored_values_and_the_default_grid_are_held_too(ws):
    def sheet(xy, seed):
        rows = pd.concat([points(xy, seed).assign(top=top, bottom=top + 10) for top in (0, 10)])
        return rows.assign(clay=rows.clay.astype(str).where(rows.clay > 25, "<25"))

    ws.load(sheet(scattered(40, 395), 0), "--survey old")
    ws.run(JOB + "depths = [[0, 10], [10, 20]]\ngrid = {cell = 20}\ntransform = 'auto'")
    ws.load(sheet(scattered(6, 900, 1), 1), "--survey new")
    ws("regenerate")
    assert ws.raster("clay/mean_10_20").grid == ws.raster("clay/mean_10_20@1").grid
    assert ws.metrics("clay")["0_10.new_points.count"] == 6
    ws("reproduce clay")


def test_the_default_grid_is_held_when_a_covariate_leaves_points_out(ws):
    ws.load_raster("height", np.add.outer(np.arange(40.0), np.arange(40.0)))
    ws.load_map("farm", [shapely.box(200_000, 499_600, 200_400, 500_000)], unit=["a"])
    ws.load(points(np.vstack([scattered(30, 195), scattered(30, 395, 2) + np.array([450, 0])])), "--survey old")
    job = JOB + 'covariates = ["height"]\nareas = "farm"\ngrid = {cell = 10}'
    ws.run(job)
    ws.load(points(scattered(3, 195, 1), 1), "--survey new")
    ws.run(job)
    areas, cells = ws.table("clay/areas"), ws.cells("clay/mean")
    assert areas.mapped_ha[0] == approx(np.isfinite(cells).sum() / 100)
    assert areas["mean"][0] == approx(np.nanmean(cells), rel=1e-5)


def test_new_points_are_held_against_the_limits_of_points_also_in_a_map_of_blocks(ws):
    ws.load_raster("field", np.ones((40, 40), "float32"))
    job = JOB + 'grid = "field"\nvariogram = {nugget = 1, partial_sill = 9, range = 300}\n'
    ws.load(points(scattered(150, 395)), "--survey old")
    ws.run(job)
    ws.run(job.replace('name = "clay"', 'name = "blocks"') + "block = 100")
    ws.load(points(scattered(40, 395, 1), 1), "--survey new")
    ws("regenerate")
    for name in ("new_points.mae", "new_points.coverage"):
        assert ws.metrics("blocks")[name] == approx(ws.metrics("clay")[name])


@pytest.mark.exhaustive
def test_keep_prunes_old_cells_but_not_those_that_are_shared_or_were_read(strip):
    strip.load(points(scattered(900, 23_990)), "--survey old")
    strip.run(STRIP)
    assert "cannot be 0" in strip.refused_job(STRIP + "keep = 0")
    strip.run(STRIP + "keep = 1")
    assert strip.state("clay") == "current" and "keep = 1" in strip("job show clay")
    strip.run(READER + 'grid = "clay/variance@1"')
    for turn in (1, 2):
        strip.load(points(scattered(3, 900, turn), turn), f"--survey new{turn}")
        said = strip.run(STRIP + "keep = 1")
    assert "the cells of version 2 were pruned" in said and "were pruned" in strip.refusal("export clay/mean@2 a.tif")
    assert np.isfinite(strip.cells("clay/variance@1")).sum() == 40 * (2400 - 256)
    assert strip.value(CONTENTS) == strip.value("select count(distinct content_id) from bis.tile")
    strip("reproduce clay")
    strip("reproduce clay@2")


def test_keep_waits_while_a_job_that_reads_the_map_is_running(strip):
    strip.load(points(scattered(60, 23_990)), "--survey old")
    strip.run(STRIP + "keep = 1")
    strip.write("twice.toml", READER + 'grid = "clay/mean"')
    strip("job add twice.toml")
    strip.load(points(scattered(3, 900, 1), 1), "--survey new")
    with strip.connect() as running:
        running.execute("select pg_advisory_lock(hashtext('bis.job'), hashtext('twice'))")
        assert "pruned" not in strip.run(STRIP + "keep = 1")
        running.execute("select pg_advisory_unlock_all()")
    strip.load(points(scattered(3, 900, 2), 2), "--survey newer")
    assert "versions 1, 2 were pruned" in strip.run(STRIP + "keep = 1")


def test_keep_does_not_wait_for_a_job_of_the_same_name_in_another_database(strip):
    strip.load(points(scattered(60, 23_990)), "--survey old")
    strip.run(STRIP + "keep = 1")
    strip.write("twice.toml", READER + 'grid = "clay/mean"')
    strip("job add twice.toml")
    strip.load(points(scattered(3, 900, 1), 1), "--survey new")
    with psycopg.connect(strip.url, dbname="postgres") as elsewhere:
        elsewhere.execute("select pg_advisory_lock(hashtext('bis.job'), hashtext('twice'))")
        assert "version 1 were pruned" in strip.run(STRIP + "keep = 1")


@pytest.mark.parametrize(
    "correction", ["set old 3 --value clay=31", "delete old 3", "set old 3 --x 200200 --y 499800", "delete old"]
)
@pytest.mark.exhaustive
def test_a_held_model_forgets_a_point_that_was_corrected(ws, correction):
    old = points(scattered(40, 395))
    old.loc[3, "clay"] = 93
    ws.load(old, "--survey old")
    ws.load_raster("field", np.ones((40, 40), "float32"))
    job = JOB + 'grid = "field"\n'
    ws.run(job)
    ws.load(points(scattered(30, 395, 1), 1), "--survey new")
    assert "those of version 1" in ws.run(job)
    ws(f"{correction} --reason slip")
    ws("regenerate")
    ws.run(job.replace("hold_model = true", "").replace('name = "clay"', 'name = "fresh"'))
    assert ws.cells("clay/variance") == approx(ws.cells("fresh/variance"))
    credited = "select survey from report.credits(%s)"
    assert ws.rows(credited, ["clay/mean"]) == ws.rows(credited, ["fresh/mean"])
