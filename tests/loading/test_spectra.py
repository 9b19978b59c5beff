"""Loading spectra as instruments give them."""

import io

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from bis.formats.read_options import ReadOptions
from bis.formats.sensors.number_blocks import read_block
from bis.formats.tables.columns import Columns
from bis.formats.tables.faults import Ledger
from bis.formats.tables.table_files import read_table

PERCENT = "--name s --kind reflectance --percent"
ROWS = "a,10.5,20,40\nb,11,21,41.25\n"


def refusal(ws, text, options=PERCENT):
    ws.write("bad.csv", text)
    return " ".join(ws.refusal(f"load spectra bad.csv {options}").split())


@pytest.mark.parametrize(
    ("text", "option"),
    [
        ("id,wn_4000,wn_2000.0,wn_500\n" + ROWS, ""),
        ("id,4000 CM-1,2000 (cm-1),500cm⁻¹\n" + ROWS, ""),
        ("id,wl_2500,wl_5000,wl_20000\n" + ROWS, ""),
        ("id,4000,2000,500\n" + ROWS, "--wavenumbers"),
        ("id,X4000,X2000,X500\n" + ROWS, "--wavenumbers"),
        ("id,4.000e+03,2.000e+03,5.000e+02\n" + ROWS, "--wavenumbers"),
        ("id;wn_500;wn_2000,0;wn_4000\na;40;20;10,5\nb;41,25;21;11\n", ""),
        ("id,wn_4000,wn_2000,wn_500\na,10.5%,20 %,40%\nb,1.1E+01,21,41.25\n", ""),
    ],
)
def test_one_spectrum_in_many_spellings(ws, text, option):
    assert "Warning" not in ws.load(text, f"{PERCENT} {option}", "spectra")
    spectra = ws.table("s")
    assert list(spectra.columns) == ["sample", "nm:2500", "nm:5000", "nm:20000"]
    assert spectra.iloc[:, 1:].to_numpy() == approx(np.array([[0.105, 0.2, 0.4], [0.11, 0.21, 0.4125]]))


@pytest.mark.parametrize(
    ("titles", "kind", "remedy"),
    [
        ("1800,1200,600", "reflectance --percent", "--wavenumbers"),
        ("4000,8000,12000", "reflectance --percent", "--wavenumbers"),
        ("400,410,420", "absorbance", "--kind reflectance --percent"),
    ],
)
def test_a_doubtful_unit_is_refused(ws, titles, kind, remedy):
    ws.write("scans.csv", f"id,{titles}\n{ROWS}")
    assert remedy in " ".join(ws.refusal(f"load spectra scans.csv --name s --kind {kind}").split())


def test_bands_beyond_the_near_infrared_can_be_wavelengths(ws):
    ws.load(f"id,4000,8000,12000\n{ROWS}", f"{PERCENT} --wavelengths", "spectra")
    assert list(ws.table("s").columns) == ["sample", "nm:4000", "nm:8000", "nm:12000"]


def test_a_band_with_a_mistyped_title_is_named(ws):
    assert "41O" in ws.load("id,400,41O,420,430\na,5,6,7,8\n", PERCENT, "spectra")


def test_what_would_give_wrong_numbers_is_refused(ws):
    assert "row 3: the spectrum is nowhere above 1%" in refusal(ws, "id,400,410,420\na,5,6,7\nb,0.05,0.06,0.07\n")
    assert "up to 100%" in refusal(ws, "id,400,410,420\na,5,101,7\n")
    assert "add --percent" in refusal(ws, "id,400,410,420\n" + ROWS, "--name s --kind reflectance")
    assert "wn_4000, wn_4000.0" in refusal(ws, "id,wn_4000,wn_4000.0,wn_500\n" + ROWS)
    assert "both a wavelength and" in refusal(ws, "id,wn_400nm,wn_410nm,wn_420nm\n" + ROWS)
    assert "Leave out --wavenumbers" in refusal(ws, "id,wl_400,wl_410,wl_420\n" + ROWS, f"{PERCENT} --wavenumbers")
    assert "--decimal" in refusal(ws, "id;400;410;420\na;10.500;20.125;40.250\n")
    assert "is empty" in refusal(ws, "id,400,410,420\na,5,,7\n")


def test_inspect_proposes_wavenumbers(ws):
    ws.write("mir.csv", pd.DataFrame(np.full((3, 35), 20.5), columns=range(4000, 500, -100)))
    assert "--percent --wavenumbers" in " ".join(ws("inspect mir.csv").split())


@pytest.mark.parametrize("first", ["0.5", "0,5", "5", "1,234.5"])
@pytest.mark.parametrize("options", [ReadOptions(), ReadOptions(decimal=",", missing=("7", "x"))])
def test_a_block_is_read_as_its_columns_are_one_by_one(tmp_path, first, options):
    cells = [first, "1.234", "1,234", "2.5", "2,5", "1e-3", "1e999", "-0", "", "NA", "x", "7.0", "-9999", "<1", "3 cm"]
    rows = [[f"c{number}" for number in range(len(cells))], cells, ["2"] * len(cells)]
    (tmp_path / "t.csv").write_text("\n".join(";".join(row) for row in rows))
    table = read_table(tmp_path / "t.csv", wanted=["c0"])
    together, alone = (Columns(Ledger([table]), 0, options, [0]) for _ in range(2))
    expected = np.column_stack([alone.numbers(index) for index in range(len(cells))])
    np.testing.assert_array_equal(read_block(together, range(len(cells))), expected)
    assert together.ledger.faults() == alone.ledger.faults()


def test_wide_spectra_come_back_from_several_blocks_and_from_those_of_version_1(ws, monkeypatch):
    monkeypatch.setattr("bis.store.products.tabular._BLOCK_CELLS", 1000)
    values = np.random.default_rng(0).uniform(0, 2, (8, 300)).round(6)
    rows = pd.DataFrame(values, columns=range(400, 700)).assign(farm=[""] * 4 + [" Brook "] * 4)
    ws.load(rows, "--name s --kind absorbance --label farm=farm", "spectra")
    spectra = ws.table("s")
    assert np.array_equal(spectra.filter(like="nm:"), values)
    assert list(spectra.farm.fillna("none")) == ["none"] * 4 + ["Brook"] * 4
    blocks = ws.rows("select data from bis.product_block order by position")
    assert [pd.read_parquet(io.BytesIO(data)).shape for (data,) in blocks] == [(3, 3), (3, 3), (2, 3)]

    def store_columns(database, version_id, frame, kind):
        database.execute(
            "INSERT INTO bis.product_block VALUES (%s, 0, %b)", [version_id, frame.to_parquet(index=False)]
        )

    monkeypatch.setattr("bis.store.products.tabular._store_blocks", store_columns)
    ws.load(rows, "--name old --kind absorbance --label farm=farm", "spectra")
    pd.testing.assert_frame_equal(ws.table("old"), spectra)
