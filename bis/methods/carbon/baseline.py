"""An area's mean and total by design-based, model-assisted and model-based inference (Viscarra Rossel et al. 2016,
2.6).
"""

from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from bis.errors import BisError, counted
from bis.methods.base.observations import soft_of
from bis.methods.base.parameters import Product
from bis.methods.base.point_sources import read_either
from bis.methods.base.result import Layer, Rasters, Result, amount
from bis.methods.geostatistics.spatial_model import fit_spatial
from bis.methods.geostatistics.trends import term_groups
from bis.methods.geostatistics.variograms import VariogramKeys
from bis.methods.mapping.surface import read_surface, usable_cells
from bis.methods.mapping.training import Places, Training
from bis.methods.sampling.samples import SampleKeys, read_sample
from bis.stats.arrays import Floats, chunks, parallel_map
from bis.stats.geostatistics.area_means import area_mean
from bis.stats.geostatistics.crossvalidation import deviation_scores, error_scores
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.soft import moments
from bis.stats.sampling.estimators import Estimate
from bis.store.inputs import Inputs
from bis.store.tabular import Tabular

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
    rows["value"], rows["error_variance"] = moments("none", soft_of(rows), *measured.bounds)
    if (rows.low < rows.high).any():
        result.notes.append(
            "Intervals and limits count as their expected value, with their variance as measuring error."
        )
    placed = _cross_validated(parameters, inputs, surface.attach(rows, names, result), result)
    usable, cells, counts = usable_cells(surface.read(names))
    if not usable.any():
        raise BisError("No cell of the grid has all the covariates. Check that the rasters overlap.")
    if counts["no_covariate"]:
        result.notes.append(f"{counts['no_covariate']:,} cells lack a covariate, and are no part of the area.")
    mapped_ha = float(usable.sum()) * surface.grid.cell_area / 1e4
    found = _by_design(
        parameters, inputs, rows, placed, np.array([each.mean() for each in cells.values()]), mapped_ha, result
    )

    terms = [group[0] for group in term_groups(names, surface)]
    model, where = (
        fit_spatial(Training(placed, measured, surface), terms, parameters.variogram, None),
        np.nonzero(usable),
    )
    places = Places(surface.grid.centres(*where), cells, surface.lattice)
    parts = list(parallel_map(lambda part: model.predict(places.take(part)), chunks(len(places), 2**16)))
    mapped = Prediction(*np.hstack([(each.mean, each.variance) for each in parts]))
    block = area_mean(model.kriging, "none", surface.grid, (where[0], where[1]), model.matrix(places), mapped)
    found["model"] = Estimate(block.mean, block.se, len(placed) - len(names) - 1), block.measurement_variance, mapped_ha
    model.record(result, "", measured.name)
    checked, observed = model.leave_one_out, placed.value.to_numpy()
    correlation = {"correlation": np.corrcoef(checked.mean, observed)[0, 1]}
    result.measure("cv", error_scores(checked.mean, observed) | deviation_scores(checked, observed) | correlation)

    calibration = float(np.mean(rows.get("calibration_sd", 0.0))) ** 2
    table = pd.DataFrame([_row(name, *each, calibration) for name, each in found.items()])
    for row in table.to_dict("records"):
        names = ["mean", "se", "lower", "upper", "total", "total_se", "detectable_change"]
        result.measure(row["inference"], {name: row[name] for name in names})
        mean, lower, upper = (amount(row[name], measured.unit) for name in ("mean", "lower", "upper"))
        result.summary.append(
            f"The {_INFERENCES[row['inference']]} mean is {mean}, with 95% limits of {lower} and {upper}."
        )
    result.tables["table"] = Tabular(
        table, f"Mean and total of {measured.name}", units={"mean": measured.unit, "total": f"{measured.unit} ha"}
    )
    grids = np.full((2, *usable.shape), np.nan, np.float32)
    grids[:, usable] = mapped.mean, np.sqrt(mapped.variance)
    mean_layer = Layer(f"{measured.name}, kriged with external drift", measured.unit, uncertainty=("sd",))
    sd_layer = Layer(f"{measured.name}, standard deviation", measured.unit)
    result.rasters = Rasters.of_arrays(surface.grid, {"prediction": (mean_layer, grids[0]), "sd": (sd_layer, grids[1])})
    return result


def _cross_validated(parameters: Parameters, inputs: Inputs, rows: pd.DataFrame, result: Result) -> pd.DataFrame:
    """Where a covariate is a Cubist map of these very sites, take its cross-validated predictions at them."""
    for name in parameters.covariates:
        if inputs.making_of(name).get("method") == "cubist_map":
            table = inputs.table(name.replace("/prediction", "/cross_validation")).frame
            held_out = table.groupby(["survey", "site"]).predicted.mean().rename("held_out")
            rows[f"@{name}"] = rows.join(held_out, on=["survey", "site"]).held_out.fillna(rows[f"@{name}"])
        elif used := inputs.sites_behind(name, parameters.survey):
            result.notes.append(
                f"Warning: '{name}' was made from {counted(used, 'site')} of this sample, so the assisted and "
                "model-based variances are optimistic."
            )
    return rows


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
        result.notes.append(f"Only the model-based estimate is given, as {parameters.survey} {why}.")
        return {}
    sites, sample = read_sample(inputs, parameters, result)
    by_site = rows.groupby("site")
    own = by_site.agg(value=("value", "mean"), error=("error_variance", "mean"), count=("value", "size"))
    own = own.reindex(sites.site)
    values, area = np.where(sites.is_soil, own.value, np.nan), float(sites.weight[sites.is_soil].sum())
    if missing := int((np.isnan(values) & sites.is_soil).sum()):
        result.notes.append(
            f"Warning: {counted(missing, 'site')} of the design have no value, and are taken to be like the others."
        )
    shares = sample.weight * ~np.isnan(values) / sample.weight[~np.isnan(values)].sum()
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
        estimates["assisted"], result.model["assisted_slopes"] = sample.regression_mean(values, covariates, means)
    return {
        name: (Estimate(each.value, float(np.sqrt(each.se**2 + measuring)), each.df), measuring, area)
        for name, each in estimates.items()
    }


def _row(name: str, estimate: Estimate, measuring: float, area: float, calibration: float) -> dict[str, object]:
    """`calibration` is the variance of an error that all the sites share, so that more sites do not lessen it."""
    spread = {
        "sampling_variance": estimate.se**2 - measuring,
        "measurement_variance": measuring,
        "calibration_variance": calibration,
    }
    estimate = Estimate(estimate.value, float(np.sqrt(estimate.se**2 + calibration)), estimate.df)
    lower, upper = estimate.limits()
    means = {"mean": estimate.value, "se": estimate.se, "lower": lower, "upper": upper}
    totals = {f"total{'' if key == 'mean' else '_' + key}": value * area for key, value in means.items()}
    extent = {"area_ha": area, **totals, "detectable_change": estimate.detectable_change()}
    return {"inference": name, **means, "df": estimate.df, **spread, **extent}
