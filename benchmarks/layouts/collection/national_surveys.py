"""National surveys. The titles are as in public programs that read each."""

from collections.abc import Callable

from benchmarks.layouts.columns import (
    BOTTOM,
    BY_MASS,
    CLAY,
    DS_PER_M,
    NO_FORM,
    NO_MEDIUM,
    NO_UNIT,
    PERCENT,
    SAND,
    SILT,
    TOP,
    Date,
    Depth,
    Designation,
    Id,
    Position,
    Value,
    X,
    Y,
    alike,
)
from benchmarks.layouts.layout import Layout, Table
from benchmarks.layouts.soils import Fieldwork, Row
from benchmarks.layouts.writing import Dialect

_CARBON_PERCENT = Value("organic_carbon", 2, PERCENT, NO_UNIT)
_NITROGEN_PERCENT = Value("total_nitrogen", 3, PERCENT, NO_UNIT)


def _part(name: str, share: float, factor: float = 1) -> Callable[[Row], str]:
    """A size class, which is a share of the silt or the sand."""
    return lambda row: f"{row.values[name] * share * factor:g}"


def _sexagesimal(axis: str, part: int) -> Position:
    def cell(row: Row) -> str:
        minutes, seconds = divmod(round(abs(getattr(row, axis)) * 3600, 1), 60)
        return f"{(*divmod(minutes, 60), round(seconds, 1))[part]:g}"

    return Position(cell)


