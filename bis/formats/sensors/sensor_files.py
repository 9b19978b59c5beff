"""A proximal sensor's readings along its tracks."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bis.errors import BisError, listing
from bis.formats.sheets.layout import find_layouts
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.places import read_positions
from bis.formats.tables.columns import Columns, split_column, split_pair
from bis.formats.tables.faults import Ledger
from bis.formats.tables.table import Table
from bis.formats.tables.table_files import read_table
from bis.messages import Note, Option

_CHANNEL_NAME = re.compile(r"\w{1,30}")
_RESERVED_NAMES = ("x", "y", "readings")


class _Channel(NamedTuple):
    name: str
    title: str
    unit: str | None


def read_track(
    path: Path, mapping: Mapping, named_channels: Sequence[str], srid: int
) -> tuple[pd.DataFrame, dict[str, str], list[Note]]:
    """Read a sensor's track, and return its positions and channels, the channels' units, and notes.

    Each of the `named_channels` is NAME=COLUMN[:UNIT]. If there are none, all the other columns are read.
    """
    table = read_table(path, mapping, mapping.wanted(roles=["x", "y"]))
    roles = find_layouts([table], mapping, {}, profiles=False)[0][0].roles
    if "x" not in roles:
        remedy = "Name them with " + Option("x") + " and " + Option("y") + "."
        raise BisError(f"The coordinates of {table.name} were not found.", remedy)
    channels = [_channel_named(pair, table) for pair in named_channels] or _other_columns(table, roles)
    _check_names(channels)
    reader = Columns(Ledger([table]), 0, mapping, [roles["x"], roles["y"]])
    xy = read_positions(reader, roles, mapping, srid).xy
    readings = {name: reader.numbers(table.column(title), unit) for name, title, unit in channels}
    frame = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1]} | readings)
    reader.ledger.refuse_if_any(Option("channel") + " chooses the columns that are read.")
    if empty := list(frame.columns[frame.isna().all()]):
        remedy = "Choose the others with " + Option("channel") + "."
        raise BisError(f"The channel {listing(empty)} has no readings.", remedy)
    return frame, {channel.name: channel.unit for channel in channels if channel.unit}, table.notes


def _channel_named(pair: str, table: Table) -> _Channel:
    name, title_and_unit = split_pair(pair, "channel", "NAME=COLUMN[:UNIT]")
    return _Channel(name, *split_column(title_and_unit, [table]))


def _other_columns(table: Table, roles: dict[str, int]) -> list[_Channel]:
    """A channel for each column without a role. The parts of a date are numbers, so they are channels too."""
    taken = [column for role, column in roles.items() if role not in ("year", "month", "day")]
    channels = []
    for column, title in enumerate(table.header):
        if title and column not in taken:
            unit = table.titles[column].unit if table.titles[column].is_bracketed else None
            channels.append(_Channel(re.sub(r"\W+", "_", title), title, unit))
    return channels


def _check_names(channels: Sequence[_Channel]) -> None:
    remedy = "Name each with " + Option("channel", {"NAME": "COLUMN"}) + "."
    names = [channel.name for channel in channels]
    if unfit := [name for name in names if not _CHANNEL_NAME.fullmatch(name) or name in _RESERVED_NAMES]:
        raise BisError(f"{listing(unfit)} cannot name a channel.", remedy)
    counts = Counter(channel.name for channel in dict.fromkeys(channels))
    if shared := [name for name, count in counts.items() if count > 1]:
        raise BisError(f"Several channels would be named {listing(shared)}.", remedy)
