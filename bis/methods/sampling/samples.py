"""A probability sample for a method."""

import pandas as pd

from bis.methods.base.parameters import Collapse, Layered
from bis.methods.base.result import Result
from bis.stats.sampling.estimators import Sample
from bis.store.inputs import Inputs


class SampleKeys(Layered):
    survey: str
    """The probability sample."""
    collapse: Collapse = None
    """For strata with under two units: "auto", or the stratum that each joins, as {"2" = "1"}."""


def read_sample(inputs: Inputs, keys: SampleKeys, result: Result) -> tuple[pd.DataFrame, Sample]:
    sites, note = inputs.sample(keys.survey, keys.collapse)
    result.notes += [note] if note else []
    return sites, Sample(
        sites.stratum.factorize(sort=True)[0], sites.unit.factorize(sort=True)[0], sites.weight.to_numpy()
    )
