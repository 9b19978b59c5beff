import csv
import datetime
import io
import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bis.errors import BisError
from bis.formats import files
from bis.formats.read_options import ReadOptions
from bis.formats.standards import bro
from bis.formats.tables.delimited import encoding_of
from bis.formats.tables.table_files import read_table
from bis.formats.tables.table_writing import write_table

HEADER = ["id", "x", "y", "note"]
WORDS = st.text("abcÅé019 ,;\t\"'=+-@#.", min_size=1, max_size=8).map(str.strip).filter(bool)


def cells_of(table):
    return table.cells.to_numpy().tolist()


@given(
    st.lists(
        st.tuples(
            st.from_regex(r"[0-9A-Z]{1,4}", fullmatch=True),
            st.integers(0, 10**6).map(str),
            st.integers(0, 10**6).map(str),
            WORDS.filter(lambda word: word[0] not in "'="),
        ),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Peat probing, north; 2018\n\n", '# a 5" auger\n', "\n\n"]),
    st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
)
def test_however_a_table_is_saved_its_cells_read_back(
    tmp_path_factory, rows, separator, encoding, ending, above, quoting
):
    text, path = io.StringIO(), tmp_path_factory.getbasetemp() / "table.csv"
    csv.writer(text, delimiter=separator, lineterminator="\n", quoting=quoting).writerows([HEADER, *rows, [], [""] * 4])
    path.write_bytes((above + text.getvalue()).replace("\n", ending).encode(encoding))
    table = read_table(path, wanted=HEADER)
    assert (table.header, cells_of(table), table.broken) == (HEADER, [list(row) for row in rows], {})
    assert table.rows[0] == above.count("\n") + 2


@given(st.lists(WORDS, min_size=1, max_size=4), st.sampled_from([".csv", ".xlsx"]))
def test_any_text_survives_an_export(tmp_path_factory, words, suffix):
    path = tmp_path_factory.getbasetemp() / f"out{suffix}"
    write_table(pd.DataFrame({"n": 1, "id": words}), path, 28992)
    assert list(read_table(path, wanted=["n", "id"]).cells[1]) == words


@given(st.binary(max_size=60))
def test_any_bytes_are_a_table_or_a_refusal(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_bytes(b"id,x\n" + content)
    try:
        assert len(read_table(path)) > 0
    except BisError as error:
        assert "noise.csv" in str(error)


def test_a_text_that_is_not_unicode_is_read_with_a_note_and_a_named_encoding_wins(tmp_path):
    path = tmp_path / "sheet.csv"
    path.write_bytes("id,x\nŁódź,1\n".encode("cp1250"))
    (note,) = read_table(path).notes
    assert "read as Windows-1252" in note and note.remedy.options == ["encoding"]
    table = read_table(path, ReadOptions(encoding="cp1250"))
    assert (cells_of(table), table.notes) == ([["Łódź", "1"]], [])


def test_the_unit_of_a_heading_that_may_not_reach_a_column_is_doubtful(tmp_path):
    path = tmp_path / "sheet.csv"
    path.write_text(",,,g/kg,\nid,x,y,clay,sand\na,1,2,200,30\n")
    clay, sand = read_table(path, wanted=["id"]).titles[3:]
    assert (clay.text, clay.unit, clay.is_doubtful) == ("clay (g/kg)", "g/kg", False)
    assert (sand.text, sand.unit, sand.is_doubtful) == ("sand", "g/kg", True)


def test_a_formula_stays_text_in_a_spreadsheet(tmp_path):
    frame = pd.DataFrame({"site": ["=SUM(1)", "@x", "-5"], "depth": [-5.0, 1, 2]})
    for suffix in (".csv", ".xlsx"):
        write_table(frame, tmp_path / f"out{suffix}", 28992)
    assert (tmp_path / "out.csv").read_text().split() == ["site,depth", "'=SUM(1),-5.0", "'@x,1.0", "-5,2.0"]
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=SUM(1)", "s")


def test_a_workbooks_formats_errors_and_merged_cells_are_read_as_seen(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in (
        ["id", "clay", "date", "sum"],
        [7, 0.25, datetime.date(2018, 1, 1), "=1+1"],
        [None, 12.5, datetime.datetime(2018, 3, 4), "#DIV/0!"],
    ):
        sheet.append(row)
    sheet["A2"].number_format, sheet["B2"].number_format, sheet["C2"].number_format = "000", "0%", "mmm-yy"
    sheet.merge_cells("A2:A3")
    book.save(tmp_path / "book.xlsx")
    assert cells_of(read_table(tmp_path / "book.xlsx", wanted=["id"])) == [
        ["007", "25%", "2018-01", "=1+1"],
        ["007", "12.5", "2018-03-04", "#DIV/0!"],
    ]
    book.copy_worksheet(sheet)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(BisError) as raised:
        read_table(tmp_path / "book.xlsx", wanted=["id"])
    assert raised.value.remedy.options == ["sheet"]
    assert len(read_table(tmp_path / "book.xlsx", ReadOptions(sheet="DATA"))) == 2


def test_rows_out_of_line_are_faults(tmp_path):
    path = tmp_path / "sheet.csv"
    path.write_text("id,x,depth,note\n1,5,12,5,deep\n2,6,3,\n3,7,4\n")
    assert sorted(read_table(path).broken) == [0, 2]
    path.write_text('id,x,depth,note\n1,5,12,"open\n2,6,3,fine\n3,7,4,shut"\n')
    with pytest.raises(BisError, match="row 2.*quote"):
        read_table(path)


def test_limits_are_refused_before_the_work(tmp_path, monkeypatch):
    (tmp_path / "wide.csv").write_text(",".join(["a"] * 10_001) + "\n" + ",".join(["1"] * 10_001))
    with pytest.raises(BisError, match="limit is 10,000"):
        read_table(tmp_path / "wide.csv")
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", "0" * 3 * 2**20)
    with pytest.raises(BisError, match="limit is 1 MB"):
        files.check_readable(tmp_path / "packed.xlsx", 2**20)
    (tmp_path / "deep.xml").write_text("<a>" * 500 + "</a>" * 500)
    (tmp_path / "entity.xml").write_text('<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>')
    deep, entity = bro.read_bro([tmp_path / "deep.xml", tmp_path / "entity.xml"]).refused
    assert "deeper than 100" in deep
    assert "not plain" in entity


@pytest.mark.parametrize("name", ["a.xlsx", "a.xls", "a.gpkg", "a.shp", "a.geojson", "a.csv"])
def test_a_file_that_is_not_what_it_says_is_refused(tmp_path, name):
    (tmp_path / name).write_bytes(b"\x89PNG\0\0\1\2\3" * 9)
    with pytest.raises(BisError, match=name):
        read_table(tmp_path / name)


@given(
    st.lists(
        st.sampled_from(["a", "7", " 8 ", "", "#", "id", '"', '"q, r"', '"s""t"', '"u\nv"', 'w"x', '"y"z', "é", "a,b"]),
        min_size=8,
        max_size=8,
    ),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", '# a 5" auger\n\n']),
    st.sampled_from(["", "\n", "\n\n"]),
)
def test_a_large_file_read_at_once_is_the_same_as_row_by_row(tmp_path_factory, cells, ending, above, last):
    path = tmp_path_factory.getbasetemp() / "large.csv"
    lines = [",".join(HEADER), *["p,1,2,note"] * 220, ",".join(["q", "3", *cells[:2]]), ",".join(cells[4:])]
    path.write_bytes((above + "\n".join(lines) + last).replace("\n", ending).encode())

    def read(large):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("bis.formats.tables.delimited._LARGE_BYTES", large)
            try:
                table = read_table(path, wanted=HEADER)
            except BisError as error:
                return str(error)
        return cells_of(table), table.rows.tolist(), table.broken, table.notes

    assert read(0) == read(2**20)


def test_a_stray_cell_far_from_a_table_costs_no_memory_and_is_named(tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", "x", "y", "clay"], ["a", 1, 2, 20], ["b", 3, 4, 30]):
        book.active.append(row)
    book.active["CQ100000"] = "oops"
    book.save(tmp_path / "a.xlsx")
    tracemalloc.start()
    table = read_table(tmp_path / "a.xlsx", ReadOptions())
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert list(table.rows) == [2, 3]
    assert "row 100000" in " ".join(table.notes) and peak_bytes < 30e6


def test_the_empty_rows_below_a_table_are_never_read(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in (["id", "x", "y", "clay"], ["a", 1, 2, 20], ["b", 3, 4, 30]):
        book.active.append(row)
    for number in range(4, 2000):
        book.active.cell(number, 1).number_format = "0.0"
    book.save(tmp_path / "a.xlsx")
    sheet_type = type(openpyxl.load_workbook(tmp_path / "a.xlsx", read_only=True).active)
    iter_rows, rows_read = sheet_type.iter_rows, []

    def counting(sheet, **options):
        rows_read.append(len(rows := list(iter_rows(sheet, **options))))
        return iter(rows)

    monkeypatch.setattr(sheet_type, "iter_rows", counting)
    assert list(read_table(tmp_path / "a.xlsx", ReadOptions()).rows) == [2, 3]
    assert set(rows_read) == {3}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("₂\tглина\t°C\ty\r\n4862\t6484\t7069\t<0.5\r\n8425\t5286\t544\t5324\r\n", "utf-8"),
        ("Höhe;Ø;Ton %;C ‰;½\r\n4231;9429;5232;605;4935\r\nÅ;3818;1430;Å;8434\r\n", "cp1252"),
    ],
)
def test_a_short_sheet_full_of_symbols_is_decoded_as_it_was_written(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert (tmp_path / "a.csv").read_bytes().decode(encoding_of(tmp_path / "a.csv")) == text
