"""The mean, the total and the share above a threshold of any area of a stored map, as its key `areas` would give."""

import threading
from dataclasses import replace
from typing import Any

import pandas as pd
import shapely

from bis.errors import BisError
from bis.methods.base.result import Result
from bis.methods.pipeline.area_summaries import area_table
from bis.methods.pipeline.fitted import FittedMap, fitted_again, mean_layer
from bis.methods.pipeline.misfit import other_tail
from bis.reporting.answers import area_answers
from bis.stats.arrays import single_threaded
from bis.store.database import Database
from bis.store.jobs.inputs import Inputs
from bis.store.products import product_versions
from bis.store.revisions import latest_revision

_MOST_MODELS = 3


class Questions:
    """Answers questions one at a time. It keeps the last few models, which read their rasters through `database`."""

    def __init__(self, database: Database) -> None:
        self.database, self._turn = database, threading.Lock()
        self._fitted: dict[int, FittedMap] = {}

    def _model(self, reference: str) -> FittedMap:
        inputs = Inputs(self.database, latest_revision(self.database), "")
        version = product_versions.find(self.database, mean_layer(inputs, reference))
        fitted = self._fitted.pop(version.id, None) or fitted_again(inputs, str(version))
        self._fitted = dict([*self._fitted.items(), (version.id, fitted)][-_MOST_MODELS:])
        if fitted.training.measured.scale or not fitted.is_uncertain:
            raise BisError(f"{version} is no map of numbers with limits, so it has no answer for an area.")
        return fitted

    def about(self, reference: str, name: str, shape: Any, above: float | None) -> dict[str, Any]:
        """The `heads` and `rows` of `area_answers`, with the `numbers` behind them and any `notes`."""
        if shape.is_empty or not shapely.is_valid(shape) or not shape.area:
            raise BisError("The outline crosses itself, or encloses nothing. Draw it again.")
        with self._turn, single_threaded():
            fitted, result = self._model(reference), Result()
            keys = fitted.method.model_copy(update={"above": None if above is None else [above]})
            polygons = pd.DataFrame({"id": [name], "map_unit": None, "geometry": [shape]})
            table = area_table(replace(fitted, method=keys), polygons, other_tail(fitted, result), result)
        if not table.frame.mapped_ha[0]:
            raise BisError("The map has no cell in this area. Choose one on the map.")
        numbers = table.frame.drop(columns=["geometry", "map_unit"]).to_dict("records")[0]
        return area_answers(table) | {
            "numbers": numbers,
            "notes": [each.replace(", mapped_ha", "") for each in result.notes],
        }
