"""What a product was made from, down to the files, as a tree and as W3C PROV."""

from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

from bis.runs.comparison import describe_read
from bis.store.database import Database
from bis.store.field.property_records import sources_of
from bis.store.jobs import job_records
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.revisions import describe_revisions

_PROV_FACTS = ("checksum", "sha256", "size_bytes", "rows", "summary", "seed", "method_revision")
_RUN_FACTS = ("run", "revision", "author", "seed", "parameters", "software", "method_revision")
Node = dict[str, Any]
"""Has a `type` (product, run, data, revision or file), a `name`, and `inputs`, which are nodes again."""


def lineage(database: Database, version: Version) -> Node:
    """The tree of everything that a product was made from: runs, other products, field data, revisions and files.

    A run has its inputs where it first comes up. Wherever it comes up again it has none, and `is_repeat`.
    """
    return _product(database, version, {})


def _product(database: Database, version: Version, shown_runs: dict[int, Node]) -> Node:
    content = version.content
    node: Node = {"type": "product", "name": str(version), "kind": content.kind, "checksum": content.checksum}
    if version.run_id is None:
        return node | {"inputs": _revisions(database, [version.revision or 0])}
    return node | {"inputs": [_run(database, version.run_id, shown_runs)]}


def _run(database: Database, run_id: int, shown_runs: dict[int, Node]) -> Node:
    if run_id in shown_runs:
        return shown_runs[run_id] | {"is_repeat": True, "inputs": []}
    run, inputs = job_records.run_by_id(database, run_id), []
    for read in job_records.reads_of(database, run.run):
        if read.kind == "product":
            inputs.append(_product(database, product_versions.version_by_id(database, read.version_id), shown_runs))
        elif read.kind != "property":
            facts = {"request": read.request, "rows": read.row_count, "sites": read.sites, "as_of": run.revision}
            name, revisions = describe_read(read.kind, read.request), _revisions(database, read.revisions)
            if read.kind == "values" and (sources := sources_of(database, read.request["property"], run.revision)):
                name = f"{read.request['property']}, derived from {', '.join(sources)}"
            inputs.append({"type": "data", "name": name, **facts, "inputs": revisions})
    facts = {key: getattr(run, key) for key in _RUN_FACTS}
    times = {"started_at": run.started_at.isoformat(), "ended_at": run.ended_at.isoformat()}
    if run.model_run:
        fitted = _run(database, run.model_run, shown_runs)
        facts["model_of"] = fitted["name"]
        inputs.append(fitted)
    shown_runs[run_id] = {"type": "run", "name": f"{run.job}@{run.version}", **facts, **times, "inputs": inputs}
    return shown_runs[run_id]


def _revisions(database: Database, numbers: list[int]) -> list[Node]:
    nodes = []
    for row in describe_revisions(database, numbers):
        facts = {"summary": row.summary, "author": row.author, "created_at": row.created_at.isoformat()}
        inputs = [{"type": "file", **file, "inputs": []} for file in row.files] + _revisions(database, row.restores)
        nodes.append({"type": "revision", "name": f"revision {row.revision}", **facts, "inputs": inputs})
    return nodes


def caption(node: Node) -> str:
    """A node in one line."""
    match node["type"]:
        case "product":
            return f"{node['name']} ({node['kind']}, checksum {node['checksum'][:12]})"
        case "run":
            how = f"{node['parameters']['method']} on revision {node['revision']}"
            how += f", method revision {node['method_revision']}"
            how += f", with the model of {node['model_of']}" if "model_of" in node else ""
            return f"run {node['run']} of {node['name']}: {how}, by {node['author']}, {node['started_at'][:19]}"
        case "data":
            return f"{node['name']}: {node['rows']:,} rows" + (f" at {node['sites']:,} sites" if node["sites"] else "")
        case "revision":
            return f"{node['name']}: {node['summary']}, by {node['author']}, {node['created_at'][:19]}"
    return f"{node['name']}, SHA-256 {node['sha256']}"


def as_lines(node: Node, lead: str = "", indent: str = "") -> Iterator[str]:
    """The tree as lines of text."""
    yield f"{lead}{caption(node)}{' (as above)' if node.get('is_repeat') else ''}"
    for number, child in enumerate(node["inputs"], start=1):
        last = number == len(node["inputs"])
        yield from as_lines(child, indent + ("└─ " if last else "├─ "), indent + ("   " if last else "│  "))


def as_prov(root: Node) -> dict[str, Any]:
    """The tree as PROV-JSON. Runs and revisions are activities; products, data and files are entities."""
    document: dict[str, Any] = {"prefix": {"bis": "urn:bis:"}, "entity": {}, "activity": {}, "agent": {}}

    def relate(relation: str, **ends: str) -> None:
        records = document.setdefault(relation, {})
        record = {f"prov:{role}": name for role, name in ends.items()}
        if record not in records.values():
            records[f"_:{relation}{len(records) + 1}"] = record

    def visit(node: Node, key: str = "") -> str:
        kind = node["type"]
        own = {"file": node.get("sha256"), "data": key}.get(kind) or node["name"].removeprefix("revision ")
        name = f"bis:{kind}/{quote(own, safe='/@')}"
        facts = {f"bis:{fact}": node[fact] for fact in _PROV_FACTS if node.get(fact) is not None}
        is_activity = kind in ("run", "revision")
        document["activity" if is_activity else "entity"][name] = {"prov:label": node["name"], **facts}
        if is_activity:
            document["activity"][name] |= {"prov:startTime": node.get("started_at") or node["created_at"]}
            document["activity"][name] |= {"prov:endTime": node["ended_at"]} if kind == "run" else {}
            agent = f"bis:user/{quote(node['author'], safe='')}"
            document["agent"][agent] = {"prov:label": node["author"]}
            relate("wasAssociatedWith", activity=name, agent=agent)
        for number, child in enumerate(node["inputs"], start=1):
            source = visit(child, f"{own}/{number}")
            if kind == "product":
                relate("wasGeneratedBy", entity=name, activity=source)
            elif kind == "data":  # PROV lets one activity generate an entity, and data comes from many revisions
                relate("wasInfluencedBy", influencee=name, influencer=source)
            elif child["type"] in ("revision", "run"):
                relate("wasInformedBy", informed=name, informant=source)
            else:
                relate("used", activity=name, entity=source)
        return name

    visit(root)
    return document
