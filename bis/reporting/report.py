"""One self-contained page on a job's result, for a client."""

import base64
import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from bis.errors import BisError, listing
from bis.formats.gis.drawing import outline_polygons
from bis.messages import COMMAND_LINE, Note, said
from bis.methods import method_module
from bis.methods.amendments import amendments_since
from bis.methods.pipeline.area_summaries import polygon_names
from bis.reporting.answers import in_short
from bis.reporting.area_figures import area_figures
from bis.reporting.main_products import Products, main_maps, main_product, metric_prefix, property_in_words, title_of
from bis.reporting.pictures import picture_of
from bis.runs.job_keys import as_toml
from bis.runs.lineage import Node, as_lines, lineage
from bis.store.database import Database
from bis.store.field.survey_records import product_credits
from bis.store.jobs import job_records, run_records
from bis.store.jobs.run_records import RunRecord
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.products.tabular import Tabular, read_tabular

_PLAIN_WORDS = {
    "kriging": "Each cell is a weighted mean of the observations around it. The weights follow from how alike "
    "observations are at each distance, and from any relation with the covariate maps.",
    "ensemble": "Two models were fitted to the observations and the covariate maps: a smooth one, and a forest of "
    "decision trees. They were blended by how well each predicted observations that it had not seen.",
    "two_step": "The probability of presence, and the amount where present, were mapped separately from the "
    "observations and the covariate maps, and then multiplied.",
    "peat_update": "Old observations were reduced by the peat that will have wasted above the water table since, "
    "and older observations were given a larger uncertainty.",
    "soil_groups": "The maps of peat thickness and starting depth give the chance of each soil group in each "
    "cell. The choice between groups was tuned so that they are as common as in the field.",
    "map_update": "The soil groups were drawn as polygons and laid over the old map, and each part got the "
    "likeliest new code.",
    "sample": "The points were placed by the rule named in the job below. "
    "Spares replace points that cannot be sampled, in their order.",
    "estimate": "The sites were drawn at random, so each stands for a known area, and the estimate and its "
    "limits need no assumption about the soil.",
    "validate": "The map was compared with observations at randomly drawn sites, each weighted by the area that "
    "it stands for.",
    "local_adaptation": "A large map was corrected with local samples in three ways, and each was tested by "
    "predicting every sample from the others.",
    "area_to_point": "The polygons' typical values were spread over the cells, as smoothly as their pattern "
    "supports. Any point observations were weighed against them.",
    "map_units": "Each polygon has the typical values of the soils in its map unit, weighted by their shares. Any "
    "point observations in a unit were weighed against those values.",
    "pedotransfer": "A property that was not measured in a layer was estimated from those that were.",
    "stock_change": "The cores of each round were compared in equal masses of soil, so that compaction does not pass "
    "for a gain.",
    "baseline": "The area's mean and total were estimated from the random sample alone, from the sample helped "
    "by a map, and from a spatial model.",
}
_SCORES = {
    "me": "Mean error (bias)",
    "mae": "Mean absolute error",
    "rmse": "Root mean squared error",
    "r2": "Share of the variation explained",
    "coverage": "Share inside the 90% interval",
    "accuracy": "Share with the right class",
    "probability": "The share that the map expects to have right",
    "n": "Points tested",
}
_SCHEMES = {"cv_map": "Over the whole map", "cv": "Near the sites", "cv_blocks": "Far from the sites"}
_SHARES = ("r2", "coverage", "accuracy", "probability")
_TECHNICAL = ("prediction", "variance", "p50", "applicable", "extrapolated")
_MOST_ROWS, _MOST_COLUMNS = 40, 14
_MOST_AREAS = 300
_DIGEST_LENGTH = 16


@dataclass(frozen=True)
class AskedArea:
    """The answer for an area that was drawn or chosen on the page, and the thresholds that were asked about."""

    table: Tabular
    thresholds: Sequence[float]
    title: str


@dataclass(frozen=True)
class _Picture:
    name: str
    png_base64: str


@dataclass(frozen=True)
class _Table:
    """`more` counts the rows that are not shown."""

    title: str
    heads: list[str]
    rows: Sequence[Sequence[Any]]
    more: int = 0


@dataclass(frozen=True)
class _MainMap:
    picture: _Picture
    limits: list[_Picture]


@dataclass
class _Sections:
    """A job's products, by where they stand in the report. `checks` and `classes` show the cross-validation."""

    maps: list[_MainMap] = field(default_factory=list)
    results: list[_Picture] = field(default_factory=list)
    areas: list[_Table] = field(default_factory=list)
    tables: list[_Table] = field(default_factory=list)
    checks: list[_Picture] = field(default_factory=list)
    classes: list[_Table] = field(default_factory=list)
    model: list[_Picture] = field(default_factory=list)


