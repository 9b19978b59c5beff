"""The carbon workflow on simulated soils: sensor tracks, spectra, stocks, Cubist maps and the whole chain."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.calibration.world import LEFT, TOP, Trial, World, all_centres, gaussian_field, repeats, square_grid
from benchmarks.harness import ready_job, smooth_field
from bis.api import Connection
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
    """A simulated farm, sensed and stratified in a database. `total` is its carbon to 30 cm, in t."""

    def __init__(self, connection: Connection) -> None:
        self.connection, self.world = connection, Grid(199_900, 500_100, 10, 10, 80, 80, 28992)
        wet, height, rest = (smooth_field(self.world, metres, seed) for seed, metres in enumerate((120, 200, 50)))
        self.carbon = 25 + 4 * wet - 2 * height + 2 * rest + np.random.default_rng(0).normal(0, 1.5, wet.shape)
        xy = np.array(
            [(200_000.5 + along, 499_400.5 + across) for across in range(0, 600, 20) for along in range(0, 600, 5)]
        )
        cells = self.world.cell_of(xy)
        pd.DataFrame(
            {"x": xy[:, 0], "y": xy[:, 1], "conductivity": 30 + 8 * wet[cells], "elevation": 50 + 4 * height[cells]}
        ).to_csv("track.csv", index=False)
        connection.load_track("track.csv", name="readings")
        for step in (job(1), job(2, flow=False), job(3)):
            connection.run(step)
        area = connection.raster("sensors/elevation")
        mapped = self.carbon[self.world.cell_of(area.grid.centres(*np.nonzero(~np.isnan(area.cells))))]
        self.total = float(mapped.sum() * DENSITY * 3 * area.grid.cell_area / 1e4)

    def survey(self, seed: int) -> pd.DataFrame:
        """Draw a sample, core it, scan it, analyse a few samples, and run the chain. Gives the baseline's table."""
        connection, random, name = self.connection, np.random.default_rng(seed), f"farm{seed}"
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
        chosen = connection.table("to_lab/samples")["sample"].astype(int).to_numpy() - 2  # a sample is named by its row
        rows.assign(bottom=rows.top, organic_carbon=carbon).iloc[chosen].drop(columns=["x", "y"]).to_csv(
            "lab.csv", index=False
        )
        connection.load_points("lab.csv", survey=name)
        for step in (job(6), job(7, surveys=[name]), job(8), job(9, survey=name)):
            connection.run(step)
        return connection.table("baseline/table")


def _normal(truth: Floats, estimate: Floats, sd: Floats) -> list[Floats]:
    return [truth, estimate, estimate - 1.645 * sd, estimate + 1.645 * sd]


