"""Debian's QGIS, without a screen, on what bis gives it. `make test-qgis` installs QGIS and runs this."""

import json
import os
import subprocess
from pathlib import Path
from urllib.parse import quote
from zipfile import ZipFile

from pytest import approx
from support.served import TOKEN, serving_by_token, small_map


def test_qgis_draws_every_layer_and_moves_a_site(private):
    small_map(private)
    private.run('name = "zones"\nmethod = "reclassify"\nsource = "height"\nbreaks = [0, 1]')
    private("export qgis project.qgz")
    private("publish site k/mean k/areas --with-sites")
    private("export iso28258 all.gpkg")
    with serving_by_token(private) as link:
        address = f"{link}/ogc"
        tiles = quote(f"{address}/tiles/k:mean/{{z}}/{{x}}/{{y}}.png", ":/")
        others = [
            "gdal=site/k~mean/1/k_mean.tif",
            "ogr=site/k~areas/1/k_areas.gpkg",
            "ogr=all.gpkg|layername=plot",
            f"OAPIF=url='{address}' typename='sites' user='me' password='{TOKEN}'",
            f"wms=type=xyz&url={tiles}&username=me&password={TOKEN}",
        ]
        picture = Path(os.environ.get("BIS_SCREENSHOTS", ".")) / "qgis.png"
        command = ["/usr/bin/python3", Path(__file__).with_name("in_qgis.py"), "project.qgz", picture, *others]
        environment = {"QT_QPA_PLATFORM": "offscreen", "HOME": str(private.folder), "PATH": "/usr/bin:/bin"}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout.splitlines()[-1])
    layers, (published, areas, plots, features, _) = report["layers"], list(report["layers"].values())[-5:]
    assert not [name for name, layer in layers.items() if not layer["is_valid"] or layer["colours"] < 2], done.stderr
    assert {"/Sites", "k/mean", "k/areas", "k/cross_validation", "zones/classes", "Loaded/fields"} <= set(layers)
    assert layers["k/mean"]["value"] == approx(private.cells("k/mean")[100, 100]) == published["value"]
    assert layers["k/mean"]["crs"] == "EPSG:28992" and layers["zones/classes"]["renderer"] == "paletted"
    assert published["renderer"] == layers["k/mean"]["renderer"] == "singlebandpseudocolor"
    assert areas["renderer"] == layers["k/areas"]["renderer"] == "graduatedSymbol"
    assert plots["features"] == features["features"] == layers["/Sites"]["features"] == 40
    (is_moved, _), (is_misplaced, why) = report["moves"]
    assert is_moved and not is_misplaced and "looks like degrees" in why
    assert private.rows("select st_x(geom), st_y(geom) from report.site where site = '1'") == [(201_000, 499_000)]
    assert "QGIS" in private.value("select summary from report.revision order by revision desc")
    assert private.state("k") == "stale"


def test_the_rasters_sign_in_to_a_server_that_needs_a_password(private):
    small_map(private)
    password = private("user add ann --role surveyor").split()[-1]
    url = f"postgresql://ann:{password}@/bis?host={private.server.socket_folder}"
    assert "the id bissoil" in type(private)(private.folder, url)("export qgis project.qgz")
    assert password.encode() not in ZipFile("project.qgz").read("project.qgs")
    command = ["/usr/bin/python3", Path(__file__).with_name("in_qgis.py"), "project.qgz", "qgis.png"]
    environment = {"QT_QPA_PLATFORM": "offscreen", "HOME": str(private.folder), "PATH": "/usr/bin:/bin"}
    environment |= {"LOGIN": "ann", "PASSWORD": password}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    layers = json.loads(done.stdout.splitlines()[-1])["layers"]
    assert all(layer["is_valid"] for layer in layers.values()), done.stderr
    assert layers["k/mean"]["value"] == approx(private.cells("k/mean")[100, 100])