@cache
def templates() -> jinja2.Environment:
    """The HTML templates of the report and the web page, which escape what is put into them."""
    environment = jinja2.Environment(loader=jinja2.PackageLoader("bis.reporting"), autoescape=True)
    environment.filters["short"] = _short
    # A remedy is for whoever made the map, and speaks of keys and layers. A client gets the cause alone.
    environment.filters["said"] = lambda note: Note(note.cause, "", note.severity).said(COMMAND_LINE)
    return environment


def write_report(database: Database, references: Sequence[str], path: Path, asked: AskedArea | None = None) -> None:
    """Write the report on each JOB or JOB@VERSION as one HTML file, with its pictures inside it."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise BisError("A report is a web page.", "End the name in .html.")
    with database.transaction(snapshot=True):
        path.write_text(report_page(database, references, asked), encoding="utf-8")


def report_page(database: Database, references: Sequence[str], asked: AskedArea | None = None) -> str:
    """The report as text. With several jobs, it starts with the answer of each."""
    jobs = [_about_job(database, reference, asked) for reference in dict.fromkeys(references)]
    return templates().get_template("report.html").render(jobs=jobs, title=listing(job["title"] for job in jobs))


def _about_job(database: Database, reference: str, asked: AskedArea | None) -> dict[str, Any]:
    run = run_records.find_run(database, reference)
    products = product_versions.products_of_run(database, run.run)
    metrics = run_records.metrics_of(database, run.run)
    main = main_product(products)
    tree = lineage(database, main)
    method = run.parameters["method"]
    units = (version.content.unit for version in products.values() if version.layer in ("mean", "prediction"))
    return vars(_sections(database, run, products, asked)) | {
        "title": listing(dict.fromkeys(map(property_in_words, main_maps(products)))) or title_of(main),
        "run": run,
        "state": job_records.job_state(database, run.job),
        "amendments": amendments_since(run.parameters, run.method_revision),
        "answer": [said(paragraph, COMMAND_LINE) for paragraph in in_short(database, run)],
        "scores": _score_tables(run, products, metrics),
        "unit": next(units, None),
        "metrics": metrics,
        "method_in_words": _PLAIN_WORDS.get(method) or method_module(method).__doc__,
        "credits": product_credits(database, str(main)),
        "files": _files(tree),
        "lineage": "\n".join(as_lines(tree, _DIGEST_LENGTH)),
        "job": as_toml({"name": run.job} | run_records.definition_of(database, run.run)),
    }


def _short(cell: Any) -> str:
    """A table's cell, with a number cut to three digits or to a whole number."""
    if not isinstance(cell, float):
        return "" if cell is None else str(cell)
    if math.isnan(cell):
        return ""
    return f"{cell:,.0f}" if abs(cell) >= 1000 else f"{cell:.3g}"


def _pictures(
    database: Database, versions: Sequence[Version], is_half_width: bool, polygons: pd.DataFrame | None = None
) -> list[_Picture]:
    """Pictures of those products that have one. At half the page's width, their letters stay legible."""
    pictures = []
    for version in versions:
        try:
            figure = picture_of(database, version, in_a_report=True)
        except BisError:  # a table without one, or pruned cells
            continue
        if polygons is not None:
            outline_polygons(figure, polygons.geometry.to_numpy(), polygon_names(polygons).tolist())
        if is_half_width:
            figure.set_size_inches(figure.get_size_inches() * 0.66)
            figure.texts[0].set_fontsize(11)
            figure.legends.clear()  # the key to the sites and the hatching stands under the main map
        file = io.BytesIO()
        figure.savefig(file, format="png", dpi=120, bbox_inches="tight")
        pictures.append(_Picture(title_of(version), base64.b64encode(file.getvalue()).decode()))
    return pictures


