"""The demo: the whole peat workflow on a simulated landscape, using the commands that a user would type."""

import os
import shlex
import shutil
from contextlib import chdir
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
_RESULTS = (
    "lineage peat/mean",
    "export soils/map simulated_soil_map.png",
    "export peat/mean simulated_peat_thickness.png",
    """sql "select n, mean, lower, upper from report.estimate('check', 'peat_thickness')\"""",
)
_NOTICE = "SIMULATED.txt"


def run_demo(folder: Path) -> None:
    """Write the simulated files to `folder`, then load and map them in a private database there."""
    from bis.exchange.simulation import Landscape
    from bis.store.database import URL_VARIABLE

    if folder.exists() and any(folder.iterdir()) and not (folder / _NOTICE).exists():
        raise BisError(f"{folder} holds other files. Name a new folder with --folder.")
    folder.mkdir(parents=True, exist_ok=True)
    notice = "All the data in this folder is simulated by `bis demo`. It describes no real place.\n"
    (folder / _NOTICE).write_text(notice)
    landscape = Landscape()
    landscape.write(folder)
    jobs = [Path(shutil.copy(path, folder)).name for path in sorted((shipped("jobs") / "peat").glob("*.toml"))]
    answer(f"Wrote a simulated peat landscape to {folder}/.")
    os.environ.pop(URL_VARIABLE, None)  # simulated data must not reach a real database
    cli = click.get_current_context().find_root().command

    def typed(command: str) -> None:
        click.secho(f"\n$ bis {command}", bold=True)
        if cli.main(shlex.split(command), "bis", standalone_mode=False):
            raise click.exceptions.Exit(1)

    with chdir(folder):
        typed("init --crs EPSG:28992")
        try:
            for command in (*LOADS, *(f"run {name}" for name in jobs), *_RESULTS):
                typed(command)
        finally:
            typed("server stop")
    picture = folder / "simulated_peat_thickness.png"
    answer(f"\nThe simulation's true mean thickness is {landscape.thickness.mean():.1f} cm. The map is {picture}.")
