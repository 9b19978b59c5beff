-- Reporting on field data and its history.

CREATE OR REPLACE VIEW report.property AS
SELECT name, nullif(unit, '') AS unit, minimum, maximum, whole_profile, built_in, description,
       bis.sources_of(derivation) AS derived_from, scale, classes
FROM bis.property;

CREATE OR REPLACE VIEW report.survey AS
SELECT v.name AS survey, (SELECT count(*) FROM bis.site WHERE survey_id = v.id) AS sites, v.is_probability_sample,
       plan.name || '@' || plan.version AS plan, v.title, v.owner, v.licence, v.citation
FROM bis.survey v
LEFT JOIN bis.product_version plan ON plan.id = v.plan_id;

CREATE OR REPLACE VIEW report.site AS
SELECT s.id, v.name AS survey, s.name AS site, s.stratum, s.primary_unit, s.outcome, s.labels, s.accuracy_m,
       s.delivered_x, s.delivered_y, s.delivered_crs, s.revision, s.geom
FROM bis.site s
JOIN bis.survey v ON v.id = s.survey_id;

CREATE OR REPLACE VIEW report.profile AS
SELECT p.id, s.survey, s.site, p.observed_on,
       CASE WHEN observed_on IS NOT NULL THEN date_precision END AS date_precision, p.soil_code, p.revision, s.geom
FROM bis.profile p
JOIN report.site s ON s.id = p.site_id;

CREATE OR REPLACE VIEW report.horizon AS
SELECT h.id, p.survey, p.site, p.observed_on, p.date_precision, h.top_cm, h.bottom_cm, h.designation, h.texture,
       h.peat_type, h.is_peat, h.revision, p.geom, h.parts
FROM bis.horizon h
JOIN report.profile p ON p.id = h.profile_id;

CREATE OR REPLACE VIEW report.aliquot AS
SELECT a.id, s.survey, s.site, a.name AS aliquot, a.observed_on, a.top_cm, a.bottom_cm, a.storage, a.revision, s.geom,
       CASE WHEN a.observed_on IS NOT NULL THEN a.date_precision END AS date_precision
FROM bis.aliquot a
JOIN report.site s ON s.id = a.site_id;

CREATE OR REPLACE FUNCTION bis.named_observations(as_of integer)
RETURNS TABLE (id bigint, survey text, site text, property text, kind text, value float8, lower float8, upper float8,
               unit text, sd float8, top_cm float8, bottom_cm float8, observed_on date, date_precision text,
               lab_method text, replicate integer, typed text, typed_unit text, revision integer, geom geometry,
               class text, aliquot text, lab text, analysed_on date, lab_batch text)
LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT o.id, v.name, s.name, p.name, o.kind, o.value, o.lower, o.upper, nullif(p.unit, ''), o.sd,
           o.top_cm, o.bottom_cm, o.observed_on, CASE WHEN o.observed_on IS NOT NULL THEN o.date_precision END,
           o.lab_method, o.replicate, o.typed, coalesce(o.typed_unit, nullif(p.unit, '')), o.revision, s.geom, o.class,
           a.name, o.lab, o.analysed_on, o.lab_batch
    FROM bis.observation_at(as_of) o
    JOIN bis.site_at(as_of) s ON s.id = o.site_id
    JOIN bis.survey_at(as_of) v ON v.id = s.survey_id
    JOIN bis.property_at(as_of) p ON p.id = o.property_id
    LEFT JOIN bis.aliquot_at(as_of) a ON a.id = o.aliquot_id;
END;

-- GIS programs take a layer's CRS from the type of its geometry column, so the view has to name the database's CRS.
DO $$
BEGIN
    EXECUTE format($sql$
        CREATE OR REPLACE VIEW report.observation AS
        SELECT id, survey, site, property, kind, value, lower, upper, unit, sd, top_cm, bottom_cm, observed_on,
               date_precision, lab_method, replicate, typed, typed_unit, revision, geom::geometry(Point, %s) AS geom,
               class, aliquot, lab, analysed_on, lab_batch
        FROM bis.named_observations(NULL)
        $sql$, (SELECT srid FROM bis.setting));
END $$;

-- The WHERE clause is there to refuse an unknown revision, as the one in report.site_value refuses an unknown property.
CREATE OR REPLACE FUNCTION report.observation_as_of(revision integer) RETURNS SETOF report.observation
LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT *
    FROM bis.named_observations(observation_as_of.revision)
    WHERE bis.known_revision(observation_as_of.revision) IS NOT DISTINCT FROM observation_as_of.revision;
END;

