"""Public releases of soil data, from archives to sensors' logs."""

from dataclasses import replace

from benchmarks.layouts.columns import (
    BOTTOM,
    BY_MASS,
    CLAY,
    DS_PER_M,
    MG_PER_CMOL,
    MG_PER_MMOL,
    NO_EXTRACT,
    NO_FORM,
    NO_MEDIUM,
    NO_UNIT,
    PERCENT,
    SAND,
    SILT,
    TOP,
    Channel,
    Columns,
    Date,
    Depth,
    Designation,
    Id,
    Position,
    Value,
    X,
    Y,
    alike,
    bands,
    clock,
)
from benchmarks.layouts.layout import Layout, Table
from benchmarks.layouts.soils import Fieldwork, Row
from benchmarks.layouts.writing import FROM_R, Dialect

_PLAINS = Fieldwork((-99.2, 41.3), 5070, 2011, sites=8)
_DEPTH_RANGE = Depth("{top:g}-{bottom:g}")
_TOP_M, _BOTTOM_M = Depth(lambda row: f"{row.top / 100:g}"), Depth(lambda row: f"{row.bottom / 100:g}")
_YEAR = Date("{day:%Y}", precision="year")
_CARBON_PERCENT, _NITROGEN_PERCENT = Value("organic_carbon", 2, PERCENT), Value("total_nitrogen", 3, PERCENT)
_MATTER_PERCENT, _DENSITY = Value("organic_matter", 2, PERCENT), Value("bulk_density", 2)
_PH_WATER, _PH_CACL2, _PH_KCL = Value("ph_water", 2), Value("ph_cacl2", 2), Value("ph_kcl", 2)
_ANY_PH = replace(_PH_WATER, optional=NO_MEDIUM)
_TOTAL_CARBON = replace(_CARBON_PERCENT, optional=NO_FORM, bias=1.04)
_RACA_SITE = "C05{site:02}F01"


def _carbon_to_nitrogen(row: Row) -> str:
    return f"{row.values['organic_carbon'] / row.values['total_nitrogen']:.2f}"


def _spaced_minutes(angle: float) -> str:
    """Degrees and decimal minutes, with a space for the decimal point."""
    degrees, thousandths = divmod(round(angle * 60_000), 60_000)
    return f"{degrees}°{thousandths // 1000:02} {thousandths % 1000:03}"


def _with_seconds(angle: float, hemisphere: str) -> str:
    minutes, tenths = divmod(round(abs(angle) * 36_000), 600)
    return f"{minutes // 60}°{minutes % 60:02}'{tenths / 10:04.1f}\"{hemisphere}"


def _cation(symbol: str, optional: str) -> Value:
    """In mg/kg."""
    return Value(f"exchangeable_{symbol}", 1, 1 / MG_PER_CMOL[symbol], optional)


def _method(code: str, unit: str, value: Value) -> Columns:
    return {"ObservedProperty": code, "Units": unit, "Value": value}


