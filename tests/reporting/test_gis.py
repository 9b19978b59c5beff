import json
import subprocess

import numpy as np
import pytest
import rasterio
import shapely
from psycopg.conninfo import conninfo_to_dict
from pytest import approx
from support.simulated_field import CLAY, fill_field


def gdal(*arguments):
    return subprocess.run(arguments, capture_output=True, text=True, check=True).stdout


@pytest.mark.exhaustive
def test_a_reader_opens_sites_maps_and_the_latest_raster_by_name(logins):
    analyst, reader = logins["analyst"], logins["reader"]
    fill_field(analyst)
    analyst.load_raster("height", np.ones((300, 280), "float32"), size=2)
    analyst.load_map("soils", [shapely.box(200_000, 499_600, 200_200, 500_000)], map_unit=["A"])
    for reach in ("100", "150"):
        analyst.run(CLAY.replace("100", reach))
    logins["owner"].rows(f"alter database {reader.value('select current_database()')} set search_path = public, gis")
    source = "PG:" + " ".join(f"{key}={value}" for key, value in conninfo_to_dict(reader.url).items())
    for name, count in (("report.site", 60), ("report.observation", 60), ("layer.soils", 1)):
        said = gdal("ogrinfo", "-ro", "-so", source, name)
        assert (f"Feature Count: {count}\n" in said, '"EPSG",28992' in said) == (True, True)
    raster = f"{source} schema=layer table=clay_mean column=rast mode=2"
    info = json.loads(gdal("gdalinfo", "-json", raster))
    assert (info["size"], '"EPSG",28992' in info["coordinateSystem"]["wkt"]) == ([280, 300], True)
    gdal("gdal_translate", raster, "copy.tif")
    with rasterio.open("copy.tif") as file:
        assert np.array_equal(file.read(1), analyst.cells("clay/mean@2"))


def test_zonal_statistics_weigh_each_cell_by_the_area_covered(ws):
    cells = np.random.default_rng(0).normal(10, 2, (270, 40))
    cells[250:255] = np.nan
    ws.load_raster("r", cells)
    ring = shapely.Point(200_200, 497_450).buffer(123).difference(shapely.box(200_180, 497_400, 200_230, 497_443))
    shapes = [
        ring,
        shapely.box(200_001, 499_001, 200_004, 499_004),
        shapely.box(200_100, 499_000, 200_150, 499_050),
        shapely.box(210_000, 499_000, 210_010, 499_010),
    ]
    ws.load_map("m", shapes, map_unit=["A", "B", "B", "C"])
    x, y = ws.raster("r").grid.centres(*np.nonzero(~np.isnan(cells))).T
    squares, values = shapely.box(x - 5, y - 5, x + 5, y + 5), cells[~np.isnan(cells)]
    zones = ws.sql("select * from report.zonal('r', 'm', by_map_unit => true)").set_index("zone")
    for name, shape in (("A", ring), ("B", shapes[1] | shapes[2])):
        weights = shapely.area(shapely.intersection(squares, shape))
        assert (zones["mean"][name], zones.mapped_ha[name]) == approx(
            (np.average(values, weights=weights), weights.sum() / 1e4)
        )
    assert (zones.mapped_ha["C"], np.isnan(zones["mean"]["C"])) == (0, True)
