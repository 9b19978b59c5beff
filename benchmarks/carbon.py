"""The carbon chain at the size of Viscarra Rossel et al., simulated: 1.1 million cells, 150 cores, three depths."""

import numpy as np
import pandas as pd

import bis
from benchmarks.calibration.carbon import DENSITY, job, spectra_of
from benchmarks.harness import load_raster, run_chain, scratch_database, smooth_field
from bis.stats.geometry.grid import Grid

if __name__ == "__main__":
    with scratch_database() as url, bis.connect(url) as connection:
        grid, random = Grid(200_000, 500_000, 5, 5, 1050, 1050, 28992), np.random.default_rng(0)
        fields = {f"sensor{seed}": smooth_field(grid, 300, seed) for seed in range(6)}
        for name, cells in fields.items():
            load_raster(name, grid, cells)
        place = {"grid": "sensor0", "covariates": list(fields)}
        run_chain("Strata and a sample", [job(3, count=150, **place), job(4, count=150)])
        plan = connection.table("coring/points").query("not is_spare")
        plan[["site"]].assign(top=0, bottom=100, bulk_density=DENSITY).to_csv("cores.csv", index=False)
        connection.load_points("cores.csv", survey="cores", plan="coring")
        rows = plan.loc[plan.index.repeat(19)].assign(top=np.tile(np.linspace(2, 98, 19).round(), len(plan)))
        rows = rows.reset_index(drop=True)
        surface = 25 + 4 * fields["sensor0"] - 2 * fields["sensor1"] + 2 * smooth_field(grid, 200, 9)
        carbon = surface[grid.cell_of(rows[["x", "y"]].to_numpy())] * np.exp(-rows.top.to_numpy() / 80)
        spectra = spectra_of(carbon, random, np.arange(350.0, 2501))
        pd.concat([rows[["site", "top"]], spectra], axis=1).to_csv("spectra.csv", index=False)
        connection.load_spectra("spectra.csv", name="spectra", kind="reflectance", survey="cores", top="top")
        thinned = {"preprocessing": {"thin": 10}}
        run_chain(f"Choosing among {len(rows):,} spectra", [job(5, count=150, **thinned)])
        chosen = connection.table("to_lab/samples")["sample"].astype(int) - 2  # a sample is named by its row
        rows[["site", "top"]].assign(bottom=rows.top, organic_carbon=carbon).iloc[chosen].to_csv("lab.csv", index=False)
        connection.load_points("lab.csv", survey="cores")
        steps = [job(6, model="cubist", **thinned)]
        for depth in (10, 30, 100):
            stocks = {"points": f"stocks{depth}/points", "grid": "sensor0"}
            steps += [
                job(7, name=f"stocks{depth}", depth=[0, depth]),
                job(8, name=f"covariate{depth}", **place | stocks),
                job(9, name=f"baseline{depth}", covariates=[f"covariate{depth}/prediction"], **stocks),
            ]
        run_chain("From the lab's values to the tables", steps)
