"""What `bis check` finds in real data, how many simulated faults it detects, and how long it takes in an archive.

Give `real`, `planted` or `archive` to run one part. A share after `archive`, such as 0.25, makes it smaller.
"""

import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd

import bis as api
from benchmarks.archive import LOAD, write_archive
from benchmarks.harness import bis, scratch_database, show
from bis.store.field.suspects import RULES

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
REAL: dict[str, tuple[int, *tuple[str, ...]]] = {
    "meuse": (28992, "points {}/points.csv --value zinc=zinc --value organic_matter=om:%"),
    "dales": (27700, "points {}/peat_depth.csv --x lon --y lat --value peat_thickness=PEAT_DEPTH"),
    "spadeadam": (
        27700,
        "points {}/peatdepths-spade-LM-20180412.CSV --id GIS_ID --value 'peat_thickness=Peat depth (cm)'",
        "points {}/peatdepths-spade-PL-20180610.cpg.csv --id GIS_ID --value 'peat_thickness=Peat depth (cm)' "
        "--above-when 'Other notes=bottom not reached'",
    ),
    "cookfarm": (
        26911,
        "profiles {}/cores.csv --id ID2 --date Year --designation Horizon --value organic_carbon=TocConc:% "
        "--value bulk_density=BulkDensity",
    ),
    "edgeroi": (
        28355,
        "profiles {0}/sites.csv {0}/horizons.csv --id SOURCEID --top UHDICM --bottom LHDICM --value clay=CLYPPT "
        "--value silt=SLTPPT --value sand=SNDPPT --value ph_water=PHIHO5 --value organic_carbon=ORCDRC",
    ),
    "xuancheng": (32650, "points {}/other_samples.csv --value organic_matter=som"),
    **{
        f"limesoda/{field}": (
            srid,
            f"points {{}}.csv --x x_{srid} --y y_{srid} --value organic_carbon=SOC_target:% "
            "--value ph_water=pH_target --value clay=Clay_target",
        )
        for field, srid in (("B.204", 32723), ("BB.72", 25833), ("G.104", 32722), ("MG.112", 32721), ("NSW.52", 32755))
    },
    "macedonia": (
        32634,
        "profiles {0}/site-level.csv {0}/horizons.csv --id ProfID --crs EPSG:4326 --value clay=CLAY --value silt=SILT "
        "--value sand=SAND --value coarse_fragments=CRF --value bulk_density=BLD --value organic_carbon=SOC:% "
        "--skip-invalid",
    ),
    "binnenveld": (
        28992,
        "profiles {0}/boreholes.csv {0}/layers.csv --date year --month month --day day --texture lithology_name "
        "--peat-when lithology=V --skip-invalid",
    ),
}


def real() -> None:
    for name, (srid, *loads) in REAL.items():
        with scratch_database(srid) as url, api.connect(url) as soil:
            soil.add_property("zinc", "mg/kg")
            for load in loads:
                bis(f"load {load.format(DATA / name)} --survey s")
            suspects = soil.check()
            sites, values = (
                soil.sql(f"select count(*) as n from report.{view}").n[0] for view in ("site", "observation")
            )
            rules = dict(Counter(suspects.rule))
            show(f"{name}: {sites:,} sites, {values:,} values", f"{suspects.site.nunique()} suspect sites {rules}")
            show("  Simulated slips of the decimal point in it", _slips(soil))


def _slips(soil: api.Connection) -> str:
    """Multiply one in 53 values by ten. The rest change a little, so that the slips are no batch of their own."""
    slip = """
        update bis.observation o
        set value = value * case when o.id % 53 = 0 and value * 10 < coalesce(maximum, 1e9) then 10 else 0.9999 end
        from bis.property p, bis.site s
        where p.id = property_id and s.id = site_id and value > 0
          and p.name in ('zinc', 'organic_carbon', 'organic_matter', 'peat_thickness')
        returning s.name as site, p.name as property, top_cm, observed_on,
                  value > 9 * (select value from bis.observation where id = o.id) as slipped"""
    changed, keys = soil.sql(slip, write=True), ["site", "property", "top_cm", "observed_on"]
    slips = list(changed[changed.slipped.astype(bool)][keys].itertuples(index=False))
    suspects = {tuple(map(str, row)) for row in soil.check()[keys].itertuples(index=False)}
    return f"{sum(tuple(map(str, row)) in suspects for row in slips)} of {len(slips)} found"


LAYOUTS = ("field", "tiny", "clusters", "transect", "skewed", "peat over sand", "replicates", "censored")


