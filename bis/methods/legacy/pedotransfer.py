"""Estimate a property in the layers that lack it, by a function that is fitted, published or given as a formula."""

from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from bis.errors import BisError, TooLittleDataError, counted, listing
from bis.messages import Note
from bis.methods.algebra.expressions import evaluated, names_in, parsed
from bis.methods.base.cores import LAYER, SHARED, SITE, without_particle_densities
from bis.methods.base.parameters import Keys, Names
from bis.methods.base.result import Result, amount
from bis.methods.base.rules import Only, Rules
from bis.methods.legacy.analysed_layers import HALF_COVERED, over_layers, read_layers, with_inputs
from bis.soil import units
from bis.soil.catalogue import BUILT_IN
from bis.soil.properties import Property
from bis.soil.published_functions import CARBON_IN_ORGANIC_MATTER, PUBLISHED, USUAL_INPUTS, PublishedFunction
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats
from bis.stats.legacy.pedotransfer import Estimates, FittedFunction, terms_of
from bis.stats.trends.learners import folds_of
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

FEWEST_SITES = 10
"""So many sites with measured values are needed to fit a function, or to tell the errors of a given one."""
_ASSUMED_SD, _ASSUMED_SHARED_SD = 0.15, 0.10
_Share = Annotated[float, Field(ge=0, le=2)]


class Parameters(Keys):
    """What is estimated, and by which function."""

    property: str
    """What is estimated. Bulk density, organic carbon and available water need no other key."""
    inputs: Names | None = None
    """Fit a function of these properties to the layers that were measured. A layer needs only the first of them.
    "depth" is the middle of the layer.
    """
    function: Literal["adams", "hollis", "ruehlmann_koerschens", "pribyl", "van_bemmelen", "saxton_rawls"] | None = None
    """A published function: the first three for bulk density, two for organic carbon, and one for available water."""
    expression: str | None = None
    """A formula of other properties and of depth, each in its own unit, such as "1.6 - 0.01 * organic_carbon"."""
    surveys: Names | None = None
    """The surveys to fit to and to fill. By default all."""
    relative_sd: _Share | None = None
    """The formula's error in one layer, as a share of the value. By default the measured layers show it."""
    relative_shared_sd: _Share | None = None
    """Likewise, the error that all its values have in common."""

    rules: ClassVar[Rules] = (
        Only("relative_sd", "relative_shared_sd").when(
            "with `function` or `expression`", lambda keys: keys.function or keys.expression
        ),
    )

    @model_validator(mode="after")
    def _one_function(self) -> Self:
        if self.property in (self.inputs or ()):
            raise ValueError(f"{self.property} cannot be estimated from itself. Remove it from inputs.")
        return self.one_of("inputs", "function", "expression", required=self.property not in USUAL_INPUTS)


