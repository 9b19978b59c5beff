"""`bis map`: from a property's name to an ordinary job, with every choice that was left open made and explained."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bis.errors import BisError, listing
from bis.formats.gis.raster_kinds import FEW_CODES, few_codes_in_words, is_unit, may_be_classes, whole_codes
from bis.messages import AddOption, Note, Option, WithCommand
from bis.methods.base.observed_values import positions
from bis.methods.base.result import Result
from bis.methods.pipeline.depth_series import STANDARD
from bis.methods.pipeline.extent import GridKeys, suitable_cell
from bis.methods.pipeline.surface import extent_of, read_surface
from bis.runs.definitions import Job, parse_job
from bis.runs.runner import Run, run_job
from bis.runs.stock_chain import CARBON_STOCK, stock_jobs
from bis.stats.arrays import Floats
from bis.store.database import Database
from bis.store.jobs import job_records
from bis.store.jobs.inputs import Inputs
from bis.store.jobs.job_records import StoredJob
from bis.store.products import product_versions
from bis.store.revisions import latest_revision

TOPSOIL = (0.0, 30.0)
LEAST_COVER = 0.95
"""The share of the points, and of the area, at which a raster must have a value to be chosen as a covariate."""
_FEWEST_NEAR_POINTS = 30
"""With so many points around the area to be mapped, a raster need not cover those further away."""


@dataclass(frozen=True)
class Wishes:
    """What the user has said about the map. `covariates` is None to take the loaded rasters that cover the area."""

    __pydantic_config__: ClassVar = {"extra": "forbid"}  # as the body of a request

    property: str
    name: str | None = None
    surveys: Sequence[str] = ()
    depth: Sequence[float] | None = None
    standard_depths: bool = False
    within: str | None = None
    cell: float | None = None
    covariates: Sequence[str] | None = None
    above: Sequence[float] = ()
    areas: str | None = None
    years: Sequence[int] | None = None
    as_of: Sequence[int] = ()


@dataclass(frozen=True)
class PlannedJob:
    """A job, its `keys` as a person would write them, and `notes` on the choices that were made.

    The `earlier` jobs make what it reads.
    """

    job: Job
    keys: dict[str, Any]
    notes: list[Note]
    earlier: tuple["PlannedJob", ...] = ()

    def run(self, database: Database, scheduler: str | None = None) -> Run:
        """Run the jobs. The notes on the choices come first, and then those of each run."""
        notes = list(self.notes)
        for step in self.earlier:
            step_run = run_job(database, step.job, scheduler)
            notes += [note.about(step.job.name) for note in (*step_run.summary, *step_run.notes)]
        run = run_job(database, self.job, scheduler)
        return replace(run, notes=[*notes, *run.notes])


def quick_map(database: Database, wishes: Wishes, scheduler: str | None = None) -> Run:
    """Make the job and run it."""
    return planned_job(database, wishes).run(database, scheduler)


def planned_job(database: Database, wishes: Wishes) -> PlannedJob:
    """Make the job. If it replaces an earlier map of the property, it keeps that one's `schedule` and `keep`."""
    if wishes.depth and wishes.standard_depths:
        raise BisError("Give either a depth or the standard depths, not both.")
    notes: list[Note] = []
    with database.transaction(snapshot=True):
        inputs = Inputs(database, latest_revision(database), "")
        if wishes.property == CARBON_STOCK and not inputs.has_property(CARBON_STOCK):
            chain = _stock_keys(inputs, wishes, notes)
        else:
            chain = [_job_keys(inputs, wishes, notes)]
    stored = job_records.stored_jobs(database)
    *earlier, last = (_planned(keys, stored.get(keys["name"])) for keys in chain)
    return replace(last, notes=notes, earlier=tuple(earlier))


def _planned(keys: dict[str, Any], stored: StoredJob | None) -> PlannedJob:
    job = parse_job(keys)
    if stored:
        if any(stored.definition.get(key) != keys.get(key) for key in ("method", "property")):
            remedy = "Give this one a name of its own with " + Option("name") + "."
            raise BisError(f"There is another job called {job.name}.", remedy)
        job = replace(job, schedule=stored.schedule, keep=stored.keep)
    return PlannedJob(job, keys, [])


