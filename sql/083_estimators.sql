-- Design-based estimators (Visschers, Finke and de Gruijter, 3.4). Every estimate is a ratio of weighted sums, and its
-- variance is that of the primary units' summed scores within the strata, as R's survey package computes it.

-- The t with P(|T| < t) = confidence. Up to 300 degrees of freedom by bisection on the exact series (Abramowitz and
-- Stegun 26.7.3, 26.7.4), and above by their expansion around the normal quantile (26.7.5), both good to ten digits.
CREATE OR REPLACE FUNCTION bis.t_quantile(confidence float8, df integer) RETURNS float8
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    low float8 := 0;
    high float8 := CASE WHEN df > 300 THEN 7 ELSE pi() / 2 END;
    at float8; term float8; total float8; squared float8;
BEGIN
    IF df < 1 THEN RETURN NULL; END IF;
    FOR step IN 1 .. 46 LOOP
        at := (low + high) / 2;
        IF df > 300 THEN
            term := at;
            total := at;
            FOR k IN 1 .. 200 LOOP
                term := term * at * at / (2 * k + 1);
                total := total + term;
                EXIT WHEN term < 1e-17 * total;
            END LOOP;
            total := total * exp(-at * at / 2) * sqrt(2 / pi());
        ELSE
            squared := cos(at) ^ 2;
            term := CASE WHEN df % 2 = 1 THEN cos(at) ELSE 1 END;
            total := CASE WHEN df > 1 THEN term ELSE 0 END;
            FOR k IN 2 + df % 2 .. df - 2 BY 2 LOOP
                term := term * squared * (k - 1) / k;
                total := total + term;
                EXIT WHEN term < 1e-17 * total;
            END LOOP;
            total := CASE WHEN df % 2 = 1 THEN (at + sin(at) * total) * 2 / pi() ELSE sin(at) * total END;
        END IF;
        IF total < confidence THEN low := at; ELSE high := at; END IF;
    END LOOP;
    RETURN CASE WHEN df <= 300 THEN sqrt(df) * tan(at)
                ELSE at + (at ^ 3 + at) / 4 / df + (5 * at ^ 5 + 16 * at ^ 3 + 3 * at) / 96 / df ^ 2
                     + (3 * at ^ 7 + 19 * at ^ 5 + 17 * at ^ 3 - 15 * at) / 384 / df ^ 3
                     + (79 * at ^ 9 + 776 * at ^ 7 + 1482 * at ^ 5 - 1920 * at ^ 3 - 945 * at) / 92160 / df ^ 4 END;
END $$;

