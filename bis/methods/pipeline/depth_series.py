"""Several depth ranges in one run: borrowing from one range for another, and joining their results."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bis.errors import BisError, TooLittleDataError, UnreachableError, counted
from bis.methods.base.observed_values import positions
from bis.methods.base.result import Cells, Rasters, Remark, Result, in_a_name
from bis.methods.pipeline.choices import Candidate, on_best_scale, predictive_scores, read_candidates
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


def for_each_range(
    method: MapMethod, inputs: Inputs, finish: Callable[[Candidate], Item]
) -> tuple[dict[Span, Item], list[str]]:
    """Read each of a job's `depths`, choose its transform, and `finish` it. Notes tell of the ranges left out."""
    spans = STANDARD if method.depths == "standard" else [(top, bottom) for top, bottom in method.depths or ()]
    left_out: dict[Span, BisError] = {}

    def for_each(work: Callable[[Span], Outcome]) -> dict[Span, Outcome]:
        """A standard range without enough data is left out. One that the job lists is owed, as is any other."""
        done = {}
        for span in (span for span in spans if span not in left_out):
            try:
                done[span] = work(span)
            except UnreachableError:
                raise
            except BisError as error:
                if method.depths != "standard" or not isinstance(error, TooLittleDataError):
                    raise BisError(f"At {in_words(span)}: {error}") from error
                left_out[span] = error
                if len(left_out) == len(spans):
                    raise BisError(f"At {in_words(spans[0])}: {left_out[spans[0]]}") from error
        return done

    def points(span: Span) -> Floats:
        return positions(read_candidates(method.at_depth(span), inputs)[0].training.rows)

    around = np.unique(np.vstack(list(for_each(points).values())), axis=0)
    read = for_each(lambda span: on_best_scale(read_candidates(method.at_depth(span, around), inputs)))

    def finished(span: Span) -> Item:
        others = {other: each.training for other, each in read.items() if other != span}
        borrows = method.borrows_depths and not method.holds_model()
        return finish(with_borrowed(read[span], others) if borrows else read[span])

    return for_each(finished), [f"{in_words(span)} was not mapped. {error}" for span, error in left_out.items()]


def with_borrowed(own: Candidate, others: Mapping[Span, Training]) -> Candidate:
    """Add the sites that were sampled only at other depths, if the map then predicts its own points better.

    Such a site's value at another depth is taken as an imprecise measurement of the value at this depth. The line that
    relates the two, and the error about it, are fitted at the sites that have both.
    """
    training, stand_ins = own.training, []
    for span, other in others.items():
        rows = other.rows[other.rows.observed.notna()].drop_duplicates(_SITE, keep="last")
        known = training.rows[training.rows.observed.notna()].groupby(_SITE).value.mean().rename("here")
        pairs = rows.join(known, on=_SITE, how="inner")
        if len(pairs) < _FEWEST_PAIRS or not (np.ptp(pairs.here) and np.ptp(pairs.value)):
            continue
        if pairs.here.corr(pairs.value) >= _LEAST_CORRELATION:
            slope, intercept = np.polyfit(pairs.here, pairs.value, 1)
            error = np.var(pairs.value - intercept - slope * pairs.here, ddof=2) + 1e-9 * pairs.value.var()
            rows = rows[~pd.MultiIndex.from_frame(rows[_SITE]).isin(pd.MultiIndex.from_frame(training.rows[_SITE]))]
            values = {"value": (rows.value - intercept) / slope, "error_variance": error / slope**2}
            stand_ins.append(rows[[*_SITE, "x", "y"]].assign(**values, source=in_words(span)))
    if not sum(map(len, stand_ins)):
        return own
    added = pd.concat(stand_ins).sort_values(["error_variance", "x", "y"]).drop_duplicates(_SITE)
    covariates = {
        f"@{name}": training.surface.covariates[name].at(positions(added)) for name in training.places.covariates
    }
    added = added.assign(**covariates)
    rows = pd.concat([training.rows, added.drop(columns="source")], ignore_index=True)
    wider = replace(own, training=replace(training, rows=rows, folds_like=training))
    without, borrowed = predictive_scores([own, wider])
    if not borrowed < without:
        return own
    own.result.metrics["points.borrowed"] = len(added)
    own.result.notes.append(
        f"{counted(len(added), 'site')} with no value at this depth entered with an estimate from "
        f"{' or '.join(added.source.unique())} and its error. That made the map {1 - borrowed / without:.1%} better in "
        "cross-validation, in which only measured values are scored."
    )
    return wider


def joined(results: Mapping[Span, Result]) -> Result:
    """One result in which each range's products end in its suffix, and its metrics start with it."""
    whole, layers, parts = Result(), {}, {}
    sources: dict[str, Callable[[Window], Floats]] = {}
    remarks: dict[str, Remark] = {}
    repeats = Counter(note for each in results.values() for note in set(each.notes))
    whole.notes += [note for note in next(iter(results.values())).notes if repeats[note] == len(results)]
    for span, result in results.items():
        assert result.rasters
        suffix, words, rasters = suffix_of(span), in_words(span), result.rasters
        whole.measure(suffix, result.metrics)
        whole.model[suffix] = result.model
        whole.notes += [f"{words}: {note}" for note in result.notes if repeats[note] < len(results)]
        whole.summary.append(f"{words}: {' '.join(result.summary[:2])}")
        for name, table in result.tables.items():
            whole.tables[f"{name}_{suffix}"] = replace(table, description=f"{table.description}, {words}")
        for name, layer in rasters.layers.items():
            layers[f"{name}_{suffix}"] = replace(
                layer,
                description=f"{layer.description}, {words}",
                uncertainty=tuple(f"{each}_{suffix}" for each in layer.uncertainty),
                settled={**layer.settled, "depth": list(span), "suffix": f"_{suffix}"},
            )
        sources |= rasters.sources
        remarks |= {f"{suffix}.{name}": _about(words, remark) for name, remark in rasters.remarks.items()}
        parts[suffix] = rasters.compute, tuple(rasters.sources)
    prints = [each.rasters.fingerprint for each in results.values() if each.rasters and each.rasters.fingerprint]
    fingerprint = (lambda window: "".join(each(window) for each in prints)) if prints else None
    whole.rasters = Rasters(rasters.grid, layers, sources, _EachRange(parts), remarks, fingerprint)
    return whole


def _about(depth: str, remark: Remark) -> Remark:
    return lambda count: remark(count).about(depth)


@dataclass(frozen=True)
class _EachRange:
    """Computes a tile of every range, each from the sources that it needs."""

    parts: dict[str, tuple[Callable[[Window, dict[str, Floats]], Cells], tuple[str, ...]]]

    def __call__(self, window: Window, sources: dict[str, Floats]) -> Cells:
        layers, counts = dict[str, Floats](), {"mapped": 0}
        for suffix, (compute, names) in self.parts.items():
            cells = compute(window, {name: sources[name] for name in names})
            layers |= {f"{name}_{suffix}": each for name, each in cells.layers.items()}
            counts |= {f"{suffix}.{name}": count for name, count in cells.counts.items()}
            counts["mapped"] = max(counts["mapped"], cells.counts["mapped"])
        return Cells(layers, counts)
