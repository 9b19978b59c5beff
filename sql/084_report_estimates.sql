-- Design-based estimates for readers. docs/estimates.md explains the arguments that they share.

CREATE OR REPLACE VIEW report.stratum AS
SELECT v.name AS survey, h.name AS stratum, h.group_name AS stratum_group, h.area_ha
FROM bis.stratum h JOIN bis.survey v ON v.id = h.survey_id;

CREATE OR REPLACE VIEW report.site_weight AS
SELECT survey, site, stratum, primary_unit, outcome, weight_ha, 1 / weight_ha AS inclusion_density
FROM (
    SELECT *, area_ha / count(*) OVER (PARTITION BY survey, stratum, primary_unit)
              / count(*) FILTER (WHERE nth = 1) OVER (PARTITION BY survey, stratum) AS weight_ha
    FROM (SELECT v.name AS survey, site, stratum, area_ha, coalesce(primary_unit, site) AS primary_unit,
                 coalesce(outcome, 'sampled') AS outcome,
                 row_number() OVER (PARTITION BY v.name, stratum, coalesce(primary_unit, site)) AS nth
          FROM bis.survey v, bis.read_design(jsonb_build_object('surveys', ARRAY[v.name]))
          WHERE v.is_probability_sample AND site IS NOT NULL AND outcome IS DISTINCT FROM 'refused') sites) weighted;

CREATE OR REPLACE FUNCTION report.fieldwork(survey text)
RETURNS TABLE (site text, "position" integer, stratum text, primary_unit text, is_spare boolean, status text,
               offset_m float8, geom geometry)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT * FROM bis.fieldwork(survey, NULL);
END;

-- A note is in its row, and is also raised, for the query that selects only the mean.
CREATE OR REPLACE FUNCTION bis.warned(note text) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    IF note IS NOT NULL THEN RAISE WARNING '%', note; END IF;
    RETURN true;
END $$;

CREATE OR REPLACE FUNCTION report.estimate(
    survey text, property text, top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL, by_label text DEFAULT NULL,
    above float8 DEFAULT NULL,
    by_strata text DEFAULT NULL, by_map text DEFAULT NULL, strata text[] DEFAULT NULL, within geometry DEFAULT NULL,
    post_map text DEFAULT NULL, collapse text DEFAULT NULL, censored text DEFAULT NULL, years integer[] DEFAULT NULL,
    min_coverage float8 DEFAULT 0.5, confidence float8 DEFAULT 0.95, as_of integer DEFAULT NULL
) RETURNS SETOF bis.estimated LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    options jsonb := bis.estimate_options(survey, property, top_cm, bottom_cm, by_label, by_strata, by_map, strata,
        within,
                                          post_map, collapse, censored, years, min_coverage, confidence, as_of);
    sampled bis.sampled[] := bis.sample_in_domains(options);
BEGIN
    RETURN QUERY
    SELECT * FROM bis.estimates(bis.with_numbers(sampled,
        bis.site_numbers(options || jsonb_build_object('above', above))),
                                confidence, bis.estimate_note(options)) WHERE bis.warned(note);
    IF NOT FOUND THEN
        RAISE 'No site of % lies in this domain', survey USING HINT = 'Check the polygon, its CRS, and the strata.';
    END IF;
END $$;

CREATE OR REPLACE FUNCTION report.estimate_of(
    survey text, site_values jsonb, by_label text DEFAULT NULL, by_strata text DEFAULT NULL, by_map text DEFAULT NULL,
    strata text[] DEFAULT NULL, within geometry DEFAULT NULL, post_map text DEFAULT NULL, collapse text DEFAULT NULL,
    confidence float8 DEFAULT 0.95
) RETURNS SETOF bis.estimated LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    options jsonb := bis.estimate_options(survey, NULL, NULL, NULL, by_label, by_strata, by_map, strata, within,
        post_map,
                                          collapse, NULL, NULL, NULL, confidence, NULL);
    sampled bis.sampled[] := bis.with_numbers(bis.sample_in_domains(options), site_values);
BEGIN
    IF NOT EXISTS (SELECT FROM unnest(sampled) WHERE value IS NOT NULL) THEN
        RAISE 'No site of % has a value', survey USING HINT = 'Give them as jsonb_object_agg(site, value).';
    END IF;
    RETURN QUERY SELECT * FROM bis.estimates(sampled, confidence, bis.estimate_note(options)) WHERE bis.warned(note);
END $$;

-- The least value at or below which `level` of a domain's area lies.
CREATE OR REPLACE FUNCTION bis.quantile_of(sampled bis.sampled[], wanted text,
    level float8) RETURNS float8 LANGUAGE sql STABLE
