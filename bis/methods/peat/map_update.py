"""Update a polygon soil map from a raster of soil groups (Kempen et al. 2015, 2.7)."""

import numpy as np
import pandas as pd
import shapely

from bis import progress
from bis.errors import BisError, counted, listing
from bis.messages import Note, Option, WithCommand
from bis.methods.base.observed_values import positions
from bis.methods.base.parameters import Keys, NotNegative, Product
from bis.methods.base.polygons import polygon_of, refuse_overlaps
from bis.methods.base.result import Result, amount
from bis.soil.subjects import Subject
from bis.stats.arrays import Floats, Integers
from bis.stats.geometry import coverage
from bis.stats.geometry.coverage import Shapes
from bis.stats.geometry.terrain_attributes import filled_outwards
from bis.store.jobs.inputs import Inputs
from bis.store.products.tabular import Tabular

_MARGIN = 2  # cells by which the groups are carried outwards, as a polygon's edge cuts through empty cells
_LEAST_SHOWN_HA = 0.005  # a smaller area would be written as 0.00 ha
_Candidates = dict[tuple[str, float], list[str]]
"""For an old code and a soil group, the new codes, the likeliest first."""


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
    result, old_map = Result(), inputs.table(parameters.map, "map").frame
    refuse_overlaps(old_map, parameters.map)
    candidates = _read_candidates(inputs, parameters.translation, result)
    is_organic = old_map.map_unit.isin({old_code for old_code, _ in candidates}).to_numpy()
    if not is_organic.any():
        raise BisError(
            f"No map unit of '{parameters.map}' is an old_code of the translation.",
            "Load the map with " + Option("map_unit") + ".",
        )
    patches, patch_groups = _group_patches(parameters, inputs, old_map.geometry.to_numpy()[is_organic], result)
    parts = _overlay(old_map.assign(is_organic=is_organic), patches, patch_groups)
    if parts.group.isna().all():
        raise BisError(
            f"'{parameters.groups}' has no soil group in any polygon of '{parameters.map}' that is to be updated.",
            "Check the extent and CRS of each.",
        )
    _note_what_stays(parts, result)
    parts = _with_codes(parts, old_map, candidates, parameters.radius)
    new_map, parts_by_polygon = _merged(parts, parameters.smallest_polygon_ha)
    _override(new_map, inputs.overrides(), result)
    polygon_of_part = np.empty(len(parts), int)
    for polygon, members in enumerate(parts_by_polygon):
        polygon_of_part[members] = polygon
    parts["new_code"] = new_map.map_unit.to_numpy()[polygon_of_part]

    is_small = (new_map.area_ha < parameters.smallest_polygon_ha) & new_map.group.notna()
    if is_small.any():
        result.notes.append(
            Note(
                f"{counted(is_small.sum(), 'polygon')} stay under {parameters.smallest_polygon_ha:g} ha, having no "
                "updated neighbour to join."
            )
        )
    changes = parts.groupby(["old_code", "new_code"], as_index=False, dropna=False)[["area_ha"]].sum()
    result.tables["map"] = Tabular(new_map, "Updated soil map", "map", subject=Subject("soil_code"))
    result.tables["changes"] = Tabular(changes, "Areas that moved between codes", subject=Subject("soil_code"))
    area_ha = new_map.area_ha.sum()
    changed_ha = parts.area_ha[parts.new_code.notna() & (parts.old_code != parts.new_code)].sum()
    result.metrics |= {"polygons": len(new_map), "area_ha": area_ha, "changed_ha": changed_ha}
    result.summary.append(
        f"The new map has {counted(len(new_map), 'polygon')} on {amount(area_ha, 'ha')}. The code changed on "
        f"{amount(changed_ha, 'ha')}."
    )
    return result


