"""Each product of a map says what it is of. The data are simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bis.methods.base.result import Result
from bis.soil.subjects import Subject
from bis.store.products.tabular import Tabular

GIVEN = 'name = "m"\ngrid = "land"\nvariogram = {nugget = 0.1, partial_sill = 1, range = 100}\n'


def load_horizons(ws):
    random = np.random.default_rng(0)
    ws.load_raster("land", np.ones((6, 6)), size=50)
    x, y = random.uniform(0, 300, (2, 12))
    sites = pd.DataFrame({"id": range(12), "x": 200_000 + x, "y": 500_000 - y})
    rows = pd.concat([sites.assign(top=0, bottom=10), sites.assign(top=10, bottom=30)])
    ranges = {"clay": (10, 30), "silt": (20, 50), "organic_carbon": (15, 30), "bulk_density": (1.1, 1.5)}
    ws.load(rows.assign(**{name: random.uniform(*ranges[name], 24) for name in ranges}).round(1), "--survey s")


def subject_of(ws, product):
    query = f"select property, statistic, top_cm, bottom_cm from report.product where name = 'm/{product}'"
    return tuple(ws.rows(query)[0])


def test_each_depth_range_gives_its_layers_and_tables_their_depth(ws):
    load_horizons(ws)
    ws.run(GIVEN + 'method = "kriging"\nproperty = "clay"\ndepths = [[0, 10], [10, 30]]\nabove = [20]')
    assert subject_of(ws, "p05_0_10") == ("clay", "p05", 0, 10)
    assert subject_of(ws, "above_20_10_30") == ("clay", "probability_above", 10, 30)
    assert subject_of(ws, "cross_validation_10_30") == ("clay", "cross_validation", 10, 30)


def test_the_fractions_of_a_texture_map_are_properties_of_their_own(ws):
    load_horizons(ws)
    ws.run(GIVEN + 'method = "texture"\ndepth = [0, 30]\nevaluate = false')
    assert subject_of(ws, "silt") == ("silt", "mean", 0, 30)
    assert subject_of(ws, "sand_p95") == ("sand", "p95", 0, 30)
    assert subject_of(ws, "class") == ("texture", "class", 0, 30)


def test_a_map_of_a_table_of_stocks_is_of_what_that_table_is_of(ws):
    load_horizons(ws)
    ws.run('name = "stocks"\nmethod = "stock"\ndepth = [0, 30]')
    ws.run(GIVEN + 'method = "kriging"\npoints = "stocks/points"\nproperty = "stock"\nabove = [90]\nevaluate = false')
    assert subject_of(ws, "mean") == ("carbon_stock", "mean", 0, 30)
    assert subject_of(ws, "above_90") == ("carbon_stock", "probability_above", 0, 30)


def test_what_a_product_states_of_itself_is_kept():
    table = Tabular(pd.DataFrame())
    result = Result(tables={"plain": table, "stated": replace(table, subject=Subject("silt", "areas"))})
    result.about(Subject("texture", depth_cm=(0, 30)))
    assert result.tables["plain"].subject == Subject("texture", "plain", (0, 30))
    assert result.tables["stated"].subject == Subject("silt", "areas", (0, 30))
