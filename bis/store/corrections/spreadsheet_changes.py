"""What a spreadsheet changes in an export of its own accord. That is no edit, so it is reversed or refused."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bis.messages import Command, Words
from bis.store.database import Database
from bis.store.field.conflicts import compared_cells
from bis.store.field.pairing import TWINS
from bis.store.field.staged_rows import HORIZONS, METRES_MOVED, PROFILES, SAME_DEPTHS, SITES, StagedRows

_SAME_RESULT = """
    t.site_id = k.site_id AND t.property_id = s.property_id AND t.observed_on IS NOT DISTINCT FROM s.observed_on
    AND t.lab_method IS NOT DISTINCT FROM s.lab_method AND t.replicate = s.replicate"""
# The stored rows `t` that a staged row `s` may have been written from, as the FROM and WHERE of an UPDATE.
_ITS_SITE = "known k JOIN bis.site t ON t.id = k.site_id WHERE k.site = s.site"
_ITS_HORIZONS = """
    known k
    JOIN bis.profile p USING (site_id)
    JOIN bis.horizon t ON t.profile_id = p.id
    WHERE k.site = s.site AND p.observed_on IS NOT DISTINCT FROM s.observed_on"""
_ITS_OBSERVATIONS = f"known k JOIN bis.observation t USING (site_id) WHERE k.site = s.site AND {_SAME_RESULT}"
_ITS_OBSERVATION = f"{_ITS_OBSERVATIONS} AND {SAME_DEPTHS}"
_SCIENTIFIC_TOLERANCE = 5e-3  # a spreadsheet shows three digits, as in 1.23E+05


class SiteOnAnother(NamedTuple):
    """A new site of a load that lies on a stored one, and has its survey or its id."""

    row: int
    survey: str
    site: str
    stored_survey: str
    stored_site: str
    file_lacks_stored_site: bool


class _Cell(NamedTuple):
    row: int
    what: str
    here: str
    there: str


def are_rounded(database: Database, pairs: Sequence[tuple[float, float]], is_text_file: bool) -> list[bool]:
    """For each number of a file with its stored one, whether it is that with fewer digits."""
    query = """
        SELECT bis.is_rounded(here, stored, %s)
        FROM unnest(%s::float8[], %s::float8[]) WITH ORDINALITY AS pair (here, stored, position)
        ORDER BY position"""
    return database.column(query, [is_text_file, [here for here, _ in pairs], [stored for _, stored in pairs]])


def restore_digits(staged: StagedRows) -> int:
    """Give staged numbers back the stored digits that a spreadsheet dropped. Returns how many rows had lost some."""
    depths = {"top_cm": "t.top_cm", "bottom_cm": "t.bottom_cm"}
    results = {"low": "coalesce(t.value, t.lower)", "high": "coalesce(t.value, t.upper)", "sd": "t.sd"}
    row_count = _restore(staged, "new_site", _ITS_SITE, {"accuracy_m": "t.accuracy_m"})
    row_count += _restore(staged, "new_horizon", _ITS_HORIZONS, depths)
    row_count += _restore(staged, "new_observation", _ITS_OBSERVATIONS, depths)
    row_count += _restore(staged, "new_observation", _ITS_OBSERVATION, results)
    # A value whose standard deviation alone is corrected keeps what was typed for it.
    staged.execute(f"""
        UPDATE new_observation s
        SET typed = t.typed, typed_unit = t.typed_unit
        FROM {_ITS_OBSERVATION}
          AND s.sd IS DISTINCT FROM t.sd
          AND (s.low, s.high) = (coalesce(t.value, t.lower, '-Infinity'), coalesce(t.value, t.upper, 'Infinity'))""")
    nudged_sites = f"""
        SELECT count(*)
        FROM {SITES.pairs}
        WHERE (ST_X(t.geom), ST_Y(t.geom)) <> (s.x, s.y) AND {METRES_MOVED} <= %(same_place_m)s"""
    return row_count + int(staged.value(nudged_sites))


def _restore(staged: StagedRows, table: str, stored_rows: str, stored_by_column: Mapping[str, str]) -> int:
    conditions, assignments = [], []
    for column, stored in stored_by_column.items():
        is_rounded = f"bis.is_rounded(s.{column}, {stored}, %(is_text_file)s)"
        conditions.append(is_rounded)
        assignments.append(f"{column} = CASE WHEN {is_rounded} THEN {stored} ELSE s.{column} END")
    return staged.execute(f"""
        UPDATE {table} s
        SET {", ".join(assignments)}
        FROM {stored_rows}
          AND ({" OR ".join(conditions)})""")


def is_respelled(here: str, there: str) -> bool:
    """Whether two different texts are one number, as when a spreadsheet has made 7 of 007 or 1.00E+05 of 1e5."""
    if here == there or "_" in here + there:  # Python reads 1_0 as a number, and a spreadsheet does not
        return False
    try:
        number, stored_number = float(here.replace(",", ".")), float(there.replace(",", "."))
    except ValueError:
        return False
    return math.isclose(number, stored_number, rel_tol=_SCIENTIFIC_TOLERANCE if "E+" in here else 0)


def sites_on_others(staged: StagedRows) -> list[SiteOnAnother]:
    """The new sites that seem to be stored ones under another name."""
    query = """
        SELECT s.row, s.survey, s.name AS site, v.name AS stored_survey, t.name AS stored_site,
               k.site IS NULL AS file_lacks_stored_site
        FROM new_site s
        JOIN bis.site t ON ST_DWithin(t.geom, ST_SetSRID(ST_Point(s.x, s.y), %(srid)s), 0.01)
        JOIN bis.survey v ON v.id = t.survey_id
        LEFT JOIN known k ON k.site_id = t.id
        WHERE NOT EXISTS (SELECT FROM known WHERE site = s.site)
          AND (s.survey = v.name OR s.name = t.name)
        ORDER BY s.row"""
    return staged.rows_as(SiteOnAnother, query)


def blame_spreadsheet_changes(staged: StagedRows) -> None:
    """Record a fault for each date and text of an export that a spreadsheet seems to have changed."""
    for date in _dates_with_another_precision(staged):
        cause = f"{date.what} is {date.here} here and stored as {date.there}, and a spreadsheet may have changed it."
        _blame(staged, date.row, cause, Command("set", date=None))
    if not staged.is_text_file:
        return
    for site in sites_on_others(staged):
        if site.file_lacks_stored_site:
            survey = _Cell(site.row, "the survey", site.survey, site.stored_survey)
            site_id = _Cell(site.row, "the id", site.site, site.stored_site)
            _blame_respelled(staged, [survey, site_id], Command("rename"))
    if staged.replace:  # otherwise every differing cell is a conflict already
        for match in (SITES, PROFILES, HORIZONS):
            cells = compared_cells(match, staged.columns_in_file(match), with_labels=match is SITES)
            _blame_respelled(staged, staged.rows_as(_Cell, f"{cells} WHERE here <> there"), Command("set"))
    if staged.replace and staged.meets_stored_rows:
        names_of_analyses = f"""
            SELECT s.row, what, here, there
            FROM {TWINS}
            LEFT JOIN bis.aliquot a ON a.id = t.aliquot_id
            CROSS JOIN LATERAL (VALUES ('the sample', s.aliquot, a.name), ('the lab', s.lab, t.lab),
                                       ('the batch', s.lab_batch, t.lab_batch)) cell (what, here, there)
            WHERE here <> there"""
        _blame_respelled(staged, staged.rows_as(_Cell, names_of_analyses), Command("sql", write=True))


def _blame_respelled(staged: StagedRows, cells: list[_Cell], command: Words) -> None:
    for row, what, here, there in cells:
        if is_respelled(here, there):
            cause = f"{what} is '{here}' here and stored as '{there}', as if a spreadsheet read it as a number."
            _blame(staged, row, cause, command)


def _blame(staged: StagedRows, row: int, cause: str, command: Words) -> None:
    remedy = "Export to .xlsx and edit that, or if the change is meant, make it with " + command + "."
    staged.data.ledger.add([row], None, cause, remedy, whole_site=True)


def _dates_with_another_precision(staged: StagedRows) -> list[_Cell]:
    """The dates that start on the stored day, but are more or less precise."""
    dates = """
        row, 'the date' AS what, bis.shown_date(s.observed_on, s.date_precision) AS here,
        bis.shown_date(t.observed_on, t.date_precision) AS there"""
    query = f"""
        SELECT {dates}
        FROM new_observation s
        JOIN known k USING (site)
        JOIN bis.observation t ON {_SAME_RESULT} AND {SAME_DEPTHS}
        WHERE s.observed_on IS NOT NULL AND s.date_precision <> t.date_precision
        UNION
        SELECT {dates}
        FROM new_horizon s
        JOIN known k USING (site)
        JOIN bis.profile t ON t.site_id = k.site_id AND t.observed_on = s.observed_on
        WHERE s.date_precision <> t.date_precision"""
    return staged.rows_as(_Cell, query)