LAYOUTS = [
    Layout(
        "lucas_density",
        "LUCAS 2018's bulk densities; titles seen in programs that read them, and the positions are joined on",
        "points profiles",
        Fieldwork((19.6, 52.2), 3035, 2018, [(0, 20)], 24),
        [
            Table(
                "BulkDensity_2018_final-2.csv",
                {
                    "POINT_ID": Id(lambda row: str(49_603_250 + 20_018 * row.site)),
                    "BD 0-10": Value("bulk_density", 3, bias=0.95, layer=(0, 10)),
                    "BD 10-20": Value("bulk_density", 3, bias=1.05, layer=(10, 20)),
                    "BD 20-30": "",
                    "BD 0-20": Value("bulk_density", 3, layer=(0, 20)),
                    "TH_LAT": Y,
                    "TH_LONG": X,
                },
            )
        ],
    ),
    Layout(
        "kssl_bases",
        "KSSL's CEC and bases for a survey area; titles seen in a real file, among aqp's tests",
        "results",
        _PLAINS,
        [
            Table(
                "CEC_and_Bases.csv",
                {
                    # The sample's number is the first id, so the pedon's key is a plain column.
                    "pedon_key": "11N07{site:02}",
                    "layer_key": Id("11N04{number:03}"),
                    "layer_sequence": "{layer}",
                    "hzn_top": TOP,
                    "hzn_bot": BOTTOM,
                    "hzn_desgn": Designation(),
                    "texture_description": ["Sandy loam", "Clay loam ", "Very gravelly Silt loam ", ""],
                    "nh4_sum_bases": lambda row: f"{row.values['cec'] * 0.6:.1f}",
                    "ex_acid": lambda row: f"{row.values['cec'] * 0.7:.1f}",
                    "CEC8.2": Value("cec", bias=1.3),
                    "CEC7": Value("cec"),
                    "bs_8.2": (44, 48, 0),
                    "bs_7": (57, 63, 0),
                },
            )
        ],
    ),
    Layout(
        "raca",
        "The Rapid Carbon Assessment's samples and places; titles seen in programs that read them, not their order",
        "profiles",
        replace(_PLAINS, digits=2, spread_m=90_000),
        [
            Table("RaCa_general_location.csv", {"RaCA_Id": Id(_RACA_SITE), "Gen_lat": Y, "Gen_long": X}, per_site=True),
            Table(
                "RaCA_samples.csv",
                {
                    "rcasiteid": Id(_RACA_SITE),
                    "upedonid": Id(_RACA_SITE + "-1"),
                    "TOP": TOP,
                    "BOT": BOTTOM,
                    "LU": ["F", "C", "R"],
                    "hzname": Designation(),
                    "Model_desg": lambda row: row.horizon[0],
                    "Bulkdensity": _DENSITY,
                    "SOC_pred1": replace(_CARBON_PERCENT, optional=NO_UNIT, bias=0.93),
                    "BDmethod": ["core", "scoop", "compliant cavity"],
                    "Texture": ["sil", "l", "cl"],
                    "fragvolc": Value("coarse_fragments", 0),
                    "c_tot_ncs": _TOTAL_CARBON,
                    "n_tot_ncs": replace(_NITROGEN_PERCENT, optional=NO_UNIT),
                    "s_tot_ncs": (0, 0.05, 3),
                    "caco3": Value("calcium_carbonate", 1, PERCENT, NO_UNIT),
                    "Measure_BD": _DENSITY,
                    "Model_BD": Value("bulk_density", 4, optional=NO_FORM, bias=1.03),
                },
                FROM_R,
            ),
        ],
    ),
    Layout(
        "forest_inventory",
        "The US Forest Inventory's SOILS_LAB; titles and order seen in its table's definition",
        "results",
        replace(_PLAINS, layers=[(0, 10), (10, 20)], sites=12),
        [
            Table(
                "NE_SOILS_LAB.csv",
                {
                    "CN": "2093{number:03}7010661",
                    "PLT_CN": "1{site:02}4817530106",
                    "INVYR": "{day:%Y}",
                    "STATECD": "31",
                    "COUNTYCD": ["17", "31", "89"],
                    "PLOT": "20{site:03}",
                    "SMPLNNBR": "2",
                    "VSTNBR": "1",
                    "LAYER_TYPE": "MIN_{layer}",
                    "SAMPLER_TYPE": "BD",
                    "QASTATCD": "1",
                    "SAMPLE_DATE": Date("{day} 00:00:00"),
                    "LAB_ID": "FSL",
                    "SAMPLE_ID": Id("11M{number:04}"),
                    "FIELD_MOIST_SOIL_WT": (260, 320, 2),
                    "AIR_DRY_SOIL_WT": (215, 235, 2),
                    "OVEN_DRY_SOIL_WT": (200, 214, 2),
                    "FIELD_MOIST_WATER_CONTENT_PCT": (12, 40, 2),
                    "RESIDUAL_WATER_CONTENT_PCT": (1, 4, 2),
                    "TOTAL_WATER_CONTENT_PCT": (14, 44, 2),
                    "BULK_DENSITY": Value("bulk_density", 3),
                    "COARSE_FRACTION_PCT": Value("coarse_fragments", 3, optional=BY_MASS),
                    "C_ORG_PCT": _CARBON_PERCENT,
                    "C_INORG_PCT": lambda row: f"{row.values['organic_carbon'] * 0.004:.3f}",
                    "C_TOTAL_PCT": lambda row: f"{row.values['organic_carbon'] * 0.104:.3f}",
                    "N_TOTAL_PCT": _NITROGEN_PERCENT,
                    "PH_H2O": _PH_WATER,
                    "PH_CACL2": _PH_CACL2,
                    **{
                        f"EXCHNG_{symbol.upper()}": _cation(symbol, NO_UNIT) for symbol in ("na", "k", "mg", "ca", "al")
                    },
                    "ECEC": Value("cec", 3, optional=NO_FORM, bias=0.8),
                    **alike("EXCHNG_MN,EXCHNG_FE,EXCHNG_ZN,EXCHNG_S,BRAY1_P,OLSEN_P", (0.2, 40, 3)),
                    "MEASYEAR": "{day:%Y}",
                    "MODIFIED_DATE": "2016-02-19 08:41:07",
                    "CREATED_DATE": "2013-11-04 15:20:33",
                },
            )
        ],
    ),
    Layout(
        "upland_forests",
        "Canada's upland forest profiles, with thicknesses; titles and order seen in ISCN's key to them",
        "profiles",
        Fieldwork((-79.5, 47.6), 32617, 1994, sites=8),
        [
            Table(
                "SITES.csv",
                {
                    "LOCATION_ID": Id("3{site:03}"),
                    "RELEASE_SOURCE": "FECD",
                    "RELEASE_SOURCE_SITEID": Id("ON-{site}"),
                    "REF_ID": ["12", "12", "41"],
                    "YEAR_SAMPLED": _YEAR,
                    "CSSC_CODE": "O.GL",
                    "ORDER": "Luvisolic",
                    "GREAT_GROUP": "Gray Luvisol",
                    **alike("ORG_C_THA,MIN_C_THA,TOT_C_THA", (20, 160, 1)),
                    "COARSE_FRAGMENTS": ["Corrected", "Not corrected"],
                    "DEPTH_TO_RX": Value("bedrock_depth", 0, optional=NO_UNIT),
                    "FOREST_TYPE": ["HW", "SW", "MW"],
                    "PROV_TERR": "ON",
                    "LATITUDE": Y,
                    "LONGITUDE": X,
                    "LOC_ACCURACY": ["1", "2"],
                    "MAT": (0, 4, 1),
                    "PRECIP": (780, 960, 0),
                },
                per_site=True,
            ),
            Table(
                "PROFILES.csv",
                {
                    "LOCATION_ID": Id("3{site:03}"),
                    "HZN_SEQ_NO": "{layer}",
                    "HORIZON": Designation(),
                    "HZN_ORG_MIN": "Mineral",
                    "UPPER_HZN_LIMIT": TOP,
                    "HZN_THICKNESS": Depth(lambda row: f"{row.bottom - row.top:g}"),
                    "BULK_DENSITY": _DENSITY,
                    "DB_MEAS_EST": "Measured",
                    "CF_VOL_PCT": Value("coarse_fragments", 0),
                    "CF_CORR_FACTOR": lambda row: f"{1 - row.values['coarse_fragments'] / 100:.2f}",
                    "ORG_CARB_PCT": _CARBON_PERCENT,
                    "CARB_MEAS_EST": "Measured",
                    "HZN_CARB_THA": (2, 60, 2),
                    "SAND_PCT": Value("sand", 0),
                    "SILT_PCT": Value("silt", 0),
                    "CLAY_PCT": Value("clay", 0),
                    "TEXT_CLASS": ["L", "SiL", "CL"],
                    **{
                        f"EXCH_{symbol}": Value(f"exchangeable_{symbol.lower()}", 2, optional=NO_UNIT)
                        for symbol in ("Ca", "Mg", "Na", "K")
                    },
                    "CEC_CALCULATED": Value("cec", 2, optional=NO_FORM, bias=0.72),
                    "TEC_REPORTED": Value("cec", optional=NO_FORM),
                    "ELEC_COND": Value("electrical_conductivity", 2, DS_PER_M, NO_UNIT),
                    "pH": replace(_PH_CACL2, optional="another column says in what pH was measured"),
                    "pH_H2O_CACL2": "CaCl2",
                    "CARBONATE_CARB_PCT": lambda row: f"{row.values['calcium_carbonate'] * 0.012:.2f}",
                    "TOT_NITRO_PCT": _NITROGEN_PERCENT,
                    **alike("Fe_PYROPHOSPHATE,Al_PYROPHOSPHATE", (0.01, 0.15, 2)),
                    "Fe_OXALATE": Value("oxalate_fe", 2, 10_000 / MG_PER_MMOL["fe"], NO_UNIT),
                    "Al_OXALATE": Value("oxalate_al", 2, 10_000 / MG_PER_MMOL["al"], NO_UNIT),
                },
            ),
        ],
    ),
    Layout(
        "wise",
        "ISRIC's WISE3 with decimal commas; most titles seen in programs that read it, the rest from memory",
        "profiles",
        Fieldwork((36.9, -0.7), 32737, 1986, sites=8, digits=4),
        [
            Table(
                "WISE3_SITE.csv",
                {
                    "WISE3_id": Id("KE{site:04}"),
                    "ISO": "KE",
                    "DATEYR": _YEAR,
                    "HORNUM": ["3", "4", "5"],
                    "LONDD": X,
                    "LATDD": Y,
                    "LONLAT_ACC": "S",
                    "ALTIT": (1400, 2200, 0),
                    "FAO_90": ["NTh", "LVx"],
                    "SOURCE_ID": "KE-01",
                },
                Dialect(";", ","),
                per_site=True,
            ),
            Table(
                "WISE3_HORIZON.csv",
                {
                    "WISE3_ID": Id("KE{site:04}"),
                    "HONU": "{layer}",
                    "DESIG": Designation(),
                    "TOPDEP": TOP,
                    "BOTDEP": BOTTOM,
                    "MCOLOR": ["5YR3/3", "7.5YR4/4"],
                    "ORGC": Value("organic_carbon", optional=NO_UNIT),
                    "TOTN": Value("total_nitrogen", 2, optional=NO_UNIT),
                    "CACO3": Value("calcium_carbonate", optional=NO_UNIT),
                    "GYPSUM": "",
                    "PHH2O": _PH_WATER,
                    "PHKCL": _PH_KCL,
                    "PHCACL2": "",
                    "ECE": Value("electrical_conductivity", 2, DS_PER_M, NO_UNIT),
                    **{
                        f"EX{symbol.upper()}": Value(f"exchangeable_{symbol}", 2, optional=NO_UNIT)
                        for symbol in ("ca", "mg", "na", "k")
                    },
                    "CECSOIL": Value("cec"),
                    "BSAT": (55, 90, 0),
                    "SAND": SAND,
                    "SILT": SILT,
                    "CLAY": CLAY,
                    "GRAVEL": Value("coarse_fragments", 0, optional=BY_MASS),
                    "BULKDENS": _DENSITY,
                    **alike("VMC1,VMC2,VMC3"),
                },
                Dialect(";", ","),
            ),
        ],
    ),
    Layout(
        "tansis",
        "The wet chemistry of AfSIS's second phase; titles and order seen in the OSSL's list of them",
        "results",
        Fieldwork((35.7, -6.1), 32736, 2016, [(0, 20), (20, 50)]),
        [
            Table(
                "TanSIS_wet_chemistry.csv",
                {
                    "SSN": Id("TZ{number:06}"),
                    "Country": "Tanzania",
                    "Depth": lambda row: "Topsoil" if row.layer == 1 else "Subsoil",
                    "pH": _ANY_PH,
                    "m3.Al": (300, 1400, 1),
                    "m3.B": (0.01, 1.2, 2),
                    "m3.Ca": _cation("ca", NO_EXTRACT),
                    "m3.Cu": (0.2, 6, 2),
                    "m3.Fe": (40, 260, 1),
                    "m3.K": _cation("k", NO_EXTRACT),
                    "m3.Mg": _cation("mg", NO_EXTRACT),
                    **alike("m3.Mn,m3.S,m3.Zn", (1, 90, 2)),
                    "N": replace(_NITROGEN_PERCENT, optional=NO_UNIT),
                    "TC": _TOTAL_CARBON,
                    "SOC": replace(_CARBON_PERCENT, optional=NO_UNIT),
                },
                FROM_R,
            )
        ],
    ),
    Layout(
        "boreal_pits",
        "Schiedung's pits in northern Canada; titles and order seen in the OSSL's list of them",
        "points profiles",
        Fieldwork((-133.5, 68.2), 32608, 2019, [(0, 15), (15, 30), (30, 45), (45, 60)], 8),
        [
            Table(
                "ID_DRIFT_all.xlsx",
                {
                    "ID": Id("{number}"),
                    "Site_ID": Id("N{site}"),
                    "EUP": Id("EUP{site:02}"),
                    "Sample Point": "1",
                    "Increment": _DEPTH_RANGE,
                    "Location": "north",
                    "Latitude_DMS": Position(lambda row: _with_seconds(row.y, "N")),
                    "Longidtue_DMS": Position(lambda row: _with_seconds(row.x, "W")),
                    "Latitude_DD": Y,
                    "Longitude_DD": X,
                    "BD_bulk": replace(_DENSITY, bias=1.07),
                    "BD_fine": _DENSITY,
                    "TN": replace(_NITROGEN_PERCENT, optional=NO_UNIT),
                    "d13C_TC": (-27, -22, 2),
                    "TC": _TOTAL_CARBON,
                    "d13C_SOC": (-28, -25, 2),
                    "SOC": replace(_CARBON_PERCENT, optional=NO_UNIT),
                    "Moisture_class_site": ["1", "2", "3"],
                    "Fe_XRF_site": ["2.1", "3.4", "2.8"],
                    "Al_XRF_site": ["5.2", "6.6", "4.9"],
                    "K_XRF_site": ["1.4", "1.9", "1.1"],
                },
            )
        ],
    ),
    Layout(
        "congo_reference",
        "The Central African spectral library's reference values; titles seen in the real file",
        "results",
        Fieldwork((24.5, 0.8), 32635, 2017, [(0, 20), (20, 50)]),
        [
            Table(
                "ssl_refdata_all.csv",
                {
                    "sample_id": Id("lok_s{site}_fal_{bottom:g}"),
                    "tc": Value("organic_carbon", 2, optional=NO_FORM),
                    "tn": Value("total_nitrogen", 3, optional=NO_UNIT),
                    "ph_h2o": _PH_WATER,
                    **alike("ph_kcl,ph_cacl2"),
                    "clay_0-0.002": CLAY,
                    "silt_0.002-0.05": SILT,
                    "silt_0.002-0.063": "",
                    "sand_0.05-2": SAND,
                    "sand_0.063-2": "",
                    **alike("al_icp,fe_icp", (6, 40, 7)),
                    **alike("ca_icp,mg_icp,k_icp,mn_icp,na_icp,p_icp", (5, 300, 7)),
                },
                Dialect(missing="NA"),
            )
        ],
    ),
    Layout(
        "geocradle",
        "GEO-CRADLE's spectral library; its lab titles seen in the OSSL's list, the others from memory",
        "spectra",
        Fieldwork((22.9, 40.7), 3035, 2017, [(0, 30)], 14),
        [
            Table(
                "SSL_GEOCRADLE_1.csv",
                {
                    "ID": Id("GR-{site:03}-SS-{layer:03}"),
                    "Sand_Fraction": replace(SAND, optional=NO_UNIT),
                    "Clay_Fraction": replace(CLAY, optional=NO_UNIT),
                    "Silt_Fraction": replace(SILT, optional=NO_UNIT),
                    "USDA_texture": ["Loam", "Clay loam"],
                    "OC": replace(_CARBON_PERCENT, optional=NO_UNIT),
                    "OM": replace(_MATTER_PERCENT, optional=NO_UNIT),
                    "Soil_type_USDA": ["Entisol", "Inceptisol"],
                    "CaCO3": Value("calcium_carbonate", 1, PERCENT, NO_UNIT),
                    "CEC": Value("cec"),
                    "LOI": "",
                    "pH_H2O": _PH_WATER,
                    **alike("pH_KCl,pH_CaCl2"),
                    "EC_muS": Value("electrical_conductivity", 0, 0.1, NO_UNIT),
                    "NO3": (2, 60, 1),
                    **bands("X{}", range(350, 2501, 10), "reflectance"),
                },
                FROM_R,
            )
        ],
        "reflectance",
    ),
    Layout(
        "peat_exchange",
        "The Data Exchange Standard for Peat Surveys, without ids; titles and order seen in a program that writes it",
        "points",
        Fieldwork((6.9, 62.5), 25833, 2023, [(0, 20)], 30, digits=7, spread_m=900),
        [
            Table(
                "peat_data.csv",
                {
                    "recordDate": Date("{day}"),
                    "surveyor": ["A. Berg", "K. Lund"],
                    "institution": "Fjord College",
                    "location": "Stormyra",
                    "country": "Norway",
                    "latitude": Y,
                    "longitude": X,
                    "coordinateUncertainty": (0.01, 0.4, 2),
                    "geodeticDatum": "https://epsg.io/4326",
                    "locationRemarks": ["", "", "near a ditch"],
                    "surfacePeatDepth": Value("peat_thickness", 0, optional=NO_UNIT),
                    "peatDepthResolution": "1",
                    "probeType": "peat probe",
                    "probeReachedBottom": "true",
                },
            )
        ],
    ),
    Layout(
        "louisiana_marshes",
        "Louisiana's CRMS soil properties; titles seen in programs that read them, their order from memory",
        "points profiles",
        Fieldwork((-90.6, 29.5), 26915, 2018, [(0, 4), (4, 8), (8, 12), (12, 16)], 8, is_organic=True),
        [
            Table(
                "CRMS_Soil_Properties.csv",
                {
                    "Station ID": Id("CRMS07{site:02}-S01"),
                    "Sample Date (mm/dd/yyyy)": Date("{day:%m/%d/%Y}"),
                    "Sample Depth (cm)": Depth("{top:g} to {bottom:g}"),
                    "Wet Soil pH (pH units)": _ANY_PH,
                    "Dry Soil pH (pH units)": replace(_ANY_PH, bias=0.93),
                    "Soil Specific Conductance (uS/cm)": Value("electrical_conductivity", 0, 0.1),
                    "Soil Salinity (ppt)": (0.1, 0.4, 1),
                    "Soil Moisture Content (%)": (62, 91, 2),
                    "Bulk Density (g/cm3)": _DENSITY,
                    "Organic Matter (%)": _MATTER_PERCENT,
                    "Organic Density (g/cm3)": lambda row: (
                        f"{row.values['bulk_density'] * row.values['organic_matter'] / 1000:.3f}"
                    ),
                    "Wet Volume (cm3)": "324.29",
                    "Dry Volume (cm3)": (60, 190, 2),
                    "Total Carbon (g/kg)": Value("organic_carbon", optional=NO_FORM),
                    "Total Nitrogen (g/kg)": Value("total_nitrogen"),
                    "Latitude": Y,
                    "Longitude": X,
                },
                Dialect(encoding="latin-1", line_end="\r\n"),
            )
        ],
    ),
    Layout(
        "humboldt_sections",
        "The USGS's sections of cores from Humboldt Bay; titles seen in the real file",
        "results",
        Fieldwork((-124.1, 40.8), 26910, 2018, [(top, top + 10) for top in range(0, 50, 10)], 6, spread_m=3000),
        [
            Table(
                "Sediment_characteristics.csv",
                {
                    "Sample ID": Id("KMF{site}-{layer}"),
                    "Section Bottom Depth (cm)": BOTTOM,
                    "Dry Bulk Density (g cm-3)": Value("bulk_density", 3),
                    "Percent OC by weight (%)": _CARBON_PERCENT,
                    "Fraction OC": Value("organic_carbon", 4, 1000),
                    "Carbon Density (g C cm-3)": lambda row: (
                        f"{row.values['bulk_density'] * row.values['organic_carbon'] / 1000:.3f}"
                    ),
                },
            )
        ],
    ),
    Layout(
        "po_delta",
        "Guerra's cores from SEANOE, with empty columns and lines; titles seen in the real file",
        "points profiles",
        Fieldwork((12.3, 44.9), 32633, 2017, [(0, 1), (1, 2), (2, 3), (10, 11), (11, 12), (12, 14)], 5, spread_m=3000),
        [
            Table(
                "cores.csv",
                {
                    " Sampling ID": Id("{site}"),
                    "Latitude_N": Position(lambda row: _spaced_minutes(row.y)),
                    "Longitude_E": Position(lambda row: _spaced_minutes(row.x)),
                    "Habitat": ["Impact", "Saltmarsh"],
                    "layer_cm": _DEPTH_RANGE,
                    "OC_perc": _CARBON_PERCENT,
                    "d13C_permille": (-26, -18, 2),
                    "TN_perc": _NITROGEN_PERCENT,
                    "C/N": _carbon_to_nitrogen,
                    "FM": (0.1, 0.9, 2),
                    **alike("#1,#2,#3"),
                },
                Dialect(after=["," * 12] * 4),
            )
        ],
    ),
    Layout(
        "tidal_marshes",
        "A study in the MarSOC compilation, with depths in metres; titles seen in the real file",
        "points profiles",
        Fieldwork((-125.4, 49.0), 32610, 2016, [(0, 1.5), (1.5, 3), (3, 4.5), (4.5, 6)], 8, is_organic=True),
        [
            Table(
                "marsh study.csv",
                {
                    "": "{number}",
                    "Source": "Simulated et al 2020",
                    "Site_name": Id("SIM HB_{site}-1"),
                    "Site": ["Heron Bay", "Otter Flats"],
                    "Core": Id("HB_{site}-1"),
                    "Habitat_type": "Salt marsh",
                    "Soil_type": ["peat", "mud", "peat+mud"],
                    "Latitude": Y,
                    "Longitude": X,
                    "accuracy_flag": "direct from dataset",
                    "accuracy_code": "1",
                    "Country": "Canada",
                    "State": " British Columbia",
                    "Year_collected": _YEAR,
                    "U_depth_m": _TOP_M,
                    "L_depth_m": _BOTTOM_M,
                    "Method": "EA",
                    "OC_perc": _CARBON_PERCENT,
                    "SOM_perc": _MATTER_PERCENT,
                    "BD_reported_g_cm3": Value("bulk_density", 3),
                },
                FROM_R,
            )
        ],
    ),
    Layout(
        "rangeland_pits",
        "The Landscape Data Commons' horizons; titles and order seen in its schema, and the positions' from memory",
        "profiles",
        Fieldwork((-116.4, 41.1), 5070, 2019, sites=8),
        [
            Table(
                "dataHeader.csv",
                {
                    "PrimaryKey": Id("190612{site:02}44172019-09-01"),
                    "Latitude_NAD83": Y,
                    "Longitude_NAD83": X,
                    "LocationType": "Field",
                },
                per_site=True,
            ),
            Table(
                "dataSoilHorizons.csv",
                {
                    "ProjectKey": "BLM_AIM",
                    "PrimaryKey": Id("190612{site:02}44172019-09-01"),
                    "DBKey": "2019-09-01",
                    "HorizonKey": Id("1906131{number:03}5521"),
                    "HorizonDepthUpper": TOP,
                    "HorizonDepthLower": BOTTOM,
                    "DepthUOM": "cm",
                    "HorizonName": Designation(),
                    "Texture": ["L", "SL", "CL"],
                    "TextureModifier": ["", "GR"],
                    "pH": _ANY_PH,
                    "EC": "",
                    "Effervescence": ["NE", "SL", "ST"],
                    "ClayPct": Value("clay", 0),
                    "SandPct": Value("sand", 0),
                    "StructureGrade": ["1", "2"],
                    "Hue": ["10YR", "7.5YR"],
                    "Value": ["3", "4", "5"],
                    "Chroma": ["2", "3", "4"],
                    "ColorMoistDry": "Moist",
                    "SiltPct": Value("silt", 0),
                    "FragVolGravel": Value("coarse_fragments", 0, optional=NO_FORM),
                    **alike("FragVolCobble,FragVolStone"),
                    "HorizonNumber": "{layer}",
                    "source": "AIM",
                    "rid": "8{number:04}",
                    "DateVisited": Date("{day}"),
                    "DateLoadedInDb": "2024-03-12",
                },
            ),
        ],
    ),
    Layout(
        "neon_cores",
        "NEON's periodic cores joined to their pH and chemistry; most titles seen in programs that read them",
        "points profiles",
        Fieldwork((-96.6, 39.1), 5070, 2021, [(0, 30)], 20, digits=6, spread_m=2500),
        [
            Table(
                "sls_soilCoreCollection_joined.csv",
                {
                    "domainID": "D06",
                    "siteID": "KONZ",
                    "plotID": Id("KONZ_{site:03}"),
                    "nlcdClass": ["grasslandHerbaceous", "deciduousForest"],
                    "coreCoordinateX": (1, 39, 1),
                    "coreCoordinateY": (1, 39, 1),
                    "geodeticDatum": "WGS84",
                    "decimalLatitude": Y,
                    "decimalLongitude": X,
                    "coordinateUncertainty": "20.1",
                    "elevation": (330, 440, 1),
                    "collectDate": Date("{day}T15:40Z"),
                    "sampleTiming": "peakGreenness",
                    "sampleID": Id("KONZ_{site:03}-M-8-31-{day:%Y%m%d}"),
                    "horizon": "M",
                    "soilTemp": (14, 26, 1),
                    "litterDepth": (0, 4, 1),
                    "sampleTopDepth": TOP,
                    "sampleBottomDepth": BOTTOM,
                    "soilMoisture": (0.12, 0.4, 3),
                    "soilInWaterpH": _PH_WATER,
                    "soilInCaClpH": _PH_CACL2,
                    "d15N": (1, 7, 1),
                    "organicd13C": (-22, -14, 1),
                    "nitrogenPercent": _NITROGEN_PERCENT,
                    "organicCPercent": _CARBON_PERCENT,
                    "CNratio": _carbon_to_nitrogen,
                    "cnPercentQF": "OK",
                },
                FROM_R,
            )
        ],
    ),
    Layout(
        "australia_federator",
        "TERN's Soil Data Federator, a row for each result; most titles seen in programs, its codes from memory",
        "points profiles",
        Fieldwork((148.3, -27.4), 3577, 2004, [(0, 10), (20, 30), (50, 60)], 6),
        [
            Table(
                "SoilDataFederator.csv",
                {
                    "DataStore": "SALI",
                    "Dataset": "QLDGovernment",
                    "Provider": "QLDGovernment",
                    "Observation_ID": Id("QLD_SIM_{site}_1"),
                    "SampleID": "{layer}",
                    "SampleDate": Date("{day:%d-%m-%Y}"),
                    "Longitude": X,
                    "Latitude": Y,
                    "UpperDepth": _TOP_M,
                    "LowerDepth": _BOTTOM_M,
                    "PropertyType": "LaboratoryMeasurement",
                    **alike("ObservedProperty,Value,Units"),
                },
                FROM_R,
                repeats=[
                    _method("4A1", "pH", _PH_WATER),
                    _method("6A1", "%", _CARBON_PERCENT),
                    _method("3A1", "dS/m", Value("electrical_conductivity", 2, DS_PER_M)),
                ],
            )
        ],
    ),
    Layout(
        "haney_report",
        "A lab's Haney test; the analytes' titles seen in a program that reads it, the others from memory",
        "results",
        replace(_PLAINS, year=2021, layers=[(0, 15.24)], sites=16, spread_m=900),
        [
            Table(
                "soil_health_results.csv",
                {
                    "Sample Type": "SOIL HEALTH",
                    "Lab No": "71{number:03}",
                    "Date Recd": "9/14/2021",
                    "Date Rept": "9/17/2021",
                    "Field ID": ["North pivot", "Home quarter"],
                    "Sample ID": Id("NP-{number}"),
                    "Beginning Depth": Depth("0"),
                    "Ending Depth": Depth("6"),
                    "Soil pH 1:1": replace(_ANY_PH, digits=1),
                    "1:1 Electrical Conductivity, mmho/cm": Value("electrical_conductivity", 2, DS_PER_M),
                    "Organic Matter, % LOI": replace(_MATTER_PERCENT, digits=1),
                    "Soil Respiration, ppm CO2-C": (20, 260, 1),
                    "H3A Nitrate, ppm NO3-N": (1, 30, 1),
                    "H3A Total Phosphorus, ppm P": (6, 90, 0),
                    "H3A Potassium, ppm K": (40, 220, 0),
                    "H3A Calcium, ppm Ca": (200, 900, 0),
                    "H3A Magnesium, ppm Mg": (50, 210, 0),
                    "H2O Total Organic C": (90, 330, 0),
                    "H2O Organic N": (8, 28, 1),
                    "Soil Health Score": (4, 26, 2),
                },
                Dialect(line_end="\r\n"),
            )
        ],
    ),
    Layout(
        "induction_logger",
        "A logger for a DUALEM-1HS, which has one title twice; titles and order seen in the program that writes it",
        "track",
        Fieldwork((151.2, -27.5), 32756, 2022, [(0, 20)], 1100, digits=8, is_track=True),
        [
            Table(
                "data-03-05-2022-10-00-00.csv",
                {
                    "Latitude": Y,
                    "Longitude": X,
                    "Timestamp [HhMmSs]": lambda row: clock(row).replace(":", ""),
                    **{
                        f"{coils} {part} of {length} array [{unit}]": Channel(span)
                        for length in ("0.5m", "1m")
                        for coils in ("HCP", "PRP")
                        for part, unit, span in (("conductivity", "mS/m", (18, 95, 1)), ("inphase", "ppt", (-1, 3, 2)))
                    },
                    "Voltage [V]": (12.1, 12.4, 2),
                    "Temperature [deg]": (24, 27, 1),
                    **alike("Pitch [deg],Roll [deg]", (-4, 4, 1)),
                    **{f"Acceleration {axis} [gal]": (-60, 60, 0) for axis in "XYZ"},
                    **{f"Magnetic field {axis} [nT]": (-30_000, 30_000, 0) for axis in "XYZ"},
                    "Temperature [deg]#2": (27, 30, 1),
                },
                Dialect(line_end="\r\n"),
            )
        ],
    ),
]