def track_trial(world: World, seed: int, case: str) -> list[Floats]:
    """Cell means of a field that was read every 2.5 m along lines 20 m apart, with noise."""
    random, grid, fine = np.random.default_rng(seed), square_grid(16, 10), square_grid(64, 2.5)
    # A sum of waves whose spectrum is that of an exponential variogram with a range of 40 m.
    waves = random.normal(size=(2, 600)) / np.abs(random.normal(size=600)) / 40
    field = np.cos((all_centres(fine) - [LEFT, TOP]) @ waves + random.uniform(0, 2 * np.pi, 600)).sum(axis=1) / 300**0.5
    field = 30 * np.exp(0.7 * field) if case == "skewed" else 30 + 5 * field
    on_line = np.flatnonzero(np.arange(64**2) // 64 % 8 == 3)
    if case == "gaps":
        on_line = np.r_[on_line[on_line % 64 // 16 != 1], np.repeat(on_line[::50], 20)]
    rows = pd.DataFrame(all_centres(fine)[on_line], columns=["x", "y"])
    signal = field[on_line] + random.normal(0, 4 if case == "smooth" else 2, len(rows))
    if case == "spikes":
        signal[random.choice(len(rows), 25)] += random.lognormal(4.5, 1, 25)
    rows["signal"] = signal
    rows.to_csv("track.csv", index=False)
    world.soil.load_track("track.csv", name="lines")
    world.raster("field", grid, np.ones(256))
    world.run(
        name="gridded", method="track", track="lines", grid="field", **{"smooth": 20.0} if case == "smooth" else {}
    )
    truth = field.reshape(16, 4, 16, 4).mean(axis=(1, 3)).ravel()
    return _normal(truth, world.cells("gridded/signal"), world.cells("gridded/signal_sd"))


def spectral_trial(world: World, seed: int, case: str, model: str = "pls") -> list[list[Floats]]:
    """Sixty scanned cores, of which twelve went to the lab. Gives the other samples, their stocks and their mean."""
    random, survey = np.random.default_rng(seed), f"{case}{model}{seed}"
    rows = pd.DataFrame({"site": np.repeat(np.arange(60), 4), "top": np.tile([0, 10, 20, 30], 60)})
    rows = rows.assign(
        bottom=rows.top + 10, x=LEFT + 10 * rows.site, y=TOP - 100, bulk_density=1.0
    )  # off the stony cores
    carbon = random.gamma(8, 2.5, 60)[rows.site] * random.gamma(25, 0.04, 240)
    noise = random.normal(0, 2.5, 60)[rows.site] if case == "cores" else 0
    noise = 4 - random.exponential(4, 240) if case == "cubist" else noise
    spectra = pd.concat([rows[["site", "top", "bottom"]], spectra_of(carbon + noise, random)], axis=1)
    if case == "scans":
        spectra = pd.concat([spectra] * 3, ignore_index=True)
        spectra.iloc[:, 3:] += random.normal(0, 5e-5, (720, len(WAVELENGTHS)))
    is_analysed = ((rows.site < 12) if case != "few" else (rows.site < 20) & (rows.top == 0)).to_numpy()
    lab = np.where((carbon < 17) & (case == "limit"), "<17", carbon.round(2).astype(str))
    world.points(survey, rows.assign(organic_carbon=np.where(is_analysed, lab, "")), id="site")
    spectra.to_csv("spectra.csv", index=False)
    world.soil.load_spectra("spectra.csv", name="scans", kind="reflectance", survey=survey, top="top", bottom="bottom")
    model = "cubist" if case == "cubist" else model
    world.run(name="lab", method="spectral_model", spectra="scans", property="organic_carbon", model=model, seed=seed)
    world.run(name="sums", method="stock", depth=[0, 40], content="lab/predictions", surveys=[survey])
    predictions, stocks = world.soil.table("lab/predictions")[80:240], world.soil.table("sums/points")
    stocks = stocks.set_index(stocks.site.astype(int)).sort_index()[20:]
    truth, sd = carbon[80:].reshape(-1, 4).sum(axis=1), np.sqrt(stocks.variance.to_numpy())
    of_mean = np.hypot(stocks.calibration_sd.mean(), np.sqrt(np.sum(sd**2)) / len(sd))
    return [
        _normal(carbon[80:], predictions.predicted.to_numpy(), np.sqrt(predictions.variance.to_numpy())),
        _normal(truth, stocks.stock.to_numpy(), sd),
        _normal(truth.mean(), stocks.stock.mean(), of_mean),
    ]


def stock_trial(world: World, count: int, case: str) -> Floats:
    """Cores whose carbon and density have known errors, in layers that do not line up."""
    random, sites = (
        np.random.default_rng(0),
        pd.DataFrame({"id": range(count), "x": LEFT + 5 * np.arange(count), "y": TOP}),
    )
    carbon, density = random.uniform([25, 8], [45, 20], (count, 2)), random.uniform(1.1, 1.6, count)
    stones = random.uniform(0, 100 if case == "classes" else 0, count)
    for number, (top, bottom) in enumerate([(0, 10), (10, 30)]):
        rows = sites.assign(date="2024-05-02", top=top, bottom=bottom, c=random.normal(carbon[:, number], 1.5), sd=1.5)
        world.points(case, rows, value={"organic_carbon": "c"}, sd={"organic_carbon": "sd"})
    rows = sites.assign(date="2024-05-20", top=0, bottom=35, d=random.normal(density, 0.08), sd=0.08)
    world.points(case, rows, value={"bulk_density": "d"}, sd={"bulk_density": "sd"})
    if case == "classes":
        classes = np.array(["<5", "5-15", "15-40", "40-80", ">80"])[np.digitize(stones, [5, 15, 40, 80])]
        world.points(case, sites.assign(date="1998-01-01", top=0, bottom=40, coarse_fragments=classes))
    world.run(name="sums", method="stock", depth=[0, 30], surveys=[case])
    stocks = world.soil.table("sums/points").sort_values("x")
    truth = carbon @ [1, 2] * density * (1 - stones / 100)
    return np.transpose(_normal(truth, stocks.stock.to_numpy(), np.sqrt(stocks.variance.to_numpy())))


def cubist_trial(world: World, seed: int, case: str) -> list[Floats]:
    """Skewed values whose mean follows a covariate, mapped from 150 of 400 cells."""
    random, grid = np.random.default_rng(seed), square_grid(20)
    xy = all_centres(grid)
    wetness = gaussian_field(random, xy, 0, 1, 200)
    noise = random.gamma(2, 0.5, 400) if case == "gamma" else random.lognormal(-0.32, 0.8, 400)
    truth = 15 * np.exp(0.4 * wetness) * noise
    # Three of every eight cells in the order of their values, so that the sample's luck does not pass for a bias.
    order = random.permuted(np.argsort(truth).reshape(-1, 8), axis=1)
    seen, unseen = order[:, :3].ravel(), order[:, 3:].ravel()
    world.raster("wetness", grid, wetness)
    world.points(f"{case}{seed}", pd.DataFrame({"x": xy[seen, 0], "y": xy[seen, 1], "organic_carbon": truth[seen]}))
    place = {"grid": "wetness", "covariates": ["wetness"], "surveys": [f"{case}{seed}"]}
    world.run(name="rules", method="cubist_map", property="organic_carbon", seed=seed, **place)
    return [truth[unseen], *(world.cells(f"rules/{name}")[unseen] for name in ("mean", "p05", "p95"))]


_TRACKS = {
    "clean": "Noisy readings along lines",
    "gaps": "A strip not driven, and halts",
    "spikes": "5% of the readings are spikes",
    "skewed": "A lognormal field",
    "smooth": "A noisy channel, smoothed over 20 m",
}
_SPECTRA = {
    "clean": "48 lab values",
    "few": "20 lab values",
    "scans": "Each sample scanned three times",
    "cores": "An error that a core shares",
    "limit": "40% of the lab values below a limit",
    "cubist": "Cubist, with skewed errors",
}


def ensemble_trials(world: World, effort: float) -> Iterator[Trial]:
    for case in ("clean", "few", "scans", "cores", "limit"):
        repetitions = [spectral_trial(world, seed, case, "ensemble") for seed in repeats(8, effort)]
        samples, stocks, _ = zip(*repetitions, strict=True)
        title = f"{_SPECTRA[case][0].lower()}{_SPECTRA[case][1:]}"
        yield Trial.of("spectral_model", f"The ensemble: {title}", 0.9, samples)
        if case == "cores":
            yield Trial.of("stock", f"From the ensemble: {title}", 0.9, stocks)


def trials(world: World, effort: float) -> Iterator[Trial]:
    for case, title in _TRACKS.items():
        yield Trial.of("track", title, 0.9, [track_trial(world, seed, case) for seed in repeats(8, effort)])
    for case, title in {"errors": "Errors in carbon and density", "classes": "Also stones in classes"}.items():
        yield Trial.of("stock", title, 0.9, stock_trial(world, len(repeats(1000, effort)), case))
    for case, title in _SPECTRA.items():
        samples, stocks, _ = zip(*(spectral_trial(world, seed, case) for seed in repeats(8, effort)), strict=True)
        yield Trial.of("spectral_model", title, 0.9, samples)
        if case in ("clean", "scans", "cores"):
            yield Trial.of("stock", f"From spectra: {title[0].lower()}{title[1:]}", 0.9, stocks)
    yield from ensemble_trials(world, effort)
    for case in ("gamma", "lognormal"):
        repetitions = [cubist_trial(world, seed, case) for seed in repeats(8, effort)]
        yield Trial.of("cubist_map", f"Skewed values ({case})", 0.9, repetitions)
    farm = Farm(world.soil)
    tables = pd.concat(farm.survey(seed) for seed in repeats(15, effort)).assign(truth=farm.total)
    for inference, rows in tables.groupby("inference", sort=False):
        totals = rows[["truth", "total", "total_lower", "total_upper"]].to_numpy()
        yield Trial.of("baseline", f"The whole chain from spectra, `{inference}`", 0.95, totals)
