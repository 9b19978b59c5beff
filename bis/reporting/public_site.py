"""The page for the public: index.html in a catalogue's folder, with its scripts and tiles in the folder @site.

It is made from the catalogue's own files and never from the database, so it can tell no more than they do.
"""

import importlib
import json
import re
import shutil
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

import numpy as np
import pystac

from bis.errors import BisError
from bis.formats.gis.drawing import Legend
from bis.formats.gis.geotiff import overview_of
from bis.formats.gis.value_tiles import grid_of, placement_of, write_value_tiles
from bis.formats.replacing import replacing, scratch_folder
from bis.messages import Note, Option
from bis.methods.base.result import amount
from bis.reporting.answers import trust_in_words
from bis.reporting.report import templates
from bis.soil.credits import Credit

_FOLDER = "@site"  # no product's name has an @
_MARK = '<meta name="generator" content="bis publish">'
_BESIDE_A_MEAN = re.compile(r"(?<![^_])(p05|p50|p95|prediction|variance|sd)(?![^_])")
_COLOURS = 64


@dataclass(frozen=True)
class Background:
    """A map to show behind the soil maps: the address of its tiles, with {z}, {x} and {y}, and whom to credit."""

    address: str
    credit: str = ""

    def check(self) -> None:
        """Refuse what is no such address. An empty one removes the background."""
        is_on_a_host = re.fullmatch(r"https?://[\w.-]+(:\d+)?/\S*", self.address)
        if self.address and not (is_on_a_host and all(f"{{{axis}}}" in self.address for axis in "zxy")):
            remedy = "Give " + Option("background") + " as https://HOST/{z}/{x}/{y}.png."
            raise BisError(f"'{self.address}' is no address of map tiles.", remedy)


@dataclass(frozen=True)
class _Published:
    """The latest item of a product, and its folder within the catalogue."""

    item: pystac.Item
    place: Path

    def fact(self, name: str) -> Any:
        return self.item.properties.get(f"bis:{name}")

    @property
    def job(self) -> str:
        return str(self.fact("product")).partition("/")[0]

    @property
    def layer(self) -> str:
        return str(self.fact("product")).partition("/")[2]

    @property
    def data(self) -> Path | None:
        asset = self.item.assets.get("data")
        return self.place / Path(asset.href).name if asset else None

    @property
    def is_raster(self) -> bool:
        return self.data is not None and self.data.suffix == ".tif"

    @property
    def title(self) -> str:
        description = str(self.item.properties["description"])
        return description[:1].upper() + description[1:]


def write_site(
    folder: Path, title: str, latest: Sequence[tuple[Path, pystac.Item]], background: Background | None
) -> list[Note]:
    """Write the page for the `latest` item of each product. Without a `background`, the last one stays."""
    page = folder / "index.html"
    if page.exists() and _MARK not in page.read_text(encoding="utf-8", errors="replace"):
        return [Note.warning(f"{page} was not written by bis, and is left as it is.", "Move it away to get the page.")]
    products = {item.properties["bis:product"]: _Published(item, place.relative_to(folder)) for place, item in latest}
    (folder / _FOLDER).mkdir(exist_ok=True)
    background = _remembered(folder / _FOLDER / "background.json", background)
    for script in _scripts():
        _write(folder / _FOLDER / script.name, script.read_bytes())

    maps = [_one_map(folder, variants, products) for variants in _grouped(products)]
    tile_host = "{0.scheme}://{0.netloc}".format(urlsplit(background.address)) if background.address else ""
    downloads = [
        {"title": product.title, "address": quote(product.data.as_posix()), "size": _size(folder / product.data)}
        for product in products.values()
        if product.data and (folder / product.data).exists()
    ]
    credits = {str(Credit(**survey)): None for product in products.values() for survey in product.fact("surveys") or ()}
    content = {"maps": maps, "background": vars(background)}
    text = (
        templates()
        .get_template("public_site.html")
        .render(title=title, content=content, downloads=downloads, credits=credits, tile_host=tile_host)
    )
    _write(page, text.encode())
    for place in (folder / _FOLDER / "tiles").glob("[!.]*/[0-9]*"):  # those of earlier versions
        if place.relative_to(folder / _FOLDER / "tiles") not in {product.place for product in products.values()}:
            shutil.rmtree(place)
    return []


def _scripts() -> list[Path]:
    leaflet = Path(importlib.import_module("xstatic.pkg.leaflet").BASE_DIR)
    return [*(Path(__file__).parent / "site").iterdir(), leaflet / "leaflet.js", leaflet / "leaflet.css"]


def _write(path: Path, content: bytes) -> None:
    if not path.exists() or path.read_bytes() != content:
        with replacing(path) as scratch:
            scratch.write_bytes(content)


