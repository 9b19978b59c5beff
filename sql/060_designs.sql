-- Sampling designs: the sites of a survey with their strata, weights and plan.

-- A survey's sites with their place in its design. A stratum without sites is a row without a site.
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

-- The planned points of a survey and what became of them. Each lost point calls up the next spare of its stratum, or
-- in two stages of its primary unit.
CREATE OR REPLACE FUNCTION bis.fieldwork(survey text, as_of integer)
RETURNS TABLE (site text, "position" integer, stratum text, primary_unit text, is_spare boolean, status text,
               offset_m float8, geom geometry)
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH planned AS (
        SELECT data->>'site' AS site, r.position, data->>'stratum' AS stratum, data->>'primary_unit' AS primary_unit,
               (data->>'is_spare')::boolean AS is_spare, r.geom, ST_Distance(r.geom, s.geom) AS offset_m,
               CASE WHEN s.id IS NOT NULL THEN coalesce(s.outcome, 'sampled') END AS outcome
        FROM bis.survey_at(as_of) v JOIN bis.product_row r ON r.version_id = v.plan_id AND r.part = 'rows'
        LEFT JOIN bis.site_at(as_of) s ON s.survey_id = v.id AND s.name = data->>'site'
        WHERE v.name = fieldwork.survey
    ), counted AS (
        SELECT *, count(*) FILTER (WHERE is_spare) OVER so_far
                  <= count(*) FILTER (WHERE outcome <> 'sampled') OVER
                      (so_far ROWS UNBOUNDED PRECEDING EXCLUDE CURRENT ROW)
                  AS is_called
        FROM planned WINDOW so_far AS (PARTITION BY stratum, primary_unit ORDER BY position))
    SELECT site, position, stratum, primary_unit, is_spare,
           CASE WHEN is_called THEN coalesce(outcome, 'to do') WHEN outcome IS NULL THEN 'spare' ELSE 'out of turn' END,
           offset_m, geom
    FROM counted ORDER BY position;
END;

-- The row type that the estimators pass around. A site outside every domain has none; `post` is its post-stratum.
CREATE OR REPLACE VIEW bis.sampled AS
SELECT NULL::text AS site, NULL::text AS stratum, NULL::text AS unit, NULL::float8 AS weight, NULL::text AS domain,
       NULL::float8 AS value, NULL::text AS post, NULL::float8 AS x, NULL::float8 AS y
WHERE false;

