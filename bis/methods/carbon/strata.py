"""Strata by k-means on the principal components of covariates (Viscarra Rossel et al. 2016, 2.3)."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from bis import progress
from bis.errors import BisError, counted
from bis.methods.base.parameters import Count, Product, Seeded
from bis.methods.base.result import Layer, Rasters, Result
from bis.methods.pipeline.surface import read_surface, usable_cells
from bis.stats.arrays import groups
from bis.stats.sampling import clusters
from bis.stats.sampling.probability_samples import FEWEST_UNITS, allocate
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_MOST_CELLS, _DRAWS = 30_000, 20


class Parameters(Seeded):
    grid: Product
    """The raster whose cells with data are stratified."""
    covariates: Annotated[list[Product], Field(min_length=1)]
    """Continuous rasters. Each is standardised."""
    count: Count
    """The number of points that the sample will have, shared equally among the strata."""
    candidates: Annotated[list[Count], Field(min_length=1)] | None = None
    """The numbers of strata to compare. The best by O1 and shortest distance together is kept. By default count / 2."""
    components: Count | None = None
    """The number of components. By default those that hold 80% of the variance."""


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Cluster the cells, and keep the number of strata whose samples cover the area best."""
    result, random = Result(), np.random.default_rng(parameters.seed)
    surface = read_surface(inputs, parameters.grid, parameters.covariates, result)
    usable, values, counts = usable_cells(surface.read(parameters.covariates))
    if counts["no_covariate"]:
        result.notes.append(
            f"Warning: a covariate is missing in {counted(counts['no_covariate'], 'cell')} of the grid. They are in no "
            "stratum, so a sample from these strata says nothing about them."
        )
    candidates = parameters.candidates or [max(parameters.count // FEWEST_UNITS, 1)]
    if surface.categorical & set(parameters.covariates):
        raise BisError("Classes have no principal components. Cross them with these strata in the sample job.")
    if max(candidates) * FEWEST_UNITS > parameters.count or usable.sum() < 2 * parameters.count:
        raise BisError(
            f"{parameters.count} points on {usable.sum():,} cells allow at most "
            f"{min(parameters.count // 2, usable.sum() // 4)} strata."
        )
    rows, xy = np.column_stack(list(values.values())), surface.grid.centres(*np.nonzero(usable))
    components = clusters.Components.fit(rows, standardise=True)
    shares = components.variances / components.variances.sum()
    if not len(shares):
        raise BisError("The covariates are constant. Use others.")
    if (parameters.components or 0) > len(shares):
        raise BisError(f"The covariates have only {counted(len(shares), 'principal component')}. Lower components.")
    scores = components.scores(rows, parameters.components or int(np.searchsorted(np.cumsum(shares), 0.8)) + 1)
    some, tried, centres = random.permutation(len(rows))[:_MOST_CELLS], [], []
    if max(candidates) > (kinds := len(np.unique(scores[some].round(9), axis=0))):
        if parameters.candidates:
            raise BisError(f"The covariates tell only {kinds} kinds of cell apart. Give candidates of at most that.")
        candidates = [kinds]
    for count in progress.track(candidates, "Clustering", len(candidates)):
        centres.append(clusters.kmeans(scores[some], count, random))
        members = groups(clusters.nearest_centre(scores[some], centres[-1]))
        sizes = allocate(np.ones(len(members)), parameters.count)
        draws = [
            some[np.concatenate([random.choice(each, size) for each, size in zip(members, sizes, strict=True)])]
            for _ in range(_DRAWS)
        ]
        o1 = np.mean([clusters.o1_criterion(rows[some], rows[each]) for each in draws])
        tried.append(
            (count, o1, np.mean([clusters.mean_squared_shortest_distance(xy[some], xy[each]) for each in draws]))
        )
    table = pd.DataFrame(tried, columns=["strata", "o1", "mssd_m2"])
    best = int(np.argmin(table.o1 / max(table.o1.min(), 1e-9) + table.mssd_m2 / max(table.mssd_m2.min(), 1e-9)))
    strata = clusters.nearest_centre(scores, centres[best])
    if small := int(np.sum(np.bincount(strata) == 1)):
        result.notes.append(
            f"Warning: there is only one cell in {counted(small, 'stratum', 'strata')}. Look for outliers in "
            "the covariates, or make fewer strata."
        )
    cells = np.full((1 + scores.shape[1], *usable.shape), np.nan, np.float32)
    cells[:, usable] = np.vstack([strata + 1, scores.T])
    layers = {"classes": (Layer("k-means strata", classes={}), cells[0])}
    layers |= {
        f"pc{number}": (Layer(f"Principal component {number}"), cells[number]) for number in range(1, len(cells))
    }
    result.rasters = Rasters.of_arrays(surface.grid, layers)
    result.tables["candidates"] = Tabular(
        table.assign(is_chosen=table.index == best), "Candidate designs", chart={"x": "strata", "y": ["o1", "mssd_m2"]}
    )
    result.metrics |= table.iloc[best].to_dict() | {
        "components": scores.shape[1],
        "variance_held": shares[: scores.shape[1]].sum(),
    }
    result.model = {"covariates": list(values), "variance_shares": shares, "loadings": components.loadings}
    result.summary.append(
        f"Made {candidates[best]} strata from components that hold {result.metrics['variance_held']:.0%} of the "
        "covariates' variance. A sample job draws the points from them."
    )
    return result
