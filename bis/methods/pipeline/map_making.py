"""From a map method's keys to its products: read, fit, cross-validate, and predict the grid tile by tile."""

from dataclasses import dataclass, replace

import numpy as np

from bis.errors import BisError, counted
from bis.methods.base.circular import refuse_circular
from bis.methods.base.result import Cells, Layer, Rasters, Result, amount, in_a_name
from bis.methods.pipeline import holding
from bis.methods.pipeline.applicability import APPLICABLE, Applicability, importances
from bis.methods.pipeline.area_summaries import area_table
from bis.methods.pipeline.choices import Candidate, on_best_scale, read_candidates
from bis.methods.pipeline.cross_validation import cross_validate, residuals_alone
from bis.methods.pipeline.depth_series import for_each_range, joined
from bis.methods.pipeline.distributions import Layers
from bis.methods.pipeline.fitted import FittedMap, Predictor
from bis.methods.pipeline.method import MapMethod
from bis.methods.pipeline.misfit import other_tail
from bis.methods.pipeline.realisations import realisations_table
from bis.methods.pipeline.remarks import remarks_on_cells
from bis.methods.pipeline.surface import Places, source_of, usable_cells
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, Mask, count_outside
from bis.stats.geometry.grid import Grid, Window
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.geostatistics.transforms import QUANTILES
from bis.store.jobs.inputs import Inputs

_EXTRAPOLATED = Layer("Where a covariate lies outside the range of the data", classes={0: "inside", 1: "outside"})


def make_map(method: MapMethod, inputs: Inputs) -> Result:
    """Run a map method."""
    method = method.for_its_property(inputs)
    if method.depths:
        results, notes = for_each_range(method, holding.as_fitted(inputs), lambda chosen: _map_of(chosen, inputs))
        result = joined(results)
        result.notes += notes
    else:
        result = _map_of(on_best_scale(read_candidates(method, holding.as_fitted(inputs))), inputs)
    if inputs.held:
        holding.carry_over(inputs.held, result)
    return result


def _map_of(chosen: Candidate, inputs: Inputs) -> Result:
    now = holding.points_now(chosen, inputs)
    method, training, result = chosen.method, chosen.training, now.result
    rows, measured, surface = training.rows, training.measured, training.surface
    if len(rows):
        named = dict.fromkeys(map(source_of, training.places.covariates))
        refuse_circular(inputs, filter(inputs.has_read, named))
    model = method.fit(training)
    result.metrics["points.used"] = count = len((training.folds_like or now.training).rows)
    source = f" from {counted(count, 'point')}" if count else ""
    result.summary.append(f"Mapped {measured.name}{source}, in cells of {amount(surface.grid.cell_width, 'm')}.")
    model.record(training, result)
    residuals: Floats = np.empty(0)
    applicability = None
    if len(rows):
        if inputs.held:
            holding.check_on_new_points(model, training, now.training, result)
        elif method.evaluate:
            residuals = cross_validate(method, model, training, result)
        else:
            residuals = residuals_alone(method, model, training)
        applicability = Applicability.of(training, importances(model, training, result))
    seen = _Seen.of(training)
    if method.holds_model() and applicability:
        training = now.training
        model, applicability = model.updated(training, result), applicability.updated(training)
    _note_calibration(training, result)
    fitted = FittedMap(method, training, model, residuals)
    if (method.above or method.areas or method.realisations) and not fitted.is_uncertain:
        raise BisError("This map states no uncertainty, so it cannot give above, areas or realisations. Remove them.")
    parts, tail = fitted.parts(), other_tail(fitted, result)
    for name, part in parts.items():
        prefix = name and f"{name}_"
        if method.areas:
            result.tables[f"{prefix}areas"] = area_table(part, inputs.table(method.areas, "map").frame, tail, result)
        if method.realisations:
            result.tables[f"{prefix}realisations"] = realisations_table(part, name)

    predictors = {name: part.predictor for name, part in parts.items() if name}
    thresholds = tuple(method.above or ())
    tiles = _Tiles(fitted.predictor, predictors, thresholds, surface.grid, surface.lattice, seen, applicability)
    first = training.places.take(slice(1)) if len(rows) else fitted.sample.take(slice(1))
    if not len(first):
        raise BisError(f"No cell can be mapped, because {model.gap}, or because a raster is empty there.")
    settled = {"transform": training.transform}
    layers = {  # one prediction shows which layers there are
        name: replace(layer, settled={**settled, **layer.settled})
        for name, (layer, _) in tiles.layers(first)[0].items()
    }
    remarks = remarks_on_cells(measured.name, model.gap, method.alternatives)
    sources = surface.sources(model.rasters(training))
    result.rasters = Rasters(surface.grid, layers, sources, replace(tiles, names=tuple(layers)), remarks)
    if method.holds_model() and applicability:
        margin, shared = applicability.in_space.limit, fitted.predictor.shared_variance
        result.rasters = replace(result.rasters, fingerprint=holding.fingerprint(model, surface.grid, margin, shared))
    return result


