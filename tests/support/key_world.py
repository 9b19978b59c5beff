"""One tiny simulated database on which every key of every method can matter.

It is a field of 12 by 12 cells of 50 m. The surveys `a` and `b` are stratified samples of it, whose sites were cored in
2010 and, by two labs, in 2020.
"""

from contextlib import chdir, contextmanager

import numpy as np
import pandas as pd
import shapely
from conftest import Workspace

import bis

LEFT, TOP, SIDE = 200_000, 500_000, 600
GIVEN = {"nugget": 1.0, "partial_sill": 8.0, "range": 150.0}
_PEAT = {"method": "two_step", "grid": "height", "variogram": GIVEN | {"nugget": 0.1, "partial_sill": 0.5}}
_JOBS = {
    "stocks": {"method": "stock", "depth": [0, 30], "visits": "all"},
    "shallow": {"method": "stock", "depth": [0, 10]},
    "today": {"method": "peat_update", "year": 2024, "lowest_water_table": 80.0, "surveys": ["b"]},
    "peat": _PEAT | {"property": "peat_thickness", "presence": {"residuals": "none"}},
    "start": _PEAT | {"property": "peat_start_depth", "presence": {"residuals": "none"}},
    "other_peat": _PEAT | {"property": "peat_thickness", "presence": {"residuals": "none"}, "covariates": ["wet"]},
    "groups": {"method": "soil_groups", "thickness": "peat", "start_depth": 0.0},
    "fitted": {"method": "kriging", "property": "bedrock_depth", "grid": "height", "variogram": {"range": 150.0}},
    "given": {"method": "kriging", "property": "bedrock_depth", "grid": "height", "variogram": GIVEN},
    "adapted": {"method": "local_adaptation", "property": "bedrock_depth", "map": "height"},
    **{
        name: {"method": "spectral_model", "spectra": "scans", "property": measured, "model": "pls", "components": 2}
        for name, measured in {"carbon": "organic_carbon", "density": "bulk_density", "water": "water_content"}.items()
    },
}


def box(left, top, right, bottom):
    return shapely.box(LEFT + left, TOP - bottom, LEFT + right, TOP - top)


def _height(east, south):
    return 60 + 6 * np.sin(south / 130) + east / 50


def _wet(east, south):
    return 50 + 15 * np.cos(east / 90) * np.sin(south / 170 + 1)


@contextmanager
def connected(databases, folder):
    """A connection to a new database that is filled."""
    with databases(28992) as url, chdir(folder):
        fill(Workspace(folder, url))
        with bis.connect(url) as soil:
            yield soil


def fill(ws):
    random = np.random.default_rng(0)
    _rasters_and_maps(ws, random)
    layers = pd.concat([_survey(ws, name, random) for name in "ab"])
    _small_survey(ws)
    _spectra(ws, layers.query("survey == 'a' and date == '2020-05-01'"), random)
    for name in ("track", "other_track"):
        east, south = random.uniform(0, SIDE, (2, 80))
        signals = {"ec": _wet(east, south) + random.standard_t(3, 80), "z": _height(east, south)}
        ws.load(pd.DataFrame({"x": LEFT + east, "y": TOP - south} | signals), f"--name {name}", "track")
    for name, second in (("codes", "Q"), ("other_codes", "R")):
        rows = [
            f"{old},{group},{new}{group},1\n{old},{group},{second},2" for old, new in ("PM", "QN") for group in _GROUPS
        ]
        ws.load("old_code,group,new_code,rank\n" + "\n".join(rows), f"--name {name}", "table")
    with bis.connect(ws.url) as soil:
        for name, keys in _JOBS.items():
            soil.run({"name": name} | keys | ({"seed": 1} if keys["method"] == "spectral_model" else {}))


_GROUPS = (11, 12, 20, 31, 32)


