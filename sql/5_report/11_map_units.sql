-- What the observations say of each unit of a polygon map, whether or not they were drawn by a design.

-- The value of each site in a unit, with a weight of one over the number of that unit's sites within half their mean
-- spacing. Sites are counted in small squares, so that a dense cluster takes no longer than as many scattered sites.
CREATE OR REPLACE FUNCTION bis.values_in_units(map text, request jsonb)
RETURNS TABLE (map_unit text, low float8, high float8, weight float8, left_out text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
#variable_conflict use_column
DECLARE
    v bis.product_version := bis.readable_version(map, 'map');
BEGIN
    RETURN QUERY
    WITH unit AS (
        SELECT coalesce(data->>'map_unit', data->>'id') AS map_unit, sum(ST_Area(geom)) AS area_m2
        FROM bis.product_row
        WHERE version_id = v.id AND part = 'rows'
        GROUP BY 1
    ), placed AS MATERIALIZED (
        SELECT polygon.map_unit, site_id, x, y, low, high, left_out
        FROM bis.read_values(request)
        CROSS JOIN LATERAL (
            SELECT coalesce(data->>'map_unit', data->>'id') AS map_unit
            FROM bis.product_row r
            WHERE version_id = v.id AND part = 'rows'
              AND ST_Intersects(r.geom, ST_SetSRID(ST_Point(x, y), (SELECT srid FROM bis.setting)))
            ORDER BY position
            LIMIT 1
        ) polygon
    ), squared AS MATERIALIZED (
        SELECT map_unit, low, high, floor(x / side)::bigint AS across, floor(y / side)::bigint AS up
        FROM (SELECT *, sqrt(area_m2 / count(*) OVER (PARTITION BY map_unit)) / 8 AS side
              FROM placed
              JOIN unit USING (map_unit)
              WHERE left_out IS NULL) used
    ), square AS MATERIALIZED (
        SELECT map_unit, across, up, count(*) AS sites
        FROM squared
        GROUP BY map_unit, across, up
    ), crowd AS (
        SELECT map_unit, across + east AS across, up + north AS up, sum(sites) AS sites
        FROM square, generate_series(-4, 4) east, generate_series(-4, 4) north
        WHERE east ^ 2 + north ^ 2 <= 16
        GROUP BY 1, 2, 3
    )
    SELECT map_unit, low, high, 1 / sites::float8, NULL
    FROM squared
    JOIN crowd USING (map_unit, across, up)
    UNION ALL
    SELECT map_unit, NULL, NULL, NULL, left_out
    FROM placed
    WHERE left_out <> 'an earlier visit';
END $$;

-- An interval, or a value below a limit, counts as its middle. A value above a limit hands its weight on to the larger
-- values of its unit, as in Kaplan and Meier's estimator; if there are none, it counts as that limit.
CREATE OR REPLACE FUNCTION report.map_unit_summary(
    map text, property text, top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL, survey text DEFAULT NULL
) RETURNS TABLE (map_unit text, area_ha float8, n integer, effective_n float8, censored integer,
                 mean float8, sd float8,
                 p05 float8, p10 float8, p25 float8, p50 float8, p75 float8, p90 float8, p95 float8,
                 unit text, note text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
#variable_conflict use_column
DECLARE
    asked bis.property := (SELECT p FROM bis.property p WHERE id = bis.property_id(map_unit_summary.property));
    request jsonb := jsonb_strip_nulls(jsonb_build_object(
        'property', asked.name, 'visits', 'latest', 'min_coverage', 0.5,
        'surveys', CASE WHEN map_unit_summary.survey IS NOT NULL THEN ARRAY[map_unit_summary.survey] END,
        'depth', CASE WHEN num_nonnulls(map_unit_summary.top_cm, map_unit_summary.bottom_cm) > 0
                      THEN ARRAY[map_unit_summary.top_cm, map_unit_summary.bottom_cm] END));
BEGIN
    IF request ? 'surveys' AND NOT EXISTS (SELECT FROM bis.survey WHERE request->'surveys' ? name) THEN
        RAISE 'There is no survey ''%''', request->'surveys'->>0 USING HINT = 'report.survey lists them.';
    END IF;
    IF NOT request ? 'depth'
       AND (SELECT count(DISTINCT (r.top_cm, r.bottom_cm)) > 1 FROM bis.read_values(request) r) THEN
        RAISE '% was measured over different depths', asked.name USING HINT = 'Give top_cm and bottom_cm.';
    END IF;
    RETURN QUERY
    WITH found AS MATERIALIZED (
        SELECT *, high = 'Infinity' AS is_above,
               CASE WHEN high = 'Infinity' THEN low
                    ELSE (coalesce(bis.finite(greatest(low, asked.minimum)), high) + high) / 2 END AS value
        FROM bis.values_in_units(map, request)
    ), ranked AS (
        SELECT *, row_number() OVER upward AS nth, lead(value) OVER upward IS NULL AS is_last,
               sum(weight) OVER (upward ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING) AS weight_from_here
        FROM found
        WHERE left_out IS NULL
        WINDOW upward AS (PARTITION BY map_unit ORDER BY value, is_above, weight)
    ), hazard AS (
        SELECT *, CASE WHEN is_last THEN 1 WHEN is_above THEN 0 ELSE weight / weight_from_here END AS ends_here
        FROM ranked
    ), shared_out AS (
        SELECT *, ends_here * exp(coalesce(sum(ln(greatest(1 - ends_here, 1e-300))) OVER lower_ones, 0)) AS share
        FROM hazard
        WINDOW lower_ones AS (PARTITION BY map_unit ORDER BY nth ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
    ), cumulated AS (
        SELECT *, sum(share) OVER (PARTITION BY map_unit ORDER BY nth) + 1e-9 AS level,
               sum(share * value) OVER (PARTITION BY map_unit) AS mean
        FROM shared_out
    ), described AS (
        SELECT map_unit, count(*) AS n, sum(weight) ^ 2 / sum(weight ^ 2) AS effective_n, min(mean) AS mean,
               count(*) FILTER (WHERE is_above OR low = '-Infinity') AS censored,
               CASE WHEN count(*) > 1 AND sum(share ^ 2) < 1 - 1e-9
                    THEN sqrt(sum(share * (value - mean) ^ 2) / (1 - sum(share ^ 2))) END AS sd,
               min(value) FILTER (WHERE level >= 0.05) AS p05, min(value) FILTER (WHERE level >= 0.10) AS p10,
               min(value) FILTER (WHERE level >= 0.25) AS p25, min(value) FILTER (WHERE level >= 0.50) AS p50,
               min(value) FILTER (WHERE level >= 0.75) AS p75, min(value) FILTER (WHERE level >= 0.90) AS p90,
               min(value) FILTER (WHERE level >= 0.95) AS p95,
               min(share) FILTER (WHERE is_last AND is_above) AS share_beyond, max(value) AS largest
        FROM cumulated
        GROUP BY map_unit
    ), unused AS (
        SELECT map_unit, count(*) AS sites, string_agg(DISTINCT left_out, '; ') AS reasons
        FROM found
        WHERE left_out IS NOT NULL
        GROUP BY map_unit
    ), land AS (
        SELECT coalesce(data->>'map_unit', data->>'id') AS map_unit, sum(ST_Area(geom)) / 10000 AS area_ha
        FROM report.product_rows(map)
        GROUP BY 1
    )
    SELECT map_unit, area_ha, coalesce(n, 0)::integer, effective_n, coalesce(censored, 0)::integer, mean, sd,
           p05, p10, p25, p50, p75, p90, p95, asked.unit,
           concat_ws(' ',
               'This is not design-based: it describes the sites, with clustered ones weighted down.',
               CASE WHEN share_beyond > 0
                    THEN format('The top %s%% is known only to exceed %s, so the mean, the sd and the percentiles at '
                                'that value are too low.', ceil(100 * share_beyond - 1e-6), largest) END,
               CASE WHEN sites > 0 THEN format('Left out %s for %s.', sites, reasons) END)
    FROM land
    LEFT JOIN described USING (map_unit)
    LEFT JOIN unused USING (map_unit)
    ORDER BY map_unit;
END $$;
