-- Staleness. A run records each of its reads as a request. Its job is stale, or out of date, when the data that one of
-- those requests returns has since changed.

-- The rows of a request as text, for comparing two revisions. Ids are left out, so that a row that was deleted and
-- loaded again counts as unchanged.
CREATE OR REPLACE FUNCTION bis.input_rows(kind text, request jsonb, as_of integer, sites integer[]) RETURNS SETOF text
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET extra_float_digits = 1 AS $$
BEGIN
    CASE kind
    WHEN 'values' THEN RETURN QUERY
        SELECT (survey, site, x, y, observed_on, top_cm, bottom_cm, low, high, sd)::text
        FROM bis.read_values(request, as_of, sites)
        WHERE left_out IS NULL;
    WHEN 'property' THEN RETURN QUERY
        SELECT (unit, minimum, maximum)::text
        FROM bis.property_at(as_of)
        WHERE name = request->>'property';
    WHEN 'design' THEN RETURN QUERY
        SELECT (to_jsonb(d) - 'site_id')::text
        FROM bis.read_design(request, as_of) d;
    WHEN 'overrides' THEN RETURN QUERY
        SELECT (geom, code, reason)::text
        FROM bis.map_override_at(as_of)
        WHERE job = request->>'job';
    END CASE;
END $$;

-- Whether a request returns other rows now than it did at an earlier revision.
CREATE OR REPLACE FUNCTION bis.input_differs(kind text, request jsonb, earlier integer, sites integer[]) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (
    WITH both_sides AS (
        SELECT line, 1 AS side FROM bis.input_rows(kind, request, earlier, sites) line
        UNION ALL
        SELECT line, -1 FROM bis.input_rows(kind, request, NULL, sites) line
    )
    SELECT
    FROM both_sides
    GROUP BY line
    HAVING sum(side) <> 0);

-- The changes after a revision that could affect a request. A change that lists no sites could affect any site.
CREATE OR REPLACE FUNCTION bis.changes_near(kind text, request jsonb, since integer) RETURNS SETOF bis.change
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH asked AS (
        SELECT ARRAY(SELECT id FROM bis.property WHERE name = request->>'property'
                     UNION
                     SELECT id FROM bis.property_at(since) WHERE name = request->>'property') AS properties,
               ARRAY(SELECT id FROM bis.survey WHERE request->'surveys' ? name
                     UNION
                     SELECT id FROM bis.survey_at(since) WHERE request->'surveys' ? name) AS surveys
    )
    SELECT c.*
    FROM bis.change c, asked
    WHERE c.revision > since
      AND CASE kind
          WHEN 'property' THEN table_name = 'property' AND property_id = ANY (properties)
          WHEN 'overrides' THEN table_name = 'map_override'
          WHEN 'design' THEN table_name IN ('survey', 'stratum')
                             OR (table_name = 'site' AND (removed > 0 OR survey_ids && surveys))
          WHEN 'values' THEN CASE
              WHEN table_name IN ('site', 'survey') THEN removed > 0  -- a new site counts once it has observations
              WHEN table_name = 'code_interval' THEN property_id = ANY (properties)
              WHEN request ? 'surveys' AND NOT survey_ids && surveys THEN false
              WHEN table_name = 'observation' THEN property_id = ANY (properties)
              WHEN table_name IN ('profile', 'horizon')
              THEN request->>'property' IN ('peat_thickness', 'peat_start_depth')
                   OR EXISTS (SELECT FROM bis.code_interval WHERE property_id = ANY (properties))
              END
          END;
END;

-- How a run's input has changed, in words, or NULL if it has not. `since` is a revision at which it was unchanged.
CREATE OR REPLACE FUNCTION bis.input_change(input bis.run_input, since integer) RETURNS text
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    was bis.product_version;
    latest bis.product_version;
    sites integer[];
    revisions integer[];
    anywhere boolean;
    differs boolean;
