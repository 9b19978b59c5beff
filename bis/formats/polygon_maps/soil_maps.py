"""Polygon maps, with their map units, the components of those, and typical values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from bis.errors import BisError, counted, listing
from bis.formats.gis.datums import datum_shift
from bis.formats.gis.positions import chosen_crs, in_area, refuse_degrees, reproject
from bis.formats.polygon_maps.map_options import MapOptions
from bis.formats.polygon_maps.overlaps import M2_PER_HA, repeats, without_overlaps
from bis.formats.polygon_maps.typical_percentiles import named_percentiles, percentiles_beside
from bis.formats.read_options import ReadOptions
from bis.formats.sheets.batches import column_batch
from bis.formats.sheets.layer_depths import read_depths
from bis.formats.tables.columns import Columns, known_property, split_column, split_pair
from bis.formats.tables.faults import Ledger
from bis.formats.tables.quantities import notes_on_units, read_quantity
from bis.formats.tables.table import Table
from bis.formats.tables.table_files import read_table
from bis.formats.tables.vector import read_layer
from bis.messages import AddOption, Note, Option
from bis.soil.properties import Property
from bis.stats.arrays import Floats, Mask


class PropertyColumn(NamedTuple):
    """A column with one value of a property in each row, in the property's unit."""

    name: str
    values: Floats
    unit: str


@dataclass
class SoilMap:
    """Polygons (id, map_unit, values, labels, geometry), each map unit's components, and each code's typical values."""

    polygons: pd.DataFrame
    units: dict[str, str]
    components: pd.DataFrame = field(default_factory=pd.DataFrame)
    typical: pd.DataFrame = field(default_factory=pd.DataFrame)
    files: list[Path] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)


def polygonal(shapes: Any) -> Any:
    """Valid geometries, with only their parts that have an area."""
    return shapely.make_valid(shapes, method="structure", keep_collapsed=False)


def read_map(path: Path, options: MapOptions, properties: dict[str, Property], srid: int) -> SoilMap:
    """Read a map into the CRS `srid`. Invalid polygons are repaired, and a note gives the change in area."""
    table, shapes = read_layer(path, options.sheet, "Polygon", encoding=options.encoding)
    if shapes is None:
        raise BisError(
            f"The layer of {path.name} has no geometry.", "Choose one with polygons, with " + Option("layer") + "."
        )
    reader = Columns(Ledger([table]), 0, options)
    id_column = _optional(table, options.id, "id")
    ids = pd.Series(table.rows).astype("str") if id_column is None else reader.text(id_column)
    polygons = pd.DataFrame({"id": ids})
    polygons["map_unit"] = reader.text(_optional(table, options.map_unit, "map_unit"))
    soil_map = SoilMap(polygons, {}, files=[path], notes=table.notes)
    for name, values, unit in typical_values(reader, options.value, "value", properties):
        polygons[name], soil_map.units[name] = values, unit
    for name, title in (split_pair(text, "label", "NAME=COLUMN") for text in options.label):
        if name in (*polygons.columns, "geometry", "x", "y"):
            raise BisError(f"A map's label cannot be named '{name}'.", "Choose another name.")
        polygons[name] = reader.text(table.column(title))
    if "name" not in polygons and (name_column := _optional(table, None, "name")) is not None:
        polygons["name"] = reader.text(name_column)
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
    elif options.layers or options.typical or options.percentile:
        raise BisError(
            "Typical values belong to the codes of a legend.", "Name its table with " + Option("legend") + "."
        )
    return soil_map


def _counted_once(reader: Columns, polygons: pd.DataFrame, id_column: int | None, options: MapOptions) -> pd.DataFrame:
    """Remove repeats and overlaps from the polygons. If there have been faults so far, the load is refused here.

    Named areas without a map unit or a value, such as a farm and its fields, may overlap, because each is reported
    separately.
    """
    notes = reader.table.notes
    has_units = polygons.map_unit.notna().any()
    are_areas = id_column is not None and not (has_units or options.value or options.components)
    id_has_meaning = are_areas or (options.components and not options.map_unit)
    content = polygons.drop(columns=["geometry"] if id_has_meaning else ["geometry", "id"])
    is_repeat = repeats(polygons, content, notes)
    if id_column is not None:
        reader.require(id_column, "the id")
        ids = polygons.id.mask(is_repeat)
        is_taken = (ids.duplicated() & ids.notna()).to_numpy()
        remedy = "Give each its own, or name another column with " + Option("id") + "."
        reader.blame_cells(is_taken, id_column, "is the id of an earlier polygon too.", remedy)
    reader.ledger.refuse_if_any()
    rule = options.overlaps or ("keep" if are_areas else None)
    return without_overlaps(reader.table.name, polygons[~is_repeat], content[~is_repeat], rule, notes)


def read_outline(path: Path, srid: int) -> str:
    """All the polygons of a file as one, in well-known text."""
    polygons = read_map(path, MapOptions(overlaps="keep"), {}, srid).polygons
    return str(shapely.union_all(polygons.geometry.to_numpy()).wkt)


