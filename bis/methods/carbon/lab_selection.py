"""Which samples to send to the lab: Kennard and Stone's (1969) choice among their spectra."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from bis.errors import BisError, counted
from bis.methods.base.parameters import Count, Keys, Product
from bis.methods.base.result import Result
from bis.methods.base.rules import Only
from bis.methods.carbon.job_spectra import Preprocessing, preprocessed, read_spectra
from bis.stats.sampling.clusters import Components
from bis.stats.sensors.spectral_distances import kennard_stone
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular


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

    rules = (Only("distance").when("with more than one component", lambda keys: keys.components > 1),)


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Choose the spectra that lie furthest apart in their principal components."""
    spectra = preprocessed(read_spectra(inputs, parameters.spectra, parameters.preprocessing), parameters.preprocessing)
    result = Result(notes=spectra.notes)
    # Sorting by content settles ties whatever the order of the rows.
    order = np.lexsort(spectra.features.T[::-1])
    rows, features = spectra.rows.iloc[order], spectra.features[order]
    samples = np.cumsum(np.diff(features, axis=0, prepend=features[:1]).any(axis=1))
    if "site" in rows:
        samples = rows.groupby(["survey", "site", "top_cm", "bottom_cm"]).ngroup().to_numpy()
    first = np.unique(samples, return_index=True)[1]
    if len(first) < len(rows):
        result.notes.append(f"{len(rows):,} spectra are of {len(first):,} samples. Repeated scans were averaged.")
    rows, features = rows.iloc[first], pd.DataFrame(features).groupby(samples).mean().to_numpy()
    if parameters.count > len(rows):
        raise BisError(f"There are only {len(rows)} different samples. Set count to that or less.")
    components = Components.fit(features, standardise=False)
    if parameters.components > len(components.variances):
        raise BisError(
            f"The spectra have only {counted(len(components.variances), 'principal component')}. Lower components, or "
            "load spectra that differ."
        )
    scores = components.scores(features, parameters.components)
    variances = components.variances[: parameters.components]
    scale = np.sqrt(variances) if parameters.distance == "mahalanobis" else 1.0
    chosen, held = kennard_stone(scores / scale, parameters.count), variances.sum() / components.variances.sum()
    table = rows.iloc[chosen].assign(position=np.arange(1, len(chosen) + 1))
    result.tables["samples"], result.metrics["variance_held"] = Tabular(table, "Samples for the lab"), float(held)
    result.summary.append(
        f"Chose {len(chosen):,} of {len(scores):,} spectra, by components that hold {held:.0%} of their variance."
    )
    return result
