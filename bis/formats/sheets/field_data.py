"""Field sheets as typed rows: sites, profiles, horizons, observations and aliquots."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bis.errors import BisError, listing
from bis.formats.cells.numbers import is_missing
from bis.formats.sheets import tidy
from bis.formats.sheets.agreement import VISIT, agreed
from bis.formats.sheets.horizons import read_horizons, read_parts
from bis.formats.sheets.layer_depths import fixed_depth, read_depths
from bis.formats.sheets.layout import Layout, find_layouts
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.observations import depths_across, read_observations
from bis.formats.sheets.places import read_positions
from bis.formats.sheets.visits import has_dates, read_dates
from bis.formats.tables.columns import Columns, TakenUnit
from bis.formats.tables.faults import Ledger
from bis.formats.tables.quantities import notes_on_units
from bis.formats.tables.table import Table
from bis.soil.properties import Property

OUTCOMES = ("sampled", "refused", "not soil")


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
    layers: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The site, date and depths of each row of the last table."""
    layouts: list[Layout] = field(default_factory=list)
    units: list[TakenUnit] = field(default_factory=list)

    @property
    def export(self) -> bool:
        """Whether it was read from exported files, whose cells stand for all that is stored, the empty ones too."""
        return all(table.export for table in self.ledger.tables)


def read_field_data(
    tables: Sequence[Table],
    mapping: Mapping,
    survey: str | None,
    properties: dict[str, Property],
    srid: int | None,
    profiles: bool,
) -> FieldData:
    """Read one table, or a table of sites and one of their horizons. Faulty rows are collected in the ledger."""
    layouts, notes = find_layouts(tables, mapping, properties, profiles)
    for table, layout in zip(tables, layouts, strict=True):
        tidy.fill_down(table, layout)

    ledger = Ledger(tables)
    readers = [Columns(ledger, index, mapping, layout.numeric()) for index, layout in enumerate(layouts)]
    places = _places(readers[0], layouts[0], mapping, survey, srid)
    frames = [places[["site", "row"]].assign(**read_dates(readers[0], layouts[0]))]
    if len(tables) > 1:
        frames.append(_joined(readers[1], layouts[1], places, frames[0]))
    layers, reader, layout = frames[-1], readers[-1], layouts[-1]
    if "depth" in layout.fixed:
        layers["top_cm"], layers["bottom_cm"] = fixed_depth(layout.fixed["depth"], mapping.depth_unit)
    elif layout.has_depths:
        sites = layers.site.to_numpy()
        layers["top_cm"], layers["bottom_cm"] = read_depths(reader, layout.roles, mapping.depth_unit, profiles, sites)
    _group_rows(ledger, frames, profiles)

    several = mapping.replicates or bool({"replicate", "analyte", "lab_method", "aliquot"} & layout.roles.keys())
    repeats = mapping.replicates or "id" not in layout.roles or "replicate" in layout.roles
    if "share" in layout.roles:
        layers = frames[-1] = read_parts(reader, layout, layers)
    elif profiles and not mapping.replicates:
        layers["site"] = layers.site.mask(tidy.repeated_rows(reader.table, layers, not several), -1)
    horizons = pd.DataFrame()
    if profiles:
        stacked = layers if layout.has_depths else depths_across(reader, layout, layers, mapping)
        horizons = read_horizons(reader, layout, stacked, several)
    observations = []
    for parts in zip(readers, layouts, frames, strict=True):
        observations += read_observations(*parts, mapping, repeats)
    _check_export(reader, layout, layers, profiles)
    coded = -1 if "soil_code" in layout.roles else 0
    taken = [unit for each in readers for unit in each.taken]
    return FieldData(
        ledger,
        agreed(ledger, places, ["site"], "site", whole_site=True),
        _profiles(readers[coded], layouts[coded], frames[coded:], horizons),
        horizons,
        _aliquots(reader, layout, layers),
        observations,
        "replicate" in layout.roles,
        [*notes, *notes_on_units(taken), *(note for table in tables for note in table.notes)],
        layers,
        layouts,
        taken,
    )


def _check_export(reader: Columns, layout: Layout, layers: pd.DataFrame, profiles: bool) -> None:
    """Refuse or point out the edits of an exported table that cannot be taken."""
    table, roles = reader.table, layout.roles
    if table.export == "observations" and "result" in roles:
        message = "the value is empty, and a load deletes nothing. Remove the row from the file, and use `bis delete`"
        reader.blame(is_missing(table.cells[roles["result"]]).to_numpy(), roles["result"], message)
    if table.export == "horizons" and not profiles:
        raise BisError(f"{table.name} is an export of horizons. Load it with `bis load profiles`.")
    if table.export == "horizons" and "soil_code" in roles:
        is_empty = pd.Series(reader.is_empty(roles["soil_code"]))
        is_alone = is_empty & ~is_empty.groupby([layers[key] for key in VISIT], dropna=False).transform("all")
        if is_alone.any():
            reader.note(
                f"Warning: row {listing(table.rows[is_alone], 5)} has no soil_code, and takes that of its profile's "
                "other rows. To remove a code, empty it on all of them."
            )


