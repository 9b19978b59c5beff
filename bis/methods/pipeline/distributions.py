"""What a model predicts at m places: a distribution of the property, from which every layer and score follows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bis.methods.base.result import Layer
from bis.soil.properties import Property
from bis.stats.arrays import Floats
from bis.stats.ensemble.curves import at_level, at_scores, share_above, widened_curves
from bis.stats.geostatistics.censoring import ValueBounds
from bis.stats.geostatistics.kriging import Prediction
from bis.stats.geostatistics.transforms import IDENTITY, LOG, QUANTILES, Transform

Columns = dict[str, np.ndarray]
"""By name, an array (m,) with a value for each of m points."""
Layers = dict[str, tuple[Layer, Floats]]
_MOST_SMEARED = 100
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
    def widened(self, variance: float | Floats) -> "Distribution":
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
    """Normal on the transformed scale, as kriging predicts it."""

    normal: Prediction
    transform: Transform = IDENTITY

    @cached_property
    def _shown(self) -> Prediction:
        return self.transform.shown(self.normal)

    def mean(self) -> Floats:
        return self.transform.mean(self.normal) if self.transform.is_shown else self._shown.mean

    def widened(self, variance: float | Floats) -> Distribution:
        return replace(self, normal=self.transform.widened(self.normal, self.normal.variance + variance))

    def quantile(self, level: float | Floats) -> Floats:
        return self.transform.quantile(self.normal, level)

    def above(self, value: float | Floats) -> Floats:
        return self.transform.above(self.normal, value)

    def layers(self, measured: Property) -> Layers:
        name, unit = self.transform.of(measured.name), self.transform.of(measured.unit)
        shown = self._shown
        return super().layers(measured) | {
            "prediction": (Layer(f"{name}, kriging prediction", unit, uncertainty=("variance",)), shown.mean),
            "variance": (Layer(f"{name}, kriging variance", f"({unit})^2"), shown.variance),
        }

    def against(self, points: Columns) -> Columns:
        """Also the prediction and its variance, and the squared deviation `ratio` on the transformed scale.

        An observation is judged with its own known error added to the variance.
        """
        judged = Prediction(self.normal.mean, self.normal.variance + _known_error_variance(points))
        values = points["value"]
        squared_deviation = (judged.mean - values) ** 2
        if (is_zero := (points["observed"] == 0) & (not self.transform.is_shown)).any():
            # Any value below the edge of zero would have been seen as zero.
            below = ValueBounds(*np.broadcast_arrays(-np.inf, self.transform.edge(0.0), 0 * judged.mean)).expected(
                judged
            )
            squared_deviation = np.where(is_zero, (judged.mean - below.mean) ** 2 + below.variance, squared_deviation)
        shown = self._shown
        return Distribution.against(replace(self, normal=judged), points) | {
            "predicted": self.mean(),
            "prediction": shown.mean,
            "variance": shown.variance,
            "ratio": squared_deviation / np.maximum(judged.variance, 1e-300),
        }


@dataclass(frozen=True)
class ZeroInflated(Normal):
    """Zero with the probability 1 - presence, and otherwise normal on the transformed scale."""

    presence: Floats = field(kw_only=True)

    def mean(self) -> Floats:
        return self.presence * super().mean()

    def quantile(self, level: float | Floats) -> Floats:
        """As in Kempen et al. 2015, 2.5.5, but exactly."""
        is_above_zeros = self.presence > 1 - level
        level_among_amounts = np.where(is_above_zeros, 1 - (1 - level) / np.maximum(self.presence, 1e-300), 0.5)
        return np.where(is_above_zeros, np.maximum(super().quantile(level_among_amounts), 0), 0.0)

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
    transform: Transform = IDENTITY
    residuals: Floats = field(default_factory=lambda: np.empty(0))
    shift: Floats | float = 0.0
    """What keeps the mean as it was when the residuals were widened."""

    def mean(self) -> Floats:
        return self._smeared

    @cached_property
    def _smeared(self) -> Floats:
        """Duan's (1983) smearing estimate: the mean over all the residuals, or over evenly spaced ones of many."""
        residuals, centre = self.residuals if len(self.residuals) else np.zeros(1), self.prediction + self.shift
        if self.transform == LOG:
            return np.exp(centre) * np.exp(residuals).mean()
        if self.transform.is_shown:  # the mean then depends on the first two moments alone
            return self.transform.mean(Prediction(centre + residuals.mean(), residuals.var(keepdims=True)))
        parts = np.array_split(np.sort(residuals), min(len(residuals), _MOST_SMEARED))
        total = np.zeros(len(centre))
        for part in parts:
            total += len(part) * self.transform.backward(centre + part.mean())
        return total / len(residuals)

    def widened(self, variance: float | Floats) -> Distribution:
        if len(self.residuals) < 2:
            return self
        centre, narrow = self.residuals.mean(), self.residuals.var()
        wider = centre + (self.residuals - centre) * np.sqrt(1 + np.mean(variance) / (narrow or np.inf))
        if self.transform == LOG:
            shift = np.log(np.exp(self.residuals).sum() / np.exp(wider).sum())
        else:
            as_normal = Prediction(self.prediction + self.shift + centre, np.full(len(self.prediction), narrow))
            shift = self.transform.widened(as_normal, as_normal.variance + variance).mean - as_normal.mean
        return replace(self, residuals=wider, shift=self.shift + shift)

    def quantile(self, level: float | Floats) -> Floats:
        # With Weibull's plotting positions, a new residual falls under the quantile with just that probability.
        count = len(self.residuals)
        residual = np.interp(level * (count + 1) - 1, np.arange(count), np.sort(self.residuals)) if count else np.nan
        return self.transform.backward(self.prediction + self.shift + residual)

    def above(self, value: float | Floats) -> Floats:
        to_edge = self.transform.edge(value) - self.prediction - self.shift
        return 1 - np.searchsorted(np.sort(self.residuals), to_edge, "right") / (len(self.residuals) or np.nan)

    def layers(self, measured: Property) -> Layers:
        name, unit = self.transform.of(measured.name), self.transform.of(measured.unit)
        layers = super().layers(measured) if len(self.residuals) else {}
        shown = self.prediction if self.transform.is_shown else layers["mean"][1] if layers else self.mean()
        return layers | {"prediction": (Layer(f"{name}, prediction", unit), shown)}


