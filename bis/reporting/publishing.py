"""`bis publish`: products as a static STAC catalogue, with a collection for each product and an item for each version.

What is published is never changed. Only the lists of links grow, and the page shows the latest versions.
"""

import json
import re
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import pystac

from bis import progress
from bis.errors import BisError, listing
from bis.formats.gis.geotiff import overview_of, write_cog
from bis.formats.gis.qgis import style_file
from bis.formats.replacing import refusing_failed_writes, replacing, scratch_folder, sweep
from bis.messages import AddOption, Command, Note, Option, WithCommand
from bis.reporting import public_layers, stac
from bis.reporting.exports import write_export
from bis.reporting.pictures import picture_of, save
from bis.reporting.product_files import tags_of
from bis.reporting.public_layers import PublicProduct, PublicProducts
from bis.reporting.public_site import Background, write_site
from bis.reporting.qgis_project import style_of
from bis.runs.lineage import Node, as_prov, lineage
from bis.soil.credits import in_full
from bis.store.database import Database
from bis.store.field.survey_records import product_credits
from bis.store.jobs import job_records, run_records
from bis.store.products import product_versions
from bis.store.products.product_versions import Version

_DATA_SUFFIXES = {"raster": ".tif", "map": ".gpkg", "points": ".gpkg", None: ".csv"}
_Stac = TypeVar("_Stac", pystac.Catalog, pystac.Item)


@dataclass
class Published:
    """The versions that were `added`, those that were there already, and notes on what was left out."""

    catalogue: Path
    added: list[str] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)


def publish(
    database: Database, folder: Path, references: Sequence[str], with_sites: bool, background: Background | None = None
) -> Published:
    """Add products, or all the products of jobs, to the catalogue in a folder, and bring its page up to date."""
    if background:
        background.check()
    published = Published(folder / "catalog.json")
    if folder.exists() and not folder.is_dir():
        raise BisError(f"{folder} is a file.", "Name a folder for the catalogue.")
    if published.catalogue.exists() and stac.GENERATOR not in _read_json(published.catalogue):
        raise BisError(f"{published.catalogue} was not written by bis, and is left as it is.", "Name another folder.")
    with database.transaction(snapshot=True):
        public = None if with_sites else PublicProducts(database)
        versions_by_id: dict[int, Version] = {}
        for reference in references:
            for version in _versions(database, reference, public, published.notes):
                versions_by_id[version.id] = version
        new = [version for version in versions_by_id.values() if not _is_there(folder, version)]
        published.kept = [str(version) for version in versions_by_id.values() if version not in new]
        published.notes += _warnings(database, new)
        for_the_public = {version.id: public.of(version) for version in new} if public else {}
        published.notes += _on_sites(list(for_the_public.values()))
        with refusing_failed_writes(folder):
            folder.mkdir(parents=True, exist_ok=True)
        for place in (folder, *folder.glob("[!.]*/")):
            sweep(place)
        try:
            if not published.catalogue.exists():
                _write_stac(published.catalogue, stac.catalogue(folder.resolve().name))
            for version in progress.track(new, "Publishing", len(new)):
                with refusing_failed_writes(_place(folder, version)):
                    _add_item(database, folder, version, for_the_public.get(version.id))
                published.added.append(str(version))
        finally:
            latest = _link(folder)
    with refusing_failed_writes(folder):
        title = _read_stac(published.catalogue, pystac.Catalog).title or "Soil maps"
        published.notes += write_site(folder, title, latest, background)
    return published


def _versions(database: Database, reference: str, public: PublicProducts | None, notes: list[Note]) -> list[Version]:
    """The product that a reference names, or those products of a job that may be published."""

    def is_hidden(version: Version) -> bool:
        return public is not None and public.of(version).is_withheld

    name = reference.partition("@")[0]
    if name in product_versions.RESERVED:
        raise BisError("Only products are published.", "Write field data " + WithCommand("export", name, "FILE") + ".")
    if product_versions.look_up(database, reference) or name not in job_records.stored_jobs(database, retired=True):
        version = product_versions.find(database, reference)
        if is_hidden(version):
            remedy = AddOption("with_sites", True) + " if that may be made public."
            raise BisError(f"{version} shows where the sites are.", remedy)
        return [version.expect(version.content.kind)]
    products = product_versions.products_of_run(database, run_records.find_run(database, reference).run).values()
    stored = [version for version in products if "realisations_of" not in version.content.details.get("facts", ())]
    hidden = [version.name for version in stored if is_hidden(version)]
    if hidden:
        cause = f"Left out, as they show where the sites are: {listing(hidden)}."
        notes.append(Note(cause, Option("with_sites", True) + " adds them."))
    return [version.expect(version.content.kind) for version in stored if version.name not in hidden]