def _read_candidates(inputs: Inputs, translation: str, result: Result) -> _Candidates:
    table = inputs.table(translation).frame
    if not {"old_code", "group", "new_code"} <= set(table.columns):
        raise BisError(
            f"'{translation}' needs the columns old_code, group, new_code and optionally rank.",
            f"It has {listing(table.columns)}.",
        )
    has_ranks = "rank" in table
    table = table.assign(
        group=pd.to_numeric(table.group, "coerce"), rank=pd.to_numeric(table["rank"], "coerce") if has_ranks else 1
    )
    is_faulty = table[["old_code", "group", "new_code", "rank"]].isna().any(axis=1)
    if is_faulty.any():
        raise BisError(
            f"Row {listing(table.index[is_faulty] + 1)} of '{translation}' lacks a code, or a number for its group or "
            "rank.",
            "Correct the table.",
        )
    if has_ranks:
        table = table.sort_values(["rank", "new_code"], kind="stable")
    table = table.drop_duplicates(["old_code", "group", "new_code"])
    ties = table[table.duplicated(["old_code", "group", "rank"])].drop_duplicates(["old_code", "group"])
    if len(ties):
        cases = listing(map(_in_group, ties.old_code, ties.group), 5)
        order = "alphabetical order" if has_ranks else "the order of the rows"
        result.notes.append(Note(f"No rank parts the candidates for {cases}, so they are taken in {order}."))
    candidates: _Candidates = {}
    for old_code, group, new_code in zip(table.old_code, table.group, table.new_code, strict=True):
        candidates.setdefault((old_code, group), []).append(new_code)
    return candidates


def _in_group(old_code: str, group: float) -> str:
    return f"{old_code} in group {group:g}"


def _group_patches(parameters: Parameters, inputs: Inputs, organic: Shapes, result: Result) -> tuple[Shapes, Floats]:
    """The raster of soil groups as smooth patches, of which the small ones are merged, and the group of each."""
    raster, grid = inputs.raster(parameters.groups), inputs.grid(parameters.groups)
    if not raster.version.content.is_categorical:
        raise BisError(f"'{parameters.groups}' does not hold classes.", "Name a soil_groups job's layer 'group'.")
    progress.report("Tracing the soil groups")
    window = grid.whole.padded(_MARGIN)
    cells = raster.on(grid).read(window)
    padded_grid = grid.part(window)
    if np.isnan(cells).all():
        raise BisError(
            f"'{parameters.groups}' has no cell with a soil group.", "Check the job or file that it came from."
        )
    filled = filled_outwards(cells, _MARGIN)
    filled_xy = padded_grid.centres(*np.nonzero(np.isnan(cells) & ~np.isnan(filled)))
    if filled_count := np.sum(polygon_of(organic, filled_xy) >= 0):
        filled_area = amount(filled_count * grid.cell_area / 1e4, "ha")
        result.notes.append(
            Note(f"About {filled_area} without a soil group took that of a cell at most {_MARGIN} cells away.")
        )
    patches, groups = coverage.smooth_patches(filled, padded_grid)
    joins = coverage.merge_small(patches, groups.tolist(), [0] * len(groups), parameters.smallest_group_ha * 1e4)
    return coverage.dissolved(patches, joins)[0], groups[np.unique(joins)]


def _overlay(old_map: pd.DataFrame, patches: Shapes, patch_groups: Floats) -> pd.DataFrame:
    """The parts into which the patches cut the old polygons. Only the parts of an organic soil get a `group`."""
    progress.report("Overlaying")
    old_shapes = old_map.geometry.to_numpy()
    faces = coverage.faces_of(shapely.boundary(np.concatenate([old_shapes, patches])))
    inner_points = shapely.point_on_surface(faces)
    old_polygon = coverage.holder_of(old_shapes, inner_points)
    is_on_map = old_polygon >= 0
    faces, old_polygon = faces[is_on_map], old_polygon[is_on_map]
    patch = coverage.holder_of(patches, inner_points[is_on_map])
    is_organic = old_map.is_organic.to_numpy()[old_polygon]
    return pd.DataFrame(
        {
            "old_polygon": old_polygon,
            "old_code": old_map.map_unit.to_numpy()[old_polygon],
            "is_organic": is_organic,
            "group": np.where(is_organic & (patch >= 0), patch_groups[patch], np.nan),
            "area_ha": shapely.area(faces) / 1e4,
            "geometry": faces,
        }
    )


def _note_what_stays(parts: pd.DataFrame, result: Result) -> None:
    staying_by_reason = {
        "the translation does not have their code": parts[~parts.is_organic],
        "no soil group was mapped there": parts[parts.is_organic & parts.group.isna()],
    }
    for reason, staying in staying_by_reason.items():
        ha_by_code = staying.area_ha.groupby(staying.old_code.fillna("no code")).sum().sort_values(ascending=False)
        if ha_by_code.sum() >= _LEAST_SHOWN_HA:
            area = amount(ha_by_code.sum(), "ha")
            result.notes.append(Note(f"{area} stay as they are, as {reason}: {listing(ha_by_code.index)}."))


