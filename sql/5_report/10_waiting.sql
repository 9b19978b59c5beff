-- Which samples still wait for which results.
--
-- An ordered property waits from the day of its order until a result of it comes in. A sample also waits, from the day
-- on which it was taken, for what a lab has reported for other samples of its survey and year, unless that was ordered
-- for them or measured on them over a year after their first results. Until a lab has reported on that year, a sample
-- that has no order, and no results but those of the field, waits for its first results, unless it is a gap in an old
-- archive: stored over a year after it was taken, among samples that have their values.

-- What a surveyor describes or weighs without sending the bag to a lab.
CREATE OR REPLACE FUNCTION bis.is_field_property(measured bis.property) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN measured.scale IS NOT NULL OR measured.whole_profile
       OR measured.name IN ('bulk_density', 'coarse_fragments', 'water_content', 'gamma_transmission');

-- The results of a survey's samples. One without a number counts where its layer has just one sample.
-- `added_in` is the revision that brought its row, and `stored_in` the one that brought its present value and analysis.
-- A result `is_reported` if a lab sent it for a sample that was stored already, unlike a value in an archive's sheet.
-- `known_on` is the day of the analysis, or else that of the lab's report, or else that of sampling.
CREATE OR REPLACE FUNCTION bis.sample_results(of_survey integer)
RETURNS TABLE (aliquot_id integer, property_id integer, added_in integer, stored_in integer, is_reported boolean,
               known_on date)
LANGUAGE plpgsql STABLE ROWS 10000
SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan SET jit = off AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    WITH sample AS (
        SELECT a.id, a.site_id, a.observed_on, a.top_cm, a.bottom_cm,
               count(*) OVER (PARTITION BY a.site_id, a.observed_on, a.top_cm, a.bottom_cm) = 1 AS is_alone,
               least(a.revision, (SELECT min(was.revision)
                                  FROM bis.aliquot_history was
                                  WHERE (was.site_id, was.id) = (a.site_id, a.id))) AS first_revision
        FROM bis.aliquot a
        JOIN bis.site s ON s.id = a.site_id
        WHERE s.survey_id = of_survey
    ), result AS (
        SELECT a.id AS aliquot_id, o.property_id, o.observed_on, o.analysed_on,
               least(o.revision, min(was.revision)) AS added_in,
               least(o.revision, min(was.revision) FILTER (
                   WHERE (coalesce(was.aliquot_id, a.id), was.value, was.lower, was.upper, was.class, was.analysed_on,
                          was.lab_batch)
                         IS NOT DISTINCT FROM (a.id, o.value, o.lower, o.upper, o.class, o.analysed_on, o.lab_batch)
               )) AS stored_in,
               num_nonnulls(o.lab, o.analysed_on, o.lab_batch) > 0
               AND least(o.revision, min(was.revision)) > a.first_revision AS is_reported
        FROM sample a
        JOIN bis.observation o ON o.site_id = a.site_id
        LEFT JOIN bis.observation_history was ON (was.site_id, was.id) = (o.site_id, o.id)
        WHERE o.aliquot_id = a.id
           OR o.aliquot_id IS NULL AND a.is_alone
              AND (o.observed_on, o.top_cm, o.bottom_cm) IS NOT DISTINCT FROM (a.observed_on, a.top_cm, a.bottom_cm)
        GROUP BY a.id, a.first_revision, o.id
    )
    SELECT aliquot_id, property_id, added_in, stored_in, is_reported,
           coalesce(analysed_on, CASE WHEN is_reported THEN r.created_at::date END, observed_on, '-infinity')
    FROM result
    JOIN bis.revision r ON r.id = stored_in;
END $$;

-- The orders of a survey. One `is_open` until a result comes after it, and `is_repeat` if a result came before it.
CREATE OR REPLACE FUNCTION bis.survey_orders(of_survey integer)
RETURNS TABLE (id integer, aliquot_id integer, property_id integer, ordered_on date, lab text, is_open boolean,
               is_repeat boolean)
LANGUAGE plpgsql STABLE ROWS 10000
SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan SET jit = off AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    WITH placed AS (
        SELECT o.id, a.site_id, o.aliquot_id, o.property_id, o.ordered_on, o.lab,
               least(o.revision, was.revision) AS placed_in
        FROM bis.lab_order o
        JOIN bis.aliquot a ON a.id = o.aliquot_id
        JOIN bis.site s ON s.id = a.site_id
        LEFT JOIN (SELECT id, min(revision) AS revision FROM bis.lab_order_history GROUP BY id) was ON was.id = o.id
        WHERE s.survey_id = of_survey
    )
    SELECT id, aliquot_id, property_id, ordered_on, lab, bool_or(is_later) IS NOT TRUE,
           bool_and(is_later) IS FALSE
           OR EXISTS (SELECT  -- the second analysis may have replaced the first
                      FROM bis.observation_history was
                      JOIN bis.revision r ON r.id = was.revision
                      WHERE (was.site_id, was.aliquot_id, was.property_id)
                            = (compared.site_id, compared.aliquot_id, compared.property_id)
                        AND int4range(was.revision, was.retired_in) @> placed_in
                        AND coalesce(was.analysed_on, r.created_at::date) <= ordered_on)
    FROM (SELECT placed.*, stored_in > placed_in OR known_on > ordered_on AS is_later
          FROM placed
          LEFT JOIN bis.sample_results(of_survey) USING (aliquot_id, property_id)) compared
    GROUP BY id, site_id, aliquot_id, property_id, ordered_on, lab, placed_in;
