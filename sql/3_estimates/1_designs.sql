-- Sampling designs: the strata and primary units of a survey's sites, and what became of its planned points.

-- The sites of a survey with their place in its design. A stratum without sites gives one row whose site is NULL.
CREATE OR REPLACE FUNCTION bis.read_design(request jsonb, as_of integer DEFAULT NULL)
RETURNS TABLE (site_id integer, site text, x float8, y float8, stratum text, stratum_group text, area_ha float8,
               primary_unit text, outcome text, label text, is_probability_sample boolean)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    asked bis.survey := (SELECT v FROM bis.survey_at(as_of) v WHERE name = request->'surveys'->>0);
    only_stratum text := (SELECT min(name) FROM bis.stratum_at(as_of) WHERE survey_id = asked.id HAVING count(*) = 1);
BEGIN
    RETURN QUERY
    SELECT s.id, s.name, ST_X(s.geom), ST_Y(s.geom), coalesce(s.stratum, h.name), h.group_name, h.area_ha,
           s.primary_unit, s.outcome, s.labels->>(request->>'label'), asked.is_probability_sample
    FROM (SELECT * FROM bis.site_at(as_of) WHERE survey_id = asked.id) s
    FULL JOIN (SELECT * FROM bis.stratum_at(as_of) WHERE survey_id = asked.id) h
        ON h.name = coalesce(s.stratum, only_stratum);
END $$;

-- The planned points of a survey and what became of them. Each point that could not be sampled is replaced by the next
-- spare of its stratum or, in a two-stage design, of its primary unit.
CREATE OR REPLACE FUNCTION bis.fieldwork(survey text, as_of integer)
RETURNS TABLE (site text, "position" integer, stratum text, primary_unit text, is_spare boolean, status text,
               offset_m float8, geom geometry)
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH planned AS (
        SELECT data->>'site' AS site, r.position, data->>'stratum' AS stratum, data->>'primary_unit' AS primary_unit,
               (data->>'is_spare')::boolean AS is_spare, r.geom, ST_Distance(r.geom, s.geom) AS offset_m,
               CASE WHEN s.id IS NOT NULL THEN coalesce(s.outcome, 'sampled') END AS outcome
        FROM bis.survey_at(as_of) v
        JOIN bis.product_row r ON r.version_id = v.plan_id AND r.part = 'rows'
        LEFT JOIN bis.site_at(as_of) s ON s.survey_id = v.id AND s.name = data->>'site'
        WHERE v.name = fieldwork.survey
    ), counted AS (
        SELECT *,
               count(*) FILTER (WHERE is_spare) OVER so_far AS spares_so_far,
               count(*) FILTER (WHERE outcome <> 'sampled') OVER earlier AS lost_earlier
        FROM planned
        WINDOW so_far AS (PARTITION BY stratum, primary_unit ORDER BY position),
               earlier AS (so_far ROWS UNBOUNDED PRECEDING EXCLUDE CURRENT ROW)
    )
    SELECT site, position, stratum, primary_unit, is_spare,
           CASE WHEN spares_so_far <= lost_earlier THEN coalesce(outcome, 'to do')
                WHEN outcome IS NULL THEN 'spare'
                ELSE 'out of turn' END,
           offset_m, geom
    FROM counted
    ORDER BY position;
END;

-- What a reader of any estimate from a survey should know about its fieldwork. The options are `survey` and `as_of`.
CREATE OR REPLACE FUNCTION bis.fieldwork_note(options jsonb) RETURNS text
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    as_of integer := options->>'as_of';
    asked bis.survey := (SELECT v FROM bis.survey_at(as_of) v WHERE name = options->>'survey');
    refused bigint := (SELECT count(*) FROM bis.site_at(as_of) WHERE survey_id = asked.id AND outcome = 'refused');
    to_do bigint;
    out_of_turn bigint;
BEGIN
    IF asked.plan_id IS NOT NULL THEN
        SELECT count(*) FILTER (WHERE status = 'to do'), count(*) FILTER (WHERE status = 'out of turn')
        INTO to_do, out_of_turn
        FROM bis.fieldwork(asked.name, as_of);
    END IF;
    RETURN nullif(concat_ws(' ',
        nullif(refused, 0) || CASE refused WHEN 1 THEN ' refused point is' ELSE ' refused points are' END
                           || ' taken to be like the others.',
        nullif(to_do, 0) || CASE to_do WHEN 1 THEN ' planned point has' ELSE ' planned points have' END
                         || ' not been visited.',
        nullif(out_of_turn, 0) || CASE out_of_turn WHEN 1 THEN ' spare was' ELSE ' spares were' END
                               || ' used out of turn, which may bias it.'), '');
END $$;
