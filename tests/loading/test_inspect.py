"""`bis inspect` shows what a file holds, and the command that it prints loads that."""

import shutil

import openpyxl
import pytest
from conftest import SHARED, Workspace
from support.sheets import AT

CRS = {"dales": 27700, "spadeadam": 27700, "macedonia": 32634, "edgeroi": 28355, "cookfarm": 26911}
CRS |= {"middelkerke": 31370, "xuancheng": 32650}
SHEETS = sorted(str(path.relative_to(SHARED / "data")) for path in (SHARED / "data").glob("*/*.[cC][sS][vV]"))
REAL_FAULTS = {
    "binnenveld/boreholes.csv": "lies outside the area",
    "binnenveld/layers.csv": "lies outside the area",
    "macedonia/horizons.csv": "overlaps",
}
OBSERVATIONS = {
    "dales/peat_depth.csv": ("peat_thickness", 7956, 30),
    "cookfarm/cores.csv": ("organic_carbon", 4164, None),
    "spadeadam/peatdepths-spade-LM-20180412.CSV": ("peat_thickness", 214, None),
    "voorst/stratified.csv": ("organic_matter", 60, 66.35),
    "xuancheng/probability_sample.csv": ("organic_matter", 62, 13.443189),
    "limesoda/MG.44.csv": ("clay", 44, 22.5),
    "limesoda/SM.40.csv": ("organic_carbon", 40, 16.53),
    "edgeroi/horizons.csv": ("clay", 1881, 36),
}


def command_in(said):
    return said.splitlines()[-1].removeprefix("bis ")


@pytest.fixture
def nowhere(tmp_path, monkeypatch):
    """A folder without a database."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BIS_DATABASE_URL", raising=False)
    return Workspace(tmp_path, None)


@pytest.mark.parametrize("name", SHEETS or [None])
@pytest.mark.exhaustive
def test_every_shared_sheet_loads_by_the_printed_command_or_has_a_real_fault(workspace, data, name):
    first = (data / name).read_text()[:8]
    ws = workspace(int(first[3:]) if first.startswith('"x_') else CRS.get(name.partition("/")[0], 28992))
    said = Workspace(ws.folder, None)(f"inspect data/{name}")
    assert command_in(said) == command_in(ws(f"inspect data/{name}"))
    if name in REAL_FAULTS:
        assert REAL_FAULTS[name] in ws.refusal(command_in(said))
        return
    assert "Revision 2" in ws(command_in(said))
    if name in OBSERVATIONS:
        measured, count, among = OBSERVATIONS[name]
        values = ws.sql("select value from report.observation where property = %s", [measured]).value
        assert (len(values), among in (None, *values)) == (count, True)


@pytest.mark.parametrize(
    ("name", "options", "first_band"),
    [
        ("nirsoil/nirsoil.csv", "--kind absorbance", "nm:1100"),
        ("limesoda/O.32.csv", "--kind reflectance --percent", "nm:2631.579"),
    ],
)
@pytest.mark.exhaustive
def test_spectra_are_told_by_their_bands(ws, data, name, options, first_band):
    command = command_in(ws(f"inspect data/{name}"))
    assert options in command
    ws(f"{command} --name spectra")
    assert ws.table("spectra").filter(like="nm:").columns[0] == first_band


def test_it_shows_the_columns_and_the_rows_without_a_database(nowhere):
    nowhere.write(
        "lab's sheet.csv", "Plot;lat;lon;Date;Depth;OC (%);pH;note\nA1;52°09'N;5°23'E;May 2018;0-30;<0,1;6;x\n"
    )
    said = " ".join(nowhere('inspect "lab\'s sheet.csv"').split())
    for words in (
        "OC (%) organic_carbon %",
        "note not loaded",
        "2018-05 0 30 organic_carbon <1 g/kg",
        "in what pH was",
    ):
        assert words in said
    assert said.endswith(
        """points 'lab'"'"'s sheet.csv' --survey lab_s_sheet --id Plot --crs EPSG:4326"""
        " --value 'organic_carbon=OC (%)'"
    )
    assert [path.name for path in nowhere.folder.iterdir()] == ["lab's sheet.csv"]


def test_it_leaves_out_what_it_cannot_tell_and_shows_faults(nowhere):
    nowhere.write("a.csv", f"id,x,y,om,clay\na,{AT},7,12\nb,{AT},8,ND\n")
    said = nowhere("inspect a.csv")
    assert "--value organic_matter=om:% or --value organic_matter=om:g/kg" in said
    assert "row 3, column clay: 'ND' is below a detection limit" in said
    assert command_in(said) == "load points a.csv --survey a --value clay=clay"


def test_a_sheet_whose_layout_is_in_doubt_is_shown_with_the_question(nowhere):
    nowhere.write("a.csv", f"id,x,y,top,bottom,clay_0_30\na,{AT},0,25,12\n")
    said = nowhere("inspect a.csv")
    assert "refused as it stands. 'clay_0_30' names a depth range" in said
    assert command_in(said) == "load points a.csv --survey a --value clay=clay_0_30"


def test_it_joins_the_sheets_of_a_workbook_and_knows_the_databases_properties(ws):
    book = openpyxl.Workbook()
    for title, rows in {
        "Sites": [["Boring", "X", "Y"], ["b1", 200_000, 500_000]],
        "Layers": [["Boring", "From", "To", "Zn (ppm)"], ["b1", 0, 30, 40], ["b1", 30, 60, 20]],
    }.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("farm.xlsx")
    ws("property add zinc --unit mg/kg")
    ws(command_in(ws("inspect farm.xlsx")))
    assert ws.rows("select site, property, bottom_cm, value from report.observation order by 3") == [
        ("b1", "zinc", 30, 40),
        ("b1", "zinc", 60, 20),
    ]


@pytest.mark.parametrize("name", ["cookfarm/soil_units.gpkg", "cookfarm/dem.tif"])
def test_rasters_and_maps(workspace, data, name):
    ws = workspace(26911)
    shutil.copy(data / name, ws.folder)
    assert "Revision 2" in ws(command_in(ws(f"inspect {name.partition('/')[2]}")))
