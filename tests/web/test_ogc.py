"""OGC API Features and tiles, as GDAL and plain HTTP clients use them."""

import io
import json
import math
import subprocess

import httpx
import numpy as np
import pytest
from PIL import Image
from pyproj import Transformer
from pytest import approx
from support.served import TOKEN, serving, serving_by_token, small_map

RD = "http://www.opengis.net/def/crs/EPSG/0/28992"


@pytest.fixture
def service(small_survey):
    with (
        serving_by_token(small_survey) as address,
        httpx.Client(base_url=f"{address}/ogc", auth=("any", TOKEN), trust_env=False, timeout=60) as client,
    ):
        small_survey.address, small_survey.get = f"{address}/ogc", client.get
        yield small_survey


def by_gdal(service, *options):
    command = ["ogr2ogr", "-f", "GeoJSON", "/vsistdout/", f"OAPIF:{service.address}", *options, "-oo", "PAGE_SIZE=7"]
    done = subprocess.run([*command, "-oo", f"USERPWD=me:{TOKEN}"], capture_output=True, check=True)
    return json.loads(done.stdout)["features"]


@pytest.mark.exhaustive
def test_gdal_reads_and_filters_every_kind_of_collection(service):
    sites = by_gdal(service, "sites", "-t_srs", "EPSG:28992")
    assert np.array([site["geometry"]["coordinates"] for site in sites]) == approx(
        service.points[["x", "y"]].to_numpy(), abs=1
    )
    some = by_gdal(service, "observations", "-where", "site = '3' and property = 'clay'")
    assert [feature["properties"]["value"] for feature in some] == [service.points.clay[2]]
    west = by_gdal(
        service, "k:cross_validation", "-spat", "199000", "490000", "201502", "510000", "-spat_srs", "EPSG:28992"
    )
    assert (service.points.x < 201_400).sum() <= len(west) <= (service.points.x < 201_800).sum()
    assert [field["properties"]["map_unit"] for field in by_gdal(service, "fields")] == ["maize", "<grass>"]


def test_boxes_dates_filters_and_systems(service):
    def features(name="sites", **query):
        answer = service.get(
            f"/collections/{name}/items", params={key.replace("box_", "box-"): text for key, text in query.items()}
        )
        return answer.json()["features"] if answer.status_code == 200 else answer.status_code

    points = service.points
    assert len(features(bbox="200000,497000,201500,500000", bbox_crs=RD)) == (points.x < 201_500).sum()
    assert [len(features(bbox=box)) for box in ("-180,-90,180,90", "0,0,1,1", "170,-90,-170,90", "5,50,0,7,54,9")] == [
        40,
        0,
        0,
        40,
    ]
    assert len(features(bbox="{0},{1},{0},{1}".format(points.x[0], points.y[0]), bbox_crs=RD)) == 1
    assert features(crs=RD, limit=1)[0]["geometry"]["coordinates"] == [points.x[0], points.y[0]]
    degrees = features(limit=1)[0]["geometry"]["coordinates"]
    assert features(crs=RD.replace("28992", "4326"), limit=1)[0]["geometry"]["coordinates"] == degrees[::-1]
    periods = ("2018-07-01T12:00:00Z", "2019-01-01/..", "../2020-05-05", "2021-01-01/")
    assert [len(features("observations", datetime=period)) for period in periods] == [10, 30, 10, 0]
    assert (
        len(features("observations", observed_on="2018", top_cm=0)) == 10 and len(features("horizons", offset=35)) == 5
    )
    assert [area["properties"]["id"] for area in features("k:areas", id="b")] == ["b"]
    assert features(site="1' or '1'='1") == [] and len(features(limit=10**9)) == 40
    for query in ({"colour": 1}, {"limit": 0}, {"bbox": "1,2,3"}, {"crs": "x"}, {"accuracy_m": "a"}, {"site": "\0"}):
        assert features(**query) == 400
    assert (features("nothing"), features("height"), service.get("/collections/sites/items/999").status_code) == (
        404,
        404,
        404,
    )
    one = service.get(f"/collections/sites/items/{features()[4]['id']}", params={"crs": RD})
    assert (one.json()["properties"]["site"], one.headers["content-crs"]) == ("5", f"<{RD}>")
    first = service.get("/collections/sites/items?limit=30").json()
    service("delete north 2 --reason twin")
    rest = service.get(first["links"][1]["href"]).json()
    assert (first["numberMatched"], rest["numberReturned"], len(rest["links"])) == (40, 10, 1)
    assert "Soil Institute" in service.get("/collections/k:areas").json()["description"]


