"""What a product was made from, down to the files, as a tree and as W3C PROV."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any
from urllib.parse import quote

from bis.runs.comparison import describe_read
from bis.soil.analyses import Analyses
from bis.store.database import Database
from bis.store.field.property_records import sources_of
from bis.store.jobs import run_records
from bis.store.jobs.run_records import RecordedRead
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.revisions import describe_revisions

_PROV_FACTS = ("checksum", "sha256", "size_bytes", "rows", "summary", "seed", "method_revision")
_PROV_FACTS_OF_DATA = ("samples", "labs", "lab_batches")  # a file has others for each who read it
_RUN_FACTS = ("run", "revision", "author", "seed", "parameters", "software", "method_revision")
_ACTIVITIES = ("run", "revision")
Node = dict[str, Any]
"""Has a `type` (product, run, data, revision or file), a `name`, and `inputs`, which are nodes again.

Data from samples or labs also has `samples`, `labs` and `lab_batches`, and so has each file for its part of that data.
"""


def lineage(database: Database, version: Version) -> Node:
    """The tree of everything that a product was made from: runs, other products, field data, revisions and files.

    A run has its inputs where it first comes up. Wherever it comes up again it has none, and `is_repeat`.
    """
    return _product(database, version, {})


def _product(database: Database, version: Version, shown_runs: dict[int, Node]) -> Node:
    content = version.content
    node: Node = {"type": "product", "name": str(version), "kind": content.kind, "checksum": content.checksum}
    if version.run_id is None:
        loads = _revisions(database, [version.revision or 0], {})
        if file_names := content.details.get("files"):  # one revision may have loaded several rasters
            loads[0]["inputs"] = [file for file in loads[0]["inputs"] if file["name"] in file_names]
        return node | {"inputs": loads}
    return node | {"inputs": [_run(database, version.run_id, shown_runs)]}


def _run(database: Database, run_id: int, shown_runs: dict[int, Node]) -> Node:
    if run_id in shown_runs:
        return shown_runs[run_id] | {"is_repeat": True, "inputs": []}
    run = run_records.run_by_id(database, run_id)
    inputs = []
    for read in run_records.reads_of(database, run.run):
        if read.version_id:
            inputs.append(_product(database, product_versions.version_by_id(database, read.version_id), shown_runs))
        elif read.kind != "property":
            inputs.append(_field_data(database, read, run.revision))
    facts = {key: getattr(run, key) for key in _RUN_FACTS}
    times = {"started_at": run.started_at.isoformat(), "ended_at": run.ended_at.isoformat()}
    if run.model_run:
        model_run = _run(database, run.model_run, shown_runs)
        facts["model_of"] = model_run["name"]
        inputs.append(model_run)
    shown_runs[run_id] = {"type": "run", "name": f"{run.job}@{run.version}", **facts, **times, "inputs": inputs}
    return shown_runs[run_id]


def _field_data(database: Database, read: RecordedRead, as_of: int) -> Node:
    name = describe_read(read.kind, read.request)
    if read.kind == "values":
        property_name = read.request["property"]
        if sources := sources_of(database, property_name, as_of):
            name = f"{property_name}, derived from {', '.join(sources)}"
    facts = {"request": read.request, "rows": read.row_count, "sites": read.sites, "as_of": as_of}
    analyses = {load: asdict(part) for load, part in run_records.analyses_behind(database, read).items()}
    facts |= analyses.pop(None, {})
    # A lab's file stays a source when its results have moved with their samples in a later revision.
    numbers = [*(read.revisions or []), *filter(None, analyses)]
    return {"type": "data", "name": name, **facts, "inputs": _revisions(database, numbers, analyses)}


def _revisions(database: Database, numbers: list[int], analyses: Mapping[int | None, Node]) -> list[Node]:
    nodes = []
    for revision in describe_revisions(database, numbers):
        facts = {
            "revision": revision.revision,
            "summary": revision.summary,
            "author": revision.author,
            "created_at": revision.created_at.isoformat(),
        }
        files = [
            {"type": "file", **file, **analyses.get(revision.revision, {}), "inputs": []} for file in revision.files
        ]
        inputs = files + _revisions(database, revision.restores, {})
        nodes.append({"type": "revision", "name": f"revision {revision.revision}", **facts, "inputs": inputs})
    return nodes


def caption(node: Node, digest_length: int | None = None) -> str:
    """A node in one line. A file's SHA-256 is cut to `digest_length` characters."""
    match node["type"]:
        case "product":
            return f"{node['name']} ({node['kind']}, checksum {node['checksum'][:12]})"
        case "run":
            how = f"{node['parameters']['method']} on revision {node['revision']}"
            how += f", method edition {node['method_revision']}"
            if "model_of" in node:
                how += f", with the model of {node['model_of']}"
            return f"run {node['run']} of {node['name']}: {how}, by {node['author']}, {node['started_at'][:19]}"
        case "data":
            at_sites = f" at {node['sites']:,} sites" if node["sites"] else ""
            return f"{node['name']}: {node['rows']:,} rows{at_sites}{_on_analyses(node)}"
        case "revision":
            return f"{node['name']}: {node['summary']}, by {node['author']}, {node['created_at'][:19]}"
    return f"{node['name']}, SHA-256 {node['sha256'][:digest_length]}{_on_analyses(node)}"


