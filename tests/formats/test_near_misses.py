"""Cells and titles that are easily taken for something else."""

import pytest
from support.sheets import AT, read

from bis.errors import BisError
from bis.formats.sensors.sensor_files import read_track
from bis.formats.sheets.mapping import Mapping


@pytest.mark.parametrize(
    ("text", "depths"),
    [("7.5-15", (7.5, 15)), ("2.5 - 5", (2.5, 5)), ("5-7.5", (5, 7.5)), ("1-1.5 m", (100, 150)), ("10.05.21", (5, 10))],
)
def test_a_depth_range_with_a_decimal_point_is_no_date(tmp_path, text, depths):
    stored = read(tmp_path, f"id,x,y,depth,clay\na,{AT},{text},20\n", depth="depth")
    assert stored.layers == [(*depths, 20)]


@pytest.mark.parametrize("title", ["not detected", "undetected", "non-detect"])
def test_yes_under_not_detected_makes_a_limit(tmp_path, title):
    stored = read(tmp_path, f"id,x,y,clay,{title}\na,{AT},2,yes\nb,{AT},20,no\n", qualifier_column=title)
    assert stored.values == [-2, 20]


def test_two_channels_of_one_name_are_refused(tmp_path):
    (path := tmp_path / "track.csv").write_text(f"x,y,EC 0.5,EC 0-5\n{AT},10,20\n")
    with pytest.raises(BisError, match="Several channels would be named EC_0_5"):
        read_track(path, Mapping(), [], 28992)


def test_a_range_is_no_share_and_no_column_of_a_table_is_lost(ws):
    rows = "".join(f"a,200000,500000,0,30,{name},{share},10\n" for name, share in (("B", "40-60"), ("C", "60")))
    ws.write("parts.csv", "id,x,y,top,bottom,designation,share,clay\n" + rows)
    assert "is not a share" in ws.refusal("load profiles parts.csv --survey s")
    ws.write("codes.csv", "Old code,old_code\na,b\n")
    assert "Rename" in ws.refusal("load table codes.csv --name codes")
