"""Simulated sites, layers and lab values, from which both a layout's files and its truth are made."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise
from random import Random

HORIZONS = ("A", "BA", "Bt1", "Bt2", "C")
_METRES_PER_DEGREE = 111_000
_READINGS_PER_PASS = 100


@dataclass(frozen=True)
class Row:
    """A layer at a site, or a sensor's reading. The numbers count from 1, and the `values` are in bis's units."""

    number: int
    site: int
    layer: int
    x: float
    y: float
    day: date
    top: float
    bottom: float
    horizon: str
    values: dict[str, float]


@dataclass(frozen=True)
class Fieldwork:
    """Where and when a survey was done, and at which depths. Without `layers`, each site has its own horizons.

    The positions are in `crs`, and have `digits` decimals. The user's database is in `srid`.
    """

    near: tuple[float, float]
    srid: int
    year: int = 2019
    layers: Sequence[tuple[float, float]] = ()
    sites: int = 12
    crs: int = 4326
    digits: int = 5
    spread_m: float = 20_000
    is_organic: bool = False
    is_track: bool = False

    def rows(self, random: Random) -> list[Row]:
        rows: list[Row] = []
        for site in range(1, self.sites + 1):
            x, y = self._position(site, random)
            day = date(self.year, 5, 3) + timedelta(0 if self.is_track else 6 * site)
            layers = self.layers or _horizon_depths(random)
            of_profile = {"bedrock_depth": layers[-1][1], "peat_thickness": random.uniform(20, 380)}
            for layer, (top, bottom) in enumerate(layers, 1):
                values = of_profile | _lab_values(random, (top + bottom) / 2, self.is_organic)
                horizon = "C" if 1 < layer == len(layers) else HORIZONS[min(layer, len(HORIZONS)) - 1]
                rows.append(Row(len(rows) + 1, site, layer, x, y, day, top, bottom, horizon, values))
        return rows

    def _position(self, site: int, random: Random) -> tuple[float, float]:
        if self.is_track:
            passes, step = divmod(site, _READINGS_PER_PASS)
            east_m, north_m = 2.0 * (_READINGS_PER_PASS - step if passes % 2 else step), 12 * passes + random.random()
        else:
            east_m, north_m = (random.uniform(-self.spread_m, self.spread_m) for _ in "xy")
        unit_m = _METRES_PER_DEGREE if abs(self.near[0]) <= 180 else 1
        return round(self.near[0] + east_m / unit_m, self.digits), round(self.near[1] + north_m / unit_m, self.digits)


def _horizon_depths(random: Random) -> list[tuple[float, float]]:
    boundaries = [0, random.randint(6, 24)]
    for _ in range(random.randint(2, 4)):
        boundaries.append(boundaries[-1] + random.randint(11, 42))
    return list(pairwise(boundaries))


def _lab_values(random: Random, depth_cm: float, is_organic: bool) -> dict[str, float]:
    between = random.uniform
    clay, sand = random.randint(7, 38), random.randint(14, 56)
    carbon = between(90, 420) if is_organic else 1.5 + between(12, 48) * math.exp(-depth_cm / 40)
    ph, cec = between(4.9, 8.1), 0.45 * clay + 0.2 * carbon + between(0, 3)
    return {
        "clay": clay,
        "sand": sand,
        "silt": 100 - clay - sand,
        "organic_carbon": carbon,
        "organic_matter": carbon * between(1.7, 2.0),
        "total_nitrogen": carbon / between(*((17, 28) if is_organic else (9, 14))),
        "calcium_carbonate": between(8, 160) if ph > 6.6 else between(0, 1.8),
        "bulk_density": between(0.08, 0.45) if is_organic else 1.62 - carbon / 90 + between(-0.1, 0.1),
        "coarse_fragments": random.randint(0, 35),
        "water_content": between(0.12, 0.42),
        "ph_water": ph,
        "ph_cacl2": ph - between(0.4, 0.7),
        "ph_kcl": ph - between(0.7, 1.1),
        "cec": cec,
        "exchangeable_ca": cec * between(0.4, 0.65),
        "exchangeable_mg": cec * between(0.1, 0.2),
        "exchangeable_k": cec * between(0.015, 0.05),
        "exchangeable_na": cec * between(0.004, 0.02),
        "exchangeable_al": between(0.02, 0.9),
        "oxalate_al": between(15, 90),
        "oxalate_fe": between(12, 110),
        "oxalate_p": between(2, 16),
        "electrical_conductivity": between(6, 65),
    }


def reflectance(row: Row, wavelength_nm: float) -> float:
    """A spectrum with a soil's shape: dark in the blue and the mid-infrared, and with the bands of water and clay."""

    def band(centre_nm: float, width_nm: float) -> float:
        return math.exp(-(((wavelength_nm - centre_nm) / width_nm) ** 2))

    brightness = 0.56 - row.values["organic_carbon"] / 250 if row.values["organic_carbon"] < 60 else 0.25
    rise = 1 - 0.85 * math.exp(-(wavelength_nm - 350) / 380)
    dips = row.values["clay"] / 200 * (0.6 * band(1415, 45) + band(1915, 60) + 0.6 * band(2205, 35))
    mid_infrared = (1 - 0.93 * band(2900, 230)) * (1 - 0.92 / (1 + math.exp(-(wavelength_nm - 5600) / 400)))
    return brightness * rise * (1 - dips) * mid_infrared
