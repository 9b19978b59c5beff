"""A map of a property that has classes: its distribution, its layers and its cross-validation."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bis.methods.base.result import Layer, Result
from bis.methods.pipeline.distributions import Distribution, Layers
from bis.methods.pipeline.training import Training
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Integers, Mask
from bis.store.products.tabular import Tabular


@dataclass(frozen=True)
class Classes(Distribution):
    """The `probabilities` (m, k) of the classes with these `numbers` (k,), which count from 1 along the code list."""

    probabilities: Floats
    numbers: Integers

    @property
    def likeliest(self) -> Integers:
        """The number (m,) of the likeliest class."""
        return self.numbers[self.probabilities.argmax(axis=1)]

    def mean(self) -> Floats:
        return self.probabilities @ self.numbers

    def signature(self) -> Floats:
        return self.probabilities

    def quantile(self, level: float | Floats) -> Floats:
        classes_passed = (self.probabilities.cumsum(axis=1)[:, :-1] < np.reshape(level, (-1, 1))).sum(axis=1)
        return self.numbers[classes_passed].astype(float)

    def above(self, value: float | Floats) -> Floats:
        return np.asarray(np.sum(self.probabilities * (self.numbers > np.reshape(value, (-1, 1))), axis=1))

    def widened(self, variance: float | Floats) -> Distribution:
        return self

    def layers(self, measured: Property) -> Layers:
        name, codes = measured.name, dict(enumerate(measured.classes, start=1))
        settled = {"is_ordered": measured.scale == "ordered"}
        likeliest = Layer(f"{name}, the likeliest class", None, codes, ("class_probability",), settled)
        certainty = Layer(f"{name}, the probability of the mapped class", "1")
        layers = {
            "class": (likeliest, self.likeliest.astype(float)),
            "class_probability": (certainty, self.probabilities.max(axis=1)),
        }
        names = _in_names(measured.classes)
        for number, chances in zip(self.numbers, self.probabilities.T, strict=True):
            layers[f"probability_{names[number - 1]}"] = Layer(f"{name}, probability of {codes[number]}", "1"), chances
        return layers


def _in_names(codes: tuple[str, ...]) -> list[str]:
    """The codes as parts of products' names, or their numbers if that would not tell them apart."""
    names = [re.sub(r"[^a-z0-9]+", "_", code.lower()).strip("_")[:30] for code in codes]
    return names if len(set(names) - {""}) == len(names) else [str(number + 1) for number in range(len(codes))]


def score_classes(schemes: dict[str, list[tuple[Mask, Distribution]]], training: Training, result: Result) -> None:
    """Add the metrics, the product `cross_validation` and a sentence on the accuracy to the result."""
    observed = training.values.astype(int)
    codes = np.array(["", *training.measured.classes])  # the classes count from 1
    table = training.rows[["survey", "site", "x", "y"]].assign(observed=codes[observed])
    for scheme, folds in schemes.items():
        parts = []
        for held, predicted in folds:
            assert isinstance(predicted, Classes)
            is_observed_class = predicted.numbers == observed[held, None]
            columns = {
                "probability": predicted.probabilities.max(axis=1),
                "accuracy": predicted.likeliest == observed[held],
                "brier": np.sum((predicted.probabilities - is_observed_class) ** 2, axis=1),
                "predicted": codes[predicted.likeliest],
            }
            parts.append(pd.DataFrame(columns, table.index[held]))
        if parts:
            checked = pd.concat(parts)
            result.measure(scheme, {name: checked[name].mean() for name in ("probability", "accuracy", "brier")})
            result.measure(scheme, {"n": len(checked)})
            if scheme == "cv":
                table = table.join(checked[["predicted", "probability"]])
    result.tables["cross_validation"] = Tabular(
        table, "Each point predicted from the other places", facts={"value": "observed"}
    )
    commonest = np.bincount(observed).max() / len(observed)
    result.metrics["commonest_share"] = commonest
    right = result.metrics["cv_map.accuracy"]
    stated = result.metrics["cv_map.probability"]
    result.summary.insert(
        1,
        f"Over its cells the map has the right class in {right:.0%} of the places, by cross-validation, where its own "
        f"probabilities expect {stated:.0%}. The commonest class alone would be right in {commonest:.0%}.",
    )
