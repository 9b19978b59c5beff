-- The mean of a property over a range of depths, from layers that may overlap, leave gaps or be cut by the range.
-- The arguments and the bounds `low` and `high` are as in 3_values.sql.

-- The mean between two depths of the equal-area quadratic spline of Bishop, McBratney and Laslett (1999), with gaps as
-- in Malone et al. (2009). The depth range is cut to the span of the layers, which must be in order and not overlap.
CREATE OR REPLACE FUNCTION bis.spline_mean(
    tops float8[], bottoms float8[], means float8[], from_cm float8, to_cm float8, lambda float8 DEFAULT 0.1
) RETURNS float8
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE STRICT AS $$
DECLARE
    n integer := cardinality(means);
    penalty float8 := 6 * n * lambda;
    slope float8[] := array_fill(0::float8, ARRAY[n + 1], ARRAY[0]);  -- at each layer's bottom; 0 at both ends
    ratio float8[] := slope;
    pivot float8;
    link float8;
    thick float8;
    level float8;  -- at depth d below the top of layer i, the spline is level + slope[i - 1] * d + bend * d ^ 2
    bend float8;
    a float8;  -- the spline is integrated from d = a to d = b
    b float8;
    total float8 := 0;
BEGIN
    from_cm := greatest(from_cm, tops[1]);
    to_cm := least(to_cm, bottoms[n]);
    IF from_cm >= to_cm THEN RETURN NULL; END IF;
    FOR i IN 1 .. n - 1 LOOP  -- the slopes solve a tridiagonal system
        link := bottoms[i] - tops[i] - penalty;
        pivot := 2 * (bottoms[i] - tops[i] + bottoms[i + 1] - tops[i + 1] + penalty) + 6 * (tops[i + 1] - bottoms[i])
                 - link * ratio[i - 1];
        ratio[i] := (bottoms[i + 1] - tops[i + 1] - penalty) / pivot;
        slope[i] := (6 * (means[i + 1] - means[i]) - link * slope[i - 1]) / pivot;
    END LOOP;
    FOR i IN REVERSE n - 2 .. 1 LOOP
        slope[i] := slope[i] - ratio[i] * slope[i + 1];
    END LOOP;
    FOR i IN 1 .. n LOOP
        thick := bottoms[i] - tops[i];
        bend := (slope[i] - slope[i - 1]) / (2 * thick);
        level := means[i] + n * lambda * (slope[i] - slope[i - 1]) - slope[i - 1] * thick / 2 - bend * thick ^ 2 / 3;
        a := greatest(from_cm, tops[i]) - tops[i];
        b := least(to_cm, bottoms[i]) - tops[i];
        IF a < b THEN
            total := total + level * (b - a) + slope[i - 1] * (b ^ 2 - a ^ 2) / 2 + bend * (b ^ 3 - a ^ 3) / 3;
        END IF;
        a := greatest(from_cm, bottoms[i]) - bottoms[i];  -- across the gap below, the spline is a straight line
        b := least(to_cm, coalesce(tops[i + 1], bottoms[i])) - bottoms[i];
        IF a < b THEN
            total := total + (level + slope[i - 1] * thick + bend * thick ^ 2) * (b - a)
                     + slope[i] * (b ^ 2 - a ^ 2) / 2;
        END IF;
    END LOOP;
    RETURN total / (to_cm - from_cm);
END $$;

-- The depth from which layers enter the spline for a range. Litter is another material than the soil beneath it, so it
-- enters only if the range reaches into it.
CREATE OR REPLACE FUNCTION bis.spline_top(from_cm float8) RETURNS float8 LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN from_cm < 0 THEN '-Infinity'::float8 ELSE 0 END;

-- The layers of one property at each site and date, cut so that they do not overlap. Where several measurements cover
-- the same depth, they are averaged there.
CREATE OR REPLACE FUNCTION bis.slices(
    property integer, from_cm float8, to_cm float8, lab_methods text[], least_value float8,
    as_of integer, sites integer[]
) RETURNS TABLE (site_id integer, observed_on date, date_precision text, top_cm float8, bottom_cm float8,
                 low float8, high float8, sd float8, is_below boolean)
LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    WITH ordered AS MATERIALIZED (
        SELECT site_id, coalesce(observed_on, 'infinity') AS visit, date_precision, top_cm, bottom_cm, sd,
               coalesce(value, lower, least_value, '-Infinity') AS low, coalesce(value, upper, 'Infinity') AS high,
               kind = 'below' AS is_below, lag(bottom_cm) OVER down AS previous_bottom
        FROM bis.observation_at(as_of)
        WHERE property_id = property
          AND top_cm < to_cm AND bottom_cm > from_cm AND bottom_cm > top_cm
          AND (lab_methods IS NULL OR lab_method = ANY (lab_methods))
          AND bis.is_among(site_id, sites)
        WINDOW down AS (PARTITION BY site_id, coalesce(observed_on, 'infinity') ORDER BY top_cm)
    ), overlap AS (  -- most surveys have none, and are spared the rest
        SELECT FROM ordered WHERE top_cm < previous_bottom LIMIT 1
    ), layer AS MATERIALIZED (
        SELECT *, bool_or(top_cm < previous_bottom) OVER (PARTITION BY site_id, visit) AS has_overlap
        FROM ordered
        WHERE EXISTS (TABLE overlap)
    ), edge AS (
        SELECT DISTINCT site_id, visit, unnest(ARRAY[top_cm, bottom_cm]) AS depth
        FROM layer
        WHERE has_overlap
    ), cut AS (
        SELECT site_id, visit, depth AS top_cm,
               lead(depth) OVER (PARTITION BY site_id, visit ORDER BY depth) AS bottom_cm
        FROM edge
    )
    SELECT site_id, nullif(visit, 'infinity'), date_precision, top_cm, bottom_cm, low, high, sd, is_below
    FROM ordered
    WHERE NOT EXISTS (TABLE overlap)
    UNION ALL
    SELECT site_id, nullif(visit, 'infinity'), date_precision, top_cm, bottom_cm, low, high, sd, is_below
    FROM layer
    WHERE has_overlap IS NOT TRUE
    UNION ALL
    SELECT site_id, nullif(visit, 'infinity'), min(date_precision), cut.top_cm, cut.bottom_cm,
           avg(low::numeric), avg(high::numeric), sqrt(sum((sd * sd)::numeric)) / count(*), bool_and(is_below)
    FROM cut
    JOIN layer USING (site_id, visit)
    WHERE layer.top_cm <= cut.top_cm AND layer.bottom_cm >= cut.bottom_cm
    GROUP BY site_id, visit, cut.top_cm, cut.bottom_cm;
END;

-- Whether two layers are of different materials, as peat and the sand beneath it are: one holds eight times the other.
CREATE OR REPLACE FUNCTION bis.is_abrupt(one float8, other float8) RETURNS boolean LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN least(one, other) >= 0 AND greatest(one, other) > 8 * least(one, other);

-- How a property changes per cm within a layer, from its gradients toward the layers above and below, either of which
-- may be unknown. The harmonic mean follows the gentler of the two, and a peak or a dip is flat (van Leer 1974).
-- Profiles level off with depth, so the last layer gets half of the gradient above it.
CREATE OR REPLACE FUNCTION bis.slope_within(upward float8, downward float8, steepest float8) RETURNS float8
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN greatest(-steepest, least(steepest,
    CASE WHEN upward IS NULL OR downward IS NULL THEN coalesce(upward / 2, downward, 0)
         WHEN upward * downward > 0 THEN 2 * upward * downward / (upward + downward)
         ELSE 0 END));

-- The mean of a property between two depths, for each site and date. `origin` says how it was found:
--   'depth mean'       the layers are weighted by their thickness, which is all that the `method` 'mean' does;
--   'sloped layers'    a layer that the range cuts slopes as its neighbours show, and keeps its mean;
--   'spline'           for the method 'spline', or to bridge a gap, unless it overshoots a bound or an abrupt boundary;
--   'one thick layer'  the range is half or less of the profile's only layer, which says nothing of that part.
-- `sd` has the layers' measurement errors, which are assumed to be independent, and the error of cutting them.
-- Sums run in depth order, so that their last digit does not depend on the order of the rows.
CREATE OR REPLACE FUNCTION bis.over_depth(
    property integer, from_cm float8, to_cm float8, method text, lab_methods text[],
    least_value float8, most_value float8, as_of integer, sites integer[]
) RETURNS TABLE (site_id integer, observed_on date, date_precision text, low float8, high float8, sd float8,
                 coverage float8, origin text)
LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    WITH layers AS (  -- `thick` is the part that lies in the range, and NULL for a layer outside it
        SELECT *, nullif(greatest(least(bottom_cm, to_cm) - greatest(top_cm, from_cm), 0), 0) AS thick,
               bottom_cm - top_cm AS whole, (top_cm + bottom_cm) / 2 AS middle,
               (greatest(top_cm, from_cm) - top_cm + least(bottom_cm, to_cm) - bottom_cm) / 2 AS off_middle,
               CASE WHEN method <> 'mean' AND low = high THEN low END AS exact
        FROM bis.slices(property,
                        CASE WHEN method = 'mean' THEN from_cm ELSE bis.spline_top(from_cm) END,
                        CASE WHEN method = 'mean' THEN to_cm ELSE 'Infinity' END,
                        lab_methods, least_value, as_of, sites)
    ), beside AS (
        SELECT *, lag(exact) OVER down AS above, lag(middle) OVER down AS middle_above,
               lead(exact) OVER down AS below, lead(middle) OVER down AS middle_below,
               bottom_cm < to_cm AND lead(top_cm) OVER down > greatest(bottom_cm, from_cm) AS has_gap_below
        FROM layers
        WINDOW down AS (PARTITION BY site_id, observed_on ORDER BY top_cm)
        ORDER BY site_id, observed_on, top_cm  -- once for all the sums, which would each sort every profile again
    ), graded AS (
        SELECT *, CASE WHEN thick < whole AND NOT bis.is_abrupt(exact, above)
                       THEN (exact - above) / (middle - middle_above) END AS upward,
               CASE WHEN thick < whole AND NOT bis.is_abrupt(exact, below)
                    THEN (below - exact) / (middle_below - middle) END AS downward,
               -- Neither end of a layer goes more than halfway to a bound of the property.
               coalesce(least(exact - least_value, most_value - exact) / whole, 'Infinity') AS steepest
        FROM beside
    ), summed AS (
        SELECT site_id, observed_on, min(date_precision) AS date_precision,
               CASE WHEN count(thick) = 1 THEN min(low) FILTER (WHERE thick > 0)
                    ELSE sum(thick * low) / sum(thick) END AS low,
               CASE WHEN count(thick) = 1 THEN min(high) FILTER (WHERE thick > 0)
                    ELSE sum(thick * high) / sum(thick) END AS high,
               sum((thick * sd) ^ 2) / sum(thick) ^ 2 AS measuring_variance,
               coalesce(sum(thick * off_middle * bis.slope_within(upward, downward, steepest))
                            FILTER (WHERE thick < whole) / sum(thick), 0) AS by_slopes,
               -- The error grows with the gradient and with what is cut off. docs/calibration.md has its coverage.
               sum(thick * (abs(off_middle) + (whole - thick) / 4)
                   * coalesce(abs(upward - downward) / 2 + abs(upward + downward) / 12, abs(upward), abs(downward)) / 5)
                   / sum(thick) AS cutting_sd,
               CASE WHEN sum(thick) = to_cm - from_cm THEN 1
                    ELSE round((coalesce(sum(thick), 0) / (to_cm - from_cm))::numeric, 6)::float8 END AS coverage,
               bool_and(is_below) FILTER (WHERE thick > 0) AS is_below,
               bool_or(bis.is_abrupt(exact, below) AND exact + below IS NOT NULL) AS has_abrupt_boundary,
               method <> 'mean' AND count(*) = 1 AND 2 * min(thick) <= min(whole) AS is_too_thick,
               CASE WHEN count(*) > 1 AND bool_and(exact IS NOT NULL) AND (method = 'spline' OR bool_or(has_gap_below))
                    THEN bis.spline_mean(array_agg(top_cm ORDER BY top_cm), array_agg(bottom_cm ORDER BY top_cm),
                                         array_agg(low ORDER BY top_cm), from_cm, to_cm) END AS spline
        FROM graded
        GROUP BY site_id, observed_on
    ), chosen AS (
        SELECT *, low + by_slopes AS sloped_low, high + by_slopes AS sloped_high,
               CASE WHEN spline < least_value OR spline > most_value THEN NULL
                    WHEN has_abrupt_boundary AND abs(spline - low - by_slopes) > abs(low + by_slopes) / 10 THEN NULL
                    ELSE spline END AS splined
        FROM summed
    )
    SELECT site_id, observed_on, date_precision,
           CASE WHEN is_below THEN '-Infinity' ELSE coalesce(splined, sloped_low) END, coalesce(splined, sloped_high),
           CASE WHEN coalesce(measuring_variance, cutting_sd, splined - sloped_low) IS NOT NULL
                THEN sqrt(coalesce(measuring_variance, 0) + coalesce(cutting_sd, 0) ^ 2
                          + coalesce(splined - sloped_low, 0) ^ 2) END,
           coverage,
           CASE WHEN splined IS NOT NULL THEN 'spline'
                WHEN is_too_thick THEN 'one thick layer'
                WHEN by_slopes <> 0 THEN 'sloped layers'
                ELSE 'depth mean' END
    FROM chosen
    WHERE coalesce(splined, high) IS NOT NULL;
END;

CREATE OR REPLACE FUNCTION bis.check_depths(from_cm float8, to_cm float8) RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF (from_cm IS NULL) <> (to_cm IS NULL) THEN
        RAISE 'The depth range has no %', CASE WHEN from_cm IS NULL THEN 'top' ELSE 'bottom' END
            USING HINT = 'Give a top and a bottom, or neither.';
    ELSIF from_cm >= to_cm THEN
        RAISE 'The depth range % to % cm is not valid', from_cm, to_cm
            USING HINT = 'Give a top, and a bottom below it.';
    END IF;
END $$;
