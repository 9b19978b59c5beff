import subprocess

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from conftest import ROOT
from pytest import approx
from scipy import stats

from bis.stats.geometry.coverage import traced
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.experimental import experimental_variogram
from bis.stats.geostatistics.fitting import OpenStructure, OpenVariogram, fit_wls
from bis.stats.geostatistics.points import Points
from bis.stats.sampling.estimators import Sample
from bis.stats.sampling.probability_samples import Frame, allocate, expected_error
from bis.store.postgres.installations import client_programs

SAMPLE = 'name = "plan"\nmethod = "sample"\nseed = 1\n'
XUANCHENG = (
    "load points data/xuancheng/probability_sample.csv --survey x --value organic_matter=som "
    "--label terrain=terrain --stratum "
)


def estimate(ws, survey, more="", function="estimate"):
    return ws.sql(f"select * from report.{function}('{survey}', 'organic_matter'{more})")


def assert_matches(row, truth):
    assert {name: row[name] for name in truth} == approx(truth, rel=1e-8)


def sample_of(ws, survey):
    """The design from the view of weights, for the Python estimators, and the values."""
    rows = ws.sql(
        """select w.*, value, ST_X(geom) as x
           from report.site_weight w
           left join report.observation using (survey, site)
           where survey = %s
           order by site""",
        [survey],
    )
    return Sample(
        rows.stratum.factorize()[0],
        rows.groupby(["stratum", "primary_unit"]).ngroup().to_numpy(),
        rows.weight_ha.to_numpy(),
    ), rows


def test_t_quantiles_equal_scipys(ws):
    for level in (0.5, 0.95, 0.999):
        degrees = [1, 2, 3, 4, 7, 55, 300, 301, 5000]
        assert [ws.value("select bis.t_quantile(%s, %s)", [level, df]) for df in degrees] == approx(
            stats.t.ppf((1 + level) / 2, degrees), rel=1e-9
        )


def test_estimates_equal_rs_survey_and_a_lonely_stratum_needs_a_rule(workspace, expected):
    ws, truth = workspace(32650), expected["xuancheng"]
    ws(XUANCHENG + "stratum_merged")
    assert "no sampling design" in ws.refusal("estimate x organic_matter")
    ws("load strata data/xuancheng/strata_merged.csv --survey x")
    assert_matches(ws.csv("estimate x organic_matter").iloc[0], truth["all"])
    assert_matches(estimate(ws, "x", ", above => 30").iloc[0], truth["above_30"])
    assert_matches(estimate(ws, "x", ", by_label => 'terrain'").set_index("domain").loc["upland"], truth["upland"])
    ws(XUANCHENG.replace("survey x", "survey y") + "stratum")
    ws("load strata data/xuancheng/strata.csv --survey y")
    assert "stratum 2" in ws.refusal("estimate y organic_matter")
    sample, rows = sample_of(ws, "y")
    joined = Sample(rows.stratum.replace("2", "1").factorize()[0], sample.unit, sample.weight).mean(
        rows.value.to_numpy()
    )
    assert_matches(
        estimate(ws, "y", """, collapse => '{"2": "1"}'""").iloc[0], {"mean": joined.value, "se": joined.se, "df": 55}
    )
    assert estimate(ws, "y", ", collapse => 'auto'")["mean"][0] == approx(joined.value)


def test_two_stages_and_their_combination_with_another_sample(voorst, expected):
    voorst("load points data/voorst/two_stage.csv --survey a --value organic_matter=som --primary-unit draw")
    voorst("load strata data/voorst/strata.csv --survey a")
    a, b = (expected["voorst"][name] for name in ("two_stage", "stratified"))
    assert_matches(estimate(voorst, "a").iloc[0], a)
    precision = a["se"] ** -2 + b["se"] ** -2
    assert_matches(
        estimate(voorst, "a', 'b", function="combined").iloc[0],
        {"mean": (a["mean"] / a["se"] ** 2 + b["mean"] / b["se"] ** 2) / precision, "se": precision**-0.5},
    )
    apart = estimate(voorst, "a", ", later_survey => 'b'", "change").iloc[0]
    assert_matches(apart, {"change": b["mean"] - a["mean"], "se": np.hypot(a["se"], b["se"]), "pairs": 0})


