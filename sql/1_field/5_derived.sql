-- Derived properties, such as the phosphate saturation, for bis.read_values. Each is a sum over a profile's layers,
-- or a ratio of two such sums. The column bis.property.derivation defines it by these keys:
--   sum         the properties that are added up, each with a positive factor. None of them can be negative.
--   per         likewise for the sum by which that is divided, if it is a ratio.
--   weight      the property by which, with its thickness, each layer is multiplied: a density.
--   dated_by    the property whose visits give a value. For each depth the others come from the nearest date.
--   down_to     without a depth range, the sums run from the surface to the depth that this property gives,
--   at_most_cm  or to this depth if that is less.

-- The properties that a derivation uses, or NULL if there is none.
CREATE OR REPLACE FUNCTION bis.sources_of(derivation jsonb) RETURNS text[] LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN ARRAY(SELECT jsonb_object_keys(derivation->'sum' || coalesce(derivation->'per', '{}')))
       || ARRAY[derivation->>'weight', derivation->>'down_to'];

-- How far apart two visits are. An undated visit is near only to another undated one.
CREATE OR REPLACE FUNCTION bis.days_apart(one date, other date) RETURNS integer LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN one IS NOT DISTINCT FROM other THEN 0 ELSE coalesce(abs(one - other), 1000000) END;

-- The layers of a derivation's sources between two depths, and for each visit one row without depths for `down_to`.
-- Lab methods select among the properties that are added up. A weight's open interval ends at that property's bound.
CREATE OR REPLACE FUNCTION bis.source_layers(
    derivation jsonb, from_cm float8, to_cm float8, lab_methods text[], as_of integer, sites integer[]
) RETURNS TABLE (source text, site_id integer, observed_on date, date_precision text, top_cm float8, bottom_cm float8,
                 low float8, high float8, sd float8)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan SET jit = off
SET enable_nestloop = on AS $$
DECLARE
    sources text[] := bis.sources_of(derivation);
    p bis.property;
    is_weight boolean;
BEGIN
    FOR p IN SELECT * FROM bis.property_at(as_of) WHERE name = ANY (sources) LOOP
        is_weight := p.name = derivation->>'weight';
        IF p.name = derivation->>'down_to' THEN
            RETURN QUERY
            SELECT p.name, k.site_id, k.observed_on, min(k.date_precision), NULL::float8, NULL::float8,
                   avg(k.low::numeric)::float8, avg(k.high::numeric)::float8, NULL::float8
            FROM bis.knowledge(p.id, p.name, as_of, sites) k
            GROUP BY k.site_id, k.observed_on;
        ELSE
            RETURN QUERY
            SELECT p.name, s.site_id, s.observed_on, s.date_precision, s.top_cm, s.bottom_cm, s.low,
                   CASE WHEN is_weight THEN least(s.high, p.maximum) ELSE s.high END, s.sd
            FROM bis.slices(p.id, from_cm, to_cm, CASE WHEN NOT is_weight THEN lab_methods END,
                            greatest(p.minimum, 0), as_of, sites) s;
        END IF;
    END LOOP;
END $$;

-- The least (side -1) or the greatest (side 1) ratio of the weighted sums of `above` and `below`, when each layer's
-- weight may lie anywhere from `light` to `heavy`. Dinkelbach's iteration finds it in at most one step for each layer.
CREATE OR REPLACE FUNCTION bis.extreme_ratio(
    above float8[], below float8[], light float8[], heavy float8[], side integer
) RETURNS float8
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    ratio float8;
    weight float8;
    upper_sum float8;
    lower_sum float8;
BEGIN
    FOR step IN 0 .. CASE WHEN light = heavy THEN 0 ELSE cardinality(above) + 1 END LOOP
        upper_sum := 0;
        lower_sum := 0;
        FOR i IN 1 .. cardinality(above) LOOP
            weight := CASE WHEN side * (above[i] - ratio * below[i]) > 0 THEN heavy[i] ELSE light[i] END;
            upper_sum := upper_sum + weight * above[i];
            lower_sum := lower_sum + weight * below[i];
        END LOOP;
        IF lower_sum = 0 OR upper_sum = 'Infinity' THEN RETURN 'Infinity'; END IF;
        IF lower_sum = 'Infinity' THEN RETURN 0; END IF;
        ratio := upper_sum / lower_sum;
    END LOOP;
    RETURN ratio;
