"""The second step of a load: comparing its staged rows with the stored ones.

A cell that contradicts a stored value is a conflict. An empty one contradicts nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

from bis.messages import AddOption, Option, Text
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

_OBSERVATION_KEY = "site_id, property_id, observed_on, top_cm, bottom_cm, lab_method, numbered"
_CORRECT_OR_REPLACE = "Correct it, or " + AddOption("replace", True) + " to overrule what is stored."


class _FaultyRow(NamedTuple):
    row: int
    cause: str


def pair_observations(staged: StagedRows) -> None:
    """Pair the staged observations with equal stored ones, to the 15 digits that a spreadsheet keeps.

    Replicates are compared as sets. The temporary table `pairing` gets a row for each stored observation, with its
    `id`, and one for each staged one, with its `staged` address. Among those of one site, date, depth and method:

    - `is_same`: the other side has the same value. A staged value without such a twin is one more replicate, and
      gets the number `next_replicate`.
    - `clashes`: both sides have values without a twin. `rival` is the id of the first such stored one.
    - `is_alone`: the other side has nothing at all.
    - `lacks_sd`: the staged row has no standard deviation, where another has one.
    """
    staged.execute("DROP TABLE IF EXISTS pg_temp.pairing")
    staged.execute(f"""
        CREATE TEMP TABLE pairing ON COMMIT DROP AS
        WITH side AS (
            SELECT id, NULL::tid AS staged, NULL::integer AS row,
                   site_id, property_id, observed_on, top_cm, bottom_cm, lab_method,
                   CASE WHEN %(has_numbered_replicates)s THEN replicate END AS numbered, replicate,
                   coalesce(value, lower, '-Infinity')::numeric AS low,
                   coalesce(value, upper, 'Infinity')::numeric AS high, class, sd
            FROM bis.observation
            WHERE site_id IN (SELECT site_id FROM known)
              AND (property_id IN (SELECT property_id FROM new_observation)
                   OR %(is_export)s AND EXISTS (SELECT FROM new_observation))
            UNION ALL
            SELECT NULL, s.ctid, row, site_id, property_id, observed_on, top_cm, bottom_cm, lab_method,
                   CASE WHEN %(has_numbered_replicates)s THEN replicate END, coalesce(replicate, 1),
                   low::numeric, high::numeric, class, sd
            FROM new_observation s
            JOIN known USING (site)
        ), counted AS (
            SELECT *, row_number() OVER same_value AS nth
            FROM side
            WINDOW same_value AS (PARTITION BY {_OBSERVATION_KEY}, low, high, class, id IS NULL ORDER BY sd, replicate)
        ), paired AS (
            SELECT *, count(*) OVER twins = 2 AND coalesce(
                       coalesce(max(sd::numeric) FILTER (WHERE id IS NULL) OVER twins,
                                CASE WHEN %(empties_sd)s THEN -1 END)
                       = coalesce(max(sd::numeric) FILTER (WHERE id IS NOT NULL) OVER twins, -1), true) AS is_same
            FROM counted
            WINDOW twins AS (PARTITION BY {_OBSERVATION_KEY}, low, high, class, nth)
        )
        SELECT id, staged, row, site_id, property_id, is_same, low, high, class, sd,
               bool_and(id IS NULL) OVER alike OR bool_and(id IS NOT NULL) OVER alike AS is_alone,
               id IS NULL AND sd IS NULL AND count(sd) OVER alike > 0 AS lacks_sd,
               bool_or(id IS NULL AND NOT is_same) OVER alike
                   AND bool_or(id IS NOT NULL AND NOT is_same) OVER alike AS clashes,
               min(id) FILTER (WHERE NOT is_same) OVER alike AS rival,
               coalesce(numbered, coalesce(max(replicate) FILTER (WHERE id IS NOT NULL AND is_same) OVER alike, 0)
                                  + row_number() OVER same_side) AS next_replicate
        FROM paired
        WINDOW alike AS (PARTITION BY {_OBSERVATION_KEY}),
               same_side AS (PARTITION BY {_OBSERVATION_KEY}, is_same, id IS NULL ORDER BY replicate)""")
    staged.execute("ANALYZE pairing")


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


def _blame(staged: StagedRows, query: str, remedy: Text = _CORRECT_OR_REPLACE, whole_site: bool = False) -> None:
    """Record a fault for each row and cause that the query gives."""
    for fault in staged.rows_as(_FaultyRow, query):
        staged.data.ledger.add([fault.row], None, fault.cause, remedy, whole_site=whole_site)


def blame_sites_without_position(staged: StagedRows) -> None:
    """Record a fault for each new site that has no coordinates."""
    query = """
        SELECT row, format('the site %%s is not in the survey %%s, and has no coordinates here.', name, survey) AS cause
        FROM new_site s
        WHERE x IS NULL AND NOT EXISTS (SELECT FROM known WHERE site = s.site)"""
    _blame(staged, query, "Add them with " + Option("x") + " and " + Option("y") + ".", whole_site=True)


def blame_conflicts(staged: StagedRows) -> None:
    """Record a fault for each staged row that contradicts what is stored."""
    for match in (SITES, PROFILES, HORIZONS, ALIQUOTS):
        differing_cells = f"""
            SELECT row, format('%%s is %%L here and stored as %%L.', what, here, there) AS cause
            FROM ({compared_cells(match, match.columns)}) cell
            WHERE here <> there"""
        _blame(staged, differing_cells, whole_site=match is SITES)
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
    _blame(staged, moved_or_relabelled_sites, whole_site=True)
    overlapping_horizons = f"""
        SELECT row, format('the horizon overlaps the stored one from %%s to %%s cm.', t.top_cm, t.bottom_cm) AS cause
        FROM ({HORIZONS.staged}) s
        JOIN bis.horizon t ON {OVERLAPS_WITH_OTHER_DEPTHS}"""
    _blame(staged, overlapping_horizons)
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
    _blame(staged, clashing_observations)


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
