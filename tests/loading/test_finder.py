"""One finder weighs titles, values and neighbours. A load takes what is sure, and `bis inspect` asks the rest."""

import pytest
from support.sheets import AT, read, refusal

from bis.formats.sheets.mapping import Mapping
from bis.loading.inspection import inspect_sheet
from bis.messages import COMMAND_LINE
from bis.soil.catalogue import BUILT_IN

B = "200100,500100"
C = "200200,500200"
TOWER = pytest.approx([155_000, 463_000], abs=3)
TWO = [(0, 30, 12), (30, 60, 15)]


def inspected(folder, sheet, srid=28992):
    """The printed command's kind and options without the survey, and the questions."""
    path = folder / "sheet.csv"
    path.write_text(sheet)
    inspection = inspect_sheet(path, Mapping(), BUILT_IN, srid)
    options = {name: text for name, text in inspection.command.options.items() if name != "survey"}
    return inspection.command.kind, options, "\n".join(doubt.said(COMMAND_LINE) for doubt in inspection.doubts)


@pytest.mark.parametrize(
    "titles",
    [
        "Long_Site,Lat_Site",
        "TH_LONG,TH_LAT",
        "X_LonDD,Y_LatDD",
        "longitude.point_wgs84_dd,latitude.point_wgs84_dd",
        "longstddecimaldegrees,latstddecimaldegrees",
        "decimalLongitude,decimalLatitude",
        "GPS Longitud,GPS Latitud",
    ],
)
def test_degrees_under_qualified_titles(tmp_path, titles):
    sheet = f"id,lon_error,lat_error,{titles}\na,0.1,0.1,5.387206,52.155174\n"
    assert read(tmp_path, sheet, crs="EPSG:4326").places == TOWER


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("UTM_E_ZONE31N,UTM_N_ZONE31N", "663304,5780984"),
        ("POINT_X,POINT_Y", "155000,463000"),
        ("XCOORD,YCOORD", "155000,463000"),
        ("clay_x,clay_y,x_site,y_site", "12,14,155000,463000"),
        ("easting,northing,x,y", "1,2,155000,463000"),
        ("a,b,epsg", "5°23'13.9\"E,52°09'18.6\"N,4326"),
    ],
)
def test_other_positions_load_by_the_printed_options(tmp_path, titles, cells):
    _, options, _ = inspected(tmp_path, f"id,{titles}\na,{cells}\n")
    assert read(tmp_path / "sheet.csv", **options).places == TOWER


@pytest.mark.parametrize(
    "titles", ["lon_error,lat_error", "clay.x,clay.y", "E,N", "long_term,lateral", "lon_max,lat_max"]
)
def test_what_is_no_position(tmp_path, titles):
    assert "coordinates of sheet.csv were not found" in refusal(tmp_path, f"{titles}\n5.3,52.1\n")


def test_of_two_positions_a_load_takes_neither_and_inspect_asks(tmp_path):
    sheet = "TH_LAT,TH_LONG,GPS_LAT,GPS_LONG\n52.15,5.38,52.155174,5.387206\n"
    assert "add --x GPS_LONG --y GPS_LAT" in refusal(tmp_path, sheet, crs="EPSG:4326")
    _, options, asked = inspected(tmp_path, sheet)
    assert options == {"x": "GPS_LONG", "y": "GPS_LAT", "crs": "EPSG:4326"}
    assert "give --x TH_LONG --y TH_LAT" in asked


def test_degrees_beside_a_grid_show_whether_that_is_the_databases(tmp_path):
    sheet = "id,x,y,LONETRS89,LATETRS89\na,{},5.387206,52.155174\n"
    _, options, asked = inspected(tmp_path, sheet.format("155000,463000"))
    assert (options, "CRS" in asked) == ({}, False)
    _, options, _ = inspected(tmp_path, sheet.format("200000,500000"))
    assert options == {"x": "LONETRS89", "y": "LATETRS89", "crs": "EPSG:4258"}


@pytest.mark.parametrize(
    "titles",
    [
        "U_DEPTH,L_DEPTH",
        "Top_depth_cm,Bottom_depth_cm",
        "HorizonTop,HorizonBottom",
        "hzn_top,hzn_bot",
        "hzdept,hzdepb",
        "UHDICM,LHDICM",
        "Upper_cm,Lower_cm",
        "layer.upper.depth_usda_cm,layer.lower.depth_usda_cm",
    ],
)
def test_tops_and_bottoms_under_many_titles(tmp_path, titles):
    others = "root_depth_min,root_depth_max,water_table_depth"
    sheet = f"id,x,y,{others},{titles},clay\na,{AT},5,40,80,0,30,12\na,{AT},5,40,80,30,60,15\n"
    assert read(tmp_path, sheet, profiles=True).layers == TWO


