"""Field sheets as typed rows: sites, profiles, horizons, observations and aliquots."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bis.errors import BisError
from bis.formats import units
from bis.formats.columns import Columns
from bis.formats.faults import Ledger
from bis.formats.mapping import Layout, Mapping, find_layouts
from bis.formats.observations import read_observations
from bis.formats.positions import crs_name, parse_crs, place
from bis.formats.table import Table
from bis.formats.units import Property
from bis.stats.arrays import Floats

SAME_PLACE_M = 0.01
OUTCOMES = ("sampled", "refused", "not soil")
_TRUTHS = dict.fromkeys(("true", "yes", "y", "1", "t"), True) | dict.fromkeys(("false", "no", "n", "0", "f"), False)
_VISIT = ["site", "observed_on"]


@dataclass
class FieldData:
    """Typed rows. In each frame `site` numbers the site, and `row` is the ledger's row that it came from."""

    ledger: Ledger
    sites: pd.DataFrame
    profiles: pd.DataFrame
    horizons: pd.DataFrame
    aliquots: pd.DataFrame
    observations: list[pd.DataFrame]
    numbered_replicates: bool
    notes: list[str] = field(default_factory=list)


def read_field_data(
    tables: Sequence[Table],
    mapping: Mapping,
    survey: str | None,
    properties: dict[str, Property],
    srid: int,
    profiles: bool,
) -> FieldData:
    """Read one table, or a table of sites and one of their horizons. Faults go to the ledger; nothing stops early."""
    layouts, notes = find_layouts(tables, mapping, properties, profiles)
    ledger = Ledger(tables)
    readers = [Columns(ledger, index, mapping, layout.numeric()) for index, layout in enumerate(layouts)]
    places = _places(readers[0], layouts[0], mapping, survey, srid)
    frames = [places[["site", "row"]].assign(**_dates(readers[0], layouts[0]))]
    if len(tables) > 1:
        frames.append(_joined(readers[1], layouts[1], places, frames[0]))
    layers, layer_reader, layer_layout = frames[-1], readers[-1], layouts[-1]
    if "top" in layer_layout.roles:
        layers["top_cm"], layers["bottom_cm"] = read_depths(layer_reader, layer_layout, mapping, profiles)
    _group_rows(ledger, frames, profiles)

    repeats = mapping.replicates or "id" not in layer_layout.roles or "replicate" in layer_layout.roles
    several = mapping.replicates or bool({"replicate", "property", "lab_method", "aliquot"} & layer_layout.roles.keys())
    horizons = _horizons(layer_reader, layer_layout, layers, several) if profiles else pd.DataFrame()
    observations = []
    for reader, layout, frame in zip(readers, layouts, frames, strict=True):
        observations += read_observations(reader, layout, frame, properties, repeats, notes)
    return FieldData(
        ledger,
        _agreed(ledger, places, ["site"], "site", whole_site=True),
        _profiles(readers[0], layouts[0], frames, horizons),
        horizons,
        _aliquots(layer_reader, layer_layout, layers),
        observations,
        "replicate" in layer_layout.roles,
        [*(note for table in tables for note in table.notes), *notes],
    )


def _places(reader: Columns, layout: Layout, mapping: Mapping, survey: str | None, srid: int) -> pd.DataFrame:
    """What each row says of its site."""
    roles = layout.roles
    places = pd.DataFrame({"row": reader.rows})
    if survey is None and "survey" not in roles:
        raise BisError("Name the survey that these sites belong to, with --survey.")
    if survey is None:
        reader.require(roles["survey"], "the survey", whole_site=True)
    places["survey"] = reader.text(roles["survey"]) if survey is None else survey
    if "x" in roles:
        places = places.assign(**read_positions(reader, roles["x"], roles["y"], mapping, srid))
    if "id" in roles:
        reader.require(roles["id"], "the id", whole_site=True)
        places["name"] = reader.text(roles["id"])
        reader.blame_cells(
            places.name.str.len().to_numpy() > 200, roles["id"], "is too long for an id. Shorten it", True
        )
    else:
        names = [
            f"{x:.3f} {y:.3f}".replace(".000", "") for x, y in zip(places.x.tolist(), places.y.tolist(), strict=True)
        ]
        places["name"] = pd.Series(names, dtype="str").mask(places.x.isna())
    places["site"] = places[["survey", "name"]].groupby(["survey", "name"], sort=False).ngroup().fillna(-1).astype(int)

    for role in ("stratum", "primary_unit"):
        if role in roles:
            places[role] = reader.text(roles[role])
    if "accuracy" in roles:
        places["accuracy_m"] = reader.numbers(roles["accuracy"], "m")
        reader.blame_cells(places.accuracy_m.to_numpy() < 0, roles["accuracy"], "is negative. Give metres")
    if "outcome" in roles:
        places["outcome"] = reader.text(roles["outcome"]).str.lower().str.replace(r"[-_]", " ", regex=True)
        wrong = (places.outcome.notna() & ~places.outcome.isin(OUTCOMES)).to_numpy()
        reader.blame_cells(wrong, roles["outcome"], "is no outcome. Write sampled, refused or not soil")
    for name, column in layout.labels.items():
        places[f"label {name}"] = reader.text(column)
    return places