def _sections(database: Database, run: RunRecord, products: Products, asked: AskedArea | None) -> _Sections:
    """Each main map with its limits, the other pictures, and the tables that are short enough."""
    sections = _Sections()
    maps = main_maps(products)
    others = {name: version for name, version in products.items() if version not in maps}
    by_polygon = [version for version in others.values() if _is_of_areas(version) and version.content.kind == "map"]
    outlined = [read_tabular(database, version).frame for version in by_polygon[:1]]
    if asked:
        figures = area_figures(asked.table, asked.thresholds)
        sections.areas.append(_Table(asked.title, figures.heads, figures.rows))
        outlined.append(asked.table.frame)
    polygons = pd.concat(outlined) if outlined else None
    for main in maps:
        limits = [others.pop(name) for name in main.content.details["uncertainty"] if name in others]
        for picture in _pictures(database, [main], is_half_width=False, polygons=polygons):
            sections.maps.append(_MainMap(picture, _pictures(database, limits, is_half_width=True)))

    for name, version in others.items():
        details, statistic = version.content.details, version.content.subject.statistic
        if (maps and version.layer in _TECHNICAL) or "realisations_of" in details.get("facts", ()):
            continue
        if _is_of_areas(version):
            table = _area_table(database, run, version)
            if version in by_polygon or not by_polygon:
                sections.areas.append(table)
            elif len((polygons_before := sections.areas[-1]).rows) > 1:  # all together, as their last row
                together = ["All together", *table.rows[0][1:]]
                sections.areas[-1] = replace(polygons_before, rows=[*polygons_before.rows, together])
        elif statistic == "cross_validation" and ["predicted", "text"] in details["columns"]["rows"]:
            sections.classes.append(_confusion(name, read_tabular(database, version).frame))
        elif statistic == "cross_validation":
            sections.checks += _pictures(database, [version], is_half_width=False)
        elif statistic == "variogram":
            sections.model += _pictures(database, [version], is_half_width=True)
        else:
            comes_first = not maps and not sections.results
            sections.results += _pictures(database, [version], is_half_width=not comes_first)
            if version.content.kind == "table" and 0 < details.get("rows", 0) <= _MOST_ROWS:
                sections.tables.append(_short_table(title_of(version), read_tabular(database, version)))
    return sections


def _is_of_areas(version: Version) -> bool:
    columns = dict(version.content.details.get("columns", {}).get("rows", ()))
    return {"mapped_ha", "mean", "p95"} <= columns.keys()


def _short_table(title: str, table: Tabular) -> _Table:
    """Without its empty columns. One with far more columns than rows is turned, so that it fits the page."""
    frame = table.frame.dropna(axis=1, how="all")
    heads = [f"{name} ({table.units[name]})" if name in table.units else name for name in frame.columns]
    if len(heads) <= max(_MOST_COLUMNS, len(frame)):
        return _Table(title, heads, frame.to_numpy(object).tolist())
    first, *others = ([head.replace("_", " "), *frame[name]] for head, name in zip(heads, frame.columns, strict=True))
    return _Table(title, [_short(cell) for cell in first], others)


def _area_table(database: Database, run: RunRecord, version: Version) -> _Table:
    table = read_tabular(database, version)
    first_areas = replace(table, frame=table.frame.head(_MOST_AREAS))
    has_hectares_above = "ha" in table.units.values()  # the table of a change has none
    figures = area_figures(first_areas, run.parameters["above"] if has_hectares_above else [])
    return _Table(title_of(version), figures.heads, figures.rows, more=len(table.frame) - len(figures.rows))


def _confusion(title: str, cross_validation: pd.DataFrame) -> _Table:
    """The number of sites of each observed class, in a row, that were predicted as each class."""
    counts = pd.crosstab(cross_validation.observed, cross_validation.predicted)
    classes = sorted({*counts.index, *counts.columns})
    counts = counts.reindex(columns=classes, fill_value=0)
    return _Table(title, ["Observed", *(f"Predicted {name}" for name in classes)], list(counts.itertuples()))


def _score_tables(run: RunRecord, products: Products, metrics: dict[str, float | None]) -> list[_Table]:
    """A table of the cross-validation's scores, or one for each depth range."""
    corners = {"": "Score"}  # the first head of each table, by what its metrics start with
    for version in products.values():
        if (prefix := metric_prefix(run, version)) and version.content.subject.depth_cm:
            top_cm, bottom_cm = version.content.subject.depth_cm
            corners[prefix] = f"{top_cm:g} to {bottom_cm:g} cm"
    tables = []
    for prefix, corner in corners.items():
        schemes = [scheme for scheme in _SCHEMES if any(f"{prefix}{scheme}.{name}" in metrics for name in _SCORES)]
        rows = []
        for name, label in _SCORES.items():
            scores = [metrics.get(f"{prefix}{scheme}.{name}") for scheme in schemes]
            if any(score is not None for score in scores):
                rows.append([label, *(_shown_score(name, score) for score in scores)])
        if schemes:
            tables.append(_Table("Scores", [corner, *(_SCHEMES[scheme] for scheme in schemes)], rows))
    return tables


def _shown_score(name: str, score: float | None) -> str | float | None:
    return f"{score:.0%}" if score is not None and name in _SHARES else score


def _nodes(node: Node) -> Iterator[Node]:
    yield node
    for source in node["inputs"]:
        yield from _nodes(source)


def _files(tree: Node) -> list[list[str]]:
    """A row for each file in a lineage: its name, when and by whom it was loaded, and the start of its digest."""
    rows = {}
    for load in _nodes(tree):
        for source in load["inputs"]:
            if source["type"] == "file":
                digest = source["sha256"]
                rows[digest] = [source["name"], load["created_at"][:10], load["author"], digest[:_DIGEST_LENGTH]]
    return list(rows.values())
