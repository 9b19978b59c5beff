-- Reporting on products, jobs and runs.

CREATE OR REPLACE VIEW report.product AS
SELECT v.name, v.version, v.id IN (SELECT id FROM bis.latest_version) AS is_latest, v.checksum, v.kind, v.unit,
       v.is_categorical, v.details->>'description' AS description, job.name AS job, v.run_id AS run,
       coalesce(v.revision, run.revision) AS revision, v.created_at, v.pruned_at IS NOT NULL AS is_pruned,
       v.property, v.statistic, v.top_cm, v.bottom_cm, v.first_year, v.last_year
FROM bis.product_version v
LEFT JOIN bis.run ON run.id = v.run_id
LEFT JOIN bis.job ON job.id = run.job_id;

CREATE OR REPLACE VIEW report.job AS
SELECT job.name, s.state, s.why, job.definition->>'method' AS method, s.version, job.schedule, job.definition,
       job.keep
FROM bis.job
JOIN bis.job_states() s ON s.job_id = job.id;

CREATE OR REPLACE VIEW report.run AS
SELECT run.id AS run, job.name AS job, run.version, run.revision,
       CASE WHEN outcome = 'running' AND NOT bis.is_alive(run) THEN 'failed' ELSE outcome END AS outcome,
       CASE WHEN outcome = 'running' AND NOT bis.is_alive(run) THEN 'The run was killed or lost its connection.'
            ELSE error END AS error,
       author, started_at, ended_at, run.seed, parameters, software, model, log, method_revision, run.summary,
       model_run_id AS model_run
FROM bis.run
JOIN bis.job ON job.id = run.job_id;

CREATE OR REPLACE VIEW report.run_metric AS
SELECT job.name AS job, run.version, metric.name, metric.value
FROM bis.metric
JOIN bis.run ON run.id = run_id
JOIN bis.job ON job.id = job_id;

CREATE OR REPLACE VIEW report.metric AS
SELECT job, name, value
FROM report.run_metric m
WHERE version = (SELECT max(version)
                 FROM bis.run
                 JOIN bis.job ON job.id = job_id
                 WHERE job.name = m.job);

CREATE OR REPLACE FUNCTION report.value_at(product text, geom geometry) RETURNS float8
LANGUAGE plpgsql STABLE STRICT SET search_path FROM CURRENT AS $$
DECLARE
    v bis.product_version := bis.readable_version(product, 'raster');
    down float8;
    across float8;
BEGIN
    IF ST_SRID(geom) = 0 THEN
        geom := ST_SetSRID(geom, (SELECT srid FROM bis.setting));
    END IF;
    geom := ST_Transform(geom, v.srid);
    down := floor((v.top_y - ST_Y(geom)) / v.cell_height);
    across := floor((ST_X(geom) - v.left_x) / v.cell_width);
    IF down < 0 OR across < 0 OR down >= v.height OR across >= v.width THEN
        RETURN NULL;
    END IF;
    RETURN (SELECT nullif(bis.cell_value(tile, down::integer % 256, across::integer % 256), 'NaN')
            FROM bis.tile
            WHERE (version_id, step, tile_row, tile_column) = (v.id, 1, down::integer / 256, across::integer / 256));
END $$;

CREATE OR REPLACE FUNCTION report.product_rows(product text)
RETURNS TABLE ("position" integer, data jsonb, geom geometry)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT r.position, r.data, r.geom
    FROM bis.readable_version(product, 'table', 'map') v
    JOIN bis.product_row r ON r.version_id = v.id AND r.part = 'rows'
    ORDER BY r.position;
END;

CREATE OR REPLACE VIEW bis.map_row AS
SELECT r.*, v.name AS map, v.version, v.id IN (SELECT id FROM bis.latest_version) AS is_latest, v.details
FROM bis.product_version v
JOIN bis.product_row r ON r.version_id = v.id
WHERE v.kind = 'map';

CREATE OR REPLACE VIEW report.map_polygon AS
SELECT id, map, version, is_latest, data->>'id' AS polygon, data->>'map_unit' AS map_unit,
       ST_Area(geom) / 10000 AS area_ha, data - 'id' - 'map_unit' AS attributes, geom
FROM bis.map_row
WHERE part = 'rows';

CREATE OR REPLACE VIEW report.map_component AS
SELECT v.name AS map, v.version, v.id IN (SELECT id FROM bis.latest_version) AS is_latest,
       c.map_unit, c.rank, c.code, c.share, c.name
FROM bis.map_component c
JOIN bis.product_version v ON v.id = c.version_id;

CREATE OR REPLACE VIEW report.typical_value AS
SELECT v.name AS map, v.version, v.id IN (SELECT id FROM bis.latest_version) AS is_latest,
       t.code, t.profile, t.property, t.top_cm, t.bottom_cm, t.value, t.unit,
       t.low, t.low_percentile, t.high, t.high_percentile
