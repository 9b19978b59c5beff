"""Thickness classes, soil groups and soil orders from maps of peat thickness and starting depth (Kempen et al. 2015,
2.6).
"""

from dataclasses import dataclass
from typing import Annotated, TypeVar

import numpy as np
import pandas as pd
from pydantic import Field

from bis.errors import BisError, counted, listing
from bis.messages import Note
from bis.methods.base.observed_values import leave_out, positions
from bis.methods.base.parameters import JobName, Keys, Names, NotNegative, product_of
from bis.methods.base.result import Cells, Layer, Rasters, Result
from bis.methods.base.rules import Only
from bis.methods.pipeline.surface import Surface, read_surface, usable_cells
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Window
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import Transform, stored_transform
from bis.stats.peat import peat_groups
from bis.stats.peat.peat_groups import CLASSES, GROUPS, ORDERS, Mixture
from bis.store.jobs.inputs import Inputs

_PARTS = ("presence", "prediction", "variance")
"""The layers of a two_step job that make up its distribution."""
_SITE = ["survey", "site"]
_FEWEST_TUNING_SITES = 10
_Codes = TypeVar("_Codes", np.ndarray, pd.Series)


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


def order_of(groups: _Codes) -> _Codes:
    """The soil order of each soil group, whose code starts with that of its order: 32 is of 30."""
    return groups // 10 * 10


@dataclass(frozen=True)
class _Mapped:
    """A thickness or a depth as a two_step job maps it."""

    job: str
    transform: Transform

    @classmethod
    def of(cls, inputs: Inputs, job: str, property_name: str, first_break_cm: float) -> "_Mapped":
        keys = inputs.settled_for(product_of(job, "variance"))
        if keys.get("method") != "two_step" or keys.get("property") != property_name:
            raise BisError(f"'{job}' is not a two_step job of {property_name}.", "Name one that is.")
        if (keys.get("threshold") or 0) > first_break_cm:
            raise BisError(
                f"'{job}' counts less than {keys['threshold']:g} cm as none, so it cannot tell the soil groups apart "
                f"at {first_break_cm:g} cm.",
                f"Run it with a threshold of at most {first_break_cm:g}.",
            )
        return cls(job, stored_transform(keys))

    def layers(self) -> list[str]:
        return [product_of(self.job, part) for part in _PARTS]

    def mixture(self, by_layer: dict[str, Floats], count: int) -> Mixture:
        presence, mean, variance = (by_layer[name] for name in self.layers())
        return Mixture(presence, self.transform.from_shown(Prediction(mean, variance)), self.transform)


@dataclass(frozen=True)
class _Constant:
    """A depth that is the same everywhere."""

    depth_cm: float

    def layers(self) -> list[str]:
        return []

    def mixture(self, by_layer: dict[str, Floats], count: int) -> Mixture:
        return Mixture.certain(self.depth_cm, count)