def _with_codes(parts: pd.DataFrame, old_map: pd.DataFrame, candidates: _Candidates, radius_m: float) -> pd.DataFrame:
    """Give each part a `code` and a `reason`: the best candidate among the old codes nearby, or else the first."""
    updated = parts[parts.group.notna()]
    cases = list(zip(updated.old_code, updated.group, strict=True))
    if untranslated := sorted(set(cases) - candidates.keys()):
        raise BisError(
            f"The translation has no row for {listing(_in_group(*case) for case in untranslated)}.",
            "Add them, and load it again.",
        )
    part, polygon = shapely.STRtree(old_map.geometry.to_numpy()).query(updated.geometry.to_numpy(), "dwithin", radius_m)
    codes_nearby = old_map.map_unit.iloc[polygon].groupby(part).agg(set)
    codes, reasons = [], []
    for number, case in enumerate(cases):
        nearby = [code for code in candidates[case] if code in codes_nearby[number]]
        if nearby:
            codes.append(nearby[0])
            reasons.append(f"{_in_group(*case)}: the likeliest candidate within {radius_m:g} m")
        else:
            codes.append(candidates[case][0])
            reasons.append(f"{_in_group(*case)}: the first candidate, as none lies nearby")

    why_kept = np.where(
        parts.is_organic, "kept, as no soil group was mapped here", "kept, as it lies outside the organic soils"
    )
    parts = parts.assign(code=parts.old_code, reason=why_kept)
    parts.loc[updated.index, "code"] = codes
    parts.loc[updated.index, "reason"] = reasons
    return parts


def _merged(parts: pd.DataFrame, smallest_ha: float) -> tuple[pd.DataFrame, list[Integers]]:
    """The new polygons, and the parts of each. Small updated parts join a neighbour; the others their old polygon."""
    faces, is_updated = parts.geometry.to_numpy(), parts.group.notna().to_numpy()
    labels = [None if np.isnan(group) else (code, group) for code, group in zip(parts.code, parts.group, strict=True)]
    joins = coverage.merge_small(faces, labels, parts.group.tolist(), smallest_ha * 1e4)
    polygon_numbers = np.where(is_updated, joins, len(parts) + parts.old_polygon.to_numpy())
    shapes, parts_by_polygon = coverage.dissolved(faces, polygon_numbers)
    attributes = [_attributes(parts.iloc[members], parts.iloc[int(joins[members[0]])]) for members in parts_by_polygon]
    new_map = pd.DataFrame(attributes).assign(geometry=shapes)
    new_map.insert(0, "id", (new_map.index + 1).astype("str"))
    return new_map, parts_by_polygon


def _attributes(parts: pd.DataFrame, main_part: pd.Series) -> dict[str, object]:
    """A new polygon's attributes. It has the code of the part that the others joined."""
    merged_ha = parts.area_ha[parts.code.notna() & (parts.code != main_part.code)].sum()
    reason = main_part.reason
    if merged_ha >= _LEAST_SHOWN_HA:
        reason += f"; {merged_ha:.2f} ha of small polygons merged in"
    codes = {"map_unit": main_part.code, "group": main_part.group, "old_code": main_part.old_code}
    return codes | {"reason": reason, "area_ha": parts.area_ha.sum()}


def _override(new_map: pd.DataFrame, overrides: pd.DataFrame, result: Result) -> None:
    """Give each polygon in which a surveyor has set a code that code."""
    polygon_of_override = polygon_of(new_map.geometry.to_numpy(), positions(overrides))
    for polygon in np.unique(polygon_of_override).tolist():
        inside = overrides[polygon_of_override == polygon]
        first = inside.iloc[0]
        if polygon < 0:
            result.notes.append(Note(f"{counted(len(inside), 'override')} lie outside the map, and have no effect."))
        elif inside.code.nunique() > 1:
            raise BisError(
                f"Overrides with the codes {listing(inside.code)} now fall in one polygon, near "
                f"({first.x:.0f}, {first.y:.0f}).",
                "Remove one " + WithCommand("override") + ".",
            )
        else:
            reason = f"set by a surveyor in place of {new_map.map_unit[polygon]}: {first.reason or 'no reason given'}"
            new_map.loc[polygon, "map_unit"] = first.code
            new_map.loc[polygon, "reason"] = reason
