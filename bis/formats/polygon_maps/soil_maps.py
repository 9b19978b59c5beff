"""Polygon maps, with their map units, the components of those, and typical values."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from bis.errors import BisError, counted, listing
from bis.formats.gis.datums import datum_shift
from bis.formats.gis.positions import chosen_crs, in_area, refuse_degrees, reproject
from bis.formats.polygon_maps.overlaps import repeats, without_overlaps
from bis.formats.read_options import ReadOptions
from bis.formats.sheets.batches import column_batch
from bis.formats.sheets.layer_depths import read_depths
from bis.formats.tables.columns import Columns, known_property, split_column, split_pair
from bis.formats.tables.faults import Ledger
from bis.formats.tables.quantities import notes_on_units, read_quantity
from bis.formats.tables.table import Table
from bis.formats.tables.table_files import read_table
from bis.formats.tables.vector import read_layer
from bis.soil.properties import Property


@dataclass(frozen=True)
class MapOptions(ReadOptions):
    """The options of `bis load map`. A table is FILE, or FILE#LAYER, or #LAYER in the map's own file."""

    id: str | None = None
    map_unit: str | None = None
    value: tuple[str, ...] = ()
    label: tuple[str, ...] = ()
    crs: str | None = None
    anywhere: bool = False
    overlaps: str | None = None
    components: str | None = None
    code: str | None = None
    rank: str | None = None
    share: str | None = None
    legend: str | None = None
    legend_code: str | None = None
    legend_name: str | None = None
    layers: str | None = None
    profile: str | None = None
    top: str | None = None
    bottom: str | None = None
    depth_unit: str | None = None
    typical: tuple[str, ...] = ()


@dataclass
class SoilMap:
    """Polygons (id, map_unit, values, labels, geometry), each map unit's components, and each code's typical values."""

    polygons: pd.DataFrame
    units: dict[str, str]
    components: pd.DataFrame = field(default_factory=pd.DataFrame)
    typical: pd.DataFrame = field(default_factory=pd.DataFrame)
    files: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def polygonal(shapes: Any) -> Any:
    """Valid geometries, with only their parts that have an area."""
    return shapely.make_valid(shapes, method="structure", keep_collapsed=False)


def read_map(path: Path, options: MapOptions, properties: dict[str, Property], srid: int) -> SoilMap:
    """Read a map into the CRS `srid`. Invalid polygons are repaired, and a note gives the change in area."""
    table, shapes = read_layer(path, options.sheet, "Polygon", encoding=options.encoding)
    if shapes is None:
        raise BisError(f"The layer of {path.name} has no geometry. Choose one with polygons, with --layer.")
    reader = Columns(Ledger([table]), 0, options)
    id_column = _optional(table, options.id, "id")
    ids = pd.Series(table.rows).astype("str") if id_column is None else reader.text(id_column)
    polygons = pd.DataFrame({"id": ids})
    polygons["map_unit"] = reader.text(_optional(table, options.map_unit, "map_unit"))
    soil_map = SoilMap(polygons, {}, files=[path], notes=table.notes)
    for name, values, unit in typical_values(reader, options.value, "--value", properties):
        polygons[name], soil_map.units[name] = values, unit
    for name, title in (split_pair(text, "--label", "NAME=COLUMN") for text in options.label):
        if name in (*polygons.columns, "geometry", "x", "y"):
            raise BisError(f"A map's label cannot be named '{name}'. Choose another name.")
        polygons[name] = reader.text(table.column(title))
    polygons["geometry"] = _placed(reader, shapes, options, srid, soil_map)
    polygons = soil_map.polygons = _counted_once(reader, polygons, id_column, options)
    soil_map.notes += notes_on_units(reader.taken)
    if options.components:
        _add_components(soil_map, path, options)
    elif polygons.map_unit.notna().any():
        codes = polygons.map_unit.dropna().drop_duplicates().sort_values()
        soil_map.components = pd.DataFrame({"map_unit": codes, "rank": 1, "code": codes, "share": 1.0})
    if options.legend:
        _add_legend(soil_map, path, options, properties)
    elif options.layers or options.typical:
        raise BisError("Typical values belong to the codes of a legend. Name its table with --legend.")
    return soil_map


