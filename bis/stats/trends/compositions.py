"""Clay, silt and sand as two log-ratios (Egozcue and others 2003), and their USDA texture class."""

import numpy as np

from bis.stats.arrays import Floats, Integers

BASIS = np.array([[1, -1, 0] / np.sqrt(2), [1, 1, -2] / np.sqrt(6)])
"""Two orthonormal contrasts (2, 3) of the logarithms."""
CLASSES = dict(
    enumerate(
        (
            *("clay", "silty clay", "sandy clay", "clay loam", "silty clay loam", "sandy clay loam"),
            *("loam", "silt loam", "sandy loam", "silt", "loamy sand", "sand"),
        ),
        start=1,
    )
)


def fractions_of(ratios: Floats, basis: Floats) -> Floats:
    """The percentages (3, ...) that have the log-ratios (2, ...).

    >>> fractions_of(BASIS @ np.log([20, 30, 50]), BASIS).round(9)
    array([20., 30., 50.])
    """
    parts = np.exp(np.clip(np.tensordot(basis.T.astype(ratios.dtype), ratios, 1), -12, 12))
    return np.asarray(100 * parts / parts.sum(axis=0))


def usda_class(clay: Floats, silt: Floats, sand: Floats) -> Integers:
    """The code in CLASSES of percentages that add up to 100 (Soil Survey Manual 2017, chapter 3).

    >>> [CLASSES[code] for code in usda_class(*np.array([[20, 40, 40], [5, 5, 90], [45, 45, 10]]).T)]
    ['loam', 'sand', 'silty clay']
    """
    rules = {
        12: silt + 1.5 * clay < 15,
        11: silt + 2 * clay < 30,
        3: (clay >= 35) & (sand > 45),
        2: (clay >= 40) & (silt >= 40),
        1: clay >= 40,
        5: (clay >= 27) & (sand <= 20),
        4: (clay >= 27) & (sand <= 45),
        6: (clay >= 20) & (silt < 28),
        10: (silt >= 80) & (clay < 12),
        8: silt >= 50,
        7: (clay >= 7) & (sand <= 52),
    }
    return np.select(list(rules.values()), [np.uint8(code) for code in rules], np.uint8(9))
