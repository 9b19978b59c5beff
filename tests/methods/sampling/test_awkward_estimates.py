"""Estimates from simulated samples with lost values, rare events, small domains and limits."""

import numpy as np
import pandas as pd
import psycopg
import pytest
from pytest import approx
from scipy import stats

from bis.stats.sampling.estimators import Sample

BASELINE = 'name = "b"\nmethod = "baseline"\nsurvey = "s"\nproperty = "clay"\ngrid = "east"\n'
VARIOGRAM = "variogram = {nugget = 4, partial_sill = 1, range = 50}\n"
VALIDATE = 'name = "v"\nmethod = "validate"\nsurvey = "s"\nproperty = "clay"\n'


@pytest.fixture
def rows():
    """Twenty sites in each of two strata of 2 ha, with about 10 and 50% clay."""
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": [f"p{n:02}" for n in range(40)],
            "x": 200_005 + 10 * np.arange(40),
            "y": 499_995 - 10 * random.integers(0, 10, 40),
            "stratum": np.repeat(["light", "heavy"], 20),
            "clay": (np.repeat([10, 50], 20) * random.normal(1, 0.15, 40)).round(1),
        }
    )


def load(ws, rows, survey="s"):
    ws.load(rows, f"--survey {survey}")
    ws.load("stratum,area_ha\nlight,2\nheavy,2\n", f"--survey {survey}", "strata")


def lose(rows, lost):
    return rows.assign(clay=rows.clay.mask(rows.index.isin(lost)))


def call(ws, more="", function="estimate", survey="s"):
    return ws.sql(f"select * from report.{function}('{survey}', 'clay'{more})")


def stratified(values, strata):
    by = values.groupby(strata)
    return [by.mean().mean(), np.sqrt((by.sem() ** 2).sum()) / 2]


@pytest.mark.exhaustive
def test_lost_values_leave_a_smaller_stratified_sample(ws, rows):
    rows = lose(rows, range(28, 40))
    load(ws, rows)
    whole, parts = call(ws).iloc[0], call(ws, ", by_strata => 'stratum'")
    assert [whole["mean"], whole.se, whole.df] == approx([*stratified(rows.clay, rows.stratum), 26])
    assert [parts.total.sum(), np.hypot(*parts.total_se)] == approx([whole.total, whole.total_se])
    assert "12 sites have no value (30% of the area)" in whole.note
    assert call(ws, ", above => 30")["mean"][0] == call(ws, ", thresholds => '{30}'", "distribution").fraction[0]
    assert call(ws, ", above => 30")["mean"][0] == approx(0.5)
    assert call(ws, ", levels => '{0.51}'", "quantile").value[0] == rows.clay[20:].min()

    ws.load_raster("east", np.tile(np.arange(40.0), (10, 1)))
    assert "no value at 12 sites (30.0%" in ws.run(BASELINE + VARIOGRAM)
    assert [ws.metrics("b")[f"design.{name}"] for name in ("mean", "se")] == approx([whole["mean"], whole.se])
    ws.run(VALIDATE + 'map = "east"')
    errors = rows.index - rows.clay
    assert [ws.metrics("v")[name] for name in ("me", "me.se")] == approx(stratified(errors, rows.stratum))


def test_land_that_is_not_soil_and_a_land_use_without_values_stay_domains(ws, rows):
    rows = lose(rows, range(26, 40)).assign(outcome=np.where(rows.index >= 35, "not soil", "sampled"))
    load(ws, rows)
    estimated, means = call(ws).iloc[0], rows.groupby("stratum").clay.mean()
    assert [estimated.area_ha, estimated.total] == approx([3.5, 2 * means.light + 1.5 * means.heavy])
    assert estimated.area_se == approx(2 * stats.sem(np.arange(20) < 15))
    sample = Sample(np.repeat([0, 1], 20), np.arange(40), np.ones(40))
    twin = sample.with_losses(rows.clay.isna().to_numpy(), np.repeat([0, 1, -1], [20, 15, 5]))
    assert twin.mean(rows.clay.to_numpy()).se == approx(estimated.se)

    load(ws, rows.drop(columns="outcome").assign(**{"label:use": np.where(rows.clay.isna(), "wood", "crop")}), "t")
    crop, wood = call(ws, ", by_label => 'use'", survey="t").itertuples()
    assert [crop.mean, crop.area_ha, wood.area_ha, wood.n] == approx([rows.clay.mean(), 2.6, 1.4, 0])


