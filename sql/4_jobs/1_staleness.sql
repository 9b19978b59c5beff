-- Staleness. A run records each of its reads as a request. Its job is stale, or out of date, when the data that one of
-- those requests returns has since changed, or when its method has since been amended.

-- The rows of a request as text, for comparing two revisions. Ids are left out of `line`, so that a row that was
-- deleted and loaded again counts as unchanged. `item` is what the row is about: a site's id, a stratum or a place.
CREATE OR REPLACE FUNCTION bis.input_items(kind text, request jsonb, as_of integer, sites integer[])
RETURNS TABLE (item text, line text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET extra_float_digits = 1 SET client_min_messages = error AS $$
BEGIN
    CASE kind
    WHEN 'values' THEN RETURN QUERY
        SELECT site_id::text, (survey, site, x, y, observed_on, top_cm, bottom_cm, low, high, sd, class)::text
        FROM bis.read_results(request, as_of, sites)
        WHERE left_out IS NULL;
        IF request ? 'with_lab_methods' THEN RETURN QUERY
            SELECT site_id::text, (survey, site, observed_on, lab_method)::text
            FROM bis.lab_methods_behind(request, as_of)
            WHERE lab_method IS NOT NULL AND bis.is_among(site_id, sites);
        END IF;
    WHEN 'property' THEN RETURN QUERY
        SELECT name, (unit, minimum, maximum, scale, classes)::text
        FROM bis.property_at(as_of)
        WHERE name = request->>'property';
    WHEN 'design' THEN RETURN QUERY
        SELECT coalesce(site_id::text, 'stratum ' || stratum), (to_jsonb(d) - 'site_id')::text
        FROM bis.read_design(request, as_of) d;
    WHEN 'overrides' THEN RETURN QUERY
        SELECT geom::text, (geom, code, reason)::text
        FROM bis.map_override_at(as_of)
        WHERE job = request->>'job';
    END CASE;
END $$;

CREATE OR REPLACE FUNCTION bis.input_rows(kind text, request jsonb, as_of integer, sites integer[]) RETURNS SETOF text
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT line FROM bis.input_items(kind, request, as_of, sites);
END;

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
               ARRAY(SELECT source.id
                     FROM bis.property derived
                     JOIN bis.property source ON source.name = ANY (bis.sources_of(derived.derivation))
                     WHERE derived.name = request->>'property') AS sources,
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
              WHEN table_name = 'property' THEN property_id = ANY (sources)  -- their bounds close open intervals
              WHEN table_name = 'code_interval' THEN property_id = ANY (properties || sources)
              WHEN request ? 'surveys' AND NOT survey_ids && surveys THEN false
              WHEN table_name = 'observation' THEN property_id = ANY (properties || sources)
              WHEN table_name IN ('profile', 'horizon')
              THEN request->>'property' IN ('peat_thickness', 'peat_start_depth') OR request ? 'with_horizons'
                   OR EXISTS (SELECT FROM bis.code_interval WHERE property_id = ANY (properties || sources))
              END
          END;
END;

-- Whether a revision cancels out with the others after `since` that undo it, or that it undoes. Each of those turns the
-- same change on or off, so they cancel if their number is even.
CREATE OR REPLACE FUNCTION bis.is_cancelled(revision integer, since integer) RETURNS boolean LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH RECURSIVE related AS (
        SELECT id, undoes
        FROM bis.revision
        WHERE id = is_cancelled.revision
        UNION
        SELECT r.id, r.undoes
        FROM related
        JOIN bis.revision r ON r.id > since AND (r.id = related.undoes OR r.undoes = related.id)
    )
    SELECT count(*) % 2 = 0
    FROM related;
END;

-- Of the revisions that took one item from each state in `was` to that in `became`, those that led to its last state.
-- The others only made a detour, which ended in a state that the item had before.
CREATE OR REPLACE FUNCTION bis.without_detours(revisions integer[], was text[], became text[]) RETURNS integer[]
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    kept integer[] := '{}';
    states text[] := '{}';  -- the state before each of the kept revisions
    back integer;
BEGIN
    FOR i IN 1 .. cardinality(revisions) LOOP
        kept := kept || revisions[i];
        states := states || was[i];
        back := array_position(states, became[i]);
        IF back IS NOT NULL THEN
            kept := kept[:back - 1];
            states := states[:back - 1];
        END IF;
    END LOOP;
    RETURN kept;
END $$;

-- The revisions after `since` to which it is due that a request returns other rows now, in order. Each revision costs
-- two reads, so only the last 40 that touched a changed site are examined. `since` itself stands for any before those.
CREATE OR REPLACE FUNCTION bis.revisions_to_blame(kind text, request jsonb, since integer) RETURNS integer[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    touched integer[];
    changed text[];
BEGIN
    IF kind = 'values' AND NOT EXISTS (SELECT FROM bis.changes_near(kind, request, since) WHERE site_ids IS NULL) THEN
        touched := ARRAY(SELECT DISTINCT unnest(site_ids) FROM bis.changes_near(kind, request, since));
    END IF;
    changed := ARRAY(
        SELECT DISTINCT item
        FROM (SELECT item, sum(side) OVER (PARTITION BY line) AS net
              FROM (SELECT *, 1 AS side FROM bis.input_items(kind, request, since, touched)
                    UNION ALL
                    SELECT *, -1 FROM bis.input_items(kind, request, NULL, touched)) both_sides) counted
        WHERE net <> 0);
    RETURN ARRAY(
        WITH suspect AS (
            SELECT revision, item, dense_rank() OVER (ORDER BY revision DESC) > 40 AS is_early
            FROM (SELECT revision, unnest(CASE WHEN kind = 'values' AND site_ids IS NOT NULL THEN site_ids::text[]
                                               ELSE changed END) AS item
                  FROM bis.changes_near(kind, request, since)) c
            WHERE item = ANY (changed)
        ), step AS (
            SELECT CASE WHEN is_early THEN since ELSE revision END AS named,
                   min(revision) - 1 AS earlier, max(revision) AS later,
                   CASE WHEN kind = 'values' THEN array_agg(DISTINCT item)::integer[] END AS sites
            FROM suspect
            GROUP BY 1
        ), state AS (
            SELECT named, item,
                   md5(string_agg(line, '' ORDER BY line) FILTER (WHERE as_of = earlier)) AS was,
                   md5(string_agg(line, '' ORDER BY line) FILTER (WHERE as_of = later)) AS became
            FROM step
            CROSS JOIN unnest(ARRAY[earlier, later]) as_of
            CROSS JOIN bis.input_items(kind, request, as_of, sites)
            WHERE item = ANY (changed)
            GROUP BY named, item
        ), lasting AS (
            SELECT DISTINCT unnest(bis.without_detours(array_agg(named ORDER BY named), array_agg(was ORDER BY named),
                                                       array_agg(became ORDER BY named))) AS named
            FROM state
            GROUP BY item
        )
        SELECT named
        FROM lasting
        WHERE named = since OR NOT bis.is_cancelled(named, since)
        ORDER BY named);
END $$;

-- Some revisions in words, such as 'revision 4, 7'. The last five are named. `since` stands for unnamed early ones.
CREATE OR REPLACE FUNCTION bis.revisions_in_words(revisions integer[], since integer) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN (SELECT 'revision ' || nullif(array_to_string(named, ', '), '')
               || CASE WHEN named = revisions THEN '' ELSE ' and earlier ones' END
        FROM array_remove(revisions[cardinality(revisions) - 4:], since) named);

-- How a run's input has changed, in words, or NULL if it has not. `since` is a revision at which it was unchanged.
CREATE OR REPLACE FUNCTION bis.input_change(input bis.run_input, since integer) RETURNS text
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    was bis.product_version;
    latest bis.product_version;
    sites integer[];
    anywhere boolean;
    differs boolean;
    is_derived boolean;
BEGIN
    IF input.kind = 'product' THEN
        SELECT * INTO was FROM bis.product_version WHERE id = input.version_id;
        SELECT * INTO latest FROM bis.product_version WHERE id = (SELECT bis.find_version(input.request->>'product'));
        RETURN CASE WHEN was.name <> split_part(input.request->>'product', '@', 1)
                         AND latest.checksum IS DISTINCT FROM was.checksum
                    THEN format('%s was renamed to %s', input.request->>'product', was.name)
                    WHEN latest.id IS NULL THEN format('%s no longer exists', was.name)
                    WHEN latest.checksum <> was.checksum
                    THEN format('%s went from version %s to %s', was.name, was.version, latest.version)
                    -- The same cells may come from another model, such as one with wider limits.
                    WHEN input.request ? 'with_model' AND latest.run_id <> was.run_id
                    THEN format('the model of %s went from version %s to %s', was.name, was.version, latest.version)
                    END;
    END IF;
    SELECT bool_or(site_ids IS NULL),
           (array_agg(site_ids[1:20]::text ORDER BY id DESC))[1]  -- up to 20 sites of the latest change
    INTO anywhere, sites
    FROM bis.changes_near(input.kind, input.request, since);
    IF anywhere IS NULL THEN  -- there are no such changes
        RETURN NULL;
    ELSIF anywhere OR input.kind <> 'values' THEN
        differs := bis.input_differs(input.kind, input.request, since, NULL);
    ELSIF bis.input_differs(input.kind, input.request, since, sites) THEN  -- those few sites usually show a difference
        differs := true;
    ELSE
        sites := ARRAY(SELECT DISTINCT unnest(site_ids) FROM bis.changes_near(input.kind, input.request, since));
        differs := bis.input_differs(input.kind, input.request, since, sites);
    END IF;
    IF NOT differs THEN
        RETURN NULL;
    END IF;
    is_derived := EXISTS (SELECT FROM bis.property WHERE name = input.request->>'property' AND derivation IS NOT NULL);
    RETURN concat(
        CASE input.kind WHEN 'values' THEN 'the observations ' || CASE WHEN is_derived THEN 'behind ' ELSE 'of ' END
                                           || (input.request->>'property')
                        WHEN 'property' THEN CASE WHEN bis.has_classes(input.request->>'property', NULL)
                                                  THEN 'the classes of ' ELSE 'the unit or bounds of ' END
                                             || (input.request->>'property')
                        WHEN 'design' THEN 'the design of ' || (input.request->'surveys'->>0)
                        ELSE 'the overrides' END,
        ' changed');
END $$;

-- The revisions that changed a run's input, in words. NULL for a product, which has versions instead.
CREATE OR REPLACE FUNCTION bis.revisions_behind(input bis.run_input, since integer) RETURNS text
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    revisions integer[];
BEGIN
    SELECT array_agg(DISTINCT revision) INTO revisions FROM bis.changes_near(input.kind, input.request, since);
    IF cardinality(revisions) > 1 THEN
        revisions := bis.revisions_to_blame(input.kind, input.request, since);
    END IF;
    RETURN bis.revisions_in_words(revisions, since);
END $$;

-- How a run's method, or the reading of its data, has been amended since that run, in words, or NULL if neither has.
CREATE OR REPLACE FUNCTION bis.corrected_since(run bis.run) RETURNS text LANGUAGE sql STABLE
RETURN coalesce(
    (SELECT format('the method %s was amended from edition %s to %s (%s)', method, run.method_revision,
                   max(c.revision), rtrim(string_agg(reason, ' ' ORDER BY c.revision), '.'))
     FROM bis.method_correction c
     WHERE method = run.definition->>'method' AND c.revision > run.method_revision
       AND (job_key IS NULL OR run.definition #> string_to_array(job_key, '.') NOT IN ('null', 'false'))
     GROUP BY method),
    run.fault);

-- A job's state judged by its own inputs alone, without regard to the state of the jobs that make them.
-- `why` is the `reason` with the revisions to which each changed input is due.
CREATE OR REPLACE FUNCTION bis.own_verdict(
    job bis.job, OUT state text, OUT reason text, OUT why text, OUT version integer)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    last_success bis.run;
    last bis.run;
    since integer;
    amendment text;
    refit text;
    running text;
BEGIN
    SELECT * INTO last_success FROM bis.run WHERE job_id = job.id AND outcome = 'succeeded' ORDER BY id DESC LIMIT 1;
    SELECT * INTO last FROM bis.run WHERE job_id = job.id ORDER BY id DESC LIMIT 1;
    version := last_success.version;
    IF last_success.definition <> job.definition THEN
        reason := 'its parameters changed';
        why := reason;
    ELSE
        since := CASE WHEN job.checked_run = last_success.id THEN job.checked_revision ELSE last_success.revision END;
        WITH judged AS MATERIALIZED (
            SELECT input, bis.input_change(input, since) AS change
            FROM bis.run_input input
            WHERE run_id = last_success.id
        ), changed AS (
            SELECT DISTINCT change, concat(change, ' (see ' || bis.revisions_behind(input, since) || ')') AS in_full
            FROM judged
            WHERE change IS NOT NULL
        )
        SELECT string_agg(change, '; ' ORDER BY in_full), string_agg(in_full, '; ' ORDER BY in_full) INTO reason, why
        FROM changed;
    END IF;
    amendment := bis.corrected_since(last_success);
    refit := CASE WHEN last_success.model_run_id <= job.refit_after THEN 'its model is to be fitted again' END;
    state := CASE WHEN last_success.id IS NULL THEN 'never run'
                  WHEN concat(amendment, reason, refit) = '' THEN 'current'
                  ELSE 'stale' END;
    IF state <> 'current' AND bis.is_alive(last) THEN
        running := 'it is running now';
    ELSIF state <> 'current' AND last.outcome <> 'succeeded' AND last.definition = job.definition
          AND (last_success.id IS NULL OR bis.corrected_since(last) IS NULL)  -- an amended method may not fail again
    THEN
        state := 'failed';
        reason := coalesce(last.error, 'its run was killed or lost its connection');
        why := reason;
        RETURN;
    END IF;
    reason := nullif(concat_ws('; ', amendment, reason, refit, running), '');
    why := nullif(concat_ws('; ', amendment, why, refit, running), '');
END $$;

-- The same, without the bare reason.
CREATE OR REPLACE FUNCTION bis.own_state(job bis.job, OUT state text, OUT why text, OUT version integer)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT state, why, version FROM bis.own_verdict(job);
END;

-- Whether any of the points that a run read has since been corrected or deleted. New points and later visits are neither.
CREATE OR REPLACE FUNCTION bis.lost_points(input bis.run_input, since integer) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    sites integer[];
BEGIN
    IF input.kind = 'product' THEN
        RETURN EXISTS (
            SELECT data FROM bis.product_row WHERE version_id = input.version_id
            EXCEPT ALL
            SELECT data FROM bis.product_row WHERE version_id = (SELECT bis.find_version(input.request->>'product')));
    END IF;
    IF NOT EXISTS (SELECT FROM bis.changes_near('values', input.request, since) WHERE site_ids IS NULL) THEN
        sites := ARRAY(SELECT unnest(site_ids) FROM bis.changes_near('values', input.request, since)
                       INTERSECT
                       SELECT unnest(input.site_ids));
    END IF;
    RETURN sites IS DISTINCT FROM '{}' AND EXISTS (
        SELECT x, y, top_cm, bottom_cm, low, high, sd
        FROM bis.read_values(input.request, since, sites)
        WHERE left_out IS NULL
        EXCEPT ALL
        SELECT x, y, top_cm, bottom_cm, low, high, sd
        FROM bis.read_values(input.request, NULL, sites)
        WHERE left_out IS NULL OR left_out = 'an earlier visit');
END $$;

-- The run whose fitted model the job's next run can hold, or NULL. A model holds for the keys, the method, the rasters,
-- the polygon maps and the unit that it was fitted with, and for as long as its own points stand.
CREATE OR REPLACE FUNCTION bis.model_run(job bis.job) RETURNS integer LANGUAGE sql STABLE
RETURN (SELECT id
        FROM bis.run
        WHERE id = (SELECT coalesce(model_run_id, id)
                    FROM bis.run
                    WHERE job_id = job.id AND outcome = 'succeeded'
                    ORDER BY id DESC
                    LIMIT 1)
          AND id > coalesce(job.refit_after, 0) AND definition = job.definition AND bis.corrected_since(run) IS NULL
          AND NOT EXISTS (
              SELECT
              FROM bis.run_input input
              LEFT JOIN bis.product_version v ON v.id = version_id
              WHERE input.run_id = run.id
                AND CASE WHEN input.kind = 'property' OR v.kind <> 'table'
                         THEN bis.input_change(input, run.revision) IS NOT NULL
                         WHEN input.kind IN ('values', 'product') THEN bis.lost_points(input, run.revision) END));

-- Whether the products that a job `needs` include the latest ones of another job. A pinned version cannot change.
CREATE OR REPLACE FUNCTION bis.depends_on(needs text[], other text) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN EXISTS (SELECT FROM unnest(needs) need WHERE starts_with(need, other || '/') AND need !~ '@');

-- The state of every job. A job is also stale when it reads the latest products of a job that is not current.
CREATE OR REPLACE FUNCTION bis.job_verdicts()
RETURNS TABLE (job_id integer, state text, reason text, why text, version integer)
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH RECURSIVE by_itself AS MATERIALIZED (
        SELECT job.id, job.name, job.needs, s.*
        FROM bis.job
        CROSS JOIN bis.own_verdict(job) s
        WHERE NOT is_retired
    ), reading AS MATERIALIZED (
        SELECT DISTINCT id, name, split_part(need, '/', 1) AS maker
        FROM by_itself, unnest(needs) need
        WHERE need ~ '/' AND need !~ '@'
    ), waiting AS (
        SELECT id, name, name AS cause, state
        FROM by_itself
        WHERE state <> 'current'
        UNION
        SELECT reading.id, reading.name, waiting.cause, waiting.state
        FROM reading
        JOIN waiting ON waiting.name = maker
    ), causes AS (
        SELECT id, string_agg(format('it depends on %s (%s)', cause, state), '; ' ORDER BY cause) AS upstream
        FROM waiting
        WHERE cause <> name
        GROUP BY id
    )
    SELECT id, CASE WHEN state = 'current' AND upstream IS NOT NULL THEN 'stale' ELSE state END,
           nullif(concat_ws('; ', reason, upstream), ''), nullif(concat_ws('; ', why, upstream), ''), version
    FROM by_itself
    LEFT JOIN causes USING (id);
END;

-- The same, without the bare reasons.
CREATE OR REPLACE FUNCTION bis.job_states() RETURNS TABLE (job_id integer, state text, why text, version integer)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT job_id, state, why, version FROM bis.job_verdicts();
END;

-- report.job, with the refusal of a job that failed as data. `rest_of_why` is what `why` has after that refusal.
CREATE OR REPLACE VIEW bis.job_standing AS
SELECT job.name, s.state, s.why, s.version, last.outcome AS last_outcome, last.refusal,
       substr(s.why, length(last.error) + 1) AS rest_of_why
FROM bis.job
JOIN bis.job_states() s ON s.job_id = job.id
LEFT JOIN bis.run last ON s.state = 'failed' AND last.id = (SELECT max(id) FROM bis.run WHERE job_id = job.id);

-- Autovacuum never analyses so small a table. The planner would guess at hundreds of jobs, and spend a tenth of a
-- second on setting aside memory for bis.job_states.
ANALYZE bis.job;