def _counted_once(reader: Columns, polygons: pd.DataFrame, id_column: int | None, options: MapOptions) -> pd.DataFrame:
    """Remove repeats and overlaps from the polygons. If there have been faults so far, the load is refused here.

    Named areas without a map unit or a value, such as a farm and its fields, may overlap, because each is reported
    separately.
    """
    notes, has_units = reader.table.notes, polygons.map_unit.notna().any()
    are_areas = id_column is not None and not (has_units or options.value or options.components)
    id_has_meaning = are_areas or (options.components and not options.map_unit)
    content = polygons.drop(columns=["geometry"] if id_has_meaning else ["geometry", "id"])
    is_repeat = repeats(polygons, content, notes)
    if id_column is not None:
        reader.require(id_column, "the id")
        ids = polygons.id.mask(is_repeat)
        message = "is the id of an earlier polygon too. Give each its own, or name another column with --id"
        reader.blame_cells((ids.duplicated() & ids.notna()).to_numpy(), id_column, message)
    reader.ledger.refuse_if_any()
    rule = options.overlaps or ("keep" if are_areas else None)
    return without_overlaps(reader.table.name, polygons[~is_repeat], content[~is_repeat], rule, notes)


def read_outline(path: Path, srid: int) -> str:
    """All the polygons of a file as one, in well-known text."""
    polygons = read_map(path, MapOptions(overlaps="keep"), {}, srid).polygons
    return str(shapely.union_all(polygons.geometry.to_numpy()).wkt)


def typical_values(
    reader: Columns, texts: Sequence[str], option: str, properties: dict[str, Property]
) -> list[tuple[str, Any, str]]:
    """Read the columns that options of the form PROPERTY=COLUMN[:UNIT] name, as (property, values, unit).

    The values are converted to the property's unit. A range or a limit is a fault.
    """
    found = []
    for name, text in (split_pair(each, option, "PROPERTY=COLUMN[:UNIT]") for each in texts):
        measured, (title, unit) = known_property(name, properties), split_column(text, [reader.table])
        column = reader.table.column(title)
        low, high = read_quantity(reader, column_batch(reader.table, column, measured, unit, option).quantity)
        reader.blame_cells(low < high, column, "is a range or a limit. Give one typical value")
        found.append((name, low, measured.unit))
    return found


def _placed(reader: Columns, shapes: Any, options: MapOptions, srid: int, soil_map: SoilMap) -> Any:
    name = reader.table.name
    crs, boxes = chosen_crs(name, options.crs, reader.table.crs, srid, soil_map.notes), shapely.bounds(shapes)
    if not np.isnan(boxes).all():
        refuse_degrees(name, shapely.total_bounds(shapes), crs, float(np.nanmedian(boxes[:, 2] - boxes[:, 0])) / 3)
    soil_map.notes += datum_shift(boxes[:, :2], crs, srid)[1]
    shapes = shapely.transform(shapes, lambda xy: reproject(xy, crs, srid))
    boxes, flat = shapely.bounds(shapes), shapely.get_dimensions(shapes) < 2
    is_placed = np.isfinite(boxes).all(axis=1) & (options.anywhere | in_area(boxes[:, :2], srid))
    lost = ~flat & ~shapely.is_empty(shapes) & ~is_placed
    problem = f"the polygon lies outside the area of EPSG:{srid}, or has x and y swapped"
    reader.blame(lost, None, f"{problem}. Give its --crs, or add --anywhere")
    invalid = ~flat & ~lost & (~shapely.is_valid(shapes) | (shapely.get_type_id(shapes) == 7))
    if invalid.any():
        before = shapely.area(shapes[invalid]).sum() / 1e4
        parts = [shapely.get_parts(shapely.get_parts(each)) for each in polygonal(shapes[invalid])]
        shapes[invalid] = [shapely.union_all(each[shapely.get_dimensions(each) == 2]) for each in parts]
        after = shapely.area(shapes[invalid]).sum() / 1e4
        soil_map.notes.append(
            f"Repaired {counted(invalid.sum(), 'invalid polygon')} ({listing(soil_map.polygons.id[invalid])}): "
            f"their area went from {before:,.4f} to {after:,.4f} ha ({after - before:+,.4f})."
        )
    reader.blame(~lost & ~(shapely.area(shapes) > 0), None, "the feature is not a polygon with an area. Remove it")
    return shapes


