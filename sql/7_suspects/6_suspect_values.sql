-- The rules of `bis check` that compare a value with others of its property. docs/rules/findings.md explains every rule.
-- Each first screens the whole survey in one pass, and then looks closely at the few values that remain.

-- The scale on which values are compared. It is logarithmic, but straight within `small` of zero, so that 0.1 and 0.5
-- do not count as far apart where 20 is usual. A NULL `small` is for pH, which is a logarithm already.
CREATE OR REPLACE FUNCTION bis.scaled(value float8, small float8) RETURNS float8 LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(sign(value) * (ln(abs(value) + small) - ln(small)), value / 2);

-- For each property in a survey, its `small`, and whether zero is a value like any other. Where zeros are common they
-- mean that something is absent, and they are neither judged nor used to judge. Peat is always listed, because
-- the horizons may describe it.
CREATE OR REPLACE FUNCTION bis.scales_of(survey integer)
RETURNS TABLE (property_id integer, name text, unit text, small float8, with_zeros boolean) LANGUAGE sql STABLE ROWS 10
BEGIN ATOMIC
    SELECT p.id, p.name, p.unit, CASE WHEN NOT bis.is_ph(p.name) THEN coalesce(usual / 16, 3) END,
           coalesce(zeros < 0.03, false)
    FROM (SELECT property_id, exp(avg(ln(abs(nullif(coalesce(bis.finite(low), high), 0))))) AS usual,
                 avg((high = 0)::integer::float8) AS zeros
          FROM bis.checked_value
          JOIN bis.site s ON s.id = site_id
          WHERE s.survey_id = survey
          GROUP BY property_id) per_property
    FULL JOIN (SELECT bis.property_id('peat_thickness') AS property_id) described USING (property_id)
    JOIN bis.property p ON p.id = property_id;
END;

