"""Maps from a legend, and what the points say of each map unit. The data is simulated, except for the Dutch map."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support.key_world import LEFT, TOP, box

JOB = 'name = "om"\nmethod = "map_units"\nmap = "soils"\nproperty = "organic_matter"\ngrid = {cell = 50}\n'
TOPSOIL = JOB + "depth = [0, 30]\n"
LAYERS = """profile,top,bottom,om,om_p05,om_p95
1,0,10,60,30,100
1,10,100,30,15,50
2,0,100,20,12,30
3,0,100,50,,
4,0,5,9,,
"""


@pytest.fixture
def soils(ws):
    """Four strips. The units are P alone, P with Q, Q alone, and a soil whose profile is too short."""
    ws.write("legend.csv", "code,profile\nP,1\nQ,2\nQ,3\nS,4\n")
    ws.write("layers.csv", LAYERS)
    ws.write("parts.csv", "map_unit,code,rank\np,P,1\npq,P,1\npq,Q,2\nq,Q,1\ns,S,1\n")
    options = "--map-unit map_unit --components parts.csv --legend legend.csv --layers layers.csv --profile profile"
    strips = [box(left, 0, left + 200, 400) for left in range(0, 800, 200)]
    ws.load_map("soils", strips, f"{options} --typical organic_matter=om:g/kg", map_unit=["p", "pq", "q", "s"])
    return ws


def points(east, south, values):
    return pd.DataFrame(
        {"x": LEFT + np.array(east), "y": TOP - np.array(south), "top": 0, "bottom": 30, "organic_matter": values}
    )


def test_components_are_weighed_and_the_legends_percentiles_are_the_limits(soils):
    said = soils.run(TOPSOIL + 'areas = "soils"\nabove = [30]')
    polygons = soils.table("om/polygons")
    assert list(polygons["mean"]) == approx([40, 2 / 3 * 40 + 1 / 3 * 35, 35])
    assert [polygons.p05[0], polygons.p95[0]] == approx([20, 200 / 3])
    assert polygons.p05[2] < 20 and polygons.p95[2] > 50
    assert "one over its rank" in said and "no value for 1 polygon" in said
    assert list(soils.cells("om/mean")[0, :16:4]) == approx([*polygons["mean"], np.nan], nan_ok=True)
    assert list(soils.table("om/areas")["mean"][:3]) == approx(list(polygons["mean"]))
    assert soils.table("om/overall")["mean"][0] == approx(polygons["mean"].mean())
    assert soils.value("select high_percentile from report.typical_value where high = 100") == 95
    assert "several layers" in soils.refused_job(JOB)
    assert "It has organic_matter" in soils.refused_job(TOPSOIL.replace('"organic_matter"', '"clay"'))
    soils.run(JOB + 'depths = "standard"')
    assert list(soils.table("om/polygons_0_5")["mean"]) == approx([60, 2 / 3 * 60 + 35 / 3, 35, 9])


def test_points_update_their_own_unit_and_a_cluster_counts_little(soils):
    random = np.random.default_rng(0)
    spread = points(random.uniform(0, 200, 30), random.uniform(0, 400, 30), random.normal(70, 8, 30))
    cluster = points(random.uniform(100, 102, 60), random.uniform(200, 202, 60), random.normal(110, 8, 60))
    soils.load(pd.concat([spread, cluster]), "--survey s")
    soils.run(TOPSOIL + 'surveys = ["s"]')
    polygons = soils.table("om/polygons")
    assert polygons["mean"][0] == approx(70, abs=5) and list(polygons.points) == [90, 0, 0]
    assert list(polygons["mean"][1:]) == approx(list(polygons.typical[1:]))
    summary = soils.sql("select * from report.map_unit_summary('soils', 'organic_matter', 0, 30)")
    assert list(summary.n) == [90, 0, 0, 0] and summary["mean"][0] == approx(72, abs=4)
    assert summary.effective_n[0] < 35 and "not design-based" in summary.note[0]


def test_a_summary_counts_censored_values(soils):
    east, south = [20, 180, 20, 180, 100, 300], [20, 20, 380, 380, 200, 200]
    soils.load(points(east, south, ["<10", "20", ">25", "30", "50", ">80"]), "--survey s")
    soils.load(points([100], [100], [500]), "--survey other")
    query = "select * from report.map_unit_summary('soils', 'organic_matter', 0, 30, survey => 's')"
    first, second = soils.sql(query).iloc[:2].itertuples()
    assert (first.n, first.censored, first.mean, first.p50) == approx((5, 2, (5 + 20 + 40 + 30 + 50) / 5, 30))
    assert second.mean == 80 and "only to exceed 80" in second.note
    assert "no survey 'z'" in soils.refusal('sql "' + query.replace("'s'", "'z'") + '"')


@pytest.mark.exhaustive
def test_a_legend_becomes_a_continuous_map_and_is_adapted_with_its_lineage_whole(soils):
    soils.run(TOPSOIL)
    keys = 'map = "om/polygons"\nproperty = "organic_matter"\n'
    soils.run(f'name = "smooth"\nmethod = "area_to_point"\n{keys}grid = {{cell = 50}}')
    assert np.nanmean(soils.cells("smooth/mean")[:, :4]) == approx(40, rel=1e-3)
    assert soils.value("select bottom_cm from report.product where name = 'smooth/mean'") == 30
    random = np.random.default_rng(0)
    soils.load(points(random.uniform(0, 600, 12), random.uniform(0, 400, 12), random.normal(50, 4, 12)), "--survey s")
    soils.run(f'name = "adapted"\nmethod = "local_adaptation"\n{keys}depth = [0, 30]')
    assert all("layers.csv" in soils(f"lineage {job}/mean") for job in ("smooth", "adapted"))
    other_depth = f'name = "x"\nmethod = "area_to_point"\n{keys}surveys = ["s"]\ndepth = [0, 20]'
    assert "is of 0 to 30 cm" in soils.refused_job(other_depth)


def test_a_map_without_a_spread_says_that_its_limits_are_assumed(ws):
    ws.load_map("soils", [box(0, 0, 200, 200), box(200, 0, 400, 200)], "--value organic_matter=om", om=[20, 40])
    assert "limits are assumed" in ws.run(JOB)
    polygons = ws.table("om/polygons")
    assert list(polygons["mean"]) == [20, 40] and (polygons.p05 < polygons["mean"]).all()


def test_the_dutch_legend_has_its_percentiles(ws, data):
    folder = "data/dutch-soil-map"
    said = ws(
        f"load map {folder}/bro_soilmap.gpkg --layer soilarea --name soils --id maparea_id --components "
        f"'#soilarea_soilunit' --code soilunit_code --rank soilunit_sequencenumber --legend {folder}/SoilProfiles.csv "
        f"--legend-code soilunit --layers {folder}/SoilHorizons.csv --profile normalsoilprofile_id --top ztop "
        "--bottom zbottom --depth-unit m --typical organic_matter=organicmattercontent:%"
    )
    assert "organicmattercontent10p and organicmattercontent90p" in said
    first_layer = "select value, low, high from report.typical_value where profile = '4160' and top_cm = 0"
    assert ws.rows(first_layer)[0] == approx((68, 20, 120))
    assert "assumed" not in ws.run(TOPSOIL.replace("50", "200"))
    polygons = ws.table("om/polygons")
    assert (polygons.p05 < polygons["mean"]).all() and (polygons["mean"] < polygons.p95).all()
