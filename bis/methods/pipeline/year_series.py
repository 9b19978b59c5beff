"""Two years in one run: the map of each, and the change between them."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bis.methods.base.result import Layer
from bis.methods.pipeline.applicability import APPLICABLE
from bis.methods.pipeline.distributions import Distribution, Layers, Quantiles
from bis.methods.pipeline.fitted import FittedMap
from bis.methods.pipeline.map_tiles import MapTiles
from bis.methods.pipeline.method import Model
from bis.methods.pipeline.surface import Places, derived_name
from bis.methods.pipeline.training import Training
from bis.soil.properties import Property
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats

CHANGE = "change"
"""What a product of the change has as its `part`."""


class Dated(Model):
    """A model that tells the years apart, if its training data have a `year`."""

    @abstractmethod
    def in_year(self, year: int) -> "Dated":
        """The same fit, for another year."""

    @abstractmethod
    def change(self, earlier: FittedMap, later: FittedMap) -> Model:
        """The model of the change between two of its years, which predicts `Changed`."""

    @abstractmethod
    def kept_between(self, places: Places, earlier: int, later: int) -> Floats:
        """The correlation (m,) of its errors in two years."""


@dataclass(frozen=True)
class Changed(Quantiles):
    """The distribution of a change, with those of the two years."""

    earlier: Distribution = field(kw_only=True)
    later: Distribution = field(kw_only=True)


def earlier_name(covariate: str) -> str:
    """What the earlier year's raster of a covariate is called, beside the later year's."""
    return derived_name(covariate, "earlier")


def in_earlier_year(places: Places) -> Places:
    """The places with each covariate that changes as it was in the earlier year."""
    covariates = places.covariates
    return replace(
        places, covariates={name: covariates.get(earlier_name(name), covariates[name]) for name in covariates}
    )


def map_in_year(fitted: FittedMap, year: int) -> FittedMap:
    """The map of another year, from the same fit."""
    assert isinstance(fitted.model, Dated)
    training = replace(fitted.training, year=year, surface=fitted.training.surface.in_year(year))
    return replace(fitted, model=fitted.model.in_year(year), training=training)


def map_of_change(fitted: FittedMap) -> FittedMap:
    """The change between the two years that the job asks for."""
    assert isinstance(fitted.model, Dated)
    earlier, later = (map_in_year(fitted, year) for year in fitted.method.years_asked())
    surface, measured = later.training.surface, later.training.measured
    as_they_were = {earlier_name(name): earlier.training.surface.covariates[name] for name in surface.yearly}
    training = replace(
        later.training,
        rows=_changes_at_places(fitted.training, *fitted.method.years_asked()),
        year=None,
        measured=Property(f"{measured.name}_change", measured.unit),
        surface=replace(surface, covariates=surface.covariates | as_they_were),
    )
    keys = fitted.method.model_copy(update={"above": None, "realisations": None})
    return FittedMap(keys, training, fitted.model.change(earlier, later), np.empty(0), is_one_of_several=True)


def _changes_at_places(training: Training, first: int, last: int) -> pd.DataFrame:
    """The transformed change at the places that were sampled on both sides of the middle of two years.

    It shows how the map of the change errs together with other maps.
    """
    rows = training.rows.dropna(subset=["observed", "sampled_in"]).sort_values("sampled_in", kind="stable")
    is_later = rows.sampled_in > (first + last) / 2
    earlier = rows[~is_later].drop_duplicates(["x", "y"], keep="first")
    later = rows[is_later].drop_duplicates(["x", "y"], keep="last")
    both = later.merge(earlier[["x", "y", "value", "error_variance"]], on=["x", "y"], suffixes=("", "_earlier"))
    change = both.value - both.value_earlier
    kept = both.filter(regex="^(x|y|sampled_in|@.*)$")
    return kept.assign(value=change, observed=change, error_variance=both.error_variance + both.error_variance_earlier)


@dataclass(frozen=True)
class TwoYears(MapTiles):
    """Its own predictor is that of the change. The counts that need a remark are those of the later year."""

    of_years: dict[int, MapTiles] = field(default_factory=dict)

    def layers(self, places: Places, distribution: Distribution | None = None) -> tuple[Layers, dict[str, int]]:
        changed = self.predictor(places)
        assert isinstance(changed, Changed)
        (first, earlier_tiles), (last, later_tiles) = self.of_years.items()
        earlier = earlier_tiles.layers(in_earlier_year(places), changed.earlier)[0]
        later, counts = later_tiles.layers(places, changed.later)
        layers = _of_year(later, last) | _of_year(earlier, first) | self._of_change(changed, first, last)
        if "applicable" in later:
            layers["applicable"] = APPLICABLE, np.minimum(earlier["applicable"][1], later["applicable"][1])
        return layers, counts

    def _of_change(self, changed: Changed, first: int, last: int) -> Layers:
        measured, name = self.predictor.measured, self.of_years[last].predictor.measured.name
        title = f"{name}, change from {first} to {last}"

        def layer(description: str, statistic: str, unit: str = measured.unit, *limits: str) -> Layer:
            subject = Subject(measured.name, statistic, years=(first, last))
            return Layer(description, unit, uncertainty=limits, settled={"part": CHANGE}, subject=subject)

        chance = f"{name}, probability of an increase from {first} to {last}"
        return {
            "change_mean": (layer(title, "mean", measured.unit, "change_p05", "change_p95"), changed.mean()),
            "change_p05": (layer(f"{title}, 5th percentile", "p05"), changed.quantile(0.05)),
            "change_p95": (layer(f"{title}, 95th percentile", "p95"), changed.quantile(0.95)),
            "increase": (layer(chance, "probability_above", "1"), changed.above(0.0)),
        }


def _of_year(layers: Layers, year: int) -> Layers:
    return {
        f"{name}_{year}": (
            replace(
                layer,
                description=f"{layer.description}, {year}",
                uncertainty=tuple(f"{sister}_{year}" for sister in layer.uncertainty),
                settled={**layer.settled, "year": year, "suffix": f"_{year}"},
                subject=replace(layer.subject, statistic=layer.subject.statistic or name, years=(year, year)),
            ),
            cells,
        )
        for name, (layer, cells) in layers.items()
    }
