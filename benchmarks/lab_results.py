"""A simulated lab's report of 100,000 results by number: loading it beside ogr2ogr and a join. Needs gdal-bin.

Give a share, such as 0.1, to run on that part of it.
"""

import shlex
import sys

import numpy as np
import pandas as pd

from benchmarks.archive import COUNTRY
from benchmarks.harness import Cost, bis, load_points, random_points, scratch_database, shell, show

_ANALYTES = {"Organic carbon": "%", "Total N": "g/kg", "Clay": "%", "pH KCl": ""}
_LAYERS_OF_A_SITE = 4
_JOIN = """
    CREATE TABLE joined AS
    SELECT a.id, a.site_id, a.observed_on, a.top_cm, a.bottom_cm, l.analyte, l.result
    FROM lab l
    JOIN bis.aliquot a ON a.name = l.sample"""


def load_samples(sample_count: int) -> pd.Series:
    """Store the field sheet, and return its numbers."""
    site, layer = np.divmod(np.arange(sample_count), _LAYERS_OF_A_SITE)
    xy = random_points(COUNTRY, site[-1] + 1, 0)[site]
    sheet = pd.DataFrame({"site": site, "x": xy[:, 0], "y": xy[:, 1], "date": "2024-03-14", "top": 25 * layer})
    sheet = sheet.assign(bottom=sheet.top + 25, aliquot=[f"S-{number:06}" for number in range(sample_count)])
    load_points(sheet, "--survey national", "profiles")
    return sheet.aliquot


def write_report(numbers: pd.Series, seed: int) -> None:
    """Write lab.csv, with a row for each result."""
    rows = pd.DataFrame({"sample": numbers}).merge(pd.Series(_ANALYTES, name="unit").reset_index(), "cross")
    results = np.random.default_rng(seed).uniform(3.5, 8, len(rows)).round(2)
    rows.rename(columns={"index": "analyte"}).assign(result=results, date="2024-04-20").to_csv("lab.csv", index=False)


def copy_and_join(url: str) -> Cost:
    """What it takes to copy the file to a table and look up its numbers, with no check and no history."""
    psql = f"psql -q {shlex.quote(url)} -c"
    copy = f"ogr2ogr -f PostgreSQL {shlex.quote('PG:' + url)} --config PG_USE_COPY YES -oo AUTODETECT_TYPE=YES lab.csv"
    peer = shell(f"{copy} && {psql} {shlex.quote(_JOIN)}")
    shell(f"{psql} 'DROP TABLE lab, joined'")
    return peer


def with_cpu(cost: Cost) -> str:
    return f"{cost}, {cost.cpu_seconds:.1f} s of CPU outside the server"


if __name__ == "__main__":
    result_count = int(100_000 * float(sys.argv[1] if len(sys.argv) > 1 else 1))
    with scratch_database() as address:
        reported = load_samples(result_count).sample(result_count // len(_ANALYTES), random_state=0)
        write_report(reported, seed=0)
        peer, ours = copy_and_join(address), bis("load results lab.csv")
        show(f"Loading {result_count:,} results", with_cpu(ours))
        show("  beside ogr2ogr and a join", f"{ours.seconds / peer.seconds:.1f} times their {peer}")
        show("The same file again", with_cpu(bis("load results lab.csv")))
        write_report(reported, seed=1)
        show("Correcting them all", with_cpu(bis("load results lab.csv --replace")))
        write_report(reported.str.replace("S-", "T-"), seed=0)
        show("Refusing them all, with the nearest numbers", with_cpu(bis("load results lab.csv || true")))
