"""A depth beside a remark that its end was not reached is a lower limit."""

import shlex

import numpy as np
import pytest
from support.sheets import AT, read, refusal

from bis.formats.cells.base_remarks import Sought, remark_in

PLAIN = """Bottom not reached; base NOT reached!; not reached; Wet, didn't reach the bottom; did not hit mineral soil
no bottom; bottom_not_reached; probe too short; Deeper than probe; ran out of rods; at least; minimum depth; > probe
peat deeper than 2 m; at least 200cm; unable to reach base; bottom reached: no; Base of peat not yet reached
zand niet bereikt; boor te kort; minimaal; Basis nicht erreicht; Sonde zu kurz; mindestens; fond non atteint
le fond n'a pas été atteint; au moins; no se alcanzó el fondo; sonda demasiado corta; fundo não atingido"""
UNCLEAR = """refusal; Refusal on wood; bottom probably not reached; bottom reached?; end of probe; >200; 200+
bedrock not reached; gestuit; Bohrhindernis; no refusal at 200; bottom not reached (base reached 1 m away)"""
HARMLESS = """Bottom reached; base reached no stones; no trees bottom reached; zand bereikt; Basis erreicht; no refusal
refusal, bottom reached; Gravel at bottom; Bottom of ridge; Bottomed out at 880cm; No but young forest adjacent
trees at least 10m tall; more than 5m from the drain; water table not reached; no peat found; probe not too short
not deeper than 2 m; access refused; Visually no peat; >500; no obstruction; min"""


def listed(texts):
    return texts.replace("\n", "; ").split("; ")


def sheet(*remarks, title="notes"):
    rows = (f'p{number},{AT},200,"{remark}"\n' for number, remark in enumerate(remarks))
    return f"id,x,y,peat_thickness,{title}\n" + "".join(rows)


def limits(result):
    return list(result.rows.high == np.inf)


def test_plain_remarks_are_lower_limits(tmp_path):
    result = read(tmp_path, sheet(*listed(PLAIN)))
    assert [remark for remark in listed(PLAIN) if not remark_in(remark, Sought.BASE)] == []
    assert all(limits(result)) and set(result.rows.low) == {200}
    assert "is read as a lower limit" in result.said


@pytest.mark.parametrize("remark", listed(UNCLEAR))
def test_an_unclear_remark_needs_the_users_word(tmp_path, remark):
    message = refusal(tmp_path, sheet(remark, "wet"))
    assert "row 2" in message and "--above-when 'notes=" in message.replace("when notes", "when 'notes")
    assert limits(read(tmp_path, sheet(remark, "wet"), above_when=f'notes="{remark}"')) == [True, False]
    assert limits(read(tmp_path, sheet(remark, "wet"), above_when="")) == [False, False]


@pytest.mark.parametrize("remark", listed(HARMLESS))
def test_other_remarks_leave_a_depth_exact(tmp_path, remark):
    assert limits(read(tmp_path, sheet(remark))) == [False]


@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("probeReachedBottom", ["FALSE", "TRUE", ""]),
        ("Base reached? (Y/N)", ["N", "Y", "NA"]),
        ("bottom_not_reached", ["1", "0", ""]),
        ("Zand bereikt", ["nee", "ja", ""]),
    ],
)
def test_a_column_of_yes_and_no(tmp_path, title, cells):
    assert limits(read(tmp_path, sheet(*cells, title=title))) == [True, False, False]


def test_the_option_adds_to_the_plain_remarks_or_overrules_them(tmp_path):
    remarks = sheet("soft", "probe too short", "refusal")
    added = read(tmp_path, remarks, above_when="notes=soft")
    assert limits(added) == [True, True, False] and "'refusal' in row 4" in added.said
    overruled = read(tmp_path, remarks, above_when="")
    assert not any(limits(overruled)) and "exact, as asked" in overruled.said


def test_a_remark_is_about_the_depth_at_which_the_probe_ended(tmp_path):
    header = "id,x,y,bedrock_depth,lowest_water_table,peat_thickness,notes\n"
    result = read(tmp_path, f"{header}a,{AT},120,60,40,bedrock not reached\nb,{AT},,60,150,bottom not reached\n")
    assert list(result.rows.low[limits(result)]) == [120, 150]


def test_a_thickness_on_the_row_of_each_horizon(tmp_path):
    content = f"id,x,y,top,bottom,peat_thickness,notes\na,{AT},0,50,120,\na,{AT},50,120,120,base not reached\n"
    assert limits(read(tmp_path, content, profiles=True)) == [True]
    assert "lower limit" in refusal(tmp_path, content.replace(",120,\n", ",50,\n").replace("120,120", "120,50"))


def test_inspect_asks_and_prints_the_option(ws):
    rows = enumerate(["refusal", "refusal, bottom reached", "Wet, probe too short", ""])
    cells = "".join(f'p{number},20000{number},500000,200,"{remark}"\n' for number, remark in rows)
    ws.write("probes.csv", "id,x,y,peat depth (cm),Field notes\n" + cells)
    said = ws("inspect probes.csv")
    command = said.splitlines()[-1].removeprefix("bis ")
    assert "may be a lower limit" in said and 'Field notes="refusal",probe too short' in shlex.split(command)
    ws(command)
    kinds = ws.sql("select kind from report.observation order by site").kind
    assert list(kinds) == ["above", "exact", "above", "exact"]


def test_the_real_remarks_of_spadeadam(data):
    for name, censored in (("LM-20180412.CSV", []), ("PL-20180610.cpg.csv", ["SPPL_5"])):
        result = read(data / f"spadeadam/peatdepths-spade-{name}", srid=27700, id="GIS_ID")
        assert list(result.rows.site[limits(result)]) == censored