def read_positions(reader: Columns, x: int, y: int, mapping: Mapping, srid: int) -> dict[str, object]:
    table = reader.table
    own = parse_crs(table.crs) if table.crs and table.has_geometry and x == 0 else None
    crs = parse_crs(mapping.crs) if mapping.crs else own or parse_crs(srid)
    if own and not crs.equals(own, ignore_axis_order=True):
        table.notes.append(
            f"{table.name} says that it is in {crs_name(own)}, and was read as {crs_name(crs)}, as asked."
        )
    delivered = np.column_stack([reader.numbers(column) for column in (x, y)])
    for axis, column in enumerate((x, y)):
        reader.blame(
            np.isnan(delivered[:, axis]) & reader.is_unblamed(column),
            column,
            "the coordinate is missing. Fill it in, or remove the row",
        )
    xy, faults = place(delivered, crs, srid, mapping.anywhere)
    for positions, reason in faults:
        first = ", ".join(table.cells[column].iloc[positions[0]] for column in (x, y))
        more = ", like the others," if len(positions) > 1 else ""
        reader.ledger.add(
            reader.rows[positions], f"{table.header[x]} and {table.header[y]}", f"({first}){more} {reason}"
        )
        xy[positions] = np.nan
    xy[np.isnan(delivered).any(axis=1)] = np.nan
    return {
        "x": xy[:, 0],
        "y": xy[:, 1],
        "delivered_x": delivered[:, 0],
        "delivered_y": delivered[:, 1],
        "delivered_crs": crs_name(crs),
    }


def _dates(reader: Columns, layout: Layout) -> dict[str, object]:
    roles = layout.roles
    if "date" not in roles:
        return {
            "observed_on": np.full(len(reader.rows), np.datetime64("NaT"), "datetime64[s]"),
            "date_precision": pd.Categorical.from_codes(np.zeros(len(reader.rows), int), ["day"]),
        }
    dates = reader.dates(roles["date"], roles.get("month"), roles.get("day"))
    return {"observed_on": dates.days, "date_precision": dates.precision}


def _joined(reader: Columns, layout: Layout, places: pd.DataFrame, visits: pd.DataFrame) -> pd.DataFrame:
    """The site and date of each row of a table of horizons."""
    column, sites = layout.roles["id"], reader.ledger.tables[0].name
    reader.require(column, "the id", whole_site=True)
    names, known = reader.text(column), places[places.site >= 0].drop_duplicates("site")
    if known.name.duplicated().any():
        raise BisError(
            f"Several surveys in {sites} use the same ids, so horizons cannot be joined. Load each by itself."
        )
    found = pd.Index(known.name).get_indexer(names)
    reader.blame_cells(
        (found < 0) & names.notna().to_numpy(), column, f"is not in {sites}. Add the site, or correct the id", True
    )
    layers = pd.DataFrame({"site": np.append(known.site.to_numpy(), -1)[found], "row": reader.rows})
    if "date" in layout.roles:
        return layers.assign(**_dates(reader, layout))
    distinct = visits[visits.site >= 0].drop_duplicates(_VISIT)
    reader.ledger.add(
        distinct.row[distinct.duplicated("site")],
        None,
        "the site has another date too, and its horizons have none. Add the date column to them",
        True,
    )
    dated = layers.merge(distinct.drop_duplicates("site").drop(columns="row"), "left", "site")
    return dated.assign(date_precision=dated.date_precision.fillna(dated.date_precision.cat.categories[0]))


