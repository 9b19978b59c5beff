"""Update a polygon soil map from a raster of soil groups (Kempen et al. 2015, 2.7)."""

import numpy as np
import pandas as pd
import shapely

from bis import progress
from bis.errors import BisError, counted, listing
from bis.methods.base.observed_values import positions
from bis.methods.base.parameters import Keys, NotNegative, Product
from bis.methods.base.polygons import polygon_of, refuse_overlaps
from bis.methods.base.result import Result, amount
from bis.stats.arrays import Mask
from bis.stats.geometry import coverage
from bis.stats.geometry.coverage import Shapes
from bis.stats.geometry.terrain_attributes import filled_outwards
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_MARGIN = 2  # cells by which the groups are carried outwards, as a polygon's edge cuts through empty cells


class Parameters(Keys):
    map: Product
    """The old polygon map, with its codes as map units."""
    groups: Product
    """The raster of soil groups."""
    translation: Product
    """A table with old_code, group, new_code and rank. Polygons whose code it does not have stay as they are."""
    smallest_group_ha: NotNegative = 2.0
    """Smaller patches of a group are merged before the overlay."""
    smallest_polygon_ha: NotNegative = 3.2
    """Smaller updated polygons are merged after it."""
    radius: NotNegative = 50.0
    """In metres: how near an old code must be to settle the choice between candidates."""


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Overlay the old map with the soil groups, choose each part's new code, and merge the small parts."""
    result, old = Result(), inputs.table(parameters.map, "map").frame
    refuse_overlaps(old, parameters.map)
    candidates = _candidates(inputs, parameters.translation, result)
    is_organic = old.map_unit.isin({code for code, _ in candidates}).to_numpy()
    if not is_organic.any():
        raise BisError(
            f"No map unit of '{parameters.map}' is an old_code of the translation. Load the map with --map-unit."
        )
    patches, groups = _patches(parameters, inputs, old.geometry.to_numpy()[is_organic], result)

    progress.report("Overlaying")
    shapes = old.geometry.to_numpy()
    faces = coverage.faces_of(shapely.boundary(np.concatenate([shapes, patches])))
    inner = shapely.point_on_surface(faces)
    owner, patch = coverage.holder_of(shapes, inner), coverage.holder_of(patches, inner)
    faces, patch, owner = faces[owner >= 0], patch[owner >= 0], owner[owner >= 0]
    rows = pd.DataFrame({"owner": owner, "old_code": old.map_unit.to_numpy()[owner]})
    rows["group"] = np.where(is_organic[owner] & (patch >= 0), groups[patch], np.nan)
    rows["area_ha"] = shapely.area(faces) / 1e4
    rows["reason"] = np.where(
        is_organic[owner], "kept, as no soil group was mapped here", "kept, as it lies outside the organic soils"
    )
    _tell_what_stays(rows, is_organic[owner], parameters, result)
    _choose_codes(rows, faces, old, candidates, parameters)

    updated = rows.group.notna().to_numpy()
    labels = [(code, group) if own else None for code, group, own in zip(rows.code, rows.group, updated, strict=True)]
    keeper = coverage.merge_small(faces, labels, rows.group.tolist(), parameters.smallest_polygon_ha * 1e4)
    polygons, members = coverage.dissolved(faces, np.where(updated, keeper, len(faces) + owner))
    new = pd.DataFrame([_described(rows.iloc[each], rows.iloc[keeper[each[0]]]) for each in members]).assign(
        geometry=polygons
    )
    new.insert(0, "id", (new.index + 1).astype("str"))
    _override(new, inputs.overrides(), result)
    rows.loc[np.concatenate(members), "new_code"] = np.repeat(new.map_unit.to_numpy(), list(map(len, members)))

    if small := int(((new.area_ha < parameters.smallest_polygon_ha) & new.group.notna()).sum()):
        result.notes.append(
            f"{counted(small, 'polygon')} stay under {parameters.smallest_polygon_ha:g} ha, having no updated "
            "neighbour to join."
        )
    changes = rows.groupby(["old_code", "new_code"], as_index=False, dropna=False).area_ha.sum()
    result.tables["map"] = Tabular(new, "Updated soil map", "map")
    result.tables["changes"] = Tabular(changes, "Areas that moved between codes")
    changed_ha = rows.area_ha[rows.new_code.notna() & (rows.old_code != rows.new_code)].sum()
    result.metrics |= {"polygons": len(new), "area_ha": new.area_ha.sum(), "changed_ha": changed_ha}
    area, changed = (amount(result.metrics[name], "ha") for name in ("area_ha", "changed_ha"))
    result.summary.append(f"The new map has {counted(len(new), 'polygon')} on {area}. The code changed on {changed}.")
    return result


def _candidates(inputs: Inputs, reference: str, result: Result) -> dict[tuple[str, float], list[str]]:
    table = inputs.table(reference).frame
    if {"old_code", "group", "new_code"} - set(table.columns):
        raise BisError(
            f"'{reference}' needs the columns old_code, group, new_code and optionally rank. "
            f"It has {listing(table.columns)}."
        )
    order = ["rank", "new_code"] if "rank" in table else ["rank"]
    table = table.assign(group=pd.to_numeric(table.group, "coerce"), rank=pd.to_numeric(table.get("rank", 1), "coerce"))
    if (bad := table[["old_code", "group", "new_code", "rank"]].isna().any(axis=1)).any():
        raise BisError(
            f"Row {listing(table.index[bad] + 1)} of '{reference}' lacks a code, or a number for its group or "
            "rank. Correct the table."
        )
    table = table.sort_values(order, kind="stable").drop_duplicates(["old_code", "group", "new_code"])
    if len(tied := table[table.duplicated(["old_code", "group", "rank"])].drop_duplicates(["old_code", "group"])):
        named = listing((f"{row.old_code} in group {row.group:g}" for row in tied.itertuples()), 5)
        rule = "alphabetical order" if "new_code" in order else "the order of the rows"
        result.notes.append(f"No rank parts the candidates for {named}, so they are taken in {rule}.")
    return table.groupby(["old_code", "group"]).new_code.agg(list).to_dict()


