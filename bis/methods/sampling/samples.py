"""A probability sample for a method."""

import pandas as pd

from bis.methods.base.parameters import Collapse, Layered
from bis.methods.base.result import Result
from bis.stats.sampling.estimators import Sample
from bis.store.inputs import Inputs


class SampleKeys(Layered):
    """The probability sample that a method estimates from."""

    survey: str
    """The probability sample."""
    collapse: Collapse = None
    """For strata with fewer than two primary units: "auto", or the stratum that each joins, as {"2" = "1"}."""


def read_sample(inputs: Inputs, keys: SampleKeys, result: Result) -> tuple[pd.DataFrame, Sample]:
    """The sample's sites with their weights, and its design as the estimators take it."""
    sites, note = inputs.sample(keys.survey, keys.collapse)
    result.notes += [note] if note else []
    return sites, Sample(
        sites.stratum.factorize(sort=True)[0], sites.unit.factorize(sort=True)[0], sites.weight.to_numpy()
    )
