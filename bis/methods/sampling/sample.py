"""Where to sample: probability designs, spatial coverage, and plans directed by a raster."""

from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import shapely
from pydantic import Field, model_validator

from bis.errors import BisError, counted
from bis.messages import Note, Option
from bis.methods.base.observed_values import positions
from bis.methods.base.parameters import Count, JobName, Names, NotNegative, Positive, Product, Seeded
from bis.methods.base.polygons import read_area
from bis.methods.base.result import Layer, Rasters, Result, amount
from bis.methods.base.rules import Only, with_keys
from bis.methods.pipeline.refitting import fitted_again, mean_layer
from bis.methods.sampling import field_plans
from bis.methods.sampling.frames import FrameKeys, Land, read_land
from bis.methods.sampling.next_campaign import MOST_POINTS, improving_plan
from bis.methods.sampling.random_designs import RandomDesign
from bis.soil.subjects import Subject
from bis.stats.arrays import groups
from bis.stats.sampling.probability_samples import FEWEST_UNITS
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_STRATIFIED = ("stratified", "two_stage")
_DRAWN = ("simple_random", *_STRATIFIED)
_DIRECTED = ("directed", "stratified_directed")
_GRIDDED = (*_DIRECTED, "regular_grid", "grid_random")
_DEFAULT_POINTS_PER_UNIT = 4
_NEGLIGIBLE_GAP = 0.01
"""A guide that lacks data on less than this share of the land gets no note."""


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
    )

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        needed = {"strata": _STRATIFIED, "guide": _DIRECTED, "surveys": ("infill",), "map": ("improve",)}
        for key, algorithms in needed.items():
            self.one_of(key, required=self.algorithm in algorithms)
        self.one_of("sd", required=self.allocation == "neyman")
        if not (self.count or self.grid_size or isinstance(self.allocation, dict) or self.algorithm == "two_stage"):
            raise ValueError(
                with_keys("Give `count` or `grid_size`." if self.algorithm in _GRIDDED else "Give `count`.")
            )
        if self.map and (self.count or 0) > MOST_POINTS:
            raise ValueError(f'"improve" adds at most {MOST_POINTS:,} points. Lower count, or use "infill".')
        return self

    def guides(self) -> list[str]:
        """The rasters that direct the points, if any."""
        return [self.guide] if isinstance(self.guide, str) else self.guide or []

    def is_probability_sample(self) -> bool:
        """Whether every place has a known chance to be drawn. Keeping points apart spoils that."""
        return self.algorithm in _DRAWN or (self.algorithm == "grid_random" and not self.min_distance)

    def uses_seed(self) -> bool:
        return self.algorithm not in ("directed", "improve", "regular_grid")

    def random_design(self) -> RandomDesign:
        """How the points of a simple random, stratified or two-stage sample are drawn."""
        points_per_unit = self.points_per_unit or _DEFAULT_POINTS_PER_UNIT
        return RandomDesign(
            count=self.count,
            allocation=self.allocation or "proportional",
            sd=self.sd or {},
            points_per_unit=points_per_unit if self.algorithm == "two_stage" else None,
            spares=self.spares,
        )


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Draw or plan the points, and store them with the strata of the design."""
    result = Result()
    layer_to_improve = mean_layer(inputs, parameters.map) if parameters.map else None
    default_area = parameters.guides()[0] if parameters.guide else layer_to_improve
    land = read_land(parameters, inputs, result, parameters.algorithm == "two_stage", default_area)
    if parameters.algorithm in _DRAWN:
        points = parameters.random_design().draw(land, np.random.default_rng(parameters.seed))
    elif layer_to_improve:
        points = _improving(parameters, inputs, land, layer_to_improve, result).assign(stratum="all", is_spare=False)
    else:
        points = _planned(parameters, inputs, land, result).assign(stratum="all", is_spare=False)
    points.insert(0, "position", np.arange(1, len(points) + 1))
    points.insert(1, "site", points.position.astype("str"))

    strata = land.table()
    points_by_stratum = points[~points.is_spare].groupby("stratum").size()
    strata["points"] = points_by_stratum.reindex(strata.stratum, fill_value=0).to_numpy()
    if parameters.is_probability_sample():
        strata["inclusion_density"] = strata.points / strata.area_ha
        points["inclusion_density"] = points.stratum.map(strata.set_index("stratum").inclusion_density)
    result.notes += _notes_on_design(parameters, strata)
    _store(parameters, land, points, strata, result)
    return result


def _notes_on_design(parameters: Parameters, strata: pd.DataFrame) -> list[Note]:
    """What will stand in the way of estimates from this sample, or make their limits too wide or too narrow."""
    if not parameters.is_probability_sample():
        return [
            Note("This is no probability sample: it serves mapping, and design-based estimates from it are refused.")
        ]
    if parameters.algorithm != "grid_random":
        return parameters.random_design().warnings(strata)
    if strata.points.sum() < FEWEST_UNITS:
        return [Note.warning("one point gives no standard error.", "Lower grid_size, or raise count.")]
    return [
        Note(
            "Estimates treat these points as a simple random sample. That is unbiased, but overstates the standard "
            "error where the soil varies gradually."
        )
    ]


def _store(parameters: Parameters, land: Land, points: pd.DataFrame, strata: pd.DataFrame, result: Result) -> None:
    """Add the points, the frame and any figure of what each point adds to the result, with its metrics."""
    point_count, spare_count, area_ha = strata.points.sum(), points.is_spare.sum(), strata.area_ha.sum()
    plan = Subject("sampling_plan")
    result.tables["points"] = Tabular(
        points,
        f"Sampling plan: {parameters.algorithm.replace('_', ' ')}, {point_count:,} points",
        facts={"is_probability_sample": parameters.is_probability_sample()},
        chart={"field_map": True},
        subject=plan,
    )
    outlines = [shapely.multipolygons(land.frame.delineations[members]) for members in groups(land.frame.stratum)]
    if parameters.strata:  # delineations of one stratum may share an edge, which a multipolygon does not allow
        outlines = [shape if shape.is_valid else shapely.union_all(shapely.get_parts(shape)) for shape in outlines]
    frame = strata.assign(id=strata.stratum, map_unit=strata.stratum, geometry=outlines)
    result.tables["frame"] = Tabular(frame, "The strata of the design", "map", subject=Subject("stratum"))

    def figure(title: str, columns: list[str]) -> Tabular:
        chart = {"x": "position", "y": columns, "from_zero": True}
        return Tabular(points[["position", *columns]], title, chart=chart, subject=plan)

    if parameters.algorithm in _DIRECTED:
        result.tables["error"] = figure("Error of the reconstructed guide after each point", ["mae", "rmse"])
    if parameters.algorithm == "improve":
        result.tables["gain"] = figure("The share of the doubt that is removed", ["gain"])
    result.metrics |= {"points": point_count, "spares": spare_count, "strata": len(strata), "area_ha": area_ha}
    result.summary.append(
        f"Placed {counted(point_count, 'point')} and {counted(spare_count, 'spare')} in "
        f"{counted(len(strata), 'stratum', 'strata')} on {amount(area_ha, 'ha')}. Load the results with "
        + Option("plan")
        + "."
    )


def _improving(parameters: Parameters, inputs: Inputs, land: Land, layer: str, result: Result) -> pd.DataFrame:
    area = shapely.union_all(land.frame.delineations)
    count, min_distance = parameters.count or 1, parameters.min_distance or 0.0
    return improving_plan(fitted_again(inputs, layer), area, count, parameters.above, min_distance, result)


def _planned(parameters: Parameters, inputs: Inputs, land: Land, result: Result) -> pd.DataFrame:
    """The points of a plan on a grid, by a guide or by spatial coverage."""
    area = shapely.multipolygons(land.frame.delineations)
    count, side_m = parameters.count, parameters.grid_size
    if count and side_m:
        raise BisError(
            "Give count or grid_size, not both.",
            f"Here count = {count} means a grid_size of {np.sqrt(area.area / count):.0f}, and grid_size = {side_m:g} a "
            f"count of {area.area / side_m**2:.0f}.",
        )
    guide = _read_guide(parameters, inputs, area, result) if parameters.guide else None
    plan = _plan(parameters, inputs, area, guide, count, side_m)
    if not plan.wanted:
        # The square that fits in the area's largest circle always holds a point of the grid.
        safe_side_m = shapely.maximum_inscribed_circle(area).length * 1.4
        raise BisError("This grid puts no point in the area.", f"Give a grid_size under {safe_side_m:.0f}, or a count.")
    if len(plan.points) < plan.wanted:
        smaller = plan
        while len(smaller.points) < smaller.wanted:
            smaller = _plan(parameters, inputs, area, guide, max(len(smaller.points), 1), None)
        apart = f" {parameters.min_distance:g} m apart" if parameters.min_distance else ""
        raise BisError(
            f"{plan.wanted} points do not fit{apart}.",
            f"Set count = {smaller.wanted}, or lower min_distance or buffer.",
        )
    if count and count != len(plan.points):
        result.notes.append(Note(f"The nearest that this grid comes to {count} points is {len(plan.points)}."))
    if plan.squares is not None:
        ids = pd.Series(range(1, len(plan.squares) + 1)).astype("str")
        squares = pd.DataFrame({"id": ids, "map_unit": ids, "geometry": plan.squares})
        result.tables["strata"] = Tabular(squares, "The square strata", "map", subject=Subject("stratum"))
    return plan.points


def _read_guide(parameters: Parameters, inputs: Inputs, land_to_sample: Any, result: Result) -> field_plans.Guide:
    """Read the guide, and add it to the result as a layer."""
    names = parameters.guides()
    area = read_area(inputs, parameters.area) if parameters.area else None
    is_restricted = parameters.area or parameters.buffer or parameters.exclude
    guide = field_plans.read_guide(inputs, names, area, land_to_sample if is_restricted else None)
    share_unknown = 1 - guide.share_known
    if share_unknown > _NEGLIGIBLE_GAP:
        result.notes.append(
            Note(f"The guide has no data on {share_unknown:.0%} of the land to sample, so no point lies there.")
        )
    unit = inputs.version(names[0]).content.unit if len(names) == 1 else None
    layer = Layer("The guide", unit, subject=Subject("sampling_plan", "guide"))
    result.rasters = Rasters.of_arrays(guide.grid, {"guide": (layer, guide.cells)})
    return guide


def _plan(
    parameters: Parameters,
    inputs: Inputs,
    area: Any,
    guide: field_plans.Guide | None,
    count: int | None,
    side_m: float | None,
) -> field_plans.Plan:
    """Plan by a count or by a side. Each call starts from the seed, so a count that fits here fits in a job too."""
    random, min_distance = np.random.default_rng(parameters.seed), parameters.min_distance or 0.0
    side_m = side_m or float(np.sqrt(area.area / (count or 1)))
    if guide and parameters.algorithm == "directed":
        count = count or max(round(area.area / side_m**2), 1)
        return field_plans.directed(guide, area, count, None, min_distance, random)
    if guide:
        return field_plans.directed(guide, area, count, side_m, min_distance, random)
    if parameters.algorithm == "regular_grid":
        return field_plans.regular_grid(area, count, side_m)
    if parameters.algorithm == "grid_random":
        return field_plans.grid_random(area, count, side_m, min_distance, random)
    existing_xy = [positions(inputs.design(survey).dropna(subset="site")) for survey in parameters.surveys or ()]
    return field_plans.coverage(area, count or 1, np.vstack([np.empty((0, 2)), *existing_xy]), random)
