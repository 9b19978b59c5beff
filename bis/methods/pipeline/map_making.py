"""From a map method's keys to its products: read, fit, cross-validate, and predict the grid tile by tile."""

from dataclasses import asdict, replace

import numpy as np

from bis import progress
from bis.errors import BisError, counted
from bis.messages import Note
from bis.methods.base.circular import refuse_circular
from bis.methods.base.result import Rasters, Result, amount
from bis.methods.pipeline import holding
from bis.methods.pipeline.applicability import Applicability, importances
from bis.methods.pipeline.area_summaries import areas_and_overall
from bis.methods.pipeline.choices import Candidate
from bis.methods.pipeline.cross_validation import cross_validate, note_idle_seed, residuals_alone
from bis.methods.pipeline.depth_series import as_one_result, for_each_range
from bis.methods.pipeline.error_budget import budget_in_words, error_budget
from bis.methods.pipeline.fitted import FittedMap
from bis.methods.pipeline.map_tiles import MapTiles, SampledRanges
from bis.methods.pipeline.method import HoldableModel, MapMethod
from bis.methods.pipeline.realisations import realisations_table
from bis.methods.pipeline.remarks import remarks_on_cells
from bis.methods.pipeline.surface import source_of
from bis.methods.pipeline.training import Training
from bis.methods.pipeline.year_series import TwoYears, map_in_year, map_of_change
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats
from bis.stats.geostatistics.transforms import Power
from bis.store.jobs.inputs import Inputs

_FEWEST_BEYOND = 0.05


def make_map(method: MapMethod, inputs: Inputs) -> Result:
    """Run a map method."""
    method = method.for_its_property(inputs)
    if method.depths:
        results, notes = for_each_range(method, holding.as_fitted(inputs), lambda chosen: _map_of(chosen, inputs))
        result = as_one_result(results)
        result.notes += notes
    else:
        result = _map_of(Candidate.read(method, holding.as_fitted(inputs)), inputs)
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

    progress.report("Fitting")
    model = method.fit(training)
    _introduce(training, len((training.folds_like or today.training).rows), result)
    model.record(training, result)
    _note_transform(method, training, result)

    residuals: Floats = np.empty(0)
    applicability = None
    if has_points:
        if inputs.held and isinstance(model, HoldableModel):
            holding.check_on_new_points(model, training, today.training, result)
        elif method.evaluate:
            residuals = cross_validate(method, model, training, result)
        else:
            residuals = residuals_alone(method, model, training)
        applicability = Applicability.of(training, importances(model, training, result))
    else:
        note_idle_seed(method, "there are no points to cross-validate", result)

    sampled_ranges = SampledRanges.of(training)
    if method.holds_model() and applicability and isinstance(model, HoldableModel):
        training = today.training
        model = model.updated(training, result)
        applicability = applicability.updated(training)
    _note_calibration(training, result)

    fitted = FittedMap(method, training, model, residuals, tail=chosen.training.tail, applicability=applicability)
    if (method.above or method.areas or method.realisations) and not fitted.is_uncertain:
        raise BisError(
            "This map states no uncertainty, so it cannot give above, areas or realisations.", "Remove them."
        )
    if len(method.years_asked()) == 2:
        _add_two_years(fitted, sampled_ranges, applicability, inputs, result)
    else:
        _add_areas_and_realisations(fitted, inputs, result)
        result.rasters = _rasters(fitted, _tiles(fitted, sampled_ranges, applicability))
    result.about(method.subject(training, inputs))
    return result


def _introduce(training: Training, point_count: int, result: Result) -> None:
    result.metrics["points.used"] = point_count
    source = f" from {counted(point_count, 'point')}" if point_count else ""
    cell = amount(training.surface.grid.cell_width, "m")
    result.summary.append(f"Mapped {training.measured.name}{source}, in cells of {cell}.")


