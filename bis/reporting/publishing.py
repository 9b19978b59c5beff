"""`bis publish`: products as a static STAC catalogue, with a collection for each product and an item for each version.

What is published is never changed. Only the lists of links grow, in catalog.json and in each collection.json.
"""

import json
import re
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bis import progress
from bis.errors import BisError, listing
from bis.formats.gis.geotiff import overview_of, write_cog
from bis.formats.gis.qgis import style_file
from bis.formats.replacing import refusing_failed_writes, replacing, scratch_folder, sweep
from bis.reporting import public_layers, stac
from bis.reporting.exports import tags_of, write_export
from bis.reporting.pictures import picture_of, save
from bis.reporting.qgis_project import style_of
from bis.runs.lineage import Node, as_prov, lineage
from bis.store.database import Database
from bis.store.field.survey_records import product_credits
from bis.store.jobs import job_records
from bis.store.products import product_versions
from bis.store.products.product_versions import Version

Document = dict[str, Any]


@dataclass
class Published:
    """The versions that were `added`, those that were there already, and notes on what was left out."""

    catalogue: Path
    added: list[str] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def publish(database: Database, folder: Path, references: Sequence[str], with_sites: bool) -> Published:
    """Add products, or all the products of jobs, to the catalogue in a folder."""
    done = Published(folder / "catalog.json")
    if folder.exists() and not folder.is_dir():
        raise BisError(f"{folder} is a file. Name a folder for the catalogue.")
    if done.catalogue.exists() and "bis:generator" not in _read(done.catalogue):
        raise BisError(f"{done.catalogue} was not written by bis, and is left as it is. Name another folder.")
    with database.transaction(snapshot=True):
        chosen = {each.id: each for name in references for each in _versions(database, name, with_sites, done.notes)}
        new = [each for each in chosen.values() if not _is_there(folder, each)]
        done.kept = [str(each) for each in chosen.values() if each not in new]
        done.notes += _warnings(database, new)
        done.notes += [] if with_sites else _on_sites(database, new)
        with refusing_failed_writes(folder):
            folder.mkdir(parents=True, exist_ok=True)
        for place in (folder, *folder.glob("[!.]*/")):
            sweep(place)
        try:
            if not done.catalogue.exists():
                _write(done.catalogue, stac.catalogue(folder.resolve().name, []))
            for version in progress.track(new, "Publishing", len(new)):
                with refusing_failed_writes(_place(folder, version)):
                    _add_item(database, folder, version, with_sites)
                done.added.append(str(version))
        finally:
            _link(folder)
    return done


def _versions(database: Database, reference: str, with_sites: bool, notes: list[str]) -> list[Version]:
    name = reference.partition("@")[0]
    if name in product_versions.RESERVED:
        raise BisError(f"Only products are published. Write field data with `bis export {name} FILE`.")
    if product_versions.look_up(database, reference) or name not in job_records.stored_jobs(database, retired=True):
        version = product_versions.find(database, reference)
        if not with_sites and public_layers.shows_sites(database, version):
            raise BisError(f"{version} shows where the sites are. Add --with-sites if that may be made public.")
        return [version.expect(version.content.kind)]
    every = product_versions.products_of_run(database, job_records.find_run(database, reference).run).values()
    made = [version for version in every if "realisations_of" not in version.content.details.get("facts", ())]
    hidden = [version.name for version in made if not with_sites and public_layers.shows_sites(database, version)]
    if hidden:
        notes.append(f"Left out, as they show where the sites are: {listing(hidden)}. --with-sites adds them.")
    return [version.expect(version.content.kind) for version in made if version.name not in hidden]


def _on_sites(database: Database, versions: list[Version]) -> list[str]:
    """What the public can and cannot tell from these maps."""
    maps = [version for version in versions if public_layers.is_from_sites(database, version)]
    widened = [version.name for version in maps if public_layers.is_widened(database, version)]
    notes = []
    if widened:
        notes.append(
            f"So as not to show the sites, these have the greatest doubt of a block of at least "
            f"{public_layers.FEWEST_SITES} sites throughout that block: {listing(widened)}."
        )
    if len(maps) > len(widened):
        notes.append(
            "A map's own values are published exactly. They bend towards each sample, and a specialist can find the "
            "cells where they do. If no site may be traced to its cell, publish a map with larger cells."
        )
    return notes