@dataclass(frozen=True)
class _Outcome:
    """The layers that lacked the property with their `estimates`, and the measured ones as they were `tested`."""

    lacking: pd.DataFrame
    estimates: Estimates
    tested: pd.DataFrame
    in_words: str


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Estimate each layer that has the inputs and lacks the property, and test the function on those that have both."""
    result = Result()
    request = {"property": parameters.property, "surveys": parameters.surveys}
    published = _published_for(parameters)
    if published and not inputs.has_property(parameters.property) and parameters.property == published.property:
        measured, observed = Property(published.property, published.unit, 0.0), None
    else:
        measured = inputs.measured(parameters.property)
        observed = read_layers(inputs, measured.name, measured.unit, request, result)
        if measured.name == "bulk_density":
            observed = without_particle_densities(observed, measured.unit, result)

    def layers_with(names: list[str], as_published: bool) -> pd.DataFrame:
        layers = with_inputs(inputs, names, request, result, as_published)
        if observed is None:
            return layers.assign(observed=np.nan, coverage=0.0)
        over = over_layers(layers, observed, same_visit=True)
        return layers.assign(observed=over.value.where(over.coverage >= HALF_COVERED), coverage=over.coverage)

    outcome = None
    if parameters.inputs:
        outcome = _fitted(layers_with(parameters.inputs, False), parameters.inputs, measured, inputs, result)
    elif not (parameters.function or parameters.expression) and observed is not None:
        names = USUAL_INPUTS[measured.name]
        layers = layers_with(names, True)
        if _site_count(layers[layers.observed.notna()]) >= FEWEST_SITES:
            outcome = _fitted(layers, names, measured, None, result)
    if outcome is None:
        formula = _formula(parameters, published, measured)
        names = sorted(names_in(parsed(formula.formula)), key=lambda name: (name != "organic_carbon", name))
        outcome = _by_formula(layers_with(names, published is not None), formula, measured, parameters, result)
    result.notes = list(dict.fromkeys(result.notes))
    _add_estimates(outcome, measured, observed, result)
    _add_test(outcome, measured, result)
    result.about(Subject(measured.name))
    return result


def _site_count(layers: pd.DataFrame) -> int:
    return len(layers[SITE].drop_duplicates())


def _published_for(keys: Parameters) -> PublishedFunction | None:
    """The function that is named, or that serves if too few layers were measured to fit one."""
    if keys.inputs or keys.expression:
        return None
    if not keys.function:
        return next(function for function in PUBLISHED.values() if function.property == keys.property)
    function = PUBLISHED[keys.function]
    if function.property != keys.property and {function.property, keys.property} & BUILT_IN.keys():
        raise BisError(f"The function {keys.function} gives {function.property}, not {keys.property}.", "Change one.")
    return function


def _formula(keys: Parameters, published: PublishedFunction | None, measured: Property) -> PublishedFunction:
    if published:
        return published
    if measured.name in names_in(parsed(keys.expression or "")):
        raise BisError(f"{measured.name} cannot be estimated from itself.", "Remove it from the expression.")
    source = f"the formula {keys.expression}"
    return PublishedFunction(
        measured.name, measured.unit, keys.expression or "", source, _ASSUMED_SD, _ASSUMED_SHARED_SD
    )


def _fitted(
    layers: pd.DataFrame, names: list[str], measured: Property, in_units_of: Inputs | None, result: Result
) -> _Outcome:
    """Fit a function, and cross-validate it by site. The inputs are `in_units_of` a database, or else as built in."""
    is_measured, lacks = layers.observed.notna().to_numpy(), (layers.coverage < 1).to_numpy()
    if (site_count := _site_count(layers[is_measured])) < FEWEST_SITES:
        raise TooLittleDataError(
            f"{measured.name} and {names[0]} were both measured at {counted(site_count, 'site')}, and a fitted "
            f"function needs {FEWEST_SITES}.",
            "Name a published function, or give an expression.",
        )
    used = [name for name in names if layers[name][is_measured].nunique() > 1]
    if in_units_of and (idle := [name for name in names if name not in used]):
        result.notes.append(Note(f"Not used, as the measured layers do not differ in it: {listing(idle)}."))
    terms, kinds = terms_of(layers[used].to_numpy(float), layers[["x", "y"]].to_numpy(float))
    prior = _prior(layers, measured, in_units_of)
    sites = layers.groupby(SITE).ngroup().to_numpy()
    values = layers.observed.to_numpy(float)
    function = FittedFunction.fit(
        terms[is_measured], kinds, values[is_measured], prior[is_measured], sites[is_measured], sites.max() + 1
    )

    folds = folds_of(function.sites, 0)
    predicted, sd = np.empty((2, len(folds)))
    for fold in np.unique(folds):
        held = folds == fold
        held_out = function.without(held).predict(function.terms[held], prior[is_measured][held], function.sites[held])
        predicted[held], sd[held] = held_out.value, _total_sd(held_out)

    if used and lacks.any():
        _note_unlike(layers[used[0]][is_measured], layers[used[0]][lacks], used[0], result)
    asked = lacks if lacks.any() else is_measured
    estimates = function.predict(terms[asked], prior[asked], sites[asked])
    result.model["sds"] = dict(zip(("slope", "bend", "region", "site", "layer"), function.sds.tolist(), strict=True))
    in_words = f"a function of {listing(used) or 'the region'} that was fitted at {counted(site_count, 'site')}"
    tested = layers[is_measured].assign(predicted=predicted, sd=sd)
    return _Outcome(layers[lacks], _take(estimates, lacks[asked]), tested, in_words)


def _prior(layers: pd.DataFrame, measured: Property, in_units_of: Inputs | None) -> Floats:
    """What a fitted function falls back on. For bulk density that is Adams's curve, which also holds for peat."""
    for name, carbon_share in (("organic_carbon", 1), ("organic_matter", CARBON_IN_ORGANIC_MATTER)):
        if measured.name == "bulk_density" and name in layers and layers[name].notna().all():
            unit = in_units_of.measured(name).unit if in_units_of else "g/kg"
            carbon = layers[name].to_numpy(float) * carbon_share * units.required_factor(unit, "g/kg", name)
            return evaluated(parsed(PUBLISHED["adams"].formula), {"organic_carbon": carbon})
    return np.ones(len(layers))


