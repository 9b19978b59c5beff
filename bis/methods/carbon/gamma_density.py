"""Bulk density from gamma attenuation through a core and its water content (Viscarra Rossel et al. 2016, Eq. 1)."""

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.messages import Note
from bis.methods.base.cores import SITE, Cores, read_down_cores, with_depths
from bis.methods.base.observed_values import leave_out
from bis.methods.base.parameters import Keys, Names, Positive, Product, Years
from bis.methods.base.result import Result, amount
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats
from bis.stats.sensors.stocks import Layers, density_from_gamma
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_WATER_DAYS = 7
"""A water content serves the readings that were taken at most this many days before or after."""
_WATER_COLUMNS = ["water", "water_variance", "water_calibration_sd", "water_core_variance"]


class Parameters(Keys):
    diameter_cm: Positive
    """The length of soil that the beam passes through."""
    soil_attenuation: Positive
    """The soil's mass attenuation coefficient in cm2/g, from the sensor's calibration."""
    water_attenuation: Positive
    """The mass attenuation coefficient of water in cm2/g."""
    water: Product | None = None
    """Predictions of water_content. By default its observations are used."""
    surveys: Names | None = None
    """The surveys whose gamma_transmission is used. By default all."""
    years: Years | None = None
    """Use each site's latest readings within these years."""


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Turn each reading of gamma transmission into a bulk density with its error variance."""
    result = Result()
    readings = _readings_with_water(parameters, inputs, result)
    if not len(readings):
        raise BisError(
            "No gamma_transmission has a water_content at its site and depth.",
            "Load both, or name predictions as water.",
        )
    path_cm, mu_soil, mu_water = parameters.diameter_cm, parameters.soil_attenuation, parameters.water_attenuation
    density = density_from_gamma(readings.value.to_numpy(), readings.water.to_numpy(), path_cm, mu_soil, mu_water)
    least, greatest = inputs.measured("bulk_density").bounds
    is_impossible = (density < least) | (density > greatest)
    if is_impossible.any():
        sites = listing(readings.site[is_impossible].unique(), 5)
        raise BisError(
            f"The density comes out at {density[is_impossible][0]:.2f} g/cm3 at {sites}.",
            "Check those readings, the diameter and the coefficients.",
        )

    # Each error is multiplied by the derivative of Eq. 1.
    variance_from_water = readings.water_variance * (mu_water / mu_soil) ** 2
    variance_from_transmission = readings.variance / (readings.value * path_cm * mu_soil) ** 2
    table = readings[[*SITE, "top_cm", "bottom_cm"]].assign(
        predicted=density,
        variance=variance_from_water + variance_from_transmission,
        calibration_sd=readings.water_calibration_sd * mu_water / mu_soil,
        is_predicted=True,
        core_variance=readings.water_core_variance * (mu_water / mu_soil) ** 2,
        observed_on=pd.to_datetime(readings.observed_on).dt.strftime("%Y-%m-%d"),
    )
    result.tables["predictions"] = Tabular(
        table,
        "Bulk density from gamma attenuation",
        units={"predicted": "g/cm3"},
        facts={"property": "bulk_density", "value": "predicted"},
        subject=Subject("bulk_density"),
    )
    result.metrics["readings"] = len(table)
    result.summary.append(f"The mean bulk density of {len(table):,} readings is {amount(density.mean(), 'g/cm3')}.")
    return result


def _readings_with_water(parameters: Parameters, inputs: Inputs, result: Result) -> pd.DataFrame:
    """The readings of each site's latest visit that have a water content, with that content and its errors."""
    request = {"surveys": parameters.surveys}
    readings = read_down_cores(inputs, "gamma_transmission", "1", None, request | {"years": parameters.years})
    readings = with_depths(result, readings, "gamma_transmission")
    _refuse_censored(readings)
    is_possible = readings.value.between(0, 1, "right").to_numpy()
    readings = leave_out(result, readings, ~is_possible, "the transmission is 0 or over 1")
    water_contents = read_down_cores(inputs, "water_content", "cm3/cm3", parameters.water, request)
    water_contents = with_depths(result, water_contents, "water")
    gamma, water = Cores(readings), Cores(water_contents[np.isfinite(water_contents.value)])

    water_at_readings = np.full((len(_WATER_COLUMNS), len(readings)), np.nan)
    is_latest = np.zeros(len(readings), bool)
    sites_of_another_day = []
    for visits in gamma.visits():
        latest = visits[-1]
        is_latest[latest.rows] = True
        water_rows = water.within(latest, _WATER_DAYS, gamma)
        water_at_readings[:, latest.rows] = _water_at(water.ranked(latest, water_rows), gamma.layers.take(latest.rows))
        if len(water_rows) and (np.abs(water.days[water_rows] - latest.day) > 0).all():
            sites_of_another_day.append(latest.site)
    if sites_of_another_day:
        count, sites = counted(len(sites_of_another_day), "site"), listing(sites_of_another_day, 5)
        result.notes.append(Note(f"At {count} the water content is of another day that week ({sites})."))

    readings = readings.assign(**dict(zip(_WATER_COLUMNS, water_at_readings, strict=True)))
    readings = leave_out(result, readings, ~is_latest, "an earlier visit")
    return leave_out(result, readings, readings.water.isna().to_numpy(), "no water content at its depth and date")


def _refuse_censored(readings: pd.DataFrame) -> None:
    """A limit gives no density, and without the densest or the loosest readings a core's mean would be wrong."""
    is_censored = readings.is_censored
    if is_censored.any():
        raise BisError(
            f"The transmission is only known to lie beyond a limit in {counted(is_censored.sum(), 'reading')} "
            f"({listing(readings.site[is_censored].unique(), 5)}), which gives no density.",
            "Measure those again with a longer count, or correct each to an interval that is sure to hold it.",
        )


def _water_at(water: Layers, readings: Layers) -> Floats:
    """At each reading (4, n): the water content, its variance, its calibration_sd and its core_variance.

    The last is chosen so that the core's mean has the right variance when several readings lie in one layer of water.
    """
    depths_cm = (readings.top + readings.bottom) / 2
    weights = water.weights_at(depths_cm)
    is_between_layers = ~weights.any(axis=1)
    weights[is_between_layers] = water.widened(0, 0).weights_at(depths_cm[is_between_layers])
    content = np.where(weights.any(axis=1), weights @ water.value, np.nan)
    calibration_sd = np.sum(weights * water.calibration_sd, axis=1)

    covariance = water.covariance(weights)
    variance = np.diag(covariance)
    among_readings = covariance.sum() - variance.sum()
    if_fully_correlated = np.sqrt(variance).sum() ** 2 - variance.sum()
    correlation = np.clip(among_readings / if_fully_correlated, 0, 1) if if_fully_correlated > 0 else 0.0
    return np.array([content, variance, calibration_sd, correlation * variance])
