"""The demo: the whole peat workflow on a simulated landscape, using the commands that a user would type."""

import io
import os
import shlex
import shutil
from contextlib import ExitStack, chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import click

from bis.cli.common import answer
from bis.errors import BisError
from bis.shipped import shipped

LOADS = (
    "load points simulated_legacy.csv --survey legacy",
    "load points simulated_new.csv --survey new",
    "load points simulated_check.csv --survey check --label order=order",
    "load strata simulated_strata.csv --survey check",
    "load raster simulated_elevation.tif --name elevation",
    "load raster simulated_water_table.tif --name water_table",
    "load map simulated_old_map.gpkg --name old_map",
    "load table simulated_translation.csv --name translation",
)
_TITLES = {"legacy": "old augerings", "new": "new augerings", "check": "validation sample"}
_RESULTS = (
    "lineage peat/mean",
    "export soils/map simulated_soil_map.png",
    "export peat/mean simulated_peat_thickness.png",
    "report peat simulated_report.html",
    """sql "select n, mean, lower, upper from report.estimate('check', 'peat_thickness')\"""",
)
_NOTICE = "SIMULATED.txt"
_ENDING = """
Made in {folder}/, all from simulated data:
  simulated_peat_thickness.png  the map; the simulation's true mean thickness is {truth:.1f} cm
  simulated_soil_map.png        the old soil map, brought up to date
  simulated_report.html         a report for a client

To try next, after `cd {there}`:
  bis serve                     # the web page
  bis lineage peat/mean         # which rows and files made the map
  bis map peat_thickness --survey new --name mine"""


def _type(command: str, brief: bool) -> None:
    """Show a command and run it. With `brief`, it and what it prints are held back unless it fails."""
    cli = click.get_current_context().find_root().command
    held_back = io.StringIO()
    with ExitStack() as redirections:
        if brief:
            redirections.enter_context(redirect_stdout(held_back))
            redirections.enter_context(redirect_stderr(held_back))
        click.secho(f"\n$ bis {command}", bold=True)
        has_failed = cli.main(shlex.split(command), "bis", standalone_mode=False)
    if has_failed:
        click.echo(held_back.getvalue(), err=True, nl=False)
        raise click.exceptions.Exit(1)


def run_demo(folder: Path, brief: bool) -> None:
    """Write the simulated files to `folder`, then load and map them in a private database there.

    With `brief`, the commands and what they print are shown only if one fails.
    """
    from bis.demo.landscape import Landscape
    from bis.store.database import URL_VARIABLE

    if folder.exists() and any(folder.iterdir()) and not (folder / _NOTICE).exists():
        raise BisError(f"{folder} holds other files.", "Name a new folder with --folder.")
    folder.mkdir(parents=True, exist_ok=True)
    notice = "All the data in this folder is simulated by `bis demo`. It describes no real place.\n"
    (folder / _NOTICE).write_text(notice)
    landscape = Landscape()
    landscape.write(folder)
    jobs = [Path(shutil.copy(path, folder)).name for path in sorted((shipped("jobs") / "peat").glob("*.toml"))]
    answer(f"Wrote a simulated peat landscape to {folder}/.")
    os.environ.pop(URL_VARIABLE, None)  # simulated data must not reach a real database

    described = [f"survey set {name} --title 'Simulated {title}'" for name, title in _TITLES.items()]
    stages = {
        "Loading three surveys, two rasters and an old soil map": [*LOADS, *described],
        f"Running {len(jobs)} jobs": [f"run {name}" for name in jobs],
        "Drawing the maps, and writing a report": _RESULTS,
    }
    with chdir(folder):
        _type("init --crs EPSG:28992", brief)
        try:
            for stage, commands in stages.items():
                answer(f"{stage}." if brief else f"\n{stage}.")
                for command in commands:
                    _type(command, brief)
        finally:
            _type("server stop", brief)
    answer(_ENDING.format(folder=folder, there=shlex.quote(str(folder)), truth=landscape.thickness.mean()))
