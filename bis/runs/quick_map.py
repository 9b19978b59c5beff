"""`bis map`: from a property's name to an ordinary job, with every choice that was left open made and explained."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from bis.errors import BisError, listing
from bis.formats.files import sha256_of
from bis.formats.replacing import replacing
from bis.methods.base.observed_values import positions
from bis.methods.base.result import Result
from bis.methods.pipeline.depth_series import STANDARD
from bis.methods.pipeline.extent import GridKeys, suitable_cell
from bis.methods.pipeline.surface import extent_of, read_surface
from bis.reporting.pictures import picture_of, save
from bis.runs.definitions import Job, parse_job, read_job
from bis.runs.job_keys import as_toml
from bis.runs.runner import Run, run_job
from bis.stats.arrays import Floats
from bis.store.database import Database
from bis.store.field.exported_files import record_export
from bis.store.field.survey_records import product_credits
from bis.store.jobs import job_records
from bis.store.jobs.inputs import Inputs
from bis.store.products import product_versions
from bis.store.revisions import latest_revision

TOPSOIL = (0.0, 30.0)
LEAST_COVER = 0.95
_HEADER = "# Written by `bis map`. Edit it as you like, and run it with `bis run`.\n"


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


def planned_job(database: Database, wishes: Wishes) -> tuple[Job, dict[str, Any], list[str]]:
    """The job, its keys as a person would write them, and notes on the choices that were made."""
    if wishes.depth and wishes.standard_depths:
        raise BisError("Give either a depth or the standard depths, not both.")
    with database.transaction(snapshot=True):
        keys, notes = _job_keys(Inputs(database, latest_revision(database), ""), wishes)
    job = parse_job(keys)
    earlier = job_records.stored_jobs(database).get(job.name)
    if earlier and any(earlier.definition.get(key) != keys[key] for key in ("method", "property")):
        raise BisError(f"There is another job called {job.name}. Give this one a name of its own with --name.")
    return replace(job, schedule=earlier.schedule, keep=earlier.keep) if earlier else job, keys, notes


def quick_map(database: Database, wishes: Wishes, folder: Path | None, scheduler: str | None = None) -> Run:
    """Make the job and run it. The job's file and a picture are written to the `folder`, if one is given."""
    job, keys, notes = planned_job(database, wishes)
    earlier = job_records.stored_jobs(database).get(job.name)
    file, picture = ((folder or Path()) / f"{job.name}{suffix}" for suffix in (".toml", ".png"))
    if folder:
        _refuse_to_replace(database, file, picture, earlier)
    done = run_job(database, job, scheduler)
    if folder:
        with replacing(file) as scratch:
            written = as_toml(keys | {"schedule": job.schedule, "keep": job.keep})
            scratch.write_text(f"{_HEADER}{written}\n", encoding="utf-8")
        made = (product_versions.find(database, name) for name in done.products)
        main = next(each for each in made if each.layer in ("mean", "class"))
        with replacing(picture) as scratch:
            save(picture_of(database, main), scratch, product_credits(database, str(main)))
        record_export(database, sha256_of(picture))
    return replace(done, notes=[*notes, *done.notes])


def _refuse_to_replace(database: Database, file: Path, picture: Path, earlier: job_records.StoredJob | None) -> None:
    """Only the files of an earlier `bis map` are replaced, and a job file only if it has not been edited since."""
    is_ours = False
    if earlier and file.is_file() and (text := file.read_text("utf-8", "replace")).startswith(_HEADER):
        is_ours = "#" not in text[1:] and read_job(file, database.srid).definition == earlier.definition
    if taken := [path.name for path in (file, picture) if path.exists() and not is_ours]:
        raise BisError(
            f"This would replace {listing(taken)}, which `bis map` did not write as it is now. Move it away, or give "
            "the job another name with --name. A job file that you have edited is run with `bis run`."
        )