def _job_keys(inputs: Inputs, wishes: Wishes, notes: list[Note]) -> dict[str, Any]:
    """The keys, in the order in which the job file has them."""
    keys = _first_keys(wishes) | _chosen_data(wishes) | _depth_keys(inputs, wishes, notes)
    return keys | _map_keys(inputs, wishes, _point_positions(inputs, wishes, keys), notes)


def _stock_keys(inputs: Inputs, wishes: Wishes, notes: list[Note]) -> list[dict[str, Any]]:
    """The keys of each job of the chain. The map has a total even if no areas were asked for."""
    keys = _first_keys(wishes)
    depth: dict[str, Any] = (
        {"depths": "standard"} if wishes.standard_depths else {"depth": list(wishes.depth or TOPSOIL)}
    )
    if not (wishes.depth or wishes.standard_depths):
        cause = f"The stock is that of the top {TOPSOIL[1]:g} cm."
        notes.append(Note(cause, "Other depths can be chosen " + WithCommand("map", depth=None) + "."))
    earlier, xy = stock_jobs(inputs, keys["name"], _chosen_data(wishes) | depth)
    keys |= {"property": "stock", "points": f"{earlier[-1]['name']}/points"} | depth
    wishes = replace(wishes, areas=wishes.areas or wishes.within)
    if wishes.areas:
        inputs.version(wishes.areas).expect("map")  # before any job is run
    else:
        keys["overall"] = True
    return [*earlier, keys | _map_keys(inputs, wishes, xy, notes)]


def _first_keys(wishes: Wishes) -> dict[str, Any]:
    """The job's name and subject. What cannot be a job is refused before any data is read."""
    keys: dict[str, Any] = {"name": wishes.name or wishes.property, "method": "ensemble", "property": wishes.property}
    if wishes.as_of:
        keys["as_of"] = wishes.as_of[0] if len(wishes.as_of) == 1 else list(wishes.as_of)
    grid_keys = {"within": wishes.within, "cell": wishes.cell}
    parse_job(keys | _chosen_data(wishes) | {"grid": grid_keys, "depth": list(wishes.depth) if wishes.depth else None})
    return keys


def _chosen_data(wishes: Wishes) -> dict[str, Any]:
    return {key: list(chosen) for key, chosen in (("surveys", wishes.surveys), ("years", wishes.years)) if chosen}


def _map_keys(inputs: Inputs, wishes: Wishes, xy: Floats, notes: list[Note]) -> dict[str, Any]:
    """The grid, the covariates and the questions of a map from points (n, 2)."""
    grid = GridKeys(within=wishes.within, cell=wishes.cell)
    covariates = list(dict.fromkeys(wishes.covariates or ()))
    if len(xy):  # otherwise the job itself says why there are no points
        if wishes.covariates is None:
            covariates = _covering_rasters(inputs, grid, xy, notes)
        notes += _notes_on_codes(inputs, covariates)
        covariate_grids = [inputs.grid(name) for name in covariates]
        cell_m = grid.cell or suitable_cell(extent_of(inputs, grid, xy), len(xy), covariate_grids)
        grid = GridKeys(within=grid.within, cell=cell_m)

    keys: dict[str, Any] = {"grid": grid.model_dump(exclude_none=True)}
    if covariates:
        keys["covariates"] = covariates
    if wishes.above:
        keys["above"] = list(wishes.above)
    if wishes.areas:
        keys["areas"] = wishes.areas
    return keys | {"seed": 1}


def _request(wishes: Wishes) -> dict[str, Any]:
    """The request for the property's observations at any depth."""
    request: dict[str, Any] = {"property": wishes.property, "surveys": list(wishes.surveys) or None, "visits": "latest"}
    if wishes.years:
        request["years"] = list(wishes.years)
    return request


def _depth_keys(inputs: Inputs, wishes: Wishes, notes: list[Note]) -> dict[str, Any]:
    """The depths that were asked for, or else the topsoil if the property was measured at several depths."""
    if wishes.standard_depths:
        return {"depths": "standard"}
    if wishes.depth:
        return {"depth": list(wishes.depth)}
    observations = inputs.values(_request(wishes), classes=True)[0]
    if len(observations[["top_cm", "bottom_cm"]].drop_duplicates()) <= 1:
        return {}
    cause = f"{wishes.property} was measured at several depths, and the top {TOPSOIL[1]:g} cm is mapped."
    notes.append(Note(cause, "Other depths can be chosen " + WithCommand("map", depth=None) + "."))
    return {"depth": list(TOPSOIL)}


