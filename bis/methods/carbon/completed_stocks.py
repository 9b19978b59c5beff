"""A stock for every profile that can have one, with the part of it that was estimated and the errors of that part."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bis import progress
from bis.errors import TooLittleDataError, counted, listing
from bis.messages import Note
from bis.methods.base.cores import SITE, Visit
from bis.methods.base.result import Result
from bis.methods.carbon.cored_soil import CoredSoil, CoreStock
from bis.methods.legacy import pedotransfer
from bis.stats.arrays import Floats
from bis.stats.legacy.short_profiles import Addition, Archive, Profile, bridged
from bis.stats.sensors.stocks import IncompleteError, MissingDensityError

ESTIMATED_PARTS = {
    "density": "an estimated bulk density",
    "content": "an estimated content",
    "depth": "depths that were not sampled",
}
"""What a stock may rest on. The table has the t/ha of each as PART_estimated, and its error as PART_shared_sd."""
_STOPS_FOR_EACH_ROCK = 4
"""A survey is taken to record rock unless more of its profiles than this stop short for each that ends on rock."""
_FEWEST_AT_ONE_DEPTH = 3
_SLACK_CM = 1e-3


@dataclass(frozen=True)
class _Core:
    """A visit's measured stock, and what is added for its gaps and below its last measurement."""

    visit: Visit
    measured: CoreStock
    in_gaps: Addition = Addition()  # noqa: RUF009  # it is frozen
    below: Addition = Addition()  # noqa: RUF009


