-- The note that a reader gets when results of different lab methods, or different particle-size classes, are pooled.

-- The observations behind the values that bis.read_results gives for a request.
CREATE OR REPLACE FUNCTION bis.observations_behind(request jsonb, as_of integer)
RETURNS TABLE (id bigint, lab_method text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan SET jit = off AS $$
DECLARE
    asked integer := bis.property_id(request->>'property', as_of);
    methods text[] := nullif(ARRAY(SELECT jsonb_array_elements_text(request->'lab_methods')), '{}');
    from_cm float8 := request->'depth'->>0;
    to_cm float8 := request->'depth'->>1;
    by_spline boolean := coalesce(request->>'depth_method' = 'spline', false);
BEGIN
    RETURN QUERY
    WITH used AS (
        SELECT DISTINCT site_id, coalesce(observed_on, 'infinity') AS visit
        FROM bis.read_results(request, as_of)
        WHERE left_out IS NULL
    )
    SELECT o.id, o.lab_method
    FROM used
    JOIN bis.observation_at(as_of) o ON o.site_id = used.site_id AND coalesce(o.observed_on, 'infinity') = used.visit
    WHERE o.property_id = asked
      AND (methods IS NULL OR o.lab_method = ANY (methods))
      AND (from_cm IS NULL OR (o.bottom_cm > o.top_cm AND CASE WHEN by_spline THEN o.bottom_cm > bis.spline_top(from_cm)
                                                               ELSE o.top_cm < to_cm AND o.bottom_cm > from_cm END));
END $$;

-- The lab method of each observation behind the values of a request, with its site and visit.
CREATE OR REPLACE FUNCTION bis.lab_methods_behind(request jsonb, as_of integer)
RETURNS TABLE (site_id integer, survey text, site text, observed_on date, lab_method text)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT s.id, v.name, s.name, o.observed_on, o.lab_method
    FROM bis.observations_behind(request, as_of) used
    JOIN bis.observation_at(as_of) o ON o.id = used.id
    JOIN bis.site_at(as_of) s ON s.id = o.site_id
    JOIN bis.survey_at(as_of) v ON v.id = s.survey_id;
END;

-- The note for some requests of one property, or NULL if all the results that they read have the same lab method.
CREATE OR REPLACE FUNCTION bis.pooling_note(requests jsonb[], as_of integer) RETURNS text
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan SET jit = off
SET random_page_cost = 4 AS $$
DECLARE
    property text := requests[1]->>'property';
    asked integer := bis.property_id(property, as_of);
    surveys integer[];
    sites integer[];
BEGIN
    -- There is nearly always one lab method or none. That is much quicker to check than which rows were read.
    IF NOT EXISTS (SELECT FROM bis.observation_at(as_of) WHERE property_id = asked AND lab_method IS NOT NULL) THEN
        RETURN NULL;
    END IF;
    surveys := ARRAY(SELECT id
                     FROM bis.survey_at(as_of), unnest(requests) request
                     WHERE coalesce(request->'surveys', '[]') = '[]' OR request->'surveys' ? name);
    sites := bis.sites_around(surveys, as_of);
    IF sites IS NOT NULL THEN  -- as in bis.read_values
        PERFORM set_config('random_page_cost', '0.5', true);
    END IF;
    IF (SELECT min(coalesce(lab_method, '')) = max(coalesce(lab_method, ''))
        FROM bis.observation_at(as_of)
        WHERE property_id = asked AND bis.is_among(site_id, sites)) IS NOT FALSE THEN
        RETURN NULL;
    END IF;
    RETURN (
        WITH per_method AS (
            SELECT lab_method, count(DISTINCT id) AS results
            FROM unnest(requests) request
            CROSS JOIN bis.observations_behind(request, as_of)
            GROUP BY lab_method
        )
        SELECT format('This pools results of %s from %s lab methods: %s.', property, count(*),
                      string_agg(format('%s (%s)', coalesce(lab_method, 'none stated'), results), ', '
                                 ORDER BY results DESC, lab_method))
        FROM per_method
        HAVING count(*) > 1);
END $$;
