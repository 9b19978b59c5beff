import numpy as np
import pytest
from pytest import approx


def layers(ws, rows, options="", kind="points"):
    ws.load(
        "id,x,y,top,bottom,clay\n" + "".join(f"{site},200000,500000,{rest}\n" for site, rest in rows),
        f"--survey s {options}",
        kind,
    )


def test_a_depth_range_is_weighted_by_measured_thickness(ws):
    layers(
        ws,
        [
            *[("gap", layer) for layer in ("0,10,10", "20,50,40")],
            *[("soft", layer) for layer in ("0,15,10", "15,30,20-30")],
            *[("limit", layer) for layer in ("0,15,<2", "15,30,10")],
            *[("low", layer) for layer in ("0,15,<2", "15,30,<4")],
            *[("nested", layer) for layer in ("0,30,20", "0,10,30")],
            *[("open", layer) for layer in ("0,24,10", "24,,99")],
            ("deep", "30,60,5"),
        ],
    )
    assert ws.rows(
        "select site, kind, value, lower, upper, coverage from report.site_value('clay', 0, 30) order by 1"
    ) == [
        ("gap", "exact", 25, None, None, approx(2 / 3, abs=1e-6)),
        ("limit", "interval", None, 5, 6, 1),
        ("low", "below", None, None, 3, 1),
        ("nested", "exact", approx((25 * 10 + 20 * 20) / 30), None, None, 1),
        ("open", "exact", 10, None, None, 0.8),
        ("soft", "interval", None, 15, 20, 1),
    ]


def dense_spline(tops, bottoms, means, start, stop, smoothing):
    """The function of least roughness plus misfit (Bishop et al. 1999, Eq. 2), found on a fine mesh."""
    step = 0.1
    depth = np.arange(tops[0] + step / 2, bottoms[-1], step)
    averaging = np.array(
        [
            ((top < depth) & (depth < bottom)) / round((bottom - top) / step)
            for top, bottom in zip(tops, bottoms, strict=True)
        ]
    )
    slope = np.diff(np.eye(len(depth)), axis=0)
    curve = np.linalg.solve(
        averaging.T @ averaging / len(means) + smoothing * slope.T @ slope / step, averaging.T @ means / len(means)
    )
    return curve[(start < depth) & (depth < stop)].mean()


@pytest.mark.parametrize(("start", "stop"), [(0, 5), (5, 15), (22, 28), (15, 60), (60, 100)])
def test_the_spline_is_the_smoothest_curve_through_the_layers(ws, start, stop):
    tops, bottoms, means = [0, 10, 30, 50], [10, 20, 50, 80], [30, 24, 11, 14]
    layers(ws, [("a", f"{top},{bottom},{mean}") for top, bottom, mean in zip(tops, bottoms, means, strict=True)])
    stored_value = ws.value(
        "select bis.spline_mean(%s::float8[], %s::float8[], %s::float8[], %s, %s)", [tops, bottoms, means, start, stop]
    )
    assert stored_value == approx(dense_spline(tops, bottoms, np.array(means), start, stop, 0.1), rel=1e-4)
    assert ws.value(
        "select bis.spline_mean(%s::float8[], %s::float8[], %s::float8[], 30, 50, 0)", [tops, bottoms, means]
    ) == approx(11)
    if (start, stop) in ((0, 5), (60, 100)):
        assert ws.rows("select value, origin from report.standard_depths('clay') where top_cm = %s", [start]) == [
            (stored_value, "spline")
        ]


def test_peat_comes_from_observations_then_horizons_then_codes(ws):
    profiles = {
        "buried": ["0,20,no", "20,70,yes", "70,90,no", "90,100,yes", "100,120,no"],
        "ends": ["-4,0,yes", "0,30,no", "30,120,yes"],
        "none": ["0,120,no"],
        "gap": ["0,20,no", "30,60,yes", "60,120,no"],
        "probed": ["0,50,yes", "50,60,no"],
    }
    ws.load(
        "id,x,y,top,bottom,is_peat,soil_code\n"
        + "".join(f"{site},200000,500000,{row},vWz\n" for site, rows in profiles.items() for row in rows),
        "--survey s",
        "profiles",
    )
    ws.load(
        "id,x,y,soil_code,peat_thickness\nprobed,200000,500000,,55\ncoded,200000,500000,vWz,\nother,200000,500000,Hn21,\n",
        "--survey s",
    )
    ws.load("code,property,value\nvWz,peat_thickness,15-40\nvWz,peat_start_depth,0\n", "", "codes")
    assert ws.rows(
        "select site, kind, coalesce(value, lower), upper, origin from report.site_value('peat_thickness') order by 1"
    ) == [
        ("buried", "exact", 60, None, "horizons"),
        ("coded", "interval", 15, 40, "soil code"),
        ("ends", "above", 90, None, "horizons"),
        ("gap", "interval", 30, 40, "horizons"),
        ("none", "exact", 0, None, "horizons"),
        ("probed", "exact", 55, None, "observed"),
    ]
    assert dict(ws.rows("select site, coalesce(value, lower) from report.site_value('peat_start_depth')")) == {
        "buried": 20,
        "coded": 0,
        "ends": 30,
        "gap": 20,
        "probed": 0,
    }
    ws.write("codes.csv", "code,property,value\nvWz,peat_thickness,10-40\n")
    assert "--replace" in ws.refusal("load codes codes.csv")


@pytest.mark.exhaustive
def test_a_job_reads_a_depth_range_of_the_latest_visit(field):
    from support.simulated_field import CLAY

    rows = [
        field.points.assign(date=year, top=top, bottom=top + 15, silt=field.points.clay + more)
        for year, top, more in ((1990, 0, 30), (2020, 0, 0), (2020, 15, 2))
    ]
    for layer in rows:
        field.load(layer.drop(columns="clay"), "--survey s")
    job = CLAY.replace('property = "clay"', 'property = "silt"')
    assert "depth: a top and a bottom in cm, such as [0, 30]" in field.refused_job(job)
    assert "60 points: an earlier visit" in field.run(job + "depth = [0, 30]")
    observed = field.table("clay/cross_validation").set_index("site").observed
    assert observed[field.points.id].to_numpy() == approx(field.points.clay.to_numpy() + 1)
