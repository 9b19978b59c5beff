"""A simulated farm, for the tests of the page and the report."""

import numpy as np
import pandas as pd
import shapely

from support.simulated_field import model, simulate

HEIGHT = (np.sin(np.mgrid[:40, :50][0] / 7) + np.mgrid[:40, :50][1] / 20).astype("float32")
FIELDS = [shapely.box(200_000, 499_600, 200_250, 500_000), shapely.box(200_250, 499_600, 200_500, 500_000)]
CLAY = (
    'method = "kriging"\nproperty = "clay"\ngrid = "height"\nvariogram = {nugget = 1, partial_sill = 8, range = 100}\n'
)


def cores(year=2024, seed=1):
    """Clay in two layers at 45 sites."""
    xy = np.random.default_rng(seed).uniform(0, 1, (45, 2)) * [500, 400]
    clay = (
        22 + 3 * HEIGHT[(xy[:, 1] // 10).astype(int), (xy[:, 0] // 10).astype(int)] + simulate(xy, model(0.5, 4, 100))
    )
    sites = pd.DataFrame({"site": [f"p{n}" for n in range(45)], "x": 200_000 + xy[:, 0], "y": 500_000 - xy[:, 1]})
    layers = [sites.assign(date=year, top=top, bottom=top + 30, clay=clay + top / 5) for top in (0, 30)]
    return pd.concat(layers, ignore_index=True).round(1)


def fill_farm(ws):
    ws.load(cores(), "--survey farm", "profiles")
    ws.load_raster("height", HEIGHT, "--unit m")
    ws.load_map("fields", FIELDS, "--id id", id=["west", "east"])
    return ws
