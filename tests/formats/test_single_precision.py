"""Numbers that a program wrote out of single precision."""

import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import shapely

from bis.formats.cells.single_precision import as_first_written

TYPED = [6.6, 0.013, 16.3, 8.0, 123.45, -2.7, 1234.6, 0.0]
VALUES = "select value from report.observation order by site, top_cm"


def widened(numbers, form="{:.15g}", factor=1):
    return [form.format(float(np.float32(number)) * factor) for number in numbers]


@pytest.mark.parametrize("form", ["{:.15g}", "{!r}", "{:.17g}", "{:.9g}", "{:.6f}", "{:.11f}", "{:.15f}", "{:.10e}"])
def test_the_numbers_come_back_however_they_were_printed(form):
    assert as_first_written(np.array(widened(TYPED, form), float)).tolist() == TYPED


@pytest.mark.parametrize("factor", [10, 100, 0.01])
def test_also_after_a_change_of_unit(factor):
    restored = as_first_written(np.array(widened(TYPED, factor=factor), float))
    assert restored.tolist() == [round(number * factor, 9) for number in TYPED]


@pytest.mark.parametrize(
    "numbers",
    [
        [6.59999990463257, 8.30000019073486, 7.123456789012],
        [0.1 + 0.2, 3.0000000000000004, 44.9999999999998],
        [6.59999990463257, 1 / 3, 22 / 7],
        [6.59999990463257, 6.60000001],
        [1.00000001234567, 2.00000002345678, 3.0000000345678],
        [123456792.0, 16777218.0],
        1000 + np.arange(1000) / 256,
        np.arange(5000) / 65536 * 100,
        [1e-300 / 3, 1e300 / 3, np.inf],
    ],
)
def test_true_doubles_stay(numbers):
    assert as_first_written(np.array(numbers)).tolist() == list(numbers)


@pytest.mark.parametrize("digits", [7, 8, 9, 10, 12, 15])
def test_no_short_column_of_simulated_doubles_is_changed(digits):
    random = np.random.default_rng(digits)
    for count in random.integers(1, 6, 150):
        numbers = np.array([f"{number:.{digits}g}" for number in random.lognormal(1, 2, count)], float)
        assert as_first_written(numbers).tolist() == numbers.tolist()


def test_values_limits_and_depths_are_shortened_and_positions_are_not(ws):
    x = widened([200_000.1, 200_010.2, 200_020.3, 200_030.4])
    clay = [*widened([6.6, -999.9]), f"<{widened([0.1])[0]}", "-".join(widened([1.1, 2.2]))]
    sheet = pd.DataFrame({"id": list("abcd"), "x": x, "y": 500_000, "top": 0, "bottom": widened([16.3])[0]})
    said = ws.load(sheet.assign(c=clay), "--survey s --value clay=c:% --depth-unit m --missing -999.9")
    assert "'c' is in single precision, so 6.59999990463257 was read as 6.6." in said
    rows = ws.rows("select value, lower, upper, bottom_cm from bis.observation order by site_id")
    assert rows == [(6.6, None, None, 1630), (None, None, 0.1, 1630), (None, 1.1, 2.2, 1630)]
    assert ws.value("select ST_X(geom) from bis.site where name = 'a'") == float(x[0])


@pytest.mark.parametrize(
    ("name", "dtype"), [("s.gpkg", "float32"), ("s.gpkg", "float64"), ("s.shp", "float32"), ("s.geojson", "float64")]
)
def test_the_fields_of_a_layer(ws, name, dtype):
    points = shapely.to_wkb(shapely.points([200_000, 200_010], 500_000))
    columns = [np.array(["a", "b"], object), np.float32([6.6, 8.3]).astype(dtype)]
    pyogrio.raw.write(name, points, columns, ["id", "c"], geometry_type="Point", crs="EPSG:28992")
    ws(f"load points {name} --survey s --id id --value clay=c:%")
    assert ws.rows(VALUES) == [(6.6,), (8.3,)]


def test_a_sheet_that_is_stored_with_its_long_digits_loads_again(ws):
    options = "--survey s --value clay=c:g/kg --depth-unit m"
    place = {"id": ["a", "a", "b"], "x": [200_000, 200_000, 200_010], "y": 500_000}
    depths = {"top": widened([0, 16.3, 0]), "bottom": widened([16.3, 17.2, 0.1])}
    sheet = pd.DataFrame(place | depths | {"c": [*widened([66.6, 83.1]), f"<{widened([20.1])[0]}"]})
    doubles = {"id": "c", "x": 200_020, "y": 500_000, "top": 1 / 3, "bottom": 2 / 3, "c": 100 / 3}
    ws.load(pd.concat([sheet, pd.DataFrame([doubles])]), options, "profiles")
    assert ws.rows(VALUES)[0] != (6.66,)
    assert ws.value("select max(top_cm) from bis.horizon") == 1629.9999

    said = ws.load(sheet, options, "profiles")
    assert "Nothing changed" in said
    assert "Left 3 values as stored" in said
    ws("export observations all.csv")
    assert "Nothing changed" in ws("load points all.csv --replace")
    ws.write("other.csv", sheet.assign(c=widened([66.7, 83.1, 20.1])))
    assert "6.67 here and stored as" in ws.refusal(f"load profiles other.csv {options}")

    ws.load(sheet, f"{options} --replace", "profiles")
    assert ws.rows(VALUES)[:3] == [(6.66,), (8.31,), (None,)]
    assert ws.value("select count(*) from bis.observation") == 4


def test_the_values_of_edgeroi_which_are_also_converted_and_averaged(ws, data):
    horizons = pd.read_csv(data / "edgeroi/horizons.csv", dtype=str)[["PHIHO5", "ORCDRC"]]
    ws.load(
        horizons.assign(id=horizons.index, x=200_000 + horizons.index, y=500_000),
        "--survey s --value ph_water=PHIHO5 --value organic_carbon=ORCDRC:g/kg",
    )
    stored = ws.sql("select site::int, property, value from report.observation").sort_values("site")
    for name, title in {"ph_water": "PHIHO5", "organic_carbon": "ORCDRC"}.items():
        written = horizons[title].dropna().astype(float)
        is_mean_of_three = written == 8.03333314259847
        assert (
            stored.value[stored.property == name].tolist() == written.round(4).mask(is_mean_of_three, written).tolist()
        )
