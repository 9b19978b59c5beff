-- Reading properties that have classes in place of a unit.

CREATE OR REPLACE FUNCTION bis.has_classes(property text, as_of integer) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN EXISTS (SELECT FROM bis.property_at(as_of) WHERE name = property AND scale IS NOT NULL);

-- As bis.read_values, for classes. Over a depth range, a visit has the class that takes up most of it, and of equally
-- thick ones the upper. Where replicates leave even that open, each of those classes has a row.
CREATE OR REPLACE FUNCTION bis.read_classes(request jsonb, as_of integer, sites integer[])
RETURNS TABLE (site_id integer, survey text, site text, x float8, y float8, observed_on date, date_precision text,
               top_cm float8, bottom_cm float8, coverage float8, origin text, left_out text, class text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan SET jit = off AS $$
#variable_conflict use_column
DECLARE
    asked integer := bis.property_id(request->>'property', as_of);
    from_cm float8 := request->'depth'->>0;
    to_cm float8 := request->'depth'->>1;
    surveys text[] := nullif(ARRAY(SELECT jsonb_array_elements_text(request->'surveys')), '{}');
    methods text[] := nullif(ARRAY(SELECT jsonb_array_elements_text(request->'lab_methods')), '{}');
    years integer[] := ARRAY[request->'years'->>0, request->'years'->>1];
BEGIN
    PERFORM bis.check_depths(from_cm, to_cm);
    RETURN QUERY
    WITH seen AS (
        SELECT o.*, v.name AS survey, s.name AS site, ST_X(s.geom) AS x, ST_Y(s.geom) AS y,
               CASE WHEN from_cm IS NULL THEN NULL
                    WHEN top_cm IS NULL THEN 'no depth range'
                    WHEN bottom_cm = top_cm THEN 'a sample without thickness' END AS fault
        FROM bis.observation_at(as_of) o
        JOIN bis.site_at(as_of) s ON s.id = o.site_id
        JOIN bis.survey_at(as_of) v ON v.id = s.survey_id
        WHERE property_id = asked AND bis.is_among(site_id, sites)
          AND (surveys IS NULL OR v.name = ANY (surveys)) AND (methods IS NULL OR lab_method = ANY (methods))
          AND (years[1] IS NULL OR extract(year FROM observed_on) BETWEEN years[1] AND years[2])
          AND (from_cm IS NULL OR top_cm IS NULL OR (top_cm < to_cm AND coalesce(bottom_cm, to_cm) > from_cm))
    ), cut AS (  -- a horizon with an open bottom is taken to go on to the end of the range
        SELECT *, numrange(greatest(top_cm, from_cm)::numeric, least(bottom_cm, to_cm)::numeric) AS span
        FROM seen
        WHERE from_cm IS NOT NULL AND fault IS NULL
    ), per_class AS (
        SELECT site_id, survey, site, x, y, observed_on, min(date_precision) AS date_precision, class,
               rank() OVER (visit ORDER BY sum(upper(span) - lower(span)) DESC, min(lower(span))) AS place,
               range_agg(range_agg(span)) OVER visit AS described, count(*) OVER visit AS classes
        FROM cut
        GROUP BY site_id, survey, site, x, y, observed_on, class
        WINDOW visit AS (PARTITION BY site_id, observed_on)
    ), known AS (
        SELECT site_id, survey, site, x, y, observed_on, date_precision, top_cm, bottom_cm, NULL::float8 AS coverage,
               'observed' AS origin, fault, class
        FROM seen
        WHERE from_cm IS NULL OR fault IS NOT NULL
        UNION ALL
        SELECT site_id, survey, site, x, y, observed_on, date_precision, from_cm, to_cm, share,
               CASE WHEN classes > 1 THEN 'thickest class' ELSE 'observed' END,
               CASE WHEN share < (request->>'min_coverage')::float8 THEN 'too little of the depth range measured' END,
               class
        FROM per_class
        CROSS JOIN LATERAL (SELECT round(sum(upper(span) - lower(span)) / (to_cm - from_cm)::numeric, 6)::float8
                            FROM unnest(described) span) covered (share)
        WHERE place = 1
    )
    SELECT site_id, survey, site, x, y, observed_on, date_precision, top_cm, bottom_cm, coverage, origin,
           coalesce(fault, CASE
               WHEN request->>'visits' = 'latest'
                    AND observed_on IS DISTINCT FROM max(observed_on) FILTER (WHERE fault IS NULL) OVER per_site
               THEN 'an earlier visit' END),
           class
    FROM known
    WINDOW per_site AS (PARTITION BY site_id);
END $$;

-- What a request reads, whether its property has numbers or classes.
CREATE OR REPLACE FUNCTION bis.read_results(request jsonb, as_of integer DEFAULT NULL, sites integer[] DEFAULT NULL)
RETURNS TABLE (site_id integer, survey text, site text, x float8, y float8, observed_on date, date_precision text,
               top_cm float8, bottom_cm float8, low float8, high float8, sd float8, coverage float8, origin text,
               left_out text, class text)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT *, NULL
    FROM bis.read_values(request, as_of, sites)
    WHERE NOT bis.has_classes(request->>'property', as_of)
    UNION ALL
    SELECT site_id, survey, site, x, y, observed_on, date_precision, top_cm, bottom_cm, NULL, NULL, NULL, coverage,
           origin, left_out, class
    FROM bis.read_classes(request, as_of, sites)
    WHERE bis.has_classes(request->>'property', as_of);
END;
