"""The shape of a map method: its keys turn training data into a model, and the model predicts a distribution."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from pydantic import Field

from bis.methods.base.parameters import Keys, Observed, Positive, Product
from bis.methods.base.point_sources import read_either
from bis.methods.base.result import Result
from bis.methods.mapping.distributions import Distribution
from bis.methods.mapping.surface import read_surface
from bis.methods.mapping.training import Places, Training, with_values
from bis.stats.arrays import Integers, Mask
from bis.stats.geometry.grid import Grid
from bis.stats.geostatistics.area_means import AreaMean
from bis.stats.geostatistics.transforms import Transform
from bis.store.inputs import Inputs


class Model(ABC):
    """A fitted model. Only `predict` must be written; the other methods are things that a model may offer.

    It is sent to other threads and machines, so it must be picklable and hold no `Training` or `Surface`.
    """

    gap: ClassVar[str] = "the model does not reach them"
    """Why the cells that `reaches` rules out are empty."""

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

    def held_out(self, training: Training, squares: Integers) -> dict[str, Distribution] | None:
        """A shortcut for cross-validation, which otherwise fits the whole model again for each fold.

        It may give each point as predicted without its place ('cv'), or without its fold of `squares` ('cv_blocks').
        Nothing that was chosen with a point's help may serve to predict it.
        """
        return None

    def area_mean(self, places: Places, grid: Grid, found: Distribution) -> AreaMean:
        """The mean over some cells with its standard error, for the key `areas`. `found` is their prediction."""
        raise NotImplementedError

    def record(self, training: Training, result: Result) -> None:  # noqa: B027
        """Add what was fitted to the result: parameters, figures and notes."""


class MapMethod(Keys):
    """The base of a map method's `Parameters`. As in scikit-learn, the object that holds the settings does the fit."""

    cv_schemes: ClassVar[tuple[str, ...]] = ("cv", "cv_blocks")
    """The kinds of cross-validation that it gets."""
    alternatives: ClassVar[tuple[str, ...]] = ()
    """The names of the other maps that its distributions offer."""
    cv_columns: ClassVar[tuple[str, ...]] = ("observed", "predicted", "predicted_by_blocks")
    """What the product `cross_validation` shows of each point."""

    @abstractmethod
    def read(self, inputs: Inputs, result: Result) -> Training:
        """Read the training data, with a note on whatever is left out."""

    @abstractmethod
    def fit(self, training: Training) -> Model:
        """Fit a model to the training data, or to any part of its points."""

    def refit(self, whole: Model, part: Training, keep_variogram: bool) -> Model:
        """Fit a model to a part of the points from which `whole` was fitted, in order to predict the others."""
        return self.fit(part)


class GridMethod(MapMethod):
    """A method that maps the cells of a raster."""

    grid: Product
    """The raster whose cells with data are mapped."""
    cv_block: Positive | None = None
    """The side in metres of the squares that spatial cross-validation holds out. By default a tenth of the area's."""


class PointMethod(GridMethod, Observed):
    """A method that learns from points and covariates. A subclass adds its own keys and `fit`."""

    points: Product | None = None
    """Map another job's table of points, with their error variances. `property` then names its column."""
    covariates: list[Product] = Field(default_factory=list)
    """The rasters to predict from."""
    transform: Transform = "none"
    """The scale on which the model is fitted."""

    def rasters(self) -> list[str]:
        """The rasters whose values are needed at the points."""
        return list(dict.fromkeys(self.covariates))

    def read(self, inputs: Inputs, result: Result) -> Training:
        surface = read_surface(inputs, self.grid, self.rasters(), result)
        rows, measured = read_either(inputs, self, self.points, self.property, self.surveys, result, self.visits)
        rows = with_values(surface.attach(rows, self.rasters(), result), measured, self.transform, result)
        return Training(rows, measured, surface, self.transform)