def _on_sites(products: list[PublicProduct]) -> list[Note]:
    """How the public's maps differ from the stored ones."""
    remedy = Option("with_sites", True) + " publishes them as they are stored."
    notes = []
    if widened := [product.version.name for product in products if product.is_widened]:
        cause = (
            f"So as not to show the sites, these have the greatest doubt of a block of at least "
            f"{public_layers.FEWEST_SITES} sites throughout that block: {listing(widened)}."
        )
        notes.append(Note(cause))
    smoothed = [
        f"{product.version.name} (over {product.smoothed_over_m:,.0f} m)"
        for product in products
        if product.smoothed_over_m
    ]
    if smoothed:
        cause = f"These bend towards their samples and so show the sites, and were smoothed: {listing(smoothed)}."
        notes.append(Note(cause, remedy))
    if trimmed := [product.version.name for product in products if product.is_trimmed]:
        cause = f"The outline of these followed the outermost sites, and was trimmed to squares: {listing(trimmed)}."
        notes.append(Note(cause, "A map that is made within a boundary keeps its outline."))
    return notes


def _warnings(database: Database, versions: list[Version]) -> list[Note]:
    """Warnings of the jobs behind these versions that are not current, and of the surveys without a licence."""
    one_of_each_run = {version.run_id: version for version in versions if version.run_id}.values()
    notes = []
    for job in sorted({version.name.partition("/")[0] for version in one_of_each_run}):
        state = job_records.job_state(database, job)
        if state and state.why:
            why = state.why.words if isinstance(state.why, Note) else f"{state.why}."
            notes.append(Note.warning(f"the job {job} is {state.state}: " + why))
    credits = {credit for version in one_of_each_run for credit in product_credits(database, str(version))}
    if unlicensed := sorted(credit.survey for credit in credits if not credit.licence):
        remedy = Command("survey set") + " gives one to later items."
        notes.append(Note.warning(f"no licence is stated for {listing(unlicensed)}.", remedy))
    return notes


def _place(folder: Path, version: Version) -> Path:
    return folder / stac.collection_id(version.name) / str(version.version)


def _is_there(folder: Path, version: Version) -> bool:
    place = _place(folder, version)
    if not place.exists():
        return False
    facts = _read_stac(place / "item.json", pystac.Item).properties
    if (facts.get("bis:product"), facts.get("bis:checksum")) != (version.name, version.content.checksum):
        raise BisError(
            f"{place} holds something else than {version}, such as a product of another database.",
            "Nothing that is published is rewritten, so name another folder.",
        )
    return True


def _damaged(path: Path) -> BisError:
    return BisError(f"{path} is missing or damaged.", "Put it back as it was published, or name another folder.")


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (ValueError, TypeError, FileNotFoundError) as error:
        raise _damaged(path) from error


def _read_stac(path: Path, stac_class: type[_Stac]) -> _Stac:
    """The object in this one file, as it was written. Its links are not followed."""
    try:
        return stac_class.from_dict(_read_json(path), migrate=False)
    except (pystac.STACError, pystac.STACTypeError, KeyError, ValueError) as error:
        raise _damaged(path) from error


def _write_json(path: Path, document: dict[str, Any]) -> None:
    text = json.dumps(run_records.as_json(document), indent=1, ensure_ascii=False) + "\n"
    if not path.exists() or path.read_text(encoding="utf-8") != text:
        with replacing(path) as scratch:
            scratch.write_text(text, encoding="utf-8")


def _write_stac(path: Path, stac_object: pystac.STACObject) -> None:
    _write_json(path, stac_object.to_dict(transform_hrefs=False))  # to transform links, pystac would follow them


