-- Campaigns and lab batches that stand apart from the same sites' other results. They are part of the rule `batch`.
-- A `shift` is a difference on the scale of bis.level_of, so for all but pH it is the logarithm of a ratio.

CREATE OR REPLACE FUNCTION bis.is_ph(property text) RETURNS boolean LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN property ~ '^ph(_|$)';

CREATE OR REPLACE FUNCTION bis.level_of(value float8, is_ph boolean) RETURNS float8 LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN is_ph THEN value / 2 ELSE ln(value) END;

-- Whether a shift is more than a soil changes between two visits.
CREATE OR REPLACE FUNCTION bis.is_gross(shift float8) RETURNS boolean LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN abs(shift) > ln(2.5::float8);

-- Such as '33% above', '10 times as high as' or '0.5 below'.
CREATE OR REPLACE FUNCTION bis.shift_in_words(shift float8, is_ph boolean) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN is_ph THEN round(abs(2 * shift)::numeric, 1)::text
            WHEN bis.is_gross(shift) THEN trim_scale(round(exp(abs(shift))::numeric, 1))::text || ' times'
            ELSE round(100 * abs(exp(shift) - 1))::text || '%' END
       || CASE WHEN bis.is_gross(shift) AND NOT is_ph
               THEN CASE WHEN shift > 0 THEN ' as high as' ELSE ' as low as' END
               ELSE CASE WHEN shift > 0 THEN ' above' ELSE ' below' END END;

-- A result's lab batch in words, which also serve as its key. It is NULL for a result that has none.
CREATE OR REPLACE FUNCTION bis.lab_batch_of(lab text, analysed_on date, lab_batch text) RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce('lab batch ' || lab_batch, 'the analyses of ' || analysed_on::text) || coalesce(' by ' || lab, '');

-- The sites of other surveys that count as the same place as a site of this one: the nearest of each, within the
-- 10 m to which a handheld GPS finds a place again.
CREATE OR REPLACE FUNCTION bis.twin_sites(survey integer) RETURNS TABLE (place integer, twin integer)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET enable_nestloop = on AS $$
BEGIN
    RETURN QUERY
    SELECT DISTINCT ON (here.id, other.survey_id) here.id, other.id
    FROM bis.site here
    JOIN bis.site other ON ST_DWithin(here.geom, other.geom, 10)
    WHERE here.survey_id = survey AND other.survey_id <> survey
    ORDER BY here.id, other.survey_id, here.geom <-> other.geom, other.id;
END $$;

-- The exact results above zero at some sites of a survey and at their twins, each with its campaign. A campaign is a
-- run of a survey's dates with no pause of over 120 days. Work that goes on for over a year is cut into calendar years.
CREATE OR REPLACE FUNCTION bis.results_at_places(survey integer, places integer[])
RETURNS TABLE (place integer, survey_id integer, property_id integer, is_ph boolean, observed_on date, top_cm float8,
               bottom_cm float8, value float8, lab_method text, replicate integer, batch text, campaign bigint,
               first_day date, last_day date)
LANGUAGE plpgsql STABLE ROWS 100000 SET search_path FROM CURRENT SET enable_nestloop = on AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    WITH result AS MATERIALIZED (
        SELECT place, survey_id, property_id, observed_on, top_cm, bottom_cm, value, lab_method, replicate,
               bis.lab_batch_of(lab, analysed_on, lab_batch) AS batch
        FROM (SELECT place, place AS site_id FROM unnest(places) place
              UNION ALL
              SELECT place, twin FROM bis.twin_sites(survey) WHERE place = ANY (places)) sites
        JOIN bis.site s ON s.id = site_id
        JOIN bis.observation USING (site_id)
        WHERE value > 0
    ), field_day AS (
        SELECT survey_id, observed_on,
               coalesce(observed_on - lag(observed_on) OVER (PARTITION BY survey_id ORDER BY observed_on) > 120, true)
                   AS follows_pause
        FROM result
        GROUP BY survey_id, observed_on
    ), run AS (
        SELECT *, count(*) FILTER (WHERE follows_pause) OVER (ORDER BY survey_id, observed_on) AS run
        FROM field_day
    ), cut AS (
        SELECT *, CASE WHEN max(observed_on) OVER whole - min(observed_on) OVER whole >= 365
                       THEN extract(year FROM observed_on) END AS year
        FROM run
        WINDOW whole AS (PARTITION BY run)
    ), campaign AS (
        SELECT survey_id, observed_on, dense_rank() OVER (ORDER BY run, year) AS campaign,
               min(observed_on) OVER whole AS first_day, max(observed_on) OVER whole AS last_day
        FROM cut
        WINDOW whole AS (PARTITION BY run, year)
    ), property AS MATERIALIZED (
        SELECT id, bis.is_ph(name) AS is_ph FROM bis.property
    )
    SELECT place, r.survey_id, property_id, is_ph, r.observed_on, top_cm, bottom_cm, value, lab_method, replicate,
           batch, campaign, first_day, last_day
    FROM result r
    JOIN campaign c ON c.survey_id = r.survey_id
                   AND coalesce(c.observed_on, 'infinity') = coalesce(r.observed_on, 'infinity')
    JOIN property p ON p.id = property_id;
