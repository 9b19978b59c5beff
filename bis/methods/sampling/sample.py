"""Where to sample: probability designs, spatial coverage, and plans directed by a raster."""

from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import shapely
from pydantic import Field, model_validator
from scipy.special import stdtr, stdtrit

from bis.errors import BisError, counted, listing
from bis.methods.base.observed_values import positions
from bis.methods.base.parameters import Count, JobName, Names, NotNegative, Positive, Product, Seeded
from bis.methods.base.polygons import read_area
from bis.methods.base.result import Layer, Rasters, Result, amount
from bis.methods.base.rules import Only
from bis.methods.pipeline.fitted import fitted_again, mean_layer
from bis.methods.sampling import field_plans
from bis.methods.sampling.frames import FrameKeys, Land, read_land
from bis.methods.sampling.next_campaign import MOST_POINTS, improving_plan
from bis.stats.arrays import Floats, Integers, groups
from bis.stats.sampling.probability_samples import FEWEST_UNITS, allocate, effective_degrees
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_STRATIFIED = ("stratified", "two_stage")
_DRAWN = ("simple_random", *_STRATIFIED)
_DIRECTED = ("directed", "stratified_directed")
_GRIDDED = (*_DIRECTED, "regular_grid", "grid_random")


class Parameters(FrameKeys, Seeded):
    algorithm: Literal[
        "simple_random",
        "stratified",
        "two_stage",
        "coverage",
        "infill",
        "directed",
        "stratified_directed",
        "regular_grid",
        "grid_random",
        "improve",
    ]
    """The first three are probability samples, and so is grid_random without a min_distance. "improve" adds
    points where they make a `map` most certain.
    """
    count: Annotated[int, Field(ge=1, le=200_000)] | None = None
    """The number of points."""
    grid_size: Positive | None = None
    """The side in metres of a square stratum, in place of `count`."""
    guide: Product | Annotated[list[Product], Field(min_length=1)] | None = None
    """The raster that directs the points. Of several, their first principal component does."""
    min_distance: NotNegative | None = None
    """The least distance in metres between two points."""
    allocation: Literal["proportional", "equal", "neyman"] | dict[str, Count] | None = None
    """How the points are shared among the strata, by default in proportion to area; or each stratum's number."""
    sd: dict[str, NotNegative] | None = None
    """The expected standard deviation in each stratum or group."""
    spares: Annotated[int, Field(ge=0, le=1000)] | None = None
    """Spare points for each stratum, or in two stages for each primary unit. By default a quarter more, and at least 2.
    """
    surveys: Names | None = None
    """The surveys whose sites are there already."""
    map: JobName | None = None
    """The map job to improve, or one of its layers, such as "carbon/mean_0_30"."""
    above: float | None = None
    """Lessen the map's doubt about this threshold, in place of its variance."""

    rules = (
        Only("strata", "allocation").where("algorithm", *_STRATIFIED),
        Only("split_ha", "points_per_unit").where("algorithm", "two_stage"),
        Only("spares").where("algorithm", *_DRAWN),
        Only("surveys").where("algorithm", "infill"),
        Only("map", "above").where("algorithm", "improve"),
        Only("guide").where("algorithm", *_DIRECTED),
        Only("grid_size").where("algorithm", *_GRIDDED),
        Only("min_distance").where("algorithm", *_DIRECTED, "grid_random", "improve"),
        Only("sd").where("allocation", "neyman"),
        Only("seed")  # a job file that bis wrote out may hold a seed that it drew
        .where("algorithm", *_DRAWN, "coverage", "infill", "stratified_directed", "grid_random")
        .noted(),
    )

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        needed = {"strata": _STRATIFIED, "guide": _DIRECTED, "surveys": ("infill",), "map": ("improve",)}
        for key, algorithms in needed.items():
            self.one_of(key, required=self.algorithm in algorithms)
        self.one_of("sd", required=self.allocation == "neyman")
        if not (self.count or self.grid_size or isinstance(self.allocation, dict) or self.algorithm == "two_stage"):
            raise ValueError("Give count" + " or grid_size" * (self.algorithm in _GRIDDED) + ".")
        if self.map and (self.count or 0) > MOST_POINTS:
            raise ValueError(f'"improve" adds at most {MOST_POINTS:,} points. Lower count, or use "infill".')
        return self


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Draw or plan the points, and store them with the strata of the design."""
    result, random = Result(), np.random.default_rng(parameters.seed)
    guides = [parameters.guide] if isinstance(parameters.guide, str) else parameters.guide or []
    layer = parameters.map and mean_layer(inputs, parameters.map)
    land = read_land(parameters, inputs, result, parameters.algorithm == "two_stage", next(iter(guides), layer))
    if is_random := parameters.algorithm in _DRAWN:
        points = _drawn(parameters, land, random)
    elif layer:
        fitted, shape = fitted_again(inputs, layer), shapely.union_all(land.frame.delineations)
        asked = parameters.count or 1, parameters.above, parameters.min_distance or 0.0
        points = improving_plan(fitted, shape, *asked, result).assign(stratum="all", is_spare=False)
    else:
        points = _planned(parameters, inputs, land, guides, random, result)
    is_random |= parameters.algorithm == "grid_random" and not parameters.min_distance
    points.insert(0, "position", np.arange(1, len(points) + 1))
    points.insert(1, "site", points.position.astype("str"))
    strata = land.table()
    strata["points"] = (
        points[~points.is_spare].groupby("stratum").size().reindex(strata.stratum, fill_value=0).to_numpy()
    )
    if is_random:
        _tell_weak_design(parameters, strata, result)
        strata["inclusion_density"] = strata.points / strata.area_ha
        points["inclusion_density"] = points.stratum.map(strata.set_index("stratum").inclusion_density)
    else:
        result.notes.append(
            "This is no probability sample: it serves mapping, and design-based estimates from it are refused."
        )
    shapes = [shapely.multipolygons(land.frame.delineations[each]) for each in groups(land.frame.stratum)]
    if parameters.strata:
        shapes = [shape if shape.is_valid else shapely.union_all(shapely.get_parts(shape)) for shape in shapes]
    frame = strata.assign(id=strata.stratum, map_unit=strata.stratum, geometry=shapes)
    title = f"Sampling plan: {parameters.algorithm.replace('_', ' ')}, {strata.points.sum():,} points"
    result.tables["points"] = Tabular(
        points, title, facts={"is_probability_sample": is_random}, chart={"field_map": True}
    )
    result.tables["frame"] = Tabular(frame, "The strata of the design", "map")
    if "rmse" in points:
        chart = {"x": "position", "y": ["mae", "rmse"], "from_zero": True}
        title = "Error of the reconstructed guide after each point"
        result.tables["error"] = Tabular(points[["position", "mae", "rmse"]], title, chart=chart)
    if "gain" in points:
        chart, title = {"x": "position", "y": ["gain"], "from_zero": True}, "The share of the doubt that is removed"
        result.tables["gain"] = Tabular(points[["position", "gain"]], title, chart=chart)
    count, spares, area = strata.points.sum(), points.is_spare.sum(), strata.area_ha.sum()
    result.metrics |= {"points": count, "spares": spares, "strata": len(strata), "area_ha": area}
    result.summary.append(
        f"Placed {counted(count, 'point')} and {counted(spares, 'spare')} in "
        f"{counted(len(strata), 'stratum', 'strata')} on {amount(area, 'ha')}. Load the results with --plan."
    )
    return result


def _tell_weak_design(parameters: Parameters, strata: pd.DataFrame, result: Result) -> None:
    """Say so if the confidence limits of an estimate from this design will not hold their level."""
    if parameters.algorithm == "grid_random":
        result.notes.append(
            "Estimates treat these points as a simple random sample. That is unbiased, but overstates the standard "
            "error where the soil varies gradually."
            if strata.points.sum() >= FEWEST_UNITS
            else "Warning: one point gives no standard error. Lower grid_size, or raise count."
        )
        return
    units = strata.points / ((parameters.points_per_unit or 4) if parameters.algorithm == "two_stage" else 1)
    effective, nominal = effective_degrees(strata.area_ha.to_numpy(), units.to_numpy()), int((units - 1).sum())
    if parameters.allocation != "neyman" and stdtr(effective, stdtrit(nominal, 0.975)) < 0.96:
        result.notes.append(
            f"Warning: the stratum {strata.stratum[(strata.area_ha**2 / units).idxmax()]} has so few points for its "
            f"area that a standard error will rest on about {effective:.0f} degrees of freedom, where its limits "
            f"assume {nominal}. They will be too narrow. Give it more points, or fuse the small strata with fuse_ha."
        )


def _by_stratum(given: dict[str, Any], land: Land, key: str) -> Floats:
    values = [
        given.get(name, given.get(group) if key == "sd" else None)
        for name, group in zip(land.names, land.groups, strict=True)
    ]
    if None in values or given.keys() - {*land.names, *(land.groups if key == "sd" else ())}:
        raise BisError(f"{key} must name each stratum, and no other. They are: {listing(land.names, 40)}.")
    return np.array(values)


def _units(parameters: Parameters, land: Land, each: int) -> Integers:
    """The primary units of each stratum."""
    least, rule = FEWEST_UNITS * len(land.names) * each, parameters.allocation
    if isinstance(rule, dict):
        counts = _by_stratum(rule, land, "allocation").astype(int)
        if (counts % each).any() or counts.min() < FEWEST_UNITS * each or parameters.count not in (None, counts.sum()):
            raise BisError(
                f"Each stratum needs at least {FEWEST_UNITS * each} points, in multiples of {each}, and count, if "
                f"given, must be their sum, {counts.sum()}."
            )
        return counts // each
    count = parameters.count or least
    if count < least or count % each:
        raise BisError(
            f"A standard error needs {FEWEST_UNITS} units of {each} in each of {len(land.names)} strata. "
            f"Set count to {max(least, count + -count % each)}."
        )
    merits = np.ones(len(land.names)) if rule == "equal" else land.frame.stratum_area
    return allocate(
        merits * _by_stratum(parameters.sd or {}, land, "sd") if rule == "neyman" else merits, count // each
    )


def _drawn(parameters: Parameters, land: Land, random: np.random.Generator) -> pd.DataFrame:
    per_unit = (parameters.points_per_unit or 4) if parameters.algorithm == "two_stage" else None
    units = _units(parameters, land, per_unit or 1)
    usual = np.maximum(np.ceil((np.full(len(units), per_unit) if per_unit else units) / 4).astype(int), 2)
    draw = land.frame.draw(
        units, per_unit, usual if parameters.spares is None else np.full(len(units), parameters.spares), random
    )
    points = pd.DataFrame(draw.xy, columns=["x", "y"])
    points = points.assign(stratum=np.array(land.names)[draw.stratum], is_spare=draw.is_spare)
    return points.assign(primary_unit=(draw.unit + 1).astype(str)) if per_unit else points


def _planned(
    parameters: Parameters, inputs: Inputs, land: Land, guides: list[str], random: np.random.Generator, result: Result
) -> pd.DataFrame:
    area = shapely.multipolygons(land.frame.delineations)
    algorithm, apart = parameters.algorithm, parameters.min_distance or 0.0
    if parameters.count and parameters.grid_size:
        raise BisError(
            f"Give count or grid_size, not both. Here count = {parameters.count} means a grid_size of "
            f"{np.sqrt(area.area / parameters.count):.0f}, "
            f"and grid_size = {parameters.grid_size:g} a count of {area.area / parameters.grid_size**2:.0f}."
        )
    if guides:
        whole = read_area(inputs, parameters.area) if parameters.area else None
        guide = field_plans.read_guide(
            inputs, guides, whole, area if parameters.area or parameters.buffer or parameters.exclude else None
        )
        if (blind := 1 - guide.share_known) > 0.01:
            result.notes.append(f"The guide has no data on {blind:.0%} of the land to sample, so no point lies there.")
        unit = inputs.version(guides[0]).content.unit if len(guides) == 1 else None
        result.rasters = Rasters.of_arrays(guide.grid, {"guide": (Layer("The guide", unit), guide.cells)})

    def plan(count: int | None, size: float | None) -> field_plans.Plan:
        side, own = size or float(np.sqrt(area.area / (count or 1))), np.random.default_rng(parameters.seed)
        if algorithm == "directed":
            return field_plans.directed(guide, area, count or max(round(area.area / side**2), 1), None, apart, own)
        if algorithm == "stratified_directed":
            return field_plans.directed(guide, area, count, side, apart, own)
        if algorithm == "regular_grid":
            return field_plans.regular_grid(area, count, side)
        if algorithm == "grid_random":
            return field_plans.grid_random(area, count, side, apart, own)
        existing = [positions(inputs.design(survey).dropna(subset="site")) for survey in parameters.surveys or ()]
        return field_plans.coverage(area, count or 1, np.vstack([np.empty((0, 2)), *existing]), random)

    found = asked = plan(parameters.count, parameters.grid_size)
    if not asked.wanted:
        raise BisError(
            "This grid puts no point in the area. Give a grid_size under "
            f"{shapely.maximum_inscribed_circle(area).length * 1.4:.0f}, or a count."
        )
    while len(found.points) < found.wanted:
        found = plan(max(len(found.points), 1), None)
    if found is not asked:
        raise BisError(
            f"{asked.wanted} points do not fit{f' {apart:g} m apart' * bool(apart)}. "
            f"Set count = {found.wanted}, or lower min_distance or buffer."
        )
    if parameters.count not in (None, len(found.points)):
        result.notes.append(f"The nearest that this grid comes to {parameters.count} points is {len(found.points)}.")
    if found.squares is not None:
        ids = pd.Series(range(1, len(found.squares) + 1)).astype("str")
        result.tables["strata"] = Tabular(
            pd.DataFrame({"id": ids, "map_unit": ids, "geometry": found.squares}), "The square strata", "map"
        )
    return found.points.assign(stratum="all", is_spare=False)
