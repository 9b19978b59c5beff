-- Reporting on sampling designs: strata, design weights and fieldwork.

CREATE OR REPLACE VIEW report.stratum AS
SELECT v.name AS survey, h.name AS stratum, h.group_name AS stratum_group, h.area_ha
FROM bis.stratum h
JOIN bis.survey v ON v.id = h.survey_id;

-- A stratum's area is shared equally among its primary units, and a primary unit's among its sites.
CREATE OR REPLACE VIEW report.site_weight AS
WITH sites AS (
    SELECT v.name AS survey, site, stratum, area_ha, coalesce(primary_unit, site) AS primary_unit,
           coalesce(outcome, 'sampled') AS outcome,
           row_number() OVER (PARTITION BY v.name, stratum, coalesce(primary_unit, site)) AS nth
    FROM bis.survey v
    CROSS JOIN bis.read_design(jsonb_build_object('surveys', ARRAY[v.name]))
    WHERE v.is_probability_sample AND site IS NOT NULL AND outcome IS DISTINCT FROM 'refused'
), weighted AS (
    SELECT *, area_ha / count(*) OVER in_unit / count(*) FILTER (WHERE nth = 1) OVER in_stratum AS weight_ha
    FROM sites
    WINDOW in_unit AS (PARTITION BY survey, stratum, primary_unit),
           in_stratum AS (PARTITION BY survey, stratum)
)
SELECT survey, site, stratum, primary_unit, outcome, weight_ha, 1 / weight_ha AS inclusion_density
FROM weighted;

CREATE OR REPLACE FUNCTION report.fieldwork(survey text)
RETURNS TABLE (site text, "position" integer, stratum text, primary_unit text, is_spare boolean, status text,
               offset_m float8, geom geometry)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT * FROM bis.fieldwork(survey, NULL);
END;
