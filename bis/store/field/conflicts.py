"""The second step of a load: comparing its staged rows with the stored ones.

A cell that contradicts a stored value is a conflict. An empty one contradicts nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

from bis.messages import AddOption, Option, Text
from bis.store.field.pairing import LAB_DETAILS, TWINS
from bis.store.field.staged_rows import (
    ALIQUOTS,
    HORIZONS,
    METRES_MOVED,
    OVERLAPS_WITH_OTHER_DEPTHS,
    PROFILES,
    SITES,
    Match,
    StagedRows,
)

_CORRECT_OR_REPLACE = "Correct it, or " + AddOption("replace", True) + " to overrule what is stored."


class _FaultyRow(NamedTuple):
    row: int
    cause: str


def compared_cells(match: Match, columns: Sequence[str], with_labels: bool = False) -> str:
    """SQL for some cells of the rows that are both staged and stored: row, what, here and there, as texts."""
    cells = ", ".join(f"('{column}', s.{column}::text, t.{column}::text)" for column in columns)
    cells = f"VALUES {cells or '(NULL, NULL, NULL)'}"
    if with_labels:
        cells += " UNION ALL SELECT 'label ' || key, s.labels->>key, t.labels->>key FROM unnest(%(labels)s::text[]) key"
    return f"""
        SELECT row, 'the {match.table}''s ' || what AS what, here, there
        FROM {match.pairs}
        CROSS JOIN LATERAL ({cells}) cell (what, here, there)"""


def blame(staged: StagedRows, query: str, remedy: Text = _CORRECT_OR_REPLACE, whole_site: bool = False) -> None:
    """Record a fault for each row and cause that the query gives."""
    for fault in staged.rows_as(_FaultyRow, query):
        staged.data.ledger.add([fault.row], None, fault.cause, remedy, whole_site=whole_site)


def blame_sites_without_position(staged: StagedRows) -> None:
    """Record a fault for each new site that has no coordinates."""
    query = """
        SELECT row, format('the site %%s is not in the survey %%s, and has no coordinates here.', name, survey) AS cause
        FROM new_site s
        WHERE x IS NULL AND NOT EXISTS (SELECT FROM known WHERE site = s.site)"""
    blame(staged, query, "Add them with " + Option("x") + " and " + Option("y") + ".", whole_site=True)


def blame_conflicts(staged: StagedRows) -> None:
    """Record a fault for each staged row that contradicts what is stored."""
    for match in (SITES, PROFILES, HORIZONS, ALIQUOTS):
        differing_cells = f"""
            SELECT row, format('%%s is %%L here and stored as %%L.', what, here, there) AS cause
            FROM ({compared_cells(match, match.columns)}) cell
            WHERE here <> there"""
        blame(staged, differing_cells, whole_site=match is SITES)
    moved_or_relabelled_sites = f"""
        SELECT row, format('the site %%s lies %%s m from where it is stored.', s.name,
                           round({METRES_MOVED}::numeric, 2)) AS cause
        FROM {SITES.pairs}
        WHERE {METRES_MOVED} > %(same_place_m)s
        UNION ALL
        SELECT row, format('the label %%s is %%L here and stored as %%L.', key, value, t.labels->>key)
        FROM {SITES.pairs}
        CROSS JOIN jsonb_each_text(s.labels)
        WHERE t.labels->>key <> value"""
    blame(staged, moved_or_relabelled_sites, whole_site=True)
    overlapping_horizons = f"""
        SELECT row, format('the horizon overlaps the stored one from %%s to %%s cm.', t.top_cm, t.bottom_cm) AS cause
        FROM ({HORIZONS.staged}) s
        JOIN bis.horizon t ON {OVERLAPS_WITH_OTHER_DEPTHS}"""
    blame(staged, overlapping_horizons)
    if not staged.data.is_lab_report:  # in which another value, lab or date is a second analysis
        _blame_other_results(staged)


def _blame_other_results(staged: StagedRows) -> None:
    clashing_observations = """
        SELECT row, format('%%s is %%s here and stored as %%s.', p.name,
                           concat(bis.shown(CASE WHEN low = high THEN low END, bis.finite(low), bis.finite(high)),
                                  s.class, ' ± ' || s.sd),
                           concat(bis.shown(o.value, o.lower, o.upper), o.class, ' ± ' || o.sd,
                                  ' ' || nullif(p.unit, ''))) AS cause
        FROM pairing s
        JOIN bis.observation o ON o.id = rival
        JOIN bis.property p ON p.id = s.property_id
        WHERE clashes AND NOT is_same AND s.id IS NULL"""
    blame(staged, clashing_observations)
    details = ", ".join(f"('{column}', s.{column}::text, t.{column}::text)" for column in LAB_DETAILS)
    differing_details = f"""
        SELECT s.row, format('the %%s of %%s is %%L here and stored as %%L.', what, p.name, here, there) AS cause
        FROM {TWINS}
        JOIN bis.property p ON p.id = s.property_id
        LEFT JOIN bis.aliquot a ON a.id = t.aliquot_id
        CROSS JOIN LATERAL (VALUES ('sample', s.aliquot, a.name), {details}) cell (what, here, there)
        WHERE here <> there"""
    blame(staged, differing_details)


def count_sites_with_and_without(staged: StagedRows, column: str) -> int:
    """Count the sites where a property arrives with `column` filled but is stored without it, or the reverse."""
    is_comparable = "true"
    if column == "lab_method":
        is_comparable = "(s.observed_on, s.top_cm) IS NOT DISTINCT FROM (t.observed_on, t.top_cm)"
    query = f"""
        SELECT count(DISTINCT site_id)
        FROM new_observation s
        JOIN known USING (site)
        JOIN bis.observation t USING (site_id, property_id)
        WHERE (s.{column} IS NULL) <> (t.{column} IS NULL) AND {is_comparable}
          AND s.ctid IN (SELECT staged FROM pairing WHERE NOT is_same)"""
    return int(staged.value(query))
