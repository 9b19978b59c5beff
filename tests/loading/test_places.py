"""Angles, UTM zones, CRSs that the sheet names, and datum shifts."""

import pytest
from pyproj import Transformer
from pytest import approx
from support.sheets import read, refusal

TOWER = approx([155_000, 463_000], abs=3)  # of Amersfoort, where the Dutch grid has its false origin
DEGREES = {"crs": "EPSG:4326"}


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("lon;lat", "5.387206;52.155174"),
        ("lon;lat", "5°23'13.9\"E;52°09'18.6\"N"),
        ("lon;lat", "5º 23′ 13,9″ E;52º 09′ 18,6″ N"),
        ("lon;lat", "E5°23.232';N52°09.310'"),
        ("lon;lat", "5 23 13.9;52 09 18.6"),
        ("lon;lat", "5:23:13.9E;52:09:18.6N"),
        ("lon;lat", "5d23m13.9s;52d09m18.6sN"),
        ("lon;lat", "5°23'13.9'';52°09'18.6''"),
        ("lon;lat", "5.387206 E;52.155174°N"),
        ("lon_deg;lon_min;lon_sec;lat_deg;lat_min;lat_sec", "5;23;13.9;52;9;18.6"),
        ("LatD;LatM;LatS;LonD;LonM;LonS", "52;9;18.6;5;23;13.9"),
        ("lon_deg;lon_min;lat_deg;lat_min", "5;23.232;52;9.310"),
        ("Longitude;min;sec;Latitude;min;sec", "5;23;13.9;52;9;18.6"),
        ("Longitude;;;Latitude;;;note", "5;23;13.9;52;9;18.6;"),
        ("Longitude;;;Latitude;;\n;deg;min;sec;deg;min;sec", "5;23;13.9;52;9;18.6"),
    ],
)
def test_spellings_of_an_angle(tmp_path, header, cells):
    assert read(tmp_path, f"id;{header}\na;{cells}\n", **DEGREES).places == TOWER


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("lon;lat", "0°30'W;20°15'S"),
        ("lon;lat", "-0 30 0;-20 15 0"),
        ("lon;EW;lat;NS", "0.5;W;20.25;S"),
        ("Longitude (W);Latitude (°S)", "0.5;20.25"),
        ("lon_d;lon_m;lon_s;lon_hem;lat_d;lat_m;lat_s;lat_hem", "0;30;0;W;20;15;0;South"),
        ("lon_d;lon_m;lat_d;lat_m", "-0;30;-20;15"),
    ],
)
def test_the_south_and_the_west_are_negative(tmp_path, header, cells):
    sites = read(tmp_path, f"id;{header}\na;{cells}\n", srid=32730, **DEGREES).sites
    assert (sites.delivered_x[0], sites.delivered_y[0]) == (-0.5, -20.25)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ("52°09'N;5°23'E", "swapped"),
        ("5°63'E;52°09'N", "over 60"),
        ("-5°23'E;52°09'N", "negative"),
        ("5°23'O;52°9'N", "not a coordinate"),
    ],
)
def test_an_angle_that_cannot_be_right(tmp_path, cells, words):
    assert words in refusal(tmp_path, f"id;lon;lat\na;{cells}\n", **DEGREES)


PACKED = [
    ("x;y", "00523.2324E;5209.3104N"),
    ("x;y", "E523,2324;N5209,3104"),
    ("Easting;Northing", "00523.2324 E;5209.3104 N"),
    ("lon;EW;lat;NS", "00523.2324;E;5209.3104;N"),
    ("Longitude;Latitude", "523.2324;5209.3104"),
    ("Longitude;Latitude", "00523.2324;5209.3104"),
    ("lon;lat", "0052313.9E;520918.6N"),
]


@pytest.mark.parametrize(("header", "cells"), PACKED)
def test_the_packed_angles_of_a_receiver_are_never_metres(tmp_path, header, cells):
    sheet = f"id;{header}\na;{cells}\n"
    stored = read(tmp_path, sheet, **DEGREES)
    assert (stored.places, "as a GPS receiver writes them" in stored.said) == (TOWER, True)
    assert "looks like degrees" in refusal(tmp_path, sheet)
    assert "looks like degrees" in refusal(tmp_path, sheet, anywhere=True)


