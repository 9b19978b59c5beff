"""The last step of a load: adding those of its staged rows that are not stored yet."""

from bis.store.field.staged_rows import ALIQUOTS, HORIZONS, PROFILES, StagedRows


def add_sites(staged: StagedRows) -> None:
    """Add the new surveys and sites. After this, every staged site is `known`."""
    staged.execute("""
        INSERT INTO bis.survey (name)
        SELECT survey FROM new_site
        EXCEPT SELECT name FROM bis.survey
        ORDER BY survey""")
    columns = "delivered_x, delivered_y, delivered_crs, accuracy_m, stratum, primary_unit, outcome, labels"
    staged.execute(f"""
        INSERT INTO bis.site (survey_id, name, geom, {columns}, revision)
        SELECT v.id, s.name, ST_SetSRID(ST_Point(x, y), %(srid)s), {columns}, %(revision)s
        FROM new_site s
        JOIN bis.survey v ON v.name = s.survey
        WHERE NOT EXISTS (SELECT FROM known WHERE site = s.site)
        ORDER BY s.site""")
    staged.find_sites()


def add_descriptions(staged: StagedRows) -> None:
    """Add the new profiles, horizons and aliquots."""
    for match, identifying_columns in (
        (PROFILES, "site_id, observed_on, date_precision"),
        (HORIZONS, "profile_id, top_cm, bottom_cm"),
        (ALIQUOTS, "site_id, name, observed_on, date_precision, top_cm, bottom_cm"),
    ):
        columns = ", ".join([identifying_columns, *match.columns])
        is_new = "true"
        if staged.meets_stored_rows:
            is_new = f"NOT EXISTS (SELECT FROM bis.{match.table} t WHERE {match.is_same_row})"
        staged.execute(f"""
            INSERT INTO bis.{match.table} ({columns}, revision)
            SELECT {columns}, %(revision)s
            FROM ({match.staged}) s
            WHERE {is_new}
            ORDER BY 1, 2""")


def add_observations(staged: StagedRows) -> None:
    """Add the observations that have no stored twin, as the next replicates."""
    if staged.meets_stored_rows:
        staged.execute("""
            DELETE FROM new_observation
            WHERE ctid IN (SELECT staged FROM pairing WHERE is_same)""")
        staged.execute("""
            UPDATE new_observation s
            SET replicate = next_replicate
            FROM pairing
            WHERE s.ctid = staged AND NOT is_same AND coalesce(replicate, 1) <> next_replicate""")
    copied = """
        site_id, property_id, observed_on, date_precision, top_cm, bottom_cm, sd, lab_method, class, typed, typed_unit,
        lab, analysed_on, lab_batch"""
    staged.execute(f"""
        INSERT INTO bis.observation ({copied}, aliquot_id, revision, replicate, kind, value, lower, upper)
        SELECT {copied}, a.id, %(revision)s, coalesce(replicate, 1),
               CASE WHEN class IS NULL THEN bis.kind_of(low, high) ELSE 'class' END,
               CASE WHEN low = high THEN low END,
               CASE WHEN low < high THEN bis.finite(low) END,
               CASE WHEN low < high THEN bis.finite(high) END
        FROM new_observation
        JOIN known USING (site)
        LEFT JOIN (SELECT id, site_id, name AS aliquot FROM bis.aliquot) a USING (site_id, aliquot)""")
