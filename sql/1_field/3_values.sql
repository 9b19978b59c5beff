-- What is known of a property: observed, derived from horizons or soil codes, and averaged over a depth range.
-- Every value is held as two bounds, `low` and `high`. They are equal for an exact value, and infinite on an open side.
-- `as_of` is the revision to read (NULL for the latest), and `sites` are the sites to read (NULL for all).
-- The functions in plain SQL have no SET clause, so that the planner can inline them into bis.read_values.

CREATE OR REPLACE FUNCTION bis.kind_of(low float8, high float8) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN low = high THEN 'exact'
            WHEN high = 'Infinity' THEN 'above'
            WHEN low = '-Infinity' THEN 'below'
            ELSE 'interval' END;

CREATE OR REPLACE FUNCTION bis.finite(bound float8) RETURNS float8 LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN nullif(nullif(bound, 'Infinity'), '-Infinity');

CREATE OR REPLACE FUNCTION bis.property_id(name text, as_of integer DEFAULT NULL) RETURNS integer
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    found_id integer := (SELECT id FROM bis.property_at(as_of) p WHERE p.name = property_id.name);
BEGIN
    IF found_id IS NULL THEN
        RAISE 'There is no property ''%''', name USING HINT = 'report.property lists them.';
    END IF;
    RETURN found_id;
END $$;

-- Whether a site is one of `sites`: NULL for all, a list of ids, or {{first, last}} for every id from one to the other.
CREATE OR REPLACE FUNCTION bis.is_among(site_id integer, sites integer[]) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN sites IS NULL OR CASE WHEN array_ndims(sites) = 2 THEN site_id BETWEEN sites[1][1] AND sites[1][2]
                             ELSE site_id = ANY (sites) END;

