"""The change in stock by equivalent soil mass."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from scipy.interpolate import PchipInterpolator
from support.key_world import box

JOB = 'name = "c"\nmethod = "stock_change"\nsurvey = "s"\ndepth = [0, 30]\n'
EVEN = JOB + "mixed_layer = true\n"
YEARS = "years = [2000, 2000]\nlater_years = [2020, 2020]\n"


def cores(year, carbon, density, prefix=""):
    number = np.arange(len(carbon))
    rows = {"id": [f"{prefix}{site}" for site in number], "x": 200_000 + 100 * number, "y": 500_000, "date": year}
    return pd.DataFrame(
        rows | {"stratum": "all", "top": 0, "bottom": 30, "organic_carbon": carbon, "bulk_density": density}
    )


def load(ws, rows, survey="s"):
    ws.load(rows, f"--survey {survey}")
    ws.load("stratum,area_ha\nall,50\n", f"--survey {survey}", "strata")


@pytest.mark.exhaustive
def test_compaction_is_no_change_and_a_gain_has_the_limits_of_a_paired_test(ws):
    carbon, gain = np.linspace(15, 30, 12), np.tile([1.0, 2, 0, 3], 3)
    load(ws, pd.concat([cores(2000, carbon, 1.2), cores(2010, carbon, 1.5), cores(2020, carbon + gain, 1.5)]))
    ws.run(EVEN + YEARS.replace("2020", "2010"))
    metrics = ws.metrics("c")
    assert [metrics["change"], metrics["soil_mass"], metrics["change_by_depth"]] == approx(
        [0, 3600, 22.5 * 0.9], abs=1e-9
    )
    assert "four times in five" in ws.run(EVEN + YEARS)
    metrics, test = ws.metrics("c"), stats.ttest_1samp(3.6 * gain, 0)
    assert [metrics["lower"], metrics["upper"]] == approx(list(test.confidence_interval())) and metrics["pairs"] == 12
    power = stats.nct.sf(stats.t.ppf(0.975, 11), 11, metrics["detectable_change"] / metrics["se"])
    assert power == approx(0.8, abs=0.005) and list(ws.table("c/points").change.sort_values()) == approx(
        sorted(3.6 * gain)
    )
    ws.run(EVEN + YEARS + "soil_mass = 3000")
    assert ws.metrics("c")["change"] == approx(3 * gain.mean())
    assert "holds only 3600" in ws.refused_job(EVEN + YEARS + "soil_mass = 4000")
    assert "Two rounds" in ws.refused_job(EVEN)


@pytest.mark.exhaustive
def test_lost_cores_and_rounds_at_other_sites(ws):
    carbon = np.linspace(15, 30, 12)
    later = cores(2020, carbon + 2, 1.3)
    later.loc[0, "bottom"], later.loc[1, "bulk_density"] = 20, np.nan
    load(ws, pd.concat([cores(2000, carbon, 1.2), later[:10]]))
    said = ws.run(EVEN + YEARS)
    assert [ws.metrics("c")[name] for name in ("pairs", "change")] == approx([8, 7.2])
    assert "no stock for 2 cores" in said and "no value at 4 sites" in said
    load(ws, cores(2021, carbon[:9] + 5, 1.1, "other"), "t")
    assert "independent samples" in ws.run(EVEN + 'years = [2000, 2000]\nlater_survey = "t"')
    test = stats.ttest_ind(3.3 * (carbon[:9] + 5), 3.3 * carbon, equal_var=False)
    assert [ws.metrics("c")[name] for name in ("lower", "upper")] == approx(list(test.confidence_interval()))
    load(ws, cores(1990, carbon, 1.2), "old")
    assert "Swap" in ws.refused_job(EVEN + 'later_survey = "old"')


@pytest.mark.exhaustive
def test_what_is_cut_off_is_the_bottom_of_a_layer(ws):
    """Carbon falls in a straight line with the mass above it, and only the density changes. An even cut gives -1.2."""
    rounds = [
        cores(year, np.arange(4) + 40 - (top + 5) * density / 2, density).assign(top=top, bottom=top + 10)
        for year, density in ((2000, 1.2), (2020, 1.4))
        for top in (0, 10, 20)
    ]
    load(ws, pd.concat(rounds))
    assert "one layer" not in ws.run(JOB + YEARS) and ws.metrics("c")["change"] == approx(0, abs=0.1)
    assert "one layer" not in ws.run(JOB.replace("30", "10") + YEARS)
    assert ws.metrics("c")["change"] == approx(0, abs=0.1)  # the layers below the range shape the cut too
    load(ws, pd.concat(rounds[::3]), "shallow")
    assert "only one layer" in ws.refused_job(JOB.replace("30", "10").replace('"s"', '"shallow"') + YEARS)


@pytest.mark.exhaustive
def test_a_core_has_one_stock_in_a_mass_of_soil_whatever_the_method_and_the_depth(ws):
    layers = {(0, 10): 40, (10, 30): 15, (30, 60): 4}
    rounds = [
        cores(year, np.arange(3) + carbon, density).assign(top=top, bottom=bottom)
        for year, density in ((2000, 0.9), (2020, 1.2))
        for (top, bottom), carbon in layers.items()
    ]
    load(ws, pd.concat(rounds))
    right = PchipInterpolator([0, 900, 2700, 5400], [0, 36, 63, 73.8])(3000).item()
    for depth in ("[0, 30]", "[0, 60]"):
        ws.run(JOB.replace("[0, 30]", depth) + YEARS + "soil_mass = 3000")
        ws.run(f'name = "one"\nmethod = "stock"\nyears = [2000, 2000]\ndepth = {depth}\nsoil_mass = 3000')
        assert [ws.table("c/points").earlier.min(), ws.table("one/points").stock.min()] == approx([right] * 2)


def stock_in_3900_t(core):
    """From the layers down to the first gap."""
    core = core.sort_values("TopDepth")
    follows_on = core.TopDepth == core.BottomDepth.shift(fill_value=0)
    core = core[(follows_on & core.TocConc.notna() & core.BulkDensity.notna()).cummin()]
    mass = 100 * (core.BottomDepth - core.TopDepth) * core.BulkDensity
    if mass.sum() < 3900:
        return np.nan
    return PchipInterpolator([0, *mass.cumsum()], [0, *(mass * core.TocConc / 100).cumsum()])(3900).item()


@pytest.mark.exhaustive
def test_the_cook_farm(workspace, data):
    ws = workspace(26911)
    ws(
        "load points data/cookfarm/cores.csv --survey s --id ID2 --x x --y y --date Year --top TopDepth --bottom "
        "BottomDepth --value organic_carbon=TocConc:% --value bulk_density=BulkDensity --skip-invalid"
    )
    job = JOB + "years = [1998, 1998]\nlater_years = [2015, 2015]\n"
    print(ws.run(job))
    metrics, rows = ws.metrics("c"), pd.read_csv(data / "cookfarm/cores.csv").query("BottomDepth <= 30")
    stocks = rows.groupby(["ID2", "Year"]).TocStock.sum().unstack().loc[ws.table("c/points").site.astype(int)]
    assert metrics["pairs"] > 150 and metrics["change_by_depth"] == approx(
        (stocks[2015] - stocks[1998]).mean(), abs=0.05
    )
    assert "the round 2008 stands apart" in ws.run(JOB + "rounds = [1998, 2008, 2015]")
    assert "unusually fast" in ws.run(JOB + "rounds = [1998, 2008]")
    ws.run(job + "soil_mass = 3900")  # more than the top 30 cm of most cores hold
    in_mass = pd.read_csv(data / "cookfarm/cores.csv").groupby(["ID2", "Year"]).apply(stock_in_3900_t).unstack()
    right = (in_mass[2015] - in_mass[1998]).dropna()
    assert [ws.metrics("c")["pairs"], ws.metrics("c")["change"]] == approx([182, right.mean()])


def test_cores_of_one_layer_that_stop_above_the_depth_are_not_cut_blindly_either(ws):
    carbon = np.linspace(15, 30, 12)
    load(ws, pd.concat([cores(2000, carbon, 1.2), cores(2020, carbon * 0.9, 1.5)]).assign(bottom=25))
    assert "they have only one layer" in ws.refused_job(JOB + YEARS + "soil_mass = 3000")


def test_a_verifier_gets_tonnes_a_rate_fields_controls_and_the_change_that_is_exceeded(ws):
    carbon, gain = np.linspace(15, 30, 12), np.r_[np.tile([1.0, 2, 4, 3], 2), 0, 1, 0, 1]
    use = {"label:use": ["crop"] * 4 + ["grass"] * 4 + ["control"] * 4}
    rounds = [cores(2000, carbon, 1.0), cores(2010, carbon + 9 + gain / 2, 1.0), cores(2020, carbon + gain, 1.0)]
    load(ws, pd.concat(round_.assign(**use) for round_ in rounds))
    keys = 'rounds = [2000, 2010, 2020]\ncontrol = {use = "control"}\nprobability = 0.9\n'
    said = ws.run(JOB + keys + 'by_label = "use"')
    change, project, control = ws.table("c/change").iloc[0], 3 * gain[:8], 3 * gain[8:]
    assert [change.change, change.rate, change.area_ha] == approx([7.5, 7.5 / 20, 50 * 8 / 12])
    assert change.co2 == approx(7.5 * change.area_ha * 44 / 12)
    assert change.exceeded == approx(7.5 - stats.t.ppf(0.9, 7) * change.se)
    assert list(ws.table("c/rounds").stands_apart) == [False, True, False] and "2010 stands apart" in said
    assert ws.table("c/groups").set_index("group").change.dropna().to_dict() == approx({"crop": 7.5, "grass": 7.5})
    assert list(ws.table("c/control").change) == approx([control.mean(), project.mean() - control.mean()])

    ws.load_map("fields", [box(-50, -50, 150, 50), box(150, -50, 350, 50)], id=["west", "east"])
    said = ws.run(JOB + 'years = 2000\nlater_years = 2020\nwithin = "fields"\nareas = "fields"')
    assert "8 sites outside the boundary" in said and ws.metrics("c")["total"] == approx(7.5 * 4)
    assert list(ws.table("c/groups").total) == approx([4.5 * 2, 10.5 * 2])
    assert "unusually fast" in ws.run(JOB + "rounds = [2000, 2010]")

    ws.load(pd.concat(rounds)[lambda rows: rows.id.astype(int) >= 8].assign(y=501_000), "--survey untreated")
    ws.run(JOB + 'rounds = [2000, 2020]\ncontrol = "untreated"')
    test = stats.ttest_ind(3 * gain, control, equal_var=False).confidence_interval()
    assert [ws.metrics("c")[f"difference.{name}"] for name in ("lower", "upper")] == approx(list(test))
    assert "Its values are control, crop, grass" in ws.refused_job(JOB + keys.replace('"control"', '"none"'))
    assert "follow each other" in ws.refused_job(JOB + "rounds = [2020, 2000]")
