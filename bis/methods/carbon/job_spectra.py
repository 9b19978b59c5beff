"""A job's spectra, and how they are preprocessed (Viscarra Rossel et al. 2016, 2.4)."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from bis.errors import BisError, counted, listing
from bis.formats.sensors.band_titles import BAND
from bis.messages import Note
from bis.methods.base.parameters import Count, Keys
from bis.methods.base.rules import Only
from bis.stats.arrays import Floats, Integers
from bis.stats.sensors import bands
from bis.stats.sensors.views import views_of
from bis.store.jobs.inputs import Inputs

SAMPLE_PLACE = ["survey", "site", "top_cm", "bottom_cm"]
"""The columns that say where a sample was taken. A library has none of them."""
_LEAST_SHARED_RANGE, _FEWEST_SHARED_BANDS = 0.5, 3


class Preprocessing(Keys):
    """The steps, in the order in which they are taken."""

    baseline_shift: bool = False
    """Take each spectrum's first value off it. For reflectance this is done after the next step, as zero has no
    logarithm.
    """
    absorbance: bool = True
    """Turn reflectance into log10(1 / R)."""
    thin: Count = 1
    """Keep every nth wavelength."""
    window: Annotated[int, Field(ge=0)] = 11
    """The width of the Savitzky-Golay filter, in wavelengths. An even width is raised by one. 0 is no filter.
    Unevenly spaced bands are resampled first, and the filter does not reach across a gap.
    """
    polynomial: Annotated[int, Field(ge=0, le=5)] = 2
    """The degree of the filter's polynomial."""
    derivative: Annotated[int, Field(ge=0, le=2)] = 1
    """The derivative that the filter takes: 0, 1 or 2."""

    rules = (
        Only("polynomial", "derivative").when("when `window` is not 0", lambda keys: keys.window),
        Only("baseline_shift")
        .when("when `derivative` or `window` is 0", lambda keys: not (keys.window and keys.derivative))
        .because("a derivative removes any shift"),
    )

    @model_validator(mode="after")
    def _filter_is_possible(self) -> Self:
        if self.window and not self.derivative <= self.polynomial < self.window:
            raise ValueError("The window must exceed the polynomial's degree, which must be at least the derivative.")
        return self


@dataclass(frozen=True)
class Spectra:
    """What is known of each sample, the units of its lab values, and its spectrum as a row of `features`.

    Until the spectra are preprocessed, the features are their values at the `wavelengths`.
    """

    name: str
    rows: pd.DataFrame
    units: dict[str, str]
    wavelengths: Floats
    features: Floats
    notes: list[Note] = field(default_factory=list)
    sets: dict[str, Integers] = field(default_factory=dict)
    """For an ensemble, the columns of each view."""

    @property
    def span(self) -> str:
        """The bands in words."""
        count, first, last = len(self.wavelengths), self.wavelengths[0], self.wavelengths[-1]
        return f"{count:,} wavelengths from {first:g} to {last:g} nm"

    def resampled_to(self, wavelengths: Floats) -> "Spectra":
        """The spectra, interpolated to other wavelengths."""
        features = bands.resampled(self.features, self.wavelengths, wavelengths)
        return replace(self, wavelengths=wavelengths, features=features)


def read_spectra(inputs: Inputs, reference: str, steps: Preprocessing) -> Spectra:
    """Read loaded spectra, as absorbance unless the steps say otherwise."""
    table = inputs.table(reference, "spectra")
    columns = [name for name in table.frame.columns if name.startswith(BAND)]
    wavelengths = np.array([float(name.removeprefix(BAND)) for name in columns])
    values = table.frame[columns].to_numpy(float)
    if not steps.absorbance and table.facts["kind"] == "absorbance":
        raise BisError(f"absorbance has no effect here, as '{reference}' holds absorbance already.", "Remove it.")
    if steps.absorbance and table.facts["kind"] == "reflectance":
        values = -np.log10(values)
    return Spectra(reference, table.frame.drop(columns=columns), table.units, wavelengths, values)