def read_depths(reader: Columns, layout: Layout, mapping: Mapping, profiles: bool) -> tuple[Floats, Floats]:
    top_column, bottom_column = layout.roles["top"], layout.roles["bottom"]
    unit = reader.unit_of(top_column, mapping.depth_unit, "cm", "--depth-unit ")
    reader.unit_of(bottom_column, mapping.depth_unit, "cm", "--depth-unit ")
    by = units.required_factor(unit, "cm", "depths")
    top = np.round(reader.numbers(top_column, unit) * by, 4)  # single precision leaves 10 as 10.0000001
    low, high = (np.round(each * by, 4) for each in reader.bounds(bottom_column, unit))
    reader.blame_cells(
        (low < high) & (high < np.inf), bottom_column, "is a range. Give one depth, or none for an open bottom"
    )
    bottom = np.where((low == high) | ((high == np.inf) & (low > top)), low, np.nan)  # '>120' was seen down to 120
    needed = np.isnan(top) & reader.is_unblamed(top_column) & (profiles | ~np.isnan(low))
    reader.blame(needed, top_column, "the top is missing. Fill it in, or remove the row")
    reader.blame_cells(
        (bottom < top) & (high < np.inf),
        bottom_column,
        "lies above the top. Depths run down from the surface, and only litter is negative",
    )
    reader.blame_cells(
        (bottom == top) & profiles, bottom_column, "equals the top, so the horizon has no thickness. Correct it"
    )
    reader.blame_cells((top < -500) | (top > 1e5), top_column, "is no possible depth. Correct it, or give --depth-unit")
    reader.blame_cells(bottom > 1e5, bottom_column, "is no possible depth. Correct it, or give --depth-unit")
    if profiles and by == 1 and not mapping.depth_unit and 0 < np.nanmax(bottom, initial=0) <= 3:
        reader.table.notes.append(
            "Warning: no horizon reaches below 3 cm. If the depths are metres, add --depth-unit m."
        )
    return top, bottom


def _group_rows(ledger: Ledger, frames: list[pd.DataFrame], profiles: bool) -> None:
    """Tell the ledger which rows stand or fall together."""
    site = np.concatenate([frame.site for frame in frames])
    nameless = site < 0
    site[nameless] = site.max() + 1 + np.arange(nameless.sum())
    if profiles:  # a horizon without an id is most likely part of the profile above it
        start = ledger.offsets[-2]
        blank = np.zeros(len(site), bool)
        for rows, _, message, _ in ledger.entries:
            blank[rows] |= message.startswith("the id is missing") or "coordinate is missing" in message
        blank[: start + 1] = False
        site = pd.Series(site).mask(blank & nameless).ffill().to_numpy(int)
        visit = frames[-1].assign(site=site[start:]).groupby(_VISIT, dropna=False).ngroup()
        ledger.profile = np.concatenate([np.full(start, -1), visit])
    ledger.site = site


def _agreed(ledger: Ledger, frame: pd.DataFrame, keys: list[str], what: str, whole_site: bool = False) -> pd.DataFrame:
    """One row for each key. Rows may leave a cell empty, but may not contradict each other."""
    frame = frame[frame.site >= 0]
    if not frame.duplicated(keys).any():
        return frame
    grouped = frame.groupby(keys, dropna=False, sort=False)
    for name in frame.columns.difference([*keys, "row", "survey", "name", "date_precision"]):
        if name.startswith("delivered"):
            continue
        first = grouped[name].transform("first")
        differs = (
            (frame[name] - first).abs() > SAME_PLACE_M
            if name in ("x", "y")
            else frame[name].notna() & (frame[name] != first)
        )
        differs = differs.fillna(False).astype(bool)
        if differs.any():
            for row, other, here, there in zip(
                frame.row[differs],
                grouped.row.transform("first")[differs],
                frame[name][differs],
                first[differs],
                strict=True,
            ):
                remedy = "Give each position its own id" if name in ("x", "y") else "Make them agree"
                ledger.add(
                    [row],
                    None,
                    f"the {what}'s {name} is {here} here, and {there} where row {ledger.number(other)} has the "
                    f"same {what}. {remedy}",
                    whole_site,
                )
    return grouped.first().reset_index()