@pytest.mark.parametrize(
    ("header", "cells", "degrees"),
    [
        ("lon;lat", "04730.0000W;1545.0000S", (-47.5, -15.75)),
        ("lon;EW;lat;NS", "4730;W;1545;S", (-47.5, -15.75)),
        ("lon;lat", "-4730.0000;-1545.0000", (-47.5, -15.75)),
        ("lon;lat", "3630.0;-15.0", (36.5, -0.25)),
        ("lon;lat", "7.5W;5130.0N", (-0.125, 51.5)),
        ("lon;lat", "00045.0000E;0015.0000N", (0.75, 0.25)),
        ("lon;lat", "14930.0000E;3015.0000S", (149.5, -30.25)),
        ("lon;lat", "005.5E;52.25N", (5.5, 52.25)),
    ],
)
def test_packed_angles_around_the_world(tmp_path, header, cells, degrees):
    sites = read(tmp_path, f"id;{header}\na;{cells}\n", srid=6933, **DEGREES).sites
    assert (sites.delivered_x[0], sites.delivered_y[0]) == degrees


@pytest.mark.parametrize(
    ("header", "cells", "srid", "place"),
    [
        ("x;y", "663304 E;5761234 N", 32631, [663_304, 5_761_234]),
        ("lon;lat", "663304mE;5761234mN", 32631, [663_304, 5_761_234]),
        ("x;y", "400000 E;6660000 S", 32756, [400_000, 6_660_000]),
        ("x;y", "E 155000;N 463000", 28992, [155_000, 463_000]),
        ("lon;lat", "155000;463000", 28992, [155_000, 463_000]),
    ],
)
def test_a_grids_metres_stay_metres(tmp_path, header, cells, srid, place):
    assert read(tmp_path, f"id;{header}\na;{cells}\n", srid=srid).places == place


def test_a_fields_own_grid_is_no_gps_log(tmp_path):
    assert read(tmp_path, "id,x,y\na,1020.5,2030.5\n", anywhere=True).places == [1020.5, 2030.5]
    assert read(tmp_path, "id,easting,northing\na,1020E,2030N\n", anywhere=True).places == [1020, 2030]


def test_one_odd_cell_does_not_change_how_the_others_are_read(tmp_path):
    rows = "id,lon,lat\na,00523.2324E,5209.3104N\nb,00523.2324E,5209.3104N\nc,00573.2324E,5209.3104N\n"
    assert "row 4, column lon: '00573.2324E' has over 60 minutes" in refusal(tmp_path, rows, **DEGREES)
    assert "row 4" in refusal(tmp_path, "id,lon,lat\na,5.38,52.15\nb,5.39,52.15\nc,5.38,5215\n", **DEGREES)
    assert "swapped" in refusal(tmp_path, "id,lon,lat\na,5209.3104N,00523.2324E\n", **DEGREES)


def test_whole_degrees_beside_what_may_be_their_minutes(tmp_path):
    sheet = "id,lon,a,b,lat,c,d\np,5,23,13.9,52,9,18.6\n"
    assert "may be their minutes" in refusal(tmp_path, sheet, **DEGREES)
    assert read(tmp_path, sheet, x="lon+a+b", y="lat+c+d", **DEGREES).places == TOWER


def projected(source, target, *xy):
    return list(Transformer.from_crs(source, target, always_xy=True).transform(*xy))


@pytest.mark.parametrize("zones", ["31N 32N", "31 32", "31U 32U"])
@pytest.mark.parametrize("options", [{}, {"crs": "EPSG:32631"}, {"crs": "EPSG:4326"}])
def test_each_row_is_read_in_its_utm_zone(tmp_path, zones, options):
    sheet = "id,zone,easting,northing\na,{},663304,5780984\nb,{},330000,5800000\n".format(*zones.split())
    stored = read(tmp_path, sheet, **options)
    assert stored.places == approx(projected(32631, 28992, 663304, 5780984) + projected(32632, 28992, 330000, 5800000))
    assert list(stored.sites.delivered_crs) == ["EPSG:32631", "EPSG:32632"]


@pytest.mark.parametrize(
    ("zone", "srid", "zone_srid", "northing"),
    [
        ("56", 28355, 28356, 6_660_000),
        ("56J", 28355, 28356, 6_660_000),
        ("37S", 32736, 32737, 9_000_000),
        ("34S", 2100, 32634, 4_200_000),
    ],
)
def test_the_hemisphere_of_a_zone_follows_from_its_band_or_the_place(tmp_path, zone, srid, zone_srid, northing):
    stored = read(tmp_path, f"id,utm_zone,x,y\na,{zone},400000,{northing}\n", srid=srid)
    assert stored.places == approx(projected(zone_srid, srid, 400_000, northing))


