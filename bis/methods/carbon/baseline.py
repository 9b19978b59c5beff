"""An area's mean and total by design-based, model-assisted and model-based inference (Viscarra Rossel et al. 2016,
2.6).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from bis.errors import BisError
from bis.messages import Note
from bis.methods.base.parameters import Product
from bis.methods.base.point_sources import OF_OBSERVATIONS, read_either
from bis.methods.base.result import Layer, Rasters, Result, amount
from bis.methods.carbon.held_out_covariates import with_held_out_covariates
from bis.methods.geostatistics import kriging
from bis.methods.geostatistics.variograms import VariogramKeys
from bis.methods.pipeline.cross_validation import cross_validate
from bis.methods.pipeline.surface import Places, read_surface, usable_cells
from bis.methods.pipeline.training import Training, with_values
from bis.methods.sampling.samples import SampleKeys, depth_range, made_up, note_depths_and_years, read_sample
from bis.soil.properties import Property
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats, Mask, chunks, parallel_map
from bis.stats.geostatistics.area_means import area_mean
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import IDENTITY
from bis.stats.sampling.estimators import Estimate
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_INFERENCE_TITLES = {"design": "design-based", "assisted": "model-assisted", "model": "model-based"}
_METRICS = ("mean", "se", "lower", "upper", "total", "total_se", "detectable_change", "adjusted_se")
_CELLS_AT_A_TIME = 2**16
_WORTH_A_NOTE = 0.05
"""Two areas, or two standard errors, that differ by more than this share are pointed out."""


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


@dataclass(frozen=True)
class _Inference:
    """The mean of an area by one kind of inference. The estimate's error includes the `measurement_variance`."""

    estimate: Estimate
    measurement_variance: float
    area_ha: float


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Estimate the mean and the total in each of the three ways that the data allows."""
    result = Result()
    surface = read_surface(inputs, parameters.grid, parameters.covariates, result)
    if surface.categorical & set(parameters.covariates):
        raise BisError(
            "The regression estimator takes continuous covariates.",
            "Make a cubist_map from the classes, and name that.",
        )
    points, measured = _read_points(parameters, inputs, result)
    points_on_grid = surface.attach(points, parameters.covariates, result)
    points_on_grid = with_held_out_covariates(inputs, parameters.covariates, points_on_grid)

    is_mapped, cell_covariates, cell_counts = usable_cells(surface.read(parameters.covariates))
    if not is_mapped.any():
        raise BisError("No cell of the grid has all the covariates.", "Check that the rasters overlap.")
    if cell_counts["no_covariate"]:
        result.notes.append(
            Note(f"{cell_counts['no_covariate']:,} cells lack a covariate, and are no part of the area.")
        )
    mapped_ha = float(is_mapped.sum()) * surface.grid.cell_area / 1e4

    inferences = {}
    if _is_probability_sample(parameters, inputs, result):
        covariate_means = np.array([cells.mean() for cells in cell_covariates.values()])
        inferences = _by_design(parameters, inputs, points, points_on_grid, covariate_means, mapped_ha, result)
    training = Training(points_on_grid, measured, surface)
    inferences["model"], prediction, sd = _by_model(parameters, training, is_mapped, cell_covariates, mapped_ha, result)

    prediction_layer = Layer(f"{measured.name}, kriged with external drift", measured.unit, uncertainty=("sd",))
    sd_layer = Layer(f"{measured.name}, standard deviation", measured.unit)
    layers = {"prediction": (prediction_layer, prediction), "sd": (sd_layer, sd)}
    result.rasters = Rasters.of_arrays(surface.grid, layers)
    subject = _subject(parameters, inputs, measured)
    result.about(subject)
    _report(inferences, training, subject, result)
    return result


def _read_points(parameters: Parameters, inputs: Inputs, result: Result) -> tuple[pd.DataFrame, Property]:
    points, measured = read_either(
        inputs, parameters, parameters.points, parameters.property, [parameters.survey], result
    )
    note_depths_and_years(points, parameters, result)
    points = with_values(points, measured, IDENTITY, result)
    if (points.low < points.high).any():
        result.notes.append(
            Note(
                "In the design-based and assisted estimates, intervals and censored values count as their expected "
                "value, with their variance as measuring error."
            )
        )
    return points, measured


def _subject(parameters: Parameters, inputs: Inputs, measured: Property) -> Subject:
    """What the estimates are of: an observed property, or whatever the table of points is of."""
    of_points = inputs.version(parameters.points).content.subject if parameters.points else Subject()
    depth_cm = depth_range(parameters.depth) or of_points.depth_cm
    return Subject(of_points.property or measured.name, None, depth_cm)


def _is_probability_sample(parameters: Parameters, inputs: Inputs, result: Result) -> bool:
    """Whether the survey allows design-based inference. If it does not, a note says why."""
    is_random = inputs.design(parameters.survey).is_probability_sample
    if len(is_random) and pd.notna(is_random.iloc[0]) and is_random.iloc[0]:
        return True
    lacks_design = is_random.isna().all()
    why = (
        f"{parameters.survey} has no sampling design"
        if lacks_design
        else f"{parameters.survey} is not a probability sample"
    )
    if parameters.collapse:
        raise BisError(f"collapse has no effect here, as {why}.", "Remove it.")
    remedy = "Load its strata for the other two." if lacks_design else ""
    result.notes.append(Note(f"Only the model-based estimate is given, as {why}.", remedy))
    return False


def _by_design(
    parameters: Parameters,
    inputs: Inputs,
    points: pd.DataFrame,
    points_on_grid: pd.DataFrame,
    covariate_means: Floats,
    mapped_ha: float,
    result: Result,
) -> dict[str, _Inference]:
    """The design-based mean and, if there are covariates, the model-assisted one by the regression estimator."""
    sites, sample = read_sample(inputs, parameters, result)
    at_site = points.groupby("site").agg(
        value=("value", "mean"), error_variance=("error_variance", "mean"), replicates=("value", "size")
    )
    at_site = at_site.reindex(sites.site)
    site_values = np.where(sites.is_soil, at_site.value, np.nan)
    has_value = ~np.isnan(site_values)
    sample = made_up(inputs, parameters.survey, sites, sample, sites.is_soil.to_numpy(), has_value, result)

    weights = sample.adjusted_weight() * has_value
    area_shares = weights / weights.sum()
    site_variances = (at_site.error_variance / at_site.replicates).to_numpy()
    measurement_variance = float(np.nansum(area_shares**2 * site_variances))  # Eq. 11
    estimates = {"design": sample.mean(site_values)}

    design_ha = sites.weight.sum()
    if abs(mapped_ha / design_ha - 1) > _WORTH_A_NOTE:
        result.notes.append(
            Note.warning(
                f"the grid covers {mapped_ha:,.1f} ha and the design {design_ha:,.1f}, so the three estimates are not "
                "of the same area."
            )
        )
    if parameters.covariates:
        columns = [f"@{name}" for name in parameters.covariates]
        site_covariates = points_on_grid.groupby("site")[columns].mean().reindex(sites.site).to_numpy()
        assisted, slopes = sample.regression_mean(site_values, site_covariates, covariate_means)
        if assisted.df:
            estimates["assisted"] = assisted
            result.model["assisted_slopes"] = slopes
        result.notes += _notes_on_assisted(assisted)

    soil_ha = float(sites.weight[sites.is_soil].sum())
    return {
        kind: _Inference(_with_added_variance(estimate, measurement_variance), measurement_variance, soil_ha)
        for kind, estimate in estimates.items()
    }


def _notes_on_assisted(assisted: Estimate) -> list[Note]:
    if not assisted.df:
        return [Note("The sample is too small for a model-assisted estimate with this many covariates.")]
    if assisted.adjusted_se and assisted.adjusted_se > (1 + _WORTH_A_NOTE) * assisted.se:
        remedy = "Quote adjusted_se, which allows for their error and gives the limits."
        return [Note("The model-assisted se takes the slopes as known.", remedy)]
    return []


def _by_model(
    parameters: Parameters,
    training: Training,
    is_mapped: Mask,
    cell_covariates: dict[str, Floats],
    mapped_ha: float,
    result: Result,
) -> tuple[_Inference, Floats, Floats]:
    """The area's mean by kriging with external drift, and the maps of the prediction and its standard deviation."""
    measured, grid = training.measured, training.surface.grid
    drift_keys = parameters.model_dump(include={"grid", "covariates", "variogram"})
    method = kriging.Parameters(property=measured.name, transform="none", **drift_keys)
    fitted = method.fit(training)
    model = fitted.spatial

    rows, columns = np.nonzero(is_mapped)
    cells = Places(grid.centres(rows, columns), cell_covariates, training.surface.lattice)
    parts = list(parallel_map(lambda part: model.predict(cells.take(part)), chunks(len(cells), _CELLS_AT_A_TIME)))
    kriged = Prediction(*np.hstack([(part.mean, part.variance) for part in parts]))
    block = area_mean(model.kriging, IDENTITY, grid, (rows, columns), model.matrix(cells), kriged)
    degrees_of_freedom = len(training.rows) - len(parameters.covariates) - 1
    inference = _Inference(Estimate(block.mean, block.se, degrees_of_freedom), block.measurement_variance, mapped_ha)

    model.record(result, "", measured.name)
    cross_validate(method, fitted, training, result)
    held_out = result.tables["cross_validation"].frame
    result.metrics["cv.correlation"] = held_out.predicted.corr(held_out.observed)

    prediction, sd = np.full((2, *is_mapped.shape), np.nan, np.float32)
    prediction[is_mapped] = np.clip(kriged.mean, *measured.bounds)
    sd[is_mapped] = np.sqrt(kriged.variance * model.widening + training.calibration_sd**2)
    return inference, prediction, sd


