"""Several depth ranges in one run: borrowing from one range for another, and joining their results."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bis.errors import BisError, TooLittleDataError, UnreachableError, counted
from bis.messages import Note, joined
from bis.methods.base.observed_values import positions
from bis.methods.base.result import Cells, Rasters, Remark, Result, in_a_name
from bis.methods.pipeline.choices import Candidate, predictive_scores
from bis.methods.pipeline.method import MapMethod
from bis.methods.pipeline.training import Training
from bis.stats.arrays import Floats, Item, Outcome
from bis.stats.geometry.grid import Window
from bis.store.jobs.inputs import Inputs

Span = tuple[float, float]
STANDARD: list[Span] = [(0, 5), (5, 15), (15, 30), (30, 60), (60, 100), (100, 200)]
"""The depth ranges of GlobalSoilMap, in cm."""
_SITE = ["survey", "site"]
_FEWEST_PAIRS = 15
_LEAST_CORRELATION = 0.5


def suffix_of(span: Span) -> str:
    """What a range's products end in, after an underscore.

    >>> suffix_of((0, 5)), suffix_of((-2.5, 0))
    ('0_5', 'minus2_5_0')
    """
    return "_".join(map(in_a_name, span))


def in_words(span: Span) -> str:
    """A range as it is written in a sentence."""
    return f"{span[0]:g} to {span[1]:g} cm"


def spans_of(method: MapMethod) -> list[Span]:
    """The ranges that a job's `depths` names."""
    return STANDARD if method.depths == "standard" else [(top, bottom) for top, bottom in method.depths or ()]


def for_each_range(
    method: MapMethod, inputs: Inputs, finish: Callable[[Candidate], Item], only: Sequence[Span] | None = None
) -> tuple[dict[Span, Item], list[Note]]:
    """Read each of a job's `depths`, and `finish` it. Notes tell of the ranges left out.

    With `only`, just those ranges are finished. They need not be among the job's, and get its grid.
    """
    spans = spans_of(method)
    left_out: dict[Span, BisError] = {}

    def for_each(work: Callable[[Span], Outcome]) -> dict[Span, Outcome]:
        """A standard range without enough data is left out. One that the job lists is owed, as is any other."""
        outcomes = {}
        for span in spans:
            if span in left_out:
                continue
            try:
                outcomes[span] = work(span)
            except UnreachableError:
                raise
            except BisError as error:
                if method.depths != "standard" or not isinstance(error, TooLittleDataError):
                    raise _refusal_at(span, error) from error
                left_out[span] = error
                if len(left_out) == len(spans):
                    raise _refusal_at(spans[0], left_out[spans[0]]) from error
        return outcomes

    def points(span: Span) -> Floats:
        return positions(Candidate.read(method.at_depth(span), inputs).training.rows)

    def read(span: Span) -> Candidate:
        return Candidate.read(method.at_depth(span, all_points), inputs)

    def finished(span: Span) -> Item:
        candidate = chosen.get(span) or read(span)
        if not method.borrows_depths or method.holds_model():
            return finish(candidate)
        other_depths = {depth: other.training for depth, other in chosen.items() if depth != span}
        return finish(with_borrowed(candidate, other_depths))

    all_points = np.unique(np.vstack(list(for_each(points).values())), axis=0)
    chosen = for_each(read)
    if only is not None:
        return {span: _at(span, finished) for span in only}, []
    outcomes = for_each(finished)
    notes = [Note(f"{in_words(span)} was not mapped. " + error.cause, error.remedy) for span, error in left_out.items()]
    return outcomes, notes


def _at(span: Span, work: Callable[[Span], Outcome]) -> Outcome:
    try:
        return work(span)
    except TooLittleDataError as error:
        raise _refusal_at(span, error) from error


def _refusal_at(span: Span, error: BisError) -> BisError:
    return BisError(f"At {in_words(span)}: " + error.cause, error.remedy)


def with_borrowed(candidate: Candidate, other_depths: Mapping[Span, Training]) -> Candidate:
    """Add the sites that were sampled only at other depths, if the map then predicts its own points better."""
    training = candidate.training
    stand_ins = []
    for span, at_other_depth in other_depths.items():
        if (estimates := _estimates_from(at_other_depth, training)) is not None:
            stand_ins.append(estimates.assign(source=in_words(span)))
    if not sum(map(len, stand_ins)):
        return candidate
    # A site that has several other depths enters with the most precise estimate.
    added = pd.concat(stand_ins).sort_values(["error_variance", "x", "y"]).drop_duplicates(_SITE)
    covariates = {f"@{name}": training.surface.values_at(name, added) for name in training.places.covariates}
    added = added.assign(**covariates)
    rows = pd.concat([training.rows, added.drop(columns="source")], ignore_index=True)
    enlarged = replace(candidate, training=replace(training, rows=rows, folds_like=training))
    loss_without, loss_with = predictive_scores([candidate, enlarged])
    if not loss_with < loss_without:
        return candidate
    candidate.result.metrics["points.borrowed"] = len(added)
    candidate.result.notes.append(
        Note(
            f"{counted(len(added), 'site')} with no value at this depth entered with an estimate from "
            f"{' or '.join(added.source.unique())} and its error. That made the map {1 - loss_with / loss_without:.1%} "
            "better in cross-validation, in which only measured values are scored."
        )
    )
    return enlarged


