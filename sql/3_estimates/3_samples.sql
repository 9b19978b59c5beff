-- The sample behind an estimate, built in steps: design weights, domains, post-strata, and a value for each site.

-- One site of a sample. `unit` is its primary unit, `weight` is in ha, and `post` is its post-stratum.
-- The domain is NULL for a site that lies outside every domain. `peers` is the stratum within which a lost value is
-- made up for, and is NULL for a site that is not soil. `adjusted` is the weight after that, and NULL if none is lost.
CREATE OR REPLACE VIEW bis.sampled AS
SELECT NULL::text AS site, NULL::text AS stratum, NULL::text AS unit, NULL::float8 AS weight, NULL::text AS domain,
       NULL::float8 AS value, NULL::text AS post, NULL::float8 AS x, NULL::float8 AS y, NULL::text AS peers,
       NULL::float8 AS adjusted
WHERE false;

-- Each of these returns a copy of a site with one field replaced. The planner inlines them, so they have no SET clause.
CREATE OR REPLACE FUNCTION bis.with_weight(s bis.sampled, weight float8) RETURNS bis.sampled LANGUAGE sql IMMUTABLE
RETURN (s.site, s.stratum, s.unit, weight, s.domain, s.value, s.post, s.x, s.y, s.peers, s.adjusted)::bis.sampled;

CREATE OR REPLACE FUNCTION bis.with_domain(s bis.sampled, domain text) RETURNS bis.sampled LANGUAGE sql IMMUTABLE
RETURN (s.site, s.stratum, s.unit, s.weight, domain, s.value, s.post, s.x, s.y, s.peers, s.adjusted)::bis.sampled;

CREATE OR REPLACE FUNCTION bis.with_value(s bis.sampled, value float8) RETURNS bis.sampled LANGUAGE sql IMMUTABLE
RETURN (s.site, s.stratum, s.unit, s.weight, s.domain, value, s.post, s.x, s.y, s.peers, s.adjusted)::bis.sampled;

CREATE OR REPLACE FUNCTION bis.with_post(s bis.sampled, post text) RETURNS bis.sampled LANGUAGE sql IMMUTABLE
RETURN (s.site, s.stratum, s.unit, s.weight, s.domain, s.value, post, s.x, s.y, s.peers, s.adjusted)::bis.sampled;

-- The strata to collapse, as {"stratum": "the stratum that it joins"}. `units` counts each one's sampled primary units.
-- With "auto", a stratum with fewer than two joins the next that has enough, or else the nearest one before it.
CREATE OR REPLACE FUNCTION bis.collapsed_strata(collapse jsonb, names text[], units integer[]) RETURNS jsonb
LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
    WITH partnered AS (
        SELECT names[i] AS name,
               coalesce((SELECT names[j]
                         FROM generate_subscripts(names, 1) j
                         WHERE units[j] > 1
                         ORDER BY j < i, abs(j - i)
                         LIMIT 1),
                        names[array_position(units, 1)]) AS partner
        FROM generate_subscripts(names, 1) i
        WHERE units[i] < 2
    )
    SELECT CASE WHEN jsonb_typeof(collapse) = 'object' THEN collapse
                WHEN collapse = '"auto"' THEN coalesce(jsonb_object_agg(name, partner), '{}')
                ELSE '{}' END
    FROM partnered
    WHERE partner <> name;
END;

