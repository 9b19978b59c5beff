import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from PIL import Image
from pytest import approx

from bis.stats.geometry.grid import Grid
from bis.store.database import Database
from bis.store.products import product_versions
from bis.store.products.raster_tiles import StoredRaster

CELLS = np.arange(12, dtype="float32").reshape(3, 4)


def value_at(ws, name, x, y):
    return ws.value("select report.value_at(%s, ST_Point(%s, %s, 28992))", [name, x, y])


def test_a_raster_of_many_tiles_comes_back_exactly_and_as_a_cog(ws):
    cells = np.random.default_rng(0).normal(size=(600, 700))
    cells[:256, :256] = cells[300, 5] = np.nan
    ws.load_raster("big", cells, "--unit m")
    assert np.array_equal(ws.cells("big"), cells, equal_nan=True)
    assert (
        value_at(ws, "big", 206_995, 494_005),
        value_at(ws, "big", 200_055, 496_995),
        value_at(ws, "big", 0, 0),
    ) == (cells[-1, -1], None, None)
    ws("export big out.tif")
    with rasterio.open("out.tif") as file:
        assert np.array_equal(file.read(1), cells, equal_nan=True)
        assert (file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"], file.tags()["version"], file.units, file.crs.to_epsg()) == (
            "COG",
            "1",
            ("m",),
            28992,
        )
    assert "Nothing changed" in ws("load raster out.tif --name big")
    ws("export big out.png")
    assert len(Image.open("out.png").getcolors(10**6)) > 200


def test_a_point_on_an_edge_belongs_to_the_cell_right_and_below(ws):
    ws.load_raster("r", CELLS)
    assert [value_at(ws, "r", *place) for place in ((200_010, 499_990), (200_000, 500_000), (200_040, 499_990))] == [
        5,
        0,
        None,
    ]


def test_the_same_cells_saved_in_other_ways_are_the_same_version(ws):
    holed = np.where(CELLS == 5, np.nan, CELLS)
    ws.load_raster("r", holed)
    coded = np.nan_to_num(holed, nan=-9999)
    assert "--nodata -9999" in (ws.write_raster("r.tif", coded) or ws.refusal("load raster r.tif --name r"))
    assert "Nothing changed" in ws.load_raster("r", coded, "--nodata -9999")
    assert "Nothing changed" in ws.load_raster("r", coded.astype("int32"), nodata=-9999)
    assert "Nothing changed" in ws.load_raster("r", holed[::-1], transform=Affine(10, 0, 200_000, 0, 10, 499_970))
    assert "Nothing changed" in ws.load_raster("r", holed.T, transform=Affine(0, 10, 200_000, -10, 0, 500_000))
    assert "Nothing changed" in ws.load_raster("r", np.stack([holed + 1, holed]), "--band 2")
    assert "--band" in ws.refusal("load raster r.tif --name r")
    assert "Nothing changed" in ws.load_raster("r", holed, "--crs 28992", crs=None)
    assert "--crs" in ws.refusal("load raster r.tif --name r")
    ws.write_raster("r.tif", np.nan_to_num(holed * 2 - 6, nan=99).astype("int16"), nodata=99)
    with rasterio.open("r.tif", "r+") as file:
        file.scales, file.offsets = [0.5], [3]
    assert "Nothing changed" in ws("load raster r.tif --name r")


def test_bad_rasters_are_refused(ws):
    ws.write_raster("r.tif", CELLS + 0.5)
    assert "whole numbers" in ws.refusal("load raster r.tif --name r --categorical")
    assert "cannot name" in ws.refusal("load raster r.tif --name a/b")
    ws.write(
        "v.tif",
        '<VRTDataset rasterXSize="4" rasterYSize="3"><VRTRasterBand '
        'band="1"><SimpleSource><SourceFilename>r.tif</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>',
    )
    assert "cannot be read" in ws.refusal("load raster v.tif --name r")
    ws.write_raster("cut.tif", np.ones((600, 600), "float32"))
    ws.write("cut.tif", (ws.folder / "cut.tif").read_bytes()[:900_000])
    assert "cut short" in ws.refusal("load raster cut.tif --name r")
    assert ws.value("select count(*) from bis.tile") == 0


