"""A run's result in a few sentences, and its areas in a table, for a reader who is no statistician."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import counted, listing
from bis.formats.gis.positions import reproject
from bis.methods.base.result import amount
from bis.reporting.pictures import preview
from bis.soil.units import factor
from bis.store.database import Database
from bis.store.jobs import job_records
from bis.store.jobs.sampled_places import Sampled, sampled
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.products.tabular import Tabular


def main_maps(made: dict[str, Version]) -> list[Version]:
    """The maps that are a job's answer: one for each depth range or property. Other jobs have none."""
    return [
        each
        for each in made.values()
        if "settled" in each.content.details
        and (
            each.layer in ("mean", "class")
            or (each.content.details["uncertainty"] and each.layer not in ("p50", "prediction"))
        )
    ]


def main_product(made: dict[str, Version]) -> Version:
    """The one product that best stands for a job."""
    named = [made[name] for name in ("mean", "table", "predictions", "points") if name in made]
    return [*main_maps(made), *named, *made.values()][0]


def subject_of(version: Version) -> str:
    """What a map is of, such as 'peat thickness'."""
    return str(version.content.details["description"]).partition(",")[0].replace("_", " ")


def in_short(database: Database, run: Any) -> list[str]:
    """Paragraphs that say what was found, where, at what depth and date, and how far to trust it."""
    made, metrics = product_versions.products_of_run(database, run.run), job_records.metrics_of(database, run.run)
    if not (maps := main_maps(made)):
        first = main_product(made)
        what = run.summary or [f"This is: {str(first.content.details['description']).replace('_', ' ')}."]
        return [each for each in (" ".join(what), _data(sampled(database, first), True)) if each]
    maps = [each for each in maps if each.layer == "mean"] or maps  # the others are the same map, made in other ways
    paragraphs, grid = [], maps[0].grid
    longitude, latitude = reproject(np.reshape(grid.bounds, (2, 2)).mean(axis=0, keepdims=True), grid.srid, 4326)[0]
    place = f"{abs(latitude):.3f}° {'NS'[int(latitude < 0)]}, {abs(longitude):.3f}° {'EW'[int(longitude < 0)]}"
    hectares = max(each.content.details["cells"] for each in maps) * grid.cell_area / 1e4
    hectares = min([hectares, *(area for name, area in metrics.items() if area and name.endswith("within_ha"))])
    within = run.parameters.get("grid") if isinstance(run.parameters.get("grid"), dict) else {}
    where = f"{amount(hectares, 'ha')}{' of ' + within['within'] if within.get('within') else ''} around {place}"
    subjects = listing(dict.fromkeys(map(subject_of, maps)))
    behind = [sampled(database, each) for each in maps]
    fullest, of_it = max(zip(behind, maps, strict=True), key=lambda pair: pair[0].sites)
    data = _data(fullest, False, metrics.get(f"{of_it.suffix[1:]}.points.used".lstrip(".")))
    paragraphs.append(f"This is a map of {subjects} for {where}, in cells of {amount(grid.cell_width, 'm')}. {data}")
    for version, own in zip(maps, behind, strict=True):
        if version.is_pruned:
            paragraphs.append(f"The cells of {version} were pruned to save space, so it cannot be shown.")
            continue
        prefix = f"{version.suffix[1:]}." if version.suffix else ""
        scores = {name.removeprefix(prefix): each for name, each in metrics.items() if name.startswith(prefix)}
        scores |= {f"cells.{name}": metrics.get(f"cells.{prefix}{name}") for name in ("mapped", "not_applicable")}
        part = f".{version.layer}."  # the scores of a further property, such as cv.silt.mae
        of_part = {
            name.replace(part, ".").replace(".right", ".accuracy"): each
            for name, each in scores.items()
            if part in name
        }
        is_scored = of_part or version.suffix or version is maps[0]
        trust = _trust(of_part or scores, version.content.unit, bool(own.sites)) if is_scored else ""
        fewer = f"This rests on {own.sites:,} of the sites. " * (0 < own.sites < fullest.sites)
        paragraphs.append(f"{_values(database, version, own)} {fewer}{trust}")
    if side := run.parameters.get("block"):
        paragraphs.append(
            f"Each cell gives the mean of a square of {amount(side, 'm')} around it. The limits on the map are for "
            "that mean. A single spot varies more, so the tests used wider limits."
        )
    return [each.strip() for each in paragraphs]


