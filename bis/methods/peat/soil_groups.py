"""Thickness classes, soil groups and soil orders from maps of peat thickness and starting depth (Kempen et al. 2015,
2.6).
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from bis.errors import BisError, counted, listing
from bis.methods.base.observed_values import leave_out, positions
from bis.methods.base.parameters import JobName, Keys, Names, NotNegative, product_of
from bis.methods.base.result import Cells, Layer, Rasters, Result
from bis.methods.base.rules import Only
from bis.methods.pipeline.surface import Surface, read_surface, usable_cells
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Window
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import Transform
from bis.stats.peat import peat_groups
from bis.stats.peat.peat_groups import CLASSES, GROUPS, ORDERS, Mixture
from bis.store.jobs.inputs import Inputs

_PARTS = ("presence", "prediction", "variance")
_SITE = ["survey", "site"]
_NO_START = {"no_covariate": "{} cells of the thickness map are empty because the starting depth is not mapped there."}


class Parameters(Keys):
    thickness: JobName
    """A two_step job of peat_thickness."""
    start_depth: NotNegative | JobName
    """A two_step job of peat_start_depth, or one depth in cm: 0 where peat starts at the surface."""
    surveys: Names | None = None
    """The new surveys at whose sites the thresholds are tuned. By default all sites that were not updated."""
    thresholds: Annotated[list[Annotated[float, Field(ge=0, le=1)]], Field(min_length=2, max_length=2)] | None = None
    """The probability from which a cell is a peat soil, and that from which another is a mineral soil. By default
    they are tuned.
    """

    rules = (Only("surveys").without("thresholds"),)


@dataclass(frozen=True)
class _Source:
    """A two_step job's layers, or a constant."""

    given: str | float
    transform: Transform = "log"

    @classmethod
    def of(cls, inputs: Inputs, given: str | float, name: str, first_break: float) -> "_Source":
        if not isinstance(given, str):
            return cls(given)
        made = inputs.settled_for(product_of(given, "variance"))
        if (made.get("method"), made.get("property")) != ("two_step", name):
            raise BisError(f"'{given}' is not a two_step job of {name}. Name one that is.")
        if (made.get("threshold") or 0) > first_break:
            raise BisError(
                f"'{given}' counts less than {made['threshold']:g} cm as none, so it cannot tell the soil groups apart "
                f"at {first_break:g} cm. Run it with a threshold of at most {first_break:g}."
            )
        return cls(given, made["transform"])

    def names(self) -> list[str]:
        return [product_of(self.given, part) for part in _PARTS] if isinstance(self.given, str) else []

    def mixture(self, values: dict[str, Floats], count: int) -> Mixture:
        if not isinstance(self.given, str):
            return Mixture.certain(self.given, count)
        presence, mean, variance = (values[name] for name in self.names())
        return Mixture(presence, Prediction(mean, variance), self.transform)


