"""Adapt a large map to local samples, and say whether that helps (Piikki and others 2017)."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.spatial import cKDTree

from bis.errors import BisError
from bis.formats import units
from bis.methods.base.observations import leave_out, positions, read_points, soft_of
from bis.methods.base.parameters import Keys, NotNegative, Observed, Positive, Product
from bis.methods.base.polygons import Area, cells_in, polygon_of, read_area
from bis.methods.base.result import Cells, Layer, Rasters, Result
from bis.methods.mapping.learner import Learner
from bis.methods.mapping.surface import GRID
from bis.stats.arrays import Floats, count_outside
from bis.stats.geometry.grid import Grid, Window
from bis.stats.geostatistics.crossvalidation import error_scores
from bis.stats.geostatistics.kriging import Kriging, Prediction
from bis.stats.geostatistics.neighbourhoods import Lattice
from bis.stats.geostatistics.points import Points
from bis.stats.geostatistics.soft import moments
from bis.stats.geostatistics.variogram import Model, Structure, Variogram
from bis.stats.sampling.estimators import Estimate
from bis.stats.trends.regression import fit_linear
from bis.store.inputs import Inputs
from bis.store.tabular import Tabular

KINDS = ("ordinary", "residual", "regression")
FEWEST_POINTS = 5


class StandardVariogram(Keys):
    model: Model = "gaussian"
    """The shape."""
    range: Positive | None = None
    """In metres. By default half the square root of the mapped area."""
    nugget_share: Annotated[float, Field(ge=0, lt=1)] = 0.1
    """The nugget's share of the sill, which is the variance of what is kriged."""
    nugget: NotNegative | None = None
    """The nugget itself, in place of that share."""
    partial_sill: Positive | None = None
    """The partial sill itself, in place of the rest."""


class Parameters(Observed):
    map: Product
    """The raster to adapt. Its unit is converted to the property's."""
    area: Area | None = None
    """The farm or district: a loaded map, a GIS file, or well-known text. By default the whole raster."""
    reach: Positive | None = None
    """Metres from a point up to which is mapped. By default 1.5 times the largest nearest-neighbour distance."""
    variogram: StandardVariogram = Field(default_factory=StandardVariogram)
    """The standardised variogram, which is set and not fitted."""


class Adaptation:
    """The three maps. Kriging is linear, so all come from kriging the samples and the original map's values at them."""

    def __init__(self, rows: pd.DataFrame, keys: StandardVariogram, reach: float) -> None:
        self.values, self.original, xy = rows.value.to_numpy(), rows.original.to_numpy(), positions(rows)
        self.design = np.column_stack([np.ones(len(rows)), self.original - self.original.mean()])[
            :, : 1 + (np.ptp(self.original) > 0)
        ]
        self.line = fit_linear(self.design, self.values)
        self.slopes = dict(zip(KINDS, (0.0, 1.0, float(self.line.coefficients[1:].sum())), strict=True))
        self.sills, self._pairs, solved = {}, {}, {}
        for kind, slope in self.slopes.items():
            variance = max(float(np.var(self.values - slope * self.original, ddof=1)), 1e-12)
            nugget = keys.nugget_share * variance if keys.nugget is None else keys.nugget
            self.sills[kind] = sill = nugget + (keys.partial_sill or (1 - keys.nugget_share) * variance)
            share, errors = round(nugget / sill, 12), rows.error_variance.to_numpy() / sill
            if (key := (share, errors.tobytes())) not in solved:
                first = Kriging(
                    Points.of(xy, self.values, errors), Variogram(share, (Structure(keys.model, 1 - share, reach),))
                )
                solved[key] = first, Kriging(Points.of(xy, self.original, errors), first.variogram)
            self._pairs[kind] = solved[key]
        self.notes = list(dict.fromkeys(note for first, _ in solved.values() for note in first.notes))

    def predict(self, xy: Floats, original: Floats, lattice: Lattice | None = None) -> dict[str, Prediction]:
        kriged = {
            pair: [each.predict(xy, None, lattice) for each in pair] for pair in dict.fromkeys(self._pairs.values())
        }
        found = {}
        for kind, slope in self.slopes.items():
            samples, smooth = kriged[self._pairs[kind]]
            doubt = self.line.covariance[1:, 1:].sum() * (original - smooth.mean) ** 2 * (kind == "regression")
            found[kind] = Prediction(
                samples.mean + slope * (original - smooth.mean), samples.variance * self.sills[kind] + doubt
            )
        return found

    def leave_one_out(self) -> dict[str, Floats]:
        """The regression is fitted again in each fold, in closed form."""
        solved = self.design @ np.linalg.inv(self.design.T @ self.design)
        pulled = (self.values - self.design @ self.line.coefficients) / np.maximum(
            1 - np.sum(solved * self.design, axis=1), 1e-12
        )
        slopes = self.slopes | {"regression": self.slopes["regression"] - solved[:, 1:].sum(axis=1) * pulled}
        return {
            kind: first.leave_one_out().mean + slopes[kind] * (self.original - second.leave_one_out().mean)
            for kind, (first, second) in self._pairs.items()
        }


