"""What a model predicts at m places: a distribution of the property, from which every layer and score follows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bis.methods.base.result import Layer
from bis.soil.properties import Property
from bis.stats.arrays import Floats
from bis.stats.ensemble.curves import P50, SCORES, at_level, share_above
from bis.stats.geostatistics import transforms
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import QUANTILES, Transform

Columns = dict[str, np.ndarray]
"""By name, an array (m,) with a value for each of m points."""
Layers = dict[str, tuple[Layer, Floats]]
_PERCENTILES = {"p05": "5th percentile", "p50": "median", "p95": "95th percentile"}


class Distribution(ABC):
    """A predictive distribution. All its answers are arrays (m,), and values are in the property's unit."""

    @abstractmethod
    def mean(self) -> Floats:
        """The expected value."""

    @abstractmethod
    def quantile(self, level: float | Floats) -> Floats:
        """The value that is not exceeded with the probability `level`."""

    @abstractmethod
    def above(self, value: float | Floats) -> Floats:
        """The probability of exceeding a value."""

    def at_least(self, value: Floats) -> Floats:
        """The probability of reaching a value. It exceeds `above` where that very value has a chance, as zero may."""
        return self.above(np.nextafter(value, -np.inf))

    def signature(self) -> Floats:
        """What the main layers show (m, ...), by which to tell how far a covariate moves the map."""
        return self.mean()

    def at_scores(self, scores: Floats) -> Floats:
        """The values (r, m) that have the same ranks as standard normal scores (r, m)."""
        return self.quantile(ndtr(scores))

    @abstractmethod
    def widened(self, variance: float) -> "Distribution":
        """The distribution with the same mean and more variance on the transformed scale."""

    def layers(self, measured: Property) -> Layers:
        """The products of a map, each with its description."""
        limits = ("p05", "p95")
        layers = {"mean": (Layer(f"{measured.name}, predicted mean", measured.unit, uncertainty=limits), self.mean())}
        for name, level in QUANTILES.items():
            title = f"{measured.name}, {_PERCENTILES[name]}"
            uncertainty = limits if name == "p50" else ()
            layers[name] = Layer(title, measured.unit, uncertainty=uncertainty), self.quantile(level)
        return layers

    def alternatives(self) -> dict[str, "Distribution"]:
        """By name, the other maps that the model makes beside this one."""
        return {}

    def against(self, points: Columns) -> Columns:
        """For the points at its places: `predicted`, and whether the observation `is_inside` the 90% limits."""
        low, high = self.quantile(0.05), self.quantile(0.95)
        is_inside = np.where(np.isnan(low), np.nan, (low <= points["observed"]) & (points["observed"] <= high))
        return {"predicted": self.mean(), "is_inside": is_inside}


@dataclass(frozen=True)
class Normal(Distribution):
    """Normal on the transformed scale, as kriging predicts it. `expected` replaces the usual back-transformed mean."""

    normal: Prediction
    transform: Transform = "none"
    expected: Floats | None = None

    def mean(self) -> Floats:
        return transforms.back_mean(self.transform, self.normal) if self.expected is None else self.expected

    def widened(self, variance: float) -> Distribution:
        wider = Prediction(self.normal.mean, self.normal.variance + variance)
        return replace(self, normal=wider, expected=Normal.mean(self))

    def quantile(self, level: float | Floats) -> Floats:
        return transforms.back_quantile(self.transform, self.normal, level)

    def above(self, value: float | Floats) -> Floats:
        spread = np.sqrt(np.maximum(self.normal.variance, 1e-300))
        return ndtr((self.normal.mean - _edge(self.transform, value)) / spread)

    def layers(self, measured: Property) -> Layers:
        name, unit = on_scale(self.transform, measured.name), on_scale(self.transform, measured.unit)
        return super().layers(measured) | {
            "prediction": (Layer(f"{name}, kriging prediction", unit, uncertainty=("variance",)), self.normal.mean),
            "variance": (Layer(f"{name}, kriging variance", f"({unit})^2"), self.normal.variance),
        }

    def against(self, points: Columns) -> Columns:
        """Also the prediction, its variance and the squared deviation `ratio`, on the transformed scale.

        An observation is judged with its own known error added to the variance.
        """
        mean = self.normal.mean
        variance = self.normal.variance + _known_error_variance(points)
        checked = Distribution.against(replace(self, normal=Prediction(mean, variance)), points)
        ratio = (mean - points["value"]) ** 2 / np.maximum(variance, 1e-300)
        return checked | {
            "predicted": self.mean(),
            "prediction": mean,
            "variance": self.normal.variance,
            "ratio": ratio,
        }


@dataclass(frozen=True)
class ZeroInflated(Normal):
    """Zero with the probability 1 - presence, and otherwise normal on the transformed scale."""

    presence: Floats = field(kw_only=True)

    def mean(self) -> Floats:
        return self.presence * super().mean()

    def quantile(self, level: float | Floats) -> Floats:
        return transforms.mixture_quantile(self.transform, self.presence, self.normal, level)

    def above(self, value: float | Floats) -> Floats:
        return np.where(np.less(value, 0), 1.0, self.presence * super().above(value))

    def layers(self, measured: Property) -> Layers:
        layers = super().layers(measured)
        for name in ("prediction", "variance"):
            layer, cells = layers[name]
            layers[name] = replace(layer, description=f"{measured.name} where present, kriging {name}"), cells
        return {"presence": (_presence_layer(measured), self.presence)} | layers

    def against(self, points: Columns) -> Columns:
        """Also the probability of presence, and its `brier` score. A trace under the threshold counts as zero."""
        is_present = (points["presence"] > 0) & (points["observed"] != 0)
        checked = super().against(points | {"observed": points["observed"] * is_present})
        return checked | {"presence": self.presence, "brier": (self.presence - is_present) ** 2}


