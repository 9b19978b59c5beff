"""Spectra, and the logs of sensors that are drawn over a field. The spectra have fewer bands than the real ones."""

from dataclasses import replace

import numpy as np

from benchmarks.layouts.columns import (
    CLAY,
    PERCENT,
    Channel,
    Id,
    Position,
    Value,
    X,
    Y,
    alike,
    bands,
    clock,
    degrees_and_minutes,
)
from benchmarks.layouts.layout import Layout, Table
from benchmarks.layouts.soils import Fieldwork
from benchmarks.layouts.writing import Dialect

_LIBRARY = Fieldwork((15.4, 48.1), 3035, layers=[(0, 20)])
_FIELD = Fieldwork((-2.31, 52.38), 3035, layers=[(0, 20)], sites=1100, digits=7, is_track=True)
_LAYER_ID = Id("9c1f07be55d24a6fb3e0a7d41c88e{number:03}")

LAYOUTS = [
    Layout(
        "ossl_mir",
        "The Open Soil Spectral Library's mid-infrared table; titles from its import scripts",
        "spectra",
        _LIBRARY,
        [
            Table(
                "ossl_mir_L0.csv",
                {
                    "dataset.code_ascii_txt": "KSSL.SSL",
                    "id.layer_uuid_txt": _LAYER_ID,
                    "id.scan_local_c": Id("41{number:03}XS01"),
                    "scan.mir.date.begin_iso.8601_yyyy.mm.dd": "2019-02-11",
                    "scan.mir.model.name_utf8_txt": "Bruker Vertex 70",
                    **bands("scan_mir.{}_abs", range(600, 4001, 20), "absorbance", per_cm=True),
                },
            )
        ],
        "absorbance",
    ),
    Layout(
        "ossl_visnir",
        "The Open Soil Spectral Library's visible and near-infrared table with lab values",
        "spectra",
        _LIBRARY,
        [
            Table(
                "ossl_visnir_L1.csv",
                {
                    "dataset.code_ascii_txt": "ICRAF.ISRIC",
                    "id.layer_uuid_txt": _LAYER_ID,
                    "oc_usda.c729_w.pct": Value("organic_carbon", 2, PERCENT),
                    "clay.tot_usda.a334_w.pct": CLAY,
                    **bands("scan_visnir.{}_ref", range(350, 2501, 10), "reflectance"),
                },
            )
        ],
        "reflectance",
    ),
    Layout(
        "neospectra",
        "A NeoSpectra scanner's percent reflectance, at wavelengths that are even in 1/x",
        "spectra",
        _LIBRARY,
        [
            Table(
                "neospectra_scans.csv",
                {
                    "sample_id": Id("{number}"),
                    **bands(
                        "{}", np.round(1e7 / np.linspace(1e7 / 2550, 1e7 / 1350, 257), 6), "reflectance", percent=True
                    ),
                },
            )
        ],
        "reflectance",
    ),
    Layout(
        "lucas_spectra",
        "LUCAS 2015's spectra of a country, with two scans of each point; titles from memory",
        "spectra",
        replace(_LIBRARY, layers=[(0, 20), (0, 20)], sites=6),
        [
            Table(
                "spectra_ AT .csv",
                {
                    "source": "LUCAS2015",
                    "SampleID": Id("310{site:02}"),
                    "PointID": Id("470228{site:02}"),
                    "NUTS_0": "AT",
                    "SampleN": "{layer}",
                    **bands("{:g}", np.arange(400, 2500, 10.5), "absorbance"),
                },
            )
        ],
        "absorbance",
    ),
    Layout(
        "afsis_spectra",
        "AfSIS's spectra for Kaggle's contest, whose covariates and lab values are standardised",
        "spectra",
        _LIBRARY,
        [
            Table(
                "training.csv",
                {
                    "PIDN": Id("Xk{number}hoFZ"),
                    **bands("m{:g}", np.round(np.linspace(7497.96, 599.76, 200), 2), "absorbance", per_cm=True),
                    **alike("BSAN,BSAS,CTI,ELEV,EVI,REF1,REF2,TMAP", (-1.5, 2, 6)),
                    "Depth": ["Topsoil", "Subsoil"],
                    **alike("Ca,P,pH,SOC,Sand", (-1.4, 2.2, 6)),
                },
            )
        ],
        "absorbance",
    ),
    Layout(
        "cmd_explorer",
        "GF Instruments' CMD Mini-Explorer, from the examples of EMagPy: its lines lack the last cell",
        "track",
        _FIELD,
        [
            Table(
                "fieldHi.dat",
                {
                    "Latitude": Position(lambda row: degrees_and_minutes(row.y, 2) + "N"),
                    "Longitude": Position(lambda row: degrees_and_minutes(row.x, 3) + "W"),
                    "Altitude": (30, 32, 2),
                    "Time": lambda row: clock(row) + ".89",
                    **{
                        title: Channel(span)
                        for coil in "123"
                        for title, span in ((f"Cond.{coil}[mS/m]", (4, 19, 2)), (f"Inph.{coil}[ppt]", (2, 6, 2)))
                    },
                    **alike("Inv.Cond.1[mS/m],Inv.Cond.2[mS/m]", (1, 60, 2)),
                    "Inv.Thick[m]": (3, 9, 1),
                    "Inv.RMS[%]": (1, 8, 1),
                },
                Dialect("\t", unfilled=["Note"]),
            )
        ],
    ),
    Layout(
        "dualem",
        "A DUALEM-21HS survey as Ghent University processes it; titles as in programs that read it",
        "track",
        replace(_FIELD, near=(3_905_000, 3_115_000), crs=3035, digits=2),
        [
            Table(
                "dualem_21HS.csv",
                {
                    "x": X,
                    "y": Y,
                    "z": (11, 13, 2),
                    "t": lambda row: str(36_000 + row.number),
                    **{f"{coil}QP": Channel((12, 70, 1)) for coil in ("HCPH", "PRPH", "HCP1", "PRP1", "HCP2", "PRP2")},
                    **{f"{coil}IP": Channel((-1, 3, 2)) for coil in ("HCPH", "PRPH", "HCP1", "PRP1", "HCP2", "PRP2")},
                },
            )
        ],
    ),
    Layout(
        "veris",
        "A Veris conductivity cart's export; titles from memory, and from a program that reads them",
        "track",
        _FIELD,
        [
            Table(
                "VSEC0012.txt",
                {
                    "Long": X,
                    "Lat": Y,
                    "EC SH": Channel((5, 60, 1)),
                    "EC DP": Channel((10, 90, 1)),
                    "EC Ratio": (0.4, 2, 2),
                    "Altitude": (30, 32, 1),
                    "Speed": (7, 12, 1),
                    "Date": "{day:%m/%d/%Y}",
                    "Time": clock,
                },
                Dialect("\t", line_end="\r\n"),
            )
        ],
    ),
]