-- The `sites` by which the rows of some surveys are found fastest in a large archive. They may include other sites:
-- a range of ids is much quicker to plan for and to read than a list, and large surveys are best read with all the rest.
CREATE OR REPLACE FUNCTION bis.sites_around(survey_ids integer[], as_of integer) RETURNS integer[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan AS $$
BEGIN
    RETURN (SELECT CASE WHEN count(*) = 30000 THEN NULL
                        WHEN max(id) - min(id) < 2 * count(*) THEN ARRAY[[min(id), max(id)]]
                        ELSE coalesce(array_agg(id), '{}') END
            FROM (SELECT id FROM bis.site_at(as_of) WHERE survey_id = ANY (survey_ids) LIMIT 30000) site);
END $$;

-- The thickness and starting depth of the peat below the surface, from a profile's horizons. A horizon that is not known
-- to be peat or not may be peat, and so may a gap in the description next to peat. Both widen the bounds.
CREATE OR REPLACE FUNCTION bis.peat_of_profiles(as_of integer, sites integer[])
RETURNS TABLE (site_id integer, observed_on date, date_precision text,
               thickness_low float8, thickness_high float8, start_low float8, start_high float8)
LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    WITH layer AS (
        SELECT p.id AS profile_id, p.site_id, p.observed_on, p.date_precision, h.is_peat,
               greatest(h.top_cm, 0) AS top, greatest(coalesce(h.bottom_cm, h.top_cm), 0) AS bottom
        FROM bis.profile_at(as_of) p
        JOIN bis.horizon_at(as_of) h ON h.profile_id = p.id
        WHERE coalesce(h.bottom_cm, 1) > 0 AND bis.is_among(p.site_id, sites)
    ), running AS (
        SELECT *, sum(CASE WHEN is_peat IS NULL THEN bottom - top ELSE 0 END) OVER down AS unknown_so_far,
               sum(CASE WHEN is_peat IS NULL THEN bottom - top ELSE 0 END) OVER whole AS unknown_in_all,
               min(top) FILTER (WHERE is_peat IS NULL) OVER whole AS first_unknown
        FROM layer
        WINDOW whole AS (PARTITION BY profile_id), down AS (whole ORDER BY top)
    ), described AS (
        SELECT *, coalesce(lag(bottom) OVER down, 0) AS previous_bottom, lag(is_peat) OVER down AS under_peat,
               unknown_so_far - coalesce(lag(unknown_so_far) OVER down, 0) AS unknown_just_above,
               lead(top) OVER down IS NULL AS is_last
        FROM running
        WHERE is_peat IS NOT NULL
        WINDOW down AS (PARTITION BY profile_id ORDER BY top)
    ), summed AS (
        SELECT site_id, observed_on, date_precision,
               coalesce(sum(bottom - top ORDER BY top) FILTER (WHERE is_peat), 0) AS seen,
               coalesce(sum(top - previous_bottom - unknown_just_above ORDER BY top)
                            FILTER (WHERE is_peat OR under_peat), 0) + min(unknown_in_all) AS gaps,
               bool_or(is_peat AND is_last) AS ends_in_peat,
               min(least(previous_bottom, first_unknown)) FILTER (WHERE is_peat) AS start_low,
               min(top) FILTER (WHERE is_peat) AS start_high
        FROM described
        GROUP BY site_id, observed_on, date_precision
    )
    SELECT site_id, observed_on, date_precision,
           seen, CASE WHEN ends_in_peat THEN 'Infinity' ELSE seen + gaps END, start_low, start_high
    FROM summed;
END;

-- What a profile implies of a property that was not observed at that visit. A value that is derived from the horizons
-- is preferred to the interval of the soil code. Most properties have neither, and are spared the planning of this.
CREATE OR REPLACE FUNCTION bis.implied_values(property integer, property_name text, as_of integer, sites integer[])
RETURNS TABLE (site_id integer, observed_on date, date_precision text, low float8, high float8, origin text)
LANGUAGE plpgsql STABLE PARALLEL RESTRICTED SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan AS $$
#variable_conflict use_column
DECLARE
    is_of_peat boolean := property_name IN ('peat_thickness', 'peat_start_depth');
    has_codes boolean := EXISTS (SELECT FROM bis.code_interval_at(as_of) WHERE property_id = property);
BEGIN
    IF NOT (is_of_peat OR has_codes) THEN
        RETURN;
    END IF;
    RETURN QUERY
    SELECT site_id, observed_on, date_precision, low, high, origin
    FROM (
        WITH candidates AS (
            SELECT site_id, observed_on, date_precision, 'horizons' AS origin,
                   CASE property_name WHEN 'peat_thickness' THEN thickness_low ELSE start_low END AS low,
                   CASE property_name WHEN 'peat_thickness' THEN thickness_high ELSE start_high END AS high
            FROM bis.peat_of_profiles(as_of, sites)
            WHERE is_of_peat
            UNION ALL
            SELECT p.site_id, p.observed_on, p.date_precision, 'soil code',
                   coalesce(c.lower, '-Infinity'), coalesce(c.upper, 'Infinity')
            FROM bis.code_interval_at(as_of) c
            JOIN bis.profile_at(as_of) p ON p.soil_code = c.code
            WHERE has_codes AND c.property_id = property AND bis.is_among(p.site_id, sites)
        )
        SELECT DISTINCT ON (site_id, observed_on) *
        FROM candidates
        ORDER BY site_id, observed_on, origin
    ) derived
    WHERE low IS NOT NULL
      AND NOT EXISTS (
          SELECT
          FROM bis.observation_at(as_of) o
          WHERE o.site_id = derived.site_id AND o.property_id = property AND bis.is_among(o.site_id, sites)
            AND coalesce(o.observed_on, 'infinity') = coalesce(derived.observed_on, 'infinity'));
END $$;

-- All that is known of a property: observed, or else implied.
CREATE OR REPLACE FUNCTION bis.knowledge(property integer, property_name text, as_of integer, sites integer[])
RETURNS TABLE (site_id integer, observed_on date, date_precision text, top_cm float8, bottom_cm float8,
               low float8, high float8, sd float8, lab_method text, origin text)
LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT site_id, observed_on, date_precision, top_cm, bottom_cm,
           coalesce(value, lower, '-Infinity'), coalesce(value, upper, 'Infinity'), sd, lab_method, 'observed'
    FROM bis.observation_at(as_of)
    WHERE property_id = property AND bis.is_among(site_id, sites)
    UNION ALL
    SELECT site_id, observed_on, date_precision, NULL, NULL, low, high, NULL, NULL, origin
    FROM bis.implied_values(property, property_name, as_of, sites);
END;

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

-- The values that a job or an estimate reads. The request has the same keys as a job: property, surveys, depth,
-- depth_method, min_coverage, lab_methods, years and visits. `left_out` says why a row is not to be used.
CREATE OR REPLACE FUNCTION bis.read_values(request jsonb, as_of integer DEFAULT NULL, sites integer[] DEFAULT NULL)
RETURNS TABLE (site_id integer, survey text, site text, x float8, y float8, observed_on date, date_precision text,
               top_cm float8, bottom_cm float8, low float8, high float8, sd float8, coverage float8, origin text,
               left_out text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan SET jit = off
SET random_page_cost = 4 SET max_parallel_workers_per_gather = 2 AS $$
#variable_conflict use_column
DECLARE
    asked bis.property := (SELECT p FROM bis.property_at(as_of) p WHERE name = request->>'property');
    from_cm float8 := request->'depth'->>0;
    to_cm float8 := request->'depth'->>1;
    depth_method text := coalesce(request->>'depth_method', 'mean');
    surveys text[] := nullif(ARRAY(SELECT jsonb_array_elements_text(request->'surveys')), '{}');
    methods text[] := nullif(ARRAY(SELECT jsonb_array_elements_text(request->'lab_methods')), '{}');
    unit_now text := (SELECT unit FROM bis.property WHERE id = asked.id);
    first_year integer := request->'years'->>0;
    last_year integer := request->'years'->>1;
    least_coverage float8 := coalesce((request->>'min_coverage')::float8, 0);
    latest_only boolean := coalesce(request->>'visits' = 'latest', false);
BEGIN
    PERFORM bis.check_depths(from_cm, to_cm);
    IF asked.scale IS NOT NULL THEN
        RAISE '% has classes, and numbers are needed here', asked.name
            USING HINT = 'report.class_shares estimates their shares, and the method ensemble maps them.';
    END IF;
    IF unit_now <> asked.unit THEN
        RAISE WARNING 'The values of % at revision % are in %. Its unit has since become %.',
            asked.name, as_of, asked.unit, unit_now;
    END IF;
    IF surveys IS NOT NULL AND sites IS NULL THEN
        sites := bis.sites_around(ARRAY(SELECT id FROM bis.survey_at(as_of) WHERE name = ANY (surveys)), as_of);
    END IF;
    -- A survey's rows lie together on disk, which the planner cannot know. These settings end with the call.
    IF sites IS NOT NULL THEN
        PERFORM set_config('random_page_cost', '0.5', true), set_config('max_parallel_workers_per_gather', '0', true);
    END IF;
    RETURN QUERY
    WITH measured AS NOT MATERIALIZED (
        SELECT site_id, observed_on, date_precision, top_cm, bottom_cm, low, high, sd, NULL::float8 AS coverage, origin,
               CASE WHEN from_cm IS NULL THEN NULL
                    WHEN top_cm IS NULL THEN 'no depth range'
                    WHEN bottom_cm IS NULL THEN 'a sample without a bottom depth'
                    ELSE 'a sample without thickness' END AS fault
        FROM bis.knowledge(asked.id, asked.name, as_of, sites)
        WHERE (from_cm IS NULL OR top_cm IS NULL
               OR (bottom_cm IS NULL AND top_cm < to_cm) OR (bottom_cm = top_cm AND top_cm BETWEEN from_cm AND to_cm))
          AND (methods IS NULL OR lab_method = ANY (methods))
        UNION ALL
        SELECT site_id, observed_on, date_precision, from_cm, to_cm, low, high, sd, coverage, origin,
               CASE WHEN origin = 'one thick layer'
                    THEN 'one layer, at least twice as thick as the range, which only depth_method = "mean" takes' END
        FROM bis.over_depth(asked.id, from_cm, to_cm, depth_method, methods, asked.minimum, asked.maximum, as_of, sites)
        WHERE from_cm IS NOT NULL
    ), known AS (  -- at each site and date, what was measured is preferred to what can be derived
        TABLE measured
        UNION ALL
        SELECT site_id, observed_on, date_precision, from_cm, to_cm, low, high, sd, coverage, 'derived', fault
        FROM bis.derived_values(asked.derivation, from_cm, to_cm, methods, as_of, sites)
        WHERE asked.derivation IS NOT NULL
          AND (site_id, coalesce(observed_on, 'infinity')) NOT IN (
              SELECT site_id, coalesce(observed_on, 'infinity') FROM measured WHERE fault IS NULL)
    ), placed AS (
        SELECT k.*, v.name AS survey, s.name AS site, ST_X(s.geom) AS x, ST_Y(s.geom) AS y,
               CASE WHEN fault IS NOT NULL THEN fault
                    WHEN coverage < least_coverage THEN 'too little of the depth range measured'
                    WHEN low = '-Infinity' AND high = 'Infinity' THEN 'censored on both sides' END AS reason
        FROM known k
        JOIN bis.site_at(as_of) s ON s.id = k.site_id AND bis.is_among(s.id, sites)
        JOIN bis.survey_at(as_of) v ON v.id = s.survey_id
        WHERE (surveys IS NULL OR v.name = ANY (surveys))
          AND (first_year IS NULL OR extract(year FROM observed_on) BETWEEN first_year AND last_year)
    )
    SELECT site_id, survey, site, x, y, observed_on, date_precision, top_cm, bottom_cm, low, high, sd, coverage, origin,
           coalesce(reason, CASE
               WHEN latest_only
                    AND observed_on IS DISTINCT FROM max(observed_on) FILTER (WHERE reason IS NULL) OVER per_site
               THEN 'an earlier visit' END)
    FROM placed
    WINDOW per_site AS (PARTITION BY site_id);
END $$;

-- A date with no more parts than are known: 2018, 2018-04 or 2018-04-12.
CREATE OR REPLACE FUNCTION bis.shown_date(day date, date_precision text) RETURNS text LANGUAGE sql STABLE
RETURN to_char(day, CASE date_precision WHEN 'year' THEN 'YYYY' WHEN 'month' THEN 'YYYY-MM' ELSE 'YYYY-MM-DD' END);