def typical_values(
    reader: Columns, pairs: Sequence[str], option: str, properties: dict[str, Property]
) -> list[PropertyColumn]:
    """Read the columns that an option names in `pairs` of the form PROPERTY=COLUMN[:UNIT].

    The values are converted to the property's unit. A range or a censored value is a fault.
    """
    columns = []
    for pair in pairs:
        name, title_and_unit = split_pair(pair, option, "PROPERTY=COLUMN[:UNIT]")
        measured = known_property(name, properties)
        title, unit = split_column(title_and_unit, [reader.table])
        column = reader.table.column(title)
        low, high = read_quantity(reader, column_batch(reader.table, column, measured, unit, option).quantity)
        reader.blame_cells(low < high, column, "is a range or a limit.", "Give one typical value.")
        columns.append(PropertyColumn(name, low, measured.unit))
    return columns


def _placed(reader: Columns, shapes: Any, options: MapOptions, srid: int, soil_map: SoilMap) -> Any:
    """The shapes in the database's CRS, repaired. Those that lie elsewhere or have no area are faults."""
    name = reader.table.name
    crs = chosen_crs(name, options.crs, reader.table.crs, srid, soil_map.notes)
    boxes = shapely.bounds(shapes)
    if not np.isnan(boxes).all():
        usual_width = float(np.nanmedian(boxes[:, 2] - boxes[:, 0]))
        refuse_degrees(name, shapely.total_bounds(shapes), crs, usual_width / 3)
    soil_map.notes += datum_shift(boxes[:, :2], crs, srid)[1]
    shapes = shapely.transform(shapes, lambda xy: reproject(xy, crs, srid))
    boxes = shapely.bounds(shapes)
    is_surface = shapely.get_dimensions(shapes) == 2
    is_placed = np.isfinite(boxes).all(axis=1) & (options.anywhere | in_area(boxes[:, :2], srid))
    is_lost = is_surface & ~shapely.is_empty(shapes) & ~is_placed
    remedy = "Give its " + Option("crs") + ", or " + AddOption("anywhere", True) + "."
    reader.blame(is_lost, None, f"the polygon lies outside the area of EPSG:{srid}, or has x and y swapped.", remedy)
    is_collection = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    is_invalid = is_surface & ~is_lost & (~shapely.is_valid(shapes) | is_collection)
    if is_invalid.any():
        soil_map.notes.append(_repair(shapes, is_invalid, soil_map.polygons.id))
    has_area = shapely.area(shapes) > 0
    reader.blame(~is_lost & ~has_area, None, "the feature is not a polygon with an area.", "Remove it.")
    return shapes


def _repair(shapes: Any, is_invalid: Mask, ids: pd.Series) -> Note:
    """Repair shapes in place, and say how that changed their area."""
    before_ha = shapely.area(shapes[is_invalid]).sum() / M2_PER_HA
    for index in np.flatnonzero(is_invalid):
        parts = shapely.get_parts(shapely.get_parts(polygonal(shapes[index])))  # a collection may hold multipolygons
        shapes[index] = shapely.union_all(parts[shapely.get_dimensions(parts) == 2])
    after_ha = shapely.area(shapes[is_invalid]).sum() / M2_PER_HA
    return Note(
        f"Repaired {counted(is_invalid.sum(), 'invalid polygon')} ({listing(ids[is_invalid])}): "
        f"their area went from {before_ha:,.4f} to {after_ha:,.4f} ha ({after_ha - before_ha:+,.4f})."
    )


def companion_table(
    path: Path, reference: str, options: MapOptions, wanted: Sequence[str | None]
) -> tuple[Path, Table]:
    """A table that goes with the map at `path`, and the file that it is in."""
    file, _, layer = reference.partition("#")
    if Path(reference).exists():  # a file may have a # in its name
        file, layer = reference, ""
    source = Path(file) if file else path
    reading = ReadOptions(
        sheet=layer or None, encoding=options.encoding, separator=options.separator, decimal=options.decimal
    )
    return source, read_table(source, reading, [name for name in wanted if name])


def _companion(
    soil_map: SoilMap, path: Path, reference: str, options: MapOptions, wanted: Sequence[str | None]
) -> Columns:
    """Open a table that goes with the map. Its file and its notes become the map's."""
    source, table = companion_table(path, reference, options, wanted)
    if source not in soil_map.files:
        soil_map.files.append(source)
    soil_map.notes += table.notes
    table.notes = soil_map.notes
    return Columns(Ledger([table]), 0, options)


def _optional(table: Table, named: str | None, obvious: str) -> int | None:
    return table.column(named) if named else table.find(obvious)


