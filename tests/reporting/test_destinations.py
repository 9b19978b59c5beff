"""What an export may replace, and what a failed or killed one leaves behind. The data are simulated."""

import resource
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely
from support.projects import SHEET
from support.simulated_field import CLAY

from bis.formats.replacing import scratch_folder


@pytest.fixture
def farm(ws):
    ws.load(SHEET, "--survey s")
    return ws


@contextmanager
def room_for(size_bytes):
    """As on a disk that is nearly full, no file of this process can grow beyond a size."""
    before, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_file_that_bis_did_not_write_is_never_replaced(farm):
    farm.write("notes.csv", "what,when\nlime,spring\n")
    farm.load_raster("height", [[1.0, 2.0]])
    Path("link.csv").symlink_to("sheet.csv")
    farm("export sites edited.csv")
    farm.write("edited.csv", Path("edited.csv").read_text().replace("200100", "200101"))
    before = {name: Path(name).read_bytes() for name in ("sheet.csv", "notes.csv", "height.tif", "edited.csv")}
    for name in ("sheet.csv", "link.csv"):
        assert "was loaded in revision 2" in farm.refusal(f"export sites {name}")
    assert "was loaded in revision 3" in farm.refusal("export height height.tif")
    for name in ("notes.csv", "edited.csv"):
        assert "is not replaced" in farm.refusal(f"export sites {name}")
    assert {name: Path(name).read_bytes() for name in before} == before


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "gpkg"])
def test_a_nightly_export_replaces_its_last_file_and_keeps_its_permissions(farm, suffix):
    path = Path(f"nightly.{suffix}")
    farm(f"export observations {path}")
    path.chmod(0o600)
    for value in (31, 32):
        farm(f"set s a --value clay={value} --reason lab")
        farm(f"export observations {path}")
        assert "Nothing changed" in (said := farm(f"load points {path} --replace")) and "Passed over" not in said
    assert path.stat().st_mode & 0o777 == 0o600


def test_the_other_layers_of_a_geopackage_stay(farm):
    farm.write_map("mine.gpkg", [shapely.box(0, 0, 9, 9)], use=["home"])
    for subject in ("sites", "observations", "sites"):
        farm(f"export {subject} mine.gpkg")
    assert sorted(pyogrio.list_layers("mine.gpkg")[:, 0]) == ["observations", "sites", "units"]
    assert pyogrio.read_arrow("mine.gpkg", layer="units")[1]["use"].to_pylist() == ["home"]
    meta, rows = pyogrio.read_arrow("mine.gpkg", layer="sites")
    pyogrio.write_arrow(rows[:1], "mine.gpkg", "sites", geometry_name="geom", geometry_type="Point", crs=meta["crs"])
    assert "was edited since" in farm.refusal("export sites mine.gpkg")


@pytest.mark.exhaustive
def test_a_full_disk_is_an_error_and_leaves_the_good_file(field):
    field.load_raster("noise", np.random.default_rng(0).normal(size=(300, 300)))
    field.run(CLAY)
    Path("out").mkdir()
    commands = [f"export observations out/rows.{suffix}" for suffix in ("csv", "xlsx", "gpkg")]
    commands += [f"export noise out/noise.{suffix}" for suffix in ("tif", "png", "pdf")]
    commands += ["export sites out/sites.gpx", "export qgis out/all.qgz", "report clay out/clay.html"]
    for command in commands:
        field(command)
        good = files_in("out")
        for share in (0.1, 0.6, 0.95):
            with room_for(int(share * len(good[Path(command.split()[-1])]))):
                done = field.attempt(command)
            assert (done.exit_code, "cannot be written" in done.stderr) == (1, True), (command, share, done.output)
            assert files_in("out") == good


def test_a_full_disk_leaves_a_catalogue_as_it_was(field):
    field.load_raster("noise", np.random.default_rng(0).normal(size=(300, 300)))
    field("publish site height")
    field("publish whole noise")
    good, size = files_in("site"), next(Path("whole").rglob("*.tif")).stat().st_size
    for share in (0.1, 0.6, 0.99):
        with room_for(int(share * size)):
            done = field.attempt("publish site noise")
        assert (done.exit_code, "cannot be written" in done.stderr) == (1, True)
        assert files_in("site") == good


@pytest.mark.exhaustive
def test_a_killed_publish_leaves_nothing_in_the_catalogue(field):
    field.run(CLAY)
    field("publish site height")
    good = files_in("site")
    dying = (
        "import os, sys; from bis.reporting import stac; from bis.cli.main import cli\n"
        "stac.item = lambda *_: os.kill(os.getpid(), 9)\n"
        "cli(['publish', 'site', 'clay/mean', '--db', sys.argv[1]])"
    )
    assert subprocess.run([sys.executable, "-c", dying, field.url], check=False).returncode == -signal.SIGKILL
    assert files_in("site") == good and not list(Path("site").rglob(".*"))


def test_an_abandoned_scratch_folder_is_swept_and_one_in_use_is_not(tmp_path):
    with scratch_folder(tmp_path) as in_use:
        (in_use / "half.tif").touch()
        abandoned = shutil.copytree(in_use, f"{in_use}-killed")
        with scratch_folder(tmp_path):
            assert (in_use.exists(), Path(abandoned).exists()) == (True, False)