def _data(behind: Sampled, with_depth: bool, points: float | None = None) -> str:
    """A map without a cross-validation of its own does not list the sites that it left out, but counts its `points`."""
    if not behind.sites:
        return ""
    when = (
        f"sampled {'from' if ' to ' in behind.years else 'in'} {behind.years}" if behind.years else "which have no date"
    )
    used = counted(behind.sites, "site")
    if points and points < behind.sites:
        used = f"{counted(points, 'point')} from the {used}"
    when += f" ({behind.undated:,} have no date)" * bool(behind.years and behind.undated)
    surveys = f"the survey{'s' * (len(behind.surveys) > 1)} {listing((f'“{each}”' for each in behind.surveys), 5)}"
    depth = f" Its depth is {behind.depth}." if with_depth and behind.depth else ""
    return f"It rests on {used} of {surveys}, {when}.{depth}"


def _values(database: Database, version: Version, behind: Sampled) -> str:
    cells, content = preview(database, version)[1], version.content
    cells, start = cells[~np.isnan(cells)], f"At a depth of {behind.depth}, the" if behind.depth else "The"
    if not len(cells):
        return f"{start} map is empty."
    if content.is_categorical:
        shares = pd.Series(cells).value_counts(normalize=True).head(3)
        named = (f"{content.details['classes'][f'{code:.0f}']} ({share:.0%})" for code, share in shares.items())
        return f"{start} commonest classes on the map are {listing(named)}."
    low, high = np.quantile(cells, [0.05, 0.95])
    return (
        f"{start} mapped {subject_of(version)} is {amount(cells.mean(), content.unit)} on average, and between "
        f"{amount(low)} and {amount(high, content.unit)} on nine tenths of the land."
    )


def _trust(scores: dict[str, float | None], unit: str | None, has_sites: bool) -> str:
    """How far off the map is, from the test that suits the whole map if it was made."""
    scheme = next((name for name in ("cv_map", "cv") if {f"{name}.mae", f"{name}.accuracy"} & scores.keys()), "")
    error, right, explained, inside = (scores.get(f"{scheme}.{name}") for name in ("mae", "accuracy", "r2", "coverage"))
    where = "at a given spot" if scheme == "cv_map" else "near the sites"
    if right is not None:
        said = [f"Tests on sites that were left out show that the class is right {where} {right:.0%} of the time."]
    elif error is not None:
        by = amount(error, "percentage points" if unit == "%" else unit)
        said = [f"Tests on sites that were left out show that the map is off by {by} {where}, on average."]
    else:
        return "Its accuracy was not tested" + (
            ", so only its limits say how far to trust it." if has_sites else " against observations."
        )
    if explained is not None and explained < 0.1:
        said.append("That is hardly better than one value for the whole area, so do not rely on its pattern.")
    if inside is not None:
        said.append(f"The limits, which should hold the true value nine times in ten, held it at {inside:.0%} of them.")
    if (share := (scores.get("cells.not_applicable") or 0) / (scores.get("cells.mapped") or 1)) >= 0.005:
        said.append(f"On {share:.0%} of the land, which is hatched, the map is a guess that could not be tested.")
    return " ".join(said)


def area_answers(table: Tabular) -> dict[str, Any]:
    """The product `areas` as texts: the `heads` of its columns, and its `rows`, each number with its 90% limits."""
    frame, unit, of_total = table.frame, table.units["mean"], table.units["total"]

    def limited(name: str, limits: str, by: Any = 1.0) -> list[str]:
        numbers = frame[[name, f"{limits}p05", f"{limits}p95"]].mul(by, axis=0).to_numpy(float)
        rounded = ([amount(float(f"{each:.3g}")) for each in row] for row in numbers)
        return ["" if a == "nan" else f"{a} ({b} to {c})" for a, b, c in rounded]

    in_metres = factor(unit, "m", False) if unit != "1" else None  # a thickness times an area is a volume
    columns = {"Area": list(frame.id), "Mapped (ha)": [amount(each) for each in frame.mapped_ha]}
    columns[f"Mean ({unit})".removesuffix(" (1)")] = limited("mean", "")
    total = "Volume (m³)" if in_metres else f"Total ({of_total.replace(' ha', ' × ha')})"
    columns[total] = limited("total", "total_", 1e4 * in_metres if in_metres else 1.0)
    for name in frame.filter(regex=r"^above_.*_ha$"):
        value = re.sub(r"^above_|_ha$", "", name).replace("_", ".").replace("minus", "-")
        above = f"Above {value} {unit}".removesuffix(" 1")
        columns[f"{above} (ha)"] = limited(name, f"{name}_")
        columns[f"{above} (% of the area)"] = limited(
            name, f"{name}_", 100 / frame.mapped_ha.where(frame.mapped_ha > 0)
        )
    return {"heads": list(columns), "rows": [list(row) for row in zip(*columns.values(), strict=True)]}
