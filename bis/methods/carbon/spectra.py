"""A job's spectra, and how they are preprocessed (Viscarra Rossel et al. 2016, 2.4)."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from bis.errors import BisError
from bis.formats.sensors import BAND
from bis.methods.base.parameters import Count, Keys
from bis.stats.arrays import Floats
from bis.store.inputs import Inputs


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
    """The width of the Savitzky-Golay filter, in wavelengths. An even width is raised by one. 0 is no filter."""
    polynomial: Annotated[int, Field(ge=0, le=5)] = 2
    """The degree of the filter's polynomial."""
    derivative: Annotated[int, Field(ge=0, le=2)] = 1
    """The derivative that the filter takes: 0, 1 or 2."""

    @model_validator(mode="after")
    def _filter_is_possible(self) -> Self:
        if self.window and not self.derivative <= self.polynomial < self.window:
            raise ValueError("The window must exceed the polynomial's degree, which must be at least the derivative.")
        if not self.window and (self.polynomial != 2 or self.derivative == 2):
            raise ValueError("polynomial and derivative belong to the filter. Remove them, or give a window.")
        return self


@dataclass(frozen=True)
class Spectra:
    """What is known of each sample, the units of its lab values, and the raw and preprocessed spectra's facts."""

    rows: pd.DataFrame
    units: dict[str, str]
    wavelengths: Floats
    kind: str
    features: Floats
    notes: list[str]


def read_spectra(inputs: Inputs, reference: str, steps: Preprocessing) -> Spectra:
    """Read loaded spectra, and preprocess them into the features that a model takes."""
    from scipy.signal import savgol_filter

    table = inputs.table(reference, "spectra")
    bands = [name for name in table.frame.columns if name.startswith(BAND)]
    wavelengths = np.array([float(name.removeprefix(BAND)) for name in bands])
    values = table.frame[bands].to_numpy(float)
    if steps.absorbance and table.facts["kind"] == "reflectance":
        values = -np.log10(values)
    values = (values - values[:, :1] * steps.baseline_shift)[:, :: steps.thin]
    gaps = np.diff(wavelengths[:: steps.thin])
    window = steps.window and steps.window | 1
    notes = [f"A Savitzky-Golay window needs a middle, so it was widened to {window}."] * (window != steps.window)
    if window:
        if window >= values.shape[1] or np.ptp(gaps) > 0.25 * gaps.mean():
            raise BisError(
                f"A filter of {window} needs more than that many evenly spaced wavelengths, and "
                f"'{reference}' gives {values.shape[1]}. Set window = 0."
            )
        edge = window // 2
        values = savgol_filter(values, window, steps.polynomial, steps.derivative, gaps.mean())
        values = values[:, edge : values.shape[1] - edge]
    return Spectra(table.frame.drop(columns=bands), table.units, wavelengths, table.facts["kind"], values, notes)
