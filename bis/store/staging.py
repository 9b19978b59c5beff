"""Field data on its way in: copied to temporary tables, compared with what is stored, then merged in bulk."""

from collections.abc import Callable

from bis import progress
from bis.errors import counted
from bis.formats.sheets.field_data import FieldData
from bis.messages import Note, Option
from bis.store.corrections import spreadsheet_changes, untaken_edits, visit_joins
from bis.store.corrections.loaded_edits import store_lab_details, store_loaded_edits
from bis.store.database import Database
from bis.store.field import conflicts, long_digits, moved_aliquots, new_rows, new_sites, pairing, undated_rows
from bis.store.field.staged_rows import StagedRows

_MOST_ROWS_OF_A_SMALL_LOAD = 1000


class Staging:
    """The steps that store one part of a load, in their order. Use it inside the revision numbered `revision`."""

    def __init__(self, database: Database, data: FieldData, revision: int, replace: bool) -> None:
        self._staged = StagedRows(database, data, revision, replace)
        self._rounded_row_count = 0
        self._long_value_count = 0
        self._notes_on_visits: list[Note] = []
        self._earlier_fault_count = len(data.ledger.entries)
        self.fill()

    def fill(self) -> None:
        """Stage the rows without faults. Call it again after more faults have been found."""
        staged = self._staged
        staged.fill()
        if staged.meets_stored_rows:
            progress.report("Comparing with stored rows")
            has_single_precision = any(table.has_single_precision for table in staged.data.ledger.tables)
            if has_single_precision:
                long_digits.keep_stored_depths(staged)
            if staged.data.export:
                self._rounded_row_count = spreadsheet_changes.restore_digits(staged)
            elif staged.data.joins_visits:
                self._notes_on_visits = undated_rows.join_visits(staged)
            if has_single_precision and not staged.replace:
                self._long_value_count = long_digits.keep_stored_values(staged)
            pairing.pair_observations(staged)

    def note_faults(self) -> bool:
        """Add the conflicts with stored rows to the ledger, and say whether there were any."""
        staged = self._staged
        conflicts.blame_sites_without_position(staged)
        if staged.meets_stored_rows and not staged.replace:
            conflicts.blame_conflicts(staged)
            moved_aliquots.blame_moved_aliquots(staged)
        if staged.data.export:
            spreadsheet_changes.blame_spreadsheet_changes(staged)
            untaken_edits.blame_changed_keys(staged)
        return len(staged.data.ledger.entries) > self._earlier_fault_count

    def twins(self, column: str) -> int:
        """Count the sites where a property arrives with `column` filled but is stored without it, or the reverse."""
        if not self._staged.meets_stored_rows:
            return 0
        return conflicts.count_sites_with_and_without(self._staged, column)

    def notes_on_edits(self) -> list[Note]:
        """Before the merge, say which differences between an export and the stored rows will not count as edits."""
        if not self._staged.data.export:
            return []
        return untaken_edits.notes_on_an_export(self._staged, self._rounded_row_count)

    def merge(self) -> list[Note]:
        """Store what is new, and replace the stored values that conflict with it. Returns the notes on that."""
        staged = self._staged
        notes = list(self._notes_on_visits)
        if self._long_value_count:
            cause = f"Left {counted(self._long_value_count, 'value')} as stored, with the digits of single precision."
            notes.append(Note(cause, "To drop those, load the file again with " + Option("replace", True) + "."))
        if staged.meets_stored_rows:
            notes += self._move_aliquots() + self._notes_on_second_analyses()
        steps: list[Callable[[StagedRows], None]] = []
        if staged.meets_stored_rows:
            steps.append(store_loaded_edits)
        steps.append(new_rows.add_sites)
        if staged.needs_comparing:
            steps.append(new_rows.add_descriptions)
            steps += [store_lab_details] if staged.meets_stored_rows else []
            steps.append(new_rows.add_observations)
        else:
            steps.append(new_sites.copy_data)
        for step in progress.track(steps, "Storing", len(steps)):
            step(staged)
        return notes

    def _move_aliquots(self) -> list[Note]:
        """This comes first, so that the results which move with a sample are compared at its new place."""
        staged = self._staged
        numbers = moved_aliquots.moved_numbers(staged) if len(staged.data.aliquots) else []
        if not numbers:
            return []
        new_rows.add_sites(staged)
        moved_aliquots.move_aliquots(staged)
        pairing.pair_observations(staged)
        return [moved_aliquots.note_on_moves(numbers)]

    def _notes_on_second_analyses(self) -> list[Note]:
        staged = self._staged
        count = pairing.count_second_analyses(staged) if staged.data.is_lab_report and not staged.replace else 0
        if not count:
            return []
        cause = f"Kept {counted(count, 'result')} of a second analysis as a replicate, beside the stored one."
        return [Note(cause, "If the file corrects those, load it again with " + Option("replace", True) + ".")]

    def notes_on_old_rows(self) -> list[Note]:
        """After the merge, warn of stored rows that a correction seems to have left beside the new ones."""
        staged = self._staged
        is_correction = staged.meets_stored_rows and (staged.replace or staged.data.export)
        return untaken_edits.notes_on_rows_left_behind(staged) if is_correction else []

    def notes_on_split_visits(self) -> list[Note]:
        """After the merge, warn of dates that look like those of an analysis. A load of new sites has none."""
        staged = self._staged
        may_split = staged.meets_stored_rows and not staged.data.is_lab_report
        return visit_joins.notes_on_split_visits(staged) if may_split else []

    def refresh_statistics(self) -> None:
        """Update the query planner's statistics after a large load. Only the owner can; otherwise autovacuum will."""
        if len(self._staged.data.ledger.site) > _MOST_ROWS_OF_A_SMALL_LOAD:
            tables = "bis.survey, bis.property, bis.site, bis.profile, bis.horizon, bis.aliquot, bis.observation"
            self._staged.execute(f"ANALYZE (SKIP_LOCKED) {tables}")
