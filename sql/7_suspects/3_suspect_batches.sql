-- The rules of `bis check` about many values at once. docs/rules/findings.md explains every rule.

-- The batches of a survey that may be off: the survey itself, and each part of it whose values are on average over
-- three times as high or as low as the rest at the same depths.
CREATE OR REPLACE FUNCTION bis.batches_to_try(survey integer)
RETURNS TABLE (property_id integer, kind text, batch text) LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH cell AS MATERIALIZED (
        SELECT property_id, bis.depth_class(top_cm, bottom_cm) AS class, v.revision, observed_on, lab_method,
               count(*)::float8 AS n, sum(ln(low)) AS total
        FROM bis.checked_value v
        JOIN bis.site s ON s.id = site_id
        WHERE s.survey_id = survey AND low = high AND low > 0
        GROUP BY 1, 2, 3, 4, 5
    ), part AS (
        SELECT property_id, class, kind, bis.batch_of(kind, revision, observed_on, lab_method) AS batch,
               sum(n) AS n, sum(total) AS total,
               sum(sum(n)) OVER alike - sum(n) AS rest_n, sum(sum(total)) OVER alike - sum(total) AS rest_total
        FROM cell
        CROSS JOIN unnest('{survey, load, year, date, method}'::text[]) kind
        GROUP BY 1, 2, 3, 4
        WINDOW alike AS (PARTITION BY property_id, class, kind)
    )
    SELECT property_id, kind, batch
    FROM part
    WHERE batch IS NOT NULL AND (kind = 'survey' OR rest_n > 0)
    GROUP BY property_id, kind, batch
    HAVING sum(n) >= 4 AND (kind = 'survey' OR abs(sum(total - n * rest_total / nullif(rest_n, 0)) / sum(n)) > ln(3));
END;

-- How a batch compares with the nearest values outside it, in a sentence, or NULL if it is not a power of ten off.
CREATE OR REPLACE FUNCTION bis.batch_fault(survey integer, kind text, batch text, members bis.checked_value[])
RETURNS text LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    property bis.property := (SELECT p FROM bis.property p WHERE id = (members[1]).property_id);
    size integer := cardinality(members);
    sites integer := (SELECT count(DISTINCT site_id) FROM unnest(members));
    comparison record;
    rest integer;
    is_odd boolean;
    rest_is_odd boolean;