def _note_transform(method: MapMethod, training: Training, result: Result) -> None:
    """Store a fitted transform, and say what rests on the transform if many values are censored above."""
    transform, tail = training.transform, training.tail
    if isinstance(transform, Power):
        result.model["transform"] = asdict(transform)
        result.measure("transform", {"lower_power": transform.lower_power, "upper_power": transform.upper_power})
    if tail is None:
        return
    share, limit = np.isinf(training.rows.upper.to_numpy(float)).mean(), amount(tail.limit, training.measured.unit)
    if tail.ratio != 1 and share >= _FEWEST_BEYOND:
        can_fit = "transform" in type(method).model_fields
        result.notes.append(
            Note.warning(
                f"the known values suggest that those above {limit} exceed it by {tail.ratio:.1f} times as much as the "
                f"map assumes, so its means and totals may be far too {'high' if tail.ratio < 1 else 'low'}. The "
                "limits of areas allow for that.",
                'Use transform = "auto".' if can_fit else "Measure some of those sites in full.",
            )
        )
    elif share > 2 * _FEWEST_BEYOND:
        source = "the shape of the others" if transform.is_fitted else f'transform = "{method.scale()}"'
        result.notes.append(
            Note(
                f"{share:.0%} of the values are known only to exceed a limit. How far they exceed it follows from "
                f"{source}, and may be off by {tail.doubt:.0%}. The limits of areas allow for that.",
                "Measure some of those sites in full to narrow them.",
            )
        )


def _note_calibration(training: Training, result: Result) -> None:
    if sd := training.calibration_sd:
        result.metrics["calibration_sd"] = sd
        result.notes.append(
            Note(
                "The points share an error from what was estimated in them, with a standard deviation of "
                f"{amount(sd, training.measured.unit)}. It is included in the map's uncertainty, and does not average "
                "out over an area."
            )
        )


def _add_areas_and_realisations(fitted: FittedMap, inputs: Inputs, result: Result, has_budget: bool = True) -> None:
    method = fitted.method
    for name, part in fitted.parts().items():
        prefix = f"{name}_" if name else ""
        if method.areas or method.sums_whole_map():
            tables = areas_and_overall(part, inputs.table(method.areas, "map").frame if method.areas else None, result)
            if has_budget and (budget := error_budget(part.training, tables["overall"])):
                tables["uncertainty"] = budget
                result.summary += budget_in_words(budget)
            result.tables |= {prefix + title: table for title, table in tables.items()}
        if method.realisations:
            result.tables[f"{prefix}realisations"] = realisations_table(part, name)


def _add_two_years(
    fitted: FittedMap,
    sampled_ranges: SampledRanges,
    applicability: Applicability | None,
    inputs: Inputs,
    result: Result,
) -> None:
    """Each year's products end in that year, and those of the change start with 'change'."""
    first, last = fitted.method.years_asked()
    tiles_by_year = {}
    for year in (first, last):
        of_year, its_result = map_in_year(fitted, year), Result(notes=result.notes)
        _add_areas_and_realisations(of_year, inputs, its_result)
        its_result.about(Subject(years=(year, year)))
        result.summary += [f"{year}: " + sentence for sentence in its_result.summary]
        for name, table in its_result.tables.items():
            facts, description = table.facts | {"year": year}, f"{table.description}, {year}"
            result.tables[f"{name}_{year}"] = replace(table, description=description, facts=facts)
        tiles_by_year[year] = _tiles(of_year, sampled_ranges, applicability)

    change, its_result = map_of_change(fitted), Result(notes=result.notes, summary=result.summary)
    _add_areas_and_realisations(change, inputs, its_result, has_budget=False)
    its_result.about(Subject(years=(first, last)))
    result.tables |= {f"change_{name}": table for name, table in its_result.tables.items()}
    result.rasters = _rasters(change, TwoYears(**vars(_tiles(change, sampled_ranges, None)), of_years=tiles_by_year))


def _tiles(fitted: FittedMap, sampled_ranges: SampledRanges, applicability: Applicability | None) -> MapTiles:
    return MapTiles(
        fitted.predictor,
        {name: part.predictor for name, part in fitted.parts().items() if name},
        tuple(fitted.method.above or ()),
        fitted.training.surface.grid,
        fitted.training.surface.lattice,
        sampled_ranges,
        applicability,
    )


def _rasters(fitted: FittedMap, tiles: MapTiles) -> Rasters:
    method, training, model = fitted.method, fitted.training, fitted.model
    surface, applicability = training.surface, tiles.applicability
    # One prediction shows which layers there are.
    first_place = (training.places if len(training.rows) else fitted.sample).take(slice(1))
    if not len(first_place):
        raise BisError(f"No cell can be mapped, because {model.gap}, or because a raster is empty there.")
    layers = {
        name: replace(layer, settled={**training.transform.as_stored(), **layer.settled})
        for name, (layer, _) in tiles.layers(first_place)[0].items()
    }
    fingerprint = None
    if method.holds_model() and applicability and isinstance(model, HoldableModel):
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
