"""The STAC catalogue, as pystac reads it."""

import hashlib
import json
import zipfile
from pathlib import Path

import numpy as np
import pystac
import pytest
import rasterio
import shapely
from pystac.validation import validate_dict
from scipy.ndimage import laplace, maximum_filter, minimum_filter
from scipy.spatial import KDTree
from support.served import JOB
from support.simulated_field import CLAY

import bis
from bis.stats.geometry import site_traces
from bis.stats.geometry.grid import slicer


@pytest.fixture
def mapped(small_survey):
    return small_survey


def files_in(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


def items_of(folder):
    """Each document is checked against STAC's own schemas. Those of the extensions would need the network."""
    root = pystac.Catalog.from_file(str(folder / "catalog.json"))
    items = {item.id: item for item in root.get_items(recursive=True)}
    for document in (root, *root.get_collections(), *items.values()):
        validate_dict(document.to_dict(include_self_link=False) | {"stac_extensions": []})
    return items


@pytest.mark.exhaustive
def test_a_job_is_published_with_all_that_a_stranger_needs_and_no_site(mapped):
    said = mapped("publish site k fields height")
    assert "k/cross_validation" in said.partition("Added")[0] and "Warning" not in said
    items = items_of(mapped.folder / "site")
    mean, facts = items["k~mean@1"], items["k~mean@1"].properties
    assert (facts["bis:unit"], facts["bis:depth_cm"], facts["license"]) == ("%", [0, 30], "CC-BY-4.0")
    assert (facts["bis:property"], facts["bis:statistic"], facts["bis:years"]) == ("clay", "mean", [2018, 2020])
    assert facts["bis:accuracy"]["cv_map.mae"] == mapped.metrics("k")["cv_map.mae"]
    assert facts["bis:checksum"] == mapped.checksums("k")["mean"] and facts["providers"][0]["name"] == "Soil Institute"
    assert set(mean.assets) == {"data", "preview", "style", "lineage"} == set(items["k~areas@1"].assets)
    assert items["k~variogram@1"].geometry is None and "k~cross_validation@1" not in items
    for asset in (asset for item in items.values() for asset in item.assets.values()):
        with open(asset.get_absolute_href(), "rb") as file:  # noqa: PTH123
            assert asset.extra_fields["file:checksum"] == "1220" + hashlib.sha256(file.read()).hexdigest()
    texts = b"".join(
        content for path, (content, _) in files_in(mapped.folder / "site").items() if path.suffix in (".json", ".csv")
    )
    assert not any(str(x).encode() + b"." in texts for x in mapped.points.x) and b"sheet.csv" in texts
    assert f'"{mapped.value("select current_user")}"'.encode() not in texts.replace(b'"rel": "root"', b"")


@pytest.mark.exhaustive
def test_publishing_again_adds_versions_and_rewrites_nothing(mapped):
    mapped("publish site k/mean k/p95")
    root = mapped.folder / "site/catalog.json"
    root.write_text(json.dumps(json.loads(root.read_text()) | {"title": "Ours"}, indent=1) + "\n")
    mapped("publish site k/mean")
    assert "<h1>Ours</h1>" in root.with_name("index.html").read_text()
    before = files_in(root.parent)
    assert "Nothing was added" in mapped("publish site k/mean") and files_in(root.parent) == before
    mapped("set north 1 --value clay=40 --reason lab")
    assert "is stale" in mapped("publish site k/p05")
    mapped("regenerate")
    with bis.connect(mapped.url) as soil, pytest.warns(UserWarning, match="were smoothed"):
        assert soil.publish("site", "k/mean", "k/mean@1") == ["k/mean@2"]
    after = files_in(root.parent)
    assert {path.name for path in before if before[path] != after.get(path) and "@site" not in path.parts} == {
        "catalog.json",
        "collection.json",
        "index.html",
    }
    assert sorted(items_of(root.parent)) == ["k~mean@1", "k~mean@2", "k~p05@1", "k~p95@1"]
    assert json.loads(root.read_text())["title"] == "Ours"


@pytest.mark.exhaustive
def test_a_catalogue_of_an_earlier_release_is_extended(mapped, monkeypatch):
    """These documents have the form in which they were written without pystac."""

    def link(relation, address):
        return {"rel": relation, "href": address, "type": "application/json"}

    start = {"stac_version": "1.1.0"}
    licence_link = link("license", "https://example.invalid/licence")
    root = {"type": "Catalog", **start, "id": "site", "title": "Ours", "description": "Maps."}
    root |= {"bis:generator": "bis publish", "links": [link("root", "./catalog.json"), licence_link]}
    root["links"].append(link("child", "./k~mean/collection.json"))
    facts = {"title": "k/mean@1", "description": "clay", "datetime": "2025-01-02T03:04:05Z", "license": "other"}
    facts |= {"bis:product": "k/mean", "bis:checksum": mapped.checksums("k")["mean"]}
    item = {"type": "Feature", **start, "id": "k~mean@1", "collection": "k~mean", "geometry": None, "assets": {}}
    item |= {
        "properties": facts,
        "links": [link("root", "../../catalog.json"), link("collection", "../collection.json")],
    }
    (mapped.folder / "site/k~mean/1").mkdir(parents=True)
    mapped.write("site/catalog.json", json.dumps(root))
    mapped.write("site/k~mean/1/item.json", json.dumps(item))
    mapped("set north 1 --value clay=40 --reason lab")
    mapped("regenerate")

    with monkeypatch.context() as patch:
        patch.setattr(pystac.stac_io.DefaultStacIO, "read_text", lambda *_: pytest.fail("A link was followed."))
        said = mapped("publish site k/mean@1 k/mean")
    assert "Published already: k/mean@1" in said and "Added k/mean@2" in said
    assert sorted(items_of(mapped.folder / "site")) == ["k~mean@1", "k~mean@2"]
    assert json.loads((mapped.folder / "site/k~mean/1/item.json").read_text()) == item
    extended = json.loads((mapped.folder / "site/catalog.json").read_text())
    assert extended["title"] == "Ours" and extended["links"][:2] == root["links"][:2]


def test_what_must_not_be_published_is_refused(mapped, workspace):
    assert "--with-sites" in mapped.refusal("publish site k/mean k/cross_validation")
    assert "bis export" in mapped.refusal("publish site sites") and not (mapped.folder / "site").exists()
    mapped("publish site k/cross_validation height --with-sites")
    assert items_of(mapped.folder / "site")["k~cross_validation@1"].assets["data"].href.endswith(".gpkg")
    other = workspace()
    other.load_raster("height", [[1.0, 2.0]])
    assert "another database" in other.refusal("publish site height")
    mapped.write("catalog.json", "{}")
    assert "not written by bis" in mapped.refusal("publish . height")


def published_layers(folder):
    layers = {}
    for path in folder.rglob("*.tif"):
        with rasterio.open(path) as file:
            layers[path.stem.removeprefix("clay_")] = file.read(1)
    return layers


def pit_count(doubt):
    """The cells that are surer than all their neighbours, as those of the sites are."""
    return int(np.sum(doubt < (1 - 1e-4) * minimum_filter(doubt, footprint=[[1, 1, 1], [1, 0, 1], [1, 1, 1]])))


@pytest.mark.parametrize("transform", ["none", "log"])
@pytest.mark.exhaustive
def test_the_published_doubt_shows_no_site_and_is_never_less(field, transform):
    field.run(CLAY.partition("variogram")[0] + f'transform = "{transform}"\nabove = [27]')
    stored = {name: field.cells(f"clay/{name}") for name in ("mean", "p05", "p95", "variance")}
    assert pit_count(stored["variance"]) > 30
    field("publish site clay")
    public = published_layers(field.folder / "site")
    assert pit_count(public["variance"]) == pit_count(public["p95"] - public["p05"]) == 0
    assert (public["p05"] <= stored["p05"]).all() and (public["p95"] >= stored["p95"]).all()
    assert (public["variance"] >= stored["variance"]).all()
    assert not {"above_27", "applicable"} & set(public) and ("p50" in public) == (transform == "none")
    assert "--with-sites" in field.refusal("publish site clay/above_27")
    field("publish open clay/mean clay/variance --with-sites")
    for name, cells in published_layers(field.folder / "open").items():
        assert (cells == stored[name]).all()


def share_of_sites_at_bends(cells, grid, sites):
    """The share of the sites that lie within a cell of one of as many of the sharpest bends."""
    bends = np.nan_to_num(np.abs(laplace(cells.astype(float))))[1:-1, 1:-1]
    bends[bends < maximum_filter(bends, 3)] = 0
    rows, columns = np.unravel_index(np.argsort(-bends, axis=None)[: len(sites)], bends.shape)
    guesses = grid.centres(rows + 1, columns + 1)
    return np.mean(KDTree(guesses).query(sites, p=np.inf)[0] < 1.5 * grid.cell_width)


@pytest.mark.exhaustive
def test_the_published_mean_and_limits_of_the_meuse_do_not_bend_at_its_sites(meuse):
    sites = meuse.sql("select st_x(geom), st_y(geom) from report.site").to_numpy()
    meuse.load_map("plain", [shapely.multipoints(sites).convex_hull.buffer(200)])
    meuse.run(
        'name = "zinc"\nmethod = "kriging"\nproperty = "zinc"\ntransform = "log"\ngrid = {within = "plain", cell = 20}'
    )
    assert "were smoothed: zinc/mean" in meuse("publish site zinc/mean zinc/p05 zinc/p95")
    stored = meuse.raster("zinc/mean")
    public = published_layers(meuse.folder / "site")
    shares = {name: share_of_sites_at_bends(cells, stored.grid, sites) for name, cells in public.items()}
    shares["stored"] = share_of_sites_at_bends(stored.cells, stored.grid, sites)
    print(shares, np.nanmean(np.abs(public["zinc_mean"] / stored.cells - 1)))
    assert shares.pop("stored") > 0.8 and max(shares.values()) < 0.2
    assert np.nanmean(public["zinc_mean"]) == pytest.approx(np.nanmean(stored.cells), rel=1e-5)
    assert (np.isnan(public["zinc_mean"]) == np.isnan(stored.cells)).all()
    assert items_of(meuse.folder / "site")["zinc~mean@1"].properties["bis:smoothed_over_m"] > 100


def test_a_mean_is_searched_for_its_sites_once_for_all_its_limits(field, monkeypatch):
    searches, search = [], site_traces.share_traced
    monkeypatch.setattr(site_traces, "share_traced", lambda *arguments: searches.append(1) or search(*arguments))
    field.run(CLAY)
    field("publish site clay/mean clay/p05 clay/p95")
    assert len(searches) == 1


def test_a_map_that_does_not_bend_at_its_sites_is_published_exactly(field):
    only_the_trend = 'covariates = ["height"]\nvariogram = {nugget = 1, partial_sill = 1e-6, range = 50}'
    field.run(CLAY.partition("variogram")[0].replace('covariates = ["height"]', "") + only_the_trend)
    assert "smoothed" not in field("publish site clay/mean")
    assert (published_layers(field.folder / "site")["mean"] == field.cells("clay/mean")).all()


@pytest.mark.exhaustive
def test_each_depth_has_its_own_accuracy(mapped):
    mapped.run(JOB + 'depths = [[0, 15], [15, 30]]\ndepth_method = "mean"')
    mapped("publish site k/mean_15_30 k/areas_0_15")
    items = items_of(mapped.folder / "site")
    assert items["k~mean_15_30@2"].properties["bis:depth_cm"] == [15, 30]
    assert items["k~areas_0_15@2"].properties["bis:accuracy"]["cv.mae"] == mapped.metrics("k")["0_15.cv.mae"]


def test_points_have_a_layer_and_a_qgis_project_has_no_password(mapped):
    assert mapped.rows("select count(*), st_srid(min(geom::text)) from layer.k_cross_validation") == [(40, 28992)]
    mapped.url += "&password=hunter2"
    mapped("export qgis project.qgz")
    text = zipfile.ZipFile("project.qgz").read("project.qgs").decode()
    assert "hunter2" not in text and "table=k_mean" in text and "Soil Institute" in text


def test_an_item_has_the_time_of_its_data_its_classes_and_every_licence(mapped):
    mapped.load(mapped.points.assign(x=mapped.points.x + 3), "--survey south")
    mapped("survey set south --licence ODbL-1.0")
    mapped("regenerate")
    mapped.load_raster("zones", np.array([[1, 2]], "uint8"), "--categorical")
    mapped("publish site k/areas zones")
    items = items_of(mapped.folder / "site")
    areas, classes = items["k~areas@2"], items["zones@1"].assets["data"].ext.classification.classes
    assert (areas.datetime, areas.properties["start_datetime"][:4], areas.properties["end_datetime"][:4]) == (
        None,
        "2018",
        "2020",
    )
    assert areas.properties["license"] == "other" and areas.get_collection().get_single_link("license")
    assert "ODbL" in Path(areas.get_single_link("license").absolute_href).read_text()
    assert [one.value for one in classes] == [1, 2]


def test_a_footprint_across_180_degrees_is_cut_in_two(workspace):
    ws = workspace(3460)
    ws.load_raster("fiji", np.ones((10, 10)), left=2_100_000, top=4_050_000, size=6000, crs="EPSG:3460")
    ws("publish site fiji")
    item = items_of(ws.folder / "site")["fiji@1"]
    assert item.bbox[0] > 179 > -179 > item.bbox[2] and shapely.geometry.shape(item.geometry).area < 1
    assert item.get_collection().extent.spatial.bboxes == [item.bbox]


def test_a_rough_covariate_hides_no_site_and_an_outline_follows_none(field):
    field.load_raster("rough", np.random.default_rng(1).normal(0, 1, (40, 50)))
    sites = field.sql("select site as id, st_x(geom) as x, st_y(geom) as y, value from report.observation")
    field.load(sites[["id", "x", "y"]].assign(sand=sites.value + 30 + 8 * field.at("rough", sites)), "--survey t")
    keys = 'method = "kriging"\nproperty = "sand"\nvariogram = {nugget = 0.01, partial_sill = 8, range = 100}\n'
    field.run(f'name = "hidden"\ngrid = "rough"\ncovariates = ["rough"]\n{keys}')
    stored = field.raster("hidden/mean")
    assert site_traces.share_traced(slicer(stored.cells), stored.grid, sites[["x", "y"]].to_numpy()) < 0.2
    assert "were smoothed: hidden/mean" in field("publish site hidden/mean")

    field.run(f'name = "round"\ngrid = {{cell = 5}}\n{keys}')
    assert "trimmed to squares" in field("publish site round/mean round/p05")
    with rasterio.open("site/round~mean/1/round_mean.tif") as file:
        is_mapped = ~np.isnan(file.read(1))
    steps = np.flatnonzero(np.diff(is_mapped, axis=1).any(axis=0))
    assert np.gcd.reduce(np.diff(steps)) >= 4 and is_mapped.sum() > np.isfinite(field.cells("round/mean")).sum() / 2