LAYOUTS = [
    Layout(
        "france_rmqs",
        "France's RMQS, composite samples: ND is not determined, and texture is in g/kg",
        "points profiles",
        Fieldwork((640_000, 6_720_000), 2154, 2006, [(0, 30), (30, 50)], crs=2154, digits=2),
        [
            Table(
                "RMQS1_analyses_composites.csv",
                {
                    "no_campagne": "1",
                    "id_site": Id("8{site:02}"),
                    "date_complete": Date("{day:%d/%m/%Y}"),
                    "code_dept": ["45", "18", "41"],
                    "site_officiel": "True",
                    "x_theo": X,
                    "y_theo": Y,
                    "type_profil_rmqs": "C",
                    "no_couche": "{layer}",
                    "profondeur_hz_sup": TOP,
                    "profondeur_hz_inf": BOTTOM,
                    "teneur_eau_res_166_1": (4, 35, 1),
                    "argile": Value("clay", 0, 0.1),
                    "limon_fin": _part("silt", 0.6, 10),
                    "limon_grossier": _part("silt", 0.4, 10),
                    "sable_fin": _part("sand", 0.3, 10),
                    "sable_grossier": _part("sand", 0.7, 10),
                    "cec_40_1": Value("cec", 2),
                    **{
                        f"{symbol}_ech_40_3": Value(f"exchangeable_{symbol}", 3, optional=NO_UNIT)
                        for symbol in ("ca", "k", "mg", "na")
                    },
                    "ph_eau_6_1": Value("ph_water"),
                    "carbone_16_5_1": Value("organic_carbon", 2, optional=NO_UNIT),
                    "n_tot_31_1": Value("total_nitrogen", 2, optional=NO_UNIT),
                    "calc_tot_2_1_2": Value("calcium_carbonate", 1, optional=NO_UNIT),
                    "mat_org_0": Value("organic_matter", optional=NO_UNIT),
                },
                Dialect(";", ",", "ND", encoding="cp1252"),
            )
        ],
    ),
    Layout(
        "flanders_aardewerk",
        "Flanders' Aardewerk 2010, its profiles and horizons, whose keys have different titles",
        "profiles",
        Fieldwork((130_000, 185_000), 31370, 1957, crs=31370, digits=0, sites=8),
        [
            Table(
                "Aardewerk_Profiel.csv",
                {
                    "ID": Id("30{site:02}"),
                    "Profilering_Datum": Date("{day.day}-{day.month}-{day.year} 0:00:00"),
                    "Coordinaat_Lambert72_X": X,
                    "Coordinaat_Lambert72_Y": Y,
                    **alike("Coordinaat_Bonne_E,Coordinaat_Bonne_N", (-40_000, 60_000, 0)),
                },
                per_site=True,
            ),
            Table(
                "Aardewerk_Horizont.csv",
                {
                    "ID": "150{number:02}",
                    "Profiel_ID": Id("30{site:02}"),
                    "Diepte_grens_boven1": TOP,
                    "Diepte_grens_boven2": "",
                    "Diepte_grens_onder1": BOTTOM,
                    "Diepte_grens_onder2": "",
                    "Humus": Value("organic_matter", 2, PERCENT, NO_UNIT),
                    "Humus_koolstof_nieuwe_formule": ["0", "1"],
                    "Calciumcarbonaatgehalte": Value("calcium_carbonate", 1, PERCENT, NO_UNIT),
                    "pH_H2O": Value("ph_water"),
                    "pH_KCl": Value("ph_kcl"),
                    "T0_2": Value("clay", optional=NO_FORM),
                    "T2_10": _part("silt", 0.2),
                    "T10_20": _part("silt", 0.2),
                    "T20_50": _part("silt", 0.6),
                    "T50_100": _part("sand", 0.5),
                    "T100_200": _part("sand", 0.4),
                    "T200_500": _part("sand", 0.1),
                },
                Dialect(encoding="latin-1"),
            ),
        ],
    ),
    Layout(
        "scotland_nsis",
        "Scotland's National Soil Inventory on its 10 km grid",
        "points profiles",
        Fieldwork((310_000, 780_000), 27700, 1982, crs=27700, digits=0, sites=8),
        [
            Table(
                "NSIS_1_10km_grid.xlsx#NSIS1_10km",
                {
                    "EASTING": X,
                    "NORTHING": Y,
                    "PROFILE_DATE": Date("{day:%d/%m/%Y}"),
                    "HORZ_TOP": TOP,
                    "HORZ_BOTTOM": BOTTOM,
                    "DP1971_ORGANIC_MATTER": Value("organic_matter", 2, PERCENT, NO_UNIT),
                    "DP1971_NITROGEN": _NITROGEN_PERCENT,
                    "DP1971_PH_H2O": Value("ph_water", 2),
                    "DP1971_PH_CACL2": Value("ph_cacl2", 2),
                    "DP1971_CLAY": CLAY,
                    "DP1971_UBSILT": SILT,
                    "DP1971_UBSAND": SAND,
                    "NIPAQUA_POTASSIUM": (900, 6000, 0),
                    "NIPAQUA_PHOSPHORUS": (200, 1400, 0),
                },
            )
        ],
    ),
    Layout(
        "germany_bze",
        "Germany's agricultural soil inventory in two workbooks; some of its titles are from memory",
        "profiles points",
        Fieldwork((560_000, 5_760_000), 25832, 2014, [(0, 10), (10, 30), (30, 50), (50, 70), (70, 100)], 6, 25832, 0),
        [
            Table(
                "SITE.xlsx",
                {
                    "PointID": Id("2{site}"),
                    "County": "NI",
                    "Sampling_month": Date("{day.month}", precision="month"),
                    "Sampling_year": Date("{day.year}", precision="month"),
                    "xcoord": X,
                    "ycoord": Y,
                    "Land use": ["A", "G"],
                    "BZE_peat": "0",
                    "Groundwater class": ["GWS6", "GWS4"],
                },
                Dialect(missing="NA"),
                per_site=True,
            ),
            Table(
                "LABORATORY_DATA.xlsx",
                {
                    "PointID": Id("2{site}"),
                    "County": "NI",
                    "Layer upper limit": TOP,
                    "Layer lower limit": BOTTOM,
                    "pH_H2O": Value("ph_water", 2),
                    "pH_CaCl2": Value("ph_cacl2", 2),
                    "EC_H2O": Value("electrical_conductivity", 0, 0.1, NO_UNIT),
                    "TC": (3, 45, 2),
                    "TOC": Value("organic_carbon", 2, optional=NO_UNIT),
                    "TIC": (0, 2, 2),
                    "TN": Value("total_nitrogen", 2, optional=NO_UNIT),
                    "BD_FS": Value("bulk_density", 2),
                    "BD_bulk": Value("bulk_density", 2, bias=1.05),
                    "FSS": (1200, 4200, 0),
                    "Rock fragment fraction": Value("coarse_fragments", 2, optional=BY_MASS),
                    "Clay": CLAY,
                    "Silt": SILT,
                    "Sand": SAND,
                },
                Dialect(missing="NA"),
            ),
        ],
    ),
    Layout(
        "canada_npdb",
        "Canada's National Pedon Database, with its tables joined",
        "points profiles",
        Fieldwork((-98.2, 49.8), 3347, 1978, sites=8),
        [
            Table(
                "npdb_horizons.csv",
                {
                    "PEDON_ID": Id("MB78{site:03}"),
                    "CAL_YEAR": Date("{day.year}", precision="year"),
                    "DD_LONG": X,
                    "DD_LAT": Y,
                    "CONF_METRS": ["100", "500"],
                    "U_DEPTH": TOP,
                    "L_DEPTH": BOTTOM,
                    "HZN_MAS": Designation(lambda row: row.horizon[0]),
                    "HZN_SUF": lambda row: row.horizon[1:2].lower(),
                    "HZN_MOD": "",
                    "BULK_DEN": Value("bulk_density", 2),
                    "RETN_33KP": (18, 34, 1),
                    "RETN_1500K": (5, 17, 1),
                    "T_CLAY": CLAY,
                    "T_SILT": SILT,
                    "T_SAND": SAND,
                    "VC_SAND": (0, 4, 0),
                    "CARB_ORG": _CARBON_PERCENT,
                    "PH_H2O": Value("ph_water"),
                    "CEC": Value("cec"),
                },
            )
        ],
    ),
    Layout(
        "brazil_soildata",
        "Brazil's SoilData, a workbook with a sheet of events and one of layers",
        "profiles",
        Fieldwork((-46.2, -15.6), 31983, 2000, sites=8),
        [
            Table(
                "ctb0001.xlsx#evento",
                {
                    "Fonte dos dados": "Original",
                    "ID do evento": Id("Perfil-{site:02}"),
                    "Ano (coleta)": Date("{day.year}", precision="year"),
                    "Longitude": X,
                    "Latitude": Y,
                    "Datum (coord)": "WGS84",
                    "Fonte (coord)": "GPS",
                    "Precisão (coord)": "30",
                    "País": "BR",
                    "Estado (UF)": "GO",
                    "Município": "Formosa",
                    "Área do evento [m^2]": "1",
                    "SiBCS (1999)": "Latossolo Vermelho",
                },
                per_site=True,
            ),
            Table(
                "ctb0001.xlsx#camada",
                {
                    "ID do evento": Id("Perfil-{site:02}"),
                    "ID da camada": Designation(),
                    "ID da amostra": "00.{number:04}",
                    "Profundidade inicial [cm]": TOP,
                    "Profundidade final [cm]": BOTTOM,
                    "Terra fina [%]": ["100", "98"],
                    "Argila [%]": CLAY,
                    "C [g/kg]": Value("organic_carbon", optional=NO_FORM),
                    "ph em H2O": Value("ph_water"),
                    "T [cmolc/dm^3]": (3, 14, 1),
                },
            ),
        ],
    ),
    Layout(
        "argentina_sisinta",
        "Argentina's SiSINTA, its export of horizons with their profiles",
        "profiles",
        Fieldwork((-61.9, -33.2), 32720, 1984, sites=8),
        [
            Table(
                "perfiles.csv",
                {
                    "id": "41{number:02}",
                    "profundidad_superior": TOP,
                    "profundidad_inferior": BOTTOM,
                    "clase": Designation(),
                    "textura": ["franco limoso", "franco"],
                    "color_humedo_hvc": ["10YR 3/2", "7.5YR 4/4"],
                    "analitico_registro": "77{number:02}",
                    "analitico_arcilla": CLAY,
                    "analitico_limo_2_20": _part("silt", 0.4),
                    "analitico_limo_2_50": SILT,
                    "analitico_arena_muy_fina": _part("sand", 0.7),
                    "analitico_arena_fina": _part("sand", 0.3),
                    "analitico_densidad_aparente": Value("bulk_density", 2),
                    "analitico_ph_pasta": (5, 7.6, 1),
                    "analitico_ph_h2o": Value("ph_water"),
                    "analitico_ph_kcl": Value("ph_kcl"),
                    "analitico_conductividad": Value("electrical_conductivity", 2, DS_PER_M, NO_UNIT),
                    "analitico_carbono_organico_c": _CARBON_PERCENT,
                    "analitico_carbono_organico_n": _NITROGEN_PERCENT,
                    "analitico_carbono_organico_cn": (9, 14, 0),
                    "analitico_ca_co3": Value("calcium_carbonate", 1, PERCENT, NO_UNIT),
                    "analitico_s": (8, 20, 1),
                    "analitico_t": Value("cec", optional=NO_FORM),
                    "analitico_saturacion_t": (70, 99, 0),
                    "analitico_base_ca": Value("exchangeable_ca", optional=NO_UNIT),
                    "analitico_base_mg": Value("exchangeable_mg", optional=NO_UNIT),
                    "perfil_id": Id("5{site:02}"),
                    "perfil_numero": Id("C{site}"),
                    "perfil_fecha": Date("{day:%d/%m/%Y}"),
                    "perfil_modal": "false",
                    "perfil_profundidad_napa": "",
                    "perfil_ubicacion_latitud": Y,
                    "perfil_ubicacion_longitud": X,
                },
            )
        ],
    ),
    Layout(
        "usgs_geochemistry",
        "The USGS's geochemistry of the top 5 cm, with lines above its header and units under it",
        "points",
        Fieldwork((-97.4, 38.6), 5070, 2008, [(0, 5)], 20, digits=4),
        [
            Table(
                "Appendix_2b_Top5.txt",
                {
                    "Top5_LabID": Id("C-31{site:04}"),
                    "SiteID": Id("{site}3"),
                    "StateID": "KS",
                    "Latitude": Y,
                    "Longitude": X,
                    "CollDate": Date("{day:%m/%d/%y}"),
                    "LandCover1": ["Planted/Cultivated", "Herbaceous Upland"],
                    "Top5_Depth": Depth("0-5"),
                    "Top5_Quartz": (30, 70, 1),
                    "Top5_Tot_Clay": (2, 30, 1),
                    "Top5_Calcite": "N.D.",
                    "Top5_Al": (2, 7, 2),
                    "Top5_As": ["<0.6", "5.2", "8.1"],
                    "Top5_C_Tot": (1, 5, 2),
                    "Top5_C_Inorg": "N.D.",
                    "Top5_C_Org": Value("organic_carbon", 2, PERCENT),
                    "Top5_Ca": (0.2, 3, 2),
                    "Top5_K": (0.8, 2.4, 2),
                },
                Dialect(
                    "\t",
                    missing="N.S.",
                    encoding="latin-1",
                    above=[
                        "Appendix 2b. Simulated results for the top 5 cm",
                        "",
                        "N.D. is not detected, and N.S. is no sample",
                        "",
                    ],
                    under=[
                        "\t".join(
                            [
                                "",
                                "",
                                "",
                                "Degrees",
                                "Degrees",
                                "mm/dd/yy",
                                "",
                                "cm",
                                *["wt. %"] * 4,
                                "mg/kg",
                                *["wt. %"] * 5,
                            ]
                        )
                    ],
                ),
            )
        ],
    ),
    Layout(
        "ncss_sexagesimal",
        "The NCSS's older export of sites, from aqp's tests, with eight columns for a position",
        "profiles",
        Fieldwork((-120.4, 38.1), 5070, sites=8),
        [
            Table(
                "CA630-site.csv",
                {
                    "user_site_id": Id("S09CA009{site:03}"),
                    "horizontal_datum_name": "NAD83",
                    "latitude_direction": Position("north"),
                    "latitude_degrees": _sexagesimal("y", 0),
                    "latitude_minutes": _sexagesimal("y", 1),
                    "latitude_seconds": _sexagesimal("y", 2),
                    "longitude_direction": Position("west"),
                    "longitude_degrees": _sexagesimal("x", 0),
                    "longitude_minutes": _sexagesimal("x", 1),
                    "longitude_seconds": _sexagesimal("x", 2),
                    "country": "US",
                    "county": "CA009",
                    "mlra": ["18", "22A"],
                },
                per_site=True,
            ),
            Table(
                "CA630-layers.csv",
                {
                    "user_site_id": Id("S09CA009{site:03}"),
                    "layer_sequence": "{layer}",
                    "hzn_top": TOP,
                    "hzn_bot": BOTTOM,
                    "hzn_desgn": Designation(),
                    "CEC7": Value("cec"),
                    "bs_7": (40, 95, 0),
                },
            ),
        ],
    ),
    Layout(
        "china_cern",
        "China's Ecosystem Research Network, its soil nutrients; positions are added, and some titles are from memory",
        "points profiles",
        Fieldwork((80.8, 40.6), 32644, 2015, [(0, 20), (20, 40)], 8),
        [
            Table(
                "土壤养分.csv",
                {
                    "生态站代码": "AKA",
                    "年": Date("{day.year}", precision="month"),
                    "月": Date("{day.month}", precision="month"),
                    "样地代码": Id("AKAZH{site:02}ABC_01"),
                    "经度": X,
                    "纬度": Y,
                    "采样深度(cm)": Depth("{top}-{bottom}"),
                    "土壤有机质(g/kg)": Value("organic_matter", 2),
                    "全氮(g/kg)": Value("total_nitrogen", 2),
                    "全磷(g/kg)": (0.5, 1, 2),
                    "速效钾(mg/kg)": (90, 260, 1),
                    "pH": Value("ph_water", 2, optional=NO_MEDIUM),
                },
                Dialect(encoding="utf-8-sig"),
            )
        ],
    ),
]
