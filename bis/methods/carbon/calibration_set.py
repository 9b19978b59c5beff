"""The spectra that a model is calibrated on: their lab values, which are related, and which are kept for a test."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.messages import Note, Option
from bis.methods.base.cores import ONE_VISIT_DAYS, SITE
from bis.methods.base.observed_values import positions
from bis.methods.base.parameters import Names, Product, Seeded
from bis.methods.base.point_sources import with_positions
from bis.methods.base.result import Result
from bis.methods.carbon.job_spectra import SAMPLE_PLACE, Spectra
from bis.soil import units
from bis.stats.arrays import Floats, Integers, Mask
from bis.stats.geostatistics.crossvalidation import number_places
from bis.stats.sensors.calibration import Library, grouped_samples, related
from bis.stats.sensors.views import DERIVATIVES
from bis.store.jobs.inputs import Inputs

FEWEST_SAMPLES = 20
_FEWEST_GROUPS = 5
_FEWEST_DIFFERENT_VALUES = 3
_ROUNDING_CM = 0.01
_MOST_OFF_CENTRE_CM = 2.505
"""A lab value belongs to the scans within its layer that lie at most 2.5 cm from its middle, give or take rounding."""


class CalibrationKeys(Seeded):
    """The keys of `spectral_model` that decide what it is calibrated on."""

    spectra: Product
    """The spectra to predict for."""
    property: str
    """What is predicted. Its lab values were loaded with the spectra, or are observations at their sites and depths."""
    calibration: Product | None = None
    """A library to calibrate on. By default the spectra themselves. If its bands differ, both are resampled."""
    model: Literal["cubist", "pls", "ensemble"] = "cubist"
    """The kind of model. The ensemble averages Gaussian processes on several views of the spectra, needs no choice of
    preprocessing, and gives each spectrum its own variance.
    """
    test: dict[str, str] | None = None
    """Keep the samples with these labels out of the calibration, and score on them, as {train = "0"}."""
    group: str | None = None
    """A label that related spectra share, such as a library's profile. Cross-validation holds them out together."""
    lab_methods: Names | None = None
    """Of the observations, use only those by these lab methods."""


@dataclass(frozen=True)
class CalibrationSet:
    """The spectra with a lab value, in the order of their content, so that the order of the rows does not matter."""

    library: Library
    is_for_test: Mask
    names: pd.DataFrame
    """Each one's sample, and its place if it has one."""

    def for_fitting(self) -> Library:
        """Those that are not kept for the test."""
        return self.library.without(self.is_for_test) if self.is_for_test.any() else self.library


def read_calibration_set(keys: CalibrationKeys, inputs: Inputs, spectra: Spectra, result: Result) -> CalibrationSet:
    """Give the spectra their lab values, and refuse a set to which no model can be fitted."""
    low, high = _lab_values(keys, inputs, spectra, result)
    is_for_test = _is_for_test(keys.test or {}, spectra, ~np.isnan(low))
    by_content = np.lexsort((high, low, *spectra.features.T[::-1]))
    used = by_content[~np.isnan(low[by_content])]
    low, high = low[used], high[used]
    groups, sample_numbers = _groups(keys, inputs, spectra, used, low, high) if len(used) else (used, None)
    calibration = CalibrationSet(
        Library(spectra.features[used], low, high, groups, sample_numbers),
        is_for_test[used],
        spectra.rows.iloc[used].filter(["sample", *SAMPLE_PLACE]),
    )
    _refuse_too_little(keys, calibration, spectra.name)
    result.notes += _notes_on(calibration)
    return calibration


def _lab_values(keys: CalibrationKeys, inputs: Inputs, spectra: Spectra, result: Result) -> Floats:
    """The lowest and the highest (2, n) that each spectrum's lab value can be. They are NaN where there is none."""
    scans, measured = spectra.rows, inputs.measured(keys.property)
    loaded = np.full(len(scans), np.nan)
    if keys.property in spectra.units:
        factor = units.required_factor(spectra.units[keys.property], measured.unit, keys.property)
        loaded = scans[keys.property].to_numpy(float) * factor
    lab_values = pd.DataFrame({"low": loaded, "high": loaded}, scans.index)
    if "site" in scans:
        request = {"property": keys.property, "surveys": sorted(scans.survey.unique()), "lab_methods": keys.lab_methods}
        observations = inputs.values(request)[0]
        observations = observations.assign(
            low=observations.low.clip(*measured.bounds), high=observations.high.clip(*measured.bounds)
        )
        lab_values = lab_values.fillna(_observed_at_scans(scans, observations, result))
    elif keys.lab_methods:
        raise BisError("lab_methods chooses among observations, and a library without sites has none.", "Remove it.")
    bounds = lab_values.to_numpy(float).T
    return np.where(np.isfinite(bounds).any(axis=0), bounds, np.nan)


def _observed_at_scans(scans: pd.DataFrame, observations: pd.DataFrame, result: Result) -> pd.DataFrame:
    """By scan, the mean `low` and `high` of the observations at its site and depth, from the site's latest visit."""
    observations = observations.assign(observation=observations.index)
    pairs = scans[SAMPLE_PLACE].reset_index(names="scan").merge(observations, on=SITE, suffixes=("", "_lab"))
    is_in_layer = (pairs.top_cm >= pairs.top_cm_lab - _ROUNDING_CM) & (
        pairs.bottom_cm <= pairs.bottom_cm_lab + _ROUNDING_CM
    )
    off_centre_cm = ((pairs.top_cm + pairs.bottom_cm) - (pairs.top_cm_lab + pairs.bottom_cm_lab)).abs() / 2
    latest = pairs.groupby(SITE).observed_on.transform("max")
    is_recent = latest.isna() | ((latest - pairs.observed_on).dt.days <= ONE_VISIT_DAYS)
    pairs = pairs[is_in_layer & (off_centre_cm <= _MOST_OFF_CENTRE_CM) & is_recent]

    unused_sites = observations.site[~observations.observation.isin(pairs.observation)]
    if len(unused_sites):
        result.notes.append(
            Note(
                f"Left out {counted(len(unused_sites), 'lab value')} with no spectrum at the same site and depth, or "
                f"of an earlier visit ({listing(unused_sites.unique(), 5)})."
            )
        )
    return pairs.groupby("scan")[["low", "high"]].mean()


