"""Several views of each spectrum: smoothed and differenced at different widths, as it is and after SNV."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bis.stats.arrays import Floats, Integers

_FILTERS = {
    "smoothed": (0, 0.025),
    "narrow slope": (1, 0.025),
    "wide slope": (1, 0.07),
    "narrow curvature": (2, 0.04),
    "wide curvature": (2, 0.1),
}
"""The derivative that each filter takes, and its width as a share of all the bands."""
_REGIONS = 4
_NO_REGION = -1  # of a view that is no derivative
_NARROWEST = 5  # bands
_KEPT_PER_WINDOW = 4
DERIVATIVES = "all derivatives"
"""The name of the set of all the derivatives."""


@dataclass(frozen=True)
class Views:
    """The features (n, d) of all the views side by side, and the columns of each named set that a model may use."""

    features: Floats
    sets: dict[str, Integers]


def views_of(values: Floats, lengths: Sequence[int]) -> Views:
    """Make the views of spectra (n, p), whose bands are stretches of these `lengths`, each evenly spaced.

    Each is a quadratic Savitzky-Golay filter of the spectrum or of its standard normal variate (SNV). A filter never
    reaches across a gap, and is kept at four bands a window, so that d stays near 1,000 however wide the spectra are.
    The sets are the single views, all derivatives together, and the derivatives in each quarter of the bands.
    """
    centre, spread = values.mean(axis=1, keepdims=True), values.std(axis=1, keepdims=True)
    spread = np.where(spread > 1e-12 * np.abs(centre), spread, np.inf)
    blocks, names, regions = [], [], []
    for name, (derivative, share) in _FILTERS.items():
        window = max(int(share * values.shape[1]) | 1, _NARROWEST)  # odd, so that it has a middle
        weights, bands = _filter(lengths, window, derivative)
        filtered = (weights @ values.T).T
        # The filter is linear, so it need not be run again after SNV. A derivative has lost the centre already.
        after_snv = (filtered if derivative else filtered - centre) / spread
        blocks += [filtered, after_snv]
        names += [name] * len(bands) + [f"SNV {name}"] * len(bands)
        region_of_band = bands * _REGIONS // values.shape[1] if derivative else np.full(len(bands), _NO_REGION)
        regions += [region_of_band, region_of_band]
    view, region = np.array(names), np.concatenate(regions)
    sets = {name: view == name for name in dict.fromkeys(names)}
    sets[DERIVATIVES] = region != _NO_REGION
    sets |= {f"derivatives in quarter {number + 1}": region == number for number in range(_REGIONS)}
    return Views(np.hstack(blocks), {name: np.flatnonzero(chosen) for name, chosen in sets.items() if chosen.any()})


def _filter(lengths: Sequence[int], window: int, derivative: int) -> tuple[sparse.csr_array, Integers]:
    """A filter's weights (k, p), and the band (k,) that each row is for. Near an end the window stays inside."""
    rows, bands = [], []
    for first, length in zip(np.cumsum([0, *lengths]), lengths, strict=False):
        if length <= derivative:
            continue
        width = min(window, length)
        degree = min(2, width - 1)
        # The weight of each band in each coefficient of a window's polynomial, and of its derivative.
        fit = np.linalg.pinv(np.polynomial.polynomial.polyvander(np.arange(width, dtype=float), degree))
        derived = np.polynomial.polynomial.polyder(fit, derivative)
        for band in range(0, length, max(width // _KEPT_PER_WINDOW, 1)):
            start = min(max(band - width // 2, 0), length - width)
            row = np.zeros(sum(lengths))
            row[first + start : first + start + width] = np.polynomial.polynomial.polyval(band - start, derived)
            rows.append(row)
            bands.append(first + band)
    return sparse.csr_array(np.reshape(rows, (len(rows), sum(lengths)))), np.array(bands, int)
