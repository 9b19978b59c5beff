"""The mean, the total and the share above a threshold of any area of a stored map, as its key `areas` would give."""

import threading
from dataclasses import dataclass, replace

import pandas as pd
import shapely

from bis.errors import BisError
from bis.messages import Note
from bis.methods.algebra.depth_range import map_of_range
from bis.methods.base.result import Result
from bis.methods.pipeline.area_summaries import area_table
from bis.methods.pipeline.area_sums import realiser_for_sums
from bis.methods.pipeline.depth_series import Span
from bis.methods.pipeline.fitted import FittedMap
from bis.methods.pipeline.method import Realiser
from bis.methods.pipeline.refitting import fitted_again, mean_layer
from bis.stats.arrays import single_threaded
from bis.store.database import Database
from bis.store.jobs.inputs import Inputs
from bis.store.products import product_versions
from bis.store.products.tabular import Tabular
from bis.store.revisions import latest_revision

_MOST_MODELS = 3
_Prepared = tuple[FittedMap, Realiser]


@dataclass(frozen=True)
class AreaAnswer:
    """The one row that the product `areas` would have for an area, and the notes on it."""

    table: Tabular
    notes: list[Note]


def check_outline(outline: shapely.Geometry) -> None:
    """Refuse an outline that is no area."""
    if outline.is_empty or not shapely.is_valid(outline) or not outline.area:
        raise BisError("The outline crosses itself, or encloses nothing.", "Draw it again.")


class Questions:
    """Answers questions one at a time. It keeps the last few models, which read their rasters through `database`."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self._turn = threading.Lock()
        self._models: dict[tuple[int, Span | None], _Prepared] = {}  # the one that was used last comes last

    def _model(self, reference: str, depth: Span | None) -> _Prepared:
        inputs = Inputs(self.database, latest_revision(self.database), "")
        version = product_versions.find(self.database, mean_layer(inputs, reference))
        prepared = self._models.pop((version.id, depth), None)
        if prepared is None:
            fitted = map_of_range(inputs, str(version), depth)[1] if depth else fitted_again(inputs, str(version))
            if fitted.training.measured.scale or not fitted.is_uncertain:
                raise BisError(f"{version} is no map of numbers with limits, so it has no answer for an area.")
            prepared = fitted, realiser_for_sums(fitted)
        self._models[version.id, depth] = prepared
        for key in list(self._models)[:-_MOST_MODELS]:
            del self._models[key]
        return prepared

    def prepare(self, reference: str, depth: Span | None = None) -> None:
        """Do the part of the work that is the same for any area."""
        with self._turn, single_threaded():
            self._model(reference, depth)

    def about(
        self, reference: str, name: str, outline: shapely.Geometry, thresholds: list[float], depth: Span | None = None
    ) -> AreaAnswer:
        """What the map `reference` says of the area of this `name`, with the hectares above each threshold.

        With a `depth`, its job answers for that range.
        """
        if depth and not depth[0] < depth[1]:
            raise BisError("The bottom of the depth range is not below its top.", "Give a range such as 0 to 30 cm.")
        check_outline(outline)
        polygons = pd.DataFrame({"id": [name], "map_unit": None, "geometry": [outline]})
        result = Result()
        with self._turn, single_threaded():
            fitted, realise = self._model(reference, depth)
            keys = fitted.method.model_copy(update={"above": thresholds or None})
            table = area_table(replace(fitted, method=keys), realise, polygons, result)
        if not table.frame.mapped_ha[0]:
            raise BisError("The map has no cell in this area.", "Choose one on the map.")
        return AreaAnswer(table, result.notes)
