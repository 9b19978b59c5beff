-- Design-based comparisons: of two independent samples, of two rounds of sampling, and of the classes in one sample.
-- docs/estimates.md explains the arguments that they share.

-- Two estimates weighted by their precisions (Eqs. 14 and 15), with Satterthwaite's degrees of freedom. Where a
-- fraction has a standard error of 0, the two are weighted by their numbers of sites.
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
    WITH separate AS (
        SELECT *, CASE WHEN bool_or(se = 0) OVER (PARTITION BY domain) THEN n ELSE 1 / se ^ 2 END AS weight
        FROM unnest(ARRAY[survey, other_survey]) name
        CROSS JOIN report.estimate(
            name, property, top_cm, bottom_cm, censored => censored, years => years, min_coverage => min_coverage,
            by_label => by_label, by_map => by_map, within => within, collapse => collapse, as_of => as_of,
            above => above)
        WHERE df > 0 AND (se > 0 OR above IS NOT NULL)
    ), weighted AS (
        SELECT domain, sum(n)::integer AS n,
               sum(weight * mean) / sum(weight) AS mean,
               sqrt(sum((weight * se) ^ 2)) / sum(weight) AS se,
               coalesce(floor(sum((weight * se) ^ 2) ^ 2 / nullif(sum((weight * se) ^ 4 / df), 0) + 1e-9),
                        sum(df))::integer AS df,
               nullif(concat_ws(' ',
                   string_agg(DISTINCT note, ' '),
                   'Together: ' || pooled,
                   CASE WHEN count(*) = 1
                        THEN 'Only ' || min(name) || ' has an estimate with a standard error here.'
                        WHEN max(area_ha) - min(area_ha) > 0.05 * max(area_ha) + 2 * sqrt(sum(area_se ^ 2))
                        THEN 'The samples cover different areas here, so this mixes two means. '
                             'Give their overlap as within.' END
               ), '') AS note
        FROM separate
        GROUP BY domain
    )
    SELECT domain, n, mean, se, df,
           CASE WHEN above IS NULL THEN mean - t * se ELSE bis.fraction_limit(mean, se ^ 2, n, -t) END,
           CASE WHEN above IS NULL THEN mean + t * se ELSE bis.fraction_limit(mean, se ^ 2, n, t) END,
           note
    FROM weighted
    CROSS JOIN bis.t_quantile(confidence, df) t
    WHERE bis.warned(note)
    ORDER BY domain;
END $$;

-- The notes on two rounds of sampling as one.
CREATE OR REPLACE FUNCTION bis.note_of_rounds(earlier text, later text) RETURNS text
LANGUAGE sql STABLE
RETURN CASE WHEN earlier = later THEN earlier
            ELSE nullif(concat_ws(' ', 'Earlier: ' || earlier, 'Later: ' || later), '') END;

-- Whether a change can be estimated from the pairs alone. They must be at least a quarter of the smaller round, and
-- each stratum with values in both rounds must have one. `later_sites` counts the later round's values.
CREATE OR REPLACE FUNCTION bis.has_enough_pairs(first bis.sampled[], later jsonb, later_sites bigint) RETURNS boolean
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH per_stratum AS (
        SELECT count(value) AS earlier_values, count(later->site) AS later_values,
               count(value) FILTER (WHERE later ? site) AS pairs
        FROM unnest(first)
        WHERE peers IS NOT NULL
        GROUP BY stratum
    )
    SELECT sum(pairs) > 0 AND 4 * sum(pairs) >= least(sum(earlier_values), later_sites)
           AND bool_and(pairs > 0 OR least(earlier_values, later_values) = 0)
    FROM per_stratum;
END;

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
               CASE WHEN a.se + b.se IS NOT NULL THEN sqrt(v.variance) END AS se,
               CASE WHEN is_paired OR NOT v.variance > 0 OR least(a.df, b.df) = 0 THEN least(a.df, b.df)
                    ELSE floor(v.variance ^ 2 / (a.se ^ 4 / a.df + b.se ^ 4 / b.df))::integer END AS df,
               (SELECT count(*)::integer
                FROM unnest(first) f
                JOIN unnest(second) s USING (site, unit)
                WHERE f.domain = a.domain AND f.value + s.value IS NOT NULL) AS pairs,
               nullif(concat_ws(' ',
                   nullif(remark, ''),
                   bis.note_of_rounds(a.note, b.note),
                   CASE WHEN sqrt(v.variance) < 1e-9 * a.se
                        THEN 'The pairs all changed alike, so the standard error of 0 may be too small.' END
               ), '') AS note
        FROM bis.estimates(first, confidence, NULL, false) a
        JOIN bis.estimates(second, confidence, NULL, false) b USING (domain)
        LEFT JOIN bis.variance_of(design, scores) v USING (domain)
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
-- same id, within 50 m), it takes the design of the first, and a site without a value in both rounds is non-response.
-- Without enough such pairs, each round's mean is estimated from all its values, and from its own design if it has one.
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
    design bis.sampled[] := bis.sample_in_domains(request);
    earlier_values record := bis.site_values(request);
    later_values record;
    first bis.sampled[] := bis.with_numbers(design, earlier_values.numbers);
    second bis.sampled[];
    first_note text;
    second_note text;
    revisits jsonb;  -- the later values at the sites of the first round
    later_sites bigint;
    unused bigint;
    has_design boolean;
    is_paired boolean;
    remark text;
