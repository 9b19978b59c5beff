-- What is known of a property: observed, or derived from horizons or soil codes, as a job or an estimate reads it.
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
-- a range of ids is much quicker to plan for and to read than a list, and large surveys are best read with the rest.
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

-- The depth of bedrock from a profile's horizons: the top of a horizon R with only rock below it. Without one, the
-- rock lies deeper than the description reaches. Weathered rock (Cr) and a mixture (R/C) still hold fine earth.
CREATE OR REPLACE FUNCTION bis.rock_of_profiles(as_of integer, sites integer[])
RETURNS TABLE (site_id integer, observed_on date, date_precision text, low float8, high float8)
LANGUAGE plpgsql STABLE PARALLEL RESTRICTED SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    WITH layer AS (
        SELECT p.site_id, p.observed_on, p.date_precision, h.top_cm, h.bottom_cm,
               coalesce(h.designation ~ '^[0-9IVX ]*R[a-z]{0,2}[0-9]*$' OR h.designation ~* '^(bed)?rock$', false) AS is_rock
        FROM bis.profile_at(as_of) p
        JOIN bis.horizon_at(as_of) h ON h.profile_id = p.id
        WHERE bis.is_among(p.site_id, sites)
    ), described AS (
        SELECT *, max(top_cm) FILTER (WHERE NOT is_rock) OVER (PARTITION BY site_id, observed_on) AS last_soil_top
        FROM layer
    ), summed AS (
        SELECT site_id, observed_on, date_precision, max(coalesce(bottom_cm, top_cm)) AS deepest,
               min(top_cm) FILTER (WHERE is_rock AND top_cm > coalesce(last_soil_top, '-Infinity')) AS rock_top
        FROM described
        GROUP BY site_id, observed_on, date_precision
    )
    SELECT DISTINCT ON (site_id) site_id, observed_on, date_precision,  -- rock stays, whichever visit met it
           greatest(coalesce(rock_top, deepest), 0), greatest(coalesce(rock_top, 'Infinity'), 0)
    FROM summed
    ORDER BY site_id, rock_top IS NULL, observed_on DESC NULLS LAST;
END $$;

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

-- The values that a job or an estimate reads. The request has the same keys as a job: property, surveys, depth,
-- depth_method, min_coverage, lab_methods, years and visits. With `with_horizons`, a site without a bedrock_depth has
-- the one that its horizons show. `left_out` says why a row is not to be used.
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
    from_horizons boolean := request ? 'with_horizons';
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
        UNION ALL
        SELECT site_id, observed_on, date_precision, NULL, NULL, low, high, NULL, NULL, 'horizons', NULL
        FROM bis.rock_of_profiles(as_of, sites)
        WHERE from_horizons AND site_id NOT IN (SELECT site_id FROM measured)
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
