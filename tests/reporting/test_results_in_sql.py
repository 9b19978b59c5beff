"""A job's tables as typed views, and a map's legend as tables. The data is simulated."""

import psycopg
import pytest
from pytest import approx
from support.key_world import box
from support.served import JOB

COLUMNS = """
    select attname, format_type(atttypid, null), col_description(attrelid, attnum)
    from pg_attribute where attrelid = %s::regclass and attnum > 0 order by attnum"""


def columns(ws, view):
    return {name: (kind, comment) for name, kind, comment in ws.rows(COLUMNS, [view])}


@pytest.mark.exhaustive
def test_columns_have_types_and_units_and_a_users_view_outlives_other_columns(small_survey):
    ws = small_survey
    described = columns(ws, "result.k_areas")
    assert described["p05"] == ("double precision", "The lower 90% limit, in %.") and "total" not in described
    assert described["geom"][0] == "geometry" and columns(ws, "layer.k_areas")["mean"][0] == "double precision"
    assert list(ws.sql("select mean from result.k_areas order by row_number")["mean"]) == list(
        ws.table("k/areas")["mean"]
    )

    ws.run(JOB + "depth = [0, 30]\nabove = [25, 30]")
    areas = ws.sql("select * from result.k_areas")
    assert list(areas.between_25_30_ha) == approx(list(areas.above_25_ha - areas.above_30_ha))
    assert areas.applicable_share.between(0.5, 1).all()
    ws.rows("create view public.mine as select id, mean, above_25_ha from result.k_areas")
    ws.run(JOB + "depth = [0, 30]\nabove = [20]")
    ws("upgrade")
    assert (
        ws.rows("select mine.above_25_ha, above_20_ha > 0 from public.mine join result.k_areas using (id, mean)")
        == [(None, True)] * 2
    )
    assert "lacks" in columns(ws, "result.k_areas")["above_25_ha"][1]
    ws.rows("drop view public.mine")
    ws.run(JOB + "depth = [0, 30]")
    assert not [name for name in columns(ws, "result.k_areas") if "above" in name]


def test_a_column_that_changes_its_type_or_has_an_odd_title_loses_nothing(ws):
    ws.load_map("t", [box(0, 0, 9, 9)], "--value clay=v --label geom=w", v=[3.5], w=["a"])
    assert ws.rows("select clay, geom_ from layer.t") == [(3.5, "a")]
    ws.rows("create view public.mine as select clay from layer.t")
    odd = 'a"; drop table x ' + "é" * 40
    ws.load_map("t", [box(0, 0, 9, 9)], f"--label clay=w --label '{odd}=w'", w=["heavy"])
    assert ws.rows("select clay, clay_text from layer.t") == [(None, "heavy")] and len(columns(ws, "layer.t")) == 9
    ws(f"undo {ws.value('select max(revision) from report.revision')}")
    assert ws.rows("select clay from public.mine") == [(3.5,)]


def test_a_legend_has_keys_and_cannot_change(ws):
    ws.write("legend.csv", "code,clay\nP,20\n")
    ws.load_map("soils", [box(0, 0, 9, 9)], "--legend legend.csv --typical clay=clay", map_unit=["P"])
    assert ws.rows(
        "select map_unit, code, share, value from report.map_component join report.typical_value using (code)"
    ) == [("P", "P", 1, 20)]
    with pytest.raises(psycopg.errors.ForeignKeyViolation):
        ws.rows("insert into bis.map_component select version_id, 2, 'Q', 1, 'Q' from bis.map_unit")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        ws.rows("insert into bis.map_component select version_id, 2, 'P', 2, 'Q' from bis.map_unit")


def test_an_estimate_of_a_jobs_points_or_of_a_view(ws):
    rows = "".join(f"{n},{200000 + n},500000,all,2020,0,30,{20 + n},{1 if n else ''}\n" for n in range(4))
    ws.load("id,x,y,stratum,date,top,bottom,organic_carbon,bulk_density\n" + rows, "--survey s")
    ws.load("stratum,area_ha\nall,10\n", "--survey s", "strata")
    ws.run('name = "c"\nmethod = "stock"\ndepth = [0, 30]')
    assert columns(ws, "result.c_points")["observed_on"][0] == "date"
    ws.rows("create view public.mine as select site, stock as value from result.c_points")
    points = ws.table("c/points")
    of_job, of_view = (
        ws.sql("select * from report.estimate_of('s', %s)", [name]).iloc[0] for name in ("c/points", "mine")
    )
    assert of_job["mean"] == approx(points.stock.mean()) == of_view["mean"]
    assert of_job.se**2 == approx(of_view.se**2 + points.calibration_sd.mean() ** 2)
    assert ws.value("""select mean from report.estimate_of('s', '{"0": 1, "1": 2, "2": 3, "3": 6}')""") == 3
    for arguments, cause in {
        "'nothing'": "no product, table",
        "'report.observation'": "several values",
        "'mine', value_column => 'v'": "needs the columns",
    }.items():
        assert cause in ws.refusal(f"sql \"select * from report.estimate_of('s', {arguments})\"")