BEGIN
    later_request.survey := coalesce(later_survey, survey);
    later_request.years := later_years;
    IF later_request.survey = survey AND NOT coalesce(years[cardinality(years)] < later_years[1], false) THEN
        RAISE 'Two rounds are needed to estimate a change'
            USING HINT = 'Give later_survey, or years and later_years such as ''{1998}'' and ''{2015}''.',
                  CONSTRAINT = 'change_has_two_rounds';
    END IF;

    later_values := bis.site_values(later_request);
    WITH revisited AS MATERIALIZED (
        SELECT site
        FROM unnest(first) a
        JOIN bis.read_design(jsonb_build_object('surveys', ARRAY[later_request.survey]), as_of) b USING (site)
        WHERE (a.x - b.x) ^ 2 + (a.y - b.y) ^ 2 <= 50 ^ 2
    )
    SELECT jsonb_object_agg(key, value) FILTER (WHERE site IS NOT NULL), count(*), count(*) FILTER (WHERE site IS NULL)
    INTO revisits, later_sites, unused
    FROM jsonb_each(later_values.numbers)
    LEFT JOIN revisited ON site = key;
    has_design := later_request.survey <> survey AND EXISTS (
        SELECT FROM bis.survey_at(as_of) WHERE name = later_request.survey AND is_probability_sample);
    is_paired := bis.has_enough_pairs(first, revisits, later_sites - CASE WHEN has_design THEN 0 ELSE unused END);

    IF is_paired THEN
        second := ARRAY(SELECT bis.with_value(s, CASE WHEN value IS NOT NULL THEN (revisits->>site)::float8 END)
                        FROM unnest(first) s);
        SELECT 'The change is that of the pairs. Sites with a value in only one round count as having none: '
               || nullif(count(*) FILTER (WHERE (value IS NULL) = (revisits ? site)), 0) || '.',
               array_agg(bis.with_value(s, CASE WHEN revisits ? site THEN value END))
        INTO remark, first
        FROM unnest(first) s;
    ELSIF has_design OR revisits IS NULL THEN
        second := bis.with_numbers(bis.sample_in_domains(later_request), later_values.numbers);
        second := ARRAY(  -- the strata, primary units and post-strata are renamed, to keep the two designs apart
            SELECT (site, 'later ' || stratum, 'later ' || unit, weight, domain, value, 'later ' || post, x, y,
                    peers, adjusted)::bis.sampled
            FROM unnest(second));
        design := design || second;
        unused := 0;
        remark := concat_ws(' ',
            'Later: ' || bis.fieldwork_note(to_jsonb(later_request)),
            CASE WHEN revisits IS NOT NULL
                 THEN 'Too few sites have a value in both rounds, so the rounds are taken to be independent.' END);
    ELSE
        second := bis.with_numbers(first, revisits);
        remark := 'Too few sites have a value in both rounds, so each round''s mean is that of all its values.';
    END IF;
    SELECT * INTO first, first_note FROM bis.made_up(first);
    SELECT * INTO second, second_note FROM bis.made_up(second);

    remark := concat_ws(' ',
        bis.estimate_note(bis.new_request(survey, censored => censored, as_of => as_of)),
        bis.estimates_pooling_note(request, later_request),  -- the lab methods of both rounds count
        nullif(unused, 0) || ' later sites revisit none, and are not used.',
        bis.note_of_rounds(earlier_values.note, later_values.note),
        nullif(remark, ''),
        bis.note_of_rounds(first_note, second_note));
    RETURN QUERY
    SELECT domain, pairs, earlier, later, change, se, df,
           CASE WHEN above IS NOT NULL AND lower < -1 THEN -1 ELSE lower END,
           CASE WHEN above IS NOT NULL AND upper > 1 THEN 1 ELSE upper END,
           note
    FROM bis.differences(design, first, second, cardinality(design) = cardinality(first), confidence, remark);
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
    sampled bis.sampled[] := bis.sample_in_domains(request);
    measured record := bis.site_values(request);
BEGIN
    PERFORM bis.warned(bis.estimates_pooling_note(request)), bis.warned(measured.note);
    sampled := bis.with_numbers(sampled, measured.numbers);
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