END $$;

-- What a survey's samples wait for. No property stands for the first results, whichever they are.
CREATE OR REPLACE FUNCTION bis.awaited_results(of_survey integer)
RETURNS TABLE (aliquot_id integer, property_id integer, since date, is_ordered boolean, lab text)
LANGUAGE plpgsql STABLE ROWS 10000
SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan SET jit = off AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    WITH sample AS (
        SELECT a.id AS aliquot_id, a.observed_on, coalesce(extract(year FROM a.observed_on), 0) AS year,
               a.observed_on < r.created_at - interval '1 year' AS is_archived
        FROM bis.aliquot a
        JOIN bis.revision r ON r.id = a.revision
        JOIN bis.site s ON s.id = a.site_id
        WHERE s.survey_id = of_survey
    ), result AS (
        SELECT r.*, year, bis.is_field_property(p) AS is_of_the_field,
               min(known_on) FILTER (WHERE is_reported OR NOT bis.is_field_property(p))
                   OVER (PARTITION BY aliquot_id) AS first_known_on
        FROM bis.sample_results(of_survey) r
        JOIN sample USING (aliquot_id)
        JOIN bis.property p ON p.id = r.property_id
    ), ordered AS (
        SELECT o.*, year
        FROM bis.survey_orders(of_survey) o
        JOIN sample USING (aliquot_id)
    ), expected AS (
        SELECT year, property_id
        FROM result r
        WHERE is_reported AND known_on <= first_known_on + interval '1 year'
          AND NOT EXISTS (SELECT
                          FROM (SELECT aliquot_id, property_id, revision, NULL AS retired_in FROM bis.lab_order
                                UNION ALL
                                SELECT aliquot_id, property_id, revision, retired_in FROM bis.lab_order_history) asked
                          WHERE (asked.aliquot_id, asked.property_id) = (r.aliquot_id, r.property_id)
                            AND int4range(asked.revision, asked.retired_in) @> r.added_in)
        EXCEPT
        SELECT year, property_id FROM ordered WHERE NOT is_repeat
    ), lacking AS (
        SELECT aliquot_id, property_id FROM sample JOIN expected USING (year)
        EXCEPT
        SELECT aliquot_id, property_id FROM result
    ), untouched AS (
        SELECT aliquot_id
        FROM sample
        WHERE year NOT IN (SELECT DISTINCT year FROM result WHERE is_reported)
          AND (is_archived AND year IN (SELECT DISTINCT year FROM result WHERE NOT is_of_the_field)) IS NOT TRUE
        EXCEPT
        SELECT aliquot_id FROM result WHERE NOT is_of_the_field
        EXCEPT
        SELECT aliquot_id FROM ordered
    )
    SELECT aliquot_id, property_id, ordered_on, true, lab FROM ordered WHERE is_open
    UNION ALL
    SELECT aliquot_id, property_id, a.observed_on, false, NULL
    FROM (TABLE lacking UNION ALL SELECT aliquot_id, NULL FROM untouched) unordered
    JOIN bis.aliquot a ON a.id = aliquot_id;
END $$;

-- Sorts sample numbers as a person would, with S-9 before S-10.
CREATE OR REPLACE FUNCTION bis.in_number_order(number text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN rtrim(number, '0123456789') || lpad(substring(number FROM '[0-9]*$'), 30, '0');

-- Whether a text has both coordinates in it: to the metre, or if they may be degrees, to a hundredth.
CREATE OR REPLACE FUNCTION bis.holds_position(words text, x float8, y float8) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN words ~ '[0-9]{3}.*[^0-9].*[0-9]{3}' AND (
    SELECT bool_or(abs(figure::numeric - abs(x)) <= margin) AND bool_or(abs(figure::numeric - abs(y)) <= margin)
    FROM regexp_split_to_table(words, '[^0-9.]+') figure
    CROSS JOIN (SELECT CASE WHEN greatest(abs(x), abs(y)) > 360 THEN 1 ELSE 0.01 END) AS allowed (margin)
    WHERE figure ~ '^[0-9]{1,9}(\.[0-9]+)?$');

CREATE OR REPLACE VIEW report.waiting AS
SELECT v.name AS survey, a.name AS aliquot, s.name AS site, a.observed_on, a.top_cm, a.bottom_cm, p.name AS property,
       w.since, current_date - w.since AS days, w.is_ordered, w.lab
FROM bis.survey v
CROSS JOIN bis.awaited_results(v.id) w
JOIN bis.aliquot a ON a.id = w.aliquot_id
JOIN bis.site s ON s.id = a.site_id
LEFT JOIN bis.property p ON p.id = w.property_id;

CREATE OR REPLACE VIEW report.lab_order AS
SELECT v.name AS survey, a.name AS aliquot, p.name AS property, o.ordered_on, o.lab, o.is_open
FROM bis.survey v
CROSS JOIN bis.survey_orders(v.id) o
JOIN bis.aliquot a ON a.id = o.aliquot_id
JOIN bis.property p ON p.id = o.property_id;
