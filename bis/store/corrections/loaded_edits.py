"""What a load changes in stored rows. It goes through the same batch of edits as `bis set` and the editable views."""

from collections.abc import Mapping
from dataclasses import dataclass

from bis.store.field.pairing import LAB_DETAILS, TWINS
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
    if staged.replace and not staged.data.is_lab_report:
        _keep_analyses(staged)
    _delete_replaced_rows(staged)
    site_changes = [*_cell_changes(staged, SITES), _NEW_POSITION, _NEW_LABELS]
    _edit(staged, SITES.table, SITES.pairs + _DIFFERING_LABELS, site_changes)
    for match in (PROFILES, HORIZONS, ALIQUOTS):
        _edit(staged, match.table, match.pairs, _cell_changes(staged, match))
    staged.execute("SET LOCAL bis.anywhere = on")  # the positions were checked as they were read, by the load's options
    staged.execute("SELECT bis.store_complete_edits()")


def store_lab_details(staged: StagedRows) -> None:
    """Give stored observations the sample, lab, date of analysis and batch of their staged twins."""
    in_file = {column for frame in staged.data.observations for column in frame}
    changes = []
    for column, cell in (("aliquot", "a.id"), *((column, f"s.{column}") for column in LAB_DETAILS)):
        stored_column = "aliquot_id" if column == "aliquot" else column
        if staged.data.is_lab_report:  # the same results may come again in a file of another name
            new_value = f"coalesce(t.{stored_column}, {cell})"
        elif staged.empties_cells and column in in_file:
            new_value = cell
        else:
            new_value = f"coalesce({cell}, t.{stored_column})"
        changes.append(_Change(f"{new_value} IS DISTINCT FROM t.{stored_column}", {stored_column: new_value}))
    its_aliquot = "LEFT JOIN bis.aliquot a ON (a.site_id, a.name) = (t.site_id, s.aliquot)"
    _edit(staged, "observation", f"{TWINS} {its_aliquot}", changes)
    staged.execute("SELECT bis.store_complete_edits()")


def _keep_analyses(staged: StagedRows) -> None:
    """A corrected value keeps the sample, lab, date of analysis and batch that the file does not give it.

    Where it takes the place of several values, it keeps what those agree on.
    """
    in_file = {column for frame in staged.data.observations for column in frame}
    columns = [column for column in ("aliquot", *LAB_DETAILS) if not (staged.empties_cells and column in in_file)]
    if not columns:
        return
    agreed = [
        f"CASE WHEN count({column}) = count(*) AND min({column}) = max({column}) THEN min({column}) END AS {column}"
        for column in columns
    ]
    staged.execute(f"""
        WITH replaced AS (
            SELECT rival, {", ".join(agreed)}
            FROM pairing
            JOIN bis.observation USING (id)
            LEFT JOIN (SELECT id AS aliquot_id, name AS aliquot FROM bis.aliquot) a USING (aliquot_id)
            WHERE is_replaced
            GROUP BY rival
        ), completed AS (
            UPDATE new_observation s
            SET {", ".join(f"{column} = coalesce(s.{column}, replaced.{column})" for column in columns)}
            FROM pairing
            JOIN replaced USING (rival)
            WHERE s.ctid = pairing.staged AND NOT is_same
            RETURNING pairing.staged AS old_address, s.ctid AS new_address
        )
        UPDATE pairing
        SET staged = new_address
        FROM completed
        WHERE staged = old_address""")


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
        WHERE is_replaced
        ORDER BY 1, 2""")


def _cell_changes(staged: StagedRows, match: Match) -> list[_Change]:
    """A change for each compared column of a table."""
    may_be_emptied = staged.columns_in_file(match) if staged.empties_cells else []
    changes = []
    for column in match.columns:
        new_value = f"s.{column}" if column in may_be_emptied else f"coalesce(s.{column}, t.{column})"
        changes.append(_Change(f"{new_value} IS DISTINCT FROM t.{column}", {column: new_value}))
    return changes


def _edit(staged: StagedRows, table: str, pairs: str, changes: list[_Change]) -> None:
    """Add an edit to the batch for each stored row `t` among the `pairs` to which any of the changes applies."""
    staged.execute(f"""
        INSERT INTO pg_temp.pending_edit
        SELECT '{table}', t.id, {" || ".join(change.as_edit for change in changes)}
        FROM {pairs}
        WHERE {" OR ".join(change.condition for change in changes)}
        ON CONFLICT DO NOTHING""")
