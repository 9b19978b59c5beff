"""Data papers and compilations."""

from pyproj import Transformer

from benchmarks.layouts.columns import (
    BOTTOM,
    CLAY,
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
from benchmarks.layouts.soils import Fieldwork
from benchmarks.layouts.writing import FROM_R, Dialect

_TOP_M, _BOTTOM_M = Depth(lambda row: f"{row.top / 100:g}"), Depth(lambda row: f"{row.bottom / 100:g}")
_TO_BRITISH_GRID = Transformer.from_crs(4326, 27700, always_xy=True)
_CORE = [(0, 15), (15, 30), (30, 50), (50, 100)]

LAYOUTS = [
    Layout(
        "mangrove_cores",
        "Sanderman's mangrove cores, from SoilGrids' files: units stand above the titles",
        "points profiles",
        Fieldwork((35.0, -19.8), 32736, 2009, _CORE, 8, is_organic=True),
        [
            Table(
                "mangrove_sites.csv",
                {
                    "Site name": Id("AB11 Creek {site}"),
                    "Site #": Id("M{site:04}"),
                    "Country": "Mozambique",
                    "Latitude_Adjusted": Y,
                    "Longitude_Adjusted": X,
                    "Years_collected": Date("{day.year}", precision="year"),
                },
                per_site=True,
            ),
            Table(
                "mangrove_horizons.csv",
                {
                    "Site name": Id("AB11 Creek {site}"),
                    "Site #": Id("M{site:04}"),
                    "U_depth": _TOP_M,
                    "L_depth": _BOTTOM_M,
                    "mid_point": lambda row: f"{(row.top + row.bottom) / 200:.3f}",
                    "#1": "",
                    "#2": "",
                    "BD_reported": Value("bulk_density", 2),
                    "BD_estimated": (0.15, 0.5, 2),
                    "BD_final": Value("bulk_density", 2),
                    "SOM": "",
                    "OC": Value("organic_carbon", 2, PERCENT),
                    "TN": Value("total_nitrogen", 2, PERCENT),
                    "OC_final": Value("organic_carbon", 2, PERCENT),
                    "CD_calc": (0.02, 0.06, 3),
                    "TC instead of TOC?": "N",
                    "Year_sampled": Date("{day.year}", precision="year"),
                    "Age": "",
                    "#3": "",
                },
                Dialect(above=[",,m,m,m ,,,Mg m-3,Mg m-3,Mg m-3,%LOI,%C,%N,%C,g C cm-3,Y/N,,,Notes"]),
            ),
        ],
    ),
    Layout(
        "pangaea_peat",
        "Treat's peat properties as PANGAEA gives them, under a block of comments",
        "points profiles",
        Fieldwork((16.2, 66.4), 25833, layers=[(0, 5), (5, 10), (10, 20), (20, 35)], sites=6, is_organic=True),
        [
            Table(
                "peat_properties.tab",
                {
                    "ID": Id("CORE-{site}"),
                    "Site": ["North mire", "South mire"],
                    "Latitude": Y,
                    "Longitude": X,
                    "Height [m]": ["340", "410"],
                    "Reference": "Author et al. (2012)",
                    "Depth top [m]": _TOP_M,
                    "Depth bot [m]": _BOTTOM_M,
                    "DBD [g/cm**3]": Value("bulk_density", 3),
                    "LOI [%]": Value("organic_matter", 1, PERCENT, NO_FORM),
                    "TC [%]": Value("organic_carbon", 1, PERCENT, NO_FORM),
                    "TN [%]": Value("total_nitrogen", 2, PERCENT),
                    "Lithology": "peat",
                    "Peat": ["Sphagnum", "sedge"],
                },
                Dialect(
                    "\t",
                    above=[
                        "/* DATA DESCRIPTION:",
                        "Citation:\tAuthor, A (2016): Simulated peat properties.",
                        "Parameter(s):\tIdentification (ID)",
                        "\tLATITUDE (Latitude) * GEOCODE",
                        "\tDensity, dry bulk [g/cm**3] (DBD)",
                        "License:\tCC-BY-3.0",
                        "Size:\t200 data points",
                        "*/",
                    ],
                ),
            )
        ],
    ),
    Layout(
        "israd_layers",
        "The International Soil Radiocarbon Database's flat layers; titles as in programs that read them",
        "profiles",
        Fieldwork((-97.4, 38.6), 5070, 2004, sites=8),
        [
            Table(
                "ISRaD_flat_layer.csv",
                {
                    "entry_name": "Author_2009",
                    "site_name": lambda row: f"Forest {(row.site + 1) // 2}",
                    "site_lat": lambda row: f"{38.5 + (row.site + 1) // 2 / 20:.2f}",
                    "site_long": lambda row: f"{-97.5 + (row.site + 1) // 2 / 20:.2f}",
                    "site_elevation": "380",
                    "pro_name": Id("Pit_{site}"),
                    "pro_lat": Y,
                    "pro_long": X,
                    "lyr_name": "Pit_{site}_{top}-{bottom}",
                    "lyr_obs_date_y": Date("{day.year}"),
                    "lyr_obs_date_m": Date("{day.month}"),
                    "lyr_obs_date_d": Date("{day.day}"),
                    "lyr_top": TOP,
                    "lyr_bot": BOTTOM,
                    "lyr_hzn": Designation(),
                    "lyr_bd_samp": Value("bulk_density", 2),
                    "lyr_bd_tot": "",
                    "lyr_sand_tot_psa": SAND,
                    "lyr_silt_tot_psa": SILT,
                    "lyr_clay_tot_psa": CLAY,
                    "lyr_ph_h2o": Value("ph_water"),
                    "lyr_c_org": Value("organic_carbon", 2, PERCENT, NO_UNIT),
                    "lyr_c_tot": (0.3, 4, 2),
                    "lyr_soc": (0.05, 0.6, 3),
                    "lyr_n_tot": Value("total_nitrogen", 3, PERCENT, NO_UNIT),
                    "lyr_14c": (-300, 110, 1),
                    "lyr_fraction_modern": (0.7, 1.1, 4),
                },
                FROM_R,
            )
        ],
    ),
    Layout(
        "peru_peat",
        "Peat depths in the Pastaza-Marañón basin, as their description at the EIDC lists the columns",
        "points",
        Fieldwork((-74.6, -4.4), 32718, layers=[(0, 20)], sites=24),
        [
            Table(
                "Peatland_transects.csv",
                {
                    "Type": ["4", "4", "3", "1"],
                    "Campaign": "2019a",
                    "Locality": ["San Juan", "Nueva Unión"],
                    "Site_code": Id("TRA-{site:02}"),
                    "Date": Date("{day:%d/%m/%Y}"),
                    "Long": X,
                    "Lat": Y,
                    "Elevation_m": (100, 140, 0),
                    "Peat_depth_cm": Value("peat_thickness", 0),
                    "Vegetation_type": ["Palm swamp", "Pole forest"],
                    **alike("Hunting,NTFP_harvesting,Fire,Agriculture", ["FALSE", "TRUE", "FALSE"]),
                    "Notes": "",
                },
                Dialect(missing="NA"),
            )
        ],
    ),
    Layout(
        "saltmarsh_cores",
        "Cores from Essex's salt marshes, as their description at the EIDC lists the columns",
        "points profiles",
        Fieldwork(
            (0.85, 51.75),
            27700,
            layers=[(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 6)],
            sites=5,
            spread_m=4000,
            is_organic=True,
        ),
        [
            Table(
                "saltmarsh_cores.csv",
                {
                    "Core_ID": Id("ESX {site}"),
                    "Saltmarsh": ["North creek", "South creek"],
                    "Marsh_type": ["Natural", "Managed Realignment"],
                    "Lat_dec_deg": Y,
                    "Long_dec_deg": X,
                    "X_easting": Position(lambda row: f"{_TO_BRITISH_GRID.transform(row.x, row.y)[0]:.0f}"),
                    "Y_northing": Position(lambda row: f"{_TO_BRITISH_GRID.transform(row.x, row.y)[1]:.0f}"),
                    "Elevation_above_OD_m": ["2.31", "2.52"],
                    "Sample_depth_cm": Depth("{top}-{bottom}"),
                    "Mid_Point_depth_cm": Depth(lambda row: f"{row.top + 0.5}"),
                    "Substrate": "Fibrous peat",
                    "Dry_bulk_density_g_cm3": Value("bulk_density", 2),
                    "OC_perc": Value("organic_carbon", 2, PERCENT),
                },
            )
        ],
    ),
    Layout(
        "tundra_transect",
        "Profiles in the Siksik catchment, as their description at the EIDC lists the columns",
        "points profiles",
        Fieldwork((-133.44, 68.74), 3347, sites=8, spread_m=500),
        [
            Table(
                "soil_profile_data.csv",
                {
                    "sample": "{number}",
                    "location": Id("P{site}"),
                    "depth_1": TOP,
                    "depth_2": BOTTOM,
                    "ph": Value("ph_water", 2, optional=NO_MEDIUM),
                    "Bulk_density_gcm3": Value("bulk_density", 2),
                    "longitude": X,
                    "latitude": Y,
                },
            )
        ],
    ),
    Layout(
        "fao_texture",
        "The texture table of FAO's manual for nutrient maps: g/kg, with the depths in the titles",
        "points",
        Fieldwork((-61.9, -33.2), 32720, layers=[(0, 30)], sites=20),
        [
            Table(
                "soil_phys_data030.csv",
                {
                    "ProfID": Id("6{site:03}"),
                    "x": X,
                    "y": Y,
                    **{f"{name}_0_30": Value(name, 0, 0.1, layer=(0, 30)) for name in ("clay", "sand", "silt")},
                },
            )
        ],
    ),
    Layout(
        "soilgrids_points",
        "The points behind SoilGrids, as one of its scripts writes them",
        "profiles",
        Fieldwork((34.2, -6.8), 32736, sites=8),
        [
            Table(
                "TROP_soil_profiles.csv",
                {
                    "": "{number}",
                    "SOURCEID": Id("TZ_{site:04}"),
                    "LONWGS84": X,
                    "LATWGS84": Y,
                    "SOURCEDB": "AfSPDB",
                    "UHDICM": TOP,
                    "LHDICM": BOTTOM,
                    "HZDTXT": Designation(),
                    "ORCDRC": Value("organic_carbon", optional=NO_UNIT),
                    "BLD": Value("bulk_density", 0, 0.001),
                    "CRFVOL": Value("coarse_fragments", 0),
                },
                FROM_R,
            )
        ],
    ),
    Layout(
        "norway_peat",
        "The peat depths that Norway's CarbonViewer takes, as a Norwegian spreadsheet saves them",
        "points",
        Fieldwork((270_000, 7_030_000), 25833, layers=[(0, 20)], sites=40, crs=25833, digits=1, spread_m=150),
        [
            Table(
                "torvdybder.csv",
                {"X": X, "Y": Y, "torvdybde_cm": Value("peat_thickness", 0)},
                Dialect(";", ",", line_end="\r\n"),
            )
        ],
    ),
]