def _places(reader: Columns, layout: Layout, mapping: Mapping, survey: str | None, srid: int | None) -> pd.DataFrame:
    """What each row says of its site."""
    roles = layout.roles
    places = pd.DataFrame({"row": reader.rows})
    if (survey is None and "survey" not in roles) or (survey is not None and not survey.strip()):
        raise BisError("Name the survey that these sites belong to, with --survey.")
    if survey is None:
        reader.require(roles["survey"], "the survey", whole_site=True)
    places["survey"] = reader.text(roles["survey"]) if survey is None else survey
    if "x" in roles:
        found = read_positions(reader, roles, mapping, srid)
        places[["x", "y"]], places[["delivered_x", "delivered_y"]] = found.xy, found.delivered
        places["delivered_crs"] = found.crs
    if "id" in roles:
        reader.require(roles["id"], "the id", whole_site=True)
        places["name"] = reader.text(roles["id"])
        is_too_long = places.name.str.len().to_numpy() > 200
        reader.blame_cells(is_too_long, roles["id"], "is too long for an id. Shorten it", whole_site=True)
    else:
        positions = zip(places.x.tolist(), places.y.tolist(), strict=True)
        names = [f"{x:.3f} {y:.3f}".replace(".000", "") for x, y in positions]
        places["name"] = pd.Series(names, dtype="str").mask(places.x.isna())
    places["site"] = places[["survey", "name"]].groupby(["survey", "name"], sort=False).ngroup().fillna(-1).astype(int)

    for role in ("stratum", "primary_unit"):
        if role in roles:
            places[role] = reader.text(roles[role])
    if "accuracy" in roles:
        places["accuracy_m"] = reader.numbers(roles["accuracy"], "m")
        reader.blame_cells(places.accuracy_m.to_numpy() < 0, roles["accuracy"], "is negative. Give metres")
    if "x" in roles and (found.shift_m > 0).any():
        own = places.get("accuracy_m", np.nan)
        places["accuracy_m"] = np.where(found.shift_m > 0, np.hypot(np.nan_to_num(own), found.shift_m).round(1), own)
    if "outcome" in roles:
        places["outcome"] = reader.text(roles["outcome"]).str.lower().str.replace(r"[-_]", " ", regex=True)
        wrong = (places.outcome.notna() & ~places.outcome.isin(OUTCOMES)).to_numpy()
        reader.blame_cells(wrong, roles["outcome"], "is not an outcome. Write sampled, refused or not soil")
    for name, column in layout.labels.items():
        places[f"label {name}"] = reader.text(column)
    return places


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
    is_unknown = (found < 0) & names.notna().to_numpy()
    reader.blame_cells(is_unknown, column, f"is not in {sites}. Add the site, or correct the id", whole_site=True)
    layers = pd.DataFrame({"site": np.append(known.site.to_numpy(), -1)[found], "row": reader.rows})
    if has_dates(layout):
        return layers.assign(**read_dates(reader, layout))
    distinct = visits[visits.site >= 0].drop_duplicates(VISIT)
    message = "the site has another date too, and its horizons have none. Add the date column to them"
    reader.ledger.add(distinct.row[distinct.duplicated("site")], None, message, whole_site=True)
    dated = layers.merge(distinct.drop_duplicates("site").drop(columns="row"), "left", "site")
    return dated.assign(date_precision=dated.date_precision.fillna(dated.date_precision.cat.categories[0]))


def _group_rows(ledger: Ledger, frames: list[pd.DataFrame], profiles: bool) -> None:
    """Tell the ledger which rows belong to one site or profile, and so are accepted or rejected together."""
    site = np.concatenate([frame.site for frame in frames])
    nameless = site < 0
    site[nameless] = site.max() + 1 + np.arange(nameless.sum())
    if profiles:  # a horizon without an id is most likely part of the profile above it
        start = ledger.offsets[-2]
        blank = np.zeros(len(site), bool)
        for rows, _, message, *_ in ledger.entries:
            blank[rows] |= message.startswith("the id is missing") or "coordinate is missing" in message
        blank[: start + 1] = False
        site = pd.Series(site).mask(blank & nameless).ffill().to_numpy(int)
        visit = frames[-1].assign(site=site[start:]).groupby(VISIT, dropna=False).ngroup()
        ledger.profile = np.concatenate([np.full(start, -1), visit])
    ledger.site = site


def _profiles(reader: Columns, layout: Layout, frames: list[pd.DataFrame], horizons: pd.DataFrame) -> pd.DataFrame:
    columns = [*VISIT, "date_precision", "row"]
    parts = [horizons[columns].drop_duplicates(VISIT)] if len(horizons) else []
    if "soil_code" in layout.roles:
        coded = frames[0][columns].assign(soil_code=reader.text(layout.roles["soil_code"])).dropna(subset="soil_code")
        if len(frames) > 1 and not has_dates(layout) and parts:  # the dates are with the horizons
            dated = parts[0].merge(coded[["site", "soil_code"]].drop_duplicates(), on="site")
            coded = pd.concat([dated, coded[~coded.site.isin(dated.site)]])
        parts.append(coded)
    return agreed(reader.ledger, pd.concat(parts, ignore_index=True), VISIT, "profile") if parts else pd.DataFrame()


def _aliquots(reader: Columns, layout: Layout, layers: pd.DataFrame) -> pd.DataFrame:
    roles = layout.roles
    if "aliquot" not in roles:
        return pd.DataFrame()
    aliquots = layers.assign(name=reader.text(roles["aliquot"]), storage=reader.text(roles.get("storage")))
    return agreed(reader.ledger, aliquots.dropna(subset="name"), ["site", "name"], "aliquot")


def labels_of(sites: pd.DataFrame) -> pd.Series:
    """Each site's labels as JSON."""
    labels = sites.filter(regex="^label ").rename(columns=lambda title: title.removeprefix("label "))
    if not len(labels.columns):
        return pd.Series("{}", sites.index, "str")
    records = labels.to_dict("records")
    texts = [json.dumps({name: text for name, text in each.items() if pd.notna(text)}) for each in records]
    return pd.Series(texts, sites.index, "str")