END $$;

-- How each campaign differs from each other one at the sites that they share, for a property and a range of depths.
CREATE OR REPLACE FUNCTION bis.campaign_contrasts(survey integer)
RETURNS TABLE (property_id integer, depth_range integer, campaign bigint, survey_id integer, first_day date,
               last_day date, name text, other_name text, days_later integer, is_later boolean, sites integer[],
               shared_sites integer[], shift float8, standard_error float8, typical float8, other_typical float8,
               top_cm float8, bottom_cm float8)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET enable_nestloop = off AS $$
#variable_conflict use_column
DECLARE
    revisited integer[] := ARRAY(
        SELECT site_id
        FROM bis.observation
        JOIN bis.site s ON s.id = site_id
        WHERE s.survey_id = survey
        GROUP BY site_id
        HAVING min(observed_on) < max(coalesce(observed_on, 'infinity'))
        UNION
        SELECT place FROM bis.twin_sites(survey));
BEGIN
    IF cardinality(revisited) < 5 THEN
        RETURN;
    END IF;
    RETURN QUERY
    WITH result AS MATERIALIZED (
        SELECT * FROM bis.results_at_places(survey, revisited)
    ), named AS (  -- a campaign goes by its year, unless its survey has another in that year
        SELECT campaign, survey_id, first_day, last_day, sites,
               CASE WHEN first_day IS NULL THEN 'no date'
                    WHEN date_trunc('year', first_day) = date_trunc('year', last_day)
                         AND count(*) OVER (PARTITION BY survey_id, date_trunc('year', first_day)) = 1
                    THEN extract(year FROM first_day)::text
                    ELSE concat(first_day, ' to ' || nullif(last_day, first_day)::text) END
               || CASE WHEN survey_id = survey THEN '' ELSE ' in survey ' || v.name END AS name
        FROM (SELECT campaign, survey_id, first_day, last_day, array_agg(DISTINCT place) AS sites
              FROM result
              GROUP BY campaign, survey_id, first_day, last_day) campaigns
        JOIN bis.survey v ON v.id = survey_id
    ), visit AS MATERIALIZED (  -- `centre_cm` is the depth that the layers behind a mean really stand for
        SELECT place, property_id, depth_range, campaign, lab_method, sum(weight * value) / sum(weight) AS value,
               bis.level_of(sum(weight * value) / sum(weight), is_ph) AS level,
               sum(weight * bis.middle(top_cm, bottom_cm)) / sum(weight) AS centre_cm,
               min(top_cm) AS top_cm, max(bottom_cm) AS bottom_cm
        FROM result
        JOIN (VALUES (1, 0, 30), (2, 0, 20), (3, 0, 10), (4, 30, 60), (5, 60, 100), (6, NULL, NULL))
            AS ranges (depth_range, from_cm, to_cm)
          ON top_cm < to_cm AND (bottom_cm > from_cm OR top_cm >= from_cm) OR top_cm IS NULL AND from_cm IS NULL
        CROSS JOIN LATERAL (SELECT CASE WHEN bottom_cm > top_cm THEN least(bottom_cm, to_cm) - greatest(top_cm, from_cm)
                                        ELSE 1 END AS weight) thickness
        GROUP BY place, property_id, is_ph, depth_range, campaign, lab_method
    ), pair AS (
        SELECT DISTINCT ON (place, property_id, depth_range, this.campaign, other.campaign)
               place, property_id, depth_range, this.campaign, other.campaign AS other_campaign,
               this.level - other.level AS shift, this.value, other.value AS other_value, this.top_cm, this.bottom_cm
        FROM visit this
        JOIN visit other USING (place, property_id, depth_range)
        WHERE this.campaign <> other.campaign
          -- Most properties change with depth, so a mean of 0 to 10 cm is not compared with one of 0 to 30 cm.
          AND (abs(this.centre_cm - other.centre_cm) > least(6, 1.5 + (this.centre_cm + other.centre_cm) / 20))
              IS NOT TRUE
        ORDER BY place, property_id, depth_range, this.campaign, other.campaign,
                 this.lab_method IS DISTINCT FROM other.lab_method, this.lab_method, other.lab_method
    ), contrast AS (
        SELECT property_id, depth_range, campaign, other_campaign, array_agg(place) AS shared_sites,
               percentile_cont(0.5) WITHIN GROUP (ORDER BY shift) AS shift,
               stddev(shift) * sqrt(pi() / 2 / count(*)) AS standard_error,  -- that of a median
               exp(avg(ln(value))) AS typical, exp(avg(ln(other_value))) AS other_typical,
               percentile_disc(0.5) WITHIN GROUP (ORDER BY top_cm) AS top_cm,
               percentile_disc(0.5) WITHIN GROUP (ORDER BY bottom_cm) AS bottom_cm
        FROM pair
        GROUP BY property_id, depth_range, campaign, other_campaign
        HAVING count(*) >= 5
    )
    SELECT property_id, depth_range, this.campaign, this.survey_id, this.first_day, this.last_day, this.name,
           other.name, this.first_day - other.first_day,
           (coalesce(this.first_day, 'infinity'), this.survey_id)
               > (coalesce(other.first_day, 'infinity'), other.survey_id),
           this.sites, shared_sites, shift, standard_error, typical, other_typical, top_cm, bottom_cm
    FROM contrast
    JOIN named this USING (campaign)
    JOIN named other ON other.campaign = other_campaign;
