"""The shape of a map method: its keys turn training data into a model, and the model predicts a distribution."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import pandas as pd
from pydantic import Field, PrivateAttr, model_validator

from bis.methods.base.observed_values import positions, soft_of
from bis.methods.base.parameters import Depth, Keys, Observed, Positive, Product, Seeded
from bis.methods.base.point_sources import OF_OBSERVATIONS, read_either
from bis.methods.base.result import Result
from bis.methods.base.rules import Only, Rules
from bis.methods.pipeline.distributions import Distribution
from bis.methods.pipeline.error_correlation import Errors
from bis.methods.pipeline.extent import GridKeys
from bis.methods.pipeline.surface import Places, Surface, read_surface
from bis.methods.pipeline.training import Training, fitted_transform, with_values, without_copies
from bis.soil.properties import Property
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats, Mask
from bis.stats.draws import Draws
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.area_means import AreaMean
from bis.stats.geostatistics.soft import Soft
from bis.stats.geostatistics.transforms import NAMED, Transform
from bis.store.jobs.inputs import Inputs

Scale = Literal["none", "log", "sqrt", "auto"]
Realiser = Callable[[Places], Floats]
"""Gives some realisations (r, m) of the property at any places."""
Folds = list[tuple[Mask, Distribution]]
"""For each fold of a cross-validation: the points that were held out, and how they were predicted."""


class Model(ABC):
    """A fitted model. Only `predict` must be written; the other methods are things that a model may offer.

    It is sent to other threads and machines, so it must be picklable and hold no `Training` or `Surface`.
    """

    gap: ClassVar[str] = "the model does not reach them"
    """Why the cells that `reaches` rules out are empty."""
    draws_as_errors_do: ClassVar[bool] = False
    """Whether `simulate` uses its random numbers as `Errors` does, so that it can share them with any other map."""

    @abstractmethod
    def predict(self, places: Places) -> Distribution:
        """The distribution of the property at each place."""

    def rasters(self, training: Training) -> Sequence[str]:
        """The covariates that `predict` needs. A cell is empty where one of them is missing."""
        return list(training.places.covariates)

    def reaches(self, places: Places) -> Mask | None:
        """The places that can be predicted, if not all can."""
        return None

    def extrapolation(self, places: Places) -> tuple[Mask, Mask] | None:
        """Where a covariate leaves the model's own data, and where it was held back. Else all the points count."""
        return None

    def held_out(self, training: Training) -> dict[str, Folds]:
        """Shortcuts for cross-validation, which otherwise fits the whole model again for each fold.

        It may predict each point without its place ('cv'), or without its fold of `training.map_folds` ('cv_map').
        Nothing that was chosen with a point's help may serve to predict it.
        """
        return {}

    def errors(self, training: Training) -> Errors:
        """How its errors at different places hang together. By default as those of kriging the same points do."""
        return Errors.like_kriging(training, self.rasters(training))

    def simulate(self, training: Training, draws: Draws) -> Realiser | None:
        """Its own way to draw realisations. Otherwise each cell's distribution is read at scores from `errors`."""
        return None

    def exact_area_mean(self) -> Callable[[Places, Floats, Grid], AreaMean] | None:
        """A closed form for the mean over shares of cells, and its standard error. Otherwise realisations give it."""
        return None

    def properties(self) -> dict[str, "Model"]:
        """For a model of several properties, a model of each by its name."""
        return {}

    def record(self, training: Training, result: Result) -> None:  # noqa: B027
        """Add what was fitted to the result: parameters, figures and notes."""


class HoldableModel(Model):
    """The model of a method that has the key `hold_model`."""

    @abstractmethod
    def updated(self, training: Training, result: Result) -> "HoldableModel":
        """The same fitted parameters, predicting from these points."""

    @abstractmethod
    def depends_on(self, tile: Grid, margin: float) -> bytes:
        """All that an `updated` model's predictions in a tile depend on, with at least the points within `margin` m."""

    @abstractmethod
    def for_points(self) -> Model:
        """The model by which new observations are predicted. It is another one if the map is of blocks."""