@pytest.mark.parametrize("titles", ["root_depth,water_table_depth", "slope_min,slope_max", "upper_limit,lower_limit"])
def test_what_is_no_depth(tmp_path, titles):
    cells = "40,20" if "limit" in titles else "20,40"
    stored = read(tmp_path, f"id,x,y,{titles},clay\na,{AT},{cells},12\n")
    assert (stored.layers, "Warning" in stored.said) == ([(None, None, 12)], False)


def test_layers_that_stack_up_are_likely_under_any_titles(tmp_path):
    sheet = f"x,y,alku,loppu,clay\n{AT},0,30,12\n{AT},30,60,15\n"
    message = refusal(tmp_path, sheet)
    assert "would count as replicates. If so, add --top alku --bottom loppu" in message
    assert read(tmp_path, sheet, top="", bottom="").layers == [(None, None, 12), (None, None, 15)]
    kind, options, asked = inspected(tmp_path, sheet)
    assert (kind, read(tmp_path / "sheet.csv", **options).layers) == ("profiles", TWO)
    assert "each layer starts where the one above it ends" in asked


@pytest.mark.parametrize(
    ("title", "cells", "option"),
    [
        ("depth", "10 40", "--depth depth"),
        ("Horizon", "A B", "--depth Horizon"),
        ("Fecha", "2018 2019", "--date Fecha"),
    ],
)
def test_an_unsure_depth_or_date_is_told_and_never_makes_replicates(tmp_path, title, cells, option):
    first, second = cells.split()
    sheet = f"x,y,{title},clay\n{AT},{first},12\n{{}},{second},15\n"
    assert f"replicates. If so, add {option}" in refusal(tmp_path, sheet.format(AT))
    assert (option in read(tmp_path, sheet.format(B)).said) == (title != "Horizon")


def test_dates_that_are_likely_and_those_of_other_events(tmp_path):
    sheet = f"id,x,y,planting_date,obs_year,obs_month,clay\na,{AT},2017-04-01,2018,5,12\n"
    _, options, asked = inspected(tmp_path, sheet)
    assert (options["date"], options["month"], "--date planting_date" in asked) == ("obs_year", "obs_month", True)
    _, options, asked = inspected(tmp_path, f"id,x,y,planting_date,clay\na,{AT},2017-04-01,12\n")
    assert ("date" in options, "None is taken" in asked) == (False, True)


@pytest.mark.parametrize("title", ["POINTID", "profile_id", "Pedon", "Sample No.", "SiteCode", "Boring"])
def test_an_id_that_goes_with_the_position_is_sure(tmp_path, title):
    sheet = f"producer_id,{title},x,y,clay\nJ,7,{AT},12\nK,8,{B},15\n"
    assert list(read(tmp_path, sheet).sites.name) == ["7", "8"]
    _, options, _ = inspected(tmp_path, sheet)
    assert (options["id"], options["label"]) == (title, ("producer_id=producer_id",))


def test_samples_at_a_producers_one_position_are_sites_of_their_own(tmp_path):
    sheet = f"producer_id,sample_id,x,y,clay\nJ,s1,{AT},12\nJ,s2,{AT},13\nK,s3,{B},15\n"
    assert inspected(tmp_path, sheet)[1]["id"] == "sample_id"


def test_a_load_without_an_id_keeps_what_looks_like_one(ws):
    ws.write("a.csv", f"GIS_ID,sample_id,x,y,depth,clay\ng1,s1,{AT},0-30,12\ng1,s2,{AT},30-60,13\ng2,s3,{B},0-30,15\n")
    assert "--id GIS_ID" in ws("load points a.csv --survey a")
    stored = ws.rows("""
        select s.labels->>'gis_id', o.aliquot from report.observation o join report.site s using (survey, site)
        order by 2""")
    assert stored == [("g1", "s1"), ("g1", "s2"), ("g2", "s3")]