@dataclass(frozen=True)
class _Tiles:
    thickness: _Source
    start: _Source
    thresholds: tuple[float, float]

    def __call__(self, window: Window, sources: dict[str, Floats]) -> Cells:
        usable, values, counts = usable_cells(sources)
        thickness, start = (each.mixture(values, int(usable.sum())) for each in (self.thickness, self.start))
        classes, groups = peat_groups.class_probabilities(thickness), peat_groups.group_probabilities(thickness, start)
        chosen = peat_groups.choose_groups(groups, *self.thresholds)
        layers = {"class": np.argmax(classes, axis=0) + 1.0, "group": chosen * 1.0, "order": chosen // 10 * 10.0}
        layers |= {f"p_class_{code}": each for code, each in zip(CLASSES, classes, strict=True)}
        layers |= {f"p_group_{code}": each for code, each in zip(GROUPS, groups, strict=True)}
        return Cells.at(
            usable, layers, counts | {name: int(np.sum(chosen // 10 * 10 == code)) for code, name in ORDERS.items()}
        )


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Map the probability of each class and group, and choose a group for each cell."""
    result = Result()
    thickness = _Source.of(inputs, parameters.thickness, "peat_thickness", peat_groups.THIN_CM)
    start = _Source.of(inputs, parameters.start_depth, "peat_start_depth", peat_groups.BURIED_CM)
    names = thickness.names() + start.names()
    surface = read_surface(inputs, names[0], names, result)
    peat, mineral = parameters.thresholds or _tuned(parameters, inputs, surface, thickness, start, result)
    result.measure("threshold", {"peat": peat, "mineral": mineral})
    layers = {
        "class": Layer("Peat thickness class", classes=CLASSES),
        "group": Layer("Soil group", classes=GROUPS),
        "order": Layer("Soil order", classes=ORDERS),
    }
    layers |= {f"p_class_{code}": Layer(f"Probability of peat {name}", "1") for code, name in CLASSES.items()}
    layers |= {f"p_group_{code}": Layer(f"Probability of the group '{name}'", "1") for code, name in GROUPS.items()}
    result.rasters = Rasters(
        surface.grid, layers, surface.sources(names), _Tiles(thickness, start, (peat, mineral)), _NO_START
    )
    result.summary.append(f"A cell is peat from a probability of {peat:.2f}, and otherwise mineral from {mineral:.2f}.")
    return result


def _tuned(
    parameters: Parameters, inputs: Inputs, surface: Surface, thickness: _Source, start: _Source, result: Result
) -> tuple[float, float]:
    rows = inputs.table(product_of(parameters.thickness, "cross_validation")).frame
    if absent := sorted(set(parameters.surveys or ()) - set(rows.survey)):
        raise BisError(
            f"'{parameters.thickness}' has no points of {listing(absent)} at which to tune the thresholds. "
            f"It has points of {listing(rows.survey.unique())}."
        )
    rows = rows[
        rows.survey.isin(parameters.surveys) if parameters.surveys else ~rows.is_updated.astype(bool)
    ].reset_index(drop=True)
    for name in start.names()[:1]:  # off that map, only the sites with peat would have a prediction
        unmapped = np.isnan(surface.covariates[name].at(positions(rows)))
        rows = leave_out(result, rows, unmapped, "the starting depth is not mapped there")
    if updated := int(rows.is_updated.sum()):
        result.notes.append(
            f"At {counted(updated, 'tuning site')} the updated thickness stands in for an observed one."
        )
    values = {name: rows[part].to_numpy(float) for name, part in zip(thickness.names(), _PARTS, strict=True)}
    if isinstance(start.given, str):
        # A site without peat has no starting depth of its own to leave out, so the map's value serves there.
        own = rows[_SITE].merge(
            inputs.table(product_of(start.given, "cross_validation")).frame.drop_duplicates(_SITE), "left", _SITE
        )
        values |= {
            name: own[part].fillna(pd.Series(surface.covariates[name].at(positions(rows)))).to_numpy(float)
            for name, part in zip(start.names(), _PARTS, strict=True)
        }
        shallowest, deepest = own.lower.fillna(0).to_numpy(), own.upper.fillna(np.inf).to_numpy()
    else:
        shallowest = deepest = np.full(len(rows), start.given)
    mixtures = thickness.mixture(values, len(rows)), start.mixture(values, len(rows))
    bounds = rows.lower.fillna(0).to_numpy(float), rows.upper.fillna(np.inf).to_numpy(float)
    probabilities = peat_groups.group_probabilities(*mixtures)
    shares = peat_groups.order_shares(*mixtures, bounds, (shallowest, deepest))
    predicted = ~np.isnan(probabilities.sum(axis=0))
    leave_out(result, rows, ~predicted, "the maps give no prediction there")
    return _thresholds(probabilities[:, predicted], shares[:, predicted], result)


def _thresholds(probabilities: Floats, shares: Floats, result: Result) -> tuple[float, float]:
    known = np.count_nonzero(shares, axis=0) == 1
    if known.sum() < 10:
        raise BisError(
            f"Only {known.sum()} sites can serve to tune the thresholds. "
            "Name the surveys to use, or give thresholds = [0.5, 0.5]."
        )
    if not known.all():
        result.notes.append(
            f"At {counted(np.sum(~known), 'tuning site')} the observations allow more than one soil order. Each is "
            "shared among those orders by their probabilities, and does not count in the purity."
        )
    if unseen := [name for name, own in zip(ORDERS.values(), shares, strict=True) if own.sum() < 0.5]:
        result.notes.append(
            f"Warning: no tuning site has a {' or '.join(unseen)} soil, so the thresholds hardly let the map have one."
        )
    thresholds = peat_groups.tune_thresholds(probabilities, shares)
    chosen = peat_groups.choose_groups(probabilities, *thresholds) // 10 * 10 == np.array(list(ORDERS))[:, None]
    for name, orders in (("observed", shares), ("cv", chosen)):
        result.measure(name, dict(zip(ORDERS.values(), orders.mean(axis=1), strict=True)))
    purity = np.sum(chosen * shares, axis=0)[known].mean()
    result.measure("cv", {"purity": purity, "n": known.sum()})
    result.summary.append(f"In cross-validation the soil order was right at {purity:.0%} of {known.sum():,} sites.")
    return thresholds
