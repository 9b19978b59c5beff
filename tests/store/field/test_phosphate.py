"""The derived properties of Visschers, Finke and de Gruijter, Eq. 1, against sums worked out on paper."""

import itertools

import numpy as np
import pandas as pd
import pytest
from pytest import approx

HEAD = "id,x,y,date,top,bottom,oxalate_p,oxalate_al,oxalate_fe,bulk_density\n"
TWO = ["2020,0,30,8,30,10,1.2", "2020,30,120,1,10,10,1.5"]


def load(ws, profiles, water=None, options=""):
    rows = "".join(f"{site},200000,500000,{row}\n" for site, layers in profiles.items() for row in layers)
    ws.load(HEAD + rows, f"--survey s {options}")
    if water:
        rows = "".join(f"{site},2015,{depth}\n" for site, depth in water.items())
        ws.load("id,date,highest_water_table\n" + rows, "--survey s")


def read(ws, name="phosphate_saturation", depth=None):
    query = """
        select site, left_out, low, high
        from bis.read_values(jsonb_build_object('property', %s::text, 'depth', %s::int[]))"""
    return {site: fault or (low, high) for site, fault, low, high in ws.rows(query, [name, depth])}


def saturation(lower_cm, p=(8, 1), metals=(40, 20), density=(1.2, 1.5)):
    mass = np.array([30, lower_cm]) * density
    return 100 * (mass @ p) / (0.5 * mass @ metals)


def test_saturation_is_a_ratio_of_sums_down_to_the_water_table(ws):
    water = {"wet": 50, "dry": 150, "deep": ">120", "class": "40-80", "flooded": 0, "gap": 80}
    load(ws, dict.fromkeys([*water, "unknown"], TWO) | {"gap": [TWO[0], "2020,40,120,1,10,10,1.5"]}, water)
    saturations, capacity = read(ws), read(ws, "phosphate_sorption_capacity")
    assert saturations["wet"] == approx((saturation(20),) * 2)
    assert saturations["dry"] == saturations["deep"] == approx((saturation(70),) * 2)
    assert saturations["class"] == approx((saturation(50), saturation(10)))
    assert [
        "surface" in saturations["flooded"],
        "missing" in saturations["gap"],
        "water" in saturations["unknown"],
    ] == [True] * 3
    assert capacity["wet"] == approx((0.5 * 7.1 * (40 * 30 * 1.2 + 20 * 20 * 1.5),) * 2)
    assert capacity["flooded"] == (0, 0)
    assert read(ws, depth=[0, 60])["unknown"] == approx((saturation(30),) * 2)
    assert ws.rows(
        "select value, coverage from report.site_value('phosphate_saturation', 0, 60) where site = 'gap'"
    ) == [approx((saturation(20), 5 / 6))]
    assert "missing" in read(ws, "phosphate_sorption_capacity", [0, 60])["gap"]


def test_limits_intervals_twins_and_other_days_are_carried_through(ws):
    profiles = {
        "limit": [TWO[0], "2020,30,120,<1,10,10,1.5"],
        "all_below": ["2020,0,60,<2,30,10,1.2"],
        "above": ["2020,0,60,>20,30,10,1.2"],
        "no_density": ["2020,0,60,8,30,10,"],
        "no_metals": ["2020,0,60,8,0,0,1.2"],
        "twins": ["2020,0,30,6,30,10,1.2", "2020,0,30,10,30,10,1.2", TWO[1]],
        "other_day": ["2020,0,30,8,30,10,", "2020,30,120,1,10,10,", "2019,0,30,,,,1.2", "2001,0,90,,,,1.5"],
        "vague": ["2020,0,30,7-9,25-35,10,1.0-1.4", "2020,30,120,1,10,5-15,1.3-1.7"],
    }
    load(ws, profiles, options="--replicates")
    saturations = read(ws, depth=[0, 60])
    corners = itertools.product((7, 9), (35, 45), (15, 25), (1.0, 1.4), (1.3, 1.7))
    corners = [saturation(30, (p, 1), (upper, lower), density) for p, upper, lower, *density in corners]
    assert saturations == {
        "limit": approx((saturation(30, (8, 0)), saturation(30))),
        "all_below": (-np.inf, 10),
        "above": (100, np.inf),
        "no_density": (40, 40),
        "no_metals": "the sum to divide by is zero",
        "twins": approx((saturation(30),) * 2),
        "other_day": approx((saturation(30),) * 2),
        "vague": approx((min(corners), max(corners))),
    }


