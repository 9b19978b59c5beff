-- Non-response: sites of a sample that have soil but no value. They are taken to be lost at random within a stratum.

-- Sets the `adjusted` weights. A site without a value passes its weight to the other sites of its primary unit, and a
-- primary unit without a value to the other units of its stratum. Each post-stratum then gets its area back.
-- Sites that are not soil take no part, and nor does a domain in which the property was not measured at all.
-- A stratum without any value is refused, unless it has been collapsed with one that has values.
CREATE OR REPLACE FUNCTION bis.made_up(INOUT sampled bis.sampled[], OUT note text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    joined text;
    fault text;
BEGIN
    IF NOT EXISTS (SELECT FROM unnest(sampled) WHERE peers IS NOT NULL AND value IS NULL) THEN
        RETURN;
    END IF;
    WITH measured AS (  -- `home` is the stratum before any collapsing, for a site that takes part
        SELECT *, CASE WHEN count(value) FILTER (WHERE peers IS NOT NULL) OVER (PARTITION BY domain) > 0
                       THEN peers END AS home
        FROM unnest(sampled)
    ), counted AS (
        SELECT *, home IS NOT NULL AND count(value) OVER (PARTITION BY home) = 0 AS is_empty,
               count(value) FILTER (WHERE domain IS NOT NULL) OVER (PARTITION BY stratum) > 0 AS has_partner
        FROM measured
    ), classed AS (
        SELECT *, CASE WHEN home IS NULL THEN NULL
                       WHEN bool_or(is_empty AND domain IS NOT NULL) OVER (PARTITION BY stratum) THEN stratum
                       WHEN NOT is_empty THEN home END AS class
        FROM counted
    ), in_unit AS (
        SELECT *, CASE WHEN value IS NULL OR class IS NULL THEN 0
                       ELSE weight * sum(weight) OVER alike / sum(weight) FILTER (WHERE value IS NOT NULL) OVER alike
                  END AS by_unit
        FROM classed
        WINDOW alike AS (PARTITION BY class, unit)
    ), in_stratum AS (
        SELECT *, coalesce(by_unit * sum(weight) OVER alike / nullif(sum(by_unit) OVER alike, 0), 0) AS by_stratum
        FROM in_unit
        WINDOW alike AS (PARTITION BY class)
    ), in_post AS (
        SELECT *, coalesce(by_stratum * sum(weight) OVER alike / nullif(sum(by_stratum) OVER alike, 0), 0) AS by_post
        FROM in_stratum
        WINDOW alike AS (PARTITION BY post, class IS NULL)
    )
    SELECT array_agg((site, stratum, unit, weight, domain, value, post, x, y, class, by_post)::bis.sampled
                     ORDER BY site),
           string_agg(DISTINCT home, ', ') FILTER (WHERE is_empty AND domain IS NOT NULL AND has_partner),
           string_agg(DISTINCT home, ', ') FILTER (WHERE is_empty AND domain IS NOT NULL AND NOT has_partner)
    INTO sampled, joined, fault
    FROM in_post;
    IF fault IS NOT NULL THEN
        RAISE 'These strata have no value, so nothing is known of their part of the area: %', fault
            USING HINT = 'Name only the other strata in strata, '
                         'or take each to be like another stratum, as in collapse => ''{"2": "1"}''.',
                  CONSTRAINT = 'stratum_has_a_value';
    END IF;

    WITH thin AS (
        SELECT post
        FROM unnest(sampled)
        WHERE post IS NOT NULL AND peers IS NOT NULL
        GROUP BY post
        HAVING count(value) < least(count(*), 2)
    )
    SELECT string_agg(post, ', ' ORDER BY post) INTO fault FROM thin;
    IF fault IS NOT NULL THEN
        RAISE 'These post-strata have fewer than two sites with a value: %', fault
            USING HINT = 'Use a map with its small classes merged.';
    END IF;

    WITH lonely AS (
        SELECT peers
        FROM unnest(sampled)
        WHERE peers IS NOT NULL
        GROUP BY peers
        HAVING count(DISTINCT unit) FILTER (WHERE value IS NOT NULL) = 1 AND count(DISTINCT unit) > 1
           AND count(domain) > 0
    )
    SELECT nullif(concat_ws(' ',
        'These strata have no value, and are taken to be like those that they join: ' || joined || '.',
        'These strata have a value in only one primary unit, so the standard error is rough: '
            || string_agg(peers, ', ' ORDER BY peers) || '.'), '')
    INTO note
    FROM lonely;
END $$;

-- Turns scores that were computed with the adjusted weights into scores whose variance allows for the adjustment.
-- The mean score of a stratum or post-stratum goes back to all its sites, also those without a value, and the
-- deviations from it are scaled to the number of primary units that have a value. The scores that this adds have no
-- site. A stratum with one such unit is left as it is, so that its variance is taken about the mean of the domain.
CREATE OR REPLACE FUNCTION bis.scores_with_losses(sampled bis.sampled[], scores bis.sampled[]) RETURNS bis.sampled[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off SET enable_nestloop = off AS $$
BEGIN
    RETURN ARRAY(
        WITH sites AS MATERIALIZED (
            SELECT stratum, unit, peers, post, weight, adjusted,
                   count(value) OVER (PARTITION BY unit) > 0 AS is_answered
            FROM unnest(sampled)
            WHERE peers IS NOT NULL
        ), per_post AS (
            SELECT post, domain, sum(value) AS total
            FROM unnest(scores)
            WHERE post IS NOT NULL
            GROUP BY post, domain
        ), of_post AS MATERIALIZED (
            SELECT stratum, unit, peers, post, domain,
                   total * adjusted / sum(adjusted) OVER alike AS explained,
                   total * weight / sum(weight) OVER alike AS restored
            FROM sites
            JOIN per_post USING (post)
            WINDOW alike AS (PARTITION BY post, domain)
        ), residual AS MATERIALIZED (
            SELECT site, stratum, unit, peers, post, domain, value FROM unnest(scores)
            UNION ALL
            SELECT NULL, stratum, unit, peers, post, domain, -explained FROM of_post
        ), counted AS (
            SELECT peers, sum(weight) AS area, sum(weight) FILTER (WHERE is_answered) AS answered_area,
                   count(DISTINCT unit)::float8 AS units,
                   (count(DISTINCT unit) FILTER (WHERE is_answered))::float8 AS answered
            FROM sites
            GROUP BY peers
        ), depleted AS MATERIALIZED (
            SELECT peers, area, answered_area, sqrt(answered / (answered - 1) * (units - 1) / units) AS stretch
            FROM counted
            WHERE answered > 1 AND answered < units
        ), per_stratum AS (
            SELECT peers, domain, sum(value) AS total
            FROM residual
            GROUP BY peers, domain
        ), parts AS (
            SELECT site, stratum, unit, post, domain, value * coalesce(stretch, 1) AS value
            FROM residual
            LEFT JOIN depleted USING (peers)
            UNION ALL
            SELECT NULL, stratum, unit, post, domain,
                   total * weight * (1 / area - is_answered::integer * stretch / answered_area)
            FROM sites
            JOIN depleted USING (peers)
            JOIN per_stratum USING (peers)
            UNION ALL
            SELECT NULL, stratum, unit, post, domain, restored FROM of_post
        )
        SELECT (site, stratum, unit, NULL, domain, value, post, NULL, NULL, NULL, NULL)::bis.sampled
        FROM parts);
END $$;

-- All the steps together: the sample that a request describes, with its weights, domains and values, and the note that
-- goes with every estimate from it.
CREATE OR REPLACE FUNCTION bis.read_sample(request bis.estimate_request, OUT sampled bis.sampled[], OUT note text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    sites bis.sampled[] := bis.sample_in_domains(request);
BEGIN
    SELECT m.sampled, nullif(concat_ws(' ', bis.estimate_note(request), v.note, m.note), '')
    INTO sampled, note
    FROM bis.site_values(request) v
    CROSS JOIN bis.made_up(bis.with_numbers(sites, v.numbers)) m;
END $$;