def _patches(parameters: Parameters, inputs: Inputs, organic: Shapes, result: Result) -> tuple[Shapes, np.ndarray]:
    raster, grid = inputs.raster(parameters.groups), inputs.grid(parameters.groups)
    if not raster.version.content.is_categorical:
        raise BisError(f"'{parameters.groups}' does not hold classes. Name a soil_groups job's layer 'group'.")
    progress.report("Tracing the soil groups")
    window = grid.whole.padded(_MARGIN)
    cells, grid = raster.on(grid).read(window), grid.part(window)
    if np.isnan(cells).all():
        raise BisError(f"'{parameters.groups}' has no cell with a soil group. Check the job or file that it came from.")
    filled = filled_outwards(cells, _MARGIN)
    if borrowed := np.sum(polygon_of(organic, grid.centres(*np.nonzero(np.isnan(cells) & ~np.isnan(filled)))) >= 0):
        result.notes.append(
            f"About {amount(borrowed * grid.cell_area / 1e4, 'ha')} without a soil group took that of a cell at most "
            f"{_MARGIN} cells away."
        )
    patches, groups = coverage.smooth_patches(filled, grid)
    keeper = coverage.merge_small(patches, groups.tolist(), [0] * len(groups), parameters.smallest_group_ha * 1e4)
    return coverage.dissolved(patches, keeper)[0], groups[np.unique(keeper)]


def _tell_what_stays(rows: pd.DataFrame, is_organic: Mask, parameters: Parameters, result: Result) -> None:
    if rows.group.isna().all():
        raise BisError(
            f"'{parameters.groups}' has no soil group in any polygon of '{parameters.map}' that is to be updated. "
            "Check the extent and CRS of each."
        )
    for stays, reason in (
        (~is_organic, "the translation does not have their code"),
        (is_organic & rows.group.isna(), "no soil group was mapped there"),
    ):
        areas = rows.area_ha[stays].groupby(rows.old_code.fillna("no code")).sum().sort_values(ascending=False)
        if areas.sum() >= 0.005:
            result.notes.append(f"{amount(areas.sum(), 'ha')} stay as they are, as {reason}: {listing(areas.index)}.")


def _choose_codes(
    rows: pd.DataFrame,
    faces: Shapes,
    old: pd.DataFrame,
    candidates: dict[tuple[str, float], list[str]],
    parameters: Parameters,
) -> None:
    """The best-ranked candidate among the old codes nearby, or else the first."""
    own = np.flatnonzero(rows.group.notna())
    keys = list(zip(rows.old_code.iloc[own], rows.group.iloc[own], strict=True))
    if lacking := sorted(set(keys) - candidates.keys()):
        raise BisError(
            f"The translation has no row for {listing(f'{code} in group {group:g}' for code, group in lacking)}. "
            "Add them, and load it again."
        )
    face, polygon = shapely.STRtree(old.geometry.to_numpy()).query(faces[own], "dwithin", parameters.radius)
    nearby = old.map_unit.iloc[polygon].groupby(face).agg(set)
    chosen = []
    for number, (code, group) in enumerate(keys):
        found = [each for each in candidates[code, group] if each in nearby[number]]
        near = f"the likeliest candidate within {parameters.radius:g} m"
        why = near if found else "the first candidate, as none lies nearby"
        chosen.append(((found or candidates[code, group])[0], f"{code} in group {group:g}: {why}"))
    rows["code"] = rows.old_code
    if chosen:
        rows.loc[own, ["code", "reason"]] = chosen


def _described(parts: pd.DataFrame, keeper: pd.Series) -> dict[str, object]:
    merged = parts.area_ha[parts.code.notna() & (parts.code != keeper.code)].sum()
    reason = keeper.reason + (f"; {merged:.2f} ha of small polygons merged in" if merged >= 0.005 else "")
    codes = {"map_unit": keeper.code, "group": keeper.group, "old_code": keeper.old_code}
    return codes | {"reason": reason, "area_ha": parts.area_ha.sum()}


def _override(new: pd.DataFrame, overrides: pd.DataFrame, result: Result) -> None:
    for number, rows in overrides.groupby(polygon_of(new.geometry.to_numpy(), positions(overrides))):
        if number < 0:
            result.notes.append(f"{counted(len(rows), 'override')} lie outside the map, and have no effect.")
        elif rows.code.nunique() > 1:
            raise BisError(
                f"Overrides with the codes {listing(rows.code)} now fall in one polygon, near "
                f"({rows.x.iloc[0]:.0f}, {rows.y.iloc[0]:.0f}). Remove one with `bis override`."
            )
        else:
            reason = f"set by a surveyor in place of {new.map_unit[number]}: {rows.reason.iloc[0] or 'no reason given'}"
            new.loc[number, ["map_unit", "reason"]] = rows.code.iloc[0], reason
