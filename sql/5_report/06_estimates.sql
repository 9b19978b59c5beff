-- Design-based estimates from one sample: means, totals, distributions and quantiles.
-- docs/estimates.md explains the arguments that they share.

CREATE OR REPLACE FUNCTION report.estimate(
    survey text, property text, top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL, by_label text DEFAULT NULL,
    above float8 DEFAULT NULL,
    by_strata text DEFAULT NULL, by_map text DEFAULT NULL, strata text[] DEFAULT NULL, within geometry DEFAULT NULL,
    post_map text DEFAULT NULL, collapse text DEFAULT NULL, censored text DEFAULT NULL, years integer[] DEFAULT NULL,
    min_coverage float8 DEFAULT 0.5, confidence float8 DEFAULT 0.95, as_of integer DEFAULT NULL
) RETURNS SETOF bis.estimated
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    request bis.estimate_request := bis.new_request(
        survey, property, top_cm, bottom_cm, censored => censored, years => years, min_coverage => min_coverage,
        by_label => by_label, by_strata => by_strata, by_map => by_map, strata => strata, within => within,
        post_map => post_map, collapse => collapse, confidence => confidence, as_of => as_of, above => above);
    sample record := bis.read_sample(request);
BEGIN
    RETURN QUERY
    SELECT *
    FROM bis.estimates(sample.sampled, confidence, sample.note, above IS NOT NULL)
    WHERE bis.warned(note);
    IF NOT FOUND THEN
        RAISE 'No site of % lies in this domain', survey USING HINT = 'Check the polygon, its CRS, and the strata.';
    END IF;
END $$;

-- Values that are all 0 or 1 get the confidence limits of a fraction.
CREATE OR REPLACE FUNCTION report.estimate_of(
    survey text, site_values jsonb, by_label text DEFAULT NULL, by_strata text DEFAULT NULL, by_map text DEFAULT NULL,
    strata text[] DEFAULT NULL, within geometry DEFAULT NULL, post_map text DEFAULT NULL, collapse text DEFAULT NULL,
    confidence float8 DEFAULT 0.95
) RETURNS SETOF bis.estimated
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    request bis.estimate_request := bis.new_request(
        survey, by_label => by_label, by_strata => by_strata, by_map => by_map, strata => strata, within => within,
        post_map => post_map, collapse => collapse, confidence => confidence);
    sampled bis.sampled[] := bis.with_numbers(bis.sample_in_domains(request), site_values);
    is_fraction boolean := (SELECT bool_and(value IN (0, 1)) FROM unnest(sampled));
    unused bigint := (
        SELECT count(*) FROM (SELECT jsonb_object_keys(site_values) EXCEPT SELECT site FROM unnest(sampled)) strangers);
    sample record;
    remark text;
BEGIN
    IF NOT EXISTS (SELECT FROM unnest(sampled) WHERE value IS NOT NULL) THEN
        RAISE 'No site of % has a value', survey USING HINT = 'Give the values as jsonb_object_agg(site, value).';
    END IF;
    sample := bis.made_up(sampled);
    remark := concat_ws(' ',
        bis.estimate_note(request),
        'Values that belong to no site of the sample are not used: ' || nullif(unused, 0) || '.',
        sample.note);
    RETURN QUERY
    SELECT *
    FROM bis.estimates(sample.sampled, confidence, nullif(remark, ''), is_fraction)
    WHERE bis.warned(note);
END $$;