-- The sites of a probability sample with their design weights, in the domains that strata and labels define.
-- Refused points are left out. Points that were not soil stay in the sample but outside every domain, so that totals
-- exclude their share of the area. Collapsing strata affects only the variance, except that the area of a stratum
-- without sites goes to the stratum that it joins.
CREATE OR REPLACE FUNCTION bis.design_sample(request bis.estimate_request) RETURNS bis.sampled[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off SET enable_nestloop = off AS $$
DECLARE
    as_of integer := bis.known_revision(request.as_of);
    design_request jsonb := jsonb_build_object('surveys', ARRAY[request.survey], 'label', request.by_label);
    wanted text[] := nullif(request.strata, '{}');
    is_random boolean;
    names text[];  -- this array and the next three have one element for each stratum
    groups text[];
    units integer[];
    areas float8[];
    sampled bis.sampled[];
    joins jsonb;
    fault text;
BEGIN
    SELECT is_probability_sample INTO is_random FROM bis.survey_at(as_of) WHERE name = request.survey;
    IF NOT FOUND THEN
        RAISE 'There is no survey ''%''', request.survey USING HINT = 'report.survey lists them.';
    ELSIF is_random IS NULL THEN
        RAISE 'The survey % has no sampling design', request.survey
            USING HINT = 'Load its strata, or load its points against their plan. report.stratum lists the designs.',
                  CONSTRAINT = 'survey_has_a_design';
    ELSIF NOT is_random THEN
        RAISE 'The survey % is not a probability sample, so a design-based estimate would be biased', request.survey
            USING HINT = 'Use a model: a kriging job with areas, or a baseline job.';
    END IF;

    WITH design AS MATERIALIZED (
        SELECT *, coalesce('unit ' || primary_unit, site) AS unit,
               site IS NOT NULL AND outcome IS DISTINCT FROM 'refused' AS is_sampled,
               CASE request.by_strata WHEN 'stratum' THEN stratum
                                      WHEN 'group' THEN coalesce(stratum_group, '(no group)') END AS of_strata,
               CASE WHEN request.by_label IS NOT NULL THEN coalesce(label, '(no label)') END AS of_label
        FROM bis.read_design(design_request, as_of)
    ), per_unit AS (  -- a site without a primary unit is one by itself
        SELECT stratum, primary_unit, count(*) AS sites
        FROM design
        WHERE is_sampled AND primary_unit IS NOT NULL
        GROUP BY stratum, primary_unit
    ), per_stratum AS (
        SELECT stratum, stratum_group, area_ha, count(*) FILTER (WHERE is_sampled AND primary_unit IS NULL) AS alone
        FROM design
        GROUP BY stratum, stratum_group, area_ha
    ), counted AS MATERIALIZED (
        SELECT *, alone + coalesce(clusters, 0) AS n
        FROM per_stratum
        LEFT JOIN (SELECT stratum, count(*) AS clusters FROM per_unit GROUP BY stratum) clustered USING (stratum)
        ORDER BY stratum_group, length(stratum), stratum
    ), weighted AS (
        SELECT (site, stratum,
                length(stratum) || ' ' || stratum || unit,  -- the same name in another stratum is another primary unit
                d.area_ha / n / coalesce(sites, 1),
                CASE WHEN outcome = 'not soil' OR NOT (wanted IS NULL OR wanted && ARRAY[stratum, d.stratum_group])
                     THEN NULL
                     ELSE coalesce(nullif(concat_ws(' / ', of_strata, of_label), ''), 'all') END,
                NULL, NULL, x, y, CASE WHEN outcome IS DISTINCT FROM 'not soil' THEN stratum END, NULL)::bis.sampled
        FROM design d
        JOIN counted USING (stratum)
        LEFT JOIN per_unit USING (stratum, primary_unit)
        WHERE is_sampled
        ORDER BY site
    )
    SELECT array_agg(stratum), array_agg(stratum_group), array_agg(n), array_agg(area_ha),
           string_agg(coalesce(stratum, 'none'), ', ') FILTER (WHERE area_ha IS NULL), ARRAY(TABLE weighted)
    INTO names, groups, units, areas, fault, sampled
    FROM counted;
    IF fault IS NOT NULL THEN
        RAISE 'Some sites of % have a stratum that its design lacks: %', request.survey, fault
            USING HINT = 'Give each site in report.site a stratum that report.stratum lists, or load the stratum.',
                  CONSTRAINT = 'design_has_the_stratum';
    END IF;

    joins := bis.collapsed_strata(request.collapse, names, units);
    WITH unknown_stratum (name) AS (
        (SELECT unnest(ARRAY[key, value]) FROM jsonb_each_text(joins) EXCEPT SELECT unnest(names))
        UNION
        (SELECT unnest(wanted) EXCEPT SELECT unnest(names || groups))
    )
    SELECT string_agg(name, ', ') INTO fault FROM unknown_stratum;
    IF fault IS NOT NULL THEN
        RAISE 'The design of % has no stratum %', request.survey, fault USING HINT = 'report.stratum lists them.';
    END IF;

    WITH collapsed AS (
        SELECT coalesce(joins->>name, name) AS name, sum(n) AS total,
               sum(n) FILTER (WHERE NOT joins ? name) AS before_joining
        FROM unnest(names, units) AS s (name, n)
        GROUP BY 1
    )
    SELECT string_agg(format('stratum %s', name), ', ' ORDER BY name) INTO fault
    FROM collapsed
    WHERE total < 2 OR coalesce(before_joining, 0) = 0;
    IF fault IS NOT NULL THEN
        RAISE 'A standard error needs two sampled units in each stratum, and % has fewer in %', request.survey, fault
            USING HINT = 'Join each such stratum to a similar one, as in collapse => ''{"2": "1"}'', '
                         'or to the next one with collapse => ''auto''.',
                  CONSTRAINT = 'stratum_has_two_units';
    END IF;

    IF joins = '{}' THEN
        RETURN sampled;
    END IF;
    RETURN ARRAY(
        WITH enlarged AS (
            SELECT CASE WHEN n = 0 THEN joins->>name ELSE name END AS stratum,
                   sum(area_ha) / sum(area_ha) FILTER (WHERE n > 0) AS factor
            FROM unnest(names, units, areas) AS s (name, n, area_ha)
            GROUP BY 1
        )
        SELECT (site, coalesce(joins->>stratum, stratum), unit, weight * factor, domain, value, post, x, y, peers,
                adjusted)::bis.sampled
        FROM unnest(sampled)
        JOIN enlarged USING (stratum)
        ORDER BY site);
END $$;

-- The same for a request given as JSON, which is how a job reads a sample.
CREATE OR REPLACE FUNCTION bis.sample_of(options jsonb) RETURNS bis.sampled[]
LANGUAGE sql STABLE
RETURN bis.design_sample(jsonb_populate_record(NULL::bis.estimate_request, options));

-- Scales the weights so that each post-stratum has the share of the area that its class has on the map.
CREATE OR REPLACE FUNCTION bis.post_stratified(sampled bis.sampled[], map text) RETURNS bis.sampled[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off SET enable_nestloop = off AS $$
DECLARE
    fault text;
BEGIN
    WITH per_class AS (
        SELECT post, count(*) AS sites, sum(weight) AS design_ha
        FROM unnest(sampled)
        GROUP BY post
    )
    SELECT CASE WHEN bool_or(class IS NULL)
                THEN sum(sites) FILTER (WHERE class IS NULL) || ' sites lie outside it'
                WHEN bool_or(coalesce(sites, 0) < 2)
                THEN 'these classes have fewer than two sites: '
                     || string_agg(class, ', ') FILTER (WHERE coalesce(sites, 0) < 2)
                WHEN abs(sum(area_ha) / sum(design_ha) - 1) > 0.05
                THEN format('it covers %s ha and the design %s ha', round(sum(area_ha)), round(sum(design_ha))) END
    INTO fault
    FROM report.class_areas(map)
    FULL JOIN per_class ON post = class;
    IF fault IS NOT NULL THEN
        RAISE '''%'' cannot post-stratify this sample: %', map, fault
            USING HINT = 'Use a map of the sampled area, with its small classes merged.';
    END IF;
    RETURN ARRAY(
        WITH shares AS (
            SELECT class AS post, area_ha / sum(area_ha) OVER () AS share
            FROM report.class_areas(map)
        )
        SELECT bis.with_weight(s, weight * share * sum(weight) OVER () / sum(weight) OVER (PARTITION BY post))
        FROM unnest(sampled) s
        JOIN shares USING (post)
        ORDER BY site);
END $$;

-- The sample with its domains narrowed to the polygon `within` and split by the classes of `by_map`, and
-- post-stratified by `post_map`, as far as the request gives these.
CREATE OR REPLACE FUNCTION bis.sample_in_domains(request bis.estimate_request) RETURNS bis.sampled[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off SET enable_nestloop = off AS $$
DECLARE
    sampled bis.sampled[] := bis.design_sample(request);
    srid integer := (SELECT srid FROM bis.setting);
    region geometry := request.within;
    points geometry[];
BEGIN
    IF request.confidence NOT BETWEEN 0.5 AND 0.9999 THEN
        RAISE 'A confidence of % cannot be used', request.confidence USING HINT = 'Give one between 0.5 and 0.9999.';
    ELSIF request.by_strata NOT IN ('stratum', 'group') THEN
        RAISE 'by_strata cannot be ''%''', request.by_strata USING HINT = 'Give ''stratum'' or ''group''.';
    ELSIF request.by_label IS NOT NULL
          AND NOT EXISTS (SELECT FROM unnest(sampled) WHERE domain NOT LIKE '%(no label)') THEN
        RAISE 'No site of % has the label ''%''', request.survey, request.by_label
            USING HINT = 'report.site shows the labels.';
    END IF;
    IF num_nonnulls(region, request.by_map, request.post_map) = 0 THEN
        RETURN sampled;
    END IF;

    points := ARRAY(SELECT ST_SetSRID(ST_Point(x, y), srid) FROM unnest(sampled));
    region := CASE WHEN ST_SRID(region) = 0 THEN ST_SetSRID(region, srid) ELSE ST_Transform(region, srid) END;
    sampled := ARRAY(
        WITH numbered AS (
            SELECT s, domain, row_number() OVER () AS nth
            FROM unnest(sampled) s
        ), by_map AS (
            SELECT * FROM bis.classes_at(request.by_map, points) WHERE request.by_map IS NOT NULL
        ), post_map AS (
            SELECT * FROM bis.classes_at(request.post_map, points) WHERE request.post_map IS NOT NULL
        )
        SELECT bis.with_domain(bis.with_post(s, post_map.class),
                               CASE WHEN NOT ST_Intersects(region, points[nth]) THEN NULL
                                    WHEN request.by_map IS NULL THEN domain
                                    WHEN domain = 'all' THEN by_map.class
                                    ELSE domain || ' / ' || by_map.class END)
        FROM numbered
        LEFT JOIN by_map USING (nth)
        LEFT JOIN post_map USING (nth)
        ORDER BY nth);
    RETURN CASE WHEN request.post_map IS NULL THEN sampled ELSE bis.post_stratified(sampled, request.post_map) END;
END $$;

-- Tells of a depth range that was only partly sampled, and of values from different years. Each site has one element.
CREATE OR REPLACE FUNCTION bis.reading_note(request bis.estimate_request, coverages float8[], years text[]) RETURNS text
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH of_depth AS (
        SELECT format('Only part of %s to %s cm was sampled at %s of the %s sites: %s%% of it on average. '
                      'The rest is taken to be like that part.',
                      request.top_cm, request.bottom_cm, count(*), cardinality(coverages),
                      least(round(100 * avg(coverage)), 99))
        FROM unnest(coverages) coverage
        WHERE coverage < 1
        HAVING count(*) > 0
    ), of_years AS (
        SELECT 'The sites'' latest values are from different years: '
               || string_agg(format('%s (%s)', year, sites), ', ' ORDER BY year) || '.'
        FROM (SELECT year, count(*) AS sites FROM unnest(years) year GROUP BY year) per_year
        HAVING count(*) > 1
    )
    SELECT nullif(concat_ws(' ', (TABLE of_depth), (TABLE of_years)), '');
END;

-- One number for each site, as {"site": "number"}. Replicates are averaged, and intervals and censored values are
-- replaced by the rule in `censored`. With `above`, the number is 1 where the value exceeds that threshold and 0
-- elsewhere.
CREATE OR REPLACE FUNCTION bis.site_values(request bis.estimate_request, OUT numbers jsonb, OUT note text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off SET extra_float_digits = 1 AS $$
DECLARE
    asked integer := bis.property_id(request.property, request.as_of);
    least_value float8 := (SELECT minimum FROM bis.property_at(request.as_of) WHERE id = asked);
    rule text := request.censored;
    above float8 := request.above;
    unresolved text[];
    depth_ranges integer;
BEGIN
    IF rule NOT IN ('lower', 'middle', 'upper') THEN
        RAISE 'censored cannot be ''%''', rule USING HINT = 'Give ''lower'', ''middle'' or ''upper''.';
    END IF;
    WITH readings AS MATERIALIZED (
        SELECT site, top_cm, bottom_cm, coverage, coalesce(to_char(observed_on, 'YYYY'), 'no date') AS year,
               CASE WHEN low = high THEN low
                    WHEN low >= above THEN 'Infinity'  -- an interval on one side of the threshold needs no rule
                    WHEN high <= above THEN '-Infinity'
                    WHEN high = 'Infinity' AND rule IN ('lower', 'middle') THEN low
                    WHEN rule = 'lower' THEN bis.finite(greatest(low, least_value))
                    WHEN rule = 'middle' THEN bis.finite((greatest(low, least_value) + high) / 2)
                    WHEN rule = 'upper' THEN bis.finite(high) END AS number
        FROM bis.read_values(bis.values_request(request), request.as_of)
        WHERE left_out IS NULL
    ), per_site AS (
        SELECT site, avg(number) AS number, min(coverage) AS coverage, min(year) AS year
        FROM readings
        GROUP BY site
    )
    SELECT jsonb_object(array_agg(site),
                        array_agg(CASE WHEN above IS NULL THEN number ELSE (number > above)::integer END::text)),
           ARRAY(SELECT site FROM readings WHERE number IS NULL ORDER BY site),
           (SELECT count(*)
            FROM (SELECT DISTINCT top_cm, bottom_cm FROM readings WHERE request.top_cm IS NULL) depths),
           CASE WHEN min(coverage) < 1 OR min(year) <> max(year)
                THEN bis.reading_note(request, array_agg(coverage), array_agg(year)) END
    INTO numbers, unresolved, depth_ranges, note
    FROM per_site;
    IF numbers IS NULL THEN
        RAISE 'The survey % has no values of % to estimate from', request.survey, request.property
            USING HINT = 'Check the property, the depths and the years.';
    ELSIF depth_ranges > 1 THEN
        RAISE '% was measured over different depths', request.property
            USING HINT = 'Give top_cm and bottom_cm.', CONSTRAINT = 'values_have_one_depth';
    ELSIF unresolved <> '{}' THEN
        RAISE '% values are intervals or limits that need a rule, for example at the sites %',
            cardinality(unresolved), array_to_string(unresolved[1:5], ', ')
            USING HINT = 'Give censored => ''lower'', ''middle'' or ''upper''. '
                         'A value like >120 has no upper bound, and its middle is 120.',
                  CONSTRAINT = 'censored_values_have_a_rule';
    END IF;
END $$;

-- The classes in their order, and each one's share of each site, as {"class": {"site": number}}. Of Munsell colours
-- only those that were seen are listed.
CREATE OR REPLACE FUNCTION bis.site_classes(
    request bis.estimate_request, OUT classes text[], OUT shares jsonb, OUT note text
) LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    asked integer := bis.property_id(request.property, request.as_of);
    depth_ranges integer;
BEGIN
    IF NOT bis.has_classes(request.property, request.as_of) THEN
        RAISE '% has numbers, and no classes', request.property USING HINT = 'Use report.estimate.';
    END IF;
    WITH readings AS MATERIALIZED (
        SELECT *, coalesce(to_char(observed_on, 'YYYY'), 'no date') AS year
        FROM bis.read_classes(bis.values_request(request), request.as_of, NULL)
        WHERE left_out IS NULL
    ), listed AS (
        SELECT coalesce(p.classes, ARRAY(SELECT DISTINCT class FROM readings ORDER BY class)) AS codes
        FROM bis.property_at(request.as_of) p
        WHERE id = asked
    ), per_class AS (
        SELECT code, jsonb_object_agg(site, share) AS numbers
        FROM (SELECT code, site, avg((class = code)::integer) AS share
              FROM listed, unnest(codes) code, readings
              GROUP BY code, site) site_shares
        GROUP BY code
    ), per_site AS (
        SELECT min(coverage) AS coverage, min(year) AS year, bool_or(origin = 'thickest class') AS is_mixed
        FROM readings
        GROUP BY site
    )
    SELECT (TABLE listed), (SELECT jsonb_object_agg(code, numbers) FROM per_class),
           (SELECT count(*) FROM (SELECT DISTINCT top_cm, bottom_cm FROM readings) depths),
           nullif(concat_ws(' ', bis.reading_note(request, array_agg(coverage), array_agg(year)),
                            'Where the depth range has several classes, the thickest counts: at '
                            || nullif(count(*) FILTER (WHERE is_mixed), 0) || ' of the sites.'), '')
    INTO classes, shares, depth_ranges, note
    FROM per_site;
    IF shares IS NULL THEN
        RAISE 'The survey % has no classes of % to estimate from', request.survey, request.property
            USING HINT = 'Check the property, the depths and the years.';
    ELSIF depth_ranges > 1 THEN
        RAISE '% was described over different depths', request.property
            USING HINT = 'Give top_cm and bottom_cm.', CONSTRAINT = 'values_have_one_depth';
    END IF;
END $$;

-- The sample with its values taken from {"site": number}.
CREATE OR REPLACE FUNCTION bis.with_numbers(sampled bis.sampled[], numbers jsonb) RETURNS bis.sampled[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT bis.with_value(s, (numbers->>site)::float8) FROM unnest(sampled) s);