def _companion(
    soil_map: SoilMap, path: Path, reference: str, options: MapOptions, wanted: Sequence[str | None]
) -> Columns:
    file, _, layer = (reference, "", "") if Path(reference).exists() else reference.partition("#")
    source = Path(file) if file else path
    soil_map.files += [] if source in soil_map.files else [source]
    reading = ReadOptions(
        sheet=layer or None, encoding=options.encoding, separator=options.separator, decimal=options.decimal
    )
    table = read_table(source, reading, [name for name in wanted if name])
    soil_map.notes += table.notes
    table.notes = soil_map.notes
    return Columns(Ledger([table]), 0, options)


def _optional(table: Table, given: str | None, obvious: str) -> int | None:
    return table.column(given) if given else table.find(obvious)


def _add_components(soil_map: SoilMap, path: Path, options: MapOptions) -> None:
    """Read the components of the map units. Without --map-unit the rows name polygons, whose codes name the unit."""
    polygons, key = soil_map.polygons, options.map_unit or options.id or "id"
    reader = _companion(soil_map, path, options.components or "", options, [key, options.code])
    table = reader.table
    owner, code = table.column(key), table.column(options.code or "code")
    reader.require(owner, "the key")
    reader.require(code, "the code")
    rows = pd.DataFrame({"owner": reader.text(owner), "code": reader.text(code)})
    for role in ("rank", "share"):
        rows[role] = reader.numbers(_optional(table, getattr(options, role), role), "%")
    reader.blame((rows.share < 0).to_numpy(), None, "the share is negative. Correct it")
    reader.ledger.refuse_if_any()
    rows["share"] /= rows.groupby("owner").share.transform("sum")
    rows = rows.sort_values(["owner", "rank", "share"], ascending=[True, True, False], kind="stable")
    rows["rank"] = rows.groupby("owner").cumcount() + 1
    rows["map_unit"] = rows.owner
    if not options.map_unit:
        names = rows.groupby("owner").code.agg("/".join)
        polygons["map_unit"], rows["map_unit"] = polygons.id.map(names), rows.owner.map(names)
    rows = rows[rows.map_unit.isin(polygons.map_unit)]
    soil_map.components = rows.groupby(["map_unit", "rank", "code"], as_index=False).share.mean()
    if (bare := ~polygons.map_unit.isin(rows.map_unit)).any():
        ids = listing(polygons.id[bare], 5)
        soil_map.notes.append(f"Warning: {table.name} has no components for the polygons {ids}.")


def _add_legend(soil_map: SoilMap, path: Path, options: MapOptions, properties: dict[str, Property]) -> None:
    wanted = [options.legend_code or "code", options.legend_name, options.profile]
    reader = _companion(soil_map, path, options.legend or "", options, wanted)
    table = reader.table
    legend = pd.DataFrame({"code": reader.text(table.column(options.legend_code or "code"))})
    legend["profile"] = reader.text(table.column(options.profile)) if options.profile else legend.code
    names = reader.text(_optional(table, options.legend_name, "name")).groupby(legend.code).first()
    if len(soil_map.components):
        soil_map.components["name"] = soil_map.components.code.map(names)
        if absent := sorted(set(soil_map.components.code) - set(legend.code)):
            soil_map.notes.append(f"Warning: the legend lacks the codes {listing(absent)}.")
    rows = legend
    if options.layers:
        reader.ledger.refuse_if_any()
        key = options.profile or options.legend_code or "code"
        reader = _companion(soil_map, path, options.layers, options, [key, options.top, options.bottom])
        rows = pd.DataFrame({"profile": reader.text(reader.table.column(key))})
        roles = {role: reader.table.column(getattr(options, role) or role) for role in ("top", "bottom")}
        rows["top_cm"], rows["bottom_cm"] = read_depths(reader, roles, options.depth_unit, profiles=False)
        reader.blame((rows.bottom_cm == rows.top_cm).to_numpy(), None, "the bottom is not below the top. Correct it")
    found = typical_values(reader, options.typical, "--typical", properties)
    parts = [rows.assign(property=name, value=values, unit=unit) for name, values, unit in found]
    reader.ledger.refuse_if_any()
    soil_map.notes += notes_on_units(reader.taken)
    if parts:
        typical = pd.concat(parts).dropna(subset="value")
        typical = legend.drop_duplicates().merge(typical, on="profile") if options.layers else typical
        soil_map.typical = typical.sort_values(list(typical.columns), ignore_index=True)