def test_domains_totals_distributions_and_missing_values(voorst):
    sample, rows = sample_of(voorst, "b")
    values, west = rows.value.to_numpy(), (rows.x < 205_000).to_numpy()
    estimated = estimate(voorst, "b", ", within => ST_MakeEnvelope(0, 0, 205000, 1e6)").iloc[0]
    area, inside = sample.weight.sum(), sample.mean(np.where(west, values, np.nan))
    wanted = {
        "mean": inside.value,
        "se": inside.se,
        "area_se": area * sample.mean(west * 1.0).se,
        "total": sample.weight @ (west * values),
    }
    assert_matches(estimated, wanted | {"total_se": area * sample.mean(west * values).se})
    whole = sample.mean(values)
    assert estimate(voorst, "b").spatial_variance[0] == approx(
        sample.mean(values**2).value - whole.value**2 + whole.se**2
    )
    of_stratum = values[rows.stratum == "2"]
    assert_matches(
        estimate(voorst, "b", ", by_strata => 'stratum'").set_index("domain").loc["2"],
        {"mean": of_stratum.mean(), "se": stats.sem(of_stratum), "df": len(of_stratum) - 1, "area_se": 0},
    )
    assert_matches(
        estimate(voorst, "b", ", thresholds => '{70}'", "distribution").iloc[0],
        {"fraction": sample.mean((values <= 70) * 1.0).value, "se": sample.mean((values <= 70) * 1.0).se},
    )
    median = voorst.csv("estimate b organic_matter --quantile 0.5").iloc[0]
    assert median.lower < median.value == sample.quantile(values, 0.5) < median.upper
    voorst.rows("delete from bis.observation where site_id in (select id from bis.site where name in ('S01', 'S02'))")
    assert "Warning: 2 sites have no value" in voorst("estimate b organic_matter")
    kept = rows[~rows.site.isin(["S01", "S02"])]
    weights = kept.stratum.map(rows.groupby("stratum").weight_ha.sum() / kept.groupby("stratum").size()).to_numpy()
    rest = Sample(kept.stratum.factorize()[0], np.arange(58), weights).mean(kept.value.to_numpy())
    assert_matches(
        estimate(voorst, "b").iloc[0], {"mean": rest.value, "se": rest.se, "n": 58, "missing": 2, "area_ha": area}
    )
    voorst.load("id,organic_matter\nS01,>150\n", "--survey b")
    assert "need a rule" in voorst.refusal("estimate b organic_matter")
    assert [estimate(voorst, "b", more).n[0] for more in (", above => 100", ", censored => 'lower'")] == [59, 59]


def test_a_quantile_is_computed_once_and_not_for_every_site(voorst):
    calls = "select calls from pg_stat_xact_user_functions where funcname = 'quantile_of'"
    with voorst.connect() as connection, connection.transaction():
        connection.execute("set local track_functions = 'all'")
        connection.execute("select * from report.quantile('b', 'organic_matter', levels => '{0.5}')")
        assert connection.execute(calls).fetchone() == (3,)  # the median and its two confidence limits


def test_an_upgrade_drops_the_estimators_that_took_json(workspace, shared):
    ws = workspace(None)
    dump = shared / "released" / "33feffc" / "database.dump"
    restore = client_programs(15)[0][1] / "pg_restore"
    subprocess.run([restore, "--no-owner", "--no-acl", "--dbname", ws.url, dump], check=True)
    old_estimator = "select to_regprocedure('bis.site_numbers(jsonb)')"
    if ws.value(old_estimator) is None:
        ws.rows("create function bis.site_numbers(options jsonb) returns jsonb language sql return options")
    ws("upgrade")
    assert ws.value(old_estimator) is None


def test_an_upgrade_leaves_the_estimates_as_they_were(voorst):
    before = estimate(voorst, "b")
    voorst("upgrade")
    pd.testing.assert_frame_equal(estimate(voorst, "b"), before)


def test_a_paired_change_and_post_stratification(voorst):
    sample, rows = sample_of(voorst, "b")
    places = voorst.sql("select site, ST_X(geom) as x, ST_Y(geom) as y from report.site order by site")
    gain = np.random.default_rng(0).normal(5, 1, 60)
    voorst.load(places.assign(organic_matter=rows.value + gain), "--survey again")
    assert_matches(
        estimate(voorst, "b", ", later_survey => 'again'", "change").iloc[0],
        {"change": sample.mean(gain).value, "se": sample.mean(gain).se, "pairs": 60},
    )
    voorst.run('name = "newer"\nmethod = "reclassify"\nsource = "old_map"\nbreaks = [85]')
    cells, post = voorst.cells("newer/classes"), voorst.at("newer/classes", places)
    means = {code: sample.mean(np.where(post == code, rows.value, np.nan)).value for code in (1, 2)}
    shares = {code: np.sum(cells == code) / np.sum(cells > 0) for code in (1, 2)}
    stretch = np.array([shares[code] / sample.mean((post == code) * 1.0).value for code in post])
    wanted = {
        "mean": sum(shares[code] * means[code] for code in (1, 2)),
        "se": sample.mean(stretch * (rows.value - [means[code] for code in post]).to_numpy()).se,
    }
    assert_matches(estimate(voorst, "b", ", post_map => 'newer/classes'").iloc[0], wanted)
    voorst.run(
        'name = "kept"\nmethod = "estimate"\nsurvey = "b"\nproperty = "organic_matter"\npost_map = "newer/classes"'
    )
    voorst.rows("update bis.stratum set area_ha = area_ha + 1 where name = '1'")
    assert (voorst.metrics("kept")["mean"], voorst.state("kept")) == (approx(wanted["mean"]), "stale")
    voorst("reproduce kept")