BEGIN
    IF sites < 3 OR kind = 'survey' AND NOT EXISTS (SELECT FROM bis.survey v WHERE id <> survey) THEN
        RETURN NULL;
    END IF;
    WITH sample AS (
        SELECT tested, row_number() OVER () AS number
        FROM (SELECT m AS tested
              FROM unnest(members) m
              ORDER BY hashint8(site_id * 1000::bigint + coalesce(top_cm, 0)::bigint), observed_on, top_cm, low
              LIMIT 25) chosen
    ), around AS MATERIALIZED (
        SELECT tested, number, a.*
        FROM sample
        CROSS JOIN bis.values_around(tested, 3, 300 + CASE kind WHEN 'survey' THEN 0 ELSE sites END, false, kind) a
        WHERE a.high > 0
    ), pair AS (
        SELECT tested, min(metres) AS metres, percent_rank() OVER (ORDER BY min(metres)) <= 0.25 AS is_close,
               percentile_disc(0.5) WITHIN GROUP (ORDER BY low) AS low,
               percentile_disc(0.5) WITHIN GROUP (ORDER BY high) AS high
        FROM around
        GROUP BY number, tested
    ), ratio AS (
        SELECT *, CASE WHEN (tested).low = (tested).high AND low = high THEN log((tested).low) - log(low) END AS power
        FROM pair
    )
    SELECT count(power) AS pairs, percentile_cont(0.5) WITHIN GROUP (ORDER BY power) AS power,
           percentile_cont(0.5) WITHIN GROUP (ORDER BY power) FILTER (WHERE is_close) AS close_power,
           greatest(avg(((tested).low / 3 > high)::integer), avg(((tested).high < low / 3)::integer)) AS agreeing,
           avg(bis.is_other_material(tested, coalesce(bis.finite(low), high))::integer) AS explained,
           percentile_cont(0.5) WITHIN GROUP (ORDER BY (tested).low) FILTER (WHERE power IS NOT NULL) AS batch_median,
           percentile_cont(0.5) WITHIN GROUP (ORDER BY low) FILTER (WHERE power IS NOT NULL) AS median,
           percentile_cont(0.5) WITHIN GROUP (ORDER BY metres) AS metres,
           ARRAY(SELECT survey_id FROM around UNION SELECT survey) AS surveys,
           (SELECT CASE WHEN bool_and(((tested).revision, (tested).observed_on) > (revision, observed_on) IS TRUE)
                        THEN 2
                        WHEN bool_and(((tested).revision, (tested).observed_on) < (revision, observed_on) IS TRUE)
                        THEN 0.5
                        ELSE 1 END
            FROM around) AS blame
    INTO comparison
    FROM ratio;
    is_odd := (comparison.batch_median NOT BETWEEN property.usual_low AND property.usual_high) IS TRUE;
    rest_is_odd := (comparison.median NOT BETWEEN property.usual_low AND property.usual_high) IS TRUE;
    IF (comparison.pairs >= 4 AND comparison.agreeing >= 0.75 AND comparison.explained < 0.5
        AND abs(comparison.power) > log(5) AND abs(comparison.power - round(comparison.power)) < log(2)
        AND coalesce(abs(comparison.close_power) > log(4), true)
        AND (kind <> 'survey' OR comparison.metres <= 5000 OR abs(comparison.power) > 1.5 OR is_odd)
        AND (is_odd OR NOT rest_is_odd)) IS NOT TRUE THEN
        RETURN NULL;
    END IF;
    -- Of two sides that disagree, the fault is laid on the unusual one, or else on the smaller or later one.
    SELECT count(*) INTO rest
    FROM (SELECT
          FROM bis.checked_value v
          JOIN bis.site s ON s.id = site_id
          WHERE s.survey_id = ANY (comparison.surveys) AND property_id = property.id AND high > 0
            AND (s.survey_id <> survey
                 OR bis.batch_of(kind, v.revision, observed_on, lab_method) IS DISTINCT FROM batch)
          LIMIT 2 * size + 1) outside;
    IF is_odd = rest_is_odd
       AND (size > comparison.blame * rest OR comparison.blame < 1 AND size = comparison.blame * rest) THEN
        RETURN NULL;
    END IF;
    RETURN format('The %s values of %s %s are about %s times as %s as the nearest other values at the same depth: '
                  'typically %s against %s. One of the two may be in the wrong unit.',
                  size, property.name, batch, '1' || repeat('0', abs(round(comparison.power))::integer),
                  CASE WHEN comparison.power > 0 THEN 'high' ELSE 'low' END,
                  bis.amount_in_words(comparison.batch_median, comparison.batch_median, property.unit),
                  bis.brief(comparison.median));
END $$;

-- The visits whose values are in a batch that is a power of ten off.
CREATE OR REPLACE FUNCTION bis.batches_in_other_units(survey integer) RETURNS SETOF bis.finding
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    tried record;
BEGIN
    FOR tried IN
        SELECT property_id, array_agg(DISTINCT kind) AS kinds, array_agg(batch) AS batches
        FROM bis.batches_to_try(survey)
        WHERE kind <> 'survey' OR EXISTS (SELECT
                                          FROM bis.site s
                                          JOIN bis.observation o ON o.site_id = s.id
                                          WHERE s.survey_id <> survey AND o.property_id = batches_to_try.property_id)
        GROUP BY property_id
    LOOP
        RETURN QUERY
        WITH judged AS MATERIALIZED (
            SELECT kind, array_agg(v) AS members, bis.batch_fault(survey, kind, batch, array_agg(v)) AS message
            FROM bis.checked_value v
            JOIN bis.site s ON s.id = site_id
            CROSS JOIN unnest(tried.kinds) kind
            CROSS JOIN LATERAL (SELECT bis.batch_of(kind, v.revision, observed_on, lab_method) AS batch) named
            WHERE s.survey_id = survey AND property_id = tried.property_id AND high > 0 AND batch = ANY (tried.batches)
            GROUP BY kind, batch
        ), member AS (  -- a value in several such batches is reported with the largest
            SELECT DISTINCT ON (m) m.*, message
            FROM judged
            CROSS JOIN unnest(members) m
            WHERE message IS NOT NULL
            ORDER BY m, cardinality(members) DESC, array_position('{survey, method, load, date, year}', kind)
        )
        SELECT site_id, tried.property_id, observed_on, NULL::float8, NULL::float8,
               string_agg((top_cm, bottom_cm, low, high)::text, '' ORDER BY top_cm, bottom_cm, low, high), min(message)
        FROM member
        GROUP BY site_id, observed_on;
    END LOOP;
