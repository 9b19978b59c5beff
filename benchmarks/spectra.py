"""Wide spectra: the mid-infrared ones of LimeSoDa's field NRW.42, and a simulated library with the same bands."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from benchmarks.harness import Cost, bis, run, scratch_database, show

FIELD = Path(__file__).resolve().parents[2] / "shared/data/limesoda/NRW.42.csv"
WAVENUMBERS = np.linspace(3799, 549.6, 1686).round(1)
LOAD = "--name scans --kind reflectance --percent --value organic_carbon=SOC_target:%"


def simulated_library(count: int, seed: int = 0) -> pd.DataFrame:
    """Reflectance in percent of 30 constituents whose bands saturate, with scatter and noise. The first is carbon."""
    random = np.random.default_rng(seed)
    centres, widths = random.uniform(550, 3800, (30, 6, 1)), random.uniform(15, 200, (30, 6, 1))
    pure = np.exp(-(((WAVENUMBERS - centres) / widths) ** 2)).sum(axis=1)
    amounts = random.lognormal(0, 0.6, (count, 30))
    absorbance = 0.3 + np.log1p(amounts @ pure / 8) * random.lognormal(0, 0.1, (count, 1)) / 1.5
    percent = (100 * 10 ** -(absorbance + random.normal(0, 2e-3, absorbance.shape))).round(4)
    rows = pd.DataFrame(percent, columns=[f"wn_{wavenumber:g}" for wavenumber in WAVENUMBERS])
    return rows.assign(SOC_target=(1.5 * amounts[:, 0] * random.lognormal(0, 0.05, count)).round(2))


def _show(what: str, cost: Cost, more: str = "") -> None:
    show(what, f"{cost}, {cost.cpu_seconds:.2f} s of CPU{more}")


def measure(title: str, file: Path, models: list[str]) -> None:
    _show(f"{title}: loading", bis(f"load spectra {file} {LOAD}"))
    for model in models:
        job = {"name": model, "method": "spectral_model", "spectra": "scans", "property": "organic_carbon"}
        cost = run(job | {"model": model, "seed": 1})
        query = f"select round(value::numeric, 2) from report.metric where job = '{model}' and name = 'cv.rmse'"
        error = bis(f'sql "{query}" --format csv').output.split()[-1]
        _show(f"{title}: {model}", cost, f", cv.rmse {error} g/kg")


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.spectra", description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=20_000, help="the library's size; 0 leaves it out")
    parser.add_argument("--field", type=Path, default=FIELD, help="the file NRW.42.csv")
    asked = parser.parse_args()
    field = asked.field.resolve()
    with scratch_database():
        if field.exists():
            measure("NRW.42", field, ["pls", "ensemble", "cubist"])
        else:
            show("NRW.42", f"left out, as there is no {field}")
        if asked.count:
            pyarrow.csv.write_csv(pa.table(simulated_library(asked.count)), "library.csv")
            measure(f"{asked.count:,} simulated spectra", Path("library.csv"), ["pls", "ensemble"])