-- The default thresholds are the sample's quantiles in steps of 4%.
CREATE OR REPLACE FUNCTION report.distribution(
    survey text, property text, top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL, by_label text DEFAULT NULL,
    thresholds float8[] DEFAULT NULL,
    by_strata text DEFAULT NULL, by_map text DEFAULT NULL, strata text[] DEFAULT NULL, within geometry DEFAULT NULL,
    post_map text DEFAULT NULL, collapse text DEFAULT NULL, censored text DEFAULT NULL, years integer[] DEFAULT NULL,
    min_coverage float8 DEFAULT 0.5, confidence float8 DEFAULT 0.95, as_of integer DEFAULT NULL
) RETURNS TABLE (domain text, value float8, fraction float8, se float8, lower float8, upper float8, note text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    request bis.estimate_request := bis.new_request(
        survey, property, top_cm, bottom_cm, censored => censored, years => years, min_coverage => min_coverage,
        by_label => by_label, by_strata => by_strata, by_map => by_map, strata => strata, within => within,
        post_map => post_map, collapse => collapse, confidence => confidence, as_of => as_of);
    sample record := bis.read_sample(request);
    sampled bis.sampled[] := sample.sampled;
BEGIN
    IF thresholds IS NULL THEN
        thresholds := ARRAY(SELECT DISTINCT bis.quantile_of(sampled, NULL, i / 25.0) FROM generate_series(0, 25) i);
    END IF;
    RETURN QUERY
    SELECT e.domain, threshold, e.mean, e.se, e.lower, e.upper, e.note
    FROM unnest(thresholds) threshold
    CROSS JOIN bis.estimates(bis.up_to(sampled, threshold), confidence, sample.note, true) e
    ORDER BY e.domain, threshold;
END $$;

-- The confidence limits follow Woodruff (1952). A limit that lies beyond the sampled values is NULL.
CREATE OR REPLACE FUNCTION report.quantile(
    survey text, property text, top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL, by_label text DEFAULT NULL,
    levels float8[] DEFAULT '{0.1, 0.25, 0.5, 0.75, 0.9}',
    by_strata text DEFAULT NULL, by_map text DEFAULT NULL, strata text[] DEFAULT NULL, within geometry DEFAULT NULL,
    post_map text DEFAULT NULL, collapse text DEFAULT NULL, censored text DEFAULT NULL, years integer[] DEFAULT NULL,
    min_coverage float8 DEFAULT 0.5, confidence float8 DEFAULT 0.95, as_of integer DEFAULT NULL
) RETURNS TABLE (domain text, level float8, value float8, lower float8, upper float8, note text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    request bis.estimate_request := bis.new_request(
        survey, property, top_cm, bottom_cm, censored => censored, years => years, min_coverage => min_coverage,
        by_label => by_label, by_strata => by_strata, by_map => by_map, strata => strata, within => within,
        post_map => post_map, collapse => collapse, confidence => confidence, as_of => as_of);
    sample record := bis.read_sample(request);
    sampled bis.sampled[] := sample.sampled;
BEGIN
    IF NOT (0 < ALL (levels) AND 1 > ALL (levels)) THEN
        RAISE 'A quantile''s level must lie between 0 and 1' USING HINT = 'The median is 0.5.';
    END IF;
    RETURN QUERY
    WITH q AS MATERIALIZED (  -- if inlined, each quantile would be computed again for every site in bis.up_to
        SELECT d.domain, share, bis.quantile_of(sampled, d.domain, share) AS value, d.note
        FROM bis.estimates(sampled, confidence, sample.note, false) d
        CROSS JOIN unnest(levels) share
    )
    SELECT q.domain, share, q.value,
           CASE WHEN e.se > 0 THEN bis.quantile_of(sampled, q.domain, e.lower) END,
           CASE WHEN e.se > 0 THEN bis.quantile_of(sampled, q.domain, e.upper) END,
           q.note
    FROM q
    JOIN bis.estimates(bis.up_to(sampled, q.value), confidence, NULL, false) e ON e.domain = q.domain
    ORDER BY q.domain, share;
END $$;

-- Each class is estimated as a fraction. A site whose replicates disagree counts for a part in each of their classes.
CREATE OR REPLACE FUNCTION report.class_shares(
    survey text, property text, top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL, by_label text DEFAULT NULL,
    by_strata text DEFAULT NULL, by_map text DEFAULT NULL, strata text[] DEFAULT NULL, within geometry DEFAULT NULL,
    post_map text DEFAULT NULL, collapse text DEFAULT NULL, years integer[] DEFAULT NULL,
    min_coverage float8 DEFAULT 0.5, confidence float8 DEFAULT 0.95, as_of integer DEFAULT NULL
) RETURNS TABLE (domain text, class text, n integer, share float8, se float8, df integer, lower float8, upper float8,
                 area_ha float8, area_se float8, note text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    request bis.estimate_request := bis.new_request(
        survey, property, top_cm, bottom_cm, years => years, min_coverage => min_coverage, by_label => by_label,
        by_strata => by_strata, by_map => by_map, strata => strata, within => within, post_map => post_map,
        collapse => collapse, confidence => confidence, as_of => as_of);
    sites bis.sampled[] := bis.sample_in_domains(request);
    seen record := bis.site_classes(request);
    sample record := bis.made_up(bis.with_numbers(sites, seen.shares->seen.classes[1]));
    remark text := nullif(concat_ws(' ', bis.estimate_note(request), seen.note, sample.note), '');
BEGIN
    PERFORM bis.warned(remark);
    RETURN QUERY
    SELECT e.domain, code, e.n::integer, e.mean, e.se, e.df::integer, e.lower, e.upper, e.total, e.total_se, e.note
    FROM unnest(seen.classes) WITH ORDINALITY AS listed (code, place)
    CROSS JOIN bis.estimates(bis.with_numbers(sample.sampled, seen.shares->code), confidence, remark, true) e
    ORDER BY e.domain, place;
    IF NOT FOUND THEN
        RAISE 'No site of % lies in this domain', survey USING HINT = 'Check the polygon, its CRS, and the strata.';
    END IF;
END $$;
