"""A run's result in a few sentences, for a reader who is no statistician."""

import numpy as np
import pandas as pd

from bis.errors import counted, listing
from bis.formats.gis.positions import reproject
from bis.messages import Text, joined
from bis.methods.base.result import amount, rounded
from bis.methods.pipeline.depth_series import in_words
from bis.methods.pipeline.error_budget import budget_in_words
from bis.reporting.main_products import Products, main_maps, main_product, metric_prefix, property_in_words, title_of
from bis.reporting.pictures import preview
from bis.stats.geometry.grid import Grid
from bis.store.database import Database
from bis.store.jobs import run_records
from bis.store.jobs.run_records import RunRecord
from bis.store.jobs.sampled_places import Sampled, sampled
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.products.tabular import read_tabular

_Metrics = dict[str, float | None]
_LEAST_USEFUL_R2 = 0.1
_LEAST_SHARE_TO_TELL = 0.005  # anything less would be shown as 0%


def in_short(database: Database, run: RunRecord) -> list[Text]:
    """Paragraphs that say what was found, where, at what depth and date, and how far to trust it."""
    products = product_versions.products_of_run(database, run.run)
    if maps := main_maps(products):
        # Beside a mean, the others are the same map, made in other ways.
        means = [version for version in maps if version.layer in ("mean", "change_mean")]
        return [*_about_maps(database, run, means or maps), *_about_totals(database, products)]
    main = main_product(products)
    paragraphs: list[Text] = [joined(" ", run.summary) or f"This is: {title_of(main)}."]
    places = sampled(database, main)
    if places.sites:
        depth = f" Its depth is {places.depth}." if places.depth else ""
        paragraphs.append(_data(places) + depth)
    return paragraphs


def _about_totals(database: Database, products: Products) -> list[str]:
    """For each total that rests on estimates: what it is, how much was estimated, and what makes it uncertain."""
    paragraphs = []
    for name, version in products.items():
        if version.content.subject.statistic != "uncertainty" or version.is_pruned:
            continue
        overall = read_tabular(database, products[name.replace("uncertainty", "overall", 1)])
        whole, depth_cm = overall.frame.iloc[0], version.content.subject.depth_cm
        of_what = f" from {in_words(depth_cm)}" if depth_cm else ""
        if year := overall.facts.get("year"):
            of_what += f" in {year}"
        total = (
            f"The total{of_what} is {rounded(whole.total, overall.units['total'])} on {amount(whole.mapped_ha, 'ha')}, "
            f"with 90% limits of {rounded(whole.total_p05)} and {rounded(whole.total_p95)}."
        )
        paragraphs.append(" ".join([total, *budget_in_words(read_tabular(database, version))]))
    return paragraphs


def _about_maps(database: Database, run: RunRecord, maps: list[Version]) -> list[str]:
    metrics = run_records.metrics_of(database, run.run)
    places_of_maps = [sampled(database, version) for version in maps]
    most_places, fullest_map = max(zip(places_of_maps, maps, strict=True), key=lambda pair: pair[0].sites)

    properties = listing(dict.fromkeys(map(property_in_words, maps)))
    cell = amount(maps[0].grid.cell_width, "m")
    opening = f"This is a map of {properties} for {_land(run, maps, metrics)}, in cells of {cell}."
    if most_places.sites:
        opening += " " + _data(most_places, metrics.get(f"{metric_prefix(run, fullest_map)}points.used"))
    paragraphs = [opening]

    for version, places in zip(maps, places_of_maps, strict=True):
        if version.is_pruned:
            paragraphs.append(f"The cells of {version} were pruned to save space, so it cannot be shown.")
            continue
        sentences = [_values(database, version, places)]
        if 0 < places.sites < most_places.sites:
            sentences.append(f"This rests on {places.sites:,} of the sites.")
        scores = _scores(metrics, metric_prefix(run, version))
        if version.layer == "change_mean":
            sentences.append("Where its limits lie on both sides of zero, the data cannot tell a gain from a loss.")
        elif scores_of_part := _scores_of_part(scores, version.layer):
            sentences += trust_in_words(scores_of_part, version.content.unit, bool(places.sites))
        elif version.suffix or version is maps[0]:
            sentences += trust_in_words(scores, version.content.unit, bool(places.sites))
        paragraphs.append(" ".join(sentences))

    if block_m := run.parameters.get("block"):
        paragraphs.append(
            f"Each cell gives the mean of a square of {amount(block_m, 'm')} around it. The limits on the map are for "
            "that mean. A single spot varies more, so the tests used wider limits."
        )
    return paragraphs


def _land(run: RunRecord, maps: list[Version], metrics: _Metrics) -> str:
    """How much land was mapped and where: '20 ha of farm around 52.401° N, 6.050° E'."""
    grid = maps[0].grid
    cells_ha = max(version.content.details["cells"] for version in maps) * grid.cell_area / 1e4
    # The cells on an outline stick out of it, so its own area may be less.
    outlines_ha = [area_ha for name, area_ha in metrics.items() if area_ha and name.endswith("within_ha")]
    land = amount(min([cells_ha, *outlines_ha]), "ha")
    grid_keys = run.parameters.get("grid")
    if isinstance(grid_keys, dict) and grid_keys.get("within"):
        land += f" of {grid_keys['within']}"
    return f"{land} around {_centre_in_degrees(grid)}"


