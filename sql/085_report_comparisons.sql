-- Design-based comparisons: of two independent samples, of two rounds of sampling, and of the classes in one sample.
-- docs/estimates.md explains the arguments that they share.

-- Two estimates weighted by their precisions (Eqs. 14 and 15), with Satterthwaite's degrees of freedom.
CREATE OR REPLACE FUNCTION report.combined(
    survey text, other_survey text, property text, top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL,
    by_label text DEFAULT NULL, above float8 DEFAULT NULL, by_map text DEFAULT NULL, within geometry DEFAULT NULL,
    collapse text DEFAULT NULL, censored text DEFAULT NULL, years integer[] DEFAULT NULL,
    min_coverage float8 DEFAULT 0.5, confidence float8 DEFAULT 0.95, as_of integer DEFAULT NULL
) RETURNS TABLE (domain text, n integer, mean float8, se float8, df integer, lower float8, upper float8, note text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
#variable_conflict use_column
DECLARE
    request bis.estimate_request := bis.new_request(
        survey, property, top_cm, bottom_cm, years => years, min_coverage => min_coverage, as_of => as_of);
    other_request bis.estimate_request := request;
    pooled text;
BEGIN
    other_request.survey := other_survey;
    pooled := bis.estimates_pooling_note(request, other_request);
    IF survey = other_survey THEN
        RAISE 'A sample cannot be combined with itself' USING HINT = 'Name two independent samples.';
    END IF;
    RETURN QUERY
    WITH weighted AS (
        SELECT domain, sum(n)::integer AS n,
               sum(mean / se ^ 2) / sum(1 / se ^ 2) AS mean,
               sum(1 / se ^ 2) ^ -0.5 AS se,
               floor(sum(1 / se ^ 2) ^ 2 / sum(1 / se ^ 4 / df) + 1e-9)::integer AS df,
               nullif(concat_ws(' ',
                   string_agg(DISTINCT note, ' '),
                   'Together: ' || pooled,
                   CASE WHEN count(*) = 1
                        THEN 'Only ' || min(name) || ' has an estimate with a standard error here.'
                        WHEN max(area_ha) - min(area_ha) > 0.05 * max(area_ha) + 2 * sqrt(sum(area_se ^ 2))
                        THEN 'The samples cover different areas here, so this mixes two means. '
                             'Give their overlap as within.' END
               ), '') AS note
        FROM unnest(ARRAY[survey, other_survey]) name
        CROSS JOIN report.estimate(
            name, property, top_cm, bottom_cm, censored => censored, years => years, min_coverage => min_coverage,
            by_label => by_label, by_map => by_map, within => within, collapse => collapse, as_of => as_of,
            above => above)
        WHERE se > 0
        GROUP BY domain
    )
    SELECT domain, n, mean, se, df,
           mean - bis.t_quantile(confidence, df) * se,
           mean + bis.t_quantile(confidence, df) * se,
           note
    FROM weighted
    WHERE bis.warned(note)
    ORDER BY domain;
END $$;

-- The change in each domain's mean between two samples. `design` holds the primary units of both. Where a site is in
-- both samples, its two scores partly cancel, which makes a paired change more precise.
CREATE OR REPLACE FUNCTION bis.differences(
    design bis.sampled[], first bis.sampled[], second bis.sampled[], is_paired boolean, confidence float8, remark text
) RETURNS TABLE (domain text, pairs integer, earlier float8, later float8, change float8, se float8, df integer,
                 lower float8, upper float8, note text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
#variable_conflict use_column
DECLARE
    first_scores bis.sampled[] := bis.scores(first);
    scores bis.sampled[] := bis.scores(second) || ARRAY(SELECT bis.with_value(s, -value) FROM unnest(first_scores) s);
BEGIN
    RETURN QUERY
    WITH rounds AS (
        SELECT domain, a.mean AS earlier, b.mean AS later,
               CASE WHEN least(a.df, b.df) > 0 THEN sqrt(v.variance) END AS se,
               CASE WHEN is_paired OR NOT v.variance > 0 THEN least(a.df, b.df)
                    ELSE floor(v.variance ^ 2 / (a.se ^ 4 / a.df + b.se ^ 4 / b.df))::integer END AS df,
               (SELECT count(*)::integer
                FROM unnest(first) f
                JOIN unnest(second) s USING (site, unit)
                WHERE f.domain = a.domain AND f.value + s.value IS NOT NULL) AS pairs,
               nullif(concat_ws(' ', nullif(remark, ''), 'Earlier: ' || a.note, 'Later: ' || b.note), '') AS note
        FROM bis.estimates(first, confidence, NULL) a
        JOIN bis.estimates(second, confidence, NULL) b USING (domain)
        JOIN bis.variance_of(design, scores) v USING (domain)
    )
    SELECT domain, pairs, earlier, later, later - earlier, se, df,
           later - earlier - bis.t_quantile(confidence, df) * se,
           later - earlier + bis.t_quantile(confidence, df) * se,
           note
    FROM rounds
    WHERE bis.warned(note)
    ORDER BY domain;
END $$;

-- The second round is the same survey in later years, or another survey. If it revisits sites of the first round (the
-- same id, within 50 m), it takes the design of the first. Otherwise the two rounds are independent samples.
CREATE OR REPLACE FUNCTION report.change(
    survey text, property text,
    years integer[] DEFAULT NULL, later_years integer[] DEFAULT NULL, later_survey text DEFAULT NULL,
    top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL, by_label text DEFAULT NULL, above float8 DEFAULT NULL,
    by_strata text DEFAULT NULL, by_map text DEFAULT NULL, strata text[] DEFAULT NULL, within geometry DEFAULT NULL,
    post_map text DEFAULT NULL, collapse text DEFAULT NULL, censored text DEFAULT NULL,
    min_coverage float8 DEFAULT 0.5, confidence float8 DEFAULT 0.95, as_of integer DEFAULT NULL
) RETURNS TABLE (domain text, pairs integer, earlier float8, later float8, change float8, se float8, df integer,
                 lower float8, upper float8, note text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
#variable_conflict use_column
DECLARE
    request bis.estimate_request := bis.new_request(
        survey, property, top_cm, bottom_cm, censored => censored, years => years, min_coverage => min_coverage,
        by_label => by_label, by_strata => by_strata, by_map => by_map, strata => strata, within => within,
        post_map => post_map, collapse => collapse, confidence => confidence, as_of => as_of, above => above);
    later_request bis.estimate_request := request;
    first bis.sampled[] := bis.sample_with_values(request);
    design bis.sampled[] := first;
    second bis.sampled[];
    revisited text[];
    numbers jsonb;
    unused bigint;
    remark text;
BEGIN
    later_request.survey := coalesce(later_survey, survey);
    later_request.years := later_years;
    IF later_request.survey = survey AND NOT coalesce(years[cardinality(years)] < later_years[1], false) THEN
        RAISE 'Two rounds are needed to estimate a change'
            USING HINT = 'Give later_survey, or years and later_years such as ''{1998}'' and ''{2015}''.';
    END IF;

    revisited := ARRAY(
        SELECT site
        FROM unnest(first) a
        JOIN bis.read_design(jsonb_build_object('surveys', ARRAY[later_request.survey]), as_of) b USING (site)
        WHERE (a.x - b.x) ^ 2 + (a.y - b.y) ^ 2 <= 50 ^ 2);
    IF revisited = '{}' THEN
        second := bis.sample_with_values(later_request);
        second := ARRAY(  -- the strata, primary units and post-strata are renamed, to keep the two designs apart
            SELECT (site, 'later ' || stratum, 'later ' || unit, weight, domain, value, 'later ' || post, x, y)
                   ::bis.sampled
            FROM unnest(second));
        design := first || second;
    ELSE
        SELECT jsonb_object_agg(key, value) FILTER (WHERE site IS NOT NULL), count(*) FILTER (WHERE site IS NULL)
        INTO numbers, unused
        FROM jsonb_each(bis.site_numbers(later_request))
        LEFT JOIN unnest(revisited) site ON site = key;
        second := bis.with_numbers(first, numbers);
    END IF;

    remark := concat_ws(' ',
        bis.estimate_note(bis.new_request(survey, censored => censored, as_of => as_of)),
        bis.estimates_pooling_note(request, later_request),  -- the lab methods of both rounds count
        nullif(unused, 0) || ' later sites revisit none, and are not used.');
    RETURN QUERY
    SELECT * FROM bis.differences(design, first, second, revisited <> '{}', confidence, remark);
END $$;

-- A one-way analysis of variance over the sites, unweighted as in Table 7. The classes are those of the label or the
-- map, or the strata if neither is given.
CREATE OR REPLACE FUNCTION report.variance_explained(
    survey text, property text, top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL, by_label text DEFAULT NULL,
    by_map text DEFAULT NULL, censored text DEFAULT NULL, years integer[] DEFAULT NULL, min_coverage float8 DEFAULT 0.5,
    as_of integer DEFAULT NULL
) RETURNS TABLE (n integer, df_between integer, df_within integer, ss_between float8, ss_within float8, f float8,
                 explained_percent float8)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    request bis.estimate_request := bis.new_request(
        survey, property, top_cm, bottom_cm, censored => censored, years => years, min_coverage => min_coverage,
        by_label => by_label, by_map => by_map, collapse => 'auto', as_of => as_of,
        by_strata => CASE WHEN by_label IS NULL AND by_map IS NULL THEN 'stratum' END);
    sampled bis.sampled[];
BEGIN
    PERFORM bis.warned(bis.estimates_pooling_note(request));
    sampled := bis.sample_with_values(request);
    RETURN QUERY
    WITH classed AS (
        SELECT domain, value, avg(value) OVER (PARTITION BY domain) AS class_mean
        FROM unnest(sampled)
        WHERE domain IS NOT NULL AND value IS NOT NULL
    ), sums AS (
        SELECT count(*)::integer AS sites, count(DISTINCT domain)::integer AS classes,
               var_pop(value) * count(*) AS total, sum((value - class_mean) ^ 2) AS inside
        FROM classed
    )
    SELECT sites, classes - 1, sites - classes, total - inside, inside,
           (total - inside) / nullif(classes - 1, 0) / nullif(inside / nullif(sites - classes, 0), 0),
           100 * (1 - inside / nullif(total, 0))
    FROM sums;
END $$;