@dataclass(frozen=True)
class _Tiles:
    adaptation: Adaptation
    grid: Grid
    bounds: tuple[float, float]

    def __call__(self, window: Window, sources: dict[str, Floats]) -> Cells:
        usable, grid = ~np.isnan(sources[GRID]), self.grid
        rows, columns = np.nonzero(usable)
        lattice = Lattice(grid.left, grid.top, grid.cell_width, grid.cell_height)
        found = self.adaptation.predict(
            grid.centres(rows + window.row, columns + window.column), sources[GRID][usable], lattice
        )
        layers = {kind: each.mean for kind, each in found.items()} | {
            f"{kind}_sd": np.sqrt(each.variance) for kind, each in found.items()
        }
        impossible = {f"impossible_{kind}": count_outside(each.mean, self.bounds) for kind, each in found.items()}
        return Cells.at(usable, layers | {"original": sources[GRID][usable]}, impossible)


def _prepare(parameters: Parameters, inputs: Inputs, result: Result) -> tuple[pd.DataFrame, Grid, Floats, float]:
    """The points, the grid of the mapped area with the original's cells there, and the variogram's range."""
    measured, raster, grid = (
        inputs.measured(parameters.property),
        inputs.raster(parameters.map),
        inputs.grid(parameters.map),
    )
    content, area = raster.version.content, parameters.area and read_area(inputs, parameters.area)
    if content.is_categorical:
        raise BisError(f"'{parameters.map}' holds classes. Name a raster of {measured.name}.")
    factor = units.required_factor(content.unit or measured.unit, measured.unit, measured.name)
    if factor != 1 or not content.unit:
        result.notes.append(
            f"'{parameters.map}' "
            + (f"was converted from {content.unit} to" if content.unit else "has no unit, and is taken to be in")
            + f" {measured.unit}."
        )
    rows = read_points(inputs, parameters.request(measured.name, parameters.surveys, parameters.visits), result)
    if area:
        rows = leave_out(result, rows, polygon_of(np.array([area]), positions(rows)) < 0, "it lies outside the area")
    rows["original"] = raster.on(grid).at(positions(rows)) * factor
    if rows.original.isna().any():
        result.tables["off_the_map"] = Tabular(
            rows[rows.original.isna()][["survey", "site", "x", "y"]], "Points without a map value"
        )
    rows = leave_out(result, rows, rows.original.isna().to_numpy(), "it lies off the map")
    if len(rows) < FEWEST_POINTS or rows.low.nunique() < 2:
        raise BisError(
            f"Too few points: {len(rows)} lie on the map and in the area, and adaptation needs at least "
            f"{FEWEST_POINTS} that are not all equal."
        )
    rows["value"], rows["error_variance"] = moments("none", soft_of(rows), *measured.bounds)
    if (rows.low < rows.high).any():
        result.notes.append(
            "Intervals and limits entered with their uncertainty, and are scored by their expected value."
        )
    if not content.unit and not 0.2 < abs(rows.original.mean() / (rows.value.mean() or 1)) < 5:
        result.notes.append(
            f"Warning: the map's mean at the points is {rows.original.mean():.3g}, and the samples' "
            f"{rows.value.mean():.3g}. If its unit differs, load it with --unit."
        )
    xy = np.unique(positions(rows), axis=0)
    tree = cKDTree(xy)
    reach = parameters.reach or max(1.5 * float(np.nan_to_num(tree.query(xy, [2])[0], posinf=0).max()), grid.cell_width)
    window = grid.covering((*(xy.min(axis=0) - reach), *(xy.max(axis=0) + reach))).overlap(grid.whole) or grid.whole
    cells, grid = raster.on(grid).read(window) * factor, grid.part(window)
    inside = cells_in(area, grid) if area else np.nonzero(~np.isnan(cells))
    near = np.zeros(cells.shape, bool)
    near[inside] = np.isfinite(tree.query(grid.centres(*inside), distance_upper_bound=reach, workers=-1)[0])
    cells[~near] = np.nan
    mapped = float(np.count_nonzero(~np.isnan(cells))) * grid.cell_area
    result.metrics |= {"points.used": len(rows), "area_ha": mapped / 1e4, "reach_m": reach}
    return rows, grid, cells, parameters.variogram.range or float(np.sqrt(mapped)) / 2 or grid.cell_width