def _horizons(reader: Columns, layout: Layout, layers: pd.DataFrame, several_rows: bool) -> pd.DataFrame:
    roles = layout.roles
    horizons = layers.assign(
        **{role: reader.text(roles[role]) for role in ("designation", "texture", "peat_type") if role in roles}
    )
    if "peat_when" in roles:
        cells, texts = reader.text(roles["peat_when"]), [text.lower() for text in layout.matches["peat_when"]]
        horizons["is_peat"] = cells.str.lower().isin(texts).astype("boolean").mask(cells.isna())
    elif "is_peat" in roles:
        cells = reader.text(roles["is_peat"])
        horizons["is_peat"] = cells.str.lower().map(_TRUTHS).astype("boolean")
        reader.blame_cells(
            (cells.notna() & horizons.is_peat.isna()).to_numpy(), roles["is_peat"], "is not yes or no. Correct it"
        )
    elif "peat_type" in roles and horizons.peat_type.notna().any():
        horizons["is_peat"] = horizons.peat_type.notna().astype("boolean")
    horizons = horizons[(horizons.site >= 0) & horizons.top_cm.notna() & ~(horizons.bottom_cm <= horizons.top_cm)]
    if several_rows:
        horizons = _agreed(reader.ledger, horizons, [*_VISIT, "top_cm", "bottom_cm"], "horizon")
    horizons = horizons.sort_values([*_VISIT, "top_cm"], kind="stable")
    profile, top = reader.ledger.profile[horizons.row], horizons.top_cm.to_numpy()
    bottom, rows = horizons.bottom_cm.fillna(np.inf).to_numpy(), horizons.row.to_numpy()
    for above in np.flatnonzero((profile[1:] == profile[:-1]) & (top[1:] < bottom[:-1])):
        spans = [f"{top[at]:g} to {bottom[at]:g} cm".replace("inf cm", "an open bottom") for at in (above + 1, above)]
        remedy = "Correct the depths" + (", or add --replicates" if spans[0] == spans[1] else "")
        message = f"the horizon {spans[0]} overlaps {spans[1]} in row {reader.ledger.number(rows[above])}. {remedy}"
        reader.ledger.add([rows[above + 1]], reader.table.header[roles["top"]], message)
    return horizons


def _profiles(reader: Columns, layout: Layout, frames: list[pd.DataFrame], horizons: pd.DataFrame) -> pd.DataFrame:
    columns = [*_VISIT, "date_precision", "row"]
    parts = [horizons[columns].drop_duplicates(_VISIT)] if len(horizons) else []
    if "soil_code" in layout.roles:
        coded = frames[0][columns].assign(soil_code=reader.text(layout.roles["soil_code"])).dropna(subset="soil_code")
        if len(frames) > 1 and "date" not in layout.roles and parts:  # the dates are with the horizons
            dated = parts[0].merge(coded[["site", "soil_code"]].drop_duplicates(), on="site")
            coded = pd.concat([dated, coded[~coded.site.isin(dated.site)]])
        parts.append(coded)
    return _agreed(reader.ledger, pd.concat(parts, ignore_index=True), _VISIT, "profile") if parts else pd.DataFrame()


def _aliquots(reader: Columns, layout: Layout, layers: pd.DataFrame) -> pd.DataFrame:
    if "aliquot" not in layout.roles:
        return pd.DataFrame()
    aliquots = layers.assign(
        name=reader.text(layout.roles["aliquot"]), storage=reader.text(layout.roles.get("storage"))
    )
    return _agreed(reader.ledger, aliquots.dropna(subset="name"), ["site", "name"], "aliquot")


def labels_of(sites: pd.DataFrame) -> pd.Series:
    """Each site's labels as JSON."""
    labels = sites.filter(regex="^label ").rename(columns=lambda title: title.removeprefix("label "))
    if not len(labels.columns):
        return pd.Series("{}", sites.index, "str")
    records = labels.to_dict("records")
    return pd.Series(
        [json.dumps({name: text for name, text in each.items() if pd.notna(text)}) for each in records],
        sites.index,
        "str",
    )