def _remembered(path: Path, background: Background | None) -> Background:
    if background:
        _write(path, json.dumps(vars(background)).encode())
    return Background(**json.loads(path.read_bytes())) if path.exists() else Background("")


def _size(path: Path) -> str:
    return f"{path.suffix[1:].upper()}, {amount(max(path.stat().st_size / 1e6, 0.01), 'MB')}"


def _grouped(products: dict[str, _Published]) -> list[list[_Published]]:
    """The rasters that are maps of their own, with those together that differ only in depth and year."""
    groups: dict[tuple[str, str], list[_Published]] = defaultdict(list)
    for product in products.values():
        its_mean = f"{product.job}/{_BESIDE_A_MEAN.sub('mean', product.layer)}"
        if not product.is_raster or (its_mean != product.fact("product") and its_mean in products):
            continue
        depth = (
            "_".join(f"{depth_cm:g}" for depth_cm in product.fact("depth_cm") or ())
            .replace(".", "_")
            .replace("-", "minus")
        )
        years = "|".join(map(str, product.fact("years") or ()))
        groups[product.job, re.sub(f"(_{depth})?(_({years}))?$", "", product.layer, count=1)].append(product)
    return [groups[key] for key in sorted(groups, key=lambda key: (not key[1].endswith(("mean", "class")), key))]


def _one_map(folder: Path, variants: list[_Published], products: dict[str, _Published]) -> dict[str, Any]:
    """What the script needs of a map. All its depths and years have one legend, so that they can be compared."""
    variants.sort(key=lambda variant: (variant.fact("depth_cm") or [], variant.fact("years") or []))
    first = variants[0]
    rasters = [folder / variant.data for variant in variants if variant.data]
    cells = np.concatenate([overview_of(raster, grid_of(raster), 512)[1].ravel() for raster in rasters])
    classes = {int(code): name for code, name in (first.fact("classes") or {}).items()}
    is_categorical = bool(classes) or "classification:classes" in first.item.assets["data"].extra_fields
    legend = Legend.for_values(cells, first.fact("unit"), classes if is_categorical else None)
    values = np.array(list(legend.classes), float) if legend.classes else np.linspace(legend.low, legend.high, _COLOURS)
    title = re.sub(r"(, predicted mean)?(, -?[\d.]+ to -?[\d.]+ cm|, \d{4})*$", "", first.title, count=1)
    is_change = "change" in first.layer
    if first.fact("property") and first.fact("statistic") == "mean" and not is_change:
        title = first.fact("property").replace("_", " ").capitalize()
    return {
        "id": first.fact("product"),
        "title": title,
        "source": first.job,
        "unit": legend.label,
        "low": legend.low,
        "high": legend.high,
        "classes": legend.classes and list(legend.classes.items()),
        "colours": np.rint(255 * legend.colours(values)[:, :3]).astype(int).tolist(),
        "variants": [_variant(folder, variant, products, is_change) for variant in variants],
    }


def _variant(folder: Path, product: _Published, products: dict[str, _Published], is_change: bool) -> dict[str, Any]:
    assert product.data
    limits = [products.get(f"{product.job}/{product.layer.replace('mean', name)}") for name in ("p05", "p95")]
    # Limits of another version would not belong to this map.
    own_limits = [
        limit for limit in limits if limit and limit is not product and limit.place.name == product.place.name
    ]
    depth_cm, years = product.fact("depth_cm"), product.fact("years")
    sentences = []
    if product.fact("method") and not is_change:
        sentences = trust_in_words(product.fact("accuracy") or {}, product.fact("unit"), bool(product.fact("surveys")))
    if smoothed_over_m := product.fact("smoothed_over_m"):
        sentences.append(
            f"To protect the places that were sampled, this map was then smoothed over {amount(smoothed_over_m, 'm')}. "
            "That adds to its error, and its limits were widened to match."
        )
    return placement_of(grid_of(folder / product.data)) | {
        "depth": "{:g} to {:g} cm".format(*depth_cm) if depth_cm else "",
        "year": " to ".join(map(str, dict.fromkeys(years or ()))),
        "tiles": _tiles(folder, product),
        "limits": [_tiles(folder, limit) for limit in own_limits] if len(own_limits) == 2 else [],
        "accuracy": " ".join(sentences),
        "download": quote(product.data.as_posix()),
    }


def _tiles(folder: Path, product: _Published) -> str:
    """The address of a raster's tiles, which are written if they are not there yet."""
    assert product.data
    place = folder / _FOLDER / "tiles" / product.place
    if not place.exists():
        place.parent.mkdir(parents=True, exist_ok=True)
        with scratch_folder(folder) as scratch:
            write_value_tiles(folder / product.data, scratch / "tiles")
            (scratch / "tiles").rename(place)
    return quote(place.relative_to(folder).as_posix(), "/@")
