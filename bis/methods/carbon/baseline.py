"""An area's mean and total by design-based, model-assisted and model-based inference (Viscarra Rossel et al. 2016,
2.6).
"""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from bis.errors import BisError
from bis.methods.base.circular import refuse_circular
from bis.methods.base.observed_values import positions
from bis.methods.base.parameters import Product, product_of
from bis.methods.base.point_sources import OF_OBSERVATIONS, read_either
from bis.methods.base.result import Layer, Rasters, Result, amount
from bis.methods.geostatistics import kriging
from bis.methods.geostatistics.variograms import VariogramKeys
from bis.methods.pipeline.cross_validation import cross_validate
from bis.methods.pipeline.surface import Places, read_surface, usable_cells
from bis.methods.pipeline.training import Training, with_values
from bis.methods.sampling.samples import SampleKeys, made_up, note_depths_and_years, read_sample
from bis.stats.arrays import Floats, chunks, parallel_map
from bis.stats.geostatistics.area_means import area_mean
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import Transform, backward, forward
from bis.stats.sampling.estimators import Estimate
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_INFERENCES = {"design": "design-based", "assisted": "model-assisted", "model": "model-based"}
_Found = dict[str, tuple[Estimate, float, float]]
"""For each kind of inference: the estimate with its whole error, the variance from measuring, and the area in ha."""