def _point_positions(inputs: Inputs, wishes: Wishes, keys: dict[str, Any]) -> Floats:
    """The positions (n, 2) of the points that a job with these keys reads, once for each depth range."""
    averaging = parse_job(keys).parameters.model_dump(include={"depth_method", "min_coverage"})
    if wishes.standard_depths:
        requests = [_request(wishes) | averaging | {"depth": list(depth)} for depth in STANDARD]
    elif "depth" in keys:
        requests = [_request(wishes) | averaging | {"depth": keys["depth"]}]
    else:
        requests = [_request(wishes)]
    return np.vstack([positions(inputs.values(request, classes=True)[0]) for request in requests])


def _covering_rasters(inputs: Inputs, grid: GridKeys, xy: Floats, notes: list[Note]) -> list[str]:
    """The loaded rasters that vary, and have a value at nearly all the points and in nearly all of a given area.

    One that was made from samples at these sites would flatter the map in cross-validation, and is passed over.
    """
    area_xy = xy[:0]
    if grid.within:
        area_xy = read_surface(inputs, GridKeys(within=grid.within), [], Result()).sample.xy
        left, bottom, right, top = extent_of(inputs, grid, xy).bounds
        is_near = ((xy >= [left, bottom]) & (xy <= [right, top])).all(axis=1)
        if is_near.sum() >= _FEWEST_NEAR_POINTS:
            xy = xy[is_near]
    loaded = product_versions.loaded_rasters(inputs.database)
    at_points = {name: inputs.raster(name).at(xy, inputs.srid) for name in loaded}

    used, passed_over = [], []
    has_all_used = np.ones(len(xy), bool)
    for name in sorted(loaded, key=lambda name: np.isnan(at_points[name]).sum()):
        has_value = ~np.isnan(at_points[name])
        share_of_area = np.mean(~np.isnan(inputs.raster(name).at(area_xy, inputs.srid))) if len(area_xy) else 1.0
        if inputs.shared_sites(name, of_any_property=True):
            passed_over.append(f"{name} (it was made from samples at these same sites)")
        elif inputs.is_made_elsewhere(name):
            passed_over.append(f"{name} (bis made it from samples that may be these)")
        elif (has_value & has_all_used).mean() < LEAST_COVER:
            passed_over.append(f"{name} (it has a value at {has_value.mean():.0%} of the points)")
        elif share_of_area < LEAST_COVER:
            passed_over.append(f"{name} (it covers {share_of_area:.0%} of {grid.within})")
        elif not np.ptp(at_points[name][has_value]):
            passed_over.append(f"{name} (it is the same at all the points)")
        else:
            used.append(name)
            has_all_used &= has_value
    notes += _notes_on_covariates(sorted(used), passed_over)
    return sorted(used)


def _notes_on_codes(inputs: Inputs, covariates: list[str]) -> list[Note]:
    """Warn of each loaded covariate that looks like classes, and of which nobody has said what it is."""
    notes = []
    for name in covariates:
        raster = inputs.raster(name)
        content = raster.version.content
        if raster.version.run_id or content.is_categorical or content.is_said_quantity or is_unit(content.unit):
            continue
        counts = whole_codes(raster.read, raster.grid, FEW_CODES)
        if may_be_classes(counts):
            cause = f"{name} {few_codes_in_words(list(counts))}, and is used as a quantity. "
            remedy = "Load it again " + WithCommand("load raster") + ": if they are classes, "
            remedy += AddOption("categorical", True) + ", and if not, " + AddOption("continuous", True) + "."
            notes.append(Note.warning(cause + "If they are classes, the map may be far worse for that.", remedy))
    return notes


def _notes_on_covariates(used: list[str], passed_over: list[str]) -> list[Note]:
    if used:
        cause = f"The covariates are the loaded rasters that cover the area: {listing(used, 30)}."
        notes = [Note(cause, "Others can be chosen " + WithCommand("map", covariate=None) + ".")]
    else:
        notes = [
            Note("No loaded raster can serve as a covariate, so the map rests on the positions of the points alone.")
        ]
    if passed_over:
        notes.append(Note(f"Not used as a covariate: {listing(passed_over)}."))
    return notes