class MapMethod(Keys):
    """The base of a map method's `Parameters`. As in scikit-learn, the object that holds the settings does the fit."""

    cv_schemes: ClassVar[tuple[str, ...]] = ("cv", "cv_blocks")
    """The kinds of cross-validation that it gets."""
    alternatives: ClassVar[tuple[str, ...]] = ()
    """The names of the other maps that its distributions offer."""
    cv_columns: ClassVar[tuple[str, ...]] = ("observed", "predicted", "predicted_by_blocks")
    """What the product `cross_validation` shows of each point."""
    borrows_depths: ClassVar[bool] = False
    """Whether it weighs points by their known errors, so that estimates from other depths can serve as points."""

    transform: Scale | None = None
    """The scale on which the model is fitted. "auto" is a power that is fitted to the values. It is the default,
    unless other keys, such as a variogram's parameters, hold only on a known scale.
    """
    depths: Literal["standard"] | Annotated[list[Depth], Field(min_length=1)] | None = None
    """Depth ranges in cm that each get all the products, as in `mean_0_5`. The standard ones end at 5, 15, 30, 60,
    100 and 200 cm.
    """
    evaluate: bool = True
    """False skips the cross-validation that only gives metrics. The map is the same."""
    above: Annotated[list[float], Field(min_length=1, max_length=50)] | None = None
    """Thresholds in the property's unit. For 40, the layer `above_40` is the probability of exceeding it."""
    areas: Product | None = None
    """A polygon map. The product `areas` gives each polygon's mean, its total and the hectares above each threshold,
    with standard errors and 90% limits. The product `overall` has all the polygons together.
    """
    realisations: Annotated[int, Field(ge=1, le=10_000)] | None = None
    """How many equally likely maps can be exported from the product `realisations`."""
    seed: Annotated[int, Field(ge=0, lt=2**32)] | None = None
    """Seed of the random numbers. When it is left out, one is drawn, stored with the job and used again. The folds of
    cross-validation and the limits for `areas` need none to be drawn: they take 0.
    """

    _all_points: Floats | None = PrivateAttr(None)
    _is_one_of_several: bool = PrivateAttr(False)
    _held_transform: Transform | None = PrivateAttr(None)

    rules: ClassVar[Rules] = (
        Only("depths").when("without `depth`", lambda keys: not getattr(keys, "depth", None), "remove depth"),
    )

    @model_validator(mode="after")
    def _ranges_differ(self) -> Self:
        if isinstance(self.depths, list) and len(set(map(tuple, self.depths))) < len(self.depths):
            raise ValueError("depths has the same range twice. Give each once.")
        if self.above and len(set(self.above)) < len(self.above):
            raise ValueError("above has the same threshold twice. Give each once.")
        return self

    def draws_at_random(self) -> bool:
        """Whether anything but the folds of cross-validation depends on the seed."""
        return bool(self.realisations or self.areas or isinstance(self, Seeded))

    def uses_seed(self) -> bool:
        return self.evaluate or self.draws_at_random()

    def lacks_seed(self) -> bool:
        return self.seed is None and bool(self.realisations or isinstance(self, Seeded))

    def for_its_property(self, inputs: Inputs) -> "MapMethod":
        """The method that makes the map. It is another one if this one hands on a property that has classes."""
        return self

    def default_scale(self) -> Scale:
        """The transform of a job that names none."""
        return "auto"

    def scale(self) -> Scale:
        """The name of the job's transform."""
        return self.transform or self.default_scale()

    def transform_for(self, soft: Soft, rows: pd.DataFrame, measured: Property, surface: Surface) -> Transform:
        """The transform that the observations `soft` of these points get."""
        return self._held_transform or NAMED.get(self.scale()) or fitted_transform(soft, rows, measured, surface)

    def at_depth(self, span: tuple[float, float], around: Floats | None = None) -> Self:
        """The same keys for one of the `depths`. A default grid covers the points `around` (n, 2), of all depths."""
        keys = self.model_copy(update={"depth": list(span), "depths": None})
        keys._all_points, keys._is_one_of_several = around, True
        return keys

    def held_as(self, training: Training) -> Self:
        """The same keys, with a transform and a default grid that stay those of the `training` whatever the points."""
        keys = self.model_copy()
        keys._all_points, keys._held_transform = training.surface.around, training.transform
        return keys

    def subject(self, training: Training, inputs: Inputs) -> Subject:
        """What the products are of. Without the key `depth`, the points may still all be of one layer."""
        depth = getattr(self, "depth", None)
        if not depth:
            layers = training.rows.reindex(columns=["top_cm", "bottom_cm"]).dropna().drop_duplicates()
            depth = layers.iloc[0].tolist() if len(layers) == 1 else None
        depth_cm = (float(depth[0]), float(depth[1])) if depth else None
        years = (training.year, training.year) if training.year else None
        return Subject(training.measured.name, depth_cm=depth_cm, years=years)

    def years_asked(self) -> list[int]:
        """The years that the job asks for, in order. Two need a model that is `Dated`."""
        return []

    def sums_whole_map(self) -> bool:
        """Whether the product `overall` is of all the cells, in a job without `areas`."""
        return False

    def holds_model(self) -> bool:
        """Whether later runs keep the fitted model."""
        return False

    def points_to_cover(self, rows: pd.DataFrame) -> Floats:
        """The positions that a grid around the points must cover. All the depth ranges of a job share one grid."""
        return positions(rows) if self._all_points is None else self._all_points

    @abstractmethod
    def read(self, inputs: Inputs, result: Result) -> Training:
        """Read the training data, with a note on whatever is left out."""

    @abstractmethod
    def fit(self, training: Training) -> Model:
        """Fit a model to the training data, or to any part of its points."""

    def restored(self, training: Training, recorded: Mapping[str, Any]) -> Model:
        """The model that `fit` gave for these points, with the help of what it `record`ed in the run's model."""
        return self.fit(training)

    def refit(self, whole: Model, part: Training, keep_variogram: bool) -> Model:
        """Fit a model to a part of the points from which `whole` was fitted, in order to predict the others."""
        return self.fit(part)

    def pilot(self, training: Training) -> Model:
        """A model that is good enough to choose between sets of points by. It is only passed on to `refit`."""
        return self.fit(training)


