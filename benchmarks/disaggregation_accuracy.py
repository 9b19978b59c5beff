"""The variants of area-to-point kriging on real data, judged at sites that gave nothing to the polygons' values.

Five times over, half of the sites give each polygon its mean carbon over 0 to 30 cm, and the other half judge the maps.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import bis
from benchmarks import harness
from bis.formats.tables.table_writing import write_layer

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
AREAS = {
    "edgeroi": (
        28355,
        "geology_units.gpkg",
        ("dem_250m.tif", "twi_250m.tif"),
        "profiles {0}/sites.csv {0}/horizons.csv --id SOURCEID --x x --y y --top UHDICM --bottom LHDICM "
        "--value organic_carbon=ORCDRC --skip-invalid",
    ),
    "cookfarm": (
        26911,
        "soil_units.gpkg",
        ("dem.tif", "twi.tif"),
        "profiles {0}/cores.csv --id ID2 --x x --y y --date Year --value organic_carbon=TocConc:%",
    ),
}
VARIANTS: dict[str, dict[str, object]] = {
    "the polygons' values": {"algorithm": "rasterise"},
    "area-to-point": {},
    "with regression": {"covariates": ["dem", "twi"]},
    "with external drift": {"covariates": ["dem", "twi"], "trend": "drift"},
}


SITES = """select distinct on (site) ST_X(geom) x, ST_Y(geom) y, value from report.site_value('organic_carbon', 0, 30)
           where value is not null order by site, observed_on"""


def errors(connection: bis.Connection, sites: pd.DataFrame, srid: int, seed: int) -> pd.DataFrame:
    sites = sites.sample(frac=1, random_state=seed)
    given, held = sites.iloc[::2], sites.iloc[1::2]
    shapes = connection.table("all_units").geometry.to_numpy()
    inside = shapely.contains_xy(shapes[:, None], given.x.to_numpy(), given.y.to_numpy())
    sampled = inside.any(axis=1)
    means = inside[sampled] @ given.value.to_numpy() / inside[sampled].sum(axis=1)
    write_layer(pd.DataFrame({"c": means, "geometry": shapes[sampled]}), Path(f"{seed}.gpkg"), srid, "units")
    connection.load_map(f"{seed}.gpkg", name="units", value={"organic_carbon": "c"})
    held = held[shapely.contains_xy(shapes[sampled, None], held.x.to_numpy(), held.y.to_numpy()).any(axis=0)]
    given.to_csv("given.csv", index=False)
    connection.load_points("given.csv", survey=f"given{seed}", value={"organic_carbon": "value"})
    jobs = {name: harness.ready_job("disaggregation", 1, **keys) for name, keys in VARIANTS.items()}
    jobs["with the points"] = harness.ready_job("disaggregation", 1, surveys=[f"given{seed}"])
    alone = {key: value for key, value in jobs["with the points"].items() if key != "map"}
    jobs["the points alone"] = alone | {"method": "kriging"}
    errors_by_job = {}
    for name, job in jobs.items():
        connection.run(job)
        raster = connection.raster("carbon/prediction")
        errors_by_job[name] = raster.cells[raster.grid.cell_of(held[["x", "y"]].to_numpy())] - held.value.to_numpy()
    return pd.DataFrame(errors_by_job).dropna()


if __name__ == "__main__":
    for area, (srid, units, rasters, load) in AREAS.items():
        with harness.scratch_database(srid) as url, bis.connect(url) as connection:
            harness.bis(f"load {load.format(DATA / area)} --survey s")
            connection.load_map(DATA / area / units, name="all_units")
            for name, file in zip(("dem", "twi"), rasters, strict=True):
                connection.load_raster(DATA / area / file, name=name)
            sites = connection.sql(SITES)
            table = pd.concat(errors(connection, sites, srid, seed) for seed in range(5))
            for name in table.columns:
                rmse = np.sqrt(np.mean(table[name] ** 2))
                harness.show(f"{area}, {name}: RMSE over {len(table)} predictions", f"{rmse:.2f}")