def _note_unlike(fitted_to: pd.Series, asked: pd.Series, name: str, result: Result) -> None:
    """Say if the measured layers are not like those that are estimated."""
    beyond = float((~asked.between(fitted_to.min(), fitted_to.max())).mean())
    result.metrics["layers.share_beyond"] = beyond
    if abs(asked.mean() - fitted_to.mean()) > asked.std() / 4 or beyond > 0.1:
        result.notes.append(
            Note(
                f"The measured layers have a mean {name} of {amount(fitted_to.mean())}, and the others of "
                f"{amount(asked.mean())}; {beyond:.0%} of those lie beyond the measured range. The function's shared "
                "error is larger where few were measured."
            )
        )


def _by_formula(
    layers: pd.DataFrame, function: PublishedFunction, measured: Property, keys: Parameters, result: Result
) -> _Outcome:
    """Apply a formula as it is. The measured layers only tell its errors."""
    tree = parsed(function.formula)
    factor = units.required_factor(function.unit, measured.unit, measured.name)
    columns = {name: layers[name].to_numpy(float) for name in sorted(names_in(tree))}
    value = evaluated(tree, columns) * factor
    from_inputs = np.zeros(len(layers))
    for name, column in columns.items():
        moved = evaluated(tree, columns | {name: column + np.sqrt(layers[f"{name}_variance"].to_numpy(float))})
        from_inputs += np.nan_to_num(moved * factor - value, posinf=0, neginf=0) ** 2

    has_value = np.isfinite(value)
    lacks = (layers.coverage < 1).to_numpy()
    if (unfilled := lacks & ~has_value).any():
        result.notes.append(
            Note(
                f"{counted(unfilled.sum(), 'layer')} ({listing(layers.site[unfilled].unique(), 5)}) got no estimate, "
                f"as {listing(columns)} are not all known there or give the formula no value."
            )
        )
    tested = layers.assign(predicted=value)[has_value & layers.observed.notna()]
    own_sd, shared_sd = _relative_errors(tested, function, keys, result)
    variance = (own_sd * value) ** 2 + from_inputs
    estimates = Estimates(value, variance, (own_sd * value) ** 2 / 2, (shared_sd * value)[:, None])
    result.model["formula"] = function.formula
    result.metrics |= {"relative_sd": own_sd, "relative_shared_sd": shared_sd}
    tested = tested.assign(sd=np.hypot(own_sd, shared_sd) * tested.predicted.abs())
    return _Outcome(layers[lacks & has_value], _take(estimates, lacks & has_value), tested, function.source)


def _relative_errors(
    tested: pd.DataFrame, function: PublishedFunction, keys: Parameters, result: Result
) -> tuple[float, float]:
    """A formula's error in one layer and its shared error, as shares. A bias is not taken out, so it is shared."""
    own_sd, shared_sd = function.relative_sd, function.relative_shared_sd
    if _site_count(tested) >= FEWEST_SITES and tested.predicted.sum():
        bias = float(tested.observed.sum() / tested.predicted.sum() - 1)
        misses = tested.observed - (1 + bias) * tested.predicted
        by_site = misses.groupby([tested.survey, tested.site]).sum()
        se_of_bias = float(np.linalg.norm(by_site) / abs(tested.predicted.sum()))
        own_sd = float(np.linalg.norm(misses) / np.linalg.norm(tested.predicted))
        shared_sd = float(np.hypot(bias, se_of_bias))
        if abs(bias) > max(3 * se_of_bias, 0.02):
            result.notes.append(
                Note.warning(
                    f"the measured values are {abs(bias):.0%} {'higher' if bias > 0 else 'lower'} than the formula "
                    "gives. That counts as an error which all the estimates share.",
                    "Give inputs in its place, to fit a function.",
                )
            )
    elif keys.relative_sd is None or keys.relative_shared_sd is None:
        result.notes.append(
            Note(
                f"Fewer than {FEWEST_SITES} sites can test the function for {function.property}. Unless given, "
                f"its errors are taken to be {own_sd:.0%} in a layer, and {shared_sd:.0%} in all layers alike.",
                f"Measure {function.property} at some more sites.",
            )
        )
    return (
        own_sd if keys.relative_sd is None else keys.relative_sd,
        shared_sd if keys.relative_shared_sd is None else keys.relative_shared_sd,
    )