class OnOneScale(MapMethod):
    """A method that works on the values as they are."""

    transform: ClassVar[Scale] = "none"  # type: ignore[misc]  # as a constant of the class, it is no key


class GridMethod(MapMethod):
    """A method that maps the cells of a grid."""

    grid: Product | GridKeys | None = None
    """A raster whose cells with data are mapped, or a table such as {within = "field", cell = 10}, which lays cells of
    10 m over a polygon map. By default, and without `within`, the land between the points and a narrow margin
    around them are mapped.
    """
    cv_block: Positive | None = None
    """The side in metres of the squares that spatial cross-validation holds out. By default a tenth of the area's."""

    rules: ClassVar[Rules] = (Only("cv_block").when("with `evaluate` = true", lambda keys: keys.evaluate),)

    def surface(self, inputs: Inputs, names: Iterable[str], rows: pd.DataFrame, result: Result) -> Surface:
        """The grid that is mapped from these points, with the named rasters on it."""
        return read_surface(inputs, self.grid, names, result, self.points_to_cover(rows))


class PointMethod(GridMethod, Observed):
    """A method that learns from points and covariates. A subclass adds its own keys and `fit`."""

    points: Product | None = None
    """Map another job's table of points, with their error variances. `property` then names its column."""
    covariates: list[Product] = Field(default_factory=list)
    """The rasters to predict from."""

    rules: ClassVar[Rules] = (OF_OBSERVATIONS,)
    takes_intervals: ClassVar[bool] = True
    """If not, an interval in another job's table counts as its expected value, with its variance."""

    def rasters(self) -> list[str]:
        """The rasters whose values are needed at the points."""
        return list(dict.fromkeys(self.covariates))

    def read(self, inputs: Inputs, result: Result) -> Training:
        visits = self.visits or "all"
        rows, measured = read_either(
            inputs, self, self.points, self.property, self.surveys, result, visits, self.takes_intervals
        )
        rows = rows.assign(sampled_in=pd.to_datetime(rows.observed_on).dt.year.astype(float))
        surface = self.surface(inputs, self.rasters(), rows, result)
        rows = without_copies(surface.attach(rows, self.rasters(), result), result)
        transform = self.transform_for(soft_of(rows), rows, measured, surface)
        return Training(with_values(rows, measured, transform, result), measured, surface, transform)

    def subject(self, training: Training, inputs: Inputs) -> Subject:
        subject = super().subject(training, inputs)
        if not self.points:
            return subject
        table = inputs.version(self.points).content
        is_main_column = self.property == table.details["facts"].get("value")
        name = table.subject.property if is_main_column else None
        depth_cm = subject.depth_cm or table.subject.depth_cm
        return Subject(name or subject.property, depth_cm=depth_cm, years=subject.years or table.subject.years)