def test_a_tile_shows_the_cell_that_lies_there(service):
    address = next(tileset for tileset in service.get("/tiles").json()["tilesets"] if tileset["name"] == "k/mean")[
        "tiles"
    ][0]

    def pixel(x, y, zoom):
        east, north = np.array(Transformer.from_crs(28992, 3857).transform(x, y)) / (2 * math.pi * 6378137)
        across, down = int((0.5 + east) * 256 * 2**zoom), int((0.5 - north) * 256 * 2**zoom)
        tile = service.get(address.format(z=zoom, x=across // 256, y=down // 256))
        return Image.open(io.BytesIO(tile.content)).getpixel((across % 256, down % 256))

    cells = service.cells("k/mean")
    (low, high) = (np.unravel_index(extreme(cells[5:-5, 5:-5]), (290, 290)) for extreme in (np.nanargmin, np.nanargmax))
    dark, light = (pixel(200_055 + 10 * column, 499_945 - 10 * row, 14) for row, column in (low, high))
    assert dark[1] < 30 and light[1] > 200 and pixel(200_100, 499_900, 14)[3] == 0
    assert pixel(100_000, 400_000, 14)[3] == 0 and service.get(address.format(z=0, x=0, y=0)).is_success
    assert service.get(address.format(z=2, x=4, y=0)).status_code == 404


@pytest.mark.exhaustive
def test_the_grants_decide_who_sees_what(private):
    small_map(private)
    password = private("user add visitor").split()[-1]
    with serving(private) as link, httpx.Client(base_url=f"{link}ogc", trust_env=False, timeout=60) as client:
        stranger = client.get("/collections")
        assert stranger.status_code == 401 and stranger.headers["www-authenticate"].startswith("Basic")
        for header in ("Basic !", "Bearer x", "Basic eA=="):
            assert client.get("/collections", headers={"Authorization": header}).status_code == 401
        assert client.get("/collections", auth=("visitor", "wrong")).status_code == 401
        client.auth = ("visitor", password)
        assert client.get("/collections/sites/items").json()["numberMatched"] == 40
        assert client.get(f"{link}api/overview").status_code == 401
        private.rows("revoke select on report.site from bis_reader")
        assert client.get("/collections/sites/items").status_code == 403
        assert client.get("/collections/fields/items").status_code == 200
        assert "fields" in [listed["id"] for listed in client.get("/collections").json()["collections"]]


def test_gdal_reads_every_value_with_its_right_type(service):
    """The first page has no limit and no depth that is not whole, and its dates are only years."""
    service.load("id,x,y,date,top,bottom,clay\nz,201000,498000,1985-03-04,2.5,7.5,<0.5\n", "--survey south")
    read = [feature["properties"] for feature in by_gdal(service, "observations")]
    assert [read[-1][name] for name in ("upper", "top_cm", "value", "replicate")] == [0.5, 2.5, None, 1]
    assert {row["observed_on"].replace("/", "-") for row in read} == {"2018", "2020-05-06", "1985-03-04"}
    links = {
        link["rel"].rpartition("/")[2]: link["href"] for link in service.get("/collections/k:areas").json()["links"]
    }
    assert service.get(links["schema"]).json()["properties"]["mean"] == {"type": "number", "x-ogc-unit": "%"}
    assert service.get(links["queryables"]).json()["properties"]["id"] == {"type": "string"}