def test_errors_of_measurement_are_propagated(ws):
    load(ws, {"a": TWO})
    ws.rows("update bis.observation set sd = 0.03 * value")
    draws = np.random.default_rng(0).normal(1, 0.03, (20_000, 4, 2)) * [[8, 1], [30, 10], [10, 10], [1.2, 1.5]]
    spread = np.std([saturation(30, p, al + fe, density) for p, al, fe, density in draws])
    assert ws.value("select sd from report.site_value('phosphate_saturation', 0, 60)") == approx(spread, rel=0.02)


def test_a_measured_saturation_is_preferred_and_exported(ws):
    load(ws, {"a": TWO, "b": TWO, "c": TWO}, {"a": 50, "b": 50})
    ws.load("id,date,phosphate_saturation\nb,2020,33\n", "--survey s")
    ws("export observations out.csv --property phosphate_saturation")
    rows = pd.read_csv("out.csv")
    assert list(rows.value) == approx([saturation(20), 33, np.nan], nan_ok=True)
    assert (list(rows.origin[:2]), "water" in rows.left_out[2]) == (["derived", "observed"], True)
    ws("export observations out.csv --property phosphate_saturation --depth 0 30")
    assert list(pd.read_csv("out.csv").value.dropna()) == [40] * 3
    assert "--property" in ws.refusal("export observations out.csv --depth 0 30")


@pytest.mark.parametrize("source", ["oxalate_p", "oxalate_al", "oxalate_fe", "bulk_density", "highest_water_table"])
@pytest.mark.exhaustive
def test_a_map_and_an_estimate_use_it_and_follow_its_sources(field, source):
    sites = field.points[["id"]].assign(oxalate_p=field.points.clay / 3, oxalate_al=30, oxalate_fe=10)
    layers = [sites.assign(top=0, bottom=30), sites.assign(top=30, bottom=100, oxalate_p=0)]
    field.load(pd.concat(layers).assign(bulk_density=1.4), "--survey s")
    field.load(sites[["id"]].assign(highest_water_table=60), "--survey s")
    field.load("stratum,area_ha\nall,20\n", "--survey s", "strata")
    truth = sites.oxalate_p.mean() / 40 * 100
    assert field.value("select mean from report.estimate('s', 'phosphate_saturation')") == approx(truth)
    field.run('name = "psd"\nmethod = "kriging"\nproperty = "phosphate_saturation"\ngrid = "height"')
    assert (field.cells("psd/mean").mean(), field.raster("psd/mean").unit) == (approx(truth, rel=0.05), "%")
    said = field("lineage psd/mean")
    assert all(text in said for text in (source, "revision 4:", "revision 5:"))
    field.rows("update bis.observation set value = 1 where property_id = bis.property_id('clay')")
    assert field.state("psd") == "current"
    field.rows(
        """update bis.observation set value = value + 1
           where property_id = bis.property_id(%s) and site_id = 1 and coalesce(top_cm, 0) = 0""",
        [source],
    )
    assert field.value("select why from report.job").endswith("phosphate_saturation changed (see revision 8)")
    field("reproduce psd")


def test_an_upgrade_leaves_a_users_own_property_of_that_name_alone(ws):
    ws.rows("""
        alter table bis.property disable trigger guard;
        update bis.property set built_in = false, derivation = null, unit = '1' where name = 'phosphate_saturation';
        alter table bis.property enable trigger guard""")
    load(ws, {"a": TWO}, {"a": 50})
    for _ in range(2):
        assert "named phosphate_saturation_derived" in ws("upgrade")
    assert ws.value("select count(*) from report.property where derived_from is not null") == 2
    assert (read(ws), read(ws, "phosphate_saturation_derived")) == ({}, {"a": approx((saturation(20),) * 2)})
