-- Design-based estimators (Visschers, Finke and de Gruijter, 3.4). Every estimate is a ratio of weighted sums. Its
-- variance is that of the primary units' summed scores within the strata, as R's survey package computes it.

-- The sites that have a domain and a value, with that value replaced by the site's score: its contribution to the error
-- of the domain's mean (Eqs. 11 and 12).
CREATE OR REPLACE FUNCTION bis.scores(sampled bis.sampled[]) RETURNS bis.sampled[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off SET enable_nestloop = off AS $$
DECLARE
    scores bis.sampled[] := ARRAY(
        WITH summed AS (
            SELECT domain, sum(coalesce(adjusted, weight) * value) AS total, sum(coalesce(adjusted, weight)) AS area
            FROM unnest(sampled)
            WHERE value IS NOT NULL
            GROUP BY domain
        )
        SELECT (site, stratum, unit, weight, domain, coalesce(adjusted, weight) * (value - total / area) / area,
                post, x, y, peers, adjusted)::bis.sampled
        FROM unnest(sampled)
        JOIN summed USING (domain)
        WHERE value IS NOT NULL);
BEGIN
    RETURN CASE WHEN (sampled[1]).adjusted IS NULL THEN scores ELSE bis.scores_with_losses(sampled, scores) END;
END $$;

-- The variance of the sum of each domain's scores. Every primary unit of the design counts, also one without a score.
-- The degrees of freedom are the primary units less the strata in which the domain has a value, as `degf` gives in R.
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
        SELECT domain, stratum, sum(value) AS total,
               bool_or(ordinality <= cardinality(scores) AND site IS NOT NULL) AS is_scored
        FROM unnest(residuals) WITH ORDINALITY
        GROUP BY domain, stratum, unit
    ), per_stratum AS (
        SELECT domain, stratum, sum(total) AS total, sum(total * total) AS squares,
               count(*) FILTER (WHERE is_scored) AS scored
        FROM per_unit
        GROUP BY domain, stratum
    )
    SELECT domain,
           sum(CASE WHEN n * squares - total * total > 1e-13 * n * squares  -- less than that is rounding error
                    THEN (n * squares - total * total) / (n - 1) ELSE 0 END),
           sum(greatest(scored - 1, 0))::integer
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

-- The estimates for one domain.
CREATE OR REPLACE VIEW bis.estimated AS
SELECT NULL::text AS domain, NULL::integer AS n, NULL::float8 AS mean, NULL::float8 AS se, NULL::integer AS df,
       NULL::float8 AS lower, NULL::float8 AS upper, NULL::float8 AS area_ha, NULL::float8 AS area_se,
       NULL::float8 AS total, NULL::float8 AS total_se, NULL::float8 AS spatial_variance, NULL::integer AS missing,
       NULL::text AS note
WHERE false;

-- Each domain's mean, area and total. The mean has the weights that are adjusted for non-response, and the area is
-- estimated from all the sites. Every row's note starts with `remark`.
CREATE OR REPLACE FUNCTION bis.estimates(sampled bis.sampled[], confidence float8, remark text, is_fraction boolean)
RETURNS SETOF bis.estimated
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off SET enable_nestloop = off AS $$
DECLARE
    scores bis.sampled[] := bis.scores(sampled);
    is_one_domain boolean := (SELECT count(domain) = count(*) AND min(domain) = max(domain) FROM unnest(sampled));
    area_scores bis.sampled[] := CASE WHEN is_one_domain THEN '{}' ELSE bis.area_scores(sampled) END;
BEGIN
    RETURN QUERY
    WITH per_domain AS MATERIALIZED (
        SELECT domain, count(value)::integer AS n, (count(*) - count(value))::integer AS missing, sum(weight) AS area,
               sum(weight) FILTER (WHERE value IS NULL) AS missing_area,
               CASE WHEN min(value) = max(value) THEN min(value) ELSE sum(used * value) / sum(used) END AS mean,
               sum(used * value * value) / sum(used) AS mean_square,
               sum(used) ^ 2 / sum(used * used) AS effective_sites,  -- Kish (1965)
               min(value) = max(value) AS is_constant,
               min(unit) FILTER (WHERE used > 0) <> max(unit) FILTER (WHERE used > 0) AS has_spread
        FROM (SELECT *, CASE WHEN value IS NOT NULL THEN coalesce(adjusted, weight) END AS used FROM unnest(sampled)) s
        WHERE domain IS NOT NULL
        GROUP BY domain
    ), of_mean AS MATERIALIZED (
        SELECT domain, CASE WHEN has_spread THEN variance * (NOT is_constant)::integer END AS variance, df
        FROM bis.variance_of(sampled, scores)
        JOIN per_domain USING (domain)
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
                post, x, y, peers, adjusted)::bis.sampled
        FROM unnest(scores || area_scores) WITH ORDINALITY
        JOIN per_domain USING (domain)
    ), of_total AS (
        SELECT domain, variance
        FROM bis.variance_of(sampled, ARRAY(TABLE total_scores))
        WHERE area_scores <> '{}'
    )
    SELECT domain, n, mean, sqrt(of_mean.variance) AS se, df,
           CASE WHEN is_fraction THEN bis.fraction_limit(mean, of_mean.variance, effective_sites, -t)
                ELSE mean - t * sqrt(of_mean.variance) END AS lower,
           CASE WHEN is_fraction THEN bis.fraction_limit(mean, of_mean.variance, effective_sites, t)
                ELSE mean + t * sqrt(of_mean.variance) END AS upper,
           area AS area_ha,
           sqrt(coalesce(of_area.variance, 0)) AS area_se,
           mean * area AS total,
           CASE WHEN has_spread THEN coalesce(sqrt(of_total.variance), area * sqrt(of_mean.variance)) END AS total_se,
           CASE WHEN is_constant THEN 0 ELSE greatest(mean_square - mean * mean, 0) END
               + of_mean.variance AS spatial_variance,
           missing,
           nullif(concat_ws(' ',
               remark,
               CASE WHEN n = 0 THEN 'No site of this domain has a value.'
                    WHEN missing > 0
                    THEN format('%s no value (%s%% of the area). The other sites of the same stratum make up for that.',
                                CASE missing WHEN 1 THEN '1 site has' ELSE missing || ' sites have' END,
                                round((100 * missing_area / area)::numeric, 1)::float8) END,
               CASE WHEN NOT has_spread THEN 'One primary unit gives no standard error.'
                    WHEN df = 0 THEN 'No stratum has two primary units with a value here, so there are no limits.'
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
        SELECT value,
               sum(coalesce(adjusted, weight)) OVER (ORDER BY value) / sum(coalesce(adjusted, weight)) OVER () AS share
        FROM unnest(sampled)
        WHERE domain = coalesce(wanted, domain) AND value IS NOT NULL
    )
    SELECT min(value)
    FROM cumulative
    WHERE share >= level - 1e-12 AND level >= 0;
END;

-- The sample with the value 1 at or below a threshold and 0 above it.
CREATE OR REPLACE FUNCTION bis.up_to(sampled bis.sampled[], threshold float8) RETURNS bis.sampled[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT bis.with_value(s, (value <= threshold)::integer) FROM unnest(sampled) s);