def test_a_lost_point_goes_to_its_primary_unit_and_a_lost_unit_to_its_stratum(ws, rows):
    rows = lose(rows, [0, 1, 2, 21, 36, 37, 38, 39]).assign(primary_unit=rows.index // 4)
    load(ws, rows)
    units, estimated = rows.groupby(["stratum", "primary_unit"], as_index=False).clay.mean(), call(ws).iloc[0]
    assert [estimated["mean"], estimated.se, estimated.df] == approx([*stratified(units.clay, units.stratum), 7])
    sample = Sample(np.repeat([0, 1], 20), np.arange(40) // 4, np.ones(40)).with_losses(rows.clay.isna().to_numpy())
    assert sample.mean(rows.clay.to_numpy()).se == approx(estimated.se)


def test_post_strata_keep_their_areas_when_values_are_lost(ws, rows):
    rows = lose(rows, [*range(8), *range(30, 36)])
    load(ws, rows)
    ws.load_raster("bands", np.tile(np.arange(40, dtype="uint8") // 10, (10, 1)), "--categorical")
    estimated, by = call(ws, ", post_map => 'bands'").iloc[0], rows.groupby(rows.index // 10).clay
    assert estimated["mean"] == approx(by.mean().mean())
    assert estimated.se == approx(np.sqrt((by.sem() ** 2).sum()) / 4, rel=0.15)  # linearisation divides by n, not n - 1
    load(ws, lose(rows, [8]), "t")
    with pytest.raises(psycopg.Error, match="fewer than two sites with a value: 0"):
        ws.rows("select * from report.estimate('t', 'clay', post_map => 'bands')")


@pytest.mark.exhaustive
def test_a_stratum_with_no_value_is_refused_and_one_with_one_value_is_told(ws, rows):
    load(ws, lose(rows, range(20, 40)))
    ws.load_raster("east", np.tile(np.arange(40.0), (10, 1)))
    for said in (ws.refusal("estimate s clay"), ws.refused_job(VALIDATE + 'map = "east"')):
        assert "nothing is known of their part of the area: heavy" in said
    assert call(ws, ", strata => '{light}'").area_ha[0] == approx(2)
    assert list(call(ws, ", by_strata => 'stratum'")["mean"].isna()) == [True, False]
    joined = call(ws, """, collapse => '{"heavy": "light"}'""").iloc[0]
    assert [joined["mean"], joined.se, joined.area_ha] == approx([rows.clay[:20].mean(), rows.clay[:20].sem(), 4])
    assert "those that they join: heavy" in joined.note
    assert "join: heavy" in ws.run(BASELINE + VARIOGRAM + 'collapse = {heavy = "light"}')
    assert ws.metrics("b")["design.se"] == approx(joined.se)

    ws.load(rows[20:21], "--survey s")
    lonely = call(ws).iloc[0]
    assert lonely["mean"] == approx((rows.clay[:20].mean() + rows.clay[20]) / 2)
    assert lonely.lower < 30 < lonely.upper
    assert "only one primary unit, so the standard error is rough: heavy" in lonely.note
    assert "rough: heavy" in ws.run(BASELINE + VARIOGRAM)
    assert ws.metrics("b")["design.se"] == approx(lonely.se)


def test_a_change_uses_the_pairs_where_there_are_enough(ws, rows):
    gain = pd.Series(np.random.default_rng(1).normal(2, 1, 40).round(1))
    later = rows.assign(clay=rows.clay + gain)
    load(ws, pd.concat([rows[3:].assign(date="2015"), later[:28].assign(date="2025")]))
    estimated = call(ws, ", '{2015}', '{2025}'", "change").iloc[0]
    assert [estimated.change, estimated.se, estimated.pairs] == approx(
        [*stratified(gain[3:28], rows.stratum[3:28]), 25]
    )
    assert "only one round count as having none: 15" in estimated.note
    assert "different years: 2015 (12), 2025 (28)" in call(ws).note[0]

    odd, even = rows[1::2], later[::2]
    (first, first_se), (second, second_se) = (stratified(half.clay, half.stratum) for half in (odd, even))
    load(ws, pd.concat([odd.assign(date="2015"), even.assign(date="2025")]), "turns")
    load(ws, odd, "odd")
    load(ws, even.assign(id=["p01", *even.id[1:]]), "even")  # one site has the same id by chance, and lies close by
    for estimated in (
        call(ws, ", '{2015}', '{2025}'", "change", "turns").iloc[0],
        call(ws, ", later_survey => 'even'", "change", "odd").iloc[0],
    ):
        assert [estimated.change, estimated.se, estimated.pairs] == approx(
            [second - first, np.hypot(first_se, second_se), 0]
        )
        assert "Too few sites have a value in both rounds" in estimated.note


def test_a_fraction_has_wilsons_limits(ws, rows):
    load(ws, rows)
    load(ws, rows.assign(y=rows.y - 100), "t")
    pull = stats.t.ppf(0.975, 38) ** 2 / 40
    none, every, rare = (call(ws, f", above => {limit}").iloc[0] for limit in (99, 0, rows.clay.max() - 0.01))
    assert [none.lower, none.upper, every.lower, every.upper] == approx([0, pull / (1 + pull), 1 / (1 + pull), 1])
    for limit in (rare.lower, rare.upper):  # Wilson's equation, with the effective sample size
        assert (limit - 1 / 40) ** 2 == approx(40 * pull * limit * (1 - limit) * rare.se**2 / (1 / 40 * 39 / 40))
    both = ws.sql("select * from report.combined('s', 't', 'clay', above => 99)").iloc[0]
    assert 0 == both.lower == both["mean"] < both.upper < none.upper


def test_a_sample_of_equal_values_does_not_outweigh_another(ws, rows):
    load(ws, rows)
    load(ws, rows[:37].assign(clay=7.1), "same")
    both = ws.sql("select * from report.combined('s', 'same', 'clay')").iloc[0]
    assert (both["mean"], "Only s has an estimate" in both.note) == (approx(rows.clay.mean()), True)


def test_a_domain_has_the_degrees_of_freedom_of_rs_subset(ws, rows):
    use = np.select([rows.index.isin([0, 1, 2, 20, 21]), rows.index.isin([5, 25])], ["few", "two"], "rest")
    load(ws, rows.assign(**{"label:use": use}))
    by_domain = call(ws, ", by_label => 'use'").set_index("domain")
    assert by_domain.df.to_dict() == {"few": 3, "rest": 31, "two": 0}
    assert (by_domain.se["two"] > 0, np.isnan(by_domain.lower["two"]), "no limits" in by_domain.note["two"]) == (
        True,
    ) * 3


def test_a_partly_sampled_depth_and_mixed_years_are_told(ws, rows):
    load(ws, rows.assign(top=0, bottom=np.where(rows.index < 10, 60, 100), date=np.where(rows.index < 5, 1990, 2020)))
    ws.load_raster("east", np.tile(np.arange(40.0), (10, 1)))
    jobs = [BASELINE + VARIOGRAM, VALIDATE + 'map = "east"\n']
    for said in (call(ws, ", 0, 100").note[0], *(ws.run(job + "depth = [0, 100]") for job in jobs)):
        assert "at 10 of the 40 sites: 60% of it" in " ".join(said.split())
        assert "1990 (5), 2020 (35)" in " ".join(said.split())
    assert call(ws, ", 0, 60, years => '{2020}'").note[0].startswith("5 sites have no value")


def test_the_assisted_limits_cover_with_few_sites_and_many_covariates():
    random, sample = np.random.default_rng(2), Sample(np.arange(20) % 4, np.arange(20), np.ones(20))
    covers = []
    for _ in range(500):
        covariates = random.normal(size=(20, 5))
        estimate = sample.regression_mean(covariates.sum(axis=1) + random.normal(size=20), covariates, np.zeros(5))[0]
        covers.append([np.prod(estimate.limits()) < 0, abs(estimate.value) < stats.t.ppf(0.975, 16) * estimate.se])
    adjusted, plain = np.mean(covers, axis=0)
    assert (0.93 < adjusted < 0.99, plain < 0.87) == (True, True)
    twice = sample.regression_mean(covariates[:, 0], covariates[:, [1, 1]] * [1, 1e6], np.zeros(2))[0]
    assert twice.limits() == approx(
        sample.regression_mean(covariates[:, 0], covariates[:, [1]], np.zeros(1))[0].limits()
    )


def test_a_map_has_no_error_where_it_agrees_with_an_interval_or_a_limit(ws, rows):
    seen = rows.index.astype(str).to_series(index=rows.index)
    seen[[2, 10, 22, 30, 35]] = ["<8", "5-30", ">12", ">34", "20-33"]
    load(ws, rows.assign(clay=seen))
    ws.load_raster("east", np.tile(np.arange(40.0), (10, 1)))
    assert 'censored = "limit"' in ws.refused_job(VALIDATE + 'map = "east"')
    ws.run(VALIDATE + 'map = "east"\ncensored = "limit"')
    assert [ws.metrics("v")[name] for name in ("me", "mae")] == approx([(-4 + 2) / 40, (4 + 2) / 40])
    assert "coverage" not in ws.metrics("v")
    ws.run(VALIDATE + 'map = "east"\ncensored = "limit"\nbreaks = [8, 15, 34]')
    assert ws.metrics("v")["purity"] == approx(38 / 40)


@pytest.mark.parametrize("transform", ["none", "log"])
@pytest.mark.exhaustive
def test_validation_judges_the_maps_own_uncertainty(field, transform):
    kriging = 'name = "k"\nmethod = "kriging"\nproperty = "clay"\ngrid = "height"\nevaluate = false\n'
    field.run(kriging + f'transform = "{transform}"')
    random, scale = np.random.default_rng(3), np.log if transform == "log" else np.asarray
    rows = pd.DataFrame({"x": random.uniform(0, 500, 300) + 200_000, "y": 500_000 - random.uniform(0, 400, 300)})
    centre, sd, z = field.at("k/prediction", rows), np.sqrt(field.at("k/variance", rows)), random.normal(size=300)
    clay = np.exp(centre + z * sd) if transform == "log" else centre + z * sd
    assert scale(clay) == approx(centre + z * sd)
    for survey, seen in (("exact", clay), ("cut", np.where(clay > 28, ">28", clay.astype(str)))):
        field.load(rows.assign(clay=seen), f"--survey {survey}")
        field.load("stratum,area_ha\nall,20\n", f"--survey {survey}", "strata")
    job = 'name = "v"\nmethod = "validate"\nproperty = "clay"\ncensored = "limit"\n'
    assert "Its 90% limits hold" in field.run(job + 'survey = "exact"\nmap = "k/mean@1"')
    inside, names = np.abs(z) < stats.norm.ppf(0.95), ["msdr", "msdr.se", "coverage", "coverage.se"]
    wanted = [np.mean(z**2), stats.sem(z**2), inside.mean(), stats.sem(inside)]
    assert [field.metrics("v")[name] for name in names] == approx(wanted, rel=1e-4)
    field.run(job + 'survey = "cut"\nmap = "k/p50"')
    cut = field.metrics("v")
    assert (clay > 28).mean() > 0.3
    assert (cut["msdr"], cut["coverage"]) == (
        approx(wanted[0], abs=2 * wanted[1]),
        approx(wanted[2], abs=2 * wanted[3]),
    )
    field("reproduce v")


@pytest.mark.exhaustive
def test_every_layer_of_a_cubist_map_enters_a_baseline_held_out(field):
    field.load("stratum,area_ha\nall,20\n", "--survey s", "strata")
    rules = 'name = "c"\nmethod = "cubist_map"\nproperty = "clay"\ngrid = "height"\ncovariates = ["height"]\n'
    rules += "committees = 1\n"
    field.run(rules + 'transform = "log"\nseed = 1')
    held_out = field.table("c/cross_validation").sort_values("site")
    field.run(rules + "seed = 2\nevaluate = false")
    for layer, scale in (("mean", np.asarray), ("p95", np.asarray), ("prediction", np.log)):
        job = BASELINE.replace("east", "height") + VARIOGRAM + f'covariates = ["c/{layer}@1"]'
        assert "optimistic" not in field.run(job)
        fitted = np.polyval(np.polyfit(scale(held_out.predicted), held_out.observed, 1), scale(held_out.predicted))
        assert field.metrics("b")["assisted.se"] == approx(stats.sem(held_out.observed - fitted), rel=1e-4)


def test_the_sample_size_follows_eq_2_of_visschers_and_refuses_idle_keys(ws):
    ws.load_raster("zones", np.repeat(np.array([[1, 1, 1, 2]], "uint8"), 4, axis=0), "--categorical")
    job = 'name = "n"\nmethod = "sample_size"\nstrata = "zones"\nmean = 20\ntarget_percent = 5.001\n'
    job += "variogram = {nugget = 36, partial_sill = 4, range = 0.001}\n"
    ws.run(job)
    assert [ws.metrics("n")[f"needed.{name}"] for name in ("points", "se")] == approx([40, 1])
    assert "only one of target_se and target_percent" in ws.refused_job(job + "target_se = 1")
    assert "applies only with survey" in ws.refused_job(job + "depth = [0, 30]")


@pytest.mark.exhaustive
def test_validation_of_a_two_step_map_and_of_peat_groups_with_a_short_auger(field):
    random = np.random.default_rng(4)
    rows = pd.DataFrame({"x": random.uniform(0, 500, 400) + 200_000, "y": 500_000 - random.uniform(0, 400, 400)})
    depth = (random.random(400) < 0.6) * random.lognormal(4, 0.5, 400).round()
    field.load(rows.assign(peat_thickness=depth)[:200], "--survey made")
    field.load(rows.assign(peat_thickness=np.where(depth > 70, ">70", depth.astype(str)))[200:], "--survey check")
    field.load("stratum,area_ha\nall,20\n", "--survey check", "strata")
    field.run('name = "t"\nmethod = "two_step"\nproperty = "peat_thickness"\nsurveys = ["made"]\ngrid = "height"')
    job = 'name = "v"\nmethod = "validate"\nsurvey = "check"\ncensored = "limit"\n'
    field.run(job + 'map = "t/mean"\nproperty = "peat_thickness"')
    metrics = field.metrics("v")
    assert (metrics["msdr"], metrics["coverage"]) == (
        approx(1, abs=0.3),
        approx(0.95, abs=0.04),
    )  # zeros are all inside
    field.load_raster("deep", np.full((40, 50), 32, "uint8"), "--categorical")
    field.run(job + 'map = "deep"\npeat = "group"')
    assert field.metrics("v")["purity"] == approx(np.mean(depth[200:] > 70))


def test_half_a_depth_range_is_refused_in_words(voorst):
    assert "has no bottom" in voorst.refusal("sql \"select * from report.estimate('b', 'organic_matter', 5)\"")


def test_a_map_is_held_against_the_mean_or_the_commonest_class_of_five_points_in_a_cell(ws):
    ws.load_raster("flat", np.full((4, 4), 20.0), "--unit %", size=50)
    unit, offsets = np.repeat(np.arange(4), 5), np.tile([-8, -4, 2, 4, 6], 4)
    rows = pd.DataFrame({"x": 200_025 + 50 * unit + offsets, "y": 499_975, "stratum": "all", "primary_unit": unit})
    ws.load(rows.assign(clay=np.array([17, 19, 22, 26])[unit] + offsets), "--survey five")
    ws.load("stratum,area_ha\nall,4\n", "--survey five", "strata")
    job = 'name = "v"\nmethod = "validate"\nproperty = "clay"\nsurvey = "five"\nmap = "flat"\nsupport = "unit"\n'
    ws.run(job)
    assert [ws.metrics("v")[name] for name in ("me", "mae", "mae.se")] == approx([-1, 3, stats.sem([3, 1, 2, 6])])
    ws.run(job + "breaks = [20]")
    assert ws.metrics("v")["purity"] == approx(0.75)


def test_an_estimate_at_a_single_depth_takes_the_layer_that_holds_it(ws):
    sites = pd.DataFrame({"id": range(4), "x": 200_000 + 10 * np.arange(4), "y": 500_000, "stratum": "all"})
    edges = np.array([10, 15, 20, 30])
    layers = [sites.assign(top=0, bottom=edges, clay=10 + sites.id), sites.assign(top=edges, bottom=60, clay=40)]
    ws.load(pd.concat(layers), "--survey s")
    ws.load("stratum,area_ha\nall,4\n", "--survey s", "strata")
    assert ws.rows("select n, mean from report.estimate('s', 'clay', 15, 15)") == [(4, approx((40 + 40 + 12 + 13) / 4))]
    ws.run('name = "e"\nmethod = "estimate"\nsurvey = "s"\nproperty = "clay"\ndepth = [1, 1]')
    assert ws.table("e/table")["mean"].item() == approx(11.5)