def _note_calibration(training: Training, result: Result) -> None:
    if sd := training.calibration_sd:
        result.metrics["calibration_sd"] = sd
        result.notes.append(
            f"The points share a calibration error with a standard deviation of {amount(sd, training.measured.unit)}. "
            "It is included in the map's uncertainty, and does not average out over an area."
        )


@dataclass(frozen=True)
class _Seen:
    """The range of each continuous covariate at the points, and the classes of each categorical one."""

    ranges: dict[str, tuple[float, float]]
    classes: dict[str, Floats]

    @classmethod
    def of(cls, training: Training) -> "_Seen":
        values = {name: each for name, each in training.places.covariates.items() if source_of(name) == name}
        classed = training.surface.categorical
        ranges = {name: (float(each.min()), float(each.max())) for name, each in values.items() if name not in classed}
        return cls(ranges, {name: np.unique(each) for name, each in values.items() if name in classed})

    def extrapolation(self, places: Places) -> tuple[Mask, Mask] | None:
        outside = [
            ~np.isin(each, self.classes[name]) if name in self.classes else each != np.clip(each, *self.ranges[name])
            for name, each in places.covariates.items()
            if name in self.classes or name in self.ranges
        ]
        return (np.any(outside, axis=0), np.zeros(len(places), bool)) if outside else None


@dataclass(frozen=True)
class _Tiles:
    """Computes one tile's layers. It runs in other threads, or on Dask."""

    predictor: Predictor
    parts: dict[str, Predictor]
    thresholds: tuple[float, ...]
    grid: Grid
    lattice: Lattice
    seen: _Seen
    applicability: Applicability | None
    names: tuple[str, ...] = ()

    def __call__(self, window: Window, sources: dict[str, Floats]) -> Cells:
        usable, covariates, counts = usable_cells(sources)
        rows, columns = np.nonzero(usable)
        places = Places(self.grid.centres(rows + window.row, columns + window.column), covariates, self.lattice)
        if (reached := self.predictor.model.reaches(places)) is not None:
            usable[usable], places, counts["no_model"] = reached, places.take(reached), int((~reached).sum())
        if not len(places):
            return Cells.at(usable, dict.fromkeys(self.names, np.empty(0)), counts)
        layers, flagged = self.layers(places)
        return Cells.at(usable, {name: cells for name, (_, cells) in layers.items()}, counts | flagged)

    def layers(self, places: Places) -> tuple[Layers, dict[str, int]]:
        """The layers at some places, and the counts of the places that need a remark."""
        found, measured = self.predictor(places), self.predictor.measured
        layers, bounds = found.layers(measured), measured.bounds
        means = {f"impossible_{name}": each.mean() for name, each in found.alternatives().items()}
        means |= {"impossible": layers["mean"][1]} if "mean" in layers else {}
        counts = {name: count_outside(values, bounds) for name, values in means.items()}
        for name in {"mean", *QUANTILES, *found.alternatives()} & layers.keys():
            layers[name] = layers[name][0], np.clip(layers[name][1], *bounds)
        for name, part in (self.parts or {"": self.predictor}).items() if self.thresholds else ():
            own, unit = part(places) if name else found, part.measured.unit
            for value in self.thresholds:
                layer = Layer(f"{part.measured.name}, probability of exceeding {amount(value, unit)}", "1")
                layers[f"{name}_above_{in_a_name(value)}".lstrip("_")] = layer, part.above(own, value)
        if flags := self.predictor.model.extrapolation(places) or self.seen.extrapolation(places):
            layers["extrapolated"] = _EXTRAPOLATED, flags[0] * 1.0
            counts |= {"extrapolated": int(flags[0].sum()), "held": int(flags[1].sum())}
        if self.applicability:
            layers["applicable"] = APPLICABLE, self.applicability.holds(places) * 1.0
            counts["not_applicable"] = int(len(places) - layers["applicable"][1].sum())
        return layers, counts
