"""Which samples to send to the lab: Kennard and Stone's (1969) choice among their spectra."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from bis.errors import BisError
from bis.methods.base.parameters import Count, Keys, Product
from bis.methods.base.result import Result
from bis.methods.carbon.spectra import Preprocessing, read_spectra
from bis.stats.sampling.clusters import Components
from bis.stats.sensors.spectra import kennard_stone
from bis.store.inputs import Inputs
from bis.store.tabular import Tabular


class Parameters(Keys):
    spectra: Product
    """The spectra, from `bis load spectra`."""
    count: Annotated[int, Field(ge=2)]
    """How many to choose."""
    components: Count = 2
    """The principal components in which distances are measured."""
    distance: Literal["mahalanobis", "euclidean"] = "mahalanobis"
    """Whether each component counts alike, or by its variance."""
    preprocessing: Preprocessing = Field(default_factory=Preprocessing)
    """What is done to the spectra first."""


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Choose the spectra that lie furthest apart in their principal components."""
    spectra = read_spectra(inputs, parameters.spectra, parameters.preprocessing)
    if parameters.count > len(spectra.rows):
        raise BisError(f"There are only {len(spectra.rows)} spectra. Set count to that or less.")
    components = Components.fit(spectra.features, standardise=False)
    scores = components.scores(spectra.features, parameters.components)
    variances = components.variances[: parameters.components]
    scale = np.sqrt(variances) if parameters.distance == "mahalanobis" else 1.0
    chosen, held = kennard_stone(scores / scale, parameters.count), variances.sum() / components.variances.sum()
    table = spectra.rows.iloc[chosen].assign(position=np.arange(1, len(chosen) + 1))
    summary = f"Chose {len(chosen):,} of {len(scores):,} spectra, by components that hold {held:.0%} of their variance."
    return Result(None, {"samples": Tabular(table, "Samples for the lab")}, {"variance_held": held}, summary=[summary])