def _report(inferences: dict[str, _Inference], training: Training, subject: Subject, result: Result) -> None:
    """Store the table of estimates, with its metrics and a sentence on each."""
    measured = training.measured
    calibration_variance = training.calibration_sd**2
    table = pd.DataFrame([_table_row(kind, inference, calibration_variance) for kind, inference in inferences.items()])
    accuracy = result.summary.pop()  # the mean is the answer, so it comes before the cross-validation's sentence
    for row in table.to_dict("records"):
        result.measure(row["inference"], {name: row[name] for name in _METRICS})
        mean, lower, upper = (amount(row[name], measured.unit) for name in ("mean", "lower", "upper"))
        title = _INFERENCE_TITLES[row["inference"]]
        result.summary.append(f"The {title} mean is {mean}, with 95% limits of {lower} and {upper}.")
    result.summary.append(accuracy)
    units = {"mean": measured.unit, "total": f"{measured.unit} ha"}
    result.tables["table"] = Tabular(table, f"Mean and total of {measured.name}", units=units, subject=subject)


def _with_added_variance(estimate: Estimate, variance: float) -> Estimate:
    """The estimate with an independent error added."""
    adjusted_se = estimate.se if estimate.adjusted_se is None else estimate.adjusted_se
    return replace(
        estimate, se=float(np.sqrt(estimate.se**2 + variance)), adjusted_se=float(np.sqrt(adjusted_se**2 + variance))
    )


def _table_row(kind: str, inference: _Inference, calibration_variance: float) -> dict[str, object]:
    """`calibration_variance` is that of an error that all the sites share, so that more sites do not lessen it."""
    estimate = _with_added_variance(inference.estimate, calibration_variance)
    lower, upper = estimate.limits()
    return {
        "inference": kind,
        "mean": estimate.value,
        "se": estimate.se,
        "lower": lower,
        "upper": upper,
        "df": estimate.df,
        "sampling_variance": inference.estimate.se**2 - inference.measurement_variance,
        "measurement_variance": inference.measurement_variance,
        "calibration_variance": calibration_variance,
        "area_ha": inference.area_ha,
        "total": estimate.value * inference.area_ha,
        "total_se": estimate.se * inference.area_ha,
        "total_lower": lower * inference.area_ha,
        "total_upper": upper * inference.area_ha,
        "detectable_change": estimate.detectable_change(),
        "adjusted_se": estimate.adjusted_se,
    }
