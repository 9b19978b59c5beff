"""A covariate that was made from the very sites at which it is used, as it would be without each of them."""

import numpy as np
import pandas as pd

from bis.errors import BisError
from bis.methods.base.circular import refuse_circular
from bis.methods.base.observed_values import positions
from bis.methods.base.parameters import product_of
from bis.stats.arrays import Floats
from bis.stats.geostatistics.transforms import IDENTITY, Power, Transform, stored_transform
from bis.store.jobs.inputs import Inputs


def with_held_out_covariates(inputs: Inputs, covariates: list[str], points: pd.DataFrame) -> pd.DataFrame:
    """Where a covariate is a map made from these very sites, take its cross-validated predictions at them."""
    for covariate in covariates:
        held_out = _held_out(inputs, covariate, points)
        if held_out is None:
            refuse_circular(inputs, [covariate])
        else:
            points[f"@{covariate}"] = held_out.fillna(points[f"@{covariate}"])
    return points


def _held_out(inputs: Inputs, covariate: str, points: pd.DataFrame) -> pd.Series | None:
    """What a layer of a Cubist map would hold at each site had that site been left out, or None if that is not known.

    Cross-validation stores the held-out mean. Each layer rises with the mean, and the sites show how.
    """
    making = inputs.settled_for(covariate)
    if making.get("method") not in ("cubist_map", "ensemble"):
        return None
    product, at_sign, version = covariate.partition("@")
    job_name, _, layer = product.partition("/")
    job, suffix = job_name + at_sign + version, making["suffix"]
    layer = layer.removesuffix(suffix)
    try:
        cross_validation = inputs.table(product_of(job, f"cross_validation{suffix}")).frame
    except BisError:
        return None
    by_site = cross_validation.groupby(["survey", "site"]).predicted.mean()
    held_out_means = points.join(by_site, on=["survey", "site"]).predicted
    transform = stored_transform(making)
    if layer == "mean" or (layer == "prediction" and (transform == IDENTITY or not transform.is_shown)):
        return held_out_means

    mapped_means = inputs.raster(product_of(job, f"mean{suffix}")).at(positions(points), inputs.srid)
    layer_values = points[f"@{covariate}"].to_numpy()
    return pd.Series(_layer_at(held_out_means.to_numpy(), mapped_means, layer_values, layer, transform), points.index)


def _layer_at(wanted_means: Floats, means: Floats, layer_values: Floats, layer: str, transform: Transform) -> Floats:
    """The values that a layer takes at the wanted means, interpolated from the pairs of `means` and `layer_values`."""
    rising = np.argsort(means)
    if layer not in ("prediction", "p05", "p50", "p95"):
        return np.interp(wanted_means, means[rising], layer_values[rising])
    # These layers keep their distance from the mean on the transformed scale, also beyond the range of the sites.
    layer_scale = IDENTITY if layer == "prediction" else transform
    if isinstance(transform, Power):  # a zero has no place of its own on that scale
        means, wanted_means, layer_values = np.maximum([means, wanted_means, layer_values], transform.smallest / 2)
    means, wanted_means = transform.forward(means), transform.forward(wanted_means)
    offsets = layer_scale.forward(layer_values) - means
    return layer_scale.backward(wanted_means + np.interp(wanted_means, means[rising], offsets[rising]))
