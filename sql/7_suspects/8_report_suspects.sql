-- Suspect data, and the findings that were accepted. Findings are worked out whenever they are read and are never
-- stored, so none can outlive the data that it is about.

-- The findings of one rule in a survey, accepted or not. The settings fix how their evidence is written as text.
CREATE OR REPLACE FUNCTION bis.findings(survey integer, rule text)
RETURNS TABLE (id bigint, site_id integer, property_id integer, observed_on date, top_cm float8, bottom_cm float8,
               message text)
LANGUAGE plpgsql STABLE ROWS 20 COST 1000000
SET search_path FROM CURRENT SET jit = off SET work_mem = '64MB' SET plan_cache_mode = force_custom_plan
SET extra_float_digits = 1 SET DateStyle = 'ISO, YMD' AS $$
BEGIN
    RETURN QUERY EXECUTE format($query$
        SELECT DISTINCT ON (1) bis.finding_id($2, f), site_id, property_id, observed_on, top_cm, bottom_cm, message
        FROM bis.%I($1) f
        -- A batch that is far off is reported once, and not again for each of its values.
        WHERE ($2 <> 'neighbours'
               OR (site_id, property_id, coalesce(observed_on, 'infinity'))
                  NOT IN (SELECT site_id, property_id, coalesce(observed_on, 'infinity')
                          FROM bis.batches_in_other_units($1)))
          AND ($2 NOT IN ('neighbours', 'depth')
               OR (site_id, property_id, coalesce(observed_on, 'infinity'))
                  NOT IN (SELECT r.site_id, r.property_id, coalesce(r.observed_on, 'infinity')
                          FROM bis.shifted_batches($1), unnest(results) r
                          WHERE is_gross))
        ORDER BY 1, message
        $query$, 'suspect_' || rule) USING survey, rule;
END $$;

-- A condition on `survey` or `rule` narrows the work. Each rule is a function, such as bis.suspect_texture.
-- The LIMIT keeps the planner from starting with the sites, which would run the rules again for each.
CREATE OR REPLACE VIEW report.suspect AS
SELECT f.id, v.name AS survey, s.name AS site, p.name AS property, rule, f.message, f.top_cm, f.bottom_cm,
       f.observed_on, s.geom
FROM bis.survey v
CROSS JOIN unnest('{texture, carbon, density, neighbours, depth, position, duplicate, batch, probe, date, '
                  'visit}'::text[]) rule
CROSS JOIN bis.findings(v.id, rule) f
CROSS JOIN LATERAL (SELECT name, geom FROM bis.site WHERE id = f.site_id LIMIT 1) s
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
    'Stored data that is possible but suspect, and not accepted. Ask for one survey or rule to make it quicker.';
COMMENT ON VIEW report.acceptance IS 'The findings that were accepted, with their messages as they were then.';