def _warnings(database: Database, versions: list[Version]) -> list[str]:
    runs = {each.run_id: each for each in versions if each.run_id}
    credits = {credit for each in runs.values() for credit in product_credits(database, str(each))}
    states = {
        job: job_records.job_state(database, job) for job in sorted({each.name.split("/")[0] for each in runs.values()})
    }
    notes = [
        f"Warning: the job {job} is {each.state}: {each.why}." for job, each in states.items() if each and each.why
    ]
    if bare := sorted(each.survey for each in credits if not each.licence):
        notes.append(f"Warning: no licence is stated for {listing(bare)}. `bis survey set` gives one to later items.")
    return notes


def _place(folder: Path, version: Version) -> Path:
    return folder / stac.collection_id(version.name) / str(version.version)


def _is_there(folder: Path, version: Version) -> bool:
    if not (place := _place(folder, version)).exists():
        return False
    facts = _read(place / "item.json").get("properties", {})
    if (facts.get("bis:product"), facts.get("bis:checksum")) != (version.name, version.content.checksum):
        raise BisError(
            f"{place} holds something else than {version}, such as a product of another database. Nothing that is "
            "published is rewritten, so name another folder."
        )
    return True


def _read(path: Path) -> Document:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (ValueError, TypeError, FileNotFoundError) as error:
        raise BisError(
            f"{path} is missing or damaged. Put it back as it was published, or name another folder."
        ) from error


def _write(path: Path, document: Document) -> None:
    text = json.dumps(job_records.as_json(document), indent=1, ensure_ascii=False) + "\n"
    if not path.exists() or path.read_text(encoding="utf-8") != text:
        with replacing(path) as scratch:
            scratch.write_text(text, encoding="utf-8")


def _anonymous(node: Node) -> Node:
    """The lineage without the logins of its authors, or the summaries of revisions, which may name sites."""
    hidden = {"author": "the publisher"} if "author" in node else {}
    return node | hidden | {"summary": None, "inputs": [_anonymous(each) for each in node["inputs"]]}


def _add_item(database: Database, folder: Path, version: Version, with_sites: bool) -> None:
    """Write a version's files outside the catalogue, which they enter only when they are complete."""
    place = _place(folder, version)
    with scratch_folder(Path(tempfile.gettempdir())) as private:
        (item := private / "item").mkdir()
        _write_item(database, item, version, with_sites)
        with scratch_folder(folder) as entrance:  # from another disk they have to be copied first
            shutil.move(item, entrance)
            place.parent.mkdir(exist_ok=True)
            (entrance / item.name).rename(place)


def _write_item(database: Database, item: Path, version: Version, with_sites: bool) -> None:
    content, credits = version.content, product_credits(database, str(version))
    kind = (
        content.kind
        if content.kind in ("raster", "map")
        else "points"
        if public_layers.has_positions(version)
        else None
    )
    stem = re.sub(r"[^\w-]", "_", version.name)
    files = {"data": item / f"{stem}{'.tif' if kind == 'raster' else '.gpkg' if kind else '.csv'}"}
    hides_sites = not with_sites and public_layers.is_from_sites(database, version)
    if is_widened := hides_sites and public_layers.is_widened(database, version):
        tags = tags_of(version, credits) | {"widened": "to the greatest doubt in each block of several sites"}
        read = public_layers.widened(database, version)
        write_cog(files["data"], version.grid, read, content.details["dtype"], False, content.unit, tags)
    else:
        write_export(database, str(version), files["data"])
    if kind or content.details.get("chart"):
        public = overview_of(files["data"], version.grid) if hides_sites else None
        save(picture_of(database, version, public=public), files.setdefault("preview", item / f"{stem}.png"), credits)
    if kind:
        style = style_of(database, version, kind, lambda column: '"' + column.replace('"', '""') + '"')
        files.setdefault("style", item / f"{stem}.qml").write_bytes(style_file(style))
    _write(files.setdefault("lineage", item / "lineage.json"), as_prov(_anonymous(lineage(database, version))))
    document = stac.item(database, version, files)
    document["properties"] |= {"bis:widened": True} if is_widened else {}
    _write(item / "item.json", document)


def _link(folder: Path) -> None:
    """Bring the collections and the catalogue in line with the items that are there."""
    children = []
    for place in sorted({path.parent.parent for path in folder.glob("[!.]*/[0-9]*/item.json")}):
        paths = sorted(place.glob("[0-9]*/item.json"), key=lambda path: (len(path.parent.name), path))
        collection = stac.collection({f"./{path.parent.name}/item.json": _read(path) for path in paths})
        _write(place / "collection.json", collection)
        children.append(stac.link("child", f"./{place.name}/collection.json", title=collection["title"]))
    if (path := folder / "catalog.json").exists():  # its title and description may have been edited, and are kept
        stored = _read(path)
        others = [each for each in stored["links"] if each["rel"] != "child"]
        _write(path, stored | {"links": others + children})
