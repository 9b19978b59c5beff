"""Design-based estimates, validation and baselines, from repeated samples of a simulated population."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.calibration.world import Trial, World, all_centres, gaussian_field, repeats, square_grid
from bis.stats.arrays import Floats, Integers

GRID = square_grid(30)
XY = all_centres(GRID)
STRATUM = np.searchsorted([6, 15], np.arange(900) // 30, "right")
AREA_HA = np.bincount(STRATUM) / 4
LOST = np.array([0.1, 0.2, 0.5])
"""The chance that a value is lost, by stratum."""
_RowsByCase = dict[tuple[str, str], list[list[Any]]]


def trials(world: World, effort: float) -> Iterator[Trial]:
    """Three strata of unequal area and level. The stratum with the highest values loses most samples."""
    random = np.random.default_rng(17)
    rows_by_case: _RowsByCase = defaultdict(list)
    for name in ("full", "lost", "cut", "paved"):
        world.soil.add_property(name, "g/kg", minimum=0)
    _stratified(world, random, effort, rows_by_case)
    _two_stage(world, random, effort, rows_by_case)
    _baselines(world, random, effort, rows_by_case)
    for (method, case), rows in sorted(rows_by_case.items(), key=lambda item: item[0][0]):
        yield Trial.of(method, case, 0.95, [row for row in rows if not np.isnan(row).any()])
    yield _sample_size(world, random, effort)


def _population(random: np.random.Generator) -> Floats:
    return np.array([20, 35, 60])[STRATUM] * np.exp(gaussian_field(random, XY, 0.02, 0.04, 150))


def _draw(random: np.random.Generator, per_stratum: int) -> Integers:
    return np.concatenate([random.choice(np.flatnonzero(number == STRATUM), per_stratum) for number in range(3)])


def _load(world: World, survey: str, cells: Integers, **columns: object) -> None:
    places = {"id": range(len(cells)), "x": XY[cells, 0], "y": XY[cells, 1], "stratum": STRATUM[cells]}
    world.points(survey, pd.DataFrame(places | columns))
    pd.DataFrame({"stratum": range(3), "area_ha": AREA_HA}).to_csv("strata.csv", index=False)
    world.soil.load_strata("strata.csv", survey=survey)


def _lose(random: np.random.Generator, cells: Integers, values: Floats) -> Floats:
    return np.where(random.random(len(cells)) < LOST[STRATUM[cells]], np.nan, values[cells])


def _ask(world: World, query: str, *values: object) -> list[float]:
    rows = world.soil.sql(query, list(values))
    return rows.to_numpy(float, na_value=np.nan)[0].tolist() if len(rows) else [np.nan] * 3


def _stratified(world: World, random: np.random.Generator, effort: float, rows_by_case: _RowsByCase) -> None:
    truth, is_wood = _population(random), random.random(900) < 0.15
    gain, rare, auger = 4 + 2 * STRATUM + random.normal(0, 2, 900), np.quantile(truth, 0.97), np.quantile(truth, 0.7)
    world.raster("grid", GRID, np.ones(900))
    _load(world, "training", cells := _draw(random, 30), full=truth[cells])
    world.run(name="map", method="kriging", property="full", surveys=["training"], grid="grid", transform="log")
    mean, low, high, centre, variance = (
        world.cells(f"map/{name}") for name in ("mean", "p05", "p95", "prediction", "variance")
    )
    accuracy = {
        "mae": np.abs(mean - truth).mean(),
        "msdr": np.mean((centre - np.log(truth)) ** 2 / variance),
        "coverage": np.mean((low <= truth) & (truth <= high)),
    }
    estimate = "select mean, lower, upper from report.estimate(%s, %s{}) {}"
    for repeat in repeats(160, effort):
        survey, cells = f"s{repeat}", _draw(random, 20)
        cut = np.where(truth[cells] > auger, f">{auger}", truth[cells].astype(str))
        columns = {"full": truth[cells], "lost": _lose(random, cells, truth), "cut": cut}
        _load(world, survey, cells, **columns, **{"label:use": np.where(is_wood[cells], "wood", "crop")})
        for case, wanted, name, query in (
            ("60 sites in three strata", truth.mean(), "full", estimate.format("", "")),
            ("10 to 50% of the values lost", truth.mean(), "lost", estimate.format("", "")),
            ("a fraction of 3%", np.mean(truth > rare), "full", estimate.format(f", above => {rare}", "")),
            (
                "a domain of about 9 sites",
                truth[is_wood].mean(),
                "full",
                estimate.format(", by_label => 'use'", "where domain = 'wood'"),
            ),
            (
                "the upper quartile, with values lost",
                np.quantile(truth, 0.75),
                "lost",
                "select value, coalesce(lower, 0), coalesce(upper, 'Infinity') "
                "from report.quantile(%s, %s, levels => '{0.75}')",
            ),
        ):
            rows_by_case["estimate", case].append([wanted, *_ask(world, query, survey, name)])
        again = {"id": range(60), "x": XY[cells, 0], "y": XY[cells, 1], "full": _lose(random, cells, truth + gain)}
        world.points(f"again{repeat}", pd.DataFrame(again))
        query = "select change, lower, upper from report.change(%s, 'full', later_survey => %s)"
        rows_by_case["estimate", "a change, with revisits lost"].append(
            [gain.mean(), *_ask(world, query, survey, f"again{repeat}")]
        )
        for name, case, judged in (("lost", "values lost", ["mae"]), ("cut", "30% censored", ["msdr", "coverage"])):
            keys = {"survey": survey, "map": "map/mean", "property": name, "censored": "limit"}
            metrics = world.run(name=f"v{repeat}{name}", method="validate", **keys).metrics
            for metric in judged:
                rows_by_case["validate", f"a map's {metric}, {case}"].append(
                    [accuracy[metric], metrics[metric], metrics[f"{metric}.lower"], metrics[f"{metric}.upper"]]
                )


def _two_stage(world: World, random: np.random.Generator, effort: float, rows_by_case: _RowsByCase) -> None:
    """The primary units are strips of five cells, and a fifth of the land is not soil."""
    truth, is_paved = _population(random), random.random(900) < 0.2
    for repeat in repeats(120, effort):
        cells = np.repeat(_draw(random, 6) // 5 * 5, 3) + random.integers(0, 5, 54)
        values = np.where(is_paved[cells], np.nan, _lose(random, cells, truth))
        outcome = np.where(is_paved[cells], "not soil", "sampled")
        _load(world, f"t{repeat}", cells, paved=values, primary_unit=np.arange(54) // 3, outcome=outcome)
        query = "select mean, lower, upper from report.estimate(%s, 'paved')"
        rows_by_case["estimate", "two stages, with values lost and land that is not soil"].append(
            [truth[~is_paved].mean(), *_ask(world, query, f"t{repeat}")]
        )


def _baselines(world: World, random: np.random.Generator, effort: float, rows_by_case: _RowsByCase) -> None:
    """Each repeat has a new field, because the model-based limits hold over fields and not over samples."""
    covariates = {f"c{number}": gaussian_field(random, XY, 0.2, 0.8, 200) for number in range(4)}
    for name, values in covariates.items():
        world.raster(name, GRID, values)
    for repeat in repeats(100, effort):
        truth = 50 + 3 * sum(covariates.values()) + gaussian_field(random, XY, 8, 8, 150)
        _load(world, f"b{repeat}", cells := _draw(random, 8), full=truth[cells])
        keys = {"survey": f"b{repeat}", "property": "full", "grid": "grid", "covariates": list(covariates)}
        metrics = world.run(name=f"b{repeat}", method="baseline", **keys).metrics
        for name, title in (("design", "design-based"), ("assisted", "model-assisted"), ("model", "model-based")):
            rows_by_case["baseline", f"{title}, 24 sites and 4 covariates"].append(
                [truth.mean(), *(metrics[f"{name}.{part}"] for part in ("mean", "lower", "upper"))]
            )


def _sample_size(world: World, random: np.random.Generator, effort: float) -> Trial:
    """The bias is that of the predicted standard error, against the errors of samples of the advised size."""
    world.raster("zones", GRID, STRATUM + 1, categorical=True)
    variogram = {"nugget": 2, "partial_sill": 8, "range": 300}
    metrics = world.run(name="size", method="sample_size", strata=["zones"], variogram=variogram, target_se=0.5).metrics
    sizes, errors = np.round(metrics["needed.points"] * AREA_HA / AREA_HA.sum()).astype(int), []
    for _ in repeats(100, effort):
        field = gaussian_field(random, XY, 2, 8, 300)
        means = [random.choice(field[number == STRATUM], (40, size)).mean(axis=1) for number, size in enumerate(sizes)]
        errors += list(np.average(means, axis=0, weights=AREA_HA) - field.mean())
    bias = metrics["needed.se"] / np.sqrt(np.mean(np.square(errors))) - 1
    coverage = float(np.mean(np.abs(errors) < 1.96 * metrics["needed.se"]))
    return Trial("sample_size", "the standard error that is predicted", len(errors), bias, 0.95, coverage)
