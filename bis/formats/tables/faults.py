"""The faults of a load: collecting them, reporting them all at once, and writing out the rejected rows."""

import csv
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bis.errors import BisError, counted, listing
from bis.formats.cells.cell_faults import as_sentence
from bis.formats.cells.formula_guard import as_text
from bis.formats.cells.numbers import unmistakable
from bis.formats.replacing import replacing
from bis.formats.tables.table import Table
from bis.messages import COMMAND_LINE, Note, Text, Words, joined
from bis.stats.arrays import Integers, Mask

MOST_TOLD = 60


@dataclass(init=False, unsafe_hash=True)
class Fault:
    """What is wrong in some rows of a file, and the remedy."""

    file: str
    rows: tuple[int, ...]
    column: str | None
    cause: Words
    remedy: Words

    def __init__(self, file: str, rows: tuple[int, ...], column: str | None, cause: Text, remedy: Text = "") -> None:
        self.file, self.rows, self.column = file, rows, column
        self.cause, self.remedy = as_sentence(cause), as_sentence(remedy)

    @property
    def place(self) -> str:
        """The file, the rows and the column."""
        parts = [self.file]
        if self.rows:
            noun = "row" if len(self.rows) == 1 else "rows"
            parts.append(f"{noun} {listing(self.rows, 8)}")
        if self.column:
            parts.append(f"column {self.column}")
        return ", ".join(parts)

    @property
    def message(self) -> Words:
        """The cause and then the remedy, for a front that shows the place in its own way."""
        return joined(" ", [self.cause, self.remedy])

    @property
    def words(self) -> Words:
        """The place, the cause and the remedy."""
        return f"{self.place}: " + self.message

    def __str__(self) -> str:
        return str(Note(self.words))


class FaultyDataError(BisError):
    """A load that was refused for its `faults`."""

    def __init__(self, faults: Sequence[Fault], remedy: Text = "") -> None:
        self.faults = list(faults)
        count = counted(sum(len(fault.rows) or 1 for fault in faults), "fault")
        super().__init__(joined("\n  ", [f"{count}; nothing was stored.", *told(self.faults, MOST_TOLD)]), remedy)


def told(faults: list[Fault], most: int) -> list[Text]:
    """Describe up to `most` faults, a line each, chosen so that many faults of one kind do not hide the other kinds."""
    count_by_kind: Counter[object] = Counter()
    rank_in_kind = []
    for fault in faults:
        # Faults are of one kind if the same options mend them, whatever values those take.
        kind = (fault.file, fault.column, tuple(fault.remedy.options) or fault.remedy)
        count_by_kind[kind] += 1
        rank_in_kind.append(count_by_kind[kind])
    chosen = sorted(np.argsort(rank_in_kind, kind="stable")[:most])
    lines: list[Text] = [faults[index].words for index in chosen]
    if len(faults) > most:
        lines.append(f"... and {len(faults) - most:,} more of these kinds.")
    return lines


class LedgerEntry(NamedTuple):
    """A fault in some of the ledger's rows, which all lie in one table."""

    rows: Integers
    column: str | None
    cause: Text
    remedy: Text
    whole_site: bool

    @property
    def reason(self) -> str:
        """The fault as a file of rejected rows gives it."""
        message = joined(" ", [as_sentence(self.cause), self.remedy]).said(COMMAND_LINE).removesuffix(".")
        return f"{self.column}: {message}" if self.column else message


