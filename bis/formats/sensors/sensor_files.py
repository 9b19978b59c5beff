"""A proximal sensor's readings along its tracks."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.cells.numbers import is_missing
from bis.formats.sensors.bare_logs import is_bare_log, read_bare_log
from bis.formats.sensors.id_columns import id_like_columns, read_labels, shown_title
from bis.formats.sheets.coordinates import no_coordinates
from bis.formats.sheets.layout import find_layouts
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.places import Positions, read_positions
from bis.formats.tables.columns import Columns, split_column, split_pair
from bis.formats.tables.faults import Ledger
from bis.formats.tables.table import Table
from bis.formats.tables.table_files import read_table
from bis.messages import Note, Option

_LONGEST_NAME = 30
_CHANNEL_NAME = re.compile(rf"\w{{1,{_LONGEST_NAME}}}")
_RESERVED_NAMES = ("x", "y", "readings")
_POSITION_ROLES = ("x", "y", "zone", "crs")
_PARTS_OF_A_DATE = ("year", "month", "day")
"""They are numbers, so they are channels too."""


class _Channel(NamedTuple):
    name: str
    column: int
    unit: str | None


class Track(NamedTuple):
    """A row for each reading, the channels' units, the reader with its notes and faults, and the positions."""

    frame: pd.DataFrame
    units: dict[str, str]
    reader: Columns
    positions: Positions


def read_track(
    path: Path, mapping: Mapping, named_channels: Sequence[str], srid: int
) -> tuple[pd.DataFrame, dict[str, str], list[Note]]:
    """Read a sensor's track, and return its positions, channels and labels, the channels' units, and notes."""
    track = track_of(track_table_of(path, mapping), mapping, named_channels, srid)
    track.reader.ledger.refuse_if_any(Option("channel") + " chooses the columns that are read.")
    return track.frame, track.units, track.reader.table.notes


def track_table_of(path: Path, mapping: Mapping) -> Table:
    """The file as a table with a row for each reading."""
    return read_bare_log(path) if is_bare_log(path) else read_table(path, mapping, mapping.wanted(roles=["x", "y"]))


def track_of(table: Table, mapping: Mapping, named_channels: Sequence[str], srid: int | None) -> Track:
    """Read a table as a track. Each of the `named_channels` is NAME=COLUMN[:UNIT].

    If there are none, each column of numbers is a channel and each other one a label. Ids are labels in any case.
    """
    roles = find_layouts([table], mapping, {}, profiles=False)[0][0].roles
    if "x" not in roles:
        raise no_coordinates(table)
    table = _with_a_fix(table, roles, mapping)
    reader = Columns(Ledger([table]), 0, mapping, [roles["x"], roles["y"]])
    positions = read_positions(reader, roles, mapping, srid)

    of_position = {column for role, column in roles.items() if role.partition("_")[0] in _POSITION_ROLES}
    others = [column for column in range(len(table.titles)) if column not in of_position]
    filled = [column for column in others if not reader.is_empty(column).all()]
    ids = set(id_like_columns(table, of_position)) | ({roles["id"]} if "id" in roles else set())
    if named_channels:
        channels = [_channel_named(pair, table) for pair in named_channels]
    else:
        no_readings = ids | {column for role, column in roles.items() if role not in _PARTS_OF_A_DATE}
        titled = (_channel_in(table, column) for column in filled if column not in no_readings and table.header[column])
        channels = [channel for channel in titled if _holds_numbers(reader, channel)]
    _check_names(channels)
    readings = {name: reader.numbers(column, unit) for name, column, unit in channels}
    if not reader.ledger.entries and (empty := [name for name, cells in readings.items() if np.isnan(cells).all()]):
        remedy = "Choose the others with " + Option("channel") + "."
        raise BisError(f"The channel {listing(empty)} has no readings.", remedy)

    left = [column for column in others if column not in {channel.column for channel in channels}]
    kept = [column for column in left if column in filled and (column in ids or not named_channels)]
    if labels := read_labels(reader, kept, (*readings, *_RESERVED_NAMES, "geometry", "is_outlier")):
        reader.note(Note(f"Kept as text, and not as channels: {listing(labels, 12)}."))
    if unused := [shown_title(table, column) for column in left if column not in kept]:
        reader.note(
            Note(f"Columns not loaded{'' if named_channels else ', as they are empty'}: {listing(unused, 12)}.")
        )
    frame = pd.DataFrame({"x": positions.xy[:, 0], "y": positions.xy[:, 1]} | readings | labels)
    return Track(frame, {channel.name: channel.unit for channel in channels if channel.unit}, reader, positions)


def _with_a_fix(table: Table, roles: dict[str, int], mapping: Mapping) -> Table:
    """The table without the rows that were logged while the receiver had no position: it writes nothing, or zeros."""
    has_no_fix = np.ones(len(table), bool)
    for cells in (table.cells[roles["x"]], table.cells[roles["y"]]):
        is_zero = cells.str.fullmatch(r"0+(?:[.,]0*)? ?[NE]?") & (not mapping.anywhere)  # a field's own grid has a 0, 0
        has_no_fix &= (is_missing(cells, mapping.missing) | is_zero).to_numpy()
    has_no_fix[list(table.broken)] = False  # so that their faults are told
    if has_no_fix.all() or not has_no_fix.any():
        return table
    rows = table.rows[has_no_fix]
    warning = Note.warning(f"left out {counted(len(rows), 'reading')} without a position (row {listing(rows, 5)}).")
    return table.take(np.flatnonzero(~has_no_fix), warning)


def _channel_named(pair: str, table: Table) -> _Channel:
    name, title_and_unit = split_pair(pair, "channel", "NAME=COLUMN[:UNIT]")
    title, unit = split_column(title_and_unit, [table])
    return _Channel(name, table.column(title), unit)


def _channel_in(table: Table, column: int) -> _Channel:
    title = table.titles[column]
    name = re.sub(r"\W+", "_", title.text)[:_LONGEST_NAME]
    name += "_in_file" if name in _RESERVED_NAMES else ""
    return _Channel(name, table.column(title.text), title.unit if title.is_bracketed else None)


def _holds_numbers(reader: Columns, channel: _Channel) -> bool:
    """Whether most of its filled cells are written as a number, which a time of day, a date and a remark are not."""
    cells = reader.text(channel.column).dropna()
    unit = f"(?: ?{re.escape(channel.unit)})?" if channel.unit else ""
    is_number = cells.str.fullmatch(rf"[<>]? ?[-+−]?[\d.,' ]*\d\.?(?:[eE][-+]?\d+)?{unit}")
    is_date = cells.str.fullmatch(r"\d\d?\.\d\d?\.\d{2,4}")
    return bool((is_number & ~is_date).mean() >= 0.5)


def _check_names(channels: Sequence[_Channel]) -> None:
    remedy = "Name each with " + Option("channel", {"NAME": "COLUMN"}) + "."
    names = [channel.name for channel in channels]
    if unfit := [name for name in names if not _CHANNEL_NAME.fullmatch(name) or name in _RESERVED_NAMES]:
        raise BisError(f"{listing(unfit)} cannot name a channel.", remedy)
    counts = Counter(channel.name for channel in dict.fromkeys(channels))
    if shared := [name for name, count in counts.items() if count > 1]:
        raise BisError(f"Several channels would be named {listing(shared)}.", remedy)
