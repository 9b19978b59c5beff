-- Suspect data, and the findings that were accepted. Findings are worked out whenever they are read and are never
-- stored, so none can outlive the data that it is about.

-- All the findings in a survey, accepted or not. The `id` is a hash of the data behind a finding, and of no name. It
-- has 48 bits, so that JSON and spreadsheets keep it exact. The settings fix how that data is written as text.
CREATE OR REPLACE FUNCTION bis.findings(survey integer)
RETURNS TABLE (id bigint, rule text, site_id integer, property_id integer, observed_on date, top_cm float8,
               bottom_cm float8, message text)
LANGUAGE sql STABLE ROWS 100 COST 100000
SET search_path FROM CURRENT SET jit = off SET work_mem = '64MB' SET plan_cache_mode = force_custom_plan
SET extra_float_digits = 1 SET DateStyle = 'ISO, YMD'
BEGIN ATOMIC
    WITH found AS (
        SELECT 'texture' AS rule, * FROM bis.suspect_texture(survey)
        UNION ALL SELECT 'carbon', * FROM bis.suspect_carbon(survey)
        UNION ALL SELECT 'density', * FROM bis.suspect_density(survey)
        UNION ALL SELECT 'neighbours', * FROM bis.suspect_in_space(survey)
        UNION ALL SELECT 'depth', * FROM bis.suspect_in_depth(survey)
        UNION ALL SELECT 'position', * FROM bis.suspect_position(survey)
        UNION ALL SELECT 'duplicate', * FROM bis.suspect_duplicate(survey)
        UNION ALL SELECT 'batch', * FROM bis.suspect_batch(survey)
        UNION ALL SELECT 'probe', * FROM bis.suspect_probe(survey)
        UNION ALL SELECT 'date', * FROM bis.suspect_date(survey)
    )
    SELECT DISTINCT ON (1)
           ('x' || left(md5((rule, site_id, property_id, observed_on, top_cm, bottom_cm, evidence)::text), 12))
               ::bit(48)::bigint,
           rule, site_id, property_id, observed_on, top_cm, bottom_cm, message
    FROM (SELECT *, bool_or(rule = 'batch') OVER (PARTITION BY site_id, property_id, observed_on) AS in_batch
          FROM found) marked
    WHERE NOT (in_batch AND rule = 'neighbours')
    ORDER BY 1, message;
END;

-- A condition on `survey` narrows the work to those surveys.
CREATE OR REPLACE VIEW report.suspect AS
SELECT f.id, v.name AS survey, s.name AS site, p.name AS property, f.rule, f.message, f.top_cm, f.bottom_cm,
       f.observed_on, s.geom
FROM bis.survey v
CROSS JOIN bis.findings(v.id) f
JOIN bis.site s ON s.id = f.site_id
LEFT JOIN bis.property p ON p.id = f.property_id
WHERE NOT EXISTS (SELECT FROM bis.acceptance a WHERE a.finding = f.id);

-- An acceptance that an undo brought back is still that of its first author.
CREATE OR REPLACE VIEW report.acceptance AS
SELECT a.finding AS id, v.name AS survey, s.name AS site, p.name AS property, a.rule, a.message, a.reason, r.author,
       r.created_at, r.id AS revision, s.geom
FROM bis.acceptance a
JOIN bis.site s ON s.id = a.site_id
JOIN bis.survey v ON v.id = s.survey_id
LEFT JOIN bis.property p ON p.id = a.property_id
JOIN bis.revision r ON r.id = least(a.revision, (SELECT min(h.revision)
                                                 FROM bis.acceptance_history h
                                                 WHERE h.site_id = a.site_id AND h.id = a.id
                                                   AND (h.finding, h.reason) = (a.finding, a.reason)));

COMMENT ON VIEW report.suspect IS
    'Stored data that is possible but suspect, and not accepted. Ask for one survey to make it quicker.';
COMMENT ON VIEW report.acceptance IS 'The findings that were accepted, with their messages as they were then.';
