"""A job's variogram: its keys, fitting what they leave open, and the evidence that is stored."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Annotated, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from bis.messages import Note
from bis.methods.base.parameters import Keys, NotNegative, Positive
from bis.methods.base.result import Result
from bis.methods.base.rules import Only, Rules
from bis.soil.subjects import Subject
from bis.stats.geostatistics.experimental import Lags, experimental_variogram
from bis.stats.geostatistics.fitting import Fit, OpenStructure, OpenVariogram, Space, fit_reml, fit_wls
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.variogram import Model, Variogram
from bis.store.products.tabular import Tabular

NESTED_FROM_POINTS = 100


class StructureKeys(Keys):
    """One structure of a variogram."""

    model: Model | None = None
    """The shape. By default exponential; if the whole variogram is left open, a second one is added when AIC favours
    it.
    """
    partial_sill: NotNegative | None = None
    """The structure's variance. Like every parameter, it is fitted when left out."""
    range: Positive | None = None
    """In metres: the a in exp(-h/a) and exp(-(h/a)²), and the reach of the spherical model."""
    smoothness: Annotated[float, Field(ge=0.1, le=5)] | None = None
    """The Matérn model's ν."""

    rules: ClassVar[Rules] = (Only("smoothness").where("model", "matern"),)

    def open_structure(self) -> OpenStructure:
        """The structure, with None for each parameter that is to be fitted."""
        return OpenStructure(self.model or "exponential", self.partial_sill, self.range, self.smoothness)


class VariogramForm(StructureKeys):
    """The parameters of a variogram, without the keys on how it is fitted."""

    nugget: NotNegative | None = None
    """The variance that no distance explains, apart from the observations' known errors."""
    structures: Annotated[list[StructureKeys], Field(min_length=1, max_length=4)] | None = None
    """Nested structures, in place of `model`, `partial_sill` and `range`."""
    angle: float | None = None
    """The direction of the longest range, in degrees clockwise from north."""
    ratio: Annotated[float, Field(gt=0, le=1)] | None = None
    """The shortest range over the longest."""

    rules = (
        Only("model", "partial_sill", "range", "smoothness").without("structures").because("each of those has its own"),
        Only("angle").when("when `ratio` is not 1", lambda keys: keys.ratio != 1),
    )

    def has_direction(self) -> bool:
        """Whether the range depends on the direction."""
        return self.angle is not None or self.ratio is not None

    def gives_parameters(self) -> bool:
        """Whether it gives a nugget, a sill or a range, which hold only on the scale that they were meant for."""
        given = (number for keys in self.structures or [self] for number in (keys.partial_sill, keys.range))
        return any(number is not None for number in (self.nugget, *given))

    def is_open(self) -> bool:
        """Whether any parameter is left to be fitted."""
        return bool(Space(self.form(), 1.0, 1.0).names)

    def form(self) -> OpenVariogram:
        """The variogram, with None for each parameter that is to be fitted."""
        structures = tuple(keys.open_structure() for keys in self.structures or [self])
        if self.has_direction():
            return OpenVariogram(self.nugget, structures, 0.0 if self.ratio == 1 else self.angle, self.ratio)
        return OpenVariogram(self.nugget, structures)