def _estimates_from(at_other_depth: Training, training: Training) -> pd.DataFrame | None:
    """Values with error variances for the sites that only another depth has, if the two depths agree well enough.

    A site's value at the other depth is taken as an imprecise measurement of the value at this depth. The line that
    relates the two, and the error about it, are fitted at the sites that have both.
    """
    visit = [*_SITE, "sampled_in"]
    there = at_other_depth.rows[at_other_depth.rows.observed.notna()]
    there = there.sort_values("sampled_in", kind="stable", na_position="first").drop_duplicates(_SITE, keep="last")
    here = training.rows[training.rows.observed.notna()].groupby(visit, dropna=False).value.mean().rename("here")
    pairs = there.merge(here.reset_index(), on=visit)
    if len(pairs) < _FEWEST_PAIRS or not (np.ptp(pairs.here) and np.ptp(pairs.value)):
        return None
    if not pairs.here.corr(pairs.value) >= _LEAST_CORRELATION:
        return None
    slope, intercept = np.polyfit(pairs.here, pairs.value, 1)
    residual_variance = np.var(pairs.value - intercept - slope * pairs.here, ddof=2) + 1e-9 * pairs.value.var()
    is_sampled_here = pd.MultiIndex.from_frame(there[_SITE]).isin(pd.MultiIndex.from_frame(training.rows[_SITE]))
    only_there = there[~is_sampled_here]
    return only_there[[*visit, "x", "y"]].assign(
        value=(only_there.value - intercept) / slope, error_variance=residual_variance / slope**2
    )


def as_one_result(results: Mapping[Span, Result]) -> Result:
    """One result in which each range's products end in its suffix, and its metrics start with it."""
    series = Result(_as_one_set_of_rasters(results))
    # A note that all the ranges have is given once.
    ranges_with = Counter(note for result in results.values() for note in set(result.notes))
    first = next(iter(results.values()))
    series.notes += [note for note in first.notes if ranges_with[note] == len(results)]
    for span, result in results.items():
        suffix, depth = suffix_of(span), in_words(span)
        series.measure(suffix, result.metrics)
        series.model[suffix] = result.model
        series.notes += [note.about(depth) for note in result.notes if ranges_with[note] < len(results)]
        series.summary.append(f"{depth}: " + joined(" ", result.summary[:2]))
        for name, table in result.tables.items():
            described = replace(table, description=f"{table.description}, {depth}")
            series.tables[_with_depth(name, suffix, table.facts.get("year"))] = described
    return series


def _with_depth(name: str, suffix: str, year: int | None) -> str:
    """A product's name with the suffix of its range, which comes before the year that it may end in.

    >>> _with_depth("mean", "0_5", None), _with_depth("mean_2015", "0_5", 2015)
    ('mean_0_5', 'mean_0_5_2015')
    """
    ending = f"_{year}" if year else ""
    return f"{name.removesuffix(ending)}_{suffix}{ending}"


def _as_one_set_of_rasters(results: Mapping[Span, Result]) -> Rasters:
    layers, parts, fingerprints = {}, {}, []
    sources: dict[str, Callable[[Window], Floats]] = {}
    remarks: dict[str, Remark] = {}
    for span, result in results.items():
        assert result.rasters
        suffix, depth, rasters = suffix_of(span), in_words(span), result.rasters
        names = {name: _with_depth(name, suffix, layer.settled.get("year")) for name, layer in rasters.layers.items()}
        for name, layer in rasters.layers.items():
            layers[names[name]] = replace(
                layer,
                description=f"{layer.description}, {depth}",
                uncertainty=tuple(names[sister] for sister in layer.uncertainty),
                settled={**layer.settled, "depth": list(span), "suffix": f"_{suffix}{layer.settled.get('suffix', '')}"},
            )
        # A covariate that changes is that of each range's own year. All other sources are read once for all.
        differing = {
            name for name, read in rasters.sources.items() if name[0] != "@" and sources.get(name, read) != read
        }
        keys = {name: f"{suffix}:{name}" if name in differing else name for name in rasters.sources}
        sources |= {keys[name]: read for name, read in rasters.sources.items()}
        remarks |= {f"{suffix}.{name}": _about(depth, remark) for name, remark in rasters.remarks.items()}
        parts[suffix] = _Range(rasters.compute, keys, names)
        if rasters.fingerprint:
            fingerprints.append(rasters.fingerprint)

    def of_all_ranges(window: Window) -> str:
        return "".join(fingerprint(window) for fingerprint in fingerprints)

    return Rasters(rasters.grid, layers, sources, _EachRange(parts), remarks, of_all_ranges if fingerprints else None)


def _about(depth: str, remark: Remark) -> Remark:
    return lambda count: remark(count).about(depth)


class _Range(NamedTuple):
    """What computes one range's tile, and what its sources and its layers are called in the whole job."""

    compute: Callable[[Window, dict[str, Floats]], Cells]
    sources: dict[str, str]
    layers: dict[str, str]


@dataclass(frozen=True)
class _EachRange:
    """Computes a tile of every range, each from the sources that it needs."""

    parts: dict[str, _Range]

    def __call__(self, window: Window, sources: dict[str, Floats]) -> Cells:
        layers: dict[str, Floats] = {}
        counts = {"mapped": 0}
        for suffix, part in self.parts.items():
            cells = part.compute(window, {name: sources[key] for name, key in part.sources.items()})
            layers |= {part.layers[name]: values for name, values in cells.layers.items()}
            counts |= {f"{suffix}.{name}": count for name, count in cells.counts.items()}
            counts["mapped"] = max(counts["mapped"], cells.counts["mapped"])
        return Cells(layers, counts)
