"""Finding the visit of staged rows that have no date, as those of a lab's sheet have none.

A row with a stored sample's number takes that sample's date. Any other layer joins the one visit that has its site and
depth, and lacks its properties.
"""

from bis.errors import counted, listing
from bis.formats.sheets.visits import UNDATED
from bis.messages import Note, Option
from bis.store.field.conflicts import blame
from bis.store.field.staged_rows import SAME_DEPTHS, StagedRows

_NAME_THE_VISIT = (
    "Give the date of sampling in a column or with "
    + Option("date")
    + ", or the sample's number. To store the rows without a date, give "
    + Option("date", UNDATED)
    + "."
)


def join_visits(staged: StagedRows) -> list[Note]:
    """Give the undated staged rows the date of their visit. Those that several visits could take get a fault."""
    staged.execute("DROP TABLE IF EXISTS pg_temp.undated_site, pg_temp.possible_visit")
    site_count = staged.execute("""
        CREATE TEMP TABLE undated_site ON COMMIT DROP AS
        SELECT site, site_id
        FROM (SELECT site, observed_on FROM new_observation
              UNION ALL
              SELECT site, observed_on FROM new_profile
              UNION ALL
              SELECT site, observed_on FROM new_aliquot) s
        JOIN known USING (site)
        GROUP BY site, site_id
        HAVING count(observed_on) = 0
           AND EXISTS (SELECT FROM bis.site_row t WHERE t.site_id = known.site_id AND t.observed_on IS NOT NULL)""")
    _take_places_of_aliquots(staged)
    if not site_count:
        return []
    staged.execute("ANALYZE undated_site")
    _find_possible_visits(staged)
    _blame_several_visits(staged)
    _take_dates(staged)
    return _notes_on_visits(staged)


def _take_places_of_aliquots(staged: StagedRows) -> None:
    """Fill the empty date and depths of the rows that name a stored sample."""
    for table, number in (("new_aliquot", "s.name"), ("new_observation", "s.aliquot")):
        staged.execute(f"""
            UPDATE {table} s
            SET observed_on = coalesce(s.observed_on, t.observed_on),
                date_precision = CASE WHEN s.observed_on IS NULL THEN t.date_precision ELSE s.date_precision END,
                top_cm = coalesce(s.top_cm, t.top_cm),
                bottom_cm = coalesce(s.bottom_cm, t.bottom_cm)
            FROM new_site its_site
            JOIN report.aliquot t USING (survey)
            WHERE its_site.site = s.site AND t.aliquot = {number}
              AND num_nulls(s.observed_on, s.top_cm, s.bottom_cm) > 0""")


def _find_possible_visits(staged: StagedRows) -> None:
    """Fill `possible_visit` with the visits that suit each undated layer best, and `choices` with how many those are.

    A visit `repeats` a layer if it has one of its values, and `differs` if it has only other values of a property.
    A few repeats in a file are chance. If most of its layers repeat, the file has been loaded before.
    """
    staged.execute(f"""
        CREATE TEMP TABLE possible_visit ON COMMIT DROP AS
        WITH undated AS (
            SELECT *, dense_rank() OVER (ORDER BY site, top_cm, bottom_cm) AS layer
            FROM (SELECT site, row, top_cm, bottom_cm, property_id, low, high, class
                  FROM new_observation
                  WHERE observed_on IS NULL
                  UNION ALL
                  SELECT site, row, top_cm, bottom_cm, NULL, NULL, NULL, NULL
                  FROM new_horizon) s
            JOIN undated_site USING (site)
            WHERE site NOT IN (SELECT site FROM new_aliquot WHERE observed_on IS NOT NULL)  -- that settles its visit
        ), layer AS (
            SELECT layer, site, site_id, top_cm, bottom_cm, min(row) AS row,
                   bool_or(property_id IS NULL) AS is_horizon, count(property_id) > 0 AS has_values
            FROM undated
            GROUP BY layer, site, site_id, top_cm, bottom_cm
        ), visit AS (  -- a sample may cut across the horizons of its visit, and a horizon may not
            SELECT layer, t.observed_on, min(t.date_precision) AS date_precision,
                   bool_or({SAME_DEPTHS}) AS has_the_depth
            FROM layer s
            JOIN bis.site_row t USING (site_id)
            WHERE {SAME_DEPTHS}
               OR NOT is_horizon AND t.top_cm < s.bottom_cm AND s.top_cm < coalesce(t.bottom_cm, 'Infinity')
            GROUP BY layer, t.observed_on
        ), stored_property AS (
            SELECT layer, t.observed_on,
                   bool_or({SAME_DEPTHS} AND coalesce(s.class = t.class,
                           s.low::numeric = coalesce(t.value, t.lower, '-Infinity')::numeric
                           AND s.high::numeric = coalesce(t.value, t.upper, 'Infinity')::numeric, false)) AS is_same
            FROM undated s
            JOIN bis.observation t USING (site_id, property_id)
            WHERE {SAME_DEPTHS} OR t.top_cm < s.bottom_cm AND s.top_cm < t.bottom_cm
            GROUP BY layer, t.observed_on, property_id
        ), compared AS (
            SELECT v.layer, v.observed_on, v.date_precision, has_the_depth,
                   bool_or(is_same) IS TRUE AS repeats, bool_and(is_same) IS FALSE AS differs
            FROM visit v
            LEFT JOIN stored_property p ON p.layer = v.layer AND p.observed_on IS NOT DISTINCT FROM v.observed_on
            GROUP BY v.layer, v.observed_on, v.date_precision, has_the_depth
        ), file AS (
            SELECT 2 * count(DISTINCT layer) FILTER (WHERE repeats) > count(DISTINCT layer) AS was_loaded_before
            FROM compared
        ), ranked AS (
            SELECT layer.*, observed_on, date_precision, repeats, differs,
                   CASE WHEN NOT differs AND observed_on IS NULL AND (repeats OR NOT has_values) THEN 0
                        WHEN NOT differs AND repeats THEN CASE WHEN was_loaded_before THEN 1 ELSE 3 END
                        WHEN NOT differs THEN CASE WHEN has_the_depth THEN 1 ELSE 2 END
                        -- No visit lacks the values, so they contradict or correct the stored ones.
                        WHEN repeats AND was_loaded_before THEN 4
                        WHEN observed_on IS NULL THEN 5
                        ELSE 6 END AS rank
            FROM compared
            JOIN layer USING (layer)
            CROSS JOIN file
            WHERE has_the_depth OR NOT differs
        ), judged AS (  -- a load that replaces values may mean a visit that has them as well as one that lacks them
            SELECT *, rank = min(rank) OVER of_layer
                      OR %(replaces)s AND differs AND NOT bool_or(repeats AND NOT differs) OVER of_layer
                         AND min(rank) OVER of_layer <= 2 AS is_possible
            FROM ranked
            WINDOW of_layer AS (PARTITION BY layer)
        )
        SELECT layer, site, site_id, top_cm, bottom_cm, row, is_horizon, observed_on, date_precision,
               count(*) OVER (PARTITION BY layer) AS choices
        FROM judged
        WHERE is_possible""")
    staged.execute("ANALYZE possible_visit")


