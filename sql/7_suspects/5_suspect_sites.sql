-- The rules of `bis check` about whole sites and visits. docs/rules/findings.md explains every rule.

-- The sites of a survey in the small groups that lie more than `reach` metres from all its clusters. Each comes with
-- the number of such groups, and the width of the nearest cluster. Sites are first gathered in cells, for speed.
CREATE OR REPLACE FUNCTION bis.strays(survey integer, reach float8)
RETURNS TABLE (site_id integer, groups bigint, cluster_width float8) LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH cell AS (
        SELECT ST_SnapToGrid(geom, reach / 4) AS centre, array_agg(id) AS sites, count(DISTINCT geom) AS n
        FROM bis.site
        WHERE survey_id = survey
        GROUP BY 1
    ), clustered AS (
        SELECT *, ST_ClusterDBSCAN(centre, reach, 1) OVER () AS number
        FROM cell
    ), cluster AS MATERIALIZED (
        SELECT number, sum(n) AS n, sum(sum(n)) OVER () AS total, ST_Collect(centre) AS shape,
               sum(n) <= greatest(1, least(5, sum(sum(n)) OVER () / 10)) AS is_small
        FROM clustered
        GROUP BY number
    ), stray AS (
        SELECT *, count(*) OVER () AS groups, sum(n) OVER () / total AS share
        FROM cluster
        WHERE is_small
    )
    SELECT unnest(sites), groups,
           (SELECT ST_Length(ST_BoundingDiagonal(c.shape))
            FROM cluster c
            WHERE NOT c.is_small
            ORDER BY ST_Distance(c.shape, stray.shape), c.n
            LIMIT 1)
    FROM stray
    JOIN clustered USING (number)
    WHERE share <= 0.2 AND groups <= 100;
END;

CREATE OR REPLACE FUNCTION bis.suspect_position(survey integer) RETURNS SETOF bis.finding
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    layout record;
    reach float8;
    centre geometry;
    radius float8;
BEGIN
    SELECT count(*) AS n, percentile_disc(0.75) WITHIN GROUP (ORDER BY step) AS spacing,
           percentile_disc(ARRAY[0.1, 0.9, 0.5]) WITHIN GROUP (ORDER BY ST_X(geom)) AS x,
           percentile_disc(ARRAY[0.1, 0.9, 0.5]) WITHIN GROUP (ORDER BY ST_Y(geom)) AS y
    INTO layout
    FROM (SELECT geom, least(geom <-> lag(geom) OVER along, geom <-> lead(geom) OVER along) AS step
          FROM (SELECT DISTINCT geom FROM bis.site WHERE survey_id = survey) places
          WINDOW along AS (ORDER BY geom)) steps;
    IF layout.n < 5 THEN
        RETURN;
    END IF;
    reach := greatest(8 * layout.spacing, 200);
    centre := ST_Point(layout.x[3], layout.y[3], (SELECT srid FROM bis.setting));
    SELECT 3 * percentile_disc(0.5) WITHIN GROUP (ORDER BY geom <-> centre) INTO radius
    FROM bis.site
    WHERE survey_id = survey;
    RETURN QUERY
    WITH swapped AS (
        SELECT id
        FROM bis.site
        WHERE survey_id = survey AND geom <-> centre > 5 * radius AND ST_FlipCoordinates(geom) <-> centre < radius
    ), stray AS MATERIALIZED (  -- far from the whole survey, or one of a few that are far from each of its clusters
        SELECT site_id, 0 AS least_gap
        FROM bis.strays(survey, greatest(reach, |/ ((layout.x[2] - layout.x[1]) ^ 2 + (layout.y[2] - layout.y[1]) ^ 2)))
        UNION ALL
        SELECT site_id, cluster_width
        FROM bis.strays(survey, reach)
        WHERE groups <= 3
        UNION ALL
        SELECT id, 0
        FROM swapped
    )
    SELECT s.id, NULL::integer, NULL::date, NULL::float8, NULL::float8, (ST_X(geom), ST_Y(geom))::text,
           format('The site lies at %s, %s, which is %s from the rest of its survey, where most sites are within %s of '
                  'another.%s', round(ST_X(geom)), round(ST_Y(geom)), bis.distance_in_words(gap),
                  bis.distance_in_words(layout.spacing),
                  CASE WHEN s.id IN (TABLE swapped) THEN ' With x and y swapped, it would lie among them.' END)
    FROM (SELECT site_id, min(least_gap) AS least_gap FROM stray GROUP BY site_id) stray_site
    JOIN bis.site s ON s.id = site_id
    CROSS JOIN LATERAL (
        SELECT o.geom <-> s.geom AS gap
        FROM bis.site o
        WHERE o.survey_id = survey AND o.id NOT IN (SELECT site_id FROM stray)
        ORDER BY o.geom <-> s.geom
        LIMIT 1
    ) nearest
    WHERE gap > greatest(least_gap, reach);
END $$;

