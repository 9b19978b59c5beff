-- From a run to the samples behind it.

-- The observations behind the values that a request gave for a derived property: those of its sources, within its
-- depths, unless the same depths were analysed at a nearer visit.
CREATE OR REPLACE FUNCTION bis.sources_behind(request jsonb, as_of integer) RETURNS SETOF bigint
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan SET jit = off AS $$
DECLARE
    recipe jsonb := (SELECT derivation FROM bis.property_at(as_of) WHERE name = request->>'property');
    methods text[] := nullif(ARRAY(SELECT jsonb_array_elements_text(request->'lab_methods')), '{}');
    from_cm float8 := coalesce((request->'depth'->>0)::float8, 0);
    to_cm float8 := coalesce(request->'depth'->>1, recipe->>'at_most_cm');
BEGIN
    IF recipe IS NULL THEN
        RETURN;
    END IF;
    RETURN QUERY
    SELECT DISTINCT id
    FROM (SELECT o.id, rank() OVER (PARTITION BY o.site_id, v.observed_on, o.property_id, o.top_cm, o.bottom_cm
                                    ORDER BY bis.days_apart(v.observed_on, o.observed_on), o.observed_on) AS nearness
          FROM bis.read_results(request, as_of) v
          JOIN bis.observation_at(as_of) o ON o.site_id = v.site_id
          JOIN bis.property_at(as_of) p ON p.id = o.property_id
          WHERE v.left_out IS NULL AND v.origin = 'derived' AND p.name = ANY (bis.sources_of(recipe))
            AND o.top_cm < to_cm AND o.bottom_cm > from_cm
            AND (methods IS NULL OR o.lab_method = ANY (methods) OR p.name = recipe->>'weight')) ranked
    WHERE nearness = 1;
END $$;

-- The results behind one read of a run that have a sample, a lab or a batch, as they were for that run. `loaded_in` is
-- the revision that first stored a result, whatever was corrected afterwards.
CREATE OR REPLACE FUNCTION bis.analyses_behind(input_id bigint)
RETURNS TABLE (aliquot_id integer, property_id integer, lab text, lab_batch text, analysed_on date, loaded_in integer)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan SET jit = off AS $$
#variable_conflict use_column
DECLARE
    input bis.run_input := (SELECT i FROM bis.run_input i WHERE i.id = input_id AND kind = 'values');
    as_of integer := (SELECT revision FROM bis.run WHERE id = input.run_id);
    used bigint[];
BEGIN
    -- Old surveys have none, which is much quicker to see than which rows were read.
    IF NOT EXISTS (SELECT
                   FROM bis.observation_at(as_of)
                   WHERE site_id = ANY (input.site_ids) AND num_nonnulls(aliquot_id, lab, lab_batch) > 0) THEN
        RETURN;
    END IF;
    used := ARRAY(SELECT id FROM bis.observations_behind(input.request, as_of)
                  UNION
                  SELECT bis.sources_behind(input.request, as_of));
    RETURN QUERY
    SELECT aliquot_id, property_id, lab, lab_batch, analysed_on, loaded_in
    FROM (SELECT *, min(revision) OVER (PARTITION BY id) AS loaded_in
          FROM (SELECT id, aliquot_id, property_id, lab, lab_batch, analysed_on, revision
                FROM bis.observation_at(as_of)
                UNION ALL
                SELECT id, NULL, NULL, NULL, NULL, NULL, revision
                FROM bis.observation_history) every_state
          WHERE id = ANY (used)) traced
    WHERE num_nonnulls(aliquot_id, lab, lab_batch) > 0;
END $$;

CREATE OR REPLACE FUNCTION report.samples_used(product text)
RETURNS TABLE (job text, version integer, run integer, survey text, site text, aliquot text, observed_on date,
               top_cm float8, bottom_cm float8, property text, lab text, lab_batch text, analysed_on date,
               loaded_in integer)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
#variable_conflict use_column
DECLARE
    reader record;
BEGIN
    IF bis.find_version(product) IS NULL THEN
        RAISE 'There is no product ''%''', product USING HINT = 'report.product lists them.';
    END IF;
    FOR reader IN
        SELECT DISTINCT r.id, r.version, r.revision, j.name
        FROM bis.ancestry(bis.find_version(product)) v
        JOIN bis.run maker ON maker.id = v.run_id
        JOIN bis.run r ON r.id IN (maker.id, maker.model_run_id)  -- the data of a held model counts too
        JOIN bis.job j ON j.id = r.job_id
        ORDER BY r.id
    LOOP
        RETURN QUERY
        SELECT DISTINCT reader.name, reader.version, reader.id, v.name, s.name, a.name, a.observed_on, a.top_cm,
               a.bottom_cm, p.name, result.lab, result.lab_batch, result.analysed_on, result.loaded_in
        FROM bis.run_input input
        CROSS JOIN bis.analyses_behind(input.id) result
        JOIN bis.aliquot_at(reader.revision) a ON a.id = result.aliquot_id
        JOIN bis.site_at(reader.revision) s ON s.id = a.site_id
        JOIN bis.survey_at(reader.revision) v ON v.id = s.survey_id
        JOIN bis.property_at(reader.revision) p ON p.id = result.property_id
        WHERE input.run_id = reader.id AND input.kind = 'values';
    END LOOP;
END $$;

COMMENT ON FUNCTION report.samples_used IS
    'The samples whose results were read for a product, directly or through earlier jobs, as each run knew them: a '
    'row for each run, sample and analysis.';