def _blame_several_visits(staged: StagedRows) -> None:
    visit = "coalesce(bis.shown_date(observed_on, date_precision), 'undated')"
    layers_that_several_suit = f"""
        SELECT v.row, format('it has no date, and could belong to any of these visits to site %%s: %%s.', s.name,
                             string_agg({visit}, ', ' ORDER BY observed_on)) AS cause
        FROM possible_visit v
        JOIN new_site s USING (site)
        WHERE choices > 1
        GROUP BY layer, v.row, s.name
        UNION ALL
        SELECT min(v.row), format('the profile has no date, and its horizons suit different visits to site %%s: %%s.',
                                  s.name, string_agg(DISTINCT {visit}, ', '))
        FROM possible_visit v
        JOIN new_site s USING (site)
        WHERE choices = 1 AND is_horizon
        GROUP BY site, s.name
        HAVING count(DISTINCT coalesce(observed_on, 'infinity')) > 1"""
    blame(staged, layers_that_several_suit, _NAME_THE_VISIT)


def _take_dates(staged: StagedRows) -> None:
    for table in ("new_observation", "new_aliquot", "new_horizon"):
        staged.execute(f"""
            UPDATE {table} s
            SET observed_on = t.observed_on, date_precision = t.date_precision
            FROM possible_visit t
            WHERE t.site = s.site AND {SAME_DEPTHS} AND choices = 1
              AND s.observed_on IS NULL AND t.observed_on IS NOT NULL""")
    # A layer that no visit has goes with the other layers of its site, if those all have one visit.
    for table in ("new_observation", "new_aliquot", "new_horizon", "new_profile"):
        staged.execute(f"""
            UPDATE {table} s
            SET observed_on = t.observed_on, date_precision = t.date_precision
            FROM (SELECT site, min(observed_on) AS observed_on, min(date_precision) AS date_precision
                  FROM (SELECT site, observed_on, date_precision FROM possible_visit
                        UNION ALL
                        SELECT site, observed_on, date_precision FROM new_aliquot WHERE observed_on IS NOT NULL) settled
                  JOIN undated_site USING (site)
                  GROUP BY site
                  HAVING count(DISTINCT coalesce(observed_on, 'infinity')) = 1) t
            WHERE t.site = s.site AND s.observed_on IS NULL AND t.observed_on IS NOT NULL""")
    # A result belongs to the sample of its layer, if there is just one.
    staged.execute(f"""
        UPDATE new_observation s
        SET aliquot = t.name
        FROM (SELECT site, observed_on, top_cm, bottom_cm, min(name) AS name
              FROM bis.aliquot
              JOIN undated_site USING (site_id)
              GROUP BY site, observed_on, top_cm, bottom_cm
              HAVING count(*) = 1) t
        WHERE t.site = s.site AND t.observed_on = s.observed_on AND {SAME_DEPTHS} AND s.aliquot IS NULL""")


def _notes_on_visits(staged: StagedRows) -> list[Note]:
    joined = """
        FROM (SELECT site, row, observed_on, date_precision FROM new_observation
              UNION
              SELECT site, row, observed_on, date_precision FROM new_horizon) s
        JOIN undated_site USING (site)
        WHERE observed_on IS NOT NULL"""
    row_count = staged.value(f"SELECT count(DISTINCT row) {joined}")
    if not row_count:
        return []
    dates = staged.texts(f"SELECT DISTINCT bis.shown_date(observed_on, date_precision) {joined} ORDER BY 1")
    cause = f"{counted(row_count, 'row')} without a date joined the stored visits of {listing(dates, 5)}."
    return [Note(cause, "For a new visit, give its date with " + Option("date") + ".")]
