import numpy as np
import pandas as pd
import pytest
import shapely
from conftest import ROOT
from pytest import approx

from bis.cli.demo import LOADS
from bis.demo.landscape import Landscape

UPDATE = 'name = "today"\nmethod = "peat_update"\nyear = 2012\n'
GROUPS = 'name = "groups"\nmethod = "soil_groups"\nthickness = "peat"\n'
POLYGONS = (ROOT / "jobs/peat/5_polygons.toml").read_text()


def assert_sound(polygons, old):
    shapes = polygons.geometry.to_numpy()
    assert shapely.is_valid(shapes).all()
    assert shapely.coverage_is_valid(shapes)
    assert shapely.area(shapes).sum() == approx(shapely.area(old).sum(), rel=1e-9)
    assert shapely.union_all(shapes).symmetric_difference(shapely.union_all(old)).area < 1e-3


def test_figure_6_and_the_water_table(ws):
    ws.load(
        "id,x,y,date,peat_thickness,lowest_water_table,peat_start_depth\nold,200005,499995,1982,100,,\nrecent,200005,499995,2007,100,,\nwet,200005,499995,1982,100,30,30\n",
        "--survey s",
    )
    assert "fallback" in ws.refused_job(UPDATE + 'lowest_water_table = "site"')
    ws.load_raster("table", np.full((2, 2), 5.0), "--unit m")
    ws.run(UPDATE + 'lowest_water_table = ["site", "table"]')
    assert ws.table("today/points").set_index("site")["mean"].to_dict() == approx(
        {"old": 65, "recent": 92, "wet": 100}, abs=0.5
    )
    assert ws.value("select min(value) from report.observation where property = 'peat_thickness'") == 100
    ws.load("id,x,y,peat_thickness\nundated,200005,499995,100\n", "--survey s")
    assert "undated_year" in ws.refused_job(UPDATE + "lowest_water_table = 500")


def test_the_decay_is_fitted_to_revisits(ws):
    fractions = np.linspace(0.96, 0.99, 8)
    visits = [
        pd.DataFrame(
            {
                "id": range(8),
                "x": 200_000,
                "y": 500_000,
                "date": year,
                "peat_thickness": 100 * fractions ** (year - 1980),
            }
        )
        for year in (1980, 2000)
    ]
    ws.load(pd.concat(visits), "--survey s")
    ws.run(UPDATE + "lowest_water_table = 500\nfit_decay = true")
    metrics = ws.metrics("today")
    assert (metrics["decay.remaining_fraction"], metrics["decay.dispersion"]) == approx(
        (0.975, fractions.var(ddof=1) / 0.975 / 0.025)
    )


@pytest.mark.exhaustive
def test_the_chain_on_a_simulated_landscape_with_known_truth(ws):
    truth = Landscape()
    truth.write(ws.folder)
    for command in (*LOADS, "job add " + " ".join(map(str, sorted(ROOT.glob("jobs/peat/*.toml")))), "regenerate"):
        ws(command)
    low, high, seen = ws.cells("peat/p05"), ws.cells("peat/p95"), truth.thickness
    assert 0.87 < np.mean((low <= seen) & (seen <= high)) < 0.95  # over 0.9 where an interval starts at a true zero
    old_orders = np.array([np.nan, 10, 30, 20])[np.nan_to_num(ws.cells("old_orders/classes")).astype(int)]
    assert np.mean(ws.cells("groups/order") == truth.order) > np.mean(old_orders == truth.order) + 0.05
    orders, tuned = ws.metrics("check_orders"), ws.metrics("groups")
    assert orders["purity"] == approx(np.mean(ws.cells("groups/order") == truth.order), abs=2.5 * orders["purity.se"])
    assert [tuned[f"cv.{name}"] for name in ("mineral", "peaty", "peat")] == [
        tuned[f"observed.{name}"] for name in ("mineral", "peaty", "peat")
    ]
    assert ws.metrics("check_thickness")["difference.mae"] < 0

    new, old = ws.table("soils/map"), ws.table("old_map")
    assert_sound(new, old.geometry.to_numpy())
    assert (
        shapely.union_all(new.geometry[new.group.isna()])
        .symmetric_difference(shapely.union_all(old.geometry[old.map_unit == "Hn21"]))
        .area
        < 1e-3
    )
    assert new.area_ha[new.group.notna()].min() >= 3.2
    assert set(new.reason[(new.map_unit == "Hn21") & new.group.notna()].str.contains("within 50 m")) == {True}
    moved = (
        ws.sql("select * from report.map_change('old_map', 'soils/map')").set_index(["old_unit", "new_unit"]).area_ha
    )
    assert moved.to_dict() == approx(
        ws.table("soils/changes").query("area_ha > 1e-6").set_index(["old_code", "new_code"]).area_ha.to_dict(),
        abs=1e-4,
    )

    chosen = new[new.group == 20].nlargest(1, "area_ha").iloc[0]
    ws(f"override soils --polygon {chosen.id} --code zWp --reason augered")
    ws.run(POLYGONS + "smallest_polygon_ha = 4")
    (reason,) = ws.table("soils/map").query("map_unit == 'zWp'").reason
    assert "augered" in reason
    for job in ("today", "groups", "soils@1", "check_orders"):
        ws(f"reproduce {job}")


