-- Design-based estimators (Visschers, Finke and de Gruijter, 3.4). Every estimate is a ratio of weighted sums. Its
-- variance is that of the primary units' summed scores within the strata, as R's survey package computes it.

-- The sites that have a domain and a value, with that value replaced by the site's score: its contribution to the error
-- of the domain's mean (Eqs. 11 and 12).
CREATE OR REPLACE FUNCTION bis.scores(sampled bis.sampled[]) RETURNS bis.sampled[]
LANGUAGE sql STABLE
RETURN ARRAY(
    WITH summed AS (
        SELECT s, weight, value, sum(weight * value) OVER alike AS total, sum(weight) OVER alike AS area
        FROM unnest(sampled) s
        WHERE domain IS NOT NULL AND value IS NOT NULL
        WINDOW alike AS (PARTITION BY domain)
    )
    SELECT bis.with_value(s, weight * (value - total / area) / area)
    FROM summed);

-- The variance of the sum of each domain's scores. Every primary unit of the design counts, also one without a score.
CREATE OR REPLACE FUNCTION bis.variance_of(design bis.sampled[], scores bis.sampled[])
RETURNS TABLE (domain text, variance float8, df integer)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off SET enable_nestloop = off AS $$
#variable_conflict use_column
DECLARE
    residuals bis.sampled[] := scores;
BEGIN
    -- The areas of post-strata are known, so the part of the scores that they explain is subtracted.
    IF (design[1]).post IS NOT NULL THEN
        residuals := scores || ARRAY(
            WITH explained AS (
                SELECT post, domain, sum(value) AS total
                FROM unnest(scores)
                GROUP BY post, domain
            )
            SELECT bis.with_value(bis.with_domain(s, explained.domain),
                                  -weight * total / sum(weight) OVER (PARTITION BY post, explained.domain))
            FROM unnest(design) s
            JOIN explained USING (post));
    END IF;
    RETURN QUERY
    WITH size AS MATERIALIZED (
        SELECT stratum, count(*) AS n
        FROM (SELECT DISTINCT stratum, unit FROM unnest(design)) units
        GROUP BY stratum
    ), per_unit AS (
        SELECT domain, stratum, sum(value) AS total, min(ordinality) <= cardinality(scores) AS is_scored
        FROM unnest(residuals) WITH ORDINALITY
        GROUP BY domain, stratum, unit
    ), per_stratum AS (
        SELECT domain, stratum, sum(total) AS total, sum(total * total) AS squares,
               count(*) FILTER (WHERE is_scored) AS scored
        FROM per_unit
        GROUP BY domain, stratum
    )
    SELECT domain, sum(greatest(n * squares - total * total, 0) / (n - 1)), least(sum(n - 1), sum(scored) - 1)::integer
    FROM per_stratum
    JOIN size USING (stratum)
    GROUP BY domain;
END $$;

-- The scores for the area of each domain, which are the weights. A domain that fills a stratum has a known area there,
-- and needs no scores unless the sample is post-stratified.
CREATE OR REPLACE FUNCTION bis.area_scores(sampled bis.sampled[]) RETURNS bis.sampled[]
LANGUAGE sql STABLE
RETURN ARRAY(
    WITH counted AS (
        SELECT s, weight, domain, post,
               count(*) OVER (PARTITION BY stratum, domain) < count(*) OVER (PARTITION BY stratum) AS is_partial
        FROM unnest(sampled) s
    )
    SELECT bis.with_value(s, weight)
    FROM counted
    WHERE domain IS NOT NULL AND (is_partial OR post IS NOT NULL));

-- The names of the strata in which missing values leave fewer than two primary units with a value, or NULL.
CREATE OR REPLACE FUNCTION bis.thin_strata(sampled bis.sampled[]) RETURNS text
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH per_unit AS (
        SELECT stratum, bool_or(value IS NOT NULL) AS has_value,
               bool_or(domain IS NOT NULL AND value IS NULL) AS lacks_value
        FROM unnest(sampled)
        GROUP BY stratum, unit
    ), thin AS (
        SELECT stratum
        FROM per_unit
        GROUP BY stratum
        HAVING count(*) FILTER (WHERE has_value) < 2 AND bool_or(lacks_value)
    )
    SELECT string_agg(stratum, ', ' ORDER BY stratum)
    FROM thin;
END;

-- The estimates for one domain.
CREATE OR REPLACE VIEW bis.estimated AS
SELECT NULL::text AS domain, NULL::integer AS n, NULL::float8 AS mean, NULL::float8 AS se, NULL::integer AS df,
       NULL::float8 AS lower, NULL::float8 AS upper, NULL::float8 AS area_ha, NULL::float8 AS area_se,
       NULL::float8 AS total, NULL::float8 AS total_se, NULL::float8 AS spatial_variance, NULL::integer AS missing,
       NULL::text AS note