def _centre_in_degrees(grid: Grid) -> str:
    centre = np.reshape(grid.bounds, (2, 2)).mean(axis=0, keepdims=True)
    longitude, latitude = reproject(centre, grid.srid, 4326)[0]
    north_or_south = "S" if latitude < 0 else "N"
    east_or_west = "W" if longitude < 0 else "E"
    return f"{abs(latitude):.3f}° {north_or_south}, {abs(longitude):.3f}° {east_or_west}"


def _data(places: Sampled, point_count: float | None = None) -> str:
    """A map without a cross-validation of its own does not list the sites that it left out, but counts its points."""
    used = counted(places.sites, "site")
    if point_count and point_count < places.sites:
        used = f"{counted(point_count, 'point')} from the {used}"
    noun = "surveys" if len(places.surveys) > 1 else "survey"
    surveys = listing((f"“{survey}”" for survey in places.surveys), 5)
    return f"It rests on {used} of the {noun} {surveys}, {_when_sampled(places)}."


def _when_sampled(places: Sampled) -> str:
    if places.year_span is None:
        return "which have no date"
    first, last = places.year_span
    when = f"sampled in {first}" if first == last else f"sampled from {first} to {last}"
    return f"{when} ({places.undated:,} have no date)" if places.undated else when


def _values(database: Database, version: Version, places: Sampled) -> str:
    """What a map shows: its mean and its spread, or its commonest classes."""
    content = version.content
    cells = preview(database, version)[1]
    cells = cells[~np.isnan(cells)]
    start = f"At a depth of {places.depth}, the" if places.depth else "The"
    years = content.subject.years
    when = f" in {version.year}" if version.year and places.years != str(version.year) else ""
    when = f" from {years[0]} to {years[1]}" if years and version.layer == "change_mean" else when
    if not len(cells):
        return f"{start} map is empty."
    if content.is_categorical:
        shares = pd.Series(cells).value_counts(normalize=True).head(3)
        names = content.details["classes"]
        commonest = (f"{names[f'{code:.0f}']} ({share:.0%})" for code, share in shares.items())
        return f"{start} commonest classes on the map are {listing(commonest)}."
    low, high = np.quantile(cells, [0.05, 0.95])
    return (
        f"{start} mapped {property_in_words(version)}{when} is {amount(cells.mean(), content.unit)} on average, and "
        f"between {amount(low)} and {amount(high, content.unit)} on nine tenths of the land."
    )


def _scores(metrics: _Metrics, prefix: str) -> _Metrics:
    """The metrics of one depth range, under the names that they would have in a job of that range alone."""
    scores = {name.removeprefix(prefix): score for name, score in metrics.items() if name.startswith(prefix)}
    return scores | {f"cells.{name}": metrics.get(f"cells.{prefix}{name}") for name in ("mapped", "not_applicable")}


def _scores_of_part(scores: _Metrics, part: str) -> _Metrics:
    """The scores of a further property of a job, so that cv.silt.mae becomes cv.mae."""
    return {
        name.replace(f".{part}.", ".").replace(".right", ".accuracy"): score
        for name, score in scores.items()
        if f".{part}." in name
    }


def trust_in_words(scores: _Metrics, unit: str | None, has_sites: bool) -> list[str]:
    """Sentences on how far off the map is, from the test that suits the whole map if it was made."""
    scheme = "cv_map" if {"cv_map.mae", "cv_map.accuracy"} & scores.keys() else "cv"
    where = "at a given spot" if scheme == "cv_map" else "near the sites"
    share_right = scores.get(f"{scheme}.accuracy")
    mean_error = scores.get(f"{scheme}.mae")
    if share_right is not None:
        finding = f"the class is right {where} {share_right:.0%} of the time"
    elif mean_error is not None:
        error_unit = "percentage points" if unit == "%" else unit
        finding = f"the map is off by {amount(mean_error, error_unit)} {where}, on average"
    elif has_sites:
        return ["Its accuracy was not tested, so only its limits say how far to trust it."]
    else:
        return ["Its accuracy was not tested against observations."]
    sentences = [f"Tests on sites that were left out show that {finding}."]

    r2 = scores.get(f"{scheme}.r2")
    if r2 is not None and r2 < _LEAST_USEFUL_R2:
        sentences.append("That is hardly better than one value for the whole area, so do not rely on its pattern.")
    coverage = scores.get(f"{scheme}.coverage")
    if coverage is not None:
        sentences.append(
            f"The limits, which should hold the true value nine times in ten, held it at {coverage:.0%} of them."
        )
    share_guessed = (scores.get("cells.not_applicable") or 0) / (scores.get("cells.mapped") or 1)
    if share_guessed >= _LEAST_SHARE_TO_TELL:
        sentences.append(
            f"On {share_guessed:.0%} of the land, which is hatched, the map is a guess that could not be tested."
        )
    return sentences