def _label(spectra: Spectra, name: str) -> pd.Series:
    if name not in spectra.rows:
        remedy = "Load them with " + Option("label", {name: "COLUMN"}) + "."
        raise BisError(f"The spectra have no label '{name}'.", remedy)
    return spectra.rows[name]


def _is_for_test(test_labels: dict[str, str], spectra: Spectra, has_lab_value: Mask) -> Mask:
    if not test_labels:
        return np.zeros(len(has_lab_value), bool)
    is_for_test = has_lab_value
    for name, text in test_labels.items():
        is_for_test = is_for_test & (_label(spectra, name) == text).to_numpy(bool, na_value=False)
        if not is_for_test.any():
            raise BisError(
                f"No spectrum with a lab value is left for the test with {name} = '{text}'.",
                f"That label has the values {listing(sorted(spectra.rows[name].dropna().unique()))}.",
            )
    return is_for_test


def _groups(
    keys: CalibrationKeys, inputs: Inputs, spectra: Spectra, used: Integers, low: Floats, high: Floats
) -> tuple[Integers, Integers | None]:
    """The groups of the spectra `used`: those of one place or one label, and the repeated scans of one sample.

    For an ensemble, also the number of each one's sample.
    """
    scans, features = spectra.rows.iloc[used], spectra.features[used]
    groupings = []
    if "site" in scans:
        groupings.append(number_places(positions(with_positions(inputs, scans))))
    elif scans["sample"].duplicated().any():
        groupings.append(scans["sample"].factorize()[0])
    if keys.group:
        label_codes = _label(spectra, keys.group).iloc[used].factorize()[0]
        code_of_its_own = -1 - np.arange(len(used))  # for a spectrum without that label
        groupings.append(np.where(label_codes < 0, code_of_its_own, label_codes))
    if keys.model != "ensemble":
        return related(features, np.where(low == high, low, np.nan), *groupings), None
    shapes = features[:, spectra.sets.get(DERIVATIVES, slice(None))]
    known_samples = [scans.groupby(SAMPLE_PLACE).ngroup().to_numpy()] if "site" in scans else []
    return grouped_samples(shapes, low, high, known_samples, groupings)


def _sample_count(keys: CalibrationKeys, calibration: CalibrationSet) -> int:
    """How many different samples the model is fitted to."""
    library, is_fitted = calibration.library, ~calibration.is_for_test
    if "site" in calibration.names:
        return len(calibration.names[is_fitted].drop_duplicates(SAMPLE_PLACE))
    if keys.group:  # a group then holds several samples
        return int(is_fitted.sum())
    sample_numbers = library.groups if library.samples is None else library.samples
    return len(np.unique(sample_numbers[is_fitted]))


def _refuse_too_little(keys: CalibrationKeys, calibration: CalibrationSet, spectra_name: str) -> None:
    library, is_fitted = calibration.library, ~calibration.is_for_test
    sample_count = _sample_count(keys, calibration)
    if sample_count < FEWEST_SAMPLES or len(np.unique(library.groups[is_fitted])) < _FEWEST_GROUPS:
        raise BisError(
            f"{sample_count} samples have a spectrum and a lab value of {keys.property}, and a model needs "
            f"{FEWEST_SAMPLES} from at least {_FEWEST_GROUPS} sites.",
            "Load more.",
        )
    is_bounded = np.isfinite(library.high - library.low)
    lab_values = np.column_stack([library.low, library.high])[is_fitted & is_bounded]
    if len(np.unique(lab_values, axis=0)) < _FEWEST_DIFFERENT_VALUES:
        raise BisError(f"The lab values of {keys.property} hardly differ, so no model can be fitted.", "Load more.")
    if not np.ptp(library.features[is_fitted], axis=0).any():
        raise BisError(
            f"The spectra of '{spectra_name}' are all alike, so no model can be fitted.", "Check their file."
        )


def _notes_on(calibration: CalibrationSet) -> list[Note]:
    library, is_for_test = calibration.library, calibration.is_for_test
    notes = []
    if library.samples is not None:
        scan_count, sample_count = len(library.samples), len(np.unique(library.samples))
        if sample_count < scan_count:
            notes.append(
                Note(
                    f"The {scan_count:,} spectra with a lab value appear to be of {sample_count:,} samples. The "
                    "ensemble was fitted to each sample's mean spectrum."
                )
            )
    if inexact_count := int(np.sum(library.low < library.high)):
        notes.append(
            Note(
                f"Intervals and limits ({counted(inexact_count, 'lab value')}) enter the model and its scores as the "
                "values that their spectra lead one to expect."
            )
        )
    if related_count := int(np.isin(library.groups[is_for_test], library.groups[~is_for_test]).sum()):
        notes.append(
            Note.warning(
                f"the calibration has spectra of the same site or sample as {related_count:,} of the test's, so the "
                "test may flatter the model."
            )
        )
    return notes