def test_the_variance_explained_equals_table_7_of_visschers(ws):
    classes, noise = np.arange(1197) % 7, np.random.default_rng(0).normal(size=1197)
    noise -= pd.Series(noise).groupby(classes).transform("mean").to_numpy()
    values = (classes - 3) * np.sqrt(3.65186e10 / np.sum((classes - 3) ** 2)) + noise * np.sqrt(
        2.50091e11 / np.sum(noise**2)
    )
    ws("property add psc --unit kg/ha")
    ws.load(
        pd.DataFrame({"id": range(1197), "x": 200_000, "y": 500_000, "stratum": classes, "psc": values + 1e5}),
        "--survey s",
    )
    ws.load(pd.DataFrame({"stratum": range(7), "area_ha": 1}), "--survey s", "strata")
    assert ws.rows(
        "select df_between, df_within, round(f::numeric, 2)::text, round(explained_percent::numeric, 1)::text "
        "from report.variance_explained('s', 'psc')"
    ) == [(6, 1190, "28.96", "12.7")]


@pytest.mark.exhaustive
def test_a_design_is_drawn_walked_and_estimated(ws, data):
    ws("load raster data/voorst/strata.tif --name soil --categorical")
    ws("load raster data/voorst/organic_matter.tif --name truth")
    ws(f"run {ROOT}/jobs/sampling/2_draw.toml")
    plan = ws.table("round1/points")
    assert np.array_equal(ws.at("soil", plan), plan.stratum.astype(float))
    assert list(ws.table("round1/frame").area_ha) == approx(list(pd.read_csv(data / "voorst/strata.csv").area_ha))
    for suffix in ("gpx", "gpkg", "csv", "pdf"):
        ws(f"export round1/points plan.{suffix}")
    walked = plan[~plan.is_spare].assign(organic_matter=lambda rows: ws.at("truth", rows), outcome="sampled")[
        ["site", "organic_matter", "outcome"]
    ]
    walked.loc[:1, ["organic_matter", "outcome"]] = [[np.nan, "refused"], [np.nan, "not soil"]]
    ws.load(walked, "--survey monitoring --plan round1")
    spares = plan[plan.is_spare & (plan.stratum == "1")].assign(organic_matter=lambda rows: ws.at("truth", rows))[
        ["site", "organic_matter"]
    ]
    assert [
        row[0] for row in ws.rows("select site from report.fieldwork('monitoring') where status = 'to do'")
    ] == list(spares.site[:2])
    assert "2 planned points have not been visited" in ws("estimate monitoring organic_matter")
    ws.load(spares[:2], "--survey monitoring --plan round1")
    estimated = estimate(ws, "monitoring").iloc[0]
    assert (estimated.n, estimated.area_ha) == (
        60,
        approx(470.5 - 148.1875 / ((plan[~plan.is_spare].stratum == "1").sum() + 1)),
    )
    assert estimated.lower < np.nanmean(ws.cells("truth")) < estimated.upper
    ws.load(spares[3:4], "--survey monitoring --plan round1")
    assert "out of turn" in ws("estimate monitoring organic_matter")
    ws(f"run {ROOT}/jobs/sampling/3_estimate.toml")
    ws.run((ROOT / "jobs/sampling/1_size.toml").read_text() + 'survey = "monitoring"\nproperty = "organic_matter"')
    metrics = ws.metrics("size")
    assert (metrics["needed.percent"], metrics["needed.cost"]) == (
        approx(4.98, abs=0.02),
        250 * metrics["needed.points"],
    )
    assert metrics["achieved.se"] == approx(metrics["achieved.expected_se"], rel=0.35)
    ws("export size/curve curve.png")
    ws("export spread/table spread.png")