def test_a_sheet_that_was_loaded_by_position_makes_no_second_sites(ws):
    ws.write("a.csv", f"profile_id,sample_id,x,y,depth,clay\np,s1,{AT},0-30,12\np,s2,{AT},30-60,13\nq,s3,{B},0-30,15\n")
    ws("load points a.csv --survey a --id '' --ignore profile_id --ignore sample_id")  # as version 0.2.0 read it
    assert "'profile_id' is not taken as the id" in ws("load points a.csv --survey a")
    stored = ws.rows("select site, value from report.observation order by 2")
    assert stored == [("200000 500000", 12), ("200000 500000", 13), ("200100 500100", 15)]
    assert ws.rows("select labels->>'profile_id' from report.site order by 1") == [("p",), ("q",)]
    assert "load with --id ''" in ws("load points a.csv --survey a --id profile_id --aliquot '' --dry-run")


@pytest.mark.parametrize("places", [(AT, B, C, "200300,500300"), (AT, AT, B, B)])
def test_a_core_that_is_named_by_two_columns(tmp_path, places):
    cores = zip(("1,a", "1,b", "2,a", "2,b"), places, strict=True)
    rows = "".join(f"{name},{place},0,30,12\n,,,,30,60,15\n" for name, place in cores)
    kind, options, _ = inspected(tmp_path, "plot,subplot,x,y,top,bottom,clay\n" + rows)
    assert (kind, options["id"]) == ("profiles", "plot+subplot")
    stored = read(tmp_path / "sheet.csv", profiles=True, **options)
    assert (list(stored.sites.name), stored.layers) == (["1_a", "1_b", "2_a", "2_b"], TWO * 4)
    assert "no column 'sub'" in refusal(tmp_path / "sheet.csv", id="plot+sub")


def test_a_usual_title_that_names_farms_or_rows_is_not_the_printed_id(tmp_path):
    sheet = f"Site,Point,x,y,clay\nMoss,1,{AT},12\nMoss,2,{B},13\nMoss,3,{C},14\n"
    assert list(read(tmp_path, sheet).sites.name) == ["1", "2", "3"]
    assert inspected(tmp_path, sheet)[1]["label"] == ("site=Site",)
    sheet = f"Site,Point,GIS_ID,x,y\nMoss,1,M_1,{AT}\nMoss,2,M_2,{B}\nMoss,3,M_3,{C}\n"
    assert inspected(tmp_path, sheet)[1]["id"] == "GIS_ID"
    rows = f"1,p,{AT},0-30,12\n2,p,{AT},30-60,15\n3,q,{B},0-30,12\n4,q,{B},30-60,15\n"
    kind, options, _ = inspected(tmp_path, "ID,Pedon,x,y,depth,clay\n" + rows)
    assert (kind, options["id"]) == ("profiles", "Pedon")
    assert "If it is not, add --id Pedon" in read(tmp_path / "sheet.csv").said


def test_the_printed_command_has_plain_codes_short_years_and_designations(tmp_path):
    sheet = f"id,x,y,date,depth,name,clay\na,{AT},25-05-18,0-30,Ap,12\na,{AT},25-05-18,30-60,Bt1,-9999\n"
    _, options, _ = inspected(tmp_path, sheet)
    assert options == {"century": 2000, "missing": ("-9999",), "value": ("clay=clay",), "designation": "name"}


def test_horizons_are_no_look_up_table(tmp_path):
    assert inspected(tmp_path, "pedon_key,hzn_top,hzn_bot,clay\n1,0,30,12\n1,30,60,15\n")[0] == "profiles"
    assert inspected(tmp_path, "typicalprofile_id,top,bottom,clay\n1,0,30,12\n1,30,60,15\n")[0] == "table"
    assert inspected(tmp_path, "crop,factor\nwheat,1.2\nmaize,0.9\n")[0] == "table"


@pytest.mark.parametrize("foot", ["Total,,,27", "Mean,200050,500050,13.5\nSD,,,2\nn,,,2", ",,Average:,13.5"])
def test_a_summary_at_the_foot_is_no_site(tmp_path, foot):
    stored = read(tmp_path, f"id,x,y,clay\na,{AT},12\nb,{B},15\n{foot}\n")
    assert (stored.values, "of summary at the foot" in stored.said) == ([12, 15], True)


def test_a_row_with_the_texture_clay_is_no_header(tmp_path):
    sheet = f"Pedon,x_site,y_site,feel,Lutum (%)\na,{AT},Clay,52\nb,{B},Sand,3\n"
    assert read(tmp_path, sheet).values == [52, 3]


def test_a_site_may_be_called_max(tmp_path):
    assert read(tmp_path, f"id,x,y,clay\nAnn,{AT},12\nMax,{B},15\n").values == [12, 15]
