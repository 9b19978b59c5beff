"""Files in other people's layouts, loaded by the command that `bis inspect` prints."""

from dataclasses import replace

import pytest

from benchmarks.layouts.collection import all_layouts
from benchmarks.layouts.columns import BOTTOM, PERCENT, TOP, Date, Depth, Id, Position, Value, X, Y
from benchmarks.layouts.comparison import Difference, Harm
from benchmarks.layouts.layout import Layout, Table
from benchmarks.layouts.soils import Fieldwork
from benchmarks.layouts.trial import Outcome, is_raised, outcome_of, try_layout

NEED_A_PERSON = {
    "afsis_reference",
    "agrosavia",
    "australia_federator",
    "china_cern",
    "forest_inventory",
    "france_rmqs",
    "induction_logger",
    "louisiana_marshes",
    "neon_cores",
    "neon_megapit",
    "po_delta",
    "raca",
    "upland_forests",
    "usgs_geochemistry",
    "ward",
    "wise",
}
"""These are refused, or leave something to a question. All the others load right."""
PLAIN_COLUMNS = {
    "site": Id("s{site}"),
    "x": X,
    "y": Y,
    "date": Date("{day}"),
    "top (cm)": TOP,
    "bottom (cm)": BOTTOM,
    "organic_carbon (%)": Value("organic_carbon", 2, PERCENT),
}
PLAIN = Layout("plain", "Our own", "profiles", Fieldwork((155_000, 463_000), 28992, sites=3, crs=28992), [])


@pytest.mark.exhaustive
@pytest.mark.parametrize("layout", all_layouts(), ids=lambda layout: layout.name)
def test_no_layout_is_misread_in_silence_and_those_that_load_right_stay_so(databases, layout):
    with databases(layout.fieldwork.srid) as url:
        trial = try_layout(layout, url)
    allowed = set(Outcome) - {Outcome.SILENT, Outcome.ASKED} if layout.name in NEED_A_PERSON else {Outcome.RIGHT}
    assert trial.outcome in allowed, f"{trial.transcript}\n{list(trial.differences)[:5]}"
    assert "crashed" not in trial.refusal


@pytest.mark.parametrize(
    ("changed_columns", "outcome", "subjects"),
    [
        ({}, Outcome.RIGHT, set()),
        ({"organic_carbon (%)": Value("organic_carbon")}, Outcome.SILENT, {"organic_carbon"}),
        ({"bottom (cm)": Depth(lambda row: f"{row.bottom - 1}")}, Outcome.SILENT, {"depth"}),
        ({"date": Date("{day:%Y}")}, Outcome.SILENT, {"date"}),
        ({"site": "site{site}", "q": Id("p{site}")}, Outcome.SILENT, {"id"}),
        ({"x": Position(lambda row: f"{row.x + 10}")}, Outcome.SILENT, {"position"}),
        ({"q": Value("clay")}, Outcome.INCOMPLETE, {"clay"}),
        ({"q": Value("clay"), **dict.fromkeys(["qa", "qb", "qc", "qd"], "1.5")}, Outcome.UNASKED, {"clay"}),
    ],
)
def test_a_file_that_belies_its_truth_is_found_out(ws, changed_columns, outcome, subjects):
    trial = try_layout(replace(PLAIN, tables=[Table("plain.csv", PLAIN_COLUMNS | changed_columns)]), ws.url)
    assert (trial.outcome, {difference.subject for difference in trial.differences}) == (outcome, subjects)


def test_only_a_question_on_the_column_itself_excuses_a_false_value():
    false_carbon = Difference(Harm.FALSE, "organic_carbon", "", ("OC",))
    assert is_raised(false_carbon, ["'OC' states no unit."])
    assert not is_raised(false_carbon, ["'OC (20-30 cm) x' is empty.", "'TOC' states no unit.", "--value c=OC_2"])
    assert outcome_of({false_carbon: True}) is Outcome.ASKED
    assert outcome_of({replace(false_carbon, harm=Harm.DROPPED): True}) is Outcome.INCOMPLETE
