"""From a map method's keys to its products: read, fit, cross-validate, and predict the grid tile by tile."""

from dataclasses import replace

import numpy as np

from bis.errors import BisError, counted
from bis.messages import Note
from bis.methods.base.circular import refuse_circular
from bis.methods.base.result import Rasters, Result, amount
from bis.methods.pipeline import holding
from bis.methods.pipeline.applicability import Applicability, importances
from bis.methods.pipeline.area_summaries import area_table
from bis.methods.pipeline.choices import Candidate, on_best_scale, read_candidates
from bis.methods.pipeline.cross_validation import cross_validate, note_idle_seed, residuals_alone
from bis.methods.pipeline.depth_series import as_one_result, for_each_range
from bis.methods.pipeline.fitted import FittedMap
from bis.methods.pipeline.map_tiles import MapTiles, SampledRanges
from bis.methods.pipeline.method import MapMethod
from bis.methods.pipeline.misfit import other_tail
from bis.methods.pipeline.realisations import realisations_table
from bis.methods.pipeline.remarks import remarks_on_cells
from bis.methods.pipeline.surface import source_of
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats
from bis.store.jobs.inputs import Inputs


def make_map(method: MapMethod, inputs: Inputs) -> Result:
    """Run a map method."""
    method = method.for_its_property(inputs)
    if method.depths:
        results, notes = for_each_range(method, holding.as_fitted(inputs), lambda chosen: _map_of(chosen, inputs))
        result = as_one_result(results)
        result.notes += notes
    else:
        result = _map_of(on_best_scale(read_candidates(method, holding.as_fitted(inputs))), inputs)
    if inputs.held:
        holding.carry_over(inputs.held, result)
    return result


def _map_of(chosen: Candidate, inputs: Inputs) -> Result:
    """The products of one depth range."""
    method, training = chosen.method, chosen.training
    today = holding.points_now(chosen, inputs)  # the same points, unless the model is held
    result = today.result
    has_points = len(training.rows) > 0
    if has_points:
        covariates = dict.fromkeys(map(source_of, training.places.covariates))
        refuse_circular(inputs, filter(inputs.has_read, covariates))

    model = method.fit(training)
    _introduce(training, len((training.folds_like or today.training).rows), result)
    model.record(training, result)

    residuals: Floats = np.empty(0)
    applicability = None
    if has_points:
        if inputs.held:
            holding.check_on_new_points(model, training, today.training, result)
        elif method.evaluate:
            residuals = cross_validate(method, model, training, result)
        else:
            residuals = residuals_alone(method, model, training)
        applicability = Applicability.of(training, importances(model, training, result))
    else:
        note_idle_seed(method, "there are no points to cross-validate", result)

    sampled_ranges = SampledRanges.of(training)
    if method.holds_model() and applicability:
        training = today.training
        model = model.updated(training, result)
        applicability = applicability.updated(training)
    _note_calibration(training, result)

    fitted = FittedMap(method, training, model, residuals)
    if (method.above or method.areas or method.realisations) and not fitted.is_uncertain:
        raise BisError(
            "This map states no uncertainty, so it cannot give above, areas or realisations.", "Remove them."
        )
    _add_areas_and_realisations(fitted, inputs, result)
    result.rasters = _rasters(fitted, sampled_ranges, applicability)
    result.about(method.subject(training, inputs))
    return result


def _introduce(training: Training, point_count: int, result: Result) -> None:
    result.metrics["points.used"] = point_count
    source = f" from {counted(point_count, 'point')}" if point_count else ""
    cell = amount(training.surface.grid.cell_width, "m")
    result.summary.append(f"Mapped {training.measured.name}{source}, in cells of {cell}.")


def _note_calibration(training: Training, result: Result) -> None:
    if sd := training.calibration_sd:
        result.metrics["calibration_sd"] = sd
        result.notes.append(
            Note(
                "The points share a calibration error with a standard deviation of "
                f"{amount(sd, training.measured.unit)}. It is included in the map's uncertainty, and does not average "
                "out over an area."
            )
        )


def _add_areas_and_realisations(fitted: FittedMap, inputs: Inputs, result: Result) -> None:
    method = fitted.method
    tail = other_tail(fitted, result)
    for name, part in fitted.parts().items():
        prefix = f"{name}_" if name else ""
        if method.areas:
            result.tables[f"{prefix}areas"] = area_table(part, inputs.table(method.areas, "map").frame, tail, result)
        if method.realisations:
            result.tables[f"{prefix}realisations"] = realisations_table(part, name)


def _rasters(fitted: FittedMap, sampled_ranges: SampledRanges, applicability: Applicability | None) -> Rasters:
    method, training, model = fitted.method, fitted.training, fitted.model
    surface = training.surface
    tiles = MapTiles(
        fitted.predictor,
        {name: part.predictor for name, part in fitted.parts().items() if name},
        tuple(method.above or ()),
        surface.grid,
        surface.lattice,
        sampled_ranges,
        applicability,
    )
    # One prediction shows which layers there are.
    first_place = (training.places if len(training.rows) else fitted.sample).take(slice(1))
    if not len(first_place):
        raise BisError(f"No cell can be mapped, because {model.gap}, or because a raster is empty there.")
    layers = {
        name: replace(layer, settled={"transform": training.transform, **layer.settled})
        for name, (layer, _) in tiles.layers(first_place)[0].items()
    }
    fingerprint = None
    if method.holds_model() and applicability:
        margin_m = applicability.in_space.limit
        fingerprint = holding.fingerprint(model, surface.grid, margin_m, fitted.predictor.shared_variance)
    return Rasters(
        surface.grid,
        layers,
        surface.sources(model.rasters(training)),
        replace(tiles, names=tuple(layers)),
        remarks_on_cells(training.measured.name, model.gap, method.alternatives),
        fingerprint,
    )
