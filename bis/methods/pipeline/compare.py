"""How many samples, and which model: learning curves by the jack-knife (Kerry and others, 3.4.3)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field, ValidationError

from bis import progress
from bis.errors import BisError, counted
from bis.messages import Note
from bis.methods import method_module
from bis.methods.base.circular import refuse_circular
from bis.methods.base.class_areas import read_classes
from bis.methods.base.observed_values import positions
from bis.methods.base.parameters import Count, JobName, Positive, Product, Seeded, product_of
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only
from bis.methods.pipeline.distributions import columns_of
from bis.methods.pipeline.method import MapMethod, Model
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.soil import units
from bis.soil.subjects import Subject
from bis.stats.arrays import Integers, parallel_map
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_KEY = ["survey", "site", "x", "y"]
_SCORES = ["mae", "me", "msdr", "median_sdr"]
_FEWEST_SCORED = 5


class Parameters(Seeded):
    jobs: Annotated[list[JobName], Field(min_length=1)]
    """Jobs that map one property from points. Of a local_adaptation job, name a map, such as JOB/residual."""
    maps: list[Product] = Field(default_factory=list)
    """Rasters made without the samples, which are scored at the same points."""
    sizes: list[Annotated[int, Field(ge=5)]] | None = None
    """The numbers of sites to predict from. By default ten steps up to four fifths of them."""
    repeats: Count = 100
    """The number of random subsets of each size. Every job gets the same ones."""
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
    subject: Subject


class _Score(NamedTuple):
    """A rival's errors in one class of the points, from one subset. `kind` is None if it could not be fitted."""

    job: str
    size: int
    kind: str | None
    mae: float = np.nan
    me: float = np.nan
    msdr: float = np.nan
    median_sdr: float = np.nan


def _refitted(fit: Callable[[Training], Model], layer: str, known: Training, asked: pd.DataFrame) -> pd.DataFrame:
    predicted = fit(known).predict(Places.of(asked))
    checked = predicted.alternatives().get(layer, predicted).against(columns_of(asked))
    return pd.DataFrame(checked, index=asked.index)


def _as_mapped(column: str, known: Training, asked: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"predicted": asked[column]})


def _main_product(inputs: Inputs, job: str) -> str:
    kriged = product_of(job, "prediction")
    return kriged if inputs.has(kriged) else product_of(job, "mean")


def _keys_behind(inputs: Inputs, product: str) -> Any:
    """The keys of a job that makes just this product, with the depth that it has."""
    keys, settled = inputs.making_of(product), inputs.settled_for(product)
    parameters_class = method_module(keys["method"]).Parameters
    keys = {name: setting for name, setting in keys.items() if name != "method"}
    if keys.get("depths"):
        keys |= {"depths": None, "depth": settled["depth"]}
    try:
        return parameters_class.model_validate(keys)
    except ValidationError as error:
        fault = error.errors()[0]
        cause = str(fault.get("ctx", {}).get("error", fault["msg"]))
        raise BisError(cause, f"Correct the job that made '{product}', and run it again.") from error


def _jobs_as_rivals(parameters: Parameters, inputs: Inputs) -> dict[str, _Rival]:
    rivals: dict[str, _Rival] = {}
    for name in parameters.jobs:
        job, _, layer = name.partition("/")
        method = _keys_behind(inputs, name if layer else _main_product(inputs, job))
        training = method.read(inputs, Result()) if isinstance(method, MapMethod) else None
        if training is None or any(rival.training.measured != training.measured for rival in rivals.values()):
            raise BisError(f"'{name}' does not map the same property from points as the others.", "Remove it.")
        layer = layer.partition("@")[0]
        if method.alternatives and layer not in ("mean", *method.alternatives):
            raise BisError(
                f"'{job}' makes several maps.",
                f"Name one of the new maps of '{job}': {', '.join(method.alternatives)}.",
            )
        if not len(training.rows):
            raise BisError(
                f"Without surveys, '{name}' does not depend on the sample.", "Name its 'prediction' under maps."
            )
        fit = partial(method.refit, method.fit(training), keep_variogram=False)
        rivals[name] = _Rival(training, partial(_refitted, fit, layer), method.subject(training, inputs))
    return rivals


def _rivals(parameters: Parameters, inputs: Inputs, result: Result) -> dict[str, _Rival]:
    """The jobs and the fixed maps, each with the sites that all share. Those have a `number` and a class, `kind`."""
    rivals = _jobs_as_rivals(parameters, inputs)
    refuse_circular(inputs, parameters.maps)
    sites = pd.concat([rival.training.rows[_KEY].drop_duplicates() for rival in rivals.values()])
    is_shared = sites.groupby(_KEY).site.transform("size") == len(rivals)
    sites = sites[is_shared].drop_duplicates().sort_values(_KEY)
    first = rivals[parameters.jobs[0]]
    measured = first.training.measured
    for name in parameters.maps:
        raster = inputs.raster(name)
        factor = units.required_factor(raster.version.content.unit or measured.unit, measured.unit, measured.name)
        sites[f"map {name}"] = raster.at(positions(sites), inputs.srid) * factor
        rivals[name] = replace(first, predict=partial(_as_mapped, f"map {name}"))
    sites = sites.dropna(ignore_index=True).assign(number=lambda rows: rows.index, kind="all")
    if parameters.classes:
        classes = read_classes(inputs, parameters.classes, first.training.surface.grid)
        sites["kind"] = ["no class" if np.isnan(code) else classes.name(code) for code in classes.at(positions(sites))]
    return {
        name: replace(rival, training=replace(rival.training, rows=rival.training.rows.merge(sites, on=_KEY)))
        for name, rival in rivals.items()
    }