def test_strata_are_grouped_crossed_fused_and_less_what_is_excluded(ws):
    def box(*bounds):
        return shapely.box(*(np.array(bounds) * 1000 + [200_000, 500_000] * 2))

    ws.load_map(
        "soil",
        [box(0, 0, 4, 1), box(0, 1, 4, 2), box(0, 2, 4, 2.2), box(0, 3, 4, 4)],
        map_unit=["a1", "a2", "b", "water"],
    )
    ws.load_map("sheets", [box(0, 0, 3, 4), box(3, 0, 4, 4)], map_unit=["W", "E"])
    job = (
        SAMPLE + f'strata = ["soil", "sheets"]\ngroups = {{a = ["a1", "a2"], b = ["b"]}}\n'
        f'exclude = ["{box(0, 0, 1, 1).wkt}"]\n'
    )
    assert "Fused 2 small strata" in ws.run(job + 'algorithm = "two_stage"')
    assert ws.table("plan/frame").set_index("stratum").area_ha.to_dict() == approx({"a / W": 580, "a / E": 200})
    points = ws.table("plan/points").query("not is_spare")
    assert list(points.groupby(["stratum", "primary_unit"]).size()) == [4] * 4
    ws.run(job + 'algorithm = "stratified"\ncount = 30\nallocation = "neyman"\nsd = {a = 1, b = 10}')
    assert ws.table("plan/frame").set_index("stratum").points.to_dict() == {
        "a / E": 4,
        "a / W": 10,
        "b / W": 12,
        "b / E": 4,
    }
    assert "Set count to 8" in ws.refused_job(job + 'algorithm = "stratified"\ncount = 5')


def test_coverage_spreads_out_infill_avoids_old_sites_and_neither_may_be_estimated_from(ws):
    area = f'area = "{shapely.box(200_000, 500_000, 200_400, 500_400).wkt}"\n'
    ws.run(SAMPLE + area + 'algorithm = "coverage"\ncount = 4')
    points = ws.table("plan/points")
    assert np.abs(points[["x", "y"]].to_numpy() - [200_200, 500_200]) == approx(100, abs=8)
    ws.load(points[["site", "x", "y"]][:3].assign(organic_matter=50), "--survey old --plan plan")
    assert "not a probability sample" in ws.refusal("estimate old organic_matter")
    ws.run(SAMPLE + area + 'algorithm = "infill"\ncount = 1\nsurveys = ["old"]')
    assert ws.table("plan/points")[["x", "y"]].to_numpy()[0] == approx(points[["x", "y"]].to_numpy()[3], abs=10)


@pytest.mark.parametrize("design", ["simple", "stratified", "two stage"])
@pytest.mark.exhaustive
def test_2000_draws_from_the_simulated_voorst_population(data, design):
    with (
        rasterio.open(data / "voorst/organic_matter.tif") as file,
        rasterio.open(data / "voorst/strata.tif") as classes,
    ):
        truth, strata = (raster.read(1, masked=True).astype(float).filled(np.nan) for raster in (file, classes))
        grid = Grid(file.transform.c, file.transform.f, 25, 25, file.width, file.height, 0)
    shapes, codes = traced(strata * (design != "simple"), grid)
    frame, per_unit = (
        Frame(shapes, np.unique(codes, return_inverse=True)[1]).split(1e5),
        3 if design == "two stage" else None,
    )
    units, random = allocate(frame.stratum_area, 60 // (per_unit or 1)), np.random.default_rng(0)
    density = units * (per_unit or 1) / frame.stratum_area
    trials, hits = [], np.zeros(truth.shape)
    for _ in range(2000):
        draw = frame.draw(units, per_unit, 0 * units, random)
        np.add.at(hits, grid.cell_of(draw.xy), 1)
        sample = Sample(
            draw.stratum, np.unique(draw.stratum * 100 + draw.unit, return_inverse=True)[1], 1 / density[draw.stratum]
        )
        estimated = sample.mean(truth[grid.cell_of(draw.xy)])
        trials.append(
            (estimated.value, estimated.se**2, estimated.limits()[0] < np.nanmean(truth) < estimated.limits()[1])
        )
    means, variances, covered = np.array(trials).T
    assert means.mean() == approx(np.nanmean(truth), abs=3 * stats.sem(means))
    assert variances.mean() == approx(means.var(), rel=0.1)  # three standard errors of a variance from 2,000 draws
    assert 0.92 < covered.mean() < 0.965
    known = ~np.isnan(truth)
    stored = 2000 * 625 * density[(strata[known] - 1).astype(int) * (design != "simple")]
    strips = np.nonzero(known)[1] // 24
    assert np.bincount(strips, hits[known]) == approx(np.bincount(strips, stored), rel=0.06)
    points = Points.of(grid.centres(*np.nonzero(known)), truth[known])
    variogram = fit_wls(
        points,
        OpenVariogram(structures=(OpenStructure(),) * 2),
        experimental_variogram(points.xy, points.values, 3000, 60),
    ).variogram
    predicted = expected_error(frame.stratum_area, *frame.mean_semivariances(variogram, random), units, per_unit or 1)
    assert predicted == approx(means.std(), rel=0.15)
    print(
        f"{design}: bias {means.mean() - np.nanmean(truth):.2f}, variance ratio "
        f"{variances.mean() / means.var():.2f}, error {means.std():.2f}, predicted {predicted:.2f}, coverage "
        f"{covered.mean():.3f}"
    )