END $$;

-- The campaigns that stand apart at the sites of a survey, also those of other surveys.
CREATE OR REPLACE FUNCTION bis.shifted_campaigns(survey integer)
RETURNS TABLE (property_id integer, survey_id integer, first_day date, last_day date, sites integer[],
               shared_sites integer[], shift float8, message text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET enable_nestloop = off AS $$
#variable_conflict use_column
DECLARE
    least_shift CONSTANT float8 := ln(1.2);  -- rounds of sound work often differ by a tenth
BEGIN
    RETURN QUERY
    WITH contrast AS (
        SELECT *, row_number() OVER (PARTITION BY property_id, depth_range, campaign, is_later
                                     ORDER BY abs(days_later), other_name) AS nearness,
               avg((shift > least_shift)::integer) OVER others AS share_above,
               avg((shift < -least_shift)::integer) OVER others AS share_below,
               min(other_name) OVER any_depth = max(other_name) OVER any_depth AS has_one_other
        FROM bis.campaign_contrasts(survey)
        WINDOW others AS (PARTITION BY property_id, depth_range, campaign),
               any_depth AS (PARTITION BY property_id, campaign)
    ), nearest_two AS (  -- the campaigns before and after, or else the two nearest on one side
        SELECT *, row_number() OVER closest AS rank, lead(shift) OVER closest AS second_shift,
               lead(standard_error) OVER closest AS second_error, lead(days_later) OVER closest AS second_days_later,
               lead(other_name) OVER closest AS second_name, lead(shared_sites) OVER closest AS second_sites
        FROM contrast
        WINDOW closest AS (PARTITION BY property_id, depth_range, campaign
                           ORDER BY nearness, abs(days_later), other_name)
    ), candidate AS MATERIALIZED (
        SELECT c.*, p.name AS property, bis.is_ph(p.name) AS is_ph, second_weight,
               (1 - second_weight) * shift + second_weight * second_shift AS off_trend,
               (typical NOT BETWEEN usual_low AND usual_high) IS TRUE AS is_odd,
               (other_typical NOT BETWEEN usual_low AND usual_high) IS TRUE AS other_is_odd
        FROM nearest_two c
        JOIN bis.property p ON p.id = property_id
        -- The straight line through the two others gives the second this weight, on the day of this campaign.
        CROSS JOIN LATERAL (SELECT coalesce(days_later::float8 / nullif(days_later - second_days_later, 0), 0.5)
                                       AS second_weight) trend
        WHERE rank = 1 AND CASE WHEN shift > 0 THEN share_above ELSE share_below END > 0.5 AND abs(shift) > least_shift
    ), apart AS (
        SELECT *, max(least(abs(shift), abs(coalesce(second_shift, 0))))
                      OVER (PARTITION BY property_id, campaign) AS strength
        FROM candidate
        CROSS JOIN bis.t_quantile(0.99, least(cardinality(shared_sites), cardinality(second_sites)) - 1) t
        WHERE abs(shift) > t * standard_error
          AND CASE WHEN second_shift IS NULL  -- of two, the fault is laid on the unusual one, or else on the later
                   THEN has_one_other AND bis.is_gross(shift)
                        AND CASE WHEN is_odd = other_is_odd THEN is_later ELSE is_odd END
                   ELSE sign(shift) * second_shift > greatest(least_shift, t * second_error)
                        -- The other two agree, and must do so more closely where all three could be one trend.
                        AND abs(shift - second_shift) < least(abs(shift), abs(second_shift))
                                                        * CASE WHEN second_weight < 0 THEN 0.5 ELSE 1 END
                        AND sign(shift) * off_trend > greatest(least_shift, t * greatest(standard_error, second_error)
                                * sqrt((1 + (1 - second_weight) ^ 2 + second_weight ^ 2) / 2)) END
    ), worded AS (
        SELECT *, bis.depth_in_words(top_cm, bottom_cm) AS depths,
               CASE WHEN second_days_later > days_later THEN second_size || ' and ' || first_size
                    ELSE concat_ws(' and ', first_size, second_size) END AS size
        FROM apart this
        CROSS JOIN LATERAL (
            SELECT bis.shift_in_words(shift, is_ph) || ' that of ' || other_name AS first_size,
                   bis.shift_in_words(second_shift, is_ph) || ' that of ' || second_name AS second_size
        ) sizes
        WHERE NOT EXISTS (  -- a sound campaign can stand out only because it is compared with a faulty one
            SELECT
            FROM apart rival
            WHERE rival.property_id = this.property_id AND rival.name IN (this.other_name, this.second_name)
              AND rival.strength > this.strength)
    )
    SELECT DISTINCT ON (property_id, campaign) property_id, survey_id, first_day, last_day, sites, shared_sites, shift,
           format('The %s of %s stands apart. At the same %s sites%s, it is typically %s. ',
                  property, name, cardinality(shared_sites), ',' || nullif(depths, ''), size)
           || CASE WHEN abs(first_value(shift) OVER largest) > abs(shift) + least_shift
                   THEN format('The gap is widest%s: %s. ', first_value(depths) OVER largest,
                               first_value(size) OVER largest)
                   ELSE '' END
           || CASE WHEN second_shift IS NULL THEN 'One of the two may be in the wrong unit.'
                   ELSE 'The sampling, the lab method or the unit may have differed.' END
    FROM worded
    WINDOW largest AS (PARTITION BY property_id, campaign ORDER BY abs(shift) DESC, depth_range)
    ORDER BY property_id, campaign, depth_range;
END $$;

-- How each result of a lab batch differs from the same site's results outside that batch, beyond what is usual.
-- `against` is 'analyses' of the same layer, other 'visits' or other 'depths'.
CREATE OR REPLACE FUNCTION bis.lab_batch_pairs(survey integer)
RETURNS TABLE (property_id integer, batch text, against text, place integer, top_cm float8, other_batch text,
               shift float8)
LANGUAGE plpgsql STABLE ROWS 100000 SET search_path FROM CURRENT SET enable_nestloop = off AS $$
#variable_conflict use_column
DECLARE
    analysed_sites integer[];
    analysed_properties integer[];
BEGIN
    SELECT array_agg(DISTINCT site_id), array_agg(DISTINCT property_id) INTO analysed_sites, analysed_properties
    FROM bis.observation
    JOIN bis.site s ON s.id = site_id
    WHERE s.survey_id = survey AND (lab_batch IS NOT NULL OR analysed_on IS NOT NULL);
    IF analysed_sites IS NULL THEN
        RETURN;
    END IF;
    RETURN QUERY
    WITH result AS MATERIALIZED (
        SELECT *, bis.level_of(value, is_ph) AS level, bis.depth_class(top_cm, bottom_cm) AS depth_class,
               dense_rank() OVER (PARTITION BY place, property_id, survey_id, observed_on
                                  ORDER BY top_cm, bottom_cm) AS layer
        FROM bis.results_at_places(survey, analysed_sites)
        WHERE property_id = ANY (analysed_properties)
    ), pair AS MATERIALIZED (
        -- Pairs within one batch are free of its error. They are judged with none, and help to show what is usual.
        SELECT property_id, place, this.top_cm, against, coalesce(nullif(this.batch, other.batch), '') AS batch,
               other.batch AS other_batch, this.level - other.level AS shift,
               concat_ws(' ', this.campaign, other.campaign, this.depth_class, other.depth_class,
                         sign(this.layer - other.layer) * (against = 'depths')::integer) AS likeness
        FROM result this
        JOIN result other USING (place, property_id)
        CROSS JOIN LATERAL (
            SELECT CASE WHEN (this.survey_id, this.observed_on) IS DISTINCT FROM (other.survey_id, other.observed_on)
                        THEN CASE WHEN bis.middle(this.top_cm, this.bottom_cm)
                                       BETWEEN other.top_cm AND coalesce(other.bottom_cm, other.top_cm)
                                       OR num_nulls(this.top_cm, other.top_cm) = 2 THEN 'visits' END
                        WHEN this.layer = other.layer AND this.batch IS DISTINCT FROM other.batch THEN 'analyses'
                        WHEN abs(this.layer - other.layer) = 1 AND this.replicate = 1 AND other.replicate = 1
                        THEN 'depths' END AS against
        ) comparison
        WHERE this.survey_id = survey AND against IS NOT NULL AND (this.lab_method <> other.lab_method) IS NOT TRUE
    ), per_batch AS (
        SELECT property_id, against, likeness, percentile_cont(0.5) WITHIN GROUP (ORDER BY shift) AS shift
        FROM pair
        WHERE against <> 'analyses'
        GROUP BY property_id, against, likeness, batch
        HAVING count(*) >= 3
    ), usual AS (  -- the change with time or depth in the middle batch; of two middle ones, the smaller change
        SELECT property_id, against, likeness, percentile_disc(0.5) WITHIN GROUP (ORDER BY shift) AS lower_middle,
               percentile_disc(0.5) WITHIN GROUP (ORDER BY shift DESC) AS upper_middle
        FROM per_batch
        GROUP BY property_id, against, likeness
        HAVING count(*) > 1
    )
    SELECT property_id, batch, against, place, top_cm, other_batch,
           shift - CASE WHEN against = 'analyses' THEN 0
                        WHEN abs(lower_middle) < abs(upper_middle) THEN lower_middle
                        ELSE upper_middle END
    FROM pair
    LEFT JOIN usual USING (property_id, against, likeness)
    WHERE batch <> '' AND (against = 'analyses' OR lower_middle IS NOT NULL);
END $$;

-- The lab batches of a survey that stand apart.
CREATE OR REPLACE FUNCTION bis.shifted_lab_batches(survey integer)
RETURNS TABLE (property_id integer, batch text, sites integer[], shift float8, message text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET enable_nestloop = off AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    WITH yardstick (against, rank, least_shift, confidence, words) AS (
        -- The further the other results are from the sample itself, the more the soil may really differ.
        VALUES ('analyses', 1, ln(1.1), 0.99, 'the other analyses of the same %s layers'),
               ('visits', 2, ln(1.2), 0.999, 'what the other visits of the same %s sites lead one to expect'),
               ('depths', 3, ln(1.3), 0.999, 'what the other depths of the same %s sites lead one to expect')
    ), pair AS MATERIALIZED (
        SELECT * FROM bis.lab_batch_pairs(survey)
    ), per_site AS (
        SELECT property_id, batch, against, place, avg(shift) AS shift
        FROM pair
        GROUP BY property_id, batch, against, place, CASE against WHEN 'analyses' THEN top_cm END
    ), contrast AS (
        SELECT property_id, batch, against, array_agg(place) AS sites, stddev(shift) / sqrt(count(*)) AS standard_error,
               percentile_cont(0.5) WITHIN GROUP (ORDER BY shift) AS shift
        FROM per_site
        GROUP BY property_id, batch, against
        HAVING count(*) >= CASE against WHEN 'analyses' THEN 3 ELSE 5 END
    ), weighed AS (
        SELECT *, avg(shift) OVER (PARTITION BY property_id, batch) AS overall_shift FROM contrast
    ), apart AS MATERIALIZED (
        SELECT DISTINCT ON (property_id, batch) *, round(abs(overall_shift)::numeric, 6) AS strength
        FROM weighed
        JOIN yardstick USING (against)
        WHERE CASE WHEN abs(shift) > least_shift
                   THEN abs(shift) > standard_error * bis.t_quantile(confidence, cardinality(sites) - 1) END
        ORDER BY property_id, batch, rank
    ), opposed AS MATERIALIZED (  -- the share of a batch's pairs that it has with another batch that stands apart
        SELECT property_id, batch, other_batch,
               count(*) / sum(count(*)) OVER (PARTITION BY property_id, batch) AS share
        FROM pair
        JOIN apart USING (property_id, batch, against)
        GROUP BY property_id, batch, other_batch
    ), rivalry AS (
        SELECT o.property_id, o.batch,
               sum(share) FILTER (WHERE (rival.strength, this.batch) > (this.strength, rival.batch)) AS explained,
               min(rival.batch) FILTER (WHERE share > 0.75 AND rival.strength > 0.75 * this.strength) AS equal_rival
        FROM opposed o
        JOIN apart this USING (property_id, batch)
        JOIN apart rival ON (rival.property_id, rival.batch) = (o.property_id, o.other_batch)
        WHERE rival.shift * this.shift < 0
        GROUP BY o.property_id, o.batch
    )
    SELECT property_id, batch, sites, shift,
           format('The %s of %s stands apart. It is typically %s %s. %s', p.name, batch,
                  bis.shift_in_words(shift, bis.is_ph(p.name)), format(words, cardinality(sites)),
                  coalesce('Those are mostly of ' || equal_rival || ', so either may be off.',
                           'Ask the lab about its standards and units.'))
    FROM apart
    JOIN bis.property p ON p.id = property_id
    LEFT JOIN rivalry USING (property_id, batch)
    WHERE coalesce(explained, 0) < 0.3;  -- a sound batch can stand out only because it is compared with a faulty one
END $$;

-- All that stands apart at the sites of a survey, with its `results` in that survey. A campaign is not listed if a lab
-- batch at a third of the compared sites explains it.
CREATE OR REPLACE FUNCTION bis.shifted_batches(survey integer)
RETURNS TABLE (property_id integer, sites integer[], is_gross boolean, message text, results bis.observation[])
LANGUAGE plpgsql STABLE ROWS 2 SET search_path FROM CURRENT AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    WITH lab_batch AS MATERIALIZED (
        SELECT * FROM bis.shifted_lab_batches(survey)
    )
    SELECT property_id, sites, bis.is_gross(shift), message,
           ARRAY(SELECT o
                 FROM bis.observation o
                 JOIN bis.site s ON s.id = site_id
                 WHERE s.survey_id = survey AND o.property_id = b.property_id
                   AND bis.lab_batch_of(lab, analysed_on, o.lab_batch) = b.batch)
    FROM lab_batch b
    UNION ALL
    SELECT property_id, sites, bis.is_gross(shift), message,
           ARRAY(SELECT o
                 FROM bis.observation o
                 JOIN bis.site s ON s.id = site_id
                 WHERE s.survey_id = survey AND c.survey_id = survey AND o.property_id = c.property_id
                   AND (observed_on BETWEEN first_day AND last_day OR num_nulls(observed_on, first_day) = 2))
    FROM bis.shifted_campaigns(survey) c
    WHERE 3 * (SELECT count(*)
               FROM (SELECT unnest(shared_sites)
                     INTERSECT
                     SELECT unnest(b.sites)
                     FROM lab_batch b
                     WHERE b.property_id = c.property_id AND abs(b.shift) > abs(c.shift) / 2) shared)
          < cardinality(shared_sites);
END $$;