def simulated(layout: str, seed: int) -> pd.DataFrame:
    """A sound survey with four layers a site, and a peat thickness that is zero at a third of the sites."""
    random = np.random.default_rng(seed)
    n = 8 if layout == "tiny" else 120
    xy = random.uniform(0, 2000, (n, 2))
    if layout == "clusters":
        xy = (
            xy / 4
            + np.array([[0, 0], [9000, 2000], [3000, 30_000], [-20_000, 0]])[
                random.choice(4, n, p=[0.5, 0.2, 0.2, 0.1])
            ]
        )
    elif layout == "transect":
        xy = np.column_stack([np.arange(n) * 25.0, np.zeros(n)])

    def field() -> np.ndarray:
        waves = np.cos(xy @ random.normal(0, 1 / 500, (2, 30)) + random.uniform(0, 2 * np.pi, 30))
        return np.repeat(waves.sum(axis=1) / 15**0.5, 4)

    def noise(sd: float) -> np.ndarray:
        return np.exp(random.normal(0, sd, 4 * n))

    site, layer, spread = np.repeat(np.arange(n), 4), np.tile(np.arange(4), n), 2 if layout == "skewed" else 1
    carbon = (20 * 0.6**layer * np.exp(0.35 * spread * field()) * noise(0.2 * spread)).clip(max=400)
    if layout == "peat over sand":
        carbon = np.where(layer < 1 + 1.5 * field(), 350 * noise(0.1), carbon).clip(max=500)
    matter = carbon * 1.75 * noise(0.03)
    clay, silt = (15 * np.exp(0.3 * field()) * noise(0.12)).clip(max=45), (25 * noise(0.15)).clip(max=50)
    thickness = np.maximum(0, 35 + 70 * field() + np.repeat(random.normal(0, 15, n), 4))
    rows = pd.DataFrame(
        {"id": [f"p{number}" for number in site], "x": 150_000 + xy[site, 0], "y": 450_000 + xy[site, 1]}
        | {"date": [f"2020-05-{10 + number * 5 // n}" for number in site], "top": 25 * layer, "bottom": 25 * layer + 25}
        | {"organic_carbon": carbon, "organic_matter": matter, "clay": clay, "silt": silt, "sand": 100 - clay - silt}
        | {"bulk_density": noise(0.06) / (matter / 220 + (1 - matter / 1000) / 1.6)}
        | {"zinc": 80 * np.exp(0.5 * spread * field()) * noise(0.2 * spread), "peat_thickness": thickness // 5 * 5}
    )
    return rows.round(2)


def load(soil: api.Connection, rows: pd.DataFrame, layout: str) -> None:
    """Load simulated rows as the survey `s`, with detection limits or replicates if the layout has them."""
    names = ["organic_carbon", "organic_matter", "bulk_density", "clay", "silt", "sand", "zinc"]
    if layout == "censored":
        rows = rows.assign(zinc=rows.zinc.astype(object).where(rows.zinc >= 50, "<50"))
    rows.to_csv("layers.csv", index=False)
    values = {
        name: f"{name}:{unit}"
        for name, unit in zip(names, ["g/kg"] * 2 + ["g/cm3"] + ["%"] * 3 + ["mg/kg"], strict=True)
    }
    soil.load_profiles("layers.csv", survey="s", value=values | {"peat_thickness": "peat_thickness:cm"})
    if layout == "replicates":  # every value is measured again, within 2%
        again = """
            insert into bis.observation (site_id, property_id, observed_on, top_cm, bottom_cm, value, replicate)
            select site_id, property_id, observed_on, top_cm, bottom_cm, value * (1 - 0.02 * abs(sin(value))), 2
            from bis.observation"""
        soil.sql(again, write=True)


def _one(column: str, change: Callable[[pd.Series], float]) -> Callable[[pd.DataFrame, str], set[str]]:
    def plant(rows: pd.DataFrame, site: str) -> set[str]:
        row = rows.index[rows.id == site][1]
        rows.loc[row, column] = change(rows.loc[row])
        return {site}

    return plant


def _profile(column: str, change: Callable[[pd.Series], pd.Series]) -> Callable[[pd.DataFrame, str], set[str]]:
    def plant(rows: pd.DataFrame, site: str) -> set[str]:
        rows.loc[rows.id == site, column] = change(rows[column])
        return {site}

    return plant


def _day(factor: float) -> Callable[[pd.DataFrame, str], set[str]]:
    def plant(rows: pd.DataFrame, site: str) -> set[str]:
        day = rows.date.isin(["2020-05-13", "2020-05-14"] if len(rows) < 50 else rows.date[rows.id == site])
        rows.loc[day, "zinc"] *= factor
        rows.loc[day, "date"] = "2020-05-20"
        return set(rows.id[day])

    return plant


def _copy(rows: pd.DataFrame, site: str) -> set[str]:
    rows.loc[rows.id == "p0", "date":] = rows.loc[rows.id == site, "date":].to_numpy()
    return {site, "p0"}


def _probe(rows: pd.DataFrame, _: str) -> set[str]:
    length = rows.peat_thickness[rows.peat_thickness > 0].quantile(0.75) // 10 * 10
    rows["peat_thickness"] = rows.peat_thickness.clip(upper=length)
    return set(rows.id[rows.peat_thickness == length])


FAULTS = {
    "silt 10 points off": ({"texture"}, _one("silt", lambda row: row.silt + 10)),
    "organic matter in %": ({"carbon"}, _one("organic_matter", lambda row: row.organic_matter / 10)),
    "bulk density of the other material": (
        {"density"},
        _one("bulk_density", lambda row: 0.25 if row.bulk_density > 0.8 else 1.5),
    ),
    "one value x 10": ({"neighbours", "depth"}, _one("zinc", lambda row: row.zinc * 10)),
    "one value / 10": ({"neighbours", "depth"}, _one("zinc", lambda row: row.zinc / 10)),
    "one profile x 10": ({"neighbours"}, _profile("zinc", lambda zinc: zinc * 10)),
    "northing 10 km off": ({"position"}, _profile("y", lambda y: y - 10_000)),
    "a copied profile": ({"duplicate"}, _copy),
    "one day x 10": ({"batch"}, _day(10)),
    "one day / 10": ({"batch"}, _day(0.1)),
    "one day x 100": ({"batch"}, _day(100)),
    "a short probe": ({"probe"}, _probe),
}


def planted(seeds: int = 2) -> None:
    with scratch_database() as url, api.connect(url) as soil:
        soil.add_property("zinc", "mg/kg")

        def findings(rows: pd.DataFrame, layout: str, rules: Iterable[str | None] = (None,)) -> pd.DataFrame:
            load(soil, rows, layout)
            suspects = pd.concat(soil.check(rule=rule) for rule in rules)
            for table in ("observation", "horizon", "profile", "site"):
                soil.sql(f"delete from bis.{table}", write=True)
            return suspects

        for layout in LAYOUTS:
            alarms = pd.concat(findings(simulated(layout, seed), layout).assign(seed=seed) for seed in range(seeds))
            sites = seeds * simulated(layout, 0).id.nunique()
            show(
                f"Sound, {layout}",
                f"{len(alarms.groupby(['seed', 'site']))} of {sites} sites {dict(Counter(alarms.rule))}",
            )
        for name, (rules, plant) in FAULTS.items():
            missed: Counter[str] = Counter()
            for layout in LAYOUTS:
                for seed in range(seeds):
                    rows = simulated(layout, seed)
                    planted = plant(rows, f"p{1 + seed}")
                    suspects = findings(rows, layout, rules)
                    missed[layout] += len(planted & set(suspects.site)) <= len(planted) / 2
            trials = seeds * len(LAYOUTS)
            show(f"Planted, {name}", f"{trials - missed.total()} of {trials} found; missed {dict(+missed)}")


def archive(share: str = "1") -> None:
    with scratch_database() as url:
        show("Values in the simulated archive", f"{write_archive(int(325_000 * float(share))):,}")
        bis(LOAD)
        timed(url)


def timed(url: str) -> None:
    """Time the check by the processor time of one server process, which other work on the machine affects little."""
    small = simulated("field", 0)[["id", "x", "y", "top", "bottom", "clay", "organic_carbon"]]
    small.to_csv("small.csv", index=False)
    with api.connect(url) as soil:
        soil.load_profiles("small.csv", survey="small", value={"clay": "clay", "organic_carbon": "organic_carbon:g/kg"})
        soil.sql("set max_parallel_workers_per_gather = 0")
        backend = soil.sql("select pg_backend_pid() as pid").pid[0]
        usage = Path(f"/proc/{backend}/stat")

        def seconds() -> float:
            return sum(map(int, usage.read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")

        for survey, rule in [("small", None), *(("archive", rule) for rule in RULES)]:
            start, suspects = seconds(), soil.check(survey, rule=rule)
            show(f"Survey {survey}, {rule or 'all rules'}", f"{seconds() - start:.1f} s, {len(suspects):,} findings")


if __name__ == "__main__":
    parts: dict[str, Callable[..., None]] = {"real": real, "planted": planted, "archive": archive}
    for part in sys.argv[1:2] or parts:
        parts[part](*sys.argv[2:])
