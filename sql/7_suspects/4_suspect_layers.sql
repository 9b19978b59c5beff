-- The rules of `bis check` that compare the properties of one layer. docs/rules/findings.md explains every rule.

-- The layers that have at least two of up to three properties. `low` and `high` hold their bounds in the order of
-- `names`, with NULL for a missing one. A layer with replicates has a row for each of its values, in which the other
-- properties span all their replicates, so that a value is suspect only if it suits none of them.
CREATE OR REPLACE FUNCTION bis.layer_spans(survey integer, names text[])
RETURNS TABLE (site_id integer, observed_on date, top_cm float8, bottom_cm float8, low float8[], high float8[])
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
#variable_conflict use_column
DECLARE
    ids integer[] := ARRAY(SELECT bis.property_id(name) FROM unnest(names) name);
BEGIN
    RETURN QUERY
    WITH layer AS (
        SELECT site_id, observed_on, top_cm, bottom_cm, count(*) AS n,
               ARRAY[min(low) FILTER (WHERE property_id = ids[1]), min(low) FILTER (WHERE property_id = ids[2]),
                     min(low) FILTER (WHERE property_id = ids[3])] AS low,
               ARRAY[max(high) FILTER (WHERE property_id = ids[1]), max(high) FILTER (WHERE property_id = ids[2]),
                     max(high) FILTER (WHERE property_id = ids[3])] AS high
        FROM bis.checked_value
        JOIN bis.site s ON s.id = site_id
        WHERE s.survey_id = survey AND property_id = ANY (ids)
        GROUP BY site_id, observed_on, top_cm, bottom_cm
        HAVING min(property_id) < max(property_id)
    )
    SELECT site_id, observed_on, top_cm, bottom_cm, tried.low, tried.high
    FROM layer l
    CROSS JOIN LATERAL (
        SELECT l.low, l.high
        WHERE n = num_nonnulls(l.low[1], l.low[2], l.low[3])
        UNION
        SELECT l.low[:i - 1] || v.low || l.low[i + 1:], l.high[:i - 1] || v.high || l.high[i + 1:]
        FROM bis.checked_value v
        CROSS JOIN array_position(ids, v.property_id) i
        WHERE n > num_nonnulls(l.low[1], l.low[2], l.low[3]) AND v.site_id = l.site_id AND i IS NOT NULL
          AND (v.observed_on, v.top_cm, v.bottom_cm) IS NOT DISTINCT FROM (l.observed_on, l.top_cm, l.bottom_cm)
    ) tried;
END $$;

CREATE OR REPLACE FUNCTION bis.suspect_texture(survey integer) RETURNS SETOF bis.finding LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT DISTINCT ON (site_id, observed_on, top_cm, bottom_cm)
           site_id, bis.property_id(CASE WHEN low[1] IS NULL THEN 'silt' ELSE 'clay' END), observed_on, top_cm,
           bottom_cm, (low, high)::text,
           format('The texture%s (%s) adds up to %s %%, not to 100 %%.', bis.depth_in_words(top_cm, bottom_cm),
                  concat_ws(', ', 'clay ' || bis.amount_in_words(low[1], high[1], '%'),
                                  'silt ' || bis.amount_in_words(low[2], high[2], '%'),
                                  'sand ' || bis.amount_in_words(low[3], high[3], '%')),
                  CASE WHEN least_sum = most_sum THEN bis.brief(least_sum)
                       WHEN least_sum > 100 THEN 'at least ' || bis.brief(least_sum)
                       ELSE 'at most ' || bis.brief(most_sum) END)
    FROM bis.layer_spans(survey, '{clay, silt, sand}')
    CROSS JOIN LATERAL (SELECT greatest(low[1], 0) + greatest(low[2], 0) + greatest(low[3], 0) AS least_sum,
                               high[1] + high[2] + high[3] AS most_sum) sums
    WHERE least_sum > 105 OR most_sum < 95
    ORDER BY site_id, observed_on, top_cm, bottom_cm, most_sum - least_sum, low, high;
END;

CREATE OR REPLACE FUNCTION bis.suspect_carbon(survey integer) RETURNS SETOF bis.finding LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT DISTINCT ON (site_id, observed_on, top_cm, bottom_cm)
           site_id, bis.property_id('organic_carbon'), observed_on, top_cm, bottom_cm, (low, high)::text,
           format('The organic carbon%s is %s, which is more than the %s of organic matter that it is part of.',
                  bis.depth_in_words(top_cm, bottom_cm), bis.amount_in_words(low[1], high[1], 'g/kg'),
                  bis.amount_in_words(low[2], high[2], 'g/kg'))
    FROM bis.layer_spans(survey, '{organic_carbon, organic_matter}')
    WHERE low[1] > high[2]
    ORDER BY site_id, observed_on, top_cm, bottom_cm, low[1] DESC, high[2], low, high;
END;

-- The bulk density of a mixture of organic matter (g/kg) and mineral soil, if each keeps its own bulk density.
CREATE OR REPLACE FUNCTION bis.mixed_density(matter float8, organic float8, mineral float8) RETURNS float8
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN 1 / (1 / mineral + least(greatest(matter, 0), 1000) / 1000 * (1 / organic - 1 / mineral));

CREATE OR REPLACE FUNCTION bis.suspect_density(survey integer) RETURNS SETOF bis.finding LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT DISTINCT ON (site_id, observed_on, top_cm, bottom_cm)
           site_id, bis.property_id('bulk_density'), observed_on, top_cm, bottom_cm,
           (low[1], high[1], i, low[i], high[i])::text,
           format('The bulk density%s is %s, but soil with %s of organic %s is seldom %s g/cm3.',
                  bis.depth_in_words(top_cm, bottom_cm), bis.amount_in_words(low[1], high[1], 'g/cm3'),
                  bis.amount_in_words(low[i], high[i], 'g/kg'), CASE i WHEN 2 THEN 'carbon' ELSE 'matter' END,
                  CASE WHEN low[1] > densest THEN 'denser than ' || bis.brief(densest)
                       ELSE 'lighter than ' || bis.brief(lightest) END)
    FROM bis.layer_spans(survey, '{bulk_density, organic_carbon, organic_matter}')
    CROSS JOIN LATERAL (SELECT CASE WHEN low[2] IS NULL THEN 3 ELSE 2 END AS i,
                               CASE WHEN low[2] IS NULL THEN 1 ELSE 1.724 END::float8 AS to_matter) chosen
    CROSS JOIN LATERAL (SELECT ceil(100 * bis.mixed_density(low[i] * to_matter, 0.55, 2.2)) / 100 AS densest,
                               floor(100 * bis.mixed_density(high[i] * to_matter, 0.03, 0.8)) / 100 AS lightest) limits
    WHERE low[1] > densest OR high[1] < lightest
    ORDER BY site_id, observed_on, top_cm, bottom_cm, high[1] - low[1] + high[i] - low[i], low, high;
END;
