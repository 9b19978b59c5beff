"""Percentages, errors and merged cells mean the same in .xlsx, .xls and .ods."""

import datetime

import pytest
from support.sheets import read, refusal
from support.spreadsheets import Percent, write_spreadsheet

from bis.soil.catalogue import BUILT_IN
from bis.soil.properties import Property

pytestmark = pytest.mark.parametrize("suffix", [".xlsx", ".xls", ".ods"])
PLACE = [200_000, 500_000]


def test_a_percentage_is_read_as_it_is_shown(tmp_path, suffix):
    rows = [["id", "x", "y", "clay", "oc", "water"], ["a", *PLACE, Percent(0.25), Percent(0.042), Percent(0.31)]]
    path = write_spreadsheet(tmp_path / f"a{suffix}", rows)
    assert read(path, value=["clay=clay", "organic_carbon=oc", "water_content=water"]).values == [25, 42, 0.31]
    assert read(path, value="clay=clay:fraction").values == [25]


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#REF!"])
def test_an_error_is_a_fault_and_does_not_vanish(tmp_path, suffix, error):
    path = write_spreadsheet(
        tmp_path / f"a{suffix}", [["id", "x", "y", "clay"], ["a", *PLACE, 12], ["b", *PLACE, error]]
    )
    assert f"row 3, column clay: '{error}' is a spreadsheet's error" in refusal(path)
    assert read(path, missing=error).values == [12]


def test_a_second_header_row_of_units(tmp_path, suffix):
    rows = [["id", "x", "y", "OC", "K", None], [None, "(m)", "(m)", "(%)"], ["a", *PLACE, 4.2, 39.0983, "mg/kg"]]
    path = write_spreadsheet(tmp_path / f"a{suffix}", rows)
    assert read(path, value=["organic_carbon=OC", "exchangeable_k=K"]).values == [0.1, 42]


def test_merged_cells_in_the_header_and_down_a_profile(tmp_path, suffix):
    rows = [
        [None, None, None, None, "Depth (m)", None, "Lab (%)", None, None],
        ["id", "x", "y", "date", "top", "bottom", "clay", "oc", "n"],
        ["a", *PLACE, datetime.date(2024, 3, 14), 0, 0.3, 12, 2.4, 1.5],
        [None, None, None, None, 0.3, 0.6, 15, 1, 0.8],
    ]
    merged = [(0, 0, 4, 5), (0, 0, 6, 7), *((2, 3, column, column) for column in range(4))]
    path = write_spreadsheet(tmp_path / f"a{suffix}", rows, merged)
    stored = read(path, profiles=True, value=["clay=clay", "organic_carbon=oc", "total_nitrogen=n"])
    assert (stored.values, list(stored.horizons.bottom_cm)) == ([12, 15, 24, 10, 1.5, 0.8], [30, 60])
    assert set(stored.rows.observed_on.astype(str)) == {"2024-03-14"}


def test_a_depth_range_that_became_a_date(tmp_path, suffix):
    depths = ["0-5", datetime.date(2024, 10, 5), datetime.date(2024, 10, 20), "20-40"]
    path = write_spreadsheet(
        tmp_path / f"a{suffix}", [["id", "x", "y", "depth"], *(["a", *PLACE, depth] for depth in depths)]
    )
    assert list(read(path, profiles=True).horizons.bottom_cm) == [5, 10, 20, 40]


def zinc_sheet(folder, suffix, cells):
    rows = [["id", "x", "y", "zinc (mg/kg)"], *([f"s{n}", *PLACE, cell] for n, cell in enumerate(cells))]
    return write_spreadsheet(folder / f"a{suffix}", rows)


@pytest.mark.parametrize(
    ("cells", "options", "right"),
    [
        ([12.125, 41.375, "8,5"], {"decimal": ","}, [12.125, 41.375, 8.5]),
        ([12.125, 41.375, "8,5"], {}, [12.125, 41.375, 8.5]),
        (["1.250", "980,5", "1.100,5"], {}, [1250, 980.5, 1100.5]),
        ([1.25, "1.250", "980,5"], {"decimal": ","}, [1.25, 1250, 980.5]),
        ([1.25, "1,250", "980.5"], {"decimal": "."}, [1.25, 1250, 980.5]),
    ],
)
def test_a_decimal_mark_concerns_texts_and_never_numbers(tmp_path, suffix, cells, options, right):
    path = zinc_sheet(tmp_path, suffix, cells)
    assert read(path, properties=BUILT_IN | {"zinc": Property("zinc", "mg/kg")}, **options).values == right