END $$;

-- A derived property at each site and date. `low` and `high` are the least and the greatest value that its sources'
-- censored values allow, and `sd` follows to first order from their independent errors. A ratio may cover only a
-- part of a given depth range, like any mean. Any other gap is a `fault`, which says why the row has no value.
-- The planner cannot know how many layers there are, so it is kept from joining them in nested loops.
CREATE OR REPLACE FUNCTION bis.derived_values(
    derivation jsonb, from_cm float8, to_cm float8, lab_methods text[], as_of integer, sites integer[]
) RETURNS TABLE (site_id integer, observed_on date, date_precision text, low float8, high float8, sd float8,
                 coverage float8, fault text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan SET jit = off
SET enable_nestloop = off AS $$
#variable_conflict use_column
DECLARE
    is_ratio boolean := derivation ? 'per';
    weight_name text := derivation->>'weight';
    added text[] := array_remove(array_remove(bis.sources_of(derivation), weight_name), derivation->>'down_to');
    start_cm float8 := coalesce(from_cm, 0);
    end_cm float8 := coalesce(to_cm, (derivation->>'at_most_cm')::float8);
BEGIN
    RETURN QUERY
    WITH layer AS MATERIALIZED (
        SELECT *, source = weight_name AS is_weight,
               (derivation->'sum'->>source)::float8 AS in_sum, (derivation->'per'->>source)::float8 AS in_per
        FROM bis.source_layers(derivation, start_cm, end_cm, lab_methods, as_of, sites)
    ), dated AS (
        SELECT row_number() OVER () AS visit, site_id, observed_on, min(date_precision) AS date_precision
        FROM layer
        WHERE source = derivation->>'dated_by'
        GROUP BY site_id, observed_on
    ), reach AS MATERIALIZED (  -- the sums end between `shallow` and `deep`, which differ if `down_to` is an interval
        SELECT DISTINCT ON (visit) d.*, from_cm IS NOT NULL OR l.site_id IS NOT NULL AS has_end,
               least(greatest(coalesce(to_cm, l.low), start_cm), end_cm) AS shallow,
               least(greatest(coalesce(to_cm, l.high), start_cm), end_cm) AS deep
        FROM dated d
        LEFT JOIN layer l ON l.site_id = d.site_id AND l.source = derivation->>'down_to'
        ORDER BY visit, bis.days_apart(d.observed_on, l.observed_on), l.observed_on
    ), edge AS (
        SELECT DISTINCT visit, site_id, r.observed_on, shallow, deep,
               unnest(ARRAY[start_cm, shallow, deep, l.top_cm, l.bottom_cm]) AS depth
        FROM reach r
        JOIN layer l USING (site_id)
    ), cut AS MATERIALIZED (  -- within a cut, no source changes
        SELECT visit, site_id, observed_on, shallow, depth AS top,
               lead(depth) OVER (PARTITION BY visit ORDER BY depth) AS bottom
        FROM edge
        WHERE depth BETWEEN start_cm AND deep
    ), reading AS MATERIALIZED (
        SELECT DISTINCT ON (visit, top, source) visit, top, bottom, l.*
        FROM cut c
        JOIN layer l ON l.site_id = c.site_id AND l.top_cm <= c.top AND l.bottom_cm >= c.bottom
        ORDER BY visit, top, source, bis.days_apart(c.observed_on, l.observed_on), l.observed_on
    ), analysed AS (
        SELECT visit, top, bottom,
               sum(in_sum * low ORDER BY source) AS above_low, sum(in_sum * high ORDER BY source) AS above_high,
               sum(in_per * low ORDER BY source) AS below_low, sum(in_per * high ORDER BY source) AS below_high,
               min(low) FILTER (WHERE is_weight) AS light, min(high) FILTER (WHERE is_weight) AS heavy
        FROM reading
        GROUP BY visit, top, bottom
        HAVING count(*) FILTER (WHERE NOT is_weight) = cardinality(added)
    ), compared AS (  -- in a ratio over one uniform layer the weight cancels, and need not be known
        SELECT *, is_ratio AND min(ARRAY[above_low, above_high, below_low, below_high]) OVER per_visit
                             = max(ARRAY[above_low, above_high, below_low, below_high]) OVER per_visit AS is_uniform
        FROM analysed
        WINDOW per_visit AS (PARTITION BY visit)
    ), cell AS MATERIALIZED (
        SELECT visit, top, bottom, above_low, above_high, below_low, below_high,
               (bottom - top) * coalesce(light, 1) AS light, (bottom - top) * coalesce(heavy, 1) AS heavy
        FROM compared
        WHERE light IS NOT NULL OR is_uniform
    ), down_to_cut AS (  -- within a cut the result only rises or only falls, so its extremes lie at the cuts' bottoms
        SELECT visit, sum(cell.bottom - cell.top ORDER BY cell.top) AS thickness,
               CASE WHEN is_ratio
                    THEN bis.extreme_ratio(array_agg(above_low ORDER BY cell.top),
                                           array_agg(below_high ORDER BY cell.top),
                                           array_agg(light ORDER BY cell.top), array_agg(heavy ORDER BY cell.top), -1)
                    ELSE sum(light * above_low ORDER BY cell.top) END AS low,
               CASE WHEN is_ratio
                    THEN bis.extreme_ratio(array_agg(above_high ORDER BY cell.top),
                                           array_agg(below_low ORDER BY cell.top),
                                           array_agg(light ORDER BY cell.top), array_agg(heavy ORDER BY cell.top), 1)
                    ELSE sum(heavy * above_high ORDER BY cell.top) END AS high
        FROM cut
        JOIN cell USING (visit)
        WHERE cut.bottom >= shallow AND cell.bottom <= cut.bottom
        GROUP BY visit, cut.bottom
    ), middle AS (  -- errors are propagated at the middle of the intervals, and not at all past an open one
        SELECT visit, top, (light + heavy) / 2 AS weight, bis.finite((above_low + above_high) / 2) AS above,
               bis.finite((below_low + below_high) / 2) AS below
        FROM cell
    ), total AS (
        SELECT visit, CASE WHEN is_ratio THEN nullif(sum(weight * below ORDER BY top), 0) ELSE 1 END AS divisor,
               sum(weight * above ORDER BY top) / nullif(sum(weight * below ORDER BY top), 0) AS ratio
        FROM middle
        GROUP BY visit
    ), effect AS (  -- one measurement may span several cuts, which then share its error
        SELECT visit,
               sum(sd / divisor * CASE WHEN is_weight THEN (bottom - top) * (above - coalesce(ratio * below, 0))
                                       ELSE weight * (coalesce(in_sum, 0) - coalesce(ratio * in_per, 0)) END
                   ORDER BY top) AS error
        FROM reading
        JOIN middle USING (visit, top)
        JOIN total USING (visit)
        WHERE sd IS NOT NULL
        GROUP BY visit, source, observed_on, top_cm
    ), bounded AS (
        SELECT visit, round(min(low)::numeric, 9)::float8 AS low, round(max(high)::numeric, 9)::float8 AS high,
               max(thickness) AS thickness
        FROM down_to_cut
        GROUP BY visit
    ), derived_value AS (  -- a sum over no depth at all is 0
        SELECT site_id, observed_on, date_precision, has_end, deep, errors.sd,
               CASE WHEN shallow = start_cm AND NOT is_ratio THEN 0 ELSE low END AS low, coalesce(high, 0) AS high,
               round((coalesce(thickness, 0) / nullif(deep - start_cm, 0))::numeric, 6)::float8 AS coverage
        FROM reach
        LEFT JOIN bounded USING (visit)
        LEFT JOIN (SELECT visit, sqrt(sum(error ^ 2 ORDER BY error)) AS sd FROM effect GROUP BY visit) errors
            USING (visit)
    )
    SELECT site_id, observed_on, date_precision, CASE WHEN low = 0 AND high > 0 THEN '-Infinity' ELSE low END, high,
           CASE WHEN high < 'Infinity' THEN sd END, CASE WHEN from_cm IS NOT NULL THEN coverage END,
           CASE WHEN NOT has_end THEN format('no %s, and no depth range was given', derivation->>'down_to')
                WHEN deep = start_cm AND is_ratio THEN format('%s is not below the surface', derivation->>'down_to')
                WHEN coverage = 0 OR (coverage < 1 AND (from_cm IS NULL OR NOT is_ratio))
                THEN format('%s or %s is missing at some of the depths', array_to_string(added, ', '), weight_name)
                WHEN low = 'Infinity' THEN 'the sum to divide by is zero' END
    FROM derived_value;
END $$;