def _trial(rivals: dict[str, _Rival], breaks: list[float], subset: tuple[int, Integers]) -> list[_Score]:
    """Each rival's scores, overall and by class, when the first `size` sites in a random order predict the others."""
    size, order = subset
    scores = []
    for name, rival in rivals.items():
        rows = rival.training.rows
        is_known = order[rows.number] < size
        asked = rows[~is_known & rival.training.is_scored]
        try:
            checked = rival.predict(rival.training.part(is_known), asked).reindex(columns=["predicted", "ratio"])
        except BisError:  # a small subset may lack a class, or be constant
            scores.append(_Score(name, size, None))
            continue
        predicted = checked.predicted.clip(*rival.training.measured.bounds)
        observed = asked.observed.fillna(predicted.clip(asked.lower, asked.upper))
        errors = (predicted - observed).to_numpy()
        kinds = np.char.add("class ", (np.digitize(observed, breaks) + 1).astype(str)) if breaks else asked.kind
        for kind in dict.fromkeys(["all", *kinds]):
            in_class = np.asarray(kinds == kind) | (kind == "all")
            mae, me = np.abs(errors[in_class]).mean(), errors[in_class].mean()
            ratios = checked.ratio[in_class & asked.observed.notna()].dropna()
            scores.append(_Score(name, size, kind, mae, me, ratios.mean(), ratios.median()))
    return scores


def _sizes(parameters: Parameters, site_count: int) -> list[int]:
    ten_steps = np.linspace(max(site_count * 0.08, 10), site_count * 0.8, 10).astype(int).tolist()
    sizes = sorted(set(parameters.sizes or ten_steps))
    largest = site_count - _FEWEST_SCORED
    if sizes[-1] > largest:
        raise BisError(
            f"The jobs share {site_count} sites, and five must be left to score.", f"Give sizes up to {largest}."
        )
    return sizes


def _mean_scores(scores: list[_Score], result: Result) -> pd.DataFrame:
    """The scores by job, class and size, averaged over the subsets."""
    trials = pd.DataFrame(scores, columns=["job", "size", "class", *_SCORES])
    has_failed = trials["class"].isna()
    if has_failed.any():
        result.notes.append(
            Note(
                f"{counted(has_failed.sum(), 'fit')} failed on too small a subset, and are left out.",
                "The column 'repeats' shows where.",
            )
        )
    grouped = trials[~has_failed].groupby(["job", "class", "size"])
    return grouped[_SCORES].mean().assign(mae_sd=grouped.mae.std(), repeats=grouped.size()).reset_index()


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Predict each job's points from random subsets of them, and draw its error against the subset's size."""
    result = Result()
    rivals = _rivals(parameters, inputs, result)
    first = rivals[parameters.jobs[0]]
    rows, unit = first.training.rows, first.training.measured.unit
    site_count = rows.number.nunique()
    sizes = _sizes(parameters, site_count)
    if inexact := int((rows.lower < rows.upper).sum()):
        result.notes.append(
            Note(
                f"{counted(inexact, 'interval or censored observation')} count as no error where a prediction lies "
                "within their limits, and are left out of the deviation ratios."
            )
        )

    random = np.random.default_rng(parameters.seed)
    orders = (random.permutation(site_count) for _ in range(parameters.repeats))
    subsets = ((size, order) for order in orders for size in sizes)
    trials = parallel_map(partial(_trial, rivals, sorted(parameters.breaks or ())), subsets)
    trials = progress.track(trials, "Predicting from subsets", parameters.repeats * len(sizes))
    by_class = _mean_scores([score for trial in trials for score in trial], result)

    curves = by_class[by_class["class"] == "all"].reset_index(drop=True)
    for name, curve in curves.groupby("job"):
        largest = curve.iloc[-1]
        worst_from_here = curve.mae[::-1].cummax()[::-1]
        enough = int(curve["size"][worst_from_here <= largest.mae * (1 + parameters.tolerance)].iloc[0])
        result.measure(str(name), {score: largest[score] for score in _SCORES} | {"levels_off_at": enough})
        result.summary.append(
            f"With {largest['size']:,} sites, {name} is off by {amount(largest.mae, unit)} on average."
        )
        if enough == sizes[-1]:
            result.notes.append(Note(f"The curve of {name} has not levelled off by {enough} sites."))
    chart = {"x": "size", "y": _SCORES, "series": "job"}
    result.tables["curves"] = Tabular(curves, "Learning curves", units={"mae": unit, "me": unit}, chart=chart)
    result.tables["by_class"] = Tabular(by_class, "Scores by class and sample size")
    result.about(first.subject)
    return result
