"""Whether a raster is loaded as classes or as a quantity."""

import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import rasterio

import bis

CODES = np.tile(np.uint8([10, 30, 40, 90]), (8, 2))
PERCENTAGES = np.tile(np.arange(40, dtype="uint8"), (4, 1))
LEGEND = {10: (0, 100, 0), 30: (255, 255, 76), 40: (240, 150, 255), 90: (0, 150, 160)}
GREYS = {code: (code, code, code) for code in range(256)}
IS_CATEGORICAL = "select is_categorical from report.product where name = 'r' and is_latest"
NAMES = "select class, name from report.raster_class where is_latest order by 1"


def with_palette(ws, cells, palette):
    ws.write_raster("r.tif", cells)
    with rasterio.open("r.tif", "r+") as file:
        file.write_colormap(1, palette)


def qgis_style(entries, holder="<colorPalette>{}</colorPalette>", tag="paletteEntry"):
    lines = "".join(f'<{tag} value="{code}" color="#{colour}" label="{label}"/>' for code, colour, label in entries)
    return f"<!DOCTYPE qgis><qgis><pipe><rasterrenderer band='1'>{holder.format(lines)}</rasterrenderer></pipe></qgis>"


@pytest.mark.parametrize(
    ("cells", "palette", "has_classes"),
    [
        (CODES, LEGEND, True),
        (CODES, GREYS | LEGEND, True),
        (CODES, {code: (code, 100, 0) for code in LEGEND}, True),
        (PERCENTAGES % 5 + 1, {code: (40 * code, 100, 0) for code in range(1, 6)}, True),
        (PERCENTAGES, dict(enumerate(map(tuple, np.random.default_rng(1).integers(0, 255, (40, 3))))), True),
        (CODES, GREYS, False),
        (PERCENTAGES, {code: (6 * code, 255 - 6 * code, 0) for code in range(40)}, False),
        (PERCENTAGES, {code: (code // 10 * 80, 0, 200) for code in range(40)}, False),
        (np.where(PERCENTAGES > 37, 200, PERCENTAGES), GREYS | {200: (0, 0, 255)}, False),
    ],
)
def test_a_palette_shows_classes_unless_it_is_a_ramp(ws, cells, palette, has_classes):
    with_palette(ws, cells, palette)
    said = ws("load raster r.tif --name r")
    assert ws.value(IS_CATEGORICAL) is has_classes
    assert ("was read as classes, because of its colour table" in said) is has_classes
    assert ws("inspect r.tif").strip().endswith("--categorical") is has_classes


@pytest.mark.parametrize("option", ["--continuous", "--unit cm"])
def test_an_option_overrules_a_palette(ws, option):
    with_palette(ws, CODES, LEGEND)
    assert "classes" not in ws(f"load raster r.tif --name r {option}")
    assert not ws.value(IS_CATEGORICAL)


ENTRIES = [(10, "006400", "wood"), (30, "ffff4c", "grass"), (40, "f096ff", "crops"), (90, "0096a0", "fen")]
SLD_ENTRIES = "".join(f'<s:ColorMapEntry quantity="{c}" color="#{rgb}" label="{name}"/>' for c, rgb, name in ENTRIES)


@pytest.mark.parametrize(
    ("name", "style"),
    [
        ("r.qml", qgis_style(ENTRIES)),
        ("r.tif.qml", qgis_style(ENTRIES, "<colorrampshader colorRampType='EXACT'>{}</colorrampshader>", "item")),
        ("r.sld", f"<s:Style xmlns:s='urn:s'><s:ColorMap type='values'>{SLD_ENTRIES}</s:ColorMap></s:Style>"),
        ("r.clr", "10 0 100 0 wood\r\n30 255 255 76 255 grass\r\n40 240 150 255 crops\r\n90 0 150 160 fen\r\n"),
    ],
)
def test_a_style_names_the_classes(ws, name, style):
    ws.write(name, style)
    assert f"because of its style {name}" in ws.load_raster("r", CODES.astype("float32"))
    assert ws.rows(NAMES) == [(str(code), label) for code, _, label in ENTRIES]
    assert name in ws("lineage r")


@pytest.mark.parametrize(
    ("name", "style"),
    [
        ("r.qml", qgis_style(ENTRIES, "<colorrampshader colorRampType='INTERPOLATED'>{}</colorrampshader>", "item")),
        ("r.qml", qgis_style((code, f"{5 * code:02x}0000", f"{code} cm") for code in range(40))),
        ("r.qml", "<qgis>"),
        ("r.clr", "0 0 0 255\n20 0 255 0\n39 255 0 0\n"),
    ],
)
def test_a_gradient_or_a_damaged_style_shows_no_classes(ws, name, style):
    ws.write(name, style)
    ws.load_raster("r", PERCENTAGES)
    assert not ws.value(IS_CATEGORICAL)


@pytest.mark.parametrize(
    ("cells", "titles", "has_classes"),
    [
        (CODES, ["Value", "Count"], True),
        (PERCENTAGES, ["Value", "Count"], False),
        (PERCENTAGES, ["Value", "MUKEY"], True),
    ],
)
def test_a_table_without_names(ws, cells, titles, has_classes):
    columns = [column.astype("int32") for column in np.unique(cells, return_counts=True)]
    pyogrio.raw.write("r.tif.vat.dbf", None, columns, titles, driver="ESRI Shapefile")
    ws.load_raster("r", cells)
    assert ws.value(IS_CATEGORICAL) is has_classes


def test_exported_classes_without_names_come_back_as_classes(ws):
    ws.load_raster("first", CODES, "--categorical")
    ws("export first r.tif")
    ws("load raster r.tif")
    assert ws.value(IS_CATEGORICAL)


def test_few_codes_without_a_sign_are_a_question(ws):
    said = ws.load_raster("r", CODES)
    assert "Warning: r.tif has only the whole values 10, 30, 40, 90" in said
    assert "add --categorical, and if not, add --continuous" in said
    assert "Are they classes?" in ws("inspect r.tif")
    assert "Warning" not in ws.load_raster("heights", np.tile(np.arange(200, dtype="int16"), (4, 1)))


@pytest.mark.parametrize("is_categorical", [True, False])
def test_a_map_warns_of_them_until_that_is_answered(ws, is_categorical):
    from bis.runs.quick_map import Wishes, planned_job
    from bis.store.database import Database

    def warnings_of_map():
        with Database(ws.url) as database:
            return [note for note in planned_job(database, Wishes("clay")).notes if note.is_warning]

    ws.load_raster("r", CODES)
    places = {"x": 200_005 + 10 * np.arange(8), "y": 499_995 - 10 * np.arange(8)}
    ws.load(pd.DataFrame(places | {"c": np.arange(8) + 5}), "--survey s --value clay=c:%")
    (warning,) = warnings_of_map()
    assert "r has only the whole values 10, 30, 40, 90, and is used as a quantity" in warning
    with bis.connect(ws.url) as soil:
        assert soil.load_raster("r.tif", categorical=is_categorical).revision
        assert not soil.load_raster("r.tif", categorical=is_categorical).revision
    assert not warnings_of_map()