@dataclass
class Ledger:
    """Collects the faults of a load. Its rows are numbered consecutively through all of the load's tables.

    The arrays `profile` and `site` give each row's profile and site, or -1 for none. A fault rejects all the rows of
    its profile or, with `whole_site`, of its site. `is_unidentified` flags the rows that lack their id or a coordinate.
    """

    tables: Sequence[Table]
    entries: list[LedgerEntry] = field(default_factory=list)
    rejects_sites: bool = True
    """False for results by number, which say nothing of their site. A sample then takes the place of a profile."""

    def __post_init__(self) -> None:
        self.offsets = np.cumsum([0, *map(len, self.tables)])
        row_count = self.offsets[-1]
        self.site: Integers = np.arange(row_count)
        self.profile: Integers = self.site
        self.is_unidentified = np.zeros(row_count, bool)
        self._is_broken = np.zeros(row_count, bool)
        for table, offset in zip(self.tables, self.offsets, strict=False):
            for position, reason in table.broken.items():
                self.add([offset + position], None, reason.cause, reason.remedy, whole_site=True)
                self._is_broken[offset + position] = True

    def add(
        self,
        rows: Integers | Sequence[int],
        column: str | None,
        cause: Text,
        remedy: Text = "",
        *,
        whole_site: bool = False,
    ) -> None:
        """Record a fault in rows of one table. Rows whose cells do not match the header have a fault already."""
        rows = np.asarray(rows, int)
        sound_rows = rows[~self._is_broken[rows]]
        if len(sound_rows):
            self.entries.append(LedgerEntry(sound_rows, column, cause, remedy, whole_site and self.rejects_sites))

    def mark_unidentified(self, rows: Integers) -> None:
        """Remember that some rows lack their id or a coordinate. Nothing is known of a row that is broken."""
        self.is_unidentified[rows] = ~self._is_broken[rows]

    def _table_index(self, row: int) -> int:
        return int(np.searchsorted(self.offsets, row, "right")) - 1

    def number(self, row: int) -> int:
        """A row's number in its file."""
        index = self._table_index(row)
        return int(self.tables[index].rows[row - self.offsets[index]])

    def faults(self) -> list[Fault]:
        """All the faults in the order of their rows, with the file names and row numbers that the user knows."""
        faults = []
        for rows, column, cause, remedy, _ in sorted(self.entries, key=lambda entry: entry.rows[0]):
            index = self._table_index(rows[0])
            table = self.tables[index]
            positions = rows - self.offsets[index]
            if table.row_names:
                faults += [Fault(table.row_names[position], (), column, cause, remedy) for position in positions]
            else:
                faults.append(Fault(table.name, tuple(table.rows[positions].tolist()), column, cause, remedy))
        return faults

    def refuse_if_any(self, remedy: Text = "") -> None:
        """Raise FaultyDataError if any fault has been recorded. `remedy` holds for them all."""
        if self.entries:
            raise FaultyDataError(self.faults(), remedy)

    def kept(self) -> Mask:
        """The rows that no fault rejects."""
        if not self.entries:
            return np.ones(len(self.site), bool)
        is_layer = self.profile >= 0
        is_faulty, rejects_site = np.zeros((2, len(self.site)), bool)
        for entry in self.entries:
            is_faulty[entry.rows] = True
            rejects_site[entry.rows] |= entry.whole_site | ~is_layer[entry.rows]
        in_rejected_site = np.isin(self.site, self.site[rejects_site])
        in_rejected_profile = is_layer & np.isin(self.profile, self.profile[is_faulty])
        is_kept = ~in_rejected_site & ~in_rejected_profile
        # A site goes with the last of its profiles.
        emptied_sites = np.setdiff1d(self.site[is_layer], self.site[is_layer & is_kept])
        return is_kept & ~np.isin(self.site, emptied_sites)

    def write_rejected(self, paths: Sequence[Path]) -> list[Path]:
        """Write each table's rejected rows with their reasons, and with the sites that they need."""
        is_rejected = ~self.kept()
        is_rejected |= (self.profile < 0) & np.isin(self.site, self.site[is_rejected])
        reasons_by_row: dict[int, list[str]] = {}
        for entry in self.entries:
            reason = entry.reason
            for row in entry.rows.tolist():
                reasons_by_row.setdefault(row, []).append(reason)
        written = []
        for table, offset, path in zip(self.tables, self.offsets, paths, strict=False):
            positions = np.flatnonzero(is_rejected[offset : offset + len(table)])
            if len(positions):
                reasons = [reasons_by_row.get(row, ["it belongs with a faulty row"]) for row in offset + positions]
                _write_rows(table, positions, reasons, path)
                written.append(path)
        return written


def _write_rows(table: Table, positions: Integers, reasons: list[list[str]], path: Path) -> None:
    rows = table.cells.iloc[positions].itertuples(index=False)
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, delimiter=table.separator or ",")
        writer.writerow([*map(as_text, table.header), "rejected_row", "rejected_because"])
        for number, cells, row_reasons in zip(table.rows[positions], rows, reasons, strict=True):
            writer.writerow([*map(as_text, _for_a_text_file(table, cells)), number, as_text("; ".join(row_reasons))])


def _for_a_text_file(table: Table, cells: Sequence[str]) -> list[str]:
    """A row in which no number of a workbook can be taken for thousands, once it stands among decimal commas."""
    if table.written is None:
        return list(cells)
    return [cell if cell in table.written.get(column, ()) else unmistakable(cell) for column, cell in enumerate(cells)]