@dataclass(frozen=True)
class Empirical(Distribution):
    """Predictions on the transformed scale, by a model that states no uncertainty of its own.

    The pipeline supplies `residuals`, observed minus predicted in cross-validation, as the spread at every place.
    Without them there are no quantiles, and the only layer is the prediction.
    """

    prediction: Floats
    transform: Transform = "none"
    residuals: Floats = field(default_factory=lambda: np.empty(0))

    def mean(self) -> Floats:
        residuals = self.residuals if len(self.residuals) else np.zeros(1)
        if self.transform == "log":  # Duan's smearing estimate
            return np.exp(self.prediction) * np.exp(residuals).mean()
        return transforms.back_mean(
            self.transform, Prediction(self.prediction + residuals.mean(), residuals.var(keepdims=True))
        )

    def widened(self, variance: float) -> Distribution:
        if len(self.residuals) < 2:
            return self
        centre = self.residuals.mean()
        stretch = np.sqrt(1 + variance / (self.residuals.var() or np.inf))
        wider = centre + (self.residuals - centre) * stretch
        # After a log, a wider spread would raise the mean. The shift takes that back.
        shift = np.log(np.exp(self.residuals).mean() / np.exp(wider).mean()) if self.transform == "log" else 0
        return replace(self, residuals=wider + shift)

    def quantile(self, level: float | Floats) -> Floats:
        # With Weibull's plotting positions, a new residual falls under the quantile with just that probability.
        count = len(self.residuals)
        shift = np.interp(level * (count + 1) - 1, np.arange(count), np.sort(self.residuals)) if count else np.nan
        return transforms.backward(self.transform, self.prediction + shift)

    def above(self, value: float | Floats) -> Floats:
        under = np.searchsorted(np.sort(self.residuals), _edge(self.transform, value) - self.prediction, "right")
        return 1 - under / (len(self.residuals) or np.nan)

    def layers(self, measured: Property) -> Layers:
        name, unit = on_scale(self.transform, measured.name), on_scale(self.transform, measured.unit)
        with_limits = super().layers(measured) if len(self.residuals) else {}
        return with_limits | {"prediction": (Layer(f"{name}, prediction", unit), self.prediction)}


@dataclass(frozen=True)
class Quantiles(Distribution):
    """Any shape, as `curves` (m, k) of quantiles on the transformed scale. `expected` is in the property's unit."""

    curves: Floats
    expected: Floats
    transform: Transform = "none"
    presence: Floats | None = None

    def mean(self) -> Floats:
        return self.expected

    def quantile(self, level: float | Floats) -> Floats:
        values = transforms.backward(self.transform, at_level(self.curves, level))
        if self.presence is None:
            return values
        is_present = level > 1 - self.presence
        return np.maximum(values, 0) * is_present

    def above(self, value: float | Floats) -> Floats:
        chance = share_above(self.curves, _edge(self.transform, value))
        if self.presence is None:
            return chance
        chance = np.where(np.equal(value, 0), self.presence, np.minimum(chance, self.presence))
        return np.where(np.less(value, 0), 1.0, chance)

    def widened(self, variance: float | Floats) -> "Quantiles":
        """Each quantile moves away from the median as it would in a normal distribution."""
        added_variance = np.reshape(variance, (-1, 1))
        offsets = self.curves - self.curves[:, [P50]]
        wider_offsets = np.sign(SCORES) * np.sqrt(offsets**2 + added_variance * SCORES**2)
        return replace(self, curves=self.curves + (wider_offsets - offsets) * (added_variance > 0))

    def layers(self, measured: Property) -> Layers:
        presence = {} if self.presence is None else {"presence": (_presence_layer(measured), self.presence)}
        return super().layers(measured) | presence

    def against(self, points: Columns) -> Columns:
        """An observation is judged with its own known error. With zeros, presence gets its `brier` score."""
        checked = Distribution.against(self.widened(_known_error_variance(points)), points)
        if self.presence is None:
            return checked
        return checked | {"brier": (self.presence - (points["observed"] > 0)) ** 2}


def columns_of(rows: pd.DataFrame) -> Columns:
    """A table of points as plain arrays, which are many times quicker to score than the table."""
    return {str(name): column.to_numpy() for name, column in rows.items()}


def _known_error_variance(points: Columns) -> Floats:
    return np.where(np.isnan(points["error_variance"]), 0, points["error_variance"])


def _presence_layer(measured: Property) -> Layer:
    return Layer(f"{measured.name}, probability of presence", "1")


def _edge(transform: Transform, value: float | Floats) -> Floats:
    """A threshold on the transformed scale. Under a log or a root, every value exceeds a negative one."""
    if transform == "none":
        return np.asarray(value)
    return np.where(np.less(value, 0), -np.inf, transforms.forward(transform, np.maximum(value, 0)))


def on_scale(transform: Transform, text: str) -> str:
    """A name or a unit on the transformed scale, such as 'log(cm)'."""
    return text if transform == "none" else f"{transform}({text})"
