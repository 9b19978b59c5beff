"""What a load needs, beyond `staging`, to take the edits of an exported sheet and to say what it did not take.

The queries read the temporary tables of `Staging`, and are run with its named values.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

from bis.errors import counted, listing
from bis.formats.sheets.exported import EXPORT_ROW
from bis.formats.sheets.field_data import FieldData

Execute = Callable[[str], Any]
_SAME_DAY = "t.observed_on IS NOT DISTINCT FROM s.observed_on"
_SAME_RESULT = f"""
    t.site_id = k.site_id AND t.property_id = s.property_id AND {_SAME_DAY}
    AND t.lab_method IS NOT DISTINCT FROM s.lab_method AND t.replicate = s.replicate"""
_SAME_DEPTHS = "(t.top_cm, t.bottom_cm) IS NOT DISTINCT FROM (s.top_cm, s.bottom_cm)"
_DATE = "bis.shown_date({0}.observed_on, {0}.date_precision)"
_LAYER = "{0}.top_cm || concat(' to ', coalesce({0}.bottom_cm || ' cm', 'an open bottom'))"
_USE_XLSX = "Export to .xlsx and edit that, or if the change is meant, make it with"


def _is_rounded(here: str, there: str) -> str:
    """SQL: whether a staged number is the stored one with fewer digits.

    A spreadsheet keeps 15 digits. In a CSV file it may save only what a cell shows, which is about eleven characters.
    """
    new, old = f"{here}::text::numeric", f"{there}::text::numeric"
    return f"""
        CASE WHEN {here} <> {there} THEN
            abs({new} - {old}) <= 1e-14 * abs({old})
            OR %(is_text)s AND round({old}, scale({new})) = {new}
               AND abs({new} - {old}) <= least(1e-5 * abs({old}), 5e-9 * greatest(abs({old}), 1))
        END"""


def restore_digits(execute: Execute) -> int:
    """Give staged numbers back the stored digits that a spreadsheet dropped. Returns how many had lost some."""
    observation = f"known k JOIN bis.observation t USING (site_id) WHERE k.site = s.site AND {_SAME_RESULT}"
    horizon = """
        known k
        JOIN bis.profile p USING (site_id)
        JOIN bis.horizon t ON t.profile_id = p.id
        WHERE k.site = s.site AND p.observed_on IS NOT DISTINCT FROM s.observed_on"""
    site = "known k JOIN bis.site t ON t.id = k.site_id WHERE k.site = s.site"
    results = {"low": "coalesce(t.value, t.lower)", "high": "coalesce(t.value, t.upper)", "sd": "t.sd"}
    depths = {"top_cm": "t.top_cm", "bottom_cm": "t.bottom_cm"}
    count = 0
    for table, stored, columns in (
        ("site", site, {"accuracy_m": "t.accuracy_m"}),
        ("horizon", horizon, depths),
        ("observation", observation, depths),
        ("observation", f"{observation} AND {_SAME_DEPTHS}", results),
    ):
        rounded = {column: _is_rounded(f"s.{column}", old) for column, old in columns.items()}
        cells = (f"{name} = CASE WHEN {rounded[name]} THEN {old} ELSE s.{name} END" for name, old in columns.items())
        count += execute(f"""
            UPDATE new_{table} s
            SET {", ".join(cells)}
            FROM {stored}
              AND ({" OR ".join(rounded.values())})""").rowcount
    # A value whose standard deviation alone is corrected keeps what was typed for it.
    execute(f"""
        UPDATE new_observation s
        SET typed = t.typed, typed_unit = t.typed_unit
        FROM {observation} AND {_SAME_DEPTHS}
          AND s.sd IS DISTINCT FROM t.sd
          AND (s.low, s.high) = (coalesce(t.value, t.lower, '-Infinity'), coalesce(t.value, t.upper, 'Infinity'))""")
    nudged = execute("""
        SELECT count(*)
        FROM new_site s
        JOIN known k USING (site)
        JOIN bis.site t ON t.id = k.site_id
        WHERE (ST_X(t.geom), ST_Y(t.geom)) <> (s.x, s.y)
          AND sqrt((ST_X(t.geom) - s.x) ^ 2 + (ST_Y(t.geom) - s.y) ^ 2) <= %(near)s""").fetchone()[0]
    return int(count + nudged)


def is_respelled(here: str, there: str) -> bool:
    """Whether two different texts are one number, as when a spreadsheet has made 7 of 007 or 1.00E+05 of 1e5."""
    try:
        new, old = (float(text.replace(",", ".")) for text in (here, there))
    except ValueError:
        return False
    return here != there and "_" not in here + there and math.isclose(new, old, rel_tol=5e-3 * ("E+" in here))


def respelled(what: str, here: str, there: str, command: str) -> str:
    """The fault for a text that a spreadsheet has probably taken for a number."""
    cause = f"{what} is '{here}' here and stored as '{there}', as if a spreadsheet read it as a number"
    return f"{cause}. {_USE_XLSX} {command}"


def other_precisions(execute: Execute) -> Iterator[tuple[int, str]]:
    """The rows, with their faults, whose date starts on the stored day but is more or less precise."""
    for row, here, there in execute(f"""
        SELECT row, {_DATE.format("s")}, {_DATE.format("t")}
        FROM new_observation s
        JOIN known k USING (site)
        JOIN bis.observation t ON {_SAME_RESULT} AND {_SAME_DEPTHS}
        WHERE s.observed_on IS NOT NULL AND s.date_precision <> t.date_precision
        UNION
        SELECT row, {_DATE.format("s")}, {_DATE.format("t")}
        FROM new_horizon s
        JOIN known k USING (site)
        JOIN bis.profile t ON t.site_id = k.site_id AND t.observed_on = s.observed_on
        WHERE s.date_precision <> t.date_precision"""):
        cause = f"the date is {here} here and stored as {there}, and a spreadsheet may have changed it"
        yield row, f"{cause}. {_USE_XLSX} `bis set --date`"


def renamed_sites(execute: Execute) -> list[Any]:
    """The new sites that lie on a stored one: the row, whether the file lacks that one, both surveys and both ids."""
    return list(
        execute("""
            SELECT s.row, k.site IS NULL, s.survey, v.name, s.name, t.name
            FROM new_site s
            JOIN bis.site t ON ST_DWithin(t.geom, ST_SetSRID(ST_Point(s.x, s.y), %(srid)s), 0.01)
            JOIN bis.survey v ON v.id = t.survey_id
            LEFT JOIN known k ON k.site_id = t.id
            WHERE NOT EXISTS (SELECT FROM known WHERE site = s.site)
              AND (s.survey = v.name OR s.name = t.name)
            ORDER BY s.row""")
    )


def rows_with_another_key(execute: Execute, kind: str) -> Iterator[tuple[int, str]]:
    """The rows of an export, with their faults, that no longer say which stored row they were written from.

    They would stand beside that row. The values `export_rows` and `stored_ids` pair the file's rows with stored ones.
    """
    what, command, is_in_the_file = {
        "sites": ("survey or id", "`bis rename`", "SELECT FROM known WHERE site_id = stored_id"),
        "horizons": (
            "site or date",
            "`bis set` or `bis rename`",
            f"""SELECT
                FROM bis.horizon h
                JOIN bis.profile t ON t.id = h.profile_id
                JOIN known k USING (site_id)
                JOIN new_horizon s ON s.site = k.site AND {_SAME_DAY}
                WHERE h.id = stored_id""",
        ),
        "observations": (
            "site, date, depths, property, method or replicate",
            "`bis set` or `bis rename`",
            "SELECT FROM pairing WHERE id = stored_id AND NOT is_alone",
        ),
    }[kind]
    for (row,) in execute(f"""
        SELECT row
        FROM unnest(%(export_rows)b::integer[], %(stored_ids)b::bigint[]) AS exported (row, stored_id)
        JOIN bis.{kind.removesuffix("s")} stored ON stored.id = stored_id
        WHERE NOT EXISTS ({is_in_the_file})"""):
        remedy = f"Make that change with {command}. To add a new row, empty its cell {EXPORT_ROW}"
        yield row, f"its {what} was changed, so it would stand beside the stored row. {remedy}"


def left_behind(execute: Execute, data: FieldData) -> list[str]:
    """After the merge, warn of stored rows that the file may have meant to change, but that stand beside new ones."""
    observations = f"""
        SELECT concat_ws(', ', p.name || ' at ' || site.name, {_DATE.format("o")}, {_LAYER.format("o")}, o.lab_method)
        FROM pairing t
        JOIN bis.observation o USING (id)
        JOIN bis.site ON site.id = o.site_id
        JOIN bis.property p ON p.id = o.property_id
        WHERE t.is_alone
          AND EXISTS (SELECT FROM pairing s
                      WHERE s.id IS NULL AND s.is_alone AND s.site_id = t.site_id
                        AND (%(is_export)s OR s.property_id = t.property_id))
        ORDER BY t.id"""
    horizons = f"""
        SELECT concat_ws(', ', 'the horizon at ' || site.name, {_DATE.format("p")}, {_LAYER.format("t")})
        FROM known k
        JOIN bis.site ON site.id = k.site_id
        JOIN bis.profile p USING (site_id)
        JOIN bis.horizon t ON t.profile_id = p.id
        WHERE EXISTS (SELECT FROM new_horizon s WHERE s.site = k.site)
          AND NOT EXISTS (SELECT FROM new_horizon s
                          WHERE s.site = k.site AND s.observed_on IS NOT DISTINCT FROM p.observed_on AND {_SAME_DEPTHS})
          AND k.site_id IN (SELECT site_id
                            FROM bis.horizon h
                            JOIN bis.profile ON profile.id = h.profile_id
                            WHERE h.revision = %(revision)s
                              AND NOT EXISTS (SELECT FROM bis.horizon_history
                                              WHERE retired_in = %(revision)s AND id = h.id))
        ORDER BY t.id"""
    stranded = f"""
        SELECT DISTINCT concat_ws(', ', site.name, {_LAYER.format("t")})
        FROM bis.horizon_history s
        JOIN bis.profile p ON p.id = s.profile_id
        JOIN bis.site ON site.id = p.site_id
        JOIN bis.observation t ON t.site_id = p.site_id AND t.observed_on IS NOT DISTINCT FROM p.observed_on
        WHERE s.retired_in = %(revision)s AND {_SAME_DEPTHS}
          AND NOT EXISTS (SELECT FROM bis.horizon WHERE id = s.id)
        ORDER BY 1"""
    old, kept = (
        [f"({text})" for (text,) in execute(each)] for each in (f"({observations}) UNION ALL ({horizons})", stranded)
    )
    new = execute("SELECT count(*) FROM pairing WHERE id IS NULL AND is_alone").fetchone()[0]
    has_stored = execute("SELECT EXISTS (SELECT FROM pairing WHERE id IS NOT NULL)").fetchone()[0]
    remedy = (
        "A load does not change a row's site, date, depths, property or method. If you meant that, undo the load and "
        "use `bis set`, or remove the old row with `bis delete`."
    )
    notes = []
    if old:
        rows = counted(len(old), "stored row")
        notes.append(f"Warning: new rows now stand beside {rows} that the file lacks: {listing(old, 5)}. {remedy}")
    elif new and has_stored and data.export:
        notes.append(f"{counted(new, 'row')} matched no stored observation, and counted as new. {remedy}")
    if kept:
        notes.append(
            f"Warning: horizons got other depths, but their observations keep the old ones: {listing(kept, 5)}. "
            "To move both, undo the load and use `bis set`."
        )
    return notes
