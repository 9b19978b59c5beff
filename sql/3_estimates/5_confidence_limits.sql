-- Confidence limits: Student's t for a mean, and Wilson's limits for a fraction.

-- The t for which P(|T| < t) = confidence, good to ten digits. Up to 300 degrees of freedom it is found by bisection on
-- the exact series (Abramowitz and Stegun 26.7.3 and 26.7.4). With more, the bisection finds the normal quantile, and
-- their expansion 26.7.5 turns that into t.
CREATE OR REPLACE FUNCTION bis.t_quantile(confidence float8, df integer) RETURNS float8
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    low float8 := 0;
    high float8 := CASE WHEN df > 300 THEN 7 ELSE pi() / 2 END;
    x float8;  -- the normal quantile, or in the exact series the angle atan(t / sqrt(df))
    term float8;
    total float8;
    squared float8;
BEGIN
    IF df < 1 THEN
        RETURN NULL;
    END IF;
    FOR step IN 1 .. 46 LOOP
        x := (low + high) / 2;
        IF df > 300 THEN
            term := x;
            total := x;
            FOR k IN 1 .. 200 LOOP
                term := term * x * x / (2 * k + 1);
                total := total + term;
                EXIT WHEN term < 1e-17 * total;
            END LOOP;
            total := total * exp(-x * x / 2) * sqrt(2 / pi());
        ELSE
            squared := cos(x) ^ 2;
            term := CASE WHEN df % 2 = 1 THEN cos(x) ELSE 1 END;
            total := CASE WHEN df > 1 THEN term ELSE 0 END;
            FOR k IN 2 + df % 2 .. df - 2 BY 2 LOOP
                term := term * squared * (k - 1) / k;
                total := total + term;
                EXIT WHEN term < 1e-17 * total;
            END LOOP;
            total := CASE WHEN df % 2 = 1 THEN (x + sin(x) * total) * 2 / pi() ELSE sin(x) * total END;
        END IF;
        IF total < confidence THEN low := x; ELSE high := x; END IF;
    END LOOP;
    RETURN CASE WHEN df <= 300 THEN sqrt(df) * tan(x)
                ELSE x + (x ^ 3 + x) / 4 / df + (5 * x ^ 5 + 16 * x ^ 3 + 3 * x) / 96 / df ^ 2
                     + (3 * x ^ 7 + 19 * x ^ 5 + 17 * x ^ 3 - 15 * x) / 384 / df ^ 3
                     + (79 * x ^ 9 + 776 * x ^ 7 + 1482 * x ^ 5 - 1920 * x ^ 3 - 945 * x) / 92160 / df ^ 4 END;
END $$;

-- Wilson's (1927) lower limit of a fraction if t is negative, and his upper limit if it is positive. They lie between 0
-- and 1, and differ also where no site or every site counts. The sample size in them is that of a simple random sample
-- with the same variance, and at most `sites`.
CREATE OR REPLACE FUNCTION bis.fraction_limit(fraction float8, variance float8, sites float8, t float8) RETURNS float8
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    pull float8 := t * t * greatest(1 / sites, variance / nullif(fraction * (1 - fraction), 0));
    bound float8 := (fraction + pull / 2 + sign(t) * sqrt(t * t * variance + pull * pull / 4)) / (1 + pull);
BEGIN
    RETURN CASE WHEN t < 0 THEN least(greatest(bound, 0), fraction) ELSE greatest(least(bound, 1), fraction) END;
END $$;
