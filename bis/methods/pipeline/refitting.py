"""The model behind a stored map. What its run recorded, and the data as they were, give it to the last digit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bis.errors import BisError, listing
from bis.messages import RunCommand
from bis.methods import method_module
from bis.methods.amendments import amendments_since
from bis.methods.base.parameters import product_of
from bis.methods.base.result import Result
from bis.methods.pipeline.choices import Candidate
from bis.methods.pipeline.cross_validation import residuals_alone
from bis.methods.pipeline.depth_series import Span, for_each_range, suffix_of
from bis.methods.pipeline.fitted import FittedMap
from bis.methods.pipeline.holding import as_fitted, points_now
from bis.methods.pipeline.method import HoldableModel, MapMethod
from bis.methods.pipeline.shared_errors import SharedErrors
from bis.methods.pipeline.year_series import CHANGE, map_in_year, map_of_change
from bis.store.jobs.inputs import Inputs


def is_map(inputs: Inputs, reference: str) -> bool:
    """Whether a map method made this product."""
    name = inputs.making_of(reference).get("method")
    return bool(name) and issubclass(method_module(str(name)).Parameters, MapMethod)


def mean_layer(inputs: Inputs, reference: str) -> str:
    """The layer that a job's name stands for, or the layer that is named. It must be of a map method."""
    layer = reference if "/" in reference else product_of(reference, "mean")
    # A name that is no job's may be a loaded product's, which then gets this refusal and not that of an unknown name.
    if not is_map(inputs, layer if inputs.has(layer) else reference):
        raise BisError(f"'{reference}' was not made by a map method.", "Name a job such as a kriging or an ensemble.")
    return layer


def fitted_again(inputs: Inputs, reference: str) -> FittedMap:
    """The map behind a product of a map method, fitted to the data as they were when it was made."""
    stored = StoredMap(inputs, reference)
    if stored.method.depths:
        return stored.at_depths([tuple(stored.settled["depth"])])[0]
    return stored.fitted(Candidate.read(stored.method, as_fitted(stored.inputs_then)))


class StoredMap:
    """The job that made a product, the database as its run saw it, and what the run `settled` for that product."""

    def __init__(self, inputs: Inputs, reference: str) -> None:
        version, keys = inputs.version(reference), inputs.making_of(reference)
        self.reference = reference
        self.inputs_then, edition = inputs.as_read_for(reference)
        if amendments_since(keys | {"areas": None}, edition):  # areas have no bearing on a model
            raise BisError(
                f"The method {keys['method']} has been corrected since {version} was made, so its model cannot be "
                "fitted again.",
                RunCommand("regenerate") + ", and use the new version.",
            )
        self.method: MapMethod = method_module(keys.pop("method")).Parameters.model_validate(keys)
        self._recorded = inputs.model_of(reference)
        details = version.content.details
        self.settled: dict[str, Any] = details.get("settled") or details.get("facts") or {}

    def at_depths(self, spans: Sequence[Span]) -> list[FittedMap]:
        """The same map for some depth ranges, which need not be among the job's."""
        inputs = as_fitted(self.inputs_then)
        if not self.method.depths:
            own = Candidate.read(self.method, inputs).training.surface.around
            return [self.fitted(Candidate.read(self.method.at_depth(span, own), inputs)) for span in spans]
        maps = list(for_each_range(self.method, inputs, self.fitted, spans)[0].values())
        return [self._with_other_ranges(maps[0], spans[0])] if "realisations_of" in self.settled else maps

    def _with_other_ranges(self, fitted: FittedMap, span: Span) -> FittedMap:
        """So that realisation 1 of this range lies under realisation 1 of the range above."""
        ranges = for_each_range(self.method, as_fitted(self.inputs_then), lambda candidate: candidate.training)[0]
        return replace(fitted, share=SharedErrors.of(list(ranges.values())).share_of(list(ranges).index(span)))

    def _recorded_for(self, depth: Sequence[float] | None) -> dict[str, Any] | None:
        """What the run recorded of the model of a depth range, if it mapped that range."""
        if self.method.depths and depth:
            return self._recorded.get(suffix_of((depth[0], depth[1])))
        return self._recorded if list(depth or ()) == list(getattr(self.method, "depth", None) or ()) else None

    def fitted(self, chosen: Candidate) -> FittedMap:
        """The product's map, from the points of one depth range."""
        method, recorded = chosen.method, self._recorded_for(getattr(chosen.method, "depth", None))
        model = method.restored(chosen.training, recorded) if recorded else method.fit(chosen.training)
        residuals = residuals_alone(chosen.method, model, chosen.training) if len(chosen.training.rows) else np.empty(0)
        training = points_now(chosen, self.inputs_then).training
        if self.method.holds_model() and isinstance(model, HoldableModel):
            model = model.updated(training, Result())
        whole = FittedMap(chosen.method, training, model, residuals, tail=chosen.training.tail)
        if "year" in self.settled:
            return map_in_year(whole, self.settled["year"])
        part = self.settled.get("part", "")
        if part == CHANGE:
            return map_of_change(whole)
        parts = whole.parts()
        if part not in parts:
            remedy = f"Name one of {listing(parts)} in its place."
            raise BisError(f"'{self.reference}' is not the map of one property.", remedy)
        return parts[part]