class Parameters(SampleKeys):
    grid: Product
    """The raster whose cells with data are the area."""
    points: Product | None = None
    """A stock job's points."""
    property: str | None = None
    """An observed property, in place of `points`."""
    covariates: list[Product] = Field(default_factory=list)
    """Continuous rasters for the regression estimator and the drift, such as a cubist_map's prediction."""
    variogram: VariogramKeys = VariogramKeys(model="exponential")
    """The variogram of the residuals from the drift."""

    rules = (OF_OBSERVATIONS,)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        return self.one_of("points", "property")


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Estimate the mean and the total in each of the three ways that the data allows."""
    result, names = Result(), parameters.covariates
    surface = read_surface(inputs, parameters.grid, names, result)
    if surface.categorical & set(names):
        raise BisError(
            "The regression estimator takes continuous covariates. Make a cubist_map from the classes, and name that."
        )
    rows, measured = read_either(
        inputs, parameters, parameters.points, parameters.property, [parameters.survey], result
    )
    note_depths_and_years(rows, parameters, result)
    rows = with_values(rows, measured, "none", result)
    if (rows.low < rows.high).any():
        result.notes.append(
            "In the design-based and assisted estimates, intervals and limits count as their expected value, with "
            "their variance as measuring error."
        )
    placed = _cross_validated(parameters, inputs, surface.attach(rows, names, result))
    usable, cells, counts = usable_cells(surface.read(names))
    if not usable.any():
        raise BisError("No cell of the grid has all the covariates. Check that the rasters overlap.")
    if counts["no_covariate"]:
        result.notes.append(f"{counts['no_covariate']:,} cells lack a covariate, and are no part of the area.")
    mapped_ha = float(usable.sum()) * surface.grid.cell_area / 1e4
    found = _by_design(
        parameters, inputs, rows, placed, np.array([each.mean() for each in cells.values()]), mapped_ha, result
    )

    training, where = Training(placed, measured, surface), np.nonzero(usable)
    keys = parameters.model_dump(include={"grid", "covariates", "variogram"})
    drift = kriging.Parameters(property=measured.name, **keys)
    fitted = drift.fit(training)
    model = fitted.spatial
    places = Places(surface.grid.centres(*where), cells, surface.lattice)
    parts = list(parallel_map(lambda part: model.predict(places.take(part)), chunks(len(places), 2**16)))
    mapped = Prediction(*np.hstack([(each.mean, each.variance) for each in parts]))
    block = area_mean(model.kriging, "none", surface.grid, (where[0], where[1]), model.matrix(places), mapped)
    found["model"] = Estimate(block.mean, block.se, len(placed) - len(names) - 1), block.measurement_variance, mapped_ha
    model.record(result, "", measured.name)
    cross_validate(drift, fitted, training, result)
    checked = result.tables["cross_validation"].frame
    result.metrics["cv.correlation"] = checked.predicted.corr(checked.observed)

    calibration, accuracy = training.calibration_sd**2, result.summary.pop()
    table = pd.DataFrame([_row(name, *each, calibration) for name, each in found.items()])
    for row in table.to_dict("records"):
        names = ["mean", "se", "lower", "upper", "total", "total_se", "detectable_change", "adjusted_se"]
        result.measure(row["inference"], {name: row[name] for name in names})
        mean, lower, upper = (amount(row[name], measured.unit) for name in ("mean", "lower", "upper"))
        result.summary.append(
            f"The {_INFERENCES[row['inference']]} mean is {mean}, with 95% limits of {lower} and {upper}."
        )
    result.summary.append(accuracy)  # the mean is the answer, and comes first
    result.tables["table"] = Tabular(
        table, f"Mean and total of {measured.name}", units={"mean": measured.unit, "total": f"{measured.unit} ha"}
    )
    grids = np.full((2, *usable.shape), np.nan, np.float32)
    grids[:, usable] = np.clip(mapped.mean, *measured.bounds), np.sqrt(mapped.variance * model.widening + calibration)
    mean_layer = Layer(f"{measured.name}, kriged with external drift", measured.unit, uncertainty=("sd",))
    sd_layer = Layer(f"{measured.name}, standard deviation", measured.unit)
    result.rasters = Rasters.of_arrays(surface.grid, {"prediction": (mean_layer, grids[0]), "sd": (sd_layer, grids[1])})
    return result


def _cross_validated(parameters: Parameters, inputs: Inputs, rows: pd.DataFrame) -> pd.DataFrame:
    """Where a covariate is a map made from these very sites, take its cross-validated predictions at them."""
    for name in parameters.covariates:
        if (held_out := _held_out(inputs, name, rows)) is not None:
            rows[f"@{name}"] = held_out.fillna(rows[f"@{name}"])
        else:
            refuse_circular(inputs, [name])
    return rows


def _held_out(inputs: Inputs, name: str, rows: pd.DataFrame) -> pd.Series | None:
    """What a layer of a Cubist map would hold at each site had that site been left out, or None if that is not known.

    Cross-validation stores the held-out mean. Each layer rises with the mean, and the sites show how.
    """
    own, at, version = name.partition("@")
    (job, _, layer), making = own.partition("/"), inputs.settled_for(name)
    if making.get("method") not in ("cubist_map", "ensemble"):
        return None
    layer, suffix = layer.removesuffix(making["suffix"]), making["suffix"]
    try:
        table = inputs.table(product_of(job + at + version, f"cross_validation{suffix}")).frame
    except BisError:
        return None
    held_out = rows.join(table.groupby(["survey", "site"]).predicted.mean(), on=["survey", "site"]).predicted
    transform: Transform = making.get("transform", "none")
    if layer == "mean" or (layer == "prediction" and transform == "none"):
        return held_out
    means = inputs.raster(product_of(job + at + version, f"mean{suffix}")).at(positions(rows), inputs.srid)
    order, values = np.argsort(means), rows[f"@{name}"].to_numpy()
    if layer not in ("prediction", "p05", "p50", "p95"):
        return pd.Series(np.interp(held_out, means[order], values[order]), rows.index)
    scale: Transform = "none" if layer == "prediction" else transform
    means, wanted = forward(transform, means), forward(transform, held_out.to_numpy())
    offsets = forward(scale, values) - means
    return pd.Series(backward(scale, wanted + np.interp(wanted, means[order], offsets[order])), rows.index)


def _by_design(
    parameters: Parameters,
    inputs: Inputs,
    rows: pd.DataFrame,
    placed: pd.DataFrame,
    means: Floats,
    mapped_ha: float,
    result: Result,
) -> _Found:
    design = inputs.design(parameters.survey).is_probability_sample
    if not (len(design) and design.iloc[0] in (True,)):
        lacks_design = "has no sampling design; load its strata for the other two"
        why = lacks_design if design.isna().all() else "is not a probability sample"
        if parameters.collapse:
            raise BisError(f"collapse has no effect here, as {parameters.survey} {why}. Remove it.")
        result.notes.append(f"Only the model-based estimate is given, as {parameters.survey} {why}.")
        return {}
    sites, sample = read_sample(inputs, parameters, result)
    by_site = rows.groupby("site")
    own = by_site.agg(value=("value", "mean"), error=("error_variance", "mean"), count=("value", "size"))
    own = own.reindex(sites.site)
    values, area = np.where(sites.is_soil, own.value, np.nan), float(sites.weight[sites.is_soil].sum())
    sample = made_up(inputs, parameters.survey, sites, sample, sites.is_soil.to_numpy(), ~np.isnan(values), result)
    weights = sample.adjusted_weight() * ~np.isnan(values)
    shares = weights / weights.sum()
    measuring = float(np.nansum(shares**2 * (own.error / own["count"]).to_numpy()))  # Eq. 11
    estimates = {"design": sample.mean(values)}
    if abs(mapped_ha / sites.weight.sum() - 1) > 0.05:
        result.notes.append(
            f"Warning: the grid covers {mapped_ha:,.1f} ha and the design {sites.weight.sum():,.1f}, so the three "
            "estimates are not of the same area."
        )
    if parameters.covariates:
        covariates = (
            placed.groupby("site")[[f"@{name}" for name in parameters.covariates]].mean().reindex(sites.site).to_numpy()
        )
        assisted, slopes = sample.regression_mean(values, covariates, means)
        if assisted.df:
            estimates["assisted"], result.model["assisted_slopes"] = assisted, slopes
        else:
            result.notes.append("The sample is too small for a model-assisted estimate with this many covariates.")
        if assisted.df and assisted.adjusted_se and assisted.adjusted_se > 1.05 * assisted.se:
            result.notes.append(
                "The model-assisted se takes the slopes as known. Quote adjusted_se, which allows for their error and "
                "gives the limits."
            )
    return {name: (_plus(each, measuring), measuring, area) for name, each in estimates.items()}


def _plus(estimate: Estimate, variance: float) -> Estimate:
    """The estimate with an independent error added."""
    errors = estimate.se, estimate.se if estimate.adjusted_se is None else estimate.adjusted_se
    se, adjusted_se = (float(np.sqrt(each**2 + variance)) for each in errors)
    return replace(estimate, se=se, adjusted_se=adjusted_se)


def _row(name: str, estimate: Estimate, measuring: float, area: float, calibration: float) -> dict[str, object]:
    """`calibration` is the variance of an error that all the sites share, so that more sites do not lessen it."""
    spread = {
        "sampling_variance": estimate.se**2 - measuring,
        "measurement_variance": measuring,
        "calibration_variance": calibration,
    }
    estimate = _plus(estimate, calibration)
    lower, upper = estimate.limits()
    means = {"mean": estimate.value, "se": estimate.se, "lower": lower, "upper": upper}
    totals = {f"total{'' if key == 'mean' else '_' + key}": value * area for key, value in means.items()}
    extent = {"area_ha": area, **totals, "detectable_change": estimate.detectable_change()}
    return {"inference": name, **means, "df": estimate.df, **spread, **extent, "adjusted_se": estimate.adjusted_se}
