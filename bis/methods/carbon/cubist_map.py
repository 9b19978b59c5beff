"""A map by Cubist's rules, as the covariate of a baseline (Viscarra Rossel et al. 2016, 2.6)."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

from pydantic import Field, model_validator

from bis.errors import TooLittleDataError
from bis.methods.base.observed_values import exact_values
from bis.methods.base.parameters import Count, Product, Seeded
from bis.methods.base.result import Result
from bis.methods.pipeline.distributions import Empirical
from bis.methods.pipeline.error_correlation import Errors
from bis.methods.pipeline.method import Model, PointMethod
from bis.methods.pipeline.surface import Places
from bis.methods.pipeline.training import Training
from bis.stats.geostatistics.transforms import Transform
from bis.stats.trends.learners import CubistModel
from bis.store.jobs.inputs import Inputs

FEWEST_POINTS = 20


class Parameters(PointMethod, Seeded):
    cv_columns = ("observed", "predicted")
    takes_intervals = False

    covariates: Annotated[list[Product], Field(min_length=1)]
    """The rasters to predict from."""
    points: Product | None = None
    """Another job's table of points, such as stocks."""
    property: str | None = None  # type: ignore[assignment]
    """An observed property, in place of `points`."""
    committees: Count = 5
    """The number of rule sets that are averaged."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        return self.one_of("points", "property")

    def read(self, inputs: Inputs, result: Result) -> Training:
        training = super().read(inputs, result)
        site_count = training.rows.site.nunique()
        if site_count < FEWEST_POINTS:
            raise TooLittleDataError(
                f"Too few points: there are {site_count}, and Cubist needs at least {FEWEST_POINTS}.",
                "Use kriging with covariates.",
            )
        exact_values(training.rows, "Cubist")
        return training

    def fit(self, training: Training) -> "Rules":
        categorical = training.surface.categorical
        class_columns = tuple(column for column, name in enumerate(self.rasters()) if name in categorical)
        features, seed = training.places.features, self.seed or 0
        fitted = CubistModel.fit(features, training.values, self.committees, seed, class_columns)
        return Rules(fitted, training.transform)


@dataclass(frozen=True)
class Rules(Model):
    """Cubist's fitted rules."""

    fitted: CubistModel
    transform: Transform

    def predict(self, places: Places) -> Empirical:
        return Empirical(self.fitted.predict(places.features), self.transform)

    def errors(self, training: Training) -> Errors:
        return replace(super().errors(training), neighbours=False)