@pytest.mark.parametrize(("srid", "x", "y"), [(28992, 200_000, 500_000), (32631, 663_304, 5_780_984)])
def test_the_zones_of_a_field_are_no_utm_zones(tmp_path, srid, x, y):
    assert read(tmp_path, f"id,zone,x,y\na,1,{x},{y}\nb,2,{x},{y}\n", srid=srid).places == [x, y] * 2


@pytest.mark.parametrize(
    "sheet",
    [
        "id,x_32631,y_32631\na,663304,5780984\n",
        "id,Easting (EPSG:32631),Northing (EPSG:32631)\na,663304,5780984\n",
        "id,easting_utm31n,northing_utm31n\na,663304,5780984\n",
        "id,lon (WGS84),lat (WGS84)\na,5.387206,52.155174\n",
        "id,x,y,epsg\na,5.387206,52.155174,4326\n",
        "# Positions in EPSG:4326\nid,x,y\na,5.387206,52.155174\n",
        "id,x (km),y (km)\na,155,463\n",
    ],
)
def test_a_crs_or_a_unit_that_the_sheet_names(tmp_path, sheet):
    assert read(tmp_path, sheet).places == TOWER


def test_the_option_overrules_the_sheets_crs_with_a_warning(tmp_path):
    stored = read(tmp_path, "id,x_32631,y_32631\na,155000,463000\n", crs="EPSG:28992")
    assert (stored.places, "says EPSG:32631, and the positions were read in EPSG:28992" in stored.said) == (TOWER, True)


@pytest.mark.parametrize("srid", [32736, 32631, 28992, 27700, 28355, 3035, 5070, 31370])
@pytest.mark.parametrize(
    "cells", ["33.1,-13.9", "-47.9,-15.8", "5.4,52.1", "149.6,-30.1", "-30.1,149.6", "5°23'E,52°09'N"]
)
def test_degrees_offered_as_metres_are_refused_in_every_crs(tmp_path, srid, cells):
    assert "looks like degrees" in refusal(tmp_path, f"id,x,y\na,{cells}\n", srid=srid)
    assert "looks like degrees" in refusal(tmp_path, f"id,lon,lat\na,{cells}\n", srid=srid, anywhere=True)


def test_longitudes_from_0_to_360(tmp_path):
    stored = read(tmp_path, "id,lon,lat\na,-2.2,54\nb,357.8,54\n", srid=27700, **DEGREES)
    assert (stored.places[2:], "Warning" in stored.said) == (approx(stored.places[:2], abs=1e-3), False)


def test_a_fields_own_grid_loads_anywhere(tmp_path):
    assert read(tmp_path, "id,x,y\na,0,0\nb,20,35\n", anywhere=True).places == [0, 0, 20, 35]


def test_a_ballpark_datum_shift_is_told_and_stored(tmp_path):
    stored = read(tmp_path, "id,x,y,accuracy_m\na,114,30,5\n", srid=32650, crs="EPSG:4610")  # Xian 1980
    assert (list(stored.sites.accuracy_m), "only a ballpark datum shift" in stored.said) == ([500], True)


def test_a_ballpark_shift_names_the_grid_that_it_lacks(tmp_path):
    stored = read(tmp_path, "id,x,y\na,-157.9,21.4\n", srid=6634, crs="EPSG:4135")  # Old Hawaiian
    if "accuracy_m" not in stored.sites:
        pytest.skip("PROJ has the grids for Hawaii here.")
    assert (list(stored.sites.accuracy_m), "ballpark" in stored.said, "ohd_nad83" in stored.said) == ([500], True, True)
    assert stored.said.count("pyproj sync --file") == stored.said.count(".tif") > 1


def test_a_grid_that_would_help_is_named(tmp_path):
    stored = read(tmp_path, "id,x,y\na,-117,46.7\n", srid=26911, crs="EPSG:4267")
    if "accuracy_m" not in stored.sites:
        pytest.skip("PROJ has the grid for NAD27 here.")
    assert (stored.sites.accuracy_m[0] > 5, "us_noaa" in stored.said) == (True, True)
    assert "accuracy_m" not in read(tmp_path, "id,x,y\na,5.4,52.1\n", **DEGREES).sites
