"""Tables as R and pandas write them, and titles that become names."""

from pathlib import Path

import pytest
from support.sheets import AT, refusal

from bis.formats.read_options import ReadOptions
from bis.formats.tables.table_files import read_table
from bis.loading.inspection_results import name_for
from bis.store.products.product_versions import check_name


def table_of(folder, content):
    (folder / "table.csv").write_text(content)
    return read_table(folder / "table.csv", ReadOptions())


@pytest.mark.parametrize(
    "content",
    [
        '"","probe","thick"\n"1",5,1.2\n"2",6,NA\n',
        '"";"probe";"thick"\n"1";5;1,2\n"2";6;NA\n',
        '"probe" "thick"\n"1" 5 1.2\n"2" 6 NA\n',
        '"probe" "thick"\n"1" 5 1,2\n"2" 6 NA\n',
        '"probe","thick"\n"1",5,1\n"2",6,NA\n',
        "probe\tthick\n1\t5\t1.2\n2\t6\tNA\n",
        ",probe,thick\n0,5,1.2\n1,6,\n",
        "# a, b, c\n,probe,thick\n0,5,1.2\n,probe,thick\n1,6,1.4\n",
        "Probes of 2018\n\n,probe,thick\n0,5,1.2\n1,6,1.4\n",
    ],
)
def test_a_header_without_a_title_for_the_row_numbers(tmp_path, content):
    table = table_of(tmp_path, content)
    assert table.header == ["", "probe", "thick"] and list(table.cells[1]) == ["5", "6"]


@pytest.mark.parametrize(
    ("content", "header"),
    [
        ('"","code","name"\n"a","V","peat"\n"b","Z","sand"\n', ["row_name", "code", "name"]),
        ('"","400","500"\n"s1",0.1,0.2\n"s2",0.3,0.4\n', ["row_name", "400", "500"]),
        ('"","thick"\n"7",1.2\n"3",1.4\n', ["row", "thick"]),
        (",probe,thick\n,,m\n0,5,1.2\n1,6,1.4\n", ["", "probe", "thick (m)"]),
        (",probe,thick\n\n0,5,1.2\n1,6,1.4\n", ["", "probe", "thick"]),
        ("code,,thick\nV,a,1.2\nZ,b,1.4\n", ["code", "", "thick"]),
        ("code name thick\nV peat 1.2\nZ sand 1.4\n", ["code", "name", "thick"]),
        (",Texture,Acidity\ncode,clay,ph\nV,12,5\n", ["code", "clay", "ph"]),
        ("Farm,Smith\ncode,2015,2016\nV,12,5\nZ,3,4\n", ["code", "2015", "2016"]),
        ("soil name\ndeep peat\nloamy sand\n", ["soil name"]),
    ],
)
def test_other_headers_with_gaps(tmp_path, content, header):
    assert table_of(tmp_path, content).header == header


def test_a_split_decimal_does_not_shift_the_columns(tmp_path):
    assert "5 cells" in refusal(tmp_path, f"id,x,y,clay\n1,{AT},12,5\n2,{AT},14,5\n")
    assert "5 cells" in refusal(tmp_path, f'"id","x","y","clay"\n"a",{AT},12,5\n"b",{AT},14,5\n')


def test_na_is_no_value_only_in_a_table_from_r(ws):
    ws.write("from_r.csv", '"","code","country"\n"1","V",NA\n')
    ws.write("typed.csv", "code,country\nV,NA\n")
    assert "column 1" in ws("load table from_r.csv --name from_r")
    ws("load table typed.csv --name typed")
    assert ws.table("from_r").country.isna().all() and list(ws.table("typed").country) == ["NA"]


def test_files_in_any_script_get_names_of_their_own():
    stems = ["почвы", "рельеф", "土壤", "地形", "ดิน", "ดัน", "2018", "x" * 40 + "1", "x" * 40 + "2"]
    names = [check_name(name_for(Path(f"{stem}.csv")), "product") for stem in stems]
    assert len(set(names)) == len(stems) and names[0] == "почвы"


def test_two_columns_cannot_be_one_label(tmp_path):
    content = f"id,x,y,Почва,Угодье\na,{AT},торф,луг\n"
    assert "both be the label" in refusal(tmp_path, content, label=["label=Почва", "label=Угодье"])
