"""Bulk density from gamma attenuation through a core and its water content (Viscarra Rossel et al. 2016, Eq. 1)."""

import numpy as np

from bis.errors import BisError, listing
from bis.methods.base.observations import leave_out
from bis.methods.base.parameters import Keys, Names, Positive, Product
from bis.methods.base.result import Result, amount
from bis.methods.carbon.cores import SITE, Cores, read_down_cores
from bis.stats.sensors.stocks import density_from_gamma
from bis.store.inputs import Inputs
from bis.store.tabular import Tabular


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


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Turn each reading of gamma transmission into a bulk density with its error variance."""
    result, request = Result(), {"surveys": parameters.surveys, "visits": "latest"}
    rows = read_down_cores(inputs, "gamma_transmission", "1", None, request)
    cores = Cores(read_down_cores(inputs, "water_content", "cm3/cm3", parameters.water, request))
    water, water_variance, shared = np.full((3, len(rows)), np.nan)
    for (survey, site), own in rows.groupby(SITE).indices.items():
        layers = cores.of(survey, site, rows.observed_on.iloc[own[0]])
        weights = layers.weights_at((rows.top_cm + rows.bottom_cm).to_numpy()[own] / 2)
        water[own] = np.where(weights.any(axis=1), weights @ layers.value, np.nan)
        water_variance[own] = weights**2 @ layers.variance
        shared[own] = np.sum(weights * layers.calibration_sd, axis=1)
    rows = rows.assign(water=water, water_variance=water_variance, shared=shared)
    rows = leave_out(result, rows, np.isnan(water), "no water content at its depth")
    if not len(rows):
        raise BisError(
            "No gamma_transmission has a water_content at its site and depth. Load both, or name predictions as water."
        )
    soil, wet, path = parameters.soil_attenuation, parameters.water_attenuation, parameters.diameter_cm
    density = density_from_gamma(np.maximum(rows.value.to_numpy(), 1e-12), rows.water.to_numpy(), path, soil, wet)
    least, most = inputs.measured("bulk_density").bounds
    if (wrong := (density < least) | (density > most)).any():
        raise BisError(
            f"The density comes out at {density[wrong][0]:.2f} g/cm3 at {listing(rows.site[wrong].unique(), 5)}. "
            "Check those readings, the diameter and the coefficients."
        )
    variance = rows.water_variance * (wet / soil) ** 2 + rows.variance / (rows.value * path * soil) ** 2
    table = rows[[*SITE, "top_cm", "bottom_cm"]].assign(
        predicted=density, variance=variance, calibration_sd=rows.shared * wet / soil, is_predicted=True
    )
    title, facts = "Bulk density from gamma attenuation", {"property": "bulk_density", "value": "predicted"}
    result.tables["predictions"] = Tabular(table, title, units={"predicted": "g/cm3"}, facts=facts)
    result.metrics["readings"] = len(table)
    result.summary.append(f"The mean bulk density of {len(table):,} readings is {amount(density.mean(), 'g/cm3')}.")
    return result