-- The sites of a probability sample with their weights in ha. Refused points are no part of it. Points that were not
-- soil stay, outside every domain, so that totals leave their share of the area out.
-- `collapse` joins strata for the variance alone: {"2": "1"} by name, or "auto" with the next in order. An empty
-- stratum's area goes to the one that it joins.
CREATE OR REPLACE FUNCTION bis.sample_of(options jsonb) RETURNS bis.sampled[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    survey text := options->>'survey';
    as_of integer := bis.known_revision((options->>'as_of')::integer);
    request jsonb := jsonb_build_object('surveys', jsonb_build_array(survey), 'label', options->>'by_label');
    joins jsonb := CASE WHEN jsonb_typeof(options->'collapse') = 'object' THEN options->'collapse' ELSE '{}' END;
    wanted text[] := nullif(ARRAY(SELECT jsonb_array_elements_text(options->'strata')), '{}');
    is_random boolean;
    names text[];
    groups text[];
    units integer[];
    areas float8[];
    fault text;
BEGIN
    SELECT is_probability_sample INTO is_random FROM bis.survey_at(as_of) WHERE name = survey;
    IF NOT FOUND THEN
        RAISE 'There is no survey ''%''', survey USING HINT = 'report.survey lists them.';
    ELSIF is_random IS NULL THEN
        RAISE 'The survey % has no sampling design', survey
            USING HINT = 'Load its strata with `bis load strata`, or its points with --plan.';
    ELSIF NOT is_random THEN
        RAISE 'The survey % is not a probability sample, so a design-based estimate would be biased', survey
            USING HINT = 'Use a model: a kriging job with areas, or a baseline job.';
    END IF;

    SELECT array_agg(stratum), array_agg(count), array_agg(area_ha), array_agg(stratum_group),
           string_agg(CASE WHEN area_ha IS NULL THEN coalesce(stratum, 'none') END, ', ')
    INTO names, units, areas, groups, fault
    FROM (SELECT stratum, stratum_group, area_ha,
                 count(DISTINCT coalesce('unit ' || primary_unit,
                     site)) FILTER (WHERE outcome IS DISTINCT FROM 'refused')
          FROM bis.read_design(request, as_of) GROUP BY 1, 2, 3 ORDER BY 2, length(stratum), 1) per_stratum;
    IF fault IS NOT NULL THEN
        RAISE 'Sites of % have a stratum that its design lacks: %', survey, fault
            USING HINT = 'Load the sites with --stratum, and every stratum with `bis load strata`.';
    END IF;
    SELECT string_agg(name, ', ') INTO fault FROM (
        SELECT unnest(ARRAY[key, value]) FROM jsonb_each_text(joins) EXCEPT SELECT unnest(names)
        UNION (SELECT unnest(wanted) EXCEPT SELECT unnest(names || groups))) strange (name);
    IF fault IS NOT NULL THEN
        RAISE 'The design of % has no stratum %', survey, fault USING HINT = 'report.stratum lists them.';
    END IF;
    IF options->>'collapse' = 'auto' THEN  -- each joins the next that has enough, and the last ones the one before
        SELECT coalesce(jsonb_object_agg(name, partner), '{}') INTO joins FROM (
            SELECT name, coalesce((SELECT names[j] FROM generate_subscripts(names, 1) j WHERE units[j] > 1
                                   ORDER BY j < i, abs(j - i) LIMIT 1), names[array_position(units, 1)]) AS partner
            FROM unnest(names, units) WITH ORDINALITY AS s (name, count, i) WHERE count < 2) lonely
        WHERE partner <> name;
    END IF;
    SELECT string_agg(format('stratum %s', name), ', ' ORDER BY name) INTO fault
    FROM (SELECT coalesce(joins->>name, name) AS name, sum(count) AS total,
        sum(count) FILTER (WHERE NOT joins ? name) AS own
          FROM unnest(names, units) AS s (name, count) GROUP BY 1) joined
    WHERE total < 2 OR coalesce(own, 0) = 0;
    IF fault IS NOT NULL THEN
        RAISE 'A standard error needs two sampled units in each stratum, and % has fewer in %', survey, fault
            USING HINT = 'Join each to a similar one, as collapse => ''{"2": "1"}'', or to the next with collapse => ''auto''.';
    END IF;

    RETURN ARRAY(
        WITH stratum AS MATERIALIZED (
            SELECT CASE WHEN count = 0 THEN joins->>name ELSE name END AS stratum, sum(area_ha) / sum(count) AS unit_ha
            FROM unnest(names, units, areas) AS s (name, count, area_ha) GROUP BY 1)
        SELECT (site, coalesce(joins->>stratum, stratum), length(stratum) || ' ' || stratum || unit,
                unit_ha / count(*) OVER (PARTITION BY stratum, unit),
                CASE WHEN outcome = 'not soil' OR NOT (wanted IS NULL OR wanted && ARRAY[stratum, stratum_group])
                    THEN NULL
                     ELSE coalesce(nullif(concat_ws(' / ',
                         CASE options->>'by_strata' WHEN 'stratum' THEN stratum WHEN 'group'
                             THEN coalesce(stratum_group, '(no group)') END,
                         CASE WHEN options ? 'by_label' THEN coalesce(label, '(no label)') END), ''), 'all') END,
                NULL, NULL, x, y)::bis.sampled
        FROM (SELECT *, coalesce('unit ' || primary_unit, site) AS unit FROM bis.read_design(request, as_of)) design
        JOIN stratum USING (stratum)
        WHERE site IS NOT NULL AND outcome IS DISTINCT FROM 'refused' ORDER BY site);
END $$;

-- What a reader of any estimate from this survey should know about its fieldwork.
CREATE OR REPLACE FUNCTION bis.fieldwork_note(options jsonb) RETURNS text LANGUAGE sql STABLE
RETURN (SELECT nullif(concat_ws(' ',
            (SELECT nullif(count(*), 0)
             FROM bis.read_design(jsonb_build_object('surveys', ARRAY[options->>'survey']), (options->>'as_of')::integer)
             WHERE outcome = 'refused')
                || ' refused points are taken to be like the others.',
            nullif(count(*) FILTER (WHERE status = 'to do'), 0) || ' planned points have not been visited.',
            nullif(count(*) FILTER (WHERE status = 'out of turn'), 0)
                || ' spares were used out of turn, which may bias it.'), '')
        FROM bis.fieldwork(options->>'survey', (options->>'as_of')::integer));
