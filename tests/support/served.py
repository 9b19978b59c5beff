"""A small simulated survey with a map, and `bis serve` in a process of its own."""

import re
from contextlib import contextmanager

import numpy as np
import pandas as pd
import shapely

JOB = 'name = "k"\nmethod = "kriging"\nproperty = "clay"\ngrid = "height"\ncovariates = ["height"]\nareas = "fields"\n'


def small_map(ws):
    """40 sites on a raster of 300 by 300 cells with a corner missing, two fields, and a kriging job."""
    random, (down, across) = np.random.default_rng(0), np.mgrid[:300, :300]
    height = np.where(down + across < 60, np.nan, np.sin(down / 40) + np.cos(across / 60))
    rows, columns = random.integers(35, 300, (2, 40))
    clay = (25 + 6 * height[rows, columns] + random.normal(0, 1, 40)).round(1)
    sheet = {"id": range(1, 41), "x": 200_005 + 10 * columns, "y": 499_995 - 10 * rows, "clay": clay}
    ws.points = pd.DataFrame(sheet | {"date": ["2018"] * 10 + ["2020-05-06"] * 30, "top": 0, "bottom": 30})
    ws.load(ws.points, "--survey north", "profiles")
    ws.load_raster("height", height, "--unit m")
    boxes = [shapely.box(left, 497_200, left + 1200, 499_000) for left in (200_200, 201_500)]
    ws.load_map("fields", boxes, "--id id --map-unit crop", id=["a", "b"], crop=["maize", "<grass>"])
    ws.run(JOB + "depth = [0, 30]")
    ws("survey set north --owner 'Soil Institute' --licence 'CC BY 4.0'")
    return ws


@contextmanager
def serving(ws, **environment):
    """Yields the address of /ogc, and the token if the server is a private one."""
    with ws.process("serve --port 0", **environment) as server:
        try:
            found = next(
                each for line in server.stdout if (each := re.match(r"Open (http://[\d.:]+)/\S*?([\w-]*)$", line))
            )
            yield f"{found[1]}/ogc", found[2]
        finally:
            server.terminate()