@dataclass(frozen=True)
class _Tiles:
    thickness: _Mapped
    start: _Mapped | _Constant
    thresholds: tuple[float, float]

    def __call__(self, window: Window, sources: dict[str, Floats]) -> Cells:
        is_mapped, by_layer, counts = usable_cells(sources)
        thickness = self.thickness.mixture(by_layer, int(is_mapped.sum()))
        start = self.start.mixture(by_layer, int(is_mapped.sum()))
        class_chances = peat_groups.class_probabilities(thickness)
        group_chances = peat_groups.group_probabilities(thickness, start)
        groups = peat_groups.choose_groups(group_chances, *self.thresholds)
        orders = order_of(groups)
        layers = {
            "class": np.argmax(class_chances, axis=0) + 1.0,
            "group": groups.astype(float),
            "order": orders.astype(float),
        }
        layers |= {f"p_class_{code}": chances for code, chances in zip(CLASSES, class_chances, strict=True)}
        layers |= {f"p_group_{code}": chances for code, chances in zip(GROUPS, group_chances, strict=True)}
        cells_by_order = {name: int(np.sum(orders == code)) for code, name in ORDERS.items()}
        return Cells.at(is_mapped, layers, counts | cells_by_order)


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Map the probability of each class and group, and choose a group for each cell."""
    result = Result()
    thickness = _Mapped.of(inputs, parameters.thickness, "peat_thickness", peat_groups.THIN_CM)
    start: _Mapped | _Constant
    if isinstance(parameters.start_depth, str):
        start = _Mapped.of(inputs, parameters.start_depth, "peat_start_depth", peat_groups.BURIED_CM)
    else:
        start = _Constant(parameters.start_depth)
    sources = thickness.layers() + start.layers()
    surface = read_surface(inputs, sources[0], sources, result)
    for_peat, for_mineral = parameters.thresholds or _tuned_thresholds(
        parameters, inputs, surface, thickness, start, result
    )
    result.measure("threshold", {"peat": for_peat, "mineral": for_mineral})
    tiles = _Tiles(thickness, start, (for_peat, for_mineral))
    result.rasters = Rasters(
        surface.grid, _layers(), surface.sources(sources), tiles, {"no_covariate": _no_start_depth}
    )
    result.summary.append(
        f"A cell is peat from a probability of {for_peat:.2f}, and otherwise mineral from {for_mineral:.2f}."
    )
    return result


def _layers() -> dict[str, Layer]:
    layers = {
        "class": Layer("Peat thickness class", classes=CLASSES, subject=Subject("peat_thickness", "class")),
        "group": Layer("Soil group", classes=GROUPS, subject=Subject("soil_group", "group")),
        "order": Layer("Soil order", classes=ORDERS, subject=Subject("soil_order", "order")),
    }
    for code, title in CLASSES.items():
        name = f"p_class_{code}"
        layers[name] = Layer(f"Probability of peat {title}", "1", subject=Subject("peat_thickness", name))
    for code, title in GROUPS.items():
        name = f"p_group_{code}"
        layers[name] = Layer(f"Probability of the group '{title}'", "1", subject=Subject("soil_group", name))
    return layers


def _no_start_depth(count: int) -> Note:
    return Note(f"{count:,} cells of the thickness map are empty because the starting depth is not mapped there.")


def _tuned_thresholds(
    parameters: Parameters,
    inputs: Inputs,
    surface: Surface,
    thickness: _Mapped,
    start: _Mapped | _Constant,
    result: Result,
) -> tuple[float, float]:
    """Tune the thresholds to the soil orders that were observed, with each site predicted from the others."""
    sites = _tuning_sites(parameters, inputs)
    if isinstance(start, _Mapped):  # off that map, only the sites with peat would have a prediction
        is_unmapped = np.isnan(surface.covariates[start.layers()[0]].at(positions(sites)))
        sites = leave_out(result, sites, is_unmapped, "the starting depth is not mapped there")
    if updated_count := int(sites.is_updated.sum()):
        count = counted(updated_count, "tuning site")
        result.notes.append(Note(f"At {count} the updated thickness stands in for an observed one."))

    held_out = {layer: sites[part].to_numpy(float) for layer, part in zip(thickness.layers(), _PARTS, strict=True)}
    if isinstance(start, _Mapped):
        start_checks = inputs.table(product_of(start.job, "cross_validation")).frame.drop_duplicates(_SITE)
        start_checks = sites[_SITE].merge(start_checks, "left", _SITE)
        for layer, part in zip(start.layers(), _PARTS, strict=True):
            # A site without peat has no starting depth of its own to leave out, so the map's value serves there.
            on_the_map = pd.Series(surface.covariates[layer].at(positions(sites)))
            held_out[layer] = start_checks[part].fillna(on_the_map).to_numpy(float)
        start_bounds = _observed_bounds(start_checks)
    else:
        start_bounds = np.full(len(sites), start.depth_cm), np.full(len(sites), start.depth_cm)

    thickness_there, start_there = thickness.mixture(held_out, len(sites)), start.mixture(held_out, len(sites))
    group_chances = peat_groups.group_probabilities(thickness_there, start_there)
    order_shares = peat_groups.order_shares(thickness_there, start_there, _observed_bounds(sites), start_bounds)
    is_predicted = ~np.isnan(group_chances.sum(axis=0))
    leave_out(result, sites, ~is_predicted, "the maps give no prediction there")
    return _tune(group_chances[:, is_predicted], order_shares[:, is_predicted], result)


def _tuning_sites(parameters: Parameters, inputs: Inputs) -> pd.DataFrame:
    """The rows of the thickness map's cross-validation that serve for tuning."""
    sites = inputs.table(product_of(parameters.thickness, "cross_validation")).frame
    if not parameters.surveys:
        return sites[~sites.is_updated.astype(bool)].reset_index(drop=True)
    if absent := sorted(set(parameters.surveys) - set(sites.survey)):
        raise BisError(
            f"'{parameters.thickness}' has no points of {listing(absent)} at which to tune the thresholds.",
            f"It has points of {listing(sites.survey.unique())}.",
        )
    return sites[sites.survey.isin(parameters.surveys)].reset_index(drop=True)


def _observed_bounds(sites: pd.DataFrame) -> tuple[Floats, Floats]:
    return sites.lower.fillna(0).to_numpy(float), sites.upper.fillna(np.inf).to_numpy(float)


def _tune(group_chances: Floats, order_shares: Floats, result: Result) -> tuple[float, float]:
    """The thresholds, from each site's predicted groups (g, n) and its share in each observed order (o, n)."""
    is_certain = np.count_nonzero(order_shares, axis=0) == 1
    if is_certain.sum() < _FEWEST_TUNING_SITES:
        raise BisError(
            f"Only {is_certain.sum()} sites can serve to tune the thresholds.",
            "Name the surveys to use, or give thresholds = [0.5, 0.5].",
        )
    if not is_certain.all():
        result.notes.append(
            Note(
                f"At {counted(np.sum(~is_certain), 'tuning site')} the observations allow more than one soil order. "
                "Each is shared among those orders by their probabilities, and does not count in the purity."
            )
        )
    if unseen := [name for name, shares in zip(ORDERS.values(), order_shares, strict=True) if shares.sum() < 0.5]:
        result.notes.append(
            Note.warning(
                f"no tuning site has a {' or '.join(unseen)} soil, so the thresholds hardly let the map have one."
            )
        )
    thresholds = peat_groups.tune_thresholds(group_chances, order_shares)
    mapped_orders = order_of(peat_groups.choose_groups(group_chances, *thresholds))
    is_mapped_as = mapped_orders == np.array(list(ORDERS))[:, None]
    result.measure("observed", dict(zip(ORDERS.values(), order_shares.mean(axis=1), strict=True)))
    result.measure("cv", dict(zip(ORDERS.values(), is_mapped_as.mean(axis=1), strict=True)))
    purity = np.sum(is_mapped_as * order_shares, axis=0)[is_certain].mean()
    result.measure("cv", {"purity": purity, "n": is_certain.sum()})
    result.summary.append(
        f"In cross-validation the soil order was right at {purity:.0%} of {is_certain.sum():,} sites."
    )
    return thresholds