class VariogramKeys(VariogramForm):
    """A job's variogram. Whatever is left out is fitted."""

    anisotropic: bool = False
    """Let the range depend on the direction."""
    fit: Literal["reml", "wls"] = "reml"
    """Residual maximum likelihood, or weighted least squares on the experimental variogram."""
    cutoff: Positive | None = None
    """The experimental variogram's greatest distance. By default a third of the points' diagonal."""
    lags: Annotated[int, Field(ge=3, le=200)] = 15
    """The experimental variogram's number of lags."""
    robust: bool = False
    """Use Cressie and Hawkins's estimator for the experimental variogram."""

    rules = (
        Only("fit").when("when a parameter is left to be fitted", lambda keys: keys.is_open()),
        Only("anisotropic").without("angle", "ratio").because("either implies it"),
    )

    def has_direction(self) -> bool:
        return self.anisotropic or super().has_direction()

    def may_nest(self) -> bool:
        """Whether the structure is left so open that a fit may add a second one."""
        return all(key is None for key in (self.model, self.partial_sill, self.range, self.structures))

    def experimental(self, points: Points, variogram: Variogram | None = None) -> Lags:
        """The experimental variogram of the residuals from the trend, with distances corrected for anisotropy."""
        points, form = points.take(points.canonical_order()), self.form()
        frame = variogram or Variogram(0, (), form.angle or 0.0, form.ratio or 1.0)
        return experimental_variogram(
            frame.isotropic(points.xy), points.residuals(), self.cutoff, self.lags, self.robust
        )

    def fits(self, points: Points, starts: Sequence[Fit] = ()) -> list[Fit]:
        """Fit the open parameters, and if all are open, a second structure too. `starts` are earlier such fits."""
        forms = [self.form()]
        if self.fit == "wls":
            return [fit_wls(points, forms[0], self.experimental(points))]
        if self.may_nest() and len(points) >= NESTED_FROM_POINTS + points.design.shape[1]:
            forms.append(replace(forms[0], structures=forms[0].structures * 2))
        earlier = {len(fit.variogram.structures): fit.variogram for fit in starts}
        return [fit_reml(points, form, start=earlier.get(len(form.structures))) for form in forms]

    def fitted(self, points: Points) -> Fit:
        """The one of `fits` that has the lowest AIC."""
        return min(self.fits(points), key=lambda fit: fit.aic)


def keys_of(variogram: Variogram) -> VariogramKeys:
    """The keys that give exactly this variogram."""
    structures = [
        StructureKeys(
            model=structure.model,
            partial_sill=structure.partial_sill,
            range=structure.range,
            smoothness=structure.smoothness if structure.model == "matern" else None,
        )
        for structure in variogram.structures
    ]
    angle = None if variogram.ratio == 1 else variogram.angle
    return VariogramKeys(nugget=variogram.nugget, structures=structures, angle=angle, ratio=variogram.ratio)


def record_variogram(result: Result, name: str, variogram: Variogram) -> None:
    """Store a variogram as metrics under `name`, and in the model."""
    result.measure(name, {"nugget": variogram.nugget, "partial_sill": variogram.partial_sill, "range": variogram.range})
    for number, structure in enumerate(sorted(variogram.structures, key=lambda structure: structure.range), start=1):
        prefix = name if len(variogram.structures) == 1 else f"{name}.{number}"
        result.measure(prefix, {"partial_sill": structure.partial_sill, "range": structure.range})
        if structure.model == "matern":
            result.measure(prefix, {"smoothness": structure.smoothness})
    if variogram.ratio != 1:
        result.measure(name, {"angle": variogram.angle, "ratio": variogram.ratio})
    result.model[name] = asdict(variogram)


def record_fit(
    result: Result, name: str, keys: VariogramKeys, points: Points, fit: Fit, used: Variogram, what: str
) -> None:
    """Store the variogram that was used, how it was got, and its figure."""
    record_variogram(result, name, used)
    result.model[name] |= {"fit": fit.method, "on_bound": fit.on_bound}
    if fit.on_bound:
        result.notes.append(
            Note(
                f"The fit of the {name.replace('_', ' ')} ended on a bound: {', '.join(fit.on_bound)}.",
                "Look at its figure.",
            )
        )
    lags = keys.experimental(points, used)
    longest_m = float(lags.distance.max(initial=1e-9)) if len(lags.pairs) else used.range
    distance = np.linspace(0, longest_m, 121)
    shapes = " + ".join(structure.model for structure in used.structures)
    without_known_errors = lags.semivariance - points.error_variance.mean()
    series = {
        "experimental": pd.DataFrame(
            {"distance_m": lags.distance, "semivariance": without_known_errors, "pairs": lags.pairs}
        ),
        f"{shapes} ({fit.method})": pd.DataFrame({"distance_m": distance, "semivariance": used.semivariance(distance)}),
    }
    result.tables[name] = variogram_figure(series, f"Variogram of {what}", ["experimental"])


def variogram_figure(series: dict[str, pd.DataFrame], title: str, dots: list[str]) -> Tabular:
    """A table of curves that is drawn as a variogram. The series named in `dots` are drawn as points."""
    frame = pd.concat([part.assign(series=name) for name, part in series.items()], ignore_index=True)
    chart = {"x": "distance_m", "y": ["semivariance"], "series": "series", "dots": dots, "from_zero": True}
    return Tabular(frame, title, chart=chart, subject=Subject(statistic="variogram"))