def _add_components(soil_map: SoilMap, path: Path, options: MapOptions) -> None:
    """Read the components of the map units. Without `map_unit` the rows name polygons, whose codes name the unit."""
    polygons = soil_map.polygons
    key = options.map_unit or options.id or "id"
    reader = _companion(soil_map, path, options.components or "", options, [key, options.code])
    table = reader.table
    owner, code = table.column(key), table.column(options.code or "code")
    reader.require(owner, "the key")
    reader.require(code, "the code")
    rows = pd.DataFrame({"owner": reader.text(owner), "code": reader.text(code)})
    for role in ("rank", "share"):
        rows[role] = reader.numbers(_optional(table, getattr(options, role), role), "%")
    reader.blame((rows.share < 0).to_numpy(), None, "the share is negative.", "Correct it.")
    reader.ledger.refuse_if_any()
    rows["share"] /= rows.groupby("owner").share.transform("sum")
    rows = rows.sort_values(["owner", "rank", "share"], ascending=[True, True, False], kind="stable")
    rows["rank"] = rows.groupby("owner").cumcount() + 1
    rows["map_unit"] = rows.owner
    if not options.map_unit:
        names = rows.groupby("owner").code.agg("/".join)
        polygons["map_unit"], rows["map_unit"] = polygons.id.map(names), rows.owner.map(names)
    rows = rows[rows.map_unit.isin(polygons.map_unit)]
    soil_map.components = rows.groupby(["map_unit", "rank", "code"], as_index=False)[["share"]].mean()
    is_bare = ~polygons.map_unit.isin(rows.map_unit)
    if is_bare.any():
        ids = listing(polygons.id[is_bare], 5)
        soil_map.notes.append(Note.warning(f"{table.name} has no components for the polygons {ids}."))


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
            soil_map.notes.append(Note.warning(f"the legend lacks the codes {listing(absent)}."))
    rows = legend
    if options.layers:
        reader.ledger.refuse_if_any()
        reader, rows = _read_layers(soil_map, path, options)
    columns = typical_values(reader, options.typical, "typical", properties)
    parts = [rows.assign(property=name, value=values, unit=unit) for name, values, unit in columns]
    for number, percentiles in enumerate(_percentiles(reader, options, properties)):
        parts[number] = parts[number].assign(**percentiles)
    reader.ledger.refuse_if_any()
    soil_map.notes += notes_on_units(reader.taken)
    if parts:
        typical = pd.concat(parts).dropna(subset="value")
        typical = legend.drop_duplicates().merge(typical, on="profile") if options.layers else typical
        soil_map.typical = typical.sort_values(list(typical.columns), ignore_index=True)


def _percentiles(reader: Columns, options: MapOptions, properties: dict[str, Property]) -> Iterator[dict[str, Any]]:
    """For each column of typical values, any two percentiles that go with it, in the property's unit."""
    typical = [split_pair(pair, "typical", "PROPERTY=COLUMN[:UNIT]") for pair in options.typical]
    named = named_percentiles(options.percentile, [name for name, _ in typical])
    for name, title_and_unit in typical:
        title, unit = split_column(title_and_unit, [reader.table])
        column = reader.table.column(title)
        percentiles = named.get(name) or percentiles_beside(reader.table, reader.table.header[column])
        if not percentiles:
            yield {}
            continue
        # They are in the unit of their typical value, whatever their own titles and sizes suggest.
        quantity = column_batch(reader.table, column, properties[name], unit, "typical").quantity
        low, high = (
            read_quantity(reader, replace(quantity, column=reader.table.column(percentile.title)))[0]
            for percentile in percentiles
        )
        is_swapped = low > high
        if is_swapped.any():
            rows = listing(reader.table.rows[is_swapped], 5)
            reader.table.notes.append(
                Note.warning(
                    f"the percentiles of {name} are the wrong way round, and are left out, in the rows {rows}."
                )
            )
        is_pair = low <= high
        reader.table.notes.append(
            Note(f"{percentiles[0].title} and {percentiles[1].title} are the percentiles of {name}.")
        )
        yield {
            "low": np.where(is_pair, low, np.nan),
            "low_percentile": percentiles[0].level,
            "high": np.where(is_pair, high, np.nan),
            "high_percentile": percentiles[1].level,
        }


def _read_layers(soil_map: SoilMap, path: Path, options: MapOptions) -> tuple[Columns, pd.DataFrame]:
    """The reader of the typical profiles' layers, and the profile and the depths of each layer."""
    key = options.profile or options.legend_code or "code"
    reader = _companion(soil_map, path, options.layers or "", options, [key, options.top, options.bottom])
    layers = pd.DataFrame({"profile": reader.text(reader.table.column(key))})
    roles = {role: reader.table.column(getattr(options, role) or role) for role in ("top", "bottom")}
    layers["top_cm"], layers["bottom_cm"] = read_depths(reader, roles, options.depth_unit, profiles=False)
    is_flat = (layers.bottom_cm == layers.top_cm).to_numpy()
    reader.blame(is_flat, None, "the bottom is not below the top.", "Correct it.")
    return reader, layers