-- A sample with its domains cut further by a polygon or a map, and its weights set by a map's areas if asked.
CREATE OR REPLACE FUNCTION bis.sample_in_domains(options jsonb) RETURNS bis.sampled[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off SET enable_nestloop = off AS $$
DECLARE
    sampled bis.sampled[] := bis.sample_of(options);
    srid integer := (SELECT srid FROM bis.setting);
    region geometry := options->>'within';
    points geometry[];
    fault text;
BEGIN
    IF NOT (options->>'confidence')::float8 BETWEEN 0.5 AND 0.9999 THEN
        RAISE 'A confidence of % cannot be used', options->>'confidence'
            USING HINT = 'Give one between 0.5 and 0.9999.';
    ELSIF options->>'by_strata' NOT IN ('stratum', 'group') THEN
        RAISE 'by_strata cannot be ''%''', options->>'by_strata' USING HINT = 'Give ''stratum'' or ''group''.';
    ELSIF options ? 'by_label' AND NOT EXISTS (SELECT FROM unnest(sampled) WHERE domain NOT LIKE '%(no label)') THEN
        RAISE 'No site of % has the label ''%''', options->>'survey', options->>'by_label'
            USING HINT = 'report.site shows the labels.';
    END IF;
    IF options ?| ARRAY['within', 'by_map', 'post_map'] THEN
        points := ARRAY(SELECT ST_SetSRID(ST_Point(x, y), srid) FROM unnest(sampled));
        region := CASE WHEN ST_SRID(region) = 0 THEN ST_SetSRID(region, srid) ELSE ST_Transform(region, srid) END;
        sampled := ARRAY(
            SELECT (site, stratum, unit, weight,
                    CASE WHEN NOT ST_Intersects(region, points[nth]) THEN NULL WHEN NOT options ? 'by_map' THEN domain
                         WHEN domain = 'all' THEN own.class ELSE domain || ' / '
                             || own.class END, value, later.class, x, y)::bis.sampled
            FROM (SELECT *, ordinality AS nth FROM unnest(sampled) WITH ORDINALITY) s
            LEFT JOIN (SELECT * FROM bis.classes_at(options->>'by_map', points) WHERE options ? 'by_map') own
                USING (nth)
            LEFT JOIN (SELECT * FROM bis.classes_at(options->>'post_map', points) WHERE options ? 'post_map') later
                USING (nth)
            ORDER BY nth);
    END IF;
    IF NOT options ? 'post_map' THEN
        RETURN sampled;
    END IF;

    SELECT CASE WHEN bool_or(class IS NULL) THEN sum(sites) FILTER (WHERE class IS NULL) || ' sites lie outside it'
                WHEN bool_or(coalesce(sites, 0) < 2) THEN 'these classes have fewer than two sites: '
                     || string_agg(class, ', ') FILTER (WHERE coalesce(sites, 0) < 2)
                WHEN abs(sum(area_ha) / sum(found_ha) - 1) > 0.05
                THEN format('it covers %s ha and the design %s ha', round(sum(area_ha)), round(sum(found_ha))) END
    INTO fault FROM report.class_areas(options->>'post_map')
    FULL JOIN (SELECT post, count(*) AS sites, sum(weight) AS found_ha FROM unnest(sampled) GROUP BY 1) s
        ON post = class;
    IF fault IS NOT NULL THEN
        RAISE '''%'' cannot post-stratify this sample: %', options->>'post_map', fault
            USING HINT = 'Use a map of the sampled area, with its small classes merged.';
    END IF;
    RETURN ARRAY(
        SELECT (site, stratum, unit, weight * share * sum(weight) OVER () / sum(weight) OVER (PARTITION BY post),
            domain, value,
                post, x, y)::bis.sampled
        FROM unnest(sampled) JOIN (SELECT class AS post, area_ha / sum(area_ha) OVER () AS share
                                   FROM report.class_areas(options->>'post_map')) shares USING (post) ORDER BY site);
END $$;

-- One number for each site, by the caller's rule for intervals and limits. With `above`, whether it is above that.
CREATE OR REPLACE FUNCTION bis.site_numbers(options jsonb) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    as_of integer := options->>'as_of';
    asked integer := bis.property_id(options->>'property', as_of);
    least_value float8 := (SELECT minimum FROM bis.property_at(as_of) WHERE id = asked);
    rule text := options->>'censored';
    above float8 := options->>'above';
    numbers jsonb;
    doubtful text[];
    spans integer;
BEGIN
    IF rule NOT IN ('lower', 'middle', 'upper') THEN
        RAISE 'censored cannot be ''%''', rule USING HINT = 'Give ''lower'', ''middle'' or ''upper''.';
    END IF;
    WITH found AS MATERIALIZED (
        SELECT site, top_cm, bottom_cm, CASE
            WHEN low = high THEN low
            WHEN low >= above THEN 'Infinity' WHEN high <= above THEN '-Infinity'  -- either way, its side is known
            WHEN high = 'Infinity' AND rule IN ('lower', 'middle') THEN low
            ELSE bis.finite(CASE rule WHEN 'lower' THEN greatest(low, least_value) WHEN 'upper' THEN high
                                      WHEN 'middle' THEN (greatest(low, least_value) + high) / 2 END) END AS number
        FROM bis.read_values(options || jsonb_build_object('surveys', jsonb_build_array(options->>'survey'), 'visits',
            'latest'), as_of)
        WHERE left_out IS NULL)
    SELECT (SELECT jsonb_object_agg(site, CASE WHEN above IS NULL THEN number ELSE (number > above)::integer END)
            FROM (SELECT site, avg(number) AS number FROM found GROUP BY site) replicates),
           ARRAY(SELECT site FROM found WHERE number IS NULL ORDER BY 1),
           (SELECT count(*) FROM (SELECT DISTINCT top_cm, bottom_cm FROM found) depths)
    INTO numbers, doubtful, spans;
    IF numbers IS NULL THEN
        RAISE 'The survey % has no values of % to estimate from', options->>'survey', options->>'property'
            USING HINT = 'Check the property, the depths and the years.';
    ELSIF spans > 1 THEN
        RAISE '% was measured over different depths', options->>'property' USING HINT = 'Give top_cm and bottom_cm.';
    ELSIF doubtful <> '{}' THEN
        RAISE '% values are intervals or limits that need a rule, as at the sites %', cardinality(doubtful),
            array_to_string(doubtful[1:5], ', ')
            USING HINT = 'Give censored => ''lower'', ''middle'' or ''upper''. A value like >120 has no upper bound, and its middle is 120.';
    END IF;
    RETURN numbers;
END $$;

CREATE OR REPLACE FUNCTION bis.with_numbers(sampled bis.sampled[],
    numbers jsonb) RETURNS bis.sampled[] LANGUAGE sql STABLE
RETURN ARRAY(SELECT (site, stratum, unit, weight, domain, (numbers->>site)::float8, post, x, y)::bis.sampled
    FROM unnest(sampled));

-- Each site's share of the error of its domain's mean (Eqs. 11 and 12), as its value.
CREATE OR REPLACE FUNCTION bis.scores(sampled bis.sampled[]) RETURNS bis.sampled[] LANGUAGE sql STABLE
RETURN ARRAY(
    SELECT (site, stratum, unit, weight, domain,
            weight * (value - sum(weight * value) OVER alike / sum(weight) OVER alike) / sum(weight) OVER alike, post,
                x, y)::bis.sampled
    FROM unnest(sampled) WHERE domain IS NOT NULL AND value IS NOT NULL WINDOW alike AS (PARTITION BY domain));

-- The variance of each domain's summed scores. The whole design counts, whichever of its sites have a score.
CREATE OR REPLACE FUNCTION bis.variance_of(design bis.sampled[], scores bis.sampled[])
RETURNS TABLE (domain text, variance float8, df integer)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off SET enable_nestloop = off AS $$
#variable_conflict use_column
DECLARE
    spread bis.sampled[] := scores;
BEGIN
    IF (design[1]).post IS NOT NULL THEN  -- what the post-strata's known areas explain is no error
        spread := scores || ARRAY(
            SELECT (site, stratum, unit, weight, s.domain,
                -weight * total / sum(weight) OVER (PARTITION BY post, s.domain), post, x, y)::bis.sampled
            FROM unnest(design) JOIN (SELECT post, domain, sum(value) AS total FROM unnest(scores) GROUP BY 1, 2) s
                USING (post));
    END IF;
    RETURN QUERY
    WITH size AS MATERIALIZED (SELECT stratum, count(*) AS n
        FROM (SELECT DISTINCT stratum, unit FROM unnest(design)) units GROUP BY 1)
    SELECT domain, sum(greatest(n * squares - total * total, 0) / (n - 1)), least(sum(n - 1), sum(scored) - 1)::integer
    FROM (SELECT domain, stratum, sum(total) AS total, sum(total * total) AS squares,
        count(*) FILTER (WHERE is_scored) AS scored
          FROM (SELECT domain, stratum, sum(value) AS total, min(ordinality) <= cardinality(scores) AS is_scored
                FROM unnest(spread) WITH ORDINALITY GROUP BY domain, stratum, unit) per_unit GROUP BY 1, 2) per_stratum
    JOIN size USING (stratum) GROUP BY domain;
END $$;

CREATE OR REPLACE VIEW bis.estimated AS
SELECT NULL::text AS domain, NULL::integer AS n, NULL::float8 AS mean, NULL::float8 AS se, NULL::integer AS df,
       NULL::float8 AS lower, NULL::float8 AS upper, NULL::float8 AS area_ha, NULL::float8 AS area_se,
       NULL::float8 AS total, NULL::float8 AS total_se, NULL::float8 AS spatial_variance, NULL::integer AS missing,
           NULL::text AS note
WHERE false;

-- Each domain's mean, area and total. A site without a value counts for the area, and is taken to be like the others.
CREATE OR REPLACE FUNCTION bis.estimates(sampled bis.sampled[], confidence float8,
    remark text) RETURNS SETOF bis.estimated
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off SET enable_nestloop = off AS $$
DECLARE
    scores bis.sampled[] := bis.scores(sampled);
    is_whole boolean := (SELECT count(domain) = count(*) AND min(domain) = max(domain) FROM unnest(sampled));
    -- Where a domain fills a stratum, its area there is known.
    area_scores bis.sampled[] := CASE WHEN is_whole THEN '{}' ELSE ARRAY(
        SELECT (site, stratum, unit, weight, domain, weight, post, x, y)::bis.sampled
        FROM (SELECT *, count(*) OVER (PARTITION BY stratum,
            domain) < count(*) OVER (PARTITION BY stratum) AS is_partial
              FROM unnest(sampled)) s WHERE domain IS NOT NULL AND (is_partial OR post IS NOT NULL)) END;
    thin text := (SELECT string_agg(stratum, ', ' ORDER BY stratum) FROM (
        SELECT stratum FROM (SELECT stratum, bool_or(value IS NOT NULL) AS has_value,
            bool_or(domain IS NOT NULL AND value IS NULL) AS lacks
                             FROM unnest(sampled) GROUP BY stratum, unit) units
        GROUP BY 1 HAVING count(*) FILTER (WHERE has_value) < 2 AND bool_or(lacks)) few);
BEGIN
    RETURN QUERY
    WITH plain AS MATERIALIZED (
        SELECT domain, count(value)::integer AS n, (count(*) - count(value))::integer AS missing, sum(weight) AS area,
               sum(weight * value) / sum(weight) FILTER (WHERE value IS NOT NULL) AS mean,
               sum(weight * value * value) / sum(weight) FILTER (WHERE value IS NOT NULL) AS mean_square,
                   min(value) = max(value) AS is_constant
        FROM unnest(sampled) WHERE domain IS NOT NULL GROUP BY 1
    ), own AS MATERIALIZED (
        SELECT domain, CASE WHEN df > 0 THEN variance END AS variance, df FROM bis.variance_of(sampled, scores)
    ), t AS MATERIALIZED (
        SELECT df, bis.t_quantile(confidence, df) AS t FROM (SELECT DISTINCT df FROM own) different
    ), of_area AS (
        SELECT domain, variance FROM bis.variance_of(sampled, area_scores) WHERE area_scores <> '{}'
    ), of_total AS (
        SELECT domain, variance FROM bis.variance_of(sampled, ARRAY(
            SELECT (site, stratum, unit, weight, domain, value * CASE WHEN ordinality <= cardinality(scores) THEN area
                ELSE coalesce(mean, 0) END,
                    post, x, y)::bis.sampled FROM unnest(scores || area_scores) WITH ORDINALITY JOIN plain
                        USING (domain)))
        WHERE area_scores <> '{}')
    SELECT domain, n, mean, sqrt(own.variance), df, mean - t * sqrt(own.variance), mean + t * sqrt(own.variance),
           area, sqrt(coalesce(of_area.variance, 0)), mean * area,
           CASE WHEN df > 0 THEN coalesce(sqrt(of_total.variance), area * sqrt(own.variance)) END,
           CASE WHEN is_constant THEN 0 ELSE greatest(mean_square - mean * mean, 0) END + own.variance, missing,
           nullif(concat_ws(' ', remark, nullif(missing, 0)
               || ' sites have no value and are taken to be like the others.',
               CASE WHEN missing > 0 THEN 'The error is too small if strata with under two values differ: ' || thin
                   || '.' END,
               CASE WHEN df = 0 THEN 'One primary unit gives no standard error.'
                    WHEN is_constant THEN 'All values are equal, so the standard error of 0 is too small.' END), '')
    FROM plain LEFT JOIN own USING (domain) LEFT JOIN t USING (df) LEFT JOIN of_area USING (domain) LEFT JOIN of_total
        USING (domain)
    ORDER BY domain;
END $$;

CREATE OR REPLACE FUNCTION bis.estimate_note(options jsonb) RETURNS text LANGUAGE sql STABLE
RETURN nullif(concat_ws(' ', bis.fieldwork_note(options), bis.estimates_pooling_note(options),
    'Intervals and limits count as their ' || (options->>'censored')
        || ' value, whose doubt is not in the standard error.'), '');

-- The arguments that the report functions share, as the options that the functions above take.
CREATE OR REPLACE FUNCTION bis.estimate_options(
    survey text, property text, top_cm float8, bottom_cm float8, by_label text, by_strata text, by_map text,
        strata text[],
    within geometry, post_map text, collapse text, censored text, years integer[], min_coverage float8,
        confidence float8, as_of integer
) RETURNS jsonb LANGUAGE sql STABLE
RETURN jsonb_strip_nulls(jsonb_build_object(
    'survey', survey, 'property', property, 'by_label', by_label, 'by_strata', by_strata, 'by_map', by_map, 'strata',
        strata,
    'depth', CASE WHEN num_nonnulls(top_cm, bottom_cm) > 0 THEN ARRAY[top_cm, bottom_cm] END, 'within', within::text,
    'post_map', post_map, 'collapse', CASE WHEN collapse = 'auto' THEN to_jsonb(collapse) ELSE collapse::jsonb END,
    'censored', censored, 'years', CASE WHEN years IS NOT NULL THEN ARRAY[years[1], years[cardinality(years)]] END,
    'min_coverage', min_coverage, 'confidence', confidence, 'as_of', as_of));