FROM bis.typical_value t
JOIN bis.product_version v ON v.id = t.version_id;

-- A product version and every version that it was made from, directly or through other jobs.
CREATE OR REPLACE FUNCTION bis.ancestry(version_id integer) RETURNS SETOF bis.product_version LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH RECURSIVE line AS (
        SELECT id, run_id
        FROM bis.product_version
        WHERE id = ancestry.version_id
        UNION
        SELECT v.id, v.run_id
        FROM line
        JOIN bis.run_input i USING (run_id)
        JOIN bis.product_version v ON v.id = i.version_id
    )
    SELECT v.*
    FROM line
    JOIN bis.product_version v USING (id);
END;

-- The properties and sites whose values went into a product. A loaded raster may be a copy of one that a job made. It
-- is known by the checksum that its file named, or else by having as many cells and the very same extremes.
CREATE OR REPLACE FUNCTION bis.values_behind(version_id integer) RETURNS TABLE (property text, site_id integer)
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH RECURSIVE line AS (
        SELECT id, run_id, details
        FROM bis.product_version
        WHERE id = values_behind.version_id
        UNION
        SELECT source.id, source.run_id, source.details
        FROM line
        CROSS JOIN LATERAL (
            SELECT v.*
            FROM bis.run_input input
            JOIN bis.product_version v ON v.id = input.version_id
            WHERE input.run_id = line.run_id
            UNION ALL
            SELECT original.*
            FROM bis.product_version original
            WHERE line.run_id IS NULL AND original.run_id IS NOT NULL
              AND (original.checksum = line.details->'origin'->>'checksum'
                   OR (original.details->'cells', original.details->'minimum', original.details->'maximum')
                      = (line.details->'cells', line.details->'minimum', line.details->'maximum')
                      AND (line.details->>'maximum')::numeric % 1 <> 0
                      AND line.details->'minimum' <> line.details->'maximum')
        ) source
    )
    SELECT DISTINCT request->>'property', unnest(site_ids)
    FROM bis.run_input
    WHERE run_id IN (SELECT run_id FROM line) AND kind = 'values';
END;

CREATE OR REPLACE FUNCTION report.values_used(product text)
RETURNS TABLE (job text, version integer, property text, survey text, site text, observed_on date, top_cm float8,
               bottom_cm float8, kind text, value float8, lower float8, upper float8, sd float8, origin text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    IF bis.find_version(product) IS NULL THEN
        RAISE 'There is no product ''%''', product USING HINT = 'report.product lists them.';
    END IF;
    RETURN QUERY
    SELECT DISTINCT ON (run.id, i.id, r.ordinality)
           j.name, run.version, i.request->>'property', r.survey, r.site, r.observed_on, r.top_cm, r.bottom_cm,
           CASE WHEN r.class IS NULL THEN bis.kind_of(low, high) ELSE 'class' END,
           CASE WHEN low = high THEN low END,
           CASE WHEN low < high THEN bis.finite(low) END,
           CASE WHEN low < high THEN bis.finite(high) END,
           r.sd, r.origin || coalesce(': ' || r.class, '')
    FROM bis.ancestry(bis.find_version(product)) v
    JOIN bis.run ON run.id = v.run_id
    JOIN bis.job j ON j.id = run.job_id
    JOIN bis.run_input i ON i.run_id = run.id AND i.kind = 'values'
    CROSS JOIN bis.read_results(i.request, run.revision) WITH ORDINALITY r
    WHERE r.left_out IS NULL;
END $$;

-- A survey is credited as it is described now. One that was deleted keeps its last description.
CREATE OR REPLACE FUNCTION report.credits(product text)
RETURNS TABLE (survey text, title text, owner text, licence text, citation text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
#variable_conflict use_column
BEGIN
    IF bis.find_version(product) IS NULL THEN
        RAISE 'There is no product ''%''', product USING HINT = 'report.product lists them.';
    END IF;
    RETURN QUERY
    WITH behind AS (
        SELECT DISTINCT s.survey_id AS id
        FROM bis.ancestry(bis.find_version(product)) v
        JOIN bis.run maker ON maker.id = v.run_id
        JOIN bis.run ON run.id IN (maker.id, maker.model_run_id)  -- the data of a held model counts too
        JOIN bis.run_input i ON i.run_id = run.id
        CROSS JOIN unnest(i.site_ids) used (id)
        JOIN bis.site_at(run.revision) s ON s.id = used.id
    ), latest AS (
        SELECT DISTINCT ON (id) name, title, owner, licence, citation
        FROM (SELECT id, revision, name, title, owner, licence, citation FROM bis.survey
              UNION ALL
              SELECT id, revision, name, title, owner, licence, citation FROM bis.survey_history) every
        WHERE id IN (TABLE behind)
        ORDER BY id, revision DESC
    )
    SELECT *
    FROM latest
    ORDER BY name;
END $$;
