"""How many samples, and which model: learning curves by the jack-knife (Kerry and others, 3.4.3)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, ValidationError

from bis import progress
from bis.errors import BisError, counted
from bis.methods import method_module
from bis.methods.base.circular import refuse_circular
from bis.methods.base.class_areas import read_classes
from bis.methods.base.observed_values import positions
from bis.methods.base.parameters import Count, JobName, Positive, Product, Seeded, product_of
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only
from bis.methods.pipeline.method import MapMethod, Model
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.soil import units
from bis.stats.arrays import Integers, parallel_map
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_KEY = ["survey", "site", "x", "y"]
_SCORES = ["mae", "me", "msdr", "median_sdr"]


class Parameters(Seeded):
    jobs: Annotated[list[JobName], Field(min_length=1)]
    """Jobs that map one property from points. Of a local_adaptation job, name a map, such as JOB/residual."""
    maps: list[Product] = Field(default_factory=list)
    """Rasters made without the samples, which are scored at the same points."""
    sizes: list[Annotated[int, Field(ge=5)]] | None = None
    """The numbers of sites to predict from. By default ten steps up to four fifths of them."""
    repeats: Count = 100
    """The number of random subsets of each size. Every job gets the same ones."""
    refit: bool = True
    """Fit the variogram again for each subset. False keeps that of all the points, as if it were known beforehand."""
    classes: Product | None = None
    """A class raster or polygon map. The scores are also given for each of its classes."""
    breaks: list[float] | None = None
    """In place of `classes`: the values at which classes of the observed value start."""
    tolerance: Positive = 0.02
    """A curve has levelled off where its MAE is within this share of that at the largest size."""

    rules = (
        Only("breaks").without("classes"),
        Only("tolerance").when("with more than one size", lambda keys: len(set(keys.sizes or ())) != 1),
    )


@dataclass(frozen=True)
class _Rival:
    """A job's training data, and a function that predicts some of its points from a part of it."""

    training: Training
    predict: Callable[[Training, pd.DataFrame], pd.DataFrame]


def _refitted(fit: Callable[[Training], Model], layer: str, known: Training, asked: pd.DataFrame) -> pd.DataFrame:
    found = fit(known).predict(Places.of(asked))
    return found.alternatives().get(layer, found).against(asked)


def _as_mapped(column: str, known: Training, asked: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"predicted": asked[column]})


def _main_product(inputs: Inputs, job: str) -> str:
    kriged = product_of(job, "prediction")
    return kriged if inputs.has(kriged) else product_of(job, "mean")


def _keys_behind(inputs: Inputs, product: str) -> Any:
    made = inputs.settled_for(product)
    made |= {"depths": None} if made.pop("suffix") else {}
    made |= {"transform": "log"} if made.get("transform") == "log1p" else {}  # what "log" becomes if there are zeros
    try:
        return method_module(made.pop("method")).Parameters.model_validate(made)
    except ValidationError as error:
        cause = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise BisError(f"Correct the job that made '{product}', and run it again. {cause}") from error


def _rivals(parameters: Parameters, inputs: Inputs, result: Result) -> dict[str, _Rival]:
    """The jobs and the fixed maps, each with the sites that all share. Those have a `number` and a class, `kind`."""
    rivals: dict[str, _Rival] = {}
    can_refit = False
    for name in parameters.jobs:
        job, _, layer = name.partition("/")
        method = _keys_behind(inputs, name if layer else _main_product(inputs, job))
        training = method.read(inputs, Result()) if isinstance(method, MapMethod) else None
        if training is None or any(each.training.measured != training.measured for each in rivals.values()):
            raise BisError(f"'{name}' does not map the same property from points as the others. Remove it.")
        if (layer := layer.partition("@")[0]) not in ("mean", *method.alternatives) and method.alternatives:
            raise BisError(f"Name one of the new maps of '{job}': {', '.join(method.alternatives)}.")
        if not len(training.rows):
            raise BisError(
                f"Without surveys, '{name}' does not depend on the sample. Name its 'prediction' under maps."
            )
        fit = partial(method.refit, method.fit(training), keep_variogram=not parameters.refit)
        rivals[name] = _Rival(training, partial(_refitted, fit, layer))
        can_refit |= method.can_keep_variogram()
    if not (parameters.refit or can_refit):
        result.notes.append("refit has no effect here, as none of the jobs fits a variogram. Remove it.")
    refuse_circular(inputs, parameters.maps)
    sites = pd.concat([each.training.rows[_KEY].drop_duplicates() for each in rivals.values()])
    sites = sites[sites.groupby(_KEY).site.transform("size") == len(rivals)].drop_duplicates().sort_values(_KEY)
    first = rivals[parameters.jobs[0]].training
    for name in parameters.maps:
        raster, measured = inputs.raster(name), first.measured
        factor = units.required_factor(raster.version.content.unit or measured.unit, measured.unit, measured.name)
        sites[f"map {name}"] = raster.at(positions(sites), inputs.srid) * factor
        rivals[name] = _Rival(first, partial(_as_mapped, f"map {name}"))
    sites = sites.dropna(ignore_index=True).assign(number=lambda rows: rows.index, kind="all")
    if parameters.classes:
        classes = read_classes(inputs, parameters.classes, first.surface.grid)
        sites["kind"] = ["no class" if np.isnan(code) else classes.name(code) for code in classes.at(positions(sites))]
    return {
        name: replace(each, training=replace(each.training, rows=each.training.rows.merge(sites, on=_KEY)))
        for name, each in rivals.items()
    }


