"""The samples to which a load gives another site, date or depth than is stored under their number."""

from bis.errors import counted, listing
from bis.messages import AddOption, Note
from bis.store.field.conflicts import blame
from bis.store.field.staged_rows import StagedRows

# Each staged aliquot `s` with the stored one `t` of its number. An empty cell contradicts nothing.
_MOVED = """
    new_aliquot s
    JOIN new_site its_site USING (site)
    JOIN report.aliquot t ON (t.survey, t.aliquot) = (its_site.survey, s.name)
                         AND (t.site <> its_site.name OR {differs})"""
_CONTRADICTS = "s.observed_on <> t.observed_on OR s.top_cm <> t.top_cm OR s.bottom_cm <> t.bottom_cm"
_CONTRADICTS_OR_ADDS = """
    (coalesce(s.observed_on, t.observed_on), coalesce(s.top_cm, t.top_cm), coalesce(s.bottom_cm, t.bottom_cm))
    IS DISTINCT FROM (t.observed_on, t.top_cm, t.bottom_cm)"""


def _place_in_words(alias: str, site: str) -> str:
    return f"""
        concat_ws(', ', 'site ' || {site}, bis.shown_date({alias}.observed_on, {alias}.date_precision),
                  {alias}.top_cm || concat(' to ', {alias}.bottom_cm, ' cm'))"""


def blame_moved_aliquots(staged: StagedRows) -> None:
    """Record a fault for each number that is stored with another site, date or depth."""
    query = f"""
        SELECT s.row, format('the sample %%s is from %%s here, and is stored as from %%s.', s.name,
                             {_place_in_words("s", "its_site.name")}, {_place_in_words("t", "t.site")}) AS cause
        FROM {_MOVED.format(differs=_CONTRADICTS)}"""
    remedy = (
        "If it is another bag, give it another number. If it corrects the stored sample, "
        + AddOption("replace", True)
        + " to move that with its results."
    )
    blame(staged, query, remedy)


def moved_numbers(staged: StagedRows) -> list[str]:
    """The numbers of the stored samples whose site, date or depths the load corrects or fills in."""
    return staged.texts(f"SELECT s.name FROM {_MOVED.format(differs=_CONTRADICTS_OR_ADDS)} ORDER BY s.row")


def move_aliquots(staged: StagedRows) -> None:
    """Correct those samples. Their results follow, and so does a visit whose samples all get another date."""
    staged.execute("SELECT bis.begin_edits()")
    staged.execute(f"""
        INSERT INTO pg_temp.pending_edit
        SELECT 'aliquot', t.id, jsonb_strip_nulls(jsonb_build_object(
                   'site_id', CASE WHEN t.site <> its_site.name THEN known.site_id END,
                   'observed_on', nullif(s.observed_on, t.observed_on),
                   'date_precision', CASE WHEN nullif(s.observed_on, t.observed_on) IS NOT NULL
                                          THEN s.date_precision END,
                   'top_cm', s.top_cm,
                   'bottom_cm', s.bottom_cm))
        FROM {_MOVED.format(differs=_CONTRADICTS_OR_ADDS)}
        JOIN known ON known.site = s.site""")
    staged.execute("SELECT bis.store_edits()")


def note_on_moves(numbers: list[str]) -> Note:
    """Say which samples were moved."""
    samples = counted(len(numbers), "sample")
    return Note(f"Corrected the site, date or depths of {samples}, with the results: {listing(numbers, 5)}.")