RETURN (SELECT min(value) FROM (SELECT value, sum(weight) OVER (ORDER BY value) / sum(weight) OVER () AS share
                                FROM unnest(sampled) WHERE domain = coalesce(wanted, domain)
                                    AND value IS NOT NULL) cumulative
        WHERE share >= level - 1e-12 AND level >= 0);

CREATE OR REPLACE FUNCTION bis.share_up_to(sampled bis.sampled[], threshold float8, confidence float8, remark text)
RETURNS SETOF bis.estimated LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT * FROM bis.estimates(bis.with_numbers(sampled, (
        SELECT jsonb_object_agg(site, (value <= threshold)::integer) FROM unnest(sampled))), confidence, remark);
END;

CREATE OR REPLACE FUNCTION report.distribution(
    survey text, property text, top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL, by_label text DEFAULT NULL,
    thresholds float8[] DEFAULT NULL,
    by_strata text DEFAULT NULL, by_map text DEFAULT NULL, strata text[] DEFAULT NULL, within geometry DEFAULT NULL,
    post_map text DEFAULT NULL, collapse text DEFAULT NULL, censored text DEFAULT NULL, years integer[] DEFAULT NULL,
    min_coverage float8 DEFAULT 0.5, confidence float8 DEFAULT 0.95, as_of integer DEFAULT NULL
) RETURNS TABLE (domain text, value float8, fraction float8, se float8, lower float8, upper float8, note text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    options jsonb := bis.estimate_options(survey, property, top_cm, bottom_cm, by_label, by_strata, by_map, strata,
        within,
                                          post_map, collapse, censored, years, min_coverage, confidence, as_of);
    sampled bis.sampled[] := bis.with_numbers(bis.sample_in_domains(options), bis.site_numbers(options));
BEGIN
    thresholds := coalesce(thresholds, ARRAY(SELECT DISTINCT bis.quantile_of(sampled, NULL, step / 25.0)
        FROM generate_series(0, 25) step));
    RETURN QUERY
    SELECT e.domain, threshold, e.mean, e.se, CASE WHEN e.lower < 0 THEN 0 ELSE e.lower END, CASE WHEN e.upper > 1
        THEN 1 ELSE e.upper END, e.note
    FROM unnest(thresholds) threshold, bis.share_up_to(sampled, threshold, confidence, bis.estimate_note(options)) e
        ORDER BY 1, 2;
END $$;

-- Limits by Woodruff's (1952) method. One that lies beyond the sample is NULL.
CREATE OR REPLACE FUNCTION report.quantile(
    survey text, property text, top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL, by_label text DEFAULT NULL,
    levels float8[] DEFAULT '{0.1, 0.25, 0.5, 0.75, 0.9}',
    by_strata text DEFAULT NULL, by_map text DEFAULT NULL, strata text[] DEFAULT NULL, within geometry DEFAULT NULL,
    post_map text DEFAULT NULL, collapse text DEFAULT NULL, censored text DEFAULT NULL, years integer[] DEFAULT NULL,
    min_coverage float8 DEFAULT 0.5, confidence float8 DEFAULT 0.95, as_of integer DEFAULT NULL
) RETURNS TABLE (domain text, level float8, value float8, lower float8, upper float8, note text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    options jsonb := bis.estimate_options(survey, property, top_cm, bottom_cm, by_label, by_strata, by_map, strata,
        within,
                                          post_map, collapse, censored, years, min_coverage, confidence, as_of);
    sampled bis.sampled[] := bis.with_numbers(bis.sample_in_domains(options), bis.site_numbers(options));
BEGIN
    IF NOT (0 < ALL (levels) AND 1 > ALL (levels)) THEN
        RAISE 'A quantile''s level lies between 0 and 1' USING HINT = 'The median is 0.5.';
    END IF;
    RETURN QUERY
    SELECT d.domain, share, q.value, CASE WHEN e.se > 0 THEN bis.quantile_of(sampled, d.domain, e.lower) END,
           CASE WHEN e.se > 0 THEN bis.quantile_of(sampled, d.domain, e.upper) END, d.note
    FROM bis.estimates(sampled, confidence, bis.estimate_note(options)) d, unnest(levels) share,
         LATERAL (SELECT bis.quantile_of(sampled, d.domain, share) AS value) q
         LEFT JOIN LATERAL bis.share_up_to(sampled, q.value, confidence, NULL) e ON true
    WHERE e.domain = d.domain ORDER BY 1, 2;
END $$;

-- Eqs. 14 and 15, with Satterthwaite's degrees of freedom.
CREATE OR REPLACE FUNCTION report.combined(
    survey text, other_survey text, property text, top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL,
        by_label text DEFAULT NULL,
    above float8 DEFAULT NULL, by_map text DEFAULT NULL, within geometry DEFAULT NULL, collapse text DEFAULT NULL,
    censored text DEFAULT NULL, years integer[] DEFAULT NULL, min_coverage float8 DEFAULT 0.5,
    confidence float8 DEFAULT 0.95, as_of integer DEFAULT NULL
) RETURNS TABLE (domain text, n integer, mean float8, se float8, df integer, lower float8, upper float8, note text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
#variable_conflict use_column
DECLARE
    options jsonb := bis.estimate_options(survey, property, top_cm, bottom_cm, NULL, NULL, NULL, NULL, NULL, NULL, NULL,
                                          NULL, years, min_coverage, confidence, as_of);
    pooled text := bis.estimates_pooling_note(options, options || jsonb_build_object('survey', other_survey));
BEGIN
    IF survey = other_survey THEN
        RAISE 'A sample cannot be combined with itself' USING HINT = 'Name two independent samples.';
    END IF;
    RETURN QUERY
    SELECT domain, n, mean, se, df, mean - bis.t_quantile(confidence, df) * se,
        mean + bis.t_quantile(confidence, df) * se, note
    FROM (
        SELECT domain, sum(n)::integer AS n, sum(mean / se ^ 2) / sum(1 / se ^ 2) AS mean, sum(1 / se ^ 2) ^ -0.5 AS se,
               floor(sum(1 / se ^ 2) ^ 2 / sum(1 / se ^ 4 / df) + 1e-9)::integer AS df,
               nullif(concat_ws(' ', string_agg(DISTINCT note, ' '), 'Together: ' || pooled, CASE
                   WHEN count(*) = 1 THEN 'Only ' || min(name) || ' has an estimate with a standard error here.'
                   WHEN max(area_ha) - min(area_ha) > 0.05 * max(area_ha) + 2 * sqrt(sum(area_se ^ 2))
                   THEN 'The samples cover different areas here, so this mixes two means. Give their overlap as within.' END), '') AS note
        FROM unnest(ARRAY[survey, other_survey]) name,
             report.estimate(name, property, top_cm, bottom_cm, by_label, above, by_map => by_map, within => within,
                 collapse => collapse,
                             censored => censored, years => years, min_coverage => min_coverage, as_of => as_of)
        WHERE se > 0 GROUP BY domain) weighted
    WHERE bis.warned(note) ORDER BY domain;
END $$;

-- The second round is the same survey in other years, or another survey. One that revisits the first's sites, by id and
-- within 50 m, takes the first's design, and the two rounds' scores then cancel as far as the sites are paired.
CREATE OR REPLACE FUNCTION report.change(
    survey text, property text, years integer[] DEFAULT NULL, later_years integer[] DEFAULT NULL,
        later_survey text DEFAULT NULL,
    top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL, by_label text DEFAULT NULL, above float8 DEFAULT NULL,
    by_strata text DEFAULT NULL, by_map text DEFAULT NULL, strata text[] DEFAULT NULL, within geometry DEFAULT NULL,
    post_map text DEFAULT NULL, collapse text DEFAULT NULL, censored text DEFAULT NULL,
    min_coverage float8 DEFAULT 0.5, confidence float8 DEFAULT 0.95, as_of integer DEFAULT NULL
) RETURNS TABLE (domain text, pairs integer, earlier float8, later float8, change float8, se float8, df integer,
                 lower float8, upper float8, note text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
#variable_conflict use_column
DECLARE
    options jsonb := bis.estimate_options(survey, property, top_cm, bottom_cm, by_label, by_strata, by_map, strata,
        within,
                                          post_map, collapse, censored, years, min_coverage, confidence, as_of)
                     || jsonb_build_object('above', above);
    afterwards jsonb := options - 'years' || jsonb_strip_nulls(jsonb_build_object(
        'survey', later_survey, 'years', CASE WHEN later_years IS NOT NULL
            THEN ARRAY[later_years[1], later_years[cardinality(later_years)]] END));
    design bis.sampled[] := bis.sample_in_domains(options);
    first bis.sampled[] := bis.with_numbers(design, bis.site_numbers(options));
    second bis.sampled[];
    revisited text[] := ARRAY(
        SELECT site FROM unnest(design) a JOIN bis.read_design(jsonb_build_object('surveys',
            ARRAY[afterwards->>'survey']), as_of) b USING (site)
        WHERE (a.x - b.x) ^ 2 + (a.y - b.y) ^ 2 <= 50 ^ 2);
    remark text := concat_ws(' ', bis.estimate_note(options - 'property'),  -- the methods of both rounds count
                             bis.estimates_pooling_note(options, afterwards));
BEGIN
    IF afterwards->>'survey' = survey AND NOT coalesce(years[cardinality(years)] < later_years[1], false) THEN
        RAISE 'Two rounds are needed' USING HINT =
            'Give later_survey, or years and later_years such as ''{1998}'' and ''{2015}''.';
    ELSIF revisited = '{}' THEN
        second := ARRAY(SELECT (site, 'later ' || stratum, 'later ' || unit, weight, domain, value, 'later '
            || post, x, y)::bis.sampled
                        FROM unnest(bis.with_numbers(bis.sample_in_domains(afterwards), bis.site_numbers(afterwards))));
        design := design || second;
    ELSE
        second := bis.with_numbers(design, (SELECT jsonb_object_agg(key, value)
            FROM jsonb_each(bis.site_numbers(afterwards))
                                            WHERE key IN (SELECT unnest(revisited))));
        remark := concat_ws(' ', remark, (SELECT nullif(count(*), 0)
            FROM jsonb_object_keys(bis.site_numbers(afterwards)) key
                                          WHERE key NOT IN (SELECT unnest(revisited)))
                                              || ' later sites revisit none, and are not used.');
    END IF;
    RETURN QUERY
    SELECT domain, pairs, earlier, later, later - earlier, se, df,
        later - earlier - bis.t_quantile(confidence, df) * se,
           later - earlier + bis.t_quantile(confidence, df) * se, note
    FROM (
        SELECT domain, a.mean AS earlier, b.mean AS later, CASE WHEN least(a.df, b.df) > 0
            THEN sqrt(v.variance) END AS se,
               CASE WHEN revisited <> '{}' OR NOT v.variance > 0 THEN least(a.df, b.df)
                    ELSE floor(v.variance ^ 2 / (a.se ^ 4 / a.df + b.se ^ 4 / b.df))::integer END AS df,
               (SELECT count(*)::integer FROM unnest(first) f JOIN unnest(second) s USING (site, unit)
                WHERE f.domain = a.domain AND f.value + s.value IS NOT NULL) AS pairs,
               nullif(concat_ws(' ', nullif(remark, ''), 'Earlier: ' || a.note, 'Later: ' || b.note), '') AS note
        FROM bis.estimates(first, confidence, NULL) a JOIN bis.estimates(second, confidence, NULL) b USING (domain)
        JOIN bis.variance_of(design, bis.scores(second) || ARRAY(
            SELECT (site, stratum, unit, weight, domain, -value, post, x, y)::bis.sampled
                FROM unnest(bis.scores(first)))) v USING (domain)) rounds
    WHERE bis.warned(note) ORDER BY domain;
END $$;

-- A one-way analysis of variance over the sites, unweighted as in Table 7. The classes are the strata, unless given.
CREATE OR REPLACE FUNCTION report.variance_explained(
    survey text, property text, top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL, by_label text DEFAULT NULL,
    by_map text DEFAULT NULL, censored text DEFAULT NULL, years integer[] DEFAULT NULL, min_coverage float8 DEFAULT 0.5,
    as_of integer DEFAULT NULL
) RETURNS TABLE (n integer, df_between integer, df_within integer, ss_between float8, ss_within float8, f float8,
                 explained_percent float8)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    options jsonb := bis.estimate_options(survey, property, top_cm, bottom_cm, by_label,
        CASE WHEN num_nonnulls(by_label, by_map) = 0
            THEN 'stratum' END, by_map, NULL, NULL, NULL, 'auto', censored, years, min_coverage, 0.95, as_of);
BEGIN
    PERFORM bis.warned(bis.estimates_pooling_note(options));
    RETURN QUERY
    SELECT sites, classes - 1, sites - classes, total - inside, inside,
           (total - inside) / nullif(classes - 1, 0) / nullif(inside / nullif(sites - classes, 0), 0),
               100 * (1 - inside / nullif(total, 0))
    FROM (SELECT count(*)::integer AS sites, count(DISTINCT domain)::integer AS classes,
        var_pop(value) * count(*) AS total,
                 sum((value - class_mean) ^ 2) AS inside
          FROM (SELECT domain, value, avg(value) OVER (PARTITION BY domain) AS class_mean
                FROM unnest(bis.with_numbers(bis.sample_in_domains(options), bis.site_numbers(options)))
                WHERE domain IS NOT NULL AND value IS NOT NULL) classed) sums;
END $$;
