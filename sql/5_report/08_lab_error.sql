-- The error of a result, as duplicates show it. docs/reference/schema.md explains the columns.

-- The x for which P(chi-square < x) = probability. Up to 200 degrees of freedom it is found by bisection on the series
-- of Abramowitz and Stegun (26.4.6). With more, Wilson and Hilferty's cube (26.4.17) is good to four digits.
CREATE OR REPLACE FUNCTION bis.chi_square_quantile(probability float8, df integer) RETURNS float8
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    low float8 := 0;
    high float8 := 2 * df + 30;
    x float8;
    normal_quantile float8;
    log_gamma float8;  -- of df / 2 + 1
    term float8;
    total float8;
BEGIN
    IF df > 200 THEN
        normal_quantile := sign(probability - 0.5) * bis.t_quantile(abs(2 * probability - 1), 1000000000);
        RETURN df * (1 - 2 / (9.0 * df) + normal_quantile * sqrt(2 / (9.0 * df))) ^ 3;
    END IF;
    log_gamma := (SELECT sum(ln(k / 2::float8)) FROM generate_series(df, 1, -2) k) + df % 2 * ln(pi()) / 2;
    FOR step IN 1 .. 46 LOOP
        x := (low + high) / 2;
        term := exp(df * ln(x / 2) / 2 - x / 2 - log_gamma);
        total := term;
        FOR k IN 1 .. 1000 LOOP
            term := term * x / (df + 2 * k);
            total := total + term;
            EXIT WHEN term < 1e-17 * total;
        END LOOP;
        IF total < probability THEN low := x; ELSE high := x; END IF;
    END LOOP;
    RETURN x;
END $$;

-- The standard deviation that is pooled over samples with these variances and degrees of freedom, and its 95% limits.
-- The usual limits take all samples to have the same error, and are much too narrow if a few rich samples make most of
-- it. So they get Satterthwaite's (1946) degrees of freedom, which are fewer as the samples' errors differ more.
CREATE OR REPLACE FUNCTION bis.pooled_sd(variances float8[], dfs integer[])
RETURNS TABLE (sd float8, lower float8, upper float8) LANGUAGE sql IMMUTABLE PARALLEL SAFE ROWS 1
BEGIN ATOMIC
    WITH pooled AS (
        SELECT sqrt(sum(df * variance) / sum(df)) AS sd,
               least(sum(df), round(sum(df * variance) ^ 2 / nullif(sum((df * variance) ^ 2 / (df + 2)), 0) - 2))
                   ::integer AS effective_df
        FROM unnest(variances, dfs) AS sample (variance, df)
        WHERE variance IS NOT NULL
    )
    SELECT sd, sd * sqrt(effective_df / bis.chi_square_quantile(0.975, effective_df)),
           sd * sqrt(effective_df / bis.chi_square_quantile(0.025, effective_df))
    FROM pooled;
END;

CREATE OR REPLACE VIEW report.lab_error AS
WITH result AS (
    SELECT site_id, observed_on, top_cm, bottom_cm, property_id, lab_method, lab, aliquot_id, value,
           -- Beside other bags or labs, a bag counts with one result, because a mean would hide part of the error.
           aliquot_id IS NULL OR 1 = row_number() OVER (PARTITION BY aliquot_id, property_id, lab_method, lab
                                                        ORDER BY value IS NULL, replicate) AS stands_for_bag
    FROM bis.observation
    WHERE kind <> 'class' AND (site_id, property_id) IN (SELECT site_id, property_id
                                                         FROM bis.observation
                                                         WHERE replicate > 1)
), sample AS (
    SELECT property_id, lab_method, compared.lab, duplicates, count(value) AS results,
           count(*) - count(value) AS censored, avg(value) AS mean, var_samp(value) AS variance
    FROM result
    CROSS JOIN LATERAL (VALUES ('same bag', aliquot_id, lab, aliquot_id IS NOT NULL),
                               ('same bag, other lab', aliquot_id, NULL, aliquot_id IS NOT NULL AND stands_for_bag),
                               ('same layer', NULL, lab, stands_for_bag)) AS compared (duplicates, bag, lab, counts)
    WHERE counts
    GROUP BY property_id, lab_method, compared.lab, duplicates, site_id, observed_on, top_cm, bottom_cm, bag
    HAVING count(*) > 1
), pooled AS (
    SELECT property_id, lab_method, lab, duplicates, count(variance)::integer AS samples,
           coalesce(sum(results) FILTER (WHERE results > 1), 0)::integer AS results, sum(censored)::integer AS censored,
           avg(mean) FILTER (WHERE results > 1) AS mean, array_agg(results::integer - 1) AS dfs,
           array_agg(variance) AS variances,
           array_agg(CASE WHEN mean > 0 THEN variance / mean ^ 2 END) AS relative_variances
    FROM sample
    GROUP BY property_id, lab_method, lab, duplicates
)
SELECT p.name AS property, lab_method, lab, duplicates, samples, results, censored, mean, p.unit,
       results - samples AS df, in_unit.sd, in_unit.lower AS sd_lower, in_unit.upper AS sd_upper,
       as_share.sd AS relative_sd, as_share.lower AS relative_sd_lower, as_share.upper AS relative_sd_upper
FROM pooled
JOIN bis.property p ON p.id = property_id
CROSS JOIN bis.pooled_sd(variances, dfs) in_unit
CROSS JOIN bis.pooled_sd(relative_variances, dfs) as_share
ORDER BY property, lab_method, duplicates, lab;

COMMENT ON VIEW report.lab_error IS 'The error of one result as duplicates show it, for each property, method and lab.';