def on_shared_bands(spectra: Spectra, library: Spectra) -> tuple[Spectra, Spectra]:
    """Bring two sets to the same bands: those of the coarser set, in the range that both cover."""
    if np.array_equal(spectra.wavelengths, library.wavelengths):
        return spectra, library
    is_in_library = bands.covered(spectra.wavelengths, library.wavelengths)
    is_in_spectra = bands.covered(library.wavelengths, spectra.wavelengths)
    spans = f"'{spectra.name}' has {spectra.span}, and '{library.name}' has {library.span}"
    shared_range = max(is_in_library.mean(), is_in_spectra.mean())
    shared_bands = min(library.wavelengths[is_in_spectra], spectra.wavelengths[is_in_library], key=len)
    if shared_range < _LEAST_SHARED_RANGE or len(shared_bands) < _FEWEST_SHARED_BANDS:
        raise BisError(
            f"{spans}. They share too little of their range.",
            "Choose a calibration from the same kind of instrument, or check whether wavenumbers were loaded as "
            "wavelengths.",
        )
    spectra, library = spectra.resampled_to(shared_bands), library.resampled_to(shared_bands)
    warning = Note.warning(
        f"{spans}. Both were brought to {spectra.span}. The stated errors leave out any difference between two "
        "instruments.",
        "Check some predictions against lab values.",
    )
    return replace(spectra, notes=[*spectra.notes, warning]), library


def preprocessed(spectra: Spectra, steps: Preprocessing) -> Spectra:
    """The spectra with the features that one regression takes."""
    if steps.baseline_shift:
        spectra = replace(spectra, features=spectra.features - spectra.features[:, :1])
    if not steps.window:
        return replace(spectra, features=spectra.features[:, :: steps.thin])
    return _filtered(spectra, steps)


def _filtered(spectra: Spectra, steps: Preprocessing) -> Spectra:
    """Apply the Savitzky-Golay filter to each stretch of bands, and drop the half window at either of its ends."""
    from scipy.signal import savgol_filter

    spectra, stretches = _evenly_spaced(spectra, steps.thin)
    window, notes = steps.window, list(spectra.notes)
    if window % 2 == 0:
        window += 1
        notes.append(Note(f"A Savitzky-Golay window needs a middle, so it was widened to {window}."))
    filtered, too_short = [], []
    for stretch, values in stretches:
        if window < values.shape[1]:
            values = savgol_filter(values, window, steps.polynomial, steps.derivative, stretch.step)
            filtered.append(values[:, window // 2 : values.shape[1] - window // 2])
        else:
            too_short.append(f"{stretch.wavelengths[0]:g} to {stretch.wavelengths[-1]:g} nm")
    if not filtered:
        longest = max(values.shape[1] for _, values in stretches)
        raise BisError(
            f"A filter of {window} needs more than that many wavelengths without a gap, and '{spectra.name}' gives "
            f"{longest}.",
            "Lower the window, or set window = 0.",
        )
    if too_short:
        notes.append(
            Note(f"Left out the bands from {listing(too_short, 5)}, which are too few for a filter of {window}.")
        )
    features = np.hstack(filtered) if len(filtered) > 1 else filtered[0]
    return replace(spectra, features=features, notes=notes)


def viewed(spectra: Spectra, steps: Preprocessing) -> Spectra:
    """The spectra with the features of all the views that an ensemble takes."""
    spectra, stretches = _evenly_spaced(spectra, steps.thin)
    views = views_of(np.hstack([values for _, values in stretches]), [values.shape[1] for _, values in stretches])
    return replace(spectra, features=views.features, sets=views.sets)


def _evenly_spaced(spectra: Spectra, thin: int) -> tuple[Spectra, list[tuple[bands.Stretch, Floats]]]:
    """The spectra with notes on what even spacing took, and each stretch of bands with its thinned values."""
    kept = spectra.wavelengths[::thin]
    if bands.is_even(kept):
        step = float(np.diff(kept).mean()) if len(kept) > 1 else 1.0
        return spectra, [(bands.Stretch(kept, step), spectra.features[:, ::thin])]

    stretches, notes = bands.even_stretches(spectra.wavelengths), list(spectra.notes)
    gaps = [f"{before.wavelengths[-1]:g} to {after.wavelengths[0]:g} nm" for before, after in pairwise(stretches)]
    if gaps:
        count = counted(len(gaps), "gap")
        notes.append(Note(f"The spectra have {count} ({listing(gaps, 5)}). Each side was filtered separately."))
    new_steps = [
        f"{stretch.step:.3g} {'cm-1' if stretch.by_wavenumber else 'nm'}"
        for stretch in stretches
        if not np.isin(stretch.wavelengths, spectra.wavelengths).all()
    ]
    if new_steps:
        notes.append(Note(f"The bands are unevenly spaced, and were resampled to steps of {listing(new_steps, 5)}."))
    thinned = [
        replace(stretch, wavelengths=stretch.wavelengths[::thin], step=stretch.step * thin) for stretch in stretches
    ]
    with_values = [(stretch, spectra.resampled_to(stretch.wavelengths).features) for stretch in thinned]
    return replace(spectra, notes=notes), with_values
