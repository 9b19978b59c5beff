"""A map by Cubist's rules, as the covariate of a baseline (Viscarra Rossel et al. 2016, 2.6)."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from bis import progress
from bis.errors import BisError
from bis.methods.base.observations import exact_values
from bis.methods.base.parameters import Count, Layered, Names, Product, Seeded
from bis.methods.base.point_sources import read_either
from bis.methods.base.result import Cells, Layer, Rasters, Result
from bis.methods.mapping.surface import REMARKS, Surface, covariates_of, usable_cells
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Window
from bis.stats.geostatistics.crossvalidation import error_scores
from bis.stats.trends.learners import CubistModel, folds_of
from bis.store.inputs import Inputs
from bis.store.tabular import Tabular

FEWEST_POINTS = 20


class Parameters(Layered, Seeded):
    grid: Product
    """The raster whose cells with data are mapped."""
    covariates: Annotated[list[Product], Field(min_length=1)]
    """The rasters to predict from."""
    points: Product | None = None
    """Another job's table of points, such as stocks."""
    property: str | None = None
    """Or an observed property."""
    surveys: Names | None = None
    """The surveys to use. By default all."""
    committees: Count = 5
    """The number of rule sets that are averaged."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        return self.one_of("points", "property")


@dataclass(frozen=True)
class _Tiles:
    model: CubistModel

    def __call__(self, window: Window, sources: dict[str, Floats]) -> Cells:
        usable, values, counts = usable_cells(sources)
        return Cells.at(usable, {"prediction": self.model.predict(np.column_stack(list(values.values())))}, counts)


def run(parameters: Parameters, inputs: Inputs) -> Result:
    result, names, seed = Result(), list(dict.fromkeys(parameters.covariates)), parameters.seed or 0
    surface = Surface(inputs, parameters.grid, names, result)
    rows, measured = read_either(inputs, parameters, parameters.points, parameters.property, parameters.surveys, result)
    rows = surface.attach(rows, names, result)
    if rows.site.nunique() < FEWEST_POINTS:
        raise BisError(
            f"Too few points: there are {rows.site.nunique()}, and Cubist needs at least {FEWEST_POINTS}. "
            "Use kriging with covariates."
        )
    features, values = np.column_stack(list(covariates_of(rows).values())), exact_values(rows, "Cubist")
    classed = tuple(number for number, name in enumerate(names) if name in surface.categorical)
    folds, held_out = folds_of(rows.groupby(["survey", "site"]).ngroup().to_numpy(), seed), np.empty(len(rows))
    for held in progress.track((folds == fold for fold in np.unique(folds)), "Cross-validating", len(np.unique(folds))):
        held_out[held] = CubistModel.fit(features[~held], values[~held], parameters.committees, seed, classed).predict(
            features[held]
        )
    result.measure("cv", error_scores(held_out, values) | {"n": len(rows)})
    table = rows[["survey", "site", "x", "y"]].assign(observed=values, predicted=held_out)
    result.tables["cross_validation"] = Tabular(
        table, "Ten-fold cross-validation", chart={"x": "observed", "y": ["predicted"], "scatter": True}
    )
    tiles = _Tiles(CubistModel.fit(features, values, parameters.committees, seed, classed))
    layers = {"prediction": Layer(f"{measured.name}, by Cubist", measured.unit)}
    result.rasters = Rasters(
        surface.grid, layers, surface.sources(names), tiles, {"no_covariate": REMARKS["no_covariate"]}
    )
    return result