CREATE OR REPLACE FUNCTION report.site_value(
    property text, top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL, survey text DEFAULT NULL,
    spline boolean DEFAULT false, as_of integer DEFAULT NULL
) RETURNS TABLE (survey text, site text, observed_on date, top_cm float8, bottom_cm float8, kind text, value float8,
                 lower float8, upper float8, sd float8, coverage float8, origin text, geom geometry)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT r.survey, r.site, r.observed_on, r.top_cm, r.bottom_cm, bis.kind_of(low, high),
           CASE WHEN low = high THEN low END,
           CASE WHEN low < high THEN bis.finite(low) END,
           CASE WHEN low < high THEN bis.finite(high) END,
           r.sd, r.coverage, r.origin, ST_SetSRID(ST_Point(x, y), (SELECT srid FROM bis.setting))
    FROM bis.read_values(
        jsonb_strip_nulls(jsonb_build_object(
            'property', site_value.property,
            'depth', jsonb_build_array(site_value.top_cm, site_value.bottom_cm),
            'surveys', CASE WHEN site_value.survey IS NOT NULL THEN jsonb_build_array(site_value.survey) END,
            'depth_method', CASE WHEN spline THEN 'spline' END)),
        bis.known_revision(as_of)) r
    WHERE left_out IS NULL AND bis.property_id(site_value.property, as_of) IS NOT NULL;
END;

CREATE OR REPLACE FUNCTION report.standard_depths(property text, survey text DEFAULT NULL)
RETURNS TABLE (survey text, site text, observed_on date, top_cm float8, bottom_cm float8, kind text, value float8,
               lower float8, upper float8, sd float8, coverage float8, origin text, geom geometry)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT v.*
    FROM (VALUES (0, 5), (5, 15), (15, 30), (30, 60), (60, 100), (100, 200)) AS depth (top, bottom)
    CROSS JOIN report.site_value(standard_depths.property, top, bottom, standard_depths.survey, true) v;
END;

CREATE OR REPLACE VIEW report.revision AS
SELECT id AS revision, created_at, author, summary, undoes,
       (SELECT string_agg(concat_ws(' ', table_name, '+' || nullif(added, 0), '-' || nullif(removed, 0)), ', '
                          ORDER BY first)
        FROM (SELECT table_name, sum(added) AS added, sum(removed) AS removed, min(id) AS first
              FROM bis.change
              WHERE revision = r.id
              GROUP BY table_name) per_table) AS changes,
       reason
FROM bis.revision r;

CREATE OR REPLACE VIEW report.source_file AS
SELECT revision, name, sha256, size_bytes
FROM bis.source_file;

-- An observation as a person would write it: 12, 40 to 80, >120 or <0.5.
CREATE OR REPLACE FUNCTION bis.shown(value float8, lower float8, upper float8) RETURNS text LANGUAGE sql IMMUTABLE
RETURN coalesce(value::text, lower::text || ' to ' || upper::text, '>' || lower::text, '<' || upper::text);

-- A row of any tracked table, with the names of what it belongs to at a revision, and its date and result in words.
CREATE OR REPLACE FUNCTION bis.in_context(table_name text, content jsonb, as_of integer) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    o bis.observation;
    profile_id integer := content->>'profile_id';
    site bis.site;
    survey_id integer := content->>'survey_id';
    version_id integer := content->>'version_id';
    measured bis.property;
BEGIN
    IF profile_id IS NOT NULL THEN
        content := (SELECT to_jsonb(p) - 'soil_code' FROM bis.profile_at(as_of) p WHERE id = profile_id) || content;
    END IF;
    o := jsonb_populate_record(o, content);
    site := (SELECT s FROM bis.site_at(as_of) s WHERE id = CASE table_name WHEN 'site' THEN o.id ELSE o.site_id END);
    measured := (SELECT p FROM bis.property_at(as_of) p WHERE id = o.property_id);
    survey_id := coalesce(survey_id, site.survey_id);
    RETURN content - ARRAY['observed_on', 'date_precision', 'value', 'lower', 'upper', 'class']
                   - CASE table_name WHEN 'site' THEN 'name' ELSE '' END
        || jsonb_strip_nulls(jsonb_build_object(
            'survey', (SELECT name FROM bis.survey_at(as_of) WHERE id = survey_id),
            'site', site.name,
            'property', measured.name,
            'sample', (SELECT name FROM bis.aliquot_at(as_of) WHERE id = o.aliquot_id),
            'product', (SELECT name || '@' || version FROM bis.product_version WHERE id = version_id),
            'date', bis.shown_date(o.observed_on, o.date_precision),
            'result', coalesce(o.class, bis.shown(o.value, o.lower, o.upper) || ' ' || measured.unit)));
END $$;