@dataclass(frozen=True)
class Quantiles(Distribution):
    """Any shape, as `curves` (m, k) of quantiles on the transformed scale. `expected` is in the property's unit."""

    curves: Floats
    expected: Floats
    transform: Transform = IDENTITY
    has_presence: bool = False
    """Whether so many values are zero that the chance of more is a layer of its own."""

    def mean(self) -> Floats:
        return self.expected

    def quantile(self, level: float | Floats) -> Floats:
        return self.transform.backward(at_level(self.curves, level))

    def at_scores(self, scores: Floats) -> Floats:
        return self.transform.backward(at_scores(self.curves, scores))

    def above(self, value: float | Floats) -> Floats:
        return share_above(self.curves, self.transform.edge(value))

    def widened(self, variance: float | Floats) -> "Quantiles":
        return replace(self, curves=widened_curves(self.curves, variance))

    def layers(self, measured: Property) -> Layers:
        presence = {"presence": (_presence_layer(measured), self.above(0.0))} if self.has_presence else {}
        return super().layers(measured) | presence

    def against(self, points: Columns) -> Columns:
        """An observation is judged with its own known error. With zeros, presence gets its `brier` score."""
        checked = Distribution.against(self.widened(_known_error_variance(points)), points)
        if not self.has_presence:
            return checked
        return checked | {"brier": (self.above(0.0) - (points["observed"] > 0)) ** 2}


def columns_of(rows: pd.DataFrame) -> Columns:
    """A table of points as plain arrays, which are many times quicker to score than the table."""
    return {str(name): column.to_numpy() for name, column in rows.items()}


def _known_error_variance(points: Columns) -> Floats:
    return np.where(np.isnan(points["error_variance"]), 0, points["error_variance"])


def _presence_layer(measured: Property) -> Layer:
    return Layer(f"{measured.name}, probability of presence", "1")