-- What was found at a visit, and how unlikely it is that another has the same by chance. `digits` counts up to four
-- significant digits of each different exact value. Where those are under three, the horizons are compared too.
CREATE OR REPLACE FUNCTION bis.visit_content(site integer, visit date)
RETURNS TABLE (content text, digits bigint, parts bigint, words text) LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH visit_value AS (
        SELECT *
        FROM bis.checked_value
        WHERE site_id = site AND observed_on IS NOT DISTINCT FROM visit
    ), measured AS (
        SELECT count(*) AS n, string_agg(line, '' ORDER BY line COLLATE "C") AS content
        FROM visit_value
        CROSS JOIN LATERAL (SELECT (property_id, top_cm, bottom_cm, low, high)::text AS line) written
    ), detail AS (
        SELECT count(*) AS n,
               coalesce(sum(least(4, length(btrim(translate(bis.brief(low), '-.', ''), '0')))), 0) AS digits
        FROM (SELECT DISTINCT low FROM visit_value WHERE low = high) different
    ), described AS (
        SELECT count(*) AS n, count(DISTINCT (designation, texture, is_peat)) AS kinds,
               count(DISTINCT bottom_cm - top_cm) AS thicknesses,
               string_agg((top_cm, bottom_cm, designation, texture, is_peat)::text, '' ORDER BY top_cm) AS content
        FROM bis.profile p
        JOIN bis.horizon h ON h.profile_id = p.id
        WHERE p.site_id = site AND p.observed_on IS NOT DISTINCT FROM visit AND (SELECT digits FROM detail) < 3
          AND num_nonnulls(designation, texture, is_peat) > 0
    )
    SELECT md5(concat(m.content, h.content)), d.digits + h.kinds + h.thicknesses, d.n + h.n,
           concat_ws(' and ', CASE m.n WHEN 0 THEN NULL WHEN 1 THEN 'value' ELSE m.n::text || ' values' END,
                              CASE h.n WHEN 0 THEN NULL WHEN 1 THEN 'horizon' ELSE h.n::text || ' horizons' END)
    FROM measured m, detail d, described h;
END;

CREATE OR REPLACE FUNCTION bis.suspect_duplicate(survey integer) RETURNS SETOF bis.finding
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    size integer := (SELECT count(*) FROM bis.site WHERE survey_id = survey);
    around geometry := (SELECT ST_SetSRID(ST_Expand(ST_Extent(geom), 500), (SELECT srid FROM bis.setting))
                        FROM bis.site
                        WHERE survey_id = survey);
    sites integer[];
BEGIN
    sites := ARRAY(
        SELECT id FROM bis.site WHERE survey_id = survey
        UNION
        SELECT o.id
        FROM bis.site o
        WHERE o.survey_id <> survey AND o.geom && around
          AND EXISTS (SELECT FROM bis.site s WHERE s.survey_id = survey AND ST_DWithin(s.geom, o.geom, 500)));
    RETURN QUERY
    WITH hashed AS (
        SELECT site_id, observed_on, sum(hash_record_extended((property_id, top_cm, bottom_cm, low, high), 0)) AS hash
        FROM unnest(sites) site_id
        JOIN bis.checked_value USING (site_id)
        GROUP BY site_id, observed_on
        UNION ALL
        SELECT site_id, observed_on, sum(hash_record_extended((top_cm, bottom_cm, designation, texture, is_peat), 0))
        FROM unnest(sites) site_id
        JOIN bis.profile p USING (site_id)
        JOIN bis.horizon h ON h.profile_id = p.id
        WHERE NOT EXISTS (SELECT
                          FROM bis.observation o
                          WHERE o.site_id = p.site_id AND o.observed_on IS NOT DISTINCT FROM p.observed_on
                            AND o.kind <> 'class')
        GROUP BY site_id, observed_on
    ), repeated AS (
        SELECT site_id, observed_on, s.geom, s.survey_id, c.*, count(*) OVER (PARTITION BY content) AS copies,
               lag(site_id) OVER along AS site_before, lag(observed_on) OVER along AS date_before,
               lead(site_id) OVER along AS site_after, lead(observed_on) OVER along AS date_after
        FROM (SELECT *, count(*) OVER (PARTITION BY hash) AS n FROM hashed) counted
        JOIN bis.site s ON s.id = site_id
        CROSS JOIN bis.visit_content(site_id, observed_on) c
        WHERE counted.n > 1 AND digits >= 3
        WINDOW along AS (PARTITION BY content ORDER BY s.geom, observed_on, site_id)
    )
    SELECT DISTINCT ON (site_id, observed_on)
           site_id, NULL::integer, observed_on, NULL::float8, NULL::float8,
           (content, twin.id, ST_X(r.geom), ST_Y(r.geom), ST_X(twin.geom), ST_Y(twin.geom))::text,
           format('The site has the same %s as site %s%s, which lies %s. One may be a copy of the other.', words,
                  twin.name, ' of survey ' || v.name,
                  CASE WHEN metres < 0.5 THEN 'at the same place' ELSE bis.distance_in_words(metres) || ' away' END)
    FROM repeated r
    CROSS JOIN LATERAL (VALUES (site_before, date_before), (site_after, date_after)) AS other (id, visit)
    JOIN bis.site twin ON twin.id = other.id AND twin.id <> site_id
    LEFT JOIN bis.survey v ON v.id = twin.survey_id AND v.id <> r.survey_id
    CROSS JOIN ST_Distance(r.geom, twin.geom) metres
    WHERE r.survey_id = survey
      AND (metres <= CASE WHEN digits >= 8 THEN 25 ELSE 1 END AND (visit <> observed_on) IS NOT TRUE
           OR parts >= 4 AND copies <= 5 AND digits >= 7 + 2 * log(greatest(size, 10)))
    ORDER BY site_id, observed_on, metres, twin.id;
END $$;

CREATE OR REPLACE FUNCTION bis.suspect_date(survey integer) RETURNS SETOF bis.finding
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY
    SELECT DISTINCT site_id, NULL::integer, observed_on, NULL::float8, NULL::float8, '',
           format('The site has a visit dated %s, which is in the future.', observed_on)
    FROM (SELECT site_id, observed_on FROM bis.profile
          UNION ALL
          SELECT site_id, observed_on FROM bis.observation
          UNION ALL
          SELECT site_id, observed_on FROM bis.aliquot) dated
    JOIN bis.site s ON s.id = site_id
    WHERE s.survey_id = survey AND observed_on > current_date;
END $$;