WHERE false;

-- Each domain's mean, area and total. A site without a value counts towards the area, and is assumed to be like the
-- others. Every row's note starts with `remark`.
CREATE OR REPLACE FUNCTION bis.estimates(sampled bis.sampled[], confidence float8, remark text)
RETURNS SETOF bis.estimated
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off SET enable_nestloop = off AS $$
DECLARE
    scores bis.sampled[] := bis.scores(sampled);
    is_one_domain boolean := (SELECT count(domain) = count(*) AND min(domain) = max(domain) FROM unnest(sampled));
    area_scores bis.sampled[] := CASE WHEN is_one_domain THEN '{}' ELSE bis.area_scores(sampled) END;
    thin text := bis.thin_strata(sampled);
BEGIN
    RETURN QUERY
    WITH per_domain AS MATERIALIZED (
        SELECT domain, count(value)::integer AS n, (count(*) - count(value))::integer AS missing, sum(weight) AS area,
               sum(weight * value) / sum(weight) FILTER (WHERE value IS NOT NULL) AS mean,
               sum(weight * value * value) / sum(weight) FILTER (WHERE value IS NOT NULL) AS mean_square,
               min(value) = max(value) AS is_constant
        FROM unnest(sampled)
        WHERE domain IS NOT NULL
        GROUP BY domain
    ), of_mean AS MATERIALIZED (
        SELECT domain, CASE WHEN df > 0 THEN variance END AS variance, df
        FROM bis.variance_of(sampled, scores)
    ), t AS MATERIALIZED (
        SELECT df, bis.t_quantile(confidence, df) AS t
        FROM (SELECT DISTINCT df FROM of_mean) different
    ), of_area AS (
        SELECT domain, variance
        FROM bis.variance_of(sampled, area_scores)
        WHERE area_scores <> '{}'
    ), total_scores AS (  -- the total is mean times area, so the scores of each are scaled by the other
        SELECT (site, stratum, unit, weight, domain,
                value * CASE WHEN ordinality <= cardinality(scores) THEN area ELSE coalesce(mean, 0) END,
                post, x, y)::bis.sampled
        FROM unnest(scores || area_scores) WITH ORDINALITY
        JOIN per_domain USING (domain)
    ), of_total AS (
        SELECT domain, variance
        FROM bis.variance_of(sampled, ARRAY(TABLE total_scores))
        WHERE area_scores <> '{}'
    )
    SELECT domain, n, mean, sqrt(of_mean.variance) AS se, df,
           mean - t * sqrt(of_mean.variance) AS lower,
           mean + t * sqrt(of_mean.variance) AS upper,
           area AS area_ha,
           sqrt(coalesce(of_area.variance, 0)) AS area_se,
           mean * area AS total,
           CASE WHEN df > 0 THEN coalesce(sqrt(of_total.variance), area * sqrt(of_mean.variance)) END AS total_se,
           CASE WHEN is_constant THEN 0 ELSE greatest(mean_square - mean * mean, 0) END
               + of_mean.variance AS spatial_variance,
           missing,
           nullif(concat_ws(' ',
               remark,
               nullif(missing, 0) || ' sites have no value and are taken to be like the others.',
               CASE WHEN missing > 0
                    THEN 'The error is too small if strata with under two values differ: ' || thin || '.' END,
               CASE WHEN df = 0 THEN 'One primary unit gives no standard error.'
                    WHEN is_constant THEN 'All values are equal, so the standard error of 0 is too small.' END
           ), '') AS note
    FROM per_domain
    LEFT JOIN of_mean USING (domain)
    LEFT JOIN t USING (df)
    LEFT JOIN of_area USING (domain)
    LEFT JOIN of_total USING (domain)
    ORDER BY domain;
END $$;

-- The smallest value at or below which the fraction `level` of the domain `wanted` lies. NULL takes all domains.
CREATE OR REPLACE FUNCTION bis.quantile_of(sampled bis.sampled[], wanted text, level float8) RETURNS float8
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH cumulative AS (
        SELECT value, sum(weight) OVER (ORDER BY value) / sum(weight) OVER () AS share
        FROM unnest(sampled)
        WHERE domain = coalesce(wanted, domain) AND value IS NOT NULL
    )
    SELECT min(value)
    FROM cumulative
    WHERE share >= level - 1e-12 AND level >= 0;
END;

-- Estimates of the fraction of each domain's area that lies at or below a threshold.
CREATE OR REPLACE FUNCTION bis.share_up_to(sampled bis.sampled[], threshold float8, confidence float8, remark text)
RETURNS SETOF bis.estimated
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT *
    FROM bis.estimates(
        ARRAY(SELECT bis.with_value(s, (value <= threshold)::integer) FROM unnest(sampled) s), confidence, remark);
END;
