"""The shared data sets load, with the counts and values that their files hold."""

import datetime

import pandas as pd
import pytest
from pytest import approx

COUNTS = (
    "select (select count(*) from report.site), (select count(*) from report.horizon), (select count(*) from "
    "report.observation)"
)
BINNENVELD = (
    "load profiles data/binnenveld/boreholes.csv data/binnenveld/layers.csv --survey dino --date year --month "
    "month --day day"
    " --texture lithology_name --peat-when lithology=V"
)


def test_spadeadam(workspace, data):
    ws = workspace(27700)
    for name in ("LM-20180412.CSV", "PL-20180610.cpg.csv"):
        ws(
            f"load points data/spadeadam/peatdepths-spade-{name} --survey s --id GIS_ID --value "
            "'peat_thickness=Peat depth (cm)'"
            " --above-when 'Other notes=bottom not reached' --label 'forested=Forested? (Y/N)'"
        )
    assert ws.rows(COUNTS) == [(308, 0, 308)]
    assert ws.rows("select value, observed_on, date_precision from report.observation where site = 'SPPL_2'") == [
        (130, datetime.date(2018, 3, 1), "month")
    ]
    assert ws.value("select count(*) from report.observation where kind = 'above'") == 1


def test_binnenveld(ws, data):
    assert ", 1.0) lies outside the area" in ws.refusal(BINNENVELD)
    ws(f"{BINNENVELD} --skip-invalid")
    layers = pd.read_csv(data / "binnenveld/layers.csv").query("id != 'B39F2796'")
    assert ws.rows(COUNTS) == [(1678, len(layers), 0)]
    peat = ws.sql("select * from report.site_value('peat_thickness')").set_index("site")
    seen = ((layers.bottom_cm - layers.top_cm) * (layers.lithology == "V")).groupby(layers.id).sum()
    assert peat.value.fillna(peat.lower).to_dict() == seen.to_dict()
    assert (peat.kind == "above").sum() == 53
    assert peat.observed_on["B32G0171"] == datetime.date(1973, 6, 4)


@pytest.mark.exhaustive
def test_bro(ws, data):
    message = ws.refusal("load bro data/bro --survey bro")
    for words in ("geological borehole", "rejection", "deregistered"):
        assert words in message
    for path in sorted((data / "bro").glob("*.xml")):
        ws(f"load bro {path} --survey bro")
    assert ws.rows("select count(*), count(distinct site) from report.horizon") == [(15, 3)]
    assert ws.rows("select kind, coalesce(value, lower) from report.site_value('peat_thickness') order by site") == [
        ("exact", 0),
        ("above", 70),
        ("above", 75),
    ]
    assert ws.rows(
        "select property, value from report.observation where site like '%175723' and "
        "coalesce(top_cm, 0) = 0 order by 1"
    ) == [
        ("clay", 33),
        ("highest_water_table", 50),
        ("lowest_water_table", 130),
        ("organic_matter", 40),
        ("rootable_depth", 50),
    ]
    assert ws.rows("select ST_X(geom), ST_Y(geom), observed_on from report.profile where site like 'SFR%'") == [
        (119_150, 440_300, datetime.date(1987, 6, 1))
    ]
    # The registry's illustrative reply has horizons that overlap, and lab analyses that are sound.
    assert "Skipped 3 rows" in ws("load bro data/bro --survey bro --skip-invalid")
    assert dict(ws.rows("select property, value from report.observation where site like '%003950'")) == approx(
        {"clay": 14.5, "silt": 5.3 + 21.3, "sand": 35.7 + 19.3 + 3.0 + 0.6 + 0.3, "ph_kcl": 7.4}
    )
    assert "Nothing changed" in ws("load bro data/bro --survey bro --skip-invalid")


def test_dutch_soil_map(ws, data):
    ws(
        "load map data/dutch-soil-map/bro_soilmap.gpkg --name soils --id maparea_id --components '#soilarea_soilunit'"
        " --code soilunit_code --rank soilunit_sequencenumber --legend data/dutch-soil-map/SoilProfiles.csv "
        "--legend-code soilunit"
        " --legend-name othersoilname --layers data/dutch-soil-map/SoilHorizons.csv --profile "
        "normalsoilprofile_id --top ztop"
        " --bottom zbottom --depth-unit m --typical organic_matter=organicmattercontent:% --typical "
        "bulk_density=density"
    )
    assert ws.rows("select count(*), count(*) filter (where map_unit like '%/%') from report.map_polygon") == [(24, 4)]
    assert ws.value("select name from report.map_component where map_unit = 'hVb'").startswith(
        "Koopveengronden op bosveen"
    )
    assert ws.value("select count(distinct profile) from report.typical_value") == 368
    assert ws.rows(
        "select value, bottom_cm from report.typical_value where profile = '4160' and top_cm = 0 order by property"
    ) == [(1.271, 8), (68, 8)]


def test_macedonia(workspace, data):
    ws = workspace(32634)
    load = (
        "load profiles data/macedonia/site-level.csv data/macedonia/horizons.csv --survey m --id ProfID --crs "
        "EPSG:4326 --label soil=soiltype"
        " --value clay=CLAY --value coarse_fragments=CRF --value bulk_density=BLD --value organic_carbon=SOC:%"
    )
    message = ws.refusal(load)
    for words in ("overlaps", "no thickness", "impossible for coarse_fragments", "impossible for bulk_density"):
        assert words in message
    ws(f"{load} --skip-invalid")
    rows = pd.read_csv(data / "macedonia/horizons.csv").sort_values(["ProfID", "top"])
    faulty = (
        (rows.top < rows.groupby("ProfID").bottom.shift())
        | (rows.bottom <= rows.top)
        | (rows.CRF > 100)
        | (rows.BLD == 0)
    )
    good = rows[~rows.ProfID.isin(rows.ProfID[faulty])]
    assert ws.rows(COUNTS) == [(good.ProfID.nunique(), len(good), good[["CLAY", "CRF", "BLD", "SOC"]].count().sum())]
    assert (
        ws.value("select value from report.observation where site = 'P0000' and property = 'clay' and top_cm = 23")
        == 11
    )
    assert len(pd.read_csv("horizons.rejected.csv")) == len(rows) - len(good)


def test_edgeroi(workspace, data):
    ws = workspace(28355)
    ws(
        "load profiles data/edgeroi/sites.csv data/edgeroi/horizons.csv --survey e --id SOURCEID --top UHDICM "
        "--bottom LHDICM --value organic_carbon=ORCDRC --value clay=CLYPPT"
    )
    assert ws.rows(COUNTS) == [(359, 2338, 2089 + 1881)]
    assert ws.rows("select bottom_cm, value from report.observation where site = '199_CAN_CP111_1' and top_cm = 0") == [
        (10, 36)
    ]


def test_cookfarm(workspace, data):
    ws = workspace(26911)
    ws(
        "load profiles data/cookfarm/cores.csv --survey c --id ID2 --date Year --designation Horizon --value "
        "organic_carbon=TocConc:% --value bulk_density=BulkDensity"
    )
    assert ws.rows(COUNTS) == [(184, 4180, 4164 + 4178)]
    assert ws.value("select count(*) from report.profile") == len(
        pd.read_csv(data / "cookfarm/cores.csv").groupby(["ID2", "Year"])
    )
    assert ws.value(
        "select value from report.site_value('organic_carbon', 0, 20) where site = '3' and observed_on = '1998-01-01'"
    ) == approx((15.714 + 16.306) / 2)
