"""The layers of a fitted map, in one tile at a time."""

from dataclasses import dataclass

import numpy as np

from bis.methods.base.result import Cells, Layer, amount, in_a_name
from bis.methods.pipeline.applicability import APPLICABLE, Applicability
from bis.methods.pipeline.distributions import Distribution, Layers
from bis.methods.pipeline.fitted import Predictor
from bis.methods.pipeline.surface import Places, source_of, usable_cells
from bis.methods.pipeline.training import Training
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats, Mask, count_outside
from bis.stats.geometry.grid import Grid, Window
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.geostatistics.transforms import QUANTILES

_EXTRAPOLATED = Layer("Where a covariate lies outside the range of the data", classes={0: "inside", 1: "outside"})


@dataclass(frozen=True)
class SampledRanges:
    """The range of each continuous covariate at the points, and the classes of each categorical one."""

    ranges: dict[str, tuple[float, float]]
    classes: dict[str, Floats]

    @classmethod
    def of(cls, training: Training) -> "SampledRanges":
        """What a method derives from a covariate does not count."""
        ranges, classes = {}, {}
        for name, values in training.places.covariates.items():
            if source_of(name) != name:
                continue
            if name in training.surface.categorical:
                classes[name] = np.unique(values)
            else:
                ranges[name] = float(values.min()), float(values.max())
        return cls(ranges, classes)

    def extrapolation(self, places: Places) -> tuple[Mask, Mask] | None:
        """As `Model.extrapolation`, for a model that holds no covariate back."""
        outside = []
        for name, values in places.covariates.items():
            if name in self.classes:
                outside.append(~np.isin(values, self.classes[name]))
            elif name in self.ranges:
                outside.append(values != np.clip(values, *self.ranges[name]))
        return (np.any(outside, axis=0), np.zeros(len(places), bool)) if outside else None


@dataclass(frozen=True)
class MapTiles:
    """Computes one tile's layers. It runs in other threads, or on Dask.

    A map of several properties has a predictor of each among its `parts`. `names` are those of the layers.
    """

    predictor: Predictor
    parts: dict[str, Predictor]
    thresholds: tuple[float, ...]
    grid: Grid
    lattice: Lattice
    sampled_ranges: SampledRanges
    applicability: Applicability | None
    names: tuple[str, ...] = ()

    def __call__(self, window: Window, sources: dict[str, Floats]) -> Cells:
        usable, covariates, counts = usable_cells(sources)
        rows, columns = np.nonzero(usable)
        places = Places(self.grid.centres(rows + window.row, columns + window.column), covariates, self.lattice)
        if (reached := self.predictor.model.reaches(places)) is not None:
            usable[usable] = reached
            places = places.take(reached)
            counts["no_model"] = int((~reached).sum())
        if not len(places):
            return Cells.at(usable, dict.fromkeys(self.names, np.empty(0)), counts)
        layers, flagged = self.layers(places)
        return Cells.at(usable, {name: cells for name, (_, cells) in layers.items()}, counts | flagged)

    def layers(self, places: Places, distribution: Distribution | None = None) -> tuple[Layers, dict[str, int]]:
        """The layers at some places, and the counts of those that need a remark. Their `distribution` may be known."""
        distribution = distribution or self.predictor(places)
        layers, counts = self._within_bounds(distribution)
        layers |= self._above_thresholds(distribution, places)
        if extrapolation := self.predictor.model.extrapolation(places) or self.sampled_ranges.extrapolation(places):
            is_outside, is_held_back = extrapolation
            layers["extrapolated"] = _EXTRAPOLATED, is_outside.astype(float)
            counts |= {"extrapolated": int(is_outside.sum()), "held": int(is_held_back.sum())}
        if self.applicability:
            is_applicable = self.applicability.holds(places)
            layers["applicable"] = APPLICABLE, is_applicable.astype(float)
            counts["not_applicable"] = int((~is_applicable).sum())
        return layers, counts

    def _within_bounds(self, distribution: Distribution) -> tuple[Layers, dict[str, int]]:
        """The distribution's layers, clipped to the property's bounds, and the counts of the means that needed it."""
        measured = self.predictor.measured
        layers, alternatives = distribution.layers(measured), distribution.alternatives()
        counts = {
            f"impossible_{name}": count_outside(alternative.mean(), measured.bounds)
            for name, alternative in alternatives.items()
        }
        if "mean" in layers:
            counts["impossible"] = count_outside(layers["mean"][1], measured.bounds)
        for name in {"mean", *QUANTILES, *alternatives} & layers.keys():
            layer, cells = layers[name]
            layers[name] = layer, np.clip(cells, *measured.bounds)
        return layers, counts

    def _above_thresholds(self, distribution: Distribution, places: Places) -> Layers:
        if not self.thresholds:
            return {}
        if not self.parts:
            return self._chances_above("", self.predictor, distribution)
        layers: Layers = {}
        for name, predictor in self.parts.items():
            layers |= self._chances_above(f"{name}_", predictor, predictor(places))
        return layers

    def _chances_above(self, prefix: str, predictor: Predictor, distribution: Distribution) -> Layers:
        measured = predictor.measured
        subject = Subject(measured.name if self.parts else None, "probability_above")
        layers = {}
        for threshold in self.thresholds:
            description = f"{measured.name}, probability of exceeding {amount(threshold, measured.unit)}"
            layer = Layer(description, "1", subject=subject)
            layers[f"{prefix}above_{in_a_name(threshold)}"] = layer, predictor.above(distribution, threshold)
        return layers
