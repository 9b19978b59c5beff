"""One self-contained page on a job's result, for a client."""

import base64
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from bis.errors import BisError, listing
from bis.methods import method_module
from bis.methods.amendments import amendments_since
from bis.reporting.answers import area_answers, in_short, main_maps, main_product, subject_of
from bis.reporting.pictures import picture_of
from bis.runs.job_keys import as_toml
from bis.runs.lineage import Node, as_lines, lineage
from bis.store.database import Database
from bis.store.field.survey_records import product_credits
from bis.store.jobs import job_records
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.products.tabular import read_tabular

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
_SCHEMES = {"cv_map": "Over the whole map", "cv": "Without itself", "cv_blocks": "Without its surroundings"}
_TECHNICAL = ("prediction", "variance", "p50", "applicable", "extrapolated")
_MOST_ROWS, _MOST_AREAS = 40, 300


@cache
def templates() -> jinja2.Environment:
    """The HTML templates of the report and the web page, which escape what is put into them."""
    environment = jinja2.Environment(loader=jinja2.PackageLoader("bis.reporting"), autoescape=True)
    environment.filters["short"] = _short
    environment.tests["containing"] = lambda text, part: part in text
    return environment


def _short(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "" if value is None else str(value)


def _picture(database: Database, version: Version, scale: float = 1.0) -> dict[str, str] | None:
    """A picture that is printed at `scale` times the width of the page, with letters that stay legible."""
    try:
        figure, file = picture_of(database, version, in_a_report=True), io.BytesIO()
    except BisError:  # a table without one, or pruned cells
        return None
    if scale < 1:
        figure.set_size_inches(figure.get_size_inches() * 0.66)
        figure.texts[0].set_fontsize(11)
        figure.legends.clear()  # the key to the sites and the hatching stands under the main map
    figure.savefig(file, format="png", dpi=120, bbox_inches="tight")
    name = str(version.content.details["description"]).replace("_", " ")
    return {"name": name, "data": base64.b64encode(file.getvalue()).decode()}


def _walk(node: Node) -> Iterator[Node]:
    yield node
    for child in node["inputs"]:
        yield from _walk(child)


def _confusion(checked: pd.DataFrame) -> dict[str, Any]:
    """The number of sites of each observed class, in a row, that were predicted as each class."""
    counts = pd.crosstab(checked.observed, checked.predicted)
    names = sorted({*counts.index, *counts.columns})
    counts = counts.reindex(columns=names, fill_value=0)
    return {"heads": ["Observed", *(f"Predicted {name}" for name in names)], "rows": list(counts.itertuples())}


def _contents(database: Database, made: dict[str, Version]) -> dict[str, Any]:
    """The report's title, each main map with its limits, the other pictures, and the tables that are short enough."""
    mains, left = main_maps(made), dict(made)
    maps = []
    for main in mains:
        del left[main.name.partition("/")[2]]
        limits = [left.pop(name) for name in main.content.details["uncertainty"] if name in left]
        maps.append({"main": _picture(database, main), "limits": [_picture(database, each, 0.5) for each in limits]})
    sections: dict[str, list[Any]] = {name: [] for name in ("results", "checks", "classes", "model", "areas", "tables")}
    for name, version in left.items():
        details = version.content.details
        title, count = str(details["description"]).replace("_", " "), details.get("rows", 0)
        if (mains and version.layer in _TECHNICAL) or "realisations_of" in details.get("facts", ()):
            continue
        if {"mean", "total_p95"} <= details.get("units", {}).keys():
            table = read_tabular(database, version)
            shown = replace(table, frame=table.frame.head(_MOST_AREAS))
            sections["areas"].append(area_answers(shown) | {"title": title, "more": count - len(shown.frame)})
            continue
        section = "checks" if name.startswith("cross_validation") else "model" if "variogram" in name else "results"
        if section == "checks" and ["predicted", "text"] in details["columns"]["rows"]:
            sections["classes"].append(_confusion(read_tabular(database, version).frame) | {"title": name})
            continue
        is_large = section == "checks" or (section == "results" and not mains and not any(sections[section]))
        sections[section].append(_picture(database, version, 1 if is_large else 0.5))
        if version.content.kind == "table" and section == "results" and 0 < count <= _MOST_ROWS:
            frame = read_tabular(database, version).frame
            sections["tables"].append({"title": title, "heads": list(frame), "rows": frame.to_numpy(object).tolist()})
    first = str(main_product(made).content.details["description"]).replace("_", " ")
    title = listing(dict.fromkeys(map(subject_of, mains))) or first
    return {"title": title, "maps": maps} | {name: list(filter(None, each)) for name, each in sections.items()}


def _score(name: str, value: float | None) -> str | float | None:
    return f"{value:.0%}" if value is not None and name in ("r2", "coverage", "accuracy", "probability") else value


def _scores(made: dict[str, Version], metrics: dict[str, float | None]) -> list[dict[str, Any]]:
    """A table of the cross-validation's scores, or one for each depth range."""
    depths = {each.suffix: each.content.details.get("settled", {}).get("depth") for each in made.values()}
    found = []
    for suffix, depth in depths.items():
        prefix = f"{suffix[1:]}." if suffix else ""
        if schemes := [name for name in _SCHEMES if any(f"{prefix}{name}.{score}" in metrics for score in _SCORES)]:
            heads = [f"{depth[0]:g} to {depth[1]:g} cm" if depth else "Score", *(_SCHEMES[name] for name in schemes)]
            rows = {
                label: [_score(name, metrics.get(f"{prefix}{each}.{name}")) for each in schemes]
                for name, label in _SCORES.items()
            }
            found.append({"heads": heads, "rows": [[label, *row] for label, row in rows.items() if set(row) != {None}]})
    return found


def _sources(database: Database, version: Version) -> dict[str, Any]:
    """The surveys and the files that a product was made from, and its lineage."""
    nodes = list(_walk(tree := lineage(database, version)))
    files = {
        each["sha256"]: [each["name"], node["created_at"][:10], node["author"], each["sha256"][:16]]
        for node in nodes
        for each in node["inputs"]
        if each["type"] == "file"
    }
    return {
        "credits": product_credits(database, str(version)),
        "files": list(files.values()),
        "lineage": re.sub(r"(SHA-256 \w{16})\w+", r"\1", "\n".join(as_lines(tree))),
    }


def write_report(database: Database, reference: str, path: Path) -> None:
    """Write the report on JOB or JOB@VERSION as one HTML file, with its pictures inside it."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise BisError("A report is a web page. End the name in .html.")
    template = templates().get_template("report.html")
    with database.transaction(snapshot=True):
        run = job_records.find_run(database, reference)
        made, metrics = product_versions.products_of_run(database, run.run), job_records.metrics_of(database, run.run)
        method = run.parameters["method"]
        page = template.render(
            _contents(database, made) | _sources(database, main_product(made)),
            run=run,
            answer=in_short(database, run),
            state=job_records.job_state(database, run.job),
            scores=_scores(made, metrics),
            unit=next((each.content.unit for each in made.values() if each.layer in ("mean", "prediction")), None),
            metrics=metrics,
            corrections=amendments_since(run.parameters, run.method_revision),
            words=[_PLAIN_WORDS.get(method, ""), method_module(method).__doc__],
            job=as_toml({"name": run.job} | job_records.definition_of(database, run.run)),
        )
    path.write_text(page, encoding="utf-8")
