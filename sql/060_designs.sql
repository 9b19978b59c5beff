-- Sampling designs.

-- A survey's sites with their place in its design. A stratum without sites is a row without a site.
CREATE OR REPLACE FUNCTION bis.read_design(request jsonb, as_of integer DEFAULT NULL)
RETURNS TABLE (site_id integer, site text, x float8, y float8, stratum text, stratum_group text, area_ha float8,
               primary_unit text, outcome text, label text, is_probability_sample boolean)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    asked bis.survey := (SELECT v FROM bis.survey_at(as_of) v WHERE name = request->'surveys'->>0);
BEGIN
    RETURN QUERY
    SELECT s.id, s.name, ST_X(s.geom), ST_Y(s.geom), coalesce(s.stratum, h.name), h.group_name, h.area_ha,
           s.primary_unit, s.outcome, s.labels->>(request->>'label'), asked.is_probability_sample
    FROM (SELECT * FROM bis.site_at(as_of) WHERE survey_id = asked.id) s
    FULL JOIN (SELECT * FROM bis.stratum_at(as_of) WHERE survey_id = asked.id) h ON h.name = s.stratum;
END $$;
