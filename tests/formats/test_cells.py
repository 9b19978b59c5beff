import datetime
import math

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bis.formats.cells.cell_faults import CellError
from bis.formats.cells.dates import parse_date, parse_dates
from bis.formats.cells.numbers import (
    Marks,
    evidence_in,
    marks_for,
    parse_bounds,
    parse_column,
    split_cell_unit,
)
from bis.formats.read_options import ReadOptions
from bis.messages import COMMAND_LINE
from bis.soil import units

INF = math.inf
NUMBERS = st.decimals(-900, 1e7, places=2).map(float)


def why_unreadable(parse, *arguments):
    with pytest.raises(CellError) as raised:
        parse(*arguments)
    return (raised.value.cause + " " + raised.value.remedy).said(COMMAND_LINE)


def column(texts, separator=",", decimal=None):
    cells = pd.Series(texts, dtype="str")
    shown = evidence_in([cells])
    return parse_column(cells, marks_for(shown, shown, separator, decimal))


@pytest.mark.parametrize(
    ("text", "bounds"),
    [
        ("12,5", (12.5, 12.5)),
        (".5", (0.5, 0.5)),
        ("1e-3", (0.001, 0.001)),
        ("1.2E+02", (120, 120)),
        ("−4", (-4, -4)),
        ("40-80", (40, 80)),
        ("40 – 80", (40, 80)),
        ("-10--5", (-10, -5)),
        ("0,5 to 1,5", (0.5, 1.5)),
        ("05-10", (5, 10)),
        (">120", (120, INF)),
        ("≥ 120", (120, INF)),
        ("120+", (120, INF)),
        ("<0.5", (-INF, 0.5)),
        ("12 cm", (12, 12)),
        ("1 234,5", (1234.5, 1234.5)),
        ("1,234.5", (1234.5, 1234.5)),
        ("1.234.567", (1234567, 1234567)),
        ("0,123", (0.123, 0.123)),
        ("ND (<0.05)", (-INF, 0.05)),
        ("<LOD (0.05)", (-INF, 0.05)),
        ("<0.05 (LOQ)", (-INF, 0.05)),
        ("0.05 U", (-INF, 0.05)),
        ("ND (<.05)", (-INF, 0.05)),
        ("<,05 (LOQ)", (-INF, 0.05)),
        ("n.d.0.05", (-INF, 0.05)),
        ("0.5-1", (0.5, 1)),
        ("2-2.5", (2, 2.5)),
        ("40 cm - 80 cm", (40, 80)),
    ],
)
def test_spellings_of_a_value(text, bounds):
    assert parse_bounds(split_cell_unit(text)[0], Marks()) == bounds


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("05-Oct", "into a date"),
        ("2018-10-05", "into a date"),
        ("5.10.2018", "into a date"),
        ("5.10-2018", "into a date"),
        ("Oct-40", "into a date"),
        ("80-40", "reversed"),
        ("1,234", "--decimal"),
        ("12 g/kgs", "the nearest is g/kg"),
        ("deep", "--missing"),
        ("1,23,4", "not a number"),
        ("inf", "not a number"),
        ("1e999", "too large"),
        ("1_000", "not a number"),
        ("12 5", "not a number"),
        ("=A1", "formula"),
    ],
)
def test_what_is_not_guessed(text, remedy):
    assert remedy in why_unreadable(parse_bounds, text, Marks())


@pytest.mark.parametrize(
    ("texts", "separator", "decimal", "first"),
    [
        (["1,234", "2,5"], ";", None, 1.234),
        (["1,234", "2,500.5"], ",", None, 1234),
        (["1.234", "7"], ",", None, 1.234),
        (["1.234", "2.500,5"], ";", None, 1234),
        (["1,234"], ",", ".", 1234),
        (["1.234"], ";", ",", 1234),
        (["1.234", "2.5"], ";", None, 1.234),
        (["1.234", "2,5"], ";", None, None),
        (["1.234"], ";", None, None),
        (["1,234", "2.5"], ",", None, None),
    ],
)
def test_other_cells_settle_a_mark_or_it_is_refused(texts, separator, decimal, first):
    parsed = column(texts, separator, decimal)
    assert parsed.low[0] == first if first else "decimal" in parsed.faults[0].remedy.options