def _trial(rivals: dict[str, _Rival], breaks: list[float] | None, task: tuple[int, Integers]) -> list[tuple]:
    """Each rival's scores, overall and by class, when the first `size` sites in a random order predict the others."""
    (size, order), found, breaks = task, [], sorted(breaks or ())
    for name, rival in rivals.items():
        rows = rival.training.rows
        known = order[rows.number] < size
        asked = rows[~known & rival.training.is_scored]
        try:
            checked = rival.predict(rival.training.part(known), asked).reindex(columns=["predicted", "ratio"])
        except BisError:  # a small subset may lack a class, or be constant
            found.append((name, size, "failed", *[np.nan] * 4))
            continue
        predicted = checked.predicted.clip(*rival.training.measured.bounds)
        observed = asked.observed.fillna(predicted.clip(asked.lower, asked.upper))
        errors = (predicted - observed).to_numpy()
        kinds = np.char.add("class ", (np.digitize(observed, breaks) + 1).astype(str)) if breaks else asked.kind
        for kind in dict.fromkeys(["all", *kinds]):
            own = np.asarray(kinds == kind) | (kind == "all")
            ratios = checked.ratio[own & asked.observed.notna()].dropna()
            found.append(
                (name, size, kind, np.abs(errors[own]).mean(), errors[own].mean(), ratios.mean(), ratios.median())
            )
    return found


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Predict each job's points from random subsets of them, and draw its error against the subset's size."""
    result, random = Result(), np.random.default_rng(parameters.seed)
    rivals = _rivals(parameters, inputs, result)
    first = rivals[parameters.jobs[0]].training
    count, unit = first.rows.number.nunique(), first.measured.unit
    sizes = sorted(set(parameters.sizes or np.linspace(max(count * 0.08, 10), count * 0.8, 10).astype(int).tolist()))
    if sizes[-1] > count - 5:
        raise BisError(f"The jobs share {count} sites, and five must be left to score. Give sizes up to {count - 5}.")
    if inexact := int((first.rows.lower < first.rows.upper).sum()):
        result.notes.append(
            f"{counted(inexact, 'interval or censored observation')} count as no error where a prediction lies within "
            "their limits, and are left out of the deviation ratios."
        )
    orders = (random.permutation(count) for _ in range(parameters.repeats))
    done = parallel_map(
        partial(_trial, rivals, parameters.breaks), ((size, order) for order in orders for size in sizes)
    )
    done = progress.track(done, "Predicting from subsets", parameters.repeats * len(sizes))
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
        last, worst_from_here = curve.iloc[-1], curve.mae[::-1].cummax()[::-1]
        enough = int(curve["size"][worst_from_here <= last.mae * (1 + parameters.tolerance)].iloc[0])
        result.measure(str(name), last[_SCORES].to_dict() | {"levels_off_at": enough})
        result.summary.append(f"With {last['size']:,} sites, {name} is off by {amount(last.mae, unit)} on average.")
        if enough == sizes[-1]:
            result.notes.append(f"The curve of {name} has not levelled off by {enough} sites.")
    chart = {"x": "size", "y": _SCORES, "series": "job"}
    result.tables["curves"] = Tabular(overall, "Learning curves", units={"mae": unit, "me": unit}, chart=chart)
    result.tables["by_class"] = Tabular(table, "Scores by class and sample size")
    return result
