"""`bis check` on campaigns and lab batches that stand apart. All data but that of Cook Farm is simulated."""

import re

import pandas as pd
import pytest
from pytest import approx

import bis
from benchmarks.checking import REAL
from benchmarks.shifts import CASES, campaign, messages_for, monitoring, shifted, trend

CARBON = "--value organic_carbon=carbon:g/kg"


@pytest.fixture
def soil(ws):
    with bis.connect(ws.url) as connection:
        yield connection


@pytest.mark.parametrize("case", [name for name in CASES if name != "A steady trend"])
def test_the_culprit_is_named_once_and_sound_work_not_at_all(soil, case):
    plant, culprit = CASES[case]
    assert messages_for(soil, plant(100, 1), rule=None) == []
    for factor in (10, 0.1) if "two campaigns" in case else (10, 1.6, 0.6):
        (message,) = messages_for(soil, plant(100, factor), rule=None)
        assert ("above" in message or "as high as" in message) == (factor > 1)
        assert f"{culprit} stands apart" in message


def test_real_change_is_no_finding(soil):
    assert messages_for(soil, trend(100, 1.4)) == []
    assert messages_for(soil, campaign(2008, (1998, 2008))(100, 1.5)) == []


def test_a_campaign_is_not_blamed_for_its_distance_to_a_faulty_one(soil):
    rows = campaign(1998)(100, 3)
    rows = shifted(rows, (rows.year == 2015) & (rows.layer == 2), 2.2)  # so the subsoil of 2008 is far below both
    (message,) = messages_for(soil, rows)
    assert "1998 stands apart" in message


def test_a_thinner_topsoil_sample_is_no_shift(soil):
    rows = monitoring().query("layer == 0")
    rows = rows.assign(bottom=rows.year.map({1998: 30, 2008: 10, 2015: 30}))
    assert messages_for(soil, shifted(rows, rows.year == 2008, 1.6)) == []


def test_a_lab_and_a_day_stand_for_a_batch(ws, soil):
    messages_for(soil, CASES["A lab batch, by its duplicates"][0](100, 1.5))
    ws.rows(
        "update bis.observation set lab = 'Agro', analysed_on = date '2008-06-01' + right(lab_batch, 1)::int, "
        "lab_batch = null"
    )
    (message,) = soil.check().message
    assert "the analyses of 2008-06-02 by Agro stands apart" in message


def test_a_campaign_that_is_one_lab_batch_is_reported_once(soil):
    rows = campaign(2008)(100, 1.5)
    (message,) = messages_for(soil, rows.assign(batch="report " + rows.year.astype(str)))
    assert "2008 stands apart" in message


@pytest.mark.parametrize("factor", [1.5, 10])
def test_campaigns_in_surveys_of_their_own_over_new_year(ws, soil, factor):
    for year, rows in campaign(2008)(100, factor).groupby("year"):
        date = pd.Timestamp(year, 12, 20) + pd.to_timedelta(rows.id, "D")
        rows = rows.assign(date=date, x=rows.x + year % 5, id=rows.id + year).drop(columns=["year", "layer"])
        ws.load(rows, f"--survey s{year} {CARBON}", "points")
    (finding,) = soil.check().itertuples()
    assert finding.survey == "s2008" and "of 2008-12-20 to 2009-01-18 stands apart" in finding.message
    assert "in survey s1998" in finding.message and "in survey s2015" in finding.message


def test_an_acceptance_lasts_until_the_campaign_changes(ws, soil):
    messages_for(soil, campaign(2008)(100, 1.5))
    ws("accept s --rule batch --reason 'Another lab'")
    ws.rows("update bis.observation set value = value * 1.01 where observed_on < '2000-01-01'")
    assert soil.check().empty
    ws.rows("update bis.observation set value = value * 1.01 where observed_on = '2008-05-01'")
    assert len(soil.check()) == 1


def test_the_carbon_of_2008_at_cook_farm(workspace, data):
    srid, load = REAL["cookfarm"]
    ws = workspace(srid)
    ws(f"load {load.format(data / 'cookfarm')} --survey s")
    messages = dict(ws.rows("select property, array_agg(message) from report.suspect where rule = 'batch' group by 1"))
    assert all(" of 2008 stands apart" in message for (message,) in messages.values())
    cores = pd.read_csv(data / "cookfarm/cores.csv").query("BottomDepth <= 30")
    topsoil = cores.pivot_table("TocConc", "ID2", "Year")
    stated = re.search(r"0 to 30 cm.*? (\d+)% above that of 1998 and (\d+)% above", messages["organic_carbon"][0])
    expected = [100 * (topsoil[2008] / topsoil[year] - 1).median() for year in (1998, 2015)]
    assert list(map(int, stated.groups())) == approx(expected, abs=1)