@pytest.mark.exhaustive
def test_stages_1_to_3_on_binnenveld(ws, data):
    ws(
        "load profiles data/binnenveld/boreholes.csv data/binnenveld/layers.csv --survey dino --date year "
        "--peat-when lithology=V --skip-invalid"
    )
    ws.load_raster("area", np.ones((51, 40)), left=165_200, top=450_200, size=200)
    ws.run(UPDATE + "lowest_water_table = 90\nundated_year = 1970")
    points = ws.table("today/points")
    assert (len(points), points.upper.isna().sum(), (points["mean"] <= points.upper).sum()) == (1678, 53, 1678 - 53)
    head = (
        'method = "two_step"\ngrid = "area"\nvariogram = {model = "exponential"}\n'
        'presence = {variogram = {model = "exponential"}}\n'
    )
    ws.run(head + 'name = "peat"\nproperty = "peat_thickness"\nupdated = "today/points"')
    ws.run(head + 'name = "start"\nproperty = "peat_start_depth"')
    ws.run(GROUPS + 'start_depth = "start"\nsurveys = ["dino"]')
    assert sum(ws.cells(f"groups/p_group_{code}") for code in (11, 12, 20, 31, 32)) == approx(1, abs=1e-6)
    metrics = ws.metrics("groups")
    assert (
        metrics["cv.purity"] > sum(metrics[f"observed.{name}"] ** 2 for name in ("mineral", "peaty", "peat")) + 0.1
    )  # chance


@pytest.mark.exhaustive
def test_stages_2_to_4_on_the_dales(workspace, data):
    ws = workspace(27700)
    ws("load points data/dales/peat_depth.csv --survey dales --id source_row --value peat_thickness=PEAT_DEPTH")
    ws("load raster data/dales/slope.tif --name slope")
    ws.load_raster("moor", np.ones((200, 200)), left=386_000, top=508_000, size=50, crs="EPSG:27700")
    ws.run(
        'name = "peat"\nmethod = "two_step"\nproperty = "peat_thickness"\ngrid = "moor"\ncovariates = ["slope"]\n'
        'variogram = {fit = "wls", cutoff = 2500}\npresence = {variogram = {fit = "wls", cutoff = 2500}}'
    )
    ws.run(GROUPS + "start_depth = 0")
    assert ws.metrics("groups")["cv.purity"] > 0.75
    old = [shapely.box(386_000, 498_000, 396_000, 508_000)]
    ws.load_map("old_map", old, srid=27700, map_unit=["O"])
    ws.load("old_code,group,new_code\nO,11,M\nO,20,W\nO,31,Vz\n", "--name translation", "table")
    assert "O in group 32" in ws.refused_job(POLYGONS)
    ws.load("old_code,group,new_code\nO,11,M\nO,20,W\nO,31,Vz\nO,32,Vc\n", "--name translation", "table")
    ws.run(POLYGONS)
    assert_sound(ws.table("soils/map"), old)
    assert ws.table("soils/map").area_ha.min() >= 3.2


@pytest.mark.parametrize(
    ("matrix", "purity", "peat_row"),
    [
        ([[13, 6, 2], [8, 21, 8], [2, 4, 25]], 59 / 89, (0.81, 0.71)),
        ([[12, 9, 6], [12, 15, 9], [4, 11, 72]], 99 / 150, (0.83, 0.83)),
    ],
)
def test_table_4(ws, matrix, purity, peat_row):
    mapped, seen = np.repeat(np.mgrid[:3, :3].reshape(2, -1), np.ravel(matrix), axis=1)
    ws.load_raster("orders", np.array([[0, 1, 2]], "uint8"), "--categorical")
    ws.load(
        pd.DataFrame({"id": range(len(seen)), "x": 200_005 + 10 * mapped, "y": 499_995, "label:order": seen}),
        "--survey v",
    )
    ws.load("stratum,area_ha\nall,100\n", "--survey v", "strata")
    ws.run('name = "check"\nmethod = "validate"\nmap = "orders"\nsurvey = "v"\nlabel = "order"')
    metrics, last = ws.metrics("check"), ws.table("check/classes").iloc[2]
    assert (metrics["purity"], metrics["purity.se"]) == approx(
        (purity, np.sqrt(purity * (1 - purity) / (len(seen) - 1)))
    )
    assert (last.map_unit_purity, last.class_representation) == approx(peat_row, abs=0.005)
    assert list(ws.table("check/error_matrix").points) == list(np.ravel(matrix))


def test_validation_equals_r_counts_unmapped_points_and_refuses_reuse(voorst, expected):
    check = 'name = "check"\nmethod = "validate"\nsurvey = "b"\nproperty = "organic_matter"\n'
    voorst.run(check + 'map = "old_map"')
    metrics, truth = voorst.metrics("check"), expected["voorst"]["old_map"]
    assert [metrics[name] for name in ("me", "me.se", "mae", "mae.se", "rmse")] == approx(
        [*truth["me"].values(), *truth["mae"].values(), truth["rmse"]]
    )
    grid, cells = voorst.raster("old_map").grid, voorst.cells("old_map")
    cells[:, :60] = np.nan
    voorst.load_raster("east", cells, left=grid.left, top=grid.top, size=25)
    voorst.run('name = "own"\nmethod = "kriging"\nproperty = "organic_matter"\ngrid = "east"')
    assert "cannot test it" in voorst.refused_job(check + 'map = "old_map"\nother = "own/mean"')
    voorst.run(check + 'map = "east"\nother = "old_map"')
    assert voorst.metrics("check")["points.unmapped"] == voorst.value(
        "select count(*) from report.site where ST_X(geom) < %s", [grid.left + 1500]
    )
