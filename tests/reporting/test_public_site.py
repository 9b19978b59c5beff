"""The public's page, in a browser and from a plain web server. The data is simulated."""

import functools
import re
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from pytest import approx

from bis.formats.gis.positions import reproject
from bis.formats.gis.value_tiles import placement_of
from bis.stats.geometry.grid import Grid


@pytest.fixture
def host(tmp_path):
    """The address of the folder `site`, which lies below the server's root. `asked` has the paths that were fetched."""
    asked = []

    class Quiet(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Quiet, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever).start()
        server.address, server.asked = f"http://127.0.0.1:{server.server_port}/site/", asked
        yield server
        server.shutdown()


def numbers_at_centre(user):
    user.page.evaluate("document.getElementById('answer').replaceChildren()")
    user.page.locator("#map").click()
    user.page.locator("#answer strong").wait_for()
    return [float(text) for text in re.findall(r"-?\d+\.?\d*", user.page.inner_text("#answer").replace(",", ""))]


@pytest.mark.exhaustive
@pytest.mark.parametrize("screen", ["desktop", "phone"])
def test_a_citizen_chooses_a_depth_and_a_year_and_reads_a_value_with_its_limits(ws, host, visit, screen):
    random = np.random.default_rng(0)
    sites = pd.DataFrame(
        {"id": range(25), "x": random.uniform(200_000, 200_500, 25), "y": random.uniform(499_600, 500_000, 25)}
    )
    layers = [
        sites.assign(
            date=year, top=top, bottom=top + 10, clay=level + (sites.x - 200_000) / 100 + random.normal(0, 1, 25)
        )
        for year, top, level in ((2000, 0, 10), (2000, 10, 30), (2020, 0, 15), (2020, 10, 35))
    ]
    ws.load(pd.concat(layers), "--survey s")
    ws("survey set s --owner '<b>Soil</b> Institute' --licence CC-BY-4.0")
    ws.load_raster("land", np.ones((40, 50), "uint8"), "--categorical")
    ws.run(
        'name = "clay"\nmethod = "ensemble"\nproperty = "clay"\ngrid = "land"\n'
        "depths = [[0, 10], [10, 20]]\nas_of = [2000, 2020]"
    )
    ws("publish site clay land")

    user = visit(host.address, screen)
    user.choose("Map", "Clay")
    for depth, year in (("0_10", "2020"), ("10_20", "2000")):
        user.choose("Depth", depth.replace("_", " to ") + " cm")
        user.choose("Year", year)
        published = []
        for layer in ("mean", "p05", "p95"):
            with rasterio.open(next(Path(f"site/clay~{layer}_{depth}_{year}/1").glob("*.tif"))) as file:
                published.append(file.read(1)[19:21, 24:26].mean())
        assert numbers_at_centre(user) == approx(published, abs=0.4)
    user.sees("Tests on sites that were left out")
    user.sees("<b>Soil</b> Institute")
    user.look("public")
    assert user.saves("This map, as a GeoTIFF").name == "clay_mean_10_20_2000.tif"
    user.page.reload()
    assert user.control("Year").input_value() == "2000"
    user.choose("Map", "land")
    assert numbers_at_centre(user) == [1] and not user.control("Depth").is_visible()
    assert not any(f"{x:.0f}" in Path("site/index.html").read_text() for x in sites.x)


@pytest.mark.exhaustive
def test_a_large_map_opens_with_a_few_tiles_and_a_background_only_if_it_is_named(ws, host, visit):
    rows, columns = np.mgrid[:3000, :3000]
    ws.load_raster("height", (rows // 100 * 30 + columns // 100).astype("float32"), left=100_050, size=10)
    ws("publish site height")
    user = visit(host.address)
    user.settle()
    assert 0 < sum(path.endswith(".bin") for path in host.asked) <= 9
    assert numbers_at_centre(user)[0] in (434, 435, 464, 465)

    tiles = host.address + "../behind/{z}/{x}/{y}.png"
    ws(f"publish site height --background '{tiles}' --background-credit '<i>Ours'")
    ws("publish site height")
    visit(host.address).sees("<i>Ours")
    assert any(path.startswith("/behind/") for path in host.asked)
    assert "no address of map tiles" in ws.refusal("publish site height --background 'javascript:{z}{x}{y}'")


def test_a_page_of_the_publishers_own_is_kept(ws):
    ws.load_raster("height", np.ones((3, 3)))
    Path("site").mkdir()
    Path("site/index.html").write_text("Ours")
    assert "was not written by bis" in ws("publish site height") and Path("site/index.html").read_text() == "Ours"


@pytest.mark.parametrize(
    "grid", [Grid(0, 625_000, 25, 25, 12_000, 13_000, 28992), Grid(1_900_000, 4_100_000, 30, 30, 12_000, 9_000, 3460)]
)
def test_a_browser_finds_the_cell_without_knowing_the_projection(grid):
    placement, random = placement_of(grid), np.random.default_rng(0)
    rows, columns = random.integers(0, grid.height, 500), random.integers(0, grid.width, 500)
    (south, west), (north, east) = placement["box"]
    longitude, latitude = reproject(grid.centres(rows, columns), grid.srid, 4326).T
    u, v = 2 * ((longitude - west + 1) % 360 - 1) / (east - west) - 1, 2 * (latitude - south) / (north - south) - 1
    found = [np.polynomial.polynomial.polyval2d(u, v, placement[axis]) for axis in ("row", "column")]
    assert np.array(found) == approx(np.array([rows, columns]) + 0.5, abs=0.05)
