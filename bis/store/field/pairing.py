"""Pairing the staged observations of a load with the stored ones."""

from bis.store.field.staged_rows import StagedRows

LAB_DETAILS = ("lab", "analysed_on", "lab_batch")
TWINS = """
    pairing
    JOIN new_observation s ON s.ctid = pairing.staged AND pairing.is_same
         AND (num_nonnulls(s.aliquot, s.lab, s.analysed_on, s.lab_batch) > 0 OR %(empties_cells)s)
    JOIN bis.observation t ON t.id = pairing.twin"""
"""SQL for a FROM clause: each staged observation `s` that says something of its analysis, and its stored twin `t`."""

_LAYER = "site_id, property_id, observed_on, top_cm, bottom_cm, lab_method, numbered"
_VALUE = "low, high, class"

# The sample within which a row is compared. If the file gives a layer no numbers, its rows are compared with all that
# are stored. A stored row without a number is compared with those of a sample in the file, if possible of its value.
_BAG = f"""
    CASE WHEN numbered IS NOT NULL THEN NULL
         WHEN count(aliquot) FILTER (WHERE id IS NULL) OVER (PARTITION BY {_LAYER}) = 0 THEN NULL
         WHEN aliquot IS NOT NULL THEN aliquot
         WHEN bool_or(id IS NULL AND aliquot IS NULL) OVER (PARTITION BY {_LAYER}) THEN NULL
         ELSE coalesce(min(aliquot) FILTER (WHERE id IS NULL) OVER (PARTITION BY {_LAYER}, {_VALUE}),
                       min(aliquot) FILTER (WHERE id IS NULL) OVER (PARTITION BY {_LAYER})) END"""
# In a lab's report, an equal value from another lab or day is a second analysis. That shows only where all say so.
_ANALYSIS = f"""
    ROW(CASE WHEN bool_and(lab IS NOT NULL) OVER (PARTITION BY {_LAYER}, {_VALUE}) THEN lab END,
        CASE WHEN bool_and(analysed_on IS NOT NULL) OVER (PARTITION BY {_LAYER}, {_VALUE}) THEN analysed_on END
       )::text"""


def pair_observations(staged: StagedRows) -> None:
    """Pair the staged observations with equal stored ones, to the 15 digits that a spreadsheet keeps.

    Replicates are compared as sets. The temporary table `pairing` gets a row for each stored observation, with its
    `id`, and one for each staged one, with its `staged` address. Among those of one sample, or else of one site, date
    and depth, and of one method:

    - `is_same`: the other side has the same value, whose id is `twin`. A staged value without a twin is one more
      replicate, and gets the number `next_replicate`.
    - `clashes`: both sides have values without a twin. `rival` is the id of the first such stored one.
    - `is_replaced`: a stored value gives way to the staged ones.
    - `is_alone`: the other side has nothing at all.
    - `lacks_sd`: the staged row has no standard deviation, where another has one.
    """
    has_numbers = staged.value("SELECT EXISTS (SELECT FROM new_observation WHERE aliquot IS NOT NULL)")
    bag = _BAG if has_numbers else "NULL::text"
    analysis = _ANALYSIS if staged.data.is_lab_report else "NULL::text"
    staged.execute("DROP TABLE IF EXISTS pg_temp.pairing")
    staged.execute(f"""
        CREATE TEMP TABLE pairing ON COMMIT DROP AS
        WITH side AS (
            SELECT o.id, NULL::tid AS staged, NULL::integer AS row,
                   o.site_id, property_id, o.observed_on, o.top_cm, o.bottom_cm, lab_method,
                   CASE WHEN %(has_numbered_replicates)s THEN replicate END AS numbered, replicate,
                   coalesce(value, lower, '-Infinity')::numeric AS low,
                   coalesce(value, upper, 'Infinity')::numeric AS high, class, sd, a.name AS aliquot, lab, analysed_on
            FROM bis.observation o
            LEFT JOIN bis.aliquot a ON a.id = o.aliquot_id
            WHERE o.site_id IN (SELECT site_id FROM known)
              AND (property_id IN (SELECT property_id FROM new_observation)
                   OR %(is_export)s AND EXISTS (SELECT FROM new_observation))
            UNION ALL
            SELECT NULL, s.ctid, row, site_id, property_id, observed_on, top_cm, bottom_cm, lab_method,
                   CASE WHEN %(has_numbered_replicates)s THEN replicate END, coalesce(replicate, 1),
                   low::numeric, high::numeric, class, sd, aliquot, lab, analysed_on
            FROM new_observation s
            JOIN known USING (site)
        ), grouped AS (
            SELECT *, {bag} AS bag, {analysis} AS analysis
            FROM side
        ), counted AS (
            SELECT *, row_number() OVER same_value AS nth
            FROM grouped
            WINDOW same_value AS (PARTITION BY {_LAYER}, bag, {_VALUE}, analysis, id IS NULL
                                  ORDER BY sd, analysed_on, lab, replicate)
        ), paired AS (
            SELECT *, max(id) OVER twins AS twin,
                   count(*) OVER twins = 2 AND coalesce(
                       coalesce(max(sd::numeric) FILTER (WHERE id IS NULL) OVER twins,
                                CASE WHEN %(empties_sd)s THEN -1 END)
                       = coalesce(max(sd::numeric) FILTER (WHERE id IS NOT NULL) OVER twins, -1), true) AS is_same
            FROM counted
            WINDOW twins AS (PARTITION BY {_LAYER}, bag, {_VALUE}, analysis, nth)
        ), compared AS (
            SELECT *, bool_and(id IS NULL) OVER alike OR bool_and(id IS NOT NULL) OVER alike AS is_alone,
                   id IS NULL AND sd IS NULL AND count(sd) OVER alike > 0 AS lacks_sd,
                   bool_or(id IS NULL AND NOT is_same) OVER alike
                       AND bool_or(id IS NOT NULL AND NOT is_same) OVER alike AS clashes,
                   min(id) FILTER (WHERE NOT is_same) OVER alike AS rival
            FROM paired
            WINDOW alike AS (PARTITION BY {_LAYER}, bag)
        )
        SELECT id, staged, row, site_id, property_id, is_same, twin, low, high, class, sd,
               is_alone, lacks_sd, clashes, rival, is_replaced,
               coalesce(numbered,
                        coalesce(max(replicate) FILTER (WHERE id IS NOT NULL AND NOT is_replaced) OVER layer, 0)
                        + count(*) FILTER (WHERE id IS NULL AND NOT is_same) OVER down) AS next_replicate
        FROM compared
        CROSS JOIN LATERAL (
            SELECT id IS NOT NULL AND NOT is_same
                   AND CASE WHEN %(is_lab_report)s THEN %(replaces)s AND NOT is_alone ELSE clashes END AS is_replaced
        ) outcome
        WINDOW layer AS (PARTITION BY {_LAYER}),
               down AS (layer ORDER BY replicate, bag, row ROWS UNBOUNDED PRECEDING)""")
    staged.execute("ANALYZE pairing")


def count_second_analyses(staged: StagedRows) -> int:
    """Count the new results whose sample has a stored one of that property and method."""
    return int(staged.value("SELECT count(*) FROM pairing WHERE id IS NULL AND NOT is_same AND NOT is_alone"))
