"""Joining undated and split visits to the visit on which their samples were taken. sql/7_suspects defines them."""

from collections.abc import Sequence
from typing import NamedTuple

from bis.errors import counted, listing
from bis.messages import AddOption, Note, Option, RunCommand, WithCommand
from bis.store.database import Database
from bis.store.field.field_records import check_surveys
from bis.store.field.staged_rows import StagedRows

_MOST_NAMED = 5


class _StrayVisit(NamedTuple):
    """`visit` is None for an undated one. `hosts` are the dates of the visits that it may belong to."""

    site: str
    visit: str | None
    hosts: list[str]
    is_late: bool
    is_joined: bool

    def __str__(self) -> str:
        return f"{self.site} ({self.visit or 'undated'} to {' or '.join(self.hosts)})"


class _SplitsOfSurvey(NamedTuple):
    survey: str
    sites: list[str]
    are_all_late: bool


def join_stray_visits(
    database: Database, survey: str, sites: Sequence[int] | None, any_delay: bool, period: str | None
) -> list[Note]:
    """Inside a revision, join the stray visits of a survey or some of its sites. The notes also say what was left."""
    find = """
        CREATE TEMP TABLE stray_visit ON COMMIT DROP AS
        SELECT *, NOT is_late AND max(cardinality(hosts)) OVER (PARTITION BY site_id) = 1 AS is_joined
        FROM bis.stray_visits(coalesce(%s::integer[], bis.revisited_sites(bis.named_id('survey', %s))), %s, %s)"""
    # A horizon has the date of its profile. The batch merges the profiles and horizons that come to stand twice.
    move = """
        WITH only_sample AS (
            SELECT site_id, observed_on AS host_on, top_cm, bottom_cm, min(id) AS id
            FROM bis.aliquot
            WHERE site_id IN (SELECT site_id FROM stray_visit)
            GROUP BY site_id, observed_on, top_cm, bottom_cm
            HAVING count(*) = 1
        )
        INSERT INTO pg_temp.pending_edit
        SELECT r.table_name, r.id,
               jsonb_strip_nulls(jsonb_build_object(
                   'observed_on', v.host_on,
                   'date_precision', v.host_precision,
                   'analysed_on', CASE WHEN o.id IS NOT NULL THEN coalesce(o.analysed_on, v.observed_on) END,
                   'aliquot_id', CASE WHEN o.id IS NOT NULL THEN coalesce(o.aliquot_id, sample.id) END))
        FROM stray_visit v
        JOIN bis.site_row r ON r.site_id = v.site_id AND r.observed_on IS NOT DISTINCT FROM v.observed_on
        LEFT JOIN bis.observation o ON r.table_name = 'observation' AND o.id = r.id
        LEFT JOIN bis.property p ON p.id = r.property_id
        LEFT JOIN only_sample sample ON (sample.site_id, sample.host_on) = (v.site_id, v.host_on)
            AND (sample.top_cm, sample.bottom_cm) IS NOT DISTINCT FROM (r.top_cm, r.bottom_cm)
        WHERE is_joined AND r.table_name <> 'horizon' AND p.whole_profile IS NOT TRUE"""
    # Merging takes each pair in turn. A lab's horizons mostly add nothing to their twins, and can all go at once.
    drop_bare_horizons = """
        INSERT INTO pg_temp.pending_edit (table_name, id)
        SELECT 'horizon', h.id
        FROM stray_visit v
        JOIN bis.profile p ON p.site_id = v.site_id AND p.observed_on IS NOT DISTINCT FROM v.observed_on
        JOIN bis.horizon h ON h.profile_id = p.id
        JOIN bis.profile host ON (host.site_id, host.observed_on) = (v.site_id, v.host_on)
        JOIN bis.horizon twin ON (twin.profile_id, twin.top_cm) = (host.id, h.top_cm)
        WHERE is_joined
          AND jsonb_strip_nulls(to_jsonb(h) - '{id, profile_id, revision}'::text[]) <@ to_jsonb(twin)"""
    describe = """
        SELECT s.name AS site, visit, hosts, is_late, is_joined
        FROM stray_visit
        JOIN bis.site s ON s.id = site_id
        ORDER BY s.name, observed_on"""
    check_surveys(database, [survey])
    database.execute(find, [sites, survey, any_delay, period])
    database.execute("ANALYZE stray_visit")
    database.execute("SELECT bis.begin_edits()")
    database.execute(move)
    database.execute(drop_bare_horizons)
    database.execute("SELECT bis.store_complete_edits()")
    return _notes_on(database.rows_as(_StrayVisit, describe), period)


def _notes_on(strays: list[_StrayVisit], period: str | None) -> list[Note]:
    if not strays:
        within = f" that could belong to a visit of {period}" if period else ""
        return [Note(f"There is no undated or split visit{within}. Accepted findings are left alone.")]
    notes = []
    if joined := [stray for stray in strays if stray.is_joined]:
        undated_count = sum(stray.visit is None for stray in joined)
        count_by_kind = {"undated visit": undated_count, "split visit": len(joined) - undated_count}
        kinds = " and ".join(counted(count, kind) for kind, count in count_by_kind.items() if count)
        notes.append(Note(f"This joins {kinds}: {_named(joined)}."))
    if late := [stray for stray in strays if stray.is_late]:
        cause = f"left {counted(len(late), 'visit')} dated over half a year after the earlier one: {_named(late)}."
        remedy = "If stored samples were analysed then, " + AddOption("any_delay", True) + ". "
        notes.append(Note.warning(cause, remedy + "Accept a true revisit " + WithCommand("accept") + "."))
    if unsettled := [stray for stray in strays if len(stray.hosts) > 1]:
        sites = counted(len({stray.site for stray in unsettled}), "site")
        cause = f"left {sites} where several visits could be meant: {_named(unsettled)}."
        remedy = "Give the day, month or year of sampling, as in " + Option("into", unsettled[0].hosts[-1]) + "."
        notes.append(Note.warning(cause, remedy))
    return notes


def _named(strays: list[_StrayVisit]) -> str:
    return listing([str(stray) for stray in strays], _MOST_NAMED)


def notes_on_split_visits(staged: StagedRows) -> list[Note]:
    """After a load to stored sites, warn if its dates look like those of the analysis of earlier visits' samples."""
    query = """
        WITH revisited AS (
            SELECT site_id
            FROM (SELECT site, max(observed_on) AS observed_on FROM new_observation GROUP BY site) s
            JOIN known USING (site)
            WHERE EXISTS (SELECT FROM bis.site_row t WHERE t.site_id = known.site_id AND t.observed_on < s.observed_on)
        )
        SELECT s.survey, array_agg(DISTINCT s.name) AS sites, bool_and(is_late) AS are_all_late
        FROM bis.stray_visits(ARRAY(TABLE revisited)) v
        JOIN known USING (site_id)
        JOIN new_site s USING (site)
        WHERE (site, v.observed_on) IN (SELECT site, observed_on FROM new_observation)
        GROUP BY s.survey
        ORDER BY s.survey"""
    notes = []
    for survey, sites, are_all_late in staged.rows_as(_SplitsOfSurvey, query):
        cause = (
            f"at {counted(len(sites), 'site')} ({listing(sites, _MOST_NAMED)}) the date makes a new visit, which has "
            "the depths of an earlier one and only properties that it lacks."
        )
        join = RunCommand("join", survey, any_delay=True) if are_all_late else RunCommand("join", survey)
        notes.append(Note.warning(cause, "If that is the date of analysis, and not of sampling, " + join + "."))
    return notes
