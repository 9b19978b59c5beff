-- The history of a site and of a sample, and the samples that a revision concerns.

-- Every state that an aliquot has had.
CREATE OR REPLACE VIEW bis.every_aliquot AS
SELECT id, site_id, name, observed_on, date_precision, top_cm, bottom_cm, storage, revision, NULL::integer AS retired_in
FROM bis.aliquot
UNION ALL
SELECT id, site_id, name, observed_on, date_precision, top_cm, bottom_cm, storage, revision, retired_in
FROM bis.aliquot_history;

-- The ids of the sites that have had a name, in a survey that has had a name.
CREATE OR REPLACE FUNCTION bis.sites_ever_named(survey text, site text) RETURNS SETOF integer LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT DISTINCT id
    FROM (SELECT id, name, survey_id FROM bis.site UNION ALL SELECT id, name, survey_id FROM bis.site_history) s
    WHERE name = sites_ever_named.site
      AND survey_id = ANY (ARRAY(SELECT id FROM bis.survey WHERE name = sites_ever_named.survey
                                 UNION
                                 SELECT id FROM bis.survey_history WHERE name = sites_ever_named.survey));
END;

-- Each number that a sample has had, with its survey under each of its names.
CREATE OR REPLACE VIEW bis.every_sample_number AS
SELECT a.id, a.name AS aliquot, v.name AS survey
FROM bis.every_aliquot a
JOIN (SELECT id, survey_id FROM bis.site UNION ALL SELECT id, survey_id FROM bis.site_history) s ON s.id = a.site_id
JOIN (SELECT id, name FROM bis.survey UNION SELECT id, name FROM bis.survey_history) v ON v.id = s.survey_id;

-- Each row that was added at some sites or removed there, in words. `place` is the order within a revision. A site's id
-- is told unless it is `known_as`. A result or an order names its sample by the last number that it knew.
CREATE OR REPLACE FUNCTION bis.events_at(sites integer[], known_as text)
RETURNS TABLE (revision integer, place integer, action text, item text, detail text, site_id integer,
               aliquot_id integer)
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH every_site AS NOT MATERIALIZED (
        SELECT *, NULL::integer AS retired_in FROM bis.site UNION ALL TABLE bis.site_history
    ), every_profile AS (
        SELECT *, NULL::integer AS retired_in FROM bis.profile UNION ALL TABLE bis.profile_history
    ), every_horizon AS (  -- the columns are named, because their order differs between these two tables
        SELECT profile_id, top_cm, bottom_cm, designation, texture, peat_type, is_peat, parts, revision,
               NULL::integer AS retired_in
        FROM bis.horizon
        UNION ALL
        SELECT profile_id, top_cm, bottom_cm, designation, texture, peat_type, is_peat, parts, revision, retired_in
        FROM bis.horizon_history
    ), every_observation AS (
        SELECT site_id, property_id, value, lower, upper, class, top_cm, bottom_cm, observed_on, date_precision,
               lab_method, aliquot_id, lab, analysed_on, lab_batch, revision, NULL::integer AS retired_in
        FROM bis.observation
        UNION ALL
        SELECT site_id, property_id, value, lower, upper, class, top_cm, bottom_cm, observed_on, date_precision,
               lab_method, aliquot_id, lab, analysed_on, lab_batch, revision, retired_in
        FROM bis.observation_history
    ), every_order AS (
        SELECT aliquot_id, property_id, ordered_on, lab, revision, NULL::integer AS retired_in FROM bis.lab_order
        UNION ALL
        SELECT aliquot_id, property_id, ordered_on, lab, revision, retired_in FROM bis.lab_order_history
    ), profiles AS (
        SELECT * FROM every_profile WHERE site_id = ANY (sites)
    ), aliquots AS (
        SELECT * FROM bis.every_aliquot WHERE site_id = ANY (sites)
    ), versions (revision, retired_in, place, item, detail, site_id, aliquot_id) AS (
        SELECT revision, retired_in, 1, 'site',
               concat_ws(', ', 'id ' || nullif(name, known_as), ST_AsText(geom, 3),
                         'accuracy ' || accuracy_m || ' m', 'stratum ' || stratum,
                         'primary unit ' || primary_unit, outcome, nullif(labels, '{}')::text),
               id, NULL::integer
        FROM every_site
        WHERE id = ANY (sites)
        UNION ALL
        SELECT revision, retired_in, 2, 'profile',
               concat_ws(', ', bis.shown_date(observed_on, date_precision), soil_code), site_id, NULL
        FROM profiles
        UNION ALL
        SELECT revision, retired_in, 3, 'horizon',
               concat_ws(', ', concat(top_cm, ' to ', bottom_cm, ' cm'), designation, texture, peat_type,
                         CASE WHEN is_peat THEN 'peat' END, parts),
               NULL, NULL
        FROM every_horizon
        WHERE profile_id = ANY (ARRAY(SELECT id FROM profiles))
        UNION ALL
        SELECT o.revision, o.retired_in, 4, p.name,
               concat_ws(', ', bis.shown(value, lower, upper) || ' ' || p.unit, class,
                         top_cm || concat(' to ', bottom_cm, ' cm'), bis.shown_date(observed_on, date_precision),
                         lab_method,
                         (SELECT 'sample ' || name FROM bis.aliquot_at(o.retired_in - 1) WHERE id = o.aliquot_id),
                         'lab ' || lab, 'analysed ' || bis.shown_date(analysed_on, 'day'), 'batch ' || lab_batch),
               site_id, aliquot_id
        FROM every_observation o
        CROSS JOIN LATERAL (SELECT * FROM bis.property_at(o.revision) WHERE id = o.property_id) p
        WHERE site_id = ANY (sites)
        UNION ALL
        SELECT revision, retired_in, 5, 'aliquot',
               concat_ws(', ', name, top_cm || concat(' to ', bottom_cm, ' cm'),
                         bis.shown_date(observed_on, date_precision), storage),
               site_id, id
        FROM aliquots
        UNION ALL
        SELECT o.revision, o.retired_in, 6, 'order',
               concat_ws(', ', (SELECT name FROM bis.property_at(o.revision) WHERE id = o.property_id),
                         'sample ' || a.name, 'lab ' || lab, 'ordered ' || bis.shown_date(ordered_on, 'day')),
               a.site_id, aliquot_id
        FROM every_order o
        LEFT JOIN LATERAL (SELECT * FROM bis.aliquot_at(o.retired_in - 1) WHERE id = o.aliquot_id) a ON true
        WHERE aliquot_id = ANY (ARRAY(SELECT id FROM aliquots))
    )
    SELECT event.revision, place, event.action, item, detail, site_id, aliquot_id
    FROM versions
    CROSS JOIN LATERAL (VALUES (revision, 'added'), (retired_in, 'removed')) AS event (revision, action)
    WHERE event.revision IS NOT NULL;
