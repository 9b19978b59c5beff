"""How many samples, and which model: learning curves by the jack-knife (Kerry and others, 3.4.3)."""

from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from bis import progress
from bis.errors import BisError, counted
from bis.formats import units
from bis.methods import method_module
from bis.methods.base.classes import read_classes
from bis.methods.base.observations import positions
from bis.methods.base.parameters import Count, JobName, Positive, Product, Seeded, product_of
from bis.methods.base.result import Result
from bis.methods.mapping.learner import Learner
from bis.stats.arrays import parallel_map
from bis.store.inputs import Inputs
from bis.store.tabular import Tabular

_KEY = ["survey", "site", "x", "y"]
_SCORES = ["mae", "me", "msdr", "median_sdr"]


class Parameters(Seeded):
    jobs: Annotated[list[JobName], Field(min_length=1)]
    """Mapping jobs of one property: kriging, two_step, area_to_point with surveys, or JOB/residual and the like of
    local_adaptation.
    """
    maps: list[Product] = Field(default_factory=list)
    """Rasters made without the samples, which are scored at the same points."""
    sizes: list[Annotated[int, Field(ge=5)]] | None = None
    """The numbers of sites to predict from. By default ten steps up to four fifths of them."""
    repeats: Count = 100
    """Random subsets of each size. Every job gets the same ones."""
    refit: bool = False
    """Fit the variogram again for each subset, which is slow. Else it is kept from all the points, which flatters small
    sizes.
    """
    classes: Product | None = None
    """A class raster or polygon map, by whose classes the scores are given too."""
    breaks: list[float] | None = None
    """Or classes of the observed value that start at these values."""
    tolerance: Positive = 0.02
    """A curve has levelled off where its MAE is within this share of that at the largest size."""


def _learners(parameters: Parameters, inputs: Inputs) -> tuple[dict[str, Learner], dict[str, Any]]:
    found = {}
    made: dict[str, Any] = {}
    for name in parameters.jobs:
        job, _, layer = name.partition("/")
        before, made = made.get("property"), inputs.making_of(name if layer else product_of(job, "prediction"))
        module = method_module(made.pop("method"))
        if not hasattr(module, "learners") or before not in (None, made["property"]):
            raise BisError(f"'{name}' does not map the same property from points as the others. Remove it.")
        own = module.learners(module.Parameters.model_validate(made), inputs, parameters.refit)
        if (learner := own.get("") or own.get(layer.partition("@")[0])) is None:
            raise BisError(f"Name one of the new maps of '{job}': {', '.join(own)}.")
        found[name] = learner
    return found, made


def _as_mapped(column: str, known: pd.DataFrame, asked: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    return asked[column].to_numpy(), np.full(len(asked), np.nan)


def run(parameters: Parameters, inputs: Inputs) -> Result:
    result, random = Result(), np.random.default_rng(parameters.seed)
    learners, made = _learners(parameters, inputs)
    sites = pd.concat([each.rows[_KEY].drop_duplicates() for each in learners.values()])
    sites = (
        sites[sites.groupby(_KEY).site.transform("size") == len(learners)]
        .drop_duplicates()
        .sort_values(_KEY, ignore_index=True)
    )
    unit = None if made.get("points") else inputs.measured(made["property"]).unit
    fixed = {name: inputs.raster(name) for name in parameters.maps}
    for name, raster in fixed.items():
        by = units.required_factor(raster.version.content.unit or unit, unit, made["property"]) if unit else 1.0
        sites[f"map {name}"] = raster.at(positions(sites), inputs.srid) * by
    sites = sites.dropna(ignore_index=True).assign(number=lambda rows: rows.index, kind="all")
    if parameters.classes:
        classes = read_classes(inputs, parameters.classes, inputs.grid(made.get("grid") or made["map"]))
        sites["kind"] = [classes.name(code) if code == code else "no class" for code in classes.at(positions(sites))]
    rows = {name: each.rows.merge(sites, on=_KEY) for name, each in learners.items()}
    for name in fixed:
        rows[name] = next(iter(rows.values()))
        learners[name] = Learner(rows[name], partial(_as_mapped, f"map {name}"))
    sizes = sorted(
        set(parameters.sizes or np.linspace(max(len(sites) * 0.08, 10), len(sites) * 0.8, 10).astype(int).tolist())
    )
    if sizes[-1] > len(sites) - 5:
        raise BisError(
            f"The jobs share {len(sites)} sites, and five must be left to score. Give sizes up to {len(sites) - 5}."
        )

    def trial(task: tuple[int, np.ndarray]) -> list[tuple[object, ...]]:
        size, order = task
        found = []
        for name, learner in learners.items():
            known = order[rows[name].number] < size
            asked = rows[name][~known & rows[name].observed.notna()]
            try:
                predicted, ratios = learner.predict(rows[name][known], asked)
            except BisError:  # a small subset may lack a class, or be constant
                found.append((name, size, "failed", *[np.nan] * 4))
                continue
            errors = predicted - asked.observed.to_numpy()
            kinds = (
                np.digitize(asked.observed, parameters.breaks).astype(str)
                if parameters.breaks
                else asked.kind.to_numpy()
            )
            for kind in dict.fromkeys(["all", *kinds]):
                own = (kinds == kind) | (kind == "all")
                known_ratios = ratios[own][~np.isnan(ratios[own])]
                spread = (known_ratios.mean(), np.median(known_ratios)) if len(known_ratios) else (np.nan, np.nan)
                label = f"class {int(kind) + 1}" if parameters.breaks and kind != "all" else kind
                found.append((name, size, label, np.abs(errors[own]).mean(), errors[own].mean(), *spread))
        return found

    tasks = (
        (size, order) for order in (random.permutation(len(sites)) for _ in range(parameters.repeats)) for size in sizes
    )
    done = progress.track(parallel_map(trial, tasks), "Predicting from subsets", parameters.repeats * len(sizes))
    trials = pd.DataFrame([row for each in done for row in each], columns=["job", "size", "class", *_SCORES])
    if failed := int((trials["class"] == "failed").sum()):
        result.notes.append(
            f"{counted(failed, 'fit')} failed on too small a subset, and are left out. "
            "The column 'repeats' shows where."
        )
    grouped = trials[trials["class"] != "failed"].groupby(["job", "class", "size"])
    table = grouped[_SCORES].mean().assign(mae_sd=grouped.mae.std(), repeats=grouped.size()).reset_index()
    overall = table[table["class"] == "all"].reset_index(drop=True)
    for name, curve in overall.groupby("job"):
        enough = int(
            curve["size"][(curve.mae[::-1].cummax() <= curve.mae.iloc[-1] * (1 + parameters.tolerance))[::-1]].iloc[0]
        )
        result.measure(str(name), curve.iloc[-1][_SCORES].to_dict() | {"levels_off_at": enough})
        result.notes += [f"The curve of {name} has not levelled off by {enough} sites."] * (enough == sizes[-1])
    result.tables["curves"] = Tabular(
        overall,
        "Learning curves",
        units={"mae": unit, "me": unit} if unit else {},
        chart={"x": "size", "y": _SCORES, "series": "job"},
    )
    result.tables["by_class"] = Tabular(table, "Scores by class and sample size")
    return result
