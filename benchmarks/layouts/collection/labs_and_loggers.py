"""Further lab reports, spectra and sensors' logs."""

from dataclasses import replace

import numpy as np

from benchmarks.layouts.columns import (
    CLAY,
    DS_PER_M,
    MG_PER_CMOL,
    NO_FORM,
    NO_MEDIUM,
    NO_UNIT,
    PERCENT,
    SAND,
    SILT,
    Channel,
    Columns,
    Id,
    Value,
    X,
    Y,
    alike,
    bands,
)
from benchmarks.layouts.layout import Layout, Table
from benchmarks.layouts.soils import Fieldwork
from benchmarks.layouts.writing import FROM_R

_FARM = Fieldwork((-97.4, 38.6), 5070, 2021, [(0, 30)], 14, spread_m=900)
_LIBRARY = Fieldwork((34.2, -6.8), 32736, sites=4)
_FIELD = Fieldwork((5.62, 52.31), 3035, layers=[(0, 20)], sites=1100, digits=7, is_track=True)
_NITROGEN = Value("total_nitrogen", 0, 0.001, limit=1500)
_FREQUENCIES = (1525, 5325, 18325)


def _result(name: str, method: str, unit: str, limit: str, value: Value) -> Columns:
    return {
        "chemical_name": name,
        "lab_anl_method_name": method,
        "result_unit": unit,
        "reporting_detection_limit": limit,
        "detection_limit_unit": unit,
        "result_value": value,
        "detect_flag": lambda row: "N" if value.is_below_limit(row) else "Y",
        "lab_qualifiers": lambda row: "U" if value.is_below_limit(row) else "",
    }


