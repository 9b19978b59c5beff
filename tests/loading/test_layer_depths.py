"""Depths that count downwards, depths by name, and rows that are no horizon."""

import pytest
from support.sheets import AT, read, refusal

SOIL = [(0, 10, 11), (10, 30, 12)]


def layers(*depths, titles="top,bottom"):
    rows = (f"a,{AT},{depth},{11 + number}\n" for number, depth in enumerate(depths))
    return f"id,x,y,{titles},clay\n" + "".join(rows)


@pytest.mark.parametrize(
    ("content", "right"),
    [
        (layers("0,-10", "-10,-30"), SOIL),
        (layers("0,-0.1", "-0.1,-0.3", titles="top (m),bottom (m)"), SOIL),
        (layers("0,-10", "-10,<-30"), SOIL),
        (layers("0,-10", "-10,"), [(0, 10, 11), (10, None, 12)]),
        (layers("-30,-60"), [(30, 60, 11)]),
        (layers("4,0", "0,-10"), [(-4, 0, 11), (0, 10, 12)]),
        (layers("0--10", "-10 to -30", titles="depth"), SOIL),
        (layers("0-(-10)", "-10 - -30 cm", titles="depth"), SOIL),
        (layers("+4-0", "0 to -10", titles="depth"), [(-4, 0, 11), (0, 10, 12)]),
    ],
)
def test_depths_that_count_downwards(tmp_path, content, right):
    result = read(tmp_path, content, profiles=True)
    assert result.layers == right and "count downwards" in result.said


def test_single_depths_that_count_downwards(tmp_path):
    assert read(tmp_path, layers(-5, -30, titles="z"), depth="z").layers == [(5, 5, 11), (30, 30, 12)]
    assert "--negative-depths" in refusal(tmp_path, layers(-4, -2, titles="z"), depth="z")


@pytest.mark.parametrize(
    "content", [layers("-10,0", "-30,-10"), layers("-30,-10", "-10,0"), layers("-10-0", "-30--10", titles="depth")]
)
def test_a_soil_with_its_ends_swapped_is_not_litter(tmp_path, content):
    assert "--negative-depths soil" in refusal(tmp_path, content)
    assert [layer[:2] for layer in read(tmp_path, content, negative_depths="soil").layers] == [(0, 10), (10, 30)]
    assert [layer[:2] for layer in read(tmp_path, content, negative_depths="litter").layers] == [(-30, -10), (-10, 0)]


def test_swapped_options_are_noticed_by_the_titles(tmp_path):
    assert "other way round" in refusal(tmp_path, layers("0,-10", titles="Upper,Lower"), top="Lower", bottom="Upper")
    assert "lies above the top" in refusal(tmp_path, layers("-5,0", "0,30"), top="bottom", bottom="top")


def test_true_litter_loads(tmp_path):
    assert read(tmp_path, layers("-8,-3", "-3,0")).layers == [(-8, -3, 11), (-3, 0, 12)]
    thick = layers("-30,-20,Oi", "-20,0,Oa", titles="top,bottom,designation")
    assert read(tmp_path, thick, profiles=True).layers == [(-30, -20, 11), (-20, 0, 12)]


def test_heights_and_a_stray_sign_are_refused(tmp_path):
    heights = f"id,x,y,top,bottom,clay\na,{AT},-120,-150,11\nb,200100,500000,-95,-130,12\n"
    assert "heights" in refusal(tmp_path, heights)
    assert "row 4" in refusal(tmp_path, layers("0,-10", "-10,-30", "-30,20"))


@pytest.mark.parametrize("title", ["Depth", "Layer", "part"])
@pytest.mark.parametrize("profiles", [False, True])
def test_depths_by_name(tmp_path, title, profiles):
    content = layers("Topsoil", "subsoil", titles=title)
    message = refusal(tmp_path, content, profiles=profiles)
    assert "--depth-name Topsoil=TOP-BOTTOM --depth-name subsoil=TOP-BOTTOM" in message and "replicates" not in message
    assert read(tmp_path, content, profiles, depth_name=["topsoil=0-10", "Subsoil=0.1-0.3 m"]).layers == SOIL


def test_names_among_ranges_and_names_that_are_not_there(tmp_path):
    assert read(tmp_path, layers("A", "10-30", titles="depth"), depth_name="A=0-10").layers == SOIL
    assert "No column" in refusal(tmp_path, layers("A", "B", titles="part"), depth_name="C=0-10")
    assert "--depth-name Topsoil=" in read(tmp_path, layers("Topsoil", titles="depth")).said


def test_a_marker_is_left_out_and_counted(tmp_path):
    content = f"id,x,y,top,bottom,clay,designation\na,{AT},0,10,11,A\n,,,10,10,NA,feldspar\n,,,10,30,12,B\n"
    result = read(tmp_path, content, profiles=True)
    assert result.layers == SOIL and len(result.horizons) == 2
    assert "1 row with no thickness and no value (3)" in result.said
    assert "no thickness" in refusal(tmp_path, content.replace("NA", "9"), profiles=True)
    assert "the top is missing" in refusal(tmp_path, content.replace("10,10,", ",,"), profiles=True)


@pytest.mark.parametrize("profiles", [False, True])
def test_points_that_were_not_sampled_need_no_depths(tmp_path, profiles):
    rows = f"a,{AT},sampled,0,10,11\na,{AT},,10,30,12\nb,200100,500000,refused,,,\nc,200200,500000,not soil,,,\n"
    result = read(tmp_path, "id,x,y,outcome,top,bottom,clay\n" + rows, profiles)
    assert result.layers == SOIL and list(result.sites.outcome) == ["sampled", "refused", "not soil"]


@pytest.mark.parametrize("plan", ["", "--plan plan"])
def test_a_field_sheet_of_two_layers_with_a_refused_point(ws, plan):
    area = "POLYGON ((200000 500000, 201000 500000, 201000 501000, 200000 500000))"
    ws.run(f'name = "plan"\nmethod = "sample"\nalgorithm = "simple_random"\ncount = 3\narea = "{area}"\n')
    points = ws.table("plan/points").query("not is_spare")[["site", "x", "y", "is_spare"]].iloc[[0, 0, 1, 2]]
    found = {"top_cm": [0, 10, None, None], "bottom_cm": [10, 30, None, None], "clay": [11, None, None, None]}
    ws.write("sheet.csv", points.assign(outcome=["sampled", "", "refused", "not soil"], **found).to_csv(index=False))
    ws(f"load profiles sheet.csv --survey s {plan}")
    assert ws.rows("select top_cm, bottom_cm from report.horizon order by 1") == [(0, 10), (10, 30)]
    assert ws.rows("select outcome from report.site order by 1") == [("not soil",), ("refused",), ("sampled",)]
