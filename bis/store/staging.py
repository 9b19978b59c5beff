"""Field data on its way in: copied to temporary tables, compared with what is stored, then merged in bulk."""

from collections.abc import Callable

from bis import progress
from bis.formats.sheets.field_data import FieldData
from bis.messages import Note
from bis.store.corrections import spreadsheet_changes, untaken_edits
from bis.store.corrections.loaded_edits import store_loaded_edits
from bis.store.database import Database
from bis.store.field import conflicts, new_rows, new_sites
from bis.store.field.staged_rows import StagedRows

_MOST_ROWS_OF_A_SMALL_LOAD = 1000


class Staging:
    """The steps that store one part of a load, in their order. Use it inside the revision numbered `revision`."""

    def __init__(self, database: Database, data: FieldData, revision: int, replace: bool) -> None:
        self._staged = StagedRows(database, data, revision, replace)
        self._rounded_row_count = 0
        self.fill()

    def fill(self) -> None:
        """Stage the rows without faults. Call it again after more faults have been found."""
        staged = self._staged
        staged.fill()
        if staged.has_stored_sites:
            progress.report("Comparing with stored rows")
            if staged.data.export:
                self._rounded_row_count = spreadsheet_changes.restore_digits(staged)
            conflicts.pair_observations(staged)

    def note_faults(self) -> bool:
        """Add the conflicts with stored rows to the ledger, and say whether there were any."""
        staged = self._staged
        earlier_fault_count = len(staged.data.ledger.entries)
        conflicts.blame_sites_without_position(staged)
        if staged.has_stored_sites and not staged.replace:
            conflicts.blame_conflicts(staged)
        if staged.data.export:
            spreadsheet_changes.blame_spreadsheet_changes(staged)
            untaken_edits.blame_changed_keys(staged)
        return len(staged.data.ledger.entries) > earlier_fault_count

    def twins(self, column: str) -> int:
        """Count the sites where a property arrives with `column` filled but is stored without it, or the reverse."""
        if not self._staged.has_stored_sites:
            return 0
        return conflicts.count_sites_with_and_without(self._staged, column)

    def notes_on_edits(self) -> list[Note]:
        """Before the merge, say which differences between an export and the stored rows will not count as edits."""
        if not self._staged.data.export:
            return []
        return untaken_edits.notes_on_an_export(self._staged, self._rounded_row_count)

    def merge(self) -> None:
        """Store what is new, and replace the stored values that conflict with it."""
        staged = self._staged
        steps: list[Callable[[StagedRows], None]] = []
        if staged.has_stored_sites:
            steps.append(store_loaded_edits)
        steps.append(new_rows.add_sites)
        if staged.needs_comparing:
            steps += [new_rows.add_descriptions, new_rows.add_observations]
        else:
            steps.append(new_sites.copy_data)
        for step in progress.track(steps, "Storing", len(steps)):
            step(staged)

    def notes_on_old_rows(self) -> list[Note]:
        """After the merge, warn of stored rows that a correction seems to have left beside the new ones."""
        staged = self._staged
        is_correction = staged.has_stored_sites and (staged.replace or staged.data.export)
        return untaken_edits.notes_on_rows_left_behind(staged) if is_correction else []

    def refresh_statistics(self) -> None:
        """Update the query planner's statistics after a large load. Only the owner can; otherwise autovacuum will."""
        if len(self._staged.data.ledger.site) > _MOST_ROWS_OF_A_SMALL_LOAD:
            tables = "bis.survey, bis.property, bis.site, bis.profile, bis.horizon, bis.observation"
            self._staged.execute(f"ANALYZE (SKIP_LOCKED) {tables}")