LAYOUTS = [
    Layout(
        "agrosavia",
        "The results of Colombia's Agrosavia lab; titles as in programs that read them",
        "results",
        _FARM,
        [
            Table(
                "resultado_laboratorio_suelo.xlsx",
                {
                    "numfila": Id("45{number:03}"),
                    "Departamento": "CUNDINAMARCA",
                    "Municipio": ["FUNZA", "SOPÓ"],
                    "Cultivo": ["Papa", "Pastos"],
                    "Topografia": "Plano",
                    "Drenaje": "Bueno",
                    "pH agua:suelo 2,5:1,0": Value("ph_water", 2),
                    "Materia orgánica (MO) %": Value("organic_matter", 2, PERCENT),
                    "Fósforo (P) Bray II mg/kg": ["<3,87", "14.2", "51.6"],
                    "Acidez (Al+H) KCL cmol(+)/kg": ["ND", "0.92"],
                    "Aluminio (Al) intercambiable cmol(+)/kg": Value("exchangeable_al", 2),
                    "Calcio (Ca) intercambiable cmol(+)/kg": Value("exchangeable_ca", 2),
                    "Magnesio (Mg) intercambiable cmol(+)/kg": Value("exchangeable_mg", 2),
                    "Potasio (K) intercambiable cmol(+)/kg": Value("exchangeable_k", 2),
                    "Sodio (Na) intercambiable cmol(+)/kg": Value("exchangeable_na", 2, limit=0.14, below="<0,14"),
                    "capacidad de intercambio cationico (CICE) suma de bases cmol(+)/kg": Value(
                        "cec", 2, optional=NO_FORM, bias=0.8
                    ),
                    "Conductividad eléctrica (CE) relacion 2,5:1,0 dS/m": Value("electrical_conductivity", 2, DS_PER_M),
                    "Hierro (Fe) disponible olsen mg/kg": (40, 600, 1),
                },
            )
        ],
    ),
    Layout(
        "equis_results",
        "An EQuIS deliverable with a row for each result and a method blank; titles as in programs that read it",
        "results",
        _FARM,
        [
            Table(
                "TestResultQC.csv",
                {
                    "sys_sample_code": Id("SB-{site:02}_0-1"),
                    "lab_anl_method_name": "",
                    "analysis_date": "09/21/2021",
                    "fraction": "T",
                    "test_type": "INITIAL",
                    "lab_matrix_code": "SO",
                    "basis": "Dry",
                    "dilution_factor": "1",
                    "prep_date": "09/17/2021",
                    "lab_name_code": "LAB1",
                    "lab_sample_id": "R2109001-{number:03}",
                    "percent_moisture": ["14.2", "17.9"],
                    "chemical_name": "",
                    "result_value": "",
                    "result_error_delta": "",
                    "result_type_code": "TRG",
                    "reportable_result": "Yes",
                    "detect_flag": "",
                    "lab_qualifiers": "",
                    "reporting_detection_limit": "",
                    "result_unit": "",
                    "detection_limit_unit": "",
                },
                repeats=[
                    _result("Total Organic Carbon", "SW9060A", "mg/kg", "500", Value("organic_carbon", 0, 0.001)),
                    _result("Cation Exchange Capacity", "SW9081", "meq/100g", "0.5", Value("cec")),
                    _result("Nitrogen, Total Kjeldahl", "E351.2", "mg/kg", "1500", _NITROGEN),
                ],
                strays={
                    14: {
                        "sys_sample_code": "R2109001-MB",
                        "lab_sample_id": "R2109001-MB",
                        "lab_matrix_code": "SQ",
                        "result_value": "",
                        "detect_flag": "N",
                        "lab_qualifiers": "U",
                    }
                },
            )
        ],
    ),
    Layout(
        "al_western",
        "A&L Western Laboratories' export, from the examples of Modus",
        "results",
        _FARM,
        [
            Table(
                "21-267-001.csv",
                {
                    "CLIENT": "10101",
                    "DATESUB": "20210924",
                    "TIMESUB": "",
                    "GROWER": "A Farm",
                    "PERSON": "A Grower",
                    "SAMPLEID": Id("A{number}"),
                    "CROP": "WHEAT",
                    "DATESAMPL": "        ",
                    "REPORTNUM": "21-267-001",
                    "LABNUM": "520{number:02}",
                    "TYPE": "5",
                    "OM": Value("organic_matter", 1, PERCENT, NO_UNIT),
                    "ENR": (40, 110, 0),
                    "P1": (2, 40, 1),
                    "P2": "",
                    "HCO3_P": (5, 30, 1),
                    "PH": Value("ph_water", optional=NO_MEDIUM),
                    **{
                        symbol.upper(): Value(f"exchangeable_{symbol}", 1, 1 / MG_PER_CMOL[symbol], NO_UNIT)
                        for symbol in ("k", "mg", "ca", "na")
                    },
                    "BUFFER_PH": "",
                    "H": "",
                    "CEC": Value("cec"),
                    **alike("K_PCT,MG_PCT,CA_PCT,NA_PCT", (1, 70, 1)),
                    **alike("NO3_N,S,ZN,MN,FE", (1, 30, 1)),
                    "EX__LIME": ["L", "VH"],
                    "S__SALTS": Value("electrical_conductivity", 1, DS_PER_M, NO_UNIT),
                    **alike("CA_SAT,MG_SAT,ESP,SAR", (1, 15, 1)),
                    "EC": Value("electrical_conductivity", 1, DS_PER_M, NO_UNIT),
                    "SAT_PCT": (25, 50, 1),
                    "CO3": "0",
                    "HCO3": (1, 4, 1),
                },
            )
        ],
    ),
    Layout(
        "icraf_visnir",
        "The ICRAF-ISRIC library's spectra joined to their texture; titles as in programs that read them",
        "spectra",
        _LIBRARY,
        [
            Table(
                "VNIR.csv",
                {
                    "": "{number}",
                    "Batch_labid": Id("FS15R_FS40{number:02}"),
                    "Sampleno": Id("19{number:02}"),
                    "ISO": "TZ",
                    "ID": "{site}",
                    "HORI": "{layer}",
                    "BTOP": "{top}",
                    "BBOT": "{bottom}",
                    "SAND": SAND,
                    "SILT": SILT,
                    "CLAY": CLAY,
                    **bands("W{}", range(350, 2501, 10), "reflectance"),
                },
                FROM_R,
            )
        ],
        "reflectance",
    ),
    Layout(
        "icraf_mir",
        "The ICRAF-ISRIC library's mid-infrared spectra; titles as in programs that read them",
        "spectra",
        _LIBRARY,
        [
            Table(
                "ICRAF_ISRIC MIR spectra.csv",
                {
                    "SSN": Id("FS15R_FS40{number:02}"),
                    **bands("m{:g}", np.round(np.linspace(4001.6, 601.7, 220), 1), "absorbance", per_cm=True),
                },
            )
        ],
        "absorbance",
    ),
    Layout(
        "gem2",
        "Geophex's GEM-2 in UTM; titles as in a program that reads its export",
        "track",
        replace(_FIELD, near=(560_000, 5_760_000), srid=25832, crs=25832, digits=2),
        [
            Table(
                "survey_gem.csv",
                {
                    "Line": lambda row: str(row.number // 100),
                    "Sample": "{number}",
                    "X": X,
                    "Y": Y,
                    "Mark": "0",
                    "Status": "0",
                    "PowerLn": (0, 0.4, 2),
                    **{f"{part}_{hertz}Hz": Channel((40, 900, 1)) for hertz in _FREQUENCIES for part in "IQ"},
                    "QSum": (200, 2000, 1),
                    **{f"EC{hertz}Hz[mS/m]": Channel((8, 45, 2)) for hertz in _FREQUENCIES},
                    "MSusc1525Hz[1/1000]": Channel((0.1, 0.9, 3)),
                },
            )
        ],
    ),
    Layout(
        "gamma_survey",
        "A short gamma-ray survey with the nuclides that a Dutch mapping program reads; its order is ours",
        "track",
        replace(_FIELD, sites=600),
        [
            Table(
                "perceel_12.csv",
                {
                    "Lat": Y,
                    "Lon": X,
                    "Alt": (2, 7, 2),
                    "K40": Channel((150, 420, 1)),
                    "U238": Channel((8, 30, 1)),
                    "Th232": Channel((9, 40, 1)),
                    "Cs137": Channel((1, 9, 1)),
                    "TC": Channel((190, 260, 1)),
                },
            )
        ],
    ),
]
