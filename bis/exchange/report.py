"""One self-contained page on a job's result, for a client."""

import base64
import io
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from bis.errors import BisError
from bis.exchange.pictures import picture_of
from bis.formats.files import replacing
from bis.methods import method_module
from bis.methods.revisions import corrections_since
from bis.runs.job_keys import as_toml
from bis.runs.lineage import Node, lineage
from bis.store import jobs, products
from bis.store.database import Database
from bis.store.products import Version
from bis.store.surveys import product_credits
from bis.store.tabular import read_tabular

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
_TECHNICAL = ("prediction", "variance")
_MOST_ROWS = 40


@cache
def templates() -> jinja2.Environment:
    """The HTML templates of the report and the web page, which escape what is put into them."""
    environment = jinja2.Environment(loader=jinja2.PackageLoader("bis.exchange"), autoescape=True)
    environment.filters["short"] = _short
    return environment


def _short(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "" if value is None else str(value)


def _picture(database: Database, version: Version) -> dict[str, str] | None:
    try:
        figure, file = picture_of(database, version), io.BytesIO()
    except BisError:  # a table without one, or pruned cells
        return None
    figure.savefig(file, format="png", dpi=90, bbox_inches="tight")
    return {"name": str(version.content.details["description"]), "data": base64.b64encode(file.getvalue()).decode()}


def _walk(node: Node) -> Iterator[Node]:
    yield node
    for child in node["inputs"]:
        yield from _walk(child)


def _contents(database: Database, made: dict[str, Version]) -> dict[str, Any]:
    """The report's title, its pictures by section, and the tables that are short enough to show."""
    means = [each for each in made.values() if each.layer == "mean"]
    shown = {name: each for name, each in made.items() if not (means and each.layer in _TECHNICAL)}
    uncertainty = {name for each in shown.values() for name in each.content.details.get("uncertainty", ())}
    sections: dict[str, list[dict[str, str]]] = {"results": [], "uncertainty": [], "checks": []}
    tables = []
    for name, version in shown.items():
        is_check, details = "variogram" in name or name.startswith("cross_validation"), version.content.details
        is_uncertainty = name in uncertainty or version.layer in ("extrapolated", "applicable") or name.startswith("p_")
        if picture := _picture(database, version):
            sections["checks" if is_check else "uncertainty" if is_uncertainty else "results"].append(picture)
        if version.content.kind == "table" and not is_check and 0 < details["rows"] <= _MOST_ROWS:
            frame = read_tabular(database, version).frame
            rows = frame.to_numpy(object).tolist()
            tables.append({"title": details["description"], "columns": list(frame.columns), "rows": rows})
    main = (means or list(shown.values()))[0]
    title = str(main.content.details["description"]).replace("_", " ")
    return {"title": title.rpartition(",")[0] if main.suffix else title, "sections": sections, "tables": tables}


def _scores(made: dict[str, Version], metrics: dict[str, float | None]) -> list[dict[str, Any]]:
    """A table of the cross-validation's scores, or one for each depth range."""
    depths = {each.suffix: each.content.details.get("settled", {}).get("depth") for each in made.values()}
    found = []
    for suffix, depth in depths.items():
        prefix = f"{suffix[1:]}." if suffix else ""
        if schemes := [name for name in _SCHEMES if any(f"{prefix}{name}.{score}" in metrics for score in _SCORES)]:
            heads = [f"{depth[0]:g} to {depth[1]:g} cm" if depth else "", *(_SCHEMES[name] for name in schemes)]
            rows = {
                label: [metrics.get(f"{prefix}{each}.{name}") for each in schemes] for name, label in _SCORES.items()
            }
            found.append({"heads": heads, "rows": {label: row for label, row in rows.items() if set(row) != {None}}})
    return found


def _sources(database: Database, version: Version) -> dict[str, Any]:
    """The field data and the files that a product was made from, each listed once."""
    nodes = list(_walk(lineage(database, version)))
    data = {(node["name"], node["rows"]): node for node in nodes if node["type"] == "data"}
    files = {each["sha256"]: each | {"by": node} for node in nodes for each in node["inputs"] if each["type"] == "file"}
    return {
        "credits": product_credits(database, str(version)),
        "data": list(data.values()),
        "files": list(files.values()),
    }


def write_report(database: Database, reference: str, path: Path) -> None:
    """Write the report on JOB or JOB@VERSION as one HTML file, with its pictures inside it."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise BisError("A report is a web page. End the name in .html.")
    template = templates().get_template("report.html")
    with database.transaction(snapshot=True):
        run = jobs.find_run(database, reference)
        made, metrics = products.products_of_run(database, run.run), jobs.metrics_of(database, run.run)
        method = run.parameters["method"]
        page = template.render(
            _contents(database, made) | _sources(database, next(iter(made.values()))),
            run=run,
            state=jobs.job_state(database, run.job),
            scores=_scores(made, metrics),
            unit=next((each.content.unit for each in made.values() if each.layer in ("mean", "prediction")), None),
            metrics=metrics,
            corrections=corrections_since(method, run.method_revision),
            words=[_PLAIN_WORDS.get(method, ""), method_module(method).__doc__],
            job=as_toml({"name": run.job} | jobs.definition_of(database, run.run)),
        )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8")
