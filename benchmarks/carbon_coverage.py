"""How often the carbon chain's 95% intervals cover the known total of a simulated farm. Give the number of surveys."""

import sys
from functools import partial

import numpy as np
import pandas as pd

import bis
from benchmarks.harness import ready_job, scratch_database, show, smooth_field
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid

DENSITY = 1.3
WAVELENGTHS = np.linspace(400, 2480, 105)


job = partial(ready_job, "carbon")


def spectra_of(carbon: Floats, random: np.random.Generator, wavelengths: Floats = WAVELENGTHS) -> pd.DataFrame:
    """Reflectances in which carbon's bands overlap those of two other constituents, and noise."""
    bands = np.exp(-(((wavelengths - np.array([[900], [1000], [1900]])) / 300) ** 2))
    amounts = np.column_stack([carbon + random.normal(0, 1.5, len(carbon)), random.normal(10, 3, (len(carbon), 2))])
    absorbance = 0.3 + amounts @ bands / 100 + random.normal(0, 5e-4, (len(carbon), len(wavelengths)))
    return pd.DataFrame((10**-absorbance).round(5), columns=wavelengths)


class Farm:
    """A simulated farm, sensed and stratified in the database at `url`. `total` is its carbon to 30 cm, in t."""

    def __init__(self, url: str) -> None:
        self.url, self.world = url, Grid(199_900, 500_100, 10, 10, 80, 80, 28992)
        wet, height, rest = (smooth_field(self.world, metres, seed) for seed, metres in enumerate((120, 200, 50)))
        self.carbon = 25 + 4 * wet - 2 * height + 2 * rest + np.random.default_rng(0).normal(0, 1.5, wet.shape)
        xy = np.array(
            [(200_000.5 + along, 499_400.5 + across) for across in range(0, 600, 20) for along in range(0, 600, 5)]
        )
        cells = self.world.cell_of(xy)
        pd.DataFrame(
            {"x": xy[:, 0], "y": xy[:, 1], "conductivity": 30 + 8 * wet[cells], "elevation": 50 + 4 * height[cells]}
        ).to_csv("track.csv", index=False)
        with bis.connect(url) as connection:
            connection.load_track("track.csv", name="readings")
            for step in (job(1), job(2, flow=False), job(3)):
                connection.run(step)
            area = connection.raster("sensors/elevation")
        mapped = self.carbon[self.world.cell_of(area.grid.centres(*np.nonzero(~np.isnan(area.cells))))]
        self.total = float(mapped.sum() * DENSITY * 3 * area.grid.cell_area / 1e4)

    def survey(self, seed: int) -> pd.DataFrame:
        """Draw a sample, core it, scan it, analyse a few samples, and run the chain. Gives the baseline's table."""
        random, name = np.random.default_rng(seed), f"cores{seed}"
        with bis.connect(self.url) as connection:
            connection.run(job(4, seed=seed))
            plan = connection.table("coring/points").query("not is_spare")
            plan[["site"]].assign(top=0, bottom=30, bulk_density=DENSITY).to_csv("cores.csv", index=False)
            connection.load_points("cores.csv", survey=name, plan="coring")
            rows = (
                plan.loc[plan.index.repeat(6), ["site", "x", "y"]]
                .assign(top=np.tile(np.arange(2.5, 30, 5), len(plan)))
                .reset_index(drop=True)
            )
            carbon = self.carbon[self.world.cell_of(rows[["x", "y"]].to_numpy())] + (15 - rows.top.to_numpy()) / 3
            pd.concat([rows[["site", "top"]], spectra_of(carbon, random)], axis=1).to_csv("spectra.csv", index=False)
            connection.load_spectra("spectra.csv", name="spectra", kind="reflectance", survey=name, top="top")
            connection.run(job(5))
            chosen = (
                connection.table("to_lab/samples")["sample"].astype(int).to_numpy() - 2
            )  # a sample is named by its row
            rows.assign(bottom=rows.top, organic_carbon=carbon).iloc[chosen].drop(columns=["x", "y"]).to_csv(
                "lab.csv", index=False
            )
            connection.load_points("lab.csv", survey=name)
            for step in (job(6), job(7, surveys=[name]), job(8), job(9, survey=name)):
                connection.run(step)
            return connection.table("baseline/table")


if __name__ == "__main__":
    with scratch_database() as address:
        farm = Farm(address)
        tables = pd.concat(farm.survey(seed) for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 100))
    for inference, found in tables.groupby("inference", sort=False):
        covered = (found.total_lower < farm.total) & (farm.total < found.total_upper)
        real = np.sqrt(np.mean((found.total - farm.total) ** 2))
        show(
            f"{inference}: intervals that cover the total",
            f"{covered.sum()} of {len(found)}; stated error {found.total_se.mean():.1f} t, real {real:.1f} t",
        )
