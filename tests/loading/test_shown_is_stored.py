"""For every sheet that the tests have, the printed command stores just what `bis inspect` showed."""

import pandas as pd
import pytest

from benchmarks.layouts.collection import all_layouts
from bis.errors import counted
from bis.formats.sheets.mapping import Mapping
from bis.loading.inspection import inspect_sheet
from bis.messages import Severity
from bis.soil.catalogue import BUILT_IN

FIELD_SHEETS = [layout for layout in all_layouts() if {"points", "profiles"} & set(layout.kinds.split())]
REAL_SHEETS = {
    "cookfarm/cores.csv": 26911,
    "dales/peat_depth.csv": 27700,
    "edgeroi/horizons.csv": 28355,
    "limesoda/SM.40.csv": 32633,
    "macedonia/horizons.csv": 32634,
    "meuse/points.csv": 28992,
    "middelkerke/samples.csv": 31370,
    "spadeadam/peatdepths-spade-LM-20180412.CSV": 27700,
    "voorst/two_stage.csv": 28992,
    "xuancheng/other_samples.csv": 32650,
}


def check_shown_is_stored(ws, path, srid):
    inspection = inspect_sheet(path, Mapping(), BUILT_IN, srid)
    command = str(inspection.command).removeprefix("bis ")
    assert inspection.command.kind in ("points", "profiles")
    needs_stored_sites = inspection.facts.get("Places") == "none"  # which it says, and this database has none
    if (
        needs_stored_sites
        or inspection.faults
        or any(doubt.severity is Severity.REFUSAL for doubt in inspection.doubts)
    ):
        ws.refusal(command)
        assert ws.rows("select count(*) from report.site") == [(0,)]
        return
    ws(command)
    counts = {name: ws.rows(f"select count(*) from report.{name}")[0][0] for name in ("site", "horizon", "observation")}
    holds = [counted(count, name) for name, count in counts.items() if count or name != "horizon"]
    assert inspection.facts["Holds"] == ", ".join(holds)
    stored = ws.sql("""
        select site, top_cm, bottom_cm, property, value,
            left(observed_on::text, case date_precision when 'year' then 4 when 'month' then 7 else 10 end) as date
        from report.observation""")
    for shown in inspection.rows.to_dict("records") if counts["observation"] else []:
        alike = stored
        for name in {"site", "date", "top_cm", "bottom_cm", "property"} & shown.keys():
            alike = alike[alike[name].isna() if pd.isna(shown[name]) else alike[name] == shown[name]]
        number = pd.to_numeric(shown["value"], errors="coerce")
        assert len(alike), shown
        assert pd.isna(number) or pytest.approx(number, rel=1e-5) in list(alike.value), shown


@pytest.mark.exhaustive
@pytest.mark.parametrize("layout", FIELD_SHEETS, ids=lambda layout: layout.name)
def test_other_peoples_layouts(workspace, layout):
    ws = workspace(layout.fieldwork.srid)
    layout.write(ws.folder)
    check_shown_is_stored(ws, ws.folder / layout.inspected, layout.fieldwork.srid)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", REAL_SHEETS)
def test_real_sheets(workspace, data, name):
    check_shown_is_stored(workspace(REAL_SHEETS[name]), data / name, REAL_SHEETS[name])
