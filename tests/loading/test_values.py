"""Results below a limit, codes for no value, and lab methods."""

import numpy as np
import pytest
from support.sheets import AT, read, refusal

from bis.formats.cells.missing_codes import codes_among

N = "total_nitrogen=n"


def sheet_of(*cells, header="n"):
    return f"id,x,y,{header}\n" + "".join(f"p{number:02},{AT},{cell}\n" for number, cell in enumerate(cells))


@pytest.mark.parametrize(
    "word",
    [
        "<LOD",
        "< LOD",
        "<lod",
        "<DL",
        "<d.l.",
        "<MDL",
        "<LOQ",
        "ND",
        "n.d.",
        "nd",
        "N/D",
        "bdl",
        "BDL",
        "b.d.l.",
        "trace",
        "Tr.",
        "not detected",
        "below detection",
        "<",
    ],
)
def test_a_word_for_a_limit_is_censored_and_never_missing(tmp_path, word):
    assert "--detection-limit total_nitrogen=" in refusal(tmp_path, sheet_of(1.2, word), value=N)
    for limit in ("0.05", "total_nitrogen=0.05", "total_nitrogen=50:mg/kg"):
        stored = read(tmp_path, sheet_of(1.2, word), value=N, detection_limit=limit)
        assert (stored.values, stored.rows.typed[1]) == ([1.2, -0.05], word)


@pytest.mark.parametrize(
    ("header", "first", "second", "options"),
    [
        ("n,LOD", "1.2,0.05", "ND,0.05", {}),
        ("n,n_lod,clay,clay_lod", "1.2,,10,2", "<LOD,<0.05,10,2", {}),
        ("n (%),Detection limit (mg/kg)", "0.12,50", "bdl,50", {}),
        ("n (%),lim", "0.12,", "bdl,0.005", {"detection_limit": "lim"}),
        ("n,LOD,LOQ", "1.2,0.01,0.05", "<LOQ,0.01,0.05", {}),
        ("n,LOD,LOQ", "1.2,0.05,0.2", "<LOD,0.05,0.2", {}),
        ("n\nLOD,,,0.05", "1.2", "ND", {}),
        ("n,qualifier,MDL", "1.2,,0.05", ",U,0.05", {}),
        ("n,qualifier,MDL", "1.2,=,0.05", "0.025,ND,0.05", {}),
        ("n,n_flag", "1.2,", "0.05,<", {}),
        (",n", ",1.2", "<,0.05", {}),
        ("n,below_lod", "1.2,FALSE", "0.05,TRUE", {}),
        ("n,detected", "1.2,Y", "0.05,N", {}),
        ("clay,sign,n", "10,,1.2", "10,<,0.05", {}),
        ("n,flag,clay,flag", "1.2,,2,<", "0.05,<,10,", {}),
    ],
)
def test_the_limit_and_the_qualifier_come_from_the_file(tmp_path, header, first, second, options):
    assert read(tmp_path, sheet_of(first, second, header=header), value=N, **options).values == [1.2, -0.05]


@pytest.mark.parametrize(
    ("header", "cells", "words"),
    [
        ("n,LOD", "<LOQ,0.05", "detection limit"),
        ("n,LOD", "ND,0", "detection limit"),
        ("n,qualifier", "0,ND", "detection limit"),
        ("n,qualifier", "1.2,R", "not a qualifier"),
        ("n,censored", "1.2,TRUE", "not a qualifier"),
        ("n,qualifier", "<1.2,>", "contradicts"),
        ("n", "#DIV/0!", "spreadsheet's error"),
    ],
)
def test_what_leaves_the_value_in_doubt_is_refused(tmp_path, header, cells, words):
    assert words in refusal(tmp_path, sheet_of(cells, header=header), value=N)


def test_options_overrule_the_files_limits_with_a_warning(tmp_path):
    sheet = sheet_of("ND,0.05", "1.2,0.05", header="n,LOD")
    stored = read(tmp_path, sheet, value=N, detection_limit="0.1")
    assert (stored.values, "is 0.05 g/kg according to the column 'LOD'" in stored.said) == ([-0.1, 1.2], True)
    stored = read(tmp_path, sheet, value=N, missing="ND")
    assert (stored.values, "usually means below" in stored.said) == ([1.2], True)


@pytest.mark.parametrize(
    ("name", "code"), [("peat_thickness", 999), ("highest_water_table", -99), ("clay", 99.9), ("bedrock_depth", 9999)]
)
def test_a_code_that_piles_up_far_from_the_rest(tmp_path, name, code):
    sheet, value = sheet_of(*(code if n % 4 == 0 else 20 + n for n in range(24))), f"{name}=n"
    message = refusal(tmp_path, sheet, value=value)
    assert f"--missing {code}" in message
    assert f"--accept {code}" in message
    assert len(read(tmp_path, sheet, value=value, missing=str(code)).values) == 18
    assert read(tmp_path, sheet, value=value, accept=str(code)).values.count(code) == 6


def test_true_values_that_happen_to_be_nines_are_no_codes():
    random = np.random.default_rng(0)
    for values in (random.uniform(80, 99.4, 300), random.uniform(0, 1200, 5000), random.lognormal(3.5, 0.8, 3000)):
        assert codes_among(values.round()) == []
    assert codes_among(np.r_[random.uniform(0, 1200, 200).round(), [999] * 80]) == [999]
    assert codes_among(np.array([5.1, 5.4, 5.5, 6, 6.3, 9.99, 9.99, 9.99])) == [9.99]
    assert codes_among(np.array([20, 30, 25, 999.0])) == [999]


def test_a_code_is_judged_among_its_own_analyte(tmp_path):
    rows = [f"{name},{cell}" for n in range(6) for name, cell in (("clay", 99 if n % 2 else 10 + n), ("sand", 94 + n))]
    message = refusal(tmp_path, sheet_of(*rows, header="analyte,result"))
    assert "rows 4, 8, 12, column result: '99' looks like a code" in message


def test_methods_and_particle_sizes_are_kept_with_the_value(tmp_path):
    sheet = sheet_of("30,33,12,laser", header="Silt (2-50 µm),Silt 2–63 um,clay,clay_method")
    assert sorted(read(tmp_path, sheet).rows.lab_method) == ["2-50 µm", "2-63 µm", "laser"]
    sheet = sheet_of("OC (Walkley-Black),20", "OC (LECO),22", header="analyte,result")
    assert list(read(tmp_path, sheet).rows.lab_method) == ["Walkley-Black", "LECO"]