CREATE OR REPLACE FUNCTION bis.suspect_neighbours(survey integer) RETURNS SETOF bis.finding
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    scale record;
BEGIN
    FOR scale IN SELECT * FROM bis.scales_of(survey) LOOP
        RETURN QUERY
        WITH placed AS (  -- PostGIS sorts points along a Hilbert curve, so the next in order is nearly always close by
            SELECT id, row_number() OVER (ORDER BY geom, id) AS place
            FROM bis.site
            WHERE survey_id = survey
        ), stepped AS MATERIALIZED (
            SELECT v.*, class, abs(level - lead(level) OVER along) AS next_step,
                   abs(level - lag(level) OVER along) AS step,
                   abs(level - avg(level) OVER (along ROWS BETWEEN 4 PRECEDING AND 4 FOLLOWING)) AS off_mean,
                   site_id <> lag(site_id) OVER along AND low = high AND lag(low = high) OVER along AS counts
            FROM (SELECT * FROM bis.checked_value WHERE property_id = scale.property_id
                  UNION ALL
                  SELECT * FROM bis.described_peat(ARRAY(SELECT id FROM placed)) WHERE scale.name = 'peat_thickness') v
            JOIN placed ON placed.id = site_id
            CROSS JOIN LATERAL (SELECT bis.depth_class(top_cm, bottom_cm) AS class,
                                       bis.scaled(coalesce(bis.finite(low), high), scale.small) AS level) derived
            WHERE scale.with_zeros OR high <> 0
            WINDOW along AS (PARTITION BY class ORDER BY place, observed_on, top_cm, replicate, low)
        ), usual AS (
            SELECT class, count(*) FILTER (WHERE counts) >= 20 AS is_known, count(*) > 5000 AS is_large,
                   percentile_cont(0.75) WITHIN GROUP (ORDER BY step) FILTER (WHERE counts) AS step
            FROM stepped
            GROUP BY class
        ), screened AS MATERIALIZED (
            SELECT (site_id, property_id, observed_on, top_cm, bottom_cm, low, high, lab_method, replicate,
                    revision)::bis.checked_value AS tested, far
            FROM stepped
            JOIN usual USING (class)
            CROSS JOIN LATERAL (
                SELECT CASE WHEN is_known THEN greatest(ln(2), least(3.5 * usual.step, ln(5)), 2.25 * usual.step)
                            ELSE ln(5) END AS far
            ) threshold
            WHERE NOT is_known
               OR greatest(stepped.step, next_step) > 0.8 * far AND (NOT is_large OR off_mean > 0.7 * far)
        ), compared AS MATERIALIZED (
            SELECT tested, far, around.*
            FROM screened
            CROSS JOIN LATERAL (
                SELECT count(*)::integer AS n, max(metres) AS metres, array_agg(low ORDER BY low) AS lows,
                       array_agg(high ORDER BY high DESC) AS highs
                FROM bis.values_around(tested, 12, 300, scale.with_zeros)
            ) around
            WHERE n >= 5
        ), outlying AS MATERIALIZED (
            -- The neighbours are sorted from the value's side, each at the bound that is nearest to the value.
            SELECT tested, n, metres, side, bound, others[n / 2 + 1] AS middle, others[1 + n / 10] AS edge, far
            FROM compared
            CROSS JOIN LATERAL (VALUES (1, (tested).low, highs), (-1, (tested).high, lows)) AS s (side, bound, others)
            CROSS JOIN LATERAL (SELECT side * bis.scaled(bound, scale.small) AS level,
                                       side * bis.scaled(others[1 + n / 10], scale.small) AS at_edge,
                                       side * bis.scaled(others[n / 2 + 1], scale.small) AS at_middle) levels
            WHERE level > at_middle + far AND level > at_edge + far / 2
              AND level > at_edge + (at_edge - at_middle)
        )
        SELECT (tested).site_id, (tested).property_id, (tested).observed_on, (tested).top_cm, (tested).bottom_cm,
               ((tested).low, (tested).high, (tested).lab_method, (tested).replicate, ST_X(geom), ST_Y(geom))::text,
               format('The %s%s is %s, but at the %s nearest sites, within %s, its median is %s and %s is %s %s.',
                      scale.name, bis.depth_in_words((tested).top_cm, (tested).bottom_cm),
                      bis.amount_in_words((tested).low, (tested).high, scale.unit), n, bis.distance_in_words(metres),
                      bis.brief(middle),
                      CASE n / 10 WHEN 0 THEN 'none' WHEN 1 THEN 'at most one' ELSE 'at most a tenth' END,
                      CASE side WHEN 1 THEN 'above' ELSE 'below' END, bis.brief(edge))
        FROM outlying
        JOIN bis.site ON site.id = (tested).site_id
        WHERE NOT bis.is_other_material(tested, middle)
          AND NOT EXISTS (  -- a replicate or another visit found the same, and it is under 30 times off
              SELECT
              FROM bis.checked_value v
              WHERE v.site_id = (tested).site_id AND v.property_id = (tested).property_id AND v IS DISTINCT FROM tested
                AND (bis.middle((tested).top_cm, (tested).bottom_cm)
                         BETWEEN v.top_cm AND coalesce(v.bottom_cm, v.top_cm)
                     OR num_nulls(v.top_cm, (tested).top_cm) = 2)
                AND abs(bis.scaled(bound, scale.small) - bis.scaled(middle, scale.small)) < ln(30)
                AND abs(bis.scaled(coalesce(bis.finite(v.low), v.high), scale.small)
                        - bis.scaled(bound, scale.small)) < far / 2);
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION bis.suspect_depth(survey integer) RETURNS SETOF bis.finding
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    scale record;
BEGIN
    FOR scale IN SELECT * FROM bis.scales_of(survey) LOOP
        RETURN QUERY
        WITH stacked AS MATERIALIZED (  -- the span of the layer above and of the layer below, over their replicates
            SELECT v.*, min(low) OVER above AS low_above, max(high) OVER above AS high_above,
                   min(low) OVER below AS low_below, max(high) OVER below AS high_below,
                   dense_rank() OVER down AS layer
            FROM bis.checked_value v
            JOIN bis.site s ON s.id = site_id
            WHERE s.survey_id = survey AND property_id = scale.property_id AND top_cm >= 0
            WINDOW down AS (PARTITION BY site_id, observed_on, lab_method ORDER BY top_cm, bottom_cm),
                   above AS (down GROUPS BETWEEN 1 PRECEDING AND 1 PRECEDING),
                   below AS (down GROUPS BETWEEN 1 FOLLOWING AND 1 FOLLOWING)
        ), usual AS (
            SELECT CASE WHEN count(*) < 20 THEN ln(4) ELSE greatest(ln(3), 2 * percentile_cont(0.75) WITHIN GROUP (
                       ORDER BY abs(bis.scaled(low, scale.small) - bis.scaled(low_above, scale.small)))) END AS far
            FROM stacked
            WHERE low = high AND low_above = high_above AND (scale.with_zeros OR 0 NOT IN (high, high_above))
        ), spike AS MATERIALIZED (
            SELECT (site_id, property_id, observed_on, top_cm, bottom_cm, low, high, lab_method, replicate,
                    revision)::bis.checked_value AS tested, low_above, high_above, low_below, high_below, nearest, gap,
                   max(gap) OVER (PARTITION BY site_id, observed_on, lab_method ORDER BY layer
                                  RANGE BETWEEN 1 PRECEDING AND 1 FOLLOWING EXCLUDE GROUP) AS gap_beside
            FROM stacked
            CROSS JOIN usual
            CROSS JOIN LATERAL (SELECT CASE WHEN low > high_above THEN greatest(high_above, high_below)
                                            ELSE least(low_above, low_below) END AS nearest) beside
            CROSS JOIN LATERAL (SELECT CASE WHEN low > high_above AND low > nearest
                                            THEN bis.scaled(low, scale.small) - bis.scaled(nearest, scale.small)
                                            WHEN high < nearest AND high < low_above
                                            THEN bis.scaled(nearest, scale.small) - bis.scaled(high, scale.small)
                                       END AS gap) apart
            WHERE low_above IS NOT NULL AND low_below IS NOT NULL AND gap > far
              AND (scale.with_zeros OR 0 NOT IN (high, high_above, high_below))
        )
        SELECT (tested).site_id, (tested).property_id, (tested).observed_on, (tested).top_cm, (tested).bottom_cm,
               ((tested).low, (tested).high, (tested).lab_method, (tested).replicate, low_above, high_above, low_below,
                high_below)::text,
               format('The %s%s is %s, but it is %s in the layer above and %s in the layer below.',
                      scale.name, bis.depth_in_words((tested).top_cm, (tested).bottom_cm),
                      bis.amount_in_words((tested).low, (tested).high, scale.unit),
                      bis.amount_in_words(low_above, high_above, '1'), bis.amount_in_words(low_below, high_below, '1'))
        FROM spike
        WHERE gap >= coalesce(gap_beside, 0)  -- a sound layer can stand out only because the next one is wrong
          AND NOT bis.is_other_material(tested, nearest);
    END LOOP;
END $$;