END $$;

-- A campaign or lab batch that stands apart is one finding, at its first site. The same sites' results tell better than
-- the nearest values which side is wrong, so where they show a gross shift, the nearest values are not asked.
CREATE OR REPLACE FUNCTION bis.suspect_batch(survey integer) RETURNS SETOF bis.finding
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY
    WITH shifted AS MATERIALIZED (
        SELECT * FROM bis.shifted_batches(survey)
    )
    SELECT min(r.site_id), s.property_id, min(r.observed_on), NULL::float8, NULL::float8,
           md5(string_agg((r.site_id, r.observed_on, r.top_cm, r.bottom_cm, r.value, r.lower, r.upper)::text, ''
                          ORDER BY r.site_id, r.observed_on, r.top_cm, r.bottom_cm, r.value, r.lower, r.upper)),
           s.message
    FROM shifted s
    CROSS JOIN unnest(results) r
    GROUP BY s.property_id, s.message
    UNION ALL
    SELECT *
    FROM bis.batches_in_other_units(survey)
    WHERE (site_id, property_id) NOT IN (SELECT unnest(sites), property_id FROM shifted WHERE is_gross
                                         UNION
                                         SELECT r.site_id, r.property_id
                                         FROM shifted, unnest(results) r
                                         WHERE is_gross);
END $$;

CREATE OR REPLACE FUNCTION bis.suspect_probe(survey integer) RETURNS SETOF bis.finding
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    property record;
BEGIN
    FOR property IN
        SELECT id, name, unit
        FROM bis.property
        WHERE unit IN ('mm', 'cm', 'm') AND (whole_profile OR NOT built_in)
    LOOP
        RETURN QUERY
        WITH tally AS (
            SELECT bis.batch_of(kind, v.revision, observed_on, lab_method) AS batch, low AS depth,
                   count(DISTINCT site_id) FILTER (WHERE low = high) AS n, count(DISTINCT site_id) AS reaching,
                   array_agg(v) FILTER (WHERE low = high) AS members
            FROM bis.checked_value v
            JOIN bis.site s ON s.id = site_id
            CROSS JOIN unnest('{survey, load, date, method}'::text[]) kind
            WHERE s.survey_id = survey AND property_id = property.id AND low > 0
            GROUP BY 1, 2
        ), compared AS (
            SELECT *, sum(n) OVER whole AS total, count(*) OVER (deeper ROWS UNBOUNDED PRECEDING) - 1 AS shallower,
                   sum(reaching) OVER whole - sum(reaching) OVER deeper AS beyond,
                   array_agg(depth) FILTER (WHERE n > 1) OVER whole AS depths,
                   array_agg(n) FILTER (WHERE n > 1) OVER whole AS counts
            FROM tally
            WHERE batch IS NOT NULL
            WINDOW whole AS (PARTITION BY batch), deeper AS (whole ORDER BY depth)
        ), pile AS (
            SELECT *
            FROM compared
            CROSS JOIN LATERAL (
                SELECT coalesce(max(times) FILTER (WHERE other >= 0.75 * depth), 1) AS close_rival,
                       coalesce(max(times), 1) AS rival
                FROM unnest(depths, counts) AS o (other, times)
                WHERE other <> depth AND other >= depth / 2
            ) rivals
            WHERE n >= 5 AND shallower >= 4
              AND (beyond <= n / 10 AND n >= close_rival + 2 * sqrt(n + close_rival)
                   OR beyond <= n / 4 AND n >= 2 * close_rival + 3
                   OR n >= 0.1 * total AND n >= 4 * rival + 6)
        )
        SELECT DISTINCT ON (m.site_id, m.observed_on, depth)
               m.site_id, property.id, m.observed_on, NULL::float8, NULL::float8, depth::text,
               format('At %s of the %s sites with a %s above zero %s, it is exactly %s, and at %s it is more. If the '
                      'probe ended there, these values should be >%s.', n, total, property.name, batch,
                      bis.amount_in_words(depth, depth, property.unit), coalesce(nullif(beyond, 0)::text, 'none'),
                      bis.brief(depth))
        FROM pile
        CROSS JOIN unnest(members) m
        ORDER BY m.site_id, m.observed_on, depth, n DESC, total DESC, batch = 'in this survey' DESC, batch;
    END LOOP;
END $$;
