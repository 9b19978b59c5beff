"""What a load changes in stored rows. It goes through the same batch of edits as `bis set` and the editable views."""

from collections.abc import Mapping
from dataclasses import dataclass

from bis.store.field.staged_rows import (
    ALIQUOTS,
    HORIZONS,
    METRES_MOVED,
    OVERLAPS_WITH_OTHER_DEPTHS,
    PROFILES,
    SAME_DAY,
    SITES,
    Match,
    StagedRows,
)


@dataclass(frozen=True)
class _Change:
    """In SQL, the `condition` on which some columns of a stored row get new values, and those values."""

    condition: str
    value_by_column: Mapping[str, str]

    @property
    def as_edit(self) -> str:
        pairs = ", ".join(f"'{column}', {value}" for column, value in self.value_by_column.items())
        return f"CASE WHEN {self.condition} THEN jsonb_build_object({pairs}) ELSE '{{}}' END"


_NEW_POSITION = _Change(
    f"{METRES_MOVED} > %(same_place_m)s",
    {
        "geom": "ST_SetSRID(ST_Point(s.x, s.y), %(srid)s)::text",
        "delivered_x": "s.delivered_x",
        "delivered_y": "s.delivered_y",
        "delivered_crs": "s.delivered_crs",
    },
)
_DIFFERING_LABELS = """
    CROSS JOIN LATERAL (
        SELECT coalesce(array_agg(key) FILTER (WHERE %(empties_cells)s AND here IS NULL), '{}') AS emptied,
               coalesce(jsonb_object_agg(key, here) FILTER (WHERE here IS NOT NULL), '{}') AS filled
        FROM unnest(%(labels)s::text[]) key, jsonb_extract_path_text(s.labels, key) here
        WHERE here IS DISTINCT FROM t.labels->>key
    ) label"""
_NEW_LABELS = _Change(
    "label.emptied <> '{}' OR label.filled <> '{}'", {"labels": "t.labels - label.emptied || label.filled"}
)


def store_loaded_edits(staged: StagedRows) -> None:
    """Give the stored rows the cells of the staged ones, and delete those that staged rows take the place of."""
    staged.execute("SELECT bis.begin_edits()")
    _delete_replaced_rows(staged)
    site_changes = [*_cell_changes(staged, SITES), _NEW_POSITION, _NEW_LABELS]
    _edit(staged, SITES, site_changes, join=_DIFFERING_LABELS)
    for match in (PROFILES, HORIZONS, ALIQUOTS):
        _edit(staged, match, _cell_changes(staged, match))
    staged.execute("SET LOCAL bis.anywhere = on")  # the positions were checked as they were read, by the load's options
    staged.execute("SELECT bis.store_complete_edits()")


def _delete_replaced_rows(staged: StagedRows) -> None:
    # When a horizon's depths are corrected, its old values of the properties in this load go with it.
    staged.execute(f"""
        WITH overlapped AS (
            SELECT t.id, s.site_id, s.observed_on, t.top_cm, t.bottom_cm
            FROM ({HORIZONS.staged}) s
            JOIN bis.horizon t ON {OVERLAPS_WITH_OTHER_DEPTHS}
        )
        INSERT INTO pg_temp.pending_edit (table_name, id)
        SELECT 'horizon', id
        FROM overlapped
        UNION
        SELECT 'observation', t.id
        FROM overlapped s
        JOIN bis.observation t ON t.site_id = s.site_id AND {SAME_DAY}
        WHERE t.top_cm = s.top_cm AND t.bottom_cm IS NOT DISTINCT FROM s.bottom_cm
          AND t.property_id IN (SELECT property_id FROM new_observation)
        UNION
        SELECT 'observation', id
        FROM pairing
        WHERE id IS NOT NULL AND clashes AND NOT is_same
        ORDER BY 1, 2""")


def _cell_changes(staged: StagedRows, match: Match) -> list[_Change]:
    """A change for each compared column of a table."""
    may_be_emptied = staged.columns_in_file(match) if staged.empties_cells else []
    changes = []
    for column in match.columns:
        new_value = f"s.{column}" if column in may_be_emptied else f"coalesce(s.{column}, t.{column})"
        value_by_column = {column: new_value}
        if column == "observed_on":
            value_by_column["date_precision"] = "s.date_precision"
        changes.append(_Change(f"{new_value} IS DISTINCT FROM t.{column}", value_by_column))
    return changes


def _edit(staged: StagedRows, match: Match, changes: list[_Change], join: str = "") -> None:
    """Add an edit to the batch for each stored row to which any of the changes applies."""
    staged.execute(f"""
        INSERT INTO pg_temp.pending_edit
        SELECT '{match.table}', t.id, {" || ".join(change.as_edit for change in changes)}
        FROM {match.pairs}
        {join}
        WHERE {" OR ".join(change.condition for change in changes)}
        ON CONFLICT DO NOTHING""")
