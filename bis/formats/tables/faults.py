"""The faults of a load: collecting them, reporting them all at once, and writing out the rejected rows."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bis.errors import BisError, counted, listing
from bis.formats.cells.formula_guard import as_text
from bis.formats.cells.numbers import unmistakable
from bis.formats.replacing import replacing
from bis.formats.tables.table import Table
from bis.stats.arrays import Integers, Mask

MOST_TOLD = 60


@dataclass(frozen=True)
class Fault:
    """What is wrong in some rows of a file, and the remedy."""

    file: str
    rows: tuple[int, ...]
    column: str | None
    message: str

    def __str__(self) -> str:
        column = f", column {self.column}" if self.column else ""
        rows = f", row{'s' * (len(self.rows) > 1)} {listing(self.rows, 8)}" if self.rows else ""
        return f"{self.file}{rows}{column}: {self.message.removesuffix('.')}."


class FaultyDataError(BisError):
    """A load that was refused for its `faults`."""

    def __init__(self, faults: Sequence[Fault], remedy: str = "") -> None:
        self.faults = list(faults)
        count = counted(sum(len(fault.rows) or 1 for fault in faults), "fault")
        lines = (f"  {line}" for line in told(self.faults, MOST_TOLD))
        super().__init__("\n".join([f"{count}; nothing was stored.", *lines, remedy]).strip())


def told(faults: list[Fault], most: int) -> list[str]:
    """Describe up to `most` faults, a line each, chosen so that many faults of one kind do not hide the other kinds."""
    seen: dict[tuple[object, ...], int] = {}
    turns = []
    for fault in faults:
        kind = (fault.file, fault.column, fault.message.rpartition(". ")[2][:20])
        seen[kind] = seen.get(kind, 0) + 1
        turns.append(seen[kind])
    lines = [str(faults[index]) for index in sorted(np.argsort(turns, kind="stable")[:most])]
    return [*lines, f"... and {len(faults) - most:,} more of these kinds."] if len(faults) > most else lines


@dataclass
class Ledger:
    """Collects the faults of a load. Its rows are numbered consecutively through all of the load's tables.

    The arrays `profile` and `site` give each row's profile and site, or -1 for none. A fault rejects all the rows of
    its profile or, with `whole_site`, of its site.
    """

    tables: Sequence[Table]
    entries: list[tuple[Integers, str | None, str, bool]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.offsets = np.cumsum([0, *map(len, self.tables)])
        self.site = self.profile = np.arange(self.offsets[-1])
        self._broken = np.zeros(self.offsets[-1], bool)
        for table, offset in zip(self.tables, self.offsets, strict=False):
            for position, reason in table.broken.items():
                self.entries.append((np.array([offset + position]), None, reason, True))
                self._broken[offset + position] = True

    def add(self, rows: Integers | Sequence[int], column: str | None, message: str, whole_site: bool = False) -> None:
        """Record a fault in rows of one table. Rows whose cells do not match the header have a fault already."""
        rows = np.asarray(rows, int)
        if len(rows := rows[~self._broken[rows]]):
            self.entries.append((rows, column, message, whole_site))

    def number(self, row: int) -> int:
        """A row's number in its file."""
        index = int(np.searchsorted(self.offsets, row, "right")) - 1
        return int(self.tables[index].rows[row - self.offsets[index]])

    def faults(self) -> list[Fault]:
        """All the faults in the order of their rows, with the file names and row numbers that the user knows."""
        found = []
        for rows, column, message, _ in sorted(self.entries, key=lambda entry: entry[0][0]):
            index = int(np.searchsorted(self.offsets, rows[0], "right")) - 1
            table = self.tables[index]
            positions = rows - self.offsets[index]
            if table.row_names:
                found += [Fault(table.row_names[position], (), column, message) for position in positions]
            else:
                found.append(Fault(table.name, tuple(table.rows[positions].tolist()), column, message))
        return found

    def refuse_if_any(self, remedy: str = "") -> None:
        """Raise FaultyDataError if any fault has been recorded. `remedy` is added at the end of its message."""
        if self.entries:
            raise FaultyDataError(self.faults(), remedy)

    def kept(self) -> Mask:
        """The rows that no fault rejects."""
        if not self.entries:
            return np.ones(len(self.site), bool)
        faulty, fatal = np.zeros((2, len(self.site)), bool)
        for rows, _, _, whole_site in self.entries:
            faulty[rows] = True
            fatal[rows] |= whole_site | (self.profile[rows] < 0)
        layers = self.profile >= 0
        kept = ~np.isin(self.site, self.site[fatal]) & ~(layers & np.isin(self.profile, self.profile[faulty]))
        lost = np.setdiff1d(self.site[layers], self.site[layers & kept])  # a site goes with the last of its profiles
        return kept & ~np.isin(self.site, lost)

    def write_rejected(self, paths: Sequence[Path]) -> list[Path]:
        """Write each table's rejected rows with their reasons, and with the sites that they need."""
        rejected = ~self.kept()
        rejected |= (self.profile < 0) & np.isin(self.site, self.site[rejected])
        reasons: dict[int, list[str]] = {}
        for rows, column, message, _ in self.entries:
            for row in rows.tolist():
                reasons.setdefault(row, []).append(f"{column}: {message}" if column else message)
        written = []
        for table, offset, path in zip(self.tables, self.offsets, paths, strict=False):
            positions = np.flatnonzero(rejected[offset : offset + len(table)])
            if not len(positions):
                continue
            with replacing(path) as scratch, scratch.open("w", encoding="utf-8-sig", newline="") as file:
                writer = csv.writer(file, delimiter=table.separator or ",")
                writer.writerow([*map(as_text, table.header), "rejected_row", "rejected_because"])
                for position, cells in zip(positions, table.cells.iloc[positions].itertuples(index=False), strict=True):
                    why = "; ".join(reasons.get(offset + position, ["it belongs with a faulty row"]))
                    writer.writerow([*map(as_text, _for_a_text_file(table, cells)), table.rows[position], as_text(why)])
            written.append(path)
        return written


def _for_a_text_file(table: Table, cells: Sequence[str]) -> list[str]:
    """A row in which no number of a workbook can be taken for thousands, once it stands among decimal commas."""
    if table.written is None:
        return list(cells)
    return [cell if cell in table.written.get(at, ()) else unmistakable(cell) for at, cell in enumerate(cells)]
