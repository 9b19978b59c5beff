"""The percentiles that a legend gives beside a typical value, such as `clay_p10` and `clay_p90` beside `clay`."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from bis.errors import BisError
from bis.formats.tables.columns import split_pair
from bis.formats.tables.table import Table
from bis.messages import Option

_PERCENTILE = r"[ _.(-]*(?:[pq][ _]?(\d\d?)|(\d\d?)(?:th)?[ _]?(?:p|pct|perc|percentile))\)?"


class Percentile(NamedTuple):
    """A column's title, and which percentile it holds."""

    level: float
    title: str


def named_percentiles(pairs: Sequence[str], properties: Sequence[str]) -> dict[str, list[Percentile]]:
    """By property, the two columns that the option `percentile` names."""
    named: dict[str, list[Percentile]] = {}
    for pair in pairs:
        name, column = split_pair(pair, "percentile", "PROPERTY=COLUMN:LEVEL")
        title, _, level = column.rpartition(":")
        if name not in properties or not re.fullmatch(r"\d\d?(\.\d+)?", level) or not float(level):
            raise BisError(
                f"'{pair}' is no percentile of a typical value.",
                "Name a property that has " + Option("typical") + ", a column and a level, as in clay=low:10.",
            )
        named.setdefault(name, []).append(Percentile(float(level), title))
    for name, percentiles in named.items():
        percentiles.sort()
        if len(percentiles) != 2 or not percentiles[0].level < 50 < percentiles[1].level:
            raise BisError(f"{name} needs two percentiles, one on each side of 50.", "Give both, or neither.")
    return named


def percentiles_beside(table: Table, title: str) -> list[Percentile]:
    """The outermost two percentiles whose titles are this one with a level added, or none."""
    pattern = re.compile(re.escape(title) + _PERCENTILE, re.IGNORECASE)
    matches = filter(None, map(pattern.fullmatch, table.header))
    found = sorted(Percentile(float(match[1] or match[2]), match.string) for match in matches)
    found = [percentile for percentile in found if percentile.level]
    return [found[0], found[-1]] if found and found[0].level < 50 < found[-1].level else []