@given(
    st.lists(
        st.tuples(NUMBERS, NUMBERS, st.sampled_from(["{0}", ">{0}", "<{0}", "{0}-{1}", "{0} to {1}"])), min_size=1
    ),
    st.sampled_from(".,"),
)
def test_any_column_reads_back(rows, mark):
    rows = [(*sorted(pair), form) for *pair, form in rows]
    parsed = column([form.format(f"{low:.2f}", f"{high:.2f}").replace(".", mark) for low, high, form in rows], ";")
    wanted = [
        {"{0}": (low, low), ">{0}": (low, INF), "<{0}": (-INF, low)}.get(form, (low, high)) for low, high, form in rows
    ]
    assert list(zip(parsed.low, parsed.high, strict=True)) == wanted


@given(st.text("0123456789.,-+<>eE '/:Oct²٣", max_size=12) | st.text(max_size=8))
@pytest.mark.exhaustive
def test_any_text_is_a_value_or_empty_or_a_fault(text):
    parsed, dates = column([text]), parse_dates(pd.Series([text], dtype="str"), ReadOptions())
    assert parsed.low[0] <= parsed.high[0] or parsed.faults or text in ("", "NA", "na", "nan")
    assert not pd.isna(dates.days[0]) or dates.faults or text in ("", "NA", "na", "nan")


@given(
    st.dates(datetime.date(1850, 1, 1), datetime.date(2025, 1, 1)),
    st.sampled_from(
        [
            "%Y-%m-%d",
            "%Y/%m/%d",
            "%Y%m%d",
            "%d.%m.%Y",
            "%d %B %Y",
            "%b %d, %Y",
            "%d-%b-%Y",
            "%Y-%m-%dT10:30:00Z",
            "%A, %d %B %Y",
            "%Y-%m-%d 00:00:00",
        ]
    ),
)
def test_any_unambiguous_date_reads_back(day, form):
    assert parse_date(day.strftime(form)) == (day, "day")


def test_dates_keep_their_precision_and_doubt_is_refused():
    assert (
        parse_date("Jan 2018") == parse_date("2018-01") == parse_date("01/2018") == (datetime.date(2018, 1, 1), "month")
    )
    assert parse_date("1982") == (datetime.date(1982, 1, 1), "year")
    assert parse_date("03/04/2018", "mdy")[0] == parse_date("4-Mar-18", None, 2000)[0] == datetime.date(2018, 3, 4)
    for text, remedy in (
        ("03/04/2018", "--date-order"),
        ("4-Mar-18", "--century"),
        ("43378", "day number"),
        ("2018-02-30", "calendar"),
        ("2999", "future"),
    ):
        assert remedy in why_unreadable(parse_date, text)
    assert (
        str(parse_dates(pd.Series(["03/04/2018", "13/04/2018"], dtype="str"), ReadOptions()).days[0])[:10]
        == "2018-04-03"
    )


@pytest.mark.parametrize(
    ("unit", "target", "factor"),
    [
        ("%", "g/kg", 10),
        ("mg/kg", "g/kg", 0.001),
        ("ppm", "mg/kg", 1),
        ("kg/m3", "g/cm3", 0.001),
        ("g cm-3", "g/cm3", 1),
        ("Mg/m³", "g/cm3", 1),
        ("meq/100g", "cmol/kg", 1),
        ("mmol(+)/kg", "cmol/kg", 0.1),
        ("m", "cm", 100),
        ("in", "cm", 2.54),
        ("kg/m2", "t/ha", 10),
        ("dS/m", "mS/m", 100),
        ("%", "cm3/cm3", 0.01),
        ("mg/kg", "mmol/kg", None),
        ("cm", "g/kg", None),
        ("spoons", "cm", None),
        ("9**9**9", "cm", None),
    ],
)
def test_unit_factors(unit, target, factor):
    assert units.factor(unit, target) == factor
