"""Bulk density from gamma attenuation through a core and its water content (Viscarra Rossel et al. 2016, Eq. 1)."""

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.methods.base.observed_values import leave_out
from bis.methods.base.parameters import Keys, Names, Positive, Product, Years
from bis.methods.base.result import Result, amount
from bis.methods.carbon.cores import SITE, Cores, read_down_cores, with_depths
from bis.stats.arrays import Floats
from bis.stats.sensors.stocks import Layers, density_from_gamma
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_WATER_DAYS = 7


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


def _water_at(water: Layers, readings: Layers) -> Floats:
    """At each reading (4, n): the water content, its variance, its calibration_sd and its core_variance.

    The last is chosen so that the core's mean has the right variance when several readings lie in one layer of water.
    """
    depths = (readings.top + readings.bottom) / 2
    weights = water.weights_at(depths)
    between = ~weights.any(axis=1)
    weights[between] = water.widened(0, 0).weights_at(depths[between])
    covariance = water.covariance(weights)
    variance = np.diag(covariance)
    together = np.sqrt(variance).sum() ** 2 - variance.sum()
    correlation = np.clip((covariance.sum() - variance.sum()) / together, 0, 1) if together > 0 else 0.0
    value = np.where(weights.any(axis=1), weights @ water.value, np.nan)
    return np.array([value, variance, np.sum(weights * water.calibration_sd, axis=1), correlation * variance])


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Turn each reading of gamma transmission into a bulk density with its error variance."""
    result, request = Result(), {"surveys": parameters.surveys}
    rows = read_down_cores(inputs, "gamma_transmission", "1", None, request | {"years": parameters.years})
    rows = with_depths(result, rows, "gamma_transmission")
    rows = leave_out(
        result, rows, ~rows.value.between(0, 1, "right").to_numpy(), "the transmission is 0 or above a limit"
    )
    wetness = with_depths(
        result, read_down_cores(inputs, "water_content", "cm3/cm3", parameters.water, request), "water"
    )
    gamma, cores = Cores(rows), Cores(wetness[np.isfinite(wetness.value)])
    found, is_latest, late = np.full((4, len(rows)), np.nan), np.zeros(len(rows), bool), []
    for *_, visit in gamma.visits():
        serving = cores.within(visit, _WATER_DAYS, gamma)
        is_latest[visit.rows] = True
        found[:, visit.rows] = _water_at(cores.ranked(visit, serving), gamma.layers.take(visit.rows))
        if len(serving) and (np.abs(cores.days[serving] - visit.day) > 0).all():
            late.append(visit.site)
    if late:
        result.notes.append(
            f"At {counted(len(late), 'site')} the water content is of another day that week ({listing(late, 5)})."
        )
    rows = rows.assign(water=found[0], water_variance=found[1], shared=found[2], common=found[3])
    rows = leave_out(result, rows, ~is_latest, "an earlier visit")
    rows = leave_out(result, rows, rows.water.isna().to_numpy(), "no water content at its depth and date")
    if not len(rows):
        raise BisError(
            "No gamma_transmission has a water_content at its site and depth. Load both, or name predictions as water."
        )
    soil, wet, path = parameters.soil_attenuation, parameters.water_attenuation, parameters.diameter_cm
    density = density_from_gamma(rows.value.to_numpy(), rows.water.to_numpy(), path, soil, wet)
    least, most = inputs.measured("bulk_density").bounds
    if (wrong := (density < least) | (density > most)).any():
        raise BisError(
            f"The density comes out at {density[wrong][0]:.2f} g/cm3 at {listing(rows.site[wrong].unique(), 5)}. "
            "Check those readings, the diameter and the coefficients."
        )
    variance = rows.water_variance * (wet / soil) ** 2 + rows.variance / (rows.value * path * soil) ** 2
    table = rows[[*SITE, "top_cm", "bottom_cm"]].assign(
        predicted=density,
        variance=variance,
        calibration_sd=rows.shared * wet / soil,
        is_predicted=True,
        core_variance=rows.common * (wet / soil) ** 2,
        observed_on=pd.to_datetime(rows.observed_on).dt.strftime("%Y-%m-%d"),
    )
    title, facts = "Bulk density from gamma attenuation", {"property": "bulk_density", "value": "predicted"}
    result.tables["predictions"] = Tabular(table, title, units={"predicted": "g/cm3"}, facts=facts)
    result.metrics["readings"] = len(table)
    result.summary.append(f"The mean bulk density of {len(table):,} readings is {amount(density.mean(), 'g/cm3')}.")
    return result