def _job_keys(inputs: Inputs, wishes: Wishes) -> tuple[dict[str, Any], list[str]]:
    keys: dict[str, Any] = {"name": wishes.name or wishes.property, "method": "ensemble", "property": wishes.property}
    keys |= {"surveys": list(wishes.surveys)} if wishes.surveys else {}
    notes, depth = [], wishes.depth
    grid_keys = {"within": wishes.within, "cell": wishes.cell}
    parse_job(keys | {"grid": grid_keys, "depth": depth and list(depth), "years": wishes.years and list(wishes.years)})
    request = {"property": wishes.property, "surveys": keys.get("surveys"), "visits": "latest"}
    if wishes.years:
        keys["years"] = request["years"] = list(wishes.years)
    if not (depth or wishes.standard_depths):
        rows = inputs.values(request, classes=True)[0]
        if len(rows[["top_cm", "bottom_cm"]].drop_duplicates()) > 1:
            depth = TOPSOIL
            notes.append(
                f"{wishes.property} was measured at several depths, and the top {TOPSOIL[1]:g} cm is mapped. For "
                "others, give --depth TOP BOTTOM or --standard-depths."
            )
    keys |= {"depths": "standard"} if wishes.standard_depths else {"depth": list(depth)} if depth else {}
    layers = parse_job(keys).parameters.model_dump(include={"depth_method", "min_coverage"})
    spans = STANDARD if wishes.standard_depths else [depth] if depth else []
    requests = [request | layers | {"depth": list(span)} for span in spans] or [request]
    xy = np.vstack([positions(inputs.values(each, classes=True)[0]) for each in requests])
    grid = GridKeys.model_validate(grid_keys)
    covariates = list(dict.fromkeys(wishes.covariates or ()))
    if len(xy):  # otherwise the job itself says why there are no points
        if wishes.covariates is None:
            covariates = _covering_rasters(inputs, grid, xy, notes)
        rasters = [inputs.grid(name) for name in covariates]
        cell = grid.cell or suitable_cell(extent_of(inputs, grid, xy), len(xy), rasters)
        grid = GridKeys(within=grid.within, cell=cell)
    keys |= {"grid": grid.model_dump(exclude_none=True)} | ({"covariates": covariates} if covariates else {})
    keys |= {"above": list(wishes.above)} if wishes.above else {}
    return keys | ({"areas": wishes.areas} if wishes.areas else {}) | {"seed": 1}, notes


def _covering_rasters(inputs: Inputs, grid: GridKeys, xy: Floats, notes: list[str]) -> list[str]:
    """The loaded rasters that vary, and have a value at nearly all the points and in nearly all of a given area.

    One that was made from samples at these sites would flatter the map in cross-validation, and is passed over.
    """
    cells = read_surface(inputs, GridKeys(within=grid.within), [], Result()).sample.xy if grid.within else xy[:0]
    if grid.within:
        left, bottom, right, top = extent_of(inputs, grid, xy).bounds
        is_near = ((xy >= [left, bottom]) & (xy <= [right, top])).all(axis=1)
        xy = xy[is_near] if is_near.sum() >= 30 else xy
    used, passed_over, is_covered = [], [], np.ones(len(xy), bool)
    values = {
        name: inputs.raster(name).at(xy, inputs.srid) for name in product_versions.loaded_rasters(inputs.database)
    }
    for name in sorted(values, key=lambda name: np.isnan(values[name]).sum()):
        has = ~np.isnan(values[name])
        of_area = np.mean(~np.isnan(inputs.raster(name).at(cells, inputs.srid))) if len(cells) else 1.0
        if inputs.shared_sites(name, of_any_property=True):
            passed_over.append(f"{name} (it was made from samples at these same sites)")
        elif inputs.is_made_elsewhere(name):
            passed_over.append(f"{name} (bis made it from samples that may be these)")
        elif (has & is_covered).mean() < LEAST_COVER:
            passed_over.append(f"{name} (it has a value at {has.mean():.0%} of the points)")
        elif of_area < LEAST_COVER:
            passed_over.append(f"{name} (it covers {of_area:.0%} of {grid.within})")
        elif not np.ptp(values[name][has]):
            passed_over.append(f"{name} (it is the same at all the points)")
        else:
            used.append(name)
            is_covered &= has
    if used:
        notes.append(
            f"The covariates are the loaded rasters that cover the area: {listing(sorted(used), 30)}. To choose "
            "others, give --covariate."
        )
    else:
        notes.append(
            "No loaded raster can serve as a covariate, so the map rests on the positions of the points alone."
        )
    notes += [f"Not used as a covariate: {listing(passed_over)}."] if passed_over else []
    return sorted(used)