@pytest.mark.parametrize("size", [4, 30])
def test_resampling_keeps_a_plane_and_classes_stay_classes(ws, size):
    from bis.formats.gis.positions import reproject

    source = Grid(675_000, 5_780_000, size, size, 1200 // size, 1200 // size, 32631)
    plane = source.centres(*np.mgrid[source.whole.slices].reshape(2, -1)) @ [1, 2] - 12_230_000
    place = {"left": source.left, "top": source.top, "size": size, "crs": "EPSG:32631"}
    ws.load_raster("plane", plane.reshape(source.whole.shape), **place)
    ws.load_raster(
        "classes", (plane.reshape(source.whole.shape) // 100 % 2 * 8).astype("uint8"), "--categorical", **place
    )
    corner = reproject(np.array([[675_300.0, 5_779_700.0]]), 32631, 28992)[0]
    target = Grid(corner[0], corner[1], 20, 20, 20, 20, 28992)
    xy = target.centres(*np.mgrid[:20, :20].reshape(2, -1))
    with Database(ws.url) as database:
        smooth, classes = (
            StoredRaster(database, product_versions.find(database, name)) for name in ("plane", "classes")
        )
        assert smooth.on(target).at(xy) == approx(
            reproject(xy, 28992, 32631) @ [1, 2] - 12_230_000, abs=1 if size == 4 else 1e-3
        )
        assert np.array_equal(classes.on(target).at(xy), classes.at(xy, 28992))


def test_invalid_polygons_are_repaired_and_the_change_in_area_is_told(ws):
    bow_tie = shapely.Polygon([(200_000, 500_000), (200_200, 500_200), (200_200, 500_000), (200_000, 500_200)])
    said = ws.load_map(
        "m",
        [bow_tie, shapely.box(201_000, 500_000, 201_100, 500_100)],
        "--value organic_carbon=c:%",
        id=["a", "b"],
        map_unit=["V", "W"],
        c=[2.5, None],
    )
    assert "Repaired 1 invalid polygon (a): their area went from 0.0000 to 2.0000 ha" in said
    assert ws.rows(
        "select polygon, map_unit, area_ha, attributes->'organic_carbon' from report.map_polygon order by 1"
    ) == [("a", "V", 2, 25), ("b", "W", 1, None)]
    ws("export m out.gpkg")
    ws("export m out.png")
    ws("load map out.gpkg --name again --value organic_carbon=organic_carbon")
    assert shapely.equals(ws.table("again").geometry.to_numpy(), ws.table("m").geometry.to_numpy()).all()


def test_components_have_shares(ws):
    ws.write("parts.csv", "unit,code,share\nA,Hn21,30\nA,vWz,70\n")
    ws.load_map(
        "m", [shapely.box(200_000, 500_000, 200_100, 500_100)], "--map-unit unit --components parts.csv", unit=["A"]
    )
    assert ws.rows("select map_unit, rank, code, share from report.map_component order by rank") == [
        ("A", 1, "vWz", 0.7),
        ("A", 2, "Hn21", 0.3),
    ]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(1, 1), (256, 256), (259, 301)])
def test_sql_reads_every_cell_of_a_shared_tile(ws, dtype, shape):
    cells = np.random.default_rng(0).normal(size=shape).astype(dtype)
    ws.load_raster("first", cells)
    contents = ws.value("select count(*) from bis.tile_content")
    ws.load_raster("second", cells, left=300_000)
    assert ws.value("select count(*) from bis.tile_content") == contents
    query = "select ST_UpperLeftX(rast), ST_UpperLeftY(rast), ST_DumpValues(rast, 1, false) from layer.second"
    cells_read = np.full(shape, np.nan)
    for left, top, values in ws.rows(query):
        cells_read[int(500_000 - top) // 10 :, int(left - 300_000) // 10 :][:256, :256] = values
    assert np.array_equal(cells_read, cells)
    rows, columns = np.append(np.random.default_rng(0).integers(shape, size=(200, 2)), [np.subtract(shape, 1)], 0).T
    query = """select report.value_at('first', ST_Point(200005 + 10 * across, 499995 - 10 * down))
               from unnest(%s::integer[], %s::integer[]) cell (down, across)"""
    assert np.array_equal(np.ravel(ws.rows(query, [rows.tolist(), columns.tolist()])), cells[rows, columns])