BEGIN
    IF input.kind = 'product' THEN
        SELECT * INTO was FROM bis.product_version WHERE id = input.version_id;
        SELECT * INTO latest FROM bis.product_version WHERE id = (SELECT bis.find_version(input.request->>'product'));
        RETURN CASE WHEN latest.id IS NULL THEN format('%s no longer exists', was.name)
                    WHEN latest.checksum <> was.checksum
                    THEN format('%s went from version %s to %s', was.name, was.version, latest.version) END;
    END IF;
    SELECT array_agg(DISTINCT revision), bool_or(site_ids IS NULL),
           (array_agg(site_ids[1:20]::text ORDER BY id DESC))[1]  -- up to 20 sites of the latest change
    INTO revisions, anywhere, sites
    FROM bis.changes_near(input.kind, input.request, since);
    IF revisions IS NULL THEN
        RETURN NULL;
    ELSIF anywhere OR input.kind <> 'values' THEN
        differs := bis.input_differs(input.kind, input.request, since, NULL);
    ELSIF bis.input_differs(input.kind, input.request, since, sites) THEN  -- those few sites usually show a difference
        differs := true;
    ELSE
        sites := ARRAY(SELECT DISTINCT unnest(site_ids) FROM bis.changes_near(input.kind, input.request, since));
        differs := bis.input_differs(input.kind, input.request, since, sites);
    END IF;
    RETURN CASE WHEN differs THEN format('%s changed (see revision %s)',
        CASE input.kind WHEN 'values' THEN 'the observations of ' || (input.request->>'property')
                        WHEN 'property' THEN 'the unit or bounds of ' || (input.request->>'property')
                        WHEN 'design' THEN 'the design of ' || (input.request->'surveys'->>0)
                        ELSE 'the overrides' END,
        CASE WHEN cardinality(revisions) > 5 THEN revisions[1] || ' to ' || revisions[cardinality(revisions)]
             ELSE array_to_string(revisions, ', ') END) END;
END $$;

-- A job's state judged by its own inputs alone, without regard to the state of the jobs that make them.
CREATE OR REPLACE FUNCTION bis.own_state(job bis.job, OUT state text, OUT why text, OUT version integer)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    good bis.run;
    last bis.run;
    since integer;
BEGIN
    SELECT * INTO good FROM bis.run WHERE job_id = job.id AND outcome = 'succeeded' ORDER BY id DESC LIMIT 1;
    SELECT * INTO last FROM bis.run WHERE job_id = job.id ORDER BY id DESC LIMIT 1;
    version := good.version;
    IF good.definition <> job.definition THEN
        why := 'its parameters changed';
    ELSE
        since := CASE WHEN job.checked_run = good.id THEN job.checked_revision ELSE good.revision END;
        SELECT string_agg(DISTINCT bis.input_change(input, since), '; ') INTO why
        FROM bis.run_input input
        WHERE run_id = good.id;
    END IF;
    state := CASE WHEN good.id IS NULL THEN 'never run' WHEN why IS NULL THEN 'current' ELSE 'stale' END;
    IF state <> 'current' AND bis.is_alive(last) THEN
        why := concat_ws('; ', why, 'it is running now');
    ELSIF state <> 'current' AND last.outcome <> 'succeeded' AND last.definition = job.definition THEN
        state := 'failed';
        why := coalesce(last.error, 'its run was killed or lost its connection');
    END IF;
END $$;

-- The state of every job. A job is also stale when it reads the latest products of a job that is not current.
CREATE OR REPLACE FUNCTION bis.job_states() RETURNS TABLE (job_id integer, state text, why text, version integer)
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH RECURSIVE own AS MATERIALIZED (
        SELECT job.id, job.name, job.needs, s.*
        FROM bis.job
        CROSS JOIN bis.own_state(job) s
        WHERE NOT is_retired
    ), waiting AS (
        SELECT id, name, name AS cause, state
        FROM own
        WHERE state <> 'current'
        UNION
        SELECT own.id, own.name, waiting.cause, waiting.state
        FROM own
        JOIN waiting ON EXISTS (
            SELECT FROM unnest(own.needs) need WHERE starts_with(need, waiting.name || '/') AND need !~ '@')
    )
    SELECT id, CASE WHEN state = 'current' AND upstream IS NOT NULL THEN 'stale' ELSE state END,
           nullif(concat_ws('; ', why, upstream), ''), version
    FROM own
    CROSS JOIN LATERAL (
        SELECT string_agg(format('it depends on %s (%s)', cause, state), '; ' ORDER BY cause) AS upstream
        FROM waiting
        WHERE waiting.id = own.id AND cause <> own.name
    ) causes;
END;