def _rasters_and_maps(ws, random):
    south, east = np.mgrid[25:SIDE:50, 25:SIDE:50]
    height, wet = _height(east, south), _wet(east, south)
    rasters = {"height": height, "wet": wet, "noise": random.uniform(1, 2, wet.shape), "north": height[:10] + 1}
    for name, cells in rasters.items():
        ws.load_raster(name, cells, size=50)
    for name, cells in {"halves": 1 + (east > 300), "orders": np.where(wet > 50, 31, 20)}.items():
        ws.load_raster(name, cells.astype("uint8"), "--categorical", size=50)
    ws.load_raster("patches", random.choice([11, 20, 31], wet.shape).astype("uint8"), "--categorical", size=50)
    ws("property add depth_to_sand --unit cm")
    ws("property add gravel --unit %")
    squares = [box(x, y, x + 150, y + 150) for x in range(0, SIDE, 150) for y in range(0, SIDE, 150)]
    corners = np.mgrid[0:SIDE:100, 0:SIDE:100].reshape(2, -1).T
    for prefix, shift in (("", 0), ("other_", 1)):
        ws.load_map(f"{prefix}soil", squares, map_unit=np.roll(list("PPQRPQQRSSQRSPPR"), shift))
        wet = _wet(*(corners[::2] + np.array([50, 100])).T).repeat(2)  # a map unit is two polygons
        ws.load_map(
            f"{prefix}typical",
            [box(x, y, x + 100, y + 100) for x, y in corners],
            "--value clay=clay --value organic_carbon=c --label kind=kind",
            map_unit=(np.arange(36) // 2).astype(str),
            clay=np.where(wet > 46, wet - 30, wet / 1000) + shift,
            c=wet / 2,
            kind=np.where(corners[:, 0] < 300, "west", "east"),
        )


def _survey(ws, name, random, count=30):
    stratum = np.arange(count) % 3
    east, south = (stratum + random.uniform(size=count)) * SIDE / 3, random.uniform(0, SIDE, count)
    height, wet, number = _height(east, south), _wet(east, south), np.arange(count)
    sites = pd.DataFrame({"id": [f"{name}{n}" for n in number], "x": LEFT + east, "y": TOP - south}).round(1)
    sites["stratum"] = np.array([*"uvw"])[stratum]
    labels = {"label:use": np.where(wet > 52, "1", "2"), "label:owner": np.where(number % 2, "1", "2")}
    ws.load(sites.assign(**labels), f"--survey {name}")
    ws.load("stratum,area_ha,group\nu,12,g\nv,12,g\nw,12,h\n", f"--survey {name}", "strata")
    peat, horizons = np.maximum(4 * (wet - 44) + random.normal(0, 25, count), 0), []
    for date, lab in (("2010-05-01", "old"), ("2020-05-01", "new")):
        peat = peat * random.uniform(0.85, 0.95, count)
        whole = sites[["id"]].assign(
            date=date,
            peat_thickness=np.where(number == 3, "2-60", peat.round(1).astype(str)),
            peat_start_depth=np.where(peat > 0, random.uniform(2, 60, count), np.nan),
            bedrock_depth=height + random.normal(0, 2, count),
            depth_to_sand=(wet + random.normal(0, 3, count)).round(1).astype(str),
        )
        whole.loc[:1, "depth_to_sand"] = "40-60"
        methods = " ".join(f"--value {column}={column} --method {column}={lab}" for column in whole.columns[2:])
        ws.load(whole.round(1), f"--survey {name} {methods}")
        layers = pd.concat(
            sites[["id"]].assign(
                date=date,
                top=top,
                bottom=bottom,
                organic_carbon=wet / 2 - top / 3 + random.normal(0, 2, count),
                clay=(height - 45 + top / 4 + random.normal(0, 2, count)) * np.where(wet > 42, 1, 0),
                bulk_density=np.where(
                    (number < 2) & (lab == "new") & (top == 0), np.nan, random.uniform(1.1, 1.5, count)
                ),
                coarse_fragments=random.uniform(0, 9, count),
                gravel=random.uniform(0, 9, count),
                water_content=random.uniform(0.2, 0.3, count),
                gamma_transmission=random.uniform(0.5, 0.6, count),
            )[(top < 20) | (number < count - 3)]
            for top, bottom in ((0, 10), (10, 20), (20, 40))
        ).round(3)
        layers["sand"] = (60 - layers.clay).round(1).astype(str).mask(layers.index % 4 == 1, "30-60")
        layers["lab"] = np.where((lab == "new") & (layers.index % 5 > 0), "new", "old")
        values = " ".join(f"--value {column}={column}" for column in layers.columns[4:-1])
        ws.load(layers, f"--survey {name} --lab-method lab {values}")
        horizons.append(layers.assign(survey=name))
    return pd.concat(horizons)


def _small_survey(ws):
    """The sample `c`, which has no dates, and a boring that ended in the peat."""
    sites = pd.DataFrame({"id": [*"pqrs"], "x": LEFT + np.arange(50, 450, 100), "y": TOP - 320, "stratum": "all"})
    ws.load(sites.assign(peat_thickness=["0", "30", "55", ">70"], primary_unit=[1, 2, 2, 3]), "--survey c")
    ws.load(sites[["id"]].assign(top=0, bottom=30, sand=[35, 40, 52, 47]), "--survey c")
    ws.load("stratum,area_ha\nall,36\n", "--survey c", "strata")


def _spectra(ws, layers, random):
    """Reflectance of the cores of `a`, twice, and a library of absorbance."""
    bands = np.arange(500, 800, 10)
    for name in ("scans", "rescans", "library"):
        signal = layers[["organic_carbon", "clay"]].to_numpy() @ np.array([np.sin(bands / 40), np.cos(bands / 25)])
        absorbance = 0.8 + signal / 200 + random.normal(0, 0.01, signal.shape)
        table = pd.DataFrame(absorbance if name == "library" else 10**-absorbance, columns=bands.astype(str))
        number = np.arange(len(table))
        table = table.assign(sample=number, batch=number % 6)
        options = f"--name {name} --id sample --label batch=batch "
        if name == "library":
            table = table.assign(c=layers.organic_carbon.to_numpy())
            options += "--kind absorbance --value organic_carbon=c"
        else:
            table = table.assign(site=layers.id.to_numpy(), top=layers.top.to_numpy(), bottom=layers.bottom.to_numpy())
            table["batch"] = layers.index % 6
            options += "--kind reflectance --survey a --site site --top top --bottom bottom"
        ws.load(table, options, "spectra")
