"""Clay, silt and sand as two log-ratios (Egozcue and others 2003), and their USDA texture class."""

import numpy as np

from bis.stats.arrays import Floats, Integers

BASIS = np.array([[1, -1, 0] / np.sqrt(2), [1, 1, -2] / np.sqrt(6)])
"""Two orthonormal contrasts (2, 3) of the logarithms."""
CLAY_UM, USDA_SILT_UM, FINE_EARTH_UM = 2.0, 50.0, 2000.0
"""The sizes at which the USDA's clay, silt and sand end."""
CLASSES = dict(
    enumerate(
        (
            *("clay", "silty clay", "sandy clay", "clay loam", "silty clay loam", "sandy clay loam"),
            *("loam", "silt loam", "sandy loam", "silt", "loamy sand", "sand"),
        ),
        start=1,
    )
)
"""The USDA texture classes, by their codes in a raster."""
_CODE_OF = {name: np.uint8(code) for code, name in CLASSES.items()}


def fractions_of(ratios: Floats, basis: Floats) -> Floats:
    """The percentages (3, ...) that have the log-ratios (2, ...).

    >>> fractions_of(BASIS @ np.log([20, 30, 50]), BASIS).round(9)
    array([20., 30., 50.])
    """
    logarithms = np.tensordot(basis.T.astype(ratios.dtype), ratios, 1)
    parts = np.exp(np.clip(logarithms, -12, 12))  # so that a wild draw cannot overflow
    return np.asarray(100 * parts / parts.sum(axis=0))


def usda_class(clay: Floats, silt: Floats, sand: Floats) -> Integers:
    """The code in CLASSES of percentages that add up to 100 (Soil Survey Manual 2017, chapter 3).

    >>> [CLASSES[code] for code in usda_class(*np.array([[20, 40, 40], [5, 5, 90], [45, 45, 10]]).T)]
    ['loam', 'sand', 'silty clay']
    """
    rules = {  # the first that holds decides
        "sand": silt + 1.5 * clay < 15,
        "loamy sand": silt + 2 * clay < 30,
        "sandy clay": (clay >= 35) & (sand > 45),
        "silty clay": (clay >= 40) & (silt >= 40),
        "clay": clay >= 40,
        "silty clay loam": (clay >= 27) & (sand <= 20),
        "clay loam": (clay >= 27) & (sand <= 45),
        "sandy clay loam": (clay >= 20) & (silt < 28),
        "silt": (silt >= 80) & (clay < 12),
        "silt loam": silt >= 50,
        "loam": (clay >= 7) & (sand <= 52),
    }
    return np.select(list(rules.values()), [_CODE_OF[name] for name in rules], _CODE_OF["sandy loam"])


def to_usda_limit(silt: Floats, sand: Floats, silt_limit_um: Floats) -> tuple[Floats, Floats]:
    """Silt and sand (n,) that meet at another size, as they would be at 50 µm.

    The cumulative curve is taken to be straight between the known sizes on a logarithmic axis (log-linear
    interpolation, as in Moeys's R package soiltexture).

    >>> np.round(to_usda_limit(np.array([60.0, 20]), np.array([20.0, 60]), np.array([63.0, 20])), 1)
    array([[56. , 31.9],
           [24. , 48.1]])
    """
    band = np.log(silt_limit_um / USDA_SILT_UM)
    silt_density = silt / np.log(silt_limit_um / CLAY_UM)
    sand_density = sand / np.log(FINE_EARTH_UM / silt_limit_um)
    # The band between the two sizes was measured as silt if the lab's size is the larger, and otherwise as sand.
    silt_to_sand = band * np.where(band > 0, silt_density, sand_density)
    return silt - silt_to_sand, sand + silt_to_sand


def with_conversion_error(fractions: Floats, band: float, scores: Floats) -> Floats:
    """Percentages (3, ...) at the USDA limits, with the error of `to_usda_limit` at some normal scores.

    `band` is the logarithm of the ratio between the limit that was measured and 50 µm. Nothing shows how much of the
    soil really lies in it. So the standard deviation is all that it would hold at the mean density of silt and sand.
    """
    clay, silt, sand = fractions
    mean_density = (silt / np.log(USDA_SILT_UM / CLAY_UM) + sand / np.log(FINE_EARTH_UM / USDA_SILT_UM)) / 2
    error = np.clip(band * mean_density * scores, -silt, sand)
    return np.array([clay, silt + error, sand - error], fractions.dtype)