def learners(parameters: Parameters, inputs: Inputs, refit: bool) -> dict[str, Learner]:
    rows, _, _, reach = _prepare(parameters, inputs, Result())

    def learner(kind: str) -> Learner:
        def predict(known: pd.DataFrame, asked: pd.DataFrame) -> tuple[Floats, Floats]:
            found = Adaptation(known, parameters.variogram, reach).predict(positions(asked), asked.original.to_numpy())[
                kind
            ]
            return found.mean, (found.mean - asked.value.to_numpy()) ** 2 / found.variance

        return Learner(rows.assign(observed=rows.low.where(rows.low == rows.high)), predict)

    return {kind: learner(kind) for kind in KINDS}


def run(parameters: Parameters, inputs: Inputs) -> Result:
    result, unit = Result(), inputs.measured(parameters.property).unit
    rows, grid, cells, reach = _prepare(parameters, inputs, result)
    adaptation, observed = Adaptation(rows, parameters.variogram, reach), rows.value.to_numpy()
    predicted = {"original": rows.original.to_numpy()} | adaptation.leave_one_out()
    scores = []
    for kind, values in predicted.items():
        found = error_scores(values, observed)
        own = {
            "me": found["me"],
            "mae": found["mae"],
            "e": found.get("r2", np.nan),
            "r2": np.corrcoef(values, observed)[0, 1] ** 2 if np.ptp(values) else 0.0,
        }
        result.measure(kind, own)
        scores.append({"map": kind} | own)
    result.model = {
        "advice": _advice({kind: np.abs(values - observed) for kind, values in predicted.items()}, unit),
        "slope": adaptation.slopes["regression"],
    }
    result.notes += [*adaptation.notes, result.model["advice"]]
    result.metrics["variogram.range"] = reach
    result.tables["scores"] = Tabular(pd.DataFrame(scores), "The four maps' scores")
    chart = {"x": "observed", "y": list(predicted), "scatter": True}
    result.tables["points"] = Tabular(
        rows[["survey", "site", "x", "y"]].assign(observed=observed, **predicted),
        "Each point predicted from the others",
        chart=chart,
    )
    layers = {
        kind: Layer(f"{parameters.property}, by {kind} kriging", unit, uncertainty=(f"{kind}_sd",)) for kind in KINDS
    }
    layers |= {
        f"{kind}_sd": Layer(f"{parameters.property}, standard deviation of {kind} kriging", unit) for kind in KINDS
    }
    held = Rasters.of_arrays(grid, {GRID: (Layer(""), cells)})
    result.rasters = replace(
        held,
        layers=layers | {"original": Layer(f"{parameters.property}, the original map", unit)},
        compute=_Tiles(adaptation, grid, inputs.measured(parameters.property).bounds),
        remarks={
            f"impossible_{kind}": f"In {{}} cells the {kind} map lies outside the bounds of {parameters.property}."
            for kind in KINDS
        },
    )
    return result


def _advice(errors: dict[str, Floats], unit: str) -> str:
    """The map of least MAE, with a paired t test against the original, or if that is the best, against the next."""
    best, second = sorted(errors, key=lambda kind: errors[kind].mean())[:2]
    rival = second if best == "original" else "original"
    gain = errors[rival] - errors[best]
    p = Estimate(float(gain.mean()), float(gain.std(ddof=1) / np.sqrt(len(gain))), len(gain) - 1).p_value()
    verdict = "which is more than noise" if p < 0.05 else "a difference that could be noise"
    return (
        f"Use the {best} map: its mean absolute error is {errors[best].mean():.3g} {unit} against the {rival} "
        f"map's {errors[rival].mean():.3g}, {verdict} (p = {p:.2g})."
    )