def completed_stocks(
    soil: CoredSoil, visits: list[Visit], measured_only: bool, result: Result
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of the cores that have a stock, and of those that have none."""
    allows_gaps = not (measured_only or soil.keys.soil_mass)
    outcomes = [_summed(soil, visit, allows_gaps) for visit in progress.track(visits, "Summing cores", len(visits))]
    lacks_density = [isinstance(outcome, MissingDensityError) for outcome in outcomes]
    if any(lacks_density) and not (measured_only or soil.keys.bulk_density) and _estimate_densities(soil, result):
        outcomes = [
            _summed(soil, visit, allows_gaps) if again else outcome
            for visit, outcome, again in zip(visits, outcomes, lacks_density, strict=True)
        ]
    if any(isinstance(outcome, _Core) and outcome.measured.stock.slices.has_gaps for outcome in outcomes):
        outcomes = _with_missing_depths(soil, outcomes)

    cores = [outcome for outcome in outcomes if isinstance(outcome, _Core)]
    incomplete = [
        _place(visit) | {"reason": str(outcome)}
        for visit, outcome in zip(visits, outcomes, strict=True)
        if not isinstance(outcome, _Core)
    ]
    _note_missing_depths(cores, result)
    return _table(soil, cores), pd.DataFrame(incomplete, columns=[*SITE, "observed_on", "reason"], dtype="str")


def _summed(soil: CoredSoil, visit: Visit, allows_gaps: bool) -> _Core | IncompleteError:
    try:
        return _Core(visit, soil.with_errors(visit, soil.keys.soil_mass, allows_gaps))
    except IncompleteError as error:
        return error


def _estimate_densities(soil: CoredSoil, result: Result) -> bool:
    """Give the soil the default pedotransfer function's densities, if it has any inputs."""
    keys = pedotransfer.Parameters(property="bulk_density", surveys=soil.keys.surveys)
    try:
        estimated = soil.inputs.once(keys.model_dump_json(), lambda: pedotransfer.run(keys, soil.inputs))
    except TooLittleDataError:
        return False
    soil.fill_densities(estimated.tables["values"])
    result.notes += [*map(Note, estimated.summary), *estimated.notes]
    result.measure("density", estimated.metrics)
    return True


def _with_missing_depths(soil: CoredSoil, outcomes: list[_Core | IncompleteError]) -> list[_Core | IncompleteError]:
    top_cm, bottom_cm = soil.keys.depth
    cores = {number: outcome for number, outcome in enumerate(outcomes) if isinstance(outcome, _Core)}
    profiles = {number: _profile(soil, core) for number, core in cores.items()}
    telling = _surveys_that_tell_rock([core.visit.survey for core in cores.values()], [*profiles.values()], bottom_cm)
    profiles = {
        number: replace(profile, tells_rock=cores[number].visit.survey in telling)
        for number, profile in profiles.items()
    }
    archive = Archive(list(profiles.values()), top_cm, bottom_cm)
    is_ever_reached = any(profile.stop_cm >= bottom_cm - _SLACK_CM for profile in profiles.values())

    def completed(core: _Core, profile: Profile) -> _Core | IncompleteError:
        if not core.measured.stock.slices.has_gaps:
            return core
        if np.isinf(profile.stop_cm):
            return IncompleteError(f"it has no carbon above {bottom_cm:g} cm")
        try:
            core = replace(core, in_gaps=bridged(profile, top_cm))
        except IncompleteError as error:
            return error
        if profile.stop_cm >= min(profile.rock_cm, bottom_cm) - _SLACK_CM:
            return core
        if not is_ever_reached and profile.rock_cm >= bottom_cm:  # nothing shows what lies below
            return IncompleteError(f"it stops short at {profile.stop_cm:g} cm")
        return replace(core, below=archive.below(profile))

    return [
        completed(outcome, profiles[number]) if isinstance(outcome, _Core) else outcome
        for number, outcome in enumerate(outcomes)
    ]


def _profile(soil: CoredSoil, core: _Core) -> Profile:
    """From the surface down, since a profile may stop above the range."""
    slices = core.measured.stock.slices
    if soil.keys.depth[0] > 0:
        with suppress(IncompleteError):
            slices = soil.slices_from_surface(core.visit)
    return Profile(slices, soil.bedrock_at(core.visit), soil.deepest_soil(core.visit), tells_rock=False)


def _surveys_that_tell_rock(surveys: list[str], profiles: list[Profile], bottom_cm: float) -> set[str]:
    """The surveys in which a stop is no sign of rock: they record it, or mostly sampled to one depth."""
    on_rock, stops = Counter[str](), Counter[tuple[str, float]]()
    for survey, profile in zip(surveys, profiles, strict=True):
        if np.isfinite(profile.rock_cm):
            on_rock[survey] += 1
        elif (seen_cm := max(profile.soil_cm, profile.stop_cm)) < bottom_cm:
            stops[survey, seen_cm] += 1
    telling = set()
    for survey, size in Counter(surveys).items():
        by_depth = [count for (of_survey, _), count in stops.items() if of_survey == survey]
        has_one_depth = max(by_depth, default=0) >= max(size / 2, _FEWEST_AT_ONE_DEPTH)
        if has_one_depth or 0 < on_rock[survey] * _STOPS_FOR_EACH_ROCK >= sum(by_depth):
            telling.add(survey)
    return telling


def _note_missing_depths(cores: list[_Core], result: Result) -> None:
    def named(sites: list[str]) -> str:
        return f"{counted(len(sites), 'core')} ({listing(sites, 4)})"

    if with_gaps := [core.visit.site for core in cores if core.in_gaps.stock]:
        result.notes.append(Note(f"A small gap in {named(with_gaps)} was bridged by the layers around it."))
    if stopped := [core.visit.site for core in cores if core.below.stock]:
        result.notes.append(
            Note(
                f"The measurements of {named(stopped)} stop short, so their stock is an interval. The other profiles "
                "show what lies below such a depth.",
                "Where rock was the reason, load it as a horizon R or as bedrock_depth.",
            )
        )
    result.measure("cores", {"bridged": len(with_gaps), "stopped": len(stopped)})


def _place(visit: Visit) -> dict[str, Any]:
    return {"survey": visit.survey, "site": visit.site, "x": visit.x, "y": visit.y, "observed_on": visit.date}


def _table(soil: CoredSoil, cores: list[_Core]) -> pd.DataFrame:
    if not cores:
        return pd.DataFrame()
    rows, responses = [], []
    for core in cores:
        measured, added = core.measured.stock, core.in_gaps.stock + core.below.stock
        stock = measured.stock + added
        growth = stock / measured.stock if measured.stock else 1.0  # what is added has the errors of what it is like
        half_width = core.below.half_width or np.nan
        rows.append(
            _place(core.visit)
            | {
                "stock": stock,
                "variance": measured.variance * growth**2 + core.in_gaps.variance + core.below.variance,
                "soil_mass": np.nan if added else measured.soil_mass,
                "bottom_cm": measured.bottom_cm,
                "calibration_sd": 0.0,
                "ends_on_bedrock": soil.ends_on_bedrock(core.visit, measured),
                "stones_known": measured.stones_known,
                "lower": stock - half_width,
                "upper": stock + half_width,
                "density_estimated": core.measured.on_estimated_density,
                "content_estimated": core.measured.on_estimated_content,
                "depth_estimated": added,
            }
        )
        responses.append(
            (core.measured.density_errors * growth, core.measured.content_errors * growth, core.below.shared)
        )
    table = pd.DataFrame(rows)
    for part, of_cores in zip(ESTIMATED_PARTS, zip(*responses, strict=True), strict=True):
        table[f"{part}_shared_sd"], unshared_variance = _along_the_mean(np.array(of_cores))
        table["variance"] += unshared_variance
    table["calibration_sd"] = _along_the_mean(table.filter(like="_shared_sd").to_numpy())[0]
    return table


def _along_the_mean(responses: Floats) -> tuple[Floats, Floats]:
    """Of responses (n, k) to independent errors: the part (n,) that moves their mean, and the variance of the rest."""
    mean = responses.mean(axis=0)
    shared = responses @ mean / (np.linalg.norm(mean) or 1)
    return shared, np.maximum(np.sum(responses**2, axis=1) - shared**2, 0)
