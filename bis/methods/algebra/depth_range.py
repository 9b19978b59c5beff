"""Any range of depths from a finished job: the mean of its parts by their thickness, with the errors that they share.

The range is cut where the job's own ranges end. A part that is one of those is that very layer. Any other is fitted
with the job's keys, to the data as they were.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from bis.errors import BisError
from bis.methods.algebra.calculation import Operand
from bis.methods.algebra.expressions import parsed
from bis.methods.algebra.operands import Operands
from bis.methods.pipeline.depth_series import Span, in_words, spans_of
from bis.methods.pipeline.fitted import FittedMap
from bis.methods.pipeline.refitting import StoredMap, mean_layer
from bis.methods.pipeline.surface import GRID
from bis.store.jobs.inputs import Inputs


def layer_for_ranges(inputs: Inputs, reference: str) -> str:
    """A layer of means that stands for a job. One that is named may choose among the job's years or properties."""
    if "/" in reference:
        return mean_layer(inputs, reference)
    layer = inputs.first_mean(reference)
    if layer is None or "year" in inputs.settled_for(layer):
        raise BisError(f"'{reference}' has no one map of means.", "Name a layer of the year or the property you want.")
    return mean_layer(inputs, layer)


def map_of_range(inputs: Inputs, layer: str, span: Span) -> tuple[str, FittedMap]:
    """The map of a range of depths, and an identity that it shares with any other input that is the same map."""
    stored, version = StoredMap(inputs, layer), inputs.version(layer)
    own_spans = spans_of(stored.method) or [tuple(getattr(stored.method, "depth", None) or ())]
    if not own_spans[0]:
        raise BisError(f"{version} is of no depth range.", "Give its job the key depth or depths.")
    ends = sorted({depth_cm for own in own_spans for depth_cm in own if span[0] < depth_cm < span[1]})
    parts = [span] if span in own_spans else list(pairwise([span[0], *ends, span[1]]))
    maps = {_identity(inputs, layer, part): fitted for part, fitted in zip(parts, stored.at_depths(parts), strict=True)}
    identity, first = next(iter(maps.items()))
    if first.training.measured.scale or not first.is_uncertain:
        raise BisError(f"{version} is no map of numbers with limits, so it has no mean over depths.")
    if len(parts) == 1:
        return identity, first

    operands = {f"part{number}": Operand.of_map(*named) for number, named in enumerate(maps.items())}
    shares = np.diff(parts).ravel() / (span[1] - span[0])
    tree = parsed(" + ".join(f"{share!r} * {name}" for share, name in zip(shares.tolist(), operands, strict=True)))
    surface = replace(first.training.surface, covariates={GRID: first.training.surface.covariates[GRID]}, yearly={})
    training = Operands.of(tree, operands, maps, first.training.measured, surface, [])
    whole = FittedMap(first.method.at_depth(span), training, training.calculation(), np.empty(0))
    return _identity(inputs, layer, span), whole


def _identity(inputs: Inputs, layer: str, span: Span) -> str:
    """The job's own layer of that range if it has one, and else the range in words."""
    version = inputs.version(layer)
    subject = replace(version.content.subject, depth_cm=span)
    for other in inputs.products_beside(layer).values():
        if other.content.kind == "raster" and other.content.subject == subject:
            return str(other)
    when = " to ".join(map(str, dict.fromkeys(subject.years or ())))
    job = f"{version.name.partition('/')[0]}@{version.version}"
    return f"{job} ({subject.property}, {in_words(span)}, {when or 'undated'})"
