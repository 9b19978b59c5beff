"""Rasters as they are downloaded: undeclared fill values, longitudes to 360, NetCDF, and attribute tables."""

import numpy as np
import pyogrio.raw
import pytest
import rasterio
from affine import Affine
from scipy.io import netcdf_file

CELLS = np.arange(100, 200).reshape(10, 10)
CLASSES = np.array([[1, 2], [2, 255]], "uint8")
NAMES = "select class, name from report.raster_class where is_latest order by 1"


def filled(dtype, fill, cells=CELLS):
    cells = cells.astype(dtype)
    cells[:, :3] = fill
    return cells


def value_at(ws, name, lon, lat):
    return ws.value("select report.value_at(%s, ST_Point(%s, %s, 4326))", [name, lon, lat])


@pytest.mark.parametrize(
    ("dtype", "fill"),
    [
        ("float32", -3.4028235e38),
        ("float32", 9.96921e36),
        ("float64", -1.7e308),
        ("float32", 1e20),
        ("int32", -(2**31)),
        ("uint32", 2**32 - 1),
    ],
)
def test_a_fill_value_that_can_be_nothing_else_is_no_data(ws, dtype, fill):
    assert "30 cells of" in ws.load_raster("r", filled(dtype, fill))
    assert np.array_equal(ws.cells("r"), filled(float, np.nan), equal_nan=True)


@pytest.mark.parametrize(
    ("dtype", "fill"),
    [("uint16", 65535), ("int16", -32768), ("int16", 32767), ("float32", -9999), ("float32", -999.9), ("uint8", 255)],
)
def test_one_that_may_be_a_value_is_asked_about(ws, dtype, fill):
    ws.write_raster("r.tif", filled(dtype, fill, CELLS - 100))
    assert f"--nodata {fill}, and if it is a true value, --accept {fill}" in ws.refusal("load raster r.tif --name r")
    ws(f"load raster r.tif --name r --nodata {fill}")
    assert np.isnan(ws.cells("r")).sum() == 30
    ws(f"load raster r.tif --name r --accept {fill}")
    assert np.isnan(ws.cells("r")).sum() == 0


def test_a_rotated_raster_keeps_its_empty_cells(ws):
    turned = {"transform": Affine(0, 10, 200_000, -10, 0, 500_000)}
    ws.load_raster("r", filled("int16", -1), nodata=-1, **turned)
    assert np.array_equal(ws.cells("r"), filled(float, np.nan).T, equal_nan=True)
    assert "Nothing changed" in ws.load_raster("r", filled("float32", -999.9), "--nodata -999.9", **turned)


def test_a_code_is_judged_by_the_whole_raster(ws):
    shade = np.full((300, 600), 255, "uint8")
    shade[:, 300:] = np.arange(300) % 255
    ws.load_raster("shade", shade)
    assert ws.cells("shade")[0, 0] == 255
    ws.write_raster("sea.tif", filled("int16", -9999, CELLS * -49))
    assert "--nodata -9999" in ws.refusal("load raster sea.tif --name sea")
    cells = np.ones((300, 600), "float32")
    cells[:256, :256], cells[299, 599] = -9999, -999
    ws.write_raster("r.tif", cells, nodata=0)
    assert "--nodata -999," in ws.refusal("load raster r.tif --name r --nodata -9999")
    ws("load raster r.tif --name r --nodata -9999 --nodata -999")


@pytest.mark.parametrize(("left", "width"), [(0, 360), (-0.5, 360), (350, 10), (170, 200)])
def test_longitudes_from_0_to_360(workspace, left, width):
    ws, centres = workspace(27700), left + 0.5 + np.arange(width)
    ws.load_raster(
        "r", np.tile(centres % 360, (20, 1)).astype("float32"), crs="EPSG:4326", transform=Affine(1, 0, left, 0, -1, 65)
    )
    assert value_at(ws, "r", -2.2, 54) == pytest.approx(357.8, abs=0.5)
    if width > 10:
        assert [value_at(ws, "r", lon, 54) for lon in (2.2, 179.9, -179.9)] == pytest.approx(
            [2.2, 179.9, 180.1], abs=0.5
        )


def write_netcdf(path, *variables):
    with netcdf_file(path, "w") as file:
        axes = {
            "time": ([0, 31, 59], "days since 2018-01-01"),
            "lat": ([51.5, 52.5], "degrees_north"),
            "lon": ([4.5, 5.5], "degrees_east"),
        }
        for name, (values, unit) in axes.items():
            file.createDimension(name, len(values))
            axis = file.createVariable(name, "d", (name,))
            axis[:], axis.units = values, unit
        for number, name in enumerate(variables):
            cells = file.createVariable(name, "f", tuple(axes))
            cells[:], cells.units = 100 * number + np.arange(12).reshape(3, 2, 2), "mm"
            cells[:, 0, 0] = 9.96921e36