def _anonymous(node: Node) -> Node:
    """The lineage without its authors, labs and batches, or the summaries of revisions, which may name sites."""
    hidden = {"author": "the publisher"} if "author" in node else {}
    sources = [_anonymous(source) for source in node["inputs"]]
    return node | hidden | {"summary": None, "labs": [], "lab_batches": [], "inputs": sources}


def _add_item(database: Database, folder: Path, version: Version, public: PublicProduct | None) -> None:
    """Write a version's files outside the catalogue, which they enter only when they are complete."""
    place = _place(folder, version)
    with scratch_folder(Path(tempfile.gettempdir())) as private:
        item_folder = private / "item"
        item_folder.mkdir()
        _write_item(database, item_folder, version, public)
        with scratch_folder(folder) as entrance:  # from another disk they have to be copied first
            shutil.move(item_folder, entrance)
            place.parent.mkdir(exist_ok=True)
            (entrance / item_folder.name).rename(place)


def _kind_of_layer(version: Version) -> str | None:
    """What a product is to a GIS: 'raster', 'map' or 'points'. A table without positions is none of these."""
    if version.content.kind in ("raster", "map"):
        return version.content.kind
    return "points" if public_layers.has_positions(version) else None


def _quoted_column(column: str) -> str:
    return '"' + column.replace('"', '""') + '"'


def _write_item(database: Database, item_folder: Path, version: Version, public: PublicProduct | None) -> None:
    """Write a version's data, its picture, its style and its lineage, and the item that lists them.

    Without `public`, the version is written as it is stored.
    """
    content = version.content
    credits = product_credits(database, str(version))
    kind = _kind_of_layer(version)
    stem = re.sub(r"[^\w-]", "_", version.name)
    changes = _changes_for_the_public(public) if public else {}

    files = {"data": item_folder / f"{stem}{_DATA_SUFFIXES[kind]}"}
    if public and changes:
        tags = tags_of(version, credits) | changes
        write_cog(files["data"], version.grid, public.read, content.details["dtype"], False, content.unit, tags)
    else:
        write_export(database, str(version), files["data"])
    if kind or content.details.get("chart"):
        files["preview"] = item_folder / f"{stem}.png"
        public_cells = overview_of(files["data"], version.grid) if public and public.is_from_sites else None
        save(picture_of(database, version, public=public_cells), files["preview"], credits)
    if kind:
        files["style"] = item_folder / f"{stem}.qml"
        files["style"].write_bytes(style_file(style_of(database, version, kind, _quoted_column)))
    files["lineage"] = item_folder / "lineage.json"
    _write_json(files["lineage"], as_prov(_anonymous(lineage(database, version))))

    if stac.needs_licence_text(credits):
        files["licence"] = item_folder / "licence.txt"
        files["licence"].write_text(in_full(credits) + "\n", encoding="utf-8")

    item = stac.item(database, version, files)
    item.properties |= {f"bis:{name}": change for name, change in changes.items()}
    _write_stac(item_folder / "item.json", item)


def _changes_for_the_public(public: PublicProduct) -> dict[str, Any]:
    """How a raster differs from the stored one, for its file's tags and for its item."""
    changes = {"widened": public.is_widened, "smoothed_over_m": public.smoothed_over_m, "trimmed": public.is_trimmed}
    return {name: change for name, change in changes.items() if change}


def _link(folder: Path) -> list[tuple[Path, pystac.Item]]:
    """Bring the collections and the catalogue in line with the items that are there. Returns the latest of each."""
    collections, latest = {}, []
    for place in sorted({path.parent.parent for path in folder.glob("[!.]*/[0-9]*/item.json")}):
        # The shorter name first, so that version 10 comes after version 9.
        paths = sorted(place.glob("[0-9]*/item.json"), key=lambda path: (len(path.parent.name), path))
        items = {f"./{path.parent.name}/item.json": _read_stac(path, pystac.Item) for path in paths}
        latest.append((paths[-1].parent, [*items.values()][-1]))
        collection = stac.collection(items)
        _write_stac(place / "collection.json", collection)
        collections[f"./{place.name}/collection.json"] = collection
    root_path = folder / "catalog.json"
    if root_path.exists():  # its title and description may have been edited, and are kept
        root = _read_stac(root_path, pystac.Catalog)
        stac.set_children(root, collections)
        _write_stac(root_path, root)
    return latest
