"""Which samples to send to the lab: Kennard and Stone's (1969) choice among their spectra."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from bis.errors import BisError, counted
from bis.messages import Note
from bis.methods.base.parameters import Count, Keys, Product
from bis.methods.base.result import Result
from bis.methods.base.rules import Only
from bis.methods.carbon.job_spectra import SAMPLE_PLACE, Preprocessing, Spectra, preprocessed, read_spectra
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats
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
    samples, features = _mean_of_each_sample(spectra, result)
    if parameters.count > len(samples):
        raise BisError(f"There are only {len(samples)} different samples.", "Set count to that or less.")
    components = Components.fit(features, standardise=False)
    if parameters.components > len(components.variances):
        raise BisError(
            f"The spectra have only {counted(len(components.variances), 'principal component')}.",
            "Lower components, or load spectra that differ.",
        )
    scores = components.scores(features, parameters.components)
    variances = components.variances[: parameters.components]
    if parameters.distance == "mahalanobis":
        scores = scores / np.sqrt(variances)
    chosen = kennard_stone(scores, parameters.count)
    variance_held = variances.sum() / components.variances.sum()

    table = samples.iloc[chosen].assign(position=np.arange(1, len(chosen) + 1))
    result.tables["samples"] = Tabular(table, "Samples for the lab", subject=Subject("lab_selection"))
    result.metrics["variance_held"] = float(variance_held)
    result.summary.append(
        f"Chose {len(chosen):,} of {len(scores):,} spectra, by components that hold {variance_held:.0%} of their "
        "variance."
    )
    return result


def _mean_of_each_sample(spectra: Spectra, result: Result) -> tuple[pd.DataFrame, Floats]:
    """A row and a mean spectrum for each sample. In a library, spectra with one id or one content are one."""
    by_content = np.lexsort(spectra.features.T[::-1])  # this settles ties whatever the order of the rows
    scans, features = spectra.rows.iloc[by_content], spectra.features[by_content]
    if "site" in scans:
        sample_numbers = scans.groupby(SAMPLE_PLACE).ngroup().to_numpy()
    elif scans["sample"].duplicated().any():
        sample_numbers = scans["sample"].factorize()[0]
    else:
        differs_from_previous = np.diff(features, axis=0, prepend=features[:1]).any(axis=1)
        sample_numbers = np.cumsum(differs_from_previous)
    first_scans = np.unique(sample_numbers, return_index=True)[1]
    if len(first_scans) < len(scans):
        result.notes.append(
            Note(f"{len(scans):,} spectra are of {len(first_scans):,} samples. Repeated scans were averaged.")
        )
    return scans.iloc[first_scans], pd.DataFrame(features).groupby(sample_numbers).mean().to_numpy()
