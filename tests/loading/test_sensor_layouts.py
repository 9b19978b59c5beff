"""Made-up spectra and tracks in the layouts of real libraries and instruments."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support.opus_files import opus_bytes

from bis.errors import BisError
from bis.formats.sensors.band_titles import likely_band_sets
from bis.formats.sensors.band_units import judged_unit
from bis.formats.sensors.sensor_files import read_track
from bis.formats.sensors.sensor_options import SpectraOptions
from bis.formats.sensors.spectra_files import read_spectra, spectra_table_of
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.table import Table
from bis.soil.catalogue import BUILT_IN

BANDS, CELLS = "400,500,600", "0.1,0.2,0.3"
TOWER = approx([155_000, 463_000], abs=3)


def said(notes):
    return " ".join(str(note) for note in notes)


def spectra_in(path, mapping=None, **options):
    mapping = mapping or Mapping()
    spectra = read_spectra(spectra_table_of(path, mapping), mapping, SpectraOptions(**options), BUILT_IN)
    spectra.reader.ledger.refuse_if_any()
    return spectra.frame, said(spectra.reader.table.notes)


def read(tmp_path, text, mapping=None, **options):
    (tmp_path / "scans.csv").write_text(text)
    return spectra_in(tmp_path / "scans.csv", mapping, **options)


def by_inspect(ws, name):
    """Run the command that is printed for a file, and give the table that it stores."""
    ws(ws(f"inspect {name}").strip().splitlines()[-1].removeprefix("bis ") + " --name loaded")
    return ws.table("loaded")


@pytest.mark.parametrize(
    "title", ["id", "sample", "sample_id", "id.layer", "id.layer_uuid_txt", "SSN", "PIDN", "File", "Sample Name", '""']
)
@pytest.mark.parametrize("ids", [["s1.asd", "s2.asd"], ["1", "2"]])
def test_the_ids_of_spectra_are_kept(tmp_path, title, ids):
    frame, _ = read(tmp_path, f"{title},{BANDS}\n" + "".join(f"{sample},{CELLS}\n" for sample in ids))
    assert list(frame["sample"]) == ids


def test_further_ids_become_labels_and_other_columns_are_named(tmp_path):
    rows = f'"",sample_id,site,moisture,{BANDS}\n1,a,p,4.5,{CELLS}\n2,b,p,5.5,{CELLS}\n'
    frame, notes = read(tmp_path, rows)
    assert frame.iloc[:, :-3].to_dict("list") == {
        "sample": ["a", "b"],
        "column_1": ["1", "2"],
        "site_in_file": ["p"] * 2,
    }
    assert "Columns not loaded: moisture." in notes


def test_the_layers_of_one_profile_are_not_taken_for_scans_of_one_sample(tmp_path):
    frame, _ = read(tmp_path, f"profile_id,depth,File,{BANDS}\np,10,a b.asd,{CELLS}\np,20,a c.asd,{CELLS}\n")
    assert (list(frame["sample"]), list(frame.profile_id)) == (["a b.asd", "a c.asd"], ["p", "p"])


def test_a_number_within_each_site_names_no_sample_but_a_layers_id_does(tmp_path):
    frame, _ = read(tmp_path, f"site,sample_no,{BANDS}\n" + "".join(f"{at},{CELLS}\n" for at in ("p,1", "p,2", "q,1")))
    assert (frame["sample"].is_unique, list(frame.sample_no)) == (True, ["1", "2", "1"])
    frame, _ = read(tmp_path, f"scan_no,id.layer_uuid_txt,{BANDS}\n1,a,{CELLS}\n2,a,{CELLS}\n1,b,{CELLS}\n")
    assert list(frame["sample"]) == ["a", "a", "b"]


def test_a_mean_spectrum_at_the_foot_is_no_sample(tmp_path):
    frame, notes = read(tmp_path, f"id,{BANDS}\na,{CELLS}\nb,{CELLS}\nMean,{CELLS}\n")
    assert (list(frame["sample"]), "(Mean)" in notes) == (["a", "b"], True)


def test_spectra_without_ids_are_numbered_by_line_and_say_so(tmp_path):
    frame, notes = read(tmp_path, f"clay,{BANDS}\n12,{CELLS}\n14,{CELLS}\n")
    assert (list(frame["sample"]), "the number of its line" in notes) == (["2", "3"], True)


def test_repeated_scans_share_an_id_unless_their_lab_values_differ(tmp_path):
    rows = f"sample_id,clay,{BANDS}\na,12,{CELLS}\nb,14,{CELLS}\na,{{}},{CELLS}\n"
    frame, notes = read(tmp_path, rows.format(12), Mapping(value=("clay=clay:%",)))
    assert (list(frame["sample"]), "3 spectra have 2 ids" in notes) == (["a", "b", "a"], True)
    with pytest.raises(BisError, match="row 4.*earlier spectrum with other lab values"):
        read(tmp_path, rows.format(30), Mapping(value=("clay=clay:%",)))


def test_the_lab_is_sent_a_sample_once_however_often_it_was_scanned(ws):
    rows = pd.DataFrame(np.random.default_rng(0).uniform(0.2, 0.6, (8, 20)), columns=range(400, 600, 10))
    ws.load(rows.assign(sample_id=list("aabbccdd")), "--name s --kind reflectance", "spectra")
    ws.write("lab.toml", 'name = "lab"\nmethod = "lab_selection"\nspectra = "s"\ncount = 4\ncomponents = 2\n')
    ws("run lab.toml")
    assert sorted(ws.table("lab/samples")["sample"]) == list("abcd")


@pytest.mark.parametrize(
    "pattern", ["scan_visnir.{}_ref", "X{}", "spc.{}", "wl_{}nm", "R{} (nm)", "ASD2_{}", "Reflectance at {} nm", "{}_R"]
)
def test_bands_share_a_prefix_and_a_suffix(tmp_path, pattern):
    titles = ",".join(pattern.format(number) for number in (400, 400.5, 401))
    frame, _ = read(tmp_path, f"id,clay.tot_usda.a334_w.pct,{titles}\na,12,{CELLS}\n")
    assert frame.iloc[0].to_dict() == {"sample": "a", "nm:400": 0.1, "nm:400.5": 0.2, "nm:401": 0.3}


def test_numbered_columns_and_years_are_no_bands(tmp_path):
    with pytest.raises(BisError, match="a column for each wavelength"):
        read(tmp_path, pd.DataFrame(np.full((2, 300), 0.5)).add_prefix("V").to_csv(index=False))
    years = Table.of("t", pd.DataFrame(columns=[f"ndvi_{year}" for year in range(2001, 2021)]))
    assert not likely_band_sets(years)[0].is_of_a_spectrometer


def test_titles_that_contradict_the_kind_are_pointed_out(tmp_path):
    assert "the bands say absorbance" in read(tmp_path, f"id,400_abs,500_abs,600_abs\na,{CELLS}\n")[1]


@pytest.mark.parametrize(
    ("pattern", "numbers", "are_wavenumbers", "is_sure"),
    [
        ("{:.2f}", 1e7 / np.linspace(1e7 / 2550, 1e7 / 1350, 257), False, True),
        ("X{:.0f}", 1e7 / np.linspace(1e7 / 2550, 1e7 / 1350, 257), False, True),
        ("{:.2f}", 1e7 / np.linspace(1e7 / 1350, 1e7 / 2550, 257), False, True),
        ("{}", range(350, 2501), False, True),
        ("m{:.2f}", np.linspace(7497.96, 599.76, 3578), True, True),
        ("scan_mir.{}_abs", range(600, 700, 2), True, True),
        ("nir_{}", range(4000, 10_000, 8), True, True),
        ("{}", range(2500, 1099, -2), False, False),
        ("{}", range(1800, 599, -2), True, False),
        ("{}", range(4000, 10_000, 8), True, False),
        ("{:.1f}", 1e7 / np.arange(4000, 599, -4), False, False),
        ("{:.1f}", 1e7 / np.arange(400, 2501, 2), True, False),
    ],
)
def test_the_unit_of_bands_follows_from_spacing_range_and_titles(pattern, numbers, are_wavenumbers, is_sure):
    table = Table.of("t", pd.DataFrame(columns=[pattern.format(number) for number in numbers]))
    assert judged_unit(likely_band_sets(table)[0])[:2] == (are_wavenumbers, is_sure)


def test_a_library_with_two_sets_of_bands_and_gaps(ws):
    near = pd.DataFrame(0.3, range(3), [f"scan_visnir.{nm}_ref" for nm in range(350, 380, 2)])
    mid = pd.DataFrame(0.9, range(3), [f"scan_mir.{cm}_abs" for cm in range(600, 626, 2)])
    near.iloc[1], near["scan_visnir.350_ref"] = np.nan, np.nan
    ws.write("both.csv", pd.concat([pd.DataFrame({"id.layer": list("abc")}), near, mid], axis=1))
    assert "--bands" in ws.refusal("load spectra both.csv --name s --kind absorbance")
    stored = by_inspect(ws, "both.csv")
    assert (list(stored["sample"]), stored.columns[1], stored.shape[1]) == (["a", "c"], "nm:352", 15)
    assert "scan_visnir" in ws("load spectra both.csv --name mid --kind absorbance --bands mir")
    assert ws.table("mid").iloc[1, :2].to_dict() == {"sample": "b", "nm:16025.641": 0.9}


def test_spectra_with_positions_are_spectra(ws):
    ws.write("at.csv", pd.DataFrame(0.4, range(2), range(400, 1400, 100)).assign(id=["a", "b"], x=2e5, y=5e5))
    assert by_inspect(ws, "at.csv").shape == (2, 11)


def test_wavelengths_in_doubt_load_by_the_printed_command(ws):
    ws.write("down.csv", pd.DataFrame(0.4, range(2), range(2500, 1099, -100)).assign(id=["a", "b"]))
    assert by_inspect(ws, "down.csv").columns[1] == "nm:1100"


def test_an_export_with_a_column_for_each_spectrum(ws):
    ws.write("asd.txt", "Wavelength\ts1.asd\ts2.asd\n" + "".join(f"{350 + n}\t0.1{n}\t0.2{n}\n" for n in range(4)))
    stored = by_inspect(ws, "asd.txt")
    assert stored[["sample", "nm:353"]].to_numpy().tolist() == [["s1.asd", 0.13], ["s2.asd", 0.23]]


@pytest.mark.parametrize("given", ["scans", "scans.zip", "scans/a.0"])
def test_opus_files(ws, given):
    (ws.folder / "scans").mkdir()
    files = {"a.0": opus_bytes(np.linspace(0.5, 1.2, 8)), "b.0": opus_bytes(np.full(8, 0.7)), "notes.txt": b"dried"}
    with zipfile.ZipFile(ws.folder / "scans.zip", "w") as zip_file:
        for name, content in files.items():
            ws.write(f"scans/{name}", content)
            zip_file.writestr(name, content)
    stored = by_inspect(ws, given)
    assert list(stored["sample"]) == (["a.0"] if given.endswith(".0") else ["a.0", "b.0"])
    assert list(stored.loc[0, ["nm:2500", "nm:5000", "nm:20000"]]) == approx([0.5, 0.9, 1.2])


def test_opus_files_whose_bands_have_drifted_are_interpolated(tmp_path):
    for name, shift in (("a.0", 0.0), ("b.0", 10.0)):
        wavenumbers = np.linspace(4000, 500, 8) + shift
        (tmp_path / name).write_bytes(opus_bytes(wavenumbers / 4000, *wavenumbers[[0, -1]].tolist()))
    frame, notes = spectra_in(tmp_path, kind="absorbance")
    assert (list(frame["nm:5000"]), "Interpolated 1" in notes) == (approx([0.5, 0.5]), True)


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (opus_bytes(np.ones(8), kind="transmittance"), "b.0 holds no spectrum"),
        (opus_bytes(np.ones(8), kind="reflectance"), "b.0 has reflectance"),
        (opus_bytes(np.ones(8), first_cm=7500.0), "to 7500 cm-1"),
        (opus_bytes(np.ones(8))[:20], "b.0 is a damaged"),
        (opus_bytes(np.ones(8))[:520], "b.0 (is a damaged|holds no spectrum)"),
    ],
    ids=range(5),
)
def test_an_opus_file_that_does_not_belong_with_the_others(tmp_path, second, words):
    (tmp_path / "a.0").write_bytes(opus_bytes(np.ones(8)))
    (tmp_path / "b.0").write_bytes(second)
    with pytest.raises(BisError, match=words):
        spectra_in(tmp_path, kind="absorbance")


def log(header, row, separator=","):
    rows = [row.format(n=n) for n in range(6)]
    return "\n".join([header, *rows]).replace(",", separator) + "\n"


LOGS = {
    "cmd.dat": (
        log(
            "Latitude,Longitude,Altitude,Time,Cond.1[mS/m],Inph.1[ppt],Note",
            "5209.310{n}N,00523.2324E,12.1,10:15:0{n}.25,2{n}.5,1.9,",
            "\t",
        ),
        "Cond_1_mS_m_",
    ),
    "em38.csv": (log("Line,Lon,Lat,CV-1.0m,IV-1.0m,Time", "L1,5.387206,52.15517{n},2{n}.5,0.1,10:15:0{n}"), "CV_1_0m"),
    "dualem.csv": (
        log("Point,Latitude,N/S,Longitude,E/W,HCP1,PRP1", "{n},5209.310{n},N,00523.2324,E,2{n}.5,9.1"),
        "HCP1",
    ),
    "veris.txt": (log("Long,Lat,EC SH,EC DP,Altitude", "5.387206,52.15517{n},2{n}.5,31.2,12.1", "\t"), "EC_SH"),
    "VSECOM01.DAT": (log("", "5.387206,52.15517{n},2{n}.5,31.2,12.1", "\t").lstrip(), "column_3"),
    "geosoft.xyz": (log("/ EM38\n/ X,Y,Cond,Inph\n/=== ===\nLine 10", " 155000.{n},463000.0,2{n}.5,*", "  "), "Cond"),
    "spaced.xyz": (log("Easting,Northing,CV-1.0m,Time", "155000.{n},463000.0,2{n}.5,10:15:0{n}", "   "), "CV_1_0m"),
    "gamma.csv": (
        log("ID,Date,Lat,Lon,Countrate,40-K,232-Th", "{n},2024-03-14,5209.310{n},523.2324,912,2{n}.5,18.1"),
        "40_K",
    ),
}


@pytest.mark.parametrize("name", LOGS)
def test_an_instruments_log_loads_by_the_printed_command(ws, name):
    text, channel = LOGS[name]
    ws.write(name, text)
    track = by_inspect(ws, name)
    assert list(track.loc[0, ["x", "y"]]) == TOWER
    assert list(track[channel]) == [20.5, 21.5, 22.5, 23.5, 24.5, 25.5]


@pytest.mark.parametrize("channels", [[], ["ec=EC"]])
def test_a_track_keeps_its_ids_as_text(tmp_path, channels):
    (path := tmp_path / "t.csv").write_text(
        log("point_id,line_id,x,y,EC,Time", "00{n},7,15500{n},463000,2{n},10:15:0{n}")
    )
    frame, _, notes = read_track(path, Mapping(), channels, 28992)
    assert frame.loc[1, ["point_id", "line_id"]].tolist() == ["001", "7"]
    assert (len(frame.select_dtypes("number").columns), "Time" in said(notes)) == (3, True)


def test_the_lines_of_a_geosoft_file_are_kept(tmp_path):
    rows = "/ X Y Cond\nLine 10\n155000.0 463000.0 21\nLine 20\n155001.0 463000.0 *\n155002.0 463000.0 23\n"
    (path := tmp_path / "t.xyz").write_text(rows)
    frame = read_track(path, Mapping(), [], 28992)[0]
    assert (list(frame.line_id), list(frame.Cond.fillna(-1))) == (["10", "20", "20"], [21, -1, 23])


def test_readings_without_a_fix_are_left_out_and_a_bad_one_is_refused(tmp_path):
    rows = "lat,lon,EC\n0000.0000N,00000.0000E,1\n,,2\n5209.3104N,00523.2324E,3\n5209.3105N,00523.2324E,{}\n"
    (path := tmp_path / "t.csv").write_text(rows.format(4))
    frame, _, notes = read_track(path, Mapping(crs="EPSG:4326"), [], 28992)
    assert (list(frame.EC), "2 readings without a position (row 2, 3)" in said(notes)) == ([3, 4], True)
    path.write_text(rows.format("4x"))
    with pytest.raises(BisError, match="row 5"):
        read_track(path, Mapping(crs="EPSG:4326"), [], 28992)


def test_a_job_maps_the_channels_of_a_track_and_not_its_labels(ws):
    x, y = np.mgrid[0:100:10, 0:100:10].reshape(2, -1)
    ec = x / 10 + np.random.default_rng(0).normal(size=100)
    ws.load(pd.DataFrame({"line_id": x, "x": 2e5 + x, "y": 5e5 + y, "ec": ec, "who": "Ann"}), "--name t", "track")
    ws.write("grids.toml", 'name = "grids"\nmethod = "track"\ntrack = "t"\ncell_size = 10\nreach = 10\n')
    assert "Mapped ec from" in ws("run grids.toml")
