"""bis gives layers their sample numbers. The data is simulated."""

import pytest

import bis

PITS = """site,x,y,date,top,bottom,horizon,bulk_density (g/cm3)
A1,115000,460000,2026-03-02,0,25,Ap,1.2
A1,115000,460000,2026-03-02,25,,Cg,1.5
A2,116000,461000,2026-04-03,0,30,Ap,1.1
"""


@pytest.fixture
def dug(ws):
    ws.load(PITS, "--survey f", "profiles")
    return ws


def samples(ws):
    return ws.rows("select aliquot, site, observed_on::text, top_cm, bottom_cm from report.aliquot order by 1")


def test_each_horizon_gets_a_number_once_and_keeps_its_values(dug):
    assert "S-0001 to S-0003" in dug("samples number f --dry-run")
    assert samples(dug) == []
    assert "Revision 3: numbered 3 samples" in dug("samples number f")
    assert samples(dug) == [
        ("S-0001", "A1", "2026-03-02", 0, 25),
        ("S-0002", "A1", "2026-03-02", 25, None),
        ("S-0003", "A2", "2026-04-03", 0, 30),
    ]
    assert dug.value("select value from report.observation where aliquot = 'S-0002'") == 1.5
    assert "Nothing changed" in dug("samples number f")


def test_no_number_is_used_again_after_an_undo_or_in_another_survey(dug):
    dug("samples number f")
    dug("undo 3")
    assert dug.rows("select count(*), count(aliquot) from report.observation") == [(3, 0)]
    assert "S-0004 to S-0006" in dug("samples number f")
    dug.load(
        "site,x,y,top,bottom,aliquot,clay (%)\nB,115000,460000,0,5,s-9999,9\nB,115000,460000,5,9,,8\n", "--survey g"
    )
    assert "1 sample, S-10000" in dug("samples number g")


@pytest.mark.parametrize(
    ("narrowing", "layers"),
    [
        ("--on 2026-04", [("A2", 0)]),
        ("--site A1", [("A1", 0), ("A1", 25)]),
        ("--depth 0 30", [("A1", 0), ("A2", 0)]),
        ("--fixed-depth 5 15 --on 2026-03-02", [("A1", 5)]),
    ],
)
def test_the_layers_can_be_chosen(dug, narrowing, layers):
    dug(f"samples number f {narrowing}")
    assert [(site, top) for _, site, _, top, _ in samples(dug)] == layers


def test_sites_with_only_a_position_get_a_fixed_depth_and_a_date(ws):
    ws.load("site,x,y,outcome\nP1,115000,460000,sampled\nP2,115100,460000,refused\n", "--survey f")
    assert "--fixed-depth 0 30" in ws.refusal("samples number f")
    assert "--taken-on" in ws.refusal("samples number f --fixed-depth 0 30")
    with bis.connect(ws.url) as soil:
        change = soil.number_samples("f", prefix="Б26-", fixed_depth=(0, 30), taken_on="2026-03-02")
    assert (change.revision, list(change.rows.aliquot)) == (3, ["Б26-0001"])
    assert samples(ws) == [("Б26-0001", "P1", "2026-03-02", 0, 30)]


@pytest.mark.parametrize("prefix", ["", "0", "1E", "=A", "-", "Mar-", "SEPT", "oct-1-", "A B"])
def test_a_prefix_that_a_spreadsheet_would_alter_is_refused(dug, prefix):
    assert "spreadsheet" in dug.refusal(f"samples number f --prefix='{prefix}'")


def test_an_unknown_site_is_refused_with_the_nearest(dug):
    assert "Did you mean 'A1'" in dug.refusal("samples number f --site a1")


def test_a_surveyor_numbers_and_orders_and_a_reader_only_looks(logins):
    surveyor, reader = logins["surveyor"], logins["reader"]
    surveyor.load(PITS, "--survey f", "profiles")
    assert "may not" in reader.refusal("samples number f")
    surveyor("samples number f")
    surveyor("samples order f clay ph_kcl")
    surveyor("samples cancel f ph_kcl")
    assert list(reader.csv("samples waiting f").property) == ["clay"] * 3
    assert "3 samples" in reader("export aliquots order.csv --survey f")