def test_the_variables_and_times_of_netcdf_are_listed_and_chosen(ws):
    write_netcdf("a.nc", "rain", "evaporation")
    assert "rain, evaporation. Choose one with --variable" in ws.refusal("load raster a.nc --name r")
    assert "1 (2018-01-01), 2 (2018-02-01), 3 (2018-03-01)" in ws.refusal("load raster a.nc --name r --variable rain")
    assert "read as EPSG:4326" in ws("load raster a.nc --name r --variable evaporation --band 2018-02")
    assert (value_at(ws, "r", 5.4, 52.2), value_at(ws, "r", 4.4, 51.2), ws.raster("r").unit) == (107, None, "mm")
    assert "--variable rain --band 1" in ws("inspect a.nc")
    write_netcdf("b.nc", "rain")
    assert "has the variables rain" in ws.refusal("load raster b.nc --name r --variable snow --band 1")


def test_a_band_is_chosen_by_its_name(ws):
    ws.write_raster("r.tif", np.stack([CELLS, CELLS + 1]).astype("int16"))
    with rasterio.open("r.tif", "r+") as file:
        file.descriptions = ("sand", "clay")
    assert "1 (sand), 2 (clay)" in ws.refusal("load raster r.tif --name r")
    ws("load raster r.tif --name r --band Clay")
    assert ws.cells("r")[0, 0] == 101


def dbase_table(_):
    columns = [
        np.array([1, 2, 255]),
        np.array([1, 2, 1]),
        *(np.array(texts, object) for texts in (["V", "Z", "W"], ["peat", "sand", "water"])),
    ]
    pyogrio.raw.write("r.tif.vat.dbf", None, columns, ["Value", "Count", "Code", "Class_Name"], driver="ESRI Shapefile")


def gdal_table(ws):
    fields = '<FieldDefn index="0"><Name>id</Name><Type>0</Type><Usage>5</Usage></FieldDefn>'
    fields += '<FieldDefn index="1"><Name>soil</Name><Type>2</Type><Usage>0</Usage></FieldDefn>'
    rows = "".join(
        f'<Row index="{at}"><F>{code}</F><F>{name}</F></Row>'
        for at, (code, name) in enumerate([(1, "peat"), (2, "sand"), (255, "water")])
    )
    table = f"<GDALRasterAttributeTable>{fields}{rows}</GDALRasterAttributeTable>"
    ws.write("r.tif.aux.xml", f'<PAMDataset><PAMRasterBand band="1">{table}</PAMRasterBand></PAMDataset>')


def category_names(ws):
    names = "".join(f"<Category>{name}</Category>" for name in ["", "peat", "sand", *[""] * 252, "water"])
    ws.write(
        "r.tif.aux.xml",
        f'<PAMDataset><PAMRasterBand band="1"><CategoryNames>{names}</CategoryNames></PAMRasterBand></PAMDataset>',
    )


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
@pytest.mark.parametrize("write_names", [dbase_table, gdal_table, category_names])
def test_class_names_come_from_the_attribute_table(ws, write_names, dtype):
    ws.write_raster("r.tif", CLASSES.astype(dtype))
    write_names(ws)
    assert "1 peat, 2 sand, 255 water" in ws("load raster r.tif --name r")
    assert ws.rows(NAMES) == [("1", "peat"), ("2", "sand"), ("255", "water")]
    assert ws.rows(
        "select name, area_ha from report.class_areas('r') join report.raster_class using (class) order by 2 desc"
    )[0] == ("sand", 0.02)
    ws("export r out.tif")
    assert "Nothing changed" in ws("load raster out.tif --name r")
    assert "Warning" in ws("load raster r.tif --name r --continuous")
    assert ws.rows(NAMES) == []


def test_another_column_of_the_table_can_name_the_classes(ws):
    ws.write_raster("r.tif", CLASSES)
    dbase_table(ws)
    ws("load raster r.tif --name r --class-name Code")
    assert ws.rows(NAMES)[0] == ("1", "V")


def test_a_grid_in_degrees_is_not_taken_for_metres(ws):
    ws.write("a.asc", "ncols 2\nnrows 2\nxllcorner 5.3\nyllcorner 52.1\ncellsize 0.01\n1 2\n3 4\n")
    assert "--crs" in ws.refusal("load raster a.asc --name a")
    assert "looks like degrees" in ws.refusal("load raster a.asc --name a --crs EPSG:28992")
    ws("load raster a.asc --name a --crs EPSG:4326")
    assert value_at(ws, "a", 5.315, 52.105) == 4
    assert "says that it is in EPSG:32631, and was read as EPSG:28992" in ws.load_raster(
        "b", CLASSES[:1], "--crs 28992", crs="EPSG:32631"
    )