def _take(estimates: Estimates, chosen: np.ndarray) -> Estimates:
    return replace(estimates, **{name: column[chosen] for name, column in vars(estimates).items()})


def _total_sd(estimates: Estimates) -> Floats:
    return np.sqrt(estimates.variance + np.sum(estimates.shared**2, axis=1))


def _add_estimates(outcome: _Outcome, measured: Property, observed: pd.DataFrame | None, result: Result) -> None:
    """The tables `values` and, with the measured layers, `completed`."""
    estimates = outcome.estimates
    within_bounds = np.clip(estimates.value, *measured.bounds)
    if clipped := int(np.sum(within_bounds != estimates.value)):
        result.notes.append(
            Note.warning(
                f"{counted(clipped, 'estimate')} fell outside what {measured.name} can be, and were set to its bound.",
                "Check the units that the formula expects.",
            )
        )
    shared = np.zeros((len(within_bounds), len(SHARED)))
    shared[:, : estimates.shared.shape[1]] = estimates.shared
    values = outcome.lacking[[*LAYER, "x", "y"]].assign(
        predicted=within_bounds,
        variance=estimates.variance,
        core_variance=estimates.site_variance,
        calibration_sd=shared[:, 0],
        **dict(zip(SHARED, shared.T, strict=True)),
    )

    def table(rows: pd.DataFrame, column: str, title: str, **facts: bool) -> Tabular:
        rows = rows.assign(observed_on=rows.observed_on.dt.strftime("%Y-%m-%d")).reset_index(drop=True)
        stated = {"value": column, "property": measured.name, "is_of_profiles": True} | facts
        return Tabular(rows, title, units={column: measured.unit}, facts=stated)

    result.tables["values"] = table(values, "predicted", f"Estimates of {measured.name}", fills=True)
    if observed is not None and len(observed):
        filled = values[outcome.lacking.coverage < HALF_COVERED].rename(columns={"predicted": "value"})
        both = pd.concat([observed.assign(is_estimated=False), filled.assign(is_estimated=True)])
        both = both.drop(columns=SHARED).sort_values(LAYER).fillna({"core_variance": 0.0, "calibration_sd": 0.0})
        result.tables["completed"] = table(both, "value", f"{measured.name}, as measured or else estimated")
    result.measure("layers", {"estimated": len(values), "measured": len(outcome.tested)})
    result.summary.append(
        f"Estimated {measured.name} in {counted(len(values), 'layer')} of {counted(_site_count(values), 'site')}, by "
        f"{outcome.in_words}."
    )


def _add_test(outcome: _Outcome, measured: Property, result: Result) -> None:
    """The table `cross_validation` and its scores. A formula has seen none of the layers, so all of them test it."""
    tested = outcome.tested
    if not len(tested):
        return
    errors = tested.predicted - tested.observed
    scores = {
        "n": len(tested),
        "me": errors.mean(),
        "mae": errors.abs().mean(),
        "rmse": np.sqrt(np.mean(errors**2)),
        "coverage": np.mean(errors.abs() <= 1.645 * tested.sd),
    }
    if spread := np.var(tested.observed):
        scores["r2"] = 1 - np.mean(errors**2) / spread
    result.measure("cv", scores)
    result.tables["cross_validation"] = Tabular(
        tested[[*SITE, "x", "y", "top_cm", "bottom_cm", "observed", "predicted"]].reset_index(drop=True),
        "Each measured layer, estimated without its site",
        chart={"x": "observed", "y": ["predicted"], "scatter": True},
    )
    result.summary.append(
        f"In {counted(len(tested), 'measured layer')} that it had not seen, it was off by "
        f"{amount(scores['mae'], measured.unit)} on average."
    )