def _on_analyses(node: Node) -> str:
    return f" ({Analyses(node['samples'], node['labs'], node['lab_batches'])})" if "samples" in node else ""


def as_lines(node: Node, digest_length: int | None = None, lead: str = "", indent: str = "") -> Iterator[str]:
    """The tree as lines of text."""
    yield f"{lead}{caption(node, digest_length)}{' (as above)' if node.get('is_repeat') else ''}"
    for number, source in enumerate(node["inputs"], start=1):
        is_last = number == len(node["inputs"])
        branch, stem = ("└─ ", "   ") if is_last else ("├─ ", "│  ")
        yield from as_lines(source, digest_length, indent + branch, indent + stem)


def as_prov(root: Node) -> dict[str, Any]:
    """The tree as PROV-JSON. Runs and revisions are activities; products, data and files are entities."""
    document: dict[str, Any] = {"prefix": {"bis": "urn:bis:"}, "entity": {}, "activity": {}, "agent": {}}

    def relate(relation: str, **ends: str) -> None:
        records = document.setdefault(relation, {})
        record = {f"prov:{role}": name for role, name in ends.items()}
        if record not in records.values():
            records[f"_:{relation}{len(records) + 1}"] = record

    def add_activity(name: str, node: Node, attributes: dict[str, Any]) -> None:
        document["activity"][name] = attributes | {"prov:startTime": node.get("started_at") or node["created_at"]}
        if node["type"] == "run":
            document["activity"][name]["prov:endTime"] = node["ended_at"]
        agent = f"bis:user/{quote(node['author'], safe='')}"
        document["agent"][agent] = {"prov:label": node["author"]}
        relate("wasAssociatedWith", activity=name, agent=agent)

    def visit(node: Node, place_in_tree: str = "") -> str:
        kind = node["type"]
        identifier = _prov_identifier(node, place_in_tree)
        name = f"bis:{kind}/{quote(identifier, safe='/@')}"
        attributes = {"prov:label": node["name"]}
        attributes |= {f"bis:{fact}": node[fact] for fact in _PROV_FACTS if node.get(fact) is not None}
        if kind == "data":
            attributes |= {f"bis:{fact}": node[fact] for fact in _PROV_FACTS_OF_DATA if node.get(fact)}
        if kind in _ACTIVITIES:
            add_activity(name, node, attributes)
        else:
            document["entity"][name] = attributes
        for number, source in enumerate(node["inputs"], start=1):
            source_name = visit(source, f"{identifier}/{number}")
            if kind == "product":
                relate("wasGeneratedBy", entity=name, activity=source_name)
            elif kind == "data":  # PROV lets one activity generate an entity, and data comes from many revisions
                relate("wasInfluencedBy", influencee=name, influencer=source_name)
            elif source["type"] in _ACTIVITIES:
                relate("wasInformedBy", informed=name, informant=source_name)
            else:
                relate("used", activity=name, entity=source_name)
        return name

    visit(root)
    return document


def _prov_identifier(node: Node, place_in_tree: str) -> str:
    """What tells a node from others of its type. Field data has no name of its own, so it goes by who read it."""
    match node["type"]:
        case "file":
            return str(node["sha256"])
        case "data":
            return place_in_tree
        case "revision":
            return str(node["revision"])
    return str(node["name"])