END;

CREATE OR REPLACE FUNCTION report.site_history(survey text, site text)
RETURNS TABLE (revision integer, created_at timestamptz, author text, action text, item text, detail text)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT r.id, r.created_at, r.author, action, item, detail
    FROM bis.events_at(ARRAY(SELECT bis.sites_ever_named(survey, site)), site) event
    JOIN bis.revision r ON r.id = event.revision
    ORDER BY r.id, place, item, action DESC, detail;
END;

CREATE OR REPLACE FUNCTION report.aliquot_history(survey text, aliquot text)
RETURNS TABLE (revision integer, created_at timestamptz, author text, action text, item text, site text, detail text)
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH asked AS (
        SELECT id
        FROM bis.every_sample_number n
        WHERE (n.survey, n.aliquot) = (aliquot_history.survey, aliquot_history.aliquot)
    )
    SELECT r.id, r.created_at, r.author, action, item,
           (SELECT name FROM bis.site_at(r.id - (action = 'removed')::integer) WHERE id = event.site_id), detail
    FROM bis.events_at(ARRAY(SELECT site_id FROM bis.every_aliquot WHERE id IN (TABLE asked)), NULL) event
    JOIN bis.revision r ON r.id = event.revision
    WHERE aliquot_id IN (TABLE asked)
    ORDER BY r.id, item <> 'aliquot', place DESC, item, action DESC, detail;
END;

COMMENT ON FUNCTION report.aliquot_history IS
    'Every change to one sample, its orders and its results, by any number that it has had.';

-- For each revision from `since` on, the samples whose rows it added or removed, with the labs, batches and dates of
-- analysis of the results that it added.
CREATE OR REPLACE FUNCTION bis.samples_of_revisions(since integer)
RETURNS TABLE (revision integer, samples bigint, labs text[], lab_batches text[], first_analysis date,
               last_analysis date)
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH touched (revision, aliquot_id, lab, lab_batch, analysed_on) AS (
        SELECT revision, aliquot_id, lab, lab_batch, analysed_on FROM bis.observation WHERE aliquot_id IS NOT NULL
        UNION ALL
        SELECT revision, aliquot_id, lab, lab_batch, analysed_on
        FROM bis.observation_history
        WHERE aliquot_id IS NOT NULL AND retired_in > since
        UNION ALL
        SELECT retired_in, aliquot_id, NULL, NULL, NULL FROM bis.observation_history WHERE aliquot_id IS NOT NULL
        UNION ALL
        SELECT unnest(ARRAY[revision, retired_in]), id, NULL, NULL, NULL FROM bis.every_aliquot
        UNION ALL
        SELECT revision, aliquot_id, lab, NULL, NULL FROM bis.lab_order
        UNION ALL
        SELECT unnest(ARRAY[revision, retired_in]), aliquot_id, lab, NULL, NULL FROM bis.lab_order_history
    )
    SELECT revision, count(DISTINCT aliquot_id), array_remove(array_agg(DISTINCT lab), NULL),
           array_remove(array_agg(DISTINCT lab_batch), NULL), min(analysed_on), max(analysed_on)
    FROM touched
    WHERE revision >= since
    GROUP BY revision;
END;
