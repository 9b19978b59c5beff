-- Lab results that are stored apart from the visit on which their samples were taken: without a date, or under the date
-- of their analysis. bis.stray_visits defines them for the rule `visit` of `bis check`, for `bis join` and for a load.
-- Here the `day` of an undated visit is 'infinity', so that it can be compared, and comes after all the others.

-- The days within which a lab usually reports. After half a year, a later date may as well be another season's visit.
CREATE OR REPLACE FUNCTION bis.usual_lab_delay() RETURNS integer LANGUAGE sql IMMUTABLE RETURN 183;

-- A hash of the data behind a finding, and of no name. It has 48 bits, so that JSON and spreadsheets keep it exact.
CREATE OR REPLACE FUNCTION bis.finding_id(rule text, f bis.finding) RETURNS bigint LANGUAGE sql STABLE
SET extra_float_digits = 1 SET DateStyle = 'ISO, YMD'
RETURN ('x' || left(md5((rule, f.site_id, f.property_id, f.observed_on, f.top_cm, f.bottom_cm, f.evidence)::text), 12))
           ::bit(48)::bigint;

-- The sites that have more than one visit. Most sites of an archive have one, and nothing else is read of those.
CREATE OR REPLACE FUNCTION bis.revisited_sites(survey integer) RETURNS integer[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan SET jit = off AS $$
BEGIN
    RETURN ARRAY(
        SELECT site_id
        FROM (SELECT site_id, observed_on FROM bis.observation
              UNION ALL
              SELECT site_id, observed_on FROM bis.profile
              UNION ALL
              SELECT site_id, observed_on FROM bis.aliquot) dated
        JOIN bis.site s ON s.id = site_id
        WHERE s.survey_id = survey
        GROUP BY site_id
        HAVING min(observed_on) < max(coalesce(observed_on, 'infinity')));
END $$;

-- Whether two layers share any soil. Two rows without a depth do.
CREATE OR REPLACE FUNCTION bis.layers_meet(top_cm float8, bottom_cm float8, other_top float8, other_bottom float8)
RETURNS boolean LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN top_cm IS NOT DISTINCT FROM other_top
       OR coalesce(top_cm < coalesce(other_bottom, 'Infinity') AND other_top < coalesce(bottom_cm, 'Infinity'), false);

-- The visits of some sites that look like a lab's results for an earlier visit. `hosts` are the visits that have their
-- depths and lack their properties. `rivals` are the visits that they cannot be one with.
CREATE OR REPLACE FUNCTION bis.visit_hosts(sites integer[])
RETURNS TABLE (site_id integer, day date, date_precision text, properties text, evidence text, hosts date[],
               host_precisions text[], rivals date[])
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan SET jit = off
SET enable_nestloop = off SET work_mem = '64MB' SET extra_float_digits = 1 SET DateStyle = 'ISO, YMD' AS $$
#variable_conflict use_column
DECLARE
    profiles integer[] := ARRAY(SELECT id FROM bis.profile WHERE site_id = ANY (sites));
BEGIN
    RETURN QUERY
    WITH result AS (
        SELECT site_id, coalesce(observed_on, 'infinity') AS day, date_precision, top_cm, bottom_cm, property_id,
               p.name AS property, whole_profile, analysed_on, value, lower, upper, class
        FROM bis.observation
        JOIN bis.property p ON p.id = property_id
        WHERE site_id = ANY (sites)
          AND (observed_on IS NOT NULL OR NOT whole_profile)  -- an undated depth of peat is no lab's result, and stays
    ), profile AS (
        SELECT id AS profile_id, site_id, coalesce(observed_on, 'infinity') AS day, date_precision, soil_code
        FROM bis.profile
        WHERE site_id = ANY (sites)
    ), horizon AS (
        SELECT site_id, day, date_precision, top_cm, bottom_cm, designation, texture, peat_type, is_peat, parts
        FROM bis.horizon
        JOIN profile USING (profile_id)
        WHERE profile_id = ANY (profiles)
    ), sample AS (
        SELECT site_id, coalesce(observed_on, 'infinity') AS day, date_precision, top_cm, bottom_cm
        FROM bis.aliquot
        WHERE site_id = ANY (sites)
    ), layer AS (
        SELECT site_id, day, min(date_precision) AS date_precision, top_cm, bottom_cm,
               bool_or(is_horizon) AS is_horizon, bool_or(is_sample) AS is_sample
        FROM (SELECT site_id, day, date_precision, top_cm, bottom_cm, false AS is_horizon, false AS is_sample
              FROM result
              WHERE NOT whole_profile
              UNION ALL
              SELECT site_id, day, date_precision, top_cm, bottom_cm, true, false FROM horizon
              UNION ALL
              SELECT site_id, day, date_precision, top_cm, bottom_cm, false, true FROM sample) layer_row
        GROUP BY site_id, day, top_cm, bottom_cm
    ), visit AS (
        SELECT site_id, day, min(date_precision) AS date_precision, bool_or(is_sample) AS has_samples,
               count(*) AS layer_count, count(*) FILTER (WHERE is_horizon) AS horizon_count,
               lag(day) OVER (PARTITION BY site_id ORDER BY day) AS day_before
        FROM layer
        GROUP BY site_id, day
    ), lab_like AS (
        -- A date is one of sampling if it is only a year, or has numbered samples, a finding of the field, or dates of
        -- analysis beside it. `measured_before` is the last visit that had any of the same properties and depths.
        SELECT site_id, day, visit.date_precision, layer_count, horizon_count, day_before,
               CASE WHEN isfinite(day) THEN max(measured_before) END AS measured_before
        FROM (SELECT site_id, day, bool_or(whole_profile) AS whole_profile,
                     bool_or(analysed_on IS NULL) AS lacks_analysis,
                     lag(day) OVER (PARTITION BY site_id, property_id, top_cm, bottom_cm ORDER BY day)
                         AS measured_before
              FROM result
              GROUP BY site_id, property_id, top_cm, bottom_cm, day) measured
        JOIN visit USING (site_id, day)
        GROUP BY site_id, day, visit.date_precision, layer_count, horizon_count, day_before, has_samples
        HAVING NOT isfinite(day)
            OR visit.date_precision <> 'year' AND NOT has_samples AND NOT bool_or(whole_profile)
               AND bool_or(lacks_analysis)
    ), same_depths AS (
        -- As in a load, an undated sample that no visit has goes with the others of its site.
        SELECT site_id, stray.day, host.day AS host, min(host.date_precision) AS host_precision
        FROM lab_like stray
        JOIN layer USING (site_id, day)
        JOIN layer host USING (site_id)
        WHERE day_before > coalesce(measured_before, '-infinity')  -- which spares comparing the visits of a long series
          AND host.day > coalesce(measured_before, '-infinity') AND host.day < stray.day
          AND (host.top_cm, host.bottom_cm) IS NOT DISTINCT FROM (layer.top_cm, layer.bottom_cm)
        GROUP BY site_id, stray.day, host.day, layer_count, horizon_count
        HAVING count(*) = layer_count
            OR NOT isfinite(stray.day) AND count(*) FILTER (WHERE layer.is_horizon) = horizon_count
    ), compared AS (
        SELECT site_id, day FROM same_depths
        UNION
        SELECT site_id, host FROM same_depths
    ), rivalry AS (  -- both measured a property, both took samples, or their descriptions differ
        SELECT site_id, one.day, other.day AS rival
        FROM compared
        JOIN result one USING (site_id, day)
        JOIN result other USING (site_id, property_id)
        WHERE one.day <> other.day AND bis.layers_meet(one.top_cm, one.bottom_cm, other.top_cm, other.bottom_cm)
        UNION
        SELECT site_id, one.day, other.day
        FROM compared
        JOIN sample one USING (site_id, day)
        JOIN sample other USING (site_id)
        WHERE one.day <> other.day AND bis.layers_meet(one.top_cm, one.bottom_cm, other.top_cm, other.bottom_cm)
        UNION
        SELECT site_id, one.day, other.day
        FROM compared
        JOIN horizon one USING (site_id, day)
        JOIN horizon other USING (site_id)
        WHERE bis.layers_meet(one.top_cm, one.bottom_cm, other.top_cm, other.bottom_cm)
          AND (one.top_cm <> other.top_cm OR one.bottom_cm IS DISTINCT FROM other.bottom_cm
               OR one.designation <> other.designation OR one.texture <> other.texture
               OR one.peat_type <> other.peat_type OR one.is_peat <> other.is_peat OR one.parts <> other.parts)
        UNION
        SELECT site_id, one.day, other.day
        FROM compared
        JOIN profile one USING (site_id, day)
        JOIN profile other USING (site_id)
        WHERE one.soil_code <> other.soil_code
    ), possible AS (  -- a date that follows a rival's is that of a revisit, whatever the visits before the rival lack
        SELECT *
        FROM same_depths pair
        WHERE NOT EXISTS (SELECT
                          FROM rivalry r
                          WHERE (r.site_id, r.day) = (pair.site_id, pair.day)
                            AND (r.rival = pair.host OR isfinite(pair.day) AND r.rival BETWEEN pair.host AND pair.day))
    ), first_of_series AS (
        -- A later visit repeats this one and not its host, and has no host of its own. So both are rounds of a series.
        SELECT pair.site_id, pair.day, pair.host
        FROM possible pair
        JOIN rivalry r USING (site_id, day)
        JOIN lab_like again ON (again.site_id, again.day) = (r.site_id, r.rival)
        WHERE again.day > pair.day AND isfinite(again.day)
          AND NOT EXISTS (SELECT FROM possible p WHERE (p.site_id, p.day) = (again.site_id, again.day))
          AND NOT EXISTS (SELECT
                          FROM rivalry h
                          WHERE (h.site_id, h.day, h.rival) = (pair.site_id, pair.host, again.day))
    ), hosted AS (
        SELECT site_id, day, array_agg(host ORDER BY host) AS hosts,
               array_agg(host_precision ORDER BY host) AS host_precisions
        FROM possible pair
        WHERE NOT EXISTS (SELECT
                          FROM first_of_series f
                          WHERE (f.site_id, f.day, f.host) = (pair.site_id, pair.day, pair.host))
        GROUP BY site_id, day
    )
    SELECT site_id, day, min(date_precision), string_agg(DISTINCT property, ', ' ORDER BY property),
           string_agg((property_id, top_cm, bottom_cm, value, lower, upper, class)::text, ''
                      ORDER BY property_id, top_cm, bottom_cm, value, lower, upper, class),
           hosts, host_precisions, coalesce(rivals, '{}')
    FROM hosted
    JOIN result USING (site_id, day)
    LEFT JOIN (SELECT site_id, day, array_agg(rival) AS rivals
               FROM rivalry
               GROUP BY site_id, day) r USING (site_id, day)
    GROUP BY site_id, day, hosts, host_precisions, rivals;
END $$;

-- The undated and split visits of some sites that are not accepted, with the dates of the `hosts` that they may belong
-- to. `host_on` and `host_precision` are those of the first. One `is_late` if it follows all its hosts by more than the
-- usual delay, unless `any_delay` is allowed. With a `period`, such as 2026 or 2026-03, only the hosts within it count.
CREATE OR REPLACE FUNCTION bis.stray_visits(sites integer[], any_delay boolean DEFAULT false, period text DEFAULT NULL)
RETURNS TABLE (site_id integer, observed_on date, visit text, properties text, evidence text, hosts text[],
               host_on date, host_precision text, is_late boolean)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    stray record;
    -- A visit that joins another is no host itself. These are the site's earlier ones that do, and those they join.
    joining date[];
    joined date[];
BEGIN
    FOR stray IN
        SELECT *
        FROM bis.visit_hosts(sites) h
        WHERE bis.finding_id('visit',
                             (h.site_id, NULL, nullif(day, 'infinity'), NULL, NULL, h.evidence, NULL)::bis.finding)
              NOT IN (SELECT finding FROM bis.acceptance WHERE rule = 'visit')
        ORDER BY h.site_id, day
    LOOP
        IF stray.site_id IS DISTINCT FROM site_id THEN
            joining := '{}';
            joined := '{}';
        END IF;
        site_id := stray.site_id;
        observed_on := nullif(stray.day, 'infinity');
        SELECT array_agg(bis.shown_date(host, known_to) ORDER BY host), min(host),
               (array_agg(known_to ORDER BY host))[1],
               NOT any_delay AND stray.day > max(host + ('1 ' || known_to)::interval)::date - 1 + bis.usual_lab_delay()
               AND observed_on IS NOT NULL
        INTO hosts, host_on, host_precision, is_late
        FROM unnest(stray.hosts, stray.host_precisions) AS possible (host, known_to)
        WHERE host <> ALL (joining) AND starts_with(bis.shown_date(host, known_to), coalesce(period, ''))
          AND host NOT IN (SELECT its_host
                           FROM unnest(joining, joined) AS earlier (day, its_host)
                           WHERE day = ANY (stray.rivals));
        CONTINUE WHEN hosts IS NULL;
        IF NOT is_late THEN
            joining := joining || stray.day;
            joined := joined || CASE WHEN cardinality(hosts) = 1 THEN host_on ELSE '-infinity' END;
        END IF;
        visit := bis.shown_date(observed_on, stray.date_precision);
        properties := stray.properties;
        evidence := stray.evidence;
        RETURN NEXT;
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION bis.suspect_visit(survey integer) RETURNS SETOF bis.finding LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT site_id, NULL::integer, observed_on, NULL::float8, NULL::float8, evidence,
           concat_ws(' ',
               CASE WHEN observed_on IS NULL THEN format('The values of %s are undated.', properties)
                    ELSE format('The visit of %s has only values of %s.', visit, properties) END,
               format(CASE cardinality(hosts) WHEN 1 THEN 'The visit of %s has the same depths, and lacks them.'
                      ELSE 'Several visits have the same depths, and lack them: %s.' END,
                      array_to_string(hosts, ', ')),
               CASE WHEN is_late THEN 'It is a split visit if stored samples were analysed that much later.'
                    WHEN observed_on IS NOT NULL THEN 'It looks like a split visit, with the date of analysis.' END)
    FROM bis.stray_visits(bis.revisited_sites(survey));
END;
