"""How often `bis check` finds a campaign or a lab batch that is shifted, and how often it blames a sound one.

Give `simulated` or `real` to run one part.
"""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd

import bis as api
from benchmarks.checking import DATA, REAL
from benchmarks.harness import bis, scratch_database, show

FACTORS = (1, 1.15, 1.33, 1.5, 2, 10)
SITES_IN_A_BATCH = 15


def monitoring(seed: int = 0, sites: int = 30, years: tuple[int, ...] = (1998, 2008, 2015)) -> pd.DataFrame:
    """Sound visits with three layers whose depths vary. Visits differ by 15%, results by 5% and whole years by 3%."""
    random = np.random.default_rng(seed)
    visit, site, layer = np.indices((len(years), sites, 3)).reshape(3, -1)
    edges = random.integers([0, 8, 25, 55], [1, 16, 36, 66], (len(years), sites, 4))
    top, bottom = edges[visit, site, layer], edges[visit, site, layer + 1]
    scale_cm = random.uniform(30, 60, sites)[site]
    carbon = random.lognormal(np.log(25), 0.3, sites)[site] * np.exp(-(top + bottom) / 2 / scale_cm)
    carbon *= random.lognormal(0, 0.03, len(years))[visit] * random.lognormal(0, 0.15, (len(years), sites))[visit, site]
    return pd.DataFrame(
        {"id": site, "x": 200_000 + 100 * (site % 8), "y": 500_000 + 100 * (site // 8), "year": np.array(years)[visit]}
        | {"top": top, "bottom": bottom, "layer": layer, "carbon": carbon * random.lognormal(0, 0.05, len(site))}
    )


def shifted(rows: pd.DataFrame, where: pd.Series, factor: float) -> pd.DataFrame:
    return rows.assign(carbon=rows.carbon * np.where(where, factor, 1))


def campaign(year: int, years: tuple[int, ...] = (1998, 2008, 2015)) -> Callable[[int, float], pd.DataFrame]:
    def plant(seed: int, factor: float) -> pd.DataFrame:
        rows = monitoring(seed, years=years)
        return shifted(rows, rows.year == year, factor)

    return plant


def trend(seed: int, factor: float) -> pd.DataFrame:
    """A real change by the factor in each ten years."""
    rows = monitoring(seed)
    factor = min(factor, 2)  # more would give impossible values
    return rows.assign(carbon=rows.carbon * factor ** ((rows.year - 2008) / 10))


def batch_among_visits(seed: int, factor: float) -> pd.DataFrame:
    """Whole profiles go to the lab in four batches, after a real gain of 25% since the only other visit."""
    rows = monitoring(seed, 4 * SITES_IN_A_BATCH, (1998, 2008))
    rows["batch"] = ("B" + (rows.id // SITES_IN_A_BATCH).astype(str)).where(rows.year == 2008)
    return shifted(shifted(rows, rows.year == 2008, 1.25), rows.batch == "B1", factor)


def batch_among_depths(seed: int, factor: float) -> pd.DataFrame:
    """The layers of a single visit are dealt out over four batches."""
    rows = monitoring(seed, 2 * SITES_IN_A_BATCH, (2008,))
    rows["batch"] = [f"B{number}" for number in np.random.default_rng(seed).integers(0, 4, len(rows))]
    return shifted(rows, rows.batch == "B1", factor)


def batch_with_duplicates(seed: int, factor: float) -> pd.DataFrame:
    """Topsoils go to the lab in four batches, and four of each are analysed again in the next."""
    rows = monitoring(seed, 4 * SITES_IN_A_BATCH, (2008,)).query("layer == 0")
    again = rows[rows.id % SITES_IN_A_BATCH < 4]
    again = again.assign(carbon=again.carbon * np.random.default_rng(seed).lognormal(0, 0.07, len(again)))
    batch = pd.concat([rows.id // SITES_IN_A_BATCH, (again.id // SITES_IN_A_BATCH + 1) % 4], ignore_index=True)
    rows = pd.concat([rows, again], ignore_index=True).assign(batch="B" + batch.astype(str))
    return shifted(rows, rows.batch == "B1", factor)


CASES = {
    "The middle of three campaigns": (campaign(2008), "2008"),
    "The last of three campaigns": (campaign(2015), "2015"),
    "The second of two campaigns": (campaign(2008, (1998, 2008)), "2008"),
    "A steady trend": (trend, "nothing"),
    "A lab batch, by its duplicates": (batch_with_duplicates, "lab batch B1"),
    "A lab batch, by another visit": (batch_among_visits, "lab batch B1"),
    "A lab batch, by other depths": (batch_among_depths, "lab batch B1"),
}
_STORE = """
    insert into bis.observation (site_id, property_id, observed_on, top_cm, bottom_cm, value, replicate, lab_batch)
    select s.id, bis.property_id('organic_carbon'), make_date(year, 5, 1), top, bottom, carbon,
           row_number() over (partition by s.id, year, top order by ordinality), batch
    from rows from (json_to_recordset(%s) as (id text, year int, top float8, bottom float8, carbon float8, batch text))
        with ordinality r
    join bis.site s on s.name = r.id"""


def messages_for(soil: api.Connection, rows: pd.DataFrame, rule: str | None = "batch") -> list[str]:
    """The messages of the check when these rows are all the results. The first call makes the sites."""
    if soil.sql("select * from report.survey").empty:
        monitoring(0, 4 * SITES_IN_A_BATCH)[["id", "x", "y", "carbon"]].drop_duplicates("id").to_csv(
            "sites.csv", index=False
        )
        soil.load_points("sites.csv", survey="s", value={"organic_carbon": "carbon:g/kg"})
    soil.sql("delete from bis.observation", write=True)
    soil.sql(_STORE, [rows.to_json(orient="records")], write=True)
    return list(soil.check(rule=rule).message)


def simulated(seeds: int = 20) -> None:
    with scratch_database() as url, api.connect(url) as soil:
        show(f"Found (and surveys where another was blamed) in {seeds} trials, by factor", FACTORS)
        for name, (plant, culprit) in CASES.items():
            outcomes = []
            for factor in FACTORS:
                trials = [messages_for(soil, plant(seed, factor)) for seed in range(seeds)]
                verdicts = [[f"{culprit} stands apart" in message for message in trial] for trial in trials]
                outcomes.append(f"{sum(map(any, verdicts))} ({seeds - sum(map(all, verdicts))})")
            show(name, ", ".join(outcomes))


# The real data names no lab batches, so these are made up. Any that stands apart is a false alarm.
_BATCHINGS = {
    "whole profiles": "concat(observed_on, ' ', site_id / 20)",
    "topsoils apart": "concat(observed_on, ' ', site_id / 20, ' ', top_cm < 20)",
    "dealt out": "concat(observed_on, ' ', site_id / 40, ' ', abs(hashtext(concat(site_id, ' ', top_cm))) % 4)",
}


def real() -> None:
    for name in ("cookfarm", "edgeroi", "macedonia", "spadeadam", "dales"):
        srid, *loads = REAL[name]
        with scratch_database(srid) as url, api.connect(url) as soil:
            for number, load in enumerate(loads):
                bis(f"load {load.format(DATA / name)} --survey s{number}")
            show(name, list(soil.check(rule="batch").message))
            has_layers = soil.sql("select count(top_cm) as n from report.observation").n[0] > 0
            for batching, expression in _BATCHINGS.items() if has_layers else ():
                soil.sql(f"update bis.observation set lab_batch = {expression}", write=True)
                batches = len(soil.sql("select distinct property, lab_batch from report.observation"))
                alarms = soil.check(rule="batch").message.str.contains("lab batch").sum()
                show(f"  Made-up lab batches, {batching}", f"{alarms} of {batches}")


if __name__ == "__main__":
    parts: dict[str, Callable[[], None]] = {"simulated": simulated, "real": real}
    for part in sys.argv[1:2] or parts:
        parts[part]()
