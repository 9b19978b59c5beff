"""Strata by k-means on the principal components of covariates (Viscarra Rossel et al. 2016, 2.3)."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from bis import progress
from bis.errors import BisError, counted
from bis.messages import Note
from bis.methods.base.parameters import Count, Product, Seeded
from bis.methods.base.result import Layer, Rasters, Result
from bis.methods.pipeline.surface import read_surface, usable_cells
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats, Integers, Mask, groups
from bis.stats.sampling import clusters
from bis.stats.sampling.probability_samples import FEWEST_UNITS, allocate
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_MOST_CELLS = 30_000
"""At most so many cells, drawn at random, are clustered. The others go to the nearest centre."""
_TRIAL_SAMPLES = 20
"""Each candidate is judged by the mean of so many samples from its strata."""
_DEFAULT_VARIANCE_HELD = 0.8
_FEWEST_CELLS_PER_POINT = 2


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
    is_usable, by_covariate, cell_counts = usable_cells(surface.read(parameters.covariates))
    if cell_counts["no_covariate"]:
        result.notes.append(
            Note.warning(
                f"a covariate is missing in {counted(cell_counts['no_covariate'], 'cell')} of the grid. They are in no "
                "stratum, so a sample from these strata says nothing about them."
            )
        )
    if surface.categorical & set(parameters.covariates):
        raise BisError("Classes have no principal components.", "Cross them with these strata in the sample job.")
    candidates = _candidates(parameters, int(is_usable.sum()))

    covariates, xy = np.column_stack(list(by_covariate.values())), surface.grid.centres(*np.nonzero(is_usable))
    components = clusters.Components.fit(covariates, standardise=True)
    variance_shares = components.variances / components.variances.sum()
    component_count = _component_count(parameters, variance_shares)
    scores = components.scores(covariates, component_count)

    clustered = random.permutation(len(covariates))[:_MOST_CELLS]
    kinds_of_cell = len(np.unique(scores[clustered].round(9), axis=0))
    if max(candidates) > kinds_of_cell:
        if parameters.candidates:
            raise BisError(
                f"The covariates tell only {kinds_of_cell} kinds of cell apart.", "Give candidates of at most that."
            )
        candidates = [kinds_of_cell]
    centres_by_candidate, criteria = [], []
    for stratum_count in progress.track(candidates, "Clustering", len(candidates)):
        centres = clusters.kmeans(scores[clustered], stratum_count, random)
        strata = clusters.nearest_centre(scores[clustered], centres)
        o1, mssd_m2 = _criteria(strata, covariates[clustered], xy[clustered], parameters.count, random)
        centres_by_candidate.append(centres)
        criteria.append((stratum_count, o1, mssd_m2))
    table = pd.DataFrame(criteria, columns=["strata", "o1", "mssd_m2"])
    best = int(np.argmin(_relative_to_least(table.o1) + _relative_to_least(table.mssd_m2)))

    strata = clusters.nearest_centre(scores, centres_by_candidate[best])
    if single_cell_count := int(np.sum(np.bincount(strata) == 1)):
        result.notes.append(
            Note.warning(
                f"there is only one cell in {counted(single_cell_count, 'stratum', 'strata')}.",
                "Look for outliers in the covariates, or make fewer strata.",
            )
        )
    result.rasters = Rasters.of_arrays(surface.grid, _layers(is_usable, strata, scores))
    result.tables["candidates"] = Tabular(
        table.assign(is_chosen=table.index == best),
        "Candidate designs",
        chart={"x": "strata", "y": ["o1", "mssd_m2"]},
        subject=Subject("stratum"),
    )
    variance_held = variance_shares[:component_count].sum()
    result.metrics |= {str(name): criterion for name, criterion in table.iloc[best].items()}
    result.metrics |= {"components": component_count, "variance_held": variance_held}
    result.model = {
        "covariates": list(by_covariate),
        "variance_shares": variance_shares,
        "loadings": components.loadings,
    }
    result.summary.append(
        f"Made {candidates[best]} strata from components that hold {variance_held:.0%} of the covariates' variance. "
        "A sample job draws the points from them."
    )
    return result


def _candidates(parameters: Parameters, cell_count: int) -> list[int]:
    """The numbers of strata to compare. Each stratum must get enough points for a standard error."""
    point_count = parameters.count
    candidates = parameters.candidates or [max(point_count // FEWEST_UNITS, 1)]
    if max(candidates) * FEWEST_UNITS > point_count or cell_count < _FEWEST_CELLS_PER_POINT * point_count:
        most_strata = min(point_count, cell_count // _FEWEST_CELLS_PER_POINT) // FEWEST_UNITS
        raise BisError(f"{point_count} points on {cell_count:,} cells allow at most {most_strata} strata.")
    return candidates


def _component_count(parameters: Parameters, variance_shares: Floats) -> int:
    available = len(variance_shares)
    if not available:
        raise BisError("The covariates are constant.", "Use others.")
    if parameters.components is None:
        return int(np.searchsorted(np.cumsum(variance_shares), _DEFAULT_VARIANCE_HELD)) + 1
    if parameters.components > available:
        raise BisError(f"The covariates have only {counted(available, 'principal component')}.", "Lower components.")
    return parameters.components


def _criteria(
    strata: Integers, covariates: Floats, xy: Floats, point_count: int, random: np.random.Generator
) -> tuple[float, float]:
    """How well samples from the strata cover the covariates (O1) and the land (mean squared shortest distance)."""
    cells_by_stratum = groups(strata)
    sizes = allocate(np.ones(len(cells_by_stratum)), point_count)
    o1, mssd_m2 = [], []
    for _ in range(_TRIAL_SAMPLES):
        sample = np.concatenate(
            [random.choice(cells, size) for cells, size in zip(cells_by_stratum, sizes, strict=True)]
        )
        o1.append(clusters.o1_criterion(covariates, covariates[sample]))
        mssd_m2.append(clusters.mean_squared_shortest_distance(xy, xy[sample]))
    return float(np.mean(o1)), float(np.mean(mssd_m2))


def _relative_to_least(criterion: pd.Series) -> pd.Series:
    return criterion / max(criterion.min(), 1e-9)


def _layers(is_usable: Mask, strata: Integers, scores: Floats) -> dict[str, tuple[Layer, Floats]]:
    """The maps of the strata, numbered from 1, and of each principal component."""
    maps = np.full((1 + scores.shape[1], *is_usable.shape), np.nan, np.float32)
    maps[:, is_usable] = np.vstack([strata + 1, scores.T])
    layers = {"classes": (Layer("k-means strata", classes={}, subject=Subject("stratum", "classes")), maps[0])}
    for number in range(1, len(maps)):
        subject = Subject("principal_component", f"pc{number}")
        layers[f"pc{number}"] = Layer(f"Principal component {number}", subject=subject), maps[number]
    return layers
